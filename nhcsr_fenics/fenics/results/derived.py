"""What users take from a field: its flux, and its means over the cells."""

import functools

import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from ...core.intake import shared_image
from ...core.solution import Solution
from ...grid.piecewise import Piecewise
from ...runtime import threads
from ...runtime.arrays import Array
from ...runtime.compilation import jit
from ...runtime.diagnostics import AmbiguousInputWarning, ResolutionWarning, warn
from ...runtime.interrupts import defer_interrupts
from ...runtime.parallel import check_same_on_ranks, on_own_cores, package_comm
from ..functions.origins import Match, made_from, match
from ..meshes.any_cells import GeneralView
from ..meshes.cells import basis_at, quadrature
from ..meshes.data import mesh_data
from ..meshes.requirements import check_dimension, check_scalar, owned_values
from ..meshes.spaces import new_function, space_on, up_to_date
from ..meshes.view import MeshView
from .any_flux import balanced_flux
from .output import frame_of
from .raviart_thomas import raviart_thomas
from .transfer import grid_flux, in_domain, on_cells, placed

__all__ = ["cell_means", "flux"]


@on_own_cores()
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
    comm = package_comm(mesh.comm)
    check_same_on_ranks(comm, A=A is None, conservative=bool(conservative))
    if A is not None:
        if conservative:
            raise TypeError("the conservative flux is that of a result's own problem: leave A out")
        return _gradient_flux(u, A)

    solution, factor, _ = _result(u)
    cells = placed(mesh, solution)
    with defer_interrupts(comm):
        if not conservative:
            grid, fluxes = solution.mean_fluxes()
            return _vector(mesh, in_domain(cells, solution, fluxes), factor)
        inflows = solution.inflows()
        grid, fluxes = solution.face_fluxes(inflows)
        if cells.is_box and solution.samples.outline is None:
            return raviart_thomas(mesh, grid, [factor * part for part in fluxes])
        if (parents := mesh_data(mesh).parents) and parents.folded:
            warn(
                ResolutionWarning,
                f"{parents.folded} curved cells are so thin that their straight parts in the "
                "result's mesh overlap, and the flux jumps there: mend them, or take straight "
                "cells",
            )
        view = GeneralView(mesh, cells.box)
        q = balanced_flux(view, grid_flux(view, solution, inflows, grid, fluxes))
    q.x.array[:] *= factor
    return q


@on_own_cores()
def cell_means(u: fem.Function) -> fem.Function:
    """Average u over the conducting part of each cell, as a DG0 Function. Collective.

    It is 0 in a cell that has none. A result of `correct` gives the means of its own solution,
    which those of its nodal values are not. Any other Function counts as conducting everywhere.
    """
    mesh = _mesh_of(u)
    found = _solution(u)
    cells = placed(mesh, found and found.source)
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
        conducting = Piecewise.of_rows(solution.grid, solution.conducting())
        weight = conducting.projected(grid.cells, 1, grid.rows)
        wanted = [weight, weight * solution.field.mean_on(grid)] if needs_solution else [weight]
        part, *total = on_cells(cells, grid, wanted)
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
        resolution = mesh_data(mesh).resolution
        cause = "u is on the mesh of a result, but is not one"
    else:
        resolution = origin.source.resolution if isinstance(origin.source, Solution) else None
        cause = "u is a result whose values have been changed, other than by a factor and a shift"
    if resolution is not None and _needs_solution(placed(mesh), *resolution):
        warn(
            AmbiguousInputWarning,
            f"{cause}. Only its nodal values are used, and if they come from results, that is far "
            "off at corners between pixels: keep results with copy(), and combine what you derive",
        )
    return None


def _needs_solution(cells: MeshView, counts: tuple[int, ...], exact: bool) -> bool:
    """Tell whether a solution holds more than its nodal values on a mesh do."""
    return exact or not cells.refines(counts)


def _gradient_flux(u: fem.Function, given: ArrayLike) -> fem.Function:
    V = u.function_space
    found = _solution(u)
    cells = placed(V.mesh)
    if found is not None and frame_of(V.mesh) is not None:
        cells = placed(V.mesh, found.source)
    A = shared_image(cells.comm, given, cells.box)
    check_dimension(V.mesh, A.ndim)
    if found is not None and _needs_solution(cells, *found.source.resolution):
        grid, slopes = found.source.slopes()
        parts = np.zeros(slopes.shape)
        for entry, places in A.entries():
            a = Piecewise(entry).projected(grid.cells, 1, grid.rows)
            for i, j in places:
                subtract = functools.partial(_subtract_product, 1 / cells.box.size[j])
                threads.map_rows(subtract, parts[i].ravel(), a.ravel(), slopes[j].ravel())
        return _vector(V.mesh, in_domain(cells, found.source, list(parts)), found.factor)
    values = up_to_date(u)[V.dofmap.list]
    return _vector(V.mesh, list(cells.mean_fluxes(V.element.basix_element, values, A)))


def _vector(mesh: dolfinx.mesh.Mesh, by_axis: list[Array], factor: float = 1.0) -> fem.Function:
    q = new_function(space_on(mesh, "DG", 0, (len(by_axis),)), "flux")
    components = q.x.array.reshape(-1, len(by_axis))
    dofs = q.function_space.dofmap.list[:, 0]
    for k, values in enumerate(by_axis[::-1]):
        threads.map_rows(functools.partial(_put, components, k, factor), dofs, values)
    q.x.scatter_forward()
    return q


@jit
def _subtract_product(factor: float, out: Array, a: Array, b: Array) -> None:
    for i in range(len(out)):
        out[i] -= factor * a[i] * b[i]


@jit
def _put(out: Array, column: int, factor: float, rows: NDArray, values: Array) -> None:
    for i, row in enumerate(rows):
        out[row, column] = factor * values[i]
