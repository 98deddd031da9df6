"""The coarse Q1 solve."""

import contextlib
from collections.abc import Callable, Mapping, Sequence

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from .. import checks
from ..grid.clusters import Clusters
from ..grid.fields import Weighted
from ..grid.grid import SIDES, Grid, edge
from ..grid.parallel import Strips, agree, own_comm, shared_image, summed, together
from ..grid.piecewise import Piecewise, Rows
from ..image import FLOOR, Image
from ..pixel import Array
from ..solver.krylov import configure_cg, factorise, solve
from .cells import Box, locate
from .coefficient import as_function
from .sampling import Datum, Frame, Sampler, Source, call
from .spaces import check_size, from_rows, grid_space, new_function

__all__ = ["coarse_load", "solve_coarse"]

Value = float | Callable[[Array], ArrayLike]

_FACTORISED = 10_000
"""In 3D, a factorisation of more unknowns takes longer than multigrid."""


def solve_coarse(
    A: ArrayLike,
    cells: int | Sequence[int],
    *,
    f: Source = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
    size: float | Sequence[float] = 1.0,
    dirichlet: Value | Mapping[str, Value] = 0.0,
) -> fem.Function:
    """Solve -div(A grad u) = f with Q1 elements, A integrated exactly. Collective.

    Args:
        A: Pixels `[y, x]` or `[z, y, x]`, row 0 at the bottom. A zero pixel has no source.
        cells: Cells a side, or (nx, ny) or (nx, ny, nz).
        f: A number, a function of `x[3, point]`, a Function, or an array shaped as A.
        comm: The ranks to solve on.
        size: The lengths of the rectangle or box. Its lowest corner is the origin.
        dirichlet: u on the whole boundary, as a number or a function of `x[3, point]`. Or such
            values by side, as `{"left": 1, "right": 0}`; sides left out have no flux. The sides are
            left and right (x), bottom and top (y), and front and back (z).
    """
    comm = own_comm(comm)
    image = shared_image(comm, A)
    dim, names = image.ndim, SIDES[: 2 * image.ndim]
    with together(comm):
        counts = checks.by_axis(cells, dim, "cells")
        if any(n % 1 for n in counts):
            raise ValueError(f"cells must be whole numbers, not {cells}")
        check_size(comm, counts, f"cells={cells}")
        box = Box((0.0,) * dim, checks.by_axis(size, dim, "size"), tuple(map(int, counts)))
        sides = dirichlet if isinstance(dirichlet, Mapping) else dict.fromkeys(names, dirichlet)
        if not sides or not set(sides) <= set(names):
            raise ValueError(f"dirichlet must name some of the sides {names}, not {list(sides)}")
    agree(comm, **{"cells or size": box, "dirichlet": sorted(sides)})

    pixels = Strips.even(comm, image.shape[0])
    split = [-(-n // m) for n, m in zip(box.cells[::-1], image.shape, strict=True)]
    grid = Grid(pixels.split(split[0]), tuple(np.multiply(split, image.shape)[1:].tolist()))
    frame = Frame(image, pixels, box._replace(cells=grid.cells), grid)
    source = Sampler(frame).source(f)
    if image.porosity < 1 and source.level != 0:
        _refuse_sealed_sources(frame, source, [names.index(name) for name in sides])

    V = grid_space(comm, box)
    u_h = new_function(V, "u_h")
    x = np.empty(V.mesh.geometry.x.shape)
    x[V.dofmap.list] = V.mesh.geometry.x[V.mesh.geometry.dofmaps[0]]
    fixed = np.zeros(len(x), bool)
    with together(comm):
        for name, value in sides.items():
            axis, end = divmod(names.index(name), 2)
            on_side = x[:, axis] == box[end][axis]
            function = value if callable(value) else lambda _, value=value: value
            u_h.x.array[on_side] = call(function, list(x[on_side].T), "dirichlet")[0]
            fixed |= on_side
    load = coarse_load(frame, source, box.cells)[Strips.even(comm, box.cells[-1]).nodes]
    b = from_rows(V, load * box.size.prod() / image.largest, "b")
    _solve(u_h, image.relative(FLOOR), b.x, fixed)
    return u_h


def coarse_load(frame: Frame, source: Datum, cells: tuple[int, ...]) -> Array:
    """A source's integrals against the Q1 functions of a coarse grid, on all ranks. Collective."""
    A, pixels = frame.A, frame.pixels
    if source.level == 0:
        return np.zeros([n + 1 for n in cells[::-1]])
    active = A.mapped(np.sign)
    if isinstance(source, Weighted):
        source = source.sampled()
    if A.porosity < 1 and source.level is not None:
        source = Piecewise(active).scaled(source.level)
    elif A.porosity < 1:
        values = source.projected(A.shape[::-1], 2, pixels.rows)
        values *= active.around((2,) * A.ndim, pixels.split(2).rows, 0)
        source = Piecewise(Rows(values, 2 * pixels.start, 2 * A.shape[0]), 2)
    load = source.load(cells)
    return summed(pixels.comm, load) if isinstance(source.values, Rows) else load


def _refuse_sealed_sources(frame: Frame, source: Datum, sides: list[int]) -> None:
    A, pixels = frame.A, frame.pixels
    grid = Grid(pixels, A.shape[1:])
    clusters = Clusters(grid, np.asarray(A.values[pixels.start : pixels.stop]) > 0)
    held = np.zeros(grid.own_cells, bool)
    for side in sides:
        if len(grid.on_sides()[side][0]):
            held[edge(side, A.ndim)] = True
    clusters.balanced(source.projected(grid.cells, 1, pixels.rows), clusters.total(held) == 0)


def _solve(u_h: fem.Function, A: Image, b: la.Vector, fixed: NDArray[np.bool_]) -> None:
    """Fill in the free values. A is at most 1, which is what Dirichlet rows get on the diagonal."""
    V = u_h.function_space
    bcs = [fem.dirichletbc(u_h, np.flatnonzero(fixed).astype(np.int32))]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = as_function(locate(V.mesh), A, 1) * ufl.inner(ufl.grad(u), ufl.grad(v))
    form, size = fem.form(a * ufl.dx), b.index_map.size_local
    b.array[size:] = 0
    fem.apply_lifting(b.array, [form], [bcs])
    b.scatter_reverse(la.InsertMode.add)
    bcs[0].set(b.array)

    with contextlib.ExitStack() as stack:
        K = dolfinx.fem.petsc.assemble_matrix(form, bcs)
        stack.callback(K.destroy)
        K.assemble()
        ksp = PETSc.KSP().create(V.mesh.comm)
        stack.callback(ksp.destroy)
        ksp.setOperators(K)
        if V.mesh.topology.dim == 3 and K.size[0] > _FACTORISED:
            ksp.pc.setType("gamg")
            configure_cg(ksp, "nhcsr_coarse_", 1e-11)
        else:
            factorise(ksp, "nhcsr_coarse_")
        solution = solve(ksp, b.array[:size], "the coarse solve")
    np.copyto(u_h.x.array[:size], solution, where=~fixed[:size])
    u_h.x.scatter_forward()
