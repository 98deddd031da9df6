"""VTKHDF's ImageData, which is a regular grid that needs no points or cells."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..grid.box import Box
from ..runtime.interrupts import defer_interrupts, uninterrupted
from ..runtime.mpi import MPI
from ..runtime.parallel import raise_collectively
from . import files
from .lock import sole_writer


def attributes(box: Box) -> dict[str, Any]:
    """Describe a box's cells, as the attributes of `/VTKHDF`. They are along x, y and z."""
    to_3d = 0, 3 - box.dim
    return {
        "Type": np.bytes_("ImageData"),
        "WholeExtent": np.outer(np.pad(box.cells[::-1], to_3d), [0, 1]).ravel(),
        "Origin": np.pad(box.low[::-1], to_3d),
        "Spacing": np.pad(box.spacing[::-1], to_3d, constant_values=1),
        "Direction": np.eye(3).ravel(),
    }


def write_cells(comm: MPI.Comm, path: Path, box: Box, fields: dict[str, NDArray]) -> None:
    """Write an image with values on its cells. The call is collective.

    Args:
        comm: The ranks, whose rows follow each other.
        path: The .vtkhdf file. An earlier one is replaced only once the new one is complete.
        box: The grid.
        fields: This rank's rows of each field, `[y, x]` or `[z, y, x]`. A vector has one more axis.
    """
    with raise_collectively(comm):
        if path.suffix.lower() != ".vtkhdf":
            raise ValueError(f"the file's name must end in .vtkhdf, not '{path.name}'")
    path = path.absolute()
    arrays = {}
    for name, rows in fields.items():
        if rows.shape[box.dim :] == (2,):  # VTK's vectors have three components.
            rows = np.pad(rows, [(0, 0), (0, 0), (0, 1)])
        arrays[f"/VTKHDF/CellData/{name}"] = files.SharedArray.from_rows(comm, rows)
    groups = {"VTKHDF": attributes(box) | {"Version": (1, 0)}}
    with (
        defer_interrupts(comm),
        uninterrupted(),
        sole_writer(comm, path),
        files.staged(comm, path) as (temporary,),
    ):
        files.write_hdf5(comm, temporary, arrays, groups)
