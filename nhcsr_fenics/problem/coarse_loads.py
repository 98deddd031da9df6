"""K u_h for a coarse space and a way of assembling A, with no matrix and no form to compile."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..adapter.coefficient import quadrature
from ..adapter.nodal_values import NodalValues
from ..pixel import Array
from ..solver.grid_operator import INNER
from ..solver.parallel import summed

__all__ = ["Assembly", "CoarseLoads", "Load"]


class Assembly(NamedTuple):
    """A at the points of a quadrature rule, `[cell, point]`, or one value a cell, `[cell, 1]`."""

    values: Array
    rule: int


class Load(NamedTuple):
    """K u_h, tested with the bilinear hat of each vertex. Arrays are `[y, x]` over the vertices."""

    net: Array
    gross: Array
    """The sum of the absolute flows that `net` is the balance of."""
    stiffness: Array
    """About the diagonal of K."""
    area: Array
    """The load of f = 1 on the unit square."""
    norm: float
    """About the energy norm of u_h."""

    @property
    def averages(self) -> Array:
        """The source's averages against the inner vertices' hats, if this is a source's load."""
        return (self.net / self.area)[INNER]

    def size(self, load: Array, where: tuple = INNER) -> float:
        """About the relative energy of the response to a rough load on those vertices."""
        return float(np.sqrt((load**2 / self.stiffness[where]).sum()) / self.norm)


class CoarseLoads:
    """All that is known of a coarse space before there is a medium. Collective."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.nodal = NodalValues(V)
        self._x = V.mesh.geometry.x.copy()
        cells, (nx, _) = self.nodal.cells, self.nodal.grid.cells
        first = cells.box[: cells.owned] @ [1, nx + 1]
        self._vertices = (first[:, None] + np.array([0, 1, nx + 1, nx + 2])).ravel()
        self._tables: dict[int, tuple[Array, Array]] = {}
        self._area = self._scatter(self._table(2)[1][cells.shape[: cells.owned]])[0]

    @classmethod
    def of(cls, V: fem.FunctionSpace) -> "CoarseLoads":
        """Made once for a space, and again if its mesh has moved."""
        known = getattr(V, "_nhcsr_loads", None)
        if known is None or not V.mesh.comm.allreduce(
            np.array_equal(known._x, V.mesh.geometry.x), MPI.LAND
        ):
            known = cls(V)
            vars(V)["_nhcsr_loads"] = known
        return known

    def __call__(self, assembly: Assembly, u: Array) -> Load:
        """The load of the nodal values u, were A assembled so."""
        cells, nodal = self.nodal.cells, self.nodal
        local = u.ravel()[nodal.cell_nodes]
        local -= local[:, :1].copy()
        table, _ = self._table(assembly.rule)
        flows = np.empty((cells.owned, 4))
        for shape, chosen in cells.by_shape():
            at_points = (local[chosen] @ table[shape]).reshape(-1, table.shape[2] // 4, 4)
            values = np.broadcast_to(assembly.values[chosen], at_points.shape[:2])
            flows[chosen] = np.einsum("cq,cqv->cv", values, at_points)

        hx, hy = nodal.grid.spacing
        diagonal = (
            np.abs(assembly.values[: cells.owned]).mean(1)
            * (hx / hy + hy / hx)
            / (3 * cells.per_box)
        )
        net, gross, stiffness = self._scatter(flows, np.abs(flows), np.repeat(diagonal, 4))
        vertices = nodal.at_vertices(u)
        energy = abs(((vertices - vertices.mean()) * net).sum())
        # The floor keeps rounding noise on a constant u_h from counting as a field.
        floor = 1e-20 * np.abs(u).max() ** 2 * stiffness.sum() + 1e-300
        return Load(net, gross, stiffness, self._area, float(np.sqrt(max(energy, floor))))

    def _scatter(self, *on_corners: Array) -> Array:
        nx, ny = self.nodal.grid.cells
        sums = [
            np.bincount(self._vertices, values.ravel(), (nx + 1) * (ny + 1))
            for values in on_corners
        ]
        return summed(self.nodal.cells.comm, np.reshape(sums, (-1, ny + 1, nx + 1)))

    def _table(self, rule: int) -> tuple[Array, Array]:
        """Weighted gradient products `[shape, dof, point x corner]`, and the hats' integrals.

        The hats are interpolated into the space, which makes them valid test functions in any.
        """
        if rule not in self._tables:
            cells, element = self.nodal.cells, self.nodal.element
            points, weights = quadrature(cells.mesh.basix_cell(), rule)
            basis = element.tabulate(0, points.astype(element.dtype))[0, :, :, 0]
            weights = weights / weights.sum() / cells.per_box
            x, y = np.moveaxis(cells.in_box(element.points), -1, 0)
            hats = np.stack([b * a for b in (1 - y, y) for a in (1 - x, x)], -1)
            gradients = cells.gradients(element, points) * np.sqrt(cells.grid.spacing.prod())
            of_hats = np.einsum("sqdx,sdv,q->sqvx", gradients, hats, weights)
            table = np.einsum("sqdx,sqvx->sdqv", gradients, of_hats)
            integrals = weights @ basis @ hats / np.prod(cells.grid.cells)
            self._tables[rule] = table.reshape(*table.shape[:2], 4 * len(points)), integrals
        return self._tables[rule]
