"""The decoder of `gated`: each cell interpolates its own corner values, behind the resistors."""

import functools
import math

import numpy as np
import scipy
from numpy.typing import NDArray

from ...grid.cell import corners
from ...grid.cell_flows import cell_flows, registers
from ...runtime.arrays import Array, Index, lines, strides
from ...runtime.compilation import jit
from .elements import BUBBLE

__all__ = ["fill", "freedom", "own_values", "paint"]


def freedom(beyond: NDArray, own: NDArray) -> Array:
    """Tell how far pixels' faces follow them and not those `beyond[face]`. 1 if all are equal."""
    return np.maximum(np.mean(2 * own / (own + beyond), 0), 0.2)


def own_values(
    classes: Index, table: tuple, lengths: tuple, u: Array, source: Array, slopes: Array | None
) -> tuple[Array, Array]:
    """Look behind each cell's resistors.

    Args:
        classes: `[*cells]`.
        table: By class: the rows from `elements`, A, and `freedom`.
        lengths: A cell's, with product 1.
        u: The values on the cells' nodes.
        source, slopes: Each cell's integral of f - c u, and the rises `[axis, *cells]` of G.

    Returns:
        `[cell, corner + 1]`: its own corner values and the bulge of its faces; and
        `[1 + dim, *cells]`: its mean of u, and its mean rise along each axis.
    """
    dim = classes.ndim
    u = np.ascontiguousarray(u)
    steps = strides(u.shape)
    nodes = u.ravel(), steps @ lines(classes.shape), tuple(corners(dim) @ steps)
    loads = source.ravel(), np.zeros((dim, 0)) if slopes is None else slopes.reshape(dim, -1).copy()
    element = corners(dim), np.square(lengths)
    own = np.zeros((classes.size, 2**dim + 1))
    means = np.zeros((1 + dim, *classes.shape))
    cells = classes.reshape(-1, classes.shape[-1])
    _own_values(cells, table, nodes, loads, element, own, means.reshape(1 + dim, -1))
    return own, means


def paint(
    classes: Index, A: Array, own: Array, r: tuple[int, ...], out: Array, weight: Array
) -> None:
    """Add A times each cell's field on its faces to a field, so that conductors decide them.

    `weight` gets the sums of A, which `out` is to be divided by.
    """
    _paint(_places(classes, r, out), A, own, _on_faces(r)[1], out.ravel(), weight.ravel())


def fill(classes: Index, means: Array, r: tuple[int, ...], u: Array) -> None:
    """Blend each cell's faces into its inside, and add the bump that gives the cell its mean."""
    inner, ends, *weights = _inside(r)
    inside = inner @ strides(u.shape), ends @ strides(u.shape), *weights
    _fill(_places(classes, r, u), inside, means.ravel(), u.ravel())


def _places(classes: Index, r: tuple[int, ...], field: Array) -> tuple:
    """List the lines of cells, and in a flat field their starts, a cell's width, and its faces."""
    steps = strides(field.shape)
    starts = steps @ (lines(classes.shape) * np.array(r)[:, None] + 1)
    return classes.reshape(-1, classes.shape[-1]), starts, r[-1], _on_faces(r)[0] @ steps


@functools.lru_cache(maxsize=8)
def _on_faces(r: tuple[int, ...]) -> tuple[NDArray[np.int64], Array]:
    """List the reference nodes on a cell's faces, and there the hats and a bulge of mean 1."""
    points = np.array(list(np.ndindex(*(n + 1 for n in r))))
    points = points[(points % r == 0).any(1)]
    t = (points / r)[:, None]
    hats = np.where(corners(len(r)), t, 1 - t).prod(-1)
    return points, np.column_stack([hats, 6 * (t * (1 - t)).mean(-1)])


@functools.lru_cache(maxsize=8)
def _inside(r: tuple[int, ...]) -> tuple[NDArray, ...]:
    """List a cell's inner nodes, and what fills them.

    Returns:
        The nodes; the face nodes in line with each, and their weights; the weights of the face
        nodes in the cell's mean, without its singular corners; and a bump that adds 1 to that.
    """
    inner = 1 + np.array(list(np.ndindex(*(n - 1 for n in r))))
    faces = _on_faces(r)[0]
    t = inner / r
    along = np.eye(len(r), dtype=bool)
    ends = np.concatenate([np.where(along, end, inner[:, None]) for end in (0, r)], 1)
    nearness = np.concatenate([1 / t, 1 / (1 - t)], 1)
    on_faces = (faces % r == 0).sum(1)
    in_mean = 0.5**on_faces * (on_faces < len(r))
    bump = (t * (1 - t)).prod(1) ** 0.7
    # Few nodes cannot carry all of a cell's mean without overshooting.
    total = max(bump.sum(), 0.8 * math.prod(r) * scipy.special.beta(1.7, 1.7) ** len(r))
    return inner, ends, nearness / nearness.sum(1, keepdims=True), in_mean, bump / total


@jit
def _own_values(
    cells: Index, table: tuple, nodes: tuple, loads: tuple, element: tuple, own: Array, means: Array
) -> None:
    rows, A, freedom = table
    u, starts, offsets = nodes
    load, slopes = loads
    bits, squares = element
    n = len(offsets)
    dim = 2 if n == 4 else 3
    links = n * (n - 1) // 2
    driven = slopes.shape[1] > 0
    rise = registers(np.float64)
    pushed = np.zeros(n)
    outflow = registers(np.float64)
    for line, start in enumerate(starts):
        for i, row in enumerate(cells[line]):
            if not row:
                continue
            cell = line * cells.shape[1] + i
            base = u[start + i]
            source = load[cell] / A[row]
            for a in range(n if driven else 0):
                pushed[a] = 0
                for axis in range(dim):
                    pushed[a] += (bits[a, axis] - 0.5) * slopes[axis, cell]
            for a in range(n):
                rise[a] = u[start + i + offsets[a]] - base - pushed[a]
            cell_flows(rows, row, offsets, rise, outflow)
            mean = rows[row, links + n] * source
            plain = 0.0
            for a in range(n):
                weight = rows[row, links + a]
                outflow[a] -= weight * source
                value = rise[a] - rows[row, links + n + 1 + a] * outflow[a]
                mean += weight * rise[a]
                plain += value / n
                own[cell, a] = base + value + pushed[a]
            # What the cell's own source does not explain of its mean, its free faces must.
            faces = (mean - plain - source * BUBBLE / dim) * dim / (dim - 1)
            own[cell, n] = faces / freedom[row]
            means[0, cell] = base + mean
            for axis in range(dim):
                # The mean gradient is the first moment of what flows out of the cell.
                moment = 0.0
                for a in range(n):
                    moment += (bits[a, axis] - 0.5) * outflow[a]
                means[1 + axis, cell] = moment * squares[axis]
                if driven:
                    means[1 + axis, cell] += slopes[axis, cell]


@jit
def _paint(places: tuple, A: Array, own: Array, basis: Array, out: Array, weight: Array) -> None:
    cells, starts, step, points = places
    count = cells.shape[1]
    weighted = np.empty((own.shape[1], count))
    weights = np.empty(count)
    values = np.empty(count)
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
def _fill(places: tuple, inside: tuple, means: Array, u: Array) -> None:
    cells, starts, step, faces = places
    inner, ends, nearness, in_mean, bump = inside
    count = cells.shape[1]
    lack = np.empty(count)
    values = np.empty((len(inner), count))
    for line, start in enumerate(starts):
        own = means[line * count :]
        lack[:] = 0
        values[:] = 0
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
                    at = np.uint64(start + offset + i * step)
                    u[at] = values[point, i] + bump[point] * lack[i]
