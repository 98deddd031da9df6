"""What all elements offer: the cells' matrices, a problem's terms, and the field in each cell."""

import abc
import copy
import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..grid.cell import Setting, relative_lengths
from ..grid.clusters import Clusters
from ..grid.grid import Grid
from ..grid.nodal import NodalField
from ..grid.outline import Outline
from ..grid.sampling import Datum
from ..grid.variable_coefficient import Within
from ..linalg.cell_matrices import CellMatrices
from ..media.image import Image
from ..runtime.arrays import Array, Mask
from . import integrals
from .cut_cells import CutCells, CutTerms
from .samples import SampledProblem

if TYPE_CHECKING:
    from .operator import Operator

__all__ = ["Elements", "Layout", "Load"]


class Layout(NamedTuple):
    """All that elements are made from, besides their grid.

    Attributes:
        A: The image, at most 1.
        split: The cells in a pixel.
        r: The reference cells in a cell.
        lengths: A cell's, with product 1, stretched so that the medium is nearly isotropic.
        dirichlet: Which sides are Dirichlet sides as a whole.
        within: The coefficient, if it varies within pixels.
        outline: The domain's, if it is not the box.
    """

    A: Image
    split: tuple[int, ...]
    r: tuple[int, ...]
    lengths: tuple[float, ...]
    dirichlet: tuple[bool, ...]
    within: Within | None = None
    outline: Outline | None = None

    @classmethod
    def of(cls, samples: SampledProblem, split: tuple[int, ...]) -> "Layout":
        cells = np.multiply(samples.A.shape, split)
        r = tuple((samples.grid.cells // cells).tolist())
        lengths = relative_lengths(samples.box.size / cells / np.sqrt(samples.A.stretch))
        dirichlet = tuple(trace.whole for trace in samples.traces)
        return cls(samples.A, split, r, lengths, dirichlet, samples.within, samples.outline)

    @property
    def sizes(self) -> tuple[float, ...]:
        """A cell's true lengths, with product 1."""
        return relative_lengths(self.lengths * np.sqrt(self.A.stretch))

    @property
    def setting(self) -> Setting:
        """How the reference mesh divides a cell, in 2D."""
        return Setting(rx=self.r[1], ry=self.r[0], aspect=self.lengths[1] / self.lengths[0])


class Load(NamedTuple):
    """A problem's right-hand side.

    Attributes:
        nodal: As a field. None for zero.
        source: `[*cells]`: each cell's integral of f, if the elements need it.
        slopes: `[axis, *cells]`: likewise, the rise of u across a cell that G causes with no flux.
        excess: `[*cells]`: what has been taken off to balance the floating clusters.
        on_outline: The data on the cells that an outline cuts.
    """

    nodal: Array | None
    source: Array | None = None
    slopes: Array | None = None
    excess: Array | None = None
    on_outline: CutTerms | None = None


class Elements(abc.ABC):
    """The elements of a rank's cells. Making them takes no messages. Methods are collective.

    Attributes:
        is_graded: Whether their grid cuts the layout's cells into unequal parts.
        may_be_thinned: Whether their edges carry most of what they conduct.
        error: About that of a conductivity, if they know it.
        cut: What the layout's outline does to their grid.
    """

    is_graded = False
    may_be_thinned = False
    error = 0.0
    cut: CutCells | None = None

    def __init__(self, layout: Layout, grid: Grid) -> None:
        self.layout = layout
        self.grid = grid

    @property
    @abc.abstractmethod
    def diffusion(self) -> CellMatrices:
        """The matrices of -div(A grad u)."""

    @property
    @abc.abstractmethod
    def conductivity(self) -> Array:
        """A, for each class of `diffusion`."""

    @abc.abstractmethod
    def matrices(self, operator: "Operator") -> tuple[CellMatrices, Array | None]:
        """Add the terms in u itself. Return the cells' matrices, and a field for the diagonal."""

    @abc.abstractmethod
    def load(self, samples: SampledProblem, operator: "Operator", excess: Array | None) -> Load:
        """Integrate f, G and the inflows, less an `excess` on each cell."""

    @abc.abstractmethod
    def decode(
        self, samples: SampledProblem, operator: "Operator", load: Load, u: Array
    ) -> tuple[NodalField, Mask | None]:
        """Return u on the reference grid, and where it is defined if that is not everywhere."""

    @abc.abstractmethod
    def inflows(
        self, samples: SampledProblem, operator: "Operator", load: Load, u: Array
    ) -> tuple[Array, Array]:
        """Return K u - b as `[*cells, corner]`, without the sides' terms, and the sources."""

    @abc.abstractmethod
    def robin_loss(self, h: Array, u: Array) -> Array:
        """Apply `h[*faces, Gauss point]` to `u[*faces, corner]`, as the operator does."""

    def proxy(self, operator: "Operator") -> CellMatrices | None:
        """Return matrices with no negative link for multigrid to work on, if ours do not suit."""
        return None

    def seen(self, samples: SampledProblem) -> SampledProblem:
        """Restate a problem for the elements' own grid."""
        seen = self._restated(samples)
        if self.cut is not None and samples.on_outline is not None:
            seen = copy.copy(seen)
            seen.grid = self.grid
            seen.cut_terms = self.cut.terms(samples.on_outline, self.diffusion)
            seen.inside = seen.cut_terms.fixed
        return seen

    def _restated(self, samples: SampledProblem) -> SampledProblem:
        return samples

    def confine(self, size: Array) -> None:
        """Take out the cells beyond the layout's outline, in a box of that size."""
        if self.layout.outline is not None:
            lines = [self.positions(axis) for axis in range(self.grid.dim)]
            classes = self.diffusion.classes
            self.cut = CutCells(self.layout.outline, self.grid, lines, size, classes > 0)
            classes *= self.cut.fractions > 0

    def volumes(self) -> Array | float:
        """Measure the cells' parts in the domain, beside the mean cell."""
        return 1.0 if self.cut is None else self.cut.fractions

    def conducting(self) -> Array | Mask:
        """Return the part of each cell in which A is not zero."""
        return self.diffusion.classes > 0

    def resolution_error(self, matrices: CellMatrices, u: Array) -> float:
        """Estimate the relative error in a field's energy that is due to the scan's resolution."""
        return 0.0

    def averaged(self, values: Array) -> Array:
        """Average values on the cells over the domain's part of the layout's equal cells."""
        return values

    def positions(self, axis: int) -> Array:
        """Place the nodes along an axis of the unit box."""
        return np.linspace(0, 1, self.grid.cells[axis] + 1)

    def anisotropy(self, axis: int, other: int) -> Array:
        """Return an entry of the tensor over A: a number, or on this rank's equal cells."""
        A, split = self.layout[:2]
        i, j = sorted((axis, other))
        entry = A.anisotropy.get((i, j), np.asarray(float(i == j)))
        if not entry.ndim:
            return entry
        rows = self.grid.merged_to(tuple(np.multiply(A.shape, split))).rows
        return Image(entry).around(split, rows, 0)

    def turned(self, vectors: Array) -> Array:
        """Apply the anisotropy to `[axis, *cells]`."""
        if not self.layout.A.anisotropy and self.layout.within is None:
            return vectors
        axes = range(len(vectors))
        return np.array([sum(self.anisotropy(i, j) * vectors[j] for j in axes) for i in axes])

    def stiffness(self, axis: int) -> Array | float:
        """Return each cell's conductance from face to face along an axis, over its A."""
        return self.anisotropy(axis, axis) / self.layout.sizes[axis] ** 2

    def close(self) -> None:
        """Let go of what a solution does not need. They cannot be set up or decoded again."""
        vars(self).pop("clusters", None)

    def keep_matrices_only(self) -> None:
        """Let go of what loads and fields need, as only energies will be asked for."""
        vars(self).pop("clusters", None)

    def fit(self, layout: Layout) -> bool:
        """Tell whether these are the elements of that layout too."""
        return layout._replace(dirichlet=()) == self.layout._replace(dirichlet=())

    def doubt(self) -> str:
        """Say how the layout lies beyond what the elements were made for, if it does."""
        return ""

    @functools.cached_property
    def clusters(self) -> Clusters:
        return Clusters(self.grid, self.diffusion.classes > 0)

    def sources(self, samples: SampledProblem) -> Array | None:
        """Integrate f over each cell, with the point sources. None for zero."""
        values = self.integrals(samples.source)
        if samples.points is not None:
            if values is None:
                values = np.zeros(self.grid.local_cells)
            cells, _, rates = samples.points.in_cells(self.grid, samples.A)
            np.add.at(values, cells, rates * self.grid.unit)
        return values

    def integrals(self, terms: Sequence[Datum]) -> Array | None:
        """Integrate a sum over each cell that conducts. None for zero."""
        values = integrals.means(terms, self.grid)
        if values is not None:
            values *= self.grid.unit / math.prod(self.grid.cells)
            if self.layout.A.porosity < 1:
                values *= self.conducting()
            if self.cut is not None:
                values *= self.cut.fractions
        return values
