"""The stages of a run, which are timed, shown as its progress, and may be interrupted between."""

import contextlib
from collections.abc import Callable, Iterator

from . import interrupts, progress


class StageTimer:
    """The stages of one run. `with stages("solve"):` marks a stage of that name. Collective.

    Attributes:
        timer: Takes a stage's name, and returns the context that times it. By default nothing is
            timed. `fenics` puts DOLFINx's `Timer` here, so that `list_timings` shows the stages.
    """

    timer: Callable[[str], contextlib.AbstractContextManager] = contextlib.nullcontext

    @contextlib.contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        interrupts.raise_pending()
        with StageTimer.timer(f"nhcsr: {name}"), progress.doing(name):
            yield

    def tick(self) -> None:
        """Count one step of the present stage. Any thread may call this, on any of the ranks."""
        progress.activities[-1].steps += 1
        interrupts.leave_block_if_pending()
