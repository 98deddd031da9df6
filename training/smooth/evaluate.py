"""The conductivity of smooth media from their scans, against the reference, in percent.

python -m training.smooth.evaluate 3               the families that training never saw
python -m training.smooth.evaluate 3 --validation  new media of its own families, to fit the doubts
"""

import argparse
import itertools
import json
import math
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
_PARTS = {2: 6, 3: 3}
_KEPT = Path("data/smooth_references.json")


class Case(NamedTuple):
    family: str
    size: float
    material: media.Material
    exact: float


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


def cases(dim: int, validation: bool) -> Iterator[Case]:
    """Yield media that conduct, with their references. Those are kept for the next run."""
    families = list(media.FAMILIES) if validation else testing_media.FAMILIES
    kept = json.loads(_KEPT.read_text()) if _KEPT.exists() else {}
    for (number, family), size, worse in itertools.product(enumerate(families), SIZES, (0, 0.01)):
        rng = np.random.default_rng([2 + validation, number, int(size), int(100 * worse)])
        shape = family(rng, dim, SIDE[dim], size)
        values = rng.permutation([worse, 1]).tolist() if validation else [worse, 1]
        material = media.Material([shape], values)
        key = f"{family.__name__} {dim} {size} {worse}"
        if key not in kept:
            _, flux = reference.extrapolated(material, (SIDE[dim],) * dim, _PARTS[dim])
            kept[key] = flux[-1].mean()
            _KEPT.parent.mkdir(exist_ok=True)
            _KEPT.write_text(json.dumps(kept))
        if kept[key] > 0.01:
            yield Case(family.__name__, size, material, kept[key])


def voxel_volumes(A: Array) -> float:
    """Solve as TauFactor does, by finite volumes on the pixels."""
    if not volumes.spans(A):
        return 0.0
    return volumes.Volumes(A, (A.ndim - 1,), corrected=False).flow().conductivity


def errors(case: Case, dim: int) -> dict[str, float]:
    """Find the relative error of each way, and for ours the estimate too."""
    found = {}
    for name, scan in scans(case.material, (SIDE[dim],) * dim).items():
        found[name] = nh.effective_conductivity(scan)[0, 0] / case.exact - 1
        found[f"{name} estimate"] = nh.resolution_error(scan)[0]
        found[f"{name} as blocks"] = (
            scan.values.mean() / nh.tortuosity(scan.values) / case.exact - 1
        )
        found[f"{name} by volumes"] = voxel_volumes(scan.values) / case.exact - 1
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dim", type=int, choices=[2, 3])
    parser.add_argument("--validation", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = [(case, errors(case, args.dim)) for case in cases(args.dim, args.validation)]
    for name in ("samples", "means", "noisy"):
        ways = [f"{name} by volumes", f"{name} as blocks", name]
        print(f"\n| Family | {' | '.join(ways)} | at sizes {SIZES}, for 0 and 0.01 |")
        for family, group in itertools.groupby(rows, lambda row: row[0].family):
            table = 100 * np.array([[found[way] for way in ways] for _, found in group])
            spans = [f"{low:+.1f} to {high:+.1f}" for low, high in np.sort(table, 0)[[0, -1]].T]
            print(f"| {family} | {' | '.join(spans)} | {table[:, -1].round(1).tolist()} |")
        ratios = np.array([found[f"{name} estimate"] / abs(found[name]) for _, found in rows])
        covered = np.count_nonzero(ratios >= 1)
        rms = 100 * math.sqrt(np.mean([found[name] ** 2 for _, found in rows]))
        print(f"rms {rms:.2f}. The estimate covers {covered} of {len(rows)},", end=" ")
        print(f"and is {np.nanmedian(ratios):.1f} times the error at the median")


if __name__ == "__main__":
    main()
