"""The shape of the cells that elements lie in: equal or graded, and cut by the domain's outline."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from ..grid.clusters import Clusters
from ..grid.grading import cellwise
from ..grid.sampling import Datum
from ..media.image import Image
from ..runtime.arrays import Array, Mask
from .base import Elements, Layout
from .cut_cells import CutCells
from .graded_samples import graded_samples
from .integrals import means
from .samples import SampledProblem


class CellGeometry:
    """Wraps elements of any family, and measures their cells.

    The constructor sends no messages. It moves the cells outside the domain to class 0, in place.

    Args:
        elements: The elements of the whole box.
        size: The side lengths of the box, in the user's units.

    Attributes:
        grid: The grid of the elements. If it is graded, its cells are parts of the layout's cells,
            which are called the *equal cells* here.
        cut: How the outline cuts the cells of `grid`, or None if the domain is the whole box.
    """

    def __init__(self, elements: Elements, size: Array) -> None:
        self.elements = elements
        self.layout = elements.layout
        self.grid = elements.grid
        self.graded = elements.graded
        self.cut: CutCells | None = None
        if self.layout.outline is not None:
            lines = [self.positions(axis) for axis in range(self.grid.dim)]
            classes = elements.diffusion.classes
            self.cut = CutCells(self.layout.outline, self.grid, lines, size, classes > 0)
            classes *= self.cut.fractions > 0

    def fits(self, layout: Layout) -> bool:
        """Tell whether another layout has the same elements, so that these can be reused."""
        if not self.elements.uses_dirichlet_sides:
            layout = layout._replace(dirichlet=self.layout.dirichlet)
        return layout == self.layout

    def restate(self, samples: SampledProblem) -> SampledProblem:
        """Move a problem's data to the graded parts and to the cut cells, if any. Collective."""
        if self.graded is not None:
            samples = graded_samples(samples, self.graded)
        if self.cut is None or samples.on_outline is None:
            return samples
        terms = self.cut.terms(samples.on_outline, self.elements.diffusion)
        return dataclasses.replace(samples, grid=self.grid, cut_terms=terms, inside=terms.fixed)

    @functools.cached_property
    def clusters(self) -> Clusters:
        """The connected sets of conducting cells. The first access is collective."""
        return Clusters(self.grid, self.elements.diffusion.classes > 0)

    def forget_clusters(self) -> None:
        """Free the labels of the clusters, which take as much memory as the classes do."""
        vars(self).pop("clusters", None)

    def close(self) -> None:
        """Free what a solution does not need. The elements cannot be set up or decoded again."""
        self.forget_clusters()
        self.elements.close()

    def positions(self, axis: int) -> Array:
        """Return the positions of the whole grid's nodes along an axis of the unit box."""
        if self.graded is None:
            return np.linspace(0, 1, self.grid.cells[axis] + 1)
        count = self.graded.equal_grid.cells[axis]
        return self.graded.gradings[axis].nodes(count) / count

    def volumes(self) -> Array | float:
        """Return `[*cells]` or a number: each cell's volume within the domain."""
        volumes = 1.0 if self.graded is None else self.graded.volumes()
        if self.cut is None:
            return volumes
        return volumes * self.cut.fractions

    def conducting(self) -> Array | Mask:
        """Return `[*cells]`: the fraction of each cell in which A is not zero."""
        conducts = self.elements.diffusion.classes > 0
        if self.layout.A.pixels == "blocks":
            return conducts
        # A pixel at a smooth interface may be solid in part. Such pixels are never split.
        return self.layout.A.conducting()[self.grid.rows.start : self.grid.rows.stop] * conducts

    def averaged(self, values: Array) -> Array:
        """Average `values[*cells]` over the part of each equal cell that lies in the domain."""
        if self.graded is None:
            return values
        widths = [grading.widths[None] for grading in self.graded.gradings]
        if self.cut is None:
            return cellwise(widths, values)
        inside = cellwise(widths, self.cut.fractions)
        return cellwise(widths, values * self.cut.fractions) / inside.clip(min=1e-300)

    def anisotropy(self, i: int, j: int) -> Array:
        """Return an entry of the tensor that multiplies A: a number, or one for each equal cell."""
        entry = self.elements.anisotropy.get((min(i, j), max(i, j)), np.asarray(float(i == j)))
        if not entry.ndim or self.layout.within is not None:
            return entry
        equal_grid = self.grid if self.graded is None else self.graded.equal_grid
        return Image(entry).around(self.layout.split, equal_grid.rows, 0)

    def stiffness(self, axis: int) -> Array | float:
        """Return each cell's conductance between its two faces across an axis, divided by its A."""
        entry = self.anisotropy(axis, axis)
        if self.graded is None:
            return entry / self.layout.sizes[axis] ** 2
        return self.graded.on_parts(entry) * self.graded.volumes() / self.graded.lengths(axis) ** 2

    def integrals(self, terms: Sequence[Datum]) -> Array | None:
        """Integrate a sum of terms over the conducting part of each cell. None stands for zero."""
        values = means(terms, self.grid)
        if values is not None:
            values *= self.grid.unit / math.prod(self.grid.cells)
            if self.layout.A.porosity < 1:
                values *= self.conducting()
            if self.cut is not None:
                values *= self.cut.fractions
        return values

    def sources(self, samples: SampledProblem) -> Array | None:
        """Integrate f over each cell, and add the point sources in it. None stands for zero."""
        values = self.integrals(samples.source)
        if samples.points is not None:
            if values is None:
                values = np.zeros(self.grid.local_cells)
            cells, _, rates = samples.points.in_cells(self.grid, samples.A)
            np.add.at(values, cells, rates * self.grid.unit)
        return values
