"""PETSc's solvers on NumPy arrays."""

import contextlib
from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..pixel import Array

__all__ = ["configure_cg", "factorise", "shell_cg", "solve"]

Operator = Callable[[Array, Array], None]
"""Writes its action on the first flat array into the second."""


class _Shell:
    """A Python context that serves PETSc as a matrix or as a preconditioner."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.operator(x.array_r, y.array_w)

    apply = mult


def factorise(ksp: PETSc.KSP) -> None:
    """Choose a Cholesky factorisation: PETSc's own while it is serial and small, else MUMPS."""
    matrix, _ = ksp.getOperators()
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp.setType("preonly")
    ksp.pc.setType("cholesky")
    if ksp.comm.size > 1 or (matrix.size[0] > 40_000 and PETSc.Sys.hasExternalPackage("mumps")):
        ksp.pc.setFactorSolverType("mumps")
    else:
        ksp.pc.setFactorOrdering("nd")
        # The default takes pivots below 2e-14 for zero, whatever the matrix's scale.
        ksp.pc.setFactorPivot(zeropivot=1e-300)


def configure_cg(ksp: PETSc.KSP, rtol: float) -> None:
    """CG that stops on sqrt(r . M r), which stands for the energy norm of the error."""
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setTolerances(rtol=rtol, atol=1e-300, max_it=1000)


@contextlib.contextmanager
def shell_cg(
    comm: MPI.Comm, size: int, matrix: Operator, preconditioner: Operator, prefix: str, rtol: float
) -> Iterator[PETSc.KSP]:
    """Matrix-free CG on `size` unknowns of this rank, obeying the options under `prefix`."""
    shell = PETSc.Mat().createPython([(size, PETSc.DECIDE)] * 2, _Shell(matrix), comm)
    ksp = PETSc.KSP().create(comm)
    try:
        shell.setUp()
        ksp.setOperators(shell)
        configure_cg(ksp, rtol)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(_Shell(preconditioner))
        ksp.setOptionsPrefix(prefix)
        ksp.setFromOptions()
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
