"""The coarse Q1 solve of -div(A grad u) = f on a box, for users who write no forms."""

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
from ..runtime import checks, parallel
from ..runtime.arrays import Array, Mask, unit
from ..runtime.interrupts import defer_interrupts
from .forms.snapshot import Data, Snapshot, call
from .functions.origins import attach, function_data
from .meshes.cells import locate
from .meshes.spaces import dofs_at_nodes, from_rows, global_indices, grid_space, new_function
from .meshes.tessellation import quadrature

Value = float | Callable[[Array], ArrayLike]

_MAX_FACTORISED_3D = 10_000
"""In 3D, a factorisation of more unknowns takes longer than multigrid."""
_NODE_BYTES = {2: 1400, 3: 1800}
"""By dimension, the peak memory for each node, with the matrix and its factor or multigrid."""
_GAMG_OPTIONS = {
    # Aggregating along strong links only keeps the iterations few among pores, with no smoothing.
    "pc_gamg_threshold": 0.05,
    "pc_gamg_agg_nsmooths": 0,
    # At a high contrast Chebyshev's estimate of the spectrum can be too low, and CG then fails.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


@parallel.on_own_cores()
def solve_coarse(
    A: ArrayLike,
    cells: int | Sequence[int],
    *,
    f: Data = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
    size: float | Sequence[float] | None = None,
    dirichlet: Value | Mapping[str, Value] = 0.0,
) -> fem.Function:
    """Solve the diffusion equation on a coarse mesh of a rectangle or a box, without any forms.

    This gives a coarse solution `u_h` for `correct` if you have none of your own. The equation is::

        -div(A grad u) = f

    It is solved with bilinear or trilinear (Q1) elements, and A is integrated exactly. The call is
    collective: under MPI, all ranks must make it with the same arguments.

    Args:
        A: The image of the conductivity, as an array `[y, x]` or `[z, y, x]` with row 0 at the
            bottom, an image of tensors, or a `Scan`. A pixel where A is zero has no source.
        cells: The number of cells along every side, or the numbers `(nx, ny)` or `(nx, ny, nz)`.
        f: The source, which is 1 by default. It may be a number, a `fem.Constant`, a Python
            function of the coordinates `x[3, point]`, an array in the shape of A, or a Function or
            UFL expression on a mesh of the same domain.
        comm: The MPI communicator to solve on. The default is `MPI.COMM_WORLD`.
        size: The lengths of the domain, as one number or one for each of x, y and z. Its lowest
            corner is at the origin. By default the pixels are square and the longest side has the
            length 1. A `Scan` with pixel sizes states its own domain, so leave `size` out then.
        dirichlet: The value of u on the whole boundary, as a number or as a Python function of
            `x[3, point]`. The default is 0. A dict such as `{"left": 1, "right": 0}` gives such
            values side by side, and nothing flows through the sides that it leaves out. The sides
            at the low and the high end are `"left"` and `"right"` for x, `"bottom"` and `"top"` for
            y, and `"front"` and `"back"` for z.

    Returns:
        The solution, as a Function named `u_h` on a new mesh of quadrilaterals or hexahedra.

    Raises:
        TypeError: If an argument has the wrong type.
        ValueError: If an argument has a bad value, or if a sealed pore holds a source, which has no
            steady state. Also if the mesh has over 2^28 nodes on a rank, or does not fit into
            memory at 1,400 bytes a node in 2D and 1,800 in 3D.
        RuntimeError: If the linear solver does not converge.
    """
    comm = parallel.package_comm(comm)
    image = shared_image(comm, A)
    sides = named_sides(image.ndim)
    with parallel.raise_collectively(comm):
        counts = checks.by_axis(cells, image.ndim, "cells")
        if any(n % 1 for n in counts):
            raise ValueError(f"cells must be whole numbers, not {cells}")
        parallel.check_size(comm, counts, f"cells={cells}", _NODE_BYTES[image.ndim])
        lengths = tuple(n / max(image.shape) for n in image.shape)
        if size is not None:
            lengths = checks.by_axis(size, image.ndim, "size")
        box = Box((0.0,) * image.ndim, lengths, tuple(map(int, counts)))
        is_placed = isinstance(A, Scan) and A.pixel_size is not None
        if isinstance(A, Scan) and is_placed:
            if size is not None and lengths != (1.0,) * image.ndim:
                raise ValueError("the Scan has its own pixel_size, so leave size= out")
            low, high = (tuple(float(x[end]) for x in planes(A)) for end in (0, -1))
            box = box._replace(low=low, high=high)
        if not isinstance(dirichlet, Mapping):
            dirichlet = dict.fromkeys(sides, dirichlet)
        if not dirichlet or not set(dirichlet) <= set(sides):
            raise ValueError(
                f"dirichlet must name some of the sides {tuple(sides)}, not {list(dirichlet)}"
            )
    parallel.check_same_on_ranks(comm, **{"cells or size": box, "dirichlet": sorted(dirichlet)})

    if is_placed:
        image = shared_image(comm, A, box)
    pixels = Grid.even(comm, image.shape)
    source = sampled(Snapshot(comm, image, box).source(f), image, pixels, box)
    if image.porosity < 1 and source.level != 0:
        # A cluster of conducting pixels that touches no Dirichlet side must have no net source.
        clusters = Clusters(pixels, joined(image, pixels))
        is_fixed = np.any([clusters.touch(sides[name]) for name in sorted(dirichlet)], 0)
        NullSpace.of(clusters, is_fixed).check(source.projected(pixels.cells, 1, pixels.rows))

    V = grid_space(comm, box)
    u_h = new_function(V, "u_h")
    with parallel.raise_collectively(comm):
        fixed = _set_dirichlet(u_h, box, dirichlet)
    load = coarse_load(source, image, pixels, box.cells)[Grid.even(comm, box.cells).strips.nodes]
    b = from_rows(V, load * box.size.prod() / image.largest, "b")
    with defer_interrupts(comm):
        _solve(u_h, image.relative(FLOOR), b.x, fixed)
    function_data(u_h).is_fixed_on_all_sides = len(dirichlet) == len(sides)
    return attach(u_h, None)


def sampled(source: Product | Piecewise, A: Image, pixels: Grid, box: Box) -> Datum:
    """Sample a source on the pixels, split to be at least as fine as a box's cells. Collective.

    Args:
        source: The source f.
        A: The conductivity.
        pixels: The grid of A's pixels.
        box: The domain, with the coarse mesh's numbers of cells.
    """
    split = -(-np.array(box.cells) // A.shape)
    return Sampler(A, box, pixels.divided(split)).datum(source)


def coarse_load(source: Datum, A: Image, pixels: Grid, cells: tuple[int, ...]) -> Array:
    """Return the Q1 load vector, `[y, x]` or `[z, y, x]`, whole on every rank. Collective.

    Args:
        source: The source f from `sampled`. It counts only where A is not zero.
        A: The conductivity.
        pixels: The grid of A's pixels.
        cells: The coarse mesh's numbers of cells.
    """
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
    if isinstance(source.values, Rows):
        return parallel.sum_over_ranks(pixels.comm, load)
    return load


def _set_dirichlet(u_h: fem.Function, box: Box, dirichlet: Mapping[str, Value]) -> Mask:
    """Write the values of the named sides into u_h, and return which local dofs they fix."""
    V = u_h.function_space
    x = np.empty(V.mesh.geometry.x.shape)
    x[dofs_at_nodes(V)] = V.mesh.geometry.x
    fixed = np.zeros(len(x), bool)
    for name, value in dirichlet.items():
        axis, end = divmod(named_sides(box.dim)[name], 2)
        on_side = x[:, box.dim - 1 - axis] == (box.low, box.high)[end][axis]
        function = value if callable(value) else lambda _, value=value: value
        u_h.x.array[on_side] = call(function, list(x[on_side].T), "dirichlet")[0]
        fixed |= on_side
    return fixed


def _stiffness(V: fem.FunctionSpace, A: Image) -> PETSc.Mat:
    """Assemble the stiffness matrix. Collective.

    A product of two gradients has degree 2 along each axis. So A's projection of that order, with
    three Gauss points a side, gives the exact matrix.
    """
    cells = locate(V.mesh)
    points, weights = quadrature(V.mesh.basix_cell(), 4)
    slopes = cells.gradients(V.element.basix_element, points)[0]
    weights = weights * cells.box.spacing.prod()
    matrices = np.zeros((cells.owned, slopes.shape[1] ** 2))
    for entry, places in A.entries():
        products = sum(slopes[:, :, None, i] * slopes[:, None, :, j] for i, j in places)
        at_points = cells.project(entry, 2)[: cells.owned] * weights
        matrices += at_points @ np.reshape(products, (len(points), -1))
    index_map = V.dofmap.index_map
    dofs = global_indices(index_map)[V.dofmap.list[: cells.owned]].astype(PETSc.IntType)
    sizes = [(index_map.size_local, index_map.size_global)] * 2
    K = PETSc.Mat().createAIJ(sizes, nnz=(3**cells.box.dim,) * 2, comm=V.mesh.comm)
    if cells.owned:
        K.setValuesRCV(dofs, dofs, matrices, PETSc.InsertMode.ADD_VALUES)
    K.assemble()
    return K


def _solve(u_h: fem.Function, A: Image, b: la.Vector, fixed: Mask) -> None:
    """Solve K u = b for the dofs of u_h that are not `fixed`. Collective.

    A must be at most 1, so that the 1 on the diagonal of a Dirichlet row is of the matrix's scale.
    """
    V = u_h.function_space
    owned = b.index_map.size_local
    with contextlib.ExitStack() as stack:
        K = _stiffness(V, A)
        given, load = K.createVecs()
        ksp = PETSc.KSP().create(V.mesh.comm)
        for thing in (K, given, load, ksp):
            stack.callback(thing.destroy)
        given.array[:] = u_h.x.array[:owned]
        load.array[:] = b.array[:owned]
        rows = b.index_map.local_range[0] + np.flatnonzero(fixed[:owned])
        K.zeroRowsColumns(rows.astype(PETSc.IntType), 1.0, given, load)
        ksp.setOperators(K)
        if V.mesh.topology.dim == 3 and K.size[0] > _MAX_FACTORISED_3D:
            ksp.pc.setType("gamg")
            stack.enter_context(defaults("nhcsr_coarse_", _GAMG_OPTIONS))
            configure_cg(ksp, "nhcsr_coarse_", 1e-11)
        else:
            factorise(ksp, "nhcsr_coarse_")
        # CG squares the load, which could overflow or underflow without this scale.
        scale = unit(V.mesh.comm.allreduce(np.abs(load.array).max(initial=0), MPI.MAX))
        solution = solve(ksp, load.array / scale, "the coarse solve") * scale
    np.copyto(u_h.x.array[:owned], solution, where=~fixed[:owned])
    u_h.x.scatter_forward()
