"""Flows through a whole sample under a unit mean gradient, and the conductivities that they give.

If u_k is the flow along axis k, and v_j falls by 1 along axis j, the conductivity's entry (j, k) is
the integral of A grad u_k . grad v_j. On the diagonal that is the energy of u_k, whose error is the
square of the field's error. So a rough solve serves there, and only the other entries need more.
"""

import contextlib
import math

import numpy as np

from ..grid.boundary import Side, Trace
from ..grid.box import edge
from ..runtime.arrays import Array, Mask, along
from .discretisation import Cache
from .options import Options, Tolerance
from .problem import Problem
from .solution import Solution
from .solve import solve
from .specimen import Specimen

_ENERGY_RTOL = 1e-2
"""The energy error of a flow that serves only for its energy, which is then right to about 1e-4."""
_PERIODIC_RTOL = 1e-4
_FLUX_RTOL = 1e-5
"""The energy error of a flow whose mean flux across its own direction is wanted too."""
_HARMLESS_GAIN = 5
_HARMLESS_GAIN_PER_ERROR = 3000
"""A flow is solved further if its gain exceeds both 5 and this times the elements' own error."""


class Flows:
    """The flows through one specimen. Tensors are in array order.

    Args:
        specimen: The medium and its box.
        options: The user's choices. Their tolerance holds the user's `tol`.
        cache: Keeps the elements from one axis to the next.
    """

    def __init__(self, specimen: Specimen, options: Options, cache: Cache) -> None:
        self.specimen = specimen
        self._options = options
        self._cache = cache
        self._A = specimen.A.relative()
        box = specimen.box
        self._units = specimen.A.largest * np.outer(box.size, box.size) / box.length**2

    def conductivity(self, axis: int) -> float:
        """Compute the conductivity along one axis."""
        flow = self._solve(axis, self._tolerance(_ENERGY_RTOL))
        if self._options.periodic and self._A.porosity < 1 and not _wraps(flow)[axis]:
            return 0.0
        return float(flow.energy(flow.unknowns) * self._units[axis, axis])

    def resolution_error(self, axis: int) -> float:
        """Estimate the relative error that the scan's resolution leaves in that conductivity."""
        options = self._options.with_tolerance(Tolerance(rtol=_ENERGY_RTOL))
        return solve(self._problem(axis), options, self._cache).solution.resolution_error()

    def tensor(self) -> Array:
        """Compute the mean fluxes of the flows between two opposite sides, with the others closed.

        A flux across the flow sees u's error in all conductors, even where little flows. The *gain*
        of a flow bounds how large that is beside the smallest diagonal entry.
        """
        K = np.zeros_like(self._units)
        harmless: dict[int, float] = {}

        def gain(axis: int) -> float:
            diagonal = K.diagonal()
            smallest = diagonal[diagonal > 0].min(initial=math.inf)
            return math.sqrt(max(self.specimen.means) * diagonal[axis]) / smallest

        def fill_column(axis: int) -> float:
            flow = self._solve(axis, Tolerance(self._options.tol.bound, _FLUX_RTOL))
            K[axis, axis] = flow.energy(flow.unknowns) * self._units[axis, axis]
            element_error = min(flow.operator.elements.error, 0.01)
            harmless[axis] = max(_HARMLESS_GAIN, _HARMLESS_GAIN_PER_ERROR * element_error)
            if gain(axis) > harmless[axis]:
                bound = max(_FLUX_RTOL / gain(axis), 1e-10)
                with contextlib.suppress(RuntimeError):  # Rounding may end the solve earlier.
                    self._solve(axis, Tolerance(bound, _FLUX_RTOL), guess=flow)
                K[axis, axis] = flow.energy(flow.unknowns) * self._units[axis, axis]
            for other in set(range(self._A.ndim)) - {axis}:
                K[other, axis] = flow.energy(self._falling(flow, other)) * self._units[other, axis]
            return gain(axis)

        axes = np.flatnonzero(self.specimen.is_prism)[::-1].tolist()
        assumed_gains = {axis: fill_column(axis) for axis in axes}
        # A later column may have shown a smaller diagonal entry than was known.
        for axis in axes:
            if gain(axis) > harmless[axis] * max(assumed_gains[axis], 1):
                fill_column(axis)
        return K + 0.0  # This turns -0.0 into 0.0.

    def periodic_tensor(self) -> Array:
        """Compute the symmetric tensor of periodic homogenisation."""
        dim = self._A.ndim
        flows = [self._solve(axis, self._tolerance(_PERIODIC_RTOL)) for axis in range(dim)]
        wraps = _wraps(flows[0])
        K = np.zeros_like(self._units)
        for j, k in zip(*np.triu_indices(dim), strict=True):
            if wraps[j] and wraps[k]:
                K[j, k] = K[k, j] = flows[j].energy(flows[k].unknowns) * self._units[j, k]
        return K

    def _tolerance(self, rtol: float) -> Tolerance:
        bound = self._options.tol.bound
        return Tolerance(bound, min(bound or 1, rtol))

    def _solve(self, axis: int, tol: Tolerance, guess: Solution | None = None) -> Solution:
        options = self._options.with_tolerance(tol)
        return solve(self._problem(axis), options, self._cache, guess).warned()

    def _problem(self, axis: int) -> Problem:
        """State that u falls from 1 to 0 along an axis."""
        falling = 1 - np.indices((3,) * self._A.ndim)[axis] / 2
        sides = []
        for side in range(2 * self._A.ndim):
            values = falling[edge(side)]
            is_fixed = side // 2 == axis and not self._options.periodic
            sides.append(Side(Trace(values, np.full(values.shape, is_fixed))))
        return Problem(self._A, self.specimen.box, sides, through=axis)

    def _falling(self, flow: Solution, axis: int) -> Array:
        """Make a field on a flow's nodes that falls by 1 along an axis, linearly in true length."""
        grid = flow.operator.grid
        planes = self.specimen.planes[axis]
        positions = flow.operator.geometry.positions(axis)
        positions = np.interp(positions, np.linspace(0, 1, len(planes)), planes)
        first = 0 if axis else grid.rows.start
        local = np.pad(positions, 1)[first : first + grid.padded[axis]]
        return grid.field() - along(local, axis, grid.dim)


def _wraps(flow: Solution) -> Mask:
    """Tell, for each axis of a periodic medium, whether a cluster goes on along it without end."""
    return flow.operator.geometry.clusters.wraps.any(0)
