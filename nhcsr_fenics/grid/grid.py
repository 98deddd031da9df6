"""A rank's part of a regular grid in any dimension, and its fields.

A field is an array `[z, y, x]` or `[y, x]` over the owned nodes, with one more node on every side.
The extra rows, along the first axis, are the neighbours'. The other margins stay zero.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..runtime import threads
from ..runtime.arrays import Array, Mask, lines, strides
from ..runtime.mpi import MPI
from .cell import corners
from .strips import Strips

__all__ = ["DirichletNodes", "Grid"]


class Grid:
    """The nodes of a rank's rows of cells. Methods that move values are collective.

    Args:
        strips: The rows of cells, along the first axis.
        across: The cells along the other axes.
        periodic: Whether the last node along each axis is the first again.

    Attributes:
        cells, nodes: Of the whole grid: the cells along each axis, and the number of nodes.
        unit: Turns an integral over the unit square or cube into a load, for cells of volume 1.
        own_cells, shape: Of an array over this rank's cells, and over the nodes that it owns.
        inner, covered: Index a field's owned nodes, and all nodes of this rank's cells.
    """

    dtype: DTypeLike = np.float64

    def __init__(self, strips: Strips, across: tuple[int, ...], periodic: bool = False) -> None:
        self.strips = strips
        self.comm = strips.comm
        self.rows = strips.rows
        self.periodic = periodic
        self.cells = (strips.total, *across)
        self.dim = len(self.cells)
        self.nodes = math.prod(n + 1 for n in self.cells)
        self.unit = float(math.prod(self.cells) ** (1 - 2 / self.dim))
        self.local_cells = (len(self.rows), *across)
        self.shape = (len(self.rows) if periodic else strips.owned, *(n + 1 for n in across))
        self.padded = tuple(n + 2 for n in self.shape)
        self.inner = (slice(1, -1),) * self.dim
        self.covered = (slice(1, len(self.rows) + 2), *self.inner[1:])
        self._below = strips.below
        self._above = strips.above
        if periodic and self.rows:
            busy = np.count_nonzero(strips.counts)
            self._below = (self.comm.rank - 1) % busy
            self._above = (self.comm.rank + 1) % busy

    @staticmethod
    def even(comm: MPI.Intracomm, cells: tuple[int, ...], periodic: bool = False) -> "Grid":
        """Deal out the rows of these cells evenly."""
        return Grid(Strips.even(comm, cells[0]), cells[1:], periodic)

    def divided(self, split: Iterable[int]) -> "Grid":
        """Split each cell into that many along each axis. Every rank keeps its ground."""
        first, *others = split
        across = tuple(int(n * k) for n, k in zip(self.cells[1:], others, strict=True))
        return Grid(Strips.of(self.comm, self.strips.counts * first), across, self.periodic)

    def merged_to(self, cells: tuple[int, ...]) -> "Grid":
        """Undo `divided`, down to these cells."""
        counts = self.strips.counts * cells[0] // self.cells[0]
        return Grid(Strips.of(self.comm, counts), cells[1:], self.periodic)

    def has_same_partition(self, other: "Grid") -> bool:
        """Tell whether every rank has the same part of the domain in both."""
        return bool(
            (self.strips.counts * other.cells[0] == other.strips.counts * self.cells[0]).all()
        )

    def field(self, owned: Array | None = None) -> Array:
        """Make a field: zero, or with these values on the owned nodes."""
        u = np.zeros(self.padded, self.dtype)
        if owned is not None:
            u[self.inner] = owned.reshape(self.shape)
        return u

    def at(self, corner: NDArray[np.int64]) -> tuple[slice, ...]:
        """Index a field at that corner of each of this rank's cells."""
        return tuple(slice(1 + k, 1 + k + n) for k, n in zip(corner, self.local_cells, strict=True))

    @functools.cached_property
    def corner_offsets(self) -> NDArray[np.int64]:
        """From a cell's first node to each of its corners, in a flat field."""
        return corners(self.dim) @ strides(self.padded)

    @functools.cached_property
    def line_starts(self) -> NDArray[np.int64]:
        """The first node of each line of cells along x, in a flat field."""
        return strides(self.padded) @ (lines(self.local_cells) + 1)

    def each_run(self, work: Callable[[range], Any], of_nodes: bool = False) -> list:
        """Work on runs of this rank's rows of cells or nodes. Two that touch take turns."""
        count = self.shape[0] if of_nodes else len(self.rows)
        runs = threads.split_rows(range(count), 4 * math.prod(self.cells[1:]))
        if len(runs) == 1:
            return [work(runs[0])]
        apart = threads.map_tasks(work, [run[:-1] for run in runs[:-1]] + runs[-1:])
        return apart + threads.map_tasks(work, [run[-1:] for run in runs[:-1]])

    def side(self, number: int) -> tuple[NDArray[np.int64], slice]:
        """Return a side's owned nodes as flat indices into a field, and their rows of the side."""
        return _side(self.strips, self.shape, number)

    def touches(self, side: int) -> bool:
        """Tell whether this rank has cells on a side."""
        return len(self.side(side)[0]) > 0

    def moved_to(self, coarser: "Grid", nodes: NDArray[np.int64]) -> NDArray[np.int64]:
        """Find, for owned nodes, the node at or before each on a coarser grid of this ground."""
        at = np.transpose(np.unravel_index(nodes, self.padded)) - 1
        return (at * coarser.cells // self.cells + 1) @ strides(coarser.padded)

    def pass_up(self, send: NDArray, receive: NDArray) -> None:
        """Send to the rank above and receive from the one below, where there are such."""
        if self._above != MPI.PROC_NULL or self._below != MPI.PROC_NULL:
            self.comm.Sendrecv(send, self._above, 0, receive, self._below, 0)

    def pass_down(self, send: NDArray, receive: NDArray) -> None:
        if self._above != MPI.PROC_NULL or self._below != MPI.PROC_NULL:
            self.comm.Sendrecv(send, self._below, 0, receive, self._above, 0)

    def exchange(self, u: NDArray) -> None:
        """Bring the neighbours' rows up to date, and a periodic grid's repeated nodes."""
        if not self.periodic:
            for rank, own, beyond in self.strips.neighbours:
                self.comm.Sendrecv(u[own], rank, 0, u[beyond], rank, 0)
            return
        for axis in range(1, self.dim):
            layers = np.moveaxis(u, axis, 0)
            layers[0] = layers[-3]
            layers[-2] = layers[1]
        self.pass_up(u[-2], u[0])
        self.pass_down(u[1], u[-1])

    def exchange_cells(self, values: NDArray) -> None:
        """Do the same for an array over this rank's cells, with a margin of one."""
        self.pass_up(values[-2], values[0])
        self.pass_down(values[1], values[-1])

    def fold(self, parts: Array) -> Array:
        """Add to their owners, in place, what this rank's cells have put on other nodes."""
        if self.periodic or self.strips.neighbours:
            parts[0] = 0
            self.pass_up(parts[-1], parts[0])
            parts[1] += parts[0]
            parts[0] = parts[-1] = 0
        if self.periodic:
            for axis in range(1, self.dim):
                layers = np.moveaxis(parts, axis, 0)
                layers[1] += layers[-2]
                layers[-2] = 0
        return parts

    def assemble(self, at_corners: NDArray) -> Array:
        """Sum into a field what the cells give their corners: `[corner, *cells]`, or `[*cells]`."""
        parts = self.field()
        each = np.broadcast_to(at_corners, (2**self.dim, *self.local_cells))
        for corner, values in zip(corners(self.dim), each, strict=True):
            parts[self.at(corner)] += values
        return self.fold(parts)


class DirichletNodes(NamedTuple):
    """Where u is prescribed on a grid.

    Attributes:
        on_sides: A mask of all nodes of each side.
        inside: The others that this rank owns, as flat indices into a field. None if no rank has.
    """

    on_sides: tuple[Mask, ...]
    inside: NDArray[np.int64] | None = None

    def owned(self, grid: Grid) -> NDArray[np.int64]:
        """List this rank's, as flat indices into a field. Some may stand twice."""
        found = [] if self.inside is None else [self.inside]
        for side, mask in enumerate(self.on_sides):
            nodes, rows = grid.side(side)
            found.append(nodes[mask[rows]])
        return np.concatenate(found)

    def field(self, grid: Grid) -> Mask:
        """Mark them in a current field. Collective."""
        fixed = np.zeros(grid.padded, bool)
        fixed.ravel()[self.owned(grid)] = True
        grid.exchange(fixed)
        return fixed


@functools.lru_cache(maxsize=256)
def _side(strips: Strips, shape: tuple[int, ...], side: int) -> tuple[NDArray[np.int64], slice]:
    axis, high = divmod(side, 2)
    steps = strides(tuple(n + 2 for n in shape))
    offsets = [step * np.arange(1, n + 1) for step, n in zip(steps, shape, strict=True)]
    del offsets[axis]
    layer = shape[axis] if high else 1
    nodes = functools.reduce(np.add.outer, offsets) + steps[axis] * layer
    if axis:
        return nodes, slice(strips.start, strips.start + shape[0])
    at_end = strips.stop == strips.total if high else strips.start == 0
    rows = slice(None) if shape[0] and at_end else slice(0)
    return nodes[rows], rows
