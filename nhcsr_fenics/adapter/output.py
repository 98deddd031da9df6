"""From a field on the reference mesh to a Function, with nothing of fine size gathered."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..grid.grid import Grid
from ..grid.parallel import Strips
from ..pixel import Array, corners
from .cells import SLACK, Box, bounds, check_scalar
from .spaces import from_rows, grid_space, new_function

__all__ = ["GridOutput", "SpaceOutput", "between", "resampled"]


class GridOutput:
    """Writes into our own Q1 space on a grid. Collective."""

    def __init__(self, comm: MPI.Intracomm, box: Box) -> None:
        self.V, self._cells = grid_space(comm, box), box.cells
        self._strips = Strips.even(comm, box.cells[-1])

    def __call__(self, grid: Grid, field: Array) -> fem.Function:
        values = resampled(grid.strips, field[grid.inner], self._strips, self._cells)
        return from_rows(self.V, values, "u")


def resampled(strips: Strips, owned: Array, to: Strips, cells: tuple[int, ...]) -> Array:
    """A Q1 field's values at the nodes that this rank owns of another grid. Collective."""
    shape, (total, *across) = (strips.total + 1, *owned.shape[1:]), cells[::-1]
    same = shape == (total + 1, *(n + 1 for n in across))
    if same and (strips.counts == to.counts).all():
        return owned
    offsets, rows = to.node_offsets, strips.total
    first, last = offsets[:-1] * rows // total, -((1 - offsets[1:]) * rows // total)
    wanted = np.stack([first, last + 1], 1).clip(0, rows + 1)
    wanted[offsets[:-1] == offsets[1:]] = rows + 1
    values = strips.fetch(owned, wanted)
    if not len(values) or same:
        return values.reshape(len(values), *(n + 1 for n in across))
    at = [np.arange(n + 1) * (m - 1) / n for n, m in zip(cells[::-1], shape, strict=True)]
    return between(values, [at[0][to.nodes] - wanted[strips.comm.rank, 0], *at[1:]])


def between(values: Array, axes: Sequence[Array]) -> Array:
    """Multilinear interpolation at positions that count in cells, exact where neighbours agree."""
    for axis, at in enumerate(axes):
        before = at.astype(int).clip(0, values.shape[axis] - 1)
        after = np.minimum(before + 1, values.shape[axis] - 1)
        low, high = values.take(before, axis), values.take(after, axis)
        high -= low
        high *= (at - before).reshape(-1, *[1] * (values.ndim - 1 - axis))
        values = np.add(low, high, out=low)
    return values


class SpaceOutput:
    """Writes into a space of the user's, by asking the owner of each point. Collective."""

    def __init__(self, V: fem.FunctionSpace, strips: Strips, box: Box) -> None:
        check_scalar(V, "V")
        comm = strips.comm
        if MPI.Comm.Compare(V.mesh.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError("V must live on the same ranks as u_h")
        extent = bounds(V.mesh)
        if (
            extent.dim != box.dim
            or (np.abs(np.subtract(extent[:2], box[:2])) > 1e-4 * box.size).any()
        ):
            raise ValueError(f"V lives on the rectangle {extent[:2]}, but u_h on {box[:2]}")
        self.V = V
        points = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, : box.dim]
        at = ((points - box.low) / box.spacing).clip(0, box.cells)
        at = np.where(np.abs(at - np.rint(at)) < SLACK, np.rint(at), at)
        rows = np.minimum(at[:, -1].astype(int), box.cells[-1] - 1)
        owners = np.searchsorted(strips.offsets, rows, "right") - 1
        self._order = np.argsort(owners, kind="stable")
        self._asked = np.bincount(owners, minlength=comm.size)
        self._answered = np.array(comm.alltoall(self._asked))
        self._at = np.empty((self._answered.sum(), box.dim))
        comm.Alltoallv(
            (at[self._order], box.dim * self._asked), (self._at, box.dim * self._answered)
        )

    def __call__(self, grid: Grid, field: Array) -> fem.Function:
        grid.exchange(field)
        # The field's margins are there to read, with weight zero, at the far sides.
        at = self._at[:, ::-1] + 1
        at[:, 0] -= grid.strips.start
        first, parts = at.astype(int), at % 1
        values = np.array([field[tuple((first + corner).T)] for corner in corners(grid.dim)])
        for part in parts.T:
            low, high = np.split(values, 2)
            values = low + part * (high - low)
        received = np.empty(len(self._order))
        grid.strips.comm.Alltoallv((values[0], self._answered), (received, self._asked))
        u = new_function(self.V, "u")
        u.x.array[self._order] = received
        u.x.scatter_forward()
        return u
