"""The pixel-grid solve of the exact solution, which is the same however the pixels are split."""

import itertools
import math

import numpy as np

from ..elements import integrals
from ..elements.samples import SampledProblem
from ..grid.boundary import OutlineConditions
from ..grid.interpolation import resampled
from ..media.image import Image
from ..networks.gated.choking import choked_part
from ..runtime.arrays import Array
from ..runtime.mpi import MPI
from . import doubts
from .base import Tolerance
from .dirichlet_regions import distortion, end_error
from .pixel_grid import PixelGrid, check_fits
from .problem import Problem
from .reactions import reacting, unresolved
from .solution import Solution

__all__ = ["ExactPixelGrid", "near_square"]

_ASPECT = 1.5
"""The longest side over the shortest that `gated` is trained for."""
_FEWEST = {2: 64**2, 3: 24**3}
"""Smaller images are split up to this many cells, on which smooth fields are resolved."""
_CHOKED = 0.02
"""A volume is split if more of its conductors are choked. Random voxels have up to 0.014."""
_SETTLED = 0.01
"""Cells are halved until what reacts in them changes by less than this part."""
_AFFORDABLE = 5_000_000
"""They are not halved beyond this many."""
_CHEAP = 300_000
"""Up to this many cells are spent on the singular ends of Dirichlet patches."""
_FEWEST_CUT = {2: 256**2, 3: 40**3}
"""An outline takes at least this many cells where it may cut through corners of the medium."""
_AMPLE = 24
"""The cells across a region with a condition that are taken, where they are cheap."""


class ExactPixelGrid(PixelGrid):
    """Splits the pixels further where a problem needs it, and to estimate its error."""

    _finer: "ExactPixelGrid | None" = None

    def solution(self, problem: Problem, tol: Tolerance, guess: Solution | None = None) -> Solution:
        """Solve on a finer reference grid, if the ends of Dirichlet regions need one."""
        cells = np.array(self.grid.cells)
        cheap, most = (int((n / cells.prod()) ** (1 / len(cells))) for n in (_CHEAP, _AFFORDABLE))
        least = max(1, min(cheap, math.ceil(end_error(problem, self.grid.cells) / _SETTLED)))
        nesting = (
            k for k in range(least, most + 1) if distortion(problem, tuple(k * cells)) <= _SETTLED
        )
        factor = next(nesting, least)
        if problem.outline is not None:
            factor = _for_outline(problem.outline, problem.A, self._split)
        if factor == 1:
            return super().solution(problem, tol, guess)
        if self._finer is None or self._finer.grid.cells != tuple(factor * cells):
            self.close()
            grid = self.grid.divided((factor,) * len(cells))
            split = tuple(factor * n for n in self._split)
            self._finer = ExactPixelGrid(self._elements, split, grid, self.stages, self._reused)
        return PixelGrid.solution(self._finer, problem, tol, guess)

    def close(self) -> None:
        super().close()
        if self._finer is not None:
            self._finer.close()

    def estimate(self, problem: Problem) -> float:
        """Measure the relative change in L2 when every cell is split in two along each axis."""
        solution, _ = self._checked(problem, self.solution(problem, Tolerance()), Tolerance())
        finer = self._halved(problem, solution, Tolerance()).field
        grid = solution.field.grid
        u = solution.field.values[grid.inner] / problem.magnitude
        change = resampled(finer.values, finer.grid, grid) / problem.magnitude - u
        where = True if solution.defined is None else solution.defined[grid.inner]
        gap, size = grid.comm.allreduce(np.array([np.sum(v**2, where=where) for v in (change, u)]))
        return math.sqrt(gap / max(size, gap)) if gap else 0.0

    def _checked(
        self, problem: Problem, solution: Solution, tol: Tolerance
    ) -> tuple[Solution, list[str]]:
        """Halve the cells for as long as a reaction's layers are thinner than they are."""
        found = [doubts.thin_conditions(solution), doubts.patch_ends(problem, solution)]
        found += [solution.operator.elements.doubt(), *doubts.on_outline(problem, solution)]
        if unresolved(solution) <= 2 * _SETTLED:
            return solution, found
        change = math.inf
        while change > _SETTLED:
            cells = math.prod(solution.operator.grid.cells)
            halvings = math.floor(math.log(_AFFORDABLE / cells, 2**problem.A.ndim))
            # A halving leaves a quarter of the change at best.
            if halvings < 1 or _SETTLED * 4**halvings < change < math.inf:
                found.append(
                    "a reaction or time step acts within layers much thinner than a pixel, which "
                    "the cells that we can afford do not resolve. What they take up may be far "
                    "off, and u may overshoot: take a longer step, or split the pixels yourself"
                )
                break
            before = reacting(solution)
            solution = self._halved(problem, solution, tol)
            after = reacting(solution)
            own = np.array([np.abs(after - before).sum(), np.abs(after).sum()])
            gap, size = self.grid.comm.allreduce(own)
            change = gap / size if unresolved(solution) > _SETTLED else 0.0
        return solution, found

    def _halved(self, problem: Problem, solution: Solution, tol: Tolerance) -> Solution:
        """Solve again with every cell split in two along each axis, keeping no set-up."""
        split = tuple(2 * n for n in solution.operator.elements.layout.split)
        check_fits(self.grid, problem.A, split)
        r = np.floor_divide(solution.field.grid.cells, problem.A.shape)
        fine = solution.samples.pixels.divided(-(-r // split) * split)
        finer = PixelGrid(self._elements, split, fine, self.stages, reused=False)
        try:
            return finer.solution(problem, tol)
        finally:
            finer.close()

    def _split_for(self, samples: SampledProblem) -> tuple[int, ...]:
        """Take more cells where the solution bends within one, up to those of the reference."""
        grid = samples.pixels.divided(self._split)
        most = math.gcd(*np.floor_divide(self.grid.cells, grid.cells).tolist())
        needed = 0.0
        if samples.is_patchy or samples.points is not None:
            needed = most
        elif (c := integrals.means(samples.reaction, grid)) is not None:
            A = samples.A.around(self._split, grid.rows, 0)
            ratio = grid.comm.allreduce((c[A > 0] / A[A > 0]).max(initial=0), MPI.MAX)
            # A cell must be well short of sqrt(A / c), over which a disturbance decays.
            needed = min(3 * math.sqrt(ratio * grid.unit / math.prod(grid.cells)), most)
        factor = next(k for k in range(1, most + 1) if most % k == 0 and k >= needed)
        return tuple(factor * n for n in self._split)


def _for_outline(stated: OutlineConditions, A: Image, split: tuple[int, ...]) -> int:
    """Find by how much to divide the cells of a split image, so that they resolve an outline."""
    outline = stated.shape
    cells = np.multiply(A.shape, split)
    dim = len(cells)
    cheap, most = (int((n / cells.prod()) ** (1 / dim)) for n in (_CHEAP, _AFFORDABLE))
    fewest = 1 if A.is_uniform and not A.has_tensors else _FEWEST_CUT[dim]
    factor = math.ceil((fewest / cells.prod()) ** (1 / dim) * (1 - 1e-9))
    if outline.has_singular_ends:
        factor = max(factor, cheap)
    narrowest = outline.narrowest(tuple(cells), stated.is_open)
    for across, limit in ((_AMPLE, cheap), (doubts.NARROW, most)):
        factor = max(factor, min(math.ceil(across / narrowest), limit))
    while 2 * factor <= most and outline.thin(tuple(factor * cells)) > doubts.THIN:
        factor *= 2
    return factor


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
