"""The checks that turn a user's array into an `Image`."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..runtime.arrays import Array
from ..runtime.checks import real_array
from ..runtime.errors import NothingConducts
from ..runtime.libraries import Tensor, is_tensor, library, plain, to_numpy
from . import tensors
from .image import Image

MAX_VOXELS = 2**33
"""The most pixels that an image may have, which is 2048^3."""


def checked_image(values: ArrayLike, name: str = "A", may_stay: bool = False) -> Image:
    """Check a coefficient. A 2D array is copied, and a volume is neither copied nor converted.

    Args:
        values: Scalars `[y, x]` or `[z, y, x]`, or tensors `[y, x, 2, 2]` or `[z, y, x, 3, 3]`
            whose components are in the order x, y, z.
        name: What error messages call the array.
        may_stay: Whether scalars in a torch tensor are left on their GPU.
    """
    if is_tensor(values):
        values = plain(values)
        if may_stay and _can_stay(values):
            return Image(values)
        values = to_numpy(values)
    is_volume = isinstance(values, np.ndarray) and values.ndim == 3 and values.dtype.kind in "biuf"
    in_place = is_volume and not np.ma.is_masked(values)
    array = np.asarray(values) if in_place else real_array(values, name)
    if array.ndim in (4, 5) and array.shape[-2:] == (array.ndim - 2,) * 2 and array.size:
        A = _tensor_image(array, name)
    else:
        A = _scalar_image(array, name)
    if not A.largest:
        raise NothingConducts(f"{name} must be positive somewhere, but is zero everywhere")
    return A


def _can_stay(values: Tensor) -> bool:
    """Tell whether a tensor is a valid image on a GPU. The CPU names the fault of any other."""
    torch = library(values)
    is_usual = values.dtype in (torch.bool, torch.uint8, torch.float32, torch.float64)
    if values.device.type in ("cpu", "mps") or values.ndim not in (2, 3) or not is_usual:
        return False
    return bool(0 < values.numel() <= MAX_VOXELS and values.min() >= 0 < values.max() < math.inf)


def _scalar_image(array: NDArray, name: str) -> Image:
    if array.ndim not in (2, 3) or not array.size:
        raise ValueError(
            f"{name} must be a 2D or 3D array of pixels, or of tensors as [y, x, 2, 2] or "
            f"[z, y, x, 3, 3], but is {array.ndim}D with shape {array.shape}"
        )
    if array.size > MAX_VOXELS:
        raise ValueError(f"{name} of shape {array.shape} is too large: the limit is 2048^3 voxels")
    A = Image(array)
    if array.dtype.kind in "bu":  # Booleans and unsigned integers cannot be invalid.
        return A
    rows_before = 0
    for part in A.parts():
        if not 0 <= part.min() <= part.max() < math.inf:
            first = np.argwhere(~((part >= 0) & np.isfinite(part)))[0]
            value = part[tuple(first)]
            first[0] += rows_before
            quality = "positive or zero" if np.isfinite(value) else "finite"
            raise ValueError(f"{name} must be {quality}, but holds {value:g} at {first.tolist()}")
        rows_before += len(part)
    return A


def _tensor_image(array: Array, name: str) -> Image:
    by_array_axis = array[..., ::-1, ::-1]
    entries = {(i, j): by_array_axis[..., i, j] for i, j in np.ndindex(array.shape[-2:])}
    if fault := tensors.first_fault(entries):
        cause, pixel = fault
        raise ValueError(
            f"{name} must hold symmetric positive tensors, but the one at {list(pixel)} is "
            f"{cause}: {array[pixel].tolist()}"
        )
    return tensors.image_of(entries)
