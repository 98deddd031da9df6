"""From the user's array or `Scan` to the image of A that all ranks work on."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..grid.box import Box
from ..media.greys import Greys
from ..media.image import Given, Image, Phases, blocks
from ..media.placement import masked, on_box
from ..media.scan import Scan
from ..media.validation import checked_image
from ..networks.device import Device
from ..runtime.diagnostics import AmbiguousInputWarning, warn
from ..runtime.libraries import is_tensor, to_numpy
from ..runtime.mpi import MPI
from ..runtime.parallel import check_same_on_ranks, fingerprint, raise_collectively
from .denoising import restored_shares

_ROUNDING = 1e-5
"""A phase's share of a pixel that is this near to 0 or to 1 is taken for exactly that."""


def shared_image(
    comm: MPI.Intracomm,
    values: ArrayLike,
    box: Box | None = None,
    device: Device = None,
    may_stay: bool = False,
) -> Image:
    """Check the user's conductivity, and that every rank was given the same one.

    Args:
        comm: The ranks.
        values: An array or a `Scan`. A grey scan is freed of its blur and noise.
        box: The part of a `Scan` to take. With None, all its pixels are taken, whatever their size.
        device: Where a grey scan is restored, as in `correct`.
        may_stay: Whether a torch tensor is left on its GPU.
    """
    phases = None
    with raise_collectively(comm):
        array, pixels = _pixels_in(values, box)
        if not isinstance(values, Scan):
            A = checked_image(array, may_stay=may_stay)
        elif (phases := values.phases) is None:
            A = checked_image(array).described(pixels=values.pixels)
        elif phases[0] == phases[1]:
            A = checked_image(array).described(pixels="samples")
        else:  # The noise of a grey scan may be negative, so only its restored values are checked.
            A = Image(array, pixels="means")
    check_same_on_ranks(comm, A=A)
    if isinstance(values, Scan) and phases is not None and A.pixels == "means":
        check_same_on_ranks(comm, **{"the scan": phases})
        A = _two_phase_image(comm, values, A, phases, box, device)
    return A.described(given=Given.of(values)._replace(largest=A.largest, pixels=pixels))


class WatchedMedium:
    """The user's own array or `Scan`, whose values may be changed in place between two solves."""

    def __init__(self, values: Any) -> None:
        self.values = values
        # An object that reads a file is not read again, since the file may have been closed.
        is_in_memory = is_tensor(values) or isinstance(values, Scan | list | tuple)
        self._watched = values if is_in_memory else np.asarray(values)
        self._first_checksums = self._checksums()

    def has_changed(self, comm: MPI.Intracomm) -> bool:
        """Tell whether the medium differs from the first one, on any rank. Collective."""
        with raise_collectively(comm):
            checksums = self._checksums()
        return bool(comm.allreduce(checksums != self._first_checksums))

    def _checksums(self) -> list:
        checksums: list = [fingerprint(Image(np.asarray(to_numpy(self._watched))))]
        if isinstance(scan := self._watched, Scan):
            checksums += [repr(scan), fingerprint(np.asarray(scan.mask, bool))]
        return checksums


def _pixels_in(scan: Any, box: Box | None) -> tuple[Any, list[NDArray] | None]:
    """Return what `on_box` does, also for no box and for a plain array."""
    if not isinstance(scan, Scan):
        return scan, None
    if box is None:
        return masked(scan), None
    return on_box(scan, box.low, box.high)


def _two_phase_image(
    comm: MPI.Intracomm,
    scan: Scan,
    A: Image,
    pure: tuple[float, float],
    box: Box | None,
    device: Device,
) -> Image:
    """Find the share of the better conductor in each pixel of a grey scan, and restore it.

    Args:
        comm, scan, box, device: As in `shared_image`.
        A: The scan's values in the box, with their noise.
        pure: The conductivities of the worse and the better phase.
    """
    worse, better = pure
    inside = scan.inside()
    shares = np.empty(A.shape, np.float32)
    for rows in blocks(range(len(shares)), shares[0].size):
        run = slice(rows.start, rows.stop)
        shares[run] = (A[run] - worse) / (better - worse)
    shares[shares < _ROUNDING] = 0
    shares[shares > 1 - _ROUNDING] = 1
    greys = Greys(shares)
    doubt = greys.doubt(are_phases_named=scan.given_phases is not None)
    is_restored = not greys.is_sharp()
    if is_restored:
        shares = restored_shares(comm, shares, device)
        greys = Greys(shares)
    if doubt := greys.plateau_doubt() or doubt:
        warn(AmbiguousInputWarning, doubt)

    dtype = np.result_type(A.values, np.float32)
    values = shares.astype(dtype)
    values *= better - worse
    values += worse
    if inside is not None:
        mask = Scan(inside, pixel_size=scan.pixel_size, origin=scan.origin, pixels="samples")
        is_inside, _ = _pixels_in(mask, box)
        shares = shares * is_inside
        values *= is_inside
    phases = Phases(shares, worse / better, is_restored)
    return checked_image(values).described(pixels="means", phases=phases)
