"""How much memory this process may use."""

import functools
from pathlib import Path

import psutil

from .cgroups import memory_limit


@functools.cache
def available_memory(root: Path = Path("/")) -> float:
    """Return the bytes that this process may use: the machine's, or its container's or job's."""
    return min(psutil.virtual_memory().total, memory_limit(root))
