"""Where a file says that its pixels lie, and how much of that an array or a `Scan` can keep."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...runtime.arrays import Array
from ...runtime.diagnostics import AmbiguousInputWarning, IgnoredInputWarning, warn
from .axis import REGULAR_RTOL, Axis, unit_name

_OBLIQUE_SLOPE = 1e-3
"""A direction is oblique if its second largest component exceeds this fraction of its largest."""


@dataclass(frozen=True)
class FileGrid:
    """The grid of the array that a reader returns. By default nothing is known of it.

    Attributes:
        axes: The three axes, in array order. A 2D image is a stack of one slice.
        oblique: Whether the axes do not run along x, y and z. They then keep their stored order.
        customary: Whether any swapped or reversed axes are a convention of the format, such as a
            reservoir's top layer coming first. `read_coefficient` ignores those without a warning.
        depth_doubt: Why the slices' thickness is in doubt, if it is.
        unit: The unit of all lengths, or an empty string if the file does not name it.
    """

    axes: tuple[Axis, ...] = (Axis(2), Axis(1), Axis(0))
    oblique: bool = False
    customary: bool = False
    depth_doubt: str | None = None
    unit: str = ""

    @classmethod
    def of(cls, axes: Sequence[Axis], oblique: bool = False, customary: bool = False) -> Self:
        """Describe a grid by its axes.

        Args:
            axes: Two or three axes in array order. Two become x and y, whichever plane they span.
            oblique, customary: See the attributes.
        """
        if oblique:
            axes = [Axis(k, axis.widths, bent=axis.bent) for k, axis in enumerate(axes[::-1])][::-1]
        directions = sorted(axis.along for axis in axes)
        renumbered = [replace(axis, along=directions.index(axis.along)) for axis in axes]
        return cls((Axis(2), *renumbered)[-3:], oblique, customary)

    @classmethod
    def of_sizes(cls, sizes: Sequence[float], origin: Sequence[float | None] = ()) -> Self:
        """Describe rising axes by the pixel's sizes and the lowest corner, in the order x, y, z.

        A size of 0 stands for one that is not known.
        """
        lows = origin or [None] * len(sizes)
        axes = [Axis(along) for along in range(len(sizes))]
        for along, size in enumerate(sizes):
            if 0 < size < np.inf:
                axes[along] = Axis(along, float(size), lows[along])
        return cls.of(axes[::-1])

    @classmethod
    def of_steps(cls, steps: ArrayLike, shape: Sequence[int], first_centre: Any = None) -> Self:
        """Describe equal pixels by the vectors between neighbours.

        Args:
            steps: The vector from one pixel to the next, `[array axis, coordinate]`. It is 0 or NaN
                for an axis whose step is not known.
            shape: The number of pixels along each array axis.
            first_centre: The coordinates of the first pixel's centre, if they are known.
        """
        steps = np.asarray(steps, float)
        lengths = np.linalg.norm(steps, axis=1)
        directions = _directions(steps[lengths > 0])
        if directions is None:
            return cls.of(cls.of_sizes(lengths[::-1].tolist()).axes[-len(shape) :], oblique=True)
        # Axes with no step take the coordinates that are left over, in the usual order.
        spare = sorted(set(range(max(steps.shape))) - set(directions))
        axes = []
        for step, count, length in zip(steps, shape, lengths, strict=True):
            if length > 0:
                along = directions.pop(0)
                start = None if first_centre is None else first_centre[along] - step[along] / 2
                axes.append(Axis.of_widths(along, np.full(count, step[along]), start))
            else:
                axes.append(Axis(spare.pop()))
        return cls.of(axes)

    @classmethod
    def of_points(cls, points: NDArray, are_centres: bool = False) -> Self:
        """Describe a structured grid by its cells' corners or centres, `[*axes, coordinate]`."""
        dim = points.ndim - 1
        # These are the grid lines through the first point, each `[point, coordinate]`.
        lines = [np.moveaxis(points, k, -2)[(0,) * (dim - 1)].astype(float) for k in range(dim)]
        spans = np.array([line[-1] - line[0] for line in lines])
        directions = _directions(spans)
        axes = []
        for k, (line, span) in enumerate(zip(lines, spans, strict=True)):
            tangent = span / np.linalg.norm(span)
            axis = Axis.of_points(k, line @ tangent, are_centres)
            if directions is not None:
                axis = Axis.of_points(directions[k], line[:, directions[k]], are_centres)
            # In a tensor-product grid, all parallel lines take the same straight steps.
            straight_steps = np.diff(line @ tangent)[:, None] * tangent
            deviations = np.diff(np.moveaxis(points, k, -2), axis=-2) - straight_steps
            tolerance = REGULAR_RTOL * np.linalg.norm(straight_steps, axis=1, keepdims=True)
            axes.append(replace(axis, bent=axis.bent or bool((abs(deviations) > tolerance).any())))
        return cls.of(axes, oblique=directions is None)

    def in_unit(self, name: str | None) -> Self:
        """Note the unit of the lengths, by the file's name for it."""
        return replace(self, unit=unit_name(name))

    @property
    def order(self) -> list[int]:
        """The array axes that run along z, y and x."""
        return sorted(range(3), key=lambda k: -self.axes[k].along)

    def turned(self, values: NDArray) -> NDArray:
        """Flip and transpose the stored array into `[z, y, x]`, with every coordinate rising."""
        falling = tuple(k for k, axis in enumerate(self.axes) if axis.falling)
        return np.flip(values, falling).transpose(self.order)

    def upright(self) -> Self:
        """Describe the array that `turned` returns."""
        return replace(self, axes=tuple(self.axes[k].rising() for k in self.order))

    def origin(self, dim: int) -> tuple[float, ...] | None:
        """Return the lowest corner along x, y and maybe z, or None if the file gives none."""
        lows = [axis.low for axis in self.upright().axes[::-1][:dim]]
        if self.oblique or all(low is None for low in lows):
            return None
        return tuple(low or 0.0 for low in lows)

    def pixel_size(self, dim: int, file_name: str) -> tuple[float | Array, ...] | None:
        """Return the pixels' widths along x, y and maybe z, or None unless the file gives all."""
        axes = self.upright().axes[::-1][:dim]
        if bent := ["xyz"[axis.along] for axis in axes if axis.bent]:
            raise ValueError(
                f"its cells are not a regular or graded grid of boxes, along {' and '.join(bent)}: "
                "resample it, or pass pixel_size= to treat the cells as boxes of that size"
            )
        sizes = {"xyz"[axis.along]: axis.widths for axis in axes if axis.widths is not None}
        doubt = dim == 3 and self.depth_doubt
        if 0 < len(sizes) < dim:
            doubt = f"gives its pixels' size along some axes only, {sizes}, so no size is used"
        if doubt:
            warn(AmbiguousInputWarning, f"'{file_name}' {doubt}: pass pixel_size= for all axes")
        if len(sizes) != dim:
            return None
        return tuple(sizes.values())

    def check_fits_array(self, shape: tuple[int, ...], file_name: str) -> None:
        """Refuse a grid that a plain array cannot represent, and warn of what an array loses."""
        axes = self.axes[-len(shape) :]
        widths = [np.asarray(axis.widths) for axis in axes[::-1] if axis.widths is not None]
        is_graded = any(np.ptp(line) > REGULAR_RTOL * line.mean() for line in widths)
        if is_graded or any(axis.bent for axis in axes):
            raise ValueError(
                "its cells do not make a regular grid, which an array needs: use `read_scan`, "
                "which keeps graded axes and takes pixel_size= for other grids"
            )
        losses = []
        sizes = [float(line.mean()) for line in widths]
        if sizes and max(sizes) > 1.01 * min(sizes):
            losses.append(f"pixels of {' x '.join(f'{size:g}' for size in sizes)}")
        if self.oblique:
            losses.append("oblique axes")
        is_turned = self.order != [0, 1, 2] or any(axis.falling for axis in axes)
        if is_turned and not self.customary:
            losses.append("axes that are swapped or reversed")
        if losses:
            message = (
                f"'{file_name}' has {' and '.join(losses)}, which a plain array cannot represent"
            )
            warn(IgnoredInputWarning, f"{message}: use `read_scan`")


def _directions(vectors: Array) -> list[int] | None:
    """Return the coordinate axis that each of `vectors[vector, coordinate]` runs along.

    Returns None if a vector is oblique, or if two run along the same axis.
    """
    components = np.abs(vectors)
    is_significant = components > _OBLIQUE_SLOPE * components.max(1, keepdims=True)
    directions = components.argmax(1).tolist()
    if (is_significant.sum(1) == 1).all() and len(set(directions)) == len(directions):
        return directions
    return None
