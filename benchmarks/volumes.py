"""Time `tortuosity` beside other tools on two cores, and print the tables.

python benchmarks/volumes.py FOLDER [--sizes 64 128]

It needs the extra `peers`, and an idle machine. It goes on from the results in --out.
"""

import argparse
import functools
import itertools
import json
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from launch import work
from report import table

from nhcsr_fenics.runtime.memory import available_memory
from training import finite_volumes, testing_media

PEERS = ("TauFactor", "PoreSpy", "GAMG", "DOLFINx")
ERROR_SIZE = 64
"""The reference has 64 cells a voxel, so fits only this size."""
_TRIED = {"GAMG": {128: 6, 256: 2}, "DOLFINx": {128: 2}}
"""How many of the settings that were fastest at half the size are tried, where not just one."""
_THREADED = {
    "OMP_NUM_THREADS": "2",
    # TauFactor makes a dozen arrays a step. This spares it their page faults.
    "GLIBC_TUNABLES": "glibc.malloc.mmap_max=0:glibc.malloc.trim_threshold=68719476736",
}


class Results:
    """Each is measured once, and kept in a file."""

    def __init__(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        self._path, self._volume = folder / "volumes.json", folder / "volume.npy"
        self.known = json.loads(self._path.read_text()) if self._path.exists() else {}

    def kept(self, key, measure):
        if key not in self.known:
            self.known[key] = measure()
            self._path.write_text(json.dumps(self.known))
        return self.known[key]

    def run(self, key, A, tool, setting=0, ranks=2, threads="1"):
        def measure():
            np.save(self._volume, A)
            launch = functools.partial(work, "volume_tools.py")
            if tool in ("TauFactor", "PoreSpy"):
                return launch(1, tool, self._volume, setting, **_THREADED)
            return launch(ranks, tool, self._volume, setting, threads=threads)

        return self.kept(key, measure)


def tuned(results, name, A, tool):
    """A peer's runs by setting, fastest first. None is started that would not fit the memory."""
    size, settings = len(A), range(6 if tool in _TRIED else 1)
    if tool == "PoreSpy" and A.dtype != bool:
        return {}
    if size > ERROR_SIZE:
        smaller = tuned(results, name, A[: size // 2, : size // 2, : size // 2], tool)
        settings = [
            k for k, run in smaller.items() if 8 * run["growth"] < 0.85 * available_memory()
        ]
        settings = settings[: _TRIED.get(tool, {}).get(size, 1)]
    runs = {k: results.run(f"{name} {size} {tool} {k}", A, tool, k) for k in settings}
    return dict(sorted(runs.items(), key=lambda item: item[1]["seconds"]))


def race(results, name, A):
    """Our runs take turns with the peers'."""
    ours, peers = [], []
    for tool in PEERS:
        ours.append(results.run(f"{name} {len(A)} ours before {tool}", A, "ours", 0, 1, ""))
        peers.append(next(iter(tuned(results, name, A, tool).values()), ""))
    return [ours[0] | {"seconds": np.median([run["seconds"] for run in ours])}, *peers]


def compare(results, volumes, sizes):
    times, memory, errors = [], [], []
    for size, (name, whole) in itertools.product(sizes, volumes.items()):
        runs, label = race(results, name, A := whole[:size, :size, :size]), [name, f"{size}³"]
        own, tau = runs[0]["seconds"], runs[0]["value"]
        if size == ERROR_SIZE:
            exact = functools.partial(finite_volumes.conductivity, 1.0 * A)
            tau = A.mean() / results.kept(f"{name} exact", exact)
        else:
            leads = [r and f"{r['seconds']:.3g} (**{r['seconds'] / own:.1f}**)" for r in runs[1:]]
            times.append([*label, f"{own:.3g}", *leads])
            memory.append(label + [r and f"{r['growth'] / A.size:.0f}" for r in runs])
        errors.append(label + [r and f"{100 * (tau / r['value'] - 1):+.2f}" for r in runs])
    header = ["Volume", "Voxels", "`tortuosity`", *PEERS]
    table("Seconds (times ours)", header, times)
    table("Memory, in bytes a voxel", header, memory)
    table(f"Conductivity, % off the reference at {ERROR_SIZE}³ and else off ours", header, errors)


def scaling(results, pores):
    """Medians of three runs, in turns: one thread, all threads, and two ranks."""
    ways = {"one thread": (1, "1"), "threads": (1, ""), "ranks": (2, "1")}
    rows = []
    for size in (128, 256, 512, 640):
        A = np.pad(pores, (0, 640 - len(pores)), "symmetric")[:size, :size, :size]
        turns = [
            [results.run(f"{size} {way} {k}", A, "ours", 0, *how) for way, how in ways.items()]
            for k in range(3 if size < 512 else 1)
        ]
        one, threads, ranks = np.median([[run["seconds"] for run in turn] for turn in turns], 0)
        run = turns[0][1]
        row = [f"{size}³", f"{run['value']:.4f}", f"{threads:.3g}", f"{1e9 * threads / A.size:.0f}"]
        row += [f"{one / threads:.2f} / {one / ranks:.2f}", f"{run['peak'] / 1e9:.1f}"]
        rows.append(row)
    header = ["Voxels", "Tortuosity", "Seconds", "ns a voxel", "Speed-up, threads / ranks", "GB"]
    table("Berea's pores", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("media", type=Path, help="a folder with the public scans")
    parser.add_argument("--sizes", type=int, nargs="*", default=[64, 128, 256, 512])
    parser.add_argument("--out", type=Path, default=Path("out"), help="for the results")
    args = parser.parse_args()
    results, volumes = Results(args.out), {}
    for name, A in testing_media.volumes(args.media).items():
        volumes |= {f"{name}, pores": A == 100, f"{name}, all phases": A}
    compare(results, volumes, [size for size in args.sizes if size < 512])
    if 512 in args.sizes:
        scaling(results, volumes["Berea, pores"])
