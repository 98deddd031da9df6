"""Smooth media to train on, in 2D and 3D.

A *shape* is a level function of coordinates that broadcast, by array axis. It is positive inside.
Each family takes the box's `side`, and the `size` of its features across.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft
from scipy.spatial import KDTree
from scipy.stats import norm, special_ortho_group

from nhcsr_fenics.runtime.arrays import Array, along

Level = NDArray[Any]
"""In float32, which halves the time that a medium takes."""
Axes = Sequence[Level]
Shape = Callable[[Axes], Level]
Family = Callable[[Generator, int, float, float], Shape]
Draw = Callable[[Generator, int, float], Shape]


class Material(NamedTuple):
    """`values[0]` everywhere, with each shape painted over it in the next value."""

    shapes: list[Shape]
    values: list[float]

    def at(self, axes: Axes) -> Array:
        """Sample A at the points."""
        A = np.full([x.size for x in axes], self.values[0])
        for shape, value in zip(self.shapes, self.values[1:], strict=True):
            A[shape(axes) > 0] = value
        return A


def centres(counts: Sequence[int], widths: Sequence[float], first: Sequence[int]) -> Axes:
    """Place the centres of cells of those widths, from the cell with the index `first`."""
    return [
        along(((np.arange(n) + start + 0.5) * width).astype(np.float32), axis, len(counts))
        for axis, (n, width, start) in enumerate(zip(counts, widths, first, strict=True))
    ]


def union(bodies: list[tuple[Array, float, Callable[[Axes], Level]]]) -> Shape:
    """Join bodies, each given by its centre, its reach, and its level function about the centre."""

    def level(axes: Axes) -> Level:
        found = np.full([x.size for x in axes], -1.0, np.float32)
        for centre, reach, body in bodies:
            near = [
                slice(*np.searchsorted(x.ravel(), (at - reach - 1, at + reach + 1)))
                for x, at in zip(axes, centre, strict=True)
            ]
            part = found[tuple(near)]
            if part.size:
                each = zip(axes, near, centre, strict=True)
                offsets = [x[run] - float(at) for x, run, at in each]
                np.maximum(part, body(offsets), out=part)
        return found

    return level


def dot(vector: Array, x: Axes) -> Level:
    return functools.reduce(np.add, [float(v) * each for v, each in zip(vector, x, strict=True)])


def squared(x: Axes) -> Level:
    return functools.reduce(np.add, [each * each for each in x])


def ball(radius: float) -> Callable[[Axes], Level]:
    return lambda x: float(radius) - np.sqrt(squared(x))


def rod(direction: Array, half: float, radius: float) -> Callable[[Axes], Level]:
    """Make a cylinder with round ends."""

    def level(x: Axes) -> Level:
        t = dot(direction, x)
        beyond = np.abs(t) - np.minimum(np.abs(t), float(half))
        return float(radius) - np.sqrt(np.abs(squared(x) - t * t + beyond * beyond))

    return level


def scattered(rng: Generator, dim: int, side: float, reach: float, volume: float) -> Array:
    """Draw the centres of overlapping bodies of that volume, to fill a part of the box."""
    filled = rng.uniform(0.2, 0.85)
    count = -math.log(1 - filled) * (side + 2 * reach) ** dim / volume
    return rng.uniform(-reach, side + reach, (max(1, round(count)), dim))


def rotation(rng: Generator, dim: int) -> Array:
    return special_ortho_group.rvs(dim, random_state=rng)


def _waves(rng: Generator, dim: int, lengths: Array, is_narrow: bool = False) -> Shape:
    """Sum one wave for each correlation length, to a Gaussian field of variance 1.

    In a narrow band, each wave's number is exactly the inverse of its length.
    """
    k = rng.normal(size=(dim, len(lengths)))
    if is_narrow:
        k /= np.linalg.norm(k, axis=0)
    k /= lengths
    weights = np.exp(2j * np.pi * rng.random(len(lengths))) * lengths / np.linalg.norm(lengths)

    def level(axes: Axes) -> Level:
        *first, last = (
            np.exp(1j * x.reshape(-1, 1) * each) for x, each in zip(axes, k, strict=True)
        )
        front = functools.reduce(lambda a, b: a[..., None, :] * b, first, math.sqrt(2) * weights)
        return (front.real @ last.real.T - front.imag @ last.imag.T).astype(np.float32)

    return level


def blobs(rng: Generator, dim: int, side: float, size: float) -> Shape:
    field = _waves(rng, dim, np.full(40, 0.4 * size))
    cut = norm.ppf(rng.uniform(0.2, 0.8))
    return lambda x: field(x) - float(cut)


def rough(rng: Generator, dim: int, side: float, size: float) -> Shape:
    """Make blobs with bumps of all sizes down to a pixel, as a rock has."""
    field = _waves(rng, dim, np.geomspace(rng.uniform(0.4, 1), 0.3 * size + 2, 60))
    cut = norm.ppf(rng.uniform(0.2, 0.8))
    return lambda x: field(x) - float(cut)


def sheets(rng: Generator, dim: int, side: float, size: float, spacing: float = 1) -> Shape:
    length = spacing * rng.uniform(2.5, 6)
    field = _waves(rng, dim, np.full(40, length))
    half = rng.uniform(0.7, 1.4) * size**0.5 / length
    return lambda x: float(half) - np.abs(field(x))


def spheres(rng: Generator, dim: int, side: float, size: float) -> Shape:
    points = scattered(rng, dim, side, size / 2, math.pi / (2 * dim) * size**dim)
    radii = size / 2 * np.exp(rng.normal(size=len(points)) * rng.uniform(0, 0.3))
    return union([(at, r, ball(r)) for at, r in zip(points, radii, strict=True)])


def fibres(rng: Generator, dim: int, side: float, size: float) -> Shape:
    radius = 0.5 + size / 5
    half = rng.uniform(2, 5) * radius
    section = 2 * radius if dim == 2 else math.pi * radius**2
    points = scattered(rng, dim, side, half, 1.5 * section * 2 * (half + radius))
    spread = np.exp(rng.normal(size=dim) * rng.choice([0, 1.5]))
    directions = rng.normal(size=points.shape) * spread
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    each = zip(points, directions, strict=True)
    return union([(at, half + radius, rod(way, half, radius)) for at, way in each])


def bricks(rng: Generator, dim: int, side: float, size: float) -> Shape:
    """Make angular grains. In some media they lie along the axes."""
    is_aligned = rng.random() < 0.2

    def brick() -> Callable[[Axes], Level]:
        frame = np.eye(dim) if is_aligned else rotation(rng, dim)
        halves = size / 2 * rng.uniform(0.5, 1.3, dim)
        faces = list(zip(frame, halves.tolist(), strict=True))
        return lambda x: functools.reduce(np.minimum, [h - np.abs(dot(n, x)) for n, h in faces])

    points = scattered(rng, dim, side, size / 2, (0.9 * size) ** dim)
    return union([(at, 1.1 * size, brick()) for at in points])


def _packed(rng: Generator, dim: int, side: float, radius: float) -> Array:
    """Draw the centres of spheres, and push them apart until they hardly overlap."""
    period = side + 4 * radius
    filled = rng.uniform(0.45, 0.75) + (0.15 if dim == 2 else 0)
    count = max(2, round(filled * period**dim / (math.pi / (2 * dim) * (2 * radius) ** dim)))
    points = rng.random((count, dim)) * period
    for _ in range(15):
        tree = KDTree(points % period % period, boxsize=period)
        first, second = tree.query_pairs(2 * radius, output_type="ndarray").T
        gaps = (points[first] - points[second] + period / 2) % period - period / 2
        pushes = 0.4 * gaps * (2 * radius / np.linalg.norm(gaps, axis=1, keepdims=True) - 1)
        np.add.at(points, first, pushes)
        np.add.at(points, second, -pushes)
    return points % period - 2 * radius


def packing(rng: Generator, dim: int, side: float, size: float) -> Shape:
    """Make spheres that only touch, or overlap a little, or just miss each other."""
    radius = 1 + 0.4 * size
    grown = radius * rng.uniform(0.97, 1.15)
    return union([(at, grown, ball(grown)) for at in _packed(rng, dim, side, radius)])


def suspension(rng: Generator, dim: int, side: float, size: float) -> Shape:
    """Make spheres that keep clear of each other."""
    radius = 0.5 + size / 2
    points = _packed(rng, dim, side, radius + rng.uniform(0.5, 2.5))
    return union([(at, radius, ball(radius)) for at in points])


def spinodal(rng: Generator, dim: int, side: float, size: float) -> Shape:
    """Make a maze of one width, as a mixture that separates does (Cahn 1965)."""
    lengths = 0.4 * size * np.exp(rng.normal(size=40) * rng.uniform(0, 0.25))
    field = _waves(rng, dim, lengths, is_narrow=True)
    cut = norm.ppf(rng.uniform(0.4, 0.8) - 0.25 * (dim == 2))
    return lambda x: field(x) - float(cut)


def struts(rng: Generator, dim: int, side: float, size: float, thickness: float = 1) -> Shape:
    """Make a tangle of curved struts, along which `dim - 1` Gaussian fields are all near zero.

    In half of the media the struts swell and narrow.
    """
    lengths = np.full(20, size * rng.uniform(0.55, 1.1))
    fields = [_waves(rng, dim, lengths, is_narrow=True) for _ in range(dim - 1)]
    radius = thickness * rng.uniform(0.6, 1.1) * (dim - 1) / 2
    swelling = _waves(rng, dim, 0.6 * lengths)
    amplitude = float(rng.choice([0, rng.uniform(0, 0.35)]))

    def level(x: Axes) -> Level:
        distance = np.sqrt(squared([field(x) for field in fields]))
        return radius * np.exp(amplitude * swelling(x)) - distance

    return level


def sparse_sheets(rng: Generator, dim: int, side: float, size: float) -> Shape:
    return sheets(rng, dim, side, size, spacing=2)


def sparse_struts(rng: Generator, dim: int, side: float, size: float) -> Shape:
    return struts(rng, dim, side, size / (dim - 1), thickness=0.6)


def _periodic_grid(dim: int, side: float, spacing: float) -> tuple[Array, Array]:
    """Cover a box. Return the wave numbers along one axis, and the lengths of the wave vectors."""
    count = fft.next_fast_len(math.ceil(side / spacing) + 4)
    frequencies = 2 * np.pi * fft.fftfreq(count, spacing)
    squares = squared(np.meshgrid(*[frequencies] * dim, indexing="ij", sparse=True))
    return frequencies, np.sqrt(squares)


def _interpolated(field: Array, frequencies: Array) -> Shape:
    """Interpolate a field on a `_periodic_grid` trigonometrically, one axis after the other."""

    def level(axes: Axes) -> Level:
        values = field.astype(np.float32)
        for x in axes:
            matrix = fft.fft(np.exp(1j * x.reshape(-1, 1) * frequencies)).real / len(frequencies)
            values = np.tensordot(values, matrix.astype(np.float32), (0, 1))
        return values

    return level


def ripened(rng: Generator, dim: int, side: float, size: float) -> Shape:
    """Make a maze or a foam without thin necks, by sharpening and filtering noise in turn."""
    frequencies, waves = _periodic_grid(dim, side, size / 3)
    peak = math.pi / (1.2 * size)
    band = np.exp(-0.5 * ((waves / peak - 1) / rng.uniform(0.2, 0.5)) ** 2) * (waves > 0)
    shift = rng.uniform(-0.5, 0.5)
    field = rng.normal(size=waves.shape)
    for _ in range(rng.integers(3, 13)):
        field = fft.ifftn(fft.fftn(np.tanh(3 * (field - shift))) * band).real
        field /= field.std()
    return _interpolated(field - shift - rng.uniform(-0.4, 0.4), frequencies)


def annealed(rng: Generator, dim: int, side: float, original: Shape, width: float) -> Shape:
    """Let the necks and gaps of a shape that are thinner than about `width` widen or close.

    The shape is sharpened and filtered in turn. The filter is a Gaussian with negative lobes, so
    that it takes out small details, but does not shrink what is curved.
    """
    frequencies, waves = _periodic_grid(dim, side, width / 4)
    squares = np.square(0.42 * width * waves).astype(np.float32)
    response = (1 + rng.uniform(0.6, 1.5) * squares) * np.exp(-squares / 2)
    field = np.sign(original(centres(waves.shape, [width / 4] * dim, [0] * dim)))
    for _ in range(rng.integers(4, 13)):
        field = fft.ifftn(fft.fftn(np.tanh(5 * field)) * response).real
    return _interpolated(field, frequencies)


FAMILIES: dict[Family, float] = {
    blobs: 0.13,
    rough: 0.14,
    sheets: 0.05,
    spheres: 0.13,
    fibres: 0.08,
    bricks: 0.08,
    packing: 0.11,
    spinodal: 0.07,
    struts: 0.07,
    ripened: 0.09,
    suspension: 0.05,
}
"""The probability of each family."""
SPARSE_FAMILIES: dict[Family, float] = {sparse_struts: 0.7, sparse_sheets: 0.3}


def shape(rng: Generator, dim: int, side: float, families: dict[Family, float] = FAMILIES) -> Shape:
    """Draw a shape of any of the families, or what lies outside it. Some are stretched."""
    family = list(families)[rng.choice(len(families), p=list(families.values()))]
    stretch = np.exp(rng.normal(size=dim).clip(-1.5, 1.5) * rng.choice([0, 0, 0, 0.3])).tolist()
    level = family(rng, dim, side * max(stretch), 3 * 5 ** rng.random())
    sign = float(rng.choice([1, -1]))
    return lambda x: sign * level([each * k for each, k in zip(x, stretch, strict=True)])


def open_shape(rng: Generator, dim: int, side: float) -> Shape:
    """Draw a shape of a kind that `shape` seldom gives: an annealed one, or a sparse one."""
    if rng.random() < 0.7:
        original = shape(rng, dim, side)
    else:
        original = shape(rng, dim, side, SPARSE_FAMILIES)
        if rng.random() < 0.5:
            return original
    return annealed(rng, dim, side, original, width=2.4 * 2.3 ** rng.random())


def material(rng: Generator, dim: int, side: float, phases: int, draw: Draw = shape) -> Material:
    """Draw a medium, whose best phase has A = 1.

    Args:
        rng: Draws the shapes and the values.
        dim, side: The box's dimension and length.
        phases: Two or three.
        draw: Makes each shape.
    """
    worse = float(
        rng.choice([0, 0.01, 10 ** rng.uniform(-4, -1), 10 ** rng.uniform(-1.5, -0.1), 0])
    )
    first = draw(rng, dim, side)
    if phases == 2:
        return Material([first], [worse, 1.0])
    values = rng.permutation([worse, 10 ** rng.uniform(-2.5, -0.2), 1.0])
    return Material([first, draw(rng, dim, side)], values.tolist())
