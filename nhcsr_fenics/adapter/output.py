"""From a field on the reference grid to a Function, with nothing of fine size gathered."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy import ndimage

from ..grid.box import SLACK, Box
from ..grid.grid import Grid
from ..grid.interpolation import resampled
from ..grid.nodal import NodalField
from .cells import bounds
from .requirements import check_ranks, check_scalar
from .spaces import from_rows, grid_space, new_function

__all__ = ["GridOutput", "SpaceOutput"]


class GridOutput:
    """Writes into our own Q1 space on a box. Collective."""

    def __init__(self, comm: MPI.Intracomm, box: Box) -> None:
        self.V = grid_space(comm, box)
        self._grid = Grid.even(comm, box.cells)

    def write(self, field: NodalField) -> fem.Function:
        return from_rows(self.V, resampled(field.values, field.grid, self._grid), "u")


class SpaceOutput:
    """Writes into a user's space, by asking the owner of each point on a grid. Collective."""

    def __init__(self, V: fem.FunctionSpace, box: Box, comm: MPI.Intracomm) -> None:
        check_scalar(V, "V")
        check_ranks(V.mesh, comm, "V")
        theirs = bounds(V.mesh)
        if (
            theirs.dim != box.dim
            or (np.abs(np.subtract(theirs[:2], box[:2])) > 1e-4 * box.size).any()
        ):
            raise ValueError(f"V lives on the rectangle {theirs.extent}, but u_h on {box.extent}")
        self.V = V
        points = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, box.dim - 1 :: -1]
        self._points = ((points - box.low) / box.size).clip(0, 1)
        self._layout: tuple | None = None

    def _ask_owners(self, grid: Grid) -> None:
        """Send each point to the rank that has it on a grid."""
        comm = grid.comm
        at = self._points * grid.cells
        at = np.where(np.abs(at - np.rint(at)) < SLACK, np.rint(at), at)
        rows = np.minimum(at[:, 0].astype(int), grid.cells[0] - 1)
        owners = np.searchsorted(grid.strips.offsets, rows, "right") - 1
        self._order = np.argsort(owners, kind="stable")
        self._asked = np.bincount(owners, minlength=comm.size)
        self._answered = np.array(comm.alltoall(self._asked))
        self._at = np.empty((self._answered.sum(), grid.dim))
        questions = np.ascontiguousarray(at[self._order])
        comm.Alltoallv((questions, grid.dim * self._asked), (self._at, grid.dim * self._answered))
        self._at[:, 0] -= grid.rows.start

    def write(self, field: NodalField) -> fem.Function:
        grid = field.grid
        grid.exchange(field.values)
        if self._layout != (layout := (grid.cells, tuple(grid.strips.counts))):
            self._ask_owners(grid)
            self._layout = layout
        own = field.values[grid.covered]
        answers = ndimage.map_coordinates(own, self._at.T, order=1, mode="nearest")
        received = np.empty(len(self._order))
        grid.comm.Alltoallv((answers, self._answered), (received, self._asked))
        u = new_function(self.V, "u")
        u.x.array[self._order] = received
        u.x.scatter_forward()
        return u
