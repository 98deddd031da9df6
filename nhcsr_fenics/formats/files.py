"""Files that all ranks write together, and that replace earlier files only once complete."""

import contextlib
import hashlib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import h5py
import numpy as np
from numpy.typing import NDArray

from ..runtime.mpi import MPI
from ..runtime.parallel import raise_collectively

_FORMAT = "nhcsr-fenics export"
_FORMAT_VERSION = 1
"""Every HDF5 file of an export has these two as its attributes `format` and `version`."""

Result = TypeVar("Result")


class SharedArray(NamedTuple):
    """An array whose values are those of rank 0, then those of rank 1 and so on, in C order.

    Attributes:
        shape: The shape of the whole array.
        part: This rank's values, in any shape.
    """

    shape: tuple[int, ...]
    part: NDArray

    @classmethod
    def from_rows(cls, comm: MPI.Comm, rows: NDArray) -> "SharedArray":
        """Join the ranks' arrays along their first axis. The call is collective."""
        return cls((comm.allreduce(len(rows)), *rows.shape[1:]), rows)


def on_rank_zero(comm: MPI.Comm, function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function on rank 0 alone, and give every rank its result or its error. Collective.

    Args:
        comm: The ranks.
        function: A function that does not communicate, and whose result can be pickled.
        arguments: Its arguments. Only those of rank 0 are used.
    """
    with raise_collectively(comm):
        result = function(*arguments) if comm.rank == 0 else None
    return comm.bcast(result)


def hidden_beside(path: Path, suffix: str) -> Path:
    """Name a hidden file that goes with a path. The name is short, however long the path's is."""
    digest = hashlib.sha256(os.fsencode(path.name)).hexdigest()
    return path.with_name(f".{digest[:16]}{suffix}")


@contextlib.contextmanager
def staged(comm: MPI.Comm, *targets: Path) -> Iterator[list[Path]]:
    """Yield a temporary path for each target, and rename them all if the block succeeds.

    The call is collective. The targets are replaced in the order given. A temporary name depends
    only on its target, so the next write clears away what a killed one has left, and the caller
    must keep other writers out meanwhile.
    """
    temporaries = [hidden_beside(target, target.suffix) for target in targets]
    on_rank_zero(comm, remove, temporaries)
    try:
        yield temporaries
        for temporary, target in zip(temporaries, targets, strict=True):
            on_rank_zero(comm, temporary.replace, target)
    finally:
        if comm.rank == 0:
            remove(temporaries)


def remove(paths: Iterable[Path]) -> None:
    """Delete those of the files that exist."""
    for path in paths:
        path.unlink(missing_ok=True)


def is_replaceable(path: Path) -> bool:
    """Tell whether the path is free, or holds the heavy data of one of our XDMF exports."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            has_our_names = all(re.fullmatch(r"geometry|topology|field\d+", name) for name in file)
            return has_our_names and file.attrs.get("format") == _FORMAT
    except OSError:
        return not os.path.lexists(path)


@contextlib.contextmanager
def open_export(path: Path) -> Iterator[h5py.File]:
    """Open an export's HDF5 file for reading, and refuse a foreign file or a newer format."""
    # Given a file object, HDF5 takes no lock, and shares no stale cache with the user's readers.
    with path.open("rb") as raw:
        if not h5py.is_hdf5(path):
            raise ValueError(f"'{path.name}' is not an HDF5 file")
        with h5py.File(raw) as file:
            if file.attrs.get("format") != _FORMAT:
                raise ValueError("nhcsr-fenics did not write it")
            if (version := file.attrs["version"]) > _FORMAT_VERSION:
                raise ValueError(f"its format's version {version} needs a later nhcsr-fenics")
            yield file


def write_hdf5(
    comm: MPI.Comm, path: Path, arrays: dict[str, SharedArray], groups: dict[str, dict[str, Any]]
) -> None:
    """Write a new HDF5 file. The call is collective.

    Args:
        comm: The ranks that hold the arrays.
        path: The file to create.
        arrays: The data sets by their paths in the file. Rank 0's paths count.
        groups: The attributes of groups, by their paths. The root also gets the format and version.
    """

    def lay_out() -> list[int]:
        try:
            with h5py.File(path, "w") as file:
                file.attrs.update(format=_FORMAT, version=_FORMAT_VERSION)
                for name, attributes in groups.items():
                    file.require_group(name).attrs.update(attributes)
                return [reserve(file, *item).id.get_offset() for item in arrays.items()]
        except RuntimeError as error:  # This is how h5py reports a full disk when it closes a file.
            raise OSError(f"cannot write to the folder '{path.parent}': {error}") from error

    write_in_turn(comm, path, arrays, on_rank_zero(comm, lay_out))


def reserve(file: h5py.File, name: str, array: SharedArray, **options: Any) -> h5py.Dataset:
    """Create a data set and allocate its space at once, for `write_in_turn` to fill.

    Args:
        file: An HDF5 file that is open for writing.
        name: The data set's path in the file.
        array: Gives the shape and the type. Its values are not written.
        options: Further arguments of h5py's `create_dataset`.
    """
    early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    options |= {"dcpl": early, "fill_time": "never"}
    return file.create_dataset(name, array.shape, array.part.dtype, **options)


def write_in_turn(
    comm: MPI.Comm, path: Path, arrays: dict[str, SharedArray], starts: Sequence[int]
) -> None:
    """Write the values of arrays into space that has been reserved for them. Collective.

    These are plain writes of bytes, so they need no parallel build of h5py. The ranks take turns,
    because NFS keeps a file consistent only if each writer closes it before the next opens it.

    Args:
        comm: The ranks that hold the arrays.
        path: The file.
        arrays: The arrays, in the order of `starts`.
        starts: The offset of each array in the file, in bytes.
    """
    sizes = np.array(comm.allgather([array.part.nbytes for array in arrays.values()]))
    offsets = starts + sizes[: comm.rank].sum(0)
    if comm.rank > 0:
        comm.recv(source=comm.rank - 1)
    with raise_collectively(comm):
        try:
            with path.open("r+b") as file:
                for array, offset in zip(arrays.values(), offsets, strict=True):
                    file.seek(offset)
                    file.write(array.part.ravel().data)
        finally:
            if comm.rank + 1 < comm.size:
                comm.send(None, comm.rank + 1)
