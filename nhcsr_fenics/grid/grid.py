"""One rank's part of a regular grid in 2D or 3D, and the layout of nodal values on it.

The grid is partitioned into strips of *rows*, which are the layers along the first array axis.

A *field* is an array `[y, x]` or `[z, y, x]` over the nodes that this rank owns, padded by one node
on every side. The first and the last row of the padding are *ghost rows*: copies of the
neighbouring ranks' nodes. A field is *current* once `Grid.exchange` has filled them. Unless the
grid is periodic, the rest of the padding stays zero. In one process, `exchange` and `fold` also
take a field that is a torch tensor.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..runtime import threads
from ..runtime.arrays import Array, Mask, along, lines, strides
from ..runtime.libraries import constant, library
from ..runtime.mpi import MPI
from .box import edge
from .cell import corners
from .strips import Strips


class Grid:
    """A regular grid on the unit box, of which this rank has one strip of rows.

    Args:
        strips: The partition of the rows of cells between the ranks.
        across: The numbers of cells along the other axes.
        periodic: Whether the last node along each axis is the same as the first.

    Attributes:
        rows: This rank's rows of cells. The range is empty on a rank that has none.
        cells: The numbers of cells of the whole grid along each axis.
        nodes: The number of nodes of the whole grid.
        unit: Element matrices are for cells of volume 1. This factor scales an integral over the
            unit box to the load that goes with them.
        local_cells: The shape of an array over this rank's cells.
        shape: The shape of an array over the nodes that this rank owns.
        padded: The shape of a field.
        inner: The index of a field's owned nodes.
        covered: The index of all nodes of this rank's cells in a field. They include the upper
            ghost row, except on the top rank.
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
            ranks_with_rows = np.count_nonzero(strips.counts)
            self._below = (self.comm.rank - 1) % ranks_with_rows
            self._above = (self.comm.rank + 1) % ranks_with_rows

    @staticmethod
    def even(comm: MPI.Intracomm, cells: tuple[int, ...], periodic: bool = False) -> "Grid":
        """Make a grid whose rows are shared between the ranks as evenly as possible.

        Args:
            comm: The ranks.
            cells: The numbers of cells along each axis.
            periodic: Whether the last node along each axis is the same as the first.
        """
        return _shared_grid(Strips.even(comm, cells[0]), tuple(cells[1:]), periodic)

    def divided(self, split: Iterable[int]) -> "Grid":
        """Split each cell into `split[axis]` cells. The parallel partition does not change."""
        first, *others = split
        across = tuple(int(n * k) for n, k in zip(self.cells[1:], others, strict=True))
        return _shared_grid(Strips.of(self.comm, self.strips.counts * first), across, self.periodic)

    def merged_to(self, cells: tuple[int, ...]) -> "Grid":
        """Return the coarser grid with these cells, of which this grid is a `divided` one."""
        counts = self.strips.counts * cells[0] // self.cells[0]
        return _shared_grid(Strips.of(self.comm, counts), tuple(cells[1:]), self.periodic)

    def has_same_partition(self, other: "Grid") -> bool:
        """Tell whether every rank has the same part of the domain in both grids."""
        if self.strips is other.strips:
            return True
        scaled_counts = self.strips.counts * other.cells[0]
        return np.array_equal(scaled_counts, other.strips.counts * self.cells[0])

    def field(self, owned: Array | None = None) -> Array:
        """Make a field that is zero, or that has these values on the owned nodes."""
        u = np.zeros(self.padded, self.dtype)
        if owned is not None:
            u[self.inner] = owned.reshape(self.shape)
        return u

    def unfilled_field(self) -> Array:
        """Make a field whose margins are zero. The caller must write all of its owned nodes."""
        u = np.empty(self.padded, self.dtype)
        for side in range(2 * self.dim):
            u[edge(side)] = 0
        return u

    def ramp(self, axis: int, values: Array, like: Any) -> Any:
        """Make a current field that varies along one axis only.

        Args:
            axis: That axis.
            values: The values at all of the whole grid's nodes along it.
            like: An array, or a tensor on the device that the field is to be on.
        """
        xp = library(like)
        first = 0 if axis else self.rows.start
        local = np.pad(values, 1)[first : first + self.padded[axis]]
        u = xp.empty(self.padded, dtype=xp.float64, device=like.device)
        u[...] = constant(u, along(local, axis, self.dim))
        return u

    def at(self, corner: NDArray[np.int64]) -> tuple[slice, ...]:
        """Return the index that takes one corner of each of this rank's cells from a field."""
        return tuple(slice(1 + k, 1 + k + n) for k, n in zip(corner, self.local_cells, strict=True))

    @functools.cached_property
    def corner_offsets(self) -> NDArray[np.int64]:
        """The steps from a cell's first node to each of its corners, in a flattened field."""
        return corners(self.dim) @ strides(self.padded)

    @functools.cached_property
    def line_starts(self) -> NDArray[np.int64]:
        """The first node of each line of cells along x, in a flattened field."""
        return strides(self.padded) @ (lines(self.local_cells) + 1)

    def each_run(self, work: Callable[[range], Any], of_nodes: bool = False) -> list:
        """Share this rank's rows between threads, so that adjacent rows never run at once.

        Adjacent rows write to the same nodes. So the last row of each thread's run is held back,
        and is done in a second round.

        Args:
            work: Takes a range of rows, which count from this rank's first.
            of_nodes: Whether the rows are those of the owned nodes, and not of the cells.

        Returns:
            The results of all calls, which are not in the order of the rows.
        """
        count = self.shape[0] if of_nodes else len(self.rows)
        runs = threads.split_rows(range(count), 4 * math.prod(self.cells[1:]))
        if len(runs) == 1:
            return [work(runs[0])]
        first_round = threads.map_tasks(work, [run[:-1] for run in runs[:-1]] + runs[-1:])
        return first_round + threads.map_tasks(work, [run[-1:] for run in runs[:-1]])

    def side(self, number: int) -> tuple[NDArray[np.int64], slice]:
        """Find the nodes that this rank owns on a side of the box.

        Returns:
            Their indices into a flattened field, and the rows that they take up in an array over
            all nodes of the side.
        """
        return _side_nodes(self.strips, self.shape, number)

    def touches(self, side: int) -> bool:
        """Tell whether this rank has cells on a side of the box."""
        return len(self.side(side)[0]) > 0

    def moved_to(self, coarser: "Grid", nodes: NDArray[np.int64]) -> NDArray[np.int64]:
        """Round owned nodes down to the nodes of a coarser grid with the same partition.

        The nodes, and the result, are indices into flattened fields.
        """
        positions = np.transpose(np.unravel_index(nodes, self.padded)) - 1
        return (positions * coarser.cells // self.cells + 1) @ strides(coarser.padded)

    def pass_up(self, send: NDArray, receive: NDArray) -> None:
        """Send to the rank above, and receive from the rank below, where they exist. Collective."""
        self._send_and_receive(send, self._above, receive, self._below)

    def pass_down(self, send: NDArray, receive: NDArray) -> None:
        """Send to the rank below, and receive from the rank above, where they exist. Collective."""
        self._send_and_receive(send, self._below, receive, self._above)

    def _send_and_receive(self, send: NDArray, target: int, receive: NDArray, source: int) -> None:
        if target == self.comm.rank:  # On a periodic grid, a lone rank is its own neighbour.
            receive[...] = send
        elif target != MPI.PROC_NULL or source != MPI.PROC_NULL:
            self.comm.Sendrecv(send, target, 0, receive, source, 0)

    def exchange(self, u: NDArray) -> None:
        """Update a field's ghost rows, and the repeated nodes of a periodic grid. Collective."""
        if not self.periodic:
            for rank, owned_row, ghost_row in self.strips.neighbours:
                self.comm.Sendrecv(u[owned_row], rank, 0, u[ghost_row], rank, 0)
            return
        for axis in range(1, self.dim):
            layers = u.swapaxes(0, axis)
            layers[0] = layers[-3]
            layers[-2] = layers[1]
        self.exchange_cells(u)

    def exchange_cells(self, values: NDArray) -> None:
        """Update the ghost rows of an array over this rank's cells, padded by one. Collective."""
        self.pass_up(values[-2], values[0])
        self.pass_down(values[1], values[-1])

    def fold(self, parts: Array) -> Array:
        """Finish an assembly, by adding what ghost and repeated nodes hold to their owners.

        This is a reverse scatter. It works in place, returns the same field, and is collective.
        """
        if self.periodic or self.strips.neighbours:
            parts[0] = 0
            self.pass_up(parts[-1], parts[0])
            parts[1] += parts[0]
            parts[0] = parts[-1] = 0
        if self.periodic:
            for axis in range(1, self.dim):
                layers = parts.swapaxes(0, axis)
                layers[1] += layers[-2]
                layers[-2] = 0
        return parts

    def assemble(self, at_corners: NDArray) -> Array:
        """Sum the cells' contributions to their corners into a new field. Collective.

        Args:
            at_corners: `[corner, *cells]`, or `[*cells]` if all corners of a cell get the same.
        """
        parts = self.field()
        by_corner = np.broadcast_to(at_corners, (2**self.dim, *self.local_cells))
        for corner, values in zip(corners(self.dim), by_corner, strict=True):
            parts[self.at(corner)] += values
        return self.fold(parts)


_shared_grid = functools.lru_cache(maxsize=64)(Grid)
"""Makes a grid once, so that repeated calls share its cached tables."""


class DirichletNodes(NamedTuple):
    """The nodes of a grid at which u is prescribed.

    Attributes:
        on_sides: For each side of the box, a mask over all of its nodes.
        inside: The other Dirichlet nodes that this rank owns, as indices into a flattened field.
            It is None if no rank has any.
    """

    on_sides: tuple[Mask, ...]
    inside: NDArray[np.int64] | None = None

    def owned(self, grid: Grid) -> NDArray[np.int64]:
        """List this rank's Dirichlet nodes as indices into a flattened field, with repeats."""
        indices = []
        if self.inside is not None:
            indices.append(self.inside)
        for side, mask in enumerate(self.on_sides):
            nodes, rows = grid.side(side)
            indices.append(nodes[mask[rows]])
        return np.concatenate(indices)

    def field(self, grid: Grid) -> Mask:
        """Mark the Dirichlet nodes in a current field. Collective."""
        fixed = np.zeros(grid.padded, bool)
        fixed.ravel()[self.owned(grid)] = True
        grid.exchange(fixed)
        return fixed


@functools.lru_cache(maxsize=256)
def _side_nodes(strips: Strips, shape: tuple[int, ...], side: int) -> tuple[NDArray, slice]:
    """Compute `Grid.side`, once for all grids that have this partition and these owned nodes."""
    axis, high = divmod(side, 2)
    steps = strides(tuple(n + 2 for n in shape))
    offsets = [step * np.arange(1, n + 1) for step, n in zip(steps, shape, strict=True)]
    del offsets[axis]
    nodes = functools.reduce(np.add.outer, offsets) + steps[axis]
    has_side = strips.start == 0
    if high:
        nodes += steps[axis] * (shape[axis] - 1)
        has_side = strips.stop == strips.total
    if axis:
        return nodes, slice(strips.start, strips.start + shape[0])
    if shape[0] and has_side:
        return nodes, slice(None)
    return nodes[:0], slice(0)
