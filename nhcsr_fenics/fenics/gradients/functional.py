"""The two kinds of J, and their derivatives by the results, images and Constants that they hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives

from ...runtime import checks
from ...runtime.parallel import package_comm, raise_collectively
from ..forms.sources import (
    ConstantSource,
    ImageSource,
    ResultSource,
    Source,
    Variable,
    changed_result,
    source_of,
)
from ..forms.terms import by_constant
from ..functions.origins import match
from ..meshes.requirements import owned_values
from ..meshes.spaces import new_function
from ..on_mesh.level import assembled
from .jumps import check_integrals
from .pixels import through_coefficient
from .totals import Totals

_NO_RESULT = "holds no result of correct, nor a copy() of one"


class Functional:
    """A UFL form with no test function. Its methods are collective.

    Attributes:
        sources: The results, images and Constants in it.
    """

    def __init__(self, J: Any) -> None:
        if isinstance(J, fem.Form):
            raise TypeError("J is compiled: pass the UFL form that you gave to fem.form")
        if not isinstance(J, ufl.Form) or J.arguments():
            raise TypeError(
                "J must be a UFL form with no test function, such as u**2 * dx, or a dict "
                f"{{u: weights}}, and not this {type(J).__name__}"
            )
        self._J = J
        self._functions = {w: source for w in J.coefficients() if (source := _source(w))}
        results = [w for w, source in self._functions.items() if isinstance(source, ResultSource)]
        if not results:
            raise ValueError(f"J {_NO_RESULT}")
        self._mesh = results[0].function_space.mesh
        self.comm = package_comm(self._mesh.comm)
        self._constants = {constant: ConstantSource.of(constant) for constant in J.constants()}
        self.sources: list[Source] = [*self._functions.values(), *self._constants.values()]

    def pull_back(self, totals: Totals) -> None:
        """Add J's derivatives to the totals, as loads for the results."""
        self._check_jumps(totals)
        for w, source in self._functions.items():
            if not totals.wants(source):
                continue
            form = self._compiled(ufl.derivative(self._J, w))
            if form is None:
                continue
            by_dof = assembled(form, w.function_space)
            if self.comm.allreduce(not np.isfinite(by_dof.x.array).all()):
                raise ValueError(
                    f"the derivative of J by '{w.name}' is not finite: look for NaN in J's data, "
                    "and for a root, a logarithm or a quotient at 0 or below"
                )
            if isinstance(source, ResultSource):
                totals.loads[source.solution()].add(by_dof)
            else:
                assert isinstance(source, ImageSource)
                if source.is_upscaled:
                    raise ValueError(f"'{w.name}' in J is from nh.upscale, and has no gradient")
                by_pixel = through_coefficient(by_dof, source.shape)
                for component, values in zip(np.ndindex(w.ufl_shape), by_pixel, strict=True):
                    totals.add(Variable(source, component), values)
        for constant, source in self._constants.items():
            if totals.wants(source):
                for component in np.ndindex(constant.ufl_shape):
                    form = self._compiled(by_constant(self._J, constant, component))
                    if form is not None:
                        totals.add(Variable(source, component), fem.assemble_scalar(form))

    def _check_jumps(self, totals: Totals) -> None:
        sources: dict[Any, Source] = {**self._functions, **self._constants}
        wanted = {terminal for terminal, source in sources.items() if totals.wants(source)}
        values = {w: w.x.array for w in self._J.coefficients()}
        values |= {constant: constant.value for constant in self._constants}
        integrals = [
            ((part.integral_type(), part.subdomain_id()), part.integrand())
            for part in self._J.integrals()
        ]
        check_integrals(self.comm, integrals, wanted, values)

    def _compiled(self, form: ufl.Form) -> Any:
        """Compile a derivative of J, or return None if it is zero."""
        form = expand_derivatives(form)
        if form.empty():
            return None
        return fem.form(form, dtype=self._mesh.geometry.x.dtype.type)


class Weights:
    """The sum of `weights @ u.x.array` over some results. It has the interface of `Functional`."""

    def __init__(self, J: Mapping[Any, Any]) -> None:
        if not J:
            raise ValueError(f"J {_NO_RESULT}")
        self.sources: list[Any] = []
        self._loads = []
        for u, weights in J.items():
            owned_values(u, "a key of J")
            self.comm = package_comm(u.function_space.mesh.comm)
            self.sources.append(_source(u))
            if not isinstance(self.sources[-1], ResultSource):
                raise ValueError(f"the key '{u.name}' of J {_NO_RESULT}")
            self._loads.append(_on_owners(u, weights))

    def pull_back(self, totals: Totals) -> None:
        for source, by_dof in zip(self.sources, self._loads, strict=True):
            if totals.wants(source):
                totals.loads[source.solution()].add(by_dof)


def _source(w: fem.Function) -> Source | None:
    """Find the result or the image behind a Function of J. A copy by hand counts as fixed data."""
    source = source_of(w, w, or_twin=False)
    if isinstance(source, ResultSource) and not source.obstacle:
        origin = match(w, or_twin=False)
        assert origin is not None
        if origin.factor != 1 or origin.shift:
            return changed_result(w, origin.source)
    return source


def _on_owners(u: fem.Function, weights: Any) -> fem.Function:
    """Put weights into a Function, and add those of the ghost dofs to their owners. Collective.

    Ghosts that only repeat their owners' weights on all ranks, as in any Function, count once.
    """
    by_dof = new_function(u.function_space, "weights")
    x = by_dof.x
    owned = x.index_map.size_local
    comm = u.function_space.mesh.comm
    with raise_collectively(comm):
        weights = checks.real_array(weights, "the weights in J")
        if weights.shape not in ((owned,), x.array.shape):
            raise ValueError(
                f"the weights in J must have the shape {x.array.shape} of u.x.array, not "
                f"{weights.shape}"
            )
    x.array[: len(weights)] = weights
    ghosts = x.array[owned:].copy()
    x.scatter_forward()
    rounding = 1e-12 * np.abs(ghosts).max(initial=0)
    if comm.allreduce(not np.allclose(x.array[owned:], ghosts, 1e-9, rounding)):
        x.array[owned:] = ghosts
        x.scatter_reverse(la.InsertMode.add)
    return by_dof
