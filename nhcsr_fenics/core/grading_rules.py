"""Chooses into how many parts `GradedElements` cut each cell, and how thin the first part is.

The rules and their numbers are fits to converged solves of lognormal media, two-phase media,
polycrystals and checkerboards. An *aspect* is the length of a cell's side over its shortest side.
"""

import itertools
import math

import numpy as np

from ..grid.grading import Grading
from ..media.image import Image
from ..runtime.arrays import Array
from ..runtime.budget import CELL_BUDGET, CHEAP_CELLS

_MOST_CUBES = 9
"""A long pixel is split into squares or cubes for `gated`, if that takes at most so many."""
_CHEAP_PARTS = CHEAP_CELLS // 2
"""So many parts are used even if they are not needed. A part costs about as much as two cells."""
_FEWEST_CELLS = {2: 32, 3: 8}
"""Small images are first split into so many cells along each axis, on which fluxes are given."""
_FLAT_ASPECT = 4.0
"""From this aspect on, the boundary layers at a cell's short faces matter more than its corners."""
_FLAT_COUNTS = {2: ((1, 3), (1, 5), (2, 5), (2, 7)), 3: ((1, 3), (1, 4), (2, 5), (2, 7))}
"""The parts along a flat cell's shortest side and along a long one, from mild media to rough."""
_TARGET_ERROR = {2: 0.004, 3: 0.015}
"""The relative error of the conductivity that the gradings for tensors aim at."""

Gradings = tuple[list[Grading], float]
"""A grading for each axis, and the relative error of a conductivity that is expected with them."""


def needs_grading(A: Image, lengths: Array) -> bool:
    """Tell whether `gated` cannot take pixels of these lengths, or only at too high a cost."""
    cubes = np.ceil(lengths / lengths.min() / 1.5 - 1e-9).prod()
    return A.has_tensors or (cubes > _MOST_CUBES and cubes * A.size > _CHEAP_PARTS)


def least_split(A: Image) -> tuple[int, ...]:
    """Return the number of cells in a pixel that gives a small image enough along each axis."""
    return tuple(-(-_FEWEST_CELLS[A.ndim] // n) for n in A.shape)


def fewest_parts(lengths: Array) -> tuple[int, ...]:
    """Return the least number of parts along each axis of a cell that has these lengths."""
    gradings = _for_flat_cells(lengths / lengths.min(), *_FLAT_COUNTS[len(lengths)][0])
    return tuple(grading.parts for grading in gradings)


def choose_gradings(A: Image, split: tuple[int, ...], lengths: tuple[float, ...]) -> Gradings:
    """Choose the gradings that a medium needs, as far as they are affordable.

    Args:
        A: The image.
        split: The number of cells in a pixel, along each axis.
        lengths: A cell's side lengths, once the medium is stretched to be nearly isotropic.
    """
    cells = A.size * math.prod(split)
    aspects = np.divide(lengths, min(lengths))
    if A.has_tensors:
        # The stretch follows the tensors. The parts must not, as a gradient holds them fixed.
        aspects = aspects.round(2)
    if A.has_tensors and aspects.max() < _FLAT_ASPECT:
        return _for_tensors(A, cells, min(split), aspects)

    roughness = _roughness(A)
    levels = [_for_flat_cells(aspects, *counts) for counts in _FLAT_COUNTS[A.ndim]]
    parts = [math.prod(grading.parts for grading in gradings) for gradings in levels]
    needed = int(roughness > 1.7) + int(roughness > 3.5 or A.porosity < 1)
    cheap = [k for k, n in enumerate(parts) if n <= 14 or n * cells <= _CHEAP_PARTS]
    affordable = [k for k, n in enumerate(parts) if n * cells <= CELL_BUDGET]
    level = min(max([needed, *cheap]), max(affordable, default=0))
    is_too_coarse = needed == 2 and level < 2
    return levels[level], 0.1 if is_too_coarse else 0.01


def _for_flat_cells(aspects: Array, short: int, long: int) -> list[Grading]:
    """Cut a cell's shortest side into `short` parts, and each other side into at most `long`.

    The length of a long side's first part lies between the shortest side and the long side itself.
    """
    gradings = []
    for aspect in short * aspects:
        count = min(long, round(aspect))
        first_width = max(0.7, 0.2 * aspect ** (2.1 / count)) / aspect
        gradings.append(Grading.geometric(count, first_width, 0.45 if count % 2 else 0.25))
    return gradings


def _for_tensors(A: Image, cells: int, split: int, aspects: Array) -> Gradings:
    """Grade nearly cubic cells. With n parts along a pixel, the error is 0.2 twist / n^1.5."""
    twist = _twist(A)
    needed = math.ceil((0.2 * twist / _TARGET_ERROR[A.ndim]) ** (2 / 3) / split)
    budgets = _CHEAP_PARTS, CELL_BUDGET
    cheap, most = (int((parts / cells / aspects.prod()) ** (1 / A.ndim)) for parts in budgets)
    count = max(min(max(needed, cheap, 2), most), 1)
    counts = np.rint(count * aspects).astype(int)
    first_widths = 0.75 / count**1.2 / aspects
    gradings = [Grading.geometric(n, x, 0.1) for n, x in zip(counts, first_widths, strict=True)]
    return gradings, 0.2 * twist / (count * split) ** 1.5


def _roughness(A: Image) -> float:
    """Return the rms jump of log A between conducting neighbours, along the roughest axis."""
    with np.errstate(all="ignore"):
        logs = [np.log(A.along(axis)[...]) for axis in range(A.ndim if A.has_tensors else 1)]
        jumps = [np.diff(log, axis=axis) for log in logs for axis in range(A.ndim)]
    squares = [np.square(jump[np.isfinite(jump)]) for jump in jumps]
    return math.sqrt(max((values.mean() for values in squares if values.size), default=0))


def _twist(A: Image) -> float:
    """Measure how singular the corners are: the rms of their squared `_log_cross_ratios`."""
    with np.errstate(divide="ignore"):
        log_sizes = np.log(A[...]).clip(min=-100)
    worst = 0.0
    for i, j in itertools.combinations(range(A.ndim), 2):
        first, second = (A.anisotropy[k, k] / A.stretch[k] for k in (i, j))
        mixed = A.anisotropy.get((i, j), 0.0) / math.sqrt(A.stretch[i] * A.stretch[j])
        # The traceless part of the tensor's logarithm in this plane, as a complex number.
        skew = np.broadcast_to((first - second + 2j * mixed) / (first + second), A.shape)
        logs = skew * np.arctanh(np.abs(skew).clip(1e-9, 1 - 1e-9)) / np.abs(skew).clip(1e-9)
        # The narrowed links take care of most of a contrast in size, so its share is capped.
        of_sizes = _log_cross_ratios(log_sizes, i, j).clip(max=1.5)
        twists = np.maximum(_log_cross_ratios(logs, i, j), of_sizes)
        worst = max(worst, math.sqrt(np.sum(twists**4) / max(twists.size, 1)))
    return worst


def _log_cross_ratios(logs: np.ndarray, first: int, second: int) -> Array:
    """Return |log(a c / (b d))| / 2 for the four pixels around each node in a plane of two axes."""
    return np.abs(np.diff(np.diff(logs, axis=first), axis=second)) / 2
