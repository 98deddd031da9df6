"""The pixel-grid solve of the exact solution, which is the same however the pixels are split."""

import itertools
import math

from mpi4py import MPI

import numpy as np

from ..elements import integrals
from ..grid.interpolation import resampled
from ..image import Image
from ..network.gated.choking import choked_part
from ..pixel import Array
from ..problem.equation import Problem
from ..problem.samples import Samples
from .base import Tolerance
from .pixel_grid import PixelGrid, check_fits

__all__ = ["ExactPixelGrid", "near_square"]

_ASPECT = 1.5
"""The longest side over the shortest that `gated` is trained for."""
_FEWEST = {2: 64**2, 3: 24**3}
"""Smaller images are split up to this many cells, on which smooth fields are resolved."""
_CHOKED = 0.02
"""A volume is split if more of its conductors are choked. Random voxels have up to 0.014."""


class ExactPixelGrid(PixelGrid):
    """Splits the pixels further where a problem needs it, and to estimate its error."""

    def estimate(self, problem: Problem) -> float:
        """Measure the relative change in L2 when every cell is split in two along each axis."""
        grid = self.grid
        solution = self.solve(problem, Tolerance())
        split = tuple(2 * n for n in solution.operator.elements.layout.split)
        check_fits(grid, problem.A, split)
        r = np.floor_divide(grid.cells, problem.A.shape)
        fine = grid.even(grid.comm, problem.A.shape).divided(-(-r // split) * split)
        finer = PixelGrid(self._elements, split, fine, self.stages, reused=False)
        try:
            other = finer.solve(problem, Tolerance()).field.values
        finally:
            finer.close()
        u = solution.field.values[grid.inner]
        change = resampled(other, fine, grid) - u
        where = True if solution.defined is None else solution.defined[grid.inner]
        gap, size = grid.comm.allreduce(np.array([np.sum(v**2, where=where) for v in (change, u)]))
        return math.sqrt(gap / max(size, gap)) if gap else 0.0

    def _split_for(self, samples: Samples) -> tuple[int, ...]:
        """Take more cells where the solution bends within one, up to those of the reference."""
        grid = samples.pixels.divided(self._split)
        most = math.gcd(*np.floor_divide(self.grid.cells, grid.cells).tolist())
        needed = 0.0
        if samples.is_patchy:
            needed = most
        elif (c := integrals.means(samples.reaction, grid)) is not None:
            A = samples.A.around(self._split, grid.rows, 0)
            ratio = grid.comm.allreduce((c[A > 0] / A[A > 0]).max(initial=0), MPI.MAX)
            # A cell must be well short of sqrt(A / c), over which a disturbance decays.
            needed = min(3 * math.sqrt(ratio * grid.unit / math.prod(grid.cells)), most)
        factor = next(k for k in range(1, most + 1) if most % k == 0 and k >= needed)
        return tuple(factor * n for n in self._split)


def near_square(A: Image, lengths: Array) -> tuple[int, ...]:
    """Find the fewest cells in a pixel of these lengths that are nearly square and resolve A."""
    for parts in itertools.count(1):
        ratios = lengths / lengths.min() * parts
        options = itertools.product(*({math.floor(x + 1e-9), math.ceil(x - 1e-9)} for x in ratios))
        for split in sorted(options, key=math.prod):
            cell = lengths / split
            enough = A.size * math.prod(split) >= _FEWEST[A.ndim]
            square = cell.max() <= _ASPECT * cell.min() * (1 + 1e-9)
            if enough and square and (A.ndim == 2 or choked_part(A, split) < _CHOKED):
                return split
    raise AssertionError
