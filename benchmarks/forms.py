"""Stated problems at alpha 16: a Robin problem on a new medium, and a heat step. Prints JSON."""

import json

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from peers import AMF, CANDIDATES, STEP, FineMesh, Peer, forms
from timing import medium, timed

import nhcsr_fenics as nh
from nhcsr_fenics.fenics.meshes.spaces import by_rows

comm, GEOMETRIC = MPI.COMM_WORLD, "geometric multigrid"


def ours(A, equation):
    """The call that is timed. For heat it takes the next step, and the second state comes too."""
    V = nh.solve_coarse(A, 32).function_space
    a, L = forms(V, nh.coefficient(V.mesh, A), equation)
    old, bcs = fem.Function(V), []
    if equation == "heat":
        L += old * ufl.TestFunction(V) / STEP * ufl.dx
        walls = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[:2] - 0.5).max(0) > 0.5 - 1e-9)
        bcs = [fem.dirichletbc(0.0, walls, V)]
    options = AMF | {"ksp_type": "preonly"}
    problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="coarse_", petsc_options=options)
    u_h, u = problem.solve(), 0.0
    if equation == "Robin":
        return lambda: nh.correct(u_h, A, 16, a=a, L=L), None
    corrector = nh.Corrector(V, A, 16, a=a, L=L, bcs=bcs)
    for _ in range(2):
        u = corrector(u_h, replace={old: u})
        old.x.array[:] = u_h.x.array
        problem.solve()

    def step():
        nonlocal u
        u = corrector(u_h, replace={old: u})
        return u

    return step, u


def race(fine, equation, seed, candidates, turns):
    """For each peer, its time and ours in turns, where it stops at our error; and that error."""
    A = medium(128, seed)
    run, before = ours(A, equation)
    if before is not None:
        fine.old.x.array[: fine.owned] = fine.own_part(
            np.concatenate(comm.allgather(by_rows(before)))
        )
    solver = Peer(fine, CANDIDATES[GEOMETRIC][1])
    solver.iterations = 20
    exact = solver.new_medium(A).x.petsc_vec.copy()
    solver.close()

    def errors(values):
        error = exact.copy()
        error.array[:] -= values
        return np.array(
            [
                error.norm() / exact.norm(),
                np.sqrt(error.dot(fine.K * error) / exact.dot(fine.K * exact)),
            ]
        )

    reached, found = errors(fine.own_part(np.concatenate(comm.allgather(by_rows(run()))))), {}
    for name, options in candidates.items():
        peer = Peer(fine, options)
        peer.iterations = int(np.argmax((np.array(peer.history(A, errors)) <= reached).all(1))) + 1
        theirs = peer.new_load if equation == "heat" else lambda peer=peer: peer.new_medium(A)
        found[name] = [[timed(theirs), timed(run, 3)] for _ in range(turns)]
        peer.close()
    return found, reached.tolist()


results = {}
for equation in ("Robin", "heat"):
    fine = FineMesh(512, 128, equation)
    kinds = [GEOMETRIC, "GAMG", "MUMPS"] + ["PETSc Cholesky"] * (comm.size == 1)
    candidates = {
        f"{kind} #{k}": options
        for kind in kinds
        for k, options in enumerate(CANDIDATES[kind][: None if kind == GEOMETRIC else 1])
    }
    tuning, _ = race(fine, equation, 100, candidates, 1)
    best = sorted(tuning, key=lambda name: tuning[name][0][0])[:2]
    rounds = [
        race(fine, equation, seed, {name: candidates[name] for name in best}, 3)
        for seed in range(3)
    ]
    times = {name: [pair for found, _ in rounds for pair in found[name]] for name in best}
    results[equation] = {
        "times": times,
        "errors": np.median([errors for _, errors in rounds], 0).tolist(),
    }
if comm.rank == 0:
    print(json.dumps(results))
