"""Standard Q1 elements, which are bilinear or trilinear. Their grid is the reference grid."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from ..grid.cell import conductances, corners, pairs
from ..grid.grid import Grid
from ..grid.nodal import NodalField
from ..linalg.cell_matrices import CellMatrices
from ..linalg.pixel_solver import System
from ..linalg.reference import Mass
from ..media.image import Components
from ..runtime.arrays import Array, strides
from ..runtime.parallel import raise_collectively
from .base import Decoded, Elements, Layout, Load
from .corner_flows import Inflows, corner_values, repeated
from .gradients.q1 import q1_vjp
from .gradients.residual import Vjp
from .inflows import complete_inflows
from .integrals import add_on_sides, by_cell, hats, hats_at, mass_times, means, on_faces
from .operator import Operator
from .q1_tensors import on_pixels, within_cells
from .samples import SampledProblem

_LONGEST_ASPECT = 2.0
"""In cells of a larger aspect ratio, multigrid does not cope with Q1's negative conductances."""


class Q1Elements(Elements):
    """Q1 elements, with every term integrated exactly. The tables are computed on first use.

    If A is a scalar on each pixel, the cells with the same value form one class. With tensors each
    pixel is a class, and with a coefficient that varies within pixels each cell is.
    """

    def __init__(self, layout: Layout, grid: Grid) -> None:
        self.layout = layout
        self.grid = grid
        self._is_scalar = layout.within is None and not layout.A.has_tensors
        self._pixel_rows = grid.merged_to(layout.A.shape).rows

    @functools.cached_property
    def conductivity(self) -> Array:  # type: ignore[override]
        if self._is_scalar:
            return np.union1d(self._values(), [0])
        return np.append(0, self._values())

    @functools.cached_property
    def anisotropy(self) -> Components:  # type: ignore[override]
        if self.layout.within is None:
            return self.layout.A.anisotropy
        return self._tensors[1]

    @functools.cached_property
    def diffusion(self) -> CellMatrices:  # type: ignore[override]
        if self._is_scalar:
            table = np.outer(self.conductivity, conductances(self.layout.lengths))
            classes = np.searchsorted(self.conductivity, self._values()).astype(np.uint32)
        else:
            table, _ = self._tensors
            conducts = self._values() > 0
            classes = np.arange(1, len(table), dtype=np.uint32).reshape(conducts.shape) * conducts
        if self.layout.within is None:
            classes = repeated(classes, self.layout.split)
        return CellMatrices(self.grid, classes, table)

    @functools.cached_property
    def vjp(self) -> Vjp:
        layout, grid = self.layout, self.grid
        return lambda *arguments: q1_vjp(layout, Q1Elements(layout, grid).diffusion, *arguments)

    def matrices(self, operator: Operator) -> System:
        matrices = operator.diffusion
        sink = None
        if (mass := self.mass(operator)) is not None:
            assert isinstance(mass.links, CellMatrices)
            cells = np.flatnonzero(mass.links.classes * (matrices.classes > 0))
            links = mass.links.conductance[mass.links.classes.ravel()[cells]]
            matrices = matrices.plus(cells, links)
            sink = mass.sink
        return operator.system_of(matrices, sink)._replace(proxy=lambda: self._lumped(operator))

    def mass(self, operator: Operator) -> Mass | None:
        """Assemble the consistent mass matrices of c and h, or return None if both are zero.

        The result holds the row sums as a field, and the off-diagonal entries as conductances.
        """
        if not operator.reaction and not any(operator.transfer):
            return None
        grid = self.grid
        dim = grid.dim
        if (c := means(operator.reaction, grid, 2)) is None:
            sink = grid.field()
            absent = np.zeros(grid.local_cells, np.uint32)
            links = CellMatrices(grid, absent, np.zeros((1, len(pairs(dim)))))
        else:
            c = self._weighted(c, operator)
            sink = grid.assemble(np.moveaxis(c @ hats(dim), -1, 0))
            links = CellMatrices.of(grid, _mass_links(c, dim).T)
        for side, terms in enumerate(operator.transfer):
            if terms and grid.touches(side):
                axis, end = divmod(side, 2)
                h = on_faces(terms, side, grid, self.layout.A)
                is_on_side = (corners(dim)[pairs(dim), axis] == end).all(1)
                face_links = np.zeros((h[..., 0].size, len(is_on_side)))
                face_links[:, is_on_side] = _mass_links(h, dim - 1)
                faces = np.indices(h.shape[:-1]).reshape(dim - 1, -1)
                cells = np.insert(faces, axis, end * (grid.local_cells[axis] - 1), 0)
                links = links.plus(strides(grid.local_cells) @ cells, face_links)
        return Mass(add_on_sides(operator.transfer, grid, self.layout.A, sink), links)

    def load(self, samples: SampledProblem, operator: Operator, excess: Array | None) -> Load:
        grid = self.grid
        if operator.active is not None:
            b = grid.field()
        else:  # The terms of f then add their load without Gauss values.
            b = grid.unfilled_field()
            level = sum(term.level or 0 for term in samples.source)
            if grid.rows:
                first, *others = (np.convolve(np.ones(n), [0.5, 0.5]) for n in grid.local_cells)
                in_row = level / math.prod(grid.cells) * functools.reduce(np.multiply.outer, others)
                np.multiply.outer(first, in_row, out=b[grid.covered])
            for term in samples.source:
                if term.level is None:
                    term.add_load(grid, b)
            grid.fold(b)
            if grid.unit != 1:
                b *= grid.unit
        for part in self._cell_loads(samples, operator, excess, with_f=operator.active is not None):
            b += grid.assemble(np.moveaxis(part, -1, 0))
        return Load(add_on_sides(samples.inflow, grid, samples.A, b), excess=excess)

    def inflows(self, samples: SampledProblem, operator: Operator, load: Load, u: Array) -> Inflows:
        grid = self.grid
        b = np.zeros((*grid.local_cells, 2**grid.dim))
        for part in self._cell_loads(samples, operator, load.excess, with_f=True):
            b += part
        if (c := means(operator.reaction, grid, 2)) is not None:
            b -= mass_times(self._weighted(c, operator), corner_values(grid, u))
        source = b.sum(-1)
        at_corners = np.subtract(operator.diffusion.inflows(u), b, out=b)
        return complete_inflows(samples, operator, load, u, at_corners, source, lumps_robin=False)

    def decode(self, samples: SampledProblem, operator: Operator, load: Load, u: Array) -> Decoded:
        defined = None if operator.active is None else self.grid.assemble(operator.active) > 0
        samples.prescribe(u, self.grid, defined)
        return NodalField(self.grid, u), defined

    def _values(self) -> Array:
        """Return A on this rank's pixels, or on its cells if A varies within pixels."""
        if self.layout.within is None:
            return self.layout.A[self._pixel_rows.start : self._pixel_rows.stop]
        return self.layout.A.around(self.layout.split, self.grid.rows, 0)

    @functools.cached_property
    def _tensors(self) -> tuple[Array, Components]:
        """The conductances `[class, pair]`, and the classes' mean tensors divided by their A."""
        with raise_collectively(self.grid.comm):
            if self.layout.within is None:
                return on_pixels(self.layout, self._values(), self._pixel_rows)
            return within_cells(self.layout, self._values(), self.grid.rows)

    def _lumped(self, operator: Operator) -> CellMatrices | None:
        """Return matrices with positive links along the edges only, to build multigrid on.

        In long cells and with tensors, Q1's positive and negative links nearly cancel each other.
        In other cells multigrid works on the true matrices, and this returns None.
        """
        lengths = self.layout.lengths
        if self._is_scalar and max(lengths) <= _LONGEST_ASPECT * min(lengths):
            return None
        dim = self.grid.dim
        first, second = pairs(dim).T
        table = np.zeros((len(self.conductivity), len(first)), np.float32)
        for axis, size in enumerate(self.layout.sizes):
            entry = self.layout.A.stretch[axis]
            if not self._is_scalar:
                entry = np.append(0, self._tensors[1][axis, axis])
            links = self.conductivity * entry / size**2 / 2 ** (dim - 1)
            table[:, first ^ second == 2 ** (dim - 1 - axis)] = links[:, None]
        return operator.diffusion._replace(conductance=table)

    def _cell_loads(
        self, samples: SampledProblem, operator: Operator, excess: Array | None, with_f: bool
    ) -> Iterator[Array]:
        """Yield `[*cells, corner]` for each of f, G, the point sources and the excess."""
        grid = self.grid
        bits = corners(grid.dim)
        basis = hats(grid.dim)
        if with_f and (f := means(samples.source, grid, 2)) is not None:
            yield self._weighted(f, operator) @ basis
        for axis, terms in enumerate(samples.drive):
            if (G := means(terms, grid, 2)) is not None:
                # A hat's slope along an axis is plus or minus its sum over both Gauss points.
                mirrored = basis[np.arange(len(bits)) ^ 2 ** (grid.dim - 1 - axis)]
                slopes = (basis + mirrored) * (2 * bits[:, axis] - 1) * grid.cells[axis]
                yield self._weighted(G, operator) @ slopes
        if samples.points is not None:
            cells, places, rates = samples.points.in_cells(grid, samples.A)
            part = np.zeros((*grid.local_cells, len(bits)))
            np.add.at(part, cells, hats_at(places) * rates[:, None] * grid.unit)
            yield part
        if excess is not None:
            yield -excess[..., None] / len(bits)

    def _weighted(self, values: Array, operator: Operator) -> Array:
        """Return Gauss values as `[*cells, Gauss point]`, times the volume of each active cell."""
        values = by_cell(values * (self.grid.unit / math.prod(self.grid.cells)))
        if operator.active is None:
            return values
        return values * operator.active[..., None]


def _mass_links(weight: Array, dim: int) -> Array:
    """Return `[cell, pair]`: minus the mass matrices' entries, for `weight[..., Gauss point]`."""
    first, second = hats(dim).T[pairs(dim).T]
    return weight.reshape(-1, 2**dim) @ (-(2**dim) * first * second).T
