"""The `paper` network on NumPy arrays, run in tiles and chunks so that its memory is bounded."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch

from ...runtime.arrays import Array
from ...runtime.libraries import counting
from ..checkpoint import Stored
from .encoders import WINDOW
from .network import PaperNetwork, network_inputs, sample_nodes

_TILE_PIXELS = 65_536
"""About how many pixels the encoder takes at once."""
_CHUNK = 2048
_CHUNK_ON_GPU = 2**17
"""How many queries the decoder takes at once: what a CPU's cache holds, or what fills a GPU."""


@functools.lru_cache(maxsize=4)
def built(stored: Stored) -> PaperNetwork:
    """Build the network of a checkpoint. It is cached and shared, so do not train it."""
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


def unlike_training(A: Array, cells: tuple[int, ...], aspect: float) -> list[str]:
    """List, as phrases for a warning, how a problem differs from those that the weights know.

    Args:
        A: The conductivity, `[y, x]`.
        cells: The numbers of cells of the coarse mesh.
        aspect: A pixel's width divided by its height.
    """
    low = A.min()
    high = A.max()
    rows, columns = per_cell = np.divide(A.shape, cells)
    sized = min(A.shape) >= 64 and max(A.shape) <= 256
    differs = {
        f"a contrast of {high / low:.3g}, not 100": not math.isclose(high / low, 100, rel_tol=0.05),
        "a contrast in more than two phases": ((low < A) & (high > A)).any(),
        f"{columns:g}x{rows:g} pixels a cell, not 4x4": (per_cell != 4).any(),
        f"a pixel aspect of {aspect:.3g}, not 1": not math.isclose(aspect, 1, rel_tol=0.01),
        f"{A.shape[1]}x{A.shape[0]} pixels, not 64 to 256 a side": not sized,
    }
    return [text for text, applies in differs.items() if applies]


def predict(
    network: PaperNetwork,
    nodes: Array,
    A: Array,
    rows: range,
    r: tuple[int, ...],
    out: Array,
    tick: Callable[[], None] = lambda: None,
) -> None:
    """Compute the corrected solution on the reference nodes of some rows of pixels.

    Args:
        network: The network.
        nodes: The coarse solution at all vertices of its mesh, `[y, x]`.
        A: The whole image, `[y, x]`.
        rows: The rows of pixels.
        r: The number of reference cells across a pixel, along y and x.
        out: Receives the values on the nodes of those rows, `[y, x]`.
        tick: Is called after each chunk of queries.
    """
    ry, rx = r
    ny, nx = A.shape
    device = next(network.parameters()).device
    peak = nodes.flat[np.abs(nodes).argmax()]
    # Positions need float64, which Apple's GPUs lack.
    widest = torch.float32 if device.type == "mps" else torch.float64
    coarse = torch.as_tensor(nodes / (peak or 1), dtype=widest, device=device)[None]
    inputs = network_inputs(coarse, coarse.new_tensor(A)[None])
    size = coarse.new_tensor([nx, ny])
    # With this halo, a tile gets the features that the whole image would give.
    halo = network.encoder.reach + 4
    height = max(32, _TILE_PIXELS // nx)
    chunk = _CHUNK if device.type == "cpu" else _CHUNK_ON_GPU
    for start in range(rows.start, rows.stop, height):
        stop = min(start + height, rows.stop)
        first = max(start - halo, 0) // WINDOW * WINDOW
        maps = network.encode(inputs[:, :, first : stop + halo])
        target = out[(start - rows.start) * ry : (stop - rows.start) * ry + 1].flat
        for begin in range(0, len(target), chunk):
            index = begin + counting(coarse, min(chunk, len(target) - begin))
            j = index // (nx * rx + 1) + start * ry
            i = index % (nx * rx + 1)
            at = torch.stack([i.to(widest) / rx, j.to(widest) / ry], -1)[None]
            in_tile = at - size.new_tensor([0, first])
            values = network(maps, in_tile, math.sqrt(rx * ry), sample_nodes(coarse, at / size))
            target[begin : begin + chunk] = peak * values[0].cpu().numpy()
            tick()
