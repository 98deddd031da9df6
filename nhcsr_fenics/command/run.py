"""The steps of one run: read the sample, compute its numbers, solve for its field, and report."""

import argparse
import time
from pathlib import Path
from typing import Any

from ..runtime import checks
from ..runtime.diagnostics import IgnoredInputWarning, warn
from ..runtime.mpi import MPI
from ..runtime.parallel import raise_collectively
from . import field
from .connectivity import Connectivity
from .medium import read_medium
from .properties import properties
from .report import as_json, as_lines
from .uncertainty import check_subvolumes


def run(args: argparse.Namespace, warnings_shown: list[str]) -> str:
    """Do what the flags ask. The call is collective.

    Args:
        args: The parsed flags.
        warnings_shown: The list in which the caller collects this run's warnings, for the JSON.

    Returns:
        The text to print on rank 0, and an empty string on the other ranks.
    """
    start = time.perf_counter()
    comm = MPI.COMM_WORLD
    wants_numbers = args.conductivity or args.json
    wants_numbers |= args.subvolumes is not None or args.vary_threshold is not None
    if args.output is None and not wants_numbers and not args.section:
        args.output = Path("out.xdmf")
    wants_field = args.output or args.picture or args.flow
    with raise_collectively(comm):
        if wants_field:
            field.check_outputs(args)
        medium = read_medium(args)
        if args.flow == "z" and medium.dim == 2:
            raise ValueError("--flow z needs a volume, but the image is 2D: pass --volume")
        if args.section:
            field.check_section(medium, args)
        if args.subvolumes is not None:
            check_subvolumes(medium, args.subvolumes)
        has_threshold = medium.threshold is not None or (args.pixels == "means" and args.phases)
        if args.vary_threshold is not None:
            checks.positive(args.vary_threshold, "--vary-threshold")
            if not has_threshold:
                raise ValueError("--vary-threshold needs --threshold, or a grey scan's --phases")

    flow_axis = args.flow
    if wants_field:
        connectivity = Connectivity(medium)
        # The default problem has a source, which could not drain from a sealed pore.
        needs_flow = wants_numbers or args.mask or args.section or connectivity.has_sealed_pores
        if flow_axis is None and needs_flow:
            flow_axis = connectivity.best_flow_axis()
            wants_numbers = True
        if flow_axis:
            connectivity.warn_if_unsuited(flow_axis)
    elif args.cells or args.alpha or args.model != "lifted":
        message = "--cells, --alpha and --model shape only the field: ask for that with -o"
        warn(IgnoredInputWarning, message)

    results: dict[str, Any] = {}
    if wants_field:
        # The field comes first, so that a missing DOLFINx shows before anything is solved.
        results["field"] = field.solve_field(medium, flow_axis, args)
        if flow_axis and not connectivity.spans[flow_axis]:
            results["field"]["discharge"] = 0.0
    if wants_numbers:
        results = properties(medium, args) | results

    with raise_collectively(comm):
        if comm.rank > 0:
            return ""
        if args.json:
            return as_json(medium, results, args, warnings_shown)
        return as_lines(medium, results, time.perf_counter() - start)
