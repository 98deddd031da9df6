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
from matplotlib.figure import Figure

HERE = Path(__file__).parent
TASKS = ("new medium", "with mesh", "new u_h", "tol=1e-6")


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
    results = {"compare": [], "stages": [], "cold": []}
    for ranks in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            for alpha in alphas:
                rounds = work(
                    "compare.py", ranks, alpha, 5 if alpha <= 16 else 3, Path(folder) / "tuning"
                )
                results["compare"].append([alpha, ranks, rounds])
        results["stages"] += [[*size, ranks, work("stages.py", ranks, *size)] for size in sizes]
        times = np.median([[cold(who, ranks) for who in ("ours", "peer")] for _ in range(3)], 0)
        results["cold"].append([ranks, *times])
    return results


def table(title, header, rows):
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")


def ms(seconds):
    return f"{1e3 * seconds:.0f}" if seconds >= 0.01 else f"{1e3 * seconds:.1f}"


def with_error(results):
    seconds, *_, energy = np.median(results, 0)
    return f"{ms(seconds)} ({energy:.1%})"


def fastest(one_round, task, kind=""):
    times = [
        peer[task]
        for name, peer in one_round["peers"].items()
        if name.startswith(kind) and task in peer
    ]
    return min(times, default=np.nan)


def report(results):
    compare = sorted(results["compare"])
    rows = []
    for alpha, ranks, rounds in compare:
        row = [alpha, ranks]
        for task in TASKS:
            ours, peer = np.transpose([[one["ours"][task], fastest(one, task)] for one in rounds])
            row.append(f"**{np.median(peer / ours):.1f}** ({ms(np.median(ours))})")
        rows.append(row)
    table("Times faster than the fastest peer (our time in ms)", ["alpha", "Ranks", *TASKS], rows)

    for alpha, ranks, rounds in compare:
        if alpha == 16:
            ratio = np.median([one["ours"]["untuned"] for one in rounds])
            print(f"\nMesh, assembly and GAMG to 1e-2 on {ranks} rank(s): {ratio:.0f} times ours")

    kinds, rows = ["geometric multigrid", "GAMG", "PyAMG", "MUMPS"], []
    rivals = list(compare[0][2][0]["rivals"])
    for alpha, ranks, rounds in compare:
        ours = [[one["ours"]["new medium"], one["ours"]["errors"][0]] for one in rounds]
        row = [alpha, ranks, with_error(ours)]
        for kind in kinds:
            times = [t for one in rounds if np.isfinite(t := fastest(one, "new medium", kind))]
            row.append(ms(np.median(times)) if times else "")
        for rival in rivals:
            found = [one["rivals"][rival] for one in rounds if rival in one["rivals"]]
            row.append(with_error(found) if found else "")
        rows.append(row)
    table(
        "A new medium on a known mesh, in ms (energy error)",
        ["alpha", "Ranks", "correct", *kinds, *rivals],
        rows,
    )

    stages = list(results["stages"][0][3]["stages"])
    rows = []
    for pixels, alpha, ranks, r in sorted(results["stages"]):
        times = ms(r["first"]), ms(r["later"]), f"{1e9 * r['later'] / r['nodes']:.0f}"
        memory = f"{r['peak'] / 1e9:.2f}", f"{r['growth'] / r['nodes']:.0f}"
        rows.append([f"{pixels}²", alpha, ranks, *times, *memory, *map(ms, r["stages"].values())])
    header = [
        "Pixels",
        "alpha",
        "Ranks",
        "First call",
        "Later call",
        "ns a node",
        "Peak GB a rank",
        "Bytes a node",
    ]
    table("By size and stage, in ms", header + stages, rows)
    rows = [[ranks, f"{ours:.1f}", f"{peer:.1f}"] for ranks, ours, peer in results["cold"]]
    table("A cold process at alpha 16, in s", ["Ranks", "correct", "geometric multigrid"], rows)


def draw(results, path):
    cases = [case for case in results["compare"] if case[0] in (16, 64) and case[1] == 1]
    figure = Figure((5.5 * len(cases), 4.2), layout="constrained")
    for ax, (alpha, _, rounds) in zip(
        figure.subplots(1, len(cases), squeeze=False)[0], cases, strict=True
    ):
        first, curves = rounds[0], {}
        for name, peer in sorted(first["peers"].items(), key=lambda item: -item[1]["new medium"]):
            curves[name.partition(" #")[0]] = peer
        for name, r in sorted(({"correct": first["ours"]} | curves).items()):
            if name != "PETSc Cholesky":
                style = "ko-" if name == "correct" else ".-"
                ax.loglog(
                    [r["new medium"], r["tol=1e-6"]],
                    np.maximum(r["errors"], 1e-8),
                    style,
                    label=name,
                )
        for (name, (seconds, _, energy)), marker in zip(
            first["rivals"].items(), "sD^", strict=False
        ):
            ax.loglog(seconds, energy, marker, label=name)
        ax.set(
            title=f"alpha {alpha}, one rank",
            xlabel="seconds for a new medium",
            ylabel="energy error (floor 1e-8)",
        )
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path)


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
