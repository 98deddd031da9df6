"""Solve for a field on a coarse mesh, correct it, and write its files.

This is the only module of the command that needs DOLFINx, so it is imported only when needed.
"""

import argparse
import math
from typing import Any

import nhcsr_fenics as nh

from ..fenics.box_sides import conditions_on_sides, discharge
from ..fenics.exports.writers import format_of as format_of
from ..fenics.inference.assembly_search import FEWEST_CELLS
from ..grid.box import named_sides
from .medium import Medium

_PIXELS_PER_COARSE_CELL = 4
_DEFAULT_ALPHA = {2: 16, 3: 4}
"""The fine cells along each side of a coarse cell, by the dimension."""


def solve(
    medium: Medium, flow_axis: str | None, is_exact: bool, args: argparse.Namespace
) -> dict[str, Any]:
    """Do the work of `solve_field`, and return the nodes, the discharge and the error. Collective.

    Args:
        medium, flow_axis, args: As in `solve_field`.
        is_exact: Whether the field stands for the exact solution, and not for the fine solve.
    """
    sides = list(named_sides(medium.dim))
    if flow_axis is None:
        f = 1.0
        dirichlet = dict.fromkeys(sides, 0.0)
    else:
        f = 0.0
        component = "xyz".index(flow_axis)
        dirichlet = {sides[2 * component]: 1.0, sides[2 * component + 1]: 0.0}

    A = medium.scan
    default_cells = [max(FEWEST_CELLS, n // _PIXELS_PER_COARSE_CELL) for n in medium.shape[::-1]]
    u_h = nh.solve_coarse(A, args.cells or default_cells, f=f, dirichlet=dirichlet)

    is_smooth = args.pixels != "blocks"
    alpha = _DEFAULT_ALPHA[medium.dim] if args.alpha is None else args.alpha
    bcs = conditions_on_sides(u_h, dirichlet)
    options = {"r": math.inf if is_exact else None, "model": args.model, "device": args.device}
    with nh.Corrector(u_h.function_space, A, alpha, bcs=bcs, **options) as corrector:
        u = corrector(u_h, f, args.tol)
        flux = nh.flux(u)
        if args.output:
            nh.write_xdmf(args.output, u, flux, A=A)
        if args.picture:
            nh.plot(u_h, u, A=A, titles=["coarse", "corrected"], path=args.picture)

        coarse, fine = (v.function_space.dofmap.index_map.size_global for v in (u_h, u))
        summary: dict[str, Any] = {"nodes": {"coarse": coarse, "fine": fine}}
        if flow_axis:
            summary["discharge"] = discharge(flux, component)

        norm = "energy error against the fine solve"
        if is_smooth:
            norm = "error of the material's dissipation"
        elif is_exact:
            norm = "L2 error against the exact solution"
        # Blocks in 3D get no estimate, since it would take eight times as long as the solve.
        if args.tol and not is_exact:
            summary["error_estimate"] = {"of": norm, "at_most": args.tol}
        elif medium.dim == 2 or is_smooth:
            summary["error_estimate"] = {"of": norm, "about": corrector.estimate_error(u_h, f)}
    return summary
