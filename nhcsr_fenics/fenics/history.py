"""Carry the fine state of a time loop from one call of a `Corrector` to the next.

A time loop ends each step with `old.x.array[:] = u_h.x.array`. If the next step were corrected from
that coarse `old`, all fine detail would be lost at every step. So a Function whose values equal
those of a u_h that has just been corrected stands for the result of that call.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from .forms.arguments import CallArguments
from .forms.stand_in import identity
from .forms.terms import coefficients_of
from .functions.nodal_values import dof_values
from .meshes.spaces import new_function

Functions = dict[int, Any]
"""Functions by their `identity`, in the same order on every rank. Those of bcs are C++ objects."""


class _Step(NamedTuple):
    """One call of the `Corrector`.

    Attributes:
        values: Those of its u_h, at the dofs that this rank owns.
        solution: Its fine solution. None if u_h was uniform, since a Function that is zero, say,
            need not be a copy of a u_h that is zero.
        functions: Its Functions that can hold an old state.
        unrelated: The keys of those that equalled u_h during the call, so are no copies of it.
    """

    values: NDArray
    solution: Any
    functions: Functions
    unrelated: set[int]


class History:
    """The last solutions of a `Corrector`, which it adds to `replace=`. Collective.

    Call `recall` before the forms are read, and `remember` once the problem is solved. Every
    decision is taken from the values on all ranks.

    It keeps the last solution, and the earlier ones that a Function still stood for in the last
    call. That serves a multistep scheme of any order. It keeps nothing if the forms have no
    Function in u_h's space.

    Args:
        V_h: The space of the coarse solutions.
        form: The bilinear form or the residual. With None, there is no history.
        bcs: The Dirichlet conditions.
        replace: The Corrector's own `replace=`, whose Functions never need a history.
    """

    def __init__(self, V_h: fem.FunctionSpace, form: ufl.Form | None, bcs: Any, replace: Any):
        self._V_h = V_h
        self._nodal = dof_values(V_h)
        self._form = form
        # Bad arguments are passed over in this module. The reader of the forms refuses them.
        self._bcs = bcs if isinstance(bcs, Sequence) else ()
        self._replace = replace
        self._steps: list[_Step] = []
        self._initial_values: list[NDArray] = []
        self._has_solved = False

    def recall(self, call: CallArguments, write: Callable[..., Any]) -> CallArguments:
        """Add to a call's `replace` the results that its Functions stand for.

        A Function that the user has put into `replace=` is left alone. One that has values from
        before the first solve is marked as an initial state.

        Args:
            call: The user's arguments.
            write: Turns a solution into a result.
        """
        if self._form is None:
            return call
        functions = self._candidates(call)
        explicit = _replaced_keys(*call.replace)
        free = {key: w for key, w in functions.items() if self._on_all_ranks(key not in explicit)}
        if not self._has_solved:
            self._initial_values = [self._owned(w).copy() for w in free.values()]
        results = {}
        initial_states = []
        unchanged_states = []
        in_use = []
        for key, w in list(free.items()):
            equal = [step for step in self._steps if self._equals(w, step.values)]
            originals = [step for step in equal if step.solution and key not in step.unrelated]
            if originals:
                in_use.append(originals[-1])
                results[self._wrapped(free.pop(key))] = write(originals[-1].solution)
            elif equal:
                unchanged_states.append(w)
            elif any(self._equals(w, values) for values in self._initial_values):
                initial_states.append(w)
        self._last_call = call.u_h, functions, free, in_use
        return call._replace(
            replace=[results, *call.replace],
            initial_states=initial_states,
            unchanged_states=unchanged_states,
        )

    def remember(self, solution: Any) -> None:
        """Keep the solution of the call that was last passed to `recall`, and drop stale ones."""
        if self._form is None:
            return
        self._has_solved = True
        u_h, functions, coarse, in_use = self._last_call
        # If the call before had other Functions, it may belong to a second, interleaved loop.
        if self._steps and self._on_all_ranks(self._steps[-1].functions.keys() != functions.keys()):
            in_use.append(self._steps[-1])
        self._steps = [step for step in self._steps if any(step is used for used in in_use)]
        # A result has the boundary values that it was given. So a Function that is only in bcs
        # needs no history, unless the user has replaced it by finer data.
        if any(isinstance(w, fem.Function) for w in functions.values()):
            values = self._owned(u_h).copy()
            is_uniform = not np.ptp(self._nodal.values(u_h).ravel()[self._nodal.dof_nodes])
            unrelated = {key for key, w in coarse.items() if self._equals(w, values)}
            fine_state = None if is_uniform else solution
            self._steps.append(_Step(values, fine_state, functions, unrelated))

    def _candidates(self, call: CallArguments) -> Functions:
        """Find the Functions in the bcs and the forms that can hold a copy of a u_h."""
        in_bcs = [getattr(bc, "g", None) for bc in self._bcs]
        # A later entry wins, so the user's own object is kept wherever we have it.
        in_use: list[Any] = [*in_bcs, *coefficients_of(self._form, call.L)]
        in_use += [w for given in call.replace if isinstance(given, Mapping) for w in given]
        excluded = _replaced_keys(self._replace) | {identity(call.u_h)}
        chosen = {
            k
            for k, w in enumerate(in_use)
            if hasattr(w, "function_space")
            and identity(w) not in excluded
            and self._nodal.is_ours(w.function_space)
        }
        chosen.intersection_update(*self._nodal.comm.allgather(chosen))
        return {identity(in_use[k]): in_use[k] for k in sorted(chosen)}

    def _wrapped(self, w: Any) -> fem.Function:
        """Make a key for `replace=`. Of a Function in bcs, we have only the C++ object."""
        if isinstance(w, fem.Function):
            return w
        wrapper = new_function(self._V_h, w.name)
        wrapper._cpp_object = w
        return wrapper

    def _owned(self, w: Any) -> NDArray:
        return w.x.array[: self._V_h.dofmap.index_map.size_local]

    def _equals(self, w: Any, values: NDArray) -> bool:
        return self._on_all_ranks(np.array_equal(self._owned(w), values))

    def _on_all_ranks(self, holds: bool) -> bool:
        return not self._nodal.comm.allreduce(not holds)


def _replaced_keys(*replace: Any) -> set[int]:
    """Return the `identity` of every Function that these `replace=` arguments name."""
    return {identity(w) for given in replace if isinstance(given, Mapping) for w in given}
