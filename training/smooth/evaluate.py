"""The conductivity of smooth media from their scans, against the reference, in percent.

python -m training.smooth.evaluate 3               the families that training never saw
python -m training.smooth.evaluate 3 --validation  new media of its own families, to fit the doubts
"""

import argparse
import itertools
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

import nhcsr_fenics as nh
from nhcsr_fenics.runtime.arrays import Array

from .. import finite_volumes as volumes
from . import media, reference, testing_media

SIDE = {2: 96, 3: 24}
SIZES = (3.0, 4.5, 6.0, 8.0)
SCANNERS = {
    f"{blur}, {level:.0%}, {grain}": (blur, level, grain)
    for blur, level, grain in [
        (0.5, 0.1, 0),
        (1, 0.05, 1),
        (1, 0.1, 0),
        (1, 0.1, 1),
        (1.5, 0.02, 0),
        (1.5, 0.1, 0),
        (1.5, 0.1, 1),
    ]
}
"""The arguments of `degraded` with which the wide media are scanned too."""
_PARTS = {2: 6, 3: 3}
"""The reference's coarser cells in a pixel. Validation takes one fewer."""
_KEPT = Path("data/smooth_references.json")


class Case(NamedTuple):
    """A medium with its conductivity, and whether its necks and gaps are 3 pixels wide or more."""

    family: str
    size: float
    material: media.Material
    exact: float
    is_wide: bool


def degraded(means: Array, blur: float, level: float, grain: float, seed: int = 0) -> nh.Scan:
    """Blur the means of two phases, and add noise.

    Args:
        means: Their least and their largest value are the phases.
        blur, grain: The standard deviations in pixels of the filters on the means and the noise.
        level: The standard deviation of the noise, as a part of the contrast.
        seed: Of the noise.
    """
    worse, better = float(means.min()), float(means.max())
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=means.shape), grain)
    grey = ndimage.gaussian_filter(means, blur) + level * (better - worse) * noise / noise.std()
    return nh.Scan(grey, pixels="means", phases=(worse, better))


def scans(material: media.Material, pixels: tuple[int, ...]) -> dict[str, nh.Scan]:
    """Scan a medium: its samples, its means from 6 points a side, and those blurred and noisy."""
    dim = len(pixels)
    samples = material.at(media.centres(pixels, [1.0] * dim, [0] * dim))
    fine = material.at(media.centres([6 * n for n in pixels], [1 / 6] * dim, [0] * dim))
    means = volumes.coarsened(fine, pixels)
    low, high = sorted(material.values)
    noise = np.random.default_rng(0).normal(0, 0.05 * (high - low), pixels)
    noisy = (ndimage.gaussian_filter(means, 1.0) + noise).clip(low, high)
    return {
        "samples": nh.Scan(samples, pixels="samples"),
        "means": nh.Scan(means.clip(low, high), pixels="means"),
        "noisy": nh.Scan(noisy, pixels="means"),
    }


def _annealed(family: media.Family) -> media.Family:
    """Make a family in which few necks and gaps are thinner than its size."""

    def wide_family(rng: np.random.Generator, dim: int, side: float, size: float) -> media.Shape:
        return media.annealed(rng, dim, side, family(rng, dim, side, 1.5 * size), size)

    wide_family.__name__ = f"annealed {family.__name__}"
    return wide_family


_TRAINED = [*media.FAMILIES, *media.SPARSE_FAMILIES]
_ANNEALED = [_annealed(family) for family in _TRAINED]
_GROUPS = {
    False: [testing_media.FAMILIES, testing_media.WIDE_FAMILIES, testing_media.BLIND_FAMILIES],
    True: [_TRAINED, _ANNEALED],
}
"""The groups of families that are reported apart, for the test and for the validation."""
_WIDE_FROM = testing_media.WIDE_FROM | dict.fromkeys(_TRAINED, 6.0) | dict.fromkeys(_ANNEALED, 3.0)
"""The size from which a family is scanned by the `SCANNERS` too."""


def _materials(dim: int, validation: bool) -> Iterator[tuple[media.Family, float, media.Material]]:
    """Yield the media of the test or of the validation, each with its family and its size."""
    for number, family in enumerate(itertools.chain(*_GROUPS[validation])):
        sizes = sorted({*SIZES, max(_WIDE_FROM[family], SIZES[-1])})
        for size, worse in itertools.product(sizes, (0, 0.01)):
            rng = np.random.default_rng([2 + validation, number, int(size), int(100 * worse)])
            shape = family(rng, dim, SIDE[dim], size)
            values = [worse, 1]
            if validation:
                values = rng.permutation(values).tolist()
            yield family, size, media.Material([shape], values)


def cases(dim: int, validation: bool) -> Iterator[Case]:
    """Yield media that conduct, with their references. Those are kept for the next run."""
    kept = json.loads(_KEPT.read_text()) if _KEPT.exists() else {}
    for family, size, material in _materials(dim, validation):
        key = f"{family.__name__} {dim} {size} {min(material.values)}"
        if key not in kept:
            _, flux = reference.extrapolated(material, (SIDE[dim],) * dim, _PARTS[dim] - validation)
            kept[key] = flux[-1].mean()
            _KEPT.parent.mkdir(exist_ok=True)
            _KEPT.write_text(json.dumps(kept))
        if kept[key] > 0.01:
            yield Case(family.__name__, size, material, kept[key], size >= _WIDE_FROM[family])


def voxel_volumes(A: Array) -> float:
    """Solve as TauFactor does, by finite volumes on the pixels."""
    if not volumes.spans(A):
        return 0.0
    return volumes.Volumes(A, (A.ndim - 1,), corrected=False).flow().conductivity


def errors(case: Case, dim: int) -> dict[str, float]:
    """Find the relative error of each way, and for ours the estimate too."""
    by_name = scans(case.material, (SIDE[dim],) * dim)
    if case.is_wide:
        for seed, (name, setting) in enumerate(SCANNERS.items(), int(1e6 * case.exact)):
            by_name[name] = degraded(by_name["means"].values, *setting, seed)
    K = {}
    estimates = {}
    for name, scan in by_name.items():
        flow = nh.flow(scan, "x", tol=1e-3)
        K[name] = flow.conductivity
        estimates[f"{name} estimate"] = flow.estimate_error()
        blocks = scan.values
        if name in SCANNERS:
            worse, better = sorted(case.material.values)
            blocks = np.where(blocks > (worse + better) / 2, better, worse)
        K[f"{name} as blocks"] = nh.flow(blocks, "x", tol=1e-3).conductivity
    K["samples by volumes"] = voxel_volumes(by_name["samples"].values)
    return {name: value / case.exact - 1 for name, value in K.items()} | estimates


def _span(values: list[float]) -> str:
    return f"{100 * min(values):+.1f} to {100 * max(values):+.1f}"


def _coverage(rows: list[dict[str, float]], names: list[str]) -> str:
    """Describe the errors of some ways, and how the estimates compare with them."""
    pairs = [(row[name], row[f"{name} estimate"]) for row in rows for name in names]
    error, estimate = np.abs(pairs).T
    return (
        f"median {100 * np.median(error):.2f}, largest {100 * error.max():.1f}. The estimate "
        f"covers {np.sum(estimate >= error)} of {len(error)}, and is "
        f"{np.nanmedian(estimate / error):.1f} times the error at the median"
    )


def report(results: list[tuple[Case, dict[str, float]]]) -> None:
    """Print the manual's tables for some cases, each with its `errors`."""
    kinds = ["samples", "means", "noisy"]
    ways = ["samples by volumes", *(way for kind in kinds for way in (f"{kind} as blocks", kind))]
    print(f"| Family | {' | '.join(ways)} |")
    for family, group in itertools.groupby(results, lambda result: result[0].family):
        rows = [row for case, row in group if case.size in SIZES]
        print(f"| {family} | {' | '.join(_span([row[way] for row in rows]) for way in ways)} |")
    for kind in kinds:
        print(f"{kind}: {_coverage([row for _, row in results], [kind])}")
    wide = [row for case, row in results if case.is_wide]
    if not wide:
        return
    for kind in kinds:
        print(f"{kind}, wide: {_coverage(wide, [kind])}")
    print("| Blur, noise, grain | Threshold | Means | Median | Beyond |")
    for name in SCANNERS:
        ways = [f"{name} as blocks", name]
        blocks, ours = np.abs([[row[way] for row in wide] for way in ways])
        spans = " | ".join(_span([row[way] for row in wide]) for way in ways)
        beyond = np.sum(ours > np.maximum(blocks, 0.03))
        print(f"| {name} | {spans} | {100 * np.median(ours):.1f} | {beyond} of {len(wide)} |")
    print(f"All of those: {_coverage(wide, list(SCANNERS))}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dim", type=int, choices=[2, 3])
    parser.add_argument("--validation", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    results = [(case, errors(case, args.dim)) for case in cases(args.dim, args.validation)]
    for families in _GROUPS[args.validation]:
        names = [family.__name__ for family in families]
        if group := [(case, row) for case, row in results if case.family in names]:
            report(group)


if __name__ == "__main__":
    main()
