"""A whole `correct` on an unstructured mesh, beside DOLFINx solves on that mesh refined.

python benchmarks/meshes.py

The peer refines the mesh k times, samples A at the midpoints,
and solves with elements of degree 1 or 2. It is timed at the first k that is as near as we are to
the reference, or else at the finest tried.
"""

import math
import statistics
import sys
import time
from functools import partial
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import common
from dolfinx.fem.petsc import LinearProblem
from peers import AMF, CANDIDATES, JIT
from timing import rock, timed

sys.path.insert(0, str(Path(__file__).parents[1]))
import nhcsr_fenics as nh
from tests.support import shapes
from tests.support.stated import total
from training.metrics import markdown

A = rock(256, 0, 100.0)
LOOPS = shapes.DISC, shapes.ring(shapes.HOLE, 0.1, 16)
STAGES = ("mesh", "read", "sample", "encode", "set up", "solve", "decode", "write")
SOLVERS = [AMF | {"ksp_type": "preonly"}]
SOLVERS += [each | {"ksp_type": "cg", "ksp_rtol": 1e-3} for each in CANDIDATES["GAMG"][3::2]]


def stated(domain, k, degree=1):
    problem = shapes.Problem(domain, k, degree)
    shapes.with_a_source(problem)
    return problem


def peer(times, degree, options):
    fine = shapes.refined(shapes.polygon(*LOOPS), times)
    problem = stated(fine, shapes.sampled(fine, A), degree)
    named = {"petsc_options_prefix": f"peer{time.time_ns()}_", "petsc_options": options}
    return LinearProblem(problem.a, problem.L, bcs=problem.bcs, jit_options=JIT, **named).solve()


def stages():
    return np.array([common.timing(f"nhcsr: {name}")[1].total_seconds() for name in STAGES])


def ours(image=A, **options):
    """A call on a mesh that has had none, and the result."""
    domain = shapes.polygon(*LOOPS)
    problem = stated(domain, nh.coefficient(domain, image))
    u_h = problem.solve()
    return lambda: nh.correct(u_h, image, 16, **problem.forms, **options)


def error(u):
    reference = ours(np.kron(A, np.ones((4, 4))), V=u.function_space)()
    return math.sqrt(total((u - reference) ** 2 * ufl.dx) / total(reference**2 * ufl.dx))


reached = error(ours()())
rows = []
for degree, levels in ((1, (4, 5, 6)), (2, (3, 4, 5))):
    for times in levels:
        found = error(peer(times, degree, SOLVERS[0]))
        best = min(SOLVERS, key=lambda each, at=(times, degree): timed(partial(peer, *at, each)))
        pairs = [
            (timed(lambda at=(times, degree, best): peer(*at)), timed(ours())) for _ in range(3)
        ]
        ratio = statistics.median(a / b for a, b in pairs)
        seconds = " / ".join(f"{statistics.median(each):.2f}" for each in zip(*pairs, strict=True))
        rows.append(
            [f"P{degree}, {times} halvings", f"{100 * found:.2g}", f"**{ratio:.1f}**", seconds]
        )
        if found <= reached:
            break
print(f"Our L2 error: {100 * reached:.2g}%")
print(markdown(["The peer", "Its L2 error, %", "Times faster", "The peer / ours, s"], rows))
calls = [ours() for _ in range(5)]
before = stages()
for call in calls:
    call()
print(markdown(STAGES, [[f"{200 * each:.0f}" for each in stages() - before]]))
