"""Read from u_h the problem that it solves: how A was assembled, the source, and the sides."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from .. import checks
from ..pixel import Array
from .assemblies import Assemblies, Load
from .level import INNER
from .nodal import Nodal
from .piecewise import Piecewise
from .problem import EDGES, SIDES, Problem, Side
from .recover import recover, spikes
from .sides import Evidence, dirichlet_vertices, inflow, is_affine
from .source import Source, as_piecewise

__all__ = ["Reader"]

# Loads are measured by `Load.size`, the relative energy of the response to them.
_NOISE = 2e-5
"""A load this small is left by the coarse solver's tolerance."""
_EXPLAINED = 3e-3
"""An assembly whose load has spikes above this is not the one that gave u_h."""


class _Fit(NamedTuple):
    """How well a load is that of a source."""

    load: Load
    constant: float
    """The constant source that fits best."""
    misfit: float
    """What that constant leaves over."""


class Reader:
    """Reads problems on one coarse space and medium. Collective."""

    def __init__(self, nodal: Nodal, A: Array) -> None:
        self._nodal, self._pixels, self._largest = nodal, A.shape, float(A.max())
        self._assemblies = Assemblies(nodal, A / self._largest)
        self._layered = [bool((A[:1] == A).all()), bool((A[:, :1] == A).all())]

    def read(self, u: Array, f: Source | None, bcs: Sequence[fem.DirichletBC] | None) -> Problem:
        """The problem that the nodal values u solve, given what the user says of it."""
        nodal, grid = self._nodal, self._nodal.grid
        source = given = None
        if f is not None:
            values, k = as_piecewise(f, nodal.comm, grid, self._pixels)
            source = given = Piecewise(values * (grid.size.prod() / self._largest), k)
        fit = self._explain(u, given)
        if source is None:
            if fit is None:
                raise ValueError(self._unexplained() + " Check A, or pass the source as f=.")
            source = _source(fit)
        elif fit is not None:
            self._compare(fit.load, source)

        stride = nodal.step // nodal.degree
        traces = [u[edge][::stride] for edge in EDGES]
        known = None if bcs is None else self._known_sides(u, bcs, traces)
        if fit is None:
            sides = self._sides_without_load(u, traces, known)
        else:
            sides = self._sides(u, traces, known, fit, source)
        if not any(side.fixed.any() for side in sides):
            raise ValueError(
                "u is prescribed nowhere on the boundary, which leaves it open by a constant: "
                "pass the Dirichlet conditions that u_h was solved with as bcs="
            )
        return Problem(source, sides)

    def _explain(self, u: Array, given: Piecewise | None) -> _Fit | None:
        """The load under the assembly that gave u, if there is one."""
        inner = (self._nodal.grid.cells[0] - 1) * (self._nodal.grid.cells[1] - 1)
        if inner == 0:
            return None
        expected = None if given is None else given.load(self._nodal.grid.cells)[INNER]
        fits = []
        for assembly in self._assemblies:
            fits.append(fit := _fit(self._assemblies.load(assembly, u)))
            if expected is not None and fit.load.size(fit.load.net[INNER] - expected) < _NOISE:
                return fit
            if fit.misfit < _NOISE and (inner > 1 or all(self._layered)):
                return fit
        if min(self._nodal.grid.cells) < 4:
            return None  # Too few vertices to tell a varying source from a wrong A.

        def roughness(load: Load) -> Array:
            averages = load.net[INNER] / load.area[INNER]
            rest = averages - (
                np.median(averages) if expected is None else expected / load.area[INNER]
            )
            curvature = np.zeros_like(rest)
            curvature[1:-1] += np.abs(np.diff(rest, 2, axis=0))
            curvature[:, 1:-1] += np.abs(np.diff(rest, 2, axis=1))
            return np.minimum(curvature, 4 * np.abs(rest))

        def rank(fit: _Fit) -> float:
            return float(roughness(fit.load).sum())

        best = min(fits, key=rank)
        if _spikes(best.load) > _NOISE and (tied := self._assemblies.settle_ties(u, roughness)):
            best = min(best, _fit(self._assemblies.load(tied, u)), key=rank)
        if (
            expected is not None
            and best.load.size(best.load.net[INNER] - expected) < 10 * _EXPLAINED
        ):
            return best
        return best if _spikes(best.load) < _EXPLAINED else None

    def _unexplained(self) -> str:
        if min(self._nodal.grid.cells) < 4:
            return f"A mesh of {self._nodal.grid.cells} cells is too coarse to read the problem from u_h."
        return (
            "No ordinary assembly of A (exact, cell means, midpoint or Gauss samples) explains u_h "
            "with a smooth or piecewise constant source. A may be transposed, flipped (row 0 is "
            "the bottom) or another medium, or the coarse solve may not have converged."
        )

    def _compare(self, load: Load, source: Piecewise) -> None:
        found, expected = load.net[INNER], source.load(self._nodal.grid.cells)[INNER]
        gap = load.size(found - expected)
        if gap > max(_EXPLAINED, 0.3 * max(load.size(found), load.size(expected))):
            checks.warn("f= is not the source that u_h was solved with; the result is for f=")

    def _known_sides(
        self, u: Array, bcs: Sequence[fem.DirichletBC], traces: list[Array]
    ) -> list[NDArray[np.bool_]]:
        """The Dirichlet nodes of `bcs`. Their values replace the traces, which carry solver noise."""
        fixed, values = self._nodal.conditions(bcs)
        stride = self._nodal.step // self._nodal.degree
        if np.abs(values - u)[fixed].max(initial=0) > 1e-3 * np.abs(u).max():
            checks.warn("u_h does not have the boundary values of bcs=; those of u_h are used")
        else:
            traces[:] = [np.where(fixed, values, u)[edge][::stride] for edge in EDGES]
        return [fixed[edge][::stride] for edge in EDGES]

    def _sides_without_load(
        self, u: Array, traces: list[Array], known: list[NDArray[np.bool_]] | None
    ) -> list[Side]:
        if known is None:
            if not all(is_affine(trace, np.ptp(u)) for trace in traces):
                raise ValueError(
                    self._unexplained() + " Its no-flux sides cannot be found: pass bcs= too."
                )
            known = [np.ones(len(trace), bool) for trace in traces]
        if min(self._nodal.grid.cells) >= 4 and not all(fixed.all() for fixed in known):
            checks.warn(self._unexplained() + " Sides outside bcs= are taken to have no flux.")
        return [
            Side(trace, fixed, self._nodal.degree)
            for trace, fixed in zip(traces, known, strict=True)
        ]

    def _sides(
        self,
        u: Array,
        traces: list[Array],
        known: list[NDArray[np.bool_]] | None,
        fit: _Fit,
        source: Piecewise,
    ) -> list[Side]:
        load, grid, degree = fit.load, self._nodal.grid, self._nodal.degree
        averages = source.load(grid.cells) / Piecewise(np.ones((1, 1))).load(grid.cells)
        of_source = averages * load.area
        noise = min(
            load.size((load.net - of_source)[INNER]),
            max(_spikes(load), _NOISE) if np.ptp(averages) else np.inf,
        )
        # A varying source is known on the boundary only by extrapolation or another quadrature.
        unknown = 0.05 * np.ptp(averages) * load.area
        per_vertex = (5 * noise + _NOISE) / np.sqrt(load.net[INNER].size)
        floor = 1e-3 * load.gross + per_vertex * load.norm * np.sqrt(load.stiffness) + unknown
        balance, spread = (
            load.net - of_source,
            float(np.ptp(u[:: self._nodal.step, :: self._nodal.step])),
        )
        spread += 1e-5 * np.abs(u).max()

        sides = []
        for k, (edge, trace) in enumerate(zip(EDGES, traces, strict=True)):
            flowing = np.abs(balance[edge]) > floor[edge]
            flowing[[0, -1]] = False
            if load.size(balance[edge] * flowing, edge) < 10 * _NOISE:
                flowing[:] = False
            axis = 1 - k // 2
            evidence = Evidence(
                SIDES[k],
                trace[::degree],
                balance[edge] * grid.cells[axis],
                flowing,
                self._largest / grid.size[axis],
                spread,
                self._layered[k // 2],
                all(self._layered),
            )
            if known is None:
                vertices = dirichlet_vertices(evidence)
                fixed = (
                    np.interp(np.arange(len(trace)) / degree, np.arange(len(vertices)), vertices)
                    == 1
                )
            else:
                fixed = known[k]
            sides.append(Side(trace, fixed, degree, inflow(evidence, fixed[::degree])))
        return sides


def _fit(load: Load) -> _Fit:
    net, area, stiffness = load.net[INNER], load.area[INNER], load.stiffness[INNER]
    constant = float((net * area / stiffness).sum() / (area**2 / stiffness).sum())
    return _Fit(load, constant, load.size(net - constant * area))


def _spikes(load: Load) -> float:
    return load.size(spikes(load.net[INNER] / load.area[INNER]) * load.area[INNER])


def _source(fit: _Fit) -> Piecewise:
    load, constant, misfit = fit
    # Solver noise must not pass for a source: inside an insulator it would be much amplified.
    if misfit < _NOISE or misfit < min(_EXPLAINED, 5 * _spikes(load)):
        significant = load.size(constant * load.area[INNER]) > max(misfit, 1e-11)
        return Piecewise(np.array([[constant * significant]]))
    return recover(load.net[INNER] / load.area[INNER])
