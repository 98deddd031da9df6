"""The exact solution's elements for tensors and flat cells, which need no network.

Each cell is cut into parts that shrink towards its faces, where the solution bends. A part's matrix
takes the gradient along its edges at each corner, with the links at singular corners narrowed.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..grid.cell import corners, pairs
from ..grid.grading import cellwise
from ..grid.grid import Grid
from ..grid.interpolation import between
from ..grid.nodal import CellMeans, NodalField
from ..linalg.cell_matrices import CellMatrices
from ..media.image import Image
from ..runtime.arrays import Array, Mask, Single, along
from .base import Layout, Load
from .corners import at_edges, at_points
from .graded_links import tabulate
from .graded_samples import graded_samples
from .grading_rules import cuts
from .learned import LearnedElements
from .operator import Operator
from .samples import SampledProblem

__all__ = ["GradedElements"]

_NOTICED = 0.03


class GradedElements(LearnedElements):
    """Their grid has the parts as its cells, in coordinates in which those are equal."""

    is_graded = True

    def __init__(self, layout: Layout, grid: Grid) -> None:
        self._gradings, self.error = cuts(layout.A, layout.split, layout.lengths)
        self._cells = grid
        self._counts = tuple(grading.parts for grading in self._gradings)
        super().__init__(layout, grid.divided(self._counts))
        A = self._to_parts(layout.A.around(layout.split, grid.rows, 0))
        self._conductivity = np.append(0, A)
        classes = np.arange(1, A.size + 1, dtype=np.uint32).reshape(A.shape) * (A > 0)
        self._diffusion = CellMatrices(self.grid, classes, self._conductances())
        self.bubble = np.broadcast_to(np.float32(0), A.size + 1)

    @functools.cached_property
    def weights(self) -> Single:  # type: ignore[override]
        table = np.zeros((len(self._conductivity), 2**self.grid.dim), np.float32)
        for k, corner in enumerate(corners(self.grid.dim)):
            uppers = (self._tiled(axis, g.upper) for axis, g in enumerate(self._gradings))
            shares = (t if high else 1 - t for t, high in zip(uppers, corner, strict=True))
            table[1:, k] = math.prod(shares, start=np.ones(())).ravel()
        return table

    def doubt(self) -> str:
        if self.error <= _NOTICED:
            return ""
        return (
            "the medium's corners are too singular for the cells that we can afford, so a rate may "
            f"be up to {min(self.error, 1):.0%} off: check a smaller crop, which gets more cells"
        )

    def _restated(self, samples: SampledProblem) -> SampledProblem:
        return graded_samples(samples, self._cells, self._gradings)

    def volumes(self) -> Array | float:
        return self._volumes() * super().volumes()

    def averaged(self, values: Array) -> Array:
        widths = [grading.widths[None] for grading in self._gradings]
        if self.cut is None:
            return cellwise(widths, values)
        inside = cellwise(widths, self.cut.fractions)
        return cellwise(widths, values * self.cut.fractions) / inside.clip(min=1e-300)

    def positions(self, axis: int) -> Array:
        count = self._cells.cells[axis]
        return self._gradings[axis].nodes(count) / count

    def stiffness(self, axis: int) -> Array | float:
        entry = self._to_parts(self.anisotropy(axis, axis))
        return entry * self._volumes() / self._lengths(axis) ** 2

    def decode(
        self, samples: SampledProblem, operator: Operator, load: Load, u: Array
    ) -> tuple[NodalField, Mask | None]:
        fine = samples.grid
        values = fine.field()
        at = []
        for grading, n, m in zip(
            self._gradings, self._cells.local_cells, fine.local_cells, strict=True
        ):
            nodes = grading.nodes(n)
            at.append(np.interp(np.linspace(0, n, m + 1), nodes, np.arange(len(nodes))).round(9))
        if fine.rows:
            values[fine.covered] = between(u[self.grid.covered], at)
        means = np.array([self.averaged(each) for each in self._means(operator, load, u)])
        if operator.active is None:
            samples.prescribe(values, fine)
            return NodalField(fine, values, CellMeans(self._cells, means)), None
        active = self.averaged(operator.active.astype(float)) > 0
        reached = self.grid.assemble(operator.active) > 0
        self.grid.exchange(reached)
        defined = np.zeros(fine.padded, bool)
        if fine.rows:
            defined[fine.covered] = between(reached[self.grid.covered].astype(float), at) > 1 - 1e-9
        means[0][~active] = samples.prescribe(values, fine, defined)
        return NodalField(fine, values, CellMeans(self._cells, means)), defined

    def rises(self, moments: Array) -> Array:
        dim = self.grid.dim
        tensors = np.zeros((*self._cells.local_cells, dim, dim))
        for i, j in itertools.product(range(dim), repeat=2):
            tensors[..., i, j] = self.anisotropy(i, j)
        inverse = np.linalg.pinv(tensors, 1e-13, True) if self._is_full else 1 / tensors.clip(1e-99)
        rises = np.zeros(moments.shape)
        for i, j in itertools.product(range(dim), repeat=2):
            if i == j or self._is_full:
                lengths = self._lengths(i) * self._lengths(j)
                rises[i] += self._to_parts(inverse[..., i, j]) * lengths * moments[j]
        A = self.conductivity[self.diffusion.classes] * self._volumes()
        return np.divide(rises, A, out=np.zeros(rises.shape), where=A > 0)

    @property
    def _is_full(self) -> bool:
        return any(i != j for i, j in self.layout.A.anisotropy)

    def _means(self, operator: Operator, load: Load, u: Array) -> list[Array]:
        """List each part's mean of u, and the slopes that give its mean flux."""
        dim = self.grid.dim
        inflows = operator.diffusion.inflows(u, load.slopes)
        rises = self.rises(np.moveaxis(inflows @ (corners(dim) - 0.5), -1, 0))
        if load.slopes is not None:
            rises += load.slopes
        means = [self.cell_values(operator, u)]
        for axis, grading in enumerate(self._gradings):
            means.append(rises[axis] * self._cells.cells[axis] / self._tiled(axis, grading.widths))
        return means

    def _to_parts(self, values: Array) -> Array:
        """Give each part the value of its cell."""
        return _repeated(values, self._counts) if values.ndim else values

    def _tiled(self, axis: int, values: Array) -> Array:
        """Repeat a value for each part along an axis of this rank's cells."""
        return along(np.tile(values, self._cells.local_cells[axis]), axis, self.grid.dim)

    def _lengths(self, axis: int) -> Array:
        """Measure the parts along an axis, in units in which their mean volume is 1."""
        return self._tiled(axis, self._part_lengths()[axis])

    def _part_lengths(self) -> list[Array]:
        unit = math.prod(self._counts) ** (1 / self.grid.dim)
        each = zip(self._gradings, self.layout.sizes, strict=True)
        return [grading.widths * size * unit for grading, size in each]

    def _volumes(self) -> Array:
        return math.prod((self._lengths(axis) for axis in range(self.grid.dim)), start=np.ones(()))

    def _conductances(self) -> Single:
        grid = self._cells
        dim = grid.dim
        table = np.zeros((len(self._conductivity), len(pairs(dim))), np.float32)
        if not grid.rows:
            return table
        where = self.layout.split, grid.rows, 1, grid.periodic
        A = self.layout.A.around(*where)
        K = np.zeros((dim, dim, *A.shape))
        for at, entry in (
            {(i, i): np.ones(()) for i in range(dim)} | self.layout.A.anisotropy
        ).items():
            K[at] = A * (Image(entry).around(*where) if np.ndim(entry) else entry)
        # Below the diagonal, K's place takes the narrowing in the plane of those two axes.
        for i, j in itertools.combinations(range(dim), 2):
            mean = np.sqrt(np.maximum(K[i, i] * K[j, j] - K[i, j] ** 2, 0))
            K[j, i] = at_edges(mean, (i, j))
            if self.layout.A.has_tensors:
                by_axis = at_edges(K[i, i], (i, j)) + at_edges(K[j, j], (i, j))
                K[j, i] = np.maximum(K[j, i], by_axis / 2)
        points = at_points(A) if dim == 3 else np.zeros(A.shape)

        lengths = [self._lengths(axis).ravel() for axis in range(dim)]
        upper = [self._tiled(axis, g.upper).ravel() for axis, g in enumerate(self._gradings)]
        tabulate(K, points, self._counts, lengths, upper, table[1:])
        return table


def _repeated(values: NDArray, counts: Sequence[int]) -> NDArray:
    for axis, count in enumerate(counts):
        values = np.repeat(values, count, axis)
    return values
