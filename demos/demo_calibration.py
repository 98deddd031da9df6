"""Recover an aquifer's transmissivity from the heads at nine wells, with SciPy's L-BFGS.

Each well is pumped in turn, and the eight others measure the head. The unknowns are all 64 x 64
pixels of log T, which a Gaussian filter keeps smooth.
"""

import itertools
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize

import nhcsr_fenics as nh

PIXELS, WIDTH = 64, 6
WELLS = np.array(list(itertools.product([3 / 16, 1 / 2, 13 / 16], repeat=2)))
comm = MPI.COMM_WORLD


def pumping_tests(T):
    """Return the head field of each test, and `[pumped well, well]`: the heads at the wells."""
    at_rest = nh.solve_coarse(T, 16, f=0.0, dirichlet=0.0)
    with nh.Corrector(at_rest.function_space, T, 8) as corrector:
        fields = [corrector(at_rest, point_sources={tuple(well): -1.0}) for well in WELLS]
    return fields, comm.allreduce(np.array([probes(u) @ u.x.array for u in fields]))


def probes(u):
    """Return `[well, dof]`: 1 at the node of each well, on the rank that owns that node."""
    x = u.function_space.tabulate_dof_coordinates()[:, :2]
    is_owned = np.arange(len(x)) < u.x.index_map.size_local
    return (np.abs(x - WELLS[:, None]).max(-1) < 1e-9) * is_owned * 1.0


def smoothed(values):
    """The filter is symmetric, so it is also its own transpose."""
    return 4 * WIDTH * gaussian_filter(values.reshape(PIXELS, PIXELS), WIDTH)


def misfit_and_gradient(unknowns):
    T = np.exp(smoothed(unknowns))
    fields, heads = pumping_tests(T)
    # The head in the pumped well itself is not measured.
    residuals = (heads / measured - 1) * (1 - np.eye(len(WELLS)))
    by_head = residuals / measured
    J = {u: weights @ probes(u) for u, weights in zip(fields, by_head, strict=True)}
    misfits.append(np.sum(residuals**2) / 2)
    return misfits[-1], smoothed(T * nh.gradient(J, T)).ravel()


truth = smoothed(np.random.default_rng(3).normal(size=PIXELS**2)) * 0.8
_, measured = pumping_tests(np.exp(truth))
misfits = []
options = {"maxfun": 20}
fit = minimize(
    misfit_and_gradient, np.zeros(PIXELS**2), jac=True, method="L-BFGS-B", options=options
)
recovered = smoothed(fit.x)

if comm.rank == 0:
    correlation = np.corrcoef(truth.ravel(), recovered.ravel())[0, 1]
    print(f"misfit {misfits[0]:.3g} at the start, and misfit {fit.fun:.3g} at the end")
    print(f"{len(misfits)} gradients. The recovered log T has the correlation {correlation:.2f}")
    figure = Figure((13, 3.9), layout="constrained")
    axes = figure.subplots(1, 3)
    limit = np.abs(truth).max()
    for ax, values, title in (axes[0], truth, "True"), (axes[1], recovered, "Recovered"):
        style = {"origin": "lower", "extent": (0, 1, 0, 1), "vmin": -limit, "vmax": limit}
        picture = ax.imshow(values, cmap="BrBG", **style)
        ax.scatter(*WELLS.T, color="black", marker="v")
        ax.set(title=f"{title} log T, and the wells", xlabel="x", ylabel="y")
    figure.colorbar(picture, ax=axes[:2], label="log T")
    axes[2].semilogy(np.arange(1, len(misfits) + 1), misfits)
    axes[2].set(title="Misfit of the 72 heads", xlabel="Gradients taken")
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/calibration.png", dpi=90)
