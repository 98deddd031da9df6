"""The protocol that every family of elements implements, with its input and its load vector.

The elements discretise

    -div(A grad u - G) + c u = f,    with u = g or (A grad u - G) . n + h u = q on the boundary,

on the unit square or cube. These words have one meaning throughout the folder:

- A *pixel* holds one value of the image A. It is split into equal *cells*, one for each element.
- The *reference grid* divides each cell further. The result is a field on its nodes.
- A *field* is an array over the nodes that a rank owns, with a margin of one node. It is *current*
  if the margin holds the values of the neighbouring ranks.
- A *link* joins a pair of a cell's corners. Since the rows of a diffusion matrix sum to zero, the
  matrix is stored as one *conductance* for each link: minus its off-diagonal entry.
- Cells that share a matrix form a *class*. Class 0 is for cells that do not conduct.
- All integrals are scaled as if the mean cell had the volume 1.

`[*cells]` stands for the axes of an array over this rank's cells: `[y, x]` or `[z, y, x]`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from ..grid.cell import Setting, corners, relative_lengths
from ..grid.grid import Grid
from ..grid.nodal import NodalField
from ..grid.outline import Outline
from ..grid.variable_coefficient import Within
from ..linalg.cell_matrices import CellMatrices
from ..linalg.pixel_solver import System
from ..media.image import Components, Image
from ..runtime.arrays import Array, Mask
from ..runtime.diagnostics import Diagnostic
from ..runtime.libraries import Tensor
from .corner_flows import Inflows
from .graded_cells import GradedCells
from .gradients.residual import Vjp
from .samples import SampledProblem

if TYPE_CHECKING:
    from .operator import Operator

Decoded = tuple[NodalField, Mask | None]
"""u on the reference grid, and the nodes at which it is defined, or None if it is at all nodes."""


class Layout(NamedTuple):
    """Everything that elements are made from, apart from their grid. Tuples are by array axis.

    Attributes:
        A: The image of the conductivity, whose largest value is at most 1.
        split: The number of cells in a pixel.
        r: The number of reference cells in a cell.
        lengths: The side lengths of a cell, in coordinates that are stretched to make the medium
            nearly isotropic. Their product is 1.
        dirichlet: For each side of the box, whether all of it has a Dirichlet condition.
        within: Evaluates the coefficient, or None if it is constant within each pixel.
        outline: The boundary of the domain, or None if the domain is the whole box.
    """

    A: Image
    split: tuple[int, ...]
    r: tuple[int, ...]
    lengths: tuple[float, ...]
    dirichlet: tuple[bool, ...]
    within: Within | None = None
    outline: Outline | None = None

    @classmethod
    def of(cls, samples: SampledProblem, split: tuple[int, ...]) -> Layout:
        """Describe the elements for a problem whose pixels are each split into `split` cells."""
        cells = np.multiply(samples.A.shape, split)
        r = tuple((samples.grid.cells // cells).tolist())
        lengths = relative_lengths(samples.box.size / cells / np.sqrt(samples.A.stretch))
        dirichlet = tuple(trace.whole for trace in samples.traces)
        return cls(samples.A, split, r, lengths, dirichlet, samples.within, samples.outline)

    @property
    def sizes(self) -> tuple[float, ...]:
        """The side lengths of a cell without the stretch. Their product is 1."""
        return relative_lengths(self.lengths * np.sqrt(self.A.stretch))

    @property
    def setting(self) -> Setting:
        """How the reference grid divides a cell, in 2D."""
        return Setting(rx=self.r[1], ry=self.r[0], aspect=self.lengths[1] / self.lengths[0])


class Load(NamedTuple):
    """The right-hand side of a problem. Any part is None if it is zero or is not needed.

    Attributes:
        nodal: The assembled load vector, as a field.
        source: `[*cells]`: the integral of f over each cell.
        slopes: `[axis, *cells]`: the rise of u across each cell at which A grad u equals G.
        excess: `[*cells]`: what was subtracted from the source so that it sums to zero over each
            floating cluster, which is a connected conductor on which nothing fixes the level of u.
        tilts: `[*cells, corner]`: what the source has at each corner, less its mean. It is given
            only where the mass is `MassRule.NODAL`.
    """

    nodal: Array | None
    source: Array | None = None
    slopes: Array | None = None
    excess: Array | None = None
    tilts: Array | None = None


class Elements(Protocol):
    """The elements of one rank's cells, in a domain that fills its box.

    Constructing them sends no messages. `matrices`, `load`, `inflows` and `decode` are collective.
    Those four take the `Operator`, which knows the boundary conditions, the active cells, and the
    `CellGeometry` that cuts the elements to the domain.

    Attributes:
        layout: What the elements were made from.
        grid: The grid whose nodes carry the unknowns.
        diffusion: The element matrices of -div(A grad u).
        conductivity: `[class]`: A, for each class of `diffusion`.
        anisotropy: The tensor that multiplies A. It is the image's, unless the coefficient varies
            within pixels. Then its entries are means over this rank's cells.
        graded: How `grid` cuts the layout's cells into unequal parts, or None if it does not.
        error: The typical relative error of an effective conductivity, or 0 if it is not known.
        uses_dirichlet_sides: Whether `diffusion` depends on `layout.dirichlet`.
        is_monotone: Whether no conductance is negative, so that u can obey a maximum principle.
        conductance_on_device: The tensor that the table of `diffusion` was copied from, if any.
    """

    layout: Layout
    grid: Grid
    diffusion: CellMatrices
    conductivity: Array
    anisotropy: Components
    graded: GradedCells | None = None
    error: float = 0.0
    uses_dirichlet_sides: bool = False
    is_monotone: bool = False
    conductance_on_device: Tensor = None

    def matrices(self, operator: Operator) -> System:
        """Add the terms in c and h to the diffusion, and return the system for a solver."""

    def load(self, samples: SampledProblem, operator: Operator, excess: Array | None) -> Load:
        """Integrate f, G and q.

        Args:
            samples: The problem, as `CellGeometry.restate` returns it.
            operator: The problem's operator.
            excess: `[*cells]`: what to subtract from each cell's integral of f, if anything.
        """

    def inflows(self, samples: SampledProblem, operator: Operator, load: Load, u: Array) -> Inflows:
        """Evaluate each element's residual K u - b, which is the flow into it at its corners.

        Args:
            samples: The problem, as `CellGeometry.restate` returns it.
            operator, load: The problem's linear system.
            u: The unknowns, as a current field.
        """

    def decode(self, samples: SampledProblem, operator: Operator, load: Load, u: Array) -> Decoded:
        """Reconstruct the solution inside the cells, on the nodes of the reference grid.

        Args:
            samples: The problem on its reference grid, before it was restated.
            operator, load: The problem's linear system.
            u: The unknowns, as a current field.
        """

    @property
    def vjp(self) -> Vjp:
        """What differentiates the residual by the image. It keeps no table of the elements alive.

        It is the same object at each access, so that forms can be grouped by it.
        """
        raise ValueError(f"{type(self).__name__} have no derivative")

    def cell_means(self, operator: Operator, u: Array) -> Array:
        """Return `[*cells]`: the means of a current field u, in a problem with no source."""
        total = sum(u[self.grid.at(corner)] for corner in corners(self.grid.dim))
        return np.divide(total, 2**self.grid.dim)

    def doubt(self) -> Diagnostic | None:
        """Say how the layout lies outside the range that the elements were made for, if it does."""
        return None

    def close(self) -> None:
        """Free the tables that only `decode` needs. `inflows` keeps working."""
        return None
