"""A second process, which compiles the last kernels of a first call while the call does the first.

`first_kernels.txt` has a paragraph for each usual first call, with its kernels and their argument
types in the order of use. The second process goes through a paragraph backwards and fills Numba's
cache, where the call finds the kernels. The call never waits for it, and compiles what is missing.
"""

import atexit
import contextlib
import functools
import importlib
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from numba import types

_PACKAGE = __name__.partition(".")[0]
# The second process is no rank of the user's job, and must not start MPI.
_PROGRAM = f"""import gc, sys
gc.disable()
sys.modules.update(mpi4py=None, petsc4py=None)
from {__name__} import compile_backwards
compile_backwards(sys.argv[1])"""

_processes: dict[str, subprocess.Popen] = {}


@functools.cache
def first_calls() -> dict[str, list[str]]:
    """Return the lines of each paragraph, by the full name of its first kernel."""
    text = Path(__file__).with_name("first_kernels.txt").read_text()
    paragraphs = [paragraph.splitlines() for paragraph in text.split("\n\n")[1:]]
    return {f"{_PACKAGE}.{lines[0].split()[0]}": lines for lines in paragraphs}


def start(kernel: str) -> None:
    """Start the second process, if this kernel is the first of a paragraph."""
    is_python = Path(sys.executable or "").name.startswith("python")  # Else Python is embedded.
    with contextlib.suppress(OSError):
        if is_python and kernel in first_calls() and kernel not in _processes:
            _stop()
            path = os.pathsep.join(map(str, sys.path))
            _processes[kernel] = subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM, kernel],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1"},
            )


@atexit.register
def _stop() -> None:
    """End the second process. Numba renames a file into its cache only when it is complete."""
    for process in _processes.values():
        process.kill()
        process.wait()


def compile_backwards(first_kernel: str) -> None:
    """Compile a paragraph's kernels. This is all that the second process does."""
    for line in reversed(first_calls()[first_kernel]):
        with contextlib.suppress(Exception):  # The line may be out of date.
            kernel, signature = parsed(line)
            kernel.compile(signature)


def parsed(line: str) -> tuple[Any, tuple]:
    """Return the kernel that a line names, and the types of its arguments."""
    path, arguments = line.split(" ", 1)
    module_name, name = path.rsplit(".", 1)
    module = importlib.import_module(f"{_PACKAGE}.{module_name}")

    def tuple_of(*items: Any, named: str = "") -> Any:
        return types.BaseTuple.from_types(items, getattr(module, named, None))

    return getattr(module, name), eval(arguments, vars(types) | {"tuple_of": tuple_of})
