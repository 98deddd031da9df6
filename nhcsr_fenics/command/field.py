"""Solve for the field that -o, --picture or --flow asks for, and write its files.

An exact flow is solved on the pixels. Any other field is a corrected coarse solution, which needs
DOLFINx. Only the flags and the image decide between the two, and never what is installed.
"""

import argparse
import math
from pathlib import Path
from types import ModuleType
from typing import Any

import nhcsr_fenics as nh

from .medium import Medium


def check_outputs(args: argparse.Namespace) -> None:
    """Refuse an output that cannot be written, or that would overwrite an input."""
    if _asks_for_mesh(args):
        corrected_field = _import_corrected_field()
        if args.output:
            corrected_field.format_of(args.output)
    outputs = {path.resolve() for path in (args.output, args.picture) if path}
    for path in (args.image, args.mask):
        if path and Path(path).resolve() in outputs:
            raise ValueError(f"the output would overwrite the image '{path}': choose another name")


def check_section(medium: Medium, args: argparse.Namespace) -> None:
    """Refuse a --section that no picture could show, before anything is solved."""
    from ..formats.flow_picture import checked_section  # Matplotlib takes a second to import.

    checked_section(args.section, "x", medium.shape)
    if not args.picture or _asks_for_mesh(args):
        raise ValueError(
            "--section needs the picture of a flow on the pixels: pass --picture, and none of "
            "--cells, --alpha, --model and -o NAME.xdmf"
        )


def solve_field(medium: Medium, flow_axis: str | None, args: argparse.Namespace) -> dict[str, Any]:
    """Solve -div(A grad u) = f, and write the files. Collective.

    Args:
        medium: The sample.
        flow_axis: "x", "y" or "z" for f = 0, with u falling from 1 to 0 along that axis and the
            other sides closed. None for f = 1, with u = 0 on the whole boundary.
        args: The parsed flags.

    Returns:
        The description of the field, which is the entry "field" of the JSON.
    """
    problem = "f = 1, and u = 0 on the boundary"
    if flow_axis:
        problem = f"u falls from 1 to 0 along {flow_axis}, with f = 0 and closed sides"
    is_exact = args.exact or args.pixels != "blocks" or medium.dim == 3 or not medium.along(0).all()
    if flow_axis and is_exact and not _asks_for_mesh(args):
        summary = _flow_on_pixels(medium, flow_axis, args)
    else:
        summary = _import_corrected_field().solve(medium, flow_axis, is_exact, args)
    files = [str(path) for path in (args.output, args.picture) if path]
    return {"problem": problem, **summary, "files": files}


def _flow_on_pixels(medium: Medium, axis: str, args: argparse.Namespace) -> dict[str, Any]:
    flow = nh.flow(medium.scan, axis, tol=args.tol, device=args.device)
    if args.output:
        flow.save(args.output)
    if args.picture:
        flow.plot(args.picture, section=args.section)
    nodes = math.prod(n + 1 for n in medium.shape)
    summary = {"nodes": {"coarse": nodes, "fine": nodes}, "discharge": flow.discharge}
    if args.pixels != "blocks":
        norm = "error of the material's dissipation"
        summary["error_estimate"] = {"of": norm, "about": flow.estimate_error()}
    elif medium.dim == 2:
        norm = "error of the discharge against the exact solution"
        summary["error_estimate"] = {"of": norm, "about": flow.estimate_error()}
    return summary


def _asks_for_mesh(args: argparse.Namespace) -> bool:
    """Tell whether a flag names a mesh, a model for its correction, or a format that needs one."""
    is_image = args.output is None or args.output.suffix.lower() == ".vtkhdf"
    return not is_image or (args.cells, args.alpha, args.model) != (None, None, "lifted")


def _import_corrected_field() -> ModuleType:
    try:
        from . import corrected_field
    except ImportError as error:
        raise ImportError(
            "this field needs DOLFINx. An exact flow does not: pass --exact, --flow and "
            f"-o NAME.vtkhdf, with no --cells, --alpha or --model. {error}"
        ) from error
    return corrected_field
