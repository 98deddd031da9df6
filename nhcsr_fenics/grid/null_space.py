"""The null space of a diffusion operator, which has one constant for each floating cluster.

A cluster *floats* if no Dirichlet node, Robin condition or reaction fixes its level. A steady
state then exists only if the cluster's sources add up to zero, and is unique only up to a constant.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array, Mask
from .cell import corners
from .clusters import Clusters

ALLOWED_IMBALANCE = 0.02
"""Quadrature can make a cluster's net load differ from 0 by this fraction of its absolute load."""


class NullSpace(NamedTuple):
    """The floating clusters of a grid. `means`, `check` and `level` are collective.

    Attributes:
        clusters: All clusters.
        floating: Marks those that float, `[cluster]`.
        volumes: The volumes of this rank's cells as `[*cells]`, or one number if they are equal.
    """

    clusters: Clusters
    floating: Mask
    volumes: Array | float = 1.0

    @classmethod
    def of(cls, clusters: Clusters, held: Mask, volumes: Array | float = 1.0) -> "NullSpace":
        """Make the null space from the clusters that do not float.

        Args:
            clusters: All clusters.
            held: Marks the clusters whose level is fixed, `[cluster]`.
            volumes: The volumes of this rank's cells, or one number.
        """
        floating = ~held
        floating[0] = False
        return cls(clusters, floating, volumes)

    def means(self, load: Array) -> Array:
        """Return what to subtract from a load `[*cells]` to balance every floating cluster."""
        densities = self.floating * self.clusters.total(load) / self._cluster_volumes()
        return self.volumes * self.clusters.spread(densities)

    def check(self, load: Array) -> None:
        """Raise a ValueError if a load `[*cells]` has no steady state."""
        clusters = self.clusters
        net = clusters.total(load)
        gross = clusters.total(np.abs(load))
        unbalanced = self.floating & (np.abs(net) > ALLOWED_IMBALANCE * gross)
        if not unbalanced.any():
            return
        if clusters.count == 2 and not clusters.total(1.0)[0]:  # The whole domain conducts.
            raise ValueError(
                "there is no steady state: u is prescribed nowhere, and the sources and inflows "
                f"miss the sinks by {abs(net[1]) / gross[1]:.0%} of their total. Balance them, or "
                "add a Dirichlet condition"
            )
        raise ValueError(
            f"a source in a sealed cluster has no steady state, and {unbalanced.sum()} clusters of "
            "pores hold a source but reach no Dirichlet or Robin condition: pass a source that is "
            "zero in them"
        )

    def level(self, u: Array, mean: float) -> Array:
        """Shift the current field u in place, so that it has that mean in each floating cluster.

        Returns:
            The shifts, `[cluster]`.
        """
        clusters = self.clusters
        grid = clusters.grid
        sums = clusters.total(self.volumes * sum(u[grid.at(at)] for at in corners(grid.dim)))
        shifts = self.floating * (mean - sums / 2**grid.dim / self._cluster_volumes())
        # Clusters can share a node, which then gets the mean of their shifts.
        counts = grid.assemble(clusters.spread(self.floating))
        u += grid.assemble(clusters.spread(shifts)) / counts.clip(min=1)
        grid.exchange(u)
        return shifts

    def _cluster_volumes(self) -> Array:
        return self.clusters.total(self.volumes).clip(min=1e-300)
