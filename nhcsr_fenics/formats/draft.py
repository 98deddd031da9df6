"""Changes to an HDF5 file that stay in memory until they are complete.

HDF5 updates its records in many steps, and an error or a kill between them can ruin a file.
"""

import io
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import h5py

__all__ = ["Draft"]


class Draft:
    """Changes that reach the disk only at `commit`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._writes: list[tuple[int, bytes]] = []

    def prepare(self, change: Callable[[h5py.File], list[int]]) -> list[int]:
        """Note what a function does to the file, and return its answer."""

        def recorded() -> list[int]:
            with h5py.File(overlay, "r+") as file:
                return change(file)

        with _Overlay(self._path) as overlay:
            answer = _beyond_signals(recorded)
        self._writes = overlay.writes
        # Writing what is there already takes the space, so a full disk shows before the commit.
        with self._path.open("r+b") as file:
            file.truncate(overlay.size)
            for offset, data in self._writes:
                present = os.pread(file.fileno(), len(data), offset)
                file.seek(offset)
                file.write(present)
        return answer

    def commit(self) -> None:
        """Make all changes, in one burst."""

        def apply() -> None:
            with self._path.open("r+b") as file:
                for offset, data in self._writes:
                    os.pwrite(file.fileno(), data, offset)

        _beyond_signals(apply)


def _beyond_signals(work: Callable[[], Any]) -> Any:
    """Work in a thread, which Ctrl-C does not reach. It would cut a write short, or lose one."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(work).result()


class _Overlay(io.FileIO):
    """A file that keeps what is written to it in memory."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "r")
        self.size = path.stat().st_size
        self.writes: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        data = bytes(data)
        self.writes.append((self.tell(), data))
        self.seek(len(data), os.SEEK_CUR)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        self.size = self.tell() if size is None else size
        return self.size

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
