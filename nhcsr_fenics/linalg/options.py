"""Whether the user's PETSc options apply to a solve, found out without importing PETSc in vain."""

import contextlib
import importlib.util
import os
import sys

from ..runtime.arrays import Array
from .krylov import Add, Descent, Preconditioned, Target, Tick, conjugate_gradients


def is_petsc_in_play() -> bool:
    """Tell whether PETSc is already imported, or is installed and has options waiting for it."""
    if sys.modules.get("petsc4py") is not None:
        return True
    return bool(os.environ.get("PETSC_OPTIONS") and importlib.util.find_spec("petsc4py"))


def has_option(prefix: str, *names: str) -> bool:
    """Tell whether the name of a PETSc option under `prefix` starts with one of `names`."""
    if not is_petsc_in_play():
        return False
    from . import petsc

    return any(name.startswith(names) for name in petsc.PETSc.Options(prefix).getAll())


def run_cg(
    prefix: str, operator: Preconditioned, residual: Array, add: Add, target: Target, tick: Tick
) -> Descent:
    """Run one pass of CG: PETSc's if the user has set options for it, or else ours. Collective.

    Args:
        prefix: The prefix of the PETSc options that apply.
        operator, residual, add, target, tick: As for `krylov.conjugate_gradients`.
    """
    if not has_option(prefix, "ksp_", "pc_"):
        return conjugate_gradients(operator, residual, add, target, tick)
    from . import petsc

    with contextlib.closing(petsc.KrylovSolver(operator, len(residual), prefix)) as solver:
        return solver(residual, add, target, tick)
