"""The decoder of `gated`, which reconstructs u inside the cells from its values at their nodes.

A cell's *inner corner values* are those behind its resistors, and differ from the nodes' values
where a gate is not open. There are three steps. `own_values` finds the inner corner values and the
cell's mean. `paint` interpolates those values on the cells' faces, and `fill` blends the faces into
each cell's interior.

The result is on the *reference grid*, which divides each cell into `r[axis]` parts along each
axis. Cells with the same element share a *class*, and class 0 is for cells that do not conduct.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...grid.cell import corners
from ...grid.cell_flows import cell_flows, registers
from ...runtime.arrays import Array, Index, lines, strides
from ...runtime.compilation import jit
from .elements import BUBBLE


def freedom(beyond: Any, A: Any) -> Any:
    """Measure how far the values on a pixel's faces follow the pixel, and not its neighbours.

    The measure is 1 in a uniform medium, and at least 0.2. The arguments may be tensors.

    Args:
        beyond: The conductivity across each face, `[face, pixel]`.
        A: The pixels' own conductivity, `[pixel]`.
    """
    return (2 * A / (A + beyond)).mean(0).clip(min=0.2)


def own_values(
    classes: Index, table: tuple, lengths: tuple, u: Array, source: Array, slopes: Array | None
) -> tuple[Array, Array]:
    """Compute each cell's inner corner values, and its means of u and of the gradient.

    Args:
        classes: Each cell's class, `[*cells]`.
        table: Three arrays by class: the rows that `elements` returns, A, and the `freedom`.
        lengths: A cell's size along each axis, with the product 1.
        u: The values on all nodes of the cells.
        source: Each cell's integral of f - c u, `[*cells]`.
        slopes: `[axis, *cells]`: the rise of u across each cell that balances a prescribed flux G,
            or None if there is no G.

    Returns:
        `[cell, corner + 1]`: the inner corner values, and then the amplitude of the faces' bulge.
        `[1 + dim, *cells]`: the mean of u, and then its mean rise across the cell along each axis.
    """
    dim = classes.ndim
    u = np.ascontiguousarray(u)
    steps = strides(u.shape)
    nodes = u.ravel(), steps @ lines(classes.shape), tuple(corners(dim) @ steps)
    loads = source.ravel(), np.zeros((dim, 0)) if slopes is None else slopes.reshape(dim, -1).copy()
    shape = corners(dim), np.square(lengths)
    inner = np.zeros((classes.size, 2**dim + 1))
    means = np.zeros((1 + dim, *classes.shape))
    cells = classes.reshape(-1, classes.shape[-1])
    _inner_values(cells, table, nodes, loads, shape, inner, means.reshape(1 + dim, -1))
    return inner, means


def paint(
    classes: Index, A: Array, inner: Array, r: tuple[int, ...], out: Array, weight: Array
) -> None:
    """Add each cell's values on its faces to a field, weighted by A so that conductors decide.

    Args:
        classes: Each cell's class, `[*cells]`.
        A: The conductivity of each class.
        inner: The first result of `own_values`.
        r: The parts of a cell along each axis.
        out: A field of the reference grid, to which A times the values are added.
        weight: A field to which A is added. The caller divides `out` by it.
    """
    _paint(_cell_lines(classes, r, out), A, inner, _face_nodes(r)[1], out.ravel(), weight.ravel())


def fill(classes: Index, means: Array, r: tuple[int, ...], u: Array) -> None:
    """Interpolate each cell's interior from its faces, and add a bump that gives it its mean.

    Args:
        classes: Each cell's class, `[*cells]`.
        means: Each cell's mean of u, `[*cells]`.
        r: The parts of a cell along each axis.
        u: A field of the reference grid that has its values on the faces. It is completed in place.
    """
    nodes, ends, *weights = _interior_nodes(r)
    interior = nodes @ strides(u.shape), ends @ strides(u.shape), *weights
    _fill(_cell_lines(classes, r, u), interior, means.ravel(), u.ravel())


def _cell_lines(classes: Index, r: tuple[int, ...], field: Array) -> tuple:
    """Describe to the kernels where the lines of cells along x lie in a flattened field.

    Returns:
        The classes `[line, x]`; each line's first node; the step from one cell to the next; and
        the offsets of a cell's face nodes from its first node.
    """
    steps = strides(field.shape)
    starts = steps @ (lines(classes.shape) * np.array(r)[:, None] + 1)
    return classes.reshape(-1, classes.shape[-1]), starts, r[-1], _face_nodes(r)[0] @ steps


@functools.lru_cache(maxsize=8)
def _face_nodes(r: tuple[int, ...]) -> tuple[NDArray[np.int64], Array]:
    """List the reference nodes on a cell's faces, and the basis functions there.

    Returns:
        The nodes `[node, axis]`, and `[node, corner + 1]`: the Q1 hat functions, and then a
        quadratic bulge whose mean over the cell is 1.
    """
    nodes = np.array(list(np.ndindex(*(n + 1 for n in r))))
    nodes = nodes[(nodes % r == 0).any(1)]
    t = (nodes / r)[:, None]
    hats = np.where(corners(len(r)), t, 1 - t).prod(-1)
    return nodes, np.column_stack([hats, 6 * (t * (1 - t)).mean(-1)])


@functools.lru_cache(maxsize=8)
def _interior_nodes(r: tuple[int, ...]) -> tuple[NDArray, ...]:
    """List the reference nodes inside a cell, and the weights that give them their values.

    Returns:
        The nodes `[node, axis]`; the face nodes in line with each, `[node, 2 dim, axis]`; their
        inverse-distance weights; the weight of each face node in the cell's mean, which leaves out
        the singular corners; and a bump `[node]` that makes up one unit of the weighted sum.
    """
    nodes = 1 + np.array(list(np.ndindex(*(n - 1 for n in r))))
    t = nodes / r
    along = np.eye(len(r), dtype=bool)
    ends = np.concatenate([np.where(along, end, nodes[:, None]) for end in (0, r)], 1)
    nearness = np.concatenate([1 / t, 1 / (1 - t)], 1)
    faces_met = (_face_nodes(r)[0] % r == 0).sum(1)
    in_mean = 0.5**faces_met * (faces_met < len(r))
    bump = (t * (1 - t)).prod(1) ** 0.7
    # A few nodes cannot carry all of a cell's mean without overshooting, so the bump's sum counts
    # as at least 0.8 of its integral.
    beta = math.gamma(1.7) ** 2 / math.gamma(3.4)
    total = max(bump.sum(), 0.8 * math.prod(r) * beta ** len(r))
    return nodes, ends, nearness / nearness.sum(1, keepdims=True), in_mean, bump / total


@jit
def _inner_values(
    cells: Index, table: tuple, nodes: tuple, loads: tuple, shape: tuple, inner: Array, means: Array
) -> None:
    """Fill `inner` and `means` for `own_values`. A resistor's drop is proportional to its flow."""
    rows, A, freedom = table
    u, starts, offsets = nodes
    load, slopes = loads
    bits, squared_lengths = shape
    n = len(offsets)
    dim = 2 if n == 4 else 3
    links = n * (n - 1) // 2  # A row has the links, n load weights, the bubble, and n resistors.
    driven = slopes.shape[1] > 0
    rise = registers(np.float64)
    balancing = np.zeros(n)  # The linear function at the corners that balances G.
    outflow = registers(np.float64)
    for line, start in enumerate(starts):
        for i, row in enumerate(cells[line]):
            if not row:
                continue
            cell = line * cells.shape[1] + i
            base = u[start + i]
            source = load[cell] / A[row]
            if driven:
                for a in range(n):
                    balancing[a] = 0
                    for axis in range(dim):
                        balancing[a] += (bits[a, axis] - 0.5) * slopes[axis, cell]
            for a in range(n):
                rise[a] = u[start + i + offsets[a]] - base - balancing[a]
            cell_flows(rows, row, offsets, rise, outflow)
            mean = rows[row, links + n] * source
            corner_mean = 0.0
            for a in range(n):
                weight = rows[row, links + a]
                outflow[a] -= weight * source
                value = rise[a] - rows[row, links + n + 1 + a] * outflow[a]
                mean += weight * rise[a]
                corner_mean += value / n
                inner[cell, a] = base + value + balancing[a]
            # The bulge of the faces supplies what the corners and the source leave of the mean.
            bulge = (mean - corner_mean - source * BUBBLE / dim) * dim / (dim - 1)
            inner[cell, n] = bulge / freedom[row]
            means[0, cell] = base + mean
            for axis in range(dim):
                # By the divergence theorem, the mean gradient is the first moment of the outflows.
                moment = 0.0
                for a in range(n):
                    moment += (bits[a, axis] - 0.5) * outflow[a]
                means[1 + axis, cell] = moment * squared_lengths[axis]
                if driven:
                    means[1 + axis, cell] += slopes[axis, cell]


@jit
def _paint(places: tuple, A: Array, inner: Array, basis: Array, out: Array, weight: Array) -> None:
    """Do the work of `paint`. The innermost loops run along a line of cells, to vectorise."""
    cells, starts, step, face_nodes = places
    count = cells.shape[1]
    weighted = np.empty((inner.shape[1], count))
    weights = np.empty(count)
    values = np.empty(count)
    for line, start in enumerate(starts):
        for i in range(count):
            weights[i] = A[cells[line, i]]
            for k in range(len(weighted)):
                weighted[k, i] = weights[i] * inner[line * count + i, k]
        for node, offset in enumerate(face_nodes):
            values[:] = 0
            for k in range(len(weighted)):
                factor, source = basis[node, k], weighted[k]
                if factor:
                    for i in range(count):
                        values[i] += factor * source[i]
            for i in range(count):
                at = np.uint64(start + offset + i * step)
                out[at] += values[i]
                weight[at] += weights[i]


@jit
def _fill(places: tuple, interior: tuple, means: Array, u: Array) -> None:
    """Do the work of `fill`. The innermost loops run along a line of cells, to vectorise."""
    cells, starts, step, face_nodes = places
    nodes, ends, nearness, in_mean, bump = interior
    count = cells.shape[1]
    defect = np.empty(count)  # The weighted sum of the wanted mean minus u, over a cell's nodes.
    values = np.empty((len(nodes), count))
    for line, start in enumerate(starts):
        mean = means[line * count :]
        defect[:] = 0
        values[:] = 0
        for node, offset in enumerate(face_nodes):
            if in_mean[node]:
                for i in range(count):
                    defect[i] += in_mean[node] * (mean[i] - u[np.uint64(start + offset + i * step)])
        for node in range(len(nodes)):
            target = values[node]
            for k, offset in enumerate(ends[node]):
                for i in range(count):
                    target[i] += nearness[node, k] * u[np.uint64(start + offset + i * step)]
            for i in range(count):
                defect[i] += mean[i] - target[i]
        for node, offset in enumerate(nodes):
            for i in range(count):
                if cells[line, i]:
                    at = np.uint64(start + offset + i * step)
                    u[at] = values[node, i] + bump[node] * defect[i]
