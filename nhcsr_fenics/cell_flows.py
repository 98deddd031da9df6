"""The product of one cell's links, in the order of `pixel.pairs`, with its corners' values."""

from typing import Any

from numpy.typing import NDArray

from .jit import jit_inline

__all__ = ["cell_flows"]


@jit_inline
def cell_flows(conductance: NDArray, row: int, count: int, values: Any, flows: Any) -> None:
    """Write a cell's K u. With its `count` of corners known, this unrolls into `registers`."""
    for a in range(count):
        flows[a] = 0.0
    pair = 0
    for apart in range(1, count):
        for a in range(count):
            b = a ^ apart
            if a < b:
                flow = conductance[row, pair] * (values[a] - values[b])
                flows[a] += flow
                flows[b] -= flow
                pair += 1
