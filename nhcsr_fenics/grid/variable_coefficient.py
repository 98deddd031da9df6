"""A diffusion coefficient that is a formula of fields, and its averages over pixels.

The user's form may hold more than the image A, as in `(1 + x[0]) * A * dot(grad(u), grad(v))`.
The solvers take images, so such a coefficient is averaged over pixels of any size.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..media import tensors
from ..media.image import FLOOR, Components, Image, blocks
from ..runtime.arrays import Array, quotient
from ..runtime.mpi import MPI
from ..runtime.parallel import raise_collectively, sum_over_ranks
from .box import Axes, Box, Scattered
from .fields import Product
from .grid import Grid
from .outline import Outline
from .piecewise import Piecewise, gauss
from .probes import Probes
from .sampling import Bound, Sampler

Within = Callable[[range, Sequence[Array]], list[Components]]
"""Takes some of a rank's rows of cells, and places in the unit cell. Returns, for each place, the
coefficient at that place of every cell."""

_MOST_POINTS = {2: 8, 3: 3}
"""The most samples along each axis of a pixel, by dimension."""
_FEWEST_POINTS = {2: 256, 3: 32}
"""The fewest samples along each axis of the domain, as far as `_MOST_POINTS` allows."""


class _BoundTerm(NamedTuple):
    """A `Product` whose fields are bound to a grid.

    Attributes:
        factor: The product's number.
        on_cells: The fields that are constant on each cell, and so need one sample there.
        finer: The other fields.
    """

    factor: float
    on_cells: list[Bound]
    finer: list[Bound]


class Pixels(NamedTuple):
    """A coefficient's arithmetic means over pixels.

    Attributes:
        A: The means.
        spread: A measure of what averaging loses, which is 0 if nothing varies within a pixel. It
            is the larger of two fractions: that by which the arithmetic means exceed the harmonic
            ones on average, and that of u_h's dissipation which the means miss.
    """

    A: Image
    spread: float


class VariableCoefficient(NamedTuple):
    """The tensor field that is the sum of `matrices[term] * products[term]`.

    Attributes:
        matrices: Each term's constant tensor, `[axis, axis]` in array order.
        products: Each term's scalar field.
        given: The user's image, or ones. Where it is 0, the sum may be undefined and counts as 0.
        box: The box that gives the user's coordinates.
        detail: The numbers of cells that resolve the fields, as far as any grid does.
        outline: The domain's boundary, or None if the domain is the box. Outside the domain the sum
            may be anything.
        follows_u: Whether this is a nonlinear coefficient, frozen at an iterate u. A zero in it is
            then no solid, since the next iterate may change it.
        probes: Returns the probes of u_h's mesh if that may be finer than the pixels in places,
            and otherwise None.
    """

    matrices: Sequence[Array]
    products: Sequence[Product]
    given: Image
    box: Box
    detail: tuple[int, ...]
    outline: Outline | None
    follows_u: bool
    probes: Callable[[], Probes | None]

    def divided(self, unit: float) -> "VariableCoefficient":
        """Divide the coefficient by a number."""
        return self._replace(matrices=[matrix / unit for matrix in self.matrices])

    def on_pixels(self, comm: MPI.Intracomm, shape: tuple[int, ...], rough: bool = False) -> Pixels:
        """Average over each pixel by Gauss quadrature. Collective.

        Args:
            comm: The ranks that share the work. All of them get the whole image.
            shape: The numbers of pixels.
            rough: Whether two samples along each axis are enough, however fine the detail is.

        Raises:
            ValueError: If the coefficient is not finite, symmetric and positive semidefinite in the
                domain, or is zero everywhere.
        """
        pixels = Grid.even(comm, shape)
        split = -(-np.array(self.detail) // shape)
        direction, reduced = self._factorised()
        terms = reduced._bound_terms(pixels, pixels.divided(split))
        varies = any(term.finer for term in terms)
        wanted = max(split.max(), _FEWEST_POINTS[len(shape)] // min(shape))
        count = int(np.clip(wanted, 2, _MOST_POINTS[len(shape)]))
        if rough or self.follows_u:
            count = 2
        if not varies:
            count = 1
        points, weights = gauss(count)
        places = list(itertools.product(points, repeat=len(shape)))
        shares = [math.prod(factors) for factors in itertools.product(weights, repeat=len(shape))]

        means = {at: np.zeros(pixels.local_cells) for at in reduced._entries()}
        gap = 0.0
        with raise_collectively(comm):
            for rows in blocks(pixels.rows, len(places) * math.prod(shape[1:])):
                samples = reduced._sampled(terms, shape, rows, places)
                local = slice(rows.start - pixels.rows.start, rows.stop - pixels.rows.start)
                for at, mean in means.items():
                    for share, sample in zip(shares, samples, strict=True):
                        mean[local] += share * sample[at]
                if varies:
                    gaps = _gaps({at: mean[local] for at, mean in means.items()}, samples, shares)
                    gap += float(np.sum(gaps, where=self._is_inside(shape, rows)))
        all_rows = np.tile([0, shape[0]], (comm.size, 1))
        whole = {at: pixels.strips.fetch(x, all_rows, of_nodes=False) for at, x in means.items()}
        if self.outline is not None:
            whole = self.outline.filled(whole)
        if self.follows_u:
            conducts = Piecewise(self.given).projected(shape) > 0
            for at in [(i, j) for i, j in whole if i == j]:
                whole[at] = np.maximum(whole[at], FLOOR * whole[at].max() * conducts)
        missed = reduced._missed_dissipation(terms, pixels, whole)
        if direction is None:
            image = tensors.image_of(whole)
        else:
            image = tensors.image_of(direction, Image(whole[0, 0]))
        if not image.largest:
            raise ValueError("the coefficient of the gradients is zero everywhere")
        spread = max(comm.allreduce(gap) / image.size, missed)
        return Pixels(image, spread if spread > 1e-14 else 0.0)

    def within(self, grid: Grid) -> Within:
        """Return a function that evaluates the coefficient inside a grid's cells. Collective."""
        return functools.partial(self._sampled, self._bound_terms(grid, grid), grid.cells)

    def _missed_dissipation(self, terms: list, pixels: Grid, means: Components) -> float:
        """Find the share of u_h's dissipation that lies where the means are far off.

        For a wall or a foil that falls between the samples this is nearly 1, however thin it is.
        A perfect one dissipates nothing, though it steers the flow. So on a graded mesh, a thin
        cell also counts by its volume times its contrast with the mean. The call is collective.
        """
        if not any(term.finer for term in terms) or (all_probes := self.probes()) is None:
            return 0.0
        probes = all_probes.within(pixels)
        cells = probes.cells_in(pixels.cells)
        points = Scattered(probes.x)
        totals = np.zeros(3)
        is_thin = probes.are_thin(pixels.cells) & (self.outline is not None)
        thin_volumes = is_thin * probes.volumes / all_probes.volumes.sum()
        with raise_collectively(pixels.comm), np.errstate(all="ignore"):
            values = [_times(term.factor, term.on_cells + term.finer, points) for term in terms]
            for axis, weights in enumerate(probes.weights.T):
                at = (axis, axis) if (axis, axis) in means else (0, 0)
                k = self._entry(values, at)
                ratio = k / means[at][cells]
                excess = 1 - np.minimum(ratio, 1 / ratio)
                contrasts = thin_volumes * (ratio + 1 / ratio - 2)
                totals += np.nansum([weights * k * excess**2, weights * k, contrasts], 1)
        missed, whole, steered = sum_over_ranks(pixels.comm, totals)
        return max(quotient(float(missed), float(whole), at_zero=0.0), min(float(steered), 1))

    def _factorised(self) -> tuple[Components | None, "VariableCoefficient"]:
        """Split the coefficient into a constant tensor times a scalar field, where possible.

        Returns:
            The tensor, and the scalar as a coefficient of 1 x 1 matrices. If the terms' matrices
            are not multiples of one valid tensor, None and the coefficient itself.
        """
        largest = max(self.matrices, key=lambda matrix: np.abs(matrix).max())
        at = np.unravel_index(np.abs(largest).argmax(), largest.shape)
        direction = largest / largest[at]
        entries = {(i, j): direction[i, j] for i, j in np.ndindex(largest.shape)}
        alike = all(np.allclose(m, m[at] * direction, rtol=1e-12, atol=0) for m in self.matrices)
        if not alike or tensors.first_fault(entries):
            return None, self
        return entries, self._replace(matrices=[np.array([[m[at]]]) for m in self.matrices])

    def _entries(self) -> list[tuple[int, int]]:
        """List the diagonal entries, and those that a term fills, with their transposes."""
        used = np.any(self.matrices, 0)
        used |= used.T | np.eye(len(used), dtype=bool)
        return [(int(i), int(j)) for i, j in np.argwhere(used)]

    def _bound_terms(self, cells: Grid, grid: Grid) -> list[_BoundTerm]:
        """Bind the terms to a grid that refines the `cells` they are sampled in. Collective."""
        sampler = Sampler(Image(np.broadcast_to(1.0, cells.cells)), self.box, grid)
        return [_BoundTerm(term.factor, *sampler.by_scale(term.fields)) for term in self.products]

    def _sampled(
        self, terms: list[_BoundTerm], cells: tuple[int, ...], rows: range, places: Sequence
    ) -> list[Components]:
        """Evaluate and check the tensor in some rows of cells, once for each place in a cell."""
        indices = [np.array(rows), *map(np.arange, cells[1:])]

        def lattice(place: Sequence[float]) -> Axes:
            return [(index + t) / n for index, t, n in zip(indices, place, cells, strict=True)]

        centres = lattice([0.5] * len(cells))
        samples = []
        with np.errstate(all="ignore"):
            factors = [(_times(term.factor, term.on_cells, centres), term.finer) for term in terms]
            for axes in map(lattice, places):
                values = [_times(on_cells, finer, axes) for on_cells, finer in factors]
                entries = {at: self._entry(values, at) for at in self._entries()}
                samples.append(self._checked(entries, axes, self._is_inside(cells, rows)))
        return samples

    def _entry(self, values: list, at: tuple[int, int]) -> Array:
        """Sum one entry of the tensor from the terms' values. Where they cancel, it is 0."""
        parts = [m[at] * value for m, value in zip(self.matrices, values, strict=True) if m[at]]
        if len(parts) == 1:
            return np.asarray(parts[0])
        total = np.asarray(sum(parts), float)
        return np.where(np.abs(total) < 1e-14 * sum(map(np.abs, parts)), 0, total)

    def _is_inside(self, cells: tuple[int, ...], rows: range) -> Any:
        """Mark the cells of some rows that lie wholly in the domain, or return True for all."""
        return self.outline is None or self.outline.coverage(cells)[rows.start : rows.stop] == 1

    def _checked(self, entries: Components, axes: Axes, is_inside: Any) -> Components:
        """Raise for an invalid tensor. In a cell that is not wholly inside, make it NaN instead."""
        if tensors.first_fault(entries) is None:
            return entries
        is_solid = Piecewise(self.given).at(axes) == 0
        entries = {at: np.where(is_solid & np.isnan(x), 0, x) for at, x in entries.items()}
        is_void = functools.reduce(np.logical_or, [where for _, where in tensors.faults(entries)])
        is_void = is_void & np.logical_not(is_inside)
        fault = tensors.first_fault({at: np.where(is_void, 0, x) for at, x in entries.items()})
        if fault is None:
            return {at: np.where(is_void, np.nan, x) for at, x in entries.items()}
        cause, first = fault
        point = [x[first] for x in np.broadcast_arrays(*self.box.coordinates(axes))]
        raise ValueError(
            f"the coefficient of the gradients in {self.products[0].name}= is {cause} at "
            f"x = ({', '.join(f'{x:.4g}' for x in point)})"
        )


def _times(factor: Any, fields: Sequence[Bound], axes: Axes) -> Any:
    """Multiply a number or an array by the values of some fields."""
    return math.prod((field.at(axes) for field in fields), start=factor)


def _gaps(means: Components, samples: list[Components], shares: list[float]) -> Array:
    """Measure how much a tensor varies within each pixel, by its worst entry.

    For a diagonal entry the measure is 1 - harmonic mean / arithmetic mean. For any other it is
    the entry's variance, relative to the diagonal.

    Args:
        means: The arithmetic means in some pixels.
        samples: The tensor at each quadrature point of those pixels.
        shares: The quadrature weights.
    """
    worst = np.zeros(())
    with np.errstate(all="ignore"):
        for (i, j), mean in means.items():
            rule = zip(shares, [sample[i, j] for sample in samples], strict=True)
            if i == j:
                gap = 1 - 1 / sum(share * (mean / value) for share, value in rule)
            else:
                size = np.sqrt(means[i, i]) * np.sqrt(means[j, j])
                gap = sum(share * ((value - mean) / size) ** 2 for share, value in rule)
            worst = np.fmax(worst, gap)
    return worst
