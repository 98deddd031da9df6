"""Expressions, tensors and nonlinear forms beside tuned fine solves; and what flat cells cost.

python benchmarks/coefficients.py [linear] [nonlinear] [flat] [spe10]
"""

import contextlib
import itertools
import resource
import statistics
import sys
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from peers import AMF, CANDIDATES, JIT, FineMesh, Peer, forms
from timing import medium, timed

sys.path.insert(0, str(Path(__file__).parents[1]))
import nhcsr_fenics as nh
from nhcsr_fenics.fenics.meshes.spaces import by_rows
from tests.support import graded_volumes
from tests.support.media_forms import polycrystal
from tests.support.plain import resampled
from training.metrics import markdown

A = medium(128, 0)
MULTIGRIDS = CANDIDATES["geometric multigrid"]
SETTINGS = [
    *MULTIGRIDS[:3],
    *MULTIGRIDS[6:],
    *CANDIDATES["GAMG"][2::3],
    CANDIDATES["PyAMG"][0],
    AMF,
]
USUAL = np.array([5e-4, 5e-3])
DIRECT = {"petsc_options_prefix": "coarse_", "petsc_options": AMF | {"ksp_type": "preonly"}}
LINEAR = {
    "k": (A, lambda k, x: k),
    "(y + 0.05) k": (A, lambda k, x: (x[1] + 0.05) * k),
    "exp(m)": (1 + np.log(A), lambda k, x: ufl.exp(k)),
    "kyy = kxx / 10": (A, lambda k, x: k * ufl.diag(ufl.as_vector([1, 0.1]))),
    "Polycrystal, 10:1": (polycrystal(128, 200), lambda k, x: k),
}
NONLINEAR = {
    "k (1 + 4u²)": (lambda u: 1 + 4 * u**2, lambda u: 0),
    "k exp(4u)": (lambda u: ufl.exp(4 * u), lambda u: 0),
    "Uptake u / (0.1 + u)": (lambda u: 1, lambda u: 20 * u / (0.1 + u)),
}


def coarse_space(image):
    """The space, its coefficient as cell means, and the dofs of its boundary."""
    V = nh.solve_coarse(A, 32).function_space
    k = fem.Function(fem.functionspace(V.mesh, ("DG", 0, image.shape[2:])))
    i, j = (k.function_space.tabulate_dof_coordinates()[:, :2].T * 32).astype(int)
    k.x.array[:] = image.reshape(32, 4, 32, 4, -1).mean((1, 3))[j, i].ravel()
    return V, k, fem.locate_dofs_geometrical(V, lambda x: np.abs(x[:2] - 0.5).max(0) > 0.5 - 1e-9)


def measure(fine, exact):
    """A function for the relative L2 and energy errors, by the matrix that `fine` has now."""
    K = fine.K.copy()

    def errors(values):
        error = exact.copy()
        error.array[:] -= values
        energies = [max(v.dot(K * v), 0) for v in (error, exact)]
        return np.array([error.norm() / exact.norm(), np.sqrt(energies[0] / energies[1])])

    return errors


def row(name, ours, peers, reached):
    """Take the fastest of some peers, and time it and ours in turns."""
    best = min(peers, key=timed)
    pairs = [(timed(best), timed(ours, 3)) for _ in range(5)]
    theirs, own = (1e3 * statistics.median(each) for each in zip(*pairs, strict=True))
    ratio = statistics.median(a / b for a, b in pairs)
    errors = " / ".join(f"{100 * each:.2g}" for each in reached)
    return [name, f"**{ratio:.1f}**", f"{own:.0f} / {theirs:.0f}", errors]


def linear(name, image, equation):
    V, k, walls = coarse_space(image)
    a, L = forms(V, k, equation)
    bcs = [fem.dirichletbc(0.0, walls, V)]
    u_h = LinearProblem(a, L, bcs=bcs, **DIRECT).solve()

    def ours():
        return nh.correct(u_h, image, 16, a=a, L=L, bcs=bcs)

    fine = FineMesh(512, 128, equation, image.shape[2:])
    exact = Peer(fine, AMF).new_medium(image)
    errors = measure(fine, exact.x.petsc_vec.copy())
    reached = errors(fine.own_part(by_rows(ours())))
    # Where we solve to rounding, the peer may stop at the network's usual error.
    bar = reached if reached[1] > 1e-4 else USUAL
    peers = []
    for options in SETTINGS:
        peer = Peer(fine, options)
        with contextlib.suppress(ArithmeticError):
            history = np.array(peer.history(image, errors, bar[1] / 30))
            peer.iterations = int(np.argmax((history <= bar).all(1))) + 1
            peers.append(lambda peer=peer: peer.new_medium(image))
    return row(name, ours, peers, reached)


def nonlinear(name, factor, reaction):
    """u = 1 - x on all sides. The peer takes Newton steps from u_h, with inexact solves."""

    def residual(k, u):
        v = ufl.TestFunction(u.function_space)
        return (k * factor(u) * ufl.inner(ufl.grad(u), ufl.grad(v)) + reaction(u) * v) * ufl.dx(
            degree=2
        )

    V, k, walls = coarse_space(A)
    u_h, g = fem.Function(V), fem.Function(V)
    g.interpolate(lambda x: 1 - x[0])
    u_h.x.array[:] = g.x.array
    bcs, F = [fem.dirichletbc(g, walls)], residual(k, u_h)
    options = DIRECT["petsc_options"] | {"pc_type": "lu", "snes_rtol": 1e-10}
    NonlinearProblem(F, u_h, bcs=bcs, petsc_options_prefix="newton_", petsc_options=options).solve()

    def ours():
        return nh.correct(u_h, A, 16, F=F, bcs=bcs)

    fine = FineMesh(512, 128)
    fine.assemble_matrix(A)
    start = fine.own_part(resampled(by_rows(u_h), (513, 513)))
    u = fem.Function(fine.V)
    form = fem.form(residual(fine.a, u), jit_options=JIT)
    jacobian = fem.form(ufl.derivative(residual(fine.a, u), u), jit_options=JIT)

    def newton(peer, steps, iterations):
        u.x.array[:] = start
        for _ in range(steps):
            fine.K.zeroEntries()
            petsc.assemble_matrix(fine.K, jacobian, bcs=fine.bcs)
            fine.K.assemble()
            fine.b.array[:] = 0
            fem.assemble_vector(fine.b.array, form)
            fine.b.scatter_reverse(la.InsertMode.add)
            fine.bcs[0].set(fine.b.array)
            peer.ksp.setTolerances(max_it=iterations)
            peer.ksp.solve(fine.b.petsc_vec, peer.u.x.petsc_vec)
            u.x.array[:] -= peer.u.x.array
            yield u.x.array

    solvers = []
    for options in (MULTIGRIDS[0], MULTIGRIDS[2], MULTIGRIDS[8]):
        lu = {name: "lu" for name, value in options.items() if value == "cholesky"}
        solvers.append(Peer(fine, options | lu | {"ksp_type": "gmres"}))
    fine.K.setOption(fine.K.Option.SPD, False)
    fine.K.setOption(fine.K.Option.SYMMETRIC, False)
    list(newton(solvers[1], 8, 10))
    fine.assemble_matrix(A)
    errors = measure(fine, u.x.petsc_vec.copy())
    reached = errors(fine.own_part(by_rows(ours())))
    peers = []
    for peer, iterations in itertools.product(solvers, (2, 4)):
        found = (
            (errors(values) <= np.maximum(reached, USUAL)).all()
            for values in newton(peer, 9, iterations)
        )
        if steps := next((k for k, is_enough in enumerate(found, 1) if is_enough), 0):
            peers.append(lambda run=(peer, steps, iterations): list(newton(*run)))
    return row(name, ours, peers, reached)


def flat():
    rows = []
    for sigma in (1, 2):
        cells = np.exp(sigma * np.random.default_rng(0).normal(size=(10, 40, 40)))
        found = [f"σ = {sigma}"]  # noqa: RUF001
        for call in (nh.tortuosity, nh.effective_conductivity):
            runs = [
                lambda size=size, call=call, cells=cells: call(cells, pixel_size=size)
                for size in ((100, 100, 1), 1)
            ]
            pairs = [[timed(run) for run in runs] for _ in range(6)][1:]
            ratio = statistics.median(a / b for a, b in pairs)
            found.append(f"**{ratio:.1f}** ({1e3 * min(pairs)[0]:.0f} ms)")
        crop = cells[:, :6, :6]
        print(f"peak: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
        # Tiled by mirrors, the crop has the same conductivities and gets the cuts of the whole.
        tiled = np.pad(crop, [(0, 0), (0, 36), (0, 30)], "symmetric")
        K = nh.effective_conductivity(tiled, pixel_size=(100, 100, 1)).diagonal()[::-1]
        exact = [
            graded_volumes.extrapolated(np.array([crop] * 3), (1, 100, 100), k, 2, 12)
            for k in range(3)
        ]
        rows.append([*found, " / ".join(f"{100 * error:+.1f}" for error in (K / exact - 1)[::-1])])
    return markdown(["Cells", "Tortuosity", "Conductivity", "Errors along x / y / z, %"], rows)


def spe10():
    cells = np.exp(2 * np.random.default_rng(0).normal(size=(85, 220, 60)))
    for call in (nh.tortuosity, nh.effective_conductivity):
        seconds = timed(lambda call=call: call(cells, pixel_size=(20, 10, 2)))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{call.__name__}: {seconds:.0f} s, {peak:.1f} GB", flush=True)


if __name__ == "__main__":
    parts = sys.argv[1:] or ["flat", "linear", "nonlinear", "spe10"]
    if "flat" in parts:
        print(flat(), flush=True)
    rows = [linear(name, *case) for name, case in LINEAR.items() if "linear" in parts]
    rows += [nonlinear(name, *case) for name, case in NONLINEAR.items() if "nonlinear" in parts]
    if rows:
        print(
            markdown(["Coefficient", "Times faster", "Ours / the peer, ms", "Our error, %"], rows)
        )
    if "spe10" in parts:
        spe10()
