"""Compute K u_h for a given way of assembling A, with no matrix and no form to compile.

Whatever the coarse space is, the test functions are the multilinear *hat functions* of the
bricks' vertices, interpolated into that space. So every load is an array over the vertices,
`[y, x]` or `[z, y, x]`, which every rank holds whole. Lengths are those of the unit box.
"""

from typing import NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ...grid.cell import corners
from ...grid.piecewise import interpolation, transformed
from ...media.image import Components
from ...runtime.arrays import Array, strides
from ...runtime.parallel import sum_over_ranks
from ..functions.nodal_values import NodalValues, dof_values
from ..meshes.cells import locate
from ..meshes.data import space_data
from ..meshes.tessellation import basis_at, quadrature


def interior(values: NDArray) -> NDArray:
    """Return a view of an array over the vertices, without those on the boundary."""
    return values[(slice(1, -1),) * values.ndim]


class Assembly(NamedTuple):
    """One way to integrate A on the coarse cells.

    Attributes:
        values: A at the quadrature points as `[cell, point]`, or one value a cell as `[cell, 1]`.
        rule: The degree of the quadrature rule.
        entries: If A holds tensors, such values for each entry in the upper triangle.
    """

    values: Array
    rule: int
    entries: Components | None = None


class CoarseLoad(NamedTuple):
    """K u_h, with the scales that it is measured by.

    Attributes:
        net: K u_h, which at each vertex is the sum of the flows from the cells around it.
        gross: The sum of the absolute values of those flows.
        stiffness: Roughly the diagonal of K.
        area: The load of the source f = 1, which acts only where A conducts.
        area_with_solid: The load of f = 1 on the whole box.
        norm: Roughly the energy norm of u_h.
    """

    net: Array
    gross: Array
    stiffness: Array
    area: Array
    area_with_solid: Array
    norm: float

    @property
    def averages(self) -> Array:
        """If `net` is the load of a source, that source's averages against the inner hats."""
        return interior(self.net / np.where(self.area, self.area, np.inf))

    def size(self, load: Array, where: tuple | None = None) -> float:
        """Estimate the energy norm of the response to a rough load, relative to that of u_h.

        The load is given at the vertices with the index `where`, by default the inner ones.
        """
        stiffness = interior(self.stiffness) if where is None else self.stiffness[where]
        return float(np.sqrt((load**2 / stiffness).sum()) / self.norm)


class CoarseLoads:
    """Computes loads on one coarse space, and keeps its tables for any medium. Collective.

    Attributes:
        nodal: The space.
        area: The load of f = 1 on the whole box.
    """

    def __init__(self, nodal: NodalValues) -> None:
        cells = nodal.cells
        self.nodal = nodal
        self._shape = tuple(n + 1 for n in nodal.box.cells)
        self._corners = corners(nodal.box.dim)
        vertices = cells.bricks[: cells.owned, None] + self._corners
        self._vertices = (vertices @ strides(self._shape)).ravel()
        self._tables: dict[object, tuple[Array, Array]] = {}
        self.area = self.of_source(Assembly(np.ones((cells.owned, 1)), 2))

    @classmethod
    def of(cls, V: fem.FunctionSpace) -> "CoarseLoads":
        """Return the one that is kept for a space. A new one is made if the mesh has moved."""
        nodal = dof_values(V)
        if not isinstance(nodal, NodalValues):
            locate(V.mesh)  # It raises an error that says why this mesh needs the forms.
        assert isinstance(nodal, NodalValues)
        data = space_data(V)
        if data.loads is None or data.loads.nodal is not nodal:
            data.loads = cls(nodal)
        return data.loads

    def of_solution(self, assembly: Assembly, u: Array, area: Array) -> CoarseLoad:
        """Compute K u.

        Args:
            assembly: How K integrates A.
            u: The values on the space's lattice of nodes.
            area: The load of f = 1 where A conducts, which is passed on.
        """
        nodal = self.nodal
        cells = nodal.cells
        box = nodal.box
        # Each cell's first value is subtracted, so that a large offset in u adds no rounding error.
        local = u.ravel()[nodal.cell_nodes]
        local -= local[:, :1].copy()
        corner_count = len(self._corners)
        flows = np.zeros((cells.owned, corner_count))
        entries = assembly.entries.items() if assembly.entries else [(None, assembly.values)]
        for axes, entry in entries:
            products, _ = self._table(assembly.rule, axes)
            for shape, chosen in cells.by_shape():
                at_points = local[chosen] @ products[shape]
                at_points = at_points.reshape(-1, products.shape[2] // corner_count, corner_count)
                values = np.broadcast_to(entry[chosen], at_points.shape[:2])
                flows[chosen] += np.einsum("cq,cqv->cv", values, at_points)

        weight = np.sum((box.length / box.spacing) ** 2) / 3 ** (box.dim - 1)
        means = np.abs(assembly.values[: cells.owned]).mean(1)
        diagonal = np.repeat(means * weight / (cells.per_brick * np.prod(box.cells)), corner_count)
        net, gross, stiffness = self._summed_on_vertices(flows, np.abs(flows), diagonal)
        at_vertices = nodal.at_vertices(u)
        energy = abs(((at_vertices - at_vertices.mean()) * net).sum())
        # The floor keeps the rounding errors of a constant u_h from counting as a field.
        floor = 1e-20 * np.abs(u).max() ** 2 * stiffness.sum() + 1e-300
        norm = float(np.sqrt(max(energy, floor)))
        return CoarseLoad(net, gross, stiffness, area, self.area, norm)

    def of_source(self, source: Assembly) -> Array:
        """Compute the load of a source that is given at quadrature points, as A would be."""
        cells = self.nodal.cells
        _, hats = self._table(source.rule)
        values = np.broadcast_to(source.values[: cells.owned], (cells.owned, hats.shape[1]))
        on_corners = np.empty((cells.owned, len(self._corners)))
        for shape, chosen in cells.by_shape():
            on_corners[chosen] = values[chosen] @ hats[shape]
        return self._summed_on_vertices(on_corners)[0]

    def of_lattice(self, load: Array) -> Array:
        """Turn a load on the space's own basis functions into one on the hats."""
        step = self.nodal.step
        hats = [interpolation(n, np.arange(step * n + 1) / step) for n in self.nodal.box.cells]
        return transformed([matrix.T.tocsr() for matrix in hats], load)

    def _summed_on_vertices(self, *on_corners: Array) -> Array:
        """Add up all ranks' arrays `[cell, corner of its brick]` into `[array, *vertices]`."""
        size = np.prod(self._shape)
        sums = [np.bincount(self._vertices, values.ravel(), size) for values in on_corners]
        return sum_over_ranks(self.nodal.cells.comm, np.reshape(sums, (-1, *self._shape)))

    def _table(self, rule: int, axes: tuple[int, int] | None = None) -> tuple[Array, Array]:
        """Tabulate the integrands, times the quadrature weights, for each shape of cell in a brick.

        Args:
            rule: The degree of the quadrature rule.
            axes: The place of the entry of A that is 1, as is its mirror image. By default A is
                the unit tensor.

        Returns:
            grad(basis function) . A grad(hat) as `[shape, dof, point x corner]`, and the hats as
            `[shape, point, corner]`.
        """
        if (rule, axes) not in self._tables:
            cells = self.nodal.cells
            element = self.nodal.element
            box = self.nodal.box
            points, weights = quadrature(cells.mesh.basix_cell(), rule)
            weights = weights / weights.sum() / (cells.per_brick * np.prod(box.cells))
            nodes = cells.in_brick(element.points)[:, :, None]
            hats_at_nodes = np.where(self._corners, nodes, 1 - nodes).prod(-1)
            gradients = cells.gradients(element, points) * box.length
            hat_gradients = np.einsum("sqdx,sdv,q->sqvx", gradients, hats_at_nodes, weights)
            tensor = np.eye(box.dim) * (axes is None)
            if axes is not None:
                tensor[axes] = tensor[axes[::-1]] = 1
            products = np.einsum("sqdx,sqvx->sdqv", gradients @ tensor, hat_gradients)
            products = products.reshape(*products.shape[:2], len(self._corners) * len(points))
            hats = weights[:, None] * basis_at(element, points) @ hats_at_nodes
            self._tables[rule, axes] = products, hats
        return self._tables[rule, axes]
