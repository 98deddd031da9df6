"""Compare `estimate_error` and `tol=` with direct solves, over varied problems.

python -m benchmarks.estimate [COUNT]
"""

import sys
import warnings

import numpy as np
from tqdm import trange

import nhcsr_fenics as nh
from tests.support.plain import FLOW, Case, nodal
from training import media
from training.lifted import task as lifted

PATTERNS = [*lifted.PATTERNS, *media.HELD_OUT]
PROBLEMS = [
    {},
    {"f": 0.0, "dirichlet": FLOW},
    {"f": 0.0, "dirichlet": lambda s, t: s + t / 2},
    {"dirichlet": {"bottom": 0.0}},
    {"f": 0.0, "dirichlet": {"right": 0.0}, "inflow": {"left": 1.0}},
]
ROUNDING = 1e-5
"""A smaller error may be the direct solve's own."""

ratios, errors, margins, doubts = [], [], [], 0
for seed in trange(int(sys.argv[1]) if len(sys.argv) > 1 else 240):
    rng = np.random.default_rng([2, 2, seed])
    (ny, nx), r = rng.integers(6, 13, 2), int(rng.choice([2, 3, 4, 4, 5, 8]))
    A = 10 ** (rng.uniform(0.5, 8) * PATTERNS[seed % len(PATTERNS)](rng, (4 * ny, 4 * nx)))
    aspect = rng.choice([1, 3 ** rng.uniform(-1, 1), 10 ** rng.uniform(-1, 1)], p=[0.5, 0.4, 0.1])
    case = Case(A, high=(aspect * nx / ny, 1.0), **PROBLEMS[seed % len(PROBLEMS)])
    u_h = case.solve(
        (nx, ny), rng.choice(["exact", "midpoint", "arithmetic", "harmonic", "geometric"])
    )
    reference, tol = nodal(case.solve((4 * r * nx, 4 * r * ny))), 10 ** rng.uniform(-6, -2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        corrector = nh.Corrector(u_h.function_space, A, 4 * r)
        errors.append(case.errors(corrector(u_h), reference)[1])
        ratios.append(corrector.estimate_error(u_h) / errors[-1])
        margins.append(case.errors(corrector(u_h, tol=tol), reference)[1] / tol)
    doubts += any("bcs=" in str(warning.message) for warning in caught)

ratios = np.array(ratios)[np.array(errors) > ROUNDING]
print(f"{len(errors)} problems, {doubts} with a warning about a side")
print(f"energy error: median {np.median(errors):.2%}, worst {max(errors):.2%}")
print(f"estimate / error, in {len(ratios)}: from {ratios.min():.3f} to {ratios.max():.3f}")
print(f"within a factor of 2: {np.mean((ratios > 0.5) & (ratios < 2)):.1%}")
print(f"error / tol: at most {max(margins):.2f}")
