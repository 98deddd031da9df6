"""The last steps for a finite r in 2D: smoothing, and CG where the network alone is not enough."""

import numpy as np

from ..adapter.sampling import Frame
from ..elements import q1_terms
from ..grid.fields import Weighted
from ..grid.grid import Grid
from ..grid.parallel import fingerprint
from ..grid.piecewise import Piecewise
from ..pixel import Array, Setting
from ..problem.equation import Problem
from ..solver.reference import Reference
from ..stages import Stages

__all__ = ["Finish"]

_FALLBACK_TOL = 2e-2
"""Where the network alone is not known to be accurate, multigrid continues to this."""
_LOCAL_ERRORS = 0.008, 0.013
"""What may be left within pixels. In a time step, less of it shows in L2."""
_WEAK_REACTION = 0.1
"""Up to this c h^2 / A on pixels of side h, the lift is within 0.3% in L2."""


class Finish:
    """Keeps the reference operator for as long as the problems have the same one. Collective."""

    def __init__(self, frame: Frame, stage: Stages, reused: bool) -> None:
        self._frame, self._stage, self._reused = frame, stage, reused
        A, pixels, box, grid = frame
        rx, ry = np.floor_divide(grid.cells, A.shape[::-1]).tolist()
        self._setting = Setting(
            rx, ry, float(box.size[0] * A.shape[0] / (box.size[1] * A.shape[1]))
        )
        self._pixels = Grid(pixels, A.shape[1:])
        self._key: object = None

    def load(self, problem: Problem) -> Array:
        """Set up the reference problem, and return its load."""
        A, pixels, _, grid = self._frame
        with self._stage("set up"):
            pins = problem.pins and problem.pins[0]
            parts = [pins, q1_terms.means(problem.reaction, self._pixels)]
            for k, side in enumerate(problem.sides):
                parts += [
                    side.fixed,
                    *(np.asarray(term.values) for term in side.transfer),
                    np.array(k),
                ]
            key = self._reused and [part if part is None else fingerprint(part) for part in parts]
            if not self._reused or pixels.comm.allreduce(key != self._key):
                self.close()
                mass = q1_terms.mass(problem, grid, A)
                self.reference = Reference(
                    pixels,
                    A.relative()[...],
                    self._setting,
                    problem.walls(grid),
                    pins,
                    mass,
                    self._reused,
                )
                self._key = key
        with self._stage("load"):
            if not self.reference.floating:
                return q1_terms.short_load(problem, grid, A)
            b = q1_terms.load(problem, grid, A)
            Piecewise.constant(-pixels.comm.allreduce(b.sum()), 2).add_load(grid, b)
            return b

    def smooth(self, u: Array, b: Array) -> None:
        with self._stage("smooth"):
            self.reference.smooth(u, b)

    def may_be_enough(self, problem: Problem) -> bool:
        return min(self._frame.A.shape) >= 16 and problem.is_plain(self._pixels)

    def is_enough(self, problem: Problem, u: Array, b: Array) -> bool:
        """Whether the network's field can stand: it was trained for this, or leaves little over."""
        if not self.may_be_enough(problem):
            return False
        if not problem.reaction and all(term.level is not None for term in problem.source):
            return True
        stepping = any(isinstance(term, Weighted) for term in problem.source)
        # The lift sees u's mean over a pixel and not its slope, as a time step's load does too.
        if problem.reaction and not stepping:
            c, A = q1_terms.means(problem.reaction, self._pixels), self._frame.A
            ratio = (
                0
                if c is None
                else np.max(
                    c / A.relative()[self._pixels.strips.start : self._pixels.strips.stop],
                    initial=0,
                )
            )
            if self._pixels.strips.comm.allreduce(ratio > _WEAK_REACTION * A.size):
                return False
        return self.reference.local_error(u, b, problem.offset) < _LOCAL_ERRORS[stepping]

    def refine(self, problem: Problem, u: Array, b: Array, tol: float | None) -> None:
        with self._stage("refine"):
            if tol or not self.reference.improve(u, b, _FALLBACK_TOL, problem.offset):
                self.reference.refine(u, b, tol or 1e-2, self._stage.tick, problem.offset)

    def close(self) -> None:
        if self._key is not None:
            self.reference.close()
        self._key = None
