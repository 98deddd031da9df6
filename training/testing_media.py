"""Media for reporting only. Nothing is trained or selected on them."""

from pathlib import Path

import numpy as np
import tifffile
from numpy.typing import NDArray

import nhcsr_fenics as nh
from nhcsr_fenics.runtime.arrays import Array

from . import media

PIXELS = 128
_STREAM = 2
"""Data sets draw training media from stream 0 and validation media from stream 1."""


def drawn(
    pattern: media.Pattern, count: int, contrast: float = 100, pixels: int = PIXELS, dim: int = 2
) -> list[Array]:
    return [
        contrast ** pattern(np.random.default_rng([0, _STREAM, k]), (pixels,) * dim)
        for k in range(count)
    ]


def _patterns(period: int) -> dict[str, np.ndarray]:
    y, x = np.indices((PIXELS, PIXELS)) + 0.5
    return {
        "checkerboard": (2 * x // period + 2 * y // period) % 2 > 0,
        "wave": (y + period / 2 * np.sin(np.pi * x / (1.5 * period))) % period < period / 2,
        "stripes": (x + y) % period < period / 2,
    }


def paper_media(random_count: int) -> dict[str, list[Array]]:
    """The paper's kinds of test media. It gives pictures only, so the formulas are ours."""
    mixtures = []
    for k in range(13):
        # Four rectangles around a random point, each with a pattern, period and direction.
        rng = np.random.default_rng([1, _STREAM, k])
        y, x = np.indices((PIXELS, PIXELS)) > rng.integers(32, 96, (2, 1, 1))
        kinds = rng.permutation([0, 1, 2, int(rng.integers(3))])
        parts = [
            np.rot90(list(_patterns(int(rng.integers(4, 21))).values())[kind], rng.integers(4))
            for kind in kinds
        ]
        mixtures.append(100.0 ** np.choose(2 * y + x, parts))
    plain = {name: [100.0**pattern] for name, pattern in _patterns(12).items()}
    return {"random": drawn(media.random, random_count)} | plain | {"mixtures": mixtures}


def scans(folder: Path) -> dict[str, Array]:
    """The whole public scans that docs/measurements/accuracy.md credits."""
    return {
        "Berea": nh.read_coefficient(folder / "berea.png", phases={0: 100, 255: 1}),
        "soil": nh.read_coefficient(folder / "soil.tif", threshold=128, phases=(100, 1)),
        "electrode": nh.read_coefficient(folder / "electrode.png", phases={0: 100, 85: 1, 170: 10}),
    }


def volumes(folder: Path) -> dict[str, NDArray[np.uint8]]:
    """The public volumes, with the phases of their slices."""
    phases = {"Berea": [100, 0, 0, 1], "electrode": [100, 1, 10]}
    return {
        name: np.array(A, np.uint8)[tifffile.imread(folder / f"{name.lower()}3d.tif") // 85]
        for name, A in phases.items()
    }


def crops(folder: Path) -> dict[str, list[Array]]:
    """The four corner crops of each scan."""
    ends = np.s_[:PIXELS], np.s_[-PIXELS:]
    return {name: [A[j, i] for j in ends for i in ends] for name, A in scans(folder).items()}
