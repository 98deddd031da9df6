"""What is particular to training `lifted`: its patches, a differentiable lift, and its loss."""

from typing import Any

import numpy as np
import scipy.linalg
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from nhcsr_fenics.grid.cell import PAIRS, Setting
from nhcsr_fenics.networks.lifted.in_torch import features
from nhcsr_fenics.networks.lifted.network import edge_profiles, encode, fold

from .. import loop, media
from ..data import Group
from ..networks import LiftedNetwork
from . import condensed
from .edges import amplitudes, mirrored

PATTERNS = {
    media.random: 0.16,
    media.fractions: 0.12,
    media.blobs: 0.22,
    media.phases: 0.12,
    media.lognormal: 0.12,
    media.facies: 0.12,
    media.waves: 0.06,
    media.checkerboards: 0.04,
    media.patchwork: 0.04,
}


def make_group(rng: Generator, size: int = 24) -> Group:
    """Draw a setting, and patches with their reference solutions in it."""
    rx = ry = int(rng.choice([2, 2, 3, 4, 4, 4, 4, 4, 4, 5, 6, 7, 8, 8, 8, 11, 16, 16, 22, 32]))
    aspect, kind = 1.0, rng.random()
    if kind > 0.55:
        aspect = float(rng.choice([2.0, 3 ** rng.random(), 3 ** rng.random()]))
    if kind > 0.85:
        ry = int(rng.integers((rx + 1) // 2, rx))
        aspect = float(rng.choice([1, rx / ry, aspect, aspect**-0.4]))
    setting = Setting(rx, ry, aspect)
    shape = (20, 20) if rx <= 8 else (16, 16) if rx <= 16 else (12, 12)
    samples: list[Group] = []
    while len(samples) < size:
        pattern = list(PATTERNS)[rng.choice(len(PATTERNS), p=list(PATTERNS.values()))]
        decades = rng.choice([2, rng.uniform(0.3, 3), rng.uniform(3, 8)], p=[0.35, 0.35, 0.3])
        A = 10 ** (decades * pattern(rng, shape))
        sides = rng.random(4) < 0.6
        sides[rng.choice([[0, 1], [2, 3]])] = True
        sample = condensed.solve(A, setting, sides)
        samples.append(sample | {"A": A, "sides": sides, "setting": np.array(setting)})
    return {name: np.stack([sample[name] for sample in samples]) for name in samples[0]}


def augment(rng: Generator, batch: Group) -> Group:
    """Apply one of the square's eight symmetries."""
    for transpose, flip in rng.random((2, 2)) < 0.5:
        if transpose:
            batch = batch | {
                "A": batch["A"].swapaxes(1, 2),
                "nodes": batch["nodes"].swapaxes(2, 3),
                "south": batch["west"].swapaxes(2, 3),
                "west": batch["south"].swapaxes(2, 3),
                "sides": batch["sides"][:, [2, 3, 0, 1]],
                "setting": batch["setting"][:, [1, 0, 2]] ** [1, 1, -1],
            }
        if flip:
            batch = batch | {
                "A": batch["A"][..., ::-1],
                "nodes": batch["nodes"][..., ::-1],
                "south": batch["south"][..., ::-1, ::-1],
                "west": batch["west"][..., ::-1, :],
                "sides": batch["sides"][:, [1, 0, 2, 3]],
            }
    return batch


class _Lift(torch.autograd.Function):
    """The pixel-grid solve, by a banded Cholesky factor; gradients come from the adjoint."""

    @staticmethod
    def forward(
        ctx: Any, conductance: Tensor, load: Tensor, start: NDArray, fixed: NDArray
    ) -> Tensor:
        """`conductance[batch, pair, y, x]`; `load` and `start`, which holds the Dirichlet values,
        are `[batch, problem, y + 1, x + 1]`; `fixed[batch, y + 1, x + 1]`."""
        c, residual = conductance.cpu().numpy(), load.cpu().numpy().copy()
        ctx.ends = [(_corner(a), _corner(b)) for a, b in PAIRS]
        row = fixed.shape[2]
        band = np.zeros((row + 2, *fixed.shape))
        for k, ((a, b), (first, second)) in enumerate(zip(PAIRS, ctx.ends, strict=True)):
            flow = c[:, None, k] * (start[first] - start[second])
            residual[first] -= flow
            residual[second] += flow
            band[0][first] += c[:, k]
            band[0][second] += c[:, k]
            distance = (b // 2 - a // 2) * row + b % 2 - a % 2
            band[distance][first] -= c[:, k] * ~(fixed[first] | fixed[second])
        # The batch is one block-diagonal band.
        factor = scipy.linalg.cholesky_banded(
            band.reshape(row + 2, -1), lower=True, check_finite=False
        )

        def solve(right: NDArray) -> NDArray:
            right = (right * ~fixed[:, None]).swapaxes(0, 1)
            columns = right.reshape(len(right), -1).T
            solved = scipy.linalg.cho_solve_banded((factor, True), columns, check_finite=False)
            return solved.T.reshape(right.shape).swapaxes(0, 1)

        ctx.solve, ctx.u = solve, start + solve(residual)
        return load.new_tensor(ctx.u)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None]:
        u, v = ctx.u, ctx.solve(gradient.cpu().numpy())
        pairs = [((u[a] - u[b]) * (v[b] - v[a])).sum(1) for a, b in ctx.ends]
        return gradient.new_tensor(np.stack(pairs, 1)), gradient.new_tensor(v), None, None


def _corner(corner: int) -> tuple[Any, ...]:
    """Indexes `[..., y + 1, x + 1]` at that corner of every pixel."""
    parts = np.s_[:-1], np.s_[1:]
    return ..., parts[corner // 2], parts[corner % 2]


def errors(network: LiftedNetwork, batch: Group) -> tuple[Tensor, Tensor]:
    """Relative L2 errors at the nodes and relative energy errors, each `[batch, problem]`."""
    device = next(network.parameters()).device

    def tensor(values: NDArray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values)).to(device)

    rx, ry, aspect = batch["setting"][0]
    setting = Setting(int(rx), int(ry), float(aspect))
    sides, exact = batch["sides"], tensor(batch["nodes"])
    fixed = condensed.fixed_nodes(sides, batch["nodes"].shape[2:])
    # One more row and column of pixels answer for the top and right edges.
    padded = np.pad(batch["A"], [(0, 0), (2, 3), (2, 3)], "symmetric")
    ny, nx = batch["A"].shape[1:]
    nodes, pixels = features(tensor(padded), np.where(sides, [0, nx, 0, ny], -1))
    A, encoding = tensor(padded), encode(fold(network.weights, setting), nodes, pixels)

    inner = A[:, None, 2:-3, 2:-3]
    f = exact.new_tensor([1, 0, 0])[:, None, None]
    share = encoding.load_weight[..., :-1, :-1].movedim(0, 1).double()
    parts = [F.pad(share[:, k], (k % 2, 1 - k % 2, k // 2, 1 - k // 2)) for k in range(4)]
    load = sum(parts[1:], parts[0])
    start = batch["nodes"] * fixed.any(-1)[:, None]
    conductance = encoding.conductance[..., :-1, :-1].movedim(0, 1) * inner
    u = _Lift.apply(conductance, load[:, None] * f, start, fixed.any(-1))

    dirichlet = tensor(sides)[:, None, None, None].unbind(-1)
    around = A[:, None]
    amplitude = amplitudes(
        encoding.weight.movedim(3, 0)[:, None],
        mirrored(u, dirichlet),
        f * torch.ones_like(around),
        around,
    )
    free = tensor(~fixed)[:, None]
    south = amplitude[:, :, 0, :, :, :-1].movedim(2, -1) @ edge_profiles(network.weights, setting)
    south = south * free[:, :, :, :-1, 2:].all(-1, keepdim=True) - tensor(batch["south"])
    west = amplitude[:, :, 1, :, :-1].movedim(2, -1) @ edge_profiles(
        network.weights, setting.transposed()
    )
    west = west * free[:, :, :-1, :, :2].all(-1, keepdim=True) - tensor(batch["west"])

    error = u - exact
    nodal = torch.stack([error[_corner(k)] - error[_corner(0)] for k in range(4)], -1).float()
    local = torch.cat(
        [nodal, south[:, :, :-1], south[:, :, 1:], west[..., :-1, :], west[..., 1:, :]], -1
    )
    stiffness = tensor(condensed.pixel_system(setting)[0]).float()
    energy = (((local @ stiffness) * local).sum(-1) * inner).sum((2, 3)) / tensor(batch["energy"])
    centred = exact - (1 - f) * exact.mean((2, 3), keepdim=True)
    l2 = error.square().sum((2, 3)) / centred.square().sum((2, 3))
    return (l2 + 1e-10).sqrt(), (energy + 1e-8).sqrt()


def task(device: str, **arguments: int) -> loop.Task:
    """The loss is energy error + 3 x L2 error, under a logarithm that tames rare hard patches."""
    network = LiftedNetwork(**arguments).to(device)

    def error(batch: Group) -> Tensor:
        l2, energy = errors(network, batch)
        return energy + 3 * l2

    return loop.Task(
        network,
        loss=lambda rng, batch: torch.log1p(error(augment(rng, batch)) / 0.05).mean(),
        error=lambda group: error(group).mean().item(),
        optimisers=loop.muon_and_adam(
            network, [p for p in network.layers.parameters() if p.ndim == 2], 6e-3
        ),
        schedule=loop.warm_linear,
        steps=60_000,
        batch=8,
    )
