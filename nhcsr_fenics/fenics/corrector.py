"""The way of every correction: read the problem, solve it, and write the result."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Self, TypeVar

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
from .results.output import GridOutput, ResultMesh, SpaceOutput
from .solvers import OnGrid, Setup
from .velocities import with_balanced_velocities

if TYPE_CHECKING:  # Most scripts never need the solver on the user's mesh, which is slow to import.
    from .on_mesh.calls import OnMesh
    from .on_mesh.solution import MeshSolution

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
    """Turn a coarse DOLFINx solution into a fine one that resolves every pixel of the image A.

    The basic equation is this one, where the reaction c and the given flux G may be absent::

        -div(A grad u - G) + c u = f

    Pass the forms and the boundary conditions that `u_h` was solved with. Any form for one scalar
    unknown works, also with advection, terms on `dS`, or nonlinear terms. Without the forms,
    `correct` assumes -div(A grad u) = f and works out the source and the boundary conditions from
    `u_h`. It warns you unless those are constant.

    For a 2D image without zeros on a rectangle, the result reproduces by default the finite element
    solution that you would get on the fine mesh. Pass `r=math.inf` to get the exact solution of the
    equation instead. In all other cases the exact solution is the default.

    The problem is solved on the grid of the pixels if that grid can represent it. Otherwise, as for
    advection or for a mesh that is graded towards a well, it is solved on a refinement of your own
    mesh. The choice is automatic.

    The call is collective: under MPI, all ranks must make it with the same arguments. For many
    calls with one mesh, as in a time loop, a `Corrector` is faster.

    Args:
        u_h: The coarse solution, in a continuous scalar Lagrange space on triangles,
            quadrilaterals, tetrahedra or hexahedra. It must satisfy the forms to 0.1% in the energy
            norm. You may leave out the forms only if its degree is 1 or 2 and its mesh is a
            rectangle or a box that is divided into equal cells.
        A: The image of the conductivity, as an array `[y, x]` or `[z, y, x]` with row 0 at the
            bottom, or as a `Scan`. An array spans the bounding box of the mesh. Its values must be
            finite and not negative, and at least one must be positive. An image of tensors is
            `[y, x, 2, 2]` or `[z, y, x, 3, 3]`, with components in the order x, y, z. In the forms,
            A stands for the one Function in the diffusion term that `replace` does not name. Pass
            None if the forms and `replace` state the whole conductivity.
        alpha: How many times finer the result's mesh is than the coarse mesh, as any number above
            0. A rectangle or box in equal cells gets `round(alpha * cells)` cells along each side,
            and at least one. The cells of any other mesh are halved `ceil(log2(alpha))` times.
        a: The bilinear form that `u_h` was solved with. Any UFL expression may multiply its
            gradients.
        L: The linear form that `u_h` was solved with.
        bcs: The list of Dirichlet conditions that `u_h` was solved with.
        replace: A dict that maps Functions in the forms or in `bcs` to finer data, since a Function
            holds only what its own mesh resolves. The finer data may be a number, a Python function
            of the coordinates `x[3, point]`, an image, a UFL expression, or a Function such as an
            earlier result. A Function from `coefficient` or `upscale` knows its image and needs no
            entry.
        f: The source, if you pass no forms. It may be a number, a `fem.Constant`, a Python function
            of `x[3, point]`, an array in the shape of A, or a Function or UFL expression on a mesh
            of the same domain. By default it is worked out from `u_h`.
        r: Which solution the result approximates. A whole number selects the finite element
            solution with r bilinear or trilinear (Q1) cells along each side of a pixel, and
            `math.inf` selects the exact solution. The default is `math.inf` for a volume, for an A
            with zeros, for a `Scan` of samples or means, and for a mesh that is not a box in equal
            cells. The last two allow no other value. Otherwise the default is the number of fine
            cells for each pixel, rounded up.
        tol: The largest error that you accept, relative and in the energy norm. For a finite r it
            bounds the whole error against the finite element solution. For the exact solution it
            bounds only the error of the linear solver. Pass `tol=1e-8` for finite differences or
            line searches. The default, None, stops at the method's own accuracy, which
            `Corrector.estimate_error` measures.
        model: The network to use. The default, `"lifted"`, covers every r and dimension. `"paper"`
            is the published NH-CSR network, which needs torch, a 2D image and a finite r. You may
            also pass the path of a checkpoint that you have trained.
        V: A scalar Lagrange space into which the result is interpolated. Its mesh must live on the
            same ranks as that of `u_h`, and may cover the whole domain or a part of it. By default
            the result gets a new space on the fine mesh.
        device: A torch device or its name, such as `"cpu"` or `"cuda"`. By default a large problem
            runs on a GPU if there is one, and finishes on the CPU if the GPU fails.
        point_sources: Wells, as a dict that maps points `(x, y)` or `(x, y, z)` to rates. Each well
            adds its rate times the test function at its point to L. `u_h` may have been solved with
            all of the wells or with none. The exact u is infinite at such a point, so read the
            result at least two pixels away from it.
        F: The residual form that `u_h` was solved with, in place of `a` and `L`. It may be
            nonlinear in `u_h`.

    Returns:
        A new Function on the fine mesh, or in `V`. It has degree 1 if the problem was solved on the
        grid of the pixels, and otherwise the degree of `u_h`. Where u is undefined, in solid pixels
        and in sealed pores, its values have no meaning.

        The Function also keeps the solution inside the pixels, which is more accurate than its
        nodal values. So take fluxes from `flux`, and not from `ufl.grad`. That solution survives
        `u.copy()`, and scaling or shifting the values in place, but no other change.

        If the mesh is not a box in equal cells, `u.tags(mesh_tags)` carries the cell or facet tags
        of the coarse mesh over to the result's mesh.

    Raises:
        TypeError: If an argument has the wrong type, or if two arguments exclude each other.
        ValueError: If an argument has a bad value or differs between the ranks, if a term or a mesh
            is not supported, if `u_h` does not solve the problem that you passed, or if the fine
            mesh is too large.
        RuntimeError: If a solver or the iteration on `F` does not converge, or if `tol` is below
            what double precision can reach.

    Note:
        Vector and mixed spaces are not supported, so use `upscale` for coupled unknowns. Lines,
        surfaces that are not plane, prisms and complex numbers are not supported either.

        A rank may have at most 2^28 nodes of a fine mesh. The mesh must also fit into the machine's
        memory, at 200 bytes a node in 2D and 300 in 3D. A mesh that is not a box counts 500 bytes a
        node for quadrilaterals, 750 for hexahedra, 900 for triangles and 2,500 for tetrahedra.
    """
    owned_values(u_h, "u_h")
    V_h = u_h.function_space
    once = _Once(V_h, A, alpha, a=a, F=F, bcs=bcs, r=r, model=model, V=V, device=device)
    with once as corrector:
        return corrector(u_h, f, tol, L=L, replace=replace, point_sources=point_sources)


class Corrector:
    """Set up `correct` once, and then call it with many coarse solutions.

    A `Corrector` keeps the fine mesh and the compiled forms, and it keeps its solvers for as long
    as the operator stays the same. Constants and Functions in the forms are read again at each
    call. `close`, or the end of a `with` block, frees the solvers.

    In a time loop, a `Corrector` carries the fine state from step to step. If a Function in the
    forms has the same values as a `u_h` that has just been corrected, it stands for the fine result
    of that call. So correct each step before you copy `u_h` into the old time level::

        corrector = nh.Corrector(V_h, A, 16, a=a, L=L, bcs=bcs)
        for step in range(steps):
            u_h = problem.solve()
            u = corrector(u_h)
            u_old.x.array[:] = u_h.x.array

    The constructor and all methods are collective: under MPI, all ranks must call them with the
    same arguments. They raise the same errors as `correct`, which describes the arguments in full.

    Args:
        V_h: The function space of the coarse solutions.
        A: The image of the conductivity, `[y, x]` or `[z, y, x]`, an image of tensors, a `Scan`, or
            None. If you change it in place, the next call solves the new medium.
        alpha: How many times finer the results' mesh is than the coarse mesh.
        a: The bilinear form that the coarse solutions are solved with.
        L: The linear form, for all calls that do not pass one.
        bcs: The list of Dirichlet conditions that the coarse solutions are solved with.
        replace: A dict that maps Functions in the forms or in `bcs` to finer data, for all calls.
        r: Which solution the results approximate. A whole number selects the finite element
            solution with r cells along each side of a pixel, and `math.inf` selects the exact
            solution. The default is that of `correct`.
        model: The network: `"lifted"` by default, `"paper"`, or the path of a checkpoint.
        V: A scalar Lagrange space for the results. By default a new one is made on the fine mesh.
        device: A torch device or its name. By default a large problem runs on a GPU if there is
            one.
        F: The residual form, in place of `a` and `L`. It may be nonlinear.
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
        """The function space of the results.

        The space is made when it is first needed, so under MPI all ranks must read it together.
        """
        if self._V is None:
            with self._stages("mesh"):
                if not isinstance(self._solver, OnGrid):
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
        """Correct one coarse solution. The call is collective.

        Args:
            u_h: The coarse solution, in the space `V_h`. With the forms `a` and `L`, it may be None
                after the first call, so that you need no further coarse solves. Pass the old time
                level in `replace` then. `u_h` is still needed for `model="paper"`, and if no
                Dirichlet, Robin or reaction term fixes the level of u.
            f: The source, if the `Corrector` has no forms. See `correct`.
            tol: The largest error that you accept, relative and in the energy norm. See `correct`.
            L: The linear form of this call. The default is the `Corrector`'s.
            replace: Finer data for this call. Its entries add to those of the `Corrector`, and take
                precedence over the fine state that the `Corrector` carries in a time loop.
            point_sources: Wells, as a dict that maps points `(x, y)` or `(x, y, z)` to rates.
            out: A Function in the space `V`, which is filled in place of a new one.
            A: The conductivity for this call only, as an array in the shape of the first or as a
                `Scan` with pixel sizes. The default is the `Corrector`'s.

        Returns:
            The fine Function, as `correct` describes it. That is `out` if you pass one.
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
                self._keep(u_h)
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
        """Estimate the relative error that a call with these arguments would have.

        The estimate needs no reference solution. The call is collective. What it measures depends
        on the problem:

        - For a finite r, it is the error against the finite element solution, in the energy norm.
          This estimate does not rely on the network being right.
        - For the exact solution, it is the change of u in the L2 norm when each pixel is halved
          along every axis. That is a guide and not a bound. It takes 4 times the work of a call in
          2D, and 8 times in 3D.
        - For a `Scan` of samples or means, it is the error of the dissipated energy that is due to
          the scan's limited resolution, as in `resolution_error`.
        - For a problem that is solved on your own mesh, it is the change of u in the L2 norm
          between the last two refinements. If interpolating onto the result's mesh makes a larger
          error, it is that error, which a larger alpha reduces.

        Args:
            u_h: The coarse solution, or None where a call accepts that.
            f: The source, if the `Corrector` has no forms.
            L: The linear form. The default is the `Corrector`'s.
            replace: Finer data, which add to those of the `Corrector`.
            point_sources: Wells, as a dict that maps points to rates.
            A: The conductivity. The default is the `Corrector`'s.

        Returns:
            The estimated relative error, so that 0.01 means 1%.
        """
        with defer_interrupts(self._comm):
            call = self._arguments(u_h, f, L, replace, point_sources, A)
            A = self._medium(A)
            return self._by_either(lambda solver: solver.estimate_error(call, A))

    @on_own_cores()
    def close(self) -> None:
        """Free the solvers and their memory, as the end of a `with` block does.

        The call is collective. You can still call the `Corrector` afterwards, and it then sets its
        solvers up again.
        """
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

    def _keep(self, u_h: fem.Function) -> None:
        """Copy u_h, to guide a later call that has none."""
        if self._last_u_h is not None:
            self._last_u_h.x.array[:] = u_h.x.array
        elif self._reused:
            self._last_u_h = u_h.copy()

    def _earlier_u_h(self) -> fem.Function:
        """Return the last u_h, to guide a call that has none, or raise if that cannot serve."""
        setup = self._setup
        if setup.form is None or setup.name != "a":
            raise TypeError("u_h may be None only with linear forms, as a= and L=")
        if setup.options.network is not None and setup.options.network.kind == "paper":
            raise TypeError(
                "u_h cannot be None with the paper's network, which takes u_h as its input"
            )
        if self._last_u_h is None:
            raise TypeError(
                "u_h cannot be None in the first call, which checks the forms against u_h"
            )
        return self._last_u_h

    def _by_either(self, work: Callable[["OnGrid | OnMesh"], Outcome]) -> Outcome:
        """Work on the pixel grid, or from now on on the user's mesh if the grid cannot do it."""
        try:
            return work(self._solver)
        except UnsupportedTerm as error:
            if not isinstance(self._solver, OnGrid):
                raise
            self._solver.close()
            self._solver = self._mesh_solver(error)
        return work(self._solver)

    def _mesh_solver(self, error: UnsupportedTerm) -> "OnMesh":
        """Make the solver on the user's mesh, which needs the forms and takes no other model."""
        if self._setup.form is None:
            raise error
        if self._setup.options.network is not None:
            raise ValueError(f"{error}. Only the default model can solve that: leave model= out")
        from .on_mesh.calls import OnMesh

        return OnMesh(self._setup)

    def _write(
        self, solution: "Solution | MeshSolution", out: fem.Function | None = None
    ) -> fem.Function:
        V = self._V or self.V
        remake = None
        with self._stages("write"):
            if not isinstance(solution, Solution):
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
