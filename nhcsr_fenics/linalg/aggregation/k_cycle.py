"""The K-cycle (Notay and Vassilevski, 2008): each coarse level gets two steps of flexible CG.

Plain aggregation interpolates by constants, so a V-cycle would slow down with every level. The
steps of CG scale each coarse correction properly, which keeps the number of iterations flat.

The cycle runs on NumPy arrays and on torch tensors. A `Backend` provides what differs between them.
On a GPU its numbers are tensors too, and nothing here branches on one, so it never has to wait.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...runtime.arrays import Array
from ...runtime.libraries import library
from ...runtime.parallel import solve_on_each_rank, sum_over_ranks
from ..krylov import Apply
from ..vectors import Vector

Level = Any
"""The operator of one level: a `Graph` on the CPU, or a `DeviceGraph`."""
_MAX_REPLICATED = 6_000
"""From this many unknowns down, each rank runs a copy of the cycle: messages would cost more."""


class TwoGrid(NamedTuple):
    """The passage between a level and the next coarser one.

    Attributes:
        coarse: The coarser level.
        load, correction: The right side on the coarser level, and its solution.
        descend: From b, writes a smoothed u, and restricts the residual of that to `load`.
        ascend: Adds `correction` to u, and smooths u again.
    """

    coarse: Level
    load: Vector
    correction: Vector
    descend: Apply
    ascend: Apply


class Backend(NamedTuple):
    """The operations that the cycle is made of.

    Attributes:
        exact_solver: Returns the inverse of a level that is small enough, and None for any other.
        two_grid: Coarsens a level, given the number of levels above it.
        combine: From a, x, b, y and out, computes out = a x + b y. out may be x.
    """

    exact_solver: Callable[[Level], Apply | None]
    two_grid: Callable[[Level, int], TwoGrid]
    combine: Callable[[Any, Vector, Any, Vector, Vector], None]


def multigrid(graph: Level, backend: Backend) -> Apply:
    """Return one cycle as a preconditioner. It is not linear, so CG must be flexible."""
    cycle, _ = _level(graph, backend, 0)
    return cycle


def _level(graph: Level, backend: Backend, depth: int) -> tuple[Apply, bool]:
    """Return the solver of a level, and whether it is so accurate that it needs no CG around it."""
    total = graph.offsets[-1]
    if graph.comm.size > 1 and total <= _MAX_REPLICATED:
        return _replicated(graph, backend, depth, with_cg=depth > 0), True
    if (exact := backend.exact_solver(graph)) is not None:
        return exact, True
    coarse, load, correction, descend, ascend = backend.two_grid(graph, depth)
    coarse_total = coarse.offsets[-1]
    # Aggregates never span two ranks, so the coarsening can get stuck before the level is small.
    if graph.places is None:
        is_stuck = graph.comm.size > 1 and coarse_total > 0.4 * total
    else:
        is_stuck = depth > 21 and coarse_total == total
    if is_stuck:
        solver = _replicated(coarse, backend, depth, with_cg=True)
    else:
        solver, is_final = _level(coarse, backend, depth + 1)
        # Two visits there must cost less than this level, or the work would grow with the depth.
        if not is_final and coarse_total < 0.42 * total:
            solver = _two_cg_steps(coarse, backend, solver)

    def cycle(b: Vector, u: Vector) -> None:
        descend(b, u)
        solver(load, correction)
        ascend(b, u)

    return cycle, False


def _replicated(graph: Level, backend: Backend, depth: int, with_cg: bool) -> Apply:
    """Return a solver in which every rank runs the cycle on its copy of the whole level."""
    whole = graph.gathered()
    solver, is_final = _level(whole, backend, depth)
    if with_cg and not is_final:
        solver = _two_cg_steps(whole, backend, solver)
    counts = np.diff(graph.offsets)
    u = np.empty(whole.size)

    def solve_whole(b: Array) -> Array:
        solver(b, u)
        return u

    return lambda b, out: np.copyto(out, solve_on_each_rank(graph.comm, counts, b, solve_whole))


def _two_cg_steps(graph: Level, backend: Backend, precondition: Apply) -> Apply:
    """Return a solver that takes exactly two steps of flexible CG from zero.

    The result is the best combination, in the energy norm, of the two preconditioned residuals.
    """
    product, residual, second = (library(graph.sink).empty_like(graph.sink) for _ in range(3))

    def summed(*values: Any) -> Array | tuple:
        return sum_over_ranks(graph.comm, np.array(values)) if graph.comm.size > 1 else values

    def solve(b: Vector, u: Vector) -> None:
        precondition(b, u)
        graph.apply(u, product)
        energy, slope = summed(u @ product, u @ b)
        inverse_energy = _reciprocal(energy, 0.0)
        backend.combine(-slope * inverse_energy, product, 1.0, b, residual)
        precondition(residual, second)
        overlap = second @ product
        graph.apply(second, product)
        overlap, second_slope, second_energy = summed(overlap, second @ residual, second @ product)
        orthogonal_energy = second_energy - overlap**2 * inverse_energy
        weight = second_slope * _reciprocal(orthogonal_energy, 1e-12 * abs(second_energy))
        backend.combine((slope - weight * overlap) * inverse_energy, u, weight, second, u)

    return solve


def _reciprocal(energy: Any, noise: Any) -> Any:
    """Return 1 / energy, or 0 if the energy is no more than noise, without a branch."""
    return (energy > noise) / (abs(energy) + 1e-300)
