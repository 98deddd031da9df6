"""The readers of a `Corrector`: one for its own A, and one for the last A that a call passed."""

from collections.abc import Callable
from typing import Generic, TypeVar

from mpi4py import MPI

from numpy.typing import ArrayLike

from ..core.intake import shared_image
from ..grid.box import Box
from ..media.image import Image
from ..media.scan import Scan
from ..runtime.parallel import fingerprint

Reader = TypeVar("Reader")


class ReaderCache(Generic[Reader]):
    """Keeps readers, each of which caches what it has found out about one medium. Collective.

    Args:
        comm: The ranks.
        A: The Corrector's own medium, or None if its forms give the whole medium.
        box: Where the medium lies.
        make: Makes the reader for a medium.
    """

    def __init__(
        self, comm: MPI.Intracomm, A: Image | None, box: Box, make: Callable[[Image | None], Reader]
    ) -> None:
        self._comm = comm
        self._shape = A and A.shape
        self._box = box
        self._make = make
        self._default = self._last = make(A)
        self._last_key: object = None

    def of(self, A: ArrayLike | None) -> Reader:
        """Return the reader for the A of a call or, if it has none, for the Corrector's own."""
        if A is None:
            return self._default
        image = shared_image(self._comm, A, self._box)
        if self._shape is None:
            raise ValueError(
                "this Corrector was set up with A=None, so a call takes no A=: pass new images in "
                "replace="
            )
        # How a Scan is laid onto equal pixels depends on its values, so its shape may change.
        is_placed = isinstance(A, Scan) and A.pixel_size is not None
        if image.shape != self._shape and not is_placed:
            raise ValueError(
                f"A must have the shape {self._shape} that the Corrector was set up for, not "
                f"{image.shape}. If you set it up with a Scan that is larger than the mesh, pass a "
                "Scan again"
            )
        # A reader keeps a reference to a volume and no copy, so it serves only the same array.
        key = fingerprint(image), image.values.__array_interface__ if image.ndim == 3 else None
        if self._comm.allreduce(key != self._last_key):
            self._last = self._make(image)
            self._last_key = key
        return self._last
