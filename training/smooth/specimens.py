"""Training the elements for smooth interfaces on *specimens*, many at once.

A specimen is a patch that is cut in two along each axis, and each of those *boxes* is solved by
itself. The boxes give many errors at a small cost. In the whole specimen their scatter averages
out, and the bias is left. The elements for means are trained together with the denoiser. A data
set of `shares` may be mixed in, so that the denoiser also meets cracks and rare phases.
"""

import functools
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from nhcsr_fenics.grid.cell import corners, relative_lengths
from nhcsr_fenics.media.image import Phases
from nhcsr_fenics.networks.smooth import restoration, tensors
from nhcsr_fenics.runtime.libraries import constant

from .. import loop
from ..data import Group
from ..networks import SmoothNetwork
from . import common, denoising, direct
from .patches import MARGIN, SPECIMENS

_SOLID = 1e-8
"""Stands for a zero that is divided by."""
_WEIGHTS = (1.5, 1.0, 2.0, 0.3, 0.3)
_SCALES = {
    "samples": (0.02, 0.1, 0.1, 0.03, 0.2),
    "means": (0.005, 0.01, 0.03, 0.01, 0.05),
    "restored": (0.015, 0.06, 0.09, 0.03, 0.15),
}
"""Where the logarithm of each of the squared `Errors` bends."""
_WIDE_SCALE = 0.25
"""The bend of a second logarithm of a specimen's error."""
_SHARE_WEIGHT = 8.0
"""The weight of the denoiser's own loss, which keeps the restored image true."""


class Solutions(NamedTuple):
    """The reference solutions in each box, `[box, ..., pixel]`. u falls along `axis`."""

    axis: int
    flux: Tensor
    flow: Tensor
    source: Tensor


class Errors(NamedTuple):
    """The squared errors of a batch, and the doubts that the network has of the first two.

    Attributes:
        specimen: Of each specimen's conductivity.
        box: Of each box's conductivity.
        flux, flow, source: In each box, of the fluxes' pattern, of the flow, and of u for f = 1.
    """

    specimen: Tensor
    box: Tensor
    flux: Tensor
    flow: Tensor
    source: Tensor
    specimen_doubt: Tensor
    box_doubt: Tensor


def _in_boxes(values: Tensor, dim: int) -> Tensor:
    """Rearrange `[specimen, channel, *pixels]` as `[box, channel, pixel]`."""
    specimens, channels, *shape = values.shape
    halves = values.reshape(specimens, channels, *np.ravel([(2, n // 2) for n in shape]).tolist())
    halves = halves.movedim(tuple(range(2, 2 * dim + 2, 2)), tuple(range(1, dim + 1)))
    return halves.reshape(specimens * 2**dim, channels, -1)


def turned(
    rng: Generator, batch: Group, name: str, view: int, device: torch.device
) -> tuple[Tensor, Solutions]:
    """Send one view of a batch to the device, under a random symmetry of the cube.

    Args:
        rng: Draws the symmetry.
        batch: Some specimens.
        name: "samples" or "shares".
        view: The number of the view.
        device: The device that trains.

    Returns:
        The images of that name with their margins, and the solutions.
    """
    dim = batch["flow0"].ndim - 1
    order = rng.permutation(dim)
    signs = rng.choice([1, -1], dim)

    def send(key: str) -> Tensor:
        values = torch.as_tensor(batch[f"{key}{view}"], device=device)
        values = values.view(len(values), -1, *values.shape[-dim:])
        values = values.flip((2 + np.flatnonzero(signs < 0)).tolist())
        return values.permute(0, 1, *(2 + order).tolist())

    image, flux, flow, source = map(send, (name, "flux", "flow", "source"))
    # If x was mirrored, the flow is reversed, so that u still falls along the axis.
    flux = torch.stack([flux[:, k] * int(signs[k] * signs[-1]) for k in order.tolist()], 1)
    if signs[-1] < 0:
        flow = 1 - flow
    flux, flow, source = (_in_boxes(values, dim) for values in (flux, flow, source))
    return image[:, 0], Solutions(int(order.argmax()), flux, flow[:, 0], source[:, 0])


def errors(
    network: SmoothNetwork, block: Tensor, phases: Phases | None, exact: Solutions
) -> Errors:
    """Solve in every box with the network's elements, and compare.

    Args:
        network: That for samples or for means.
        block, phases: As `pixel_elements` takes them, for some specimens.
        exact: Their solutions.
    """
    dim = block.ndim - 1
    halo = tensors.halo(dim, phases)
    A = block[(slice(None), *[slice(halo, -halo)] * dim)]
    if phases is not None:
        A = A + (1 - A) * torch.as_tensor(phases.worse).view(-1, *[1] * dim)
    pixels = A.shape
    shape = tuple(n // 2 for n in pixels[1:])
    lengths = relative_lengths(1 / np.array(shape))
    element = tensors.pixel_elements(network.weights, block, lengths, phases)
    links, weights, bubble, doubt = (
        _in_boxes(part.view(-1, *pixels).transpose(0, 1), dim) for part in element
    )
    A = _in_boxes(A[:, None], dim)
    links = links * A
    has_source = (exact.source != 0).any(1)
    u = direct.at_corners(links, weights * has_source[:, None, None], shape, exact.axis)

    rises = (u - u[:, :, :1]).float()
    incidence = direct.incidence(dim)
    falls = constant(links, -incidence) @ rises[0]
    levers = (incidence @ corners(dim) * lengths).T * shape[exact.axis] * lengths[exact.axis]
    flux = constant(links, levers) @ (links * falls)
    floor = torch.where(has_source, 1e-6, 5e-3)
    ours, theirs = (q[:, exact.axis].mean(1).clamp(min=0) + floor for q in (flux, exact.flux))
    # The boxes add up to a specimen roughly as the mean of K^(1/3) does.
    box = (ours - theirs) / (ours.detach() ** (2 / 3) * theirs ** (1 / 3))
    our_roots, their_roots = (K.view(-1, 2**dim) ** (1 / 3) for K in (ours, theirs))
    specimen = 3 * torch.log(our_roots.sum(1) / their_roots.sum(1))

    is_sharp = phases is not None and not phases.is_restored
    pattern = _pattern_error(flux, exact.flux, floor, shape, is_sharp)
    means = u[:, :, 0].float() + (weights * rises).sum(2)
    flows = exact.flux.square().sum(1) > floor[:, None] ** 2
    counted = (A[:, 0] > 0) & (has_source[:, None] | flows)
    flow = (counted * (means[0] - exact.flow) ** 2).sum(1) / (counted.sum(1) + 1)
    # The data's f = 1 is for a unit of the finest view, which the shape of u does not change.
    given = exact.source * (np.prod(pixels[1:]) ** (1 / dim) / SPECIMENS[dim].side) ** 2
    with_bubble = means[1] + (bubble / A.clamp(min=_SOLID))[:, 0] * has_source[:, None]
    source = (with_bubble - given).square().sum(1) / (given.square().sum(1) + 1e-6)

    dissipation = (links * falls**2).sum(1).detach()
    doubts = doubt[:, 0] * dissipation / dissipation.sum(1, keepdim=True).clamp(min=1e-30)
    conducting = (1 - floor / ours.detach())[:, None]
    box_doubts = doubts * (conducting * (ours.detach() / theirs)[:, None] ** (1 / 3) + 0.02)
    parts = (our_roots / our_roots.sum(1, keepdim=True)).detach().view(-1, 1)
    specimen_doubts = (doubts * conducting * parts).view(pixels[0], -1)
    return Errors(
        specimen**2, box**2, pattern, flow, source, _added(specimen_doubts), _added(box_doubts)
    )


def _pattern_error(
    flux: Tensor, exact: Tensor, floor: Tensor, shape: tuple[int, ...], is_sharp: bool
) -> Tensor:
    """Compare fluxes `[box, axis, pixel]`, each scaled to the size 1.

    A fit of the fluxes themselves would shrink them wherever it is unsure.

    Args:
        flux, exact: The two fluxes.
        floor: A flux that is too small to count, `[box]`.
        shape: A box's numbers of pixels.
        is_sharp: Whether the scan tells which pixels conduct. If not, what truly flows in one that
            it calls solid must flow in the neighbours, so means over neighbours are compared.
    """
    ours, theirs = (
        q * (q.square().sum(1).mean(1) + 4 * floor**2).rsqrt()[:, None, None] for q in (flux, exact)
    )
    gap = (ours - theirs).unflatten(2, shape)
    if not is_sharp:
        for axis, count in enumerate(shape, 2):
            gap = (gap.narrow(axis, 1, count - 1) + gap.narrow(axis, 0, count - 1)) / 2
    return gap.square().sum(1).flatten(1).mean(1)


def _added(doubts: Tensor) -> Tensor:
    """Add up the pixels' doubts along the last axis, as a scatter and as a bias."""
    return (doubts.square().sum(-1) + (0.05 * doubts.sum(-1)) ** 2 + 1e-3**2).sqrt()


def _rounded(rng: Generator, shares: Tensor) -> Tensor:
    """Disturb the grey pixels, as counting the points of a finer scan in each does."""
    count = len(shares)
    spreads = rng.uniform(0, 0.08, count) * rng.integers(2, size=count)
    levels = rng.choice([16, 64, 255, 10_000], count, p=[0.05, 0.2, 0.25, 0.5])
    spread, steps = shares.new_tensor(np.array([spreads, levels])).view(
        2, -1, *[1] * (shares.ndim - 1)
    )
    disturbed = shares + spread * (shares * (1 - shares)).sqrt() * denoising.normal(rng, shares)
    return (torch.round(steps * disturbed) / steps).clip(0, 1)


def _restored(
    rng: Generator, denoiser: SmoothNetwork, shares: Tensor, spare: int
) -> tuple[Tensor, Tensor]:
    """Scan some specimens and restore them. Return the result, and the denoiser's loss.

    Args:
        rng: Draws the scanners and their noise.
        denoiser: The network that restores.
        shares: `[specimen, *pixels]`.
        spare: The number of layers on each side that are scanned, but left out of the result.
    """
    dim = shares.ndim - 1
    box = np.full(dim, spare), np.subtract(shares.shape[1:], 2 * spare)
    raw = denoising.predicted(denoiser, denoising.degraded(rng, shares), *box)
    rounded = restoration.snapped(raw.detach())
    rounded *= restoration.is_no_speck(rounded, dim)
    is_grey = (rounded > 0) & (rounded < 1)
    loss = denoising.share_loss(raw, denoising.mirrored(shares, *box))
    return rounded + is_grey * (raw - raw.detach()), loss


def _loss(
    network: SmoothNetwork,
    denoiser: SmoothNetwork | None,
    noisy: float,
    rng: Generator,
    batch: Group,
) -> Tensor:
    """Put each of the errors under its own logarithm, and fit the doubts to the conductivity's."""
    if denoiser is not None and "flow0" not in batch:  # These are the denoiser's own data.
        return _SHARE_WEIGHT * denoising.patch_loss(denoiser, rng, batch)
    dim = network.config["dim"]
    kind = network.config["role"]
    loss = 0 * network.weights["layers.0.bias"].sum()
    view = rng.choice(3, p=[0.56, 0.24, 0.2])
    if kind == "means":
        is_chosen = batch["phases"] == 2
        if not is_chosen.any():
            return loss
        batch = {
            name: x[is_chosen]
            for name, x in batch.items()
            if name in ("A", "flow0") or name.endswith(str(view))
        }
    name = {"samples": "samples", "means": "shares"}[kind]
    image, exact = turned(rng, batch, name, view, network.device)
    shape = np.subtract(image.shape[1:], 2 * MARGIN)
    margin = MARGIN
    if rng.random() < 0.25:  # These scans end where their specimens do.
        image = denoising.mirrored(image, np.full(dim, MARGIN), shape)
        margin = 0
    phases = None
    if denoiser is not None:
        worse: Any = image.new_tensor(batch["A"][:, 0])
        phases = Phases(cast(Any, image), worse, rng.random() < noisy)
        if phases.is_restored:
            kind = "restored"
            spare = max(margin - tensors.halo(dim, phases), 0)
            image, share_loss = _restored(rng, denoiser, image, spare)
            margin -= spare
            loss = loss + _SHARE_WEIGHT * share_loss
        else:
            image = _rounded(rng, image)
    halo = tensors.halo(dim, phases)
    block = denoising.mirrored(image, np.full(dim, margin - halo), shape + 2 * halo)

    *squares, specimen_doubt, box_doubt = errors(network, block, phases, exact)
    for square, scale, weight in zip(squares, _SCALES[kind], _WEIGHTS, strict=True):
        loss = loss + weight * torch.log1p(square / scale**2).mean() / 2
    if kind == "restored":
        # The logarithm above hardly feels a bias among errors that are far beyond its bend.
        loss = loss + 3 * torch.log1p(squares[0] / _WIDE_SCALE**2).mean()
    for square, doubt in zip(squares, (specimen_doubt, box_doubt), strict=False):
        # This is the negative logarithm of the likelihood under Student's t, with 4 degrees.
        misfit = torch.log1p(square.detach() / doubt**2 / 4)
        loss = loss + 0.2 * (doubt.log() + 2.5 * misfit).mean()
    return loss


def task(
    device: str,
    dim: int,
    role: str = "samples",
    width: int = 64,
    depth: int = 3,
    start: str | None = None,
    rate: float = 2e-3,
    denoiser_width: int = 16,
    denoiser_depth: int = 6,
    denoiser_start: str | None = None,
    denoiser_rate: float = 1.5e-3,
    noisy: float = 0.7,
) -> loop.Task:
    """The network for "samples" or for "means".

    Args:
        device: The device that trains.
        dim: The dimension.
        role: "samples" or "means".
        width, depth: The hidden layers' size and number.
        start: A checkpoint to go on from, which may be smaller. By default the weights are random.
        rate: The largest learning rate.
        denoiser_width, denoiser_depth, denoiser_start, denoiser_rate: The same for the denoiser,
            which is trained with the network for "means".
        noisy: The fraction of the steps for "means" whose scans are blurred, noisy and restored.
    """
    network = common.started(device, start, dim=dim, role=role, width=width, depth=depth)
    companions = {}
    if role == "means":
        companions["denoiser"] = common.started(
            device,
            denoiser_start,
            dim=dim,
            role="denoiser",
            width=denoiser_width,
            depth=denoiser_depth,
        )
    loss = functools.partial(_loss, network, companions.get("denoiser"), noisy)
    job = common.task_for(network, loss, rate, steps=10_000, batch=SPECIMENS[dim].group)
    job.companions = companions
    for companion in companions.values():
        job.optimisers += common.optimisers(companion, denoiser_rate)
    return job
