"""The elements of the exact solution for tensors and for flat cells, which need no network.

Each cell is cut into *parts* that shrink towards its faces, where the solution bends most, and each
part is an element. `graded_links` computes its matrix.
"""

import functools
import itertools
import math

import numpy as np
from numpy.typing import DTypeLike

from ..grid.cell import corners, pairs
from ..grid.grading import Grading
from ..grid.grid import Grid
from ..grid.interpolation import between
from ..grid.nodal import CellMeans, NodalField
from ..linalg.cell_matrices import CellMatrices
from ..runtime.arrays import Array, Single
from ..runtime.diagnostics import Diagnostic, ResolutionWarning
from .base import Decoded, Layout, Load
from .condensed import CondensedElements
from .graded_cells import GradedCells
from .graded_links import tabulate
from .gradients.graded import graded_vjp
from .gradients.residual import Vjp
from .operator import Operator
from .samples import SampledProblem
from .singular_corners import with_narrowings

_ERROR_TO_REPORT = 0.03
"""From this expected error of a conductivity on, the elements report a doubt."""


class GradedElements(CondensedElements):
    """One element for each part, and one class for each element. The parts have no bubble.

    Args:
        gradings: How each cell is cut along each axis.
        error: The relative error of a conductivity that is expected with them.
        layout: What the elements are made from.
        grid: The grid of the equal cells. The attribute `grid` is that of their parts.
        dtype: The precision of the matrices.
    """

    graded: GradedCells

    def __init__(
        self, gradings: list[Grading], error: float, layout: Layout, grid: Grid, dtype: DTypeLike
    ) -> None:
        self.error = error
        self.graded = GradedCells(grid, gradings, layout.sizes)
        super().__init__(layout, self.graded.grid)
        A = self.graded.on_parts(layout.A.around(layout.split, grid.rows, 0))
        self.conductivity = np.append(0, A)
        classes = np.arange(1, A.size + 1, dtype=np.uint32).reshape(A.shape) * (A > 0)
        table = np.zeros((A.size + 1, len(pairs(grid.dim))), dtype)
        if grid.rows:
            tabulate(*self._tensors_and_narrowings(), self.graded, table[1:])
        self.diffusion = CellMatrices(self.grid, classes, table)
        self.bubble = np.broadcast_to(np.float32(0), A.size + 1)

    @functools.cached_property
    def weights(self) -> Single:  # type: ignore[override]
        table = np.zeros((len(self.conductivity), 2**self.grid.dim), np.float32)
        # For each axis, the shares of a part that belong to its lower node and to its upper node.
        by_axis = [(1 - t, t) for t in map(self.graded.upper_shares, range(self.grid.dim))]
        for k, shares in enumerate(itertools.product(*by_axis)):
            table[1:, k] = math.prod(shares, start=np.ones(())).ravel()
        return table

    @functools.cached_property
    def vjp(self) -> Vjp:
        return functools.partial(graded_vjp, self.layout, self.graded)

    def doubt(self) -> Diagnostic | None:
        if self.error <= _ERROR_TO_REPORT:
            return None
        message = (
            "the corners between pixels are too singular for the finest allowed grid, so a flow "
            f"rate may be up to {min(self.error, 1):.0%} off: compare with a smaller crop, which "
            "is solved on finer cells"
        )
        return Diagnostic(ResolutionWarning, message, self.error)

    def decode(self, samples: SampledProblem, operator: Operator, load: Load, u: Array) -> Decoded:
        fine = samples.grid
        equal_grid = self.graded.equal_grid
        # Along each axis, the positions of the reference nodes, counted in parts.
        places = []
        for axis, grading in enumerate(self.graded.gradings):
            nodes = grading.nodes(equal_grid.local_cells[axis])
            fine_nodes = np.linspace(0, nodes[-1], fine.local_cells[axis] + 1)
            places.append(np.interp(fine_nodes, nodes, np.arange(len(nodes))).round(9))

        def interpolated(field: Array) -> Array:
            values = fine.field()
            if fine.rows:
                values[fine.covered] = between(field[self.grid.covered], places)
            return values

        values = interpolated(u)
        means = np.array(list(map(operator.geometry.averaged, self._means(operator, load, u))))
        defined = None
        if operator.active is None:
            samples.prescribe(values, fine)
        else:
            is_active = operator.geometry.averaged(operator.active.astype(float)) > 0
            is_reached = self.grid.assemble(operator.active) > 0
            self.grid.exchange(is_reached)
            defined = interpolated(is_reached.astype(float)) > 1 - 1e-9
            means[0][~is_active] = samples.prescribe(values, fine, defined)
        return NodalField(fine, values, CellMeans(equal_grid, means)), defined

    def _rises(self, operator: Operator, moments: Array) -> Array:
        """Solve Fourier's law for the rises across the parts, with the inverse of each tensor."""
        dim = self.grid.dim
        is_full = any(i != j for i, j in self.anisotropy)
        tensors = np.zeros((*self.graded.equal_grid.local_cells, dim, dim))
        for i, j in np.ndindex(dim, dim):
            tensors[..., i, j] = operator.geometry.anisotropy(i, j)
        inverse = np.linalg.pinv(tensors, 1e-13, True) if is_full else 1 / tensors.clip(1e-99)
        rises = np.zeros(moments.shape)
        for i, j in np.ndindex(dim, dim):
            if i == j or is_full:
                lengths = self.graded.lengths(i) * self.graded.lengths(j)
                rises[i] += self.graded.on_parts(inverse[..., i, j]) * lengths * moments[j]
        A = self.conductivity[self.diffusion.classes] * self.graded.volumes()
        return np.divide(rises, A, out=np.zeros(rises.shape), where=A > 0)

    def _means(self, operator: Operator, load: Load, u: Array) -> list[Array]:
        """List `[*parts]`: the mean of u, and for each axis the slope that gives the mean flux."""
        inflows = operator.diffusion.inflows(u, load.slopes)
        rises = self._rises(operator, np.moveaxis(inflows @ (corners(self.grid.dim) - 0.5), -1, 0))
        if load.slopes is not None:
            rises += load.slopes
        means = [self._weighted_means(operator, u)]
        for axis, grading in enumerate(self.graded.gradings):
            widths = self.graded.tiled(axis, grading.widths)
            means.append(rises[axis] * self.graded.equal_grid.cells[axis] / widths)
        return means

    def _tensors_and_narrowings(self) -> tuple[Array, Array]:
        """Compute the first two arguments of `tabulate`, on the equal cells with a margin."""
        dim = self.grid.dim
        block = self.layout.split, self.graded.equal_grid.rows, 1, self.grid.periodic
        A = self.layout.A.around(*block)
        K = np.zeros((dim, dim, *A.shape))
        for i, j in itertools.combinations_with_replacement(range(dim), 2):
            K[i, j] = self.layout.A.along(i, j).around(*block)
        return with_narrowings(K, A, self.layout.A.has_tensors)
