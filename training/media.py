"""Seeded synthetic media, as arrays `[y, x]`. Those that name no axis also draw volumes."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from nhcsr_fenics.runtime.arrays import Array

Shape = tuple[int, ...]
Pattern = Callable[[Generator, Shape], Array]
"""Draws a field with values in [0, 1]. The medium is `contrast ** field`."""


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _gaussian(rng: Generator, shape: Shape, length: float) -> Array:
    lengths = length * np.exp(rng.normal(0, 0.35, len(shape)))
    field = ndimage.gaussian_filter(rng.normal(size=shape), lengths, mode="wrap")
    return (field - field.mean()) / field.std()


def _rough(rng: Generator, shape: Shape) -> Array:
    """A Gaussian field of two scales, with more or less pixel noise."""
    length = _log_uniform(rng, 0.6, max(shape) / 20 + 2)
    detail = _gaussian(rng, shape, _log_uniform(rng, 0.3, length))
    return _gaussian(rng, shape, length) + rng.choice([0.0, 0.2, 0.5, 1.0]) * detail


def _unit(field: Array) -> Array:
    return (field - field.min()) / np.ptp(field)


def random(rng: Generator, shape: Shape) -> Array:
    """The paper's medium: independent pixels, each phase equally likely."""
    return (rng.random(shape) < 0.5).astype(float)


def fractions(rng: Generator, shape: Shape) -> Array:
    return (rng.random(shape) < rng.uniform(0.1, 0.9)).astype(float)


def blobs(rng: Generator, shape: Shape) -> Array:
    field = _rough(rng, shape)
    return (field > np.quantile(field, rng.uniform(0.2, 0.88))).astype(float)


def phases(rng: Generator, shape: Shape) -> Array:
    """Three to five phases, from two independent fields."""
    levels = rng.permutation([0, 1, *rng.random(rng.integers(1, 4))])
    field = _rough(rng, shape)
    labels = np.digitize(field, np.quantile(field, np.sort(rng.uniform(0.1, 0.9, len(levels) - 2))))
    return np.where(blobs(rng, shape) > 0, levels[-1], levels[labels])


def lognormal(rng: Generator, shape: Shape) -> Array:
    return _unit(_rough(rng, shape) if rng.random() < 0.7 else rng.normal(size=shape))


def facies(rng: Generator, shape: Shape) -> Array:
    """Two rock types, each with a spread of its own."""
    return _unit(blobs(rng, shape) + rng.uniform(0.2, 2) * lognormal(rng, shape))


def waves(rng: Generator, shape: Shape) -> Array:
    y, x = np.indices(shape)
    angle = rng.uniform(0, np.pi) if rng.random() < 0.6 else rng.integers(2) * np.pi / 2
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    period = _log_uniform(rng, 2.5, max(shape) / 5 + 8)
    bend = rng.choice([0, rng.uniform(0, period)]) * np.sin(along / rng.uniform(1.5, 12))
    phase = (across + bend) / period + rng.random()
    return (phase % 1 < rng.uniform(0.25, 0.75)).astype(float)


def checkerboards(rng: Generator, shape: Shape) -> Array:
    """Blocks of one size, alternating or drawn independently."""
    size = np.round([_log_uniform(rng, 0.7, max(shape) / 8 + 2) for _ in range(2)]).astype(int)
    size[1] = rng.choice(size)
    y, x = (np.indices(shape) + rng.integers(32, size=(2, 1, 1))) // size[:, None, None]
    if rng.random() < 0.5:
        return ((x + y) % 2).astype(float)
    return random(rng, (y.max() + 1, x.max() + 1))[y, x]


def alternating(rng: Generator, shape: Shape) -> Array:
    """A checkerboard in any dimension, now and then with a few pixels flipped."""
    size = rng.choice([1, 1, 1, 2, 2, 3, 4, 4, 6, 8][: 4 + min(shape) // 2], len(shape))
    size = size if rng.random() < 0.25 else size[:1].repeat(len(shape))
    at = (np.moveaxis(np.indices(shape), 0, -1) + rng.integers(8, size=len(shape))) // size
    return 1.0 * (at.sum(-1) % 2 != (rng.random(shape) < rng.choice([0, 0, 0, 0.06])))


def films(rng: Generator, shape: Shape) -> Array:
    """Winding walls or channels, about a pixel thick."""
    field = _gaussian(rng, shape, _log_uniform(rng, 0.9, 4))
    slope = np.linalg.norm(np.gradient(field), axis=0)
    return 1.0 * ((np.abs(field) < slope * rng.uniform(0.3, 1.1)) != (rng.random() < 0.5))


def boxes(rng: Generator, shape: Shape) -> Array:
    """A few rectangles, which may overlap."""
    field = np.zeros(shape)
    for _ in range(rng.integers(1, 7)):
        low, size = rng.integers(shape), 1 + rng.integers(np.array(shape) * 3 // 4)
        field[tuple(map(slice, low, low + size))] = 1
    return np.abs(field - rng.integers(2))


def patchwork(rng: Generator, shape: Shape) -> Array:
    """Two structured patterns, each in a part of the image."""
    first, second = ((waves, checkerboards, blobs)[k](rng, shape) for k in rng.integers(3, size=2))
    return np.where(_gaussian(rng, shape, max(shape) / 6) > 0, first, second)


def discs(rng: Generator, shape: Shape) -> Array:
    """Overlapping round grains. Left out of training."""
    radius = rng.uniform(2.5, 7)
    centres = rng.random(shape) < rng.uniform(0.4, 1.2) / (np.pi * radius**2)
    return (ndimage.distance_transform_edt(~centres) > radius).astype(float)


def cracks(rng: Generator, shape: Shape) -> Array:
    """Straight conducting cracks, a pixel wide. Left out of training."""
    field = np.zeros(shape)
    for _ in range(sum(shape) // 6):
        start, angle = rng.random(2) * shape, rng.uniform(0, np.pi)
        steps = np.arange(0, rng.uniform(0.1, 0.5) * max(shape), 0.5)
        j, i = (start[:, None] + np.outer([np.sin(angle), np.cos(angle)], steps)).astype(int)
        field[j % shape[0], i % shape[1]] = 1
    return field


def sheets(rng: Generator, shape: Shape) -> Array:
    """Flat discs, a voxel thick. Left out of training."""
    field, at = np.zeros(shape), np.moveaxis(np.indices(shape), 0, -1)
    for _ in range(sum(shape) // 8):
        offset, normal = at - rng.random(len(shape)) * shape, rng.normal(size=len(shape))
        near = np.linalg.norm(offset, axis=-1) < rng.uniform(0.2, 0.5) * max(shape)
        field[near & (np.abs(offset @ normal) < np.abs(normal).max() / 2)] = 1
    return field


def voronoi(rng: Generator, shape: Shape) -> Array:
    """Polygonal grains, each with its own value. Left out of training."""
    seeds = rng.random(shape) < rng.uniform(0.005, 0.03)
    seeds[0, 0] = True
    _, (j, i) = ndimage.distance_transform_edt(~seeds, return_indices=True)
    return rng.random(shape)[j, i]


HELD_OUT: tuple[Pattern, ...] = (discs, cracks, voronoi)
