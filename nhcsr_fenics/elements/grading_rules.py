"""Into how many parts `GradedElements` cut each cell. The rules are fits to converged solves."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..grid.grading import Grading
from ..media.image import Image
from ..runtime.arrays import Array

__all__ = ["Cuts", "cuts", "fewest_parts", "least_split", "needs_grading"]

_SQUARES = 9
"""A long pixel is split into squares or cubes, for `gated`, if that takes at most so many."""
_CHEAP = 150_000
"""So many cells are spent whether or not they are needed."""
_AFFORDABLE = {2: 4_300_000, 3: 12_000_000}
_FEWEST = {2: 32, 3: 8}
"""Small images are first split into this many cells a side, on which fluxes are given."""
_LONG = 4.0
"""From this aspect on, the layers along a cell's short faces matter more than its corners."""
_FLAT_CUTS = {2: ((1, 3), (1, 5), (2, 5), (2, 7)), 3: ((1, 3), (1, 4), (2, 5), (2, 7))}
"""A long cell's parts along its shortest side and along a long one, from mild media to ragged."""
_AIM = {2: 0.004, 3: 0.015}
"""The error of the conductivity that the cuts for tensors aim at."""


class Cuts(NamedTuple):
    """A grading for each axis, and about the error of a conductivity that they leave."""

    gradings: list[Grading]
    error: float


def needs_grading(A: Image, lengths: Array) -> bool:
    """Tell whether `gated` cannot take pixels of these lengths, or only at too high a cost."""
    squares = np.ceil(lengths / lengths.min() / 1.5 - 1e-9).prod()
    return A.has_tensors or (squares > _SQUARES and squares * A.size > _CHEAP)


def least_split(A: Image) -> tuple[int, ...]:
    """Split a small image so that it has enough cells along each axis."""
    return tuple(-(-_FEWEST[A.ndim] // n) for n in A.shape)


def fewest_parts(lengths: Array) -> tuple[int, ...]:
    """Count the parts that a cell is cut into at the least."""
    aspects = lengths / lengths.min()
    return tuple(g.parts for g in _flat(aspects, *_FLAT_CUTS[len(lengths)][0]))


def cuts(A: Image, split: tuple[int, ...], lengths: tuple[float, ...]) -> Cuts:
    """Cut the cells of a split image, which have these lengths once the medium is stretched."""
    cells = A.size * math.prod(split)
    aspects = np.divide(lengths, min(lengths))
    if A.has_tensors and aspects.max() < _LONG:
        return _for_tensors(A, cells, min(split), aspects)

    roughness = _roughness(A)
    options = [_flat(aspects, *counts) for counts in _FLAT_CUTS[A.ndim]]
    parts = [math.prod(grading.parts for grading in option) for option in options]
    wanted = int(roughness > 1.7) + int(roughness > 3.5 or A.porosity < 1)
    free = [k for k, n in enumerate(parts) if n <= 14 or n * cells <= _CHEAP]
    fitting = [k for k, n in enumerate(parts) if n * cells <= _AFFORDABLE[A.ndim]]
    level = min(max([wanted, *free]), max(fitting, default=0))
    is_choked = wanted == 2 and level < 2
    return Cuts(options[level], 0.1 if is_choked else 0.01)


def _flat(aspects: Array, short: int, long: int) -> list[Grading]:
    """Start each long side with a part that lies between the shortest side and its own length."""
    gradings = []
    for aspect in short * aspects:
        count = min(long, round(aspect))
        first = max(0.7, 0.2 * aspect ** (2.1 / count)) / aspect
        gradings.append(Grading.geometric(count, first, 0.45 if count % 2 else 0.25))
    return gradings


def _for_tensors(A: Image, cells: int, split: int, aspects: Array) -> Cuts:
    twist = _twist(A)
    needed = math.ceil((0.2 * twist / _AIM[A.ndim]) ** (2 / 3) / split)
    cheap, most = (
        int((budget / cells / aspects.prod()) ** (1 / A.ndim))
        for budget in (_CHEAP, _AFFORDABLE[A.ndim])
    )
    count = max(min(max(needed, cheap, 2), most), 1)
    counts = np.rint(count * aspects).astype(int)
    first = 0.75 / count**1.2 / aspects
    gradings = [Grading.geometric(n, x, 0.1) for n, x in zip(counts, first, strict=True)]
    return Cuts(gradings, 0.2 * twist / (count * split) ** 1.5)


def _roughness(A: Image) -> float:
    """Measure the jumps of log A between conducting neighbours, along the roughest axis."""
    with np.errstate(all="ignore"):
        logs = [np.log(A.along(axis)[...]) for axis in range(A.ndim if A.has_tensors else 1)]
        jumps = [np.diff(log, axis=axis) for log in logs for axis in range(A.ndim)]
    squares = [np.square(jump[np.isfinite(jump)]) for jump in jumps]
    return math.sqrt(max((each.mean() for each in squares if each.size), default=0))


def _twist(A: Image) -> float:
    """Measure how singular the corners are: the rms of the squared log of their cross ratios."""
    with np.errstate(divide="ignore"):
        sizes = np.log(A[...]).clip(min=-100)
    worst = 0.0
    for i, j in itertools.combinations(range(A.ndim), 2):
        first, second = (A.anisotropy[k, k] / A.stretch[k] for k in (i, j))
        mixed = A.anisotropy.get((i, j), 0.0) / math.sqrt(A.stretch[i] * A.stretch[j])
        # The tensor's logarithm in this plane, less its trace, as a complex number.
        skew = np.broadcast_to((first - second + 2j * mixed) / (first + second), A.shape)
        logs = skew * np.arctanh(np.abs(skew).clip(1e-9, 1 - 1e-9)) / np.abs(skew).clip(1e-9)
        # The narrowed links take care of most of a contrast in size.
        twists = np.maximum(_cross_ratios(logs, i, j), _cross_ratios(sizes, i, j).clip(max=1.5))
        worst = max(worst, math.sqrt(np.sum(twists**4) / max(twists.size, 1)))
    return worst


def _cross_ratios(logs: np.ndarray, first: int, second: int) -> Array:
    return np.abs(np.diff(np.diff(logs, axis=first), axis=second)) / 2
