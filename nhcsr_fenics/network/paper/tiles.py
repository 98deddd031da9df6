"""Run `paper` on a strip of pixel rows, in tiles and chunks of bounded memory. NumPy in and out."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from ...elements.base import Decoded, Lift, Strip
from ...pixel import Array, Setting
from ..checkpoint import Stored
from .encoders import WINDOW
from .network import PaperNetwork, network_inputs, sample_nodes

__all__ = ["PaperModel", "built", "predict"]

_TILE_PIXELS = 65_536
_CHUNK = 2048


class PaperModel(NamedTuple):
    network: PaperNetwork
    halo: tuple[int, int] = (0, 0)
    sees_sides: bool = False

    def encode(self, strip: Strip) -> "_Deferred":
        return _Deferred(self.network, strip)

    def doubt(self, strip: Strip, coarse: tuple[int, ...], unusual: Callable[[], list[str]]) -> str:
        reasons = "; ".join(_unlike_training(strip.A[...], coarse, strip.setting) + unusual())
        return reasons and f"the paper weights were not trained for {reasons}"


@functools.lru_cache(maxsize=4)
def built(stored: Stored) -> PaperNetwork:
    """The network of a checkpoint. It is shared: do not train it."""
    try:
        # Building a network draws random numbers, which must not come out of the user's stream.
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            network = PaperNetwork(**stored.config)
            network.load_state_dict({k: torch.as_tensor(v) for k, v in stored.weights.items()})
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"checkpoint '{stored.path}' does not fit its configuration: {error}"
        ) from error
    return network.to(stored.device, torch.float32).eval().requires_grad_(False)


class _Deferred(NamedTuple):
    """This encoder sees u_h too, so all is done when decoding."""

    network: PaperNetwork
    strip: Strip
    table: None = None

    def decode(self, lifted: Lift, out: Array) -> Decoded:
        predict(self.network, lifted.nodes, self.strip, out[1:, 1:-1])
        return Decoded()


def _unlike_training(A: Array, cells: tuple[int, ...], setting: Setting) -> list[str]:
    low, high = A.min(), A.max()
    per_cell = np.divide(A.shape, cells)
    differs = {
        f"a contrast of {high / low:.3g}, not 100": not math.isclose(high / low, 100, rel_tol=0.05),
        "a contrast in more than two phases": ((low < A) & (high > A)).any(),
        f"{per_cell[1]:g}x{per_cell[0]:g} pixels a cell, not 4x4": (per_cell != 4).any(),
        f"a pixel aspect of {setting.aspect:.3g}, not 1": not math.isclose(
            setting.aspect, 1, rel_tol=0.01
        ),
        f"{A.shape[1]}x{A.shape[0]} pixels, not 64 to 256 a side": min(A.shape) < 64
        or max(A.shape) > 256,
    }
    return [text for text, found in differs.items() if found]


def predict(network: PaperNetwork, nodes: Array, strip: Strip, out: Array) -> None:
    """Fill the strip's reference nodes `out[y, x]` from u_h at the coarse vertices `[y, x]`."""
    A, rows, (ry, rx), tick = strip.A[...], strip.rows, strip.r, strip.tick
    ny, nx = A.shape
    device = next(network.parameters()).device
    peak = nodes.flat[np.abs(nodes).argmax()]
    coarse = torch.as_tensor(nodes / (peak or 1), device=device)[None]
    inputs = network_inputs(coarse, torch.as_tensor(A, device=device)[None])
    size = coarse.new_tensor([nx, ny])
    # With this much around it, a tile gets the features that the whole image would give.
    halo, height = network.encoder.reach + 4, max(32, _TILE_PIXELS // nx)
    for start in range(rows.start, rows.stop, height):
        stop = min(start + height, rows.stop)
        first = max(start - halo, 0) // WINDOW * WINDOW
        maps = network.encode(inputs[:, :, first : stop + halo])
        target = out[(start - rows.start) * ry : (stop - rows.start) * ry + 1].flat
        for begin in range(0, len(target), _CHUNK):
            index = torch.arange(begin, min(begin + _CHUNK, len(target)), device=device)
            j, i = index // (nx * rx + 1) + start * ry, index % (nx * rx + 1)
            at = torch.stack([i.double() / rx, j.double() / ry], -1)[None]
            in_tile = at - size.new_tensor([0, first])
            values = network(maps, in_tile, math.sqrt(rx * ry), sample_nodes(coarse, at / size))
            target[begin : begin + _CHUNK] = peak * values[0].cpu().numpy()
            tick()
