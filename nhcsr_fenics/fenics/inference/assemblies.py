"""The usual ways in which users put the image A into a coarse stiffness matrix."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from ...grid.cell import corners
from ...media.image import Image
from ...runtime.arrays import Array
from ...runtime.parallel import sum_over_ranks
from ..functions.coefficient import cell_means
from ..meshes.cells import BoxView
from ..meshes.tessellation import quadrature
from .coarse_loads import Assembly


class Assemblies:
    """The candidate assemblies of one medium, likeliest first, which are made on demand.

    Args:
        cells: The coarse mesh.
        degree: The degree of u_h.
        A: The medium, with its zeros raised to a small positive number.
    """

    def __init__(self, cells: BoxView, degree: int, A: Image) -> None:
        self._cells = cells
        self._degree = degree
        self._A = A
        if A.anisotropy:
            self._start = _of_tensors(cells, degree, A)
        else:
            self._start = _of_scalars(cells, degree, A)

    def __iter__(self) -> Iterator[Assembly]:
        # `_start` is never advanced, so `tee` keeps all candidates that have been made.
        self._start, candidates = itertools.tee(self._start)
        return candidates

    def settle_ties(self, roughness: Callable[[Assembly], Array]) -> Assembly | None:
        """Search for the user's midpoint samples, where midpoints lie on the edges of pixels.

        Rounding in the user's code decided which pixel each such midpoint took, and it decided
        alike for a whole row or column of cells. So rows and columns are moved to their other
        pixel for as long as that makes the load smoother. Every fourth one is tried at the same
        time, since those do not interact. Collective.

        Args:
            roughness: Measures that of u_h's load under an assembly, at each inner vertex.

        Returns:
            The best assembly, or None if there are no ties or A holds tensors.
        """
        cells = self._cells
        counts = cells.box.cells
        dim = len(counts)
        midpoints = rule_points(cells, 0)
        in_pixels = midpoints[:, 0] * np.divide(self._A.shape, counts)
        # The simplices in a brick have their midpoints at different twelfths of the brick.
        twelfths = np.rint(midpoints[:, 0] % 1 * 12).astype(int)
        is_tied = np.abs(in_pixels - np.rint(in_pixels)) < 1e-7
        ties = sum_over_ranks(cells.comm, np.bincount(twelfths[is_tied], minlength=12))
        if not ties.any() or self._A.anisotropy:
            return None
        # [axis, twelfth, brick along the axis]: 1 takes the upper pixel, and -1 the lower one.
        signs = np.ones((dim, 12, max(counts)))

        def assembly() -> Assembly:
            nudge = signs[np.arange(dim), twelfths, cells.bricks][:, None]
            return Assembly(_sample(cells, self._A, midpoints, nudge), 2 * self._degree)

        def cost(axis: int) -> Array:
            """Sum the roughness on both faces of each layer of bricks along an axis."""
            other_axes = tuple(k for k in range(dim) if k != axis)
            at_vertices = np.pad(roughness(assembly()).sum(other_axes), 1)
            return at_vertices[:-1] + at_vertices[1:]

        moves = list(itertools.product(reversed(range(dim)), np.flatnonzero(ties), range(4)))
        for _ in range(12):
            before = signs.copy()
            for axis, twelfth, first in moves:
                layers = signs[axis, twelfth, first : counts[axis] : 4]
                old_cost = cost(axis)
                layers *= -1
                layers[cost(axis)[first::4] >= old_cost[first::4]] *= -1
            if (signs == before).all():
                break
        return assembly()


def rule_points(cells: BoxView, rule: int) -> Array:
    """Return the points `[cell, point, axis]` of the rule of that degree, in units of bricks."""
    return cells.in_box(quadrature(cells.mesh.basix_cell(), rule)[0])


def _of_tensors(cells: BoxView, degree: int, A: Image) -> Iterator[Assembly]:
    """Treat all entries of a tensor alike. They can be negative, so only linear ways apply."""
    sizes = _of_scalars(cells, degree, A, only_linear=True)
    by_entry = [_of_scalars(cells, degree, A.along(*at), only_linear=True) for at in A.anisotropy]
    for size, *entries in zip(sizes, *by_entry, strict=True):
        values = [entry.values for entry in entries]
        yield size._replace(entries=dict(zip(A.anisotropy, values, strict=True)))


def _of_scalars(
    cells: BoxView, degree: int, A: Image, only_linear: bool = False
) -> Iterator[Assembly]:
    """Yield the exact assembly, then those by cell means, by midpoints and by Gauss points."""
    # For Q2, order 4 is exact, and order 2 is what `nh.coefficient` gives by default.
    if (cells.per_brick, degree) == (1, 2):
        yield Assembly(cells.project(A, order=4), rule=8)
    yield Assembly(cells.project(A, order=2), rule=4)

    rule = 2 * degree
    for mean in cell_means(cells, A):
        yield Assembly(mean[:, None], rule)
        if only_linear:  # Only the first mean, the arithmetic one, is linear in A.
            break

    # A midpoint on a pixel's edge falls to the side that the user's formula for the pixel's index
    # rounds to. So the common formulas are repeated here, operation by operation.
    dim = cells.box.dim
    size = cells.box.size
    vertices = cells.mesh.geometry.x[cells.mesh.geometry.dofmaps[0].T, dim - 1 :: -1]
    x = (vertices / len(vertices)).sum(0) - cells.box.low
    indices = [x * A.shape / size, x // (size / A.shape), x / (size / A.shape)]
    # The mesh's last node can be one rounding error away from the size that the user gave.
    for ulps in itertools.product((-1, 0, 1), repeat=dim):
        indices.append(x / (size + np.spacing(size) * ulps) * A.shape)
    for index in indices:
        yield Assembly(A[tuple(index.astype(int).T)][:, None], rule)
    midpoints: list[np.ndarray] = [rule_points(cells, 0)]
    if cells.per_brick > 1:
        midpoints.append(cells.bricks[:, None] + 0.5)
    for points, nudge in itertools.product(midpoints, sorted(1 - 2 * corners(dim), key=np.ptp)):
        yield Assembly(_sample(cells, A, points, nudge), rule)

    for rule in (2, 4):
        yield Assembly(_sample(cells, A, rule_points(cells, rule), np.ones(dim)), rule)


def _sample(cells: BoxView, A: Image, points: Array, nudge: Array) -> Array:
    """Take A at `points[cell, point, axis]`. On a pixel's edge, `nudge` says to which side."""
    in_pixels = points * np.divide(A.shape, cells.box.cells) + 1e-7 * nudge
    return A[tuple(np.moveaxis(in_pixels.astype(int), -1, 0))]
