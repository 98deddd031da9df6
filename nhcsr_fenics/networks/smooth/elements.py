"""The element of a pixel beside a smooth interface: a positive link between each two corners.

Links of one sign keep u within its bounds, and suit multigrid. Arrays run over pixels along their
last axis, each as its `Window` has turned it, and hold the elements for A = 1.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...grid.cell import corners, pairs
from ...media.image import Phases
from ...runtime.arrays import Array, Index, Mask, Single
from ...runtime.compilation import jit
from ..backend import Weights, beside, library
from ..gated.elements import BUBBLE
from ..gated.features import roots
from ..gated.network import respond
from .network import WINDOW, outputs

__all__ = [
    "OPEN",
    "Element",
    "Seen",
    "beside_solid",
    "is_curved",
    "learned",
    "plain",
    "prepared",
    "see",
    "straddling",
    "variations",
]

OPEN = 1e-6
"""The least part of its conductance that a link keeps, so that no matrix is singular."""
_DIAGONAL = 0.02
"""A link across a face or the cell starts training at this part of an edge's."""


class Element(NamedTuple):
    """Arrays, or in training tensors.

    Attributes:
        links: `[pair, pixel]`.
        weights: `[corner, pixel]`: the load weights.
        bubble: `[1, pixel]`.
        doubt: `[1, pixel]`: the relative error that the pixels leave open in what it conducts.
    """

    links: Any
    weights: Any
    bubble: Any
    doubt: Any


class Seen(NamedTuple):
    """Some pixels, each as it was turned.

    Attributes:
        inputs: `[feature, pixel]`.
        fade: The factor on the outputs. It falls to 0 with the contrast.
    """

    inputs: Single
    fade: Single
    turn: Index


def variations(block: NDArray, reach: int) -> NDArray[np.uint8]:
    """Set bit `axis` where the 3^d pixels around one vary along it, less `reach` on every side."""
    block = block[(slice(reach - 1, 1 - reach or None),) * block.ndim]
    found = np.zeros(np.subtract(block.shape, 2), np.uint8)
    for axis in range(block.ndim):
        varies = _shifted(block, axis, 0, 1) != _shifted(block, axis, 1, 1)
        for other in range(block.ndim):
            spare = 1 if other == axis else 2
            parts = [_shifted(varies, other, k, spare) for k in range(spare + 1)]
            varies = functools.reduce(np.logical_or, parts)
        found |= varies.view(np.uint8) << axis
    return found


def is_curved(varied: NDArray[np.uint8]) -> Mask:
    """Mark the pixels whose surroundings are not layers. The others' elements have closed forms."""
    return varied & (varied - np.uint8(1)) > 0


def prepared(block: Array, phases: Phases | None) -> Single:
    """Make the image for `see`, from A or for means from the shares."""
    return roots(block) if phases is None else block.astype(np.float32) + np.float32(1)


def see(
    image: Single, at: NDArray[np.int64], lengths: tuple[float, ...], phases: Phases | None
) -> Seen:
    """Return what the network sees of the pixels at some flat indices."""
    window = WINDOW["samples" if phases is None else "means", image.ndim]
    turn, near = window.turns(image, at, lengths)
    others = list(np.log(lengths) * 2)
    if phases is not None:
        others += [3 * phases.worse**0.5, np.log(phases.worse + 1e-5) / 4, phases.is_restored, 0]
    inputs = np.empty((len(near) + len(others), len(at)), np.float32)
    inputs[len(near) :] = np.reshape(others, (-1, 1))
    if phases is None:
        contrast = _ratios(near, inputs)
    else:
        inputs[: len(near)] = 2 * near - 3
        own = near[len(near) // 2] - 1
        inputs[-1] = np.log((own + 1e-3) / (1.001 - own)) / 4
        contrast = np.full(len(at), 1 - phases.worse, np.float32)
    return Seen(inputs, contrast / (contrast + np.float32(0.1)), turn)


def plain(lengths: tuple[float, ...]) -> Element:
    """Return the element of a uniform medium, which has links along its edges only."""
    dim = len(lengths)
    apart = np.abs(_steps(dim))
    links = (apart.sum(1) == 1) * 2 ** (1 - dim) / (apart @ np.square(lengths))
    parts = links, np.full(2**dim, 0.5**dim), [BUBBLE], [0]
    return Element(*(np.array(part, np.float32)[:, None] for part in parts))


def learned(weights: Weights, seen: Seen, lengths: tuple[float, ...]) -> Element:
    """Run the network, with NumPy or with torch."""
    like = weights["layers.0.bias"]
    xp = library(like)
    fade = beside(like, seen.fade)
    factors = xp.exp((respond(weights, beside(like, seen.inputs)) * fade).clip(-14, 8))
    ends = np.cumsum([0, *outputs(len(lengths))]).tolist()
    links, loads, bubble, doubt = (factors[a:b] for a, b in itertools.pairwise(ends))
    edges, diagonals = (beside(like, part) for part in _starts(lengths))
    links = links * (edges + diagonals * fade**2)
    return Element(links, loads / loads.sum(0), BUBBLE * bubble, 0.3 * doubt * fade)


def beside_solid(element: Element, seen: Seen) -> Element:
    """Fit learned elements for sources beside a zero phase, which training has none of.

    A corner that lies in the solid gets no more of a source than its links, and the other pixels
    around it, can carry away.
    """
    dim = len(element.weights).bit_length() - 1
    steps = WINDOW["means", dim].steps
    is_end = (pairs(dim) == np.arange(2**dim)[:, None, None]).any(-1)
    is_around = ((steps == 0) | (steps == 2 * corners(dim)[:, None] - 1)).all(-1) & steps.any(1)
    shares = (seen.inputs[: len(steps)] + 1) / 2
    weights = element.weights
    for which, values in (is_end, element.links), (is_around, shares**2 + 1e-6):
        held = which.astype(np.float32) @ values
        weights = np.minimum(weights, 3 * held / held.sum(0))
    bubble = np.minimum(element.bubble, np.float32(BUBBLE))
    return element._replace(weights=weights / weights.sum(0), bubble=bubble)


def straddling(
    block: Array, at: NDArray[np.int64], axis: int, lengths: tuple[float, ...], phases: Phases
) -> Element:
    """Return the elements, not turned, of grey pixels that hold a plane interface across an axis.

    Across it the phases are in series. Along it they are in parallel, on the better one's side.
    """
    dim = len(lengths)
    worse = phases.worse
    step = block.strides[axis] // block.itemsize
    share = block.take(at)
    mean = worse + (1 - worse) * share
    in_series = (worse / (1 - share + worse * share) / mean).clip(min=OPEN)
    is_high = block.take(at + step) > block.take(at - step)
    on_better_side = corners(dim)[:, axis, None] == is_high
    lateral = np.where(on_better_side, 2 - in_series, in_series)
    is_across = _steps(dim)[:, axis, None] != 0
    uniform = plain(lengths)
    links = uniform.links * np.where(is_across, in_series, lateral[pairs(dim)[:, 0]])
    # The worse phase has sources only if it conducts, and its own node then takes a part of them.
    far = (1 - share) ** 2 / (1 - share + worse * share) + share * in_series if worse else OPEN
    weights = uniform.weights * np.where(on_better_side, 2 - far, far)
    ones = np.ones((1, len(at)))
    return Element(links, weights, BUBBLE * ones, 0 * ones)


def _steps(dim: int) -> NDArray[np.int64]:
    """Return `[pair, axis]`: from the first corner of each pair to the second."""
    return np.diff(corners(dim)[pairs(dim)], axis=1)[:, 0]


@functools.lru_cache(maxsize=8)
def _starts(lengths: tuple[float, ...]) -> tuple[Single, Array]:
    edges = plain(lengths).links
    squares = np.square(_steps(len(lengths)) * lengths).sum(1, keepdims=True)
    return edges, (edges == 0) * _DIAGONAL / squares


def _shifted(values: NDArray, axis: int, start: int, spare: int) -> NDArray:
    """Take all but `spare` layers across an axis, from `start` on."""
    return values[(slice(None),) * axis + (slice(start, start - spare or None),)]


@jit
def _ratios(near: Single, out: Single) -> Single:
    """Compare each neighbour with the pixel itself. Return the largest contrast."""
    own = near[len(near) // 2]
    largest = np.zeros(len(own), np.float32)
    for k in range(len(near)):
        other, target = near[k], out[k]
        for i in range(len(own)):
            target[i] = (other[i] - own[i]) / (other[i] + own[i])
        for i in range(len(own)):
            largest[i] = max(largest[i], abs(target[i]))
    return largest
