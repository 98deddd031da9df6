"""List the kernels of the usual first calls, which `runtime/compile_ahead.py` compiles early.

python benchmarks/first_kernels.py

Run this after adding, renaming or retyping a kernel. It rewrites `runtime/first_kernels.txt`.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from numba import types
from script_jobs import run
from scripts import JOBS, medium

from nhcsr_fenics.runtime import compilation


def written(kind):
    """Write a Numba type as an expression that gives it."""
    if isinstance(kind, types.BaseTuple):
        items = [written(item) for item in kind]
        if isinstance(kind, types.BaseNamedTuple):
            items.append(f"named={kind.instance_class.__name__!r}")
        return f"tuple_of({', '.join(items)})"
    if isinstance(kind, types.Array):
        options = "" if kind.mutable else ", True"
        return f"Array({written(kind.dtype)}, {kind.ndim}, {kind.layout!r}{options})"
    return {"bool": "boolean"}.get(str(kind), str(kind))


def print_kernels(job):
    """Run a job, and print each kernel that needs no DOLFINx when the job first asks for it."""
    load = compilation._KernelCache.load_overload

    def print_and_load(cache, signature, context):
        name = cache.kernel.removeprefix("nhcsr_fenics.")
        if not name.startswith("fenics."):
            print(name, ", ".join(map(written, signature)) + ",")
        return load(cache, signature, context)

    compilation._KernelCache.load_overload = print_and_load
    with tempfile.NamedTemporaryFile(suffix=".npy") as image:
        np.save(image.name, medium(job))
        run(job.script, True, image.name, job.cells, job.alpha)


if len(sys.argv) > 1:
    print_kernels(JOBS[sys.argv[1]])
else:
    paragraphs = ["benchmarks/first_kernels.py writes this file, and compile_ahead.py reads it.\n"]
    for name in JOBS:
        if "first" in name:
            paragraphs.append(subprocess.check_output([sys.executable, __file__, name], text=True))
    Path(compilation.__file__).with_name("first_kernels.txt").write_text("\n".join(paragraphs))
