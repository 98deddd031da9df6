"""Small synthetic media with their exact solutions, in 2D and 3D."""

import numpy as np
from numpy.random import Generator

from nhcsr_fenics.runtime.arrays import Array

from .. import finite_volumes as volumes
from .. import media
from ..data import Group

PATTERNS = {
    media.random: 0.10,
    media.fractions: 0.09,
    media.blobs: 0.25,
    media.phases: 0.11,
    media.lognormal: 0.09,
    media.facies: 0.09,
    media.films: 0.10,
    media.alternating: 0.15,
    media.boxes: 0.05,
    media.waves: 0.03,
}
_PIXELS = {2: 16, 3: 8}
_CELLS: dict[int, dict[tuple[int, ...], float]] = {
    2: {(4, 4): 0.64, (4, 6): 0.1, (3, 4): 0.12, (4, 5): 0.08, (6, 7): 0.06},
    3: {(2, 2, 2): 0.72, (2, 2, 3): 0.1, (2, 3, 3): 0.08, (3, 3, 4): 0.04, (3, 4, 4): 0.03},
}
"""Square cells a pixel of the coarser reference grid, which also give the pixel's shape."""


def _choose(rng: Generator, odds: dict) -> object:
    return list(odds)[rng.choice(len(odds), p=np.divide(list(odds.values()), sum(odds.values())))]


def medium(rng: Generator, dim: int, pixels: int) -> Array:
    """A medium whose largest value is 1. Some have zeros, split pixels, or are extruded."""
    pattern = _choose(rng, PATTERNS)
    assert callable(pattern)
    extruded = pattern is media.waves or rng.random() < (
        0.7 if pattern is media.alternating else 0.1
    )
    field = pattern(rng, (pixels,) * (2 if extruded else dim))
    field = np.broadcast_to(field, (pixels,) * dim).transpose(rng.permutation(dim))
    if rng.random() < 0.15:
        field = volumes.refined(field, tuple(rng.choice([1, 2, 2, 2, 3], dim).tolist()))
        field = field[
            tuple(
                slice(k, k + pixels)
                for k in rng.integers(2, size=dim) * (np.array(field.shape) > pixels)
            )
        ]
    decades = rng.choice([2, rng.uniform(0.2, 2.5), rng.uniform(2, 8)], p=[0.15, 0.4, 0.45])
    A = 10 ** (decades * (field - field.max()))
    # Pore spaces are what most volumes are.
    if rng.random() < (0.5 if dim == 3 and pattern is media.blobs else 0.22):
        A[
            field <= max(field.min(), np.quantile(field, 0.2) if len(np.unique(field)) > 5 else 0)
        ] = 0
    return A


def solutions(A: Array, cells: tuple[int, ...]) -> Group:
    """Two problems with u prescribed on the left and right, for pixels of volume 1.

    Returns:
        For u = 1 and 0: the `energy`, the means `flow[*halves]` over each pixel's halves along
        every axis, and the mean `flux[array axis, *pixels]`. For f = 1: `source[*halves]`.
    """
    dim, halves, found = A.ndim, tuple(2 * n for n in A.shape), []
    for counts in (cells, tuple(2 * n for n in cells)):
        grid, size = volumes.Volumes(volumes.refined(A, counts), (dim - 1,)), np.prod(counts)
        flow, h = grid.flow(), size ** (-1 / dim)
        length = A.shape[-1] * counts[-1] * h
        source = grid.solve(np.full(grid.A.shape, h**2))
        means = [volumes.coarsened(u, halves) for u in (flow.u, source)]
        flux = volumes.coarsened(flow.flux, A.shape) / h
        found.append([flow.conductivity * A.size / length**2, *means, flux])
    names = "energy", "flow", "source", "flux"
    return {
        name: volumes.extrapolated(coarse, fine).astype(np.float32)
        for name, coarse, fine in zip(names, *found, strict=True)
    }


def make_group(rng: Generator, dim: int, size: int = 32) -> Group:
    """Draw a pixel shape, and patches that something flows through."""
    cells = tuple(rng.permutation(np.array(_choose(rng, _CELLS[dim]))).tolist())
    sides = np.divide(cells, np.prod(cells) ** (1 / dim))
    samples: list[Group] = []
    while len(samples) < size:
        A = medium(rng, dim, _PIXELS[dim])
        if volumes.spans(A) and np.ptp(A := volumes.anchored(A, (dim - 1,))):
            A /= A.max()
            samples.append(solutions(A, cells) | {"A": A, "sides": sides})
    return {name: np.stack([sample[name] for sample in samples]) for name in samples[0]}
