"""PETSc's solvers on NumPy arrays."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime.arrays import Array
from ..runtime.interrupts import in_petsc, is_pending
from ..runtime.mpi import MPI

__all__ = [
    "ON_PIXELS",
    "Shell",
    "Tick",
    "configure_cg",
    "defaults",
    "factorise",
    "iterate",
    "silent",
    "solve",
]

Tick = Callable[[], None]
"""Is told of each step, to show progress."""

ON_PIXELS = "the solve on the pixel grid"
MAX_UNKNOWNS = np.iinfo(PETSc.IntType).max
_MOST_ROUNDS = 9
_PACKAGES = {"mumps": "cholesky", "mkl_cpardiso": "cholesky", "superlu_dist": "lu"}
"""Parallel factorisations, best first."""
_FACTORISATIONS = ("cholesky", "lu", "redundant")


def silent() -> None:
    """Show no progress."""


class Shell(NamedTuple):
    """A matrix and a preconditioner for PETSc. Each writes into its second, flat argument."""

    multiply: Callable[[Array, Array], None]
    precondition: Callable[[Array, Array], None]

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.multiply(x.array_r, y.array_w)

    def apply(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if is_pending():
            y.zeroEntries()  # This ends the solve.
        else:
            self.precondition(x.array_r, y.array_w)

    def matrix(self, comm: MPI.Comm, size: int) -> PETSc.Mat:
        """Make the matrix, with that many unknowns on this rank. Collective."""
        return PETSc.Mat().createPython([(size, PETSc.DECIDE)] * 2, self, comm).setUp()

    def solver(self, comm: MPI.Comm, size: int) -> PETSc.KSP:
        """Make a Krylov solver of it. Collective."""
        matrix = self.matrix(comm, size)
        ksp = PETSc.KSP().create(comm)
        ksp.setOperators(matrix)
        matrix.destroy()
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(self)
        return ksp


def factorise(ksp: PETSc.KSP, prefix: str, wanted: Iterable[str] = _PACKAGES) -> None:
    """Choose a factorisation: PETSc's own while it is serial and small, else a package's.

    With no parallel package, each rank factorises a copy. The options under `prefix` overrule that,
    and any other preconditioner gets CG.
    """
    matrix, _ = ksp.getOperators()
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp.setType("preonly")
    ksp.pc.setType("cholesky")
    packages = [name for name in wanted if PETSc.Sys.hasExternalPackage(name)]
    if packages and (ksp.comm.size > 1 or matrix.size[0] > 40_000):
        ksp.pc.setType(_PACKAGES[packages[0]])
        ksp.pc.setFactorSolverType(packages[0])
    elif ksp.comm.size > 1:
        ksp.pc.setType("redundant")
    else:
        ksp.pc.setFactorOrdering("nd")
        # The default takes pivots below 2e-14 for zero, whatever the matrix's scale.
        ksp.pc.setFactorPivot(zeropivot=1e-300)
    ksp.setOptionsPrefix(prefix)
    ksp.setFromOptions()
    if ksp.pc.getType() not in _FACTORISATIONS and not PETSc.Options(prefix).hasName("ksp_type"):
        configure_cg(ksp, prefix, 1e-11)
    if ksp.pc.getType() == "cholesky" and ksp.pc.getFactorSolverType() == "mumps":
        # On these grids the default ordering takes longer than minimum fill and its factorisation.
        ksp.pc.setFactorSetUpSolverType()
        factor = ksp.pc.getFactorMatrix()
        factor.setMumpsIcntl(7, 2)
        factor.destroy()


def configure_cg(ksp: PETSc.KSP, prefix: str, rtol: float, flexible: bool = False) -> None:
    """Choose CG that stops on sqrt(r . M r), which stands for the energy norm of the error."""
    ksp.setType("fcg" if flexible else "cg")
    if flexible:
        # One earlier direction is enough, and each costs two vectors. petsc4py has no setter.
        options = {"ksp_fcg_mmax": 1, "ksp_fcg_nprealloc": 1, "ksp_fcg_truncation_type": "standard"}
        own = "nhcsr_defaults_"
        ksp.setOptionsPrefix(own)
        with defaults(own, options):
            ksp.setFromOptions()
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setTolerances(rtol=rtol, atol=1e-300, max_it=1000)
    ksp.setOptionsPrefix(prefix)
    ksp.setFromOptions()


@contextlib.contextmanager
def defaults(prefix: str, values: Mapping[str, object]) -> Iterator[None]:
    """Set, for a block, those of some options that the user has not."""
    options = PETSc.Options(prefix)
    missing = [name for name in values if not options.hasName(name)]
    for name in missing:
        options[name] = values[name]
    try:
        yield
    finally:
        for name in missing:
            del options[name]


def iterate(rounds: Iterator[bool], tol: float) -> None:
    """Take rounds of an iteration until one says that it has met `tol`, or raise."""
    if not any(itertools.islice(rounds, _MOST_ROUNDS)):
        raise RuntimeError(
            f"tol={tol:g} was not reached: it is below what float64 resolves on this medium"
        )


def solve(ksp: PETSc.KSP, b: Array, what: str) -> Array:
    """Return the solution, shaped as `b`, or raise RuntimeError on every rank. Collective."""
    x = np.zeros(b.shape)
    vectors = [
        PETSc.Vec().createWithArray(values.ravel(), (b.size, PETSc.DECIDE), comm=ksp.comm)
        for values in (b, x)
    ]
    try:
        with in_petsc():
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
