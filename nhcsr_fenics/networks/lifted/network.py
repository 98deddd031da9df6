"""The `lifted` network: from A to an operator on the pixel grid, and to the decoder's weights.

For each pixel, the network predicts the element matrix, the load weights of the corners, and how
the south and west edges bend. An edge's departure from a straight line is a sum of Gabor-encoded
profiles, whose amplitudes are linear in the nearby differences of u. The inside of a pixel needs no
network, since `grid.cell.extend` is exact there.

One set of weights serves every `Setting`. A small second network, the conditioner, scales and
shifts each layer for the setting. This is feature-wise linear modulation (FiLM; Perez et al. 2018).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...grid.cell import PAIRS, Setting, conductances, relative_lengths
from ...runtime.libraries import beside, library
from ..backend import Weights, dense, layer
from ..gabor import gabor
from .decoder import ACROSS, ALONG, INPUTS
from .features import OF_NODE, OF_PIXEL

_CONDITIONS = 7
"""The number of inputs that describe a `Setting`."""
_OF_ELEMENT = 10
"""The last layer's first outputs: six for the matrix and four load weights. The edges' follow."""


def layers(width: int = 32, profiles: int = 4) -> dict[str, tuple[int, int]]:
    """Return the numbers of inputs and outputs of each linear layer, by its name.

    Args:
        width: The channels of each hidden layer.
        profiles: The number of profiles along an edge.
    """
    # Layers 0 and 1 act on the nodes. Layer 2 leads from a pixel's four nodes to the pixel, and
    # layer 3 from its eight neighbours. Layer 4 acts on the pixels, and layer 5 gives the outputs.
    inputs = [OF_NODE, width, 4 * width, OF_PIXEL, width, width]
    outputs = [width] * 5 + [_OF_ELEMENT + 2 * profiles * INPUTS]
    return {f"layers.{k}": sizes for k, sizes in enumerate(zip(inputs, outputs, strict=True))} | {
        "conditioner.0": (_CONDITIONS, 64),
        "conditioner.2": (64, 64),
        "conditioner.4": (64, 2 * sum(outputs)),
        "profile.0.layers.0": (1 + _CONDITIONS, 32),
        "profile.0.layers.1": (32, 32),
        "profile.1": (32, profiles),
    }


class Encoding(NamedTuple):
    """The network's predictions for some pixels, whose axes are the `...` below.

    Attributes:
        conductance: The element's links in units of the pixel's A, `[pair, ...]`.
        load_weight: The shares of the pixel's source, which add up to 1, `[corner, ...]`.
        weight: The decoder's weights for the south and the west edge,
            `[edge, profile, input, ...]`.
    """

    conductance: Any
    load_weight: Any
    weight: Any


class Folded(NamedTuple):
    """The network for one setting, with the conditioner's output folded into its layers.

    Attributes:
        layers: The weight matrix and the bias of each of the six layers.
        to_pairs: `[pair, 9]`: maps a 3 x 3 matrix over the element's modes to the conductances.
    """

    layers: list[tuple[Any, Any]]
    to_pairs: Any

    def recombined(self, mixes: list[Any]) -> "Folded":
        """Change the basis of the profiles. `mixes[edge][old, new]` expands the old in the new."""

        def mixed(rows: Any) -> Any:
            edges = zip(mixes, rows[_OF_ELEMENT:].reshape(2, len(mixes[0]), -1), strict=True)
            parts = [(mix.T @ edge).reshape(-1, *rows.shape[1:]) for mix, edge in edges]
            return library(rows).concatenate([rows[:_OF_ELEMENT], *parts])

        *hidden, (weight, bias) = self.layers
        return self._replace(layers=[*hidden, (mixed(weight), mixed(bias))])


def _conditions(setting: Setting) -> list[float]:
    """Describe a setting by numbers of order 1."""
    rx, ry, aspect = setting
    logs = [math.log(rx) / 2, math.log(ry) / 2, math.log(aspect), math.log(setting.cell_aspect)]
    return [2 / rx, 2 / ry, *logs, logs[2] ** 2]


def fold(weights: Weights, setting: Setting) -> Folded:
    """Specialise the network to a setting, so that the conditioner runs only once."""
    like = weights["layers.0.bias"]
    film = beside(like, _conditions(setting))
    folded = []
    for k in (0, 2, 4):
        film = dense(*layer(weights, f"conditioner.{k}"), film, silu=k < 4)
    for k in range(6):
        weight, bias = layer(weights, f"layers.{k}")
        gain, shift = film[: 2 * len(bias)].reshape(2, -1)
        film = film[2 * len(bias) :]
        folded.append((weight * (1 + gain[:, None]), bias + shift))

    # Whatever has been learned, a uniform medium must get the Q1 matrix, and a linear field in it
    # must stay linear. So the last bias is shifted until such a medium's outputs are 0 for the
    # element, and add up to 0 over the links of each direction for the edges.
    weight, bias = folded.pop()
    nodes, pixels = (beside(like, np.zeros(shape)) for shape in ((OF_NODE, 2, 2), (OF_PIXEL, 1, 1)))
    groups = np.repeat([0, 1, 2], [len(ALONG), len(ACROSS), 1])
    same_group = groups[:, None] == groups
    centring = np.eye(INPUTS) - same_group * (groups < 2) / same_group.sum(1)
    edges = (bias[_OF_ELEMENT:].reshape(-1, INPUTS) @ beside(like, centring)).reshape(-1)
    bias = library(like).concatenate([0 * bias[:_OF_ELEMENT], edges])
    uniform = _hidden(folded, at_corners(at_nodes(folded, nodes)), pixels)
    folded.append((weight, bias - weight @ uniform.reshape(-1)))

    # The modes are the Q1 matrix's eigenvectors x, y and xy, scaled so that I maps to that matrix.
    aspect = setting.aspect
    energies = [1 / (4 * aspect), aspect / 4, conductances(relative_lengths((1, aspect)))[4] / 2]
    modes = np.array([[-1, 1, -1, 1], [-1, -1, 1, 1], [1, -1, -1, 1]]) * np.sqrt(energies)[:, None]
    to_pairs = [-np.outer(modes[:, a], modes[:, b]).ravel() for a, b in PAIRS]
    return Folded(folded, beside(like, to_pairs))


def edge_profiles(weights: Weights, setting: Setting) -> Any:
    """Return the profiles at the inner nodes of a south edge, as `[profile, x]`.

    Each is a sine plus a learned correction. Those of a west edge come from the transposed setting.
    """
    like = weights["profile.1.bias"]
    t = np.arange(1, setting.rx) / setting.rx
    # Square roots spread out the ends of the edge, where the field is singular.
    offset = np.sqrt(t) - np.sqrt(1 - t)
    order = np.arange(1, len(like) + 1)[:, None]
    x = beside(like, np.vstack([offset, np.outer(_conditions(setting), t**0)]))
    for k in range(2):
        x = gabor(dense(*layer(weights, f"profile.0.layers.{k}"), x))
    sines = np.sin(np.pi / 2 * (offset + 1) * order)
    return (beside(like, sines) + dense(*layer(weights, "profile.1"), x)) / beside(like, 2 * order)


def encode(folded: Folded, nodes: Any, pixels: Any) -> Encoding:
    """Run the network on blocks of pixels.

    Args:
        folded: The network for one setting.
        nodes: The `features` at the nodes, `[feature, ..., y + 1, x + 1]`.
        pixels: The `features` at the pixels, `[feature, ..., y, x]`.
    """
    return at_pixels(folded, at_corners(at_nodes(folded.layers, nodes)), pixels)


def at_nodes(folded: list[tuple[Any, Any]], nodes: Any) -> Any:
    """Run the first stage, which maps each node's `[feature, ...]` to `[channel, ...]`."""
    return dense(*folded[1], dense(*folded[0], nodes, silu=True), silu=True, skip=True)


def at_corners(nodal: Any) -> list[Any]:
    """Take values `[..., y + 1, x + 1]` at the nodes to each of the pixels' four corners."""
    return [nodal[..., j, i] for j in (np.s_[:-1], np.s_[1:]) for i in (np.s_[:-1], np.s_[1:])]


def at_pixels(folded: Folded, corners: list[Any], pixels: Any) -> Encoding:
    """Run the second stage, which takes each pixel alone.

    Args:
        folded: The network for one setting.
        corners: The first stage's result at each of the four corners, `[channel, ...]`.
        pixels: The `features` at the pixels, `[feature, ...]`.
    """
    xp = library(pixels)
    out = dense(*folded.layers[-1], _hidden(folded.layers, corners, pixels))
    # The matrix over the modes is L L^T with L = [[a, 0, 0], [d, b, 0], [e, f, c]]. That keeps the
    # element matrix positive semidefinite at any aspect.
    a, b, c = xp.exp(out[:3])
    d, e, f = out[3:6]
    ad, ae, mixed = a * d, a * e, d * e + b * f
    gram = xp.stack([a * a, ad, ae, ad, d * d + b * b, mixed, ae, mixed, e * e + f * f + c * c])
    conductance = (folded.to_pairs @ gram.reshape(9, -1)).reshape(6, *a.shape)
    load_weight = xp.exp(out[6:_OF_ELEMENT] - xp.amax(out[6:_OF_ELEMENT], 0))
    edge_weights = out[_OF_ELEMENT:].reshape(2, -1, INPUTS, *a.shape)
    return Encoding(conductance, load_weight / load_weight.sum(0), edge_weights)


def _hidden(folded: list[tuple[Any, Any]], corners: list[Any], pixels: Any) -> Any:
    """Run layers 2 to 4. The first two are summed, and so are applied as one matrix."""
    xp = library(pixels)
    x = xp.concatenate([*corners, pixels])
    (from_nodes, first), (from_pixels, second) = folded[2:4]
    x = dense(xp.concatenate([from_nodes, from_pixels], 1), first + second, x, silu=True)
    return dense(*folded[4], x, silu=True, skip=True)
