"""From a call's arguments to its solution on the pixel grid.

`OnGrid` raises `UnsupportedTerm` for a problem that its grid cannot represent, and a `Corrector`
then goes on with `OnMesh`, from `on_mesh/calls.py`. All methods are collective.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from ..core.discretisation import Cache
from ..core.estimate import estimate_error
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
from .inference.inferring_reader import InferringReader
from .meshes.requirements import coordinate_element
from .meshes.seams import seams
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


def _grid_reader(setup: Setup, A: Image | None) -> InferringReader | FormReader:
    cells = setup.options.result.cells
    if setup.form is not None:
        return FormReader(setup.V_h, A, setup.bcs, setup.form, setup.name, cells)
    assert A is not None
    return InferringReader(setup.V_h, A, setup.bcs, cells)
