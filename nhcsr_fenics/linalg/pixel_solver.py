"""The solve on the pixel grid, and the choice of its preconditioner."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..grid.grid import DirichletNodes
from ..runtime import threads
from ..runtime.arrays import Array, Index
from ..runtime.compilation import jit
from .aggregation.flexible_cg import Add
from .aggregation.graph_solver import NOISE, GraphSolver
from .aggregation.linking import link
from .aggregation.product import Product
from .aggregation.thinning import thinned
from .cell_matrices import CellMatrices
from .geometric.grid_solver import GridSolver
from .krylov import Tick, iterate, silent

__all__ = ["Convergence", "Goal", "PixelSolver", "System"]

_DIRECT_LIMIT_GEOMETRIC = 40_000
_DIRECT_LIMIT_AGGREGATION = 100_000
"""Up to this many nodes in 2D, a factorisation on each rank beats that multigrid in many solves."""
_HIGH_CONTRAST = 2e4
"""Beyond this, regular coarse levels miss small conducting islands."""
_THINNED = 100_000
"""On fewer nodes, thinning the links gains nothing."""
_STIFF = 0.1
"""The factor on the tolerance with a proxy, which makes some errors seem smaller."""


_EXTREME = 1e-9
"""From this ratio of the least A to the largest down, each solve is checked by another."""
_ROUNDED = 5e-6
"""The solver's links are float32, which leaves 1e-7 of a guess's slopes. From this ratio down that
shows in the flux through conducting islands, and a short second solve takes it out."""
_ONCE_MORE = 1e-3


class Goal(NamedTuple):
    """How accurate a solve must be. Errors are relative, and in the energy norm.

    Attributes:
        rtol: The error to aim at.
        bound: The user's `tol`, if any. A solve that cannot reach it raises RuntimeError.
        smallest_conductivity: The smallest A above zero, where the largest is 1.
        is_energy_only: Whether only the solution's energy is wanted, and not its field.
        is_intermediate: Whether this is a step of an outer iteration, which will solve again.
    """

    rtol: float
    bound: float | None = None
    smallest_conductivity: float = 1.0
    is_energy_only: bool = False
    is_intermediate: bool = False


class Convergence(NamedTuple):
    """What a solve reached: its estimated relative error in the energy norm, and its iterations."""

    error: float
    iterations: int


class System(NamedTuple):
    """A matrix on a grid.

    Attributes:
        lengths: A cell's, along each axis.
        contrast: The largest A over the smallest.
        sink: A field to add to the diagonal.
        singular: Whether a part of the grid is held nowhere.
        is_anisotropic: Whether the strong links change their direction from cell to cell.
        proxy: Makes matrices to build aggregation multigrid on, if the own ones do not suit it.
        may_be_thinned: Whether their edges carry most of what the cells conduct.
    """

    matrices: CellMatrices
    dirichlet: DirichletNodes
    lengths: tuple[float, ...]
    contrast: float
    sink: Array | None = None
    singular: bool = False
    is_anisotropic: bool = False
    proxy: Callable[[], CellMatrices | None] = lambda: None
    may_be_thinned: bool = False


class PixelSolver:
    """Solves across all ranks, to a relative energy error of about `rtol`. Collective.

    Aggregation multigrid serves every system. On plain 2D ones of moderate contrast, geometric
    multigrid is three times as fast.

    Args:
        reused: Whether many solves will follow, to pay for a factorisation.
        prefix: Of the PETSc options to obey.

    Attributes:
        fixed: The owned Dirichlet nodes, as flat indices into a field.
    """

    def __init__(self, system: System, *, reused: bool, prefix: str) -> None:
        matrices, dirichlet, lengths, contrast, sink, singular, is_anisotropic = system[:7]
        self._system = system
        self._grid = grid = matrices.grid
        self.fixed = dirichlet.owned(grid)
        plain = grid.dim == 2 and not singular
        regular = plain and contrast <= _HIGH_CONTRAST and dirichlet.inside is None
        limit = _DIRECT_LIMIT_GEOMETRIC if regular else _DIRECT_LIMIT_AGGREGATION
        self._direct = plain and reused and grid.nodes <= limit
        geometric = regular and not PETSc.Options(prefix).hasName("pc_type")
        proxy = None if geometric and not self._direct else system.proxy()
        self._direct &= proxy is None
        self.solver: GridSolver | GraphSolver
        if geometric and not self._direct:
            self.solver = GridSolver(matrices, dirichlet, sink, lengths, contrast, prefix)
            return
        by_pairs = is_anisotropic or proxy is not None
        margin = 1.0 if proxy is None else _STIFF
        if proxy is None and system.may_be_thinned and grid.nodes > _THINNED:
            proxy = thinned(matrices)
        places = None if by_pairs else lengths
        graph, self._nodes = link(proxy or matrices, self.fixed, sink, places)
        multiply = None if proxy is None else Product(matrices, self._nodes, sink)
        del proxy
        self.solver = GraphSolver(graph, prefix, self._direct, multiply, margin)

    def __call__(self, b: Array, rtol: float, tick: Tick = silent) -> Array:
        """Solve for a load that is zero on its margins and at Dirichlet nodes."""
        if isinstance(self.solver, GridSolver):
            return self.solver(b, rtol, tick)
        u = self._grid.field()
        self.solver.solve(_taken(b, self._nodes), self._adding_to(u), rtol, tick, None)
        return u

    def solve(self, u: Array, load: Array | None, goal: Goal, tick: Tick) -> Convergence:
        """Turn a current field with the Dirichlet values into the solution, in place."""
        matrices = self._system.matrices
        smallest = goal.smallest_conductivity

        def change() -> float:
            before = u.copy()
            self.improve(u, load, goal.rtol, tick)
            before -= u
            moved = matrices.form(before, before)
            return math.sqrt(moved / max(matrices.form(u, u), moved)) if moved > 0 else 0.0

        is_stiff = not goal.is_energy_only and smallest < _ROUNDED
        is_guess_felt = is_stiff and self._grid.comm.allreduce(u.any())
        self.improve(u, load, goal.rtol, tick)
        if not goal.is_intermediate:
            if is_guess_felt:
                self.improve(u, load, _ONCE_MORE, tick)
            if smallest < _EXTREME:
                # The solver stops within rounding of its guess, whose energy may be far larger.
                any(change() <= max(goal.rtol, 1e-5) for _ in range(3))
            if (bound := goal.bound) is not None and bound < 1e-5:
                rounds = (change() <= bound for _ in itertools.count())
                iterate(rounds if bound >= NOISE else iter(()), bound)
        return Convergence(goal.rtol, self.solver.iterations)

    def improve(self, u: Array, load: Array | None, rtol: float, tick: Tick) -> None:
        """Turn a current field with the Dirichlet values into the solution, in place."""
        grid = self._grid
        sink = self._system.sink
        b = grid.field() if load is None else load.copy()
        if sink is not None:
            b -= sink * u
        energy = 0.0
        if grid.comm.allreduce(u.any()):
            energy = grid.comm.allreduce(self._system.matrices.subtract_flows(u, b))
        if isinstance(self.solver, GridSolver):
            b.ravel()[self.fixed] = 0
            # This solver's rtol is beside the guess, whose energy grows with contrast.
            if load is None:
                rtol = min(rtol, max(100 * rtol / self._system.contrast, 1e-4))
            step = self.solver(b, rtol, tick)
        else:
            b = _taken(b, self._nodes)
            guess = None
            if sink is None and energy and not self._direct:
                guess = abs(energy), None if load is None else _taken(load, self._nodes)
            # Another field would set the peak of memory. A periodic u jumps, unlike its step.
            step = grid.field() if grid.periodic else u
            self.solver.solve(b, self._adding_to(step), rtol, tick, guess)
        grid.exchange(step)
        if step is not u:
            u += step

    def close(self) -> None:
        """Free PETSc's objects now: in parallel, garbage collection only puts them on a list."""
        if isinstance(self.solver, GraphSolver):
            self.solver.close()

    def _adding_to(self, field: Array) -> Add:
        def add(factor: float, values: Array) -> None:
            threads.map_rows(functools.partial(_add, field.ravel(), factor), self._nodes, values)

        return add


def _taken(field: Array, nodes: Index) -> Array:
    values = np.empty(len(nodes))
    threads.map_rows(functools.partial(_take, field.ravel()), nodes, values)
    return values


@jit
def _take(field: Array, nodes: Index, out: Array) -> None:
    for i, node in enumerate(nodes):
        out[i] = field[node]


@jit
def _add(field: Array, factor: float, nodes: Index, values: Array) -> None:
    for i, node in enumerate(nodes):
        field[node] += factor * values[i]
