"""K u_h for a coarse space and a way of assembling A, with no matrix and no form to compile."""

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
from ..meshes.cells import basis_at, locate, quadrature
from ..meshes.data import space_data

__all__ = ["Assembly", "CoarseLoad", "CoarseLoads", "inner"]


def inner(values: NDArray) -> NDArray:
    """Leave the boundary out of an array over the vertices."""
    return values[(slice(1, -1),) * values.ndim]


class Assembly(NamedTuple):
    """A at the points of a quadrature rule, `[cell, point]`, or one value a cell, `[cell, 1]`.

    Attributes:
        entries: For tensors, the same of each entry in the upper triangle.
    """

    values: Array
    rule: int
    entries: Components | None = None


class CoarseLoad(NamedTuple):
    """K u_h, tested with the multilinear hat of each vertex. Arrays are over the vertices."""

    net: Array
    gross: Array
    """The sum of the absolute flows that `net` is the balance of."""
    stiffness: Array
    """About the diagonal of K."""
    area: Array
    """The load of f = 1 on the unit square."""
    whole: Array
    """The same, were there no zeros in A."""
    norm: float
    """About the energy norm of u_h."""

    @property
    def averages(self) -> Array:
        """The source's averages against the inner vertices' hats, if this is a source's load."""
        return inner(self.net / np.where(self.area, self.area, np.inf))

    def size(self, load: Array, where: tuple | None = None) -> float:
        """Estimate the relative energy of the response to a rough load, by default an inner one."""
        stiffness = inner(self.stiffness) if where is None else self.stiffness[where]
        return float(np.sqrt((load**2 / stiffness).sum()) / self.norm)


class CoarseLoads:
    """All that is known of a coarse space before there is a medium. Collective."""

    def __init__(self, nodal: NodalValues) -> None:
        cells = nodal.cells
        self.nodal = nodal
        self._shape = tuple(n + 1 for n in nodal.box.cells)
        self._corners = corners(nodal.box.dim)
        vertices = cells.bricks[: cells.owned, None] + self._corners
        self._vertices = (vertices @ strides(self._shape)).ravel()
        self._tables: dict[object, tuple[Array, Array]] = {}
        self.area = self.of_samples(Assembly(np.ones((cells.owned, 1)), 2))

    @classmethod
    def of(cls, V: fem.FunctionSpace) -> "CoarseLoads":
        """Make one once for a space, and again if its mesh has moved."""
        nodal = dof_values(V)
        if not isinstance(nodal, NodalValues):
            locate(V.mesh)  # It says why the forms are needed.
        assert isinstance(nodal, NodalValues)
        known = space_data(V).loads
        if known is None or known.nodal is not nodal:
            known = space_data(V).loads = cls(nodal)
        return known

    def __call__(self, assembly: Assembly, u: Array, area: Array) -> CoarseLoad:
        """Compute the load of the nodal values u, were A assembled so, beside that of f = 1."""
        cells = self.nodal.cells
        nodal = self.nodal
        local = u.ravel()[nodal.cell_nodes]
        local -= local[:, :1].copy()
        count = len(self._corners)
        flows = np.zeros((cells.owned, count))
        entries = assembly.entries.items() if assembly.entries else [(None, assembly.values)]
        for axes, entry in entries:
            table, _ = self._table(assembly.rule, axes)
            for shape, chosen in cells.by_shape():
                at_points = local[chosen] @ table[shape]
                at_points = at_points.reshape(-1, table.shape[2] // count, count)
                values = np.broadcast_to(entry[chosen], at_points.shape[:2])
                flows[chosen] += np.einsum("cq,cqv->cv", values, at_points)

        weight = np.sum((nodal.box.length / nodal.box.spacing) ** 2) / 3 ** (nodal.box.dim - 1)
        means = np.abs(assembly.values[: cells.owned]).mean(1)
        diagonal = means * weight / (cells.per_brick * np.prod(nodal.box.cells))
        net, gross, stiffness = self._scatter(flows, np.abs(flows), np.repeat(diagonal, count))
        vertices = nodal.at_vertices(u)
        energy = abs(((vertices - vertices.mean()) * net).sum())
        # The floor keeps rounding noise on a constant u_h from counting as a field.
        floor = 1e-20 * np.abs(u).max() ** 2 * stiffness.sum() + 1e-300
        return CoarseLoad(
            net, gross, stiffness, area, self.area, float(np.sqrt(max(energy, floor)))
        )

    def of_samples(self, source: Assembly) -> Array:
        """Compute the load of a source that is given as A would be. Collective."""
        cells = self.nodal.cells
        _, hats = self._table(source.rule)
        values = np.broadcast_to(source.values[: cells.owned], (cells.owned, hats.shape[1]))
        on_corners = np.empty((cells.owned, len(self._corners)))
        for shape, chosen in cells.by_shape():
            on_corners[chosen] = values[chosen] @ hats[shape]
        return self._scatter(on_corners)[0]

    def of_lattice(self, load: Array) -> Array:
        """Turn a load on the space's own functions into one on the hats."""
        step = self.nodal.step
        hats = [interpolation(n, np.arange(step * n + 1) / step) for n in self.nodal.box.cells]
        return transformed([each.T.tocsr() for each in hats], load)

    def _scatter(self, *on_corners: Array) -> Array:
        size = np.prod(self._shape)
        sums = [np.bincount(self._vertices, values.ravel(), size) for values in on_corners]
        return sum_over_ranks(self.nodal.cells.comm, np.reshape(sums, (-1, *self._shape)))

    def _table(self, rule: int, axes: tuple[int, int] | None = None) -> tuple[Array, Array]:
        """Tabulate weighted gradient products `[shape, dof, point x corner]`, and weighted hats.

        The hats are interpolated into the space, which makes them valid test functions in any.

        Args:
            axes: Those of a tensor's entry and its mirror image. By default, the unit tensor.
        """
        if (rule, axes) not in self._tables:
            cells = self.nodal.cells
            element = self.nodal.element
            box = self.nodal.box
            points, weights = quadrature(cells.mesh.basix_cell(), rule)
            basis = basis_at(element, points)
            weights = weights / weights.sum() / (cells.per_brick * np.prod(box.cells))
            at = cells.in_brick(element.points)[:, :, None]
            hats = np.where(self._corners, at, 1 - at).prod(-1)
            gradients = cells.gradients(element, points) * box.length
            of_hats = np.einsum("sqdx,sdv,q->sqvx", gradients, hats, weights)
            tensor = np.eye(box.dim) * (axes is None)
            if axes is not None:
                tensor[axes] = tensor[axes[::-1]] = 1
            table = np.einsum("sqdx,sqvx->sdqv", gradients @ tensor, of_hats)
            flat = table.reshape(*table.shape[:2], len(self._corners) * len(points))
            self._tables[rule, axes] = flat, weights[:, None] * basis @ hats
        return self._tables[rule, axes]
