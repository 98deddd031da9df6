"""Extend an HDF5 file so that it stays readable if the program is killed at any point.

HDF5 updates its metadata by many writes, in an order of its own, and a file that has received only
some of them can be unreadable. So HDF5 works here on a draft in memory. The draft's writes then
reach the disk in an order in which nothing ever points to something that is not there yet:

1. Everything beyond the old end of the file. Nothing refers to that space so far.
2. The superblock, which holds the address of the file's end.
3. The nodes of the B-trees that index a data set's chunks, parents before children. A parent thus
   knows the new half of a split node before the old half gives up its entries.
4. All else, in HDF5's order. That includes the data sets' shapes, which reveal the new chunks.
5. In a single write, the very last change and the shape of one data set that must agree with it.

This order is safe for changes that only lengthen chunked data sets and overwrite values, provided
that the system completes each single write. The signatures below are those of the "HDF5 File Format
Specification", for version 1 B-trees.
"""

import io
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import h5py

_SUPERBLOCK_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_CHUNK_TREE_SIGNATURE = b"TREE\x01"
"""The start of a B-tree node that indexes chunks. The next byte is its level, 0 for a leaf."""


class Draft:
    """Changes to an HDF5 file, which its readers see only after `commit`.

    Args:
        path: The file.
        final_data_set: A data set whose shape must change at the same moment as the last thing
            that the draft changes. The two should lie near each other in the file.
    """

    def __init__(self, path: Path, final_data_set: str) -> None:
        self._path = path
        self._final_data_set = final_data_set
        self._final_header = -1  # The offset of the metadata that hold that data set's shape.
        self._overwrites: dict[int, bytes] = {}

    def prepare(self, change: Callable[[h5py.File], list[int]]) -> list[int]:
        """Let a function change the draft, and return what the function returns.

        What the change adds beyond the file's end is written at once, so that a full disk shows
        before the commit. The caller may then fill in the values of new chunks.
        """

        def change_draft() -> tuple[int, list[int]]:
            with h5py.File(overlay, "r+") as file:
                # A flush truncates the draft to the end that the superblock records. The file
                # itself is longer if an earlier writer was killed.
                file.flush()
                end_and_result = overlay.size, change(file)
                self._final_header = h5py.h5o.get_info(file[self._final_data_set].id).addr
                return end_and_result

        with _Overlay(self._path) as overlay:
            old_end, result = _away_from_signals(change_draft)
        with self._path.open("r+b") as file:
            file.truncate(overlay.size)
            for offset, data in overlay.writes:
                if offset >= old_end:
                    file.seek(offset)
                    file.write(data)
                else:
                    # Of several writes to one place, keep the last, at the end of the order.
                    self._overwrites.pop(offset, None)
                    self._overwrites[offset] = data
        return result

    def commit(self) -> None:
        """Overwrite the file's metadata with the draft's."""
        *earlier, last = sorted(self._overwrites.items(), key=_turn)
        final = [write for write in earlier if write[0] == self._final_header] + [last]
        with self._path.open("r+b") as file:
            for offset, data in earlier:
                if offset != self._final_header:
                    file.seek(offset)
                    file.write(data)
                    file.flush()
            # One write covers the final changes, and repeats whatever lies between them.
            start = file.seek(min(offset for offset, _ in final))
            span = bytearray(file.read(max(offset + len(data) for offset, data in final) - start))
            for offset, data in final:
                span[offset - start : offset - start + len(data)] = data
            file.seek(start)
            file.write(span)


def _turn(write: tuple[int, bytes]) -> tuple[int, int]:
    """Return a sort key that puts writes into the order that the module's docstring gives."""
    _, data = write
    if data.startswith(_SUPERBLOCK_SIGNATURE):
        return 2, 0
    if data.startswith(_CHUNK_TREE_SIGNATURE):
        return 3, -data[len(_CHUNK_TREE_SIGNATURE)]
    return 4, 0


def _away_from_signals(work: Callable[[], Any]) -> Any:
    """Call a function where no signal handler can raise an exception in it.

    h5py drops an exception that is raised in some of its calls to `_Overlay`, and a write would be
    lost with it. Python runs signal handlers only in the main thread. Once that thread has ended,
    as in an `atexit` function, Python starts no more thread pools.
    """
    main_thread = threading.main_thread()
    if threading.current_thread() is not main_thread or not main_thread.is_alive():
        return work()
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


class _Overlay(io.FileIO):
    """A file that is only read from the disk, and keeps what is written to it in memory.

    Attributes:
        size: The size that the file would have.
        writes: The offset and the bytes of every write, in order.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "r")
        self.size = path.stat().st_size
        self.writes: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        data = bytes(data)
        self.writes.append((self.tell(), data))
        self.seek(len(data), os.SEEK_CUR)
        return len(data)

    def truncate(self, size: Any = None) -> int:
        self.size = size
        return size

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        start = self.tell()
        stop = start + len(view)
        view[:] = self.read(len(view)).ljust(len(view), b"\0")
        for offset, data in self.writes:
            low = max(start, offset)
            high = min(stop, offset + len(data))
            if low < high:
                view[low - start : high - start] = data[low - offset : high - offset]
        self.seek(stop)
        return len(view)
