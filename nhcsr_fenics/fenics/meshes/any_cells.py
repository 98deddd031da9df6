"""The view of any mesh, whose cells are approximated by flat simplices to search and to cut."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import basix
import dolfinx
import numpy as np
from basix.finite_element import FiniteElement
from numpy.typing import NDArray

from ...grid.box import Axes, Box, Scattered, as_points, on_axis
from ...grid.fields import Analytic
from ...grid.piecewise import Readable
from ...grid.probes import Probes
from ...grid.simplices import Locator, area_vectors, pieces
from ...media.image import Image
from ...runtime.arrays import Array, Mask
from ...runtime.parallel import package_comm
from .requirements import coordinate_element
from .tessellation import (
    basis_at,
    cells_per_brick,
    facet_simplices,
    is_simplex,
    quadrature,
    sub_simplices,
)
from .view import MeshView

_PROBE_COUNT = 20_000
"""About this many probes are spread over a mesh."""
_CELLS_PER_BATCH = 50_000
"""The facets of this many cells are held at once."""
_MAX_SUBDIVIDED_CELLS = 20_000
"""A mesh with more cells is searched without dividing their edges, to limit the memory."""


class GeneralView(MeshView):
    """The cells of a mesh that may be unstructured, graded or curved. The box is its one brick.

    `MeshView` describes the other attributes, and the methods that have no docstring here. An
    argument `cells` is an index into this rank's cells.

    Attributes:
        kind: The type of the reference cell.
        nodes: `[cell, node, axis]`: the nodes of each cell's geometry, in the unit box.
        cube_count: The number of squares or cubes that the cells of all ranks would make up.
        is_curved: Whether the geometry has a degree above 1.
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
        self._total = mesh.topology.index_map(box.dim).size_global
        self.cube_count = self._total / cells_per_brick(self.kind)
        x = (mesh.geometry.x[:, box.dim - 1 :: -1] - box.low) / box.size
        self.nodes = x[mesh.geometry.dofmaps[0]]
        self.bricks = np.zeros((len(self.nodes), box.dim), np.int64)
        self._geometry = coordinate_element(mesh).sub_elements[0].basix_element
        self.is_curved = self._geometry.degree > 1
        self._is_affine = is_simplex(self.kind) and not self.is_curved
        self._last_search: tuple[Axes, tuple] | None = None

    def rows_of(self, total: int) -> range:
        if not len(self.nodes):
            return range(0)
        heights = self.nodes[..., 0] * total
        # A curved cell can bulge beyond its nodes.
        bulge = self.is_curved * np.ptp(heights, axis=1).max() / 2
        first = np.clip(math.floor(heights.min() - bulge - 1e-6), 0, total - 1)
        return range(first, np.clip(math.ceil(heights.max() + bulge + 1e-6), first + 1, total))

    def refines(self, shape: tuple[int, ...]) -> bool:
        return False

    def refined_counts(self, alpha: float) -> Array:
        volume = self.comm.allreduce(self.volumes()[: self.owned].sum())
        # A slender domain must not ask for a grid that lies mostly outside it.
        density = (self.cube_count / max(volume, 0.1)) ** (1 / self.box.dim)
        cubes = density * self.box.size / self.box.length
        # Flat cells would ask for far more cubes along their long sides than they resolve there.
        resolved = self.comm.allreduce((1 / np.ptp(self.nodes[: self.owned], axis=1)).sum(0))
        return 2.0 ** halvings(alpha) * np.minimum(cubes, 2 * resolved / self._total)

    def in_box(self, points: Array, cells: Any = slice(None)) -> Array:
        """Map the same reference points `[..., axis]` into some cells, as `[cell, ..., axis]`."""
        nodes = self.nodes[cells]
        basis = basis_at(self._geometry, points.reshape(-1, self.box.dim))
        return _combined(basis, nodes).reshape(len(nodes), *points.shape)

    def mapped(self, points: Array, cells: NDArray) -> Array:
        """Map reference points `[cell, ..., axis]`, which differ by cell, into some cells."""
        return np.einsum("c...n,cnx->c...x", basis_at(self._geometry, points), self.nodes[cells])

    def volumes(self) -> Array:
        points, weights = quadrature(self.kind, 0 if self._is_affine else 2)
        return self.densities(points) @ weights

    def densities(self, points: Array) -> Array:
        return np.abs(_determinants(self._jacobians(points)))

    def is_mirrored(self, cells: Any) -> Mask:
        """Tell for some cells whether the map from the reference cell reverses the orientation."""
        middle = np.mean(basix.geometry(self.kind), 0, keepdims=True)
        return _determinants(self._jacobians(middle, cells))[:, 0] < 0

    def facets(self, n: int, cells: Any) -> Array:
        """Cut some cells' facets into n parts a side, as `[cell, facet, simplex, vertex, axis]`.

        The vertices are ordered so that `area_vectors` point out of the cell.
        """
        facets = self.in_box(facet_simplices(self.kind, n), cells)
        is_mirrored = self.is_mirrored(cells)
        facets[is_mirrored] = facets[is_mirrored, ..., ::-1, :]
        return facets

    def cut_by(
        self, shape: Sequence[int], cells: NDArray
    ) -> Iterator[tuple[NDArray, Array, tuple, Array]]:
        """Cut some cells' facets by a regular grid of that shape over the unit box, in batches.

        Yields:
            For each piece: its facet, as a flat index into those `[cell, facet]`; its outward area
            vector `[piece, axis]`; the index of its cell of the grid, as an array for each axis;
            and its centre `[piece, axis]` within that cell, from 0 to 1.
        """
        dim = len(shape)
        planes = [np.linspace(0, 1, n + 1) for n in shape]
        parts = 8 // 2 ** (dim - 1) if self.is_curved else 1
        for start in range(0, len(cells), _CELLS_PER_BATCH):
            facets = self.facets(parts, cells[start : start + _CELLS_PER_BATCH])
            _, facets_per_cell, simplices_per_facet, *_ = facets.shape
            simplices = facets.reshape(-1, dim, dim)
            areas = area_vectors(simplices)
            for batch in pieces(simplices, planes):
                normals = areas[batch.facet]
                index = batch.cells(planes, -np.sign(normals))
                within = batch.centre * shape - np.transpose(index)
                facet = start * facets_per_cell + batch.facet // simplices_per_facet
                yield facet, batch.share[:, None] * normals, index, within

    def straddling(self, shape: Sequence[int]) -> tuple[NDArray, NDArray]:
        """Return each cell's lowest pixel `[cell, axis]`, and the cells that may reach others."""
        by_node = self.nodes.swapaxes(0, 1)
        first = (functools.reduce(np.minimum, by_node) * shape + 1e-9).astype(int)
        highest = functools.reduce(np.maximum, by_node) * shape
        return first, np.flatnonzero((highest > first + 1 + 1e-9).any(1) | self.is_curved)

    def means(self, *images: Readable) -> list[Array]:
        shape = images[0].shape
        rows = self.rows_of(shape[0])
        blocks = [np.asarray(image[rows.start : rows.stop], np.float64) for image in images]
        # A cell that lies within one pixel has that pixel's value.
        first, cells = self.straddling(shape)
        first[:, 0] -= rows.start
        means = [block[tuple(first.clip(0, np.subtract(block.shape, 1)).T)] for block in blocks]

        # By the divergence theorem, an image's integral over a cell is that of F n_x over the
        # cell's facets, where F is the image's antiderivative along x. F = x gives the volume.
        sums_before = [np.cumsum(block, -1) - block for block in blocks]
        facets_per_cell = len(basix.topology(self.kind)[-2])
        volumes, *integrals = np.zeros((1 + len(images), len(cells)))
        for facet, areas, (row, *others), within in self.cut_by(shape, cells):
            pixel = np.ravel_multi_index((row - rows.start, *others), blocks[0].shape, "clip")
            cell = facet // facets_per_cell
            np.add.at(volumes, cell, areas[:, -1] * (others[-1] + within[:, -1]))
            for integral, block, before in zip(integrals, blocks, sums_before, strict=True):
                antiderivative = before.take(pixel) + block.take(pixel) * within[:, -1]
                np.add.at(integral, cell, areas[:, -1] * antiderivative)
        for mean, integral, block in zip(means, integrals, blocks, strict=True):
            # At a high contrast, cancellation could take a weak phase's mean below zero.
            mean[cells] = np.maximum(integral / volumes, block.min(initial=np.inf))
        return means

    def exact_order(self, shape: tuple[int, ...], degree: int) -> int:
        return 0

    def project(self, image: Readable, order: int) -> Array:
        return self.means(image)[0][:, None]

    def mean_fluxes(self, element: FiniteElement, values: NDArray, A: Image) -> Array:
        slopes = self._mean_gradients(element, values)
        fluxes = np.zeros(slopes.shape)
        for entry, places in A.entries():
            (mean,) = self.means(entry)
            for i, j in places:
                fluxes[i] -= mean * slopes[j]
        return fluxes

    def inside(self, points: Array) -> Array:
        if not len(points):
            return points
        simplex, weights, distance = self._locator.find(points)
        vertices = self._simplices.reshape(-1, *self._simplices.shape[2:])[simplex]
        # Each point moves a millionth of the way to the centre of its simplex.
        moved = np.einsum("pv,pvx->px", weights + 1e-6 * (1 / weights.shape[1] - weights), vertices)
        return np.where(distance[:, None] < 1e-6 + 1e-3 * self.is_curved, moved, np.nan)

    def holding(self, points: Array) -> tuple[NDArray, NDArray, Array]:
        cell, _, reference = self._search(Scattered(points))
        cell = cell - self.mesh.topology.index_map(self.box.dim).local_range[0]
        numbers = np.flatnonzero((cell >= 0) & (cell < self.owned))
        return numbers, cell[numbers], reference[numbers]

    def field(self, element: FiniteElement, values: NDArray) -> Analytic:
        values = self._gathered(values)
        simplices = self._simplices  # Gathered here, since `evaluate` must not communicate.
        reference = self._reference_simplices
        is_uniform = not np.ptp(values)

        def evaluate(axes: Axes, axis: int | None) -> Array:
            """Return the function at some points, or its derivative along an axis."""
            shape = np.broadcast_shapes(*(on_axis(axes, k, x).shape for k, x in enumerate(axes)))
            if is_uniform:  # This is the usual initial state, and needs no search.
                return np.full(shape, values.flat[0] * (axis is None), float)
            cell, part, points = self._search(axes)
            if element.degree == 0 or not len(cell):
                return (values[cell, 0] * (axis is None)).reshape(shape)
            table = element.tabulate(int(axis is not None), points.astype(element.dtype))[..., 0]
            derivatives = np.einsum("kpd,pd->pk", table, values[cell])
            if axis is None:
                return derivatives.reshape(shape)
            edges = simplices[:, :, 1:] - simplices[:, :, :1]
            along_axis = (np.linalg.inv(edges) @ (reference[:, 1:] - reference[:, :1]))[:, :, axis]
            return (along_axis[cell, part] * derivatives[:, 1:]).sum(1).reshape(shape)

        constant_on = simplices.reshape(-1, *simplices.shape[2:]) if element.degree == 0 else None
        return Analytic(functools.partial(evaluate, axis=None), evaluate, constant_on)

    def probes(self, element: FiniteElement, values: NDArray) -> Probes:
        x, volumes, steepest = self._probe_geometry
        with_ghosts = np.pad(values, ((0, len(self.nodes) - self.owned), (0, 0)))
        squares = self._gathered(np.square(self._mean_gradients(element, with_ghosts)).T)
        weights = volumes[:, None] * squares.repeat(len(x) // len(squares), 0)
        return Probes(x, weights, volumes, element.degree * steepest)

    @functools.cached_property
    def _probe_geometry(self) -> list[Array]:
        """The `x`, `volumes` and `steepest` of the probes, for degree 1. Collective."""
        count = np.clip(_PROBE_COUNT // self._total, 2, 64)
        # Multiples of irrational steps spread evenly along every axis (a Kronecker sequence).
        points = np.arange(1, count + 1)[:, None] * np.sqrt([2, 3, 5][: self.box.dim]) % 1
        if is_simplex(self.kind):
            points = np.diff(np.sort(points), prepend=0)
        gradients = np.linalg.inv(self._jacobians(points[:1]))
        fastest = np.square(gradients).sum(2, keepdims=True).argmax(-1)
        steepest = np.take_along_axis(gradients, fastest[..., None], -1)[..., 0].repeat(count, 1)
        arrays = self.in_box(points), self.densities(points), steepest
        return [self._gathered(x).reshape(-1, *x.shape[2:]) for x in arrays]

    def _gathered(self, by_cell: NDArray) -> NDArray:
        """Join all ranks' arrays over their owned cells, in the cells' global order. Collective."""
        return np.concatenate(self.comm.allgather(by_cell[: self.owned]))

    def _jacobians(self, points: Array, cells: Any = slice(None)) -> Array:
        """Differentiate the map into the unit box, as `[cell, point, reference axis, axis]`."""
        slopes = self._geometry.tabulate(1, points.astype(self._geometry.dtype))[1:, :, :, 0]
        by_point = slopes.swapaxes(0, 1).reshape(-1, slopes.shape[-1])
        dim = self.box.dim
        return _combined(by_point, self.nodes[cells]).reshape(-1, len(points), dim, dim)

    def _mean_gradients(self, element: FiniteElement, values: NDArray) -> Array:
        """Average the gradient of `values[cell, dof]`, as `[axis, cell]` in the user's units."""
        points, weights = quadrature(self.kind, 2 * element.degree - 1)
        table = element.tabulate(1, points.astype(element.dtype))[1:, :, :, 0]
        in_reference = np.einsum("rqd,cd->cqr", table, values)
        slopes = np.linalg.solve(self._jacobians(points), in_reference[..., None])[..., 0]
        weights = weights * self.densities(points)
        return np.einsum("cq,cqx->xc", weights, slopes / self.box.size) / weights.sum(1)

    def _search(self, axes: Axes) -> tuple[NDArray, NDArray, Array]:
        """Return each point's global cell, its simplex in that cell, and its reference point.

        Several fields are often evaluated at the same points, so the last answer is kept.
        """
        if self._last_search is None or self._last_search[0] is not axes:
            simplex, weights, _ = self._locator.find(as_points(axes).reshape(-1, self.box.dim))
            cell, part = np.divmod(simplex, len(self._reference_simplices))
            points = np.einsum("pv,pvx->px", weights, self._reference_simplices[part])
            self._last_search = axes, (cell, part, points)
        return self._last_search[1]

    @functools.cached_property
    def _reference_simplices(self) -> Array:
        """The reference cell's parts that count as flat, as `[simplex, vertex, reference axis]`."""
        is_whole = self._is_affine or self._total > _MAX_SUBDIVIDED_CELLS
        n = 1 if is_whole else 8 // 2 ** (self.box.dim - 1)
        return sub_simplices(self.kind, n) / n

    @functools.cached_property
    def _simplices(self) -> Array:
        """Those parts of all ranks' cells, as `[cell, simplex, vertex, axis]`. Collective."""
        return self._gathered(self.in_box(self._reference_simplices, slice(self.owned)))

    @functools.cached_property
    def _locator(self) -> Locator:
        return Locator(self._simplices.reshape(-1, *self._simplices.shape[2:]), 1e-3)


def halvings(alpha: float) -> int:
    """Return how often the edges of a general mesh are halved, to refine it at least by alpha."""
    return max(0, math.ceil(math.log2(alpha) - 1e-9))


def facet_numbers(topology: Any) -> NDArray[np.int32]:
    """Return this rank's number of each `[cell, facet]`, with the ghost cells. Collective."""
    topology.create_connectivity(topology.dim, topology.dim - 1)
    count = dolfinx.cpp.mesh.cell_num_entities(topology.cell_type, topology.dim - 1)
    return topology.connectivity(topology.dim, topology.dim - 1).array.reshape(-1, count)


def exterior(mesh: dolfinx.mesh.Mesh) -> Mask:
    """Tell for each `[owned cell, facet]` whether it lies on the boundary. Collective."""
    topology = mesh.topology
    numbers = facet_numbers(topology)[: topology.index_map(topology.dim).size_local]
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return np.isin(numbers, dolfinx.mesh.exterior_facet_indices(topology))


def _combined(weights: Array, nodes: Array) -> Array:
    """Multiply `[point, node]` by each of `[cell, node, axis]`, in one product for all cells."""
    count, per_cell, dim = nodes.shape
    product = nodes.reshape(count, per_cell * dim) @ np.kron(weights.T, np.eye(dim))
    return product.reshape(count, len(weights), dim)


def _determinants(matrices: Array) -> Array:
    """Return determinants of size 2 or 3. `np.linalg.det` is slow for many small matrices."""
    first, second, *third = np.moveaxis(matrices, -2, 0)
    if third:
        return (np.cross(first, second) * third[0]).sum(-1)
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
