"""The numerical error of a conductivity of blocks, from a second solve on cells half as wide."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..media.scan import Scan
from ..runtime.arrays import Array, selected
from ..runtime.mpi import MPI
from .options import Options
from .plan import plan_for_medium
from .specimen import read_specimen

_MAX_CELLS = 2**20
"""The most cells that the estimate solves on. A larger sample is cropped."""
_MIN_CROP_SIDE = 8
"""The estimate stops shrinking its crop at this many pixels a side."""


class Halving(NamedTuple):
    """What halving the cells has shown.

    Attributes:
        change: The relative change of each conductivity. It is NaN where that is zero or NaN.
        shape: The pixels of the central crop that was solved on, which may be the whole sample.
        parts: The number of parts that each pixel was cut into along each axis.
    """

    change: Array
    shape: tuple[int, ...]
    parts: int


def change_by_halving(
    comm: MPI.Intracomm, scan: Scan, known: Array, solve: Callable[[Scan], Array]
) -> Halving:
    """Measure how some conductivities change when the solver's cells are halved. Collective.

    If the halved cells would be too many, both solves are on a central crop.

    Args:
        comm: The ranks.
        scan: The sample, which must have pixel sizes.
        known: The sample's conductivities along some axes.
        solve: Computes those of another scan.
    """
    assert scan.pixel_size is not None
    shape = scan.values.shape[: len(scan.pixel_size)]
    inside = scan.inside()
    children = 2 ** len(shape)  # The cells that halving makes of one.
    side = max(shape)
    while math.prod(min(n, side) for n in shape) * children > _MAX_CELLS:
        side -= 1
    # The solver may split the pixels itself, and the crop must then shrink further.
    while True:
        indices = [np.arange(n)[max(n - side, 0) // 2 :][:side] for n in shape]
        crop = np.ix_(*indices)
        conducts = selected(scan.values[crop], None if inside is None else inside[crop]).any()
        split = _solvers_split(comm, _subdivided(scan, indices, 1)) if conducts else (1,)
        cells = math.prod(map(len, indices)) * math.prod(split) * children
        if cells <= _MAX_CELLS or side <= _MIN_CROP_SIDE:
            break
        side = side * 7 // 8
    parts = 2 * min(split)

    change = np.full(len(known), np.nan)
    if conducts:
        coarse = known
        if side < max(shape):
            coarse = solve(_subdivided(scan, indices, 1))
        fine = solve(_subdivided(scan, indices, parts))
        np.divide(fine - coarse, coarse, out=change, where=(known > 0) & (coarse > 0))
    return Halving(change, tuple(map(len, indices)), parts)


def _solvers_split(comm: MPI.Intracomm, scan: Scan) -> tuple[int, ...]:
    """Count the cells that the solver itself cuts a pixel into. A split by no more does nothing."""
    specimen = read_specimen(comm, scan, 1.0)
    return plan_for_medium(specimen.A, Options(comm, specimen.box, math.inf)).split


def _subdivided(scan: Scan, indices: list[NDArray], parts: int) -> Scan:
    """Take the pixels with the given indices along each axis, and cut each into equal parts."""
    assert scan.pixel_size is not None
    indices = [along_axis.repeat(parts) for along_axis in indices]
    all_widths = map(np.broadcast_to, scan.pixel_size[::-1], scan.values.shape)
    sizes = [widths[i] / parts for widths, i in zip(all_widths, indices, strict=True)]
    inside = scan.inside()
    mask = None if inside is None else inside[np.ix_(*indices)]
    return Scan(scan.values[np.ix_(*indices)].astype(float), pixel_size=sizes[::-1], mask=mask)
