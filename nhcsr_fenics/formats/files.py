"""Files written by all ranks, which replace earlier ones only when they are complete."""

import contextlib
import os
import re
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..runtime.mpi import MPI
from ..runtime.parallel import check_same_on_ranks, raise_collectively

__all__ = [
    "check_ours",
    "is_replaceable",
    "new_hdf5",
    "reserve",
    "staged",
    "write_hdf5",
    "write_in_turn",
]

FORMAT_VERSION = 1
_FORMAT = "nhcsr-fenics export"


@contextlib.contextmanager
def staged(comm: MPI.Comm, *targets: Path) -> Iterator[list[Path]]:
    """Temporary files that replace targets in one folder if all goes well. Collective."""
    check_same_on_ranks(comm, path=str(targets[-1].absolute()))
    folder = targets[0].parent
    tag = comm.bcast(uuid.uuid4().hex[:8])
    partial = [folder / f".{tag}.{k}{target.suffix}" for k, target in enumerate(targets)]
    with raise_collectively(comm):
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
        with raise_collectively(comm):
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


def check_ours(file: h5py.File) -> None:
    """Refuse to add to a file that this package did not write, or whose format is newer."""
    if file.attrs.get("format") != _FORMAT:
        raise ValueError("nhcsr-fenics did not write it")
    if (version := file.attrs["version"]) > FORMAT_VERSION:
        raise ValueError(f"its format has version {version}, which needs a later nhcsr-fenics")


@contextlib.contextmanager
def new_hdf5(path: Path) -> Iterator[h5py.File]:
    """Create a file that carries our format and its version."""
    try:
        with h5py.File(path, "w") as file:
            file.attrs.update(format=_FORMAT, version=FORMAT_VERSION)
            yield file
    except RuntimeError as error:
        raise OSError(f"cannot write to the folder '{path.parent}': {error}") from error


def reserve(
    file: h5py.File, name: str, shape: tuple[int, ...], dtype: DTypeLike, **options: Any
) -> h5py.Dataset:
    """Create a data set that has its place in the file, for `write_in_turn` to fill."""
    early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return file.create_dataset(name, shape, dtype, dcpl=early, fill_time="never", **options)


def write_hdf5(comm: MPI.Comm, path: Path, arrays: dict[str, NDArray]) -> list[tuple[int, ...]]:
    """Write the ranks' rows of each array one after the other. Return the shapes. Collective."""
    shapes = [(comm.allreduce(len(values)), *values.shape[1:]) for values in arrays.values()]
    starts = []
    with raise_collectively(comm):
        if comm.rank == 0:
            with new_hdf5(path) as file:
                for (name, values), shape in zip(arrays.items(), shapes, strict=True):
                    starts.append(reserve(file, name, shape, values.dtype).id.get_offset())
    write_in_turn(comm, path, list(arrays.values()), starts)
    return shapes


def write_in_turn(
    comm: MPI.Comm, path: Path, parts: Sequence[NDArray], starts: Sequence[int]
) -> None:
    """Write the ranks' parts of each array one after the other, from rank 0's offsets. Collective.

    Plain writes into data sets that rank 0 has laid out need no parallel build of h5py.
    """
    sizes = np.array(comm.allgather([values.nbytes for values in parts]))
    offsets = comm.bcast(starts) + sizes[: comm.rank].sum(0)
    # NFS keeps a file consistent only if each writer has closed it before the next opens it.
    if comm.rank:
        comm.recv(source=comm.rank - 1)
    with raise_collectively(comm):
        try:
            with path.open("r+b") as raw:
                for values, offset in zip(parts, offsets, strict=True):
                    raw.seek(offset)
                    raw.write(values.ravel().data)
        finally:
            if comm.rank + 1 < comm.size:
                comm.send(None, comm.rank + 1)
