"""The solve on the user's mesh: refine it, solve on two levels, and go on until they agree."""

import math

import basix
import numpy as np

from ...grid.null_space import ALLOWED_IMBALANCE
from ...runtime.budget import CELL_BUDGET
from ...runtime.diagnostics import ResolutionWarning, warn
from ...runtime.memory import available_memory
from ...runtime.parallel import place_on_node, raise_collectively, sum_over_ranks
from ...runtime.recent import Recent
from ...runtime.timers import StageTimer
from ..meshes.any_cells import GeneralView
from ..meshes.subdivision import Subdivision, lattice
from ..meshes.tessellation import cells_per_brick
from .adaptivity import (
    FIELD_CHANGE,
    TOLERATED,
    Change,
    Progress,
    measure_change,
    refined_pair,
    resolving,
)
from .forms import Forms
from .images import Media
from .inputs import PlacedImage
from .level import Evaluate, Level
from .newton import Jacobian, solve_system
from .solution import MeshSolution
from .system import LevelSystem, MeshProblem

_PIXEL_WIDTH = 1.5
"""Where an image varies, edges are halved until they span no more than this many pixels."""
_ENTRY_BUDGET = 2 * CELL_BUDGET
"""The most entries that the element matrices of a level may have, unless the result has more."""
_BYTES_AN_ENTRY = 300
_RTOL = 1e-6
_GLL = basix.LagrangeVariant.gll_warped


class MeshSolver:
    """Solves problems on refinements of one mesh, and keeps those from one call to the next.

    Args:
        coarse: The user's mesh.
        degree: The degree of the user's elements.
        result_parts: The parts into which the result's mesh cuts each edge.
        fine_parts: The same for the fine solve that the result stands for, or None if it stands
            for the exact solution.
    """

    def __init__(
        self, coarse: GeneralView, degree: int, result_parts: int, fine_parts: int | None
    ) -> None:
        self._coarse = coarse
        self._degree = degree
        self._result_parts = result_parts
        self._fine_parts = fine_parts
        self._media = Media(coarse.comm, upscales=fine_parts is None)
        self._stages = StageTimer()
        self._levels: list[Level] = []
        self._jacobians: dict[Level, Jacobian] = {}
        self._forms: Recent[Forms] = Recent()
        self._last: MeshSolution | None = None

    def solve(self, problem: MeshProblem, tol: float | None) -> MeshSolution:
        """Solve a problem, on as many levels as its accuracy needs.

        Args:
            problem: The problem.
            tol: The relative error that the linear or nonlinear solver may leave.
        """
        rtol = min(tol or 1, _RTOL)
        if rtol < np.finfo(float).eps:
            raise RuntimeError(f"tol={tol} cannot be reached, as it is below the rounding error")
        if self._last is not None and not problem.has_u_h:
            sizes = self._coarse.comm.allgather(np.abs(self._last.system.u.x.array).max(initial=0))
            problem = problem._replace(coarse_solution=self._last.evaluate, size=max(sizes))
        self._last = None  # Its memory may be needed.
        self._last = self._solve(problem, rtol)
        return self._last

    def _solve(self, problem: MeshProblem, rtol: float) -> MeshSolution:
        self._levels = self._levels or [self._level(pieces) for pieces in self._first(problem)]
        coarser = self._solve_on(self._levels[0], problem, problem.coarse_solution, rtol)
        if self._fine_parts is not None:
            return coarser
        dim = self._coarse.box.dim
        progress = Progress(dim)
        best = None
        while True:
            finer = self._solve_on(self._levels[1], problem, coarser.evaluate, rtol)
            change = measure_change(finer, coarser.evaluate, coarser.sums.dissipation)
            if progress.stalls_first(change) and self._media.is_upscaling:
                coarser, finer, change = self._with_better_media(
                    coarser, finer, change, problem, rtol
                )
            finer.error = change.field
            # Finer is better, unless the change has grown: simplices cut from flat cells can lock.
            if best is None or finer.error < max(1.5 * best.error, FIELD_CHANGE[dim]):
                best = finer
            if progress.is_over(change, finer.level.pieces.total):
                break
            pair = refined_pair(coarser.level.pieces, finer.level.pieces, change.indicators)
            if self._entries(pair[1].kind, pair[1].total) > _ENTRY_BUDGET:
                break
            self._close_solvers()
            is_same = not pair[0].rounds and pair[0].parts == finer.level.pieces.parts
            coarser = finer
            if not is_same:
                coarser = self._solve_on(self._level(pair[0]), problem, finer.evaluate, rtol)
            self._levels = [coarser.level, self._level(pair[1])]
        if best.error > TOLERATED * FIELD_CHANGE[dim]:
            warn(
                ResolutionWarning,
                f"the solution still changes by {best.error:.0%} on the finest allowed mesh, so "
                "its error may be as large: solve a smaller domain, or grade your mesh towards "
                "its small features",
            )
        return best

    def estimate_error(self, problem: MeshProblem) -> float:
        """Estimate the relative error in L2 of a problem's result.

        For a fine solve it is the change in one more step. Otherwise it is the change between the
        last two levels, or what the result's coarser mesh loses if that is more.
        """
        solution = self._last
        if solution is None or not self._solves(solution, problem):
            solution = self.solve(problem, None)
        dissipations = solution.sums.dissipation
        if self._fine_parts is not None:
            again = self._solve_on(solution.level, problem, solution.evaluate, 1e-8)
            return measure_change(again, solution.evaluate, dissipations).field
        level = self._level(lattice(self._coarse, self._result_parts))
        result = level.evaluator(level.interpolated(level.V, solution.evaluate))
        return max(solution.error, measure_change(solution, result, dissipations).field)

    def close(self) -> None:
        """Free the solvers and the levels. A result keeps its own level."""
        self._close_solvers()
        self._levels = []
        self._last = None

    def _solves(self, solution: MeshSolution, problem: MeshProblem) -> bool:
        """Tell whether a problem has the Dirichlet values and the residual that a solution had."""
        solved = solution.system
        level = solution.level
        system = LevelSystem(problem, self._forms_for(problem, level), level, solved.media)
        system.u.x.array[:] = solved.u.x.array
        is_same = np.array_equal(system.residual(), solved.residual())
        is_same &= np.array_equal(system.dirichlet, solved.dirichlet, equal_nan=True)
        return not level.comm.allreduce(not is_same)

    def _with_better_media(
        self,
        coarser: MeshSolution,
        finer: MeshSolution,
        change: Change,
        problem: MeshProblem,
        rtol: float,
    ) -> tuple[MeshSolution, MeshSolution, Change]:
        """Try the images' plain means on two levels, and keep them if the levels then agree better.

        The flows through a whole image can say little about a thin layer that crosses it aslant.

        Args:
            coarser, finer: The solutions with upscaled tensors.
            change: How those differ.
            problem: The problem.
            rtol: The solver's relative accuracy.
        """
        upscaled = self._media
        self._media = Media(self._coarse.comm, upscales=False)
        first, second = (
            self._solve_on(solution.level, problem, solution.evaluate, rtol)
            for solution in (coarser, finer)
        )
        plain_change = measure_change(second, first.evaluate, first.sums.dissipation)
        if plain_change.field < change.field / 2:
            return first, second, plain_change
        self._media = upscaled
        return coarser, finer, change

    def _close_solvers(self) -> None:
        while self._jacobians:
            self._jacobians.popitem()[1].close()

    def _first(self, problem: MeshProblem) -> list[Subdivision]:
        """Choose the pieces of the fine solve, or of the first two levels."""
        coarse = self._coarse
        dim = coarse.box.dim
        parts = self._fine_parts or self._result_parts
        self._check_fits(coarse.kind, coarse.comm.allreduce(coarse.owned) * float(parts) ** dim)
        if self._fine_parts is not None:
            return [lattice(coarse, parts)]
        images = [data for data in problem.inputs.values() if isinstance(data, PlacedImage)]
        # A large image gets cells of several pixels, for which its upscaled tensors still serve.
        width = _PIXEL_WIDTH * self._degree
        for image in images:
            pixels = math.prod(image.shape * coarse.box.size / image.box.size)
            cells = cells_per_brick(coarse.kind) * pixels
            crowding = (self._entries(coarse.kind, cells) / _ENTRY_BUDGET) ** (1 / dim)
            width = max(width, 2 * crowding)
        coarser = resolving(lattice(coarse, max(parts // 2, 1)), images, 2 * width)
        if parts == 1:
            return [coarser, coarser.halved()]
        return [coarser, resolving(lattice(coarse, parts), images, width)]

    def _level(self, pieces: Subdivision) -> Level:
        self._check_fits(pieces.kind, pieces.total)
        with self._stages("mesh"):
            return Level(pieces, self._degree)

    def _solve_on(
        self, level: Level, problem: MeshProblem, guess: Evaluate, rtol: float
    ) -> MeshSolution:
        """Solve on one level. If nothing fixes the level of u, it keeps the guess's mean."""
        level.begin_solve()
        with self._stages("set up"):
            system = LevelSystem(problem, self._forms_for(problem, level), level, self._media)
            start = level.interpolated(level.V, guess)
            system.u.x.array[:] = start.x.array
        jacobian = self._jacobians.setdefault(level, Jacobian())
        with self._stages("solve"):
            solve_system(system, jacobian, rtol)
        solution = MeshSolution(system, self._result_parts)
        if jacobian.is_singular:
            _check_balance(system)
            sums = [solution.integrals(start - system.u).sum(), level.volumes.sum()]
            shift, volume = level.comm.allreduce(np.array(sums))
            system.u.x.array[:] += shift / volume
        _check(solution, problem)
        return solution

    def _forms_for(self, problem: MeshProblem, level: Level) -> Forms:
        """Return the restated forms. The last few are kept, as a time loop may use several."""
        key = Forms.key(problem.equation, problem.inputs, level)
        if level.comm.allreduce(key not in self._forms):
            self._forms[key] = Forms(problem.equation, problem.inputs, level)
        return self._forms[key]

    def _entries(self, kind: basix.CellType, cells: float) -> float:
        """Count the entries of the element matrices on so many cells."""
        return (
            cells * basix.create_element(basix.ElementFamily.P, kind, self._degree, _GLL).dim ** 2
        )

    def _check_fits(self, kind: basix.CellType, cells: float) -> None:
        comm = self._coarse.comm
        needed = _BYTES_AN_ENTRY * self._entries(kind, cells)
        with raise_collectively(comm):
            memory = available_memory() * comm.size / min(comm.size, place_on_node()[1])
            if needed > memory:
                raise ValueError(
                    f"this problem is solved on your mesh refined to {cells:.3g} cells, which is "
                    f"too large: it needs about {needed / 1e9:.3g} GB, and there are "
                    f"{memory / 1e9:.3g}. Take a smaller alpha or r"
                )


def _check_balance(system: LevelSystem) -> None:
    """Refuse a solved system whose loads do not add up, although nothing fixes its level."""
    u = system.u.x
    owned = slice(u.index_map.size_local)
    net = system.residual()[owned].sum()
    solution = u.array.copy()
    u.array[:] = 0
    gross = np.abs(system.residual()[owned]).sum()
    u.array[:] = solution
    net, gross = sum_over_ranks(system.level.comm, [net, gross])
    if abs(net) > ALLOWED_IMBALANCE * gross > 0:
        raise ValueError(
            "there is no steady state: u is prescribed nowhere, and the sources and inflows miss "
            f"the sinks by {abs(net) / gross:.0%} of their total. Balance them, or add a Dirichlet "
            "condition"
        )


def _check(solution: MeshSolution, problem: MeshProblem) -> None:
    """Refuse a conductivity that is negative somewhere, and a source in a sealed pore."""
    level = solution.level
    conductivity = solution.sums.conductivity / level.volumes
    is_negative = ~(conductivity >= -1e-9 * max(level.comm.allgather(conductivity.max(initial=0))))
    has_solid = level.comm.allreduce((solution.system.conducting.x.array < 1).any())
    with raise_collectively(level.comm):
        if is_negative.any():
            x = level.pieces.x[level.pieces.cells[is_negative.argmax()]].mean(0)
            place = ", ".join(f"{coordinate:.4g}" for coordinate in x)
            raise ValueError(f"the coefficient of the gradients is negative at x = ({place})")
        # Solid conducts 1e-10 of the best pixel, so u has no other way to grow so large.
        if has_solid and np.abs(solution.system.u.x.array).max(initial=0) > 1e5 * problem.size > 0:
            raise ValueError(
                "a sealed cluster of pores has a net source, and so has no steady state: pass a "
                "source that is zero in it"
            )
