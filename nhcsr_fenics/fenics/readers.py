"""The readers of one set of forms: for its own medium, and for the last that a call brought."""

from collections.abc import Callable

from mpi4py import MPI

from numpy.typing import ArrayLike

from ..core.intake import shared_image
from ..grid.box import Box
from ..media.image import Image
from ..runtime.parallel import fingerprint
from .forms.form_reader import FormReader
from .inference.inferring_reader import InferringReader

__all__ = ["ReaderCache"]

Reader = InferringReader | FormReader


class ReaderCache:
    """Collective."""

    def __init__(
        self, comm: MPI.Intracomm, A: Image | None, box: Box, make: Callable[[Image | None], Reader]
    ) -> None:
        self._comm = comm
        self._shape = A and A.shape
        self._box = box
        self._make = make
        self._own = make(A)
        self._last: tuple[object, Reader] | None = None

    def of(self, A: ArrayLike | None) -> Reader:
        """Return the reader for a call's A, or with None, the own one."""
        if A is None:
            return self._own
        image = shared_image(self._comm, A, self._box)
        if self._shape is None:
            raise ValueError("this Corrector has no A to exchange: pass new images in replace=")
        if image.shape != self._shape:
            raise ValueError(
                f"A must have the shape {self._shape} that the Corrector was set up for, not "
                f"{image.shape}. If that was a Scan's part under the mesh, pass a Scan again"
            )
        # A volume is not copied, so the last one's reader serves only the very same array.
        key = fingerprint(image), image.values.__array_interface__ if image.ndim == 3 else None
        if self._comm.allreduce(self._last is None or self._last[0] != key) or self._last is None:
            self._last = key, self._make(image)
        return self._last[1]
