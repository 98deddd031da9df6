"""What users take from a field: its flux, and its means over the cells."""

import contextlib

import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from . import checks
from .adapter.any_cells import AnyCells
from .adapter.any_flux import GridFlux, balanced_flux
from .adapter.cells import Cells, basis_at, bounds, locate, quadrature
from .adapter.coefficient import project
from .adapter.origins import Match, made_from, match
from .adapter.output import frame_of
from .adapter.raviart_thomas import raviart_thomas
from .adapter.requirements import check_dimension, check_scalar, owned_values
from .adapter.spaces import kept, new_function, space_on, up_to_date
from .conservation.inflows import Inflows
from .grid.grid import Grid
from .grid.interrupts import held_back
from .grid.parallel import agree, own_comm, shared_image
from .grid.piecewise import Piecewise, Rows
from .image import Image
from .method.solution import Solution
from .network.device import one_blas_thread
from .pixel import Array

__all__ = ["cell_means", "flux"]


def flux(
    u: fem.Function, A: ArrayLike | None = None, *, conservative: bool = False
) -> fem.Function:
    """Return the flux of a field, as its mean over each cell or through each face. Collective.

    A result of `correct` gives that of its own solution, which the gradient of its nodal values is
    not. So does a copy or a multiple of it.

    Args:
        u: A scalar Function of degree 1 or 2.
        A: Pixels `[y, x]` or `[z, y, x]`, row 0 at the bottom, for the flux -A grad u. A result
            needs none, and then gives its problem's G - k grad u, where k is all that multiplies
            the gradients in `a`.
        conservative: For a result, without A: give a flux that balances the source in every cell.

    Returns:
        A vector DG0 Function or, if conservative, a Raviart-Thomas one of the lowest order.
    """
    mesh = _mesh_of(u)
    comm = own_comm(mesh.comm)
    agree(comm, A=A is None, conservative=bool(conservative))
    if A is not None:
        if conservative:
            raise TypeError("the conservative flux is that of a result's own problem: leave A out")
        return _gradient_flux(u, A)

    solution, factor, _ = _result(u)
    cells = _cells(mesh, solution)
    with one_blas_thread(), held_back(comm):
        if not conservative:
            grid, fluxes = solution.mean_fluxes()
            return _vector(mesh, factor * _in_domain(cells, solution, fluxes))
        inflows = solution.inflows()
        grid, fluxes = solution.face_fluxes(inflows)
        if isinstance(cells, Cells) and solution.samples.outline is None:
            return raviart_thomas(mesh, grid, [factor * part for part in fluxes])
        cells = AnyCells(mesh, cells.box)
        q = balanced_flux(cells, _grid_flux(cells, solution, inflows, grid, fluxes))
    q.x.array[:] *= factor
    return q


def cell_means(u: fem.Function) -> fem.Function:
    """Average u over the conducting part of each cell, as a DG0 Function. Collective.

    It is 0 in a cell that has none. A result of `correct` gives the means of its own solution,
    which those of its nodal values are not. Any other Function counts as conducting everywhere.
    """
    mesh = _mesh_of(u)
    found = _solution(u)
    cells = _cells(mesh, found and found.source)
    needs_solution = found is not None and _needs_solution(cells, *found.source.resolution)
    if not needs_solution:
        points, weights = quadrature(mesh.basix_cell(), 2)
        weights = weights * cells.densities(points)
        basis = basis_at(u.function_space.element.basix_element, points)
        local = up_to_date(u)[u.function_space.dofmap.list]
        values = (local * (weights @ basis)).sum(-1) / weights.sum(-1)
    if found is not None:
        solution, factor, shift = found
        grid = solution.field.grid
        conducts = solution.operator.elements.averaged(solution.conductivity()) > 0
        weight = Piecewise.of_rows(solution.grid, 1.0 * conducts).projected(
            grid.cells, 1, grid.rows
        )
        wanted = [weight, weight * solution.field.mean_on(grid)] if needs_solution else [weight]
        part, *total = _on_cells(cells, grid, wanted)
        if needs_solution:
            values = factor * total[0] / part.clip(min=1e-300) + shift
        values = np.where(part > 1e-9, values, 0)
    m = new_function(space_on(mesh, "DG", 0), f"{u.name}_mean")
    m.x.array[m.function_space.dofmap.list[:, 0]] = values
    return m


def _mesh_of(u: fem.Function) -> dolfinx.mesh.Mesh:
    owned_values(u, "u")
    check_scalar(u.function_space, "u's space")
    if (degree := u.function_space.element.basix_element.degree) > 2 and not made_from(u):
        raise ValueError(f"u must have degree 1 or 2, not {degree}")
    return u.function_space.mesh


def _cells(mesh: dolfinx.mesh.Mesh, solution: Solution | None = None) -> Cells | AnyCells:
    """Place the cells in their own box, or in a solution's."""

    def regular() -> dict | None:
        """Locate them once for a mesh. What is kept must not hold the mesh, or it would last."""
        with contextlib.suppress(ValueError):
            return vars(locate(mesh)) | {"mesh": None}
        return None

    fields = kept(mesh, "cells", None, regular)
    cells = Cells(**fields | {"mesh": mesh}) if fields else AnyCells(mesh, bounds(mesh))
    if solution is None:
        return cells
    box = solution.samples.box
    if frame_of(mesh) is not None and not (fields and cells.box.holds(box, 1e-4)):
        return AnyCells(mesh, box)
    if not np.allclose(cells.box.size, box.size, rtol=1e-4, atol=0):
        raise ValueError("u's mesh has been stretched since the correction: pass A for -A grad u")
    return cells


def _result(u: fem.Function) -> Match:
    found = match(u, or_twin=False)
    if found is not None and isinstance(found.source, Solution):
        return found
    origin = made_from(u)
    if origin is not None and isinstance(origin.source, Solution):
        cause = "u's values have been changed, other than by a factor and a shift, so it"
    else:
        cause = "u is no result of correct, nor a copy() of one, so it"
    raise ValueError(
        f"{cause} does not know its problem: pass A for -A grad u, which is not conservative"
    )


def _solution(u: fem.Function) -> Match | None:
    """Find u's solution. Warn if there is none, though u seems to be made from one that counts."""
    found = match(u)
    if found is not None and isinstance(found.source, Solution):
        return found
    mesh = u.function_space.mesh
    origin = made_from(u)
    if origin is None:
        resolution = vars(mesh).get("_nhcsr_resolution")
        cause = "u is on the mesh of a result, but is not one"
    else:
        resolution = origin.source.resolution if isinstance(origin.source, Solution) else None
        cause = "u is a result whose values have been changed, other than by a factor and a shift"
    if resolution is not None and _needs_solution(_cells(mesh), *resolution):
        checks.warn(
            f"{cause}. Only its nodal values are used, and if they come from results, that is far "
            "off at corners between pixels: keep results with copy(), and combine what you derive"
        )
    return None


def _needs_solution(cells: Cells | AnyCells, counts: tuple[int, ...], exact: bool) -> bool:
    """Tell whether a solution holds more than its nodal values on a mesh do."""
    return exact or isinstance(cells, AnyCells) or bool(np.mod(cells.box.cells, counts).any())


def _gradient_flux(u: fem.Function, given: ArrayLike) -> fem.Function:
    V = u.function_space
    found = _solution(u)
    cells = _cells(V.mesh)
    if found is not None and frame_of(V.mesh) is not None:
        cells = _cells(V.mesh, found.source)
    A = shared_image(cells.comm, given, cells.box)
    check_dimension(V.mesh, A.ndim)
    if found is not None and _needs_solution(cells, *found.source.resolution):
        grid, slopes = found.source.slopes()
        parts = np.zeros(slopes.shape)
        for entry, places in _entries(A):
            a = found.factor * Piecewise(entry).projected(grid.cells, 1, grid.rows)
            for i, j in places:
                parts[i] -= a * slopes[j] / cells.box.size[j]
        return _vector(V.mesh, _in_domain(cells, found.source, list(parts)))
    if isinstance(cells, AnyCells):
        slopes = cells.mean_slopes(V.element.basix_element, up_to_date(u)[V.dofmap.list])
        fluxes = np.zeros(slopes.shape)
        for entry, places in _entries(A):
            (a,) = cells.means(entry)
            for i, j in places:
                fluxes[i] -= a * slopes[j]
        return _vector(V.mesh, fluxes)

    element = V.element.basix_element
    order = max(element.degree, 1) if cells.per_brick == 1 else 2
    entries = [(project(cells, entry, order), places) for entry, places in _entries(A)]
    values = up_to_date(u)
    points, weights = quadrature(V.mesh.basix_cell(), 2 * order)
    gradients = cells.gradients(element, points) * (weights / weights.sum())[:, None, None]
    fluxes = np.zeros((A.ndim, len(cells.bricks)))
    for shape, chosen in cells.by_shape():
        local = values[V.dofmap.list[chosen]]
        at_points = np.tensordot(local - local[:, :1], gradients[shape], (1, 1))
        for a, places in entries:
            products = np.einsum("cq,cqx->xc", a[chosen], at_points)
            for i, j in places:
                fluxes[i, chosen] -= products[j]
    return _vector(V.mesh, fluxes)


def _entries(A: Image) -> list[tuple[Image, set[tuple[int, int]]]]:
    """List the images of A's distinct entries, each with its places in the tensor."""
    if not A.anisotropy:
        return [(A, {(i, i) for i in range(A.ndim)})]
    return [(A.along(*at), {at, at[::-1]}) for at in A.anisotropy]


def _on_cells(cells: Cells | AnyCells, grid: Grid, values: list[Array]) -> Array:
    """Average some arrays on a grid's cells over the cells of a mesh. Collective."""
    parts = [_reached(cells, grid, each) for each in values]
    if isinstance(cells, AnyCells):
        return cells.means(*parts)
    return np.array([project(cells, part, 0)[:, 0] for part in parts])


def _in_domain(cells: Cells | AnyCells, solution: Solution, values: list[Array]) -> Array:
    """Do the same from a solution's equal cells, leaving out those that lie outside its domain."""
    if solution.samples.outline is None:
        return _on_cells(cells, solution.grid, values)
    is_inside = 1.0 * (solution.inside() > 0)
    wanted = [is_inside, *(is_inside * each for each in values)]
    part, *totals = _on_cells(cells, solution.grid, wanted)
    return np.where(part > 1e-9, totals / part.clip(min=1e-9), 0)


def _reached(cells: Cells | AnyCells, grid: Grid, values: Array, of_nodes: bool = False) -> Rows:
    """Fetch the rows of a grid's cells, or nodes, that this rank's cells of a mesh reach."""
    rows = cells.rows_of(grid.cells[0])
    wanted = np.array(grid.comm.allgather((rows.start, rows.stop + of_nodes)))
    return Rows(grid.strips.fetch(values, wanted, of_nodes), rows.start, grid.cells[0])


def _grid_flux(
    cells: AnyCells, solution: Solution, inflows: Inflows, grid: Grid, fluxes: list[Array]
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


def _vector(mesh: dolfinx.mesh.Mesh, by_axis: Array) -> fem.Function:
    q = new_function(space_on(mesh, "DG", 0, (len(by_axis),)), "flux")
    components = q.x.array.reshape(-1, len(by_axis))
    components[q.function_space.dofmap.list[:, 0]] = np.transpose(by_axis[::-1])
    q.x.scatter_forward()
    return q
