"""An operator given cell by cell, as conductances between each cell's corners. Any dimension."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..jit import jit
from ..pixel import Array, Index, Single, corners, lines, pairs, strides
from .graph import Graph, Links, Rim
from .slab import Slab

__all__ = ["Elements"]

_ABSENT, _FIXED, _GHOSTS = -1, -2, -3
"""Marks of nodes that are not this rank's unknowns. Other ranks' count down from the last."""


class Elements(NamedTuple):
    """The cells of a slab. Methods are collective.

    Attributes:
        kind: `[*cells]`: rows of `conductance`. Kind 0 is an absent cell.
        conductance: `[kind, pair]`.
    """

    slab: Slab
    kind: Index
    conductance: NDArray

    @classmethod
    def of(cls, slab: Slab, by_cell: Array) -> "Elements":
        """From conductances `[pair, *cells]`."""
        table = np.zeros((by_cell[0].size + 1, len(by_cell)))
        table[1:] = by_cell.reshape(len(by_cell), -1).T
        return cls(slab, np.arange(1, len(table), dtype=np.uint32).reshape(slab.own_cells), table)

    def _loops(self) -> tuple[NDArray, ...]:
        slab = self.slab
        kinds = self.kind.reshape(-1, slab.cells[0])
        return kinds, self.conductance, slab.line_starts, slab.corner_offsets[pairs(slab.dim)]

    def subtract_flows(self, u: Array, b: Array) -> float:
        """b -= K u, for a u that is current on this rank's cells. Returns their part of u . K u."""
        b[-1] = 0
        energy = _subtract_flows(*self._loops(), u.ravel(), b.ravel())
        self.slab.fold(b)
        return energy

    def form(self, u: Array, v: Array) -> float:
        """v . K u, over Dirichlet nodes too."""
        return self.slab.strips.comm.allreduce(_form(*self._loops(), u.ravel(), v.ravel()))

    def plus(self, cells: NDArray[np.int64], conductance: Array) -> "Elements":
        """With `conductance[cell, pair]` added on some cells, given by distinct flat indices."""
        kind, table = self.kind.copy(), self.conductance
        more = (table[kind.ravel()[cells]] + conductance).astype(table.dtype)
        kind.ravel()[cells] = len(table) + np.arange(len(cells))
        return Elements(self.slab, kind, np.concatenate([table, more]))

    def by_cell(self) -> Array:
        """The conductances as `[pair, *cells]`."""
        out = np.empty((self.conductance.shape[1], *self.kind.shape))
        _spread(self.kind.ravel(), self.conductance, out.reshape(len(out), -1))
        return out

    def graph(
        self, fixed: NDArray[np.int64], sink: Array | None, sides: tuple[float, ...]
    ) -> tuple[Graph, Index]:
        """The operator on the nodes that touch a cell and are not fixed, and those nodes.

        Args:
            fixed: The owned Dirichlet nodes, as flat indices into a field.
            sink: A field to add to the diagonal.
            sides: A cell's size along each array axis.
        """
        slab, comm = self.slab, self.slab.strips.comm
        (kind, conductance), apart = self._with_margins(), strides(slab.padded)
        number = np.full(slab.padded, _ABSENT, np.int32)
        number.ravel()[fixed] = _FIXED
        starts = slab.line_starts if slab.periodic else apart @ (lines(slab.shape) + 1)
        count = slab.shape[-1] - slab.periodic
        nodes = _number(kind.ravel(), starts, count, slab.corner_offsets, number.ravel())
        ghosts = self._mark_ghosts(number, len(nodes))

        own_sink = np.zeros(len(nodes)) if sink is None else sink.ravel()[nodes]
        steps, *stencil = _stencil(slab.dim)
        *links, rows, others, weights = _links(
            kind.ravel(),
            conductance,
            number.ravel(),
            nodes,
            slab.corner_offsets,
            (steps @ apart, *stencil),
            len(ghosts),
            own_sink,
        )
        # Long cells are joined along their short sides first.
        places = _places(nodes, apart, 2 ** np.rint(np.log2(np.divide(sides, min(sides)))))
        return Graph(
            comm, Links(*links), Rim(rows, ghosts[others], weights), own_sink, places
        ), nodes

    def _with_margins(self) -> tuple[Index, Single]:
        """The kinds as a field, each at its cell's first node, with the cells below and behind."""
        slab, conductance = self.slab, self.conductance.astype(np.float32, copy=False)
        kind = np.zeros(slab.padded, np.uint32)
        kind[slab.at(corners(slab.dim)[0])] = self.kind
        for axis in range(1, slab.dim * slab.periodic):
            layers = np.moveaxis(kind, axis, 0)
            layers[0] = layers[-3]
        if slab.periodic or slab.strips.neighbours:
            last = kind[len(self.kind)]
            slab.pass_up(last, kind[0])
            below = np.zeros((*last.shape, conductance.shape[1]), np.float32)
            slab.pass_up(conductance[last], below)
            present = kind[0] > 0
            kind[0][present] = len(conductance) + np.arange(np.count_nonzero(present))
            conductance = np.concatenate([conductance, below[present]])
        return kind, conductance

    def _mark_ghosts(self, number: NDArray[np.int32], count: int) -> NDArray[np.int64]:
        """Fill the margins of `number`, and return the global number of each ghost's mark."""
        slab, comm = self.slab, self.slab.strips.comm
        first = sum(comm.allgather(count)[: comm.rank])
        slab.exchange(number)
        if not slab.strips.neighbours:
            return np.zeros(0, np.int64)
        firsts = np.zeros((2, 1), np.int64)
        slab.pass_up(np.array([first]), firsts[0])
        slab.pass_down(np.array([first]), firsts[1])
        margins = number[:: len(number) - 1]
        ghosts = (margins.reshape(2, -1) + firsts).ravel()
        marks = _GHOSTS - np.arange(margins.size, dtype=np.int32).reshape(margins.shape)
        np.copyto(margins, marks, where=margins >= 0)
        return ghosts


@functools.cache
def _stencil(dim: int) -> tuple[NDArray, ...]:
    """The steps to a node's neighbours and, by `[corner, other corner]`, the step and the pair."""
    steps = np.delete(np.array(list(np.ndindex((3,) * dim))) - 1, 3**dim // 2, 0)
    found: list[list[tuple[int, int]]] = [[] for _ in corners(dim)]
    for pair, ends in enumerate(pairs(dim)):
        for a, b in (ends, ends[::-1]):
            step = corners(dim)[b] - corners(dim)[a]
            found[a].append((steps.tolist().index(step.tolist()), pair))
    return steps, *np.moveaxis(np.array(found, np.uint64), -1, 0).copy()


@jit
def _number(kind: Index, starts: NDArray, count: int, offsets: NDArray, number: NDArray) -> Index:
    nodes, touched, size = np.empty(len(starts) * count, np.uint32), np.empty(count, np.uint32), 0
    for start in starts:
        touched[:] = 0
        for offset in offsets:
            cells = kind[start - offset :]
            for i in range(count):
                touched[i] |= cells[i]
        for i in range(count):
            if touched[i] and number[start + i] == _ABSENT:
                number[start + i], nodes[size] = size, start + i
                size += 1
    return nodes[:size]


@jit
def _links(
    kind: Index,
    conductance: Single,
    number: NDArray,
    nodes: Index,
    offsets: NDArray,
    stencil: tuple[NDArray, ...],
    ghosts: int,
    sink: Array,
) -> tuple[NDArray, ...]:
    steps, step_of, pair = stencil
    # Room for every link costs nothing where it is never touched.
    room, starts = len(nodes) * len(steps) // 2 + 1, np.zeros(len(nodes) + 1, np.uint32)
    columns, weights = np.empty(room, np.uint32), np.empty(room, np.float32)
    rim, rim_weights = np.empty((2, 9 * ghosts), np.int64), np.empty(9 * ghosts)
    around, count, beyond = np.zeros(len(offsets), np.uint32), np.uint64(0), 0
    # The steps that have a weight, which hold for as long as the cells around a node do.
    summed, linked, found = np.empty(len(steps), np.float32), np.empty(len(steps) + 1, np.int64), 0
    held = np.empty(len(steps) + 1, np.float32)
    for i, node in enumerate(nodes):
        changed = False
        for k, offset in enumerate(offsets):
            here = kind[np.uint64(node - offset)]
            changed, around[k] = changed | (here != around[k]), here
        if changed:
            summed[:], found = 0, 0
            for a in range(len(offsets)):
                row = around[a]
                for k in range(pair.shape[1] if row else 0):
                    summed[step_of[a, k]] += conductance[row, pair[a, k]]
            for k, step in enumerate(steps):
                linked[np.uint64(found)], held[np.uint64(found)] = step, summed[k]
                found += summed[k] != 0
        for k in range(found):
            j, weight = number[np.uint64(node + linked[k])], held[k]
            if j >= 0:
                columns[count], weights[count] = j, weight
                count += np.uint64(j < i)
            elif j == _FIXED:
                sink[i] += weight
            elif j != _ABSENT:
                rim[0, beyond], rim[1, beyond], rim_weights[beyond] = i, _GHOSTS - j, weight
                beyond += 1
        starts[i + 1] = count
    rows, others = rim[0, :beyond].copy(), rim[1, :beyond].copy()
    return starts, columns[:count], weights[:count], rows, others, rim_weights[:beyond].copy()


@jit
def _places(nodes: Index, apart: NDArray, stretch: Array) -> NDArray:
    places = np.empty(len(nodes), np.int64)
    for i in range(len(nodes)):
        place, rest = 0, np.int64(nodes[i])
        for axis, stride in enumerate(apart):
            at = int(np.uint32(rest) // np.uint32(stride))
            place, rest = (place << 21) + (at - 1) * int(stretch[axis]), rest - at * stride
        places[i] = place
    return places


@jit
def _spread(kind: Index, conductance: Single, out: Array) -> None:
    for i, row in enumerate(kind):
        for pair in range(len(out)):
            out[pair, i] = conductance[row, pair]


@jit
def _subtract_flows(
    kinds: Index, conductance: Single, starts: NDArray, ends: NDArray, u: Array, out: Array
) -> float:
    energy = 0.0
    for line, start in enumerate(starts):
        for i, kind in enumerate(kinds[line]):
            for pair in range(len(ends) if kind else 0):
                a, b = np.uint64(start + i + ends[pair, 0]), np.uint64(start + i + ends[pair, 1])
                fall = u[a] - u[b]
                flow = conductance[kind, pair] * fall
                if flow:
                    out[a] -= flow
                    out[b] += flow
                    energy += flow * fall
    return energy


@jit
def _form(
    kinds: Index, conductance: Single, starts: NDArray, ends: NDArray, u: Array, v: Array
) -> float:
    total = 0.0
    for line, start in enumerate(starts):
        for i, kind in enumerate(kinds[line]):
            part = 0.0
            for pair in range(len(ends) if kind else 0):
                a, b = np.uint64(start + i + ends[pair, 0]), np.uint64(start + i + ends[pair, 1])
                part += conductance[kind, pair] * (u[a] - u[b]) * (v[a] - v[b])
            total += part
    return total
