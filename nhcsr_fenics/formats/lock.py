"""Make programs that write to the same path take turns."""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from ..runtime.mpi import MPI
from ..runtime.parallel import check_same_on_ranks
from .files import hidden_beside, on_rank_zero


@contextlib.contextmanager
def sole_writer(comm: MPI.Comm, path: Path) -> Iterator[None]:
    """Make a path's folder, and keep other writers of the path waiting during the block.

    The call is collective. Rank 0 locks a hidden file beside the path, since a lock on the export
    itself would clash with the locks of HDF5's readers. The system frees a killed program's lock.
    """
    check_same_on_ranks(comm, path=str(path))
    with contextlib.ExitStack() as stack:
        on_rank_zero(comm, _lock, path, stack)
        yield
    comm.barrier()  # No rank returns while the hidden file is still there.


def _lock(path: Path, stack: contextlib.ExitStack) -> None:
    """Wait for the lock of a path, and hold it until the stack closes."""
    if path.is_dir():
        raise IsADirectoryError(f"cannot write '{path}': it is a folder")
    lock_path = hidden_beside(path, ".lock")
    while True:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context(lock_path.open("a"))
        except OSError as error:
            raise type(error)(f"cannot write to the folder '{path.parent}': {error}") from error
        # Some cluster file systems have no locks. Writing must still work there.
        with contextlib.suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX)
        # A writer deletes the hidden file when it is done. If we waited for it, lock a new file.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), lock_path.stat()):
                stack.callback(lock_path.unlink, missing_ok=True)
                return
        file.close()
