"""PETSc's solvers on NumPy arrays. Outside `fenics`, no other module imports PETSc.

The core needs this module only to obey the user's PETSc options, and for the factorisation that
speeds up many solves with one matrix. It imports the module when either case arises.
"""

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, cast

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from ..runtime.arrays import Array
from ..runtime.interrupts import is_pending, uninterrupted
from ..runtime.mpi import MPI
from .krylov import MAX_ITERATIONS, Add, Descent, Preconditioned, Target, Tick
from .vectors import HostVectors

_PACKAGES = {"mumps": "cholesky", "mkl_cpardiso": "cholesky", "superlu_dist": "lu"}
"""The packages for parallel factorisations, best first, and the factorisation that each offers."""
_FACTORISATIONS = ("cholesky", "lu", "redundant")
_SMALL_MATRIX = 40_000
"""Up to this many rows on one rank, PETSc's own factorisation is used and no package's."""


@contextlib.contextmanager
def defaults(prefix: str, values: Mapping[str, object]) -> Iterator[None]:
    """Set options under a prefix within a block, except those that the user has set."""
    options = PETSc.Options(prefix)
    missing = [name for name in values if not options.hasName(name)]
    for name in missing:
        options[name] = values[name]
    try:
        yield
    finally:
        for name in missing:
            del options[name]


def factorise(ksp: PETSc.KSP, prefix: str, wanted: Iterable[str] = _PACKAGES) -> None:
    """Make a solver factorise its symmetric positive definite matrix. Collective.

    A small matrix on one rank gets PETSc's own Cholesky factorisation, and any other gets a
    package's. If PETSc has no parallel package, each rank factorises a copy.

    Args:
        ksp: The solver, whose operators are set.
        prefix: The options under it overrule this choice. A preconditioner that is no
            factorisation gets CG.
        wanted: The packages to choose from, best first.
    """
    matrix, _ = ksp.getOperators()
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp.setType("preonly")
    ksp.pc.setType("cholesky")
    packages = [name for name in wanted if PETSc.Sys.hasExternalPackage(name)]
    if packages and (ksp.comm.size > 1 or matrix.size[0] > _SMALL_MATRIX):
        ksp.pc.setType(_PACKAGES[packages[0]])
        ksp.pc.setFactorSolverType(packages[0])
    elif ksp.comm.size > 1:
        ksp.pc.setType("redundant")
    else:
        ksp.pc.setFactorOrdering("nd")
        # By default PETSc takes pivots below 2e-14 for zero, whatever the scale of the matrix.
        ksp.pc.setFactorPivot(zeropivot=1e-300)
    ksp.setOptionsPrefix(prefix)
    ksp.setFromOptions()
    if ksp.pc.getType() not in _FACTORISATIONS and not PETSc.Options(prefix).hasName("ksp_type"):
        configure_cg(ksp, prefix, 1e-11)
    if ksp.pc.getType() == "cholesky" and ksp.pc.getFactorSolverType() == "mumps":
        # Order by approximate minimum fill. On these grids, MUMPS's default ordering alone takes
        # longer than that ordering and its factorisation together.
        ksp.pc.setFactorSetUpSolverType()
        factor = ksp.pc.getFactorMatrix()
        factor.setMumpsIcntl(7, 2)
        factor.destroy()


def factorise_any(ksp: PETSc.KSP, prefix: str, is_symmetric: bool) -> None:
    """Make a solver factorise a matrix that may be indefinite, or not symmetric. Collective.

    Args:
        ksp: The solver, whose operators are set.
        prefix: The options under it overrule this choice.
        is_symmetric: Whether the matrix is symmetric, which halves the work.
    """
    ksp.setType("preonly")
    ksp.pc.setType("lu")
    packages = [name for name in _PACKAGES if PETSc.Sys.hasExternalPackage(name)]
    if packages:
        ksp.pc.setType(_PACKAGES[packages[0]] if is_symmetric else "lu")
        ksp.pc.setFactorSolverType(packages[0])
    elif ksp.comm.size > 1:
        ksp.pc.setType("redundant")
    ksp.setOptionsPrefix(prefix)
    with defaults(prefix, {"mat_mumps_icntl_7": 2, "mat_mumps_icntl_14": 100}):
        ksp.setFromOptions()
        ksp.setUp()


def configure_cg(ksp: PETSc.KSP, prefix: str, rtol: float, flexible: bool = False) -> None:
    """Make a solver run CG that stops on sqrt(r . M r), which stands for the error's energy norm.

    Args:
        ksp: The solver.
        prefix: The options under it overrule these settings.
        rtol: The factor by which to reduce that norm.
        flexible: Whether to take flexible CG, for a preconditioner that is not linear.
    """
    ksp.setType("cg")
    if flexible:
        ksp.setType("fcg")
        # One earlier direction is enough, and each costs two vectors. petsc4py has no setter.
        options = {"ksp_fcg_mmax": 1, "ksp_fcg_nprealloc": 1, "ksp_fcg_truncation_type": "standard"}
        ksp.setOptionsPrefix("nhcsr_defaults_")
        with defaults("nhcsr_defaults_", options):
            ksp.setFromOptions()
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setTolerances(rtol=rtol, atol=1e-300, max_it=MAX_ITERATIONS)
    ksp.setOptionsPrefix(prefix)
    ksp.setFromOptions()


def solve(ksp: PETSc.KSP, b: Array, what: str) -> Array:
    """Return the solution in the shape of `b`, or raise RuntimeError on every rank. Collective.

    Args:
        ksp: A solver that is configured.
        b: This rank's part of the right side.
        what: The name of the solve, for the message of the error.
    """
    x = np.zeros(b.shape)
    vectors = [
        PETSc.Vec().createWithArray(values.ravel(), (b.size, PETSc.DECIDE), comm=ksp.comm)
        for values in (b, x)
    ]
    try:
        with uninterrupted():
            ksp.solve(*vectors)
    finally:
        for vector in vectors:
            vector.destroy()
    if (reason := ksp.getConvergedReason()) < 0 and not is_pending():
        codes = vars(PETSc.KSP.ConvergedReason)
        name = next(name for name in codes if codes[name] == reason)
        raise RuntimeError(
            f"{what} did not converge: PETSc reports {name} after {ksp.its} iterations "
            f"(options prefix {ksp.getOptionsPrefix()})"
        )
    return x


def direct_solver(comm: MPI.Comm, rows: csr_array, prefix: str) -> PETSc.KSP:
    """Return a solver that factorises a matrix. The caller must destroy it. Collective.

    Args:
        comm: The ranks that share the matrix.
        rows: This rank's rows, with global column numbers.
        prefix: The prefix of the options that apply.
    """
    ksp = PETSc.KSP().create(comm)
    matrix = assembled(comm, rows)
    ksp.setOperators(matrix)
    matrix.destroy()
    factorise(ksp, prefix)
    return ksp


class KrylovSolver:
    """A stand-in for `krylov.conjugate_gradients` that obeys PETSc's options. Collective.

    Args:
        operator: K and M, on `HostVectors`.
        size: The number of this rank's unknowns.
        prefix: The prefix of the options that apply.
        rows: This rank's rows of an assembled matrix. If they are given, the preconditioner that
            the options name is built on them, and takes the place of M.
    """

    def __init__(
        self, operator: Preconditioned, size: int, prefix: str, rows: csr_array | None = None
    ) -> None:
        comm = cast(HostVectors, operator.vectors).comm
        shell = _Shell(operator)
        matrices = [PETSc.Mat().createPython([(size, PETSc.DECIDE)] * 2, shell, comm).setUp()]
        self._ksp = PETSc.KSP().create(comm)
        if rows is not None:
            matrices.append(assembled(comm, rows))
        self._ksp.setOperators(*matrices)
        for matrix in matrices:
            matrix.destroy()
        if rows is None:
            self._ksp.pc.setType("python")
            self._ksp.pc.setPythonContext(shell)
        configure_cg(self._ksp, prefix, 1e-6, flexible=rows is None)
        self._ksp.setComputeEigenvalues(True)
        self._has_rtol = PETSc.Options(prefix).hasName("ksp_rtol")

    def __call__(self, residual: Array, add: Add, target: Target, tick: Tick) -> Descent:
        """Run one pass. A `ksp_rtol` among the options takes the place of `target`."""
        added = np.zeros(len(residual))
        norms: list[float] = []

        def has_converged(ksp: PETSc.KSP, _: int, norm: float) -> bool:
            tick()
            norms.append(norm)
            x = ksp.getSolution()
            add(1.0, x.array_r - added)  # The target looks at the iterate.
            added[:] = x.array_r
            limit = ksp.rtol * norms[0]
            if not self._has_rtol:
                limit = target(norms[0], abs(x.dot(ksp.getRhs())))
            return norm <= max(limit, ksp.atol) or is_pending()

        ksp = self._ksp
        ksp.setConvergenceTest(has_converged)
        try:
            x = solve(ksp, residual, "the solve")
        finally:
            ksp.setConvergenceTest(None)  # It would keep the caller's fields alive.
        add(1.0, x - added)
        step_energy = abs(ksp.comm.tompi4py().allreduce(x @ residual))
        norms = norms or [math.sqrt(step_energy), 0.0]  # A direct method tests nothing.
        eigenvalue = np.abs(ksp.computeEigenvalues()).min(initial=1.0) or 1.0
        return Descent(norms[0], norms[-1], step_energy, ksp.its, float(eigenvalue))

    def close(self) -> None:
        """Free PETSc's objects now: in parallel, garbage collection only puts them on a list."""
        self._ksp.destroy()


class _Shell(NamedTuple):
    """The Python context through which PETSc applies our matrix and our preconditioner."""

    operator: Preconditioned

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.operator.multiply(x.array_r, y.array_w)

    def apply(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.operator.precondition(x.array_r, y.array_w)


def assembled(comm: MPI.Comm, rows: csr_array) -> PETSc.Mat:
    """Return PETSc's copy of a matrix, of which each rank gives its rows. Collective."""
    size, unknowns = rows.shape
    if comm.allreduce(max(unknowns, rows.nnz), MPI.MAX) > np.iinfo(PETSc.IntType).max:
        raise ValueError(
            f"a matrix of {unknowns:.3g} unknowns is too large for PETSc's 32-bit indices: remove "
            "the option pc_type, or use a PETSc that was built with 64-bit ones"
        )
    PETSc.garbage_cleanup(comm)  # This frees the solvers that were dropped without being closed.
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ([(size, PETSc.DECIDE)] * 2, csr=csr, comm=comm)
