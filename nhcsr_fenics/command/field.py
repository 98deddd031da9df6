"""Solve for the field that -o, --picture or --flow asks for, and write its files.

This is the only module of the command that needs DOLFINx, so `run` imports it only when needed.
"""

import argparse
import math
from pathlib import Path
from typing import Any

import nhcsr_fenics as nh

from ..fenics.box_sides import conditions_on_sides, discharge
from ..fenics.exports.writers import format_of
from ..fenics.inference.assembly_search import FEWEST_CELLS
from ..grid.box import named_sides
from .medium import Medium

_PIXELS_PER_COARSE_CELL = 4
_DEFAULT_ALPHA = {2: 16, 3: 4}
"""The fine cells along each side of a coarse cell, by the dimension."""


def check_outputs(args: argparse.Namespace) -> None:
    """Refuse an output whose format is unknown, or that would overwrite an input."""
    if args.output:
        format_of(args.output)
    outputs = {path.resolve() for path in (args.output, args.picture) if path}
    for path in (args.image, args.mask):
        if path and Path(path).resolve() in outputs:
            raise ValueError(f"the output would overwrite the image '{path}': choose another name")


def solve_field(medium: Medium, flow_axis: str | None, args: argparse.Namespace) -> dict[str, Any]:
    """Solve -div(A grad u) = f on a coarse mesh, correct u, and write the files. Collective.

    Args:
        medium: The sample.
        flow_axis: "x", "y" or "z" for f = 0, with u falling from 1 to 0 along that axis and the
            other sides closed. None for f = 1, with u = 0 on the whole boundary.
        args: The parsed flags.

    Returns:
        The description of the field, which is the entry "field" of the JSON.
    """
    sides = list(named_sides(medium.dim))
    if flow_axis is None:
        problem = "f = 1, and u = 0 on the boundary"
        f = 1.0
        dirichlet = dict.fromkeys(sides, 0.0)
    else:
        problem = f"u falls from 1 to 0 along {flow_axis}, with f = 0 and closed sides"
        f = 0.0
        component = "xyz".index(flow_axis)
        dirichlet = {sides[2 * component]: 1.0, sides[2 * component + 1]: 0.0}

    A = medium.scan
    default_cells = [max(FEWEST_CELLS, n // _PIXELS_PER_COARSE_CELL) for n in medium.shape[::-1]]
    u_h = nh.solve_coarse(A, args.cells or default_cells, f=f, dirichlet=dirichlet)

    is_smooth = args.pixels != "blocks"
    is_exact = args.exact or is_smooth or medium.dim == 3 or not medium.along(0).all()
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
        summary: dict[str, Any] = {"problem": problem, "nodes": {"coarse": coarse, "fine": fine}}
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
    summary["files"] = [str(path) for path in (args.output, args.picture) if path]
    return summary
