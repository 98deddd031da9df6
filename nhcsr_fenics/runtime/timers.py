"""Time each stage of a correction for `dolfinx.common.list_timings`, and show long runs."""

import contextlib
import threading
from collections.abc import Iterator

from dolfinx.common import Timer
from tqdm import tqdm

__all__ = ["StageTimer"]


class StageTimer:
    """Stages of one run. With `shown`, those that take steps count them on a terminal."""

    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._name = ""
        self._lock = threading.Lock()
        self._bar: tqdm | None = None

    @contextlib.contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        self._name = f"nhcsr: {name}"
        try:
            with Timer(self._name):
                yield
        finally:
            if self._bar is not None:
                self._bar.close()
                self._bar = None

    def tick(self) -> None:
        if self._shown:
            with self._lock:
                if self._bar is None:
                    self._bar = tqdm(desc=self._name, unit=" steps", leave=False, disable=None)
                self._bar.update()
