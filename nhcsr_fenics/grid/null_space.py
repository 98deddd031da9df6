"""The null space of a diffusion operator: one constant for each cluster that nothing holds."""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array, Mask
from .cell import corners
from .clusters import Clusters

__all__ = ["NullSpace"]

_IMBALANCE = 0.02
"""Sources may miss the sinks by this part of both, which quadrature can cause."""


class NullSpace(NamedTuple):
    """Which of the clusters float, and how large their cells are. Its methods are collective."""

    clusters: Clusters
    floating: Mask
    volumes: Array | float = 1.0

    @classmethod
    def of(cls, clusters: Clusters, held: Mask, volumes: Array | float = 1.0) -> "NullSpace":
        """Take the clusters that are not held."""
        floating = ~held
        floating[0] = False
        return cls(clusters, floating, volumes)

    def means(self, load: Array) -> Array:
        """Return what to take off each cell's load to balance the floating clusters."""
        clusters = self.clusters
        return self.volumes * clusters.spread(self.floating * clusters.total(load) / self._sizes())

    def check(self, load: Array) -> None:
        """Refuse a load on the cells that has no steady state."""
        clusters = self.clusters
        net = clusters.total(load)
        gross = clusters.total(np.abs(load))
        unbalanced = self.floating & (np.abs(net) > _IMBALANCE * gross)
        if not unbalanced.any():
            return
        if clusters.count == 2 and not clusters.total(1.0)[0]:
            raise ValueError(
                "there is no steady state: u is prescribed nowhere, and the sources and "
                f"inflows miss the sinks by {abs(net[1]) / gross[1]:.0%} of their total"
            )
        raise ValueError(
            f"a source in a sealed cluster has no steady state, and {unbalanced.sum()} clusters of "
            "A > 0 that reach no side with a condition have one: pass a source that is zero in them"
        )

    def level(self, u: Array, mean: float) -> Array:
        """Shift a current field to that mean in each floating cluster. Return the shifts."""
        clusters = self.clusters
        grid = clusters.grid
        sums = clusters.total(self.volumes * sum(u[grid.at(at)] for at in corners(grid.dim)))
        shifts = self.floating * (mean - sums / 2**grid.dim / self._sizes())
        # Clusters can share a node, which then gets the mean of their shifts.
        counts = grid.assemble(clusters.spread(self.floating))
        u += grid.assemble(clusters.spread(shifts)) / counts.clip(min=1)
        grid.exchange(u)
        return shifts

    def _sizes(self) -> Array:
        return self.clusters.total(self.volumes).clip(min=1e-300)
