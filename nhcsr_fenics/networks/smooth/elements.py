"""The element of a pixel near a smooth interface, with a positive link between any two corners.

Positive links give a discrete maximum principle, and suit multigrid. The elements are for A = 1,
and for pixels that their `Window` has turned. Arrays run over pixels along their last axis.
`lengths` are a pixel's sizes along the array axes, and have the product 1.

Every function takes NumPy arrays or torch tensors. The `worse` of some `Phases` is a number, or has
one value for each pixel.
"""

import functools
import itertools
import operator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...grid.cell import corners, pairs
from ...media.image import Phases
from ...runtime.arrays import Array, Index, Mask, Single, strides
from ...runtime.compilation import jit
from ...runtime.libraries import beside, constant, is_tensor, library
from ..backend import Weights
from ..gated.elements import BUBBLE
from ..gated.network import respond
from .network import WINDOW, outputs

OPEN = 1e-6
"""The least fraction of its conductance that a link keeps, so that no matrix is singular."""
_DIAGONAL = 0.02
"""Before training, a diagonal link has this conductance, divided by its squared length."""
_ZERO = 1e-18
"""Stands for the square root of A = 0, so that the contrast of two solids is defined."""


class Element(NamedTuple):
    """The elements of some pixels, as NumPy arrays or as torch tensors.

    Attributes:
        links: The conductances between the corners, `[pair, pixel]`.
        weights: The shares of a pixel's source that its corners get, `[corner, pixel]`.
        bubble: How far a unit source raises a pixel's mean above its corners, `[1, pixel]`.
        doubt: The relative error of a pixel's conductance that the scan's resolution leaves open,
            `[1, pixel]`.
    """

    links: Any
    weights: Any
    bubble: Any
    doubt: Any


class SmoothInputs(NamedTuple):
    """What the elements of some turned pixels are computed from.

    Attributes:
        inputs: The network's inputs, `[feature, pixel]`.
        fade: The factor on the network's outputs, `[pixel]`. It falls to 0 with the contrast.
        turn: The turn of each pixel, `[pixel]`.
    """

    inputs: Single
    fade: Single
    turn: Index


def variations(block: Any, reach: int, radius: int = 1, first_axis: int = 0) -> Any:
    """Find the axes along which the box of pixels around each pixel varies.

    Args:
        block: Some pixels with a halo.
        reach: The width of that halo, which is at least `radius`.
        radius: How far the box reaches from the pixel. With 1 it has 3 x 3 (x 3) pixels.
        first_axis: The number of leading axes that count blocks, and have no halo.

    Returns:
        For each pixel without the halo, a uint8 whose bit `axis` is set if they vary along it.
    """
    axes = range(first_axis, block.ndim)
    block = block[(..., *[slice(reach - radius, radius - reach or None)] * len(axes))]
    bits = []
    for axis in axes:
        varies = _shifted(block, axis, 0, 1) != _shifted(block, axis, 1, 1)
        for other in axes:
            spare = 2 * radius - (other == axis)
            parts = [_shifted(varies, other, k, spare) for k in range(spare + 1)]
            varies = functools.reduce(operator.or_, parts)
        bits.append(varies.view(library(block).uint8) << axis - first_axis)
    return functools.reduce(operator.or_, bits)


def is_curved(varied: NDArray[np.uint8]) -> Mask:
    """Mark the pixels that have `variations` along several axes, and so need the network.

    The surroundings of the others are layers, and their elements have closed forms.
    """
    return varied & (varied - 1) > 0


def prepared(block: Single, phases: Phases | None) -> Single:
    """Make the positive image that `see` takes: from A, or if there are phases, from the shares."""
    if phases is None:
        return library(block).sqrt(block).clip(min=_ZERO)
    return block + 1


def see(
    image: Single, at: NDArray[np.int64], lengths: tuple[float, ...], phases: Phases | None
) -> SmoothInputs:
    """Compute the network's inputs for some pixels.

    Args:
        image: The result of `prepared`.
        at: The pixels, as flat indices that leave room for the window.
        lengths: A pixel's sizes.
        phases: The two phases if the pixels are means, and None if they are samples.
    """
    window = WINDOW["samples" if phases is None else "means", image.ndim]
    turn, near = window.turns(image, at, lengths)
    xp = library(near)
    places = len(near)
    features = places + len(lengths) + 4 * (phases is not None)
    inputs = xp.empty((features, len(at)), dtype=near.dtype, device=near.device)
    inputs[places : places + len(lengths)] = constant(near, 2 * np.log(lengths)[:, None])
    centre = near[places // 2]
    if phases is not None:
        share = centre - 1
        worse = phases.worse + xp.zeros_like(share)
        inputs[:places] = 2 * near - 3
        inputs[-4] = 3 * xp.sqrt(worse)
        inputs[-3] = xp.log(worse + 1e-5) / 4
        inputs[-2] = phases.is_restored
        inputs[-1] = xp.log((share + 1e-3) / (1.001 - share)) / 4  # The logit resolves the ends.
        # The mean of A is right to first order in a faint contrast, which training never sees.
        contrast = (1 - worse) * (10 * (1 - worse)).clip(max=1)
    elif is_tensor(near):
        inputs[:places] = (near - centre) / (near + centre)
        contrast = xp.amax(abs(inputs[:places]), 0)
    else:
        contrast = _contrasts(near, inputs)
    return SmoothInputs(inputs, contrast / (contrast + 0.1), turn)


@functools.lru_cache(maxsize=64)
def plain(lengths: tuple[float, ...]) -> Element:
    """Return the element of a uniform medium, which has links along its edges only."""
    dim = len(lengths)
    apart = np.abs(_steps(dim))
    links = (apart.sum(1) == 1) * 2 ** (1 - dim) / (apart @ np.square(lengths))
    parts = links, np.full(2**dim, 0.5**dim), [BUBBLE], [0]
    return Element(*(np.array(part, np.float32)[:, None] for part in parts))


def learned(weights: Weights, seen: SmoothInputs, lengths: tuple[float, ...]) -> Element:
    """Run the network. Its outputs are the logarithms of factors on the `plain` element.

    Args:
        weights: The network's weights. The result has their library and their device.
        seen: The result of `see`.
        lengths: A pixel's sizes.
    """
    like = weights["layers.0.bias"]
    xp = library(like)
    inputs, fade = seen.inputs, seen.fade
    if not is_tensor(inputs):
        inputs, fade = beside(like, inputs), beside(like, fade)
    factors = xp.exp((respond(weights, inputs) * fade).clip(-14, 8))
    ends = np.cumsum([0, *outputs(len(lengths))]).tolist()
    links, loads, bubble, doubt = (factors[a:b] for a, b in itertools.pairwise(ends))
    edges, diagonals = (constant(like, part) for part in _initial_links(lengths))
    links = links * (edges + diagonals * fade**2)
    return Element(links, loads / loads.sum(0), BUBBLE * bubble, 0.3 * doubt * fade)


def beside_solid(element: Element, seen: SmoothInputs) -> Element:
    """Limit the load weights and the bubble of learned elements in a scan with a zero phase.

    Training has no sources beside such a phase. A corner that lies in the solid must get no more of
    a source than its links, and the other pixels around it, can carry away.
    """
    dim = len(element.weights).bit_length() - 1
    steps = WINDOW["means", dim].steps
    is_end = (pairs(dim) == np.arange(2**dim)[:, None, None]).any(-1)
    is_around = ((steps == 0) | (steps == 2 * corners(dim)[:, None] - 1)).all(-1) & steps.any(1)
    shares = (seen.inputs[: len(steps)] + 1) / 2
    weights = element.weights
    for which, values in (is_end, element.links), (is_around, shares**2 + 1e-6):
        capacity = constant(values, which, values.dtype) @ values
        weights = library(values).minimum(weights, 3 * capacity / capacity.sum(0))
    bubble = element.bubble.clip(max=BUBBLE)
    return element._replace(weights=weights / weights.sum(0), bubble=bubble)


def is_along(dim: int, axis: int) -> Mask:
    """Mark the pairs of corners that are a pixel's edges along an axis."""
    return (np.abs(_steps(dim)) == np.eye(dim)[axis]).all(1)


def extruded(element: Element, axis: int, lengths: tuple[float, ...]) -> Element:
    """Make elements exact along an axis on which the medium does not vary. They are not turned.

    Such an element is a section's element times a line. Each link is split into its part within the
    section and its part along the axis. The latter are scaled to conduct as the pixel's A does.
    """
    dim = len(lengths)
    ends = corners(dim)[pairs(dim)]
    steps = np.abs(_steps(dim))
    is_axial = is_along(dim, axis)
    # `[pair, 2]`: the corner of the section that each end of a link lies over.
    columns = np.sort(np.delete(ends, axis, -1) @ 2 ** np.arange(dim - 1), 1)
    to_section = (columns[:, None] == columns).all(-1) & (steps[:, axis, None] == 0)
    to_axis = (columns[:, None, :1] == columns).sum(-1) * steps[:, axis] * is_axial[:, None]
    links = element.links
    axial = constant(links, to_axis, links.dtype) @ links
    in_section = constant(links, to_section, links.dtype) @ links
    mirrored = constant(links, np.arange(2**dim) ^ 1 << dim - 1 - axis)
    return element._replace(
        links=in_section / 2 + axial / axial.sum(0) / lengths[axis] ** 2,
        weights=(element.weights + element.weights[mirrored]) / 2,
    )


def straddling(
    block: Array, at: NDArray[np.int64], axis: int, lengths: tuple[float, ...], phases: Phases
) -> Element:
    """Return the elements, not turned, of grey pixels that hold a plane interface.

    Across the interface the phases are in series. Along it they are in parallel, and the links on
    the better phase's side carry most of the flow.

    Args:
        block: The shares of some pixels, with a halo.
        at: The grey pixels, as flat indices into the block.
        axis: The axis that is normal to the interface.
        lengths: A pixel's sizes.
        phases: The two phases.
    """
    dim = len(lengths)
    xp = library(block)
    step = int(strides(block.shape)[axis])
    share = block.take(at)
    worse = phases.worse + xp.zeros_like(share)
    mean = worse + (1 - worse) * share
    in_series = (worse / (1 - share + worse * share) / mean).clip(min=OPEN)
    is_high = block.take(at + step) > block.take(at - step)
    on_better_side = constant(block, corners(dim)[:, axis, None] == 1) == is_high
    lateral = xp.where(on_better_side, 2 - in_series, in_series)
    is_across = constant(block, _steps(dim)[:, axis, None] != 0)
    first_ends = constant(block, pairs(dim)[:, 0])
    uniform = Element(*(constant(block, part) for part in plain(lengths)))
    links = uniform.links * xp.where(is_across, in_series, lateral[first_ends])
    # The worse phase has sources only if it conducts. The corners on its side then take a part.
    far = (1 - share) ** 2 / (1 - share + worse * share) + share * in_series
    far = xp.where(worse > 0, far, OPEN)
    weights = uniform.weights * xp.where(on_better_side, 2 - far, far)
    ones = xp.ones_like(share)[None]
    return Element(links, weights, BUBBLE * ones, 0 * ones)


def _steps(dim: int) -> NDArray[np.int64]:
    """Return the step from the first corner of each pair to the second, `[pair, axis]`."""
    return np.diff(corners(dim)[pairs(dim)], axis=1)[:, 0]


@functools.lru_cache(maxsize=64)
def _initial_links(lengths: tuple[float, ...]) -> tuple[Single, Array]:
    """Return the links `[pair, 1]` that the network scales: the edges', and the diagonals'."""
    edges = plain(lengths).links
    squares = np.square(_steps(len(lengths)) * lengths).sum(1, keepdims=True)
    return edges, (edges == 0) * _DIAGONAL / squares


def _shifted(values: NDArray, axis: int, start: int, spare: int) -> NDArray:
    """Take all but `spare` of an array's layers along an axis, from layer `start` on."""
    return values[(slice(None),) * axis + (slice(start, start - spare or None),)]


@jit
def _contrasts(near: Single, out: Single) -> Single:
    """Write each place's contrast with the middle pixel, and return each window's largest."""
    centre = near[len(near) // 2]
    largest = np.zeros(len(centre), np.float32)
    for k in range(len(near)):
        other, target = near[k], out[k]
        for i in range(len(centre)):
            target[i] = (other[i] - centre[i]) / (other[i] + centre[i])
        for i in range(len(centre)):
            largest[i] = max(largest[i], abs(target[i]))
    return largest
