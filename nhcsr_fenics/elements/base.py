"""What all elements offer: the cells' matrices, a problem's terms, and the field in each cell."""

import abc
import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..grid.clusters import Clusters
from ..grid.grid import Grid
from ..grid.nodal import NodalField
from ..grid.sampling import Datum
from ..image import Image
from ..pixel import Array, Mask, Setting, relative_lengths
from ..problem.samples import Samples
from ..solver.cell_matrices import CellMatrices
from . import integrals

if TYPE_CHECKING:
    from .operator import Operator

__all__ = ["Elements", "Layout", "Load"]


class Layout(NamedTuple):
    """All that elements are made from, besides their grid.

    Attributes:
        A: The image, at most 1.
        split: The cells in a pixel.
        r: The reference cells in a cell.
        lengths: A cell's, with product 1.
        dirichlet: Which sides are Dirichlet sides as a whole.
    """

    A: Image
    split: tuple[int, ...]
    r: tuple[int, ...]
    lengths: tuple[float, ...]
    dirichlet: tuple[bool, ...]

    @classmethod
    def of(cls, samples: Samples, split: tuple[int, ...]) -> "Layout":
        cells = np.multiply(samples.A.shape, split)
        r = tuple((samples.grid.cells // cells).tolist())
        lengths = relative_lengths(samples.box.size / cells)
        return cls(samples.A, split, r, lengths, tuple(trace.whole for trace in samples.traces))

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
    """

    nodal: Array | None
    source: Array | None = None
    slopes: Array | None = None
    excess: Array | None = None


class Elements(abc.ABC):
    """The elements of a rank's cells. Making them takes no messages. Methods are collective."""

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
    def load(self, samples: Samples, operator: "Operator", excess: Array | None) -> Load:
        """Integrate f, G and the inflows, less an `excess` on each cell."""

    @abc.abstractmethod
    def decode(
        self, samples: Samples, operator: "Operator", load: Load, u: Array
    ) -> tuple[NodalField, Mask | None]:
        """Return u on the reference grid, and where it is defined if that is not everywhere."""

    @abc.abstractmethod
    def inflows(
        self, samples: Samples, operator: "Operator", load: Load, u: Array
    ) -> tuple[Array, Array]:
        """Return K u - b as `[*cells, corner]`, without the sides' terms, and the sources."""

    @abc.abstractmethod
    def robin_loss(self, h: Array, u: Array) -> Array:
        """Apply `h[*faces, Gauss point]` to `u[*faces, corner]`, as the operator does."""

    def close(self) -> None:
        """Let go of what a solution does not need. They cannot be set up or decoded again."""
        vars(self).pop("clusters", None)

    def fit(self, layout: Layout) -> bool:
        """Tell whether these are the elements of that layout too."""
        return layout._replace(dirichlet=()) == self.layout._replace(dirichlet=())

    def doubt(self) -> str:
        """Say how the layout lies beyond what the elements were trained for, if it does."""
        return ""

    @functools.cached_property
    def clusters(self) -> Clusters:
        return Clusters(self.grid, self.diffusion.classes > 0)

    def sources(self, samples: Samples) -> Array | None:
        """Integrate f over each cell, with the point sources. None for zero."""
        values = self.integrals(samples.source)
        if samples.points is not None:
            if values is None:
                values = np.zeros(self.grid.own_cells)
            cells, _, rates = samples.points.in_cells(self.grid, samples.A)
            np.add.at(values, cells, rates * self.grid.unit)
        return values

    def integrals(self, terms: Sequence[Datum]) -> Array | None:
        """Integrate a sum over each cell that conducts. None for zero."""
        values = integrals.means(terms, self.grid)
        if values is not None:
            values *= self.grid.unit / math.prod(self.grid.cells)
            if self.layout.A.porosity < 1:
                values *= self.diffusion.classes > 0
        return values
