"""Training the elements for smooth interfaces, through the solve on a small patch's pixels.

This is the first stage. They then go on to `specimens`, where those for means meet the denoiser.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from torch import Tensor

from nhcsr_fenics.grid.cell import corners, pairs, relative_lengths
from nhcsr_fenics.media.image import Phases
from nhcsr_fenics.networks.smooth import elements
from nhcsr_fenics.networks.smooth.network import WINDOW
from nhcsr_fenics.networks.window import real_corners, turned_pairs

from .. import loop
from ..data import Group
from ..gated.task import Lift, corner_nodes
from ..networks import SmoothNetwork
from . import common, scans
from .patches import MARGIN, PATCHES

_SOLID = 1e-8
"""Stands for a zero, so that nothing floats."""
_SCALES = {"samples": (0.1, 0.1, 0.03, 0.2), "means": (0.01, 0.03, 0.01, 0.05)}
"""Where the logarithm of each of the `errors` bends."""
_WEIGHTS = (1.0, 2.0, 0.3, 0.3)


class Patch(NamedTuple):
    """A scan with its margins, turned at random, and its solutions. u falls along `axis`."""

    block: NDArray
    phases: Phases | None
    A: NDArray
    lengths: tuple[float, ...]
    axis: int
    sign: int
    flux: NDArray
    flow: NDArray
    source: NDArray


def scanned(rng: Generator, sample: Group, view: int, role: str) -> Patch:
    """Make one view of a sample into a scan. Some end where the patch does, as images do."""
    block = sample[f"{'samples' if role == 'samples' else 'shares'}{view}"]
    dim = block.ndim
    order = rng.permutation(dim)
    signs = rng.choice([1, -1], dim)

    def turned(values: NDArray) -> NDArray:
        return np.flip(values, tuple(np.flatnonzero(signs < 0))).transpose(order).copy()

    inner = (slice(MARGIN, -MARGIN),) * dim
    block = turned(block)
    ends_here = rng.random() < 0.25
    phases = None
    if role == "means":
        is_restored = rng.random() < 0.3
        block = _restored(rng, block) if is_restored else _rounded(rng, block)
        phases = Phases(block, float(sample["A"][0]), is_restored)
    if ends_here:
        block = np.pad(block[inner], MARGIN, "symmetric")
    A = block[inner] if phases is None else phases.worse + (1 - phases.worse) * block[inner]
    flux = np.array([signs[k] * turned(sample[f"flux{view}"][k]) for k in order])
    fields = (turned(sample[f"{name}{view}"]) for name in ("flow", "source"))
    lengths = relative_lengths(1 / np.array(A.shape))
    return Patch(block, phases, A, lengths, int(order.argmax()), signs[-1], flux, *fields)


def _restored(rng: Generator, shares: NDArray) -> NDArray:
    spare = MARGIN - WINDOW["means", shares.ndim].reach
    return np.pad(scans.restored(rng, shares, spare), spare)


def _rounded(rng: Generator, shares: NDArray) -> NDArray:
    """Disturb the grey pixels, as counting the points of a finer scan in each does."""
    spread = rng.choice([0, rng.uniform(0, 0.08)]) * np.sqrt(shares * (1 - shares))
    steps = rng.choice([16, 64, 255, 10_000], p=[0.05, 0.2, 0.25, 0.5])
    return (np.rint(steps * rng.normal(shares, spread)) / steps).clip(0, 1)


def pixel_elements(network: SmoothNetwork, patch: Patch) -> elements.Element:
    """Make every pixel's element for A = 1, as the package's `SmoothElements` does."""
    device = next(network.parameters()).device
    tensor = functools.partial(torch.as_tensor, device=device)
    block, phases, A, lengths = patch[:4]
    dim = A.ndim
    places = np.arange(block.size).reshape(block.shape)[(slice(MARGIN, -MARGIN),) * dim].ravel()
    varied = elements.variations(block, MARGIN).ravel()
    parts = [part.repeat(A.size, 1) for part in elements.plain(lengths)]
    if phases is not None:
        is_grey = (block.take(places) > 0) & (block.take(places) < 1)
        for axis in range(dim):
            at = np.flatnonzero(is_grey & (varied == 1 << axis))
            closed = elements.straddling(block, places[at], axis, lengths, phases)
            for part, values in zip(parts, closed, strict=True):
                part[:, at] = values
    at = np.flatnonzero(elements.is_curved(varied) & (A.ravel() > 0))
    seen = elements.see(elements.prepared(block, phases), places[at], lengths, phases)
    found = elements.learned(network.weights, seen, lengths)
    found = found._replace(
        links=found.links.gather(0, tensor(turned_pairs(dim)[seen.turn].T)),
        weights=found.weights.gather(0, tensor(real_corners(dim).argsort(1)[seen.turn].T)),
    )
    each = zip(parts, found, strict=True)
    return elements.Element(*(tensor(old).index_copy(1, tensor(at), new) for old, new in each))


def errors(network: SmoothNetwork, patch: Patch) -> Tensor:
    """Find those of the conductivity, the fluxes, the flow and f = 1; and the first's doubt."""
    device = next(network.parameters()).device
    tensor = functools.partial(torch.as_tensor, device=device)
    shape = patch.A.shape
    dim = len(shape)
    element = pixel_elements(network, patch)
    A = tensor(patch.A.ravel().clip(min=_SOLID)).float()
    links = element.links * A
    nodes = corner_nodes(shape).T
    ends = nodes[pairs(dim).T]
    start = np.full(np.add(shape, 1), np.nan)
    start.swapaxes(0, patch.axis)[[0, -1]] = np.reshape(
        [1, 0][:: patch.sign], (2, *[1] * (dim - 1))
    )
    has_source = bool(patch.source.any())
    load = links.new_zeros(start.size).index_add(0, tensor(nodes.ravel()), element.weights.ravel())
    loads = torch.stack([0 * load, load][: 1 + has_source])[:, None].double()
    starts = np.stack([np.nan_to_num(start), np.zeros(start.shape)][: 1 + has_source])
    fixed = ~np.isnan(start).reshape(1, -1)
    u = Lift.apply(links.double().view(1, -1), loads, starts, fixed, ends.reshape(2, -1))[:, 0]

    at_corners = u[:, tensor(nodes)]
    rises = (at_corners - at_corners[:, :1]).float()
    incidence = np.diff(np.eye(2**dim, dtype=np.float32)[pairs(dim)], axis=1)[:, 0]
    falls = -tensor(incidence) @ rises[0]
    levers = (incidence @ corners(dim) * patch.lengths).T * shape[patch.axis]
    flux = tensor(levers * patch.lengths[patch.axis]).float() @ (links * falls)
    exact = tensor(patch.flux.reshape(dim, -1)).float()
    found, wanted = (patch.sign * each[patch.axis].mean() for each in (flux, exact))
    floor = 1e-6 if has_source else 5e-3
    # With this scale the errors cancel in the mean of K^(1/3), by which patches add up to a sample.
    scale = (found.detach() + floor) ** (2 / 3) * (wanted.abs() + floor) ** (1 / 3)
    whole = (found - wanted) / scale
    # Only the pattern counts. A fit of the fluxes themselves would shrink them where it is unsure.
    ours, theirs = (q / (q.square().sum(0).mean() + 4 * floor**2).sqrt() for q in (flux, exact))
    gap = (ours - theirs).view(dim, *shape)
    if patch.phases is None or patch.phases.is_restored:
        # What truly flows in a pixel that the scan calls solid must flow in its neighbours.
        for axis in range(1, 1 + dim):
            gap = (
                gap.narrow(axis, 1, gap.shape[axis] - 1) + gap.narrow(axis, 0, gap.shape[axis] - 1)
            ) / 2
    local = gap.square().sum(0).mean()

    means = at_corners[:, 0].float() + (element.weights * rises).sum(1)
    counted = tensor(patch.A.ravel() > 0) * (1.0 if has_source else exact.norm(dim=0) > floor)
    flow = (counted * (means[0] - tensor(patch.flow.ravel())) ** 2).sum() / (counted.sum() + 1)
    source = 0 * flow
    if has_source:
        # The data's f = 1 is for a unit of the finest view, which the shape of u does not change.
        given = (
            tensor(patch.source.ravel()) * (np.prod(shape) ** (1 / dim) / PATCHES[dim].side) ** 2
        )
        source = (means[1] + element.bubble[0] / A - given).square().sum() / given.square().sum()

    dissipation = (links * falls**2).sum(0).detach()
    doubts = element.doubt[0] * dissipation / dissipation.sum().clamp(min=1e-30)
    doubt = (doubts.square().sum() + (0.1 * doubts.sum()) ** 2 + 1e-3**2).sqrt()
    return torch.stack([whole**2, local, flow, source, doubt * (found.detach() / scale + 0.02)])


def elements_loss(network: SmoothNetwork, rng: Generator, batch: Group) -> Tensor:
    """Put each of the errors under its own logarithm, and fit the doubt to the conductivity's."""
    role = network.config["role"]
    view = rng.choice(3, p=[0.35, 0.35, 0.3])
    losses = [0 * network.weights["layers.0.bias"].sum()]
    for k in np.flatnonzero((batch["phases"] == 2) | (role == "samples")):
        patch = scanned(rng, {name: values[k] for name, values in batch.items()}, view, role)
        *squares, doubt = errors(network, patch)
        is_restored = patch.phases is not None and patch.phases.is_restored
        scales = np.multiply(_SCALES[role], 3 if is_restored else 1).tolist()
        for square, scale, weight in zip(squares, scales, _WEIGHTS, strict=True):
            losses.append(weight * torch.log1p(square / scale**2) / 2)
        misfit = torch.log1p(squares[0].detach() / doubt**2 / 4)
        losses.append(0.1 * (doubt.log() + 2.5 * misfit))
    return torch.stack(losses).sum() / len(batch["A"])


def task(
    device: str, dim: int, role: str = "samples", width: int = 64, depth: int = 3
) -> loop.Task:
    """The network for "samples", for "means", or the "restorer" that the second is trained with."""
    network = SmoothNetwork(dim, role, width, depth).to(device)
    loss = functools.partial(
        scans.restoration_loss if role == "restorer" else elements_loss, network
    )
    return common.task_for(network, loss, rate=4e-3, steps=20_000, batch=4)
