"""The one cache of set-ups."""

from collections.abc import Callable
from typing import Generic, TypeVar

from ..elements.base import Elements, Layout, Load
from ..elements.operator import Operator, discretise
from ..elements.samples import SampledProblem
from ..grid.grid import Grid
from ..linalg.pixel_solver import PixelSolver
from ..linalg.reference import Reference
from ..runtime.mpi import MPI
from ..runtime.parallel import raise_collectively
from ..runtime.timers import StageTimer

__all__ = ["Cache", "MakeElements"]

MakeElements = Callable[[Layout, Grid], Elements]
Solver = TypeVar("Solver", PixelSolver, Reference)


class Cache(Generic[Solver]):
    """Keeps the last operator with its solver. A new one takes over its elements if they fit."""

    def __init__(
        self, elements: MakeElements, solver: Callable[[Operator], Solver], stages: StageTimer
    ) -> None:
        self._make_elements = elements
        self._make_solver: Callable[[Operator], Solver] = solver
        self._stages = stages
        self._last: tuple[Operator, Solver] | None = None

    def set_up(
        self, samples: SampledProblem, split: tuple[int, ...]
    ) -> tuple[Operator, Load, Solver, SampledProblem]:
        """Discretise a problem on pixels that are split so, and find its solver. Collective.

        Returns:
            Last, the samples as the elements see them.
        """
        comm = samples.grid.comm
        layout = Layout.of(samples, split)
        if self._last is not None and self._last[0].elements.fit(layout):
            elements = self._last[0].elements
        else:
            self.close()
            with self._stages("encode"), raise_collectively(comm):
                elements = self._make_elements(layout, samples.pixels.divided(split))
                elements.confine(samples.box.size)
        with self._stages("set up"):
            seen = elements.seen(samples)
            operator, load = discretise(seen, elements)
            if self._last is None or not comm.allreduce(operator.equals(self._last[0]), MPI.LAND):
                self._close_solver()
                self._last = operator, self._make_solver(operator)
        operator, solver = self._last
        return operator, load, solver, seen

    def close(self) -> None:
        if self._last is not None:
            self._last[0].elements.close()
        self._close_solver()

    def _close_solver(self) -> None:
        if self._last is not None:
            self._last[1].close()
        self._last = None
