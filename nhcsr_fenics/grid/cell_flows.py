"""Numba intrinsics that multiply one cell's matrix by its corner values in vector instructions.

Numba vectorises only across the iterations of a loop, and its scalar code for this product takes
five times as long. So the LLVM instructions are written here by hand.

An intrinsic can be called only from a compiled kernel, and without its first argument. The Python
function receives the *types* of the arguments. It returns the signature, and a function `emit`
that writes the instructions.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, float64, types
from numba.core import cgutils

from ..runtime.arrays import Index
from ..runtime.compilation import jit_inner
from .cell import pairs

_intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic


@jit_inner
def ahead(lines: Index, line: int, i: int) -> int:
    """Return the table row of the cell one line further on, which is the row to `prefetch`.

    Args:
        lines: Each cell's row in a table of elements, `[line, x]`.
        line: The current line of cells.
        i: The current cell's position along x.
    """
    return lines[np.uint64(min(line + 1, len(lines) - 1)), np.uint64(i)]


@_intrinsic
def registers(_: Any, kind: Any) -> Any:
    """Return a pointer to eight numbers of a NumPy type, which LLVM can keep in registers."""

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(kind.dtype), size=8)

    return types.CPointer(kind.dtype)(kind), emit


@_intrinsic
def prefetch(_: Any, table: Any, row: Any) -> Any:
    """Start loading a row of a table into the cache, some cells before it is needed.

    Args:
        table: A 2D array. The first 112 bytes of the row are loaded, which are the 28 links of a
            3D cell in float32.
        row: The index of the row.
    """

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        int32 = cgutils.int32_t
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        fetch = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        start = _row_start(context, builder, (table, row), arguments)
        start = builder.bitcast(start, cgutils.voidptr_t)
        for offset in (0, 56, 108):
            # The flags mean: for reading, with the highest locality, into the data cache.
            builder.call(fetch, [builder.gep(start, [int32(offset)]), *map(int32, (0, 3, 1))])

    return types.void(table, row), emit


@_intrinsic
def cell_flows(_: Any, table: Any, row: Any, corners: Any, values: Any, flows: Any) -> Any:
    """Compute (K u)[a] = sum over b of link[a, b] (u[a] - u[b]) for one cell.

    Args:
        table: A C-ordered array whose rows start with a cell's links, in the order of `pairs`.
        row: The index of the cell's row.
        corners: Any tuple with one item for each corner. Only its length is used.
        values: `registers` that hold u at the corners.
        flows: `registers` that receive K u.
    """
    if table.layout != "C":
        return None  # Numba then reports that no signature matches.
    count = len(corners)
    ends = pairs(count.bit_length() - 1)
    pair_of = np.zeros((count, count), int)
    pair_of[*ends.T] = pair_of[*ends.T[::-1]] = np.arange(len(ends))
    corner = np.arange(count)
    vector = ir.VectorType(ir.DoubleType(), count)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        def load(pointer: Any, kind: ir.VectorType) -> Any:
            return builder.load(builder.bitcast(pointer, kind.as_pointer()), align=4)

        def shuffle(source: Any, places: Any) -> Any:
            mask = ir.Constant(ir.VectorType(ir.IntType(32), count), places.tolist())
            return builder.shuffle_vector(source, source, mask)

        start = _row_start(context, builder, (table, row), arguments)
        links = load(start, ir.VectorType(context.get_value_type(table.dtype), len(ends)))
        u = load(arguments[3], vector)
        total = ir.Constant(vector, None)
        # Each round pairs every corner with the one whose number differs in the bits of `apart`.
        for apart in range(1, count):
            conductance = shuffle(links, pair_of[corner, corner ^ apart])
            if table.dtype != float64:
                conductance = builder.fpext(conductance, vector)
            drop = builder.fsub(u, shuffle(u, corner ^ apart))
            total = builder.fadd(total, builder.fmul(conductance, drop))
        builder.store(total, builder.bitcast(arguments[4], vector.as_pointer()), align=8)

    return types.void(table, row, corners, values, flows), emit


def _row_start(context: Any, builder: Any, kinds: tuple, arguments: Any) -> Any:
    """Emit the address of `table[row, 0]`, for a call whose first arguments are those two."""
    table, row = kinds
    array = context.make_array(table)(context, builder, arguments[0])
    first = [context.cast(builder, arguments[1], row, types.intp), cgutils.intp_t(0)]
    return cgutils.get_item_pointer(context, builder, table, array, first)
