"""Find the assembly of A under which K u_h is the load of a source, and find that source.

Under the right assembly the load is smooth or piecewise constant. Under a wrong one it is the
divergence of a rough flux, and has spikes everywhere. All sizes of loads here are those of
`CoarseLoad.size`: the energy norm of the response to the load, relative to that of u_h.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...grid.piecewise import Piecewise
from ...runtime.arrays import Array
from .assemblies import Assemblies
from .coarse_loads import Assembly, CoarseLoad, interior
from .source_recovery import recover, spikes

SOLVER_NOISE = 2e-5
"""The size of a load that the coarse solver's tolerance may leave."""
FEWEST_CELLS = 4
"""With fewer cells a side, a varying source cannot be told from a wrong A."""
_LARGEST_SPIKES = 3e-3
"""An assembly whose load has larger spikes than this is not the one that gave u_h."""


class Fit(NamedTuple):
    """The load K u_h under one assembly, with its least-squares fit by a constant source.

    Attributes:
        constant: The value of that source.
        misfit: The size of the load that it leaves at the inner vertices.
    """

    load: CoarseLoad
    constant: float
    misfit: float

    @classmethod
    def of(cls, load: CoarseLoad) -> "Fit":
        """Fit the constant."""
        net, area, stiffness = map(interior, (load.net, load.area, load.stiffness))
        constant = float((net * area / stiffness).sum() / max((area**2 / stiffness).sum(), 1e-300))
        return cls(load, constant, load.size(net - constant * area))

    def noise(self) -> float:
        """Measure the spikes of the load, which no plausible source gives."""
        if self.misfit < 1e-9:
            return self.misfit
        return self.load.size(spikes(self.load.averages) * interior(self.load.area))

    def gap(self, expected: Array) -> float:
        """Measure the distance from another load over the vertices, at the inner ones."""
        return self.load.size(interior(self.load.net - expected))

    def source(self) -> Piecewise:
        """Recover the source, as a constant unless it varies by clearly more than the noise."""
        load = self.load
        # The solver's noise must not pass for a source, which an insulator would amplify greatly.
        is_constant = self.misfit <= min(_LARGEST_SPIKES, 5 * self.noise())
        if not is_constant and min(load.net.shape) > FEWEST_CELLS:
            return recover(load.averages)
        is_nonzero = load.size(self.constant * interior(load.area)) > max(self.misfit, 1e-11)
        return Piecewise.constant(self.constant * is_nonzero, load.net.ndim)


def find_assembly(
    load_under: Callable[[Assembly], CoarseLoad],
    assemblies: Assemblies,
    expected: Array | None,
    is_uniform: bool,
) -> Fit | None:
    """Return the fit under the assembly that gave u_h, or None if no candidate did. Collective.

    Args:
        load_under: Computes K u_h under an assembly.
        assemblies: The candidates.
        expected: The load of the user's f over the vertices, or None if there is no `f=`.
        is_uniform: Whether A is constant, so that all candidates are the same.
    """
    fits = []
    for assembly in assemblies:
        load = load_under(assembly)
        if not load.averages.size:
            return None
        fits.append(fit := Fit.of(load))
        if expected is not None and fit.gap(expected) < SOLVER_NOISE:
            return fit
        # A constant fits a single inner vertex under any assembly.
        if fit.misfit < SOLVER_NOISE and (load.averages.size > 1 or is_uniform):
            return fit
    if min(load.net.shape) <= FEWEST_CELLS:
        return None

    def roughness(load: CoarseLoad) -> Array:
        """Measure the second differences of what the expected source leaves of a load."""
        if expected is None:
            rest = load.averages - np.median(load.averages)
        else:
            rest = load.averages - interior(expected / load.area_with_solid)
        curvature = np.zeros_like(rest)
        for axis in range(rest.ndim):
            curvature.swapaxes(0, axis)[1:-1] += np.abs(np.diff(rest.swapaxes(0, axis), 2, axis=0))
        return np.minimum(curvature, 4 * np.abs(rest))

    def implausibility(fit: Fit) -> float:
        # On a smooth medium no candidate has spikes, and then the smoothest load decides.
        spiky = fit.noise()
        if expected is not None:
            spiky = min(spiky, fit.gap(expected))
        return spiky + 0.02 * fit.load.size(roughness(fit.load) * interior(fit.load.area))

    best = min(fits, key=implausibility)
    if best.noise() > SOLVER_NOISE:
        settled = assemblies.settle_ties(lambda assembly: roughness(load_under(assembly)))
        # A search can come near by chance, so it counts only if it leaves almost no spikes.
        if settled and (fit := Fit.of(load_under(settled))).noise() < 10 * SOLVER_NOISE:
            best = min(best, fit, key=implausibility)
    # The user's quadrature of a rough f may differ from ours.
    is_near_f = expected is not None and best.gap(expected) < 10 * _LARGEST_SPIKES
    if is_near_f or best.noise() < _LARGEST_SPIKES:
        return best
    return None
