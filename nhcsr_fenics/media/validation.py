"""The checks of a user's conductivity, which an array and a `Scan` share."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..runtime.arrays import Array, Mask
from ..runtime.checks import real_array
from ..runtime.errors import NothingConducts
from ..runtime.libraries import Tensor, is_tensor, library, plain, to_numpy
from . import tensors
from .image import Components, Image, blocks

MAX_VOXELS = 2**33
"""The most pixels that an image may have, which is 2048^3."""


def checked_image(values: ArrayLike, may_stay: bool = False) -> Image:
    """Check a coefficient. A 2D array is copied, and a volume is neither copied nor converted.

    Args:
        values: Scalars `[y, x]` or `[z, y, x]`, or tensors `[y, x, 2, 2]` or `[z, y, x, 3, 3]`
            whose components are in the order x, y, z.
        may_stay: Whether scalars in a torch tensor are left on their GPU.
    """
    if is_tensor(values):
        values = plain(values)
        if may_stay and _can_stay(values):
            return Image(values)
        values = to_numpy(values)
    is_volume = isinstance(values, np.ndarray) and values.ndim == 3 and values.dtype.kind in "biuf"
    in_place = is_volume and not np.ma.is_masked(values)
    array = np.asarray(values) if in_place else real_array(values, "A")
    dim = len(pixel_shape(array.shape))
    check_values(array)
    if array.ndim == dim:
        return Image(array)
    return tensors.image_of(_entries(array))


def pixel_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Check the shape of a conductivity, and return it without the axes of any tensors."""
    dim = len(shape) if len(shape) <= 3 else len(shape) - 2
    if dim not in (2, 3) or shape[dim:] not in ((), (dim, dim)) or not all(shape):
        raise ValueError(
            "A must be a 2D or 3D array of pixels, [y, x] or [z, y, x], or of tensors, "
            f"[y, x, 2, 2] or [z, y, x, 3, 3], but is {len(shape)}D with shape {shape}"
        )
    if math.prod(shape[:dim]) > MAX_VOXELS:
        raise ValueError(f"A of shape {shape} is too large: the limit is 2048^3 voxels")
    return shape[:dim]


def check_values(
    values: NDArray, inside: Mask | None = None, may_be_negative: bool = False
) -> None:
    """Raise unless the sample conducts somewhere, and all its values can be conductivities.

    Args:
        values: Scalars or tensors, with a valid `pixel_shape`.
        inside: The pixels in the sample, or None for all.
        may_be_negative: Whether noise may have carried scalars below 0.
    """
    conducts = False
    for rows in blocks(range(len(values)), values[0].size):
        part = values[rows.start : rows.stop]
        if inside is not None:
            part = part.copy()
            part[~inside[rows.start : rows.stop]] = 0
        if fault := _first_fault(part, may_be_negative):
            rule, index = fault
            pixel = [rows.start + index[0], *index[1:]]
            raise ValueError(f"A must be {rule} holds {part[index].tolist()} at {pixel}")
        conducts = conducts or bool(part.any())
    if not conducts:
        raise NothingConducts("A must be positive somewhere in the sample, but is zero everywhere")


def _can_stay(values: Tensor) -> bool:
    """Tell whether a tensor is a valid image on a GPU. The CPU names the fault of any other."""
    torch = library(values)
    is_usual = values.dtype in (torch.bool, torch.uint8, torch.float32, torch.float64)
    if values.device.type in ("cpu", "mps") or values.ndim not in (2, 3) or not is_usual:
        return False
    return bool(0 < values.numel() <= MAX_VOXELS and values.min() >= 0 < values.max() < math.inf)


def _first_fault(values: NDArray, may_be_negative: bool) -> tuple[str, tuple[int, ...]] | None:
    """Return the rule that the first bad pixel breaks and its index, or None if all are good."""
    if values.ndim > 3:
        fault = tensors.first_fault(_entries(np.asarray(values, float)))
        return fault and (f"symmetric positive semidefinite, but is {fault[0]}: it", fault[1])
    # Booleans and unsigned integers cannot be invalid.
    if values.dtype.kind in "bu" or 0 <= values.min() <= values.max() < math.inf:
        return None
    if (is_bad := ~np.isfinite(values)).any():
        return "finite, but", tuple(np.argwhere(is_bad)[0].tolist())
    if may_be_negative:
        return None
    return "positive or zero, but", tuple(np.argwhere(values < 0)[0].tolist())


def _entries(array: Array) -> Components:
    """Key the entries of tensors `[..., row, column]` by array axes, in place of x, y and z."""
    by_array_axis = array[..., ::-1, ::-1]
    return {(i, j): by_array_axis[..., i, j] for i, j in np.ndindex(array.shape[-2:])}
