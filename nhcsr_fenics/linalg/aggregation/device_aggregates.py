"""Coarser graphs on a device. The aggregates follow the rules of `aggregates`."""

from collections.abc import Iterator

from ...grid.components import roots
from ...runtime.libraries import Tensor, counting, indices, library
from .aggregates import HELD_BY_SINK, STRONG, block_bits
from .device_graph import DeviceGraph, LinkBlock

Entries = tuple[Tensor, Tensor]
"""Links of the coarse graph: their keys, which are row * size + column, and their weights."""


def coarsened(graph: DeviceGraph, depth: int) -> tuple[Tensor, DeviceGraph]:
    """Do what `aggregates.coarsened` does, for a graph with places."""
    torch = library(graph.sink)
    strongest = torch.zeros_like(graph.sink)
    for block in graph.blocks:
        strongest[block.rows].clamp_(min=block.by_row(block.weights, "max"))
    held = (graph.sink >= HELD_BY_SINK * graph.diagonal) | (strongest == 0)
    root = roots(_joins(graph, strongest, held, depth), graph.size)
    is_leader = (root == counting(root, graph.size)) & ~held
    places = graph.places[indices(is_leader)]
    count = len(places)
    aggregate = (is_leader.cumsum(0) - 1)[root].masked_fill_(held, count).int()
    del root, strongest

    # A link to an unknown that is in no aggregate becomes a sink.
    sinks = graph.sink.clone()
    for block in graph.blocks:
        sinks[block.rows] += block.by_row(block.weights * block.at_columns(held))
    sinks = sinks.new_zeros(count + 1).index_add_(0, aggregate, sinks)[:count]
    blocks = [_block(*entries, count) for entries in _galerkin(graph, aggregate, count)]
    return aggregate, DeviceGraph(blocks, sinks, places)


def _joins(graph: DeviceGraph, strongest: Tensor, held: Tensor, depth: int) -> Tensor:
    """List `[end, join]`: the pairs of unknowns that must lie in one aggregate."""
    torch = library(held)
    unknowns = counting(held, graph.size)
    # A held unknown gets a block of its own, which no other shares.
    block_of = (graph.places & block_bits(depth)).where(~held, -1 - unknowns)
    has_partner = held.clone()
    favourite = torch.zeros_like(strongest)  # 1 more than the strongest neighbour, or 0 for none.
    joins = []
    for block in graph.blocks:
        rows = block.at_rows(unknowns)
        strongest_here = strongest[rows]
        is_strong = block.weights >= STRONG * strongest_here.maximum(block.at_columns(strongest))
        is_strong &= block_of[rows] == block.at_columns(block_of)
        has_partner[block.rows] |= block.by_row(is_strong.float()) > 0
        links = indices(is_strong & (block.columns < rows))
        joins.append(torch.stack([rows[links], block.columns[links]]))
        is_best = (block.weights == strongest_here) & ~block.at_columns(held)
        best = block.by_row((block.columns.double() + 1) * is_best, "max")
        favourite[block.rows].clamp_(min=best)
    # An unknown that is still alone joins its strongest neighbour.
    alone = indices(~has_partner & (favourite > 0))
    joins.append(torch.stack([alone, favourite[alone].long() - 1]))
    return torch.cat(joins, 1)


def _galerkin(graph: DeviceGraph, aggregate: Tensor, count: int) -> Iterator[Entries]:
    """Sum the links between each two aggregates, in sets about as large as a fine block."""
    torch = library(aggregate)
    capacity = max(len(block.columns) for block in graph.blocks)
    parts: list[Entries] = []
    for block in graph.blocks:
        rows = block.at_rows(aggregate)
        columns = block.at_columns(aggregate)
        links = indices((rows != columns) & (rows.maximum(columns) < count))
        parts.append(_summed(rows[links].long() * count + columns[links], block.weights[links]))
        size = sum(len(keys) for keys, _ in parts)
        if size and (size >= capacity or block is graph.blocks[-1]):
            yield _summed(*map(torch.cat, zip(*parts, strict=True))) if parts[1:] else parts[0]
            parts.clear()


def _summed(keys: Tensor, weights: Tensor) -> Entries:
    """Sort entries by their keys, and add up the weights of equal keys."""
    keys, which = keys.unique(return_inverse=True)
    return keys, weights.new_zeros(len(keys)).index_add_(0, which, weights)


def _block(keys: Tensor, weights: Tensor, count: int) -> LinkBlock:
    """Compress the sorted entries of a graph of `count` unknowns."""
    first = int(keys[0]) // count
    row_count = int(keys[-1]) // count + 1 - first
    starts = library(keys).searchsorted(keys, (first + counting(keys, row_count + 1)) * count)
    return LinkBlock(first, starts, keys % count, weights)
