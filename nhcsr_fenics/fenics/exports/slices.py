"""Small images of a Function, or of A: the plane itself, or a volume's three middle slices."""

from collections.abc import Sequence
from typing import NamedTuple

import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from ...grid.grid import Grid
from ...media.image import Image
from ...runtime.arrays import Array, Mask
from ...runtime.parallel import sum_over_ranks
from ..functions.origins import match
from ..meshes.cells import cells_of
from .fields import medium_on, sample, spanned_by_image
from .raster import Raster, holding, middles, picks

__all__ = ["Slice", "Slicer"]

_NOWHERE = np.zeros((1, 1), bool)


class Slice(NamedTuple):
    values: np.ma.MaskedArray
    """`[up, right]`, masked where there is no solution."""
    extent: tuple[float, float, float, float]
    axes: str
    """The names of the axes to the right and up, and of the one that a volume is cut across."""
    outside: Mask = _NOWHERE
    """Where there is no mesh."""

    @property
    def has_solid(self) -> bool:
        """Whether anything in the mesh is masked."""
        return bool((np.ma.getmaskarray(self.values) & ~self.outside).any())


class Slicer:
    """Slices what lies in one mesh's bounding box. Collective.

    Attributes:
        A: The medium, or of tensors the mean of their diagonal.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, A: ArrayLike | None) -> None:
        cells = cells_of(mesh)
        self.A = None if A is None else _scalar(medium_on(mesh, A))
        self._box = box = cells.box
        self._frame = spanned_by_image(mesh)._replace(cells=box.cells)
        cuts = [None] if box.dim == 2 else range(3)
        self._rasters = [Raster(cells, across) for across in cuts]

    def medium(self) -> list[Slice]:
        """Slice A, with its zeros masked. One rank may call this alone."""
        found = []
        for raster in self._rasters:
            values = self._of_medium(raster.across)
            found.append(self._slice(raster, values, [values == 0]))
        return found

    def function(self, u: fem.Function) -> list[Slice]:
        """Slice u at its cells' midpoints: a vector's length, or the mean of a tensor's diagonal.

        The zeros of A are masked, and so is all that a result knows to hold no solution.
        """
        values = sample(u, at_cells=True).values
        if len(u.ufl_shape) == 1:
            values = np.linalg.norm(values, axis=1)
        elif u.ufl_shape:
            values = values[:, ::4].sum(1) / u.ufl_shape[0]
        unsolved = _unsolved(u)

        found = []
        for raster in self._rasters:
            masks = []
            if self.A is not None and self.A.porosity < 1:
                masks.append(self._of_medium(raster.across) == 0)
            if unsolved is not None:
                masks.append(self._of_rows(*unsolved, raster.across))
            found.append(self._slice(raster, raster.image(values), masks))
        return found

    def _picks(self, counts: Sequence[int], across: int | None) -> list[NDArray]:
        """Choose along each axis the cells that a slice shows, of a grid that an image spans."""
        box = self._box
        frame = self._frame
        if frame.covers_same(box):
            return picks(counts, across)
        found = []
        for axis, x in enumerate(middles(box.dim, across)):
            in_frame = (box.low[axis] + x * box.size[axis] - frame.low[axis]) / frame.size[axis]
            found.append((in_frame * counts[axis]).astype(int).clip(0, counts[axis] - 1))
        return found

    def _of_medium(self, across: int | None) -> Array:
        assert self.A is not None
        return _plane(self.A[np.ix_(*self._picks(self.A.shape, across))], across)

    def _of_rows(self, grid: Grid, mask: Mask, across: int | None) -> Mask:
        """Slice a mask on a grid's cells, of which each rank has some rows. Collective."""
        first, *others = picked = self._picks(grid.cells, across)
        mine = (first >= grid.rows.start) & (first < grid.rows.stop)
        found = np.zeros([len(each) for each in picked])
        found[mine] = mask[np.ix_(first[mine] - grid.rows.start, *others)]
        return _plane(sum_over_ranks(grid.comm, found), across) > 0

    def _slice(self, raster: Raster, values: Array, masks: list[Mask]) -> Slice:
        """Mask an image at the resolution of the finest of them all, so pores keep their shape."""
        masks = [raster.outside, *masks]
        shape = np.max([each.shape for each in (values, *masks)], axis=0).tolist()
        outside, *others = (_resampled(mask, shape) for mask in masks)
        masked = np.ma.masked_array(_resampled(values, shape), np.any([outside, *others], axis=0))

        box = self._box
        up, right = (axis for axis in range(box.dim) if axis != raster.across)
        names = "zyx"[-box.dim :]
        cut = "" if raster.across is None else names[raster.across]
        extent = box.low[right], box.high[right], box.low[up], box.high[up]
        return Slice(masked, extent, names[right] + names[up] + cut, outside)


def _scalar(A: Image) -> Image:
    if not A.anisotropy:
        return A
    diagonal = [A.along(axis)[...] for axis in range(A.ndim)]
    return Image(np.mean(diagonal, axis=0))


def _unsolved(u: fem.Function) -> tuple[Grid, Mask] | None:
    """Mark the equal cells of a result's domain that hold no solution, if any do. Collective."""
    origin = match(u, or_twin=False)
    operator = origin and getattr(origin.source, "operator", None)
    if origin is None or operator is None or operator.active is None:
        return None
    is_active = operator.elements.averaged(operator.active.astype(float)) > 0
    return origin.source.grid, ~is_active & (origin.source.inside() > 0)


def _plane(values: NDArray, across: int | None) -> NDArray:
    return values if across is None else values.squeeze(across)


def _resampled(image: NDArray, shape: Sequence[int]) -> NDArray:
    return image[np.ix_(*map(holding, image.shape, shape))]
