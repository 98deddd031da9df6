"""Users' whole scripts, each in a process of its own, in turns with a plain DOLFINx script.

python benchmarks/scripts.py [WORD ...] [--sizes 0.1 1 10] [--turns 3] [--errors] [--ours]

Words pick the jobs whose names hold one. A size is the factor on the pixels and on the cells, at
the same alpha. A first call starts with no compiled kernels, and its peer is the release in the
folder `--release`. Errors are against the plain script with cells a quarter as wide, or half as
wide in 3D, which takes far longer than the timings. `script_jobs.py` has the scripts.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

HERE = Path(__file__).resolve().parent


class Job(NamedTuple):
    """A script of `script_jobs.py`, with the pixels and coarse cells along each axis."""

    script: str
    dim: int
    pixels: int
    cells: int
    alpha: int

    def scaled(self, size):
        """Multiply the cells by about `size`, and the pixels by the same factor."""
        step = 2 if self.script.endswith("well") else 1  # The well lies at the middle node.
        cells = step * max(1, round(self.cells * size ** (1 / self.dim) / step))
        return self._replace(pixels=round(self.pixels * cells / self.cells), cells=cells)


JOBS = {
    "64² pixels": Job("steady", 2, 64, 16, 16),
    "128² pixels": Job("steady", 2, 128, 32, 16),
    "400² pixels": Job("steady", 2, 400, 100, 16),
    "200 time steps": Job("steps,200", 2, 128, 32, 16),
    "A saturating uptake": Job("nonlinear,0,20", 2, 128, 32, 16),
    "96³ voxels": Job("steady", 3, 96, 12, 8),
    "Curved triangles": Job("bent steady", 2, 256, 32, 16),
    "Curved triangles, 50 steps": Job("bent steps,50", 2, 128, 16, 16),
    "Curved triangles, k(u)": Job("bent nonlinear,0.5,0", 2, 128, 16, 16),
    "Tetrahedra": Job("straight steady", 3, 60, 7, 8),
    "Curved tetrahedra": Job("bent steady", 3, 64, 8, 8),
    "Advection": Job("advection", 2, 128, 32, 16),
    "A graded well": Job("graded well", 2, 128, 16, 16),
    "upscale": Job("upscale", 2, 256, 64, 8),
    "A gradient": Job("gradient", 2, 128, 32, 16),
    "flow": Job("flow", 3, 64, 8, 8),
    "The command": Job("command", 2, 128, 32, 16),
    "The first 2D call": Job("steady", 2, 128, 32, 16),
    "The first tortuosity": Job("tortuosity", 3, 64, 8, 8),
}


def medium(job):
    """Grains about ten pixels across: two phases of contrast 100, or three in a volume."""
    field = gaussian_filter(np.random.default_rng(0).normal(size=[job.pixels] * job.dim), 3)
    levels = {2: [1, 1, 1, 1, 100], 3: [1, 1, 10, 100, 100]}[job.dim]
    return np.take(levels, np.digitize(field, np.quantile(field, [0.2, 0.4, 0.6, 0.8]))) * 1.0


def process(job, who, folder, *more, package=HERE.parent, is_first=False):
    """Run a script. Return its wall time and its processor time in s, and its peak in GB."""
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    environment["PYTHONPATH"] = str(package)
    arguments = job.script, who, folder / "A.npy", job.cells, job.alpha, *more
    command = [sys.executable, "-W", "ignore", HERE / "script_jobs.py", *map(str, arguments)]
    with tempfile.TemporaryDirectory() as empty:
        if is_first:
            environment["NUMBA_CACHE_DIR"] = empty
        start = time.perf_counter()
        child = subprocess.Popen(command, env=environment, cwd=empty, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"the script failed: {command}")
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20


def errors(job, folder):
    """Return our error and that of the plain script, in L2 or in the numbers that they give."""
    finer = job._replace(alpha=job.alpha * 8 // 2 ** (job.dim - 1))
    values = []
    for run in (job, "ours"), (job, "plain"), (finer, "plain"):
        process(*run, folder, folder / "values.npy")
        values.append(np.load(folder / "values.npy"))
    *results, reference = values
    return [np.linalg.norm(x - reference) / np.linalg.norm(reference) for x in results]


def row(name, job, folder, options):
    """Time a job, and return the entries of its row in the table."""
    np.save(folder / "A.npy", medium(job))
    is_first = "first" in name
    runs = [("ours", HERE.parent), ("plain", HERE.parent)]
    if is_first:
        runs[1] = "ours", options.release
    if options.ours or runs[1][1] is None:
        runs.pop()
    if not is_first:
        process(job, "ours", folder)  # This compiles the kernels and the forms.
    turns = [
        [process(job, who, folder, package=package, is_first=is_first) for who, package in runs]
        for _ in range(options.turns)
    ]
    columns = np.median(turns, 0).T
    entries = [name, f"{job.pixels}", *(" / ".join(f"{x:.3g}" for x in pair) for pair in columns)]
    if len(runs) == 2:
        entries.append(f"**{statistics.median(peer[0] / ours[0] for ours, peer in turns):.3g}**")
    if options.errors and not is_first and job.script != "command":
        entries.append(" / ".join(f"{100 * error:.2g}" for error in errors(job, folder)))
    return entries


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--sizes", nargs="+", type=float, default=[1])
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--errors", action="store_true")
    parser.add_argument("--ours", action="store_true", help="leave out the peers")
    parser.add_argument("--release", type=lambda text: Path(text).resolve())
    options = parser.parse_args()
    print("Each pair is ours / the peer.\n")
    print("| Job | Pixels a side | Time, s | Processor, s | Peak, GB | Times faster | Error, % |")
    print("| --- " * 7 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for name, job in JOBS.items():
            for size in options.sizes * any(word in name for word in options.words):
                entries = row(name, job.scaled(size), Path(folder), options)
                print("|", " | ".join(entries), "|", flush=True)


if __name__ == "__main__":
    main()
