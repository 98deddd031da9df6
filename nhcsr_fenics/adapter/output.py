"""From a field on the reference mesh to a Function, with nothing of fine size gathered."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..pixel import Array
from ..solver.grid_operator import INNER, GridOperator
from ..solver.parallel import Strips
from .cells import SLACK, Grid, bounds, check_scalar
from .spaces import grid_space, new_function

__all__ = ["GridOutput", "SpaceOutput"]


class GridOutput:
    """Writes into our own Q1 space on a grid. Collective."""

    def __init__(self, comm: MPI.Intracomm, grid: Grid) -> None:
        self.V, self._cells = grid_space(comm, grid), grid.cells
        self._strips = Strips.even(comm, grid.cells[1])

    def __call__(self, level: GridOperator, field: Array) -> fem.Function:
        same = self._cells == level.cells and (self._strips.counts == level.strips.counts).all()
        values = field[INNER] if same else self._resampled(level, field)
        u = new_function(self.V, "u")
        u.x.array[: values.size].reshape(values.shape)[...] = values
        u.x.scatter_forward()
        return u

    def _resampled(self, level: GridOperator, field: Array) -> Array:
        (nx, ny), (from_nx, from_ny) = self._cells, level.cells
        offsets = self._strips.node_offsets
        first, last = offsets[:-1] * from_ny // ny, -((1 - offsets[1:]) * from_ny // ny)
        wanted = np.stack([first, last + 1], 1).clip(0, from_ny + 1)
        wanted[offsets[:-1] == offsets[1:]] = from_ny + 1
        values = level.strips.fetch(field[INNER], wanted)
        if not len(values) or self._cells == level.cells:
            return values
        y = np.arange(ny + 1)[self._strips.nodes] * from_ny / ny - wanted[level.strips.comm.rank, 0]
        return _between(values, y, np.arange(nx + 1) * from_nx / nx)


def _between(values: Array, y: Array, x: Array) -> Array:
    """Bilinear interpolation on a lattice of positions, exact wherever neighbours are equal."""
    for axis, at in enumerate((y, x)):
        before = at.astype(int)
        after = np.minimum(before + 1, values.shape[axis] - 1)
        low, high = values.take(before, axis), values.take(after, axis)
        high -= low
        high *= np.expand_dims(at - before, 1 - axis)
        values = np.add(low, high, out=low)
    return values


class SpaceOutput:
    """Writes into a space of the user's, by asking the owner of each point. Collective."""

    def __init__(self, V: fem.FunctionSpace, pixels: Strips, grid: Grid, rows_a_pixel: int) -> None:
        check_scalar(V, "V")
        comm = pixels.comm
        if MPI.Comm.Compare(V.mesh.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError("V must live on the same ranks as u_h")
        extent = bounds(V.mesh)
        if (np.abs(np.subtract(extent[:2], grid[:2])) > 1e-4 * grid.size).any():
            raise ValueError(f"V lives on the rectangle {extent[:2]}, but u_h on {grid[:2]}")
        self.V = V
        points = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :2]
        at = ((points - grid.low) / grid.spacing).clip(0, grid.cells)
        at = np.where(np.abs(at - np.rint(at)) < SLACK, np.rint(at), at)
        rows = np.minimum(at[:, 1].astype(int), grid.cells[1] - 1)
        owners = np.searchsorted(pixels.offsets * rows_a_pixel, rows, "right") - 1
        self._order = np.argsort(owners, kind="stable")
        self._asked = np.bincount(owners, minlength=comm.size)
        self._answered = np.array(comm.alltoall(self._asked))
        self._at = np.empty((self._answered.sum(), 2))
        comm.Alltoallv((at[self._order], 2 * self._asked), (self._at, 2 * self._answered))

    def __call__(self, level: GridOperator, field: Array) -> fem.Function:
        level.exchange(field)
        # The field's extra row and column are there to read, with weight zero, at the far sides.
        at = self._at - [-1, level.strips.start - 1]
        (i, j), (s, t) = at.astype(int).T, (at % 1).T
        low, high = (field[k, i] + s * (field[k, i + 1] - field[k, i]) for k in (j, j + 1))
        received = np.empty(len(self._order))
        level.strips.comm.Alltoallv(
            (low + t * (high - low), self._answered), (received, self._asked)
        )
        u = new_function(self.V, "u")
        u.x.array[self._order] = received
        u.x.scatter_forward()
        return u
