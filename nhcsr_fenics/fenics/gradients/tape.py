"""What the tapes of both solvers share."""

import abc
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

from ...core.discretisation import Cache
from ...grid.points import Points
from ...runtime.arrays import Array
from ...runtime.mpi import MPI
from ...runtime.parallel import fingerprint
from ..forms.recording import RecordedCall
from ..forms.sources import ConstantSource, ImageSource, Source, Variable, WatchedCallable
from .chain_rule import derivative, variables_in
from .jumps import check_call
from .totals import Totals

_numbers = itertools.count()


class Tape(abc.ABC):
    """The residual of one call, with the data that it had. Its methods are collective.

    The solution holds its tape, so the tape must not hold the solution.

    Args:
        comm: The ranks.
        call: What the call has read.

    Attributes:
        number: It is larger for a later call.
    """

    def __init__(self, comm: MPI.Intracomm, call: RecordedCall) -> None:
        self.comm = comm
        self.number = next(_numbers)
        self._call = call
        self._origins = call.origins

    def sources(self) -> list[Source]:
        """List all that the call has read, with repeats. This does not communicate."""
        call = self._call
        coefficients = [term.coefficient for term in call.terms]
        variables = self._variables([*coefficients, *call.dirichlet, *call.rates])
        return [variable.source for variable in variables if variable.source is not None]

    @abc.abstractmethod
    def no_load(self, solution: Any) -> Any:
        """Return a load of zero, whose method `add` takes a derivative by a Function's dofs."""

    @abc.abstractmethod
    def pull_back(self, solution: Any, totals: Totals, cache: Cache) -> None:
        """Solve for the adjoint of a solution's load, and add -dR/dm to the totals.

        Args:
            solution: The solution that holds this tape.
            totals: Has the load, and takes the derivatives and the loads on earlier results.
            cache: Keeps the set-up of the pixel grid from one step to the next.
        """

    def check(self, totals: Totals) -> None:
        """Raise ValueError if the call has no gradient, or if its image has changed since."""
        if self._call.obstacle:
            raise ValueError(self._call.obstacle)
        check_call(self.comm, self._call, totals.wants)
        for source in dict.fromkeys(self.sources()):
            if not isinstance(source, ImageSource) or source.image is None:
                continue
            if source.image.pixels != "blocks":
                raise ValueError(
                    f"a Scan with pixels='{source.image.pixels}' has no gradient: use "
                    "pixels='blocks'"
                )
            if source.checksum and self.comm.allreduce(
                fingerprint(source.image) != source.checksum
            ):
                raise ValueError(
                    "a volume has been changed since correct took it, and volumes are not copied: "
                    "take the gradient before you change it, or pass correct a copy"
                )

    def _variables(self, values: Iterable[Any]) -> list[Variable]:
        """List the variables of some formulas, once each and in the same order on all ranks."""
        return list(
            dict.fromkeys(x for value in values for x in variables_in(value, self._origins))
        )

    def _derivative(self, value: Any, variable: Variable) -> Any:
        """Differentiate a formula, and make sure that the result can still be evaluated."""
        change = derivative(value, variable, self._origins)
        self._check_callables([change])
        return change

    def _check_callables(self, values: Iterable[Any]) -> None:
        for source, *_ in self._variables(values):
            if isinstance(source, WatchedCallable) and self.comm.allreduce(source.has_changed()):
                raise ValueError(
                    f"the callable {source.name} has changed since the call, and the gradient "
                    "needs its values: pass a new callable each time, or an expression of Constants"
                )

    def _dirichlet_changes(self, totals: Totals) -> Iterator[tuple[Variable, list[Any]]]:
        """Yield each wanted Constant of the Dirichlet values, and each condition's derivative."""
        for variable in self._variables(self._call.dirichlet):
            if not totals.wants(variable.source):
                continue
            if not isinstance(variable.source, ConstantSource):
                raise ValueError(
                    "there is no gradient through an image or a result that gives Dirichlet "
                    "values: state that condition by a Robin term with a large coefficient"
                )
            yield variable, [self._derivative(g, variable) for g in self._call.dirichlet]

    def _wanted_rates(
        self, wells: Points | None, totals: Totals
    ) -> Iterator[tuple[Array, Variable]]:
        """Yield the position `[1, axis]` and the rate of each well whose rate is wanted."""
        for number, rate in enumerate(self._call.rates):
            if wells is not None and rate is not None and totals.wants(rate.origin.source):
                yield wells.x[number : number + 1], rate.origin
