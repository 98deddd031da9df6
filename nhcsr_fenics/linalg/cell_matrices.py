"""An operator that is given cell by cell, as conductances between each cell's corners.

An element matrix of diffusion is symmetric and its rows add up to zero, so it is fixed by its
off-diagonal entries. The conductance of a pair of corners a and b is minus their entry, and

    (K u)[a] = the sum over b of conductance[a, b] * (u[a] - u[b]).

Cells that have the same matrix share a *class*, which is a row of a table.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..grid.cell import corners
from ..grid.cell_flows import ahead, cell_flows, prefetch, registers
from ..grid.grid import DirichletNodes, Grid
from ..runtime.arrays import Array, Index
from ..runtime.compilation import jit


class CellMatrices(NamedTuple):
    """The element matrices of a rank's cells, in any dimension.

    The ghost rows of every field that its methods read must be up to date.

    Attributes:
        grid: The cells.
        classes: `[*cells]`: each cell's row of `conductance`. Class 0 is an absent cell, and its
            row is zero.
        conductance: `[class, pair]`, with the pairs of corners in the order of `grid.cell.pairs`.
    """

    grid: Grid
    classes: Index
    conductance: NDArray

    @classmethod
    def of(cls, grid: Grid, by_cell: Array) -> "CellMatrices":
        """Give each cell its own class, from conductances `[pair, *cells]` or `[pair, cell]`."""
        table = np.zeros((by_cell[0].size + 1, len(by_cell)))
        table[1:] = by_cell.reshape(len(by_cell), -1).T
        return cls(grid, np.arange(1, len(table), dtype=np.uint32).reshape(grid.local_cells), table)

    def subtract_flows(self, u: Array, b: Array) -> float:
        """Compute b -= K u, and return this rank's part of u . K u. Collective."""
        b[-1] = 0
        energy = sum(self.each_run(_multiply, u.ravel(), u.ravel(), b.ravel(), None, None))
        self.grid.fold(b)
        return energy

    def form(self, u: Array, v: Array) -> float:
        """Return v . K u, to which the Dirichlet nodes contribute too. Collective."""
        parts = self.each_run(_multiply, u.ravel(), v.ravel(), None, None, None)
        return self.grid.comm.allreduce(sum(parts))

    def energy(self, u: Array) -> float:
        """Return u . K u. Collective."""
        return self.form(u, u)

    def energies(self, u: Array) -> Array:
        """Return `[class]`: the sum of u . K u over this rank's cells of each class."""
        by_class = np.zeros(len(self.conductance))
        _multiply(self._cells(range(len(self.classes))), u.ravel(), u.ravel(), None, by_class, None)
        return by_class

    def inflows(self, u: Array, slopes: Array | None = None) -> Array:
        """Return `[*cells, corner]`: each cell's own matrix times its corners' values of u.

        With `slopes[axis, *cells]`, each cell first subtracts from u the linear function that rises
        by so much across the cell.
        """
        dim = self.grid.dim
        out = np.zeros((*self.classes.shape, 2**dim))
        slopes = np.zeros((0, 0)) if slopes is None else slopes.reshape(dim, -1)
        by_corner = out.reshape(-1, 2**dim), slopes, corners(dim)
        self.each_run(_multiply, u.ravel(), None, None, None, by_corner)
        return out

    def moments(self, u: Array) -> Array:
        """Return `[*cells, component]`: each cell's v . K u, for v rising by 1 along x, y and z."""
        dim = self.grid.dim
        out = np.zeros((*self.classes.shape, dim))
        self.each_run(_moments, u.ravel(), corners(dim)[:, ::-1] - 0.5, out.reshape(-1, dim))
        return out

    def plus(self, cells: NDArray[np.int64], conductance: Array) -> "CellMatrices":
        """Return a copy with `conductance[cell, pair]` added on distinct flat indices of cells."""
        return self.replaced(cells, self.conductance[self.classes.ravel()[cells]] + conductance)

    def replaced(self, cells: NDArray[np.int64], conductance: Array) -> "CellMatrices":
        """Return a copy that has `conductance[cell, pair]` on distinct flat indices of cells."""
        table = self.conductance
        classes = self.classes.copy()
        new_rows = conductance.astype(table.dtype)
        classes.ravel()[cells] = len(table) + np.arange(len(cells))
        return CellMatrices(self.grid, classes, np.concatenate([table, new_rows]))

    def by_cell(self) -> Array:
        """Return the conductances as `[pair, *cells]`."""
        return np.moveaxis(self.conductance.take(self.classes, 0), -1, 0).astype(float, order="C")

    def each_run(self, kernel: Callable[..., Any], *arguments: Any) -> list:
        """Call `kernel(cells, *arguments)` on runs of layers of cells, and list the results.

        Runs that work at the same time share no node. No message is sent.
        """
        return self.grid.each_run(lambda layers: kernel(self._cells(layers), *arguments))

    def _cells(self, layers: range) -> tuple:
        """Describe some layers of cells for a kernel. A *line* is a row of cells along x.

        Returns:
            The start and stop of the layers' lines; the classes as `[line, x]`; the table; each
            line's first node; and the offsets from a cell's first node to its corners.
        """
        grid = self.grid
        lines_a_layer = math.prod(grid.local_cells[1:-1])
        lines = self.classes.reshape(-1, grid.cells[-1])
        offsets = tuple(grid.corner_offsets.astype(np.uint64))
        span = layers.start * lines_a_layer, layers.stop * lines_a_layer
        return span, lines, np.ascontiguousarray(self.conductance), grid.line_starts, offsets


class System(NamedTuple):
    """A matrix on a grid, and what the choice of a solver needs to know about it.

    Attributes:
        matrices: The element matrices of this rank's cells.
        dirichlet: The nodes at which u is prescribed.
        lengths: The size of a cell along each array axis.
        contrast: The largest conductivity over the smallest.
        sink: A field that is added to the diagonal, for lumped reaction and Robin terms.
        singular: Whether some part of the grid has neither a Dirichlet node nor a sink.
        is_anisotropic: Whether the strong links change their direction from cell to cell.
        proxy: Returns other matrices to build the aggregation multigrid on, if `matrices` do not
            suit it.
        may_be_thinned: Whether the links along the cells' edges carry most of the flow.
    """

    matrices: CellMatrices
    dirichlet: DirichletNodes
    lengths: tuple[float, ...]
    contrast: float
    sink: Array | None = None
    singular: bool = False
    is_anisotropic: bool = False
    proxy: Callable[[], CellMatrices | None] = lambda: None
    may_be_thinned: bool = False


@jit
def _moments(cells: tuple, u: Array, levers: Array, out: Array) -> None:
    """Add each cell's K u, weighted by `levers[corner, component]`, to `out[cell, component]`."""
    span, lines, conductance, starts, offsets = cells
    values = registers(np.float64)
    flows = registers(np.float64)
    for line in range(*span):
        for i, row in enumerate(lines[line]):
            if row:
                for a in range(len(offsets)):
                    values[a] = u[np.uint64(starts[line] + i) + offsets[a]]
                cell_flows(conductance, row, offsets, values, flows)
                for k in range(out.shape[1]):
                    for a in range(len(offsets)):
                        out[line * lines.shape[1] + i, k] += levers[a, k] * flows[a]


@jit
def _multiply(
    cells: tuple, u: Array, v: Array | None, b: Array | None, by_class: Array | None, by_corner: Any
) -> float:
    """Multiply each cell's matrix with u, and return v . K u.

    Numba compiles one version for each set of arguments that are None, without their branches.

    Args:
        cells: From `CellMatrices._cells`.
        u, v: Flat fields.
        b: A flat field, from which K u is subtracted.
        by_class: `[class]`, to which each cell's v . K u is added.
        by_corner: An array `[cell, corner]` for each cell's products, the slopes `[axis, cell]` to
            subtract from u first, and the corners' coordinates `[corner, axis]`.
    """
    span, lines, conductance, starts, offsets = cells
    values = registers(np.float64)
    flows = registers(np.float64)
    if by_corner is not None:
        out, slopes, coordinates = by_corner
    total = 0.0
    for line in range(*span):
        for i, row in enumerate(lines[line]):
            prefetch(conductance, ahead(lines, line, i))
            if not row:
                continue
            first = np.uint64(starts[line] + i)
            for a in range(len(offsets)):
                values[a] = u[first + offsets[a]]
            if by_corner is not None:
                cell = line * lines.shape[1] + i
                for a in range(len(offsets)):
                    values[a] -= u[first]
                for axis in range(len(slopes)):
                    for a in range(len(offsets)):
                        values[a] -= coordinates[a, axis] * slopes[axis, cell]
            cell_flows(conductance, row, offsets, values, flows)
            of_cell = 0.0
            for a in range(len(offsets)):
                if v is not None:
                    of_cell += flows[a] * (v[first + offsets[a]] - v[first])
                if b is not None:
                    b[first + offsets[a]] -= flows[a]
                if by_corner is not None:
                    out[cell, a] = flows[a]
            total += of_cell
            if by_class is not None:
                by_class[row] += of_cell
    return total
