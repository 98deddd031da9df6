"""One tool's tortuosity along x of a volume, in a process of its own. Prints JSON.

Arguments: the tool, a .npy file, and the number of the `SETTINGS` for GAMG.

A peer's clock stands still while its value is looked at. It runs until that value has settled, and
is then charged only up to the first step from which it stayed within 0.1%.
"""

import contextlib
import json
import logging
import resource
import sys
import time
from importlib import import_module

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, mesh
from dolfinx.fem import petsc
from peers import JIT, on_levels, smoother
from petsc4py import PETSc
from scipy import ndimage

import nhcsr_fenics as nh

comm = MPI.COMM_WORLD
_PLAIN = {"pc_gamg_agg_nsmooths": 0}
SETTINGS = [
    {"pc_type": "gamg", "pc_gamg_threshold": -1} | hierarchy | on_levels(smoothing)
    for hierarchy in ({}, _PLAIN, _PLAIN | {"pc_mg_cycle_type": "w"})
    for smoothing in ({"ksp_max_it": 1}, smoother("sor", 1))
]
"""Smoothed aggregation takes few steps, and plain aggregation little time to set up."""


class SettledError(Exception):
    pass


class Trace:
    """The values that a run has had, and when."""

    def __init__(self):
        comm.barrier()
        self._start, self.points, self.marks = time.perf_counter(), [], {}

    def now(self):
        return comm.allreduce(time.perf_counter() - self._start, MPI.MAX)

    def look(self, value):
        """Note `value()`. True once the last quarter of the steps, and three, moved it 0.02%."""
        at = self.now()
        self.points.append((at, value()))
        self._start = time.perf_counter() - at
        last = np.array(self.points)[-max(len(self.points) // 4, 3) :, 1]
        return len(last) > 2 and np.ptp(last) < 2e-4 * last[-1]

    def result(self):
        times, values = np.transpose(self.points)
        first = len(values) - np.argmax(np.append(abs(values / values[-1] - 1)[::-1] > 1e-3, True))
        return {"seconds": times[first], "value": values[-1], "steps": int(first)} | self.marks


def ours(A, trace, _):
    tau = nh.tortuosity(A)
    trace.look(lambda: tau)


def taufactor(A, trace, _):
    module, levels = import_module("taufactor"), [1] if A.dtype == bool else np.unique(A).tolist()
    image = np.ascontiguousarray(A.T, np.uint8)
    if A.dtype == bool:
        solver = module.Solver(image, device="cpu")
    else:
        solver = module.MultiPhaseSolver(image, {k: k for k in levels}, device="cpu")
    with contextlib.redirect_stdout(None):
        while not trace.look(lambda: float(solver.compute_metrics()[0][0])):
            solver.solve(solver.iter + 20, verbose=False, conv_crit=0)


def porespy(A, trace, _):
    """With CG around its default multigrid, which is faster than its plain cycles."""

    class Solver:
        def solve(self, K, b):
            def look(u):
                # It holds u at the centres of the end voxels.
                if trace.look(lambda: A.sum() / A.shape[2] / (A.shape[2] - 1) / (b @ (1 - u))):
                    raise SettledError

            levels = import_module("pyamg").ruge_stuben_solver(K)
            levels.solve(b, tol=1e-30, maxiter=500, accel="cg", callback=look)

    logging.disable(logging.WARNING)
    with contextlib.suppress(SettledError):
        import_module("porespy").simulations.tortuosity_fd(A, 2, Solver())


def spanning(A):
    """A, without the clusters that do not reach from the left to the right."""
    if A.all():
        return A
    labels, count = ndimage.label(A)
    kept = np.zeros(count + 1, bool)
    kept[np.intersect1d(labels[..., 0], labels[..., -1])] = True
    return A * kept[labels]


def own_rows(A):
    return slice(*(len(A) * np.array([comm.rank, comm.rank + 1]) // comm.size))


def cg(A, K, b, u, held_energy, trace, options):
    """From the guess u. The value comes from the energy, which converges twice as fast as u."""
    ksp, image = PETSc.KSP().create(comm), b.duplicate()
    K.setOption(PETSc.Mat.Option.SPD, True)
    ksp.setOperators(K)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setInitialGuessNonzero(True)
    for name, value in options.items():
        PETSc.Options()[name] = value
    ksp.setFromOptions()

    def value():
        K.mult(u, image)
        return A.sum(dtype=float) / A.shape[2] ** 2 / (held_energy + u.dot(image) - 2 * u.dot(b))

    ksp.setConvergenceTest(lambda *_: bool(trace.look(value)))
    ksp.solve(b, u)
    ksp.destroy()
    K.destroy()
    for name in options:  # GAMG reads those of its levels only when it is set up.
        del PETSc.Options()[name]


def voxel_volumes(whole, trace, options):
    """Cell-centred finite volumes with harmonic means."""
    A, rows = spanning(whole), own_rows(whole)
    numbers = np.pad(np.cumsum(A > 0, dtype=np.int32).reshape(A.shape) - 1, 1)[rows.start :]
    part = np.pad(A, 1)[rows.start : rows.stop + 2].astype(np.float32)
    at = np.flatnonzero(part[1:-1]) + part[0].size
    own, x = part.ravel()[at], at % part.shape[2] - 1
    steps = np.array([-part[0].size, -part.shape[2], -1, 0, 1, part.shape[2], part[0].size])
    columns, values = np.empty((7, len(at)), np.int32), np.empty((7, len(at)))
    for k, step in enumerate(steps):
        other = part.ravel()[step + at]
        columns[k], values[k] = numbers.ravel()[step + at], -2 * own * other / (own + other)
    load = 2.0 * own * (x == 0)
    values[3] = 0
    values[3] = load + 2 * own * (x == A.shape[2] - 1) - values.sum(0)
    present = (values != 0).T
    starts = np.append(0, np.cumsum(present.sum(1))).astype(np.int32)
    csr = starts, columns.T[present], values.T[present]
    K = PETSc.Mat().createAIJ([(len(at), None)] * 2, csr=csr, comm=comm)
    b, u = (PETSc.Vec().createWithArray(v, comm=comm) for v in (load, 1 - (x + 0.5) / A.shape[2]))
    del numbers, part, at, own, other, x, columns, values, present, csr
    cg(whole, K, b, u, b.sum(), trace, options)


def dolfinx(whole, trace, options):
    """Q1 on the voxels that conduct. They come dealt out in slabs, so no partitioner runs."""
    A, rows, shape = spanning(whole), own_rows(whole), np.add(whole.shape, 1)
    used, corners = np.zeros(shape, bool), list(np.ndindex(2, 2, 2))
    for corner in corners:
        used[tuple(slice(k, k + n) for k, n in zip(corner, A.shape, strict=True))] |= A > 0
    numbers, (z, y, x) = np.cumsum(used).reshape(shape) - 1, np.nonzero(A[rows])
    cells = np.stack([numbers[z + rows.start + k, y + j, x + i] for k, j, i in corners], 1)
    points = np.argwhere(used[own_rows(used)]) + np.array([own_rows(used).start, 0, 0])
    del used, numbers, z, y, x
    element = ufl.Mesh(basix.ufl.element("Lagrange", "hexahedron", 1, shape=(3,)))

    def stay(_comm, _ranks, _types, topology):
        ranks = np.full((len(topology[0]) // 8, 1), comm.rank, np.int32)
        return cpp.graph.AdjacencyList_int32(ranks)

    domain = mesh.create_mesh(comm, cells, element, 1.0 * points[:, ::-1], stay)
    del cells, points
    trace.marks["mesh"] = trace.now()
    V, k = fem.functionspace(domain, ("P", 1)), fem.Function(fem.functionspace(domain, ("DG", 0)))
    nodes = domain.geometry.dofmaps[0]
    k.x.array[:] = A[tuple(domain.geometry.x[nodes[:, 0], ::-1].astype(int).T)]
    u = fem.Function(V)
    u.x.array[V.dofmap.list] = 1 - domain.geometry.x[:, 0][nodes] / A.shape[2]
    ends = np.flatnonzero(u.x.array % 1 == 0).astype(np.int32)
    gradients = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V)))
    K = petsc.assemble_matrix(fem.form(k * gradients * ufl.dx(degree=2), jit_options=JIT))
    K.assemble()
    # The correction to the guess is zero at both ends.
    b, step = -(K * u.x.petsc_vec), K.createVecRight()
    energy, ends = -b.dot(u.x.petsc_vec), ends[ends < V.dofmap.index_map.size_local]
    K.zeroRowsColumnsLocal(ends, 1.0, step, b)
    cg(whole, K, b, step, energy, trace, options)


TOOLS = {
    "ours": ours,
    "TauFactor": taufactor,
    "PoreSpy": porespy,
    "GAMG": voxel_volumes,
    "DOLFINx": dolfinx,
}


def peak():
    """Of all ranks together, in bytes."""
    return comm.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


if __name__ == "__main__":
    tool, A, options = TOOLS[sys.argv[1]], np.load(sys.argv[2]), SETTINGS[int(sys.argv[3])]
    # Imports and compilation are not counted.
    if tool is ours:  # Smaller volumes take other kernels.
        small = A[:52, :52, :52].copy()
    else:
        small = np.indices((32, 32, 32)).sum(0) % 7
        small = small > 0 if A.dtype == bool else small.astype(A.dtype) + 1
    tool(small, Trace(), options)
    before = peak()
    tool(A, trace := Trace(), options)
    result = trace.result() | {"growth": peak() - before, "peak": peak()}
    if comm.rank == 0:
        print(json.dumps(result))
