"""The limits that a container or a batch job sets through Linux's control groups (cgroups)."""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path


def memory_limit(root: Path) -> float:
    """Return the limit in bytes, or infinity. `root` is the root of the file system."""
    names = "memory.max", "memory.limit_in_bytes"
    files = [folder / name for folder in _folders(root, "memory") for name in names]
    return min((limit for file in files for limit in _numbers(file)), default=math.inf)


@functools.cache
def cpu_quota(root: Path = Path("/")) -> float:
    """Return the number of cores that may be kept busy, rounded up, or infinity."""
    quotas = [math.inf]
    for folder in _folders(root, "cpu"):
        # Version 2 has the quota and its period in one file, and version 1 has them in two.
        numbers = _numbers(folder / "cpu.max")
        numbers += _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        if len(numbers) == 2 and numbers[0] > 0:
            quotas.append(math.ceil(numbers[0] / numbers[1]))
    return min(quotas)


def _folders(root: Path, controller: str) -> Iterator[Path]:
    """Yield the folders that this process's groups and their ancestors have in either version."""
    groups = {Path("/")}
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1])
            groups |= {group, *group.parents}
    for group in groups:
        for hierarchy in (".", controller):
            yield root / "sys/fs/cgroup" / hierarchy / group.as_posix().lstrip("/")


def _numbers(file: Path) -> list[int]:
    """Read a file of integers. There are none if it is missing, or says "max" for no limit."""
    with contextlib.suppress(OSError, ValueError):
        return [int(word) for word in file.read_text().split()]
    return []
