"""Samples and means of smooth interfaces beside blocks: on real scans, and what they cost.

python benchmarks/smooth.py FOLDER [halved] [cost] [resolution]

The last part needs the extra `peers`, for TauFactor.
"""

import contextlib
import statistics
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
from scipy import ndimage

sys.path.insert(0, str(Path(__file__).parents[1]))
import nhcsr_fenics as nh
from training import finite_volumes
from training.metrics import markdown
from training.smooth import evaluate, media, reference, testing_media

VOLUMES = {"Berea": "berea3d.tif", "The electrode": "electrode3d.tif"}
PLACES = [(0, 0, 0), (80, 80, 80), (160, 160, 160), (0, 160, 80), (160, 0, 80)]


def pores(folder, name):
    return nh.read_coefficient(folder / VOLUMES[name], volume=True, threshold=1, phases=(1, 0))


def halved(folder):
    """The change at each of the `PLACES` when only every second voxel is kept."""
    rows = []
    for name in VOLUMES:
        volume = pores(folder, name)
        for pixels in ("blocks", "samples"):
            changes = []
            for z, y, x in PLACES:
                A = volume[z : z + 96, y : y + 96, x : x + 96]
                whole, half = (
                    nh.effective_conductivity(nh.Scan(part, pixels=pixels), tol=1e-2).diagonal()
                    for part in (A, A[::2, ::2, ::2])
                )
                changes.append(100 * np.append(half / whole - 1, half.sum() / whole.sum() - 1))
            *by_axis, of_trace = np.transpose(changes)
            listed = ", ".join(f"{change:+.1f}" for change in of_trace)
            rows.append([name, pixels, listed, f"{np.min(by_axis):+.1f} to {np.max(by_axis):+.1f}"])
    return markdown(["Pores of", "pixels=", "The mean over the axes, %", "Single axes, %"], rows)


def timed(run):
    start = time.process_time()
    run()
    return time.process_time() - start


def peak(run):
    tracemalloc.start()
    run()
    _, most = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return most


def cost(folder):
    """Processor time and memory of a tortuosity, over those of the same values as blocks."""
    rows = []
    for name in VOLUMES:
        whole = pores(folder, name)
        segmented = whole[:128, :128, :128].copy()
        means = finite_volumes.coarsened(whole[:192, :192, :192], (96,) * 3)
        noise = np.random.default_rng(0).normal(0, 0.05, means.shape)
        noisy = (ndimage.gaussian_filter(means, 1) + noise).clip(0, 1).astype(np.float32)
        scans = {"samples": segmented, "means": means, "means, blurred and noisy": noisy}
        for label, A in scans.items():

            def ours(A=A, label=label):
                A[...] = A[::-1].copy()  # Mirrored, so that no restoration is remembered.
                nh.tortuosity(nh.Scan(A, pixels=label.partition(",")[0]))

            def blocks(A=A):
                A[...] = A.copy()
                nh.tortuosity(nh.Scan(A))

            pairs = [(timed(ours), timed(blocks)) for _ in range(4)][1:]
            ratio = statistics.median(a / b for a, b in pairs)
            seconds = f"{min(pairs)[0]:.2f}"
            rows.append(
                [f"{name}, {label}", f"{ratio:.2f}", seconds, f"{peak(ours) / peak(blocks):.2f}"]
            )
    return markdown(["Scan", "Time over blocks'", "s", "Memory over blocks'"], rows)


def taufactor(A):
    import taufactor

    solver = taufactor.Solver(np.ascontiguousarray(A.T, np.uint8), device="cpu")
    with contextlib.redirect_stdout(None):
        solver.solve(verbose=False, conv_crit=1e-4)
    return float(np.ravel(solver.D_eff)[0])


def resolution(_):
    """One gyroid in a solid, scanned ever more finely."""
    shape = testing_media.gyroid(np.random.default_rng(7), 3, 24, 3.0)
    exact = reference.extrapolated(media.Material([shape], [0.0, 1.0]), (24,) * 3, 4)[1][-1].mean()
    rows = []
    for size in (3, 4, 6, 8):
        scaled = media.Material([lambda x, k=3 / size: shape([k * each for each in x])], [0.0, 1.0])
        scans = evaluate.scans(scaled, (8 * size,) * 3)
        segmented = scans["samples"].values
        found = [taufactor(segmented)]
        found += [nh.effective_conductivity(A)[0, 0] for A in (segmented, *scans.values())]
        rows.append([str(size), *(f"{100 * (K / exact - 1):+.1f}%" for K in found)])
    return markdown(
        ["Voxels across", "TauFactor", "Blocks", "Samples", "Means", "Noisy means"], rows
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[2:] or ["halved", "cost", "resolution"]:
        print(globals()[part](Path(sys.argv[1])), flush=True)
