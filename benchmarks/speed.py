"""Time `correct` beside tuned fine solves, print the tables, and draw its figures.

python benchmarks/speed.py [--quick] [--only PART ...]

Each rank gets one thread. Run it on an idle machine.
"""

import argparse
import json
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
from launch import work
from report import draw, report


def cold(ranks):
    """Pairs of times of a whole script: the peer's and ours."""

    def once(who):
        start = time.perf_counter()
        work("cold.py", ranks, who, PYTHONDONTWRITEBYTECODE="")
        return time.perf_counter() - start

    return [[once("peer"), once("ours")] for _ in range(8)][1:]


def runs(quick, tunings):
    """Each part's name, its key in that part, and how it is measured."""
    for ranks in (1, 2):
        for alpha in (16,) if quick else (16, 8, 64):
            arguments = alpha, 5 if alpha == 16 else 1 + (alpha < 16), tunings / f"random.{ranks}"
            yield "compare", [alpha, ranks], partial(work, "compare.py", ranks, *arguments)
        for contrast in () if quick else (1e6, 1e2):
            arguments = 16, 2, tunings / f"rock.{ranks}", contrast
            yield "rock", [contrast, ranks], partial(work, "compare.py", ranks, *arguments)
        for name in () if quick else ("forms", "exact"):
            yield name, [ranks], partial(work, f"{name}.py", ranks)
        for pixels in (128, 256) if quick else (128, 256, 1024):
            yield "stages", [pixels, 16, ranks], partial(work, "stages.py", ranks, pixels, 16)
        yield "cold", [ranks], partial(cold, ranks)
    if not quick:
        yield "scaling", [], partial(work, "scaling.py", 2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="alpha 16 and small images only")
    parser.add_argument("--only", nargs="*", help="measure only these parts, such as rock or cold")
    parser.add_argument("--out", type=Path, default=Path("out"), help="for the results and figures")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    path = args.out / "speed.json"
    # Parts that are not measured again are reported from the last run.
    results = json.loads(path.read_text()) if args.only is not None and path.exists() else {}
    with tempfile.TemporaryDirectory() as folder:
        for part, key, measure in runs(args.quick, Path(folder)):
            if args.only is None or part in args.only:
                others = [row for row in results.get(part, []) if row[:-1] != key]
                results[part] = [*others, [*key, measure()]]
                path.write_text(json.dumps(results))
    report(results)
    draw(results, args.out)
