"""The kinds of warning that the package gives, and the record of one such warning."""

import contextlib
import inspect
import warnings
from dataclasses import dataclass
from pathlib import Path


class AmbiguousInputWarning(UserWarning):
    """Your input can be understood in more than one way, and the message says which was chosen.

    For example, `correct` had to guess the source because it was given no forms, or a file has a
    value that may stand for missing data. Check that the choice is what you meant, or pass the
    argument that the message names.

    Like the other four classes, this is a `UserWarning`. To turn it into an error, call
    `warnings.simplefilter("error", nh.AmbiguousInputWarning)`.
    """


class IgnoredInputWarning(UserWarning):
    """A part of your input has no effect on the result, and the message says which part.

    For example, an option does not apply to the file's format, or an inflow lies on solid pixels.
    The result is that of the problem without this part.
    """


class IllPosedWarning(UserWarning):
    """The problem, as you have stated it, does not determine the quantity that the message names.

    For example, the flow into a single point with a Dirichlet value depends only on the grid. Finer
    cells do not help, so change the problem as the message suggests.
    """


class ResolutionWarning(UserWarning):
    """The scan or the grid is too coarse for a part of the problem, so the result is less accurate.

    For example, the pores are only a pixel or two wide, or a boundary layer is thinner than the
    finest cells that the solver may use. Where it can, the message estimates the error.
    """


class TrainingRangeWarning(UserWarning):
    """The problem lies outside the range that the network was trained on.

    For example, `model="paper"` was trained only for a constant source with u = 0 on the boundary.
    The result may be far off. The message names what is out of range, and the way out.
    """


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
