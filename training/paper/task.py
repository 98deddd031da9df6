"""What is particular to training `paper` and its rivals: samples, crops, the loss, two presets."""

from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn
from torch.nn import functional as F

from nhcsr_fenics.networks.paper.network import PaperNetwork, network_inputs, sample_nodes

from .. import loop, media
from ..data import Group
from . import baselines, idm

# On random media alone, a small network makes real rock worse than no correction.
PATTERNS = {
    media.random: 0.45,
    media.fractions: 0.03,
    media.blobs: 0.22,
    media.waves: 0.08,
    media.checkerboards: 0.06,
    media.patchwork: 0.16,
}
FULL_SIZE: dict[str, Any] = {
    "width": 64,
    "blocks": 16,
    "layers": 8,
    "growth": 64,
    "dilation": 1,
    "hidden": 256,
}
POINTS = 33
"""The paper's H + 1. Each sample is queried at this many sets of this many nodes."""
_MARGIN = 12
"""No query is this near to where a crop cuts the image."""


def make_group(rng: Generator, size: int = 8, odds: dict = PATTERNS) -> Group:
    """Draw an image size and r, and two-phase media with their coarse and reference solutions."""
    from .. import solves  # Training itself needs no DOLFINx.

    pixels = int(rng.choice([64, 128, 256], p=[0.1, 0.8, 0.1]))
    r = int(rng.choice([1, 2, 4], p=[0.15, 0.15, 0.7]))
    patterns = rng.choice(len(odds), size, p=list(odds.values()))
    images = [100 ** list(odds)[k](rng, (pixels, pixels)) for k in patterns]
    return {
        "A": np.array(images, np.float32),
        "coarse": np.array([solves.coarse(A, pixels // 4) for A in images], np.float32),
        "reference": np.array([solves.reference(A, r) for A in images], np.float32),
    }


def sample(
    network: PaperNetwork, rng: Generator, batch: Group, crop: int, bfloat16: bool
) -> tuple[Tensor, Tensor]:
    """The prediction and the reference `[batch, query]`, over the reference's maximum.

    The queries are random nodes in a random crop, under one of the square's symmetries. IDM's are
    all nodes of a window, where it restores the reference from noise.
    """
    device = next(network.parameters()).device
    turns, flip = rng.integers(4), rng.choice([1, -1])
    A, nodes, reference = (
        np.rot90(batch[name], turns, (1, 2))[:, ::flip] for name in ("A", "coarse", "reference")
    )
    count, pixels = A.shape[:2]
    r, crop = (reference.shape[1] - 1) // pixels, min(crop, pixels)
    # Drawn past the boundary and then clipped, so that nodes near it are queried as often as any.
    overhang = max(crop // 2 - _MARGIN, 0)
    corner = rng.integers(-overhang, pixels - crop + overhang + 1, (count, 1, 2)).clip(
        0, pixels - crop
    )
    low, high = corner + _MARGIN * (corner > 0), corner + crop - _MARGIN * (corner < pixels - crop)
    if diffusion := isinstance(network.decoder, idm.IDM):
        side = min(idm.WINDOW, (high - low).min())
        first = rng.integers(low - side // 2, high - side // 2 + 1).clip(low, high - side)
        queries = first * r + np.indices((side * r + 1,) * 2).reshape(2, -1).T[:, ::-1]
    else:
        queries = rng.integers(low * r, high * r + 1, (count, POINTS**2, 2))
    target = reference[np.arange(count)[:, None], queries[..., 1], queries[..., 0]]

    def tensor(values: np.ndarray) -> Tensor:
        return torch.tensor(values.copy(), dtype=torch.float32, device=device)

    peak, scale = nodes.max((1, 2), keepdims=True), batch["reference"].max((1, 2))[:, None]
    coarse = tensor(nodes / peak)
    inputs = network_inputs(coarse, tensor(A))
    crops = [
        image[:, j : j + crop, i : i + crop]
        for image, (i, j) in zip(inputs, corner[:, 0], strict=True)
    ]
    with torch.autocast(device.type, torch.bfloat16, bfloat16):
        maps = network.encode(torch.stack(crops))
    u = sample_nodes(coarse, tensor(queries / (r * pixels)))
    if diffusion:
        windows = zip(maps, (first - corner)[:, 0], strict=True)
        z = torch.stack([each[:, j : j + side, i : i + side] for each, (i, j) in windows])
        clean = (tensor(target / peak[:, 0]) - u).unflatten(1, (side * r + 1, -1))
        u = u + network.decoder.restored(z, clean, r, int(rng.integers(2**62))).flatten(1)
    else:
        u = network(maps, tensor(queries / r - corner), r, u)
    return u * tensor(peak[:, 0] / scale), tensor(target / scale)


def cosine_loss(u: Tensor, reference: Tensor) -> Tensor:
    """1 - the stochastic cosine similarity. The queries are in random order, so sets are random."""
    first, second = (values.unflatten(1, (POINTS, -1)) for values in (u, reference))
    return 1 - F.cosine_similarity(first, second, dim=2).mean()


def has_bfloat16(device: str) -> bool:
    """Without oneDNN's kernels for it, a CPU takes several times as long as in float32."""
    if torch.device(device).type != "cpu":
        return True
    return torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()


def task(
    device: str,
    preset: str = "compact",
    cosine: float = 1.0,
    crop: int = 128,
    bfloat16: bool = False,
    **arguments: Any,
) -> loop.Task:
    """The loss is L1 + `cosine` x the cosine loss. `arguments` go to `baselines.build`.

    `bfloat16` runs the encoder in half precision, on processors that have it.
    """
    if preset not in ("compact", "full"):
        raise ValueError(f"preset must be compact or full, not {preset!r}")
    bfloat16 = bfloat16 and has_bfloat16(device)
    network = baselines.build(**(FULL_SIZE if preset == "full" else {}) | arguments).to(device)

    def loss(rng: Generator, batch: Group) -> Tensor:
        u, reference = sample(network, rng, batch, crop, bfloat16)
        return F.l1_loss(u, reference) + (cosine and cosine * cosine_loss(u, reference))

    def error(group: Group) -> float:
        few = {name: values[:2] for name, values in group.items()}
        return F.l1_loss(*sample(network, np.random.default_rng(0), few, crop, bfloat16)).item()

    if preset == "full":
        adam = torch.optim.Adam(network.parameters(), 1e-4)
        return loop.Task(network, loss, error, [adam], lambda t: 0.5 ** (t >= 0.5), 100_000, 32)
    layers = [module.weight for module in network.modules() if isinstance(module, nn.Linear)]
    matrices: list[Tensor] = [weight for weight in layers if min(weight.shape) >= 16]
    optimisers = loop.muon_and_adam(network, matrices, 2e-3)
    return loop.Task(network, loss, error, optimisers, loop.warm_linear, 14_000, 2)
