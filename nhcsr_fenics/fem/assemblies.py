"""The ordinary ways to put A into a coarse stiffness matrix, and the load of u_h under each."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..pixel import Array
from .coefficient import project, quadrature
from .nodal import Nodal
from .parallel import summed
from .piecewise import Piecewise

__all__ = ["Assemblies", "Assembly", "Load"]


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

    def size(self, load: Array, where: tuple[slice | int, ...] = np.s_[1:-1, 1:-1]) -> float:
        """About the relative energy of the response to a rough load on those vertices."""
        return float(np.sqrt((load**2 / self.stiffness[where]).sum()) / self.norm)


class Assemblies:
    """The candidates for one coarse space and medium, made when first needed. Collective."""

    def __init__(self, nodal: Nodal, A: Array) -> None:
        self._nodal, self._A, self._cells = nodal, A, nodal.cells
        cells, (nx, _) = nodal.cells, nodal.grid.cells
        first = cells.box[: cells.owned] @ [1, nx + 1]
        self._vertices = (first[:, None] + [0, 1, nx + 1, nx + 2]).ravel()
        self._tables: dict[int, tuple[Array, Array]] = {}
        self._known: list[Assembly] = []
        self._rest = self._candidates()
        self._area = self._scatter(self._table(2)[1][cells.shape[: cells.owned]])[0]

    def __iter__(self) -> Iterator[Assembly]:
        yield from self._known
        for assembly in self._rest:
            self._known.append(assembly)
            yield assembly

    def _candidates(self) -> Iterator[Assembly]:
        cells, A, degree = self._cells, self._A, self._nodal.degree
        # Exactly; and for Q2, also as `coefficient` gives it by default.
        for order in (4, 2) if (cells.per_box, degree) == (1, 2) else (2,):
            yield Assembly(project(cells, A, order), 2 * order)

        rule, (i, j) = 2 * degree, cells.box.T
        means: list[Callable[[Array], Array]] = [lambda a: project(cells, a, 0)]
        if cells.per_box > 1:
            means.append(lambda a: Piecewise(a).projected(cells.grid.cells)[j, i, None])
        for mean in means:
            yield Assembly(mean(A), rule)
            yield Assembly(1 / mean(1 / A), rule)
            yield Assembly(np.exp(mean(np.log(A))), rule)

        for points in (self._midpoints, cells.box[:, None] + 0.5)[: len(means)]:
            for nudge in ((1, 1), (-1, -1), (1, -1), (-1, 1)):
                yield Assembly(self._sample(points, np.array(nudge)), rule)
        for rule in (2, 4):
            points = cells.in_box(quadrature(cells.mesh.basix_cell(), rule)[0])
            yield Assembly(self._sample(cells.box[:, None] + points[cells.shape], np.ones(2)), rule)

    @functools.cached_property
    def _midpoints(self) -> Array:
        cells = self._cells
        centre = quadrature(cells.mesh.basix_cell(), 0)[0]
        return cells.box[:, None] + cells.in_box(centre)[cells.shape]

    def _sample(self, points: Array, nudge: Array) -> Array:
        """A at points that count in cells. `nudge` picks the side of a pixel's edge."""
        pixels = points * np.divide(self._A.shape[::-1], self._cells.grid.cells) + 1e-7 * nudge
        return self._A[pixels[..., 1].astype(int), pixels[..., 0].astype(int)]

    def settle_ties(self, u: Array, roughness: Callable[[Load], Array]) -> Assembly | None:
        """Midpoint samples where midpoints lie on pixel edges and rounding picked their sides.

        Rounding treats a column of midpoints alike, and a row. So columns and rows are flipped for
        as long as that makes the load smoother; every fourth at once, as they do not interact.
        """
        cells, rule = self._cells, 2 * self._nodal.degree
        counts = cells.grid.cells
        pixels = self._midpoints[:, 0] * np.divide(self._A.shape[::-1], counts)
        tied = np.abs(pixels - np.rint(pixels)) < 1e-7
        if not summed(cells.comm, np.array([tied.sum()]))[0]:
            return None
        # Triangles have their midpoints at different sixths of a box.
        sixth = np.rint(self._midpoints[:, 0] % 1 * 6).astype(int)
        used = summed(cells.comm, np.bincount(sixth[tied], minlength=6)) > 0
        signs = np.ones((2, 6, max(counts)))

        def assembly() -> Assembly:
            nudge = signs[np.arange(2), sixth, cells.box][:, None]
            return Assembly(self._sample(self._midpoints, nudge), rule)

        def cost(axis: int) -> Array:
            at_vertices = np.pad(roughness(self.load(assembly(), u)).sum(axis), 1)
            return at_vertices[:-1] + at_vertices[1:]

        for _ in range(12):
            before = signs.copy()
            for axis, part, colour in np.ndindex(2, 6, 4):
                if used[part]:
                    lines, old = signs[axis, part, colour : counts[axis] : 4], cost(axis)
                    lines *= -1
                    lines[cost(axis)[colour::4] >= old[colour::4]] *= -1
            if (signs == before).all():
                break
        return assembly()

    def load(self, assembly: Assembly, u: Array) -> Load:
        """The load of the nodal values u, were A assembled so."""
        cells, nodal = self._cells, self._nodal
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
        vertices = u[:: nodal.step, :: nodal.step]
        energy = abs(((vertices - vertices.mean()) * net).sum())
        # The floor keeps rounding noise on a constant u_h from counting as a field.
        floor = 1e-20 * np.abs(u).max() ** 2 * stiffness.sum() + 1e-300
        return Load(net, gross, stiffness, self._area, float(np.sqrt(max(energy, floor))))

    def _scatter(self, *on_corners: Array) -> Array:
        nx, ny = self._nodal.grid.cells
        sums = [
            np.bincount(self._vertices, values.ravel(), (nx + 1) * (ny + 1))
            for values in on_corners
        ]
        return summed(self._cells.comm, np.reshape(sums, (-1, ny + 1, nx + 1)))

    def _table(self, rule: int) -> tuple[Array, Array]:
        """Weighted gradient products `[shape, dof, point x corner]`, and the hats' integrals.

        The hats are interpolated into the space, which makes them valid test functions in any.
        """
        if rule not in self._tables:
            cells, element = self._cells, self._nodal.V.element.basix_element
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
