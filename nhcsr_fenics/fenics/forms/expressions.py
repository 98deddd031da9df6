"""Scalar UFL expressions as NumPy arithmetic, so that nothing is compiled or interpolated."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy
from ufl import classes as nodes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.algorithms.transformer import strip_variables
from ufl.core.expr import Expr

from ...grid.fields import formula

__all__ = ["Expr", "Leaf", "leaf_of", "leaves", "lowered", "translated"]


class Leaf(NamedTuple):
    """A terminal, its component, and the directions (0 for x) in which it is differentiated."""

    terminal: Any
    component: tuple[int, ...]
    derivatives: tuple[int, ...]


_OPERATORS: dict[type, Callable[..., Any]] = {
    nodes.Sum: np.add,
    nodes.Product: np.multiply,
    nodes.Division: np.divide,
    nodes.Power: np.float_power,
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
    nodes.Sqrt: np.sqrt,
    nodes.Exp: np.exp,
    nodes.Ln: np.log,
    nodes.Cos: np.cos,
    nodes.Sin: np.sin,
    nodes.Tan: np.tan,
    nodes.Cosh: np.cosh,
    nodes.Sinh: np.sinh,
    nodes.Tanh: np.tanh,
    nodes.Acos: np.arccos,
    nodes.Asin: np.arcsin,
    nodes.Atan: np.arctan,
    nodes.Atan2: np.arctan2,
    nodes.Erf: scipy.special.erf,
    nodes.BesselJ: scipy.special.jv,
    nodes.BesselY: scipy.special.yv,
    nodes.BesselI: scipy.special.iv,
    nodes.BesselK: scipy.special.kv,
}


def lowered(expression: Expr) -> Expr:
    """Rewrite a scalar expression with no tensor algebra, and derivatives only of terminals."""
    plain = remove_complex_nodes(strip_variables(expand_derivatives(expression)))
    return expand_indices(plain)


def leaf_of(expression: Expr) -> Leaf | None:
    """Return what a lowered expression reads, if it is nothing but that."""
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
    """List all that a lowered expression reads, other than numbers."""
    if leaf := leaf_of(expression):
        return [] if isinstance(leaf.terminal, nodes.ConstantValue) else [leaf]
    _operator(expression)
    return [leaf for operand in expression.ufl_operands for leaf in leaves(operand)]


def translated(expression: Expr, read: Callable[[Leaf], Any] | None = None) -> Any:
    """Turn a lowered expression into a number or a field. `read` does so for a leaf that varies."""
    leaf = leaf_of(expression)
    if leaf is None:
        operator = _operator(expression)
        return formula(operator, [translated(each, read) for each in expression.ufl_operands])
    if isinstance(leaf.terminal, nodes.ConstantValue):
        return float(expression)
    if isinstance(leaf.terminal, nodes.Constant):
        return float(leaf.terminal.value[leaf.component])
    assert read is not None
    return read(leaf)


def _operator(expression: Expr) -> Callable[..., Any]:
    if type(expression) not in _OPERATORS:
        raise ValueError(f"UFL's {type(expression).__name__} is not supported, in {expression}")
    return _OPERATORS[type(expression)]
