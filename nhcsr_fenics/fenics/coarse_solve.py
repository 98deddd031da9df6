"""The coarse Q1 solve."""

import contextlib
from collections.abc import Callable, Mapping, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..core.intake import shared_image
from ..grid.box import Box, named_sides
from ..grid.clusters import Clusters, joined
from ..grid.fields import Product
from ..grid.grid import Grid
from ..grid.nodal import Weighted
from ..grid.null_space import NullSpace
from ..grid.piecewise import Piecewise, Rows
from ..grid.sampling import Datum, Sampler
from ..linalg.petsc import configure_cg, defaults, factorise, solve
from ..media.image import FLOOR, Image
from ..media.placement import planes
from ..media.scan import Scan
from ..runtime import checks
from ..runtime.arrays import Array, Mask, unit
from ..runtime.interrupts import defer_interrupts
from ..runtime.parallel import (
    check_same_on_ranks,
    check_size,
    on_own_cores,
    package_comm,
    raise_collectively,
    sum_over_ranks,
)
from .forms.snapshot import Data, Snapshot, call
from .functions.coefficient import project
from .functions.origins import attach, function_data
from .meshes.cells import locate, quadrature
from .meshes.spaces import from_rows, grid_space, new_function

__all__ = ["coarse_load", "sampled", "solve_coarse"]

Value = float | Callable[[Array], ArrayLike]

_FACTORISED = 10_000
"""In 3D, a factorisation of more unknowns takes longer than multigrid."""
_GAMG = {
    # Aggregates of strong links alone keep the steps few among pores, and need no smoothing.
    "pc_gamg_threshold": 0.05,
    "pc_gamg_agg_nsmooths": 0,
    # At a high contrast Chebyshev's estimate of the spectrum can be too low, and CG then fails.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


@on_own_cores()
def solve_coarse(
    A: ArrayLike,
    cells: int | Sequence[int],
    *,
    f: Data = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
    size: float | Sequence[float] = 1.0,
    dirichlet: Value | Mapping[str, Value] = 0.0,
) -> fem.Function:
    """Solve -div(A grad u) = f with Q1 elements, A integrated exactly. Collective.

    Args:
        A: Pixels `[y, x]` or `[z, y, x]`, row 0 at the bottom, or such tensors. A zero pixel has
            no source.
        cells: Cells a side, or (nx, ny) or (nx, ny, nz).
        f: A number, a function of `x[3, point]`, a Function, or an array shaped as A.
        comm: The ranks to solve on.
        size: The lengths of the rectangle or box, whose lowest corner is the origin. A `Scan` with
            a pixel size gives the box instead.
        dirichlet: u on the whole boundary, as a number or a function of `x[3, point]`. Or such
            values by side, as `{"left": 1, "right": 0}`; sides left out have no flux. The sides are
            left and right (x), bottom and top (y), and front and back (z).
    """
    comm = package_comm(comm)
    image = shared_image(comm, A)
    numbers = named_sides(image.ndim)
    with raise_collectively(comm):
        counts = checks.by_axis(cells, image.ndim, "cells")
        if any(n % 1 for n in counts):
            raise ValueError(f"cells must be whole numbers, not {cells}")
        check_size(comm, counts, f"cells={cells}")
        lengths = checks.by_axis(size, image.ndim, "size")
        box = Box((0.0,) * image.ndim, lengths, tuple(map(int, counts)))
        is_placed = isinstance(A, Scan) and A.pixel_size is not None
        if isinstance(A, Scan) and is_placed:
            if lengths != (1.0,) * image.ndim:
                raise ValueError("the Scan has its own pixel_size, so leave size= out")
            low, high = (tuple(float(x[end]) for x in planes(A)) for end in (0, -1))
            box = box._replace(low=low, high=high)
        if not isinstance(dirichlet, Mapping):
            dirichlet = dict.fromkeys(numbers, dirichlet)
        if not dirichlet or not set(dirichlet) <= set(numbers):
            raise ValueError(
                f"dirichlet must name some of the sides {tuple(numbers)}, not {list(dirichlet)}"
            )
    check_same_on_ranks(comm, **{"cells or size": box, "dirichlet": sorted(dirichlet)})

    if is_placed:
        image = shared_image(comm, A, box)
    pixels = Grid.even(comm, image.shape)
    source = sampled(Snapshot(comm, image, box).source(f), image, pixels, box)
    if image.porosity < 1 and source.level != 0:
        clusters = Clusters(pixels, joined(image, pixels))
        held = np.any([clusters.touch(numbers[name]) for name in sorted(dirichlet)], 0)
        NullSpace.of(clusters, held).check(source.projected(pixels.cells, 1, pixels.rows))

    V = grid_space(comm, box)
    u_h = new_function(V, "u_h")
    x = np.empty(V.mesh.geometry.x.shape)
    x[V.dofmap.list] = V.mesh.geometry.x[V.mesh.geometry.dofmaps[0]]
    fixed = np.zeros(len(x), bool)
    with raise_collectively(comm):
        for name, value in dirichlet.items():
            axis, end = divmod(numbers[name], 2)
            on_side = x[:, box.dim - 1 - axis] == (box.high if end else box.low)[axis]
            function = value if callable(value) else lambda _, value=value: value
            u_h.x.array[on_side] = call(function, list(x[on_side].T), "dirichlet")[0]
            fixed |= on_side
    load = coarse_load(source, image, pixels, box.cells)[Grid.even(comm, box.cells).strips.nodes]
    b = from_rows(V, load * box.size.prod() / image.largest, "b")
    with defer_interrupts(comm):
        _solve(u_h, image.relative(FLOOR), b.x, fixed)
    function_data(u_h).is_fixed_on_all_sides = len(dirichlet) == len(numbers)
    return attach(u_h, None)


def sampled(source: Product | Piecewise, A: Image, pixels: Grid, box: Box) -> Datum:
    """Sample a source on the pixels, split to be as fine as the box's cells. Collective."""
    split = -(-np.array(box.cells) // A.shape)
    return Sampler(A, box, pixels.divided(split)).datum(source)


def coarse_load(source: Datum, A: Image, pixels: Grid, cells: tuple[int, ...]) -> Array:
    """Integrate a source against the Q1 functions on some cells, for all ranks. Collective."""
    if source.level == 0:
        return np.zeros([n + 1 for n in cells])
    conducting = A.conducting()
    if isinstance(source, Weighted):
        source = source.sampled()
    if A.porosity < 1 and source.level is not None:
        source = Piecewise(conducting).scaled(source.level)
    elif A.porosity < 1:
        values = source.projected(A.shape, 2, pixels.rows)
        halves = (2,) * A.ndim
        values *= conducting.around(halves, pixels.divided(halves).rows, 0)
        source = Piecewise.of_rows(pixels, values, 2)
    load = source.load(cells)
    return sum_over_ranks(pixels.comm, load) if isinstance(source.values, Rows) else load


def _stiffness(V: fem.FunctionSpace, A: Image) -> PETSc.Mat:
    """Assemble from A's projection at three Gauss points a side, which is exact. Collective."""
    cells = locate(V.mesh)
    points, weights = quadrature(V.mesh.basix_cell(), 4)
    slopes = cells.gradients(V.element.basix_element, points)[0]
    weights = weights * cells.box.spacing.prod()
    count = slopes.shape[1]
    elements = np.zeros((cells.owned, count**2))
    for entry, places in A.entries():
        products = sum(slopes[:, :, None, i] * slopes[:, None, :, j] for i, j in places)
        at_points = project(cells, entry, 2)[: cells.owned] * weights
        elements += at_points @ np.reshape(products, (len(points), -1))
    index_map = V.dofmap.index_map
    numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    dofs = numbers[V.dofmap.list[: cells.owned]].astype(PETSc.IntType)
    sizes = [(index_map.size_local, index_map.size_global)] * 2
    K = PETSc.Mat().createAIJ(sizes, nnz=(3**cells.box.dim,) * 2, comm=V.mesh.comm)
    if cells.owned:
        K.setValuesRCV(dofs, dofs, elements, PETSc.InsertMode.ADD_VALUES)
    K.assemble()
    return K


def _solve(u_h: fem.Function, A: Image, b: la.Vector, fixed: Mask) -> None:
    """Fill in the free values. A is at most 1, which is what Dirichlet rows get on the diagonal."""
    V = u_h.function_space
    size = b.index_map.size_local
    with contextlib.ExitStack() as stack:
        K = _stiffness(V, A)
        given, load = K.createVecs()
        for each in (K, given, load):
            stack.callback(each.destroy)
        given.array[:] = u_h.x.array[:size]
        load.array[:] = b.array[:size]
        rows = b.index_map.local_range[0] + np.flatnonzero(fixed[:size])
        K.zeroRowsColumns(rows.astype(PETSc.IntType), 1.0, given, load)
        ksp = PETSc.KSP().create(V.mesh.comm)
        stack.callback(ksp.destroy)
        ksp.setOperators(K)
        if V.mesh.topology.dim == 3 and K.size[0] > _FACTORISED:
            ksp.pc.setType("gamg")
            stack.enter_context(defaults("nhcsr_coarse_", _GAMG))
            configure_cg(ksp, "nhcsr_coarse_", 1e-11)
        else:
            factorise(ksp, "nhcsr_coarse_")
        # CG squares the load, which could leave the range of floats.
        scale = unit(V.mesh.comm.allreduce(np.abs(load.array).max(initial=0), MPI.MAX))
        solution = solve(ksp, load.array / scale, "the coarse solve") * scale
    np.copyto(u_h.x.array[:size], solution, where=~fixed[:size])
    u_h.x.scatter_forward()
