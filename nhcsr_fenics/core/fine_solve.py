"""A fine solve in 2D that starts from a network's field, and continues by CG where it has to.

The fine solve is the Q1 solution on the reference grid. The `lifted` elements come close enough to
it for most problems, after a few Jacobi sweeps. Whenever they may not, or the user passes `tol`,
multigrid-preconditioned CG on the reference grid removes the rest of the error. In a time loop, the
earlier steps soon give a better start than the network does, and mostly one that needs no cycle.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..elements import integrals
from ..elements.base import Load
from ..elements.corner_flows import repeated
from ..elements.lifted import LiftedElements
from ..elements.operator import Operator
from ..elements.q1 import Q1Elements
from ..elements.samples import SampledProblem
from ..grid.cell import Setting
from ..grid.grid import Grid
from ..grid.nodal import NodalField, Weighted
from ..grid.piecewise import Piecewise
from ..linalg.geometric.q1_operator import MASS_LINKS, Q1Operator
from ..linalg.reference import Mass, Reference
from ..runtime.arrays import Array
from ..runtime.diagnostics import Diagnostic
from ..runtime.mpi import MPI
from .cell_solve import decode, solve_on_cells
from .discretisation import Cache, Scheme, scheme_on_cells
from .families import Family
from .options import Tolerance
from .plan import Plan
from .solution import Solution

_START_RTOL = 1e-2
"""The accuracy of the solve on the pixels, where CG on the reference grid is sure to follow."""
_UNTRAINED_TOL = 1e-2
"""The energy error that CG continues to, for a medium beyond the network's training."""
_LOCAL_ERROR = 0.008
"""The relative energy of the error within pixels that may be left."""
_SQUARE_ASPECT = 1.25
"""On pixels that are longer than this, that error is checked even for the simplest problem."""
_ROUGH_TOL = 0.02
"""The energy error to continue to, where the network's field may not be enough."""
_WEAK_REACTION = 0.1
"""Up to this c h^2 / A on pixels of side h, the solve on the pixels is within 0.3% in L2."""
_STRONG_REACTION_TOL = 1e-3
"""Where c h^2 exceeds the largest A, the energy error is at most this over their ratio's root."""
_STEP_TOL = 1e-4
"""A guess from earlier time steps with this energy error needs only a solve on the pixels."""
_USEFUL_GUESS = 1e-2
"""Up to this energy error, such a guess is a better start than the network's field."""


class _Start(NamedTuple):
    """A first field on the reference grid, and what is still asked of it.

    Attributes:
        u: The field.
        bound: The energy error that CG must reach. None leaves that to `_rough_tolerance`.
        is_enough: Whether the field is the answer as it is.
        on_pixels: The solution on the pixels that the field was decoded from, if there is one.
        diagnostics: The reasons to doubt the network.
    """

    u: Array
    bound: float | None
    is_enough: bool
    on_pixels: Solution | None = None
    diagnostics: Sequence[Diagnostic] = ()


def solve_fine(
    samples: SampledProblem,
    plan: Plan,
    cache: Cache,
    guess: Solution | None = None,
    can_stand: bool = True,
) -> tuple[Solution, list[Diagnostic]]:
    """Approximate the fine solve, to the plan's tolerance or else to the network's accuracy.

    Args:
        samples: The problem, on the plan's reference grid.
        plan: A plan for the `lifted` elements or for the published network.
        cache: Holds the set-up.
        guess: An earlier solution. With a tolerance, CG starts from it and overwrites it.
        can_stand: Whether the network's field may be the answer, if it passes a check.

    Returns:
        The solution, whose unknowns are its field, and the reasons to doubt the network.
    """
    return _FineSolve(samples, plan, cache).run(guess, can_stand)


class _FineSolve:
    """One call of `solve_fine`, which finds a start and then improves it if it must."""

    def __init__(self, samples: SampledProblem, plan: Plan, cache: Cache) -> None:
        self._samples = samples
        self._plan = plan
        self._cache = cache
        self._is_lifted = plan.family is Family.LIFTED
        self._tol = plan.options.tol.bound
        self._bound = self._tol
        if self._is_lifted and self._tol is None:
            self._bound = _reaction_tolerance(samples)

    def run(self, guess: Solution | None, can_stand: bool) -> tuple[Solution, list[Diagnostic]]:
        samples = self._samples
        may_be_step = bool(samples.reaction) and not samples.is_uniform
        is_in_loop = self._is_lifted and may_be_step and self._cache.is_reused and guess is None
        start = self._extrapolated() if is_in_loop else None
        if start is None:
            start = self._smoothed(self._predicted(guess, can_stand))

        operator, reference, load = self._system
        u = start.u
        on_pixels = start.on_pixels
        if not start.is_enough:
            on_pixels = None
            with self._cache.stages("refine"):
                self._improve(u, start.bound)
                if is_in_loop:
                    reference.projection.remember(u)
        samples.grid.exchange(u)
        field = NodalField(samples.grid, u)
        solution = Solution(samples, samples, operator, load, u, field, solved=on_pixels)
        return solution, list(start.diagnostics)

    @functools.cached_property
    def _system(self) -> tuple[Operator, Reference, Load]:
        """The fine system. It is made on first use, after the network has freed its memory."""
        (operator, reference), load, _ = self._cache.get(self._samples, _fine_scheme(self._plan))
        return operator, reference, load

    @property
    def _b(self) -> Array:
        _, _, load = self._system
        assert load.nodal is not None
        return load.nodal

    def _extrapolated(self) -> _Start | None:
        """Start from the earlier steps of a time loop. Return None if the network does better."""
        samples = self._samples
        _, reference, _ = self._system
        with self._cache.stages("refine"):
            u, error = reference.guess(self._b, samples.prescribe, samples.offset)
        if u is None or not error <= _USEFUL_GUESS:
            return None
        step_tol = _STEP_TOL * _rough_tolerance(samples) / _ROUGH_TOL
        is_enough = self._tol is None and error <= min(step_tol, (self._bound or 1) / 10)
        return _Start(u, self._bound, is_enough)

    def _predicted(self, guess: Solution | None, can_stand: bool) -> _Start:
        """Start from a guess that CG is to improve, or else from the plan's network."""
        samples = self._samples
        bound = self._bound
        if guess is not None and self._tol is not None and guess.lies_on(samples.grid):
            return _Start(guess.unknowns, bound, is_enough=False)
        if self._plan.family is Family.PAPER:
            from . import paper  # It imports torch, which takes seconds.

            u = paper.predict_field(samples, self._plan, self._cache.stages)
            if bound is not None:
                return _Start(u, bound, is_enough=False)
            return _Start(u, None, can_stand, diagnostics=paper.diagnose(samples))
        on_pixels = _lifted_solution(samples, self._plan, self._cache, can_stand)
        elements = on_pixels.operator.elements
        if isinstance(elements, LiftedElements) and not elements.is_trained:
            bound = bound or _UNTRAINED_TOL
        return _Start(on_pixels.field.values, bound, can_stand and bound is None, on_pixels)

    def _smoothed(self, start: _Start) -> _Start:
        """Smooth the start of a `lifted` plan by Jacobi sweeps, and check that it is enough."""
        if not self._is_lifted:
            return start
        _, reference, _ = self._system
        b = self._b
        with self._cache.stages("smooth"):
            reference.smooth(start.u, b)
            is_enough = start.is_enough and _can_stand(self._samples, reference, start.u, b)
        return start._replace(is_enough=is_enough)

    def _improve(self, u: Array, bound: float | None) -> None:
        """Continue to a bound by CG. Without one, steepest descent is tried first."""
        _, reference, _ = self._system
        offset = self._samples.offset
        if bound is None:
            rough_tol = _rough_tolerance(self._samples)
            if reference.descend(u, self._b, rough_tol, offset):
                return
            bound = rough_tol / 2
        reference.refine(u, self._b, bound, self._cache.stages.tick, offset)


def fine_solve_error(samples: SampledProblem, plan: Plan, cache: Cache) -> float:
    """Estimate the relative energy error of `solve_fine`, by what a few CG steps remove.

    Args:
        samples: The problem, on the plan's reference grid.
        plan: A plan with no tolerance.
        cache: Holds the set-up.
    """
    solution, _ = solve_fine(samples, plan, cache)
    (_, reference), load, _ = cache.get(samples, _fine_scheme(plan))
    return reference.error(solution.unknowns, load.nodal, samples.offset)


def _lifted_solution(
    samples: SampledProblem, plan: Plan, cache: Cache, can_stand: bool
) -> Solution:
    """Solve on the pixels with the `lifted` elements, and decode to the reference grid."""
    tol = Tolerance() if can_stand and _is_like_training(samples) else Tolerance(rtol=_START_RTOL)
    solution = solve_on_cells(samples, plan, cache, tol)
    decode(solution, cache.stages)
    if not cache.is_reused:
        cache.discard(scheme_on_cells(plan, cache.stages))  # The result can then take its memory.
    return solution


def _reaction_tolerance(samples: SampledProblem) -> float | None:
    """Choose an error for CG to continue to, if a reaction is so strong that it needs one.

    A rate holds c times the error of u, so a strong reaction needs a more accurate u.
    """
    pixels = samples.pixels
    if (c := integrals.means(samples.reaction, pixels)) is None:
        return None
    strength = pixels.comm.allreduce(c.max(initial=0), MPI.MAX) / samples.A.size
    if strength <= 1:
        return None
    return max(_STRONG_REACTION_TOL / math.sqrt(strength), 1e-7)


def _rough_tolerance(samples: SampledProblem) -> float:
    """Choose the energy error to continue to, where the network's field cannot stand.

    The energy hides an error in a poor conductor by the root of the contrast. Such errors outlast a
    time step and add up, so a step goes up to ten times further, from a contrast of 100 to 10,000.
    """
    if not samples.reaction or samples.is_uniform:
        return _ROUGH_TOL
    return _ROUGH_TOL / min(max(math.sqrt(samples.A.contrast / 100), 1), 10)


def _is_like_training(samples: SampledProblem) -> bool:
    return min(samples.A.shape) >= 16 and samples.is_plain


def _can_stand(samples: SampledProblem, reference: Reference, u: Array, b: Array) -> bool:
    """Tell whether the smoothed field of the network is accurate enough with no CG."""
    if not _is_like_training(samples):
        return False
    aspect = reference.setting.aspect
    if not samples.reaction and samples.is_uniform and max(aspect, 1 / aspect) <= _SQUARE_ASPECT:
        return True
    if samples.reaction and any(isinstance(term, Weighted) for term in samples.source):
        return False  # This is a time step. The network would make the same error in every one.
    pixels = samples.pixels
    if (c := integrals.means(samples.reaction, pixels)) is not None:
        ratio = np.max(c / samples.A[pixels.rows.start : pixels.rows.stop], initial=0)
        if pixels.comm.allreduce(ratio > _WEAK_REACTION * samples.A.size):
            return False
    return reference.local_error(u, b, samples.offset) < _LOCAL_ERROR


def _fine_scheme(plan: Plan) -> Scheme:
    return Scheme(plan.reference, _FineElements, _reference_solver)


class _FineElements(Q1Elements):
    """Q1 elements on the reference grid, which spare a whole field for a constant source."""

    def load(self, samples: SampledProblem, operator: Operator, excess: Array | None) -> Load:
        """Return the load. That of a constant source has only a first, a middle and a last row."""
        grid = self.grid
        has_other_terms = samples.drive or any(samples.inflow) or excess is not None
        if has_other_terms or not samples.is_uniform or grid.strips.counts.min() <= 3:
            return super().load(samples, operator, excess)
        b = np.zeros((5, grid.padded[1]))
        b[1:-1, 1:-1] = sum(term.level or 0 for term in samples.source) / math.prod(grid.cells)
        b[:, [1, -2]] /= 2
        b[1] /= 1 + (grid.rows.start == 0)
        b[3] /= 1 + (grid.rows.stop == grid.cells[0])
        return Load(b)


def _pixel_mass(operator: Operator, pixels: Grid, setting: Setting) -> Mass | None:
    """Return the mass matrix without a table for each cell, if c is constant on each pixel."""
    if any(operator.transfer) or not operator.reaction:
        return None
    for term in operator.reaction:
        if not isinstance(term, Piecewise) or term.k > 1 or np.mod(pixels.cells, term.cells).any():
            return None
    grid = operator.grid
    c = np.zeros(pixels.cells)
    if (means := integrals.means(operator.reaction, pixels)) is not None:
        c[pixels.rows.start : pixels.rows.stop] = means / math.prod(grid.cells)
    sink = grid.assemble(repeated(c[pixels.rows.start : pixels.rows.stop] / 4, setting.split))
    return Mass(sink, Q1Operator(pixels, c, setting, operator.dirichlet, MASS_LINKS))


def _reference_solver(operator: Operator, is_reused: bool) -> Reference:
    elements = operator.elements
    assert isinstance(elements, Q1Elements)
    A = elements.layout.A
    ry, rx = elements.layout.split
    height, width = elements.layout.lengths
    setting = Setting(rx, ry, aspect=width * rx / (height * ry))
    pixels = Grid.even(operator.grid.comm, A.shape)
    mass = _pixel_mass(operator, pixels, setting) or elements.mass(operator)
    dirichlet = operator.dirichlet
    return Reference(pixels, A[...], setting, dirichlet, mass, operator.is_singular, is_reused)
