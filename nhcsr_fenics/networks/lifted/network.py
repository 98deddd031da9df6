"""The `lifted` network: from A to a pixel-grid operator and a decoder for the pixels' edges.

Each pixel answers for its element matrix, for the load weights of its corners, and
for its south and west edges. An edge's departure from a straight line is a sum of Gabor-encoded
profiles, with amplitudes linear in the nearby nodal differences. The inside of a pixel needs no
network: `pixel.extend` is exact there.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...grid.cell import PAIRS, Setting, conductances, relative_lengths
from ..backend import Weights, beside, dense, library
from ..gabor import gabor
from .decoder import ACROSS, ALONG, INPUTS
from .features import OF_NODE, OF_PIXEL

__all__ = [
    "Encoding",
    "Folded",
    "at_corners",
    "at_nodes",
    "at_pixels",
    "edge_profiles",
    "encode",
    "fold",
    "layers",
]

_CONDITIONS = 7
_OF_ELEMENT = 10
"""The head's first outputs: six for the element matrix and four weights. The edges' follow."""


def layers(width: int = 32, profiles: int = 4) -> dict[str, tuple[int, int]]:
    """Return the inputs and outputs of each linear layer.

    Args:
        width: Channels of the hidden layers.
        profiles: Profiles along an edge.
    """
    # Two layers at the nodes; one each from a pixel's four nodes and from its eight neighbours to
    # the pixel; one there; and the head.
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
    """What the network makes of a block of pixels `[..., y, x]`."""

    conductance: Any
    """`[pair, ...]`, in units of the pixel's A."""
    load_weight: Any
    """`[corner, ...]`, summing to 1 over the corners."""
    weight: Any
    """`[edge, profile, input, ...]`; the edges are south and west."""


class Folded(NamedTuple):
    """The network for one setting, with its conditioning folded into plain layers."""

    layers: list[tuple[Any, Any]]
    to_pairs: Any
    """`[pair, 9]`: from a 3x3 matrix over the element's three modes to conductances."""

    def recombined(self, mixes: list[Any]) -> "Folded":
        """Change to other profiles: `[old, new]` gives the old ones of each edge in the new."""

        def mixed(rows: Any) -> Any:
            edges = zip(mixes, rows[_OF_ELEMENT:].reshape(2, len(mixes[0]), -1), strict=True)
            parts = [(mix.T @ edge).reshape(-1, *rows.shape[1:]) for mix, edge in edges]
            return library(rows).concatenate([rows[:_OF_ELEMENT], *parts])

        *hidden, (weight, bias) = self.layers
        return self._replace(layers=[*hidden, (mixed(weight), mixed(bias))])


def _layer(weights: Weights, name: str) -> tuple[Any, Any]:
    return weights[f"{name}.weight"], weights[f"{name}.bias"]


def _conditions(setting: Setting) -> list[float]:
    rx, ry, aspect = setting
    logs = [math.log(rx) / 2, math.log(ry) / 2, math.log(aspect), math.log(setting.cell_aspect)]
    return [2 / rx, 2 / ry, *logs, logs[2] ** 2]


def fold(weights: Weights, setting: Setting) -> Folded:
    """Specialise the network to a setting."""
    like = weights["layers.0.bias"]
    film = beside(like, _conditions(setting))
    folded = []
    for k in (0, 2, 4):
        film = dense(*_layer(weights, f"conditioner.{k}"), film, silu=k < 4)
    for k in range(6):
        weight, bias = _layer(weights, f"layers.{k}")
        gain, shift = film[: 2 * len(bias)].reshape(2, -1)
        film = film[2 * len(bias) :]
        folded.append((weight * (1 + gain[:, None]), bias + shift))

    # A uniform medium gets Q1's matrix and no correction of linear fields, whatever is learned.
    weight, bias = folded.pop()
    nodes, pixels = (beside(like, np.zeros(shape)) for shape in ((OF_NODE, 2, 2), (OF_PIXEL, 1, 1)))
    groups = np.repeat([0, 1, 2], [len(ALONG), len(ACROSS), 1])
    raise_collectively = groups[:, None] == groups
    centring = np.eye(INPUTS) - raise_collectively * (groups < 2) / raise_collectively.sum(1)
    edges = (bias[_OF_ELEMENT:].reshape(-1, INPUTS) @ beside(like, centring)).reshape(-1)
    bias = library(like).concatenate([0 * bias[:_OF_ELEMENT], edges])
    uniform = _hidden(folded, at_corners(at_nodes(folded, nodes)), pixels)
    folded.append((weight, bias - weight @ uniform.reshape(-1)))

    aspect = setting.aspect
    energies = [1 / (4 * aspect), aspect / 4, conductances(relative_lengths((1, aspect)))[4] / 2]
    modes = np.array([[-1, 1, -1, 1], [-1, -1, 1, 1], [1, -1, -1, 1]]) * np.sqrt(energies)[:, None]
    to_pairs = [-np.outer(modes[:, a], modes[:, b]).ravel() for a, b in PAIRS]
    return Folded(folded, beside(like, to_pairs))


def edge_profiles(weights: Weights, setting: Setting) -> Any:
    """Return the profiles at the inner nodes of a south edge, as `[profile, x]`.

    Those of a west edge come from the transposed setting.
    """
    like = weights["profile.1.bias"]
    t = np.arange(1, setting.rx) / setting.rx
    # Square roots spread out the ends of the edge, where the field is singular.
    offset = np.sqrt(t) - np.sqrt(1 - t)
    order = np.arange(1, len(like) + 1)[:, None]
    x = beside(like, np.vstack([offset, np.outer(_conditions(setting), t**0)]))
    for k in range(2):
        x = gabor(dense(*_layer(weights, f"profile.0.layers.{k}"), x))
    sines = np.sin(np.pi / 2 * (offset + 1) * order)
    return (beside(like, sines) + dense(*_layer(weights, "profile.1"), x)) / beside(like, 2 * order)


def encode(folded: Folded, nodes: Any, pixels: Any) -> Encoding:
    """Encode blocks of pixels from their `features`, `[feature, ..., y, x]`."""
    return at_pixels(folded, at_corners(at_nodes(folded.layers, nodes)), pixels)


def at_nodes(folded: list[tuple[Any, Any]], nodes: Any) -> Any:
    """Run the first step, which takes each node alone."""
    return dense(*folded[1], dense(*folded[0], nodes, silu=True), silu=True, skip=True)


def at_corners(nodal: Any) -> list[Any]:
    return [nodal[..., j, i] for j in (np.s_[:-1], np.s_[1:]) for i in (np.s_[:-1], np.s_[1:])]


def at_pixels(folded: Folded, corners: list[Any], pixels: Any) -> Encoding:
    """Run the second step, which takes each pixel alone, with what its four nodes gave."""
    xp = library(pixels)
    out = dense(*folded.layers[-1], _hidden(folded.layers, corners, pixels))
    # A Cholesky factor keeps the element matrix semi-definite at any aspect.
    (a, b, c), (d, e, f) = xp.exp(out[:3]), out[3:6]
    ad, ae, mixed = a * d, a * e, d * e + b * f
    gram = xp.stack([a * a, ad, ae, ad, d * d + b * b, mixed, ae, mixed, e * e + f * f + c * c])
    conductance = (folded.to_pairs @ gram.reshape(9, -1)).reshape(6, *a.shape)
    load_weight = xp.exp(out[6:_OF_ELEMENT] - xp.amax(out[6:_OF_ELEMENT], 0))
    return Encoding(
        conductance,
        load_weight / load_weight.sum(0),
        out[_OF_ELEMENT:].reshape(2, -1, INPUTS, *a.shape),
    )


def _hidden(folded: list[tuple[Any, Any]], corners: list[Any], pixels: Any) -> Any:
    xp = library(pixels)
    x = xp.concatenate([*corners, pixels])
    (from_nodes, first), (from_pixels, second) = folded[2:4]
    x = dense(xp.concatenate([from_nodes, from_pixels], 1), first + second, x, silu=True)
    return dense(*folded[4], x, silu=True, skip=True)
