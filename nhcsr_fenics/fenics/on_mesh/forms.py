"""The user's equation as forms that belong to no mesh, which are compiled once for all levels."""

import functools
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals

from ...runtime.errors import UnsupportedTerm
from ..forms.expressions import Expr, lowered
from ..forms.regions import region_of
from ..forms.terms import by_constant
from ..meshes.requirements import coordinate_element
from .inputs import Input, PlacedImage, Pointwise
from .integrands import CellIntegrand, Entries, Substitutes, sorted_integrand
from .level import Level

Slot = tuple[Any, bool]
"""A Function or a Constant of the user's, and whether `replace=` applies to it in this place."""


class UserEquation(NamedTuple):
    """The residual of the user's problem, as the user wrote it.

    Attributes:
        forms: The forms that add up to the residual, each with its sign.
        unknown: The Function that a nonlinear residual is solved for, or None with a and L.
        expressions: The Functions that `replace=` maps to a UFL expression, with those.
    """

    forms: tuple[tuple[float, ufl.Form], ...]
    unknown: fem.Function | None
    expressions: dict[fem.Function, Expr]

    def slots(self) -> list[Slot]:
        """List the Functions and Constants whose values are needed, in the same order each time."""
        slots = []
        for _, form in self.forms:
            for w in (*form.coefficients(), *form.constants()):
                if w in self.expressions:
                    inner = traverse_unique_terminals(self.expressions[w])
                    slots += [
                        (x, False) for x in inner if isinstance(x, fem.Function | fem.Constant)
                    ]
                elif w is not self.unknown:
                    slots.append((w, True))
        return list(dict.fromkeys(slots))


class CellSums(NamedTuple):
    """What the form `cell_sums` integrates over each cell.

    Attributes:
        source: The source, less the reaction, the advection b . grad u and the terms on dS.
        conductivity: The mean of the diffusion coefficient's diagonal.
        dissipation: The diffusive flux times minus grad u.
        flux: The diffusive flux, with its components last.
    """

    source: Any
    conductivity: Any
    dissipation: Any
    flux: Any


class Forms:
    """The residual of an equation, and the forms that follow from it, on cells of one type.

    Args:
        equation: The user's equation.
        inputs: What its Functions and Constants stand for. Only the kind of each counts here.
        level: A level with that type of cells.

    Attributes:
        u, p: The unknown, and the adjoint that a gradient tests the residual with.
        terminals: For each slot of the equation, what stands for it in these forms.
        means: For each Function of cell means, its expression of images, and whether that counts
            only where the medium conducts.
        tensors: For each Function of upscaled tensors, its entries, and whether it is u's.
        stated: The region and the integrand of each of the user's integrals, in those terminals.
        conducting: A Function for the part of each cell that is not solid.
        regions: For each tagged measure, its type, its tags and their values. The measure's number
            in these forms is its place in the list.
    """

    def __init__(self, equation: UserEquation, inputs: Mapping[Slot, Input], level: Level) -> None:
        self._equation = equation  # This keeps alive the forms whose ids are in the `key`.
        self._domain = ufl.Mesh(coordinate_element(level.mesh))
        self._comm = level.comm
        self._compiled: dict[Hashable, Any] = {}
        self._degree = level.V.element.basix_element.degree
        self.u = self._function("P", self._degree)
        self.p = self._function("P", self._degree)
        self._v = ufl.TestFunction(self.u.ufl_function_space())
        self.terminals = {slot: self._terminal(slot[0], data) for slot, data in inputs.items()}
        self.means: dict[Expr, tuple[Expr, bool]] = {}
        self.tensors: dict[Expr, tuple[Entries, bool]] = {}
        self.conducting = self._function("DG", 0)
        self.regions: list[tuple[str, Any, tuple[int, ...]]] = []
        images = {self.terminals[slot] for slot, x in inputs.items() if isinstance(x, PlacedImage)}
        substitutes = Substitutes(
            images, functools.cache(self._mean), self._tensor, self.conducting
        )

        self._cells: list[tuple[CellIntegrand, ufl.Measure]] = []
        self._facets: list[tuple[Expr, ufl.Measure]] = []
        self.stated: list[tuple[Hashable, Expr]] = []
        for sign, form in equation.forms:
            for integral in form.integrals():
                integrand = sign * self._restated(integral.integrand(), replaces=True)
                self.stated.append(((integral.integral_type(), integral.subdomain_id()), integrand))
                measure = self._measure(integral, form, integrand)
                if integral.integral_type() == "cell":
                    self._cells.append((sorted_integrand(integrand, self.u, substitutes), measure))
                    continue
                if integral.integral_type() == "exterior_facet":
                    integrand *= self.conducting
                self._facets.append((lowered(substitutes.with_means(integrand)), measure))

    @staticmethod
    def key(equation: UserEquation, inputs: Mapping[Slot, Input], level: Level) -> Hashable:
        """Identify all that the constructor depends on."""
        kinds: list[Any] = [
            (data.family, data.degree) if isinstance(data, Pointwise) else type(data)
            for data in inputs.values()
        ]
        forms = [id(form) for _, form in equation.forms]
        return level.pieces.kind, *kinds, *forms, *map(id, equation.expressions.values())

    @functools.cached_property
    def residual(self) -> ufl.Form:
        v = self._v
        terms = [
            (part.source * v + _dot(part.diffusive, v) + _dot(part.advective, v) + part.rest, dx)
            for part, dx in self._cells
        ]
        return self._form(terms + self._facets, v)

    @functools.cached_property
    def jacobian(self) -> ufl.Form:
        return expand_derivatives(ufl.derivative(self.residual, self.u))

    @functools.cached_property
    def is_linear(self) -> bool:
        return self.u not in self.jacobian.coefficients()

    @functools.cached_property
    def cell_sums(self) -> ufl.Form:
        """Integrates the `CellSums`, with a DG0 test function that has a component for each."""
        gdim = self._domain.geometric_dimension
        test = ufl.TestFunction(self._space("DG", 0, (3 + gdim,)))
        terms = []
        for part, dx in self._cells:
            values = [-part.source, part.conductivity, _dot(part.diffusive, self.u)]
            values += [-component for component in part.diffusive]
            terms.append((sum(value * test[k] for k, value in enumerate(values)), dx))
        for integrand, dS in self._facets:
            if dS.integral_type() == "interior_facet":
                terms.append((-ufl.replace(self._of_value(integrand), {self._v: test[0]}), dS))
        return self._form(terms, test[0])

    @functools.cached_property
    def boundary_outflow(self) -> ufl.Form:
        """Tests the diffusive outflow that the terms on ds state with Raviart-Thomas functions."""
        test = ufl.TestFunction(self._space("RT", 1))
        normal_part = ufl.dot(test, ufl.FacetNormal(self._domain))
        terms = [
            (ufl.replace(self._of_value(integrand), {self._v: normal_part}), ds)
            for integrand, ds in self._facets
            if ds.integral_type() == "exterior_facet"
        ]
        terms.append((-self._advected_out() * normal_part, self._ds))
        return self._form(terms, normal_part)

    @functools.cached_property
    def spread_sources(self) -> ufl.Form:
        """The terms in grad v that are no diffusive flux in a cell. They count as sources."""
        v = self._v
        terms = [(_dot(part.advective, v) + part.rest, dx) for part, dx in self._cells]
        terms += [(integrand - self._of_value(integrand), ds) for integrand, ds in self._facets]
        terms.append((self._advected_out() * v, self._ds))
        return -self._form(terms, v)

    def compiled(self, name: str) -> Any:
        """Compile the form of that name, when it is first needed."""
        if name not in self._compiled:
            self._compile(name, getattr(self, name))
        return self._compiled[name]

    def sensitivity(self, w: Expr, component: tuple[int, ...]) -> Any:
        """Compile the derivative of p . F(u) by a Function, or by a component of a Constant."""
        if (w, component) not in self._compiled:
            tested = ufl.replace(self.residual, {self._v: self.p})
            if isinstance(w, ufl.Constant):
                test = self.p
                change = by_constant(tested, w, component)
            else:
                argument = ufl.TestFunction(w.ufl_function_space())
                test = argument[(0,) * len(w.ufl_shape)] if w.ufl_shape else argument
                change = ufl.derivative(tested, w, argument)
            self._compile((w, component), expand_derivatives(change) + self._form([], test))
        return self._compiled[w, component]

    def _compile(self, key: Hashable, form: ufl.Form) -> None:
        self._compiled[key] = fem.compile_form(self._comm, form, {"scalar_type": np.float64})

    @property
    def _ds(self) -> ufl.Measure:
        return ufl.Measure("ds", self._domain, metadata={"quadrature_degree": 2 * self._degree + 1})

    def _advected_out(self) -> Any:
        """Return the outflow that advection in conservative form carries through the boundary."""
        normal = ufl.FacetNormal(self._domain)
        return -sum(b * normal[k] for part, _ in self._cells for k, b in enumerate(part.advective))

    def _of_value(self, integrand: Expr) -> Expr:
        """Keep the terms of a lowered integrand in which v is not differentiated."""
        gradient = ufl.grad(self._v)
        return ufl.replace(integrand, {gradient: ufl.zero(*gradient.ufl_shape)})

    def _form(self, terms: list[tuple[Any, ufl.Measure]], test: Expr) -> ufl.Form:
        """Add up some integrals, and one over no facets, which keeps it a form if they are 0."""
        nothing = self.conducting * test * ufl.Measure("ds", self._domain)(len(self.regions))
        return sum((integrand * dx for integrand, dx in terms if integrand != 0), nothing)

    def _measure(self, integral: ufl.Integral, form: ufl.Form, integrand: Expr) -> ufl.Measure:
        """Restate an integral's measure, with one quadrature rule for all forms that follow."""
        kind = integral.integral_type()
        if kind not in ("cell", "exterior_facet", "interior_facet"):
            raise UnsupportedTerm(
                f"a point term, or any other {kind} integral, is not supported: pass a well as "
                "point_sources="
            )
        degree = min(estimate_total_polynomial_degree(lowered(integrand)), 2 * self._degree + 3)
        # FFCx takes a value at a rule's only point for a constant, and reuses it in other rules.
        degree += degree == 1
        metadata = {"quadrature_degree": degree} | integral.metadata()
        measure = ufl.Measure(kind, self._domain, metadata=metadata)
        if (region := region_of(integral, form)) is None:
            return measure
        self.regions.append((kind, *region))
        return measure(len(self.regions) - 1, metadata=metadata)

    def _restated(self, expression: Expr, replaces: bool) -> Expr:
        """Put this domain's terminals in the place of the user's."""
        mapping = {}
        for w in traverse_unique_terminals(expression := expand_derivatives(expression)):
            if isinstance(w, ufl.Argument):
                mapping[w] = (self._v, self.u)[w.number()]
            elif isinstance(w, ufl.classes.GeometricQuantity):
                mapping[w] = type(w)(self._domain)
            elif w is self._equation.unknown and replaces:
                mapping[w] = self.u
            elif w in self._equation.expressions and replaces:
                mapping[w] = self._restated(self._equation.expressions[w], replaces=False)
            elif isinstance(w, ufl.Coefficient | ufl.Constant):
                mapping[w] = self.terminals[w, replaces]
        return ufl.replace(expression, mapping)

    def _terminal(self, w: Any, data: Input) -> Expr:
        if isinstance(data, np.ndarray):
            return fem.Constant(self._domain, data.astype(float))
        if isinstance(data, Pointwise) and data.family == "RT":
            return self._function("RT", 1)
        if isinstance(data, Pointwise):
            return self._function(data.family, data.degree, w.ufl_shape)
        return self._function("DG", 0, w.ufl_shape)

    def _mean(self, expression: Expr, where_conducting: bool) -> Expr:
        function = self._function("DG", 0, expression.ufl_shape)
        self.means[function] = expression, where_conducting
        return function

    def _tensor(self, entries: Entries, of_unknown: bool) -> Expr:
        function = self._function("DG", 0, (self._domain.topological_dimension,) * 2)
        self.tensors[function] = entries, of_unknown
        return function

    def _function(self, family: str, degree: int, shape: tuple[int, ...] = ()) -> ufl.Coefficient:
        return ufl.Coefficient(self._space(family, degree, shape))

    def _space(self, family: str, degree: int, shape: tuple[int, ...] = ()) -> ufl.FunctionSpace:
        cell = self._domain.ufl_cell().cellname
        element = basix.ufl.element(family, cell, degree, shape=shape or None, dtype=np.float64)
        return ufl.FunctionSpace(self._domain, element)


def _dot(vector: list[Any], function: Expr) -> Any:
    return sum(component * function.dx(axis) for axis, component in enumerate(vector))
