"""What a gradient costs, and how accurate it is.

python benchmarks/gradients.py cost        A value with its gradient, beside the value alone.
python benchmarks/gradients.py memory 256  The same on a segmented volume, with the peak memory.
python benchmarks/gradients.py dolfinx     `nh.gradient` beside a fine solve with its adjoint.
python -m benchmarks.gradients accuracy    Derivatives beside differences of finite volumes.
"""

import functools
import os
import resource
import statistics
import sys
import time

import numpy as np
from scipy.ndimage import gaussian_filter

import nhcsr_fenics as nh


def smooth(shape, width, seed=0):
    noise = np.random.default_rng(seed).standard_normal(shape, np.float32)
    field = gaussian_filter(noise, width)
    return field / field.std()


def in_turns(functions, repeats):
    """Run some functions in turns after a first call of each, and return their median seconds."""
    times = [[] for _ in functions]
    for _ in range(repeats + 1):
        for function, seconds in zip(functions, times, strict=True):
            start = time.perf_counter()
            function()
            seconds.append(time.perf_counter() - start)
    return [statistics.median(seconds[1:]) for seconds in times]


def gradient_of(function, A):
    import torch

    tensor = torch.from_numpy(A).requires_grad_()
    function(tensor).backward()
    return tensor.grad.numpy()


def cost():
    rng = np.random.default_rng(0)
    media = {
        "64³ lognormal": rng.lognormal(0, 1, (64, 64, 64)),
        "256² lognormal": rng.lognormal(0, 1, (256, 256)),
        "256² segmented": np.where(smooth((256, 256), 3) > 0, 100.0, 1.0),
    }
    functions = {
        "K[0, 0]": lambda A: nh.effective_conductivity(A)[0, 0],
        "All of K": lambda A: nh.effective_conductivity(A).sum(),
        "Tortuosity": nh.tortuosity,
    }
    print("| Medium | Of | Value, s | With its gradient, s | Ratio |\n" + "| --- " * 5 + "|")
    for medium, A in media.items():
        for name, function in functions.items():
            both = functools.partial(function, A), functools.partial(gradient_of, function, A)
            value, total = in_turns(both, 3 if A.ndim == 3 else 21)
            print(f"| {medium} | {name} | {value:.3f} | {total:.3f} | {total / value:.1f} |")


def memory(side=256):
    """Three phases that all conduct are the worst case, as no voxel is left out."""
    phases = np.array([1, 10, 100], np.float32)
    A = phases[np.digitize(smooth((int(side),) * 3, 4), [-0.4, 0.4])]
    with_gradient = functools.partial(gradient_of, nh.tortuosity)
    with_gradient(A[:32, :32, :32].copy())  # This loads torch and the kernels.
    for name, call in (("value", nh.tortuosity), ("with its gradient", with_gradient)):
        start = time.perf_counter()
        call(A)
        seconds = time.perf_counter() - start
        peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(f"tortuosity, {name}: {seconds:.1f} s, and a peak of {peak / 1e9:.1f} GB")


def accuracy():
    """Print errors over max(|sum g d|, sqrt(sum (g d)^2)). White noise has the rms of six draws."""
    from training.finite_volumes import conductivity

    print("| Medium | One phase, % | Smooth, % | White noise, % |\n" + "| --- " * 4 + "|")
    for shape, size in (((64, 64), "64²"), ((12, 12, 12), "12³"), ((24, 24, 24), "24³")):
        rng = np.random.default_rng(0)
        media = {
            "pores": 1.0 * (smooth(shape, 2) > -0.4),
            "blobs, contrast 100": np.where(smooth(shape, 2) > 0, 100.0, 1.0),
            "smooth lognormal, deviation 2": np.exp(2.0 * smooth(shape, 2)).astype(float),
            "random, contrast 100": rng.choice([1.0, 100.0], shape),
            "lognormal, deviation 1": rng.lognormal(0, 1, shape),
            "lognormal, deviation 2": rng.lognormal(0, 2, shape),
        }
        for name, A in media.items():
            by_log = A * gradient_of(lambda T: nh.effective_conductivity(T)[0, 0], A)
            errors = []
            for change in (A.mean() < A, smooth(shape, 4, 1), *rng.normal(size=(6, *shape))):
                up, down = (conductivity(A * np.exp(step * change)) for step in (0.02, -0.02))
                parts = by_log * change
                scale = max(abs(parts.sum()), np.linalg.norm(parts))
                errors.append(100 * abs(parts.sum() - (up - down) / 0.04) / scale)
            noise = np.sqrt(np.mean(np.square(errors[2:])))
            print(
                f"| {size} {name} | {errors[0]:.1f} | {errors[1]:.1f} | {noise:.1f} |", flush=True
            )


def dolfinx():
    """Differentiate three functionals, with four pixels a coarse cell and alpha 16, on one thread.

    The peer keeps its mesh, forms and interpolations, and one multigrid serves both of its solves.
    It takes the settings and the fewest iterations that reach our gradient's error fastest.
    """
    from mpi4py import MPI  # noqa: F401

    os.environ["OMP_NUM_THREADS"] = "1"
    print("| Pixels | Of | Ours, s | DOLFINx, s | Speed-up | Our error, % | Its error, % |")
    print("| --- " * 7 + "|")
    row = "| {}² | {} | {:.3f} | {:.3f} | {:.1f} | {:.2f} | {:.2f} |"
    for pixels in (128, 256):
        for name, *contest in contests(pixels):
            print(row.format(pixels, name, *race(*contest)), flush=True)


def contests(pixels):
    """Yield each functional's name, and the arguments of `race`."""
    import ufl
    from dolfinx import fem
    from peers import JIT, FineMesh
    from timing import medium

    A = medium(pixels, 0)
    cells = 4 * pixels
    fine = FineMesh(cells, pixels)
    u_h = nh.solve_coarse(A, pixels // 4)
    nodes = np.rint(nh.correct(u_h, A, 16).function_space.tabulate_dof_coordinates() * cells)
    wells = np.arange(1, 6) * cells // 6
    our_wells, its_wells = (np.isin(x[:, :2], wells).all(1) for x in (nodes, fine.nodes))
    state, adjoint = fem.Function(fine.V), fem.Function(fine.V)
    test = ufl.TestFunction(fine.a.function_space)
    products = ufl.inner(ufl.grad(state), ufl.grad(adjoint)) * test * ufl.dx(degree=2)
    by_cell = fem.form(products, jit_options=JIT)
    mass_times_state = fem.form(state * ufl.TestFunction(fine.V) * ufl.dx, jit_options=JIT)

    def by_pixel():
        return np.bincount(fine.pixel_of_dof, fem.assemble_vector(by_cell).array).reshape(A.shape)

    def ours(functional):
        return nh.gradient(functional(nh.correct(u_h, A, 16)), A)

    def theirs(load, peer):
        state.x.array[:] = peer.new_medium(A).x.array
        fine.b.array[:] = load()
        fine.bcs[0].set(fine.b.array)
        peer.ksp.solve(fine.b.petsc_vec, adjoint.x.petsc_vec)
        return -by_pixel()

    for name, functional, load in (
        (
            "Heads at 25 wells",
            lambda u: {u: u.x.array * our_wells},
            lambda: state.x.array * its_wells,
        ),
        (
            "The integral of u²",
            lambda u: u**2 / 2 * ufl.dx,
            lambda: fem.assemble_vector(mass_times_state).array,
        ),
    ):
        yield name, A, fine, functools.partial(ours, functional), functools.partial(theirs, load)

    # A conductivity is its own adjoint. The peer solves for the departure from a linear u.
    ends = FineMesh(cells, pixels, "flow")
    linear = 1 - fine.nodes[:, 0] / cells

    def its_flow(peer):
        state.x.array[:] = adjoint.x.array[:] = linear + peer.new_medium(A).x.array
        return by_pixel()

    def our_flow():
        return gradient_of(lambda tensor: tensor.mean() / nh.tortuosity(tensor, r=4), A)

    yield "A conductivity, r=4", A, ends, our_flow, its_flow


def race(A, fine, ours, theirs):
    """Return our seconds, the peer's, their ratio, and both gradients' errors in percent."""
    from peers import CANDIDATES, Peer

    def error(gradient):
        return 100 * np.linalg.norm(A * (gradient - exact)) / np.linalg.norm(A * exact)

    peers = [Peer(fine, options) for options in CANDIDATES["geometric multigrid"]]
    peers[1].iterations = 20
    exact = theirs(peers[1])
    our_error = error(ours())
    for peer in peers:
        peer.iterations = 1
        while error(theirs(peer)) > our_error:
            peer.iterations += 1
    times = in_turns([functools.partial(theirs, peer) for peer in peers], 1)
    fastest = functools.partial(theirs, peers[np.argmin(times)])
    our_time, its_time = in_turns([ours, fastest], 5)
    return our_time, its_time, its_time / our_time, our_error, error(fastest())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cost, memory, accuracy, dolfinx)}
    parts[sys.argv[1]](*sys.argv[2:])
