"""The two ways from a call's arguments to a solution: on the pixel grid, or on the user's mesh.

`OnGrid` raises `UnsupportedTerm` for a problem that its grid cannot represent, and a `Corrector`
then goes on with `OnMesh`. All methods are collective.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from ..core.discretisation import Cache
from ..core.estimate import estimate_error
from ..core.families import wants_exact
from ..core.nonlinear import solve_nonlinear
from ..core.options import Options
from ..core.plan import plan_for_medium
from ..core.problem import Problem
from ..core.solution import Solution
from ..media.image import Image
from ..runtime.errors import UnsupportedTerm
from ..runtime.timers import StageTimer
from .forms.arguments import CallArguments
from .forms.form_reader import FormReader
from .functions.nodal_values import dof_values
from .gradients.on_grid import GridTape
from .gradients.on_mesh import MeshTape
from .inference.inferring_reader import InferringReader
from .meshes.any_cells import GeneralView, halvings
from .meshes.refinement import refined_space
from .meshes.requirements import coordinate_element
from .meshes.seams import seams
from .on_mesh.reader import MeshReader
from .on_mesh.solution import MeshSolution
from .on_mesh.solver import MeshSolver
from .on_mesh.system import MeshProblem
from .readers import ReaderCache


class Setup(NamedTuple):
    """The checked arguments of a `Corrector`.

    Attributes:
        V_h: The space of the coarse solutions.
        A: The medium, or None if the forms give all of it.
        alpha: The factor by which the result's mesh is finer.
        bcs: The Dirichlet conditions, if the user has passed them.
        form: The bilinear form or the residual, or None if the problem is to be inferred.
        name: Says which of the two the form is, as "a" or "F".
        options: The choices for the solve on the pixel grid.
        is_reused: Whether many calls are likely to follow.
    """

    V_h: fem.FunctionSpace
    A: Image | None
    alpha: float
    bcs: Sequence[fem.DirichletBC] | None
    form: ufl.Form | None
    name: str
    options: Options
    is_reused: bool


class OnGrid:
    """Reads a problem that holds no UFL, and solves it on the pixels with learned elements."""

    def __init__(self, setup: Setup) -> None:
        nodal = dof_values(setup.V_h)
        mesh = setup.V_h.mesh
        if nodal.degree > 2:
            raise UnsupportedTerm("u_h has a degree above 2, which needs the forms as a= and L=")
        if setup.form is not None and coordinate_element(mesh).reference_value_size > nodal.box.dim:
            raise UnsupportedTerm(
                "the mesh is a plane with three coordinates, which needs the forms"
            )
        if setup.form is not None and not nodal.cells.is_box and any(seams(mesh)):
            raise UnsupportedTerm(
                "the mesh is periodic, or has parts that share no nodes, which needs the forms"
            )
        self._options = setup.options
        self._cache = Cache(expects_reuse=setup.is_reused)
        if setup.A is not None and setup.is_reused:
            plan_for_medium(setup.A, setup.options)  # This refuses bad options before any call.
        make_reader = functools.partial(_grid_reader, setup)
        self._readers = ReaderCache(nodal.comm, setup.A, nodal.box, make_reader)

    def solve(self, call: CallArguments, A: ArrayLike | None, tol: float | None) -> Solution:
        """Solve one call's problem, and warn of any doubt.

        Args:
            call: The call's arguments.
            A: The call's own medium, if it has one.
            tol: The user's tolerance.
        """
        problem = self._read(call, A)
        options = self._options.with_bound(tol)
        answer = solve_nonlinear(problem, options, self._cache)
        answer.solution.tape = GridTape(answer)
        return answer.warned()

    def estimate_error(self, call: CallArguments, A: ArrayLike | None) -> float:
        return estimate_error(self._read(call, A), self._options, self._cache)

    def close(self) -> None:
        self._cache.close()

    def _read(self, call: CallArguments, A: ArrayLike | None) -> Problem:
        with StageTimer()("read"):
            return self._readers.of(A).read(call)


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


def _grid_reader(setup: Setup, A: Image | None) -> InferringReader | FormReader:
    cells = setup.options.result.cells
    if setup.form is not None:
        return FormReader(setup.V_h, A, setup.bcs, setup.form, setup.name, cells)
    assert A is not None
    return InferringReader(setup.V_h, A, setup.bcs, cells)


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
