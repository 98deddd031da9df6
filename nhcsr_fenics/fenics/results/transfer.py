"""From arrays on a solution's grid to the cells of a mesh, however the mesh is partitioned."""

import contextlib
import dataclasses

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


def placed(mesh: dolfinx.mesh.Mesh, solution: Solution | None = None) -> MeshView:
    """Return a mesh's view in its own bounding box, or in the box of a solution. Collective.

    Unlike `cells_of`, this locates the cells of a box only once, which counts on a fine mesh.
    """

    def without_mesh() -> BoxView | None:
        """Return a box's view with the mesh taken out, so that the mesh itself may keep it."""
        with contextlib.suppress(ValueError):
            return dataclasses.replace(locate(mesh), mesh=None)  # type: ignore[arg-type]
        return None

    view = kept(mesh, "cells", None, without_mesh)
    cells = dataclasses.replace(view, mesh=mesh) if view else GeneralView(mesh, bounds(mesh))
    if solution is None:
        return cells
    box = solution.samples.box
    if frame_of(mesh) is not None and not (cells.is_box and cells.box.holds(box, 1e-4)):
        return GeneralView(mesh, box)
    if not np.allclose(cells.box.size, box.size, rtol=1e-4, atol=0):
        raise ValueError("u's mesh has been stretched since the correction: pass A for -A grad u")
    return cells


def on_cells(cells: MeshView, grid: Grid, arrays: list[Array]) -> list[Array]:
    """Average arrays over each cell of a mesh. Collective.

    Args:
        cells: The mesh.
        grid: A grid on the same box.
        arrays: Arrays over this rank's cells of the grid.
    """
    if cells.is_in_rows and cells.box.cells == grid.cells and grid.comm.size == 1:
        return [values.ravel() for values in arrays]
    return cells.means(*(_reached(cells, grid, values) for values in arrays))


def in_domain(cells: MeshView, solution: Solution, arrays: list[Array]) -> list[Array]:
    """Average arrays over each cell of a mesh, leaving out what is outside the domain. Collective.

    Args:
        cells: The mesh.
        solution: The solution, whose outline may leave cells of its grid outside.
        arrays: Arrays over this rank's cells of `solution.grid`.
    """
    if solution.samples.outline is None:
        return on_cells(cells, solution.grid, arrays)
    is_inside = 1.0 * (solution.inside() > 0)
    weighted = [is_inside * values for values in arrays]
    fraction, *totals = on_cells(cells, solution.grid, [is_inside, *weighted])
    return list(np.where(fraction > 1e-9, totals / fraction.clip(min=1e-9), 0))


def grid_flux(
    cells: GeneralView, solution: Solution, inflows: Inflows, grid: Grid, fluxes: list[Array]
) -> GridFlux:
    """Fetch a solution's flux on the rows that this rank's cells of a mesh reach. Collective.

    A cell that the outline cuts gets its mean flux, in place of the flux through its faces.

    Args:
        cells: The mesh.
        solution: The solution.
        inflows: What `solution.inflows` returned.
        grid: The grid that `solution.face_fluxes` returned.
        fluxes: The flux densities through its faces that came with it.
    """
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
    sources = Rows(source, cells.rows_of(grid.cells[0]).start, grid.cells[0])
    return GridFlux(faces, sources, _reached(cells, grid, A), solution.samples.outline, entering)


def _reached(cells: MeshView, grid: Grid, values: Array, of_nodes: bool = False) -> Rows:
    """Fetch the rows of an array on a grid's cells or nodes that this rank's cells reach."""
    rows = cells.rows_of(grid.cells[0])
    wanted = np.array(grid.comm.allgather((rows.start, rows.stop + of_nodes)))
    return Rows(grid.strips.fetch(values, wanted, of_nodes), rows.start, grid.cells[0])
