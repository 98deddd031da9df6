"""The solve on the pixel grid, and the choice of its preconditioner."""

import functools

import numpy as np

from ..runtime import threads
from ..runtime.arrays import Array, Index
from ..runtime.compilation import jit
from ..runtime.libraries import zeros
from . import krylov
from .aggregation.cell_product import CellProduct
from .aggregation.graph_solver import GraphSolver
from .aggregation.linking import link
from .aggregation.thinning import thinned
from .cell_matrices import System
from .geometric.grid_solver import GridSolver
from .krylov import Convergence, Descent, Goal, Restart, Target, Tick, silent
from .options import has_option, is_petsc_in_play

_DIRECT_LIMIT_GEOMETRIC = 40_000
_DIRECT_LIMIT_AGGREGATION = 100_000
"""Up to this many nodes in 2D, a factorisation on each rank beats that multigrid in many solves."""
_MAX_GEOMETRIC_CONTRAST = 2e4
"""Beyond this contrast, the geometric multigrid's coarse levels miss small conducting islands."""
_MIN_THINNED_NODES = 100_000
"""On fewer nodes, thinning the links gains nothing."""
_PROXY_RTOL_FACTOR = 0.1
"""A proxy is stiffer than the operator and makes errors seem smaller, so it needs a lower rtol."""


class PixelSolver:
    """A solver for a `System`, across all ranks. All its methods are collective.

    Aggregation multigrid serves every system. Geometric multigrid is three times as fast on plain
    2D systems of moderate contrast, so those get it.

    Args:
        system: The matrix.
        reused: Whether enough solves will follow to pay for a factorisation. That is PETSc's, and
            is taken only if PETSc is in use anyway.
        prefix: The prefix of the PETSc options that apply.

    Attributes:
        fixed: The owned Dirichlet nodes, as flat indices into a field.
        solver: The solver that was chosen.
    """

    def __init__(self, system: System, *, reused: bool, prefix: str) -> None:
        matrices = system.matrices
        self._system = system
        self._grid = grid = matrices.grid
        self._rtol_factor = 1.0
        self.fixed = system.dirichlet.owned(grid)
        self.solver: GridSolver | GraphSolver
        is_plain = grid.dim == 2 and not system.singular
        is_moderate = system.contrast <= _MAX_GEOMETRIC_CONTRAST
        is_regular = is_plain and is_moderate and system.dirichlet.inside is None
        limit = _DIRECT_LIMIT_GEOMETRIC if is_regular else _DIRECT_LIMIT_AGGREGATION
        is_direct = is_plain and reused and grid.nodes <= limit and is_petsc_in_play()
        is_geometric = is_regular and not has_option(prefix, "pc_type")
        proxy = None
        if is_direct or not is_geometric:
            proxy = system.proxy()
        is_direct &= proxy is None
        if is_geometric and not is_direct:
            self.solver = GridSolver(system, prefix)
            return
        lengths = None
        if proxy is None and not system.is_anisotropic:
            lengths = system.lengths
        if proxy is not None:
            self._rtol_factor = _PROXY_RTOL_FACTOR
        elif system.may_be_thinned and grid.nodes > _MIN_THINNED_NODES:
            proxy = thinned(matrices)
        graph, self._nodes = link(proxy or matrices, self.fixed, system.sink, lengths)
        multiply = None if proxy is None else CellProduct(matrices, self._nodes, system.sink)
        del proxy  # The multigrid's levels can then take its memory.
        self.solver = GraphSolver(graph, prefix, is_direct, multiply)

    def __call__(self, b: Array, rtol: float) -> Array:
        """Return the field that solves K u = b to about `rtol`, from a single pass.

        The load b must be zero on its margins. The ghost rows of the result are not filled in.
        """
        u = self._grid.field()
        target = krylov.reduction_by(self._rtol_factor * rtol)
        self._run(self._unknowns_of(b.copy()), u, target, silent)
        return u

    def solve(self, u: Array, load: Array | None, goal: Goal, tick: Tick = silent) -> Convergence:
        """Turn a guess into the solution, in place.

        Args:
            u: A field with the Dirichlet values, whose ghost rows are up to date. They stay so.
            load: The right side as a field, or None for zero.
            goal: The accuracy to reach.
            tick: Is called at each iteration.
        """
        rtol = self._rtol_factor * goal.rtol
        if goal.bound is not None and self._system.sink is not None:
            # With a sink, a constant added to u raises its energy, and that must not hide an error.
            rtol = min(rtol, goal.bound)
        restart = functools.partial(self._restart, u, load, tick)
        if isinstance(self.solver, GraphSolver):
            return krylov.solve(restart, goal._replace(rtol=rtol), self.solver.rounding)
        # At these contrasts a small rtol is enough even relative to the error of the guess, and
        # saves cycles. A large rtol makes up for that error, which grows with the contrast.
        if load is None:
            rtol = min(rtol, max(100 * rtol / self._system.contrast, 1e-4))
        return krylov.solve(restart, goal._replace(rtol=rtol), relative_to_guess=True)

    def close(self) -> None:
        """Free PETSc's objects now: in parallel, garbage collection only puts them on a list."""
        if isinstance(self.solver, GraphSolver):
            self.solver.close()

    def _restart(self, u: Array, load: Array | None, tick: Tick) -> Restart:
        """Compute the true residual of u from the element matrices, and prepare a pass on it."""
        grid = self._grid
        residual, start_energy = self._residual(u, load)
        residual = self._unknowns_of(residual)
        # The steps go straight into u, since another field would set the peak of memory. But a
        # periodic u jumps across the boundary, so only a separate step can be exchanged there.
        updated = zeros(u) if grid.periodic else u

        def work_of_load() -> float:
            if load is None or not start_energy:
                return 0.0
            return grid.comm.allreduce(float(updated[1:-1].ravel() @ load[1:-1].ravel()))

        start_work = work_of_load()

        def energy(step_energy: float) -> float:
            # With K x = load - K u, the energy of u + x is u . K u - x . K x + 2 x . load.
            if not start_energy:
                return step_energy
            return start_energy - step_energy + 2 * (work_of_load() - start_work)

        def run(target: Target) -> Descent:
            descent = self._run(residual, updated, target, tick)
            grid.exchange(updated)
            if updated is not u:
                u[...] += updated
            return descent

        return Restart(run, energy)

    def _residual(self, u: Array, load: Array | None) -> tuple[Array, float]:
        """Return the field load - K u, and the energy of u."""
        grid = self._grid
        residual = zeros(u) if load is None else 1.0 * load
        if not grid.comm.allreduce(bool(u.any())):
            return residual, 0.0
        energy = 0.0
        if self._system.sink is not None:
            uptake = self._system.sink * u
            residual -= uptake
            energy = float(uptake[1:-1].ravel() @ u[1:-1].ravel())
        energy += self._system.matrices.subtract_flows(u, residual)
        return residual, abs(grid.comm.allreduce(energy))

    def _unknowns_of(self, field: Array) -> Array:
        """Turn a field into a vector of the solver's. The field may be overwritten."""
        if isinstance(self.solver, GridSolver):
            field.ravel()[self.fixed] = 0
            return field
        values = np.empty(len(self._nodes))
        threads.map_rows(functools.partial(_gather, field.ravel()), self._nodes, values)
        return values

    def _run(self, residual: Array, u: Array, target: Target, tick: Tick) -> Descent:
        """Run one pass on a vector of the solver's, and add its steps to the field u."""
        if isinstance(self.solver, GridSolver):
            return self.solver.run(residual, u, target, tick)

        def add(factor: float, step: Array) -> None:
            threads.map_rows(functools.partial(_scatter_add, u.ravel(), factor), self._nodes, step)

        return self.solver.run(residual, add, target, tick)


@jit
def _gather(field: Array, nodes: Index, out: Array) -> None:
    for i, node in enumerate(nodes):
        out[i] = field[node]


@jit
def _scatter_add(field: Array, factor: float, nodes: Index, values: Array) -> None:
    for i, node in enumerate(nodes):
        field[node] += factor * values[i]
