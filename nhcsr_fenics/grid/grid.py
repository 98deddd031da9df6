"""A rank's part of a regular grid in any dimension, and its fields.

A field is an array `[z, y, x]` or `[y, x]` over the owned nodes, with one more node on every side.
The extra rows, along the first axis, are the neighbours'. The other margins stay zero.
"""

import functools
import math

from mpi4py import MPI

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..pixel import Array, corners, lines, strides
from .parallel import Strips

__all__ = ["SIDES", "Grid", "Walls", "edge"]

SIDES = ("left", "right", "bottom", "top", "front", "back")
"""The low and the high end of x, y and z."""

Walls = tuple[NDArray[np.bool_], ...]
"""For each side: which of its nodes are Dirichlet nodes."""


def edge(side: int, dim: int) -> tuple[int | slice, ...]:
    """Indexes a side of an array."""
    return (*[slice(None)] * (dim - 1 - side // 2), -(side % 2))


class Grid:
    """The nodes of a rank's rows of cells. Methods that move values are collective.

    Args:
        strips: The rows of cells, along the first array axis.
        across: The cells along the other array axes.
        periodic: Whether the last node along each axis is the first again.

    Attributes:
        cells: Of the whole grid, as (x, y, z).
        shape: The owned nodes.
        own_cells: The shape of an array over this rank's cells.
        inner: Indexes a field's owned nodes.
        covered: Indexes all nodes of this rank's cells.
    """

    dtype: DTypeLike = np.float64

    def __init__(self, strips: Strips, across: tuple[int, ...], periodic: bool = False) -> None:
        self.strips, self.periodic, self.dim = strips, periodic, 1 + len(across)
        rows = strips.stop - strips.start
        self.cells, self.own_cells = (*across[::-1], strips.total), (rows, *across)
        self.shape = (rows if periodic else strips.owned, *(n + 1 for n in across))
        self.padded = tuple(n + 2 for n in self.shape)
        self.inner = (slice(1, -1),) * self.dim
        self.covered = (slice(1, rows + 2), *self.inner[1:])
        self._below, self._above = strips.below, strips.above
        if periodic and rows:
            active, rank = np.count_nonzero(strips.counts), strips.comm.rank
            self._below, self._above = (rank - 1) % active, (rank + 1) % active

    def field(self, owned: Array | None = None) -> Array:
        """A new field: zero, or with these values on the owned nodes."""
        u = np.zeros(self.padded, self.dtype)
        if owned is not None:
            u[self.inner] = owned.reshape(self.shape)
        return u

    @functools.cached_property
    def corner_offsets(self) -> NDArray[np.int64]:
        """From a cell's first node to each of its corners, in a flat field."""
        return corners(self.dim) @ strides(self.padded)

    @functools.cached_property
    def line_starts(self) -> NDArray[np.int64]:
        """The first node of each line of cells along x, in a flat field."""
        return strides(self.padded) @ (lines(self.own_cells) + 1)

    def on_sides(self) -> list[tuple[NDArray[np.int64], slice]]:
        """For each side, its owned nodes as flat indices into a field, and their rows of it."""
        return _sides(self.strips, self.shape)

    def pinned(self, walls: Walls, pins: NDArray | None = None) -> NDArray[np.int64]:
        """The owned Dirichlet nodes, as flat indices into a field. Some may stand twice."""
        sides = zip(self.on_sides(), walls, strict=True)
        found = [nodes[wall[part]] for (nodes, part), wall in sides]
        return np.concatenate(found if pins is None else [*found, pins])

    def moved_to(self, coarser: "Grid", nodes: NDArray[np.int64]) -> NDArray[np.int64]:
        """For owned nodes, the node at or before each on a coarser grid over the same strips."""
        at = np.array(np.unravel_index(nodes, self.padded)) - 1
        ratios = np.array([coarser.cells[::-1], self.cells[::-1]])[..., None]
        return strides(coarser.padded) @ (at * ratios[0] // ratios[1] + 1)

    def prescribe(self, u: Array, walls: Walls, values: list[Array]) -> None:
        """Set the Dirichlet nodes of u from values on each side."""
        for (nodes, part), wall, side in zip(self.on_sides(), walls, values, strict=True):
            u.ravel()[nodes[wall[part]]] = side[part][wall[part]]

    def add_on_side(self, b: Array, side: int, values: Array) -> None:
        nodes, part = self.on_sides()[side]
        b.ravel()[nodes] += values[part]

    def pass_up(self, send: NDArray, receive: NDArray) -> None:
        """Send to the rank above and receive from the one below, where there are such."""
        if self._above != MPI.PROC_NULL or self._below != MPI.PROC_NULL:
            self.strips.comm.Sendrecv(send, self._above, 0, receive, self._below, 0)

    def pass_down(self, send: NDArray, receive: NDArray) -> None:
        if self._above != MPI.PROC_NULL or self._below != MPI.PROC_NULL:
            self.strips.comm.Sendrecv(send, self._below, 0, receive, self._above, 0)

    def exchange(self, u: NDArray) -> None:
        """Bring the neighbours' rows up to date, and a periodic grid's repeated nodes."""
        if not self.periodic:
            for rank, own, beyond in self.strips.neighbours:
                self.strips.comm.Sendrecv(u[own], rank, 0, u[beyond], rank, 0)
            return
        for axis in range(1, self.dim):
            layers = np.moveaxis(u, axis, 0)
            layers[0], layers[-2] = layers[-3], layers[1]
        self.pass_up(u[-2], u[0])
        self.pass_down(u[1], u[-1])

    def fold(self, parts: Array) -> Array:
        """Add to their owners, in place, what this rank's cells have put on other nodes."""
        if self.periodic or self.strips.neighbours:
            parts[0] = 0
            self.pass_up(parts[-1], parts[0])
            parts[1] += parts[0]
            parts[0] = parts[-1] = 0
        for axis in range(1, self.dim * self.periodic):
            layers = np.moveaxis(parts, axis, 0)
            layers[1] += layers[-2]
            layers[-2] = 0
        return parts

    def shared(self, at_corners: Array) -> Array:
        """The field of what this rank's cells give to their corners, `[corner, *cells]`."""
        parts = self.field()
        for corner, values in zip(corners(self.dim), at_corners, strict=True):
            parts[self.at(corner)] += values
        return self.fold(parts)

    def at(self, corner: NDArray[np.int64]) -> tuple[slice, ...]:
        """Indexes a field at that corner of each of this rank's cells."""
        return tuple(slice(1 + k, 1 + k + n) for k, n in zip(corner, self.own_cells, strict=True))

    @property
    def unit(self) -> float:
        """From an integral over the unit square or cube to a load, for cells of volume 1."""
        return float(math.prod(self.cells) ** (1 - 2 / self.dim))

    @property
    def nodes(self) -> int:
        """Of the whole grid."""
        return math.prod(n + 1 for n in self.cells)


@functools.lru_cache(maxsize=64)
def _sides(strips: Strips, shape: tuple[int, ...]) -> list[tuple[NDArray[np.int64], slice]]:
    steps, found = strides(tuple(n + 2 for n in shape)), []
    for side in range(2 * len(shape)):
        axis, high = len(shape) - 1 - side // 2, side % 2
        along = [step * np.arange(1, n + 1) for step, n in zip(steps, shape, strict=True)]
        del along[axis]
        nodes = functools.reduce(np.add.outer, along) + steps[axis] * (shape[axis] if high else 1)
        here = shape[0] and (strips.stop == strips.total if high else strips.start == 0)
        part = slice(strips.start, strips.start + shape[0]) if axis else slice(None if here else 0)
        found.append((nodes if axis else nodes[part], part))
    return found
