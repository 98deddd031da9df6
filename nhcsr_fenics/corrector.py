"""The way of every correction: read a `Problem`, solve it by a `Method`, write the `Solution`."""

from collections.abc import Mapping, Sequence
from typing import Self

import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from . import checks
from .adapter.nodal_values import NodalValues
from .adapter.origins import attach
from .adapter.output import GridOutput, SpaceOutput
from .adapter.requirements import check_dimension, check_space, owned_values
from .adapter.snapshot import Data
from .grid.grid import Grid
from .grid.interrupts import held_back
from .grid.parallel import agree, check_size, shared_image, together
from .method.base import Tolerance
from .method.choice import Model, choose
from .method.solution import Solution
from .network.device import Device, one_blas_thread
from .problem.call import Call, PointSources
from .problem.equation import Problem
from .problem.forms.statement import Statement
from .problem.inferred.inference import Inference

__all__ = ["Corrector", "correct"]

Replace = Mapping[fem.Function, Data]


def correct(
    u_h: fem.Function,
    A: ArrayLike,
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
        replace: For other Functions in the forms or in `bcs`, finer data: a function of
            `x[3, point]`, an image, a UFL expression, or a Function such as an earlier result.
        f: Without forms, the source: a number, a function of `x[3, point]`, a Function, a UFL
            expression, or an array shaped as A.
        r: A whole number, or `math.inf`. By default ceil(fine cells / pixels), and `math.inf` for
            a volume or where A has zeros.
        tol: The largest relative energy error. For r = math.inf, only the solver's part of it.
        model: "lifted", "paper", or the path of a checkpoint.
        V: A scalar Lagrange space on the same domain, to write into.
        device: Where the network runs. By default a GPU if there is one.
        point_sources: Wells, as `{(x, y): rate}`. Each adds rate x v(x, y) to L. u_h may have been
            solved with them or without.

    Returns:
        A new Q1 Function on the fine mesh, or one in V. It owns its solution, from which `flux`,
        `cell_means` and `replace=` take theirs.

    Raises:
        TypeError, ValueError: On every rank, for bad input, a term that is not supported, or a u_h
            that does not fit what was passed.
        RuntimeError: If `tol` cannot be reached.
    """
    owned_values(u_h, "u_h")
    V_h = u_h.function_space
    with _Once(V_h, A, alpha, a=a, bcs=bcs, r=r, model=model, V=V, device=device) as corrector:
        return corrector(u_h, f, tol, L=L, replace=replace, point_sources=point_sources)


class Corrector:
    """`correct`, set up once for one medium and then called with many u_h. Collective.

    Constants and Functions in the forms are read again at each call. `close`, or the end of a
    `with` block, frees the solvers.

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
        nodal = NodalValues.of(V_h)
        self._comm = comm = nodal.comm
        self._L = L
        self._replace = replace
        image = shared_image(comm, A)
        with together(comm):
            check_dimension(V_h.mesh, image.ndim)
            alpha = checks.positive(alpha, "alpha")
            r = None if r is None else checks.resolution(r)
            check_size(comm, [alpha * n for n in nodal.box.cells], f"alpha={alpha:g}")
        agree(comm, alpha=alpha, r=r, a=a is None, bcs=bcs is None, V=V is None)
        fine = nodal.box._replace(cells=tuple(max(1, round(alpha * n)) for n in nodal.box.cells))

        pixels = Grid.even(comm, image.shape)
        self._method = method = choose(pixels, image, fine, r, model, device, self._reused)
        self._reader = (
            Inference(V_h, image, bcs, fine.cells) if a is None else Statement(V_h, image, bcs, a)
        )
        with method.stages("mesh"):
            self._output = (
                GridOutput(comm, fine) if V is None else SpaceOutput(V, fine, method.grid)
            )
        self.V = self._output.V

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
    ) -> fem.Function:
        """Correct a coarse solution. The arguments are those of `correct`.

        `out`, a Function in `V`, is filled and returned in place of a new one.
        """
        with together(self._comm):
            tol = checks.tolerance(tol)
            if out is not None:
                check_space(out, self.V, "out")
        agree(self._comm, tol=tol, out=out is None)
        with one_blas_thread(), held_back(self._comm):
            problem = self._read(u_h, f, L, replace, point_sources)
            solution = self._method.solve(problem, Tolerance(tol))
            return self._write(solution, out)

    def estimate_error(
        self,
        u_h: fem.Function,
        f: Data | None = None,
        *,
        L: ufl.Form | None = None,
        replace: Replace | None = None,
        point_sources: PointSources | None = None,
    ) -> float:
        """Estimate the relative error of a call with these arguments, with no reference solve.

        For a finite r it is in the equation's energy norm. For r = math.inf it is the change in L2
        when every pixel is split in two along each axis.
        """
        with one_blas_thread(), held_back(self._comm):
            return self._method.estimate(self._read(u_h, f, L, replace, point_sources))

    def close(self) -> None:
        """Free the solvers and their memory now, on all ranks. A later call sets them up again."""
        self._method.close()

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
    ) -> Problem:
        agree(self._comm, f=f is None, L=L is None)
        call = Call(u_h, f, self._L if L is None else L, [self._replace, replace], point_sources)
        with self._method.stages("read"):
            return self._reader.read(call)

    def _write(self, solution: Solution, out: fem.Function | None) -> fem.Function:
        with self._method.stages("write"):
            u = self._output.write(solution.field)
            if out is not None:
                out.x.array[:] = u.x.array
            vars(self.V.mesh)["_nhcsr_resolution"] = solution.resolution
            return attach(u if out is None else out, solution)


class _Once(Corrector):
    _reused = False
