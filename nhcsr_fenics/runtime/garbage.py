"""A pause in Python's collection of cyclic garbage."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Run a block that makes many lasting objects, as importing and compiling do.

    Collections would look at all of them again and again, for a fifth of the block's time.
    """
    was_collecting = gc.isenabled()
    try:
        gc.disable()
        yield
    finally:
        if was_collecting:
            gc.enable()
