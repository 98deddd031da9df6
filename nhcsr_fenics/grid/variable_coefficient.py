"""The diffusion coefficient as a sum of fields, and the image that stands for it on any pixels."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..media import tensors
from ..media.image import FLOOR, Components, Image, blocks
from ..runtime.arrays import Array
from ..runtime.mpi import MPI
from ..runtime.parallel import raise_collectively, sum_over_ranks
from .box import Axes, Box, Scattered
from .fields import Product
from .grid import Grid
from .outline import Outline
from .piecewise import Piecewise, gauss
from .probes import Probes
from .sampling import Bound, Sampler

__all__ = ["Pixels", "VariableCoefficient", "Within"]

Within = Callable[[range, Sequence[Array]], list[Components]]
"""Evaluates the coefficient in some of a rank's rows of cells, at these places in each cell."""

_MOST_POINTS = {2: 8, 3: 3}
"""The most samples along each axis of a pixel."""
_FEWEST_POINTS = {2: 256, 3: 32}
"""Within that, the fewest along each axis of the domain."""


class Pixels(NamedTuple):
    """A medium's means on some pixels.

    Attributes:
        spread: The mean part by which they exceed the harmonic means, or if that is more, the part
            of u_h's resistance that they miss. 0 if nothing varies in them.
    """

    A: Image
    spread: float


class VariableCoefficient(NamedTuple):
    """The sum of `matrices[term]` times `products[term]`, in array order. Methods are collective.

    Attributes:
        given: The user's image, or ones. Where it is 0, the sum may be undefined and counts as 0.
        detail: The cells that resolve the fields, as far as anything does.
        outline: The domain's, if it is not the box. Outside it the sum may be anything.
        follows_u: Whether it is a nonlinear one, frozen. A zero in it is then no solid, but only
            what u makes of it for now.
        probes: Gives those of u_h's mesh, if it may be finer than the pixels in places.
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
        return self._replace(matrices=[matrix / unit for matrix in self.matrices])

    def on_pixels(self, comm: MPI.Intracomm, shape: tuple[int, ...], rough: bool = False) -> Pixels:
        """Average over each pixel, and refuse what is not symmetric and positive.

        Args:
            rough: Whether two samples along each axis will do, however fine the detail.
        """
        pixels = Grid.even(comm, shape)
        split = -(-np.array(self.detail) // shape)
        direction, scalar = self._factorised()
        terms = scalar._bound(pixels, pixels.divided(split))
        varies = any(finer for _, finer in terms)
        wanted = max(split.max(), _FEWEST_POINTS[len(shape)] // min(shape))
        count = 2 if rough or self.follows_u else np.clip(wanted, 2, _MOST_POINTS[len(shape)])
        points, weights = gauss(int(count) if varies else 1)
        places = list(itertools.product(points, repeat=len(shape)))
        shares = [math.prod(each) for each in itertools.product(weights, repeat=len(shape))]

        means = {at: np.zeros(pixels.local_cells) for at in scalar._entries()}
        gap = 0.0
        with raise_collectively(comm):
            for rows in blocks(pixels.rows, len(places) * math.prod(shape[1:])):
                samples = scalar._sampled(terms, shape, rows, places)
                own = slice(rows.start - pixels.rows.start, rows.stop - pixels.rows.start)
                for at, mean in means.items():
                    for share, sample in zip(shares, samples, strict=True):
                        mean[own] += share * sample[at]
                if varies:
                    gaps = _gaps({at: mean[own] for at, mean in means.items()}, samples, shares)
                    gap += float(np.sum(gaps, where=self._is_inside(shape, rows)))
        whole = {at: _gathered(pixels, mean) for at, mean in means.items()}
        if self.outline is not None:
            whole = self.outline.filled(whole)
        if self.follows_u:
            conducts = Piecewise(self.given).projected(shape) > 0
            for (i, j), entry in whole.items():
                whole[i, j] = np.maximum(entry, FLOOR * entry.max() * conducts) if i == j else entry
        missed = scalar._missed(terms, pixels, whole)
        if direction is None:
            image = tensors.image_of(whole)
        else:
            image = tensors.image_of(direction, Image(whole[0, 0]))
        if not image.largest:
            raise ValueError("the coefficient of the gradients is zero everywhere")
        spread = max(comm.allreduce(gap) / image.size, missed)
        return Pixels(image, spread if spread > 1e-14 else 0.0)

    def within(self, grid: Grid) -> Within:
        """Prepare to evaluate in the cells of a grid."""
        terms = self._bound(grid, grid)
        return lambda rows, places: self._sampled(terms, grid.cells, rows, places)

    def _missed(self, terms: list, pixels: Grid, means: Components) -> float:
        """Find the part of u_h's dissipation that lies where the means conduct far too well.

        That is all of it for a wall that falls between the samples, however small its volume.
        """
        varies = any(finer for _, finer in terms)
        if not varies or (everywhere := self.probes()) is None:
            return 0.0
        probes, cells = everywhere.within(pixels)
        points = Scattered(probes.x)
        totals = np.zeros(2)
        with raise_collectively(pixels.comm), np.errstate(all="ignore"):
            values = [
                math.prod((field.at(points) for field in coarse + finer), start=product.factor)
                for product, (coarse, finer) in zip(self.products, terms, strict=True)
            ]
            for axis, weights in enumerate(probes.weights.T):
                at = (axis, axis) if (axis, axis) in means else (0, 0)
                k = self._sum(values, at)
                excess = (1 - k / means[at][cells]).clip(0, 1)
                totals += [np.nansum(weights * k * excess**2), np.nansum(weights * k)]
        missed, whole = sum_over_ranks(pixels.comm, totals)
        return float(missed / whole) if whole > 0 else 0.0

    def _factorised(self) -> tuple[Components | None, "VariableCoefficient"]:
        """Split into a constant tensor and a scalar medium, if all terms have one direction."""
        first = max(self.matrices, key=lambda matrix: np.abs(matrix).max())
        at = np.unravel_index(np.abs(first).argmax(), first.shape)
        direction = first / first[at]
        entries = {(i, j): direction[i, j] for i, j in np.ndindex(first.shape)}
        alike = all(np.allclose(m, m[at] * direction, rtol=1e-12, atol=0) for m in self.matrices)
        if not alike or tensors.first_fault(entries):
            return None, self
        return entries, self._replace(matrices=[np.array([[m[at]]]) for m in self.matrices])

    def _entries(self) -> list[tuple[int, int]]:
        used = np.any(self.matrices, 0)
        used |= used.T | np.eye(len(used), dtype=bool)
        return [(int(i), int(j)) for i, j in np.argwhere(used)]

    def _bound(self, cells: Grid, grid: Grid) -> list[tuple[list[Bound], list[Bound]]]:
        """Bind each product's fields on a grid: those that are constant on cells, and others."""
        sampler = Sampler(Image(np.broadcast_to(1.0, cells.cells)), self.box, grid)
        return [sampler.by_scale(product.fields) for product in self.products]

    def _sampled(
        self, terms: list, cells: tuple[int, ...], rows: range, places: Sequence
    ) -> list[Components]:
        """Evaluate and check the entries at each place within the cells of some rows."""
        first = [np.array(rows), *map(np.arange, cells[1:])]

        def lattice(place: Sequence[float]) -> Axes:
            return [(at + t) / n for at, t, n in zip(first, place, cells, strict=True)]

        centres = lattice([0.5] * len(cells))
        samples = []
        with np.errstate(all="ignore"):
            on_cells = [
                math.prod((field.at(centres) for field in fields), start=product.factor)
                for product, (fields, _) in zip(self.products, terms, strict=True)
            ]
            for place in places:
                axes = lattice(place)
                values = [
                    math.prod((field.at(axes) for field in finer), start=start)
                    for start, (_, finer) in zip(on_cells, terms, strict=True)
                ]
                entries = {at: self._sum(values, at) for at in self._entries()}
                samples.append(self._checked(entries, axes, self._is_inside(cells, rows)))
        return samples

    def _sum(self, values: list, at: tuple[int, int]) -> Array:
        """Add up an entry's terms. What is left where they cancel is zero."""
        parts = [m[at] * value for m, value in zip(self.matrices, values, strict=True) if m[at]]
        if len(parts) == 1:
            return np.asarray(parts[0])
        total = np.asarray(sum(parts), float)
        return np.where(np.abs(total) < 1e-14 * sum(map(np.abs, parts)), 0, total)

    def _is_inside(self, cells: tuple[int, ...], rows: range) -> Any:
        if self.outline is None:
            return True
        return self.outline.coverage(cells)[rows.start : rows.stop] == 1

    def _checked(self, entries: Components, axes: Axes, is_inside: Any) -> Components:
        """Refuse what is unfit. In a cell that is not all inside the domain, make it NaN."""
        shape = tuple(map(len, axes))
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
        x = [np.broadcast_to(x, shape)[first] for x in self.box.coordinates(axes)]
        raise ValueError(
            f"the coefficient of the gradients in {self.products[0].name}= is {cause} at "
            f"x = ({', '.join(f'{each:.4g}' for each in x)})"
        )


def _gaps(means: Components, samples: list[Components], shares: list[float]) -> Array:
    """Find, in some pixels, by what part the arithmetic mean exceeds the harmonic one."""
    worst = np.zeros(())
    with np.errstate(all="ignore"):
        for (i, j), mean in means.items():
            each = [(share, sample[i, j]) for share, sample in zip(shares, samples, strict=True)]
            if i == j:
                gap = 1 - 1 / sum(share * (mean / value) for share, value in each)
            else:
                size = np.sqrt(means[i, i]) * np.sqrt(means[j, j])
                gap = sum(share * ((value - mean) / size) ** 2 for share, value in each)
            worst = np.fmax(worst, gap)
    return worst


def _gathered(pixels: Grid, own: Array) -> Array:
    everything = np.tile([0, pixels.cells[0]], (pixels.comm.size, 1))
    return pixels.strips.fetch(own, everything, of_nodes=False)
