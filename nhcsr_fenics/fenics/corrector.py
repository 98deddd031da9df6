"""The way of every correction: read the problem, solve it, and write the result."""

from collections.abc import Callable, Mapping, Sequence
from typing import Self, TypeVar

import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from ..core.intake import WatchedMedium, shared_image
from ..core.options import Model, Options
from ..core.solution import Solution
from ..networks.device import Device
from ..runtime import checks
from ..runtime.errors import UnsupportedTerm
from ..runtime.interrupts import defer_interrupts
from ..runtime.parallel import check_same_on_ranks, on_own_cores, raise_collectively
from ..runtime.timers import StageTimer
from .forms.arguments import CallArguments, PointSources, check_form
from .forms.snapshot import Data
from .functions.nodal_values import dof_values
from .functions.origins import attach
from .history import History
from .meshes.data import mesh_data
from .meshes.requirements import check_dimension, check_space, owned_values
from .on_mesh.solution import MeshSolution
from .results.output import GridOutput, ResultMesh, SpaceOutput
from .solvers import OnGrid, OnMesh, Setup
from .velocities import with_balanced_velocities

Outcome = TypeVar("Outcome")
Replace = Mapping[fem.Function, Data]


def correct(
    u_h: fem.Function,
    A: ArrayLike | None,
    alpha: float,
    *,
    a: ufl.Form | None = None,
    L: ufl.Form | None = None,
    bcs: Sequence[fem.DirichletBC] | None = None,
    replace: Replace | None = None,
    f: Data | None = None,
    r: float | None = None,
    tol: float | None = None,
    model: Model = "lifted",
    V: fem.FunctionSpace | None = None,
    device: Device = None,
    point_sources: PointSources | None = None,
    F: ufl.Form | None = None,
) -> fem.Function:
    """Correct a coarse solution of -div(A grad u) = f, or of any scalar form. Collective.

    The result approximates the *reference* at the fine nodes: the Q1 solution with r cells a pixel
    or, for r = math.inf, the exact solution.

    Args:
        u_h: The coarse solution, in a continuous Lagrange space. Any mesh but a box in equal
            cells needs the forms, and so does a degree above 2.
        A: Pixels `[y, x]` or `[z, y, x]` that span its bounding box, row 0 at the bottom, or a
            `Scan`. They may be 0, or tensors as `[y, x, 2, 2]` or `[z, y, x, 3, 3]`. None if the
            forms and `replace` give the whole medium: the pixels are then the finest image's, or
            else the fine mesh's cells.
        alpha: The fine mesh has `round(alpha * cells)` cells a side. Any other mesh is halved
            ceil(log2(alpha)) times.
        a, L: The UFL forms that u_h was solved with. Any expression may multiply the gradients,
            and A stands for the Function in it that `replace` does not name. Without them, the
            problem is read from u_h, with a warning if in doubt.
        bcs: The Dirichlet conditions that u_h was solved with.
        replace: For other Functions in the forms or in `bcs`, finer data: a function of
            `x[3, point]`, an image, a UFL expression, or a Function such as an earlier result.
        f: Without forms, the source: a number, a function of `x[3, point]`, a Function, a UFL
            expression, or an array shaped as A.
        r: A whole number, or `math.inf`. By default ceil(fine cells / pixels), and `math.inf` for
            a volume, where A has zeros, and on any other mesh.
        tol: The largest relative energy error. For r = math.inf, only the solver's part of it.
        model: "lifted", "paper", or the path of a checkpoint.
        V: A scalar Lagrange space on the domain or a window of it, to write into.
        device: A torch device for the network and the solve. By default a large problem takes a GPU
            if there is one, and finishes on the CPU if that fails.
        point_sources: Wells, as `{(x, y): rate}`. Each adds rate x v(x, y) to L. u_h may have been
            solved with them or without.
        F: In place of `a` and `L`, a residual in u_h, which may be nonlinear.

    Returns:
        A new Function on the fine mesh, or one in V. It has degree 1 if the pixel grid can solve
        the problem, and else u_h's degree. It owns its solution, from which `flux`, `cell_means`
        and `replace=` take theirs.

    Raises:
        TypeError, ValueError: On every rank, for bad input, a term that is not supported, or a u_h
            that does not fit what was passed.
        RuntimeError: If `tol` cannot be reached, or the iteration on `F` does not converge.
    """
    owned_values(u_h, "u_h")
    V_h = u_h.function_space
    once = _Once(V_h, A, alpha, a=a, F=F, bcs=bcs, r=r, model=model, V=V, device=device)
    with once as corrector:
        return corrector(u_h, f, tol, L=L, replace=replace, point_sources=point_sources)


class Corrector:
    """`correct`, set up once for one medium and then called with many u_h. Collective.

    A, and the Constants and Functions in the forms, are read again at each call. `close`, or the
    end of a `with` block, frees the solvers. A Function whose values equal those of a u_h that has
    just been corrected stands for that call's result, so a time loop carries its fine state.

    Args:
        V_h: The space of the coarse solutions.
        L, replace: For the calls that pass none. A call's `replace` adds to this one.

    The other arguments are those of `correct`.
    """

    _reused = True

    @on_own_cores()
    def __init__(
        self,
        V_h: fem.FunctionSpace,
        A: ArrayLike | None,
        alpha: float,
        *,
        a: ufl.Form | None = None,
        L: ufl.Form | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        replace: Replace | None = None,
        r: float | None = None,
        model: Model = "lifted",
        V: fem.FunctionSpace | None = None,
        device: Device = None,
        F: ufl.Form | None = None,
    ) -> None:
        nodal = dof_values(V_h)
        self._comm = comm = nodal.comm
        self._L = L
        self._replace = replace
        check_same_on_ranks(comm, A=A is None)
        image = None if A is None else shared_image(comm, A, nodal.box, device)
        form, name = (a, "a") if F is None else (F, "F")
        with raise_collectively(comm):
            if image is not None:
                check_dimension(V_h.mesh, image.ndim)
            if a is not None and F is not None:
                raise TypeError("pass the forms as a= and L=, or as a residual F=, but not both")
            if image is None and a is None and F is None:
                raise TypeError("A may be None only with the forms, as a= and L= or as F=")
            if form is not None:
                check_form(form, name, nodal)
            alpha = checks.positive(alpha, "alpha")
            r = None if r is None else checks.resolution(r)
        check_same_on_ranks(
            comm, alpha=alpha, r=r, a=a is None, F=F is None, bcs=bcs is None, V=V is None
        )
        self._result_mesh = ResultMesh(nodal.cells, alpha)
        r = self._result_mesh.resolution(r)
        options = Options(comm, self._result_mesh.box, r).with_model(model, device)
        self._setup = Setup(V_h, image, alpha, bcs, form, name, options, self._reused)
        self._stages = StageTimer()
        self._solver: OnGrid | OnMesh
        try:
            self._solver = OnGrid(self._setup)
        except UnsupportedTerm as error:
            self._solver = self._mesh_solver(error)
        self._history = History(V_h, form if self._reused else None, bcs, replace)
        self._output: GridOutput | SpaceOutput | None = None
        self._V = V
        self._last_u_h: fem.Function | None = None
        self._stand_ins: dict[int, tuple[object, float]] = {}
        self._own_medium = WatchedMedium(A) if self._reused and A is not None else None
        if V is not None:
            self._output = self._result_mesh.output(V)

    @property
    @on_own_cores()
    def V(self) -> fem.FunctionSpace:
        """The space of the results. It is made when it is first needed, and then stays."""
        if self._V is None:
            with self._stages("mesh"):
                if isinstance(self._solver, OnMesh):
                    self._V = self._solver.result_space()
                else:
                    self._output = self._result_mesh.output(None)
                    self._V = self._output.V
        return self._V

    @on_own_cores()
    def __call__(
        self,
        u_h: fem.Function | None,
        f: Data | None = None,
        tol: float | None = None,
        *,
        L: ufl.Form | None = None,
        replace: Replace | None = None,
        point_sources: PointSources | None = None,
        out: fem.Function | None = None,
        A: ArrayLike | None = None,
    ) -> fem.Function:
        """Correct a coarse solution. The arguments are those of `correct`.

        `out`, a Function in `V`, is filled and returned in place of a new one. `A`, of the same
        shape as the first, is the medium of this call. With `a` and `L`, `u_h` may be None after
        the first call. The forms are then solved with no check against a coarse solution.
        """
        with raise_collectively(self._comm):
            tol = checks.tolerance(tol)
        check_same_on_ranks(self._comm, tol=tol, out=out is None)
        if out is not None:
            V = self.V
            with raise_collectively(self._comm):
                check_space(out, V, "out")
        with defer_interrupts(self._comm):
            call = self._arguments(u_h, f, L, replace, point_sources, A)
            A = self._medium(A)
            solution = self._by_either(lambda solver: solver.solve(call, A, tol))
            if u_h is not None:
                self._history.remember(solution)
                self._last_u_h = u_h.copy() if self._reused else None
            return self._write(solution, out)

    @on_own_cores()
    def estimate_error(
        self,
        u_h: fem.Function | None,
        f: Data | None = None,
        *,
        L: ufl.Form | None = None,
        replace: Replace | None = None,
        point_sources: PointSources | None = None,
        A: ArrayLike | None = None,
    ) -> float:
        """Estimate the relative error of a call with these arguments, with no reference solve.

        On the pixel grid, for a finite r it is in the equation's energy norm, and for
        r = math.inf it is the change in L2 when every pixel is split in two along each axis. On
        your own mesh it is the change in L2 between the last two refinements, or what the
        result's mesh loses of the solution if that is more.

        Args:
            u_h, f, L, replace, point_sources, A: As in a call.
        """
        with defer_interrupts(self._comm):
            call = self._arguments(u_h, f, L, replace, point_sources, A)
            A = self._medium(A)
            return self._by_either(lambda solver: solver.estimate_error(call, A))

    @on_own_cores()
    def close(self) -> None:
        """Free the solvers and their memory now, on all ranks. A later call sets them up again."""
        self._solver.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _arguments(
        self,
        u_h: fem.Function | None,
        f: Data | None,
        L: ufl.Form | None,
        replace: Replace | None,
        point_sources: PointSources | None,
        A: ArrayLike | None,
    ) -> CallArguments:
        check_same_on_ranks(self._comm, u_h=u_h is None, f=f is None, L=L is None, A=A is None)
        guide = self._earlier_u_h() if u_h is None else u_h
        L = self._L if L is None else L
        replaces = [self._replace, replace]
        call = CallArguments(
            guide, f, L, replaces, point_sources, self._stand_ins, has_u_h=u_h is not None
        )
        return with_balanced_velocities(self._setup.form, self._history.recall(call, self._write))

    def _medium(self, A: ArrayLike | None) -> ArrayLike | None:
        """Return the call's A, or else the Corrector's own if that has been changed in place."""
        if A is None and self._own_medium is not None and self._own_medium.has_changed(self._comm):
            return self._own_medium.values
        return A

    def _earlier_u_h(self) -> fem.Function:
        """Return the last u_h, to guide a call that has none, or raise if that cannot serve."""
        setup = self._setup
        if setup.form is None or setup.name != "a":
            raise TypeError("u_h may be None only with linear forms, as a= and L=")
        if setup.options.network is not None and setup.options.network.kind == "paper":
            raise TypeError("u_h cannot be None with the paper's network, whose input it is")
        if self._last_u_h is None:
            raise TypeError("u_h cannot be None in the first call, which checks the forms by it")
        return self._last_u_h

    def _by_either(self, work: Callable[[OnGrid | OnMesh], Outcome]) -> Outcome:
        """Work on the pixel grid, or from now on on the user's mesh if the grid cannot do it."""
        try:
            return work(self._solver)
        except UnsupportedTerm as error:
            if isinstance(self._solver, OnMesh):
                raise
            self._solver.close()
            self._solver = self._mesh_solver(error)
        return work(self._solver)

    def _mesh_solver(self, error: UnsupportedTerm) -> OnMesh:
        """Make the solver on the user's mesh, which needs the forms and takes no other model."""
        if self._setup.form is None:
            raise error
        if self._setup.options.network is not None:
            raise ValueError(f"{error}. Only the default model can solve that: leave model= out")
        return OnMesh(self._setup)

    def _write(
        self, solution: Solution | MeshSolution, out: fem.Function | None = None
    ) -> fem.Function:
        V = self.V
        remake = None
        with self._stages("write"):
            if isinstance(solution, MeshSolution):
                u = solution.interpolate(V)
            else:
                assert self._output is not None
                u = self._output.write(solution)
                remake = self._output.remake(solution)
                mesh_data(V.mesh).resolution = solution.resolution
            if out is not None:
                out.x.array[:] = u.x.array
            return attach(u if out is None else out, solution, remake)


class _Once(Corrector):
    _reused = False
