"""Expressions of images on the cells of a level: as their means, or as upscaled tensors."""

import math
from collections.abc import Mapping

import numpy as np
import scipy
from dolfinx import fem

from ...media import tensors
from ...media.image import FLOOR, Components, Image
from ...runtime.arrays import Array, Mask
from ...runtime.mpi import MPI
from ...runtime.parallel import fingerprint
from ...runtime.recent import Recent
from ..forms.expressions import Expr, Leaf, lowered, translated
from ..functions.upscaling import Upscaler
from ..meshes.any_cells import GeneralView
from .inputs import PlacedImage
from .integrands import Entries
from .level import Level


class Media:
    """Turns images into Functions on levels, and keeps the flows that upscaling has solved for.

    Args:
        comm: The ranks.
        upscales: Whether diffusion takes upscaled tensors. A fine solve takes the plain means.
    """

    def __init__(self, comm: MPI.Intracomm, upscales: bool) -> None:
        self._comm = comm
        self._upscales = upscales
        self._upscalers: Recent[Upscaler] = Recent()

    @property
    def is_upscaling(self) -> bool:
        """Whether any image has been given upscaled tensors."""
        return bool(self._upscalers)

    def means(self, level: Level, image: PlacedImage) -> fem.Function:
        """Average an image over each cell."""

        def make() -> fem.Function:
            components = image.values.reshape(-1, *image.shape)
            means = np.transpose(GeneralView(level.mesh, image.box).means(*components))
            # Rounding in a sliver must not take a mean out of the range of the values.
            means = means.clip(components.min(), components.max())
            return level.cellwise(means.reshape(-1, *image.values.shape[: -image.box.dim]))

        return level.kept(("means", image.box, fingerprint(image.values)), make)

    def tensors(self, level: Level, K: PlacedImage, A: Image | None) -> fem.Function:
        """Upscale an image `[row, column, *pixels]` of a diffusion coefficient.

        Args:
            level: The cells.
            K: The coefficient, with x first. It may be negated as a whole. If it is not a
                conductivity even then, its means are taken.
            A: The user's medium. If K is a multiple of it, K's pixels mean what A's do.
        """
        if (upscaler := self.upscaler(K, A)) is None:
            return self.means(level, K)
        degree = level.V.element.basix_element.degree
        unit = level.kept(("tensors", upscaler), lambda: upscaler.tensors(level.mesh, degree))
        return level.cellwise(K.scale * unit)

    def upscaler(self, K: PlacedImage, A: Image | None) -> Upscaler | None:
        """Return what makes the `tensors` of K over its scale, or None if those are its means."""
        scale = K.scale
        if not self._upscales or not scale:
            return None
        # Time steps of any length share one upscaling, since rounding hides their differences.
        relative = np.where(is_solid(K), 0, K.values / scale)
        key = K.box, fingerprint(relative.astype(np.float32))
        if key not in self._upscalers:
            by_array_axis = relative[::-1, ::-1]
            entries: Components = {at: by_array_axis[at] for at in np.ndindex(relative.shape[:2])}
            if tensors.first_fault(entries) or not np.trace(relative).all(where=relative[0, 0] > 0):
                return None
            self._upscalers[key] = Upscaler(
                self._comm, _meaning(tensors.image_of(entries), A), K.box
            )
        return self._upscalers[key]


def common_pixels(images: Mapping[Expr, PlacedImage]) -> tuple[PlacedImage, list[Array]]:
    """Return the finest image, and its pixels' centres along each axis, shaped to broadcast."""
    finest = max(images.values(), key=lambda image: math.prod(image.shape / image.box.size))
    axes = zip(finest.box.low, finest.box.size, finest.shape, strict=True)
    centres = np.ix_(*(low + size * (np.arange(n) + 0.5) / n for low, size, n in axes))
    return finest, list(centres)


def on_common_pixels(expressions: list[Expr], images: Mapping[Expr, PlacedImage]) -> PlacedImage:
    """Evaluate scalar expressions of images and Constants, as `[expression, *pixels]`.

    The pixels are those of the finest image, and any other is sampled at their centres.
    """
    finest, centres = common_pixels(images)

    def read(leaf: Leaf) -> Array | float:
        if leaf.derivatives:  # An image is constant on each pixel, as in a plain fine solve.
            return 0.0
        image = images[leaf.terminal]
        return image.values[*leaf.component, *image.pixels_at(centres)]

    values = [np.broadcast_to(translated(lowered(x), read), finest.shape) for x in expressions]
    if not np.isfinite(values).all():
        raise ValueError("an expression of images in the forms is not finite on all pixels")
    return PlacedImage(np.array(values), finest.box)


def tensor_image(entries: Entries, images: Mapping[Expr, PlacedImage]) -> PlacedImage:
    """Add up the entries of a diffusion coefficient, as `[row, column, *pixels]`."""
    terms = on_common_pixels([value for _, _, value in entries], images)
    values = np.zeros((terms.box.dim, terms.box.dim, *terms.shape))
    for (row, column, _), term in zip(entries, terms.values, strict=True):
        values[row, column] += term
    return PlacedImage(values, terms.box)


def is_solid(K: PlacedImage) -> Mask:
    """Mark the pixels of a tensor image that hold only what stands for a zero."""
    sizes = np.abs(np.trace(K.values))
    return sizes <= 2 * FLOOR * sizes.max()


def unsealed(is_pore: Mask) -> Mask:
    """Mark the clusters of pores that reach the image's border, and the largest cluster."""
    labels, _ = scipy.ndimage.label(is_pore)
    borders = [labels.take([0, -1], axis).ravel() for axis in range(labels.ndim)]
    largest = np.bincount(labels[is_pore], minlength=1).argmax()
    return is_pore & np.isin(labels, np.concatenate([[largest], *borders]))


def _meaning(image: Image, A: Image | None) -> Image:
    """Give an image the smooth interfaces of A, if it is a multiple of A."""
    if A is None or A.pixels == "blocks" or A.shape != image.shape:
        return image
    is_multiple = np.allclose(image.relative()[...], A.relative()[...], 1e-6, 0)
    if not is_multiple:
        return image
    return image.described(pixels=A.pixels, phases=A.phases)
