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
    """Differentiate a functional of results by images and Constants. Collective.

    It takes one adjoint solve for each call of `correct` that J depends on, however many pixels
    there are. The gradient is that at the values which those calls had.

    Args:
        J: A UFL functional of one or more results, such as `(u - target)**2 * dx`. Or a dict
            `{u: weights}`, which stands for the sum of `weights @ u.x.array`.
        wrt: The image A, any other image in the forms or a Function that stands for one, a
            Constant, or a list of those.

    Returns:
        An array in the shape of each image or Constant, which is the same on all ranks. For a list,
        a list of those.

    Raises:
        TypeError, ValueError: If J holds no result, the problem does not contain `wrt`, a result
            has been changed, an earlier state has been dropped, or the problem has no gradient.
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
            solution.tape.check()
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
                f"the result that '{source.name}' stood for has been dropped. The gradient runs "
                "back through every state, so keep them all, as with states.append(u), or with "
                "u.copy() if you pass out=. To hold a result fixed, copy its values to a new "
                "Function"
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
