"""The boundary of a domain that does not fill its box, and how well a grid resolves it.

A facet is *held* if it has a Dirichlet condition, and *free* otherwise. `lines` are the positions
of a grid's planes along each axis, which need not be equally spaced.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..runtime.arrays import Array, Mask, along
from .box import Scattered
from .cell import corners
from .components import connected_components
from .simplices import Locator, Pieces, area_vectors, pieces

_BLUNT_COSINE = 0.5
"""A corner is blunt if the cosine between the normals of its two facets is larger than this."""
_OPPOSED_FRACTION = 0.5
"""Facets face each other if their area vectors add up to less than this fraction of their area."""


@dataclass(eq=False)
class Outline:
    """A boundary of flat facets in the unit box. Every rank holds all of it.

    Attributes:
        facets: `[facet, vertex, axis]`, ordered so that their `area_vectors` point outwards.
        is_held: Marks the facets that have a Dirichlet condition.
        is_inner: Marks those held facets that lie inside the domain, and so bound nothing.
        pins: The single Dirichlet points, `[pin, axis]`.
    """

    facets: Array
    is_held: Mask
    is_inner: Mask
    pins: Array
    _thin_areas: dict[tuple[int, ...], float] = field(default_factory=dict)
    _region_sizes: dict[bytes, Array] = field(default_factory=dict)
    _coverage: NDArray = field(default_factory=lambda: np.zeros(0))
    _last_search: tuple[Array, tuple] | None = None

    @functools.cached_property
    def areas(self) -> Array:
        """Each facet's outward normal times its length or area, `[facet, axis]`."""
        return area_vectors(self.facets)

    @functools.cached_property
    def normals(self) -> Array:
        """The outward unit normals, `[facet, axis]`."""
        return self.areas / np.linalg.norm(self.areas, axis=1, keepdims=True)

    @functools.cached_property
    def locator(self) -> Locator:
        """Finds the facet that is nearest to a point."""
        return Locator(self.facets, 0.01)

    def on_held(self, points: Array, reach: float) -> tuple[Mask, Scattered]:
        """Find which of `points[point, axis]` lie within a distance `reach` of a held facet.

        A time loop asks for the same array of points at each step, so the last search is kept.

        Returns:
            A mask over the points, and the marked points with their facets and normals.
        """
        held = np.flatnonzero(self.is_held)
        if not len(held):
            return np.zeros(len(points), bool), Scattered(points[:0], held, points[:0])
        if self._last_search is None or self._last_search[0] is not points:
            self._last_search = points, self._held_locator.find(points)
        nearest, _, distance = self._last_search[1]
        is_near = distance < reach
        facets = held[nearest[is_near]]
        return is_near, Scattered(points[is_near], facets, self.normals[facets])

    def filled(self, images: dict[Any, NDArray]) -> dict[Any, NDArray]:
        """Extend images of one shape from the domain into the pixels outside it.

        Those pixels, and any that are NaN in the first image, copy a neighbour inside, so that
        their own values count for nothing. Pixels far from the domain all copy one pixel inside.
        """
        first = next(iter(images.values()))
        shape = first.shape
        is_known = (self.coverage(shape) > 0) & ~np.isnan(first)
        sources = np.arange(is_known.size, dtype=np.min_scalar_type(is_known.size)).reshape(shape)
        sources[~is_known] = is_known.argmax()
        for axis in 2 * list(range(len(shape))):
            layers = np.moveaxis(sources, axis, 0)
            known = np.moveaxis(is_known, axis, 0)
            for source, target in ((np.s_[:-1], np.s_[1:]), (np.s_[1:], np.s_[:-1])):
                is_new = known[source] & ~known[target]
                layers[target][is_new] = layers[source][is_new]
                known[target] |= is_new
        return {key: image.take(sources) for key, image in images.items()}

    def cut_by(self, lines: Sequence[Array]) -> tuple[Pieces, tuple[NDArray, ...]]:
        """Cut the facets into pieces that each lie in one cell of a grid.

        Args:
            lines: The grid's planes. Along the first axis they may be those of some rows only.

        Returns:
            The pieces in those rows, and the index of each piece's cell. A piece that lies on a
            plane belongs to the cell on its inner side.
        """
        first, last = lines[0][[0, -1]]
        heights = self.facets[..., 0]
        near = np.flatnonzero((heights.max(1) > first - 1e-9) & (heights.min(1) < last + 1e-9))
        empty = Pieces(near[:0], np.zeros(0), np.zeros((0, len(lines))))
        batches = [empty, *pieces(self.facets[near], lines)]
        facet, share, centre = map(np.concatenate, zip(*batches, strict=True))
        inward = -self.normals[near[facet]]
        height = (centre[:, 0] + 1e-10 * inward[:, 0]).clip(1e-12, 1)
        kept = (height > first) & (height <= last)
        cut = Pieces(near[facet][kept], share[kept], centre[kept])
        return cut, cut.cells(lines, inward[kept])

    def fractions(self, lines: Sequence[Array], cut: Pieces, cells: tuple[NDArray, ...]) -> Array:
        """Measure the fraction of each cell that lies in the domain, from what `cut_by` gave."""
        fractions = self.enclosed(lines, cut, cells, ~self.is_inner)
        return np.where(fractions < 1e-7, 0, np.where(fractions > 1 - 1e-7, 1, fractions))

    def enclosed(
        self, lines: Sequence[Array], cut: Pieces, cells: tuple[NDArray, ...], jumps: NDArray
    ) -> Array:
        """Average over each cell a function that is constant between the facets, as `[*cells]`.

        By the divergence theorem along x, each piece adds the signed volume of its shadow, which
        it casts towards lower x: on a part of its own cell, and through all cells before that.

        Args:
            lines: The grid's planes.
            cut: The pieces from `cut_by`.
            cells: Their cells, also from `cut_by`.
            jumps: `[facet]`: how much the function falls across each facet, along its normal.
        """
        shape = tuple(len(x) - 1 for x in lines)
        shadows = cut.share * (self.areas[:, -1] * jumps)[cut.facet]
        depths = (cut.centre[:, -1] - lines[-1][cells[-1]]) / np.diff(lines[-1])[cells[-1]]
        within, cast = np.zeros((2, *shape))
        np.add.at(within, cells, shadows * depths)
        np.add.at(cast, cells, shadows)
        from_beyond = np.cumsum(cast[..., ::-1], -1)[..., ::-1] - cast
        sections = math.prod(along(np.diff(x), k, len(lines)) for k, x in enumerate(lines[:-1]))
        return (within + from_beyond) / sections

    def coverage(self, shape: tuple[int, ...]) -> NDArray:
        """Return the `fractions` of all cells of a regular grid. The last result is cached."""
        if self._coverage.shape != shape:
            lines = [np.linspace(0, 1, n + 1) for n in shape]
            self._coverage = self.fractions(lines, *self.cut_by(lines)).astype(np.float32)
        return self._coverage

    def is_singular(self, held: NDArray, free: NDArray) -> Mask:
        """Tell for pairs of a held and a free facet that meet whether the gradient is singular.

        It is, unless they meet in a sharp convex corner. Both arguments are indices of facets.
        """
        middles = self.facets.mean(1)
        is_convex = ((middles[free] - middles[held]) * self.normals[held]).sum(-1) < 0
        return ~is_convex | ((self.normals[held] * self.normals[free]).sum(-1) > _BLUNT_COSINE)

    @functools.cached_property
    def has_singular_ends(self) -> bool:
        """Whether any Dirichlet region ends where the solution's gradient is strongly singular."""
        points, vertices = self._vertices
        facets = np.full((2, len(points)), -1)  # One held and one free facet at each point.
        for row, chosen in zip(facets, (self.is_held, ~self.is_held), strict=True):
            row[vertices[chosen]] = np.flatnonzero(chosen)[:, None]
        held, free = facets[:, (facets >= 0).all(0)]
        return bool(self.is_inner.any() or self.is_singular(held, free).any())

    def thin(self, shape: tuple[int, ...]) -> float:
        """Measure the boundary of the gaps and walls that are under two cells of a grid thick.

        Such a feature shows as facets that face each other in the cells around one node. The
        result is a length in 2D and an area in 3D, in the unit box.
        """
        if shape in self._thin_areas:
            return self._thin_areas[shape]
        cut, cells = self.cut_by([np.linspace(0, 1, n + 1) for n in shape])
        bounding = ~self.is_inner[cut.facet]
        vectors = (cut.share[:, None] * self.areas[cut.facet])[bounding] / shape
        sizes = (cut.share * np.linalg.norm(self.areas, axis=1)[cut.facet])[bounding]
        at = np.transpose(cells)[bounding, None] + corners(len(shape))
        numbers = np.ravel_multi_index(tuple(at.reshape(-1, len(shape)).T), np.add(shape, 1))
        _, nodes = np.unique(numbers, return_inverse=True)

        def sum_at_nodes(values: Array) -> Array:
            return np.bincount(nodes, np.repeat(values, 2 ** len(shape)))

        net = np.linalg.norm([sum_at_nodes(part) for part in vectors.T], axis=0)
        is_opposed = net < _OPPOSED_FRACTION * sum_at_nodes(np.linalg.norm(vectors, axis=1))
        self._thin_areas[shape] = float(sizes @ is_opposed[nodes].reshape(len(sizes), -1).any(1))
        return self._thin_areas[shape]

    def narrowest(self, shape: tuple[int, ...], is_open: Mask) -> float:
        """Count the cells of a grid across the smallest connected region that has a condition.

        Args:
            shape: The numbers of cells of the grid.
            is_open: Marks the facets that have an inflow or a Robin condition.
        """
        if (key := is_open.tobytes()) not in self._region_sizes:
            # An open facet between two held ones is no region of its own.
            regions = self.is_held, self.is_held | is_open
            self._region_sizes[key] = np.vstack([self._extents(chosen) for chosen in regions])
        return float((self._region_sizes[key] * shape).max(1).min(initial=np.inf))

    @functools.cached_property
    def _held_locator(self) -> Locator:
        return Locator(self.facets[self.is_held], 0.002)

    @functools.cached_property
    def _vertices(self) -> tuple[Array, NDArray]:
        """The distinct vertices `[point, axis]`, and the indices `[facet, vertex]` into them."""
        dim = self.facets.shape[2]
        rounded = self.facets.reshape(-1, dim).round(9)
        points, vertices = np.unique(rounded, axis=0, return_inverse=True)
        return points, vertices.reshape(-1, dim)

    def _extents(self, chosen: Mask) -> Array:
        """Return the sizes `[region, axis]` of the connected regions of the chosen facets."""
        points, vertices = self._vertices
        dim = points.shape[1]
        used, vertices = np.unique(vertices[chosen], return_inverse=True)
        vertices = vertices.reshape(-1, dim)
        firsts = vertices[:, 0].repeat(dim)
        count, regions = connected_components(len(used), firsts, vertices.ravel())
        low = np.ones((count, dim))
        high = np.zeros((count, dim))
        np.minimum.at(low, regions, points[used])
        np.maximum.at(high, regions, points[used])
        return high - low
