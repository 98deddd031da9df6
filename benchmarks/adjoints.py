"""`nh.gradient` beside differences of independent solves: python -m benchmarks.adjoints [2 or 3]

J is the integral of u times a wave, for a flow between two sides. Each error is divided by
max(|sum g d|, sqrt(sum (g d)^2)) for the gradient g and the change d of log A. White noise has the
root mean square of four draws.
"""

import sys

import numpy as np
import ufl

from benchmarks.gradients import smooth
from tests.support.differences import advected, gradients_of, plain_value
from tests.support.stated import box
from training import finite_volumes as volumes


def through(s):
    s.fix(1.0, "left")
    s.fix(0.0, "right")


def waved(states):
    x = ufl.SpatialCoordinate(states[0].function_space.mesh)
    return states[0] * ufl.cos(4 * x[0]) * (1 + x[1]) * ufl.dx(degree=3)


def by_volumes(A):
    """J of the exact solution, from corner-corrected finite volumes on two grids."""
    values = []
    for r in np.array([8, 16]) // 2 ** (A.ndim - 1):
        u = volumes.Volumes(volumes.refined(A, (r,) * A.ndim), (A.ndim - 1,)).flow().u
        x = (np.arange(len(u)) + 0.5) / len(u)
        values.append(np.mean(u * np.cos(4 * x) * (1 + x[:, None])))
    return volumes.extrapolated(*values)


def differences(value, A, changes):
    return [(value(A * np.exp(d / 100)) - value(A * np.exp(-d / 100))) * 50 for d in changes]


def errors(gradient, A, changes, expected):
    """Format the largest error along a phase or a smooth field, and that along white noise."""
    parts = (gradient * A * changes).reshape(len(changes), -1)
    scales = np.maximum(np.abs(parts.sum(1)), np.linalg.norm(parts, axis=1))
    percent = 100 * np.abs(parts.sum(1) - expected) / scales
    return f"{percent[:2].max():.1f} / {np.sqrt(np.mean(percent[2:] ** 2)):.1f}"


def main(dim):
    shape = (64, 64) if dim == 2 else (24, 24, 24)
    rng = np.random.default_rng(0)
    media = {
        "Blobs, contrast 100": np.where(smooth(shape, 2) > 0, 100.0, 1.0),
        "Smooth lognormal, deviation 2": np.exp(2.0 * smooth(shape, 2)).astype(float),
        "Random pixels, contrast 100": rng.choice([1.0, 100.0], shape),
    }
    cells = [n // 4 for n in shape]
    for name, A in media.items():
        changes = np.array([A.mean() < A, smooth(shape, 4, 1), *rng.normal(size=(4, *shape))])
        exact = differences(by_volumes, A, changes)
        cases = {"exact": (through, box(cells), 16 if dim == 2 else 4, np.inf, exact)}
        if dim == 2:
            plain = plain_value(through, box((256, 256)), functional=waved)
            fine = differences(lambda image, plain=plain: plain({"A": image}), A, changes)
            cases["r=4"] = through, box(cells), 16, 4, fine
            cases["on the mesh"] = advected(through), box((15, 15), simplex=True), 8, np.inf, exact
        row = []
        for case, (problem, domain, alpha, r, expected) in cases.items():
            values = {"A": A, "b": [1e-12] * dim}
            gradient = gradients_of(problem, values, domain, alpha, waved, r=r)["A"]
            row.append(f"{case}: {errors(gradient, A, changes, expected)}")
        print(name, *row, sep=" | ", flush=True)


if __name__ == "__main__":
    for dim in sys.argv[1:] or "23":
        main(int(dim))
