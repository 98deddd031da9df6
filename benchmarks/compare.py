"""One alpha of the paper's setting: `correct` and the peers on the same media. Prints JSON."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from peers import CANDIDATES, FineMesh, Peer
from petsc4py import PETSc
from timing import medium, timed

import nhcsr_fenics as nh
from training import metrics, solves

comm, PIXELS = MPI.COMM_WORLD, 128
alpha, rounds, tuning = int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])
CELLS = 32 * alpha
fine = FineMesh(CELLS, PIXELS)
exact_solver = Peer(fine, CANDIDATES["geometric multigrid"][1])


def gathered(u):
    owned = u.x.array[: u.function_space.dofmap.index_map.size_local]
    return np.concatenate(comm.allgather(owned)).reshape(CELLS + 1, -1)


def problem(seed):
    """A medium, its coarse and exact solutions, and a measure of errors against the latter."""
    A = medium(PIXELS, seed)
    exact_solver.iterations = 20
    exact = exact_solver.new_medium(A).x.petsc_vec.copy()

    def norms(v):
        return np.array([v.norm(), np.sqrt(v.dot(fine.K * v))])

    def errors(values):
        error = exact.copy()
        error.array[:] -= fine.own_part(values) if values.ndim == 2 else values
        found = norms(error) / size
        error.destroy()
        return found

    size = norms(exact)
    return A, nh.solve_coarse(A, 32), errors


def race(peer, A, errors, target):
    """The peer's times when it stops at our error, and at 1e-6."""
    history = np.array(peer.history(A, errors))
    needed = [int(np.argmax((history <= bar).all(1))) + 1 for bar in (target, [1, 1e-6])]
    peer.iterations = needed[0]
    times = {"new medium": timed(lambda: peer.new_medium(A)), "new u_h": timed(peer.new_load)}
    peer.iterations = needed[1]
    times["tol=1e-6"] = times["new medium"] if peer.direct else timed(lambda: peer.new_medium(A))
    peer.iterations = needed[0]
    return times | {"iterations": needed, "errors": history[np.subtract(needed, 1), 1].tolist()}


def tune():
    """For each kind of peer, the settings that are fastest at each of the three tasks."""
    A, u_h, errors = problem(100)
    target, chosen = errors(gathered(nh.correct(u_h, A, alpha))), {}
    for kind, candidates in CANDIDATES.items():
        if comm.size == 1 or kind not in ("PyAMG", "PETSc Cholesky"):
            results = []
            for options in candidates:
                results.append(race(peer := Peer(fine, options), A, errors, target))
                peer.close()
            tasks = "new medium", "new u_h", "tol=1e-6"
            chosen[kind] = sorted({int(np.argmin([r[task] for r in results])) for task in tasks})
    return chosen


def rivals(A, errors):
    """Answers with no network: Q1 on coarser meshes, and our own multigrid from zero."""
    found = {}
    for r in (1, 2):
        small = FineMesh(r * PIXELS, PIXELS)
        peer = Peer(
            small, CANDIDATES["geometric multigrid"][1] if r > 1 else CANDIDATES["MUMPS"][0]
        )
        peer.iterations = 2
        values = metrics.resample(small.gathered(peer.new_medium(A)), CELLS)
        found[f"Q1, {r} a pixel"] = [timed(lambda peer=peer: peer.new_medium(A)), *errors(values)]
    if comm.size == 1:
        reached = errors(solves.reference(A, CELLS // PIXELS))
        found["our multigrid to 1e-10"] = [
            timed(lambda: solves.reference(A, CELLS // PIXELS)),
            *reached,
        ]
    return found


chosen = comm.bcast(json.loads(tuning.read_text()) if tuning.exists() else None) or tune()
if comm.rank == 0:
    tuning.write_text(json.dumps(chosen))
kept, skipped = {}, {"PETSc Cholesky"} if alpha > 16 else set()
if alpha > 32:  # The others fall further behind, and would take minutes.
    skipped = set(CANDIDATES) - {"geometric multigrid"}


def one_round(seed):
    A, u_h, errors = problem(seed)
    corrector = nh.Corrector(u_h.function_space, A, alpha)
    target = errors(gathered(corrector(u_h)))
    ours = {
        "new medium": timed(lambda: nh.correct(u_h, A, alpha), 5),
        "new u_h": timed(lambda: corrector(u_h), 5),
        "tol=1e-6": timed(lambda: nh.correct(u_h, A, alpha, tol=1e-6), 2),
        "errors": [target[1], errors(gathered(corrector(u_h, tol=1e-6)))[1]],
        "L2": target[0],
    }
    # On a rectangle of a new size, the fine mesh must be built.
    elsewhere = nh.solve_coarse(A, 32, size=2.0 + seed)
    ours["with mesh"] = timed(lambda: nh.correct(elsewhere, A, alpha))

    peers = {}
    for kind in sorted(set(chosen) - skipped):
        for index in chosen[kind][: None if kind == "geometric multigrid" or alpha <= 16 else 1]:
            peer = kept.get((kind, index)) or Peer(fine, CANDIDATES[kind][index])
            peers[f"{kind} #{index}"] = race(peer, A, errors, target)
            if alpha <= 16 or kind == "geometric multigrid":
                kept[kind, index] = peer
            else:
                peer.close()
                skipped.add(kind)  # Far slower at this size, so timed on one medium only.
    best = min(kept, key=lambda key: peers["{} #{}".format(*key)]["new medium"])

    def from_nothing():
        peer = Peer(FineMesh(CELLS, PIXELS), CANDIDATES[best[0]][best[1]])
        peer.iterations = kept[best].iterations
        peer.new_medium(A)
        peer.close()
        peer.fine.K.destroy()

    def untuned():
        peer = Peer(FineMesh(CELLS, PIXELS), {"pc_type": "gamg", "ksp_rtol": 1e-2})
        peer.ksp.setNormType(PETSc.KSP.NormType.PRECONDITIONED)
        peer.iterations = 1000
        peer.new_medium(A)
        peer.close()

    if alpha == 16:
        ours["untuned"] = timed(untuned) / ours["new medium"]
    peers["{} #{}".format(*best)]["with mesh"] = timed(from_nothing)
    return {"ours": ours, "peers": peers, "rivals": rivals(A, errors) if seed < 3 else {}}


results = [one_round(seed) for seed in range(rounds)]
if comm.rank == 0:
    print(json.dumps(results))
