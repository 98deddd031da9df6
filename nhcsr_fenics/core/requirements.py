"""The rules for how many cells the exact solution needs. Only `reaction_layers` communicates.

Each rule looks at one feature of a problem on some cells, and returns a `Requirement`. The `Plan`
grants as much of each as the budget allows, and reports the rest.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..elements import integrals
from ..grid.boundary import OutlineConditions
from ..grid.grid import Grid
from ..media.image import Image
from ..networks.gated.choking import choked_part
from ..runtime.arrays import Array
from ..runtime.budget import CELL_BUDGET, CHEAP_CELLS
from ..runtime.mpi import MPI
from .dirichlet_regions import distortion, end_error
from .problem import Problem
from .sampling import sampler_for

TARGET_ERROR = 0.01
"""The relative error of a rate that the rules aim at."""
FEWEST_ACROSS = 12
"""The cells across a well or an electrode that resolve it. Twice as many are taken, if cheap."""

_GATED_ASPECT = 1.5
"""The longest side of a cell over its shortest that the gated elements are trained for."""
_FEWEST_CELLS = {2: 64**2, 3: 24**3}
"""Smaller images are split up to this many cells, on which a smooth field is resolved."""
_FEWEST_CUT_CELLS = {2: 128**2, 3: 40**3}
"""An outline that may cut through the corners of the medium takes at least this many cells."""
_FEWEST_CUT_CELLS_IF_SMALL = {2: 256**2, 3: 40**3}
"""The same for an image of fewer than `_FEWEST_CELLS` pixels, in which each corner counts more."""
_CHOKED_FRACTION = 0.02
"""A volume is split if more of its conductors are choked. Random voxels have up to 0.014."""


@dataclass(frozen=True)
class Requirement:
    """What one feature of a problem needs.

    Attributes:
        cells: Into how many cells each present cell should be split, along each axis.
        reason: What is wrong with the answer if that is not done. It is empty for a requirement
            that only improves an acceptable answer.
        budget: The most cells that the whole grid may have for this requirement's sake.
    """

    cells: float
    reason: str = ""
    budget: int = CHEAP_CELLS

    def granted(self, cells: tuple[int, ...]) -> int:
        """Return the split of these cells that comes as near to the requirement as is allowed."""
        return max(1, math.ceil(min(self.cells, largest_split(cells, self.budget))))


def largest_split(cells: tuple[int, ...], budget: int) -> int:
    """Find the largest equal split along all axes that keeps these cells within a budget."""
    return int((budget / math.prod(cells)) ** (1 / len(cells)))


def square_cells(A: Image, lengths: Array) -> tuple[int, ...]:
    """Find the smallest split of a pixel of these lengths that suits the gated elements.

    The cells must be nearly square, there must be enough of them for a smooth field, and in 3D few
    of them may be choked: touched by other conductors at all four corners of a face.
    """
    for shortest in itertools.count(1):
        ratios = lengths / lengths.min() * shortest
        roundings = [{math.floor(ratio + 1e-9), math.ceil(ratio - 1e-9)} for ratio in ratios]
        for split in sorted(itertools.product(*roundings), key=math.prod):
            cell = lengths / split
            are_enough = A.size * math.prod(split) >= _FEWEST_CELLS[A.ndim]
            are_square = cell.max() <= _GATED_ASPECT * cell.min() * (1 + 1e-9)
            is_open = A.ndim == 2 or choked_part(A, split) < _CHOKED_FRACTION
            if are_enough and are_square and is_open:
                return split
    raise AssertionError


def patch_ends(problem: Problem, cells: tuple[int, ...]) -> Iterator[Requirement]:
    """Resolve the singularities where a Dirichlet patch ends on a side."""
    error = end_error(problem, cells)
    yield Requirement(error / TARGET_ERROR)
    yield Requirement(
        error / (5 * TARGET_ERROR),
        "a Dirichlet patch, or the gap between two patches, is only a few cells wide. The exact "
        f"solution is singular at its ends, so a flow rate may be {error:.0%} too high: take a "
        "larger alpha, or a finer scan if its pixels are samples or means",
        CELL_BUDGET,
    )


def nested_regions(problem: Problem, cells: tuple[int, ...], least: int) -> int:
    """Find the smallest split from `least` on whose nodes lie where the Dirichlet regions end."""
    for split in range(least, largest_split(cells, CELL_BUDGET) + 1):
        if distortion(problem, tuple(split * n for n in cells)) <= TARGET_ERROR:
            return split
    return least


def outline_features(
    conditions: OutlineConditions, A: Image, cells: tuple[int, ...]
) -> Iterator[Requirement]:
    """Resolve the boundary of a domain that does not fill its box.

    Args:
        conditions: The boundary, and the conditions on it.
        A: The medium.
        cells: The present cells along each axis.
    """
    outline = conditions.shape
    if not A.is_uniform or A.has_tensors:
        fewest = _FEWEST_CUT_CELLS
        if A.size < _FEWEST_CELLS[A.ndim]:
            fewest = _FEWEST_CUT_CELLS_IF_SMALL
        shortfall = fewest[A.ndim] / math.prod(cells)
        yield Requirement(shortfall ** (1 / A.ndim) * (1 - 1e-9), budget=CELL_BUDGET)
    if outline.has_singular_ends:
        yield Requirement(math.inf)
    yield Requirement(2 * FEWEST_ACROSS / outline.narrowest(cells, conditions.is_open))


def reaction_layers(problem: Problem, grid: Grid) -> Requirement:
    """Resolve the length sqrt(A / c), over which a reaction makes a disturbance decay."""
    sampler = sampler_for(problem, grid)
    c = integrals.means([sampler.datum(term) for term in problem.reaction], grid)
    if c is None:
        return Requirement(1)
    split = tuple(np.floor_divide(grid.cells, problem.A.shape))
    A = problem.A.around(split, grid.rows, 0)
    ratio = grid.comm.allreduce((c[A > 0] / A[A > 0]).max(initial=0), MPI.MAX)
    return Requirement(3 * math.sqrt(ratio * grid.unit / math.prod(grid.cells)))
