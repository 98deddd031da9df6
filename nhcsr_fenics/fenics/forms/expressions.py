"""Translate scalar UFL expressions into NumPy arithmetic.

The fine grid can then evaluate an expression directly, with no form to compile and no Function
to interpolate. An expression must be `lowered` before any other function here takes it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy
from ufl import classes as nodes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.algorithms.transformer import strip_variables
from ufl.core.expr import Expr

from ...grid.fields import Formula, formula
from ...runtime.errors import UnsupportedTerm
from .sources import ConstantSource, Variable


class Leaf(NamedTuple):
    """One scalar that an expression reads: a component of a terminal, or a derivative of it.

    Attributes:
        terminal: A Function, a Constant, a trial or test function, or a geometric quantity.
        component: The index into the terminal's value, which is empty for a scalar.
        derivatives: The directions in which it is differentiated, with 0 for x.
    """

    terminal: Any
    component: tuple[int, ...]
    derivatives: tuple[int, ...]


class Traced(float):
    """A number that knows its origin: a component of a Constant, or a formula of such numbers."""

    origin: Variable | Formula

    def __new__(cls, value: Any, origin: Variable | Formula) -> "Traced":
        number = super().__new__(cls, value)
        number.origin = origin
        return number

    @classmethod
    def of(cls, constant: Any, component: tuple[int, ...] = ()) -> "Traced":
        """Read a component of a Constant, or of its C++ object."""
        return cls(constant.value[component], Variable(ConstantSource.of(constant), component))


def _power(x: Any, exponent: Any) -> Any:
    """Raise to a power. This is fast for squares, and takes the complex steps of a derivative."""
    return np.asarray(x, np.result_type(x, float)) ** exponent


_OPERATORS: dict[type, Callable[..., Any]] = {
    nodes.Sum: np.add,
    nodes.Product: np.multiply,
    nodes.Division: np.divide,
    nodes.Power: _power,
    nodes.Abs: np.abs,
    nodes.MinValue: np.minimum,
    nodes.MaxValue: np.maximum,
    nodes.Conditional: np.where,
    nodes.EQ: np.equal,
    nodes.NE: np.not_equal,
    nodes.LT: np.less,
    nodes.LE: np.less_equal,
    nodes.GT: np.greater,
    nodes.GE: np.greater_equal,
    nodes.AndCondition: np.logical_and,
    nodes.OrCondition: np.logical_or,
    nodes.NotCondition: np.logical_not,
    nodes.Ln: np.log,
    nodes.Atan2: np.arctan2,
}
"""UFL's operators, but for elementary functions such as `exp` that NumPy calls the same."""
_SPECIAL = {"Erf": "erf", "BesselJ": "jv", "BesselY": "yv", "BesselI": "iv", "BesselK": "kv"}
"""The names of UFL's special functions in `scipy.special`, which is slow to import."""


def lowered(expression: Expr) -> Expr:
    """Rewrite a scalar expression without tensor algebra, and with derivatives only of terminals.

    For example, `inner(grad(k * u), grad(v))` becomes a sum over the directions, in which the
    product rule has been applied.
    """
    return expand_indices(remove_complex_nodes(strip_variables(expand_derivatives(expression))))


def leaf_of(expression: Expr) -> Leaf | None:
    """Return the expression as a `Leaf`, or None if it applies an operator to anything."""
    indices: tuple[int, ...] = ()
    if isinstance(expression, nodes.Indexed):
        expression, index = expression.ufl_operands
        indices = tuple(map(int, index))
    while isinstance(expression, nodes.Grad):
        (expression,) = expression.ufl_operands
    if not expression._ufl_is_terminal_:
        return None
    rank = len(expression.ufl_shape)
    return Leaf(expression, indices[:rank], indices[rank:])


def leaves(expression: Expr) -> list[Leaf]:
    """List all leaves of an expression, other than literal numbers.

    Raises:
        UnsupportedTerm: If the expression has an operator that NumPy cannot evaluate.
    """
    if leaf := leaf_of(expression):
        if isinstance(leaf.terminal, nodes.ConstantValue):
            return []
        return [leaf]
    numpy_operator(expression)
    return [leaf for operand in expression.ufl_operands for leaf in leaves(operand)]


def translated(expression: Expr, read_leaf: Callable[[Leaf], Any] | None = None) -> Any:
    """Turn an expression into a number or, if it varies in space, into a `Field`.

    Args:
        expression: Its Constants are read at their present values, as `Traced` numbers.
        read_leaf: Returns the field of a leaf that is neither a number nor a Constant. An
            expression of numbers and Constants needs none.
    """
    leaf = leaf_of(expression)
    if leaf is None:
        operands = [translated(operand, read_leaf) for operand in expression.ufl_operands]
        return applied(numpy_operator(expression), operands)
    if isinstance(leaf.terminal, nodes.ConstantValue):
        return float(expression)
    if isinstance(leaf.terminal, nodes.Constant):
        return Traced.of(leaf.terminal, leaf.component)
    assert read_leaf is not None
    return read_leaf(leaf)


def applied(operator: Callable[..., Any], operands: list[Any]) -> Any:
    """Do as `formula` does, but keep a number `Traced` if one of its operands is."""
    value = formula(operator, operands)
    is_number = not isinstance(value, Formula) and not np.ndim(value)
    if is_number and any(isinstance(operand, Traced) for operand in operands):
        return Traced(value, Formula(operator, operands))
    return value


def product(*factors: Any) -> Any:
    """Multiply some numbers and fields, as `applied` does."""
    needed = [factor for factor in factors if type(factor) is not float or factor != 1]
    return functools.reduce(lambda a, b: applied(np.multiply, [a, b]), needed or [1.0])


def numpy_operator(expression: Expr) -> Callable[..., Any]:
    """Return the NumPy function that does what an expression's outermost operator does."""
    kind = type(expression)
    if kind in _OPERATORS:
        return _OPERATORS[kind]
    if kind.__name__ in _SPECIAL:
        return getattr(scipy.special, _SPECIAL[kind.__name__])
    if issubclass(kind, nodes.MathFunction) and hasattr(np, kind.__name__.lower()):
        return getattr(np, kind.__name__.lower())
    raise UnsupportedTerm(f"UFL's {kind.__name__} is not supported, in {expression}")
