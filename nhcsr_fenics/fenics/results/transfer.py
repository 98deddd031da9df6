"""From arrays on a solution's grid to the cells of a mesh, whatever its partition."""

import contextlib

import dolfinx
import numpy as np

from ...core.solution import Solution
from ...elements.corner_flows import Inflows
from ...grid.grid import Grid
from ...grid.piecewise import Piecewise, Rows
from ...runtime.arrays import Array
from ..meshes.any_cells import GeneralView
from ..meshes.cells import BoxView, bounds, locate
from ..meshes.spaces import kept
from ..meshes.view import MeshView
from .any_flux import GridFlux
from .output import frame_of

__all__ = ["grid_flux", "in_domain", "on_cells", "placed"]


def placed(mesh: dolfinx.mesh.Mesh, solution: Solution | None = None) -> MeshView:
    """Place the cells in their own box, or in a solution's."""

    def regular() -> dict | None:
        """Locate them once for a mesh. What is kept must not hold the mesh, or it would last."""
        with contextlib.suppress(ValueError):
            return vars(locate(mesh)) | {"mesh": None}
        return None

    fields = kept(mesh, "cells", None, regular)
    cells = BoxView(**fields | {"mesh": mesh}) if fields else GeneralView(mesh, bounds(mesh))
    if solution is None:
        return cells
    box = solution.samples.box
    if frame_of(mesh) is not None and not (fields and cells.box.holds(box, 1e-4)):
        return GeneralView(mesh, box)
    if not np.allclose(cells.box.size, box.size, rtol=1e-4, atol=0):
        raise ValueError("u's mesh has been stretched since the correction: pass A for -A grad u")
    return cells


def on_cells(cells: MeshView, grid: Grid, values: list[Array]) -> list[Array]:
    """Average some arrays on a grid's cells over the cells of a mesh. Collective."""
    if cells.is_in_rows and cells.box.cells == grid.cells and grid.comm.size == 1:
        return [each.ravel() for each in values]
    return list(cells.means(*(_reached(cells, grid, each) for each in values)))


def in_domain(cells: MeshView, solution: Solution, values: list[Array]) -> list[Array]:
    """Do the same from a solution's equal cells, leaving out those that lie outside its domain."""
    if solution.samples.outline is None:
        return on_cells(cells, solution.grid, values)
    is_inside = 1.0 * (solution.inside() > 0)
    wanted = [is_inside, *(is_inside * each for each in values)]
    part, *totals = on_cells(cells, solution.grid, wanted)
    return list(np.where(part > 1e-9, totals / part.clip(min=1e-9), 0))


def _reached(cells: MeshView, grid: Grid, values: Array, of_nodes: bool = False) -> Rows:
    """Fetch the rows of a grid's cells, or nodes, that this rank's cells of a mesh reach."""
    rows = cells.rows_of(grid.cells[0])
    wanted = np.array(grid.comm.allgather((rows.start, rows.stop + of_nodes)))
    return Rows(grid.strips.fetch(values, wanted, of_nodes), rows.start, grid.cells[0])


def grid_flux(
    cells: GeneralView, solution: Solution, inflows: Inflows, grid: Grid, fluxes: list[Array]
) -> GridFlux:
    """Gather the flux through the faces, or in a cell that an outline cuts its mean. Collective."""
    first = cells.rows_of(grid.cells[0]).start
    faces = []
    source = np.zeros(())
    for axis, flux in enumerate(fluxes):
        values = _reached(cells, grid, flux, of_nodes=axis == 0).values
        faces.append(np.array([np.delete(values, end, axis) for end in (-1, 0)]))
        source = source + (faces[-1][1] - faces[-1][0]) * grid.cells[axis] / cells.box.size[axis]
    entering = None
    if solution.samples.outline is not None:
        is_cut, density, entering = solution.in_cut_cells(inflows)
        is_cut = _reached(cells, grid, is_cut.astype(float)).values > 0
        source[is_cut] = _reached(cells, grid, density).values[is_cut]
        for pair, mean in zip(faces, solution.mean_fluxes()[1], strict=True):
            pair[:, is_cut] = _reached(cells, grid, mean).values[is_cut]
    A = Piecewise.of_rows(inflows.grid, inflows.A).projected(grid.cells, 1, grid.rows)
    sources = Rows(source, first, grid.cells[0])
    return GridFlux(faces, sources, _reached(cells, grid, A), solution.samples.outline, entering)
