"""Time `correct` beside tuned fine solves, print the tables of docs/speed.md, and draw its figure.

python benchmarks/speed.py [--quick]

Each rank gets one thread. Run it on an idle machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from report import draw, report

HERE = Path(__file__).parent


def work(script, ranks, *arguments):
    print("running", script, *arguments[:2], "on", ranks, "rank(s)", file=sys.stderr)
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(HERE.parent)}
    command = ["mpirun", "-n", str(ranks), sys.executable, str(HERE / script), *map(str, arguments)]
    out = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(out or "null")


def cold(who, ranks):
    start = time.perf_counter()
    work("cold.py", ranks, who)
    return time.perf_counter() - start


def measure(quick):
    alphas = (16,) if quick else (16, 8, 32, 64)
    sizes = [(128, alpha) for alpha in sorted(alphas)]
    sizes += [(pixels, 16) for pixels in ((256,) if quick else (256, 512, 1024, 2048))]
    results = {"compare": [], "rock": [], "stages": [], "cold": []}
    for ranks in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            for alpha in alphas:
                media = 7 if alpha == 16 else 3
                rounds = work("compare.py", ranks, alpha, media, Path(folder) / "random")
                results["compare"].append([alpha, ranks, rounds])
            for contrast in () if quick else (1e4, 1e2, 1e6):
                rounds = work("compare.py", ranks, 16, 3, Path(folder) / "rock", contrast)
                results["rock"].append([contrast, ranks, rounds])
        results["stages"] += [[*size, ranks, work("stages.py", ranks, *size)] for size in sizes]
        times = np.median([[cold(who, ranks) for who in ("ours", "peer")] for _ in range(3)], 0)
        results["cold"].append([ranks, *times])
    results["scaling"] = None if quick else work("scaling.py", 2)
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="alpha 16 and small images only")
    parser.add_argument(
        "--out", type=Path, default=Path("out"), help="for speed.json and speed.png"
    )
    args = parser.parse_args()
    results = measure(args.quick)
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "speed.json").write_text(json.dumps(results))
    report(results)
    draw(results, args.out / "speed.png")
