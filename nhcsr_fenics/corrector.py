"""The pipeline: read the problem, encode the medium, lift, decode, finish, and write back."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from . import checks
from .adapter.cells import check_dimension, owned_values
from .adapter.output import GridOutput, SpaceOutput, resampled
from .adapter.pixel_means import remember
from .adapter.sampling import Frame, Source, Truth
from .adapter.spaces import check_size
from .grid.parallel import agree, shared_image, together
from .method.base import Field, Medium, Model
from .network.device import Device
from .pixel import Array
from .problem.equation import Problem
from .problem.forms.statement import Statement
from .problem.inferred.coarse_loads import CoarseLoads
from .problem.inferred.inference import Inference

__all__ = ["Corrector", "correct"]

Replace = Mapping[fem.Function, Truth]


def correct(
    u_h: fem.Function,
    A: ArrayLike,
    alpha: float,
    *,
    a: ufl.Form | None = None,
    L: ufl.Form | None = None,
    bcs: Sequence[fem.DirichletBC] | None = None,
    replace: Replace | None = None,
    f: Source | None = None,
    r: float | None = None,
    tol: float | None = None,
    model: Model = "lifted",
    V: fem.FunctionSpace | None = None,
    device: Device = None,
) -> fem.Function:
    """Correct a coarse solution of -div(A grad u - G) + c u = f into a fine one. Collective.

    The result approximates the *reference* at the fine nodes: the Q1 solution with r cells a pixel
    or, for r = math.inf, the exact solution.

    Args:
        u_h: The coarse solution: degree 1 or 2, on a rectangle or a box in equal cells.
        A: Pixels `[y, x]` or `[z, y, x]` that cover the domain, row 0 at the bottom. They may be 0.
        alpha: The fine mesh has `round(alpha * cells)` cells a side.
        a, L: The UFL forms that u_h was solved with. The Function that multiplies the gradients
            stands for A. Without them, the problem is read from u_h, with a warning if in doubt.
        bcs: The Dirichlet conditions that u_h was solved with.
        replace: For other Functions in the forms or in `bcs`, the finer truth: a function of
            `x[3, point]`, an image, a UFL expression, or a Function such as an earlier result.
        f: Without forms, the source: a number, a function of `x[3, point]`, a Function, a UFL
            expression, or an array shaped as A.
        r: A whole number, or `math.inf`. By default ceil(fine cells / pixels), and `math.inf` for
            a volume or where A has zeros.
        tol: The largest relative energy error. For r = math.inf, only the solver's part of it.
        model: "lifted", "paper", or the path of a checkpoint.
        V: A scalar Lagrange space on the same domain, to write into.
        device: Where the network runs. By default a GPU if there is one.

    Returns:
        A new Q1 Function on the fine mesh, or one in V.

    Raises:
        TypeError, ValueError: On every rank, for bad input, a term that is not supported, or a u_h
            that does not fit what was passed.
        RuntimeError: If `tol` cannot be reached.
    """
    owned_values(u_h, "u_h")
    corrector = _Once(
        u_h.function_space, A, alpha, a=a, bcs=bcs, r=r, model=model, V=V, device=device
    )
    try:
        return corrector(u_h, f, tol, L=L, replace=replace)
    finally:
        corrector._medium.close()


class _Call(NamedTuple):
    u_h: fem.Function
    f: Source | None
    L: ufl.Form | None
    replace: Replace | None


class Corrector:
    """`correct`, set up once for one medium and then called with many u_h. Collective.

    Constants and Functions in the forms are read again at each call.

    Args:
        V_h: The space of the coarse solutions.
        L, replace: For the calls that pass none. A call's `replace` adds to this one.

    The other arguments are those of `correct`.

    Attributes:
        V: The space of the results.
    """

    _reused = True

    def __init__(
        self,
        V_h: fem.FunctionSpace,
        A: ArrayLike,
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
    ) -> None:
        loads = CoarseLoads.of(V_h)
        self._nodal, self._bcs, self._L, self._replace = loads.nodal, bcs, L, replace
        comm, coarse = self._nodal.comm, self._nodal.box
        image = shared_image(comm, A)
        with together(comm):
            check_dimension(V_h.mesh, image.ndim)
            alpha, r = checks.positive(alpha, "alpha"), r if r is None else checks.resolution(r)
            check_size(comm, [alpha * n for n in coarse.cells], f"alpha={alpha:g}")
        agree(comm, alpha=alpha, r=r, a=a is None, bcs=bcs is None, V=V is None)
        fine = coarse._replace(cells=tuple(max(1, round(alpha * n)) for n in coarse.cells))
        self._medium = medium = Medium(comm, image, fine, r, model, device, reused=self._reused)
        self._model, self._device = model, device
        self._inference = Inference(loads, image)
        self._statement = None if a is None else Statement(V_h, self._nodal, image, a)
        with medium.stage("mesh"):
            frame = medium.frame
            self._output = (
                GridOutput(comm, fine)
                if V is None
                else SpaceOutput(V, frame.grid.strips, frame.box)
            )
        self.V = self._output.V

    def __call__(
        self,
        u_h: fem.Function,
        f: Source | None = None,
        tol: float | None = None,
        *,
        L: ufl.Form | None = None,
        replace: Replace | None = None,
    ) -> fem.Function:
        """The corrected field. The arguments are those of `correct`."""
        medium = self._medium
        problem, field, _ = self._solve(medium, _Call(u_h, f, L, replace), tol)
        with medium.stage("write"):
            medium.complete(problem, field)
            u = self._output(medium.frame.grid, field.u)
        if field.means is not None:
            remember(u, field.means)
        return u

    def estimate_error(
        self,
        u_h: fem.Function,
        f: Source | None = None,
        *,
        L: ufl.Form | None = None,
        replace: Replace | None = None,
    ) -> float:
        """The relative error of a call with these arguments, estimated with no reference solve.

        For a finite r it is in the equation's energy norm. For r = math.inf it is the change in L2
        when every pixel is split in two along each axis.
        """
        medium, call = self._medium, _Call(u_h, f, L, replace)
        problem, field, b = self._solve(medium, call, None)
        with medium.running():
            if medium.finish is not None and b is not None:
                return medium.finish.reference.error(field.u, b, problem.offset)
            if not medium.exact and medium.lifter is not None:
                return medium.lifter.change(field.u, medium.stage.tick)
        medium.complete(problem, field)
        return self._change_when_split(call, field)

    def _solve(
        self, medium: Medium, call: _Call, tol: float | None
    ) -> tuple[Problem, Field, Array | None]:
        """The problem, its field, and its load if that was needed."""
        with together(self._nodal.comm):
            tol = tol if tol is None else checks.positive(tol, "tol")
        agree(self._nodal.comm, f=call.f is None, tol=tol, L=call.L is None)
        with medium.running():
            with medium.stage("read"):
                nodal = self._nodal.values(call.u_h)
                problem, coarse = (
                    self._read(medium.frame, call, nodal),
                    self._nodal.at_vertices(nodal),
                )
            medium.encode(problem)
            doubted, lifts = (
                tol is None and medium.doubt(problem, coarse),
                medium.lifter is not None,
            )
            field = medium.decode(problem, medium.lift(problem, coarse, tol))
            if (finish := medium.finish) is None:
                return problem, field, None
            b = finish.load(problem)
            if lifts:
                finish.smooth(field.u, b)
            if lifts and doubted:
                tol = 1e-2
            if tol or (lifts and not finish.is_enough(problem, field.u, b)):
                finish.refine(problem, field.u, b, tol)
            return problem, field, b

    def _read(self, frame: Frame, call: _Call, nodal: Array) -> Problem:
        L = self._L if call.L is None else call.L
        if self._statement is None:
            if L is not None or call.replace or self._replace:
                raise TypeError(
                    "L= and replace= need a=, the bilinear form that u_h was solved with"
                )
            return self._inference.read(frame, call.u_h, nodal, call.f, self._bcs)
        if L is None or call.f is not None:
            raise TypeError(
                "with a=, pass the linear form that u_h was solved with as L=, and no f="
            )
        return self._statement.read(
            frame, call.u_h, nodal, L, self._bcs, self._replace, call.replace
        )

    def _change_when_split(self, call: _Call, field: Field) -> float:
        (A, pixels, box, grid), split = self._medium.frame, self._medium.strip.split
        finer = Medium(
            pixels.comm,
            A,
            box,
            math.inf,
            self._model,
            self._device,
            reused=False,
            split=tuple(2 * n for n in split),
        )
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                problem, other, _ = self._solve(finer, call, None)
        finally:
            finer.close()
        finer.complete(problem, other)
        theirs, u = finer.frame.grid, field.u[grid.inner]
        change = resampled(theirs.strips, other.u[theirs.inner], grid.strips, grid.cells) - u
        where = True if field.defined is None else field.defined[grid.inner]
        gap, size = pixels.comm.allreduce(
            np.array([np.sum(v**2, where=where) for v in (change, u)])
        )
        return math.sqrt(gap / max(size, gap)) if gap else 0.0


class _Once(Corrector):
    _reused = False
