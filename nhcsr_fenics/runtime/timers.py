"""Time each stage of a run, and show the progress of long runs."""

import contextlib
import threading
from collections.abc import Callable, Iterator

from tqdm import tqdm


class StageTimer:
    """The stages of one run. `with stages("solve"):` times a block as the stage of that name.

    Args:
        shown: Whether stages that take steps count them on standard error, if that is a terminal.

    Attributes:
        timer: Takes a stage's name, and returns the context that times it. By default nothing is
            timed. `fenics` puts DOLFINx's `Timer` here, so that `list_timings` shows the stages.
    """

    timer: Callable[[str], contextlib.AbstractContextManager] = contextlib.nullcontext

    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._name = ""
        self._lock = threading.Lock()
        self._bar: tqdm | None = None

    @contextlib.contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        self._name = f"nhcsr: {name}"
        try:
            with StageTimer.timer(self._name):
                yield
        finally:
            if self._bar is not None:
                self._bar.close()
                self._bar = None

    def tick(self) -> None:
        """Count one step of the present stage. Any thread may call this."""
        if self._shown:
            with self._lock:
                if self._bar is None:
                    self._bar = tqdm(desc=self._name, unit=" steps", leave=False, disable=None)
                self._bar.update()
