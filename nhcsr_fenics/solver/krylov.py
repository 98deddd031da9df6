"""PETSc's solvers on NumPy arrays."""

import contextlib
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from petsc4py import PETSc

from ..grid.grid import Grid
from ..pixel import Array
from .geometric.grid_operator import Solver

__all__ = ["configure_cg", "factorise", "shell_cg", "solve"]

_PACKAGES = {"mumps": "cholesky", "mkl_cpardiso": "cholesky", "superlu_dist": "lu"}
"""Parallel factorisations, best first."""

Residual = Callable[[Array, Array, Array], Array]
"""As `GridOperator.residual`."""


class _Shell:
    """A Python context that serves PETSc as a matrix and as a preconditioner.

    Vectors are whole fields, which saves copies. Their margins stay zero, so count in no product.
    """

    def __init__(self, level: Grid, residual: Residual, preconditioner: Solver) -> None:
        self._residual, self._preconditioner = residual, preconditioner
        self._u, self._zero = level.field(), level.field()

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        u = self._u
        np.negative(x.array_r, out=u.ravel())
        self._residual(u, self._zero, y.array_w.reshape(u.shape))

    def apply(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        b, out = (values.reshape(self._u.shape) for values in (x.array_r, y.array_w))
        out[1:-1] = self._preconditioner(b)[1:-1]


def factorise(ksp: PETSc.KSP, prefix: str, wanted: Iterable[str] = _PACKAGES) -> None:
    """Choose a factorisation: PETSc's own while it is serial and small, else a package's.

    With no parallel package, each rank factorises a copy. The options under `prefix` overrule that.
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
    if ksp.pc.getType() == "cholesky" and ksp.pc.getFactorSolverType() == "mumps":
        # On these grids the default ordering takes longer than minimum fill and its factorisation.
        ksp.pc.setFactorSetUpSolverType()
        factor = ksp.pc.getFactorMatrix()
        factor.setMumpsIcntl(7, 2)
        factor.destroy()


def configure_cg(ksp: PETSc.KSP, prefix: str, rtol: float, flexible: bool = False) -> None:
    """CG that stops on sqrt(r . M r), which stands for the energy norm of the error."""
    ksp.setType("fcg" if flexible else "cg")
    if flexible:
        # One earlier direction is enough, and each costs two vectors. petsc4py has no setter.
        options = {"ksp_fcg_mmax": 1, "ksp_fcg_nprealloc": 1, "ksp_fcg_truncation_type": "standard"}
        ksp.setOptionsPrefix(own := "nhcsr_defaults_")
        for name, value in options.items():
            PETSc.Options(own)[name] = value
        ksp.setFromOptions()
        for name in options:
            del PETSc.Options(own)[name]
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setTolerances(rtol=rtol, atol=1e-300, max_it=1000)
    ksp.setOptionsPrefix(prefix)
    ksp.setFromOptions()


@contextlib.contextmanager
def shell_cg(
    level: Grid, residual: Residual, preconditioner: Solver, prefix: str, rtol: float
) -> Iterator[PETSc.KSP]:
    """Matrix-free CG for loads with zero margins, obeying the options under `prefix`."""
    comm, context = level.strips.comm, _Shell(level, residual, preconditioner)
    size = (level.shape[0] + 2) * (level.shape[1] + 2)
    shell = PETSc.Mat().createPython([(size, PETSc.DECIDE)] * 2, context, comm)
    ksp = PETSc.KSP().create(comm)
    try:
        shell.setUp()
        ksp.setOperators(shell)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(context)
        configure_cg(ksp, prefix, rtol)
        yield ksp
    finally:
        ksp.destroy()
        shell.destroy()


def solve(ksp: PETSc.KSP, b: Array, what: str) -> Array:
    """The solution, shaped as `b`, or a RuntimeError on every rank. Collective."""
    x = np.zeros(b.shape)
    vectors = [
        PETSc.Vec().createWithArray(values.ravel(), (b.size, PETSc.DECIDE), comm=ksp.comm)
        for values in (b, x)
    ]
    ksp.solve(*vectors)
    for vector in vectors:
        vector.destroy()
    if (reason := ksp.getConvergedReason()) < 0:
        name = next(
            name for name, code in vars(PETSc.KSP.ConvergedReason).items() if code == reason
        )
        raise RuntimeError(
            f"{what} did not converge: PETSc reports {name} after {ksp.its} iterations "
            f"(options prefix {ksp.getOptionsPrefix()})"
        )
    return x
