"""The coarse Q1 solve."""

import contextlib
from collections.abc import Callable, Mapping

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from .. import checks
from ..pixel import Array
from ..solver.grid_operator import SIDES
from ..solver.krylov import factorise, solve
from ..solver.parallel import Strips, agree, own_comm, shared_image, together
from .cells import Grid
from .coefficient import coefficient
from .source import Source, as_piecewise, evaluate
from .spaces import check_size, grid_space, new_function

__all__ = ["solve_coarse"]

Value = float | Callable[[Array], ArrayLike]


def solve_coarse(
    A: ArrayLike,
    cells: int | tuple[int, int],
    *,
    f: Source = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
    size: float | tuple[float, float] = 1.0,
    dirichlet: Value | Mapping[str, Value] = 0.0,
) -> fem.Function:
    """Solve -div(A grad u) = f with Q1 elements, A integrated exactly. Collective.

    Args:
        A: Positive pixels `[y, x]`, row 0 at the bottom.
        cells: Cells a side, or (nx, ny).
        f: A number, a function of `x[3, point]`, a Function, or an array shaped as A.
        comm: The ranks to solve on.
        size: The rectangle's width and height. Its lower left corner is the origin.
        dirichlet: u on the whole boundary, as a number or a function of `x[3, point]`. Or such
            values by side, as `{"left": 1, "right": 0}`; sides left out have no flux.
    """
    comm = own_comm(comm)
    A = shared_image(comm, A)
    with together(comm):
        nx, ny = checks.pair(cells, "cells")
        if nx % 1 or ny % 1:
            raise ValueError(f"cells must be whole numbers, not {cells}")
        check_size(comm, nx, ny, f"cells={cells}")
        grid = Grid((0.0, 0.0), checks.pair(size, "size"), (int(nx), int(ny)))
        sides = dirichlet if isinstance(dirichlet, Mapping) else dict.fromkeys(SIDES, dirichlet)
        if not sides or not set(sides) <= set(SIDES):
            raise ValueError(f"dirichlet must name some of the sides {SIDES}, not {list(sides)}")
    agree(comm, **{"cells or size": grid, "dirichlet": sorted(sides)})
    source = as_piecewise(f, comm, grid, A.shape)

    V = grid_space(comm, grid)
    u_h = new_function(V, "u_h")
    x = V.mesh.geometry.x  # On this space, dofs and nodes have one numbering.
    fixed = np.zeros(len(x), bool)
    with together(comm):
        for name, value in sides.items():
            axis, end = divmod(SIDES.index(name), 2)
            on_side = x[:, axis] == grid[end][axis]
            function = value if callable(value) else lambda _, value=value: value
            u_h.x.array[on_side] = evaluate(function, x[on_side, 0], x[on_side, 1], "dirichlet")
            fixed |= on_side
    bcs = [fem.dirichletbc(u_h, np.flatnonzero(fixed).astype(np.int32))]

    # A is scaled to the size of the 1 that Dirichlet rows get on the diagonal.
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = fem.form(coefficient(V.mesh, A / A.max()) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    b = new_function(V, "b").x
    strips = Strips.even(comm, grid.cells[1])
    load = b.array[: strips.owned * (grid.cells[0] + 1)]
    source.add_load(grid.cells, strips.start, load.reshape(strips.owned, grid.cells[0] + 1))
    load *= grid.size.prod() / A.max()
    fem.apply_lifting(b.array, [a], [bcs])
    b.scatter_reverse(dolfinx.la.InsertMode.add)
    bcs[0].set(b.array)

    with contextlib.ExitStack() as stack:
        K = dolfinx.fem.petsc.assemble_matrix(a, bcs)
        stack.callback(K.destroy)
        K.assemble()
        ksp = PETSc.KSP().create(V.mesh.comm)
        stack.callback(ksp.destroy)
        ksp.setOperators(K)
        factorise(ksp, "nhcsr_coarse_")
        solution = solve(ksp, load, "the coarse solve")
    np.copyto(u_h.x.array[: load.size], solution, where=~fixed[: load.size])
    u_h.x.scatter_forward()
    return u_h
