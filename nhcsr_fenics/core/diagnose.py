"""The checks of a solution for ways in which it is not what the user asked for."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import scipy

from ..elements.corner_flows import Inflows
from ..grid.box import edge, named_sides, on_side
from ..grid.cell import corners
from ..grid.piecewise import Piecewise
from ..runtime.arrays import Array, Mask
from ..runtime.diagnostics import (
    Diagnostic,
    IgnoredInputWarning,
    IllPosedWarning,
    ResolutionWarning,
)
from ..runtime.parallel import sum_over_ranks
from .dirichlet_regions import distortion
from .families import Family
from .indicators import CellErrors
from .plan import Plan
from .problem import Problem
from .reactions import unresolved
from .requirements import TARGET_ERROR
from .solution import Solution

_UNDECIDED = 0.2
"""From this resolution error on, the features that carry the flow are too thin for the scan."""

FindInflows = Callable[[], Inflows]
"""Returns what each element takes in at its corners. That is costly, so it is done on demand."""


def diagnose(
    plan: Plan, problem: Problem, solution: Solution, reaction_error: float, of_cells: CellErrors
) -> list[Diagnostic]:
    """List the reasons to doubt a solution.

    Args:
        plan: The plan that was solved with.
        problem: The problem that was solved.
        solution: Its solution.
        reaction_error: The relative error that the cells leave in the uptake of a reaction.
        of_cells: The errors that they leave in the field and in the flux.
    """
    inflows = functools.cache(solution.inflows)
    checks = [_too_few_cells(plan, problem, reaction_error), _conditions_on_solid(solution)]
    if reaction_error <= TARGET_ERROR:
        checks.append(_too_ragged(of_cells))
    if plan.family.is_exact or plan.family is Family.SMOOTH:
        checks += [_limits_of_elements(plan, solution), _point_conditions(solution, inflows)]
    else:
        checks += [_artefacts_of_q1(problem, solution, inflows), _thin_contacts(solution, inflows)]
    return [diagnostic for check in checks for diagnostic in check]


def _too_few_cells(plan: Plan, problem: Problem, reaction_error: float) -> Iterator[Diagnostic]:
    """Report what the plan could not afford to resolve."""
    for requirement in plan.unmet:
        yield Diagnostic(ResolutionWarning, requirement.reason)
    if reaction_error > TARGET_ERROR:
        yield Diagnostic(
            ResolutionWarning,
            "a reaction or time step acts within layers much thinner than a pixel, which the "
            "finest allowed grid does not resolve. The uptake may be far off, and u may "
            "overshoot: take a longer time step, or solve a smaller crop",
        )
    if (error := distortion(problem, plan.grid(plan.reference).cells)) > 3 * TARGET_ERROR:
        yield Diagnostic(
            ResolutionWarning,
            "a Dirichlet region ends between two nodes of the fine grid and is moved onto them, "
            f"which can change a flow rate by {error:.0%}: choose r or the coarse mesh so that "
            "every coarse node is a fine node too",
            error,
        )
    if plan.spread > 2 * TARGET_ERROR:
        yield Diagnostic(
            ResolutionWarning,
            "the coefficient varies within the cells of the finest allowed grid, as in a thin "
            f"wall. Its cell means are used, so a flow rate may be {plan.spread:.0%} too high, or "
            "more: give the coefficient as an image, or solve a smaller domain",
            plan.spread,
        )


def _too_ragged(errors: CellErrors) -> Iterator[Diagnostic]:
    """Report the errors that remain where the budget has stopped the splitting of the cells."""
    if not errors.are_acceptable:
        yield Diagnostic(
            ResolutionWarning,
            f"the medium is too ragged for the finest allowed grid, so u may be {errors.field:.0%} "
            f"off, and the flux in single pixels {errors.flux:.0%}: compare with a smaller crop, "
            "which is solved on finer cells",
            max(errors.field, errors.flux),
        )


def _limits_of_elements(plan: Plan, solution: Solution) -> Iterator[Diagnostic]:
    """Report a medium that the elements were not made for, or a scan that is too coarse."""
    is_smooth = plan.family is Family.SMOOTH
    if doubt := solution.operator.elements.doubt():
        yield doubt
    if is_smooth and solution.rests_on_contacts:
        yield Diagnostic(
            ResolutionWarning,
            "the whole flow passes between pixels that only touch at an edge or a corner. The gap "
            "there is too thin for the scan to show whether it is open, so the sample may be "
            "sealed: take a finer scan, or pass pixels='blocks' to close such gaps",
        )
    elif is_smooth and (error := solution.resolution_error()) > _UNDECIDED:
        yield Diagnostic(
            ResolutionWarning,
            "the flow passes features that are too thin for the scan to resolve, so the "
            f"conductivity may be off by {_UNDECIDED:.0%} or more: take a finer or a larger scan",
            error,
        )
    if is_smooth and (error := unresolved(solution)) > 3 * TARGET_ERROR:
        yield Diagnostic(
            ResolutionWarning,
            "a reaction or time step acts within layers thinner than a pixel, so the uptake may "
            "be far off: take a longer time step or a finer scan, or pass pixels='blocks'",
            error,
        )


def _conditions_on_solid(solution: Solution) -> Iterator[Diagnostic]:
    """Report the first inflow or Robin condition that lies on pixels where A is zero."""
    if solution.samples.A.porosity == 1:
        return
    for place, on_solid, total in _boundary_terms(solution):
        if on_solid > TARGET_ERROR * total:
            yield Diagnostic(
                IgnoredInputWarning,
                f"{on_solid / total:.0%} of the inflow or Robin term on the {place} lies where A "
                "is zero, and is left out. If you intend that, multiply the term by "
                "nh.coefficient(mesh, A > 0)",
                on_solid / total,
            )
            return


def _boundary_terms(solution: Solution) -> Iterator[tuple[str, float, float]]:
    """Yield each boundary term's place, its absolute integral over solid, and that over all."""
    samples = solution.samples
    cut = solution.operator.geometry.cut
    if cut is not None and samples.on_outline is not None:
        for terms in (samples.on_outline.inflow, samples.on_outline.transfer):
            on_solid, total = sum_over_ranks(samples.grid.comm, cut.lost(terms))
            yield "boundary", on_solid, total
    for name, side in named_sides(samples.A.ndim).items():
        cells = on_side(samples.grid.cells, side)
        for term in (*samples.inflow[side], *samples.transfer[side]):
            size = np.abs(term.projected(cells))
            is_solid = Piecewise(1.0 * (samples.A[edge(side)] == 0)).projected(cells)
            yield f"{name} side", float(np.vdot(size, is_solid)), size.sum()


def _artefacts_of_q1(
    problem: Problem, solution: Solution, find_inflows: FindInflows
) -> Iterator[Diagnostic]:
    """Report where the fine solve differs from the user's own, or lets sealed clusters leak."""
    if problem.quadrature:
        yield Diagnostic(
            IgnoredInputWarning,
            f"a= has {problem.quadrature}, but correct integrates exactly, so the result can "
            "differ by percents or more from a fine solve of your form: remove the quadrature "
            "rule from the form, or pass r=math.inf",
        )
    if problem.A.porosity == 1 or problem.through is not None:
        return
    clusters = solution.operator.geometry.clusters
    if clusters.count <= 2:
        return
    inflows = find_inflows()
    grid = inflows.grid
    is_free = np.stack([~inflows.fixed[grid.at(corner)] for corner in corners(grid.dim)], -1)
    leaked = np.abs(clusters.total((inflows.at_corners * is_free).sum(-1))).sum()
    if leaked > TARGET_ERROR * _turnover(solution, inflows, _nodal_rates(inflows)):
        yield Diagnostic(
            ResolutionWarning,
            "with a finite r, the flow leaks between pixels that touch only at a corner or an "
            "edge, into pores that should be sealed from each other: pass r=math.inf",
        )


def _point_conditions(solution: Solution, find_inflows: FindInflows) -> Iterator[Diagnostic]:
    """Report a Dirichlet point, or a line in 3D, that carries a flow."""
    cut = solution.operator.geometry.cut
    if solution.samples.is_patchy:
        _, touching = _dirichlet_nodes(solution)
        yield from _flow_through(_is_thin(touching), solution, find_inflows, 2 * TARGET_ERROR)
    outline = solution.samples.outline
    if cut is not None and outline is not None and len(outline.pins):
        yield from _flow_through(cut.pinned(), solution, find_inflows, 2 * TARGET_ERROR)


def _thin_contacts(solution: Solution, find_inflows: FindInflows) -> Iterator[Diagnostic]:
    """Report a Dirichlet region of which solid pixels leave only a point, a line or nothing."""
    if not solution.samples.is_patchy or solution.samples.A.porosity == 1:
        return
    fixed, touching = _dirichlet_nodes(solution)
    if (inside := solution.operator.dirichlet.inside) is not None:
        counts = [len(inside), int(touching.ravel()[inside].sum())]
        stated, reached = sum_over_ranks(solution.grid.comm, counts)
        if stated and not reached:
            yield Diagnostic(
                IgnoredInputWarning,
                "the Dirichlet conditions inside the domain lie where A is zero, so they have no "
                "effect: move them onto conducting pixels",
            )
            return
    # The nodes at the ends of such a line carry as much again, but do not count as thin.
    thin = _is_thin(touching) & ~_is_thin(fixed)
    yield from _flow_through(thin, solution, find_inflows, TARGET_ERROR / 2)


def _dirichlet_nodes(solution: Solution) -> tuple[Mask, Mask]:
    """Return two fields, which mark all Dirichlet nodes and those that touch a conductor."""
    operator = solution.operator
    grid = operator.grid
    fixed = operator.dirichlet.field(grid)
    if operator.active is None:
        return fixed, fixed
    reached = grid.assemble(operator.active)
    grid.exchange(reached)
    return fixed, fixed & (reached > 0)


def _flow_through(
    nodes: Mask, solution: Solution, find_inflows: FindInflows, allowed: float
) -> Iterator[Diagnostic]:
    """Report that some thin Dirichlet nodes carry more than the allowed fraction of the flow."""
    grid = solution.operator.grid
    if not grid.comm.allreduce(nodes[grid.inner].any()):
        return
    inflows = find_inflows()
    rates = _nodal_rates(inflows)
    carried = grid.comm.allreduce(np.abs(rates[nodes[grid.inner]]).sum())
    if carried > allowed * _turnover(solution, inflows, rates):
        place = {2: "a point", 3: "a point or a line"}[grid.dim]
        yield Diagnostic(
            IllPosedWarning,
            f"a Dirichlet condition on {place} carries a flow, perhaps because solid covers the "
            "rest of its region. In the exact solution no flow enters there, so the rate that you "
            "see depends on the grid: fix u on a small conducting region, or pass the rate as "
            "point_sources=",
        )


def _is_thin(fixed: Mask) -> Mask:
    """Mark the fixed nodes with no more fixed neighbours than a point, or in 3D a line, has."""
    neighbours = fixed.astype(np.uint8)
    for axis in range(fixed.ndim):
        neighbours = scipy.ndimage.convolve1d(neighbours, np.ones(3), axis, mode="constant")
    return fixed & (neighbours <= 3 ** (fixed.ndim - 2))


def _nodal_rates(inflows: Inflows) -> Array:
    """Add up the inflows at each owned node. Only at a Dirichlet node is that sum not zero."""
    grid = inflows.grid
    return grid.assemble(np.moveaxis(inflows.at_corners, -1, 0))[grid.inner]


def _turnover(solution: Solution, inflows: Inflows, rates: Array) -> float:
    """Add up all that enters or leaves the domain, plus the solver's noise for a field at rest."""
    total = np.abs(rates).sum() + np.abs(inflows.source).sum()
    total += sum(np.abs(brought).sum() for brought, _ in inflows.on_sides.values())
    noise = 1e-3 * np.abs(inflows.at_corners).max(initial=0)
    noise += 1e-9 * np.abs(solution.unknowns).max()
    return inflows.grid.comm.allreduce(total + noise)
