"""Coarser graphs for multigrid, by joining unknowns that are near and strongly linked."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...runtime import threads
from ...runtime.arrays import Array, Index, Single
from ...runtime.compilation import jit
from .graph import Graph, Links, Rim, compress

__all__ = ["coarsened"]

_STRONG = 0.1
"""A link is strong if it has this part of the largest weight at either end."""
_HELD = 0.8
"""Smoothing alone settles an unknown whose sink is this part of its diagonal."""
_PAIRED = 0.25
"""The same part as `_STRONG`, for a pair."""
_COARSER = 6
"""Pairs are paired again until a level is this many times smaller."""
_APART = 10_000
"""A level's parts stay apart, each for its thread, while they have so many unknowns."""


def coarsened(graph: Graph, diagonal: Array, depth: int) -> tuple[Index, Graph]:
    """Return each unknown's aggregate, and the aggregates' Galerkin operator. Collective.

    An aggregate is a strongly connected part of a block of 2 ** (depth + 1) places a side, so it
    never bridges two conductors. With no places it is made of pairs, which follow the strongest
    links wherever those lead. An unknown in none gets the number of aggregates.
    """
    held = graph.sink >= _HELD * diagonal
    strongest = _strongest(graph)
    if graph.places is not None:
        within = (2 ** min(depth + 1, 21) - 1) * (1 + 2**21 + 2**42)
        aggregates = functools.partial(_aggregates, block=~within)
        return _merged(graph, graph.each(aggregates, graph.places, held, strongest))
    aggregate, coarse = _merged(graph, graph.each(_pairs, held, strongest))
    for _ in range(2):
        if coarse.offsets[-1] * _COARSER <= graph.offsets[-1]:
            break
        # Smoothing on this level cannot reach across a link that is weak beside this level's.
        inherited = np.zeros(coarse.size + 1, np.float32)
        np.maximum.at(inherited, aggregate, _PAIRED * strongest)
        bars = np.maximum(_strongest(coarse), inherited[:-1])
        again, coarser = _merged(coarse, coarse.each(_pairs, np.zeros(coarse.size, bool), bars))
        aggregate = np.append(again, np.uint32(coarser.size))[aggregate]
        coarse = coarser
    return aggregate, coarse


def _strongest(graph: Graph) -> Single:
    """Find each unknown's largest weight."""
    strongest = np.zeros(graph.size, np.float32)
    graph.each(_raise_to_largest, strongest)
    np.maximum.at(strongest, graph.rim.rows, graph.rim.weights.astype(np.float32))
    return strongest


def _merged(graph: Graph, found: list[tuple[Index, NDArray]]) -> tuple[Index, Graph]:
    """Take each part's aggregates, and the first unknown in each. Small parts become one."""
    firsts = np.cumsum([0, *(len(leaders) for _, leaders in found)]).tolist()
    size = firsts[-1]
    is_joined = len(found) > 1 and not _APART * len(found) < size < 0.7 * graph.size
    aggregate = np.empty(graph.size, np.uint32)
    sink = np.empty(size + 1)
    places = None if graph.places is None else np.empty(size, np.int64)

    def merge(links: Links, run: slice, own: tuple, first: int) -> Any:
        local, leaders = own
        count = len(leaders)
        rows, columns, weights, sinks = _galerkin(links, graph.sink[run], local, count)
        sink[first : first + count] = sinks[:count]
        _renumber(local, count, first, size, aggregate[run])
        if places is not None and graph.places is not None:
            places[first : first + count] = graph.places[run][leaders]
        if is_joined:
            return rows + first, columns + first, weights
        return compress(count, rows, columns, weights)

    parts = threads.map_tasks(merge, graph.parts, graph.runs, found, firsts[:-1])
    first = sum(graph.comm.allgather(size)[: graph.comm.rank])
    rim = _merged_rim(graph, aggregate, first, sink) if graph.has_rim else graph.rim
    if is_joined:
        others = rim.others - first
        is_own = (others >= 0) & (others < size)
        once = is_own & (others < rim.rows)
        parts.append((rim.rows[once], others[once], rim.weights[once]))
        parts = [compress(size, *map(np.concatenate, zip(*parts, strict=True)))]
        rim = Rim(*(each[~is_own] for each in rim))
    return aggregate, Graph(graph.comm, parts, rim, sink[:size], places)


def _merged_rim(graph: Graph, aggregate: Index, first: int, sink: Array) -> Rim:
    """Sum the rim's links by aggregates. Those to an unknown that is in none go to the sink."""
    size = len(sink) - 1
    rows, _, weights = graph.rim
    numbers = np.add(aggregate, first, dtype=np.float64)
    numbers[aggregate == size] = -1
    others = graph.beyond(numbers).astype(np.int64)
    rows = aggregate[rows].astype(np.int64)
    sink[size] = 0
    np.add.at(sink, rows, weights * (others < 0))
    kept = (others >= 0) & (rows < size)
    pairs, pair = np.unique(others[kept] * size + rows[kept], return_inverse=True)
    return Rim(*np.divmod(pairs, max(size, 1))[::-1], 1.0 * np.bincount(pair, weights[kept]))


@jit
def _renumber(local: Index, count: int, first: int, size: int, out: Index) -> None:
    for i in range(len(local)):
        out[i] = local[i] + first if local[i] < count else size


@jit
def _root(parent: Index, i: int) -> int:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


@jit
def _join(parent: Index, i: int, j: int) -> None:
    a, b = _root(parent, i), _root(parent, j)
    parent[max(a, b)] = min(a, b)


@jit
def _raise_to_largest(links: Links, strongest: Single) -> None:
    starts, columns, weights = links
    for i in range(len(strongest)):
        largest = strongest[i]
        for k in range(starts[i], starts[i + 1]):
            largest = max(largest, weights[k])
            strongest[columns[k]] = max(strongest[columns[k]], weights[k])
        strongest[i] = largest


@jit
def _aggregates(
    links: Links, places: NDArray, held: NDArray, strongest: Single, block: int
) -> tuple[Index, NDArray]:
    starts, columns, weights = links
    size = len(places)
    parent = np.arange(size, dtype=np.uint32)
    alone = ~held
    for i in range(size):
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            near = (places[i] ^ places[j]) & block == 0
            strong = near and weights[k] >= _STRONG * max(strongest[i], strongest[j])
            if strong and parent[i] != parent[j] and not (held[i] or held[j]):
                _join(parent, np.uint32(i), j)
                alone[i] = alone[j] = False
    return _numbered(links, held, strongest, parent, alone)


@jit
def _pairs(links: Links, held: NDArray, strongest: Single) -> tuple[Index, NDArray]:
    starts, columns, weights = links
    parent = np.arange(len(held), dtype=np.uint32)
    alone = ~held
    for i in range(len(held)):
        best = np.float32(0)
        for k in range(starts[i], starts[i + 1] if alone[i] else 0):
            j = columns[k]
            strong = weights[k] >= _PAIRED * max(strongest[i], strongest[j])
            if alone[j] and strong and weights[k] > best:
                best = weights[k]
                parent[i] = j
        if best:
            alone[i] = alone[parent[i]] = False
    return _numbered(links, held, strongest, parent, alone)


@jit
def _numbered(
    links: Links, held: NDArray, strongest: Single, parent: Index, alone: NDArray
) -> tuple[Index, NDArray]:
    """Return each unknown's aggregate, and each aggregate's first unknown."""
    starts, columns, weights = links
    size = len(held)
    # An unknown that is left alone follows its strongest neighbour.
    for i in range(size):
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            if alone[i] and weights[k] == strongest[i] and not held[j]:
                alone[i] = False
                _join(parent, np.uint32(i), j)
            if alone[j] and weights[k] == strongest[j] and not held[i]:
                alone[j] = False
                _join(parent, np.uint32(i), j)
    count = np.uint32(np.sum((parent == np.arange(size, dtype=np.uint32)) & ~held))
    aggregate = np.empty_like(parent)
    firsts = np.empty(count, np.uint32)
    number = 0
    for i in range(size):
        if held[i]:
            aggregate[i] = count
        elif parent[i] == i:
            aggregate[i] = number
            firsts[number] = i
            number += 1
        else:
            aggregate[i] = aggregate[parent[i]]
    return aggregate, firsts


@jit
def _galerkin(links: Links, sink: Array, aggregate: Index, size: int) -> tuple[NDArray, ...]:
    """Sum the links between aggregates, each at most twice, and the sinks with one to spare."""
    starts, columns, weights = links
    ends = np.zeros(size + 2, np.uint32)
    for own in aggregate:
        ends[own + 1] += 1
    for own in range(size + 1):
        ends[own + 1] += ends[own]
    members = np.empty_like(aggregate)
    for i, own in enumerate(aggregate):
        members[ends[own]] = i
        ends[own] += 1

    # Room for every link costs nothing: most of it is never touched.
    room = len(columns) + 1
    later, earlier = np.empty(room, np.uint32), np.empty(room, np.uint32)
    sum_over_ranks = np.empty(room, np.float32)
    sinks = np.zeros(size + 1)
    total = np.zeros(size + 1)
    reached = np.empty(size + 2, np.uint32)
    visitor = np.full(size + 1, size + 1, np.uint32)
    count = 0
    for own in range(size + 1):
        found = 0
        for member in range(ends[own - 1] if own else 0, ends[own]):
            i = members[member]
            sinks[own] += sink[i]
            for k in range(starts[i], starts[i + 1]):
                other = aggregate[columns[k]]
                total[other] += weights[k]
                reached[found] = other
                found += visitor[other] != own
                visitor[other] = own
        for k in range(found):
            other = reached[k]
            if max(own, other) == size:
                sinks[min(own, other)] += total[other]
            elif other != own:
                later[count] = max(own, other)
                earlier[count] = min(own, other)
                sum_over_ranks[count] = total[other]
                count += 1
            total[other] = 0
    return later[:count], earlier[:count], sum_over_ranks[:count], sinks
