"""Flows through a whole sample under a unit mean gradient, and the conductivities that they give.

Every entry is a value of the operator's bilinear form. On the diagonal that is an energy, whose
error is the square of the field's.
"""

import contextlib
import math

import numpy as np

from ..grid.grid import Grid, edge
from ..pixel import Array
from ..problem.equation import Problem, Side
from .base import LIFT_TOL, Medium

__all__ = ["Flows"]

_ENERGY_TOL = 1e-2
"""The energy error of a flow that serves only for its energy, which is right to about 1e-4."""
_FLUX_TOL = 1e-5
"""That of a flow whose mean flux across is wanted too."""


class Flows:
    """Axes count as x, y, z. All methods are collective."""

    def __init__(self, medium: Medium, tol: float | None) -> None:
        self.medium, self._tol = medium, tol
        A, _, box, _ = medium.frame
        self._dim, self._units = A.ndim, A.largest * np.outer(*[box.size / box.length] * 2)

    def along(self, axis: int) -> float:
        """The conductivity along one axis."""
        u = self._solve(axis, min(self._tol or 1, _ENERGY_TOL))
        return float(self._form(u, u) * self._units[axis, axis])

    def tensor(self) -> Array:
        """The mean fluxes between closed sides."""
        result, mean = np.zeros((self._dim, self._dim)), self.medium.frame.A.mean()

        def gain(axis: int) -> float:
            """A flux across sees u's error in all conductors, beside the least conductivity."""
            along = result.diagonal()
            return math.sqrt(mean * along[axis]) / along[along > 0].min(initial=math.inf)

        def fill(axis: int) -> float:
            u = self._solve(axis, _FLUX_TOL)
            result[axis, axis] = self._form(u, u) * self._units[axis, axis]
            if gain(axis) > 5:
                with contextlib.suppress(RuntimeError):  # Rounding may end it earlier.
                    self._refine(u, max(_FLUX_TOL / gain(axis), 1e-10))
            for other in range(self._dim):
                v = u if other == axis else self._falling(other)
                result[other, axis] = self._form(u, v) * self._units[other, axis]
            return gain(axis)

        for axis, assumed in [(axis, fill(axis)) for axis in range(self._dim)]:
            if gain(axis) > 5 * max(assumed, 1):
                fill(axis)
        return result + 0.0

    def periodic_tensor(self) -> Array:
        flows = [self._solve(axis, min(self._tol or 1, 1e-4)) for axis in range(self._dim)]
        result, lifter = np.zeros((self._dim, self._dim)), self.medium.lifter
        assert lifter is not None and lifter.clusters is not None
        for j, k in zip(*np.triu_indices(self._dim), strict=True):
            if lifter.clusters.wraps.any(0)[::-1][[j, k]].all():
                result[j, k] = result[k, j] = self._form(flows[j], flows[k]) * self._units[j, k]
        return result

    def _solve(self, axis: int, rtol: float) -> Array:
        """u falls from 1 to 0 along the axis. The problem is known, so needs no coarse solution."""
        medium, dim, finish = self.medium, self._dim, self.medium.finish
        falling, held = 1 - np.indices((3,) * dim)[-1 - axis] / 2, not medium.frame.grid.periodic
        sides = [
            Side(falling[edge(k, dim)], np.full((3,) * (dim - 1), held and k // 2 == axis))
            for k in range(2 * dim)
        ]
        self._problem = problem = Problem([], sides, through=dim - 1 - axis)
        medium.encode(problem)
        assert medium.lifter is not None
        if finish is None:
            with medium.stage("lift"):
                u = medium.lifter(problem, rtol, medium.stage.tick).u
            if self._tol and self._tol < 10 * LIFT_TOL:
                self._refine(u, self._tol)
            return u
        doubted = self._tol is None and medium.doubt(problem, falling)
        u = medium.decode(problem, medium.lift(problem, falling, None)).u
        self._load = finish.load(problem)
        finish.smooth(u, self._load)
        if self._tol or doubted or not finish.is_enough(problem, u, self._load):
            finish.refine(problem, u, self._load, self._tol)
        return u

    def _refine(self, u: Array, tol: float) -> None:
        medium = self.medium
        if medium.finish is not None:
            medium.finish.refine(self._problem, u, self._load, tol)
        elif medium.lifter is not None:
            medium.lifter.refine(u, tol, medium.stage.tick)

    @property
    def _grid(self) -> Grid:
        lifter = self.medium.lifter
        return self.medium.frame.grid if self.medium.finish or lifter is None else lifter.grid

    def _falling(self, axis: int) -> Array:
        grid = self._grid
        at = np.arange(grid.padded[-1 - axis]) + (grid.strips.start if axis == self._dim - 1 else 0)
        return grid.field() - (at / grid.cells[axis]).reshape(-1, *[1] * axis)

    def _form(self, u: Array, v: Array) -> float:
        medium = self.medium
        if medium.finish is not None:
            return medium.finish.reference.level.form(u, v)
        assert medium.lifter is not None
        return medium.lifter.elements.form(u, v) / medium.lifter.grid.unit
