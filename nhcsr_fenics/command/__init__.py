"""The `nhcsr-fenics` command, which takes a scan to its conductivity and to a field for ParaView.

`options` defines the flags, and `run` lists the steps: `medium` reads the sample, `properties`
and `uncertainty` compute its numbers, `field` solves for a field, and `report` formats the results.
Only `corrected_field` needs DOLFINx.
"""

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

from .messages import in_flags
from .options import make_parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. Under MPI the call is collective, and only rank 0 prints.

    Args:
        arguments: The command line without the program's name. The default is `sys.argv[1:]`.

    Returns:
        The exit status: 0 for success, 1 after an error, and 130 after Ctrl-C.
    """
    from ..runtime.mpi import MPI  # Importing the parser alone must not start MPI.

    warnings_shown: list[str] = []

    def show_once(message: object, *_: object, **__: object) -> None:
        text = in_flags(message)
        if text not in warnings_shown:
            warnings_shown.append(text)
            _print_problem("warning", text)

    with contextlib.ExitStack() as stack:
        if MPI.COMM_WORLD.rank > 0:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        args = make_parser().parse_args(arguments)
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = show_once
        try:
            # This import loads the numerical libraries, which --help should not wait for.
            from .run import run

            print(run(args, warnings_shown), flush=True)
        except (ValueError, TypeError, OSError, RuntimeError, ImportError) as error:
            _print_problem("error", in_flags(error))
            return 1
        except KeyboardInterrupt:
            _print_problem("error", "interrupted")
            if MPI.COMM_WORLD.size > 1:
                # Other ranks may be waiting for this one. An abrupt exit makes mpirun end them.
                os._exit(130)
            return 130
    return 0


def _print_problem(severity: str, text: str) -> None:
    print(f"nhcsr-fenics: {severity}: {text}", file=sys.stderr, flush=True)
