"""Aggregation multigrid for any contrast, with two flexible CG steps on each coarser level."""

from collections.abc import Callable

import numpy as np

from ...runtime import threads
from ...runtime.arrays import Array, Index
from ...runtime.compilation import jit, jit_sum
from ...runtime.parallel import solve_on_each_rank
from .aggregates import coarsened
from .graph import Graph, Links

Step = Callable[[Array, Array], None]
"""From a load to an approximate solution, written into the second argument."""

_REPLICATED = 6_000
"""From this many unknowns down each rank runs a copy: messages would cost more."""
_DIRECT = 8e6
"""A level is factorised once that takes no more than this many operations."""


def multigrid(graph: Graph) -> Step:
    """Return one cycle. It is not linear, so needs a flexible Krylov method. Collective."""
    return _level(graph, 0)[0]


def _level(graph: Graph, depth: int) -> tuple[Step, bool]:
    """Return the step on a level, and whether it needs no further CG steps."""
    if graph.comm.size > 1 and graph.offsets[-1] <= _REPLICATED:
        whole = graph.gathered()
        step, final = _level(whole, depth)
        if depth and not final:
            step = _twice(whole, step)
        return _replicated(graph, step), True
    if not graph.has_rim and graph.size < 20_000:
        (links,) = graph.parts
        width = _bandwidth(links)
        if graph.size * width**2 <= _DIRECT:
            band = _factorise(links, graph.sink.copy(), width)
            return lambda b, out: _substitute(band, b, out), True
    diagonal = graph.diagonal()
    aggregate, coarse = coarsened(graph, diagonal, depth)
    if graph.places is None:
        is_stuck = graph.comm.size > 1 and coarse.offsets[-1] > 0.4 * graph.offsets[-1]
    else:
        is_stuck = depth > 21 and coarse.offsets[-1] == graph.offsets[-1]
        graph.places = graph.places[:0].copy()
    if is_stuck:
        # Nothing more can be joined within a rank.
        whole = coarse.gathered()
        step = _replicated(coarse, _twice(whole, _level(whole, depth)[0]))
        final = True
    else:
        step, final = _level(coarse, depth + 1)
    # Two visits must cost less than this level, or the work would grow with the depth.
    if not final and coarse.offsets[-1] < 0.42 * graph.offsets[-1]:
        step = _twice(coarse, step)
    return _cycle(graph, diagonal, aggregate, coarse, step), False


def _cycle(graph: Graph, diagonal: Array, aggregate: Index, coarse: Graph, solve: Step) -> Step:
    """Chain Gauss-Seidel forwards, a coarse correction, and Gauss-Seidel backwards."""
    rim, _, weights = graph.rim
    work = np.empty(graph.size)
    load, correction = np.zeros((2, coarse.size + 1))
    rim_aggregate = aggregate[rim].astype(np.int64)
    # Between parts a sweep is Jacobi's. Undamped, it would be blind to an unknown that swings
    # against another part's, as in a strip of one row, and CG would stop early.
    _, of_rim = np.unique(rim, return_inverse=True)
    across = np.bincount(of_rim, np.abs(weights))[of_rim]
    damping = np.abs(weights) / 2 * (across > diagonal[rim] / 2)
    np.add.at(diagonal, rim, damping)
    # A cluster that floats ends as one unknown with no diagonal, and stays where it is.
    inverse = diagonal
    threads.map_rows(_invert, inverse)

    def descend(links: Links, inverse: Array, aggregate: Index, *vectors: Array) -> None:
        _forwards(links, inverse, *vectors)
        _restrict(aggregate, vectors[-1], load[:-1])

    def ascend(_: Links, *vectors: Array) -> None:
        _prolong(correction, *vectors)

    def step(b: Array, u: Array) -> None:
        load[:] = 0
        graph.each(descend, inverse, aggregate, b, u, work)
        if graph.has_rim:
            np.add.at(load, rim_aggregate, weights * graph.beyond(u) + damping * u[rim])
        solve(load[:-1], correction[:-1])
        graph.each(ascend, aggregate, b, u, work)
        if graph.has_rim:
            np.add.at(work, rim, weights * graph.beyond(u) + damping * u[rim])
        graph.each(_backwards, inverse, work, u)

    return step


def _twice(graph: Graph, step: Step) -> Step:
    """Take the best combination of a step and one more on what that leaves."""
    image, rest, second = np.empty((3, graph.size))

    def total(*values: float | Array) -> Array:
        sums = np.array(values)
        if graph.comm.size > 1:
            graph.comm.Allreduce(sums.copy(), sums)
        return sums

    def twice(b: Array, u: Array) -> None:
        step(b, u)
        graph.apply(u, image)
        energy, gain = total(u @ image, u @ b)
        if not energy > 0:
            return
        _combine(-gain / energy, image, 1.0, b, rest)
        step(rest, second)
        overlap, more = second @ image, second @ rest
        graph.apply(second, image)
        overlap, more, own = total(overlap, more, second @ image)
        new = own - overlap**2 / energy
        weight = more / new if new > 1e-12 * own else 0.0
        _combine((gain - weight * overlap) / energy, u, weight, second, u)

    return twice


def _replicated(graph: Graph, step: Step) -> Step:
    counts = np.diff(graph.offsets)
    u = np.empty(graph.offsets[-1])

    def solve_whole(b: Array) -> Array:
        step(b, u)
        return u

    return lambda b, out: np.copyto(out, solve_on_each_rank(graph.comm, counts, b, solve_whole))


@jit
def _combine(a: float, x: Array, b: float, y: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = a * x[i] + b * y[i]


@jit
def _invert(values: Array) -> None:
    for i in range(len(values)):
        values[i] = 1 / values[i] if values[i] else 0.0


@jit
def _forwards(links: Links, inverse: Array, b: Array, u: Array, residual: Array) -> None:
    """Sweep from zero, and write what that leaves."""
    starts, columns, weights = links
    for i in range(np.uint64(len(u))):
        first = np.uint64(starts[i])
        last = np.uint64(starts[i + np.uint64(1)])
        total = b[i]
        for k in range(first, last):
            total += weights[k] * u[columns[k]]
        u[i] = here = total * inverse[i]
        residual[i] = 0
        for k in range(first, last):
            residual[columns[k]] += weights[k] * here


@jit
def _restrict(aggregate: Index, residual: Array, load: Array) -> None:
    for i in range(len(residual)):
        if aggregate[i] < len(load):
            load[aggregate[i]] += residual[i]


@jit
def _prolong(correction: Array, aggregate: Index, b: Array, u: Array, load: Array) -> None:
    for i in range(len(u)):
        u[i] += correction[aggregate[i]]
        load[i] = b[i]


@jit
def _backwards(links: Links, inverse: Array, load: Array, u: Array) -> None:
    starts, columns, weights = links
    for step in range(len(u)):
        i = np.uint64(len(u) - 1 - step)
        first = np.uint64(starts[i])
        last = np.uint64(starts[i + np.uint64(1)])
        total = 0.0
        for k in range(first, last):
            total += weights[k] * u[columns[k]]
        u[i] = here = (total + load[i]) * inverse[i]
        for k in range(first, last):
            load[columns[k]] += weights[k] * here


@jit
def _bandwidth(links: Links) -> int:
    starts, columns, _ = links
    width = 0
    for i in range(len(starts) - 1):
        for k in range(starts[i], starts[i + 1]):
            width = max(width, i - columns[k])
    return width


@jit
def _factorise(links: Links, sink: Array, width: int) -> Array:
    """Eliminate unknowns in turn. A row holds one over the pivot, then the later ones' shares."""
    starts, columns, weights = links
    size = len(sink)
    band = np.zeros((size, width + 1))
    for i in range(size):
        for k in range(starts[i], starts[i + 1]):
            band[columns[k], i - columns[k]] += weights[k]
    for i in range(size):
        row = band[i]
        pivot = sink[i] + row[1:].sum()
        row[0] = 1 / pivot if pivot > 0 else 0
        for step in range(1, min(width + 1, size - i)):
            share = row[step] * row[0]
            if share:
                sink[i + step] += share * sink[i]
                source, target = row[step + 1 :], band[i + step, 1:]
                for k in range(len(source)):
                    target[k] += share * source[k]
            row[step] = share
    return band


@jit
def _substitute(band: Array, b: Array, u: Array) -> None:
    size, width = band.shape
    for i in range(size):
        u[i] = b[i]
    for i in range(size):
        row = band[i, 1:]
        ahead = u[i + 1 : i + width]
        here = u[i]
        for k in range(len(ahead)):
            ahead[k] += row[k] * here
    for i in range(size - 1, -1, -1):
        ahead = u[i + 1 : i + width]
        u[i] = u[i] * band[i, 0] + _dot(band[i, 1:], ahead)


@jit_sum
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(b)):
        total += a[k] * b[k]
    return total
