"""A whole sample as the effective conductivity needs it: on equal pixels, in a box of its own."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..grid.box import Box
from ..media import tensors
from ..media.image import Image
from ..media.scan import Scan
from ..networks.device import Device
from ..runtime import checks
from ..runtime.arrays import Array, along
from ..runtime.diagnostics import AmbiguousInputWarning, IllPosedWarning, warn
from ..runtime.libraries import is_tensor
from ..runtime.mpi import MPI
from ..runtime.parallel import check_same_on_ranks, raise_collectively
from .intake import shared_image


@dataclass(frozen=True)
class Specimen:
    """An image that fills a box. Lists have an entry for each array axis.

    Attributes:
        A: The conductivity. Unequal pixels have been stretched to be equal, which turns their
            conductivities into tensors.
        box: The box, with the pixels as its cells.
        planes: Where the planes between the pixels truly lie, from 0 to 1.
        means: The volume average of the conductivity's diagonal entry.
        fraction: The fraction of the box that the scan's mask leaves.
        is_prism: Whether the mask is the same all along the axis.
    """

    A: Image
    box: Box
    planes: list[Array]
    means: list[float]
    fraction: float
    is_prism: list[bool]

    def porosity(self) -> float:
        """Return the fraction of the sample's volume in which A is not zero."""
        conducting = self.A.on_host.conducting()
        thicknesses, *in_layer = map(np.diff, self.planes)
        areas = math.prod(np.ix_(*in_layer))
        by_layer = [np.vdot(conducting[k], areas) for k in range(len(thicknesses))]
        return min(float(thicknesses @ by_layer) / self.fraction, 1.0)


def warn_unless_prism(is_prism: bool, axis: str) -> None:
    """Warn of a flow along the axis "x", "y" or "z" if the mask changes along that axis."""
    if not is_prism:
        warn(
            IllPosedWarning,
            f"the mask changes along {axis}, so u is fixed only where the sample touches the "
            "image's sides, and the flow gives no conductivity: choose another axis, or crop the "
            "scan to a box inside the sample",
        )


def read_specimen(comm: MPI.Intracomm, A: Any, pixel_size: Any, device: Device = None) -> Specimen:
    """Check the user's medium, and lay it onto equal pixels.

    Args:
        comm: The ranks, which must all pass the same medium.
        A: An array or a `Scan`.
        pixel_size, device: The user's arguments of those names.
    """
    image = shared_image(comm, A, device=device, may_stay=comm.size == 1)
    dim = image.ndim
    has_many_phases = image.porosity < 1 and image.smallest < image.largest
    if has_many_phases and image.pixels != "means" and _is_whole_with_zeros(A, dim):
        warn(
            AmbiguousInputWarning,
            f"A holds whole numbers from 0 to {image.largest:g}, which look like labels or grey "
            "values but are used as conductivities: map them to A first, as in `labels == 85`. If "
            "they are conductivities, pass them as floats",
        )
    with raise_collectively(comm):
        widths = _pixel_widths(A, image.shape, pixel_size)
    check_same_on_ranks(comm, pixel_size=np.concatenate(widths))
    box = Box((0.0,) * dim, tuple(float(row.sum()) for row in widths), image.shape)
    planes = [np.append(0, np.cumsum(row)) / row.sum() for row in widths]
    stretches = [_stretch(row, axis, dim) for axis, row in enumerate(widths)]
    volumes = np.prod(np.broadcast_arrays(*stretches), 0)

    fraction = 1.0
    is_prism = [True] * dim
    if isinstance(A, Scan) and (inside := A.inside()) is not None:
        fraction = float((inside * volumes if volumes.ndim else inside).mean())
        is_prism = [Image(inside).layered(axis) for axis in range(dim)]

    if volumes.ndim:
        places = image.anisotropy or [(axis, axis) for axis in range(dim)]
        entries = {place: image.along(*place)[...] * volumes for place in places}
        means = [float(entries[axis, axis].mean()) for axis in range(dim)]
        entries = {(i, j): k / (stretches[i] * stretches[j]) for (i, j), k in entries.items()}
        # The stretches can make one entry far smaller than any floor, and it still carries a flow.
        image = tensors.image_of(entries, weakest=np.finfo(float).eps ** 2)
    elif image.anisotropy:
        means = [image.along(axis).mean() for axis in range(dim)]
    else:
        means = [image.mean()] * dim
    return Specimen(image, box, planes, means, fraction, is_prism)


def _is_whole_with_zeros(values: Any, dim: int) -> bool:
    if is_tensor(values):
        is_whole = not values.is_floating_point()
    else:
        values = np.asarray(values)
        is_whole = values.dtype.kind in "iu"
    return values.ndim == dim and is_whole and not values.all()


def _pixel_widths(A: Any, shape: tuple[int, ...], pixel_size: Any) -> list[Array]:
    """Return the widths of the pixels along each array axis."""
    sizes = checks.by_axis(pixel_size, len(shape), "pixel_size")
    if not isinstance(A, Scan) or A.pixel_size is None:
        return list(map(np.full, shape, sizes))
    if set(sizes) != {1.0}:
        raise ValueError("the Scan has its own pixel_size, so leave pixel_size= out")
    return list(map(np.full, shape, A.pixel_size[::-1]))


def _stretch(widths: Array, axis: int, dim: int) -> Array:
    """Divide the widths along an axis by their mean. Equal widths give the single number 1."""
    if np.ptp(widths) <= 1e-9 * widths[0]:
        return np.ones(())
    return along(widths / widths.mean(), axis, dim)
