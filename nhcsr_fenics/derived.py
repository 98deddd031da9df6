"""What users take from a field: its flux, and its means over the cells."""

import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from . import checks
from .adapter.cells import Cells, basis_at, locate, quadrature
from .adapter.coefficient import project
from .adapter.origins import Match, made_from, match
from .adapter.raviart_thomas import raviart_thomas
from .adapter.requirements import check_dimension, check_scalar, owned_values
from .adapter.spaces import kept, new_function, space_on, up_to_date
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
        u: A scalar Function of degree 1 or 2, on a rectangle or a box in equal cells.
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
        return _gradient_flux(u, shared_image(comm, A))

    solution, factor, _ = _result(u)
    if not np.allclose(_cells(mesh).box.size, solution.samples.box.size, rtol=1e-4, atol=0):
        raise ValueError("u's mesh has been stretched since the correction: pass A for -A grad u")
    with one_blas_thread(), held_back(comm):
        if conservative:
            grid, fluxes = solution.face_fluxes()
            return raviart_thomas(mesh, grid, [factor * part for part in fluxes])
        grid, fluxes = solution.mean_fluxes()
    return _vector(mesh, [factor * _on_cells(_cells(mesh), grid, part) for part in fluxes])


def cell_means(u: fem.Function) -> fem.Function:
    """Average u over the conducting part of each cell, as a DG0 Function. Collective.

    It is 0 in a cell that has none. A result of `correct` gives the means of its own solution,
    which those of its nodal values are not. Any other Function counts as conducting everywhere.
    """
    mesh = _mesh_of(u)
    cells = _cells(mesh)
    found = _solution(u)
    if found is None or not _needs_solution(cells, *found.source.resolution):
        points, weights = quadrature(mesh.basix_cell(), 2)
        means = weights @ basis_at(u.function_space.element.basix_element, points) / weights.sum()
        values = up_to_date(u)[u.function_space.dofmap.list] @ means
    if found is not None:
        solution, factor, shift = found
        grid = solution.field.grid
        conducting = Piecewise.of_rows(solution.operator.grid, 1.0 * (solution.conductivity() > 0))
        weight = conducting.projected(grid.cells, 1, grid.rows)
        part = _on_cells(cells, grid, weight)
        if _needs_solution(cells, *solution.resolution):
            total = _on_cells(cells, grid, weight * solution.field.mean_on(grid))
            values = factor * total / part.clip(min=1e-300) + shift
        values = np.where(part > 1e-12, values, 0)
    m = new_function(space_on(mesh, "DG", 0), f"{u.name}_mean")
    m.x.array[m.function_space.dofmap.list[:, 0]] = values
    return m


def _mesh_of(u: fem.Function) -> dolfinx.mesh.Mesh:
    owned_values(u, "u")
    check_scalar(u.function_space, "u's space")
    if (degree := u.function_space.element.basix_element.degree) > 2 and not made_from(u):
        raise ValueError(f"u must have degree 1 or 2, not {degree}")
    return u.function_space.mesh


def _cells(mesh: dolfinx.mesh.Mesh) -> Cells:
    """Locate the cells, once for a mesh. What is kept must not hold the mesh, or it would last."""
    fields = kept(mesh, "cells", None, lambda: vars(locate(mesh)) | {"mesh": None})
    return Cells(**fields | {"mesh": mesh})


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


def _needs_solution(cells: Cells, counts: tuple[int, ...], exact: bool) -> bool:
    """Tell whether a solution holds more than its nodal values on a mesh do."""
    return exact or bool(np.mod(cells.box.cells, counts).any())


def _gradient_flux(u: fem.Function, A: Image) -> fem.Function:
    V = u.function_space
    cells = _cells(V.mesh)
    check_dimension(V.mesh, A.ndim)
    found = _solution(u)
    if found is not None and _needs_solution(cells, *found.source.resolution):
        grid, slopes = found.source.slopes()
        parts = np.zeros(slopes.shape)
        for entry, places in _entries(A):
            a = found.factor * Piecewise(entry).projected(grid.cells, 1, grid.rows)
            for i, j in places:
                parts[i] -= a * slopes[j] / cells.box.size[j]
        return _vector(V.mesh, [_on_cells(cells, grid, part) for part in parts])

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
    return _vector(V.mesh, list(fluxes))


def _entries(A: Image) -> list[tuple[Image, set[tuple[int, int]]]]:
    """List the images of A's distinct entries, each with its places in the tensor."""
    if not A.anisotropy:
        return [(A, {(i, i) for i in range(A.ndim)})]
    return [(A.along(*at), {at, at[::-1]}) for at in A.anisotropy]


def _on_cells(cells: Cells, grid: Grid, values: Array) -> Array:
    """Average values on a grid's cells over the cells of a mesh. Collective."""
    rows = cells.rows_of(grid.cells[0])
    wanted = np.array(grid.comm.allgather((rows.start, rows.stop)))
    part = grid.strips.fetch(values, wanted, of_nodes=False)
    return project(cells, Rows(part, rows.start, grid.cells[0]), 0)[:, 0]


def _vector(mesh: dolfinx.mesh.Mesh, by_axis: list[Array]) -> fem.Function:
    q = new_function(space_on(mesh, "DG", 0, (len(by_axis),)), "flux")
    components = q.x.array.reshape(-1, len(by_axis))
    components[q.function_space.dofmap.list[:, 0]] = np.transpose(by_axis[::-1])
    q.x.scatter_forward()
    return q
