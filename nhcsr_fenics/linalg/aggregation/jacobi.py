"""The levels of the multigrid on a device: Jacobi sweeps, and a dense inverse.

A sweep of Gauss-Seidel is a chain of dependent steps, which a GPU cannot share out. The l1-Jacobi
method (Baker, Falgout, Kolev and Yang, 2011) converges whatever the signs of the links are.
"""

from typing import Any

from ...grid.components import roots
from ...runtime.libraries import Tensor, counting, library
from ..krylov import Apply
from .device_aggregates import coarsened
from .device_graph import DeviceGraph
from .k_cycle import Backend, TwoGrid

_MAX_DENSE = 1500
"""A level with no more unknowns is inverted."""
_OVERRELAXATION = 1.6
"""The factor on the step of l1-Jacobi. Any factor below 2 converges."""
_SHIFT = 1e-14
"""The inverse is taken with this part of the diagonal added, which covers its rounding."""


def _exact_solver(graph: DeviceGraph) -> Apply | None:
    """Invert a level, if it is small."""
    if graph.size > _MAX_DENSE:
        return None
    torch = library(graph.sink)
    unknowns = counting(graph.sink, graph.size)
    matrix = graph.sink.new_zeros((graph.size, graph.size))
    for block in graph.blocks:
        matrix.index_put_((block.at_rows(unknowns), block.columns.long()), -block.weights, True)
    # A cluster that floats is tied to 0 at its first unknown.
    root = roots(matrix.nonzero().T, graph.size)
    sinks = torch.zeros_like(graph.sink).index_add_(0, root, graph.sink.abs())
    is_tied = (root == unknowns) & (sinks == 0)
    diagonal = graph.diagonal.where(graph.diagonal > 0, 1)
    matrix.diagonal().copy_(diagonal * (1 + _SHIFT + is_tied.double()))
    scale = diagonal.rsqrt()[:, None] * diagonal.rsqrt()
    inverse = torch.linalg.inv_ex(matrix * scale)[0] * scale
    return lambda b, out: torch.mv(inverse, b, out=out)


def _two_grid(graph: DeviceGraph, depth: int) -> TwoGrid:
    """Coarsen a level. It gets one sweep on the way down, and one on the way up."""
    torch = library(graph.sink)
    aggregate, coarse = coarsened(graph, depth)
    graph.places = graph.places[:0].clone()  # This frees their memory.
    # Only the links are overrelaxed, since a plain step is exact where the sink is all there is.
    l1_norm = graph.diagonal + (_OVERRELAXATION - 1) * graph.sink.clamp(min=0)
    for block in graph.blocks:
        l1_norm[block.rows] += block.by_row(block.weights.abs())
    step = (_OVERRELAXATION / l1_norm).where(l1_norm > 0, 0)
    # The last entry of each is for the unknowns that are in no aggregate.
    load, correction = step.new_zeros((2, coarse.size + 1))

    def descend(b: Tensor, u: Tensor) -> None:
        torch.mul(step, b, out=u)
        load.zero_().index_add_(0, aggregate, graph.residual(b, u))

    def ascend(b: Tensor, u: Tensor) -> None:
        u.add_(correction.index_select(0, aggregate))
        u.addcmul_(step, graph.residual(b, u))

    return TwoGrid(coarse, load[:-1], correction[:-1], descend, ascend)


def _combine(a: Any, x: Tensor, b: Any, y: Tensor, out: Tensor) -> None:
    library(x).add(a * x, b * y, out=out)


BACKEND = Backend(_exact_solver, _two_grid, _combine)
