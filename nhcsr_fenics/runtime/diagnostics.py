"""The kinds of warning that the package gives, and the record of one such warning."""

import contextlib
import inspect
import warnings
from dataclasses import dataclass
from pathlib import Path


class AmbiguousInputWarning(UserWarning):
    """The input can be read in more than one way, and the message says which way was taken."""


class IgnoredInputWarning(UserWarning):
    """A part of the input has no effect on the result."""


class IllPosedWarning(UserWarning):
    """The problem, as it is stated, does not determine the quantity that the message names."""


class ResolutionWarning(UserWarning):
    """The scan, or the finest grid that is affordable, does not resolve a part of the problem."""


class TrainingRangeWarning(UserWarning):
    """The problem lies outside the range that the network was trained on."""


@dataclass(frozen=True)
class Diagnostic:
    """One reason to doubt a result.

    Attributes:
        kind: The class of the warning, by which users can filter it.
        message: The cause, and what the user can do about it.
        size: The estimated relative error, or None if it is not known.
    """

    kind: type[UserWarning]
    message: str
    size: float | None = None

    def warn(self) -> None:
        """Issue this diagnostic as a warning."""
        warn(self.kind, self.message)


def warn(kind: type[UserWarning], message: str) -> None:
    """Issue a warning that points at the user's line: the first caller outside this package."""
    # The frames of the package's decorators are in contextlib.
    internal = str(Path(__file__).parents[1]), contextlib.__file__
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(internal):
        frame = frame.f_back
        level += 1
    warnings.warn(message, kind, stacklevel=level)
