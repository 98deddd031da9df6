"""Files written by all ranks, which replace earlier ones only when they are complete."""

import contextlib
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np
from numpy.typing import NDArray

from ..grid.parallel import agree, together

__all__ = ["is_replaceable", "staged", "write_hdf5"]

FORMAT_VERSION = 1
_FORMAT = "nhcsr-fenics export"


@contextlib.contextmanager
def staged(comm: MPI.Comm, *targets: Path) -> Iterator[list[Path]]:
    """Temporary files that replace targets in one folder if all goes well. Collective."""
    agree(comm, path=str(targets[-1].absolute()))
    folder = targets[0].parent
    tag = comm.bcast(uuid.uuid4().hex[:8])
    partial = [folder / f".{tag}.{k}{target.suffix}" for k, target in enumerate(targets)]
    with together(comm):
        for target in targets:
            if target.is_dir():
                raise IsADirectoryError(f"cannot write '{target}': it is a folder")
        try:
            if comm.rank == 0:
                folder.mkdir(parents=True, exist_ok=True)
                partial[0].touch()
        except OSError as error:
            raise type(error)(f"cannot write to the folder '{folder}': {error}") from error
    mine = list(zip(partial, targets, strict=True)) if comm.rank == 0 else []
    try:
        yield partial
        with together(comm):
            for path, target in mine:
                path.replace(target)
    finally:
        for path, _ in mine:
            path.unlink(missing_ok=True)


def is_replaceable(path: Path) -> bool:
    """Tell whether there is nothing at the path, or the heavy data of one of our exports."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            names = all(re.fullmatch(r"geometry|topology|field\d+", name) for name in file)
            return names and file.attrs.get("format") == _FORMAT
    except OSError:
        return not os.path.lexists(path)


def write_hdf5(comm: MPI.Comm, path: Path, arrays: dict[str, NDArray]) -> list[tuple[int, ...]]:
    """Write the ranks' rows of each array one after the other, and return the shapes. Collective.

    Rank 0 lays out contiguous data sets, and then the ranks write at their offsets. That
    needs no parallel build of h5py.
    """
    parts = list(arrays.values())
    counts = np.array(comm.allgather([len(values) for values in parts]))
    shapes = [
        (int(rows), *values.shape[1:]) for rows, values in zip(counts.sum(0), parts, strict=True)
    ]
    with together(comm):
        starts = None if comm.rank else _lay_out(path, arrays, shapes)
    starts = comm.bcast(starts)
    # NFS keeps a file consistent only if each writer has closed it before the next opens it.
    if comm.rank:
        comm.recv(source=comm.rank - 1)
    with together(comm):
        try:
            with path.open("r+b") as raw:
                for values, start, before in zip(
                    parts, starts, counts[: comm.rank].sum(0), strict=True
                ):
                    if len(values):
                        raw.seek(start + before * values[0].nbytes)
                        raw.write(np.ascontiguousarray(values).data)
        finally:
            if comm.rank + 1 < comm.size:
                comm.send(None, comm.rank + 1)
    return shapes


def _lay_out(path: Path, arrays: dict[str, NDArray], shapes: list[tuple[int, ...]]) -> list[int]:
    early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    try:
        with h5py.File(path, "w") as file:
            file.attrs.update(format=_FORMAT, version=FORMAT_VERSION)
            for (name, values), shape in zip(arrays.items(), shapes, strict=True):
                file.create_dataset(name, shape, values.dtype, dcpl=early.copy(), fill_time="never")
            return [file[name].id.get_offset() for name in arrays]
    except RuntimeError as error:
        raise OSError(f"cannot write to the folder '{path.parent}': {error}") from error
