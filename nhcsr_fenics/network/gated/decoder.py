"""The decoder of `gated`: each cell interpolates its own corner values, behind the resistors."""

import functools
import math

import numpy as np
import scipy.special
from numpy.typing import NDArray

from ...elements.base import Decoded, Lift
from ...jit import jit
from ...pixel import Array, Index, Single, corners, lines, pairs, strides
from .elements import BUBBLE

__all__ = ["decode", "freedom"]


def freedom(block: Array, at: NDArray[np.int64]) -> Array:
    """How far the faces of some pixels follow them and not their neighbours. 1 if all are equal."""
    steps, own = strides(block.shape), block.take(at)
    shares = [2 * own / (own + block.take(at + step)) for step in (*steps, *-steps)]
    return np.maximum(np.mean(shares, 0), 0.2)


def decode(
    kind: Index,
    rows: Single,
    A: Array,
    freedom: Array,
    r: tuple[int, ...],
    lengths: tuple[float, ...],
    lifted: Lift,
    out: Array,
) -> Decoded:
    """Add A times each cell's field on the nodes of its faces, so that conductors decide them.

    Args:
        kind: `[*cells]`.
        rows: By kind, from `elements`.
        A: By kind.
        freedom: By kind, from `freedom`.
        r, sides: As in a `Strip`.
        lifted: On the strip.
        out: The field.
    """
    dim, nodes = kind.ndim, np.ascontiguousarray(lifted.nodes)
    first, of_nodes, of_out = lines(kind.shape), strides(nodes.shape), strides(out.shape)
    load = np.zeros(kind.shape) if lifted.load is None else lifted.load
    slopes = np.zeros((dim, 0)) if lifted.slopes is None else lifted.slopes.reshape(dim, -1)
    own, means = np.zeros((kind.size, 2**dim + 1)), np.zeros((1 + dim, *kind.shape))
    cells = kind.reshape(first.shape[1], kind.shape[-1])
    given = nodes.ravel(), of_nodes @ first, corners(dim) @ of_nodes, load.ravel(), slopes
    element = corners(dim), pairs(dim), np.square(lengths)
    _own_values(cells, rows, A, freedom, *given, *element, own, means.reshape(1 + dim, -1))
    (points, basis), step = _on_faces(r), r[-1]
    weight, starts = np.zeros(out.shape), of_out @ (first * np.array(r)[:, None] + 1)
    _paint(cells, A, own, basis, starts, step, points @ of_out, out.ravel(), weight.ravel())

    def fill(u: Array) -> None:
        inner, ends, *weights = _inside(r)
        where = starts, step, points @ of_out, inner @ of_out, ends @ of_out
        _fill(cells, means[0].ravel(), *where, *weights, u.ravel())

    return Decoded(weight, means, fill if min(r) > 1 else None)


@functools.lru_cache(maxsize=8)
def _on_faces(r: tuple[int, ...]) -> tuple[NDArray[np.int64], Array]:
    """The reference nodes on a cell's faces, and there the corners' hats and a bulge of mean 1."""
    points = np.array(list(np.ndindex(*(n + 1 for n in r))))
    points = points[(points % r == 0).any(1)]
    t = (points / r)[:, None]
    hats = np.where(corners(len(r)), t, 1 - t).prod(-1)
    return points, np.column_stack([hats, 6 * (t * (1 - t)).mean(-1)])


@functools.lru_cache(maxsize=8)
def _inside(r: tuple[int, ...]) -> tuple[NDArray, ...]:
    """A cell's inner nodes, and what fills them.

    Returns:
        The nodes; the face nodes in line with each, and their weights; the weights of the face
        nodes in the cell's mean, without its singular corners; and a bump that adds 1 to that.
    """
    inner, faces = 1 + np.array(list(np.ndindex(*(n - 1 for n in r)))), _on_faces(r)[0]
    t, along = inner / r, np.eye(len(r), dtype=bool)
    ends = np.concatenate([np.where(along, end, inner[:, None]) for end in (0, r)], 1)
    nearness = np.concatenate([1 / t, 1 / (1 - t)], 1)
    on_faces = (faces % r == 0).sum(1)
    in_mean, bump = 0.5**on_faces * (on_faces < len(r)), (t * (1 - t)).prod(1) ** 0.7
    # Few nodes cannot carry all of a cell's mean without overshooting.
    total = max(bump.sum(), 0.8 * math.prod(r) * scipy.special.beta(1.7, 1.7) ** len(r))
    return inner, ends, nearness / nearness.sum(1, keepdims=True), in_mean, bump / total


@jit
def _own_values(
    cells: Index,
    rows: Single,
    A: Array,
    freedom: Array,
    u: Array,
    starts: NDArray,
    offsets: NDArray,
    load: Array,
    slopes: Array,
    bits: NDArray,
    ends: NDArray,
    squares: Array,
    own: Array,
    means: Array,
) -> None:
    """Each cell's own corner values and the bulge of its faces, and its means."""
    (n, dim), shares, driven = bits.shape, len(ends), slopes.shape[1] > 0
    rise, pushed, outflow = np.empty(n), np.zeros(n), np.empty(n)
    for line, start in enumerate(starts):
        for i in range(cells.shape[1]):
            kind, cell = cells[line, i], line * cells.shape[1] + i
            if not kind:
                continue
            base, source = u[start + i], load[cell] / A[kind]
            for a in range(n):
                if driven:
                    pushed[a] = 0
                    for axis in range(dim):
                        pushed[a] += (bits[a, axis] - 0.5) * slopes[axis, cell]
                rise[a], outflow[a] = u[start + i + offsets[a]] - base - pushed[a], 0
            for pair in range(shares):
                a, b = ends[pair, 0], ends[pair, 1]
                flow = rows[kind, pair] * (rise[a] - rise[b])
                outflow[a] += flow
                outflow[b] -= flow
            mean, plain = rows[kind, shares + n] * source, 0.0
            for a in range(n):
                share, resistor = rows[kind, shares + a], rows[kind, shares + n + 1 + a]
                outflow[a] -= share * source
                value = rise[a] - resistor * outflow[a]
                mean, plain = mean + share * rise[a], plain + value / n
                own[cell, a] = base + value + pushed[a]
            # What the cell's own source does not explain of its mean, its free faces must.
            faces = (mean - plain - source * BUBBLE / dim) * dim / (dim - 1)
            own[cell, n], means[0, cell] = faces / freedom[kind], base + mean
            for axis in range(dim):
                # The mean gradient is the first moment of what flows out of the cell.
                moment = 0.0
                for a in range(n):
                    moment += (bits[a, axis] - 0.5) * outflow[a]
                means[1 + axis, cell] = moment * squares[axis] + (
                    slopes[axis, cell] if driven else 0
                )


@jit
def _paint(
    cells: Index,
    A: Array,
    own: Array,
    basis: Array,
    starts: NDArray,
    step: int,
    points: NDArray,
    out: Array,
    weight: Array,
) -> None:
    count = cells.shape[1]
    weighted, weights, values = np.empty((own.shape[1], count)), np.empty(count), np.empty(count)
    for line, start in enumerate(starts):
        for i in range(count):
            weights[i] = A[cells[line, i]]
            for k in range(len(weighted)):
                weighted[k, i] = weights[i] * own[line * count + i, k]
        for point, offset in enumerate(points):
            values[:] = 0
            for k in range(len(weighted)):
                factor, source = basis[point, k], weighted[k]
                for i in range(count if factor else 0):
                    values[i] += factor * source[i]
            for i in range(count):
                at = np.uint64(start + offset + i * step)
                out[at] += values[i]
                weight[at] += weights[i]


@jit
def _fill(
    cells: Index,
    means: Array,
    starts: NDArray,
    step: int,
    faces: NDArray,
    inner: NDArray,
    ends: NDArray,
    nearness: Array,
    in_mean: Array,
    bump: Array,
    u: Array,
) -> None:
    """Blend each cell's faces into its inside, and add the bump that gives the cell its mean."""
    count = cells.shape[1]
    lack, values = np.empty(count), np.empty((len(inner), count))
    for line, start in enumerate(starts):
        own = means[line * count :]
        lack[:], values[:] = 0, 0
        for point, offset in enumerate(faces):
            for i in range(count if in_mean[point] else 0):
                lack[i] += in_mean[point] * (own[i] - u[np.uint64(start + offset + i * step)])
        for point in range(len(inner)):
            target = values[point]
            for k, offset in enumerate(ends[point]):
                for i in range(count):
                    target[i] += nearness[point, k] * u[np.uint64(start + offset + i * step)]
            for i in range(count):
                lack[i] += own[i] - target[i]
        for point, offset in enumerate(inner):
            for i in range(count):
                if cells[line, i]:
                    u[np.uint64(start + offset + i * step)] = (
                        values[point, i] + bump[point] * lack[i]
                    )
