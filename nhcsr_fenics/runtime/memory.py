"""How much memory this process may use."""

import contextlib
import functools
import os
from pathlib import Path

__all__ = ["available_memory"]


@functools.cache
def available_memory(root: Path = Path("/")) -> float:
    """Return the bytes that this process may use: the machine's, or its container's or job's."""
    found = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    groups = [""]
    with contextlib.suppress(OSError):
        groups += [
            line.split(":", 2)[-1] for line in (root / "proc/self/cgroup").read_text().split()
        ]
    for group in map(Path, groups):
        for folder in (group, *group.parents):
            for version, name in ((".", "memory.max"), ("memory", "memory.limit_in_bytes")):
                with contextlib.suppress(OSError, ValueError):
                    limit = root / "sys/fs/cgroup" / version / str(folder).lstrip("/") / name
                    found.append(int(limit.read_text()))
    return min(found)
