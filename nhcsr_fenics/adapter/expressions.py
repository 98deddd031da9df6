"""Scalar UFL expressions as NumPy arithmetic, so that nothing is compiled or interpolated."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
from ufl import classes as nodes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.algorithms.transformer import strip_variables
from ufl.core.expr import Expr

__all__ = ["Expr", "Leaf", "evaluate", "leaf_of", "leaves", "lowered"]

Leaf = tuple[Any, tuple[int, ...], tuple[int, ...]]
"""A terminal, its component, and the axes along which it is differentiated."""

_OPERATORS: dict[type, Callable[..., Any]] = {
    nodes.Sum: operator.add,
    nodes.Product: operator.mul,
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
    """A scalar expression with no tensor algebra, and derivatives only of terminals."""
    plain = remove_complex_nodes(strip_variables(expand_derivatives(expression)))
    return expand_indices(plain)


def leaf_of(expression: Expr) -> Leaf | None:
    """What a lowered expression reads, if it is nothing but that."""
    indices: tuple[int, ...] = ()
    if isinstance(expression, nodes.Indexed):
        expression, index = expression.ufl_operands
        indices = tuple(map(int, index))
    while isinstance(expression, nodes.Grad):
        (expression,) = expression.ufl_operands
    if not expression._ufl_is_terminal_:
        return None
    rank = len(expression.ufl_shape)
    return expression, indices[:rank], indices[rank:]


def leaves(expression: Expr) -> list[Leaf]:
    """All that a lowered expression reads, other than numbers."""
    if (leaf := leaf_of(expression)) is None:
        if type(expression) not in _OPERATORS:
            raise ValueError(f"UFL's {type(expression).__name__} is not supported, in {expression}")
        return [leaf for operand in expression.ufl_operands for leaf in leaves(operand)]
    return [] if isinstance(leaf[0], nodes.ConstantValue) else [leaf]


def evaluate(expression: Expr, read: Callable[[Leaf], Any] | None = None) -> Any:
    """A lowered expression's value. `read` gives that of any leaf but a number or a Constant."""
    if (leaf := leaf_of(expression)) is None:
        operands = (evaluate(operand, read) for operand in expression.ufl_operands)
        # A conditional computes both branches, of which one may be meaningless.
        with np.errstate(all="ignore"):
            return _OPERATORS[type(expression)](*operands)
    terminal, component, _ = leaf
    if isinstance(terminal, nodes.ConstantValue):
        return float(expression)
    if isinstance(terminal, nodes.Constant):
        return float(terminal.value[component])
    assert read is not None
    return read(leaf)
