"""Flows through a whole sample under a unit mean gradient, and the conductivities that they give.

Every entry is a value of the operator's bilinear form. On the diagonal that is an energy, whose
error is the square of the field's.
"""

import contextlib
import math

import numpy as np

from ..grid.boundary import Side, Trace
from ..grid.box import edge
from ..runtime.arrays import Array, along
from .base import Method, Tolerance
from .problem import Problem
from .solution import Solution
from .specimen import Specimen

__all__ = ["Flows"]

_ENERGY_RTOL = 1e-2
"""The energy error of a flow that serves only for its energy, which is right to about 1e-4."""
_PERIODIC_RTOL = 1e-4
_FLUX_RTOL = 1e-5
"""That of a flow whose mean flux across is wanted too."""
_GAIN = 5
_GAIN_IN_ERROR = 3000
"""A flow is solved further from that gain on, or from this times the elements' own error."""


class Flows:
    """The flows through an image that fills a box. Tensors are in array order. Collective."""

    def __init__(self, method: Method, sample: Specimen, tol: float | None) -> None:
        self.sample = sample
        self.A = A = sample.A
        self._method = method
        self._box = box = sample.box
        self._tol = tol
        self._relative = A.relative()
        self._units = A.largest * np.outer(box.size, box.size) / box.length**2

    def along(self, axis: int) -> float:
        """Compute the conductivity along one axis."""
        flow = self._solve(axis, _ENERGY_RTOL)
        is_periodic = self._method.grid.periodic and self.A.porosity < 1
        if is_periodic and not flow.operator.elements.clusters.wraps[:, axis].any():
            return 0.0
        return float(flow.energy(flow.unknowns) * self._units[axis, axis])

    def resolution_error(self, axis: int) -> float:
        """Estimate the relative error that the scan's resolution leaves in that conductivity."""
        flow = self._method.solution(self._problem(axis), Tolerance(None, _ENERGY_RTOL))
        return flow.resolution_error()

    def tensor(self) -> Array:
        """Compute the mean fluxes between closed sides."""
        result = np.zeros_like(self._units)
        mean = max(self.sample.means)

        limits: dict[int, float] = {}

        def gain(axis: int) -> float:
            """Bound how a flux across sees u's error in all conductors, beside the least K."""
            diagonal = result.diagonal()
            return math.sqrt(mean * diagonal[axis]) / diagonal[diagonal > 0].min(initial=math.inf)

        def fill(axis: int) -> float:
            problem = self._problem(axis)
            flow = self._method.solve(problem, Tolerance(self._tol, _FLUX_RTOL))
            result[axis, axis] = flow.energy(flow.unknowns) * self._units[axis, axis]
            limits[axis] = max(_GAIN, _GAIN_IN_ERROR * min(flow.operator.elements.error, 0.01))
            is_solved_again = gain(axis) > limits[axis]
            if is_solved_again:
                bound = max(_FLUX_RTOL / gain(axis), 1e-10)
                with contextlib.suppress(RuntimeError):  # Rounding may end it earlier.
                    self._method.solve(problem, Tolerance(bound, _FLUX_RTOL), guess=flow)
            for other in range(self.A.ndim):
                if other != axis or is_solved_again:
                    v = flow.unknowns if other == axis else self._falling(flow, other)
                    result[other, axis] = flow.energy(v) * self._units[other, axis]
            return gain(axis)

        assumed = {axis: fill(axis) for axis in np.flatnonzero(self.sample.is_prism)[::-1].tolist()}
        for axis in assumed:
            if gain(axis) > limits[axis] * max(assumed[axis], 1):
                fill(axis)
        return result + 0.0

    def periodic_tensor(self) -> Array:
        flows = [self._solve(axis, _PERIODIC_RTOL) for axis in range(self.A.ndim)]
        endless = flows[0].operator.elements.clusters.wraps.any(0)
        result = np.zeros_like(self._units)
        for j, k in zip(*np.triu_indices(self.A.ndim), strict=True):
            if endless[j] and endless[k]:
                result[j, k] = result[k, j] = flows[j].energy(flows[k].unknowns) * self._units[j, k]
        return result

    def _solve(self, axis: int, rtol: float) -> Solution:
        tol = Tolerance(self._tol, min(self._tol or 1, rtol))
        return self._method.solve(self._problem(axis), tol)

    def _problem(self, axis: int) -> Problem:
        """State that u falls from 1 to 0 along an axis."""
        falling = 1 - np.indices((3,) * self.A.ndim)[axis] / 2
        sides = []
        for side in range(2 * self.A.ndim):
            values = falling[edge(side)]
            held = side // 2 == axis and not self._method.grid.periodic
            sides.append(Side(Trace(values, np.full(values.shape, held))))
        return Problem(self._relative, self._box, sides, through=axis)

    def _falling(self, flow: Solution, axis: int) -> Array:
        """Make a field like the unknowns that falls by 1 along an axis, at one true slope."""
        grid = flow.operator.grid
        planes = self.sample.planes[axis]
        at = flow.operator.elements.positions(axis)
        at = np.interp(at, np.linspace(0, 1, len(planes)), planes)
        first = 0 if axis else grid.rows.start
        return grid.field() - along(
            np.pad(at, 1)[first : first + grid.padded[axis]], axis, grid.dim
        )
