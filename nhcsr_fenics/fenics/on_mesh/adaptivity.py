"""How fine the levels must be: to resolve the images at first, and then by the error.

Every estimate compares the solutions on two levels, one of which has cells half as wide as the
other's. Where they differ, both are refined. The cells to refine are chosen by Doerfler's bulk
criterion (SIAM J. Numer. Anal. 33, 1996).
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import ufl

from ...runtime.arrays import Array, Mask, quotient
from ...runtime.budget import CHEAP_CELLS
from ...runtime.mpi import MPI
from ...runtime.parallel import sum_over_ranks
from ..meshes.subdivision import Subdivision
from .inputs import PlacedImage
from .level import Evaluate
from .solution import MeshSolution

FIELD_CHANGE = {2: 0.01, 3: 0.03}
"""By dimension, the relative change in L2 between two levels at which the finer one stands."""
TOLERATED = 3
"""A change of up to so many times that needs no warning, if refining cannot reduce it."""
_DISSIPATION_CHANGE = {2: 0.005, 3: 0.02}
"""The goal for the change of the dissipation. At a crack's tip, as much again is left."""
_MOST_CYCLES = 30
_BULK = 0.85
"""The share of the estimated error that lies in the cells which are refined."""


class Change(NamedTuple):
    """How a solution differs from that on the coarser level.

    Attributes:
        field: The change of u in L2, relative to u's own variation about its mean.
        dissipation: The relative change of the dissipation, which is about that of a discharge.
        indicators: `[2, piece]`: the shares in the change's energy, and in its local variance.
    """

    field: float
    dissipation: float
    indicators: Array


class Progress:
    """Follows the changes from cycle to cycle, and says when to stop refining."""

    def __init__(self, dim: int) -> None:
        self._dim = dim
        self._dissipations = [math.inf]
        self._last_field = math.inf
        self._stalls: list[bool] = []
        self._best_miss = math.inf
        self._cells_at_best = 0

    def stalls_first(self, change: Change) -> bool:
        """Tell whether this is the first change that is too large and no smaller than the last."""
        self._stalls.append(change.field > max(self._last_field, FIELD_CHANGE[self._dim]))
        self._last_field = change.field
        return self._stalls[-1] and sum(self._stalls) == 1

    def is_over(self, change: Change, cells: int) -> bool:
        """Tell whether the change on so many cells is small enough, or has stopped falling."""
        miss = change.field / FIELD_CHANGE[self._dim]
        # At a point source the dissipation has no limit, and each level adds as much again.
        if change.dissipation < 0.8 * self._dissipations[-1]:
            miss = max(miss, change.dissipation / _DISSIPATION_CHANGE[self._dim])
        self._dissipations.append(change.dissipation)
        if miss < 0.7 * self._best_miss:
            self._best_miss = miss
            self._cells_at_best = cells
        # Coarse levels often stall before they resolve a layer, and a large change is worth more.
        is_stuck = cells > max(2**self._dim * self._cells_at_best, CHEAP_CELLS / 3)
        is_stuck &= change.field <= TOLERATED * FIELD_CHANGE[self._dim]
        return miss <= 1 or is_stuck or len(self._dissipations) > _MOST_CYCLES


def measure_change(finer: MeshSolution, coarser: Evaluate, dissipations: Array) -> Change:
    """Compare a solution with a coarser one.

    Args:
        finer: The solution.
        coarser: Evaluates the coarser one.
        dissipations: The coarser one's dissipation in each of its own pieces.
    """
    level = finer.level
    u = finer.system.u
    error = level.interpolated(level.V, coarser)
    error.x.array[:] -= u.x.array
    # Both are shifted and scaled, so that their squares lose no digits and stay in range.
    ends = level.comm.allgather([u.x.array.min(initial=np.inf), u.x.array.max(initial=-np.inf)])
    low, high = np.min(ends, 0)[0], np.max(ends, 0)[1]
    scale = max(high - low, 1e-8 * abs(high), 1e-300)
    u = u.copy()
    u.x.array[:] = (u.x.array - low) / scale
    error.x.array[:] /= scale
    terms = [ufl.inner(ufl.grad(w), ufl.grad(w)) for w in (error, u)]
    integrals = finer.integrals(ufl.as_vector([*terms, error, error**2, u, u**2]))
    weights = level.by_piece(finer.system.connected)[:, 0, 0]
    integrals[:, :2] *= np.abs(finer.sums.conductivity / level.volumes)[:, None]
    local_variances = np.abs(integrals[:, 3] - integrals[:, 2] ** 2 / level.volumes)
    indicators = np.array([integrals[:, 0], local_variances]) * weights

    comm = level.comm
    energy, own_energy, _, squares, total, total_squares = sum_over_ranks(comm, weights @ integrals)
    sums = [part.sum() for part in (weights * level.volumes, dissipations, finer.sums.dissipation)]
    volume, before, after = sum_over_ranks(comm, sums)
    variance = max(total_squares - total**2 / volume, 1e-4 * volume * (high - low < scale), squares)
    field = math.sqrt(quotient(squares, variance, at_zero=0.0))
    # A load such as gravity can cancel the dissipation, so energies bound it and its change.
    difference = min(abs(after - before), energy * scale**2) * (field > 1e-6)
    dissipation = quotient(difference, max(abs(after), own_energy * scale**2 / 10), at_zero=0.0)
    shares = indicators / sum_over_ranks(comm, indicators.sum(1)).clip(min=1e-300)[:, None]
    return Change(field, dissipation, shares)


def refined_pair(
    coarser: Subdivision, finer: Subdivision, indicators: Array
) -> tuple[Subdivision, Subdivision]:
    """Halve the pieces of both levels where the change between them is large.

    Args:
        coarser, finer: The two levels' pieces.
        indicators: Those of `Change`. Each kind marks pieces by itself, since the energy can lie
            in a few slivers whose refinement gains nothing.
    """
    holders = coarser.holding(finer)
    shares = [np.bincount(holders, kind, len(coarser.cells)) for kind in indicators]
    is_marked = np.any([_bulk(coarser.coarse.comm, kind) for kind in shares], 0)
    refined = coarser.refined(np.repeat(is_marked[:, None], len(coarser.edges), 1))
    if refined.parts > coarser.parts:
        return refined, finer.halved()
    return refined, finer.refined(np.repeat(is_marked[holders, None], len(finer.edges), 1))


def resolving(pieces: Subdivision, images: list[PlacedImage], width: float) -> Subdivision:
    """Refine until no edge is longer than `width` pixels, wherever an image varies.

    Args:
        pieces: The pieces to start from.
        images: The images of the problem.
        width: The longest extent of an edge along an axis, in pixels.
    """
    tables = [_variation_table(image) for image in images]
    while True:
        marked = np.zeros((len(pieces.cells), len(pieces.edges)), bool)
        for image, table in zip(images, tables, strict=True):
            x = (pieces.x[:, ::-1] - image.box.low) / image.box.size * image.shape
            vertices = x[pieces.cells]
            extents = np.abs(np.subtract(*vertices[:, pieces.edges.T].swapaxes(0, 1))).max(-1)
            marked |= (extents > width) & _varies(table, vertices)[:, None]
        if not pieces.coarse.comm.allreduce(marked.any(), MPI.LOR):
            return pieces
        pieces = pieces.refined(marked)


def _variation_table(image: PlacedImage) -> np.ndarray:
    """Count the pixels that differ from a neighbour, as a summed-area table (Crow, 1984)."""
    values = image.values.reshape(-1, *image.shape)
    differs = np.zeros(image.shape, bool)
    for axis in range(1, values.ndim):
        differs |= np.diff(values, axis=axis, prepend=values.take([0], axis)).any(0)
    table = np.pad(differs.astype(np.int64), [(1, 0)] * differs.ndim)
    for axis in range(differs.ndim):
        table = table.cumsum(axis)
    return table


def _varies(table: np.ndarray, vertices: Array) -> Mask:
    """Tell whether an image varies in or beside the box around each `[piece, vertex, axis]`."""
    limits = np.subtract(table.shape, 1)
    low = np.floor(vertices.min(1) - 0.5).astype(int).clip(0, limits)
    high = np.ceil(vertices.max(1) + 0.5).astype(int).clip(0, limits)
    count = sum(
        (-1) ** sum(corner) * table[tuple(np.where(corner, low, high).T)]
        for corner in itertools.product((0, 1), repeat=table.ndim)
    )
    return np.greater(count, 0)


def _bulk(comm: MPI.Comm, indicators: Array) -> Mask:
    """Mark the largest indicators, which hold the bulk of their sum.

    They are taken in classes that are a factor of the root of 2 wide. So equal indicators are
    marked alike, and the marks do not depend on rounding or on the number of ranks.
    """
    classes = (-2 * np.log2(indicators.clip(1e-30, 2) / 2.1)).astype(int)
    shares = sum_over_ranks(comm, np.bincount(classes, indicators, 210)).cumsum()
    return classes <= np.searchsorted(shares, _BULK * shares[-1])
