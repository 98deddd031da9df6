"""The ordinary ways to put A into a coarse stiffness matrix."""

from collections.abc import Callable, Iterator

import numpy as np

from ...adapter.cells import Cells
from ...adapter.coefficient import project, quadrature
from ...grid.parallel import summed
from ...grid.piecewise import Piecewise
from ...image import Image
from ...pixel import Array, corners
from .coarse_loads import Assembly

__all__ = ["Assemblies", "rule_points"]


class Assemblies:
    """The candidates for one medium and coarse space, likeliest first, made when first needed."""

    def __init__(self, cells: Cells, degree: int, A: Image) -> None:
        self._cells, self._degree, self._A = cells, degree, A
        self._known: list[Assembly] = []
        self._rest = _candidates(cells, degree, A)

    def __iter__(self) -> Iterator[Assembly]:
        yield from self._known
        for assembly in self._rest:
            self._known.append(assembly)
            yield assembly

    def settle_ties(self, roughness: Callable[[Assembly], Array]) -> Assembly | None:
        """Midpoint samples where midpoints lie on pixel edges and rounding picked their sides.

        Rounding treats a column of midpoints alike, and a row. So columns and rows are flipped for
        as long as that lowers `roughness` at the inner vertices: every fourth at once, as those do
        not interact. Collective.
        """
        cells, counts, midpoints = self._cells, self._cells.box.cells, rule_points(self._cells, 0)
        pixels = midpoints[:, 0] * np.divide(self._A.shape[::-1], counts)
        # Simplices have their midpoints at different twelfths of a box.
        part = np.rint(midpoints[:, 0] % 1 * 12).astype(int)
        tied = np.abs(pixels - np.rint(pixels)) < 1e-7
        used = np.flatnonzero(summed(cells.comm, np.bincount(part[tied], minlength=12)))
        if not len(used):
            return None
        signs = np.ones((dim := len(counts), 12, max(counts)))

        def assembly() -> Assembly:
            nudge = signs[np.arange(dim), part, cells.bricks][:, None]
            return Assembly(_sample(cells, self._A, midpoints, nudge), 2 * self._degree)

        def cost(axis: int) -> Array:
            at_vertices = np.pad(
                roughness(assembly()).sum(tuple(set(range(dim)) - {dim - 1 - axis})), 1
            )
            return at_vertices[:-1] + at_vertices[1:]

        for _ in range(12):
            before = signs.copy()
            for axis, which, colour in np.ndindex(dim, len(used), 4):
                lines, old = signs[axis, used[which], colour : counts[axis] : 4], cost(axis)
                lines *= -1
                lines[cost(axis)[colour::4] >= old[colour::4]] *= -1
            if (signs == before).all():
                break
        return assembly()


def _candidates(cells: Cells, degree: int, A: Image) -> Iterator[Assembly]:
    # Exactly; and for Q2, also as `coefficient` gives it by default.
    for order in (4, 2) if (cells.per_brick, degree) == (1, 2) else (2,):
        yield Assembly(project(cells, A, order), 2 * order)

    # One value a cell or, on simplices, one for the whole box.
    rule, in_bricks, dim = 2 * degree, tuple(cells.bricks.T[::-1]), cells.box.dim
    means: list[Callable[[Image], Array]] = [lambda a: project(cells, a, 0)]
    if cells.per_brick > 1:
        means.append(lambda a: Piecewise(a).projected(cells.box.cells)[in_bricks][:, None])
    for mean in means:
        yield Assembly(mean(A), rule)
        yield Assembly(1 / mean(A.mapped(np.reciprocal)), rule)
        yield Assembly(np.exp(mean(A.mapped(np.log))), rule)
    # A midpoint on a pixel's edge falls to the side that the user's formula rounds to.
    geometry, pixels = cells.mesh.geometry, np.array(A.shape[::-1])
    vertices = geometry.x[geometry.dofmaps[0].T, :dim]
    x, size = (vertices / len(vertices)).sum(0) - cells.box.low, cells.box.size
    formulas = [x * pixels / size, x // (size / pixels), x / (size / pixels)]
    # The mesh's last node can be one rounding away from the size that the user gave.
    formulas += [
        x / (size + np.spacing(size) * (ulps - np.ones(dim))) * pixels
        for ulps in np.ndindex((3,) * dim)
    ]
    for at in formulas:
        yield Assembly(A[tuple(at.astype(int).T[::-1])][:, None], rule)
    for points in (rule_points(cells, 0), cells.bricks[:, None] + np.full(dim, 0.5))[: len(means)]:
        for nudge in sorted(1 - 2 * corners(dim), key=np.ptp):
            yield Assembly(_sample(cells, A, points, nudge), rule)

    for rule in (2, 4):
        yield Assembly(_sample(cells, A, rule_points(cells, rule), np.ones(dim)), rule)


def rule_points(cells: Cells, rule: int) -> Array:
    """A quadrature rule's points `[cell, point, axis]`, counted in boxes."""
    in_brick = cells.in_brick(quadrature(cells.mesh.basix_cell(), rule)[0])
    return cells.bricks[:, None] + in_brick[cells.shape]


def _sample(cells: Cells, A: Image, points: Array, nudge: Array) -> Array:
    """A at points that count in boxes. `nudge` picks the side of a pixel's edge."""
    pixels = points * np.divide(A.shape[::-1], cells.box.cells) + 1e-7 * nudge
    return A[tuple(np.moveaxis(pixels.astype(int), -1, 0)[::-1])]
