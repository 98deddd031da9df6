"""Rebuild the tables or plots of the experiments. Runs that are missing are trained first.

python -m training.experiments main
"""

import argparse
from pathlib import Path

import numpy as np

from nhcsr_fenics.runtime.arrays import Array

from ..metrics import markdown, percent
from . import figures, published
from .cost import sizes, times
from .study import ENCODINGS, LABELS, RIVALS, Study

ALPHAS = (2, 4, 8, 16, 32, 64)
COMPARED = ["bicubic", "rescaled", "pixel grid", *RIVALS, "nhcsr", "paper", "lifted"]
_SHOWN = {"MSE": (1e3, ".3g"), "SSIM": (1, ".3f"), "MAE": (1e3, ".1f"), "L2": (100, ".3g")}
"""Each metric's factor and format."""


def _figure(scores: dict[str, Array], metric: str) -> str:
    """The mean over seeds, and half their range to the same digit."""
    factor, style = _SHOWN[metric]
    values = np.round(factor * scores[metric], 9)
    mean = format(values.mean(), "#" * (len(values) > 1) + style)
    digits = len(mean.partition(".")[2])
    return mean + f" ± {np.ptp(values) / 2:.{digits}f}" * (len(values) > 1)


def _errors(scores: dict[str, Array]) -> str:
    return percent(scores["L2"].mean(), scores["energy"].mean())


def main_table(study: Study) -> str:
    """On random media, by alpha: MSE in 1e-3, and then SSIM."""
    tables = []
    for k, metric in enumerate(("MSE", "SSIM")):
        rows = [
            [LABELS[name], *(_figure(study.by_seed(name, "random", a), metric) for a in ALPHAS)]
            for name in COMPARED
        ]
        rows += [
            [f"*Printed: {LABELS[name]}*", *(f"{pair[k]:g}" for pair in row)]
            for name, row in published.MAIN.items()
        ]
        tables.append(markdown([metric, *map(str, ALPHAS)], rows))
    return "\n".join(tables)


def families(study: Study) -> str:
    """At alpha 16: more metrics on random media, and L2 / energy errors in % by family."""
    rows = []
    for name in ["coarse", *COMPARED]:
        scores = [study.by_seed(name, family, 16) for family in study.media]
        more = f"{1e3 * scores[0]['MAE'].mean():.3g} / {scores[0]['PSNR'].mean():.1f}"
        rows.append([LABELS[name], more, *map(_errors, scores)])
    return markdown(["Method", "random: MAE in 1e-3 / PSNR", *study.media], rows)


def transfer(study: Study) -> str:
    """L2 errors in % at alpha 16, after training on mixed media or on random ones alone."""
    rows = [
        [LABELS[name], *(_figure(study.by_seed(name, family, 16), "L2") for family in study.media)]
        for name in ("coarse", "rescaled", "nhcsr", "random-only")
    ]
    return markdown(["Method", *study.media], rows)


def _ablation(study: Study, names: list[str]) -> str:
    rows = []
    for name in [*names, "nhcsr"]:
        row = [LABELS[name]]
        for alpha in (4, 8):
            scores = study.by_seed(name, "random", alpha)
            row.append(" / ".join(_figure(scores, metric) for metric in ("MSE", "SSIM", "MAE")))
        row.append(_figure(study.by_seed(name, "mixtures", 8), "L2"))
        printed = published.ABLATIONS.get(name, [(), ()])
        rows.append(row + [" / ".join(f"{figure:g}" for figure in each) for each in printed])
    return markdown(
        ["Variant", "alpha 4", "alpha 8", "Mixtures, L2 in %", "*Printed, 4*", "*Printed, 8*"], rows
    )


def encodings(study: Study) -> str:
    """MSE in 1e-3 / SSIM / MAE in 1e-3, by coordinate encoding. NH-CSR has Gabor's."""
    return _ablation(study, ENCODINGS)


def modules(study: Study) -> str:
    """MSE in 1e-3 / SSIM / MAE in 1e-3, by module. NH-CSR is multiscale, with L1 + cosine."""
    return _ablation(study, ["liif", "single-l1", "single", "multi-l1", "no-a", "swin"])


def cost(study: Study) -> str:
    """One correction at alpha 16, and one training step. Times are multiples of NH-CSR's."""
    names = [*RIVALS, "nhcsr", "swin", "lifted"]
    found, (correction, step) = sizes(names), times(names, "nhcsr")
    rows = [
        [
            LABELS[name],
            f"{parameters:,}",
            f"{flops / 1e9:.0f}",
            f"{memory / 1e6:.0f}",
            f"{correction[name]:.2g}",
            f"{step[name]:.2f}" if name in step else "",
        ]
        for name, (parameters, flops, memory) in zip(names, found, strict=True)
    ]
    header = ["Network", "Parameters", "GFLOP in torch", "Peak memory added, MB"]
    return markdown([*header, "Time of a correction", "Time of a step"], rows)


TABLES = {
    "main": main_table,
    "families": families,
    "transfer": transfer,
    "encodings": encodings,
    "modules": modules,
    "cost": cost,
}
FIGURES = {"plots": figures.save, "soil": figures.save_soil}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", nargs="+", choices=[*TABLES, *FIGURES])
    parser.add_argument("--data", type=Path, default=Path("data/paper.h5"))
    parser.add_argument("--runs", type=Path, default=Path("runs/short"))
    parser.add_argument("--steps", type=int, default=4800, help="of each run")
    parser.add_argument("--count", type=int, default=8, help="random test media")
    parser.add_argument("--media", type=Path, help="a folder with the public scans")
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for plots")
    args = parser.parse_args()
    study = Study(args.data, args.runs, args.steps, args.count, args.media)
    for what in args.what:
        if what in FIGURES:
            FIGURES[what](study, args.out)
        else:
            print(TABLES[what].__doc__, TABLES[what](study), sep="\n\n", flush=True)
