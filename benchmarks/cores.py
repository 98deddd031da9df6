"""One process on all cores, beside an earlier commit; and each stage beside its floor.

python benchmarks/cores.py FOLDER [--before 6a5334a] [--only TASK ...]

A floor is the bytes that a stage must touch, over the measured bandwidth of all cores.
"""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from launch import HERE, work
from report import ms, spread, table
from timing import medium, rock, timed

import nhcsr_fenics as nh
from training import testing_media


def tasks(folder):
    """By name: the kind of call, and its image."""
    berea, electrode = (A[:128, :128, :128] for A in testing_media.volumes(folder).values())
    return {
        "Berea's pores": ("tortuosity", berea == 100),
        "The electrode's phases": ("tortuosity", electrode),
        "Random, 384²": ("medium", medium(384, 0)),
        "Rock, 384², 100": ("medium", rock(384, 0, 1e2)),
        "Rock, 384², 1e7": ("medium", rock(384, 0, 1e7)),
        "A field of Berea's pores": ("field", berea == 100),
    }


def bandwidth():
    """The bytes a second that all cores read and write in a copy."""
    cores = len(os.sched_getaffinity(0))
    source, target = np.ones((2, cores, 2**25))
    with ThreadPoolExecutor(cores) as pool:
        seconds = min(timed(lambda: list(pool.map(np.copyto, target, source))) for _ in range(5))
    return 2 * source.nbytes / seconds


def checked_out(commit):
    """A folder with that commit's files. It is kept, with its compiled kernels."""
    folder = HERE.parent / "out" / commit
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", commit], cwd=HERE.parent)
        folder.mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def turns(kind, path, trees, count):
    """Each tree's runs, which alternate."""
    runs = [
        [work("one_call.py", 1, kind, path, threads="", PYTHONPATH=str(tree)) for tree in trees]
        for _ in range(count)
    ]
    return list(zip(*runs, strict=True))


def cost_of_contrast(pixels):
    """The times of a new rock at a contrast of 1e7 over those at 100, in turns."""
    calls = []
    for contrast in (1e7, 1e2):
        A = rock(pixels, 0, contrast)
        calls.append(functools.partial(nh.correct, nh.solve_coarse(A, pixels // 4), A, 16))
    high, low = np.transpose([[timed(call) for call in calls] for _ in range(26)][1:])
    return [f"{pixels}²", spread(high / low, 2), f"{ms(np.median(high))} / {ms(np.median(low))}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("media", type=Path, help="a folder with the public scans")
    parser.add_argument("--before", default="6a5334a", help="the commit to compare with")
    parser.add_argument("--only", nargs="*", default=[""], help="parts of the tasks' names")
    parser.add_argument("--turns", type=int, default=5)
    args = parser.parse_args()
    speed = bandwidth()
    gains, stages = [], []
    with tempfile.TemporaryDirectory() as folder:
        earlier = checked_out(args.before)
        for name, (kind, A) in tasks(args.media).items():
            if not any(part in name for part in args.only):
                continue
            np.save(path := Path(folder, "A.npy"), A)
            both = turns(kind, path, [earlier, HERE.parent], args.turns)
            before, now = (np.array([run["seconds"] for run in runs]) for runs in both)
            times = f"{ms(np.median(now))} / {ms(np.median(before))}"
            memory = " / ".join(f"{runs[-1]['growth'] / A.size:.0f}" for runs in both[::-1])
            gains.append([name, spread(before / now, 2), times, memory])
            print(*gains[-1], file=sys.stderr)
            found = []
            for stage, touched in both[1][0]["bytes"].items():
                seconds = np.median([run["stages"][stage] for run in both[1]])
                found.append(f"{stage} {ms(seconds)} ({ms(touched / speed)})")
            stages.append([name, ", ".join(found)])
    table(
        f"Beside {args.before}", ["Task", "Times faster", "Now / then, ms", "Bytes a pixel"], gains
    )
    table(f"Stages in ms, with their floors at {speed / 1e9:.0f} GB/s", ["Task", "Stages"], stages)
    contrasts = [cost_of_contrast(pixels) for pixels in (128, 256, 384)]
    table("A contrast of 1e7 over one of 100", ["Pixels", "Factor", "Times, ms"], contrasts)
