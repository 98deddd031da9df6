"""The ordinary ways to put A into a coarse stiffness matrix."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from ...grid.cell import corners
from ...media.image import Image
from ...runtime.arrays import Array
from ...runtime.parallel import sum_over_ranks
from ..functions.coefficient import cell_means, project
from ..meshes.cells import BoxView, quadrature
from .coarse_loads import Assembly

__all__ = ["Assemblies", "rule_points"]


class Assemblies:
    """The candidates for one medium and coarse space, likeliest first, made when first needed."""

    def __init__(self, cells: BoxView, degree: int, A: Image) -> None:
        self._cells = cells
        self._degree = degree
        self._A = A
        self._known: list[Assembly] = []
        self._rest = (_of_tensors if A.anisotropy else _candidates)(cells, degree, A)

    def __iter__(self) -> Iterator[Assembly]:
        yield from self._known
        for assembly in self._rest:
            self._known.append(assembly)
            yield assembly

    def settle_ties(self, roughness: Callable[[Assembly], Array]) -> Assembly | None:
        """Sample at midpoints that lie on pixel edges, on the sides that rounding picked.

        Rounding treats a column of midpoints alike, and a row. So columns and rows are flipped for
        as long as that lowers `roughness` at the inner vertices: every fourth at once, as those do
        not interact. Collective.
        """
        cells = self._cells
        counts = cells.box.cells
        dim = len(counts)
        midpoints = rule_points(cells, 0)
        pixels = midpoints[:, 0] * np.divide(self._A.shape, counts)
        # Simplices have their midpoints at different twelfths of a brick.
        part = np.rint(midpoints[:, 0] % 1 * 12).astype(int)
        tied = np.abs(pixels - np.rint(pixels)) < 1e-7
        used = np.flatnonzero(sum_over_ranks(cells.comm, np.bincount(part[tied], minlength=12)))
        if not len(used) or self._A.anisotropy:
            return None
        signs = np.ones((dim, 12, max(counts)))

        def assembly() -> Assembly:
            nudge = signs[np.arange(dim), part, cells.bricks][:, None]
            return Assembly(_sample(cells, self._A, midpoints, nudge), 2 * self._degree)

        def cost(axis: int) -> Array:
            others = tuple(k for k in range(dim) if k != axis)
            at_vertices = np.pad(roughness(assembly()).sum(others), 1)
            return at_vertices[:-1] + at_vertices[1:]

        for _ in range(12):
            before = signs.copy()
            for axis, twelfth, colour in itertools.product(reversed(range(dim)), used, range(4)):
                lines = signs[axis, twelfth, colour : counts[axis] : 4]
                old = cost(axis)
                lines *= -1
                lines[cost(axis)[colour::4] >= old[colour::4]] *= -1
            if (signs == before).all():
                break
        return assembly()


def _of_tensors(cells: BoxView, degree: int, A: Image) -> Iterator[Assembly]:
    """Put in each entry of a tensor alike. Only the linear ways mean anything for a signed one."""
    sizes = _candidates(cells, degree, A, linear=True)
    by_entry = [_candidates(cells, degree, A.along(*at), linear=True) for at in A.anisotropy]
    for size, *entries in zip(sizes, *by_entry, strict=True):
        values = [entry.values for entry in entries]
        yield size._replace(entries=dict(zip(A.anisotropy, values, strict=True)))


def _candidates(cells: BoxView, degree: int, A: Image, linear: bool = False) -> Iterator[Assembly]:
    # Exactly; and for Q2, also as `coefficient` gives it by default.
    for order in (4, 2) if (cells.per_brick, degree) == (1, 2) else (2,):
        yield Assembly(project(cells, A, order), 2 * order)

    rule = 2 * degree
    for mean in itertools.islice(cell_means(cells, A), 1 if linear else None):
        yield Assembly(mean[:, None], rule)

    # A midpoint on a pixel's edge falls to the side that the user's formula rounds to.
    dim = cells.box.dim
    size = cells.box.size
    vertices = cells.mesh.geometry.x[cells.mesh.geometry.dofmaps[0].T, dim - 1 :: -1]
    x = (vertices / len(vertices)).sum(0) - cells.box.low
    formulas = [x * A.shape / size, x // (size / A.shape), x / (size / A.shape)]
    # The mesh's last node can be one rounding away from the size that the user gave.
    for ulps in itertools.product((-1, 0, 1), repeat=dim):
        formulas.append(x / (size + np.spacing(size) * ulps) * A.shape)
    for at in formulas:
        yield Assembly(A[tuple(at.astype(int).T)][:, None], rule)
    midpoints: list[NDArray] = [rule_points(cells, 0)]
    if cells.per_brick > 1:
        midpoints.append(cells.bricks[:, None] + 0.5)
    for points in midpoints:
        for nudge in sorted(1 - 2 * corners(dim), key=np.ptp):
            yield Assembly(_sample(cells, A, points, nudge), rule)

    for rule in (2, 4):
        yield Assembly(_sample(cells, A, rule_points(cells, rule), np.ones(dim)), rule)


def rule_points(cells: BoxView, rule: int) -> Array:
    """Return a quadrature rule's points `[cell, point, axis]`, counted in bricks."""
    return cells.in_box(quadrature(cells.mesh.basix_cell(), rule)[0])


def _sample(cells: BoxView, A: Image, points: Array, nudge: Array) -> Array:
    """Take A at points that count in bricks. `nudge` picks the side of a pixel's edge."""
    pixels = points * np.divide(A.shape, cells.box.cells) + 1e-7 * nudge
    return A[tuple(np.moveaxis(pixels.astype(int), -1, 0))]
