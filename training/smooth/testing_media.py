"""Families of smooth media that no network is trained or selected on. See `media` for the form."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree

from nhcsr_fenics.runtime.arrays import Array

from .media import Axes, Family, Level, Shape, ball, dot, rod, rotation, squared, union

__all__ = ["BLIND_FAMILIES", "FAMILIES", "WIDE_FAMILIES", "WIDE_FROM", "lattice_cell"]


def gyroid(rng: Generator, dim: int, side: float, size: float) -> Shape:
    """Make one side of a gyroid at any angle. In 2D it is a section, with islands in a sea."""
    waves = rotation(rng, 3)[:, :dim] * math.pi / (1.25 * size)
    shifts = (2 * math.pi * rng.random(3)).tolist()
    cut = 0.4 if dim == 3 else -0.5

    def level(x: Axes) -> Level:
        a, b, c = (dot(wave, x) + shift for wave, shift in zip(waves, shifts, strict=True))
        return np.sin(a) * np.cos(b) + np.sin(b) * np.cos(c) + np.sin(c) * np.cos(a) - cut

    return level


def rings(rng: Generator, dim: int, side: float, size: float) -> Shape:
    """Make the space between overlapping tori, or in 2D between annuli."""
    major = size
    minor = size / 2

    def ring(normal: Array) -> Callable[[Axes], Level]:
        def level(x: Axes) -> Level:
            height = dot(normal, x) * (dim - 2)
            across = np.sqrt(np.abs(squared(x) - height**2)) - major
            return minor - np.sqrt(across**2 + height**2)

        return level

    volume = 2 * math.pi * major * (math.pi * minor**2 if dim == 3 else 2 * minor)
    count = round((0.7 if dim == 3 else 0.25) * (side + 2 * major) ** dim / volume)
    points = rng.uniform(-major, side + major, (count, dim))
    solid = union([(at, major + minor, ring(rotation(rng, dim)[0])) for at in points])
    return lambda x: -solid(x)


def _jittered(rng: Generator, dim: int, side: float, spacing: float, jitter: float) -> Array:
    """Place a cubic lattice at any angle, and move each point by a part of the spacing."""
    reach = math.ceil(side / spacing) + 2
    steps = np.array(list(itertools.product(range(-reach, reach + 1), repeat=dim)))
    steps = steps + rng.random(dim) + rng.uniform(-jitter, jitter, steps.shape)
    points = side / 2 + spacing * steps @ rotation(rng, dim)
    return points[(np.abs(points - side / 2) < side / 2 + 1.5 * spacing).all(1)]


def sintered(rng: Generator, dim: int, side: float, size: float) -> Shape:
    """Make grains on a lattice, joined by necks of about a third of their width."""
    points = _jittered(rng, dim, side, size / 1.06, 0.03)
    return union([(at, size / 2, ball(size / 2)) for at in points])


def network(rng: Generator, dim: int, side: float, size: float) -> Shape:
    """Make pores with thin throats between them, 1.5 pixels across for pores of 3."""
    points = _jittered(rng, dim, side, 1.5 * size, 0.2)
    bodies = [(at, size / 2, ball(size / 2)) for at in points]
    for first, second in sorted(KDTree(points).query_pairs(1.8 * size)):
        half = (points[second] - points[first]) / 2
        length = float(np.linalg.norm(half))
        throat = rod(half / length, length, 0.45 + 0.1 * size)
        bodies.append((points[first] + half, length + size / 2, throat))
    return union(bodies)


def foam(rng: Generator, dim: int, side: float, size: float) -> Shape:
    """Make an open foam: what the bubbles on a lattice leave, where they overlap in 3D."""
    spacing = 2 * size
    radius = spacing * (0.6 if dim == 3 else 0.36)
    points = _jittered(rng, dim, side, spacing, 0.1)
    bubbles = union([(at, radius, ball(radius)) for at in points])
    return lambda x: -bubbles(x)


def _skewed(rng: Generator, dim: int) -> Array:
    """Draw a frame, whose first axis is within 35 degrees of x."""
    while abs((frame := rotation(rng, dim))[0, -1]) < math.cos(math.radians(35)):
        pass
    return frame


def _wrapped(t: Level, period: float) -> Level:
    """Return the offset from the nearest multiple of the period."""
    return t - period * np.rint(t / period)


def _turned(rng: Generator, frame: Array) -> Callable[[Axes], list[Level]]:
    """Make the coordinates in a frame, about a random origin."""
    origin = rng.uniform(0, 100, len(frame)).tolist()
    return lambda x: [dot(axis, x) + shift for axis, shift in zip(frame, origin, strict=True)]


def scaffold(rng: Generator, dim: int, side: float, size: float) -> Shape:
    """Make a cubic frame of round struts at any angle, with fillets where they meet."""
    coordinates = _turned(rng, rotation(rng, dim))

    def level(x: Axes) -> Level:
        offsets = [_wrapped(t, 2.6 * size) for t in coordinates(x)]
        distances = [np.sqrt(squared(offsets[:k] + offsets[k + 1 :])) for k in range(dim)]
        return 0.52 * size + 0.7 * functools.reduce(np.logaddexp, [d / -0.7 for d in distances])

    return level


def baffles(rng: Generator, dim: int, side: float, size: float) -> Shape:
    """Make the space between parallel plates, whose round holes are staggered."""
    coordinates = _turned(rng, rotation(rng, dim))
    half = 0.54 * size
    period = 4.2 * size

    def level(x: Axes) -> Level:
        height, *across = coordinates(x)
        plate = np.rint(height / (2.4 * size))
        radius = np.sqrt(squared([_wrapped(t + plate * (period / 2), period) for t in across]))
        into_hole = (0.7 * size + half - radius).clip(min=0)
        return np.hypot(_wrapped(height, 2.4 * size), into_hole) - half

    return level


def veins(rng: Generator, dim: int, side: float, size: float) -> Shape:
    """Make parallel winding tubes, which swell to 1.6 times the width of their necks."""
    coordinates = _turned(rng, _skewed(rng, dim))

    def level(x: Axes) -> Level:
        t, *across = coordinates(x)
        bends = [0.4 * size * np.sin(t / (1.1 * size) + 1.5 * k) for k in range(dim - 1)]
        offsets = [_wrapped(s + bend, 3 * size) for s, bend in zip(across, bends, strict=True)]
        return 0.55 * size * (1.3 + 0.3 * np.sin(t / (0.55 * size))) - np.sqrt(squared(offsets))

    return level


def mortar(rng: Generator, dim: int, side: float, size: float) -> Shape:
    """Make the joints of one width between the cells of a Voronoi tessellation."""
    spacing = 3.4 * size
    points = _jittered(rng, dim, side, spacing, 0.2)

    def grain(centre: Array) -> Callable[[Axes], Level]:
        steps = points - centre
        lengths = np.linalg.norm(steps, axis=1)
        near = np.argsort(lengths)[1 : 3**dim]
        faces = [(steps[k] / lengths[k], float(lengths[k] / 2 - 0.52 * size)) for k in near]
        return lambda x: (
            -0.8 * functools.reduce(np.logaddexp, [(dot(n, x) - h) / 0.8 for n, h in faces])
        )

    grains = union([(at, 0.9 * spacing, grain(at)) for at in points])
    return lambda x: -grains(x)


def schwarz(rng: Generator, dim: int, side: float, size: float) -> Shape:
    """Make one side of Schwarz's P surface at any angle. In 2D it has islands in a sea."""
    coordinates = _turned(rng, rotation(rng, dim))
    wave = 2 * math.pi / (2.1 * size)
    return lambda x: functools.reduce(np.add, [np.cos(wave * t) for t in coordinates(x)]) + 3 - dim


def corrugated(rng: Generator, dim: int, side: float, size: float) -> Shape:
    """Make the channels between parallel plates that are dimpled like an egg box."""
    coordinates = _turned(rng, _skewed(rng, dim))

    def level(x: Axes) -> Level:
        *along, height = coordinates(x)
        dimples = functools.reduce(np.multiply, [np.sin(t / size) for t in along])
        return 0.65 * size - np.abs(_wrapped(height + 0.8 * size * dimples, 2.6 * size))

    return level


def pellets(rng: Generator, dim: int, side: float, size: float) -> Shape:
    """Make the space between parallel lentils on a lattice at any angle, which do not touch."""
    coordinates = _turned(rng, rotation(rng, dim))
    halves = [0.75 * size, *[1.8 * size] * (dim - 1)]

    def level(x: Axes) -> Level:
        by_axis = zip(coordinates(x), halves, strict=True)
        return np.sqrt(squared([_wrapped(t, 2 * half + size) / half for t, half in by_axis])) - 1

    return level


def lattice_cell(dim: int, period: int, fraction: float) -> Shape:
    """Make one cell of a square array of cylinders or a cubic one of spheres, outside of them."""
    radius = period * (fraction * dim / (2 * (dim - 1) * math.pi)) ** (1 / dim)
    return functools.partial(_outside, period / 2, radius)


def _outside(centre: float, radius: float, x: Axes) -> Level:
    return np.sqrt(squared([each - centre for each in x])) - radius


FAMILIES: list[Family] = [gyroid, rings, foam, sintered, network]
WIDE_FROM: dict[Family, float] = {gyroid: 3.0, rings: 6.0, foam: 8.0, sintered: 10.0, network: 11.0}
"""The size from which a family's necks are at least 3 pixels across, and most of its gaps too."""
WIDE_FAMILIES: list[Family] = [scaffold, baffles, veins, mortar]
"""In these, every neck and every gap is at least `size` across."""
BLIND_FAMILIES: list[Family] = [schwarz, corrugated, pellets]
"""These are as wide. They are only measured: no test may use them, so they can veto no weights."""
WIDE_FROM |= dict.fromkeys([*WIDE_FAMILIES, *BLIND_FAMILIES], 3.0)
