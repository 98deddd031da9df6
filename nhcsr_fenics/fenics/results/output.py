"""From a field on the reference grid to a Function, with nothing of fine size gathered."""

import functools
import math
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem

from ...grid.box import SLACK, Box
from ...grid.grid import Grid
from ...grid.interpolation import resampled
from ...runtime.arrays import Array
from ...runtime.parallel import check_size, raise_collectively
from ..meshes.any_cells import GeneralView, halvings
from ..meshes.cells import bounds
from ..meshes.data import mesh_data
from ..meshes.refinement import refined_space
from ..meshes.requirements import check_ranks, check_scalar
from ..meshes.spaces import from_rows, grid_space, in_dof_order, moved_dofs, new_function
from ..meshes.view import MeshView

__all__ = ["ResultMesh", "frame_of"]


def frame_of(mesh: dolfinx.mesh.Mesh) -> Box | None:
    """Return the box that an image spans on a result's mesh, unless that has moved. Collective."""
    data = mesh_data(mesh)
    return data.frame if data.frame is not None and data.frame_bounds == bounds(mesh) else None


class GridOutput:
    """Writes into our own Q1 space on a box. Collective."""

    def __init__(self, comm: MPI.Intracomm, box: Box) -> None:
        self.V = grid_space(comm, box)
        self._grid = Grid.even(comm, box.cells)

    def write(self, solution: Any) -> fem.Function:
        field = solution.field
        return from_rows(self.V, resampled(field.values, field.grid, self._grid), "u")

    def remake(self, solution: Any) -> Callable[[], Array] | None:
        """Return a way to the owned values of `write`, if the solution holds them as they are."""
        grid = solution.field.grid
        if grid.cells != self._grid.cells or not grid.has_same_partition(self._grid):
            return None
        return functools.partial(
            in_dof_order, moved_dofs(self.V), solution.field.values[grid.inner]
        )


class SpaceOutput:
    """Writes into a user's space, by asking the owner of each point on a grid. Collective.

    Args:
        slack: The part of the box by which V's mesh may stick out of it.
    """

    def __init__(self, V: fem.FunctionSpace, box: Box, comm: MPI.Intracomm, slack: float) -> None:
        check_scalar(V, "V")
        check_ranks(V.mesh, comm, "V")
        theirs = bounds(V.mesh)
        if not box.holds(theirs, slack):
            raise ValueError(f"V lives on the rectangle {theirs.extent}, but u_h on {box.extent}")
        mesh_data(V.mesh).frame = box
        mesh_data(V.mesh).frame_bounds = theirs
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
        self._at /= grid.cells

    def write(self, solution: Any) -> fem.Function:
        grid = solution.field.grid
        if self._layout != (layout := (grid.cells, tuple(grid.strips.counts))):
            self._ask_owners(grid)
            self._layout = layout
        answers = solution.at(self._at)
        received = np.empty(len(self._order))
        grid.comm.Alltoallv((answers, self._answered), (received, self._asked))
        u = new_function(self.V, "u")
        u.x.array[self._order] = received
        u.x.scatter_forward()
        return u

    def remake(self, solution: Any) -> None:
        """Say that `write` takes messages."""


class ResultMesh:
    """The mesh that a result is to be on, for a coarse mesh's cells. Collective.

    Attributes:
        box: With the result's cells, or with as many as resolve them.
    """

    def __init__(self, cells: MeshView, alpha: float) -> None:
        self._cells = cells
        self._parts = 2 ** halvings(alpha)
        counts = cells.refined_counts(alpha)
        with raise_collectively(cells.comm):
            check_size(cells.comm, counts, f"alpha={alpha:g}")
        self.box = cells.box._replace(cells=tuple(max(1, round(n)) for n in counts.tolist()))

    def resolution(self, r: float | None) -> float | None:
        """Check the user's r. Only on a box in equal cells can it be finite."""
        if self._cells.is_box:
            return r
        if r not in (None, math.inf):
            raise ValueError(
                f"r={r:g} stands for a fine solve on the pixels' own mesh, which needs a "
                "rectangle or a box in equal cells: leave r= out, for the exact solution"
            )
        return math.inf

    def output(self, V: fem.FunctionSpace | None) -> GridOutput | SpaceOutput:
        cells = self._cells
        if not isinstance(cells, GeneralView):
            if V is None:
                return GridOutput(cells.comm, self.box)
            return SpaceOutput(V, self.box, cells.comm, 1e-4)
        # Curved cells bulge beyond their nodes, and two meshes of one shape differ.
        return SpaceOutput(V or refined_space(cells, self._parts), self.box, cells.comm, 0.02)
