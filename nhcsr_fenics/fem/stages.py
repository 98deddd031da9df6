"""Time each stage of a correction for `dolfinx.common.list_timings`, and show long runs."""

import contextlib
from collections.abc import Iterator

from dolfinx.common import Timer
from tqdm import tqdm

__all__ = ["Stages"]


class Stages:
    """Stages of one run. With `shown`, each counts its steps on standard error."""

    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._bar: tqdm | None = None

    @contextlib.contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        with Timer(f"nhcsr: {name}"), contextlib.ExitStack() as stack:
            if self._shown:
                self._bar = stack.enter_context(
                    tqdm(desc=f"nhcsr: {name}", unit=" steps", leave=False)
                )
            yield

    def tick(self) -> None:
        if self._bar is not None:
            self._bar.update()
