"""The way of every correction: read a `Problem`, solve it by a `Method`, write the `Solution`."""

from collections.abc import Mapping, Sequence
from typing import Self

import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from ..core.discretisation import Cache
from ..core.estimate import estimate_error
from ..core.intake import shared_image
from ..core.nonlinear import solve_nonlinear
from ..core.options import Model, Options
from ..core.plan import plan_for_medium
from ..core.problem import Problem
from ..core.solution import Solution
from ..media.image import Image
from ..networks.device import Device
from ..runtime import checks
from ..runtime.interrupts import defer_interrupts
from ..runtime.parallel import check_same_on_ranks, on_own_cores, raise_collectively
from ..runtime.timers import StageTimer
from .forms.arguments import CallArguments, PointSources
from .forms.form_reader import FormReader
from .forms.snapshot import Data
from .functions.nodal_values import dof_values
from .functions.origins import attach
from .history import History
from .inference.inferring_reader import InferringReader
from .meshes.data import mesh_data
from .meshes.requirements import check_dimension, check_space, owned_values
from .readers import ReaderCache
from .results.output import ResultMesh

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
    """Correct a coarse solution of -div(A grad u - G) + c u = f into a fine one. Collective.

    The result approximates the *reference* at the fine nodes: the Q1 solution with r cells a pixel
    or, for r = math.inf, the exact solution.

    Args:
        u_h: The coarse solution: degree 1 or 2. Any mesh but a box in equal cells needs the forms.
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
        device: Where the network runs. By default a GPU if there is one.
        point_sources: Wells, as `{(x, y): rate}`. Each adds rate x v(x, y) to L. u_h may have been
            solved with them or without.
        F: In place of `a` and `L`, a residual in u_h, which may be nonlinear.

    Returns:
        A new Function of degree 1 on the fine mesh, or one in V. It owns its solution, from which
        `flux`, `cell_means` and `replace=` take theirs.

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

    Constants and Functions in the forms are read again at each call. `close`, or the end of a
    `with` block, frees the solvers. A Function whose values equal those of a u_h that has just been
    corrected stands for that call's result, so a time loop carries its fine state.

    Args:
        V_h: The space of the coarse solutions.
        L, replace: For the calls that pass none. A call's `replace` adds to this one.

    The other arguments are those of `correct`.

    Attributes:
        V: The space of the results.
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
        image = None if A is None else shared_image(comm, A, nodal.box)
        with raise_collectively(comm):
            if image is not None:
                check_dimension(V_h.mesh, image.ndim)
            if a is not None and F is not None:
                raise TypeError("pass the forms as a= and L=, or as a residual F=, but not both")
            if image is None and a is None and F is None:
                raise TypeError("A may be None only with the forms, as a= and L= or as F=")
            alpha = checks.positive(alpha, "alpha")
            r = None if r is None else checks.resolution(r)
        check_same_on_ranks(
            comm, alpha=alpha, r=r, a=a is None, F=F is None, bcs=bcs is None, V=V is None
        )
        target = ResultMesh(nodal.cells, alpha)
        fine = target.box
        r = target.resolution(r)

        def reader(image: Image | None) -> InferringReader | FormReader:
            if F is not None:
                return FormReader(V_h, image, bcs, F, "F", fine.cells)
            if a is not None:
                return FormReader(V_h, image, bcs, a, "a", fine.cells)
            assert image is not None
            return InferringReader(V_h, image, bcs, fine.cells)

        self._stages = StageTimer(shown=False)
        self._options = Options(comm, fine, r).with_model(model, device)
        self._cache = Cache(expects_reuse=self._reused)
        if image is not None and self._reused:
            plan_for_medium(image, self._options)  # This refuses bad options before the first call.
        self._readers = ReaderCache(comm, image, nodal.box, reader)
        form = a if F is None else F
        self._history = History(V_h, form if self._reused else None, bcs, replace)
        with self._stages("mesh"):
            self._output = target.output(V)
        self.V = self._output.V

    @on_own_cores()
    def __call__(
        self,
        u_h: fem.Function,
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
        shape as the first, is the medium of this call.
        """
        with raise_collectively(self._comm):
            tol = checks.tolerance(tol)
            if out is not None:
                check_space(out, self.V, "out")
        check_same_on_ranks(self._comm, tol=tol, out=out is None)
        with defer_interrupts(self._comm):
            problem = self._read(u_h, f, L, replace, point_sources, A)
            options = self._options.with_bound(tol)
            solution = solve_nonlinear(problem, options, self._cache).warned()
            self._history.remember(solution)
            return self._write(solution, out)

    @on_own_cores()
    def estimate_error(
        self,
        u_h: fem.Function,
        f: Data | None = None,
        *,
        L: ufl.Form | None = None,
        replace: Replace | None = None,
        point_sources: PointSources | None = None,
        A: ArrayLike | None = None,
    ) -> float:
        """Estimate the relative error of a call with these arguments, with no reference solve.

        For a finite r it is in the equation's energy norm. For r = math.inf it is the change in L2
        when every pixel is split in two along each axis.
        """
        with defer_interrupts(self._comm):
            problem = self._read(u_h, f, L, replace, point_sources, A)
            return estimate_error(problem, self._options, self._cache)

    @on_own_cores()
    def close(self) -> None:
        """Free the solvers and their memory now, on all ranks. A later call sets them up again."""
        self._cache.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _read(
        self,
        u_h: fem.Function,
        f: Data | None,
        L: ufl.Form | None,
        replace: Replace | None,
        point_sources: PointSources | None,
        A: ArrayLike | None,
    ) -> Problem:
        check_same_on_ranks(self._comm, f=f is None, L=L is None, A=A is None)
        call = CallArguments(
            u_h, f, self._L if L is None else L, [self._replace, replace], point_sources
        )
        call = self._history.recall(call, self._write)
        with self._stages("read"):
            return self._readers.of(A).read(call)

    def _write(self, solution: Solution, out: fem.Function | None = None) -> fem.Function:
        with self._stages("write"):
            u = self._output.write(solution)
            if out is not None:
                out.x.array[:] = u.x.array
            mesh_data(self.V.mesh).resolution = solution.resolution
            return attach(u if out is None else out, solution, self._output.remake(solution))


class _Once(Corrector):
    _reused = False
