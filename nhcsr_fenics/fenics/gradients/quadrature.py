"""The integrals of a residual's derivatives on the pixel grid.

The residual is a sum of terms, each the integral of a coefficient times (a slope of) u times (a
slope of) p. The derivative by a variable has the coefficient's derivative in its place. Its values
at quadrature points are summed for a Constant, added up in the pixels for an image, and spread to
the nodes for a result.

The field of an exact solution does not hold its slopes at singular corners. So the products of
slopes come from its elements, and all else from its cell means.
"""

import collections
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...core.adjoint import FieldLoad
from ...core.gradients import residual_gradient
from ...core.solution import Solution
from ...grid.box import OUTLINE, Axes, Scattered
from ...grid.fields import Field, Interpolant, Iterate
from ...grid.grid import Grid
from ...grid.interpolation import spread
from ...grid.nodal import NodalField, Weighted
from ...grid.piecewise import Piecewise, gauss
from ...grid.sampling import Sampler
from ...media.image import blocks
from ...runtime.arrays import Array
from ...runtime.parallel import raise_collectively
from ..forms.recording import RecordedTerm, Slopes
from ..forms.sources import ConstantSource, ImageSource, ResultSource, Variable

_PIXELS = -2
"""The place of the terms that are integrated by one point in each pixel."""


class Quadrature:
    """Collects terms, and integrates them in one pass. Its public methods are collective.

    A *place* is None for the volume, the number of a side, `OUTLINE` or `_PIXELS`.

    Args:
        u, p: A solution and its adjoint.
        variables: All that the terms are derivatives by.
    """

    def __init__(self, u: Solution, p: Solution, variables: list[Variable]) -> None:
        self._u = u
        self._p = p
        self._is_exact = u.field.means is not None
        self._grid = u.samples.grid
        self._box = u.samples.box
        self._sampler = Sampler(u.samples.A, self._box, self._grid, keeps_means=True)
        self._bound: dict[tuple, Any] = {}
        self._integrals: dict[bool, Array] = {}
        self._integrands: dict[Any, list[tuple[Variable, list]]] = collections.defaultdict(list)
        self._sums = {variable: self._zero(variable) for variable in variables}

    def add(self, term: RecordedTerm, variable: Variable) -> None:
        """Add a term, whose coefficient is a derivative by that variable."""
        on_pixels, finer = self._sampler.by_scale([term.coefficient])
        is_old_state = isinstance(variable.source, ResultSource) and variable.axis is None
        if is_old_state and not finer and term.side is None and term.products == [(None, ())]:
            return self._add_mass_product(on_pixels[0], self._sums[variable])
        factors = on_pixels + finer
        image = getattr(variable.source, "shape", ())
        if image and not np.mod(self._u.samples.A.shape, image).any():
            image = ()  # It cuts no cell, so its terms can share their points with the others.
        needs_nodes = finer or isinstance(self._sums[variable], FieldLoad)
        has_plain_pixels = self._u.samples.within is None and not needs_nodes
        by_elements = []
        if term.side is None and (self._is_exact or has_plain_pixels):
            by_elements = [slopes for slopes in term.products if slopes.trial and slopes.test]
        if by_elements:
            integrand = variable, [*factors, self._slope_products(by_elements)]
            self._integrands[None if needs_nodes else _PIXELS, image].append(integrand)
        if self._u.samples.has_voids and term.side != OUTLINE:
            factors.append(self._conducting)
        for slopes in term.products:
            u = self._potential if slopes in by_elements else self._u.field
            p = self._of(self._p.field, slopes.test, by_means=term.side is None)
            if slopes.trial is None:
                self._integrands[term.side, image].append((variable, [*factors, p]))
            elif u is not None:
                trial = self._of(u, slopes.trial, by_means=False)
                self._integrands[term.side, image].append((variable, [*factors, trial, p]))

    def sums(self) -> dict[Variable, Any]:
        """Return this rank's part for each variable: a number, `[*pixels]` or a `FieldLoad`."""
        with raise_collectively(self._grid.comm), np.errstate(all="ignore"):
            for (place, image), integrands in self._integrands.items():
                distinct = {id(factor): factor for _, factors in integrands for factor in factors}
                for axes, weights in self._rules(place, image):
                    values = {key: _at(factor, axes) for key, factor in distinct.items()}
                    for variable, factors in integrands:
                        at_points = math.prod((values[id(f)] for f in factors), start=weights)
                        self._add_points(variable, axes, self._defined(at_points))
        return self._sums

    def _zero(self, variable: Variable) -> Any:
        if isinstance(variable.source, ConstantSource):
            return np.zeros(())
        if isinstance(variable.source, ImageSource):
            return np.zeros(variable.source.shape)
        return FieldLoad.zero(self._grid)

    def _defined(self, values: Array) -> Array:
        """Put 0 for what is not finite, if the terms need not be defined in all cells."""
        if self._u.samples.has_voids:
            return np.nan_to_num(values, nan=0, posinf=0, neginf=0)
        return values

    def _add_mass_product(self, coefficient: Any, load: FieldLoad) -> None:
        """Add the load c p on the old state w of a time step, as the step has integrated c w."""
        pixels = self._u.samples.pixels
        c = _at(coefficient, _gauss_lattice(pixels, 1, pixels.cells)[0])
        c = self._box.size.prod() * self._defined(np.broadcast_to(c, pixels.local_cells))
        c = c * (self._u.samples.A[pixels.rows.start : pixels.rows.stop] > 0)
        product = Weighted(self._sampler.nodal(self._p.field), c)
        if not self._is_exact:
            return product.add_load(self._grid, load.nodal.values)
        cells = self._u.grid
        load.sources.append(Piecewise.of_rows(cells, product.projected(cells.cells, 1, cells.rows)))

    def _add_points(self, variable: Variable, axes: Axes, at_points: Array) -> None:
        """Do the transpose of evaluating a variable at some points."""
        total = self._sums[variable]
        if isinstance(total, FieldLoad):
            length = 1.0 if variable.axis is None else self._box.size[variable.axis]
            total.nodal.add_at(axes, at_points / length, variable.axis)
        elif total.ndim:
            by_axis = zip(axes, total.shape, strict=True)
            pixels = [(x * n + 1e-9).astype(int).clip(0, n - 1) for x, n in by_axis]
            total += spread(at_points, pixels, total.shape, isinstance(axes, Scattered))
        else:
            total += at_points.sum()

    def _rules(self, place: int | None, image: tuple[int, ...]) -> Iterator[tuple[Axes, Any]]:
        """Yield this rank's quadrature points in a place, and their weights in the user's units.

        The cells are cut by the pixels of an image of that shape, if there is one.
        """
        volume = self._box.size.prod()
        if place == OUTLINE:
            cut = self._u.operator.geometry.cut
            assert cut is not None
            points, areas = cut.free_pieces()
            if len(areas):
                yield points, areas * volume / self._u.operator.grid.unit
            return
        grid, k = (self._u.samples.pixels, 1) if place == _PIXELS else (self._grid, 2)
        axes, weights = _gauss_lattice(grid, k, image or grid.cells)
        if place is not None and place != _PIXELS:
            if not grid.touches(place):
                return
            axis, end = divmod(place, 2)
            axes[axis] = np.array([end * (1 - 1e-8 / grid.cells[axis])])
            weights[axis] = np.array([1 / self._box.size[axis]])
        heights, *across = np.ix_(*weights)
        layer = math.prod(across, start=volume)
        for rows in blocks(range(len(heights)), 8 * layer.size):
            run = slice(rows.start, rows.stop)
            yield [axes[0][run], *axes[1:]], heights[run] * layer

    def _of(self, field: NodalField, axes: tuple[int, ...], by_means: bool) -> Any:
        """Bind a field, or its slope along an axis.

        Args:
            field: u or p.
            axes: The axis of the slope, if any.
            by_means: Whether the field tests a source, of which a learned element sees the mean.
        """
        key = id(field), axes, by_means
        if key not in self._bound:
            value: Field = Interpolant(field, "u", *axes) if axes else Iterate(field)
            means = field.means
            if axes and means is not None:
                slopes = means.values[1 + axes[0]] / self._box.size[axes[0]]
                value = Piecewise.of_rows(means.grid, slopes)
            elif by_means and means is not None and self._u.operator.geometry.graded is None:
                value = Piecewise.of_rows(means.grid, means.values[0])
            self._bound[key] = self._sampler.bind(value), value
        return self._bound[key][0]

    def _slope_products(self, products: list[Slopes]) -> Piecewise:
        """Average a sum of products of slopes over each pixel, for u less its potential."""
        A = self._u.samples.A
        is_isotropic = sorted(products) == [((axis,), (axis,)) for axis in range(A.ndim)]
        by_entries = bool(A.anisotropy) or not is_isotropic
        if by_entries not in self._integrals:
            self._integrals[by_entries] = residual_gradient([(self._u, self._p)], by_entries)
        integrals = self._integrals[by_entries]
        if by_entries:
            entries = np.moveaxis(integrals, (-2, -1), (0, 1))
            integrals = np.sum([entries[trial][test] for trial, test in products], 0)
        if (outline := self._u.samples.outline) is not None:
            # A pixel outside the domain has shown the elements a copy of a pixel inside.
            copied = outline.filled({"pixels": np.arange(A.size).reshape(A.shape)})["pixels"]
            integrals = np.bincount(copied.ravel(), integrals.ravel(), A.size).reshape(A.shape)
        return Piecewise(integrals * (A.size / self._box.size.prod()))

    @functools.cached_property
    def _potential(self) -> NodalField | None:
        """The part of u that was known in advance, by its nodes alone, as the loads have it."""
        potential = self._u.samples.potential
        if potential is None:
            return None
        return NodalField(self._grid, self._u.units[1] * potential.values)

    @functools.cached_property
    def _conducting(self) -> Piecewise:
        """The part of each cell that conducts and lies in the domain."""
        return Piecewise.of_rows(self._u.grid, self._u.conducting() * self._u.inside())


def _gauss_lattice(grid: Grid, k: int, cuts: tuple[int, ...]) -> tuple[list[Array], list[Array]]:
    """List the Gauss points along each axis of this rank's cells, and their weights.

    Args:
        grid: The cells.
        k: The points in each part of a cell.
        cuts: The numbers of cells of another grid, which cuts the cells into parts.
    """
    points = []
    weights = []
    for cells, n, m in zip([grid.rows, *map(range, grid.cells[1:])], grid.cells, cuts, strict=True):
        breaks = np.union1d(np.arange(n + 1) * m, np.arange(m + 1) * n)
        planes = breaks[(breaks >= cells.start * m) & (breaks <= cells.stop * m)] / (n * m)
        lengths = np.diff(planes)[:, None]
        points.append((planes[:-1, None] + lengths * gauss(k)[0]).ravel())
        weights.append((lengths * gauss(k)[1]).ravel())
    return points, weights


def _at(factor: Any, axes: Axes) -> Any:
    """Evaluate a number or a bound field."""
    return factor if isinstance(factor, float) else factor.at(axes)
