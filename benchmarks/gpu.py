"""Check the GPU against the CPU, time both beside TauFactor, and print the table.

python benchmarks/gpu.py [--pores SCAN.tif] [--only WORD ...] [--side 96]

It needs torch, and TauFactor for that column, but no DOLFINx or PETSc. With no GPU it runs the
device's code on the CPU, at a small size. It fails if an answer differs between the two.
"""

import argparse
import contextlib
import functools
import importlib.util
import math
import os
import statistics
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import tifffile
import torch

sys.path.insert(0, str(Path(__file__).parents[1]))
from torch_use import Operations, seconds_outside

import nhcsr_fenics as nh
from nhcsr_fenics.core import denoising
from tests.support.device_media import field
from training import loop
from training.metrics import markdown
from training.paper import task as paper

GPU = "cuda" if torch.cuda.is_available() else None
TOLERANCE = 3e-4
PEER_SECONDS = 45
"""TauFactor is stopped once it has iterated for so long."""


def gaussian(shape, width, seed=0):
    """A periodic random field of variance 1, whose features are a few `width` across."""
    device = GPU or "cpu"
    generator = torch.Generator(device).manual_seed(seed)
    field = torch.randn(shape, generator=generator, device=device)
    for axis, count in enumerate(shape):
        gain = torch.exp(-2 * (math.pi * width * torch.fft.rfftfreq(count, device=device)) ** 2)
        spectrum = torch.fft.rfft(field.movedim(axis, -1)) * gain
        field = torch.fft.irfft(spectrum, count).movedim(-1, axis)
    return (field / field.std()).contiguous()


def rock(side, dim=3):
    """Pores that fill a quarter of a volume, or most of an image."""
    return (gaussian((side,) * dim, 2.5) > {2: -0.5, 3: 0.674}[dim]).cpu().numpy()


def phases(side):
    field = gaussian((side,) * 3, 2.5).cpu().numpy()
    return np.uint8([1, 10, 100])[np.digitize(field, [-0.5, 0.3])]


def lognormal(side, dim=3):
    return gaussian((side,) * dim, 1.5).exp().cpu().numpy()


def two_phases(side):
    return np.where(rock(side, 2), 1.0, 100.0)


def samples(side):
    return nh.Scan(rock(side), pixels="samples")


def noisy(side):
    shape = (side,) * 3
    grey = (1.5 * gaussian(shape, 3) - 0.4).erf() / 2 + 0.5 + 0.05 * gaussian(shape, 0, seed=1)
    return nh.Scan(grey.cpu().numpy(), pixels="means", phases=(0, 1))


def mirrored(path, side):
    pores = tifffile.imread(path) == 0
    beyond = [(0, max(side - count, 0)) for count in pores.shape]
    return np.pad(pores, beyond, "symmetric")[:side, :side, :side].copy()


def tortuosity(A, device):
    denoising._last_restored.clear()
    return nh.tortuosity(A, device=device)


def flow(A, device):
    return nh.flow(A, device=device).flux


def gradient(A, device):
    A = torch.tensor(A, device=device, requires_grad=True)
    nh.tortuosity(A, tol=1e-4, device=device).backward()
    return A.grad.cpu().numpy()


@functools.cache
def _training_task(device):
    torch.manual_seed(0)
    return paper.task(device, "full" if GPU else "compact", crop=64)


def training_step(A, device):
    """One step of NH-CSR on a batch of four, from the same weights each time. Return its loss."""
    task = _training_task(device)
    for optimiser in task.optimisers:
        optimiser.param_groups[0]["lr"] = 0.0
    x = np.linspace(0, 1, 4 * len(A) + 1)
    u = np.outer(x * (1 - x), x * (1 - x))
    batch = {"A": A, "coarse": u[::16, ::16], "reference": 2 * u}
    batch = {name: np.float32([values] * 4) for name, values in batch.items()}
    torch.backends.cudnn.conv.fp32_precision = "ieee"
    return loop.advance(task, np.random.default_rng(0), batch)


def jobs(pores):
    """Yield each job's name, its function, its medium, and its sides with a GPU and without."""
    yield "Tortuosity, pores", tortuosity, rock, (128, 256, 512, 768), 40
    if pores:
        yield (
            f"The same, {pores.stem}",
            tortuosity,
            functools.partial(mirrored, pores),
            (96, 512),
            32,
        )
    yield "Tortuosity, three phases", tortuosity, phases, (256,), 24
    yield "Tortuosity, lognormal", tortuosity, lognormal, (96, 256), 24
    yield 'Tortuosity, `"samples"`', tortuosity, samples, (256,), 40
    yield 'Tortuosity, noisy `"means"`', tortuosity, noisy, (128,), 24
    yield "Tortuosity, 2D", tortuosity, functools.partial(rock, dim=2), (4096,), 128
    yield "`flow`, pores", flow, rock, (256,), 40
    yield "Gradient, lognormal", gradient, lognormal, (128,), 20
    yield "Field, lognormal", field, lognormal, (128,), 24
    yield "Field, `lifted`, r = 4", functools.partial(field, r=4), two_phases, (1024,), 64
    published = functools.partial(field, r=4, model="paper")
    yield "Field, `paper`, r = 4", published, two_phases, (256,), 64
    yield "A training step", training_step, two_phases, (64,), 64


def on_device(function, A):
    """Run the device's code, and wait for its end."""
    if GPU:
        answer = function(A, GPU)
        torch.cuda.synchronize()
        return answer
    os.environ["NHCSR_BACKEND"] = "torch"
    try:
        return function(A, "cpu")
    finally:
        del os.environ["NHCSR_BACKEND"]


def timed(call):
    """Return the answer, and the median time of three calls, or of fewer if they are long."""
    times = []
    while len(times) < 3 and sum(times) < (3 if GPU else 0.5):
        start = time.perf_counter()
        answer = call()
        times.append(time.perf_counter() - start)
    return answer, statistics.median(times)


def taufactor(A):
    """Describe TauFactor's time with its defaults, and the part of it that is not its set-up."""
    module = importlib.import_module("taufactor")
    image = np.ascontiguousarray(A.T, np.uint8)
    start = time.perf_counter()
    if A.dtype == bool:
        solver = module.Solver(image, device=GPU or "cpu")
    else:
        solver = module.MultiPhaseSolver(image, {k: k for k in (1, 10, 100)}, device=GPU or "cpu")
    ready = time.perf_counter()
    while not solver.converged and time.perf_counter() < ready + PEER_SECONDS:
        with contextlib.redirect_stdout(None):
            solver.solve(solver.iter + 100, verbose=False)
    end = time.perf_counter()
    return f"{'' if solver.converged else 'over '}{end - start:.3g} ({end - ready:.3g})"


def row(name, function, A, has_peer):
    """Measure one job. Return its row, and whether the two answers agree."""
    size = A.values.size if isinstance(A, nh.Scan) else A.size
    shape = A.values.shape if isinstance(A, nh.Scan) else A.shape
    run = functools.partial(on_device, function, A)
    if GPU:
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats()
    answer, seconds = timed(run)
    with Operations() as operations:
        run()
    peak = torch.cuda.max_memory_allocated() if GPU else operations.peak
    cells = ["too large", "", ""]
    share = ""
    difference = 0.0
    with contextlib.suppress(ValueError):  # One process on the CPU takes at most 2^28 nodes.
        expected, on_cpu = timed(lambda: function(A, "cpu"))
        difference = np.linalg.norm(answer - expected) / np.linalg.norm(expected)
        cells = [f"{on_cpu:.3g}", f"{on_cpu / seconds:.1f}", f"{difference:.0e}"]
        if function not in (gradient, training_step):  # Their backward pass is out of sight.
            share = f"{seconds_outside(run) / on_cpu:.0%}"
    is_segmented = len(shape) == 3 and getattr(A, "dtype", None) in (bool, np.uint8)
    peer = taufactor(A) if has_peer and is_segmented and function is tortuosity else ""
    use = [f"{operations.count:,}", f"{operations.waits:,}", share, f"{peak / size:,.0f}"]
    side = f"{shape[0]}{'²³'[len(shape) - 2]}"
    return [name, side, f"{seconds:.3g}", *cells, peer, *use], difference <= TOLERANCE


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pores", type=Path, help="a stack whose zeros are pores, to mirror")
    parser.add_argument("--only", nargs="+", default=[""], help="words of the jobs to run")
    parser.add_argument("--side", type=int, help="one size for all of those jobs")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    has_peer = importlib.util.find_spec("taufactor") is not None
    results = []
    for name, function, medium, sides, small in jobs(args.pores):
        wanted = [side for side in sides if any(word in f"{name} {side}" for word in args.only)]
        try:
            if wanted and (GPU or args.side):  # Neither compiling nor starting the GPU is timed.
                on_device(function, medium(64))
                function(medium(64), "cpu")
            if wanted and (args.side or not GPU):
                wanted = [args.side or small]
            for side in wanted:
                results.append(row(name, function, medium(side), has_peer))
                print(*results[-1][0], sep=" | ", file=sys.stderr, flush=True)
        except RuntimeError as error:  # A smaller GPU cannot hold the largest volumes.
            results.append(([name, f"failed: {error}"], False))
    print(torch.cuda.get_device_name() if GPU else "No GPU: the device's code runs on the CPU.")
    print(f"torch {torch.__version__}, {len(os.sched_getaffinity(0))} cores\n")
    header = ["Job", "Pixels", "Device, s", "CPU, s", "CPU / device", "Difference"]
    header += ["TauFactor, s (iterating)", "Operations", "Waits", "Outside torch", "Bytes a pixel"]
    print(markdown(header, [cells for cells, _ in results]))
    if not all(agrees for _, agrees in results):
        sys.exit(f"A job has failed, or differs from the CPU's by more than {TOLERANCE:g}.")


if __name__ == "__main__":
    main()
