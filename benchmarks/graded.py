"""Features below a pixel on graded meshes, as in docs/measurements/accuracy.md.

python -m benchmarks.graded              The standard features, with times.
python -m benchmarks.graded FIRST LAST   The drawn problems with seeds from FIRST up to LAST.

Run it on one rank. The references are plain solves of degree 2 that follow every pixel.
"""

import sys
import time

import numpy as np

import nhcsr_fenics as nh
from tests.support import features
from training.metrics import markdown


def standard() -> None:
    volumes = {f"{name}, 3D": scene for name, scene in features.standard_volumes().items()}
    rows = []
    for name, scene in (features.standard_scenes() | volumes).items():
        p = scene.coarse()
        u_h = features.solved(p)
        alpha = {2: 8, 3: 2}[scene.dim]
        nh.correct(u_h, scene.A, alpha, **p.forms)  # This compiles the forms.
        start = time.perf_counter()
        u = nh.correct(u_h, scene.A, alpha, **p.forms)
        seconds = time.perf_counter() - start
        reference = scene.reference(parts={2: 2, 3: 1}[scene.dim])
        errors = [f"{100 * reference.error(field):.2g}" for field in (u_h, u)]
        rows.append([name, *errors, f"{seconds:.2g}"])
    print(markdown(["Feature", "u_h, %", "`correct`, %", "Seconds"], rows))


def drawn(seeds: range) -> None:
    table = []
    for seed in seeds:
        table.append(features.measured(features.drawn_scene(seed)))
        print(seed, *(f"{value:.2e}" for value in table[-1]), file=sys.stderr, flush=True)
    coarse, error, estimate, imbalance = np.transpose(table)
    print(f"Errors of u_h: median {np.median(coarse):.2%}, largest {coarse.max():.2%}")
    print(f"Errors of the result: median {np.median(error):.2%}, largest {error.max():.2%}")
    print(f"Above both 1% and u_h's error: {np.sum(error > np.maximum(coarse, 0.01))}")
    print(f"Above both 1% and three estimates: {np.sum(error > np.maximum(3 * estimate, 0.01))}")
    print(f"The largest imbalance: {imbalance.max():.1e}")


if sys.argv[1:]:
    drawn(range(*map(int, sys.argv[1:])))
else:
    standard()
