"""Where a solution is not what the user asked for. Each returns a warning or "". Collective."""

from collections.abc import Callable

import numpy as np
import scipy

from ..elements.corner_flows import Inflows
from ..grid.box import edge, named_sides, on_side
from ..grid.cell import corners
from ..grid.piecewise import Piecewise
from ..runtime.arrays import Array, Mask
from ..runtime.parallel import sum_over_ranks
from .dirichlet_regions import distortion, end_error
from .problem import Problem
from .solution import Solution

__all__ = [
    "NARROW",
    "THIN",
    "leaks",
    "moved_conditions",
    "on_outline",
    "patch_ends",
    "quadrature",
    "solid_sides",
    "thin_conditions",
    "thin_contacts",
]

_NOTICED = 0.01
"""A part of a flow that is worth a warning."""
NARROW = 4
"""A region with a condition on an outline needs this many cells across."""
THIN = 0.1
"""The length or area of thin gaps and walls, in the unit box, that sharp corners explain."""


def quadrature(problem: Problem) -> str:
    return problem.quadrature and (
        f"a= has {problem.quadrature}, but the fine solve that the result stands for integrates "
        "exactly. Yours can differ by percents from a lumped mass, and by more from the stiffness"
    )


def moved_conditions(problem: Problem, solution: Solution) -> str:
    """Tell where Dirichlet regions end between the nodes of the grid that was solved on."""
    if (part := distortion(problem, solution.field.grid.cells)) <= 3 * _NOTICED:
        return ""
    return (
        "a Dirichlet region ends within a cell of the reference grid, and is moved to its nodes, "
        f"which can change a rate by {part:.0%}: choose r, or the coarse mesh, so that they nest"
    )


def patch_ends(problem: Problem, solution: Solution) -> str:
    """Tell where a patch, or a gap between two, has too few cells for the exact solution."""
    if (part := end_error(problem, solution.operator.grid.cells)) <= 5 * _NOTICED:
        return ""
    return (
        "a Dirichlet patch, or the gap between two, is only a few cells wide. The exact solution "
        f"is singular at its ends, so a rate may be {part:.0%} too high: take a larger alpha, "
        "or for smooth interfaces a finer scan"
    )


def on_outline(problem: Problem, solution: Solution) -> list[str]:
    """Tell what the cells do not resolve of an outline, and of the conditions on it."""
    samples = solution.samples
    cut = solution.operator.elements.cut
    if cut is None or problem.outline is None or samples.on_outline is None:
        return []
    found = []
    outline = problem.outline.shape
    narrowest = outline.narrowest(solution.grid.cells, problem.outline.is_open)
    if outline.thin(solution.grid.cells) > THIN:
        found.append(
            "the mesh has a gap or a wall that is thinner than the cells that we can afford, so "
            "flow may pass the gap: widen it, or draw it into the image as zeros"
        )
    if narrowest < NARROW:
        found.append(
            f"a well or patch is only {narrowest:.2g} cells across, of those that we can afford, "
            "so its rate or its u may be far off: enlarge it, or pass its rate as point_sources="
        )
    for terms in samples.on_outline[:2] if samples.A.porosity < 1 else ():
        lost, whole = sum_over_ranks(samples.grid.comm, cut.lost(terms))
        if lost > _NOTICED * whole:
            found.append(_on_solid(lost / whole, "boundary"))
    if len(outline.pins):
        found.append(_flow_through(cut.pinned(), solution, solution.inflows))
    return found


def _on_solid(part: float, where: str) -> str:
    return (
        f"{part:.0%} of the inflow or Robin term on the {where} lies where A is zero, and is left "
        "out. To state only the rest, multiply it by nh.coefficient(mesh, A > 0)"
    )


def solid_sides(solution: Solution) -> str:
    """Tell where an inflow or a Robin condition is stated on pixels that have A = 0."""
    samples = solution.samples
    if samples.A.porosity == 1:
        return ""
    for name, side in named_sides(samples.A.ndim).items():
        cells = on_side(samples.grid.cells, side)
        for term in (*samples.inflow[side], *samples.transfer[side]):
            size = np.abs(term.projected(cells))
            is_solid = Piecewise(1.0 * (samples.A[edge(side)] == 0)).projected(cells)
            if (part := np.vdot(size, is_solid) / max(size.sum(), 1e-300)) > _NOTICED:
                return _on_solid(part, f"{name} side")
    return ""


def leaks(solution: Solution, find_inflows: Callable[[], Inflows]) -> str:
    """Tell where Q1 lets a flow pass between clusters that only touch."""
    samples = solution.samples
    if samples.A.porosity == 1 or samples.through is not None:
        return ""
    clusters = solution.operator.elements.clusters
    if clusters.count <= 2:
        return ""
    inflows = find_inflows()
    grid = inflows.grid
    free = np.stack([~inflows.fixed[grid.at(corner)] for corner in corners(grid.dim)], -1)
    leaked = np.abs(clusters.total((inflows.at_corners * free).sum(-1))).sum()
    if leaked <= _NOTICED * _turnover(solution, inflows, _at_nodes(inflows)):
        return ""
    return (
        "with a finite r, the flow leaks through corners or edges at which pixels only touch, into "
        "clusters that are sealed from each other: pass r=math.inf"
    )


def thin_conditions(solution: Solution) -> str:
    """Tell where a Dirichlet point, or a line in 3D, carries a flow. In the limit it has none."""
    if not solution.samples.is_patchy:
        return ""
    _, touching = _dirichlet_nodes(solution)
    return _flow_through(_is_thin(touching), solution, solution.inflows)


def thin_contacts(solution: Solution, find_inflows: Callable[[], Inflows]) -> str:
    """Tell the same of those that the user has not stated, but that solid leaves of a region."""
    if not solution.samples.is_patchy or solution.samples.A.porosity == 1:
        return ""
    fixed, touching = _dirichlet_nodes(solution)
    if (inside := solution.operator.dirichlet.inside) is not None:
        own = np.array([len(inside), touching.ravel()[inside].sum()])
        stated, reached = sum_over_ranks(solution.grid.comm, own)
        if stated and not reached:
            return "the Dirichlet conditions inside the domain lie where A is zero, so hold nothing"
    # The nodes at the ends of such a line carry as much again, but do not count as thin.
    thin = _is_thin(touching) & ~_is_thin(fixed)
    return _flow_through(thin, solution, find_inflows, _NOTICED / 2)


def _dirichlet_nodes(solution: Solution) -> tuple[Mask, Mask]:
    """Mark them all, and those that touch a conductor."""
    operator = solution.operator
    grid = operator.grid
    fixed = operator.dirichlet.field(grid)
    reached = np.ones(fixed.shape) if operator.active is None else grid.assemble(operator.active)
    grid.exchange(reached)
    return fixed, fixed & (reached > 0)


def _flow_through(
    thin: Mask, solution: Solution, find_inflows: Callable[[], Inflows], part: float = 2 * _NOTICED
) -> str:
    grid = solution.operator.grid
    if not grid.comm.allreduce(thin[grid.inner].any()):
        return ""
    inflows = find_inflows()
    rates = _at_nodes(inflows)
    carried = grid.comm.allreduce(np.abs(rates[thin[grid.inner]]).sum())
    if carried <= part * _turnover(solution, inflows, rates):
        return ""
    what = "a point" if grid.dim == 2 else "a point or a line"
    return (
        f"a Dirichlet condition on {what} carries a flow; solid may have left no more of a region. "
        "In the exact solution it has none, so its rate is a number of the grid: give the well a "
        "size, or pass its rate as point_sources="
    )


def _is_thin(fixed: Mask) -> Mask:
    around = fixed.astype(np.uint8)
    for axis in range(fixed.ndim):
        around = scipy.ndimage.convolve1d(around, np.ones(3), axis, mode="constant")
    return fixed & (around <= 3 ** (fixed.ndim - 2))


def _at_nodes(inflows: Inflows) -> Array:
    """Add up the inflows at the owned nodes, which leaves the Dirichlet nodes' rates."""
    grid = inflows.grid
    return grid.assemble(np.moveaxis(inflows.at_corners, -1, 0))[grid.inner]


def _turnover(solution: Solution, inflows: Inflows, rates: Array) -> float:
    """Add up all that enters or leaves, or what the solver leaves of a field at rest."""
    grid = inflows.grid
    total = np.abs(rates).sum() + np.abs(inflows.source).sum()
    total += sum(np.abs(brought).sum() for brought, _ in inflows.on_sides.values())
    at_rest = (
        1e-3 * np.abs(inflows.at_corners).max(initial=0) + 1e-9 * np.abs(solution.unknowns).max()
    )
    return grid.comm.allreduce(total + at_rest)
