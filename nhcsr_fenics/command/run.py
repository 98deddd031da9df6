"""One run of the command: the sample, its numbers, its field and the report."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np

import nhcsr_fenics as nh

from .. import fenics  # noqa: F401  The first says how to get DOLFINx if it is missing.
from ..fenics.exports.writers import format_of
from ..runtime.diagnostics import IgnoredInputWarning, warn
from ..runtime.mpi import MPI
from ..runtime.parallel import raise_collectively
from .field import Paths, solve_field
from .medium import read_medium
from .properties import error_estimate, properties
from .report import as_json, as_lines

__all__ = ["run"]


def run(args: argparse.Namespace, warned: list[str]) -> str:
    """Do what the flags ask, and return what to print. Collective.

    Args:
        warned: The warnings, which grow during the run.
    """
    start = time.perf_counter()
    comm = MPI.COMM_WORLD
    wants_numbers = args.conductivity or args.json
    if args.output is None and not wants_numbers:
        args.output = Path("out.xdmf")
    wants_field = bool(args.output or args.picture or args.flow)
    with raise_collectively(comm):
        _check_outputs(args)
        medium = read_medium(args)
        if args.flow == "z" and len(medium.shape) == 2:
            raise ValueError("--flow z needs a volume, but the image is 2D: pass --volume")
    if not wants_field and (args.cells or args.alpha or args.model != "lifted"):
        warn(
            IgnoredInputWarning,
            "--cells, --alpha and --model shape only the field: ask for that with -o",
        )

    flow = args.flow
    if wants_field:
        paths = Paths.of(medium)
        if flow is None and (wants_numbers or args.mask or paths.has_sealed):
            flow = paths.best()
            wants_numbers = True
        if flow:
            paths.check(flow)
    found: dict[str, Any] = {}
    if wants_numbers:
        options = {"tol": args.tol, "device": args.device}
        found = properties(medium, **options)
        if args.pixels == "blocks":
            K = np.array(found["conductivity"])
            found["error_estimate"] = error_estimate(medium, K, **options)
        else:
            found["resolution_error"] = nh.resolution_error(
                medium.scan, device=args.device
            ).tolist()
    if wants_field:
        found["field"] = solve_field(medium, flow, args)
        if flow and not paths.spans[flow]:
            found["field"]["discharge"] = 0.0

    report = ""
    with raise_collectively(comm):
        if comm.rank == 0 and args.json:
            report = as_json(medium, found, args, warned)
        elif comm.rank == 0:
            report = as_lines(medium, found, time.perf_counter() - start)
    return report


def _check_outputs(args: argparse.Namespace) -> None:
    """Refuse a bad name before anything is solved."""
    if args.output:
        format_of(args.output)
    outputs = {path.resolve() for path in (args.output, args.picture) if path}
    for path in filter(None, (args.image, args.mask)):
        if Path(path).resolve() in outputs:
            raise ValueError(f"the output would overwrite the image '{path}': choose another name")
