"""Cut small images out of a Function or of A: the whole plane, or a volume's three middle slices.

As in `raster`, `across` holds the array axis that a volume is cut across, and is empty in 2D.
"""

import itertools
from collections.abc import Sequence

import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from ...formats.panels import Slice
from ...grid.grid import Grid
from ...media.image import Image
from ...media.scan import Scan
from ...runtime.arrays import Array, Mask
from ...runtime.parallel import sum_over_ranks
from ..functions.origins import match
from ..meshes.cells import cells_of
from .fields import image_box, medium_on, sample
from .raster import Across, Raster, nearest_cells, search_points, shown_cells


class Slicer:
    """Cuts the slices through one mesh's bounding box. Making one is collective.

    Attributes:
        A: The medium, or None. Of a tensor it is the mean of the diagonal.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, A: ArrayLike | None) -> None:
        view = cells_of(mesh)
        self.A = None if A is None else _mean_of_diagonal(medium_on(mesh, A))
        self._unit = A.unit if isinstance(A, Scan) else ""
        self._box = view.box
        self._image_box = image_box(mesh)._replace(cells=view.box.cells)
        cuts = itertools.combinations(range(view.box.dim), view.box.dim - 2)
        self._rasters = [Raster(view, across) for across in cuts]

    def medium(self) -> list[Slice]:
        """Slice A, with its zeros masked. One rank may call this alone."""
        planes = [(raster, self._medium_plane(raster.across)) for raster in self._rasters]
        return [self._masked(raster, plane, [plane == 0]) for raster, plane in planes]

    def function(self, u: fem.Function) -> list[Slice]:
        """Slice u's values at the cells' midpoints. The call is collective.

        A vector is shown by its length, and a tensor by the mean of its diagonal. The zeros of A
        are masked, and so are the places where a result of `correct` has no solution.
        """
        values = sample(u, at_cells=True).values
        if len(u.ufl_shape) == 1:
            values = np.linalg.norm(values, axis=1)
        elif u.ufl_shape:
            values = values[:, ::4].sum(1) / u.ufl_shape[0]  # Every fourth of 9 is on the diagonal.
        unsolved = _unsolved(u)

        slices = []
        for raster in self._rasters:
            masks = []
            if self.A is not None and self.A.porosity < 1:
                masks.append(self._medium_plane(raster.across) == 0)
            if unsolved is not None:
                masks.append(self._mask_plane(*unsolved, raster.across))
            slices.append(self._masked(raster, raster.image(values), masks))
        return slices

    def _shown_indices(self, shape: Sequence[int], across: Across) -> list[NDArray]:
        """Return for each axis the cells that a slice shows, of a grid on the image's box."""
        box = self._box
        frame = self._image_box
        if frame.covers_same(box):
            return shown_cells(shape, across)
        indices = []
        for axis, x in enumerate(search_points(box.dim, across)):
            in_frame = (box.low[axis] + x * box.size[axis] - frame.low[axis]) / frame.size[axis]
            indices.append((in_frame * shape[axis]).astype(int).clip(0, shape[axis] - 1))
        return indices

    def _medium_plane(self, across: Across) -> Array:
        """Return A on a slice, as `[up, right]`."""
        assert self.A is not None
        return self.A[np.ix_(*self._shown_indices(self.A.shape, across))].squeeze(across)

    def _mask_plane(self, grid: Grid, mask: Mask, across: Across) -> Mask:
        """Slice a mask on a grid's cells, of which each rank has some rows. Collective."""
        indices = self._shown_indices(grid.cells, across)
        rows, *others = indices
        is_ours = (rows >= grid.rows.start) & (rows < grid.rows.stop)
        shown = np.zeros(list(map(len, indices)))
        shown[is_ours] = mask[np.ix_(rows[is_ours] - grid.rows.start, *others)]
        return sum_over_ranks(grid.comm, shown).squeeze(across) > 0

    def _masked(self, raster: Raster, values: Array, masks: list[Mask]) -> Slice:
        """Mask an image, at the finest resolution of it and its masks, to keep pores' shapes."""
        masks = [raster.outside, *masks]
        shape = np.max([image.shape for image in (values, *masks)], axis=0).tolist()
        masks = [_resampled(mask, shape) for mask in masks]
        masked = np.ma.masked_array(_resampled(values, shape), np.any(masks, axis=0))

        box = self._box
        up, right = (axis for axis in range(box.dim) if axis not in raster.across)
        names = "zyx"[-box.dim :]
        cut = "".join(names[axis] for axis in raster.across)
        extent = box.low[right], box.high[right], box.low[up], box.high[up]
        return Slice(masked, extent, names[right] + names[up] + cut, masks[0], self._unit)


def _mean_of_diagonal(A: Image) -> Image:
    """Reduce an image of tensors to one of numbers. Return an image of numbers as it is."""
    if not A.anisotropy:
        return A
    return Image(np.mean([A.along(axis)[...] for axis in range(A.ndim)], axis=0))


def _unsolved(u: fem.Function) -> tuple[Grid, Mask] | None:
    """Find where a result of `correct` has no solution, as in solid and sealed pores. Collective.

    Returns:
        The solver's grid, and this rank's rows of a mask on its cells. None if u is no result, or
        has a solution everywhere.
    """
    origin = match(u, or_twin=False)
    operator = origin and getattr(origin.source, "operator", None)
    if origin is None or operator is None or operator.active is None:
        return None
    is_active = operator.geometry.averaged(operator.active.astype(float)) > 0
    return origin.source.grid, ~is_active & (origin.source.inside() > 0)


def _resampled(image: NDArray, shape: Sequence[int]) -> NDArray:
    """Resize an image by taking the nearest pixel."""
    return image[np.ix_(*map(nearest_cells, image.shape, shape))]
