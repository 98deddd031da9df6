"""Coarser graphs for multigrid, by joining unknowns that are near and strongly linked."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...runtime import threads
from ...runtime.arrays import Array, Index, Single
from ...runtime.compilation import jit, jit_inner
from .graph import Graph, Links, Rim, compress

STRONG = 0.1
"""A link is strong if it has this fraction of the largest weight at either of its ends."""
_STRONG_FOR_PAIRS = 0.25
"""The same fraction, where aggregates are made of pairs."""
HELD_BY_SINK = 0.8
"""Smoothing alone settles an unknown whose sink is this fraction of its diagonal. Such an unknown
is called *held*, and is in no aggregate."""
_PAIRING_RATIO = 6
"""Pairs are paired again, at most twice, until the level is this many times smaller."""
_MIN_PART_SIZE = 10_000
"""A coarse level keeps one part for each thread while the parts have this many unknowns."""


def coarsened(graph: Graph, diagonal: Array, depth: int) -> tuple[Index, Graph]:
    """Join a graph's unknowns into aggregates. Collective.

    An aggregate is a set of unknowns that strong links connect within a block of 2 ** (depth + 1)
    places a side, so it never bridges two conductors. If the graph has no places, an aggregate is
    made of pairs, which follow the strongest links wherever those lead.

    Args:
        graph: The fine level.
        diagonal: Its diagonal.
        depth: The number of levels above it.

    Returns:
        `[unknown]`: each unknown's aggregate, or the number of aggregates if it is in none. And the
        graph of the aggregates, whose operator is the Galerkin product.
    """
    held = graph.sink >= HELD_BY_SINK * diagonal
    strongest = _strongest(graph)
    if graph.places is not None:
        aggregates = functools.partial(_aggregates, block_bits=block_bits(depth))
        return _merged(graph, graph.map_parts(aggregates, graph.places, held, strongest))
    aggregate, coarse = _merged(graph, graph.map_parts(_pairs, held, strongest))
    for _ in range(2):
        if coarse.offsets[-1] * _PAIRING_RATIO <= graph.offsets[-1]:
            break
        # The fine level is the one that is smoothed, and smoothing does not act across a link that
        # is weak beside the fine links. So a pair inherits their strength.
        inherited = np.zeros(coarse.size + 1, np.float32)
        np.maximum.at(inherited, aggregate, _STRONG_FOR_PAIRS * strongest)
        thresholds = np.maximum(_strongest(coarse), inherited[:-1])
        pairs = coarse.map_parts(_pairs, np.zeros(coarse.size, bool), thresholds)
        pair_of_pair, coarse = _merged(coarse, pairs)
        aggregate = np.append(pair_of_pair, np.uint32(coarse.size))[aggregate]
    return aggregate, coarse


def block_bits(depth: int) -> int:
    """Return the bits of a place that tell its block, on a level with so many above it."""
    return ~((2 ** min(depth + 1, 21) - 1) * (1 + 2**21 + 2**42))


def _strongest(graph: Graph) -> Single:
    """Return `[unknown]`: the largest weight among each unknown's links."""
    strongest = np.zeros(graph.size, np.float32)
    graph.map_parts(_raise_to_largest, strongest)
    np.maximum.at(strongest, graph.rim.rows, graph.rim.weights.astype(np.float32))
    return strongest


def _merged(graph: Graph, by_part: list[tuple[Index, NDArray]]) -> tuple[Index, Graph]:
    """Number the aggregates across the parts, and build their graph. Small parts become one.

    Args:
        graph: The fine level.
        by_part: What `_numbered` has returned for each part.
    """
    firsts = np.cumsum([0, *(len(leaders) for _, leaders in by_part)]).tolist()
    size = firsts[-1]
    is_joined = len(by_part) > 1 and not _MIN_PART_SIZE * len(by_part) < size < 0.7 * graph.size
    aggregate = np.empty(graph.size, np.uint32)
    sink = np.empty(size + 1)
    places = None if graph.places is None else np.empty(size, np.int64)

    def merge(links: Links, run: slice, of_part: tuple, first: int) -> Any:
        local, leaders = of_part
        count = len(leaders)
        rows, columns, weights, sinks = _galerkin(links, graph.sink[run], local, count)
        sink[first : first + count] = sinks[:count]
        _renumber(local, count, first, size, aggregate[run])
        if places is not None and graph.places is not None:
            places[first : first + count] = graph.places[run][leaders]
        if is_joined:
            return rows + first, columns + first, weights
        return compress(count, rows, columns, weights)

    parts = threads.map_tasks(merge, graph.parts, graph.runs, by_part, firsts[:-1])
    first = sum(graph.comm.allgather(size)[: graph.comm.rank])
    rim = _merged_rim(graph, aggregate, first, sink) if graph.has_rim else graph.rim
    if is_joined:
        # The links between this rank's parts leave the rim, and enter the one joined part.
        others = rim.others - first
        is_local = (others >= 0) & (others < size)
        once = is_local & (others < rim.rows)
        parts.append((rim.rows[once], others[once], rim.weights[once]))
        parts = [compress(size, *map(np.concatenate, zip(*parts, strict=True)))]
        rim = Rim(*(values[~is_local] for values in rim))
    return aggregate, Graph(graph.comm, parts, rim, sink[:size], places)


def _merged_rim(graph: Graph, aggregate: Index, first: int, sink: Array) -> Rim:
    """Sum the rim's links by aggregates, where `first` is the global number of this rank's first.

    A link to an unknown that is in no aggregate is added to `sink`, which has one spare entry.
    """
    size = len(sink) - 1
    rows, _, weights = graph.rim
    numbers = np.add(aggregate, first, dtype=np.float64)
    numbers[aggregate == size] = -1
    others = graph.across_rim(numbers).astype(np.int64)
    rows = aggregate[rows].astype(np.int64)
    sink[size] = 0
    np.add.at(sink, rows, weights * (others < 0))
    kept = (others >= 0) & (rows < size)
    pairs, pair = np.unique(others[kept] * size + rows[kept], return_inverse=True)
    return Rim(*np.divmod(pairs, max(size, 1))[::-1], 1.0 * np.bincount(pair, weights[kept]))


@jit
def _renumber(local: Index, count: int, first: int, size: int, out: Index) -> None:
    """Shift a part's `count` aggregates by `first`. An unknown that is in none gets `size`."""
    for i in range(len(local)):
        out[i] = local[i] + first if local[i] < count else size


@jit_inner
def _root(parent: Index, i: int) -> int:
    """Find the first unknown of i's set in a union-find forest, and halve the path to it."""
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


@jit_inner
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


@jit_inner
def _singletons(held: NDArray) -> tuple[Index, NDArray]:
    """Start a union-find forest: each unknown is its own parent, and is alone unless it is held."""
    parent = np.empty(len(held), np.uint32)
    alone = np.empty(len(held), np.bool_)
    for i in range(len(held)):
        parent[i] = i
        alone[i] = not held[i]
    return parent, alone


@jit
def _aggregates(
    links: Links, places: NDArray, held: NDArray, strongest: Single, block_bits: int
) -> tuple[Index, NDArray]:
    """Join the ends of all strong links whose places agree in `block_bits`. See `_numbered`."""
    starts, columns, weights = links
    parent, alone = _singletons(held)
    for i in range(len(places)):
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            near = (places[i] ^ places[j]) & block_bits == 0
            strong = near and weights[k] >= STRONG * max(strongest[i], strongest[j])
            if strong and parent[i] != parent[j] and not (held[i] or held[j]):
                _join(parent, np.uint32(i), j)
                alone[i] = alone[j] = False
    return _numbered(links, held, strongest, parent, alone)


@jit
def _pairs(links: Links, held: NDArray, strongest: Single) -> tuple[Index, NDArray]:
    """Pair each unknown with the free earlier one that it is most strongly linked to."""
    starts, columns, weights = links
    parent, alone = _singletons(held)
    for i in range(len(held)):
        best = np.float32(0)
        for k in range(starts[i], starts[i + 1] if alone[i] else 0):
            j = columns[k]
            strong = weights[k] >= _STRONG_FOR_PAIRS * max(strongest[i], strongest[j])
            if alone[j] and strong and weights[k] > best:
                best = weights[k]
                parent[i] = j
        if best:
            alone[i] = alone[parent[i]] = False
    return _numbered(links, held, strongest, parent, alone)


@jit_inner
def _numbered(
    links: Links, held: NDArray, strongest: Single, parent: Index, alone: NDArray
) -> tuple[Index, NDArray]:
    """Turn the sets of a union-find forest into aggregates.

    Returns:
        `[unknown]`: each unknown's aggregate, or their number if it is held. And `[aggregate]`:
        each aggregate's first unknown.
    """
    starts, columns, weights = links
    size = len(held)
    # An unknown that is still alone joins its strongest neighbour.
    for i in range(size):
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            if alone[i] and weights[k] == strongest[i] and not held[j]:
                alone[i] = False
                _join(parent, np.uint32(i), j)
            if alone[j] and weights[k] == strongest[j] and not held[i]:
                alone[j] = False
                _join(parent, np.uint32(i), j)
    count = 0
    for i in range(size):
        count += (parent[i] == i) & (not held[i])
    aggregate = np.empty(size, np.uint32)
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
    """Sum the links and the sinks of one part over its `size` aggregates.

    The held unknowns count as one more aggregate, and links to them become sinks.

    Returns:
        The later ends, the earlier ends and the weights of the coarse links, in which a pair of
        aggregates may stand twice. And the sinks, with a spare entry for the held unknowns.
    """
    starts, columns, weights = links
    # A counting sort lists the members of each aggregate.
    ends = np.zeros(size + 2, np.uint32)
    for present in aggregate:
        ends[present + 1] += 1
    for present in range(size + 1):
        ends[present + 1] += ends[present]
    members = np.empty(len(aggregate), np.uint32)
    for i, present in enumerate(aggregate):
        members[ends[present]] = i
        ends[present] += 1

    # Room for every link costs no memory, as most of its pages are never touched.
    room = len(columns) + 1
    later, earlier = np.empty(room, np.uint32), np.empty(room, np.uint32)
    coarse_weights = np.empty(room, np.float32)
    sinks = np.zeros(size + 1)
    # For the present aggregate: its weight to every other, and a list of those that it reaches.
    total = np.zeros(size + 1)
    reached = np.empty(size + 2, np.uint32)
    last_visitor = np.full(size + 1, size + 1, np.uint32)
    count = 0
    for present in range(size + 1):
        neighbours = 0
        for member in range(ends[present - 1] if present else 0, ends[present]):
            i = members[member]
            sinks[present] += sink[i]
            for k in range(starts[i], starts[i + 1]):
                other = aggregate[columns[k]]
                total[other] += weights[k]
                reached[neighbours] = other
                neighbours += last_visitor[other] != present
                last_visitor[other] = present
        for k in range(neighbours):
            other = reached[k]
            if max(present, other) == size:
                sinks[min(present, other)] += total[other]
            elif other != present:
                later[count] = max(present, other)
                earlier[count] = min(present, other)
                coarse_weights[count] = total[other]
                count += 1
            total[other] = 0
    return later[:count], earlier[:count], coarse_weights[:count], sinks
