"""What the methods for a fine solve in 2D share: CG on the reference grid, from a good start."""

import abc
import functools
from typing import NamedTuple

import numpy as np

from ..elements.base import Load
from ..elements.operator import Operator
from ..elements.q1 import Q1Elements
from ..elements.samples import SampledProblem
from ..grid.cell import Setting
from ..grid.grid import Grid
from ..grid.nodal import NodalField
from ..grid.piecewise import Piecewise
from ..linalg.reference import Reference
from ..runtime.arrays import Array
from ..runtime.timers import StageTimer
from .base import Method, Tolerance
from .cache import Cache
from .problem import Problem
from .solution import Solution

__all__ = ["FineMethod", "Start"]


class Start(NamedTuple):
    """A network's field, the error to refine it to, and the solution that it was decoded from."""

    u: Array
    tol: float | None
    solved: Solution | None = None


class FineMethod(Method):
    """Its unknowns are on the reference grid, with Q1's operator."""

    def __init__(self, r: tuple[int, ...], grid: Grid, stages: StageTimer, reused: bool) -> None:
        super().__init__(grid, stages)
        self._r = r
        self._reused = reused
        self._cache = Cache(_FineElements, functools.partial(_reference, reused=reused), stages)

    def approximate(
        self, samples: SampledProblem, tol: Tolerance, guess: Solution | None
    ) -> Solution:
        if guess is not None and tol.bound is not None and guess.lies_on(self.grid):
            u, bound, solved = Start(guess.unknowns, tol.bound)
        else:
            u, bound, solved = self._start(samples, tol.bound)
        operator, load, reference, _ = self._cache.set_up(samples, self._r)
        assert load.nodal is not None
        is_enough = self._smooth(samples, reference, u, load.nodal)
        if bound is not None or not is_enough:
            with self.stages("refine"):
                reference.refine(u, load.nodal, bound, self.stages.tick, samples.offset)
            solved = None
        self.grid.exchange(u)
        return Solution(
            samples, samples, operator, load, u, NodalField(self.grid, u), solved=solved
        )

    def decode(self, samples: SampledProblem, solution: Solution) -> None:
        """Do nothing: the unknowns are the field."""

    def estimate(self, problem: Problem) -> float:
        """Estimate the error in the energy norm, by what a few CG steps remove."""
        samples = SampledProblem(problem, self.grid)
        u = self.approximate(samples, Tolerance(), None).unknowns
        _, load, reference, _ = self._cache.set_up(samples, self._r)
        assert load.nodal is not None
        return reference.error(u, load.nodal, samples.offset)

    def close(self) -> None:
        self._cache.close()

    @abc.abstractmethod
    def _start(self, samples: SampledProblem, tol: float | None) -> Start:
        """Run the network, and warn if it is in doubt."""

    def _smooth(self, samples: SampledProblem, reference: Reference, u: Array, b: Array) -> bool:
        """Improve u cheaply, if the method does so. Tell whether it can then stand."""
        return True


class _FineElements(Q1Elements):
    def load(self, samples: SampledProblem, operator: Operator, excess: Array | None) -> Load:
        """Give a constant source only the three rows that `Q1Operator` needs, to spare a field."""
        grid = self.grid
        levels = [term.level for term in samples.source]
        varies = (
            not samples.is_uniform or samples.drive or any(samples.inflow) or excess is not None
        )
        if varies or grid.strips.counts.min() <= 3:
            return super().load(samples, operator, excess)
        b = np.zeros((5, grid.padded[1]))
        source = Piecewise.constant(sum(level or 0 for level in levels), 2)
        source.load(grid.cells, grid.rows.start, b[1:3, 1:-1])
        source.load(grid.cells, grid.strips.nodes.stop - 1, b[3:4, 1:-1])
        return Load(b)


def _reference(operator: Operator, reused: bool) -> Reference:
    elements = operator.elements
    assert isinstance(elements, Q1Elements)
    A = elements.layout.A
    ry, rx = elements.layout.split
    height, width = elements.layout.lengths
    setting = Setting(rx, ry, aspect=width * rx / (height * ry))
    pixels = Grid.even(operator.grid.comm, A.shape)
    mass = elements.mass(operator)
    return Reference(
        pixels, A[...], setting, operator.dirichlet, mass, operator.is_singular, reused
    )
