"""The product of one cell's links with its corners' values, in vector instructions.

Numba vectorises only across the rounds of a loop, and its scalar code takes five times as long.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import float64, types
from numba.core import cgutils
from numba.extending import intrinsic

from ..runtime.arrays import Index
from ..runtime.compilation import jit
from .cell import pairs

__all__ = ["ahead", "cell_flows", "prefetch", "registers"]


@jit
def ahead(lines: Index, line: int, i: int) -> int:
    """Return the class of a cell that comes soon."""
    return lines[np.uint64(min(line + 1, len(lines) - 1)), np.uint64(i)]


def _registers(_: Any, kind: Any) -> Any:
    """Give a kernel a pointer to eight numbers of a NumPy type, which can stay in registers."""

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(kind.dtype), size=8)

    return types.CPointer(kind.dtype)(kind), emit


def _prefetch(_: Any, table: Any, row: Any) -> Any:
    """Ask for a row of a table from memory, some cells before it is needed."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        number = cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, number, number, number])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        start = _row_start(context, builder, (table, row), arguments)
        start = builder.bitcast(start, cgutils.voidptr_t)
        for offset in (0, 56, 108):
            builder.call(fetch, [builder.gep(start, [number(offset)]), *map(number, (0, 3, 1))])

    return types.void(table, row), emit


def _row_start(context: Any, builder: Any, kinds: tuple, arguments: Any) -> Any:
    table, row = kinds
    array = context.make_array(table)(context, builder, arguments[0])
    first = [context.cast(builder, arguments[1], row, types.intp), cgutils.intp_t(0)]
    return cgutils.get_item_pointer(context, builder, table, array, first)


def _cell_flows(_: Any, table: Any, row: Any, corners: Any, values: Any, flows: Any) -> Any:
    """Write K u into `flows`, for the links at the start of a row of a C-ordered table.

    Args:
        corners: Any tuple with one item for each corner.
        values, flows: `registers`.
    """
    count = len(corners)
    ends = pairs(count.bit_length() - 1)
    number = np.zeros((count, count), int)
    number[*ends.T] = number[*ends.T[::-1]] = np.arange(len(ends))
    own = np.arange(count)
    vector = ir.VectorType(ir.DoubleType(), count)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        def loaded(pointer: Any, kind: ir.VectorType) -> Any:
            return builder.load(builder.bitcast(pointer, kind.as_pointer()), align=4)

        def taken(source: Any, places: Any) -> Any:
            mask = ir.Constant(ir.VectorType(ir.IntType(32), count), places.tolist())
            return builder.shuffle_vector(source, source, mask)

        start = _row_start(context, builder, (table, row), arguments)
        links = loaded(start, ir.VectorType(context.get_value_type(table.dtype), len(ends)))
        u = loaded(arguments[3], vector)
        total = ir.Constant(vector, None)
        for apart in range(1, count):
            conductance = taken(links, number[own, own ^ apart])
            if table.dtype != float64:
                conductance = builder.fpext(conductance, vector)
            fall = builder.fsub(u, taken(u, own ^ apart))
            total = builder.fadd(total, builder.fmul(conductance, fall))
        builder.store(total, builder.bitcast(arguments[4], vector.as_pointer()), align=8)

    return (types.void(table, row, corners, values, flows), emit) if table.layout == "C" else None


prefetch: Callable[..., None] = intrinsic(_prefetch)
registers: Callable[..., Any] = intrinsic(_registers)
cell_flows: Callable[..., None] = intrinsic(_cell_flows)
