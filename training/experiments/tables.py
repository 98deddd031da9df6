"""Rebuild tables or plots of docs/experiments.md. Runs that are missing are trained first.

python -m training.experiments main
"""

import argparse
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from torch.utils.flop_counter import FlopCounterMode

from nhcsr_fenics.model.trainable import Lifted

from .. import solves, testing_media, train
from ..metrics import markdown, percent
from ..paper import task as paper
from . import figures, methods, published
from .study import LABELS, RIVALS, SEEDS, Study

ALPHAS = (2, 4, 8, 16, 32, 64)
COMPARED = ["bicubic", "rescaled", "pixel grid", *RIVALS, *SEEDS, "paper", "lifted"]


def _image_scores(scores: dict[str, float], with_mae: bool = False) -> str:
    mse = f"{1e3 * scores['MSE']:.3g}" if scores["MSE"] > 1e-12 else "0"
    return f"{mse} / {scores['SSIM']:.3f}" + f" / {1e3 * scores['MAE']:.1f}" * with_mae


def _printed(figures: tuple[float, ...]) -> str:
    return " / ".join(f"{figure:g}" for figure in figures)


def main_table(study: Study) -> str:
    """MSE in 1e-3 / SSIM on random media, by alpha."""
    rows = [
        [LABELS[name]]
        + [
            "" if "." in name and alpha > 16 else _image_scores(study.scores(name, "random", alpha))
            for alpha in ALPHAS
        ]
        for name in COMPARED
    ]
    rows += [
        [f"*Printed: {LABELS[name]}*", *map(_printed, row)] for name, row in published.MAIN.items()
    ]
    return markdown(["Method", *map(str, ALPHAS)], rows)


def families(study: Study) -> str:
    """At alpha 16: more metrics on random media, and L2 / energy errors in % by family."""
    rows = []
    for name in ["coarse", *(name for name in COMPARED if "." not in name)]:
        scores = [study.scores(name, family, 16) for family in study.media]
        more = f"{1e3 * scores[0]['MAE']:.3g} / {scores[0]['PSNR']:.1f}"
        rows.append([LABELS[name], more, *(percent(s["L2"], s["energy"]) for s in scores)])
    return markdown(["Method", "random: MAE in 1e-3 / PSNR", *study.media], rows)


def _ablation(study: Study, names: list[str]) -> str:
    rows = [
        [
            LABELS[name],
            *(_image_scores(study.scores(name, "random", alpha), True) for alpha in (4, 8)),
        ]
        + [percent(study.scores(name, "mixtures", 8)["L2"])]
        + ([*map(_printed, published.ABLATIONS.get(name, []))] or ["", ""])
        for name in [*names, *SEEDS, "lifted"]
    ]
    return markdown(
        ["Variant", "alpha 4", "alpha 8", "Mixtures, L2 in %", "*Printed, 4*", "*Printed, 8*"], rows
    )


def encodings(study: Study) -> str:
    """MSE in 1e-3 / SSIM / MAE in 1e-3, by coordinate encoding. NH-CSR has Gabor's."""
    return _ablation(study, ["plain", "sinusoid", "ipe", "lte-encoding"])


def modules(study: Study) -> str:
    """The same by module. NH-CSR is multiscale, with L1 + cosine, and sees A."""
    return _ablation(study, ["liif", "single-l1", "single", "multi-l1", "no-a"])


def _cost(name: str) -> list[str]:
    """Parameters, the network's FLOPs, and the growth of peak memory, in a process of its own."""
    if name == "lifted":
        network: torch.nn.Module = Lifted()
        method = methods.FIXED[name]
    else:
        rival = paper.task("cpu", **dict(map(train.option, methods.RUNS[name]))).network
        network, method = rival, methods.learned(rival)
    (A,) = testing_media.paper_media(1)["random"]
    coarse = solves.coarse(A, 32)
    method(A[:64, :64], coarse[:17, :17], 128)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    method(A, coarse, 512)
    growth = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    with FlopCounterMode(display=False) as counter:
        method(A, coarse, 512)
    parameters = sum(parameter.numel() for parameter in network.parameters())
    return [f"{parameters:,}", f"{counter.get_total_flops() / 1e9:.2g}", f"{growth / 1e3:.0f}"]


def cost(study: Study) -> str:
    """One correction at alpha 16."""
    names = [*RIVALS, "nhcsr", "swin", "lifted"]
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        rows = [
            [LABELS[name], *found]
            for name, found in zip(names, pool.map(_cost, names), strict=True)
        ]
    return markdown(["Network", "Parameters", "GFLOP in torch", "Peak memory added, MB"], rows)


TABLES = {
    "main": main_table,
    "families": families,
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
    parser.add_argument("--steps", type=int, default=1200, help="of each short run")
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
