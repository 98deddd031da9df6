"""From a call's arguments to its solution on the user's mesh. All methods are collective."""

import functools
import math

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ...core.families import wants_exact
from ...media.image import Image
from ..forms.arguments import CallArguments
from ..functions.nodal_values import dof_values
from ..gradients.on_mesh import MeshTape
from ..meshes.any_cells import GeneralView, halvings
from ..meshes.refinement import refined_space
from ..readers import ReaderCache
from ..solvers import Setup
from .reader import MeshReader
from .solution import MeshSolution
from .solver import MeshSolver
from .system import MeshProblem


class OnMesh:
    """Restates the user's forms on the refined mesh, and solves them with DOLFINx and PETSc."""

    def __init__(self, setup: Setup) -> None:
        nodal = dof_values(setup.V_h)
        self._degree = nodal.degree
        self._coarse = coarse = GeneralView(setup.V_h.mesh, nodal.box)
        self._setup = setup
        self._parts = _parts(setup)
        self._solver = MeshSolver(coarse, nodal.degree, *self._parts)
        make_reader = functools.partial(
            MeshReader, nodal, coarse, setup.bcs, setup.form, setup.name
        )
        self._readers = ReaderCache(nodal.comm, setup.A, nodal.box, make_reader)

    def result_space(self) -> fem.FunctionSpace:
        """Return the space of the user's degree on the user's mesh, refined by alpha."""
        return refined_space(self._coarse, _parts(self._setup)[0], self._degree)

    def solve(self, call: CallArguments, A: ArrayLike | None, tol: float | None) -> MeshSolution:
        """Solve one call's problem.

        Args:
            call: The call's arguments.
            A: The call's own medium, if it has one.
            tol: The user's tolerance.
        """
        problem = self._read(call, A)
        solution = self._solver.solve(problem, tol)
        solution.tape = MeshTape(problem, solution)
        return solution

    def estimate_error(self, call: CallArguments, A: ArrayLike | None) -> float:
        problem = self._read(call, A)
        return self._solver.estimate_error(problem)

    def close(self) -> None:
        self._solver.close()

    def _read(self, call: CallArguments, A: ArrayLike | None) -> MeshProblem:
        """Read a call's problem, and change the solver if its medium needs another fine solve."""
        problem = self._readers.of(A).read(call)
        parts = _parts(self._setup._replace(A=problem.A))
        if parts != self._parts:
            self.close()
            self._parts = parts
            self._solver = MeshSolver(self._coarse, self._degree, *parts)
        return problem


def _parts(setup: Setup) -> tuple[int, int | None]:
    """Count the parts of each coarse edge in the result's mesh, and in the fine solve, if any.

    The cells of the fine solve must nest in those of the result, so where they would not, the
    result takes the fine solve's own mesh.
    """
    cells = dof_values(setup.V_h).cells
    if not cells.is_box:
        return 2 ** halvings(setup.alpha), None
    options = setup.options
    parts = math.ceil(setup.alpha - 1e-9)
    A = setup.A or Image(np.broadcast_to(1.0, np.multiply(cells.box.cells, parts)))
    if wants_exact(A, options):
        return parts, None
    r = options.r or np.ceil(np.divide(options.result.cells, A.shape))
    fine_parts = max(parts, math.ceil(np.max(np.divide(A.shape, cells.box.cells) * r) - 1e-9))
    if fine_parts % parts:
        return fine_parts, fine_parts
    return parts, fine_parts
