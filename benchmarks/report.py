"""The tables and the figures of `speed.py`, from what it measured."""

import collections

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from training.metrics import markdown, percent

TASKS = ("new medium", "with mesh", "new u_h", "tol=1e-6")
KINDS = ("geometric multigrid", "GAMG", "PyAMG", "MUMPS")


def table(title, header, rows):
    print(f"\n{title}\n\n{markdown(header, [list(map(str, row)) for row in rows])}")


def ms(seconds):
    return f"{1e3 * seconds:.0f}" if seconds >= 0.01 else f"{1e3 * seconds:.1f}"


def spread(values, digits=1):
    """The median and the quartiles."""
    low, median, high = (f"{v:.{digits}f}" for v in np.percentile(values, [25, 50, 75]))
    return f"**{median}** ({low} to {high})"


def closest(rounds, task, kind=""):
    """The name and the times `[turn, (peer, ours)]` of the peer that we lead by least."""
    times = collections.defaultdict(list)
    for one in rounds:
        for name, tasks in one["peers"].items():
            if name.startswith(kind) and task in tasks:
                times[name] += tasks[task]["times"]
    name = min(times, key=lambda name: np.median(ratios(times[name])), default=None)
    return name, np.array(times.get(name, []))


def ratios(times):
    return np.divide(*np.transpose(times))


def ours(rounds, task):
    """Our median time and energy error."""
    errors = [one["errors"]["new medium" if task == "with mesh" else task][1] for one in rounds]
    return np.median(closest(rounds, task, KINDS[0])[1][:, 1]), np.median(errors)


def rivals(rounds):
    """The median time and energy error of each answer that uses no network."""
    found = [one["rivals"] for one in rounds if "rivals" in one]
    return {name: np.median([one[name] for one in found], 0)[::2] for name in found[0]}


def leads(title, first, cases):
    rows = []
    for key, ranks, rounds in sorted(cases):
        times = " / ".join(ms(ours(rounds, task)[0]) for task in TASKS)
        gains = [spread(ratios(closest(rounds, task)[1])) for task in TASKS]
        rows.append([f"{key:g}", ranks, *gains, times])
    table(title, [first, "Ranks", *TASKS, "Our times, ms"], rows)
    rows = []
    for key, ranks, rounds in sorted(cases):
        if ranks > 1:
            times = closest(rounds, "one process")[1]
            rows.append(
                [f"{key:g}", spread(ratios(times)), " / ".join(map(ms, np.median(times, 0)))]
            )
    table(
        "One process beside the peer on two ranks", [first, "new medium", "Peer / ours, ms"], rows
    )
    for key, ranks, rounds in sorted(cases):
        print(
            f"{key:g}, {ranks} rank(s), closest:", *(closest(rounds, t)[0] for t in TASKS), sep="; "
        )


def times_by_method(cases):
    names, rows = list(rivals(cases[0][2])), []
    for alpha, ranks, rounds in cases:
        found = {"correct": ours(rounds, "new medium")} | rivals(rounds)
        text = {name: f"{ms(seconds)} ({error:.1%})" for name, (seconds, error) in found.items()}
        for kind in KINDS:
            name, times = closest(rounds, "new medium", kind)
            text[kind] = ms(np.median(times[:, 0])) if name else ""
        rows.append([alpha, ranks, *(text.get(name, "") for name in ("correct", *KINDS, *names))])
    header = ["alpha", "Ranks", "correct", *KINDS, *names]
    table("A new medium on a known mesh, in ms (energy error)", header, rows)


def by_stage(cases):
    rows = []
    for pixels, alpha, ranks, r in cases:
        times = ms(r["first"]), ms(r["later"])
        memory = f"{r['peak'] / 1e9:.2f}", f"{r['growth'] / r['nodes']:.0f}"
        rows.append([f"{pixels}²", alpha, ranks, *times, *memory, *map(ms, r["stages"].values())])
    header = ["Pixels", "alpha", "Ranks", "First call", "Later call", "Peak GB a rank"]
    table("By size and stage, in ms", [*header, "Bytes a node", *cases[0][3]["stages"]], rows)


def scaling(turns):
    small, large, large_on_two, small_on_two = np.transpose(turns)
    nodes = (4097 / 1025) ** 2
    growths = large / small / nodes, large_on_two / small_on_two / nodes
    header = ["Time a node, threads", "Time a node, ranks", "Threads over ranks at 1024²"]
    row = [spread(values, 2) for values in (*growths, large / large_on_two)]
    table("From 256² to 1024² pixels, as factors", header, [row])


def stated(cases):
    rows = []
    for ranks, found in sorted(cases):
        for equation, result in found.items():
            name, times = min(result["times"].items(), key=lambda item: np.median(ratios(item[1])))
            times_ms = " / ".join(map(ms, np.median(times, 0)[::-1]))
            kind = name.partition(" #")[0]
            rows.append(
                [equation, ranks, spread(ratios(times)), times_ms, kind, percent(*result["errors"])]
            )
    header = [
        "Problem",
        "Ranks",
        "Times faster",
        "Ours / the peer, ms",
        "Fastest peer",
        "Our error, %",
    ]
    table("Stated problems", header, rows)


def exact_cost(cases):
    rows = [
        [name, ranks, spread(ratios(times), 2), " / ".join(map(ms, np.median(times, 0)))]
        for ranks, found in sorted(cases)
        for name, times in found["cost"].items()
    ]
    table("r = math.inf over the default", ["Medium", "Ranks", "Factor", "Times, ms"], rows)
    found = next(found["iterations"] for _, found in cases if "iterations" in found)
    rows = [
        [name, *(f"{each[k][0]} ({ms(each[k][1])})" if each[k:] else "" for each in found.values())]
        for k, name in enumerate(("Aggregation", "Regular grids"))
    ]
    table("Iterations (ms) by contrast", ["Multigrid", *found], rows)


def cold(cases):
    rows = [
        [ranks, spread(ratios(times), 2), " / ".join(f"{t:.2f}" for t in np.median(times, 0)[::-1])]
        for ranks, times in sorted(cases)
    ]
    table("A cold process at alpha 16", ["Ranks", "Times faster", "Ours / the peer, s"], rows)


def compared(cases):
    leads("Times faster than the fastest peer", "alpha", cases)
    for _, ranks, rounds in cases:
        if pairs := [one["untuned"]["times"][0] for one in rounds if "untuned" in one]:
            print(f"Mesh, assembly and GAMG to 1e-2 on {ranks} rank(s):", spread(ratios(pairs)))
    times_by_method(sorted(cases))


def report(results):
    """Print the tables of the parts that there are."""
    tables = {
        "compare": compared,
        "rock": lambda cases: leads("The same on rock", "Contrast", cases),
        "forms": stated,
        "exact": exact_cost,
        "stages": lambda cases: by_stage(sorted(cases)),
        "cold": cold,
        "scaling": lambda cases: scaling(cases[0][0]),
    }
    for part, show in tables.items():
        if part in results:
            show(results[part])


def draw(results, folder):
    if "compare" in results:
        draw_peers(results, folder / "speed.png")
    for _, found in results.get("exact", []):
        if "curves" in found:
            draw_exact(found["curves"], folder / "exact.png")


def draw_exact(curves, path):
    figure = Figure((12, 4.2), layout="constrained")
    for ax, (title, methods) in zip(figure.subplots(1, 2), curves.items(), strict=True):
        for (name, points), style in zip(methods.items(), ("ko-", "s-", "^-", "D-"), strict=True):
            ax.loglog(*np.transpose(points), style, label=name)
        ax.set(title=title, xlabel="seconds, one rank", ylabel="error of the conductivity")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path)


def draw_peers(results, path):
    """Error against time on one rank, from the default error to 1e-6."""
    cases = [case for case in results["compare"] if case[0] in (16, 64) and case[1] == 1]
    figure, tasks = Figure((5.5 * len(cases), 4.2), layout="constrained"), TASKS[::3]
    axes = figure.subplots(1, len(cases), squeeze=False)[0]
    for ax, (alpha, _, rounds) in zip(axes, cases, strict=True):
        ax.loglog(*np.transpose([ours(rounds, task) for task in tasks]), "ko-", label="correct")
        for kind in KINDS:
            points = []
            for task in tasks:
                name, times = closest(rounds, task, kind)
                if name:
                    error = rounds[0]["peers"][name][task]["error"]
                    points.append([np.median(times[:, 0]), max(error, 1e-8)])
            ax.loglog(*np.reshape(points, (-1, 2)).T, ".-", label=kind)
        for (name, point), marker in zip(rivals(rounds).items(), "sD^", strict=True):
            ax.loglog(*point, marker, label=name)
        ax.set(
            title=f"alpha {alpha}, one rank",
            xlabel="seconds for a new medium",
            ylabel="energy error (floor 1e-8)",
        )
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path)
