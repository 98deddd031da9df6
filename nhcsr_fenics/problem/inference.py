"""Read from u_h the problem that it solves: the source, and the condition on each side."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from .. import checks
from ..adapter.piecewise import Piecewise
from ..adapter.source import Source, as_piecewise
from ..pixel import Array
from ..solver.grid_operator import EDGES, INNER, SIDES, Walls
from .assemblies import Assemblies
from .assembly_search import EXPLAINED, FEWEST_CELLS, NOISE, Fit, find_assembly
from .boundary_conditions import Evidence, dirichlet_vertices, inflow, is_affine
from .coarse_loads import CoarseLoads
from .equation import Problem, Side
from .source_recovery import falls_with

__all__ = ["Inference"]


class Inference:
    """Reads problems on one coarse space and medium. Collective."""

    def __init__(self, loads: CoarseLoads, A: Array) -> None:
        self._loads, nodal = loads, loads.nodal
        self._nodal, self._pixels, self._largest = nodal, A.shape, float(A.max())
        self._assemblies = Assemblies(nodal.cells, nodal.degree, A / self._largest)
        self._layered = [bool((A[:1] == A).all()), bool((A[:, :1] == A).all())]
        self._too_coarse = min(nodal.grid.cells) < FEWEST_CELLS

    def read(self, u: Array, f: Source | None, bcs: Sequence[fem.DirichletBC] | None) -> Problem:
        """The problem that the nodal values u solve, given what the user says of it."""
        nodal, grid = self._nodal, self._nodal.grid
        source = expected = None
        if f is not None:
            values, k = as_piecewise(f, nodal.comm, grid, self._pixels)
            source = Piecewise(values * (grid.size.prod() / self._largest), k)
            expected = source.load(grid.cells)[INNER]
        fit = find_assembly(self._loads, self._assemblies, u, expected, all(self._layered))
        if source is None:
            if fit is None:
                raise ValueError(self._unexplained() + " Check A, or pass the source as f=.")
            source = fit.source()
            if source.values.size > 1 and falls_with(fit.load.averages, nodal.at_vertices(u)):
                checks.warn(
                    "u_h seems to solve an equation with a reaction or time-step term c u, which "
                    "is not supported: it is taken for a fixed source, and the result may be wrong"
                )

        known = None
        if bcs is not None:
            fixed, values = nodal.conditions(bcs)
            known = self._on_sides(fixed)
            if np.abs(values - u)[fixed].max(initial=0) > 1e-3 * np.abs(u).max():
                checks.warn("u_h does not have the boundary values of bcs=; those of u_h are used")
            else:
                u = np.where(fixed, values, u)  # Free of the coarse solver's noise.

        if fit is None:
            sides = self._sides_without_load(u, known)
        elif expected is not None and _contradicts(fit, expected):
            checks.warn("f= is not the source that u_h was solved with; the result is for f=")
            sides = self._sides(u, known, fit, fit.source())
        else:
            sides = self._sides(u, known, fit, source)
        if not any(side.fixed.any() for side in sides):
            raise ValueError(
                "u is prescribed nowhere on the boundary, which leaves it open by a constant: "
                "pass the Dirichlet conditions that u_h was solved with as bcs="
            )
        return Problem(source, sides)

    def _on_sides(self, lattice: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(lattice[edge][:: self._nodal.step // self._nodal.degree] for edge in EDGES)

    def _unexplained(self) -> str:
        if self._too_coarse:
            nx, ny = self._nodal.grid.cells
            return f"A mesh of {nx}x{ny} cells is too coarse to read the problem from u_h."
        return (
            "No ordinary assembly of A (exact, cell means, midpoint or Gauss samples) explains u_h "
            "with a smooth or piecewise constant source. A may be transposed, flipped (row 0 is "
            "the bottom) or another medium, or the coarse solve may not have converged."
        )

    def _sides_without_load(self, u: Array, known: Walls | None) -> list[Side]:
        traces = self._on_sides(u)
        if known is None:
            if not all(is_affine(trace, 1e-7 * np.ptp(u)) for trace in traces):
                raise ValueError(self._unexplained() + " To find its closed sides, pass bcs= too.")
            known = tuple(np.ones(len(trace), bool) for trace in traces)
        if not self._too_coarse and not all(fixed.all() for fixed in known):
            checks.warn(self._unexplained() + " Sides outside bcs= are taken to have no flux.")
        return [Side(*pair, self._nodal.degree) for pair in zip(traces, known, strict=True)]

    def _sides(self, u: Array, known: Walls | None, fit: Fit, source: Piecewise) -> list[Side]:
        load, grid, degree = fit.load, self._nodal.grid, self._nodal.degree
        averages = source.values[0, 0]
        if source.values.size > 1:
            averages = source.load(grid.cells) / Piecewise(np.ones((1, 1))).load(grid.cells)
        balance = load.net - averages * load.area
        noise = min(load.size(balance[INNER]), fit.noise())
        per_vertex = (5 * noise + NOISE) / np.sqrt(load.averages.size)
        floor = 1e-3 * load.gross + per_vertex * load.norm * np.sqrt(load.stiffness)
        # A varying source is known on the boundary only by extrapolation or another quadrature.
        floor += 0.05 * np.ptp(averages) * load.area
        vertices = self._nodal.at_vertices(u)
        precision = np.ptp(vertices) * (1e-7 + min(30 * noise, 1e-3)) + 1e-12 * np.abs(u).max()

        if known is None and np.ptp(vertices) <= precision:  # Any sides give this constant.
            known = self._on_sides(np.ones(u.shape, bool))

        sides = []
        for k, (edge, trace) in enumerate(zip(EDGES, self._on_sides(u), strict=True)):
            flowing = np.abs(balance[edge]) > floor[edge]
            flowing[[0, -1]] = False
            if load.size(balance[edge] * flowing, edge) < 10 * NOISE:
                flowing[:] = False
            axis = 1 - k // 2
            evidence = Evidence(
                name=SIDES[k],
                trace=trace[::degree],
                flux=balance[edge] * grid.cells[axis],
                flowing=flowing,
                flux_unit=self._largest / grid.size[axis],
                precision=precision,
                layered=self._layered[k // 2],
                uniform=all(self._layered),
            )
            if known is None:
                found = dirichlet_vertices(evidence)
                fixed = np.interp(np.arange(len(trace)) / degree, np.arange(len(found)), found) == 1
            else:
                fixed = known[k]
            sides.append(Side(trace, fixed, degree, inflow(evidence, fixed[::degree])))
        return sides


def _contradicts(fit: Fit, expected: Array) -> bool:
    sizes = fit.load.size(fit.load.net[INNER]), fit.load.size(expected)
    return fit.gap(expected) > max(EXPLAINED, 0.3 * max(sizes))
