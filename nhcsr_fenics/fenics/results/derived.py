"""The quantities that users derive from a field: its flux, and its means over the cells."""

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
from ...runtime.parallel import check_same_on_ranks, on_own_cores, package_comm, sum_over_ranks
from ..functions.origins import Match, MeanFlux, attach, derived, made_from, match
from ..meshes.any_cells import GeneralView
from ..meshes.data import mesh_data
from ..meshes.requirements import check_dimension, check_scalar, owned_values
from ..meshes.spaces import new_function, space_on, up_to_date
from ..meshes.tessellation import basis_at, quadrature
from ..meshes.view import MeshView
from ..on_mesh.solution import MeshSolution
from .any_flux import balanced_flux, cell_flows
from .output import frame_of
from .raviart_thomas import raviart_thomas
from .transfer import grid_flux, in_domain, on_cells, placed


@on_own_cores()
def flux(
    u: fem.Function, A: ArrayLike | None = None, *, conservative: bool = False
) -> fem.Function:
    """Compute the flux of a result of `correct`, or the flux -A grad u of any Function.

    For a result, the flux comes from the solution inside the pixels. That is far more accurate than
    `A * ufl.grad(u)`, which can be several times too large. It is the diffusive flux of the problem
    that was solved::

        q = G - k grad u

    Here k is everything that multiplies the gradients in your form, and G is the vector of a term
    `inner(G, grad(v))` in the load, such as gravity. What advection or a term on `dS` transports is
    not part of q. The call is collective: under MPI, all ranks must make it.

    Args:
        u: A result of `correct`, which may have been copied by `u.copy()`, scaled or shifted. If
            you pass A, u may be any scalar Lagrange Function.
        A: An image `[y, x]` or `[z, y, x]` with row 0 at the bottom, an image of tensors, or a
            `Scan`. With it, the flux is -A grad u. By default it is that of the result's own
            problem.
        conservative: With True, the flux out of every cell equals the source in that cell, and
            nothing enters solid pixels. Use this flux for flow rates and for transport. It needs a
            result of `correct`, and no A. The default is False.

    Returns:
        A Function on the mesh of u. By default it holds the mean flux in each cell, as a vector
        that is constant on the cell (DG0). The conservative flux holds the flow through each facet,
        in the Raviart-Thomas space of the lowest order.

    Raises:
        TypeError: If u is not a Function, or if you pass both A and `conservative=True`.
        ValueError: If you pass no A, and u is not a result or its values have been changed other
            than by a factor and a shift.
    """
    mesh = _checked_mesh(u)
    comm = package_comm(mesh.comm)
    check_same_on_ranks(comm, A=A is None, conservative=bool(conservative))
    if A is not None:
        if conservative:
            raise TypeError(
                "the conservative flux uses the conductivity of the result's own problem: leave A "
                "out"
            )
        origin = _optional_solution(u)
        q = _gradient_flux(u, origin, A)
    else:
        origin = _required_solution(u)
        q = _own_flux(mesh, origin.source, conservative, origin.factor)
    if origin is None:
        return q
    if not conservative:
        attach(q, MeanFlux(origin.source))
    return derived(q, origin.source)


def conservative_twin(q: fem.Function) -> fem.Function | None:
    """Return the conservative flux whose cell means `flux` gave as q, or else None. Collective."""
    origin = match(q)
    if origin is None or not isinstance(origin.source, MeanFlux):
        return None
    mesh = q.function_space.mesh
    source = origin.source
    source.fluxes = source.fluxes or [_own_flux(mesh, source.solution, c) for c in (False, True)]
    means, conservative = (derived(flux, source.solution) for flux in source.fluxes)
    # q may have been scaled, or be the flux for another A, which need not balance at all.
    pair = np.array([owned_values(means, "q"), owned_values(q, "q")])
    (of_means, product), (_, of_q) = sum_over_ranks(mesh.comm, pair @ pair.T)
    if not product**2 > (1 - 1e-4) * of_means * of_q:
        return None
    if product == of_means:
        return conservative
    return _named(conservative.copy(), q.name, product / of_means)


def _own_flux(
    mesh: dolfinx.mesh.Mesh,
    solution: Solution | MeshSolution,
    conservative: bool,
    factor: float = 1,
) -> fem.Function:
    """Return a multiple of the flux of a solution's own problem, on a mesh."""
    comm = package_comm(mesh.comm)
    if isinstance(solution, MeshSolution):
        with defer_interrupts(comm):
            if conservative:
                return _named(solution.conservative_flux(mesh), "flux", factor)
            return _named(solution.mean_flux(mesh), "flux", factor)
    cells = placed(mesh, solution)
    with defer_interrupts(comm):
        if not conservative:
            _, fluxes = solution.mean_fluxes()
            return _dg0_flux(mesh, in_domain(cells, solution, fluxes), factor)
        inflows = solution.inflows()
        grid, fluxes = solution.face_fluxes(inflows, may_halve=True)
        if cells.is_box and solution.samples.outline is None:
            return raviart_thomas(mesh, grid, [factor * part for part in fluxes])
        if (parents := mesh_data(mesh).parents) and parents.folded:
            warn(
                ResolutionWarning,
                f"{parents.folded} curved cells are so thin that the straight cells which replace "
                "them in the result's mesh overlap, and the flux jumps there: improve the mesh "
                "there, or use straight cells",
            )
        view = GeneralView(mesh, cells.box)
        q = balanced_flux(view, cell_flows(view, grid_flux(view, solution, inflows, grid, fluxes)))
    q.x.array[:] *= factor
    return q


@on_own_cores()
def cell_means(u: fem.Function) -> fem.Function:
    """Compute the mean of u over the conducting part of each cell of its mesh.

    For a result of `correct`, the means come from the solution inside the pixels, so they are more
    accurate than means of the nodal values. Any other Function counts as conducting everywhere. The
    call is collective: under MPI, all ranks must make it.

    Args:
        u: A result of `correct`, or any other scalar Lagrange Function.

    Returns:
        A Function on the mesh of u that is constant on each cell (DG0). It is 0 in a cell where A
        is zero everywhere.

    Raises:
        TypeError: If u is not a Function.
        ValueError: If u is not a real scalar.
    """
    mesh = _checked_mesh(u)
    origin = _optional_solution(u)
    if origin is not None and isinstance(origin.source, MeshSolution):
        means = origin.source.cell_means(mesh, origin.factor, origin.shift)
        return derived(_named(means, f"{u.name}_mean"), origin.source)
    cells = placed(mesh, origin and origin.source)
    needs_solution = origin is not None and _needs_solution(cells, *origin.source.resolution)
    if not needs_solution:
        points, weights = quadrature(mesh.basix_cell(), max(2, u.ufl_element().degree))
        weights = weights * cells.densities(points)
        basis = basis_at(u.function_space.element.basix_element, points)
        local = up_to_date(u)[u.function_space.dofmap.list]
        values = (local * (weights @ basis)).sum(-1) / weights.sum(-1)
    if origin is not None:
        solution, factor, shift = origin
        grid = solution.field.grid
        conducting = Piecewise.of_rows(solution.grid, solution.conducting())
        weight = conducting.projected(grid.cells, 1, grid.rows)
        if needs_solution:
            fraction, total = on_cells(cells, grid, [weight, weight * solution.field.mean_on(grid)])
            values = factor * total / fraction.clip(min=1e-300) + shift
        else:
            (fraction,) = on_cells(cells, grid, [weight])
        values = np.where(fraction > 1e-9, values, 0)
    means = new_function(space_on(mesh, "DG", 0), f"{u.name}_mean")
    means.x.array[means.function_space.dofmap.list[:, 0]] = values
    if origin is None:
        return means
    return derived(means, origin.source)


def _named(u: fem.Function, name: str, factor: float = 1.0) -> fem.Function:
    u.name = name
    u.x.array[:] *= factor
    return u


def _checked_mesh(u: fem.Function) -> dolfinx.mesh.Mesh:
    """Return u's mesh, or raise unless u is a real scalar Function."""
    owned_values(u, "u")
    check_scalar(u.function_space, "u's space")
    return u.function_space.mesh


def _if_solution(origin: Match | None) -> Match | None:
    """Return an origin only if its source is a `Solution`."""
    if origin is not None and isinstance(origin.source, Solution | MeshSolution):
        return origin
    return None


def _required_solution(u: fem.Function) -> Match:
    """Return the solution of u's own problem, or raise with the reason why u has none."""
    if origin := _if_solution(match(u, or_twin=False)):
        return origin
    if _if_solution(made_from(u)):
        cause = "u's values have been changed, other than by a factor and a shift, so it"
    else:
        cause = "u is not a result of correct or a copy() of one, so it"
    raise ValueError(
        f"{cause} does not know its problem and has no flux of its own: pass A to get -A grad u, "
        "which is not conservative"
    )


def _optional_solution(u: fem.Function) -> Match | None:
    """Return the solution behind u's values. Warn if u seems to have lost one that matters."""
    if origin := _if_solution(match(u)):
        return origin
    mesh = u.function_space.mesh
    resolution = None
    if made_from(u) is None:
        resolution = mesh_data(mesh).resolution
        cause = "u is on the mesh of a result, but is not one"
    elif former := _if_solution(made_from(u)):
        resolution = getattr(former.source, "resolution", None)
        cause = "u is a result whose values have been changed, other than by a factor and a shift"
    if resolution is not None and _needs_solution(placed(mesh), *resolution):
        warn(
            AmbiguousInputWarning,
            f"{cause}. Only its nodal values are used, which can be far off at corners between "
            "pixels: copy results with u.copy(), and combine their fluxes or means instead of "
            "their values",
        )
    return None


def _needs_solution(cells: MeshView, counts: tuple[int, ...], is_exact: bool) -> bool:
    """Tell whether a solution of that `resolution` holds more than its nodal values on a mesh."""
    return is_exact or not cells.refines(counts)


def _gradient_flux(u: fem.Function, origin: Match | None, given: ArrayLike) -> fem.Function:
    """Return the cell means of -A grad u for a given A, from u's solution if that is needed."""
    V = u.function_space
    if origin is not None and isinstance(origin.source, MeshSolution):
        A = shared_image(package_comm(V.mesh.comm), given, origin.source.coarse.box)
        check_dimension(V.mesh, A.ndim)
        return _named(origin.source.gradient_flux(V.mesh, A), "flux", origin.factor)
    cells = placed(V.mesh)
    if origin is not None and frame_of(V.mesh) is not None:
        cells = placed(V.mesh, origin.source)
    A = shared_image(cells.comm, given, cells.box)
    check_dimension(V.mesh, A.ndim)
    if origin is None or not _needs_solution(cells, *origin.source.resolution):
        values = up_to_date(u)[V.dofmap.list]
        return _dg0_flux(V.mesh, list(cells.mean_fluxes(V.element.basix_element, values, A)))
    grid, slopes = origin.source.slopes()
    fluxes = np.zeros(slopes.shape)
    for entry, places in A.entries():
        a = Piecewise(entry).projected(grid.cells, 1, grid.rows)
        for i, j in places:
            subtract = functools.partial(_subtract_product, 1 / cells.box.size[j])
            threads.map_rows(subtract, fluxes[i].ravel(), a.ravel(), slopes[j].ravel())
    return _dg0_flux(V.mesh, in_domain(cells, origin.source, list(fluxes)), origin.factor)


def _dg0_flux(mesh: dolfinx.mesh.Mesh, by_axis: list[Array], factor: float = 1.0) -> fem.Function:
    """Make the DG0 flux, with components x, y, z, from `factor` times `[array axis][cell]`."""
    q = new_function(space_on(mesh, "DG", 0, (mesh.geometry.dim,)), "flux")
    components = q.x.array.reshape(-1, mesh.geometry.dim)
    dofs = q.function_space.dofmap.list[:, 0]
    for k, values in enumerate(by_axis[::-1]):
        threads.map_rows(functools.partial(_put, components, k, factor), dofs, values)
    q.x.scatter_forward()
    return q


@jit
def _subtract_product(factor: float, out: Array, a: Array, b: Array) -> None:
    """Compute out -= factor * a * b, without temporary arrays."""
    for i in range(len(out)):
        out[i] -= factor * a[i] * b[i]


@jit
def _put(out: Array, column: int, factor: float, rows: NDArray, values: Array) -> None:
    """Set out[rows, column] = factor * values, without temporary arrays."""
    for i, row in enumerate(rows):
        out[row, column] = factor * values[i]
