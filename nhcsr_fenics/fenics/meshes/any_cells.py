"""The cells of any mesh, as flat simplices in its bounding box: to find points in, and to cut."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import basix
import dolfinx
import numpy as np
from numpy.typing import NDArray

from ...grid.box import Axes, Box, Scattered, as_points
from ...grid.fields import Analytic
from ...grid.piecewise import Readable
from ...grid.probes import Probes
from ...grid.simplices import Locator, area_vectors, pieces
from ...media.image import Image
from ...runtime.arrays import Array, Mask
from ...runtime.parallel import package_comm
from .requirements import coordinate_element
from .tessellation import facet_simplices, is_simplex, sub_simplices

__all__ = ["GeneralView", "exterior", "facet_numbers"]

_PROBES = 20_000
"""About so many are spread over a mesh."""
_BATCH = 50_000
"""Cells whose facets are held at once."""


class GeneralView:
    """A rank's cells, ghosts last. The box is their one brick.

    Attributes:
        nodes: `[cell, node, axis]`: the geometry, in the unit box.
    """

    per_brick = 1
    is_box = False
    is_in_rows = False

    def __init__(self, mesh: dolfinx.mesh.Mesh, box: Box) -> None:
        self.mesh = mesh
        self.comm = package_comm(mesh.comm)
        self.box = box._replace(cells=(1,) * box.dim)
        self.kind = mesh.basix_cell()
        self.owned = mesh.topology.index_map(box.dim).size_local
        x = (mesh.geometry.x[:, box.dim - 1 :: -1] - box.low) / box.size
        self.nodes = x[mesh.geometry.dofmaps[0]]
        self.bricks = np.zeros((len(self.nodes), box.dim), np.int64)
        self._geometry = coordinate_element(mesh).sub_elements[0].basix_element
        self.is_curved = self._geometry.degree > 1
        self._last: tuple[Axes, tuple] | None = None

    def in_box(self, points: Array, cells: Any = slice(None)) -> Array:
        """Map reference points `[..., axis]` into some cells, as `[cell, ..., axis]`."""
        flat = points.reshape(-1, self.box.dim).astype(self._geometry.dtype)
        basis = self._geometry.tabulate(0, flat)[0, :, :, 0]
        nodes = self.nodes[cells]
        return (basis @ nodes).reshape(len(nodes), *points.shape)

    def mapped(self, points: Array, cells: NDArray) -> Array:
        """Map each of some cells' own reference points, `[cell, ..., axis]`."""
        flat = np.vstack([points.reshape(-1, self.box.dim), np.zeros(self.box.dim)])
        basis = self._geometry.tabulate(0, flat.astype(self._geometry.dtype))[0, :-1, :, 0]
        basis = basis.reshape(len(cells), math.prod(points.shape[1:-1]), self._geometry.dim)
        return (basis @ self.nodes[cells]).reshape(points.shape)

    def jacobians(self, points: Array, cells: Any = slice(None)) -> Array:
        """Differentiate the map at reference points, as `[cell, point, reference axis, axis]`."""
        slopes = self._geometry.tabulate(1, points.astype(self._geometry.dtype))[1:, :, :, 0]
        return slopes.swapaxes(0, 1) @ self.nodes[cells, None]

    def volumes(self) -> Array:
        """Measure the cells in the unit box."""
        is_affine = is_simplex(self.kind) and not self.is_curved
        points, weights = basix.make_quadrature(self.kind, 0 if is_affine else 2)
        return self.densities(np.asarray(points)) @ weights

    def densities(self, points: Array) -> Array:
        """Return `[cell, point]`: how much the map stretches volumes at reference points."""
        return np.abs(_determinants(self.jacobians(points)))

    def mean_slopes(self, element: Any, values: NDArray) -> Array:
        """Average the gradient of `values[cell, dof]` as `[axis, cell]`, in the user's units."""
        points, weights = map(np.asarray, basix.make_quadrature(self.kind, 2 * element.degree - 1))
        table = element.tabulate(1, points.astype(element.dtype))[1:, :, :, 0]
        in_reference = np.einsum("rqd,cd->cqr", table, values)
        slopes = np.linalg.solve(self.jacobians(points), in_reference[..., None])[..., 0]
        weights = weights * self.densities(points)
        return np.einsum("cq,cqx->xc", weights, slopes / self.box.size) / weights.sum(1)

    def refines(self, shape: tuple[int, ...]) -> bool:
        return False

    def refined_counts(self, alpha: float) -> Array:
        box = self.box
        volume = self.comm.allreduce(self.volumes()[: self.owned].sum())
        bricks = self.mesh.topology.index_map(box.dim).size_global
        bricks /= math.factorial(box.dim) if is_simplex(self.kind) else 1
        # A slender domain must not ask for a grid that is mostly outside it.
        density = (bricks / max(volume, 0.1)) ** (1 / box.dim)
        return 2.0 ** halvings(alpha) * density * box.size / box.length

    def exact_order(self, shape: tuple[int, ...], degree: int) -> int:
        return 0

    def project(self, image: Readable, order: int) -> Array:
        return self.means(image).T

    def mean_fluxes(self, element: Any, values: NDArray, A: Image) -> Array:
        slopes = self.mean_slopes(element, values)
        fluxes = np.zeros(slopes.shape)
        for entry, places in A.entries():
            (a,) = self.means(entry)
            for i, j in places:
                fluxes[i] -= a * slopes[j]
        return fluxes

    def probes(self, element: Any, values: NDArray) -> Probes:
        dim = self.box.dim
        count = np.clip(_PROBES // self.mesh.topology.index_map(dim).size_global, 2, 64)
        # Steps of irrational lengths spread evenly along every axis.
        points = np.arange(1, count + 1)[:, None] * np.sqrt([2, 3, 5][:dim]) % 1
        if is_simplex(self.kind):
            points = np.diff(np.sort(points), prepend=0)
        values = np.pad(values, ((0, len(self.nodes) - self.owned), (0, 0)))
        squares = np.square(self.mean_slopes(element, values)).T
        weights = self.densities(points)[..., None] * squares[:, None]
        own = self.in_box(points)[: self.owned], weights[: self.owned]
        return Probes(*(np.concatenate(self.comm.allgather(x)).reshape(-1, dim) for x in own))

    def is_mirrored(self, cells: Any) -> Mask:
        """Tell which of some cells turn the reference cell inside out."""
        middle = np.mean(basix.geometry(self.kind), 0, keepdims=True)
        return _determinants(self.jacobians(middle, cells))[:, 0] < 0

    def facets(self, n: int, cells: Any) -> Array:
        """Cut some cells' facets into `[cell, facet, simplex, vertex, axis]`, facing outwards."""
        facets = self.in_box(facet_simplices(self.kind, n), cells)
        is_mirrored = self.is_mirrored(cells)
        facets[is_mirrored] = facets[is_mirrored, ..., ::-1, :]
        return facets

    def rows_of(self, total: int) -> range:
        """Find the rows that this rank's cells reach, of a division of the box into that many."""
        if not len(self.nodes):
            return range(0)
        heights = self.nodes[..., 0] * total
        bulge = self.is_curved * np.ptp(heights, axis=1).max() / 2
        first = np.clip(math.floor(heights.min() - bulge - 1e-6), 0, total - 1)
        return range(first, np.clip(math.ceil(heights.max() + bulge + 1e-6), first + 1, total))

    def cut_by(self, shape: Sequence[int]) -> Iterator[tuple[NDArray, Array, tuple, Array]]:
        """Cut all facets by a regular grid, in batches.

        Yields:
            For each piece: its flat index into `[cell, facet]`, its outward area vector, its cell
            of the grid, and its centre in that cell as `[piece, axis]`.
        """
        lines = [np.linspace(0, 1, n + 1) for n in shape]
        n = 8 // 2 ** (len(shape) - 1) if self.is_curved else 1
        for start in range(0, len(self.nodes), _BATCH):
            facets = self.facets(n, slice(start, start + _BATCH))
            _, count, parts, *_ = facets.shape
            flat = facets.reshape(-1, len(shape), len(shape))
            areas = area_vectors(flat)
            for found in pieces(flat, lines):
                vectors = areas[found.facet]
                cells = found.cells(lines, -np.sign(vectors))
                within = found.centre * shape - np.transpose(cells)
                owners = start * count + found.facet // parts
                yield owners, found.share[:, None] * vectors, cells, within

    def means(self, *images: Readable) -> Array:
        """Average images of one shape as `[image, cell]`, by the divergence theorem along x."""
        shape = images[0].shape
        rows = self.rows_of(shape[0])
        blocks = [np.asarray(image[rows.start : rows.stop], np.float64) for image in images]
        before = [np.cumsum(block, -1) - block for block in blocks]
        count = len(basix.topology(self.kind)[-2])
        totals = np.zeros((1 + len(images), len(self.nodes)))
        for owners, areas, (row, *others), within in self.cut_by(shape):
            at = (row - rows.start).clip(0, len(rows) - 1), *others
            lengths = [others[-1] + within[:, -1]]
            lengths += [b[at] + a[at] * within[:, -1] for a, b in zip(blocks, before, strict=True)]
            for total, length in zip(totals, lengths, strict=True):
                total += np.bincount(owners // count, areas[:, -1] * length, len(total))
        return totals[1:] / totals[0]

    def inside(self, points: Array) -> Array:
        """Move `[point, axis]` a hair into their cells. One outside becomes NaN. Collective."""
        if not len(points):
            return points
        simplex, weights, distance = self._locator[0].find(points)
        simplices = self.simplices[0]
        vertices = simplices.reshape(-1, *simplices.shape[2:])[simplex]
        moved = np.einsum("pv,pvx->px", weights + 1e-6 * (1 / weights.shape[1] - weights), vertices)
        return np.where(distance[:, None] < 1e-6 + 1e-3 * self.is_curved, moved, np.nan)

    def holding(self, points: Array) -> tuple[NDArray, NDArray, Array]:
        """Find the points in owned cells: their numbers, cells and reference points. Collective."""
        simplex, reference, _ = self.find(Scattered(points))
        first = self.mesh.topology.index_map(self.box.dim).local_range[0]
        cell = simplex // len(self.simplices[1]) - first
        own = np.flatnonzero((cell >= 0) & (cell < self.owned))
        return own, cell[own], reference[own]

    def field(self, element: Any, values: NDArray) -> Analytic:
        """Gather a Lagrange element's `values[owned cell, dof]`. Collective."""
        return _function(self, element, np.concatenate(self.comm.allgather(values)))

    def find(self, axes: Axes) -> tuple[NDArray[np.int64], Array, Array]:
        """Return each point's simplex of `simplices`, its reference point, and its distance."""
        if self._last is None or self._last[0] is not axes:
            locator, reference = self._locator
            simplex, weights, distance = locator.find(as_points(axes).reshape(-1, self.box.dim))
            points = np.einsum("pv,pvx->px", weights, reference[simplex % len(reference)])
            self._last = axes, (simplex, points, distance)
        return self._last[1]

    @functools.cached_property
    def simplices(self) -> tuple[Array, Array]:
        """All ranks' cells as `[cell, simplex, vertex, axis]`, and the reference. Collective."""
        total = self.mesh.topology.index_map(self.box.dim).size_global
        is_affine = is_simplex(self.kind) and not self.is_curved
        n = 1 if is_affine or total > 20_000 else 8 // 2 ** (self.box.dim - 1)
        reference = sub_simplices(self.kind, n) / n
        own = self.in_box(reference, slice(self.owned))
        return np.concatenate(self.comm.allgather(own)), reference

    @functools.cached_property
    def _locator(self) -> tuple[Locator, Array]:
        simplices, reference = self.simplices
        return Locator(simplices.reshape(-1, *simplices.shape[2:]), 1e-3), reference


AnyCells = GeneralView


def halvings(alpha: float) -> int:
    return max(0, math.ceil(math.log2(alpha) - 1e-9))


def facet_numbers(topology: Any) -> NDArray[np.int32]:
    """Return `[cell, facet]` on this rank. Collective."""
    topology.create_connectivity(topology.dim, topology.dim - 1)
    count = dolfinx.cpp.mesh.cell_num_entities(topology.cell_type, topology.dim - 1)
    return topology.connectivity(topology.dim, topology.dim - 1).array.reshape(-1, count)


def exterior(mesh: dolfinx.mesh.Mesh) -> Mask:
    """Mark `[owned cell, facet]` on the boundary. Collective."""
    topology = mesh.topology
    numbers = facet_numbers(topology)[: topology.index_map(topology.dim).size_local]
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return np.isin(numbers, dolfinx.mesh.exterior_facet_indices(topology))


def _determinants(matrices: Array) -> Array:
    """Do as NumPy's, which is slow for many small ones."""
    first, second, *third = np.moveaxis(matrices, -2, 0)
    if third:
        return (np.cross(first, second) * third[0]).sum(-1)
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _function(cells: GeneralView, element: Any, values: NDArray) -> Analytic:
    """Make the function with `values[cell, dof]` on all ranks' cells. Collective."""
    simplices, reference = cells.simplices

    def evaluate(axes: Axes, axis: int | None) -> Array:
        simplex, points, _ = cells.find(axes)
        shape = as_points(axes).shape[:-1]
        cell, part = np.divmod(simplex, len(reference))
        if element.degree == 0 or not len(cell):
            return (values[cell, 0] * (axis is None)).reshape(shape)
        table = element.tabulate(int(axis is not None), points.astype(element.dtype))[..., 0]
        found = np.einsum("kpd,pd->pk", table, values[cell])
        if axis is None:
            return found.reshape(shape)
        edges = simplices[:, :, 1:] - simplices[:, :, :1]
        along_axis = (np.linalg.inv(edges) @ (reference[:, 1:] - reference[:, :1]))[:, :, axis]
        return (along_axis[cell, part] * found[:, 1:]).sum(1).reshape(shape)

    return Analytic(functools.partial(evaluate, axis=None), evaluate)
