"""The K-cycle (Notay and Vassilevski, 2008): each coarse level gets two steps of flexible CG.

Plain aggregation interpolates by constants, so a V-cycle would slow down with every level. The
steps of CG scale each coarse correction properly, which keeps the number of iterations flat.
"""

import numpy as np

from ...runtime import threads
from ...runtime.arrays import Array, Index
from ...runtime.compilation import jit, jit_sum
from ...runtime.parallel import solve_on_each_rank, sum_over_ranks
from ..krylov import Apply
from .aggregates import coarsened
from .graph import Graph, Links

_MAX_REPLICATED = 6_000
"""From this many unknowns down, each rank runs a copy of the cycle: messages would cost more."""
_MAX_FACTORISATION_COST = 8e6
"""A level is factorised once that takes no more than this many operations."""


def multigrid(graph: Graph) -> Apply:
    """Return one cycle as a preconditioner. It is not linear, so CG must be flexible."""
    cycle, _ = _level(graph, 0)
    return cycle


def _level(graph: Graph, depth: int) -> tuple[Apply, bool]:
    """Return the solver of a level, and whether it is so accurate that it needs no CG around it."""
    total = graph.offsets[-1]
    if graph.comm.size > 1 and total <= _MAX_REPLICATED:
        return _replicated(graph, depth, with_cg=depth > 0), True
    if not graph.has_rim and graph.size < 20_000:
        (links,) = graph.parts
        bandwidth = int((links.rows() - links.columns).max(initial=0))
        if graph.size * bandwidth**2 <= _MAX_FACTORISATION_COST:
            band = _factorise(links, graph.sink.copy(), bandwidth)
            return lambda b, out: _substitute(band, b, out), True
    diagonal = graph.diagonal()
    aggregate, coarse = coarsened(graph, diagonal, depth)
    coarse_total = coarse.offsets[-1]
    # Aggregates never span two ranks, so the coarsening can get stuck before the level is small.
    if graph.places is None:
        is_stuck = graph.comm.size > 1 and coarse_total > 0.4 * total
    else:
        is_stuck = depth > 21 and coarse_total == total
        graph.places = graph.places[:0].copy()  # This frees their memory.
    if is_stuck:
        solver = _replicated(coarse, depth, with_cg=True)
    else:
        solver, is_final = _level(coarse, depth + 1)
        # Two visits there must cost less than this level, or the work would grow with the depth.
        if not is_final and coarse_total < 0.42 * total:
            solver = _two_cg_steps(coarse, solver)
    return _two_grid(graph, diagonal, aggregate, coarse.size, solver), False


def _replicated(graph: Graph, depth: int, with_cg: bool) -> Apply:
    """Return a solver in which every rank runs the cycle on its copy of the whole level."""
    whole = graph.gathered()
    solver, is_final = _level(whole, depth)
    if with_cg and not is_final:
        solver = _two_cg_steps(whole, solver)
    counts = np.diff(graph.offsets)
    u = np.empty(whole.size)

    def solve_whole(b: Array) -> Array:
        solver(b, u)
        return u

    return lambda b, out: np.copyto(out, solve_on_each_rank(graph.comm, counts, b, solve_whole))


def _two_grid(graph: Graph, diagonal: Array, aggregate: Index, count: int, solver: Apply) -> Apply:
    """Return a forward Gauss-Seidel sweep, a coarse correction and a backward sweep, in one.

    Args:
        graph: The fine level.
        diagonal: Its diagonal, which is overwritten.
        aggregate: `[unknown]`: each unknown's aggregate, or `count` if it is in none.
        count: The number of this rank's aggregates.
        solver: Solves on the coarse level.
    """
    rim, _, weights = graph.rim
    work = np.empty(graph.size)
    load, correction = np.zeros((2, count + 1))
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

    def descend(links: Links, inverse: Array, aggregate: Index, *vectors: Array) -> None:
        _sweep_forwards(links, inverse, *vectors)
        _restrict(aggregate, vectors[-1], load[:-1])

    def cycle(b: Array, u: Array) -> None:
        load[:] = 0
        graph.map_parts(descend, inverse, aggregate, b, u, work)
        if graph.has_rim:
            np.add.at(load, rim_aggregate, weights * graph.across_rim(u) + damping * u[rim])
        solver(load[:-1], correction[:-1])
        graph.map_parts(lambda _, *vectors: _prolong(correction, *vectors), aggregate, b, u, work)
        if graph.has_rim:
            np.add.at(work, rim, weights * graph.across_rim(u) + damping * u[rim])
        graph.map_parts(_sweep_backwards, inverse, work, u)

    return cycle


def _two_cg_steps(graph: Graph, precondition: Apply) -> Apply:
    """Return a solver that takes exactly two steps of flexible CG from zero.

    The result is the best combination, in the energy norm, of the two preconditioned residuals.
    """
    product, residual, second = np.empty((3, graph.size))

    def summed(*values: float | Array) -> Array | tuple:
        return sum_over_ranks(graph.comm, np.array(values)) if graph.comm.size > 1 else values

    def solve(b: Array, u: Array) -> None:
        precondition(b, u)
        graph.apply(u, product)
        energy, slope = summed(u @ product, u @ b)
        if not energy > 0:
            return
        _combine(-slope / energy, product, 1.0, b, residual)
        precondition(residual, second)
        overlap = second @ product
        graph.apply(second, product)
        overlap, second_slope, second_energy = summed(overlap, second @ residual, second @ product)
        orthogonal_energy = second_energy - overlap**2 / energy
        is_independent = orthogonal_energy > 1e-12 * second_energy
        weight = second_slope / orthogonal_energy if is_independent else 0.0
        _combine((slope - weight * overlap) / energy, u, weight, second, u)

    return solve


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
