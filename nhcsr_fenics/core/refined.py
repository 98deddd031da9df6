"""A pixel-grid solve, smoothed on the reference grid, and refined where that is not enough."""

import math

import numpy as np

from ..elements import integrals
from ..elements.samples import SampledProblem
from ..grid.nodal import Weighted
from ..linalg.reference import Reference
from ..runtime.arrays import Array
from ..runtime.diagnostics import TrainingRangeWarning, warn
from ..runtime.mpi import MPI
from .base import RTOL, Method, Tolerance
from .fine import FineMethod, Start
from .solution import Solution

__all__ = ["Refined"]

_START_RTOL = 1e-2
"""For the pixel-grid solve, where refinement is sure to follow."""
_UNTRAINED_TOL = 1e-2
_LOCAL_ERROR = 0.008
_LOCAL_ERROR_OF_A_STEP = 0.013
"""What may be left within pixels. In a time step, less of it shows in L2."""
_WEAK_REACTION = 0.1
"""Up to this c h^2 / A on pixels of side h, the pixel-grid solve is within 0.3% in L2."""
_STIFF = 1.0
_STIFF_TOL = 1e-3
"""From that c h^2 over the largest A on, the energy error is at most this over its root."""


class Refined(FineMethod):
    """Starts from another method's field on the same reference grid, which has r cells a pixel."""

    def __init__(self, inner: Method, r: tuple[int, ...], reused: bool) -> None:
        super().__init__(r, inner.grid, inner.stages, reused)
        self._inner = inner

    def close(self) -> None:
        self._inner.close()
        super().close()

    def _start(self, samples: SampledProblem, tol: float | None) -> Start:
        rtol = RTOL if _may_be_enough(samples) else _START_RTOL
        solution = self._inner.approximate(samples, Tolerance(rtol=rtol), None)
        self._inner.decode(samples, solution)
        if not self._reused:
            self._inner.close()  # The load and the result can then take its memory.
        if tol is None and (doubt := solution.operator.elements.doubt()):
            warn(
                TrainingRangeWarning,
                f"{doubt}. CG continues to an energy error of 1%; tol= sets another.",
            )
            tol = _UNTRAINED_TOL
        if tol is None:
            tol = _for_stiff_reactions(solution)
        return Start(solution.field.values, tol, solution)

    def _smooth(self, samples: SampledProblem, reference: Reference, u: Array, b: Array) -> bool:
        with self.stages("smooth"):
            reference.smooth(u, b)
            return _is_enough(samples, reference, u, b)


def _for_stiff_reactions(solution: Solution) -> float | None:
    """Ask for a smaller error where c times the error of u would show in the rates."""
    c = solution.operator.uptake
    if c is None:
        return None
    stiffness = solution.operator.grid.comm.allreduce(c.max(initial=0), MPI.MAX)
    return max(_STIFF_TOL / math.sqrt(stiffness), 1e-7) if stiffness > _STIFF else None


def _may_be_enough(samples: SampledProblem) -> bool:
    return min(samples.A.shape) >= 16 and samples.is_plain()


def _is_enough(samples: SampledProblem, reference: Reference, u: Array, b: Array) -> bool:
    """Tell whether the network's field can stand: it was trained for this, or leaves little."""
    if not _may_be_enough(samples):
        return False
    if not samples.reaction and samples.is_uniform:
        return True
    if any(isinstance(term, Weighted) for term in samples.source):
        # The elements see u's mean over a pixel and not its slope, as a time step's load does too.
        return reference.local_error(u, b, samples.offset) < _LOCAL_ERROR_OF_A_STEP
    pixels = samples.pixels
    if (c := integrals.means(samples.reaction, pixels)) is not None:
        ratio = np.max(c / samples.A[pixels.rows.start : pixels.rows.stop], initial=0)
        if pixels.comm.allreduce(ratio > _WEAK_REACTION * samples.A.size):
            return False
    return reference.local_error(u, b, samples.offset) < _LOCAL_ERROR
