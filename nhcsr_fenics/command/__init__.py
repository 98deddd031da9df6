"""The `nhcsr-fenics` command: from a scan to its numbers and to ParaView, with no script."""

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

from .messages import in_flags
from .options import parser

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, by default with the process's arguments. Only rank 0 speaks."""
    try:
        from mpi4py import MPI

        rank = MPI.COMM_WORLD.rank
        size = MPI.COMM_WORLD.size
    except ImportError:
        rank = 0
        size = 1
    warned: list[str] = []

    def show(message: object, *_: object, **__: object) -> None:
        text = in_flags(message)
        if text not in warned:
            warned.append(text)
            _say("warning", text)

    with contextlib.ExitStack() as stack:
        if rank:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        args = parser().parse_args(arguments)
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = show
        try:
            # Imported late, so that --help is quick and works with no DOLFINx.
            from .run import run

            print(run(args, warned), flush=True)
        except (ValueError, TypeError, OSError, RuntimeError, ImportError) as error:
            _say("error", in_flags(error))
            return 1
        except KeyboardInterrupt:
            _say("error", "interrupted")
            if size > 1:  # Others may wait for this rank, so the launcher must end them.
                os._exit(130)
            return 130
    return 0


def _say(kind: str, text: str) -> None:
    print(f"nhcsr-fenics: {kind}: {text}", file=sys.stderr, flush=True)
