"""The public function, which walks back from a functional through the calls that it depends on."""

import contextlib
from collections.abc import Mapping
from typing import Any

import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from ...core.discretisation import Cache
from ...runtime.interrupts import defer_interrupts
from ...runtime.mpi import MPI
from ...runtime.parallel import check_same_on_ranks, on_own_cores
from ..forms.sources import ResultSource, Source
from .functional import Functional, Weights
from .totals import Totals


@on_own_cores()
def gradient(J: ufl.Form | Mapping[fem.Function, ArrayLike], wrt: Any) -> Any:
    """Differentiate a functional J of results of `correct` by images and by Constants.

    The gradient comes from the adjoint method. It takes one more solve for each call of `correct`
    that J depends on, however many pixels there are. It works for any r and any mesh, for nonlinear
    forms, and back through time loops::

        u = nh.correct(u_h, A, 16, a=a, L=L, bcs=bcs)
        dJ_dA = nh.gradient((u - target) ** 2 * ufl.dx, A)

    The gradient is taken at the values that the calls had, however you have changed your Constants
    and images since. For a line search, pass `tol=1e-8` to `correct`. The call is collective: under
    MPI, all ranks must make it with the same arguments.

    Args:
        J: A UFL functional of one or more results. It lives on the results' mesh,
            `fine = u.function_space.mesh`. So put an image into J as `nh.coefficient(fine, image)`,
            and integrate a Constant of your forms with `ufl.dx(fine)`.

            J may also be a dict `{u: weights}`, which stands for the sum of `weights @ u.x.array`,
            as for observation wells. The weights have one number for each entry of `u.x.array`.
            Under MPI they may be the array of a Function, or an assembled vector whose ghost
            entries have not been summed yet.
        wrt: What to differentiate by: an image, a `fem.Constant`, or a list of those. Where one of
            them appears in J itself, that counts too.

            An image is A, or one that entered the problem through `coefficient`, `replace=` or
            `f=`. Name it by the array or `Scan` that you passed, or by its Function. An equal copy
            of the array will do, unless several of the images are equal.

            A Constant may appear in any term, in a Dirichlet condition, in an expression in
            `replace=`, or as the rate of a well. It may be zero.

    Returns:
        The gradient, as an array in the shape of the image or the Constant. It is the same on all
        ranks, and it is 0 for pixels where A is 0. If `wrt` is a list, so is the result.

    Raises:
        TypeError: If J or `wrt` has the wrong type.
        ValueError: In the cases that are listed below. The message names the way out.

    Note:
        The gradient is refused in these cases:

        - J holds no result, or a result whose values you have changed.
        - The problem does not contain `wrt`, or `wrt` had different values in different calls.
        - An earlier result that J depends on no longer exists, or an old time level was a coarse
          Function.
        - A volume or a Python function in `replace=` has changed since the call. These two are not
          copied.
        - J or a later problem holds `flux` or `cell_means` of a result that depends on `wrt`.
        - A `ufl.conditional` or `ufl.sign` in J or in the forms has a jump that moves when `wrt`
          changes. A kink, at which the branches meet, is fine. So is a jump that u never reaches.
        - An image or an earlier result gives Dirichlet values.
        - The problem has a `Scan` of samples or means, or `model="paper"`.

        A time loop must keep all its states, as with `states.append(u)`, or with
        `states.append(u.copy())` if you pass `out=`. A result remembers the earlier results that it
        was computed from, but does not keep them alive.

        Everything else is held fixed. That includes any Function that is neither a result nor an
        image, even if you computed it from one. It also includes what `correct` works out from
        `u_h` without forms, and the mean of u where nothing else fixes its level.

        For the exact solution, the gradient needs torch, and it leaves out how the field inside
        each cell depends on A. That matters most if J holds `ufl.grad(u)`. If the problem is solved
        on your own mesh, J jumps wherever the refinement changes.
    """
    functional = Weights(J) if isinstance(J, Mapping) else Functional(J)
    comm = functional.comm
    is_list = isinstance(wrt, list | tuple)
    items = list(wrt) if is_list else [wrt]
    check_same_on_ranks(comm, wrt=[type(item).__name__ for item in items])
    solutions = _in_order_of_calls(comm, functional.sources)
    read = [source for solution in solutions for source in solution.tape.sources()]
    totals = Totals(comm, items, [*read, *functional.sources])
    for solution in solutions:
        sources = solution.tape.sources()
        if any(map(totals.wants, sources)):
            solution.tape.check(totals)
            _check_results(sources, totals)
            totals.loads[solution] = solution.tape.no_load(solution)
    _check_results(functional.sources, totals)

    cache = Cache(expects_reuse=len(totals.loads) > 1)
    with defer_interrupts(comm), contextlib.closing(cache):
        functional.pull_back(totals)
        for solution in reversed(list(totals.loads)):
            solution.tape.pull_back(solution, totals, cache)
            del totals.loads[solution]
    gradients = totals.gradients()
    return gradients if is_list else gradients[0]


def _in_order_of_calls(comm: MPI.Intracomm, sources: list[Source]) -> list[Any]:
    """List the solutions behind some sources, and all the earlier ones that those have read."""
    solutions = set()
    pending = list(sources)
    while pending:
        source = pending.pop()
        if not isinstance(source, ResultSource):
            continue
        solution = source.solution()
        if comm.allreduce(solution is None):
            raise ValueError(
                f"the result that '{source.name}' stood for has been dropped from memory, but the "
                "gradient needs every state. Keep them all with states.append(u), or with "
                "states.append(u.copy()) if you pass out=. To hold a result fixed instead, copy "
                "its values to a new Function"
            )
        if solution not in solutions:
            solutions.add(solution)
            pending += solution.tape.sources()
    return sorted(solutions, key=lambda solution: solution.tape.number)


def _check_results(sources: list[Source], totals: Totals) -> None:
    """Refuse a Function that depends on `wrt` in a way that no gradient can pass through."""
    for source in sources:
        if isinstance(source, ResultSource) and source.obstacle and totals.wants(source):
            raise ValueError(source.obstacle)
