"""Newton's method with a backtracking line search, and the linear solver for its steps.

A linear problem takes one step. The line search is that of Dennis and Schnabel, "Numerical Methods
for Unconstrained Optimization and Nonlinear Equations", section 6.3, with plain halving.
"""

import math
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy
from dolfinx import fem
from petsc4py import PETSc

from ...linalg import petsc
from ...runtime.arrays import Array, Mask
from ...runtime.parallel import fingerprint, sum_over_ranks
from ..meshes.spaces import global_indices
from .system import LevelSystem

_PREFIX = "nhcsr_mesh_"
_MOST_FACTORISED = {2: math.inf, 3: 20_000}
"""By dimension, the number of unknowns beyond which multigrid is faster than a factorisation."""
_WITH_GMRES = {"pc_gamg_threshold": 0.02, "ksp_gmres_restart": 100}
_WITH_CG = {
    "pc_gamg_threshold": 0.005,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
"""On graded cells, GAMG's default smoother can make the preconditioner indefinite."""
_MOST_STEPS = 200
_SHORTEST_STEP = 2.0**-30


class Jacobian:
    """The solver for one level's Jacobian. It is set up again only when the matrix changes.

    Args:
        is_transposed: Whether to solve with the transposed matrix, as an adjoint does.

    Attributes:
        is_singular: Whether nothing fixes the level of u. Each step is then one of many.
    """

    def __init__(self, is_transposed: bool = False) -> None:
        self._is_transposed = is_transposed
        self.is_singular = False
        self._ksp: PETSc.KSP | None = None
        self._key: object = None

    def update(self, system: LevelSystem, is_free: Mask, rtol: float) -> None:
        """Follow the system's present data and unknown.

        Args:
            system: The equations.
            is_free: Marks the dofs with no Dirichlet value, with the ghosts.
            rtol: The accuracy of an iterative solve.
        """
        V = system.level.V
        self._comm = comm = system.level.comm
        form = system.form("jacobian", V, V)
        coefficients: Any = fem.pack_coefficients(form)
        data = [is_free, np.asarray(fem.pack_constants(form)), *coefficients.values()]
        key = system.forms.jacobian.signature(), rtol, [fingerprint(values) for values in data]
        if not comm.allreduce(key != self._key):
            return
        self.close()
        assembled = fem.assemble_matrix(form, coeffs=coefficients)
        assembled.scatter_reverse()
        index_map = V.dofmap.index_map
        owned = index_map.size_local
        rows = assembled.to_scipy()
        # A Jacobian can be infinite where its residual is finite, as for sqrt(u) at u = 0.
        entries = np.nan_to_num(rows.data, nan=0, posinf=0, neginf=0)
        columns = global_indices(assembled.index_map(1))[rows.indices]
        shape = owned, index_map.size_global
        rows = scipy.sparse.csr_array((entries, columns, rows.indptr), shape)

        is_balanced = np.abs(rows.sum(1)) <= 1e-12 * abs(rows).sum(1)
        self.is_singular = comm.allreduce(is_free.all() and is_balanced.all(), MPI.LAND)
        is_fixed = ~is_free[:owned]
        if self.is_singular and index_map.local_range[0] == 0:
            is_fixed[:1] = True
        self._is_fixed = is_fixed
        matrix = petsc.assembled(comm, rows)
        size = comm.allreduce(np.abs(entries).max(initial=0), MPI.MAX)
        fixed = global_indices(index_map)[:owned][is_fixed].astype(PETSc.IntType)
        sign = math.copysign(1, comm.allreduce(rows.diagonal(index_map.local_range[0]).sum()))
        self._scale = sign / size
        matrix.scale(self._scale)
        matrix.zeroRowsColumns(fixed)
        if self._is_transposed:
            matrix.transpose()
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOperators(matrix)
        self._is_symmetric = _is_symmetric(matrix)
        matrix.destroy()
        self._configure(index_map.size_global > _MOST_FACTORISED[V.mesh.topology.dim], rtol)
        self._key = key

    def solve(self, b: Array) -> Array:
        """Solve for the owned dofs' load. A factorisation takes over if multigrid fails."""
        if self.is_singular and self._is_symmetric:  # Quadrature leaves the load a little off.
            total, count = sum_over_ranks(self._comm, [b.sum(), len(b)])
            b = b - total / count
        b = np.where(self._is_fixed, 0, self._scale * b)
        try:
            return petsc.solve(self._ksp, b, "the solve on the refined mesh")
        except RuntimeError:
            if not self._is_iterative:
                raise
        self._configure(iterative=False, rtol=0.0)
        return petsc.solve(self._ksp, b, "the solve on the refined mesh")

    def close(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = self._key = None

    def _configure(self, iterative: bool, rtol: float) -> None:
        ksp = self._ksp
        assert ksp is not None
        self._is_iterative = iterative
        if not iterative:
            petsc.factorise_any(ksp, _PREFIX, self._is_symmetric)
            return
        ksp.setType("cg" if self._is_symmetric else "gmres")
        ksp.pc.setType("gamg")
        ksp.setTolerances(rtol=rtol, atol=1e-300, max_it=400)
        ksp.setOptionsPrefix(_PREFIX)
        with petsc.defaults(_PREFIX, _WITH_CG if self._is_symmetric else _WITH_GMRES):
            ksp.setFromOptions()
            ksp.setUp()


def solve_system(system: LevelSystem, jacobian: Jacobian, rtol: float) -> None:
    """Turn the system's u from a guess into its solution.

    Args:
        system: The equations.
        jacobian: The level's linear solver.
        rtol: The relative accuracy to reach.

    Raises:
        RuntimeError: If Newton's method does not converge.
    """
    comm = system.level.comm
    u = system.u.x
    is_free = np.isnan(system.dirichlet)
    u.array[~is_free] = system.dirichlet[~is_free]
    owned = slice(u.index_map.size_local)

    changes: list[float] = []
    residual, norm = _residual(system, is_free)
    while len(changes) < _MOST_STEPS and math.isfinite(norm):
        jacobian.update(system, is_free, min(rtol, 1e-8))
        start = u.array[owned].copy()
        step = -jacobian.solve(residual)
        length = 1.0
        while True:
            u.array[owned] = start + length * step
            u.scatter_forward()
            if system.forms.is_linear:
                return
            changes.append(_relative_size(comm, step, u.array[owned]))
            if changes[-1] <= rtol:
                return
            residual, new_norm = _residual(system, is_free)
            if new_norm <= (1 - 1e-4 * length) * norm or length < _SHORTEST_STEP:
                break
            changes.pop()
            length /= 2
        if length < _SHORTEST_STEP:
            break
        norm = new_norm
    if system.forms.is_linear:
        raise ValueError("the forms are not finite everywhere on the refined mesh")
    listed = ", ".join(f"{change:.1e}" for change in changes[-8:]) or "too much to go on"
    raise RuntimeError(
        f"Newton's method on F= did not converge to {rtol:.1e}. Its last steps changed u by "
        f"{listed}. Take a shorter time step, or a milder nonlinearity"
    )


def _residual(system: LevelSystem, is_free: Mask) -> tuple[Array, float]:
    """Return the residual at the owned dofs, with zeros at the Dirichlet dofs, and its norm."""
    residual = np.where(is_free, system.residual(), 0)[: system.u.x.index_map.size_local]
    norms = system.level.comm.allgather(scipy.linalg.norm(residual, check_finite=False))
    return residual, math.hypot(*norms)


def _relative_size(comm: MPI.Comm, step: Array, u: Array) -> float:
    """Compare a step's largest value with the range of u, or with what rounding leaves of u."""
    ends = [np.abs(step).max(initial=0), u.max(initial=-np.inf), -u.min(initial=np.inf)]
    largest, high, minus_low = np.max(comm.allgather(ends), 0)
    return largest / max(high + minus_low, 1e-4 * abs(high), 1e-300)


def _is_symmetric(matrix: PETSc.Mat) -> bool:
    """Compare the products of a matrix and of its transpose with one vector."""
    x, product = matrix.createVecs()
    transposed = product.duplicate()
    x.array[:] = np.sin(np.arange(*x.getOwnershipRange()))
    matrix.mult(x, product)
    matrix.multTranspose(x, transposed)
    matrix.getDiagonal(x)
    is_same = np.abs(product.array - transposed.array) <= 1e-10 * np.abs(x.array)
    for vector in (x, product, transposed):
        vector.destroy()
    return matrix.comm.tompi4py().allreduce(is_same.all(), MPI.LAND)
