"""A whole sample as the conductivity takes it: equal pixels, from an array or a `Scan`."""

from typing import Any, NamedTuple

import numpy as np

from ..grid.box import Box
from ..media import tensors
from ..media.image import Image
from ..media.scan import Scan
from ..runtime import checks
from ..runtime.arrays import Array, along
from ..runtime.mpi import MPI
from ..runtime.parallel import check_same_on_ranks, raise_collectively
from .intake import shared_image

__all__ = ["Specimen"]


class Specimen(NamedTuple):
    """An image that fills a box. Tuples are in array order.

    Attributes:
        A: Unequal pixels are stretched to be equal, which makes their conductivities tensors.
        planes: Where the planes between the pixels truly lie in the unit box.
        means: The volume average of the conductivity along each axis.
        fraction: The part of the box that the mask leaves.
        is_prism: Whether the mask is the same all along each axis.
    """

    A: Image
    box: Box
    planes: list[Array]
    means: list[float]
    fraction: float
    is_prism: list[bool]

    @classmethod
    def of(cls, comm: MPI.Intracomm, A: Any, pixel_size: Any) -> "Specimen":
        """Read the user's arguments. Collective."""
        image = shared_image(comm, A)
        dim = image.ndim
        with raise_collectively(comm):
            sizes = checks.by_axis(pixel_size, dim, "pixel_size")
            widths = [np.full(n, size) for n, size in zip(image.shape, sizes, strict=True)]
            if isinstance(A, Scan) and A.pixel_size is not None:
                if sizes != (1.0,) * dim:
                    raise ValueError("the Scan has its own pixel_size, so leave pixel_size= out")
                widths = list(map(np.full, image.shape, A.pixel_size[::-1]))
        check_same_on_ranks(comm, pixel_size=np.concatenate(widths))
        box = Box((0.0,) * dim, tuple(float(each.sum()) for each in widths), image.shape)
        planes = [np.append(0, np.cumsum(each)) / each.sum() for each in widths]
        stretches = [
            along(each / each.mean(), axis, dim) if np.ptp(each) > 1e-9 * each[0] else np.ones(())
            for axis, each in enumerate(widths)
        ]
        volumes = np.prod(np.broadcast_arrays(*stretches), 0)

        inside = A.inside() if isinstance(A, Scan) else None
        fraction = 1.0
        is_prism = [True] * dim
        if inside is not None:
            fraction = float((inside * volumes if volumes.ndim else inside).mean())
            is_prism = [Image(inside).layered(axis) for axis in range(dim)]
        if not volumes.ndim:
            axes = range(dim if image.anisotropy else 1)
            means = [image.along(axis).mean() for axis in axes] * (dim // len(axes))
            return cls(image, box, planes, means, fraction, is_prism)
        places = image.anisotropy or [(axis, axis) for axis in range(dim)]
        entries = {at: image.along(*at)[...] * volumes for at in places}
        means = [float(entries[axis, axis].mean()) for axis in range(dim)]
        entries = {(i, j): x / (stretches[i] * stretches[j]) for (i, j), x in entries.items()}
        return cls(tensors.image_of(entries), box, planes, means, fraction, is_prism)
