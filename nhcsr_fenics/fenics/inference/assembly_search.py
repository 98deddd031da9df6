"""Find the assembly of A under which u_h has the load of a source, and that source."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...grid.piecewise import Piecewise
from ...runtime.arrays import Array
from .assemblies import Assemblies
from .coarse_loads import Assembly, CoarseLoad, inner
from .source_recovery import recover, spikes

__all__ = ["EXPLAINED", "FEWEST_CELLS", "NOISE", "Fit", "find_assembly"]

# Loads are measured by `CoarseLoad.size`, the relative energy of the response to them.
NOISE = 2e-5
"""A load this small may be left by the coarse solver's tolerance."""
EXPLAINED = 3e-3
"""An assembly whose load has spikes above this is not the one that gave u_h."""
FEWEST_CELLS = 4
"""With fewer cells a side, a varying source cannot be told from a wrong A."""


class Fit(NamedTuple):
    """A load, the constant source that fits it best, and what that leaves over."""

    load: CoarseLoad
    constant: float
    misfit: float

    @classmethod
    def of(cls, load: CoarseLoad) -> "Fit":
        net = inner(load.net)
        area = inner(load.area)
        stiffness = inner(load.stiffness)
        constant = float((net * area / stiffness).sum() / max((area**2 / stiffness).sum(), 1e-300))
        return cls(load, constant, load.size(net - constant * area))

    def noise(self) -> float:
        """Measure the part of the load that no source gives."""
        if self.misfit < 1e-9:
            return self.misfit
        return self.load.size(spikes(self.load.averages) * inner(self.load.area))

    def gap(self, expected: Array) -> float:
        """Measure the distance from a load on the inner vertices."""
        return self.load.size(inner(self.load.net) - expected)

    def source(self) -> Piecewise:
        load = self.load
        # Solver noise must not pass for a source: inside an insulator it would be much amplified.
        is_constant = self.misfit <= min(EXPLAINED, 5 * self.noise())
        if not is_constant and min(load.net.shape) > FEWEST_CELLS:
            return recover(load.averages)
        shows = load.size(self.constant * inner(load.area)) > max(self.misfit, 1e-11)
        return Piecewise.constant(self.constant * shows, load.net.ndim)


def find_assembly(
    loads: Callable[[Assembly], CoarseLoad],
    assemblies: Assemblies,
    expected: Array | None,
    uniform: bool,
) -> Fit | None:
    """Find the load under the assembly that gave u_h, if there is one. Collective.

    Args:
        loads: Gives u_h's under an assembly.
        assemblies: The candidates.
        expected: The load of the user's f on the inner vertices, if given.
        uniform: Whether A is constant, so that all candidates are one.
    """
    fits = []
    for assembly in assemblies:
        load = loads(assembly)
        if not load.averages.size:
            return None
        fits.append(fit := Fit.of(load))
        if expected is not None and fit.gap(expected) < NOISE:
            return fit
        if fit.misfit < NOISE and (load.averages.size > 1 or uniform):
            return fit
    if min(load.net.shape) <= FEWEST_CELLS:
        return None

    def roughness(load: CoarseLoad) -> Array:
        usual = np.median(load.averages) if expected is None else expected / inner(load.whole)
        rest = load.averages - usual
        curvature = np.zeros_like(rest)
        for axis in range(rest.ndim):
            curvature.swapaxes(0, axis)[1:-1] += np.abs(np.diff(rest.swapaxes(0, axis), 2, axis=0))
        return np.minimum(curvature, 4 * np.abs(rest))

    def rank(fit: Fit) -> float:
        # On a smooth medium no candidate has spikes, and the smoothest load decides.
        spiky = fit.noise() if expected is None else min(fit.noise(), fit.gap(expected))
        return spiky + 0.02 * fit.load.size(roughness(fit.load) * inner(fit.load.area))

    best = min(fits, key=rank)
    tied = best.noise() > NOISE and assemblies.settle_ties(lambda a: roughness(loads(a)))
    # A search can get near by chance, so it counts only if it gets all the way.
    if tied and (found := Fit.of(loads(tied))).noise() < 10 * NOISE:
        best = min(best, found, key=rank)
    # The user's quadrature of a rough f may differ from ours.
    close = expected is not None and best.gap(expected) < 10 * EXPLAINED
    return best if close or best.noise() < EXPLAINED else None
