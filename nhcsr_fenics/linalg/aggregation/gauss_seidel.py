"""The levels of the multigrid on the CPU: Gauss-Seidel sweeps, and a banded factorisation."""

import numpy as np

from ...runtime import threads
from ...runtime.arrays import Array, Index
from ...runtime.compilation import jit, jit_sum
from ..krylov import Apply
from .aggregates import coarsened
from .graph import Graph, Links
from .k_cycle import Backend, TwoGrid

_MAX_FACTORISATION_COST = 8e6
"""A level is factorised once that takes no more than this many operations."""


def _exact_solver(graph: Graph) -> Apply | None:
    """Factorise a level, if that is cheap."""
    if graph.has_rim or graph.size >= 20_000:
        return None
    (links,) = graph.parts
    bandwidth = int((links.rows() - links.columns).max(initial=0))
    if graph.size * bandwidth**2 > _MAX_FACTORISATION_COST:
        return None
    band = _factorise(links, graph.sink.copy(), bandwidth)
    return lambda b, out: _substitute(band, b, out)


def _two_grid(graph: Graph, depth: int) -> TwoGrid:
    """Coarsen a level. It is swept forwards on the way down, and backwards on the way up."""
    diagonal = graph.diagonal()
    aggregate, coarse = coarsened(graph, diagonal, depth)
    if graph.places is not None:
        graph.places = graph.places[:0].copy()  # This frees their memory.
    rim, _, weights = graph.rim
    work = np.empty(graph.size)
    # The last entry of each is for the unknowns that are in no aggregate.
    load, correction = np.zeros((2, coarse.size + 1))
    rim_aggregate = aggregate[rim].astype(np.int64)
    # Across the rim the sweeps are Jacobi's. Undamped, they would be blind to an unknown that
    # swings against another part's, as in a strip of one row, and CG would stop early.
    _, rim_unknown = np.unique(rim, return_inverse=True)
    weight_on_rim = np.bincount(rim_unknown, np.abs(weights))[rim_unknown]
    damping = np.abs(weights) / 2 * (weight_on_rim > diagonal[rim] / 2)
    np.add.at(diagonal, rim, damping)
    # A cluster that floats ends as one unknown with a zero diagonal, which gets no correction.
    inverse = diagonal
    threads.map_rows(lambda part: np.reciprocal(part, out=part, where=part != 0), inverse)

    def descend_in(links: Links, inverse: Array, aggregate: Index, *vectors: Array) -> None:
        _sweep_forwards(links, inverse, *vectors)
        _restrict(aggregate, vectors[-1], load[:-1])

    def descend(b: Array, u: Array) -> None:
        load[:] = 0
        graph.map_parts(descend_in, inverse, aggregate, b, u, work)
        if graph.has_rim:
            np.add.at(load, rim_aggregate, weights * graph.across_rim(u) + damping * u[rim])

    def ascend(b: Array, u: Array) -> None:
        graph.map_parts(lambda _, *vectors: _prolong(correction, *vectors), aggregate, b, u, work)
        if graph.has_rim:
            np.add.at(work, rim, weights * graph.across_rim(u) + damping * u[rim])
        graph.map_parts(_sweep_backwards, inverse, work, u)

    return TwoGrid(coarse, load[:-1], correction[:-1], descend, ascend)


@jit
def _combine(a: float, x: Array, b: float, y: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = a * x[i] + b * y[i]


@jit
def _sweep_forwards(links: Links, inverse: Array, b: Array, u: Array, residual: Array) -> None:
    """Run a Gauss-Seidel sweep from u = 0, and write its residual in the same pass."""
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
    """Add each unknown's residual to the load of its aggregate."""
    for i in range(len(residual)):
        if aggregate[i] < len(load):
            load[aggregate[i]] += residual[i]


@jit
def _prolong(correction: Array, aggregate: Index, b: Array, u: Array, load: Array) -> None:
    """Add each aggregate's correction to its unknowns, and copy b for the backward sweep."""
    for i in range(len(u)):
        u[i] += correction[aggregate[i]]
        load[i] = b[i]


@jit
def _sweep_backwards(links: Links, inverse: Array, load: Array, u: Array) -> None:
    """Run a backward Gauss-Seidel sweep. `load` collects the terms of the later unknowns."""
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
def _factorise(links: Links, sink: Array, width: int) -> Array:
    """Return the banded factors L D L^T as `[unknown, 1 + width]`. `sink` is overwritten.

    A row holds one over its pivot, and then its links to the later unknowns over that pivot. Each
    pivot is summed from the sink and the remaining links, so no subtraction loses a weak link, as
    it would in LAPACK. A floating cluster has a pivot of zero, whose unknown gets the value 0.
    """
    starts, columns, weights = links
    size = len(sink)
    band = np.zeros((size, width + 1))
    for i in range(size):
        for k in range(starts[i], starts[i + 1]):
            band[columns[k], i - columns[k]] += weights[k]
    for i in range(size):
        row = band[i]
        total = 0.0
        for step in range(1, width + 1):
            total += row[step]
        pivot = sink[i] + total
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
    """Solve K u = b with the factors from `_factorise`."""
    size, width = band.shape
    for i in range(size):
        u[i] = b[i]
    for i in range(size):
        row = band[i, 1:]
        later = u[i + 1 : i + width]
        here = u[i]
        for k in range(len(later)):
            later[k] += row[k] * here
    for i in range(size - 1, -1, -1):
        later = u[i + 1 : i + width]
        u[i] = u[i] * band[i, 0] + _dot(band[i, 1:], later)


@jit_sum
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(b)):
        total += a[k] * b[k]
    return total


BACKEND = Backend(_exact_solver, _two_grid, _combine)
