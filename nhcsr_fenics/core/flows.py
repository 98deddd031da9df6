"""Flows through a whole sample under a unit mean gradient, and the conductivities that they give.

If u_k is the flow along axis k, and v_j falls by 1 along axis j, the conductivity's entry (j, k) is
the integral of A grad u_k . grad v_j. On the diagonal that is the energy of u_k, whose error is the
square of the field's error. So a rough solve serves there, and only the other entries need more.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from ..grid.boundary import Side, Trace
from ..grid.box import edge
from ..grid.strips import Strips
from ..runtime.arrays import Array, Mask, quotient
from ..runtime.errors import NotConverged
from ..runtime.libraries import beside, library, to_numpy
from .discretisation import Cache
from .options import Options, Tolerance
from .problem import Problem
from .solution import Solution
from .solve import solve
from .specimen import Specimen

_ENERGY_RTOL = 1e-2
"""The energy error of a flow that serves only for its energy, which is then right to about 1e-4."""
_PERIODIC_RTOL = 1e-4
_FIELD_RTOL = 1e-4
"""The energy error of a flow whose values on the pixels are wanted."""
_FLUX_RTOL = 1e-5
"""The energy error of a flow whose mean flux across its own direction is wanted too."""
_HARMLESS_GAIN = 5
_HARMLESS_GAIN_PER_ERROR = 3000
"""A flow is solved further if its gain exceeds both 5 and this times the elements' own error."""

_Method = TypeVar("_Method", bound=Callable[..., Any])


class PixelFlow(NamedTuple):
    """A flow under a drop of 1 in u, on this rank's pixels. `Flow` describes the arrays.

    Attributes:
        conductivity: The conductivity along the flow, per volume of the box.
        resolution_error: The relative error that a smooth scan's resolution leaves in it.
        strips: The rows of pixels that each rank has.
        u, flux: The pixels' means, `[*pixels]` and `[*pixels, component]`.
    """

    conductivity: float
    resolution_error: float
    strips: Strips
    u: Array
    flux: Array


def _finishing_on_cpu(method: _Method) -> _Method:
    """Repeat a whole method of `Flows` on the CPU if a GPU fails, since its fields were there."""

    @functools.wraps(method)
    def guarded(self: "Flows", *arguments: Any) -> Any:
        return self._cache.fallback.run(lambda: method(self, *arguments))

    return cast(_Method, guarded)


class Flows:
    """The flows through one specimen. Tensors are in array order.

    Args:
        specimen: The medium and its box.
        options: The user's choices. Their tolerance holds the user's `tol`.
        cache: Keeps the elements from one axis to the next.
    """

    def __init__(self, specimen: Specimen, options: Options, cache: Cache) -> None:
        self.specimen = specimen
        self.comm = options.comm
        self._options = dataclasses.replace(options, may_stay_on_device=True)
        self._cache = cache
        self._A = specimen.A.relative()
        box = specimen.box
        self._units = specimen.A.largest * np.outer(box.size, box.size) / box.length**2

    @_finishing_on_cpu
    def conductivity(self, axis: int) -> float:
        """Compute the conductivity along one axis."""
        return self._conductivity_of(self._solve(axis, self._tolerance(_ENERGY_RTOL)), axis)

    @_finishing_on_cpu
    def on_pixels(self, axis: int) -> PixelFlow:
        """Solve along one axis, and average u and its flux over each pixel.

        A cell's flux is its term of the integral of A grad u . grad v_j, so the pixels' fluxes add
        up to the conductivity, with elements of any family.
        """
        problem = dataclasses.replace(self._problem(axis), wants_means=True)
        options = self._options.with_tolerance(self._tolerance(_FIELD_RTOL))
        flow = solve(problem, options, self._cache).warned()
        conductivity = self._conductivity_of(flow, axis)
        # As in `tensor`, the flux sees u's error in good conductors that carry little flow.
        gain = math.sqrt(quotient(self.specimen.means[axis], conductivity, at_zero=0.0))
        if gain > _HARMLESS_GAIN:
            bound = min(max(_FIELD_RTOL / gain, 1e-10), options.tol.bound or 1)
            options = options.with_tolerance(Tolerance(bound, _FIELD_RTOL))
            with contextlib.suppress(NotConverged):  # Rounding may end the solve earlier.
                flow = solve(problem, options, self._cache, flow).solution
            conductivity = self._conductivity_of(flow, axis)
        u = _cell_means(flow, axis)
        self._cache.close()  # The flux takes the solver's place in memory.

        grid = flow.operator.grid
        pixels = flow.samples.pixels
        flux = flow.operator.diffusion.moments(flow.unknowns)
        scales = -self._units[:, axis] / (grid.unit * self.specimen.box.size[axis])
        for j in range(grid.dim):
            # These are the true widths of the cells and of their pixels, in the unit box.
            widths = np.diff(self._positions(flow, j)).reshape(pixels.cells[j], -1)
            if j == 0:
                widths = widths[pixels.rows.start : pixels.rows.stop]
            pixel_widths = widths.sum(1, keepdims=True)
            # A pixel's flux is the sum of its cells' terms, divided by the pixel's volume.
            factors = np.ones((*widths.shape, grid.dim)) / pixel_widths[..., None]
            factors[..., -1 - j] *= widths * scales[j] * bool(conductivity)
            shape = (*widths.shape, *[1] * (grid.dim - 1 - j))
            flux = _summed(flux, j, factors.reshape(*shape, grid.dim))
            u = _summed(u, j, (widths / pixel_widths).reshape(shape))
        u = to_numpy(u)
        u[self._A.on_host.values[pixels.rows.start : pixels.rows.stop] == 0] = np.nan
        return PixelFlow(conductivity, flow.resolution_error(), pixels.strips, u, to_numpy(flux))

    @_finishing_on_cpu
    def resolution_error(self, axis: int) -> float:
        """Estimate the relative error that the scan's resolution leaves in that conductivity."""
        options = self._options.with_tolerance(Tolerance(rtol=_ENERGY_RTOL))
        return solve(self._problem(axis), options, self._cache).solution.resolution_error()

    @_finishing_on_cpu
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
                with contextlib.suppress(NotConverged):  # Rounding may end the solve earlier.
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

    @_finishing_on_cpu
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

    def _conductivity_of(self, flow: Solution, axis: int) -> float:
        if self._options.periodic and self._A.porosity < 1 and not _wraps(flow)[axis]:
            return 0.0
        return float(flow.energy(flow.unknowns) * self._units[axis, axis])

    def _tolerance(self, rtol: float) -> Tolerance:
        bound = self._options.tol.bound
        return Tolerance(bound, min(bound or 1, rtol))

    def _solve(self, axis: int, tol: Tolerance, guess: Solution | None = None) -> Solution:
        options = self._options.with_tolerance(tol)
        return solve(self._problem(axis), options, self._cache, guess).warned()

    def _problem(self, axis: int, drops: Array | None = None) -> Problem:
        """State that u falls from 1 to 0 along an axis, or by `drops[axis]` along each axis."""
        if drops is None:
            drops = np.eye(self._A.ndim)[axis]
        falling = np.tensordot(drops, 1 - np.indices((3,) * self._A.ndim) / 2, 1)
        sides = []
        for side in range(2 * self._A.ndim):
            values = falling[edge(side)]
            is_fixed = side // 2 == axis and not self._options.periodic
            sides.append(Side(Trace(values, np.full(values.shape, is_fixed))))
        return Problem(self._A, self.specimen.box, sides, through=axis)

    def _falling(self, flow: Solution, axis: int) -> Array:
        """Make a field on a flow's nodes that falls by 1 along an axis, linearly in true length."""
        return flow.operator.grid.ramp(axis, -self._positions(flow, axis), flow.unknowns)

    def _positions(self, flow: Solution, axis: int) -> Array:
        """Return where a flow's nodes truly lie along an axis, from 0 to 1."""
        planes = self.specimen.planes[axis]
        positions = flow.operator.geometry.positions(axis)
        return np.interp(positions, np.linspace(0, 1, len(planes)), planes)


def _cell_means(flow: Solution, axis: int) -> Array:
    """Return `[*cells]`: the means of u for a flow along an axis, and NaN where it has none."""
    operator = flow.operator
    u = operator.elements.cell_means(operator, flow.unknowns)
    if operator.active is None:
        return u
    # The solve has left out the clusters that do not span. One that reaches an end has its value.
    clusters = operator.geometry.clusters
    levels = np.full(clusters.count, np.nan)
    if not operator.grid.periodic:
        levels[clusters.touch(2 * axis)] = 1
        levels[clusters.touch(2 * axis + 1)] = 0
    return library(u).where(operator.active, u, clusters.spread(levels))


def _summed(values: Array, axis: int, factors: Array) -> Array:
    """Sum the cells of each pixel along one axis. `values` is overwritten.

    Args:
        values: An array over the cells.
        axis: One of its axes.
        factors: `[pixel, cell of the pixel, ...]`: the weights, which broadcast to the later axes.
    """
    shape = values.shape
    by_pixel = values.reshape(*shape[:axis], *factors.shape[:2], *shape[axis + 1 :])
    by_pixel *= beside(values, factors)
    return values if factors.shape[1] == 1 else by_pixel.sum(axis + 1)


def _wraps(flow: Solution) -> Mask:
    """Tell, for each axis of a periodic medium, whether a cluster goes on along it without end."""
    return flow.operator.geometry.clusters.wraps.any(0)
