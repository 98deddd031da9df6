"""Differentiate the formulas that the user's expressions were translated into.

A *value* is a number or a `Field`. Formulas hold copies of the data of a call, so their derivatives
are those at the values of that call.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...grid.fields import Field, Formula, Interpolant, formula
from ..forms.expressions import product
from ..forms.snapshot import Origins
from ..forms.sources import ConstantSource, Variable

_COMPLEX_STEP = 1e-8
_COMPARISONS = (np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal)
_LOGICAL = (np.logical_and, np.logical_or, np.logical_not)

_PARTIALS: dict[Callable[..., Any], tuple[Callable[..., Any], ...]] = {
    np.abs: (np.sign,),
    np.minimum: (np.less, np.greater_equal),
    np.maximum: (np.greater, np.less_equal),
    np.arctan2: (lambda y, x: x / (x**2 + y**2), lambda y, x: -y / (x**2 + y**2)),
}
"""The derivatives by each operand, for the operators that have no complex extension."""


def variables_in(value: Any, origins: Origins) -> Iterator[Variable]:
    """Yield the variables that a value depends on, with repeats."""
    value = origins.of(value)
    if isinstance(value, Variable):
        yield value
    elif isinstance(value, Formula):
        for operand in value.operands:
            yield from variables_in(operand, origins)
    elif isinstance(value, Interpolant):
        for variable in variables_in(value.field, origins):
            is_constant = isinstance(variable.source, ConstantSource)
            yield variable if is_constant else variable._replace(axis=value.derivative)


def derivative(value: Any, variable: Variable, origins: Origins) -> Any:
    """Differentiate a value by a variable, point by point.

    Args:
        value: A number or a field.
        variable: One of its `variables_in`.
        origins: Where its fields come from.

    Raises:
        ValueError: If the derivative is not a function.
    """
    if variable not in variables_in(value, origins):
        return 0.0
    value = origins.of(value)
    if isinstance(value, Variable):
        return 1.0
    if isinstance(value, Interpolant):
        return _of_interpolant(value, variable, origins)
    operator, operands = value
    if operator in _COMPARISONS or operator in _LOGICAL:  # `jumps.py` has checked that this holds.
        return 0.0
    changes = [derivative(operand, variable, origins) for operand in operands]
    if operator is np.where:
        return formula(np.where, [operands[0], *changes[1:]])
    terms = [
        product(_partial(operator, operands, k), change)
        for k, change in enumerate(changes)
        if isinstance(change, Field) or change
    ]
    return functools.reduce(lambda a, b: formula(np.add, [a, b]), terms or [0.0])


def _partial(operator: Callable[..., Any], operands: Any, k: int) -> Any:
    """Differentiate an operator by its operand k."""
    if operator is np.add:
        return 1.0
    if operator is np.multiply:
        return operands[1 - k]
    if operator in _PARTIALS:
        return formula(lambda *x: 1.0 * _PARTIALS[operator][k](*x), operands)

    def by_complex_step(*x: Any) -> Any:
        # Unlike a difference, this loses no digits (Squire and Trapp, SIAM Review 40, 1998).
        step = _COMPLEX_STEP * np.where(x[k], np.abs(x[k]), _COMPLEX_STEP)
        return operator(*x[:k], x[k] + 1j * step, *x[k + 1 :]).imag / step

    return formula(by_complex_step, operands)


def _of_interpolant(value: Interpolant, variable: Variable, origins: Origins) -> Any:
    """Differentiate the Q1 interpolant of a field, or one of its slopes."""
    change = derivative(value.field, variable._replace(axis=None), origins)
    is_constant = isinstance(variable.source, ConstantSource)
    if isinstance(change, Field) and is_constant:
        return value._replace(field=change)
    if value.derivative is not None and is_constant:
        return 0.0
    if value.derivative is not None and isinstance(change, Field):
        raise ValueError(
            f"there is no gradient through the slope of {value.name}: write its expression into "
            "the form"
        )
    return change
