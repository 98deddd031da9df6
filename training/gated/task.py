"""Training `gated`: its lift with gradients, and the loss."""

import functools
from typing import Any

import numpy as np
import scipy.linalg
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from torch import Tensor

from nhcsr_fenics.grid.cell import corners, pairs
from nhcsr_fenics.networks.gated import features, in_torch
from nhcsr_fenics.networks.gated.elements import real_columns

from .. import loop
from ..data import Group
from ..networks import GatedNetwork

_LOSS = {
    2: [(0.01, 1.0), (0.02, 0.8), (0.1, 0.8), (0.05, 1.5)],
    3: [(0.02, 2.0), (0.03, 0.8), (0.2, 0.6), (0.1, 0.6)],
}
"""By dimension, for each of `errors`: where its logarithm bends, and its weight."""


def elements(
    network: GatedNetwork, near: Tensor, turn: Tensor, sides: tuple[float, ...]
) -> tuple[Tensor, ...]:
    """Return K `[pixel, corner, corner]`, the load weights, the bubble and the resistors.

    Args:
        network: The network.
        near, turn: The turned windows and their turns. The result is turned back.
        sides: A pixel's size along each axis.
    """
    n = 2 ** len(sides)
    ends = pairs(len(sides))
    turned = in_torch.unit_elements(network.weights, near, sides).double()
    columns = turn.new_tensor(real_columns(len(sides)))[turn]
    links, share, bubble, resistor = turned.gather(1, columns).split([len(ends), n, 1, n], 1)
    incidence = links.new_tensor(np.subtract(*np.eye(n)[ends.T]))
    K = links @ (incidence[:, :, None] * incidence[:, None]).flatten(1)
    return K.view(-1, n, n), share, bubble[:, 0], resistor


@functools.cache
def corner_nodes(shape: tuple[int, ...]) -> NDArray[np.int64]:
    """`[pixel, corner]`: flat indices of the nodes."""
    at = np.indices(shape).reshape(len(shape), -1, 1) + corners(len(shape)).T[:, None]
    return np.ravel_multi_index(tuple(at), tuple(n + 1 for n in shape))


class Lift(torch.autograd.Function):
    """The solve on the pixels' nodes, by a banded factor. Gradients come from the adjoint."""

    @staticmethod
    def forward(
        ctx: Any, conductance: Tensor, load: Tensor, start: NDArray, fixed: NDArray, ends: NDArray
    ) -> Tensor:
        """`conductance[batch, link]` joins the nodes `ends[2, link]`. `load` and `start`, which
        holds the Dirichlet values, are `[problem, batch, node]`, and `fixed` is `[batch, node]`."""
        c, (batch, size) = conductance.cpu().numpy().ravel(), fixed.shape
        a, b = (ends[:, None] + size * np.arange(batch)[:, None]).reshape(2, -1)
        count, width, free = batch * size, (b - a).max() + 1, ~fixed.ravel()

        def flows(u: NDArray) -> NDArray:
            through = c * (u[:, a] - u[:, b])
            return np.array([np.bincount(a, q, count) - np.bincount(b, q, count) for q in through])

        band = -np.bincount(a * width + b - a, c * (free[a] & free[b]), count * width)
        diagonal = np.bincount(a, c, count) + np.bincount(b, c, count)
        band[::width] = diagonal * (1 + 1e-15) + (diagonal == 0)
        factor = scipy.linalg.cholesky_banded(
            band.reshape(count, width).T, overwrite_ab=True, lower=True, check_finite=False
        )

        def solve(right: NDArray) -> NDArray:
            right = (right.reshape(-1, count) * free).T
            return scipy.linalg.cho_solve_banded((factor, True), right, check_finite=False).T

        u, right = start.reshape(-1, count).copy(), load.cpu().numpy().reshape(-1, count)
        u += solve(right - flows(u))
        ctx.solve, ctx.falls, ctx.ends = solve, u[:, b] - u[:, a], (a, b)
        return load.new_tensor(u).view(load.shape)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        v, (a, b) = ctx.solve(gradient.cpu().numpy()), ctx.ends
        links = gradient.new_tensor((ctx.falls * (v[:, a] - v[:, b])).sum(0))
        load = gradient.new_tensor(v).view(gradient.shape)
        return links.view(gradient.shape[1], -1), load, None, None, None


def _turned(rng: Generator, batch: Group) -> Group:
    """Apply one of the box's symmetries. `start` tells where the flow then goes."""
    dim = batch["A"].ndim - 1
    order, signs = rng.permutation(dim), rng.choice([1, -1], dim)
    start = np.full([len(batch["A"]), *(n + 1 for n in batch["A"].shape[1:])], np.nan)
    start[..., 0], start[..., -1] = 1, 0

    def turn(values: NDArray) -> NDArray:
        lead = values.ndim - dim
        values = np.flip(values, tuple(lead + np.flatnonzero(signs < 0)))
        return np.ascontiguousarray(values.transpose(*range(lead), *(lead + order)))

    flux = (batch["flux"] * signs.reshape(-1, *[1] * dim))[:, order]
    images = {name: batch[name] for name in ("A", "flow", "source")} | {"start": start}
    turned = {name: turn(values) for name, values in (images | {"flux": flux}).items()}
    return batch | turned | {"sides": batch["sides"][:, order]}


def errors(network: GatedNetwork, rng: Generator, batch: Group) -> Tensor:
    """`[4, batch]`: of the conductivity, the flow's field, its pixel fluxes, and f = 1's field."""
    batch, device = _turned(rng, batch), next(network.parameters()).device

    def tensor(values: NDArray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values)).to(device)

    (count, *shape), sides = batch["A"].shape, tuple(batch["sides"][0].tolist())
    dim, reach = len(shape), features.REACH[len(shape)]
    padded = np.pad(batch["A"], [(0, 0), *[(reach, reach)] * dim], "symmetric")
    at = np.flatnonzero(np.pad(batch["A"] > 0, [(0, 0), *[(reach, reach)] * dim]))
    roots = features.roots(padded.reshape(-1, *padded.shape[2:]))
    turn, near = features.WINDOW[dim].turns(roots, at, sides)
    K, share, bubble, resistor = elements(network, tensor(near), tensor(turn).long(), sides)

    live, nodes, (a, b) = np.flatnonzero(batch["A"]), corner_nodes(tuple(shape)), pairs(dim).T
    patch, pixel = np.divmod(live, len(nodes))
    size, A = nodes.max() + 1, tensor(batch["A"].ravel()[live])[:, None]
    own_nodes, of_patch = tensor(patch[:, None] * size + nodes[pixel]), tensor(patch)
    conductance = K.new_zeros(batch["A"].size, len(a)).index_copy(0, tensor(live), -K[:, a, b] * A)
    load = K.new_zeros(count * size).index_add(0, own_nodes.ravel(), share.ravel())
    start = batch["start"].reshape(count, -1)
    u = Lift.apply(
        conductance.view(count, -1),
        torch.stack([0 * load, load]).view(2, count, -1),
        np.stack([np.nan_to_num(start), np.zeros(start.shape)]),
        ~np.isnan(start),
        np.stack([nodes[:, a].ravel(), nodes[:, b].ravel()]),
    )

    at_nodes = u.flatten(1)[:, own_nodes]
    rises = at_nodes - at_nodes[..., :1]
    outflow = (K * rises[:, :, None]).sum(-1)
    source = A.new_tensor([0, 1])[:, None, None] / A
    own = at_nodes - resistor * outflow + resistor * share * source
    mean = (share * at_nodes).sum(-1, keepdim=True) + bubble[:, None] * source
    hats = np.prod(np.where(corners(dim)[:, None] == corners(dim), 0.75, 0.25), -1)
    halves = own @ tensor(hats) + mean - own.mean(-1, keepdim=True)
    flux = -A * outflow[0] @ tensor(corners(dim) * sides)

    def total(values: Tensor) -> Tensor:
        return values.new_zeros(count).index_add(0, of_patch, values.sum(-1))

    def distance(found: Tensor, exact: NDArray, centre: float = 0.0) -> Tensor:
        wanted = tensor(exact.reshape(batch["A"].size, -1)[live]).double()
        return (total((found - wanted) ** 2) / total((wanted - centre) ** 2) + 1e-10).sqrt()

    def by_pixel(values: NDArray) -> NDArray:
        split = values.reshape(count, *(k for n in shape for k in (n, 2)))
        return split.transpose(0, *range(1, 2 * dim, 2), *range(2, 2 * dim + 1, 2))

    energy = total(A * outflow[0] * rises[0]).clamp(min=1e-20)
    return torch.stack(
        [
            (energy / tensor(batch["energy"])).log().abs(),
            distance(halves[0], by_pixel(batch["flow"])),
            distance(flux, np.moveaxis(batch["flux"], 1, -1)),
            distance(halves[1], by_pixel(batch["source"])),
        ]
    )


def task(device: str, dim: int = 2, **arguments: int) -> loop.Task:
    """Each of the four `errors` is under its own logarithm, which tames rare hard patches.

    Under a common one, a patch whose fluxes are beyond the window would not teach its conductivity.
    """
    network = GatedNetwork(dim, **arguments).to(device)

    def losses(rng: Generator, batch: Group) -> Tensor:
        found = errors(network, rng, batch)
        scales, weights = found.new_tensor(_LOSS[dim]).T
        return weights @ torch.log1p(found / scales[:, None])

    # Muon's steps have one size in all directions, which over the many outputs in 3D is noise.
    layers = network.layers if dim == 2 else network.layers[:-1]
    matrices: list[Tensor] = [p for p in layers.parameters() if p.ndim == 2]
    return loop.Task(
        network,
        loss=lambda rng, batch: losses(rng, batch).mean(),
        error=lambda group: losses(np.random.default_rng(0), group).mean().item(),
        optimisers=loop.muon_and_adam(network, matrices, 4e-3),
        schedule=loop.warm_linear,
        steps=60_000 if dim == 2 else 45_000,
        batch=8 if dim == 2 else 4,
    )
