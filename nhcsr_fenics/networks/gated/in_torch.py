"""The features and the elements of `gated` in torch, for gradients, training and GPUs.

`features` and `elements` explain the quantities, and compute the same ones with Numba. Here they
are differentiable, and no operation waits for the device. Tensors run over many pixels along their
last axis, and keep the type of the windows.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from ...grid.cell import pairs
from ...runtime.arrays import Array
from ...runtime.libraries import constant
from ..backend import Weights, layer
from .choking import BEYOND, FACES
from .elements import BUBBLE, modes, outputs, plain_element, real_columns
from .features import ROUNDING, SHUT, WINDOW, ZERO, GatedInputs, place_tables
from .network import respond

_LOG_ZERO = math.log(ZERO) + 1e-5


def unturned_elements(
    weights: Weights, near: Tensor, lengths: tuple[float, ...], strength: float
) -> Tensor:
    """Compute the elements of windows that are not turned, in the orientation of the image.

    The arguments and the result are those of `unit_elements`. Windows in float64 ask for an answer
    that is smooth in A, so turns that nearly tie are blended, and the features' kinks are rounded.
    """
    window: Any = WINDOW[len(lengths)]
    columns = constant(near, real_columns(len(lengths)).T.astype(np.int64))
    if near.dtype != torch.float64:
        turns, turned = window.turned(near, lengths)
        table = unit_elements(weights, turned, lengths, strength).T
        return table.gather(0, columns.gather(1, turns.expand(len(columns), -1))).T
    blend = near.new_zeros(len(columns), near.shape[1])
    for turn, pixels, share, turned in window.blends(near, lengths):
        table = unit_elements(weights, turned, lengths, strength, ROUNDING).T
        blend.index_add_(1, pixels, share * table[columns[:, turn]])
    return blend.T


def unit_elements(
    weights: Weights,
    near: Tensor,
    lengths: tuple[float, ...],
    strength: float = 1.0,
    rounding: float | None = None,
) -> Tensor:
    """Compute the elements of turned windows, for A = 1.

    Args:
        weights: The network's, with the type and the device of the windows.
        near: The windows of square roots of A, `[place, pixel]`.
        lengths: A pixel's size along each axis, with the product 1.
        strength: Below 1, the gates and the network's outputs fade out, as for a faint contrast.
        rounding: As in `features.features`.

    Returns:
        `[pixel, column]`: the conductances, the load weights, the bubble and the resistances.
    """
    inputs, fade, gates = features(near, lengths, rounding)
    if strength < 1:
        fade = fade * strength
        gates = gates**strength
    if len(lengths) == 3:
        gates = _reopened(near, gates)
    return elements(_outputs(weights, inputs) * fade, gates, lengths)


def features(
    near: Tensor, lengths: tuple[float, ...], rounding: float | None = None
) -> GatedInputs:
    """Compute the features of turned windows. The arguments are those of `features.features`."""
    places = place_tables(len(lengths))
    gates = _gates(near, places.routes, places.opposites, rounding)
    open_gates = gates.clamp(min=SHUT)
    sizes = constant(near, 4 * np.log(lengths))[:, None].repeat(1, near.shape[1])
    twists = _twists(near, places.squares)
    contrasts = _contrasts(near.log())
    inputs = torch.cat([contrasts, open_gates.log() / 6, 1 - gates, twists, sizes])
    return GatedInputs(inputs, _fade(near, places.steps, rounding), open_gates)


def elements(y: Tensor, gates: Tensor, lengths: tuple[float, ...]) -> Tensor:
    """Build the elements `[pixel, column]` from the faded outputs `y[output, pixel]`.

    The resistors are added one at a time. Each takes a star-mesh transformation, which removes the
    inner corner behind it. That only adds and scales conductances, so float32 suffices even for a
    shut gate. The load weights transform as the links to one more node, and the bubble as that
    node's link to itself.
    """
    log_diagonal, theta, log_weights, log_bubble, below = y.split(outputs(len(lengths)))
    resistors = (1 / gates - 1) * theta.exp()
    links = _inner_links(torch.cat([log_diagonal.exp(), below]), lengths)
    table = torch.cat([links, log_weights.softmax(0), BUBBLE * log_bubble.exp()])
    for resistor, (of_star, of_mesh, ends) in zip(resistors, _stars(len(lengths)), strict=True):
        star = _rows(table, of_star)
        scaled = star / (1 + resistor * star[:-1].sum(0))
        mesh = _rows(scaled * resistor, ends[0]) * _rows(star, ends[1])
        table.index_copy_(0, constant(y, of_star), scaled)
        table.index_add_(0, constant(y, of_mesh), mesh)
    return torch.cat([table, resistors]).T


def _outputs(weights: Weights, inputs: Tensor) -> Tensor:
    """Do as `respond` does, in the way that is fastest for the derivative by the inputs on a CPU.

    On AMD's processors torch's convolution is twice as fast as its matrix product. A dilation
    changes nothing for a kernel of one pixel, but keeps torch from falling back on the product.
    """
    first, *hidden, last = (layer(weights, f"layers.{k}") for k in range(len(weights) // 2))
    if not inputs.is_cpu or inputs.dtype != torch.float32 or first[0].requires_grad:
        return respond(weights, inputs)
    x = F.silu(F.linear(inputs.T, *first))[None, None].permute(0, 3, 1, 2)
    for weight, bias in hidden:
        x = F.silu(F.conv2d(x, weight[:, :, None, None], bias, dilation=2)).add_(x)
    weight, bias = last
    return torch.addmm(bias[:, None], weight, x.permute(0, 2, 3, 1).flatten(0, 2).T)


def _rows(values: Tensor, indices: NDArray[np.int64]) -> Tensor:
    """Return `values[indices]`, in the way whose derivative is fastest."""
    rows = values.index_select(0, constant(values, indices.ravel()))
    return rows if indices.ndim == 1 else rows.view(*indices.shape, values.shape[1])


def _inner_links(factor: Tensor, lengths: tuple[float, ...]) -> Tensor:
    """Return the conductances of K0 from the entries of L, which has its diagonal first."""
    ends, is_square, to_links, plain = _link_tables(lengths)
    # Only the departure from L = I is multiplied out, so that a plain element is exact.
    products = _rows(factor, ends[0]) * _rows(factor, ends[1]) - constant(factor, is_square)
    return torch.addmm(constant(factor, plain), constant(factor, to_links), products)


@functools.lru_cache(maxsize=16)
def _link_tables(lengths: tuple[float, ...]) -> tuple[NDArray[np.int64], Array, Array, Array]:
    """Expand K0 = (modes L) (modes L)^T in the products of two entries from one column of L.

    Returns:
        `[2, product]`: the two entries. `[product, 1]`: the products for L = I. `[pair, product]`:
        what each adds to the conductances. `[pair, 1]`: the conductances for L = I.
    """
    first, second = modes(lengths)[pairs(len(lengths)).T]
    count = first.shape[1]
    rows, columns = np.hstack([np.diag_indices(count), np.tril_indices(count, -1)])
    ends = np.array(np.nonzero((columns[:, None] == columns) & (rows[:, None] <= rows)))
    p, q = rows[ends]
    to_links = -first[:, p] * second[:, q] - (p != q) * first[:, q] * second[:, p]
    is_square = 1.0 * (ends < count).all(0)[:, None]
    return ends, is_square, to_links, plain_element(lengths)[: len(first), None]


@functools.cache
def _stars(dim: int) -> list[tuple[NDArray[np.int64], ...]]:
    """List, for each corner, the columns of an element that its star-mesh transformation changes.

    Returns:
        For each corner: the columns of its links, with its load weight last; the other columns;
        and `[2, other column]`: the two links of the star whose product each of those gains.
    """
    n = 2**dim
    first, second = np.vstack([pairs(dim), [(corner, n) for corner in range(n + 1)]]).T
    column_of = np.zeros((n + 1, n + 1), np.int64)
    column_of[first, second] = column_of[second, first] = np.arange(len(first))
    stars: list[tuple[NDArray[np.int64], ...]] = []
    for corner in range(n):
        others = np.delete(np.arange(n + 1), corner)
        ends = np.column_stack([np.triu_indices(n, 1), [n - 1, n - 1]])
        stars.append((column_of[corner, others], column_of[tuple(others[ends])], ends))
    return stars


def _contrasts(logs: Tensor) -> Tensor:
    """Return the two measures of each neighbour's contrast with the middle pixel, interleaved.

    The first, (a - b) / (a + b), is a sigmoid of the difference of the logarithms.
    """
    middle = len(logs) // 2
    # The logarithm for a neighbour that does not conduct is taken as minus a million.
    before, centre, after = torch.threshold(logs, _LOG_ZERO, -1e6).split([middle, 1, middle])
    step = torch.cat([before, after]).sub_(centre)
    measures = step.sigmoid().mul(2).sub_(1), step / step.abs().add_(3)
    return torch.stack(measures, 1).flatten(0, 1)


def _fillet(a: Tensor, b: Tensor | float, width: Tensor | float) -> Tensor:
    """Return what, added to min(a, b), makes it differentiable. It is 0 if a equals b."""
    gap = (a - b).abs()
    return gap * (1 - gap / (width + 1e-30)).relu().square() / 2


def _min(a: Tensor, b: Tensor, rounding: float | None) -> Tensor:
    if rounding is not None:
        return _min(a, b, None) + _fillet(a, b, rounding * (a + b))
    return _chosen(a, b, a, b) if a.requires_grad else a.minimum(b)


def _max(a: Tensor, b: Tensor, rounding: float | None) -> Tensor:
    if rounding is not None:
        return _max(a, b, None) - _fillet(a, b, rounding * (a + b))
    return _chosen(a, b, b, a) if a.requires_grad else a.maximum(b)


def _chosen(a: Tensor, b: Tensor, if_less: Tensor, if_greater: Tensor) -> Tensor:
    """Choose a value by whether a is less than b, and take the mean where they are equal.

    On a CPU, its derivative is several times as fast as that of `minimum` or `where`.
    """
    return if_less.lerp(if_greater, (a.detach() - b.detach()).sign_().add_(1).mul_(0.5))


def _fade(near: Tensor, steps: NDArray[np.int64], rounding: float | None) -> Tensor:
    """Return the fade, from the second largest of a window's variations along the axes."""
    upper = _rows(near, steps[:, 0])
    lower = _rows(near, steps[:, 1])
    jumps = ((upper - lower) / (upper + lower)).abs()
    if rounding is not None:
        jumps = jumps - 2 * _fillet(jumps, 0.0, rounding)
    a, b, *third = jumps.sum(1)
    second = _min(a, b, rounding)
    if third:
        second = _max(second, _min(_max(a, b, rounding), third[0], rounding), rounding)
    return second / (second + 0.25)


def _gates(
    near: Tensor, routes: NDArray[np.int64], opposites: NDArray[np.int64], rounding: float | None
) -> Tensor:
    """Return `[corner, pixel]`: the gates, which are not yet raised to `SHUT`."""
    centre = near[len(near) // 2]
    widths = _max(_rows(near, routes[0]), _rows(near, routes[2]), rounding)
    ends = _min(centre, _rows(near, routes[1]), rounding)
    ratios = []
    if len(widths) > 1:
        a, b, c = _min(ends, widths, rounding)
        to_opposite = _max(_max(a, b, rounding), c, rounding)
        opposite_end = _min(centre, _rows(near, opposites), rounding)
        widths = _max(widths, _min(opposite_end, to_opposite, rounding), rounding)
        ratios.append(to_opposite / opposite_end)
    ratios.extend(widths / ends)
    least = functools.reduce(lambda a, b: _min(a, b, rounding), ratios)
    if rounding is not None:
        least = least + 2 * _fillet(least, 1.0, rounding)
    # Unlike `clamp`, this has the slope 0 at exactly 1, where most gates of a segmented image are.
    return F.hardtanh(least, -1, 1)


def _twists(near: Tensor, squares: NDArray[np.int64]) -> Tensor:
    """Return (a c - b d) / sqrt((a + b) (b + c) (c + d) (d + a)) for each square of pixels.

    It is taken as a sum of products of numbers up to 1, which cannot underflow all at once.
    """
    a, b, c, d = _rows(near.square(), squares.T)
    ab, bc, cd, da = (a + b).sqrt(), (b + c).sqrt(), (c + d).sqrt(), (d + a).sqrt()
    return a / (da * ab) * (c / (bc * cd)) - b / (ab * bc) * (d / (cd * da))


def _reopened(near: Tensor, gates: Tensor) -> Tensor:
    """Open the gates of each conducting face whose four gates are all shut, as `choking.reopen`."""
    with torch.no_grad():
        conducts = _rows(near, BEYOND) > SHUT * near[len(near) // 2]
        is_choked = conducts & (_rows(gates, FACES).amax(1) <= SHUT)
        faces_at_corner = np.argsort(FACES, axis=None).reshape(len(gates), -1) // FACES.shape[1]
        is_reopened = _rows(is_choked, faces_at_corner).any(1)
    return gates.masked_fill(is_reopened, 1)
