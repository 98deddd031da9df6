"""From a solution on its grid to the Function that users get. No fine array is gathered."""

import functools
import math
from collections.abc import Callable

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem

from ...core.solution import Solution
from ...grid.box import SLACK, Box
from ...grid.grid import Grid
from ...grid.interpolation import resampled
from ...runtime.arrays import Array
from ...runtime.exchange import RowExchange, owners
from ...runtime.parallel import check_size, raise_collectively
from ..meshes.any_cells import GeneralView, halvings
from ..meshes.cells import bounds
from ..meshes.data import mesh_data
from ..meshes.refinement import refined_space
from ..meshes.requirements import check_ranks, check_scalar
from ..meshes.spaces import from_rows, grid_space, in_dof_order, moved_dofs, new_function
from ..meshes.view import MeshView

_REFINED_NODE_BYTES = {
    "quadrilateral": (450, 500),
    "triangle": (400, 900),
    "hexahedron": (720, 750),
    "tetrahedron": (900, 2500),
}
"""The peak memory for each node of a general mesh while it is refined, on one rank and on more."""


def frame_of(mesh: dolfinx.mesh.Mesh) -> Box | None:
    """Return the box that the image spanned when a `SpaceOutput` last took this mesh. Collective.

    The mesh may be a window of that box. The answer is None if the mesh has moved since.
    """
    data = mesh_data(mesh)
    return data.frame if data.frame is not None and data.frame_bounds == bounds(mesh) else None


class GridOutput:
    """Writes solutions into the package's own Q1 space `V` on a box. Collective."""

    def __init__(self, comm: MPI.Intracomm, box: Box) -> None:
        self.V = grid_space(comm, box)
        self._grid = Grid.even(comm, box.cells)

    def write(self, solution: Solution) -> fem.Function:
        """Interpolate a solution into a new Function."""
        field = solution.field
        return from_rows(self.V, resampled(field.values, field.grid, self._grid), "u")

    def remake(self, solution: Solution) -> Callable[[], Array] | None:
        """Return the `remake` for `attach`, if the solution holds the very values of `write`."""
        field = solution.field
        if field.grid.cells != self._grid.cells or not field.grid.has_same_partition(self._grid):
            return None
        return functools.partial(in_dof_order, moved_dofs(self.V), field.values[field.grid.inner])


class GridPoints:
    """Evaluates solutions at points that any rank may have. Collective.

    Each rank sends its points to the ranks that have them on the solution's grid. It does so once
    for a grid, and afterwards only receives the values.

    Args:
        x: This rank's points in the user's coordinates, as `[point, axis]` with x first.
        box: The box of the problem.
    """

    def __init__(self, x: Array, box: Box) -> None:
        self._points = ((x[:, box.dim - 1 :: -1] - box.low) / box.size).clip(0, 1)
        self._partition: tuple | None = None

    def values(self, solution: Solution) -> Array:
        """Return a solution's value at each of this rank's points."""
        self._send_points(solution.field.grid)
        return self._exchange.reply(solution.at(self._queries))

    def sent_with(self, grid: Grid, weights: Array) -> tuple[Array, Array]:
        """Send a weight with each point. Return the points in this rank's strip, and theirs."""
        self._send_points(grid)
        return self._queries, self._exchange.send(weights.astype(float))

    def _send_points(self, grid: Grid) -> None:
        """Send each point to the rank that has it on a grid, and keep the points that arrive."""
        if self._partition == (partition := (grid.cells, tuple(grid.strips.counts))):
            return
        self._partition = partition
        x = self._points * grid.cells
        # A point that is within rounding of a plane of the grid is put on that plane.
        x = np.where(np.abs(x - np.rint(x)) < SLACK, np.rint(x), x)
        rows = np.minimum(x[:, 0].astype(int), grid.cells[0] - 1)
        self._exchange = RowExchange(grid.comm, owners(grid.strips.offsets, rows))
        self._queries = self._exchange.send(x) / grid.cells


class SpaceOutput:
    """Writes solutions into any Lagrange space, however its mesh is partitioned. Collective.

    Args:
        V: The space.
        box: The box of the problem.
        comm: The ranks of the problem.
        slack: The part of the box by which V's mesh may stick out of the box.
    """

    def __init__(self, V: fem.FunctionSpace, box: Box, comm: MPI.Intracomm, slack: float) -> None:
        check_scalar(V, "V")
        check_ranks(V.mesh, comm, "V")
        window = bounds(V.mesh)
        if not box.holds(window, slack):
            raise ValueError(f"V lives on the rectangle {window.extent}, but u_h on {box.extent}")
        mesh_data(V.mesh).frame = box
        mesh_data(V.mesh).frame_bounds = window
        self.V = V
        self._points = GridPoints(
            V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local], box
        )

    def write(self, solution: Solution) -> fem.Function:
        """Interpolate a solution into a new Function."""
        values = self._points.values(solution)
        u = new_function(self.V, "u")
        u.x.array[: len(values)] = values
        u.x.scatter_forward()
        return u

    def remake(self, solution: Solution) -> None:
        """Return no `remake` for `attach`, since the values of `write` need communication."""


class ResultMesh:
    """The mesh that results are to be on, before it is built. Collective.

    Args:
        cells: The coarse mesh.
        alpha: The factor by which the coarse mesh is to be refined.

    Attributes:
        box: The box with the result's cells or, for a general mesh, with a grid that is as fine.
    """

    def __init__(self, cells: MeshView, alpha: float) -> None:
        self._cells = cells
        self._alpha = alpha
        counts = cells.refined_counts(alpha)
        with raise_collectively(cells.comm):
            check_size(cells.comm, counts, f"alpha={alpha:g}")
        self.box = cells.box._replace(cells=tuple(max(1, round(n)) for n in counts.tolist()))

    def resolution(self, r: float | None) -> float | None:
        """Return the r to solve for, from the user's. Only a box in equal cells has a finite r."""
        if self._cells.is_box:
            return r
        if r not in (None, math.inf):
            raise ValueError(
                f"a finite r={r:g} needs a mesh that is a rectangle or a box in equal cells: leave "
                "r= out to get the exact solution"
            )
        return math.inf

    def output(self, V: fem.FunctionSpace | None) -> GridOutput | SpaceOutput:
        """Return the writer into the user's space V, or else build the mesh and write into that."""
        cells = self._cells
        if isinstance(cells, GeneralView):
            V = V or self._refined_space(cells)
            # Curved cells bulge beyond their nodes, and two meshes of one shape differ a little.
            return SpaceOutput(V, self.box, cells.comm, slack=0.02)
        if V is None:
            return GridOutput(cells.comm, self.box)
        return SpaceOutput(V, self.box, cells.comm, slack=1e-4)

    def _refined_space(self, cells: GeneralView) -> fem.FunctionSpace:
        """Refine a general mesh, unless the refined mesh would not fit the memory."""
        parts = 2 ** halvings(self._alpha)
        counts = [parts * cells.cube_count ** (1 / self.box.dim)] * self.box.dim
        node_bytes = _REFINED_NODE_BYTES[cells.kind.name][cells.comm.size > 1]
        with raise_collectively(cells.comm):
            check_size(cells.comm, counts, f"alpha={self._alpha:g}", node_bytes)
        return refined_space(cells, parts)
