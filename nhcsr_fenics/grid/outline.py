"""The boundary of a domain that does not fill its box, and what a grid can resolve of it."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..runtime.arrays import Array, Mask, along
from .box import Scattered
from .cell import corners
from .simplices import Locator, Pieces, area_vectors, pieces

__all__ = ["Outline"]

Key = TypeVar("Key")

_BLUNT = 0.5
"""A corner is blunt if its normals have more than this cosine."""
_OPPOSED = 0.5
"""Around a node, facets face each other if their normals add up to less than this part."""


@dataclass(eq=False)
class Outline:
    """Flat facets in the unit square or cube, the same on every rank.

    Attributes:
        facets: `[facet, vertex, axis]`, ordered so that their `area_vectors` point outwards.
        is_held: Which have a Dirichlet condition.
        is_inner: Which of those lie inside the domain, and bound nothing.
        pins: `[pin, axis]`: single Dirichlet points.
    """

    facets: Array
    is_held: Mask
    is_inner: Mask
    pins: Array
    _thin_parts: dict[tuple[int, ...], float] = field(default_factory=dict)
    _region_sizes: dict[bytes, Array] = field(default_factory=dict)
    _coverage: NDArray = field(default_factory=lambda: np.zeros(0))

    @functools.cached_property
    def areas(self) -> Array:
        return area_vectors(self.facets)

    @functools.cached_property
    def normals(self) -> Array:
        return self.areas / np.linalg.norm(self.areas, axis=1, keepdims=True)

    @functools.cached_property
    def locator(self) -> Locator:
        return Locator(self.facets, 0.01)

    def on_held(self, points: Array, reach: float) -> tuple[Mask, Scattered]:
        """Mark the points within reach of a Dirichlet facet, and give those their facets."""
        held = np.flatnonzero(self.is_held)
        if not len(held):
            return np.zeros(len(points), bool), Scattered(points[:0], held, points[:0])
        found, _, distance = self._held_locator.find(points)
        is_near = distance < reach
        facets = held[found[is_near]]
        return is_near, Scattered(points[is_near], facets, self.normals[facets])

    def filled(self, images: dict[Key, NDArray]) -> dict[Key, NDArray]:
        """Mirror images into the pixels outside, and into NaNs, so that those count for nothing."""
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
        """Cut by a grid, or by some of its rows. Return the pieces in those, and their cells."""
        first, last = lines[0][[0, -1]]
        heights = self.facets[..., 0]
        near = np.flatnonzero((heights.max(1) > first - 1e-9) & (heights.min(1) < last + 1e-9))
        none = Pieces(near[:0], np.zeros(0), np.zeros((0, len(lines))))
        batches = [none, *pieces(self.facets[near], lines)]
        facet, share, centre = map(np.concatenate, zip(*batches, strict=True))
        inward = -self.normals[near[facet]]
        height = (centre[:, 0] + 1e-10 * inward[:, 0]).clip(1e-12, 1)
        kept = (height > first) & (height <= last)
        found = Pieces(near[facet][kept], share[kept], centre[kept])
        return found, found.cells(lines, inward[kept])

    def fractions(self, lines: Sequence[Array], found: Pieces, cells: tuple[NDArray, ...]) -> Array:
        """Measure the part of each cell that lies inside, by the divergence theorem along x."""
        shape = tuple(len(x) - 1 for x in lines)
        shadows = found.share * (self.areas[:, -1] * ~self.is_inner)[found.facet]
        depths = (found.centre[:, -1] - lines[-1][cells[-1]]) / np.diff(lines[-1])[cells[-1]]
        own, whole = np.zeros((2, *shape))
        np.add.at(own, cells, shadows * depths)
        np.add.at(whole, cells, shadows)
        beyond = np.cumsum(whole[..., ::-1], -1)[..., ::-1] - whole
        sections = math.prod(along(np.diff(x), k, len(lines)) for k, x in enumerate(lines[:-1]))
        fractions = (own + beyond) / sections
        return np.where(fractions < 1e-7, 0, np.where(fractions > 1 - 1e-7, 1, fractions))

    def coverage(self, shape: tuple[int, ...]) -> NDArray:
        """Return the `fractions` of all cells of a regular grid."""
        if self._coverage.shape != shape:
            lines = [np.linspace(0, 1, n + 1) for n in shape]
            self._coverage = self.fractions(lines, *self.cut_by(lines)).astype(np.float32)
        return self._coverage

    def is_singular(self, held: NDArray, free: NDArray) -> Mask:
        """Tell where a Dirichlet facet meets a free one, other than in a sharp corner."""
        middles = self.facets.mean(1)
        is_convex = ((middles[free] - middles[held]) * self.normals[held]).sum(-1) < 0
        return ~is_convex | ((self.normals[held] * self.normals[free]).sum(-1) > _BLUNT)

    @functools.cached_property
    def has_singular_ends(self) -> bool:
        """Whether a Dirichlet region ends where the solution's gradient is far from bounded."""
        points, vertices = self._vertices
        facets = np.full((2, len(points)), -1)
        for row, chosen in zip(facets, (self.is_held, ~self.is_held), strict=True):
            row[vertices[chosen]] = np.flatnonzero(chosen)[:, None]
        held, free = facets[:, (facets >= 0).all(0)]
        return bool(self.is_inner.any() or self.is_singular(held, free).any())

    def thin(self, shape: tuple[int, ...]) -> float:
        """Measure, in the unit box, what bounds a gap or a wall of under two cells of a grid."""
        if shape not in self._thin_parts:
            self._thin_parts[shape] = self._thin(shape)
        return self._thin_parts[shape]

    def narrowest(self, shape: tuple[int, ...], is_open: Mask) -> float:
        """Count the cells across the smallest region that is held, or that has other terms."""
        if (key := is_open.tobytes()) not in self._region_sizes:
            # A free facet between two held ones is no region of its own.
            regions = self.is_held, self.is_held | is_open
            self._region_sizes[key] = np.vstack([self._extents(each) for each in regions])
        return float((self._region_sizes[key] * shape).max(1).min(initial=np.inf))

    @functools.cached_property
    def _held_locator(self) -> Locator:
        return Locator(self.facets[self.is_held], 0.002)

    def _thin(self, shape: tuple[int, ...]) -> float:
        found, cells = self.cut_by([np.linspace(0, 1, n + 1) for n in shape])
        bounding = ~self.is_inner[found.facet]
        vectors = (found.share[:, None] * self.areas[found.facet])[bounding] / shape
        sizes = (found.share * np.linalg.norm(self.areas, axis=1)[found.facet])[bounding]
        at = np.transpose(cells)[bounding, None] + corners(len(shape))
        numbers = np.ravel_multi_index(tuple(at.reshape(-1, len(shape)).T), np.add(shape, 1))
        _, nodes = np.unique(numbers, return_inverse=True)

        def around(values: Array) -> Array:
            return np.bincount(nodes, np.repeat(values, 2 ** len(shape)))

        net = np.linalg.norm([around(part) for part in vectors.T], axis=0)
        is_opposed = net < _OPPOSED * around(np.linalg.norm(vectors, axis=1))
        return float(sizes @ is_opposed[nodes].reshape(len(sizes), -1).any(1))

    @functools.cached_property
    def _vertices(self) -> tuple[Array, NDArray]:
        """The distinct points, and `[facet, vertex]` as indices into those."""
        dim = self.facets.shape[2]
        points, vertices = np.unique(
            self.facets.reshape(-1, dim).round(9), axis=0, return_inverse=True
        )
        return points, vertices.reshape(-1, dim)

    def _extents(self, chosen: Mask) -> Array:
        """Return `[region, axis]`: the size of each connected region of some facets."""
        points, vertices = self._vertices
        dim = points.shape[1]
        used, vertices = np.unique(vertices[chosen], return_inverse=True)
        points = points[used]
        vertices = vertices.reshape(-1, dim)
        links = np.ones(vertices.size), (vertices[:, :1].repeat(dim), vertices.ravel())
        graph = scipy.sparse.csr_array(links, (len(points),) * 2)
        count, regions = scipy.sparse.csgraph.connected_components(graph, directed=False)
        low = np.ones((count, dim))
        high = np.zeros((count, dim))
        np.minimum.at(low, regions, points)
        np.maximum.at(high, regions, points)
        return high - low
