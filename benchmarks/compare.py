"""`correct` and the peers on the same media, at one alpha. Prints JSON.

Arguments: alpha, the number of media, a file for the peers' tuning, and for rock its contrast.
"""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from peers import CANDIDATES, FineMesh, Peer
from petsc4py import PETSc
from timing import alone, medium, rock, timed

import nhcsr_fenics as nh
from nhcsr_fenics.fenics.meshes.spaces import by_rows
from training import metrics, solves

comm, GEOMETRIC = MPI.COMM_WORLD, "geometric multigrid"
alpha, rounds, tuning = int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])
contrast = float(sys.argv[4]) if sys.argv[4:] else None
PIXELS = 256 if contrast else 128
CELLS = PIXELS // 4 * alpha
fine = FineMesh(CELLS, PIXELS)
exact_solver = Peer(fine, CANDIDATES[GEOMETRIC][1])
sizes = iter(range(2, 10**6))


def gathered(u):
    return np.concatenate(comm.allgather(by_rows(u)))


class Problem:
    """A medium, its exact solution, and our way to do each task."""

    def __init__(self, seed):
        self.A = A = rock(PIXELS, seed, contrast) if contrast else medium(PIXELS, seed)
        exact_solver.iterations = 20
        self.exact = exact_solver.new_medium(A).x.petsc_vec.copy()
        self.size = self.norms(self.exact)
        u_h = nh.solve_coarse(A, PIXELS // 4)
        corrector = nh.Corrector(u_h.function_space, A, alpha)
        self.ours = {
            "new medium": lambda: nh.correct(u_h, A, alpha),
            "new u_h": lambda: corrector(u_h),
            "tol=1e-6": lambda: nh.correct(u_h, A, alpha, tol=1e-6),
        }
        if comm.size > 1:
            own = None if comm.rank else nh.solve_coarse(A, PIXELS // 4, comm=MPI.COMM_SELF)
            self.in_one_process = lambda: nh.correct(own, A, alpha)
            alone(self.in_one_process, 1)
        self.reached = {task: self.errors(gathered(run())) for task, run in self.ours.items()}

    def norms(self, v):
        return np.array([v.norm(), np.sqrt(v.dot(fine.K * v))])

    def errors(self, values):
        """Relative, in L2 and in energy."""
        error = self.exact.copy()
        error.array[:] -= fine.own_part(values) if values.ndim == 2 else values
        found = self.norms(error) / self.size
        error.destroy()
        return found


def race(peer, problem, turns):
    """For each task, the peer's time and ours in turns, and the peer's energy error.

    The peer stops at our error, or at 1e-6.
    """
    history, results = np.array(peer.history(problem.A, problem.errors)), {}
    for task in ("tol=1e-6", "new medium", "new u_h"):
        bar = [1, 1e-6] if task == "tol=1e-6" else problem.reached[task]
        peer.iterations = int(np.argmax((history <= bar).all(1))) + 1
        run = peer.new_load if task == "new u_h" else lambda: peer.new_medium(problem.A)
        pairs = [[timed(run), timed(problem.ours[task], 3)] for _ in range(turns)]
        results[task] = {"times": pairs, "error": history[peer.iterations - 1, 1]}
        if task == "new medium" and comm.size > 1 and turns > 1:
            pairs = [[timed(run), alone(problem.in_one_process, 3)] for _ in range(turns)]
            results["one process"] = {"times": pairs}
    return results


def tune():
    """For each kind of peer, the settings that are fastest at some task."""
    problem, chosen = Problem(100), {}
    candidates = dict(CANDIDATES)
    if contrast:  # Geometric multigrid must stop at the pixels, and the others fall far behind.
        candidates = {GEOMETRIC: CANDIDATES[GEOMETRIC][:6], "MUMPS": CANDIDATES["MUMPS"][:1]}
    for kind, settings in candidates.items():
        if comm.size == 1 or kind not in ("PyAMG", "PETSc Cholesky"):
            times = []
            for options in settings:
                results = race(peer := Peer(fine, options), problem, 3 if kind == GEOMETRIC else 1)
                times.append([np.median(task["times"], 0)[0] for task in results.values()])
                peer.close()
            chosen[kind] = sorted(set(np.argmin(times, 0).tolist()))
    return chosen


def from_nothing(options, iterations, problem, norm=PETSc.KSP.NormType.NONE):
    """A peer's time and ours where both must build the fine mesh."""

    def theirs():
        peer = Peer(FineMesh(CELLS, PIXELS), options)
        peer.iterations = iterations
        peer.ksp.setNormType(norm)
        peer.new_medium(problem.A)
        peer.close()
        peer.fine.K.destroy()

    # A rectangle of a new size has no fine mesh yet.
    elsewhere = nh.solve_coarse(problem.A, PIXELS // 4, size=next(sizes))
    return {"times": [[timed(theirs), timed(lambda: nh.correct(elsewhere, problem.A, alpha))]]}


def rivals(problem):
    """Answers with no network: Q1 on coarser meshes, and our own multigrid to our error."""
    A, found = problem.A, {}
    for r in (1, 2):
        small = FineMesh(r * PIXELS, PIXELS)
        peer = Peer(small, CANDIDATES[GEOMETRIC][1] if r > 1 else CANDIDATES["MUMPS"][0])
        peer.iterations = 2
        values = metrics.resample(small.gathered(peer.new_medium(A)), CELLS)
        seconds = timed(lambda peer=peer: peer.new_medium(A), 3)
        found[f"Q1, {r} a pixel"] = [seconds, *problem.errors(values)]
    for tol in 0.5 ** np.arange(20) if comm.size == 1 else ():
        reached = problem.errors(solves.reference(A, CELLS // PIXELS, tol))
        if (reached <= problem.reached["new medium"]).all():
            seconds = timed(lambda tol=tol: solves.reference(A, CELLS // PIXELS, tol), 3)
            return found | {"our multigrid alone": [seconds, *reached]}
    return found


def one_round(seed):
    problem, peers = Problem(seed), {}
    for kind, indices in chosen.items():
        # One medium shows how far behind the slow peers are. On the largest mesh they take minutes.
        once = kind != GEOMETRIC and (CELLS > 512 or kind in ("GAMG", "PyAMG"))
        if once and (seed or CELLS > 1024):
            continue
        for index in indices:
            peer = Peer(fine, options := CANDIDATES[kind][index])
            results = peers[f"{kind} #{index}"] = race(peer, problem, 1 if once else 3)
            peer.close()
            if kind == GEOMETRIC:
                results["with mesh"] = from_nothing(options, peer.iterations, problem)
    result = {"errors": {task: list(e) for task, e in problem.reached.items()}, "peers": peers}
    if seed < 3 and not contrast:
        result["rivals"] = rivals(problem)
        if alpha == 16:
            options, norm = {"pc_type": "gamg", "ksp_rtol": 1e-2}, PETSc.KSP.NormType.PRECONDITIONED
            result["untuned"] = from_nothing(options, 1000, problem, norm)
    return result


chosen = comm.bcast(json.loads(tuning.read_text()) if tuning.exists() else None) or tune()
results = [one_round(seed) for seed in range(rounds)]
if comm.rank == 0:
    tuning.write_text(json.dumps(chosen))
    print(json.dumps(results))
