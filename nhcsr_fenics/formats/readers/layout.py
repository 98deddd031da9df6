"""Where a file says that its pixels lie, and what of that an array or a `Scan` keeps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...runtime.arrays import Array
from ...runtime.diagnostics import AmbiguousInputWarning, IgnoredInputWarning, warn
from .axis import UNEVEN, Axis

__all__ = ["Layout"]

_OBLIQUE = 1e-3


@dataclass(frozen=True)
class Layout:
    """The axes of the array that a reader returns, in array order.

    Attributes:
        oblique: They do not run along x, y and z, and are kept in stored order.
        customary: Any turn is a habit of the format, which `read_coefficient` is known to ignore.
    """

    axes: tuple[Axis, ...] = (Axis(2), Axis(1), Axis(0))
    oblique: bool = False
    customary: bool = False

    @classmethod
    def of(cls, axes: Sequence[Axis], oblique: bool = False, customary: bool = False) -> "Layout":
        """Take two or three axes in array order. Two are x and y, whichever plane they span."""
        if oblique:
            axes = [Axis(k, axis.widths, bent=axis.bent) for k, axis in enumerate(axes[::-1])][::-1]
        ranks = sorted(axis.along for axis in axes)
        ranked = [replace(axis, along=ranks.index(axis.along)) for axis in axes]
        return cls((Axis(2), *ranked)[-3:], oblique, customary)

    @classmethod
    def top_first(cls) -> "Layout":
        """Describe a picture's rows."""
        return cls.of([Axis(1, falling=True), Axis(0)])

    @classmethod
    def of_sizes(
        cls, sizes: Sequence[float | None], origin: Sequence[float | None] = ()
    ) -> "Layout":
        """Describe rising axes by their pixels' sizes and lowest corner, in the order x, y, z."""
        lows = origin or [None] * len(sizes)
        axes = [
            Axis(k, float(size), low) if size and 0 < size < np.inf else Axis(k)
            for k, (size, low) in enumerate(zip(sizes, lows, strict=True))
        ]
        return cls.of(axes[::-1])

    @classmethod
    def of_steps(
        cls, steps: ArrayLike, shape: Sequence[int], first: ArrayLike | None = None
    ) -> "Layout":
        """Describe equal pixels.

        Args:
            steps: `[array axis, coordinate]`: from one pixel to the next, or NaN if not known.
            shape: The pixels along each array axis.
            first: The centre of the first pixel.
        """
        steps = np.asarray(steps, float)
        known = np.linalg.norm(steps, axis=1) > 0
        directions = _directions(steps[known])
        spare = sorted(set(range(max(steps.shape))) - set(directions or ()))
        taken = iter(directions or ())
        axes = []
        for step, count, has_size in zip(steps, shape, known, strict=True):
            if not has_size:
                axes.append(Axis(spare.pop()))
            elif directions is None:
                axes.append(Axis(0, float(np.linalg.norm(step))))
            else:
                along = next(taken)
                start = None if first is None else np.ravel(first)[along] - step[along] / 2
                axes.append(Axis.of_widths(along, np.full(count, step[along]), start))
        return cls.of(axes, oblique=directions is None)

    @classmethod
    def of_points(cls, points: NDArray, are_centres: bool = False) -> "Layout":
        """Describe a structured grid by its points `[*array axes, coordinate]`.

        They are the cells' corners, unless they are their centres.
        """
        dim = points.ndim - 1
        first = points[(0,) * dim].astype(float)
        lines = [np.moveaxis(points, k, -2)[(0,) * (dim - 1)].astype(float) for k in range(dim)]
        spans = np.array([line[-1] - first for line in lines])
        directions = _directions(spans)
        describe = Axis.of_centres if are_centres else Axis.of_faces
        axes = []
        for k, (line, span) in enumerate(zip(lines, spans, strict=True)):
            unit = span / np.linalg.norm(span)
            along = k if directions is None else directions[k]
            axis = describe(along, line @ unit if directions is None else line[:, along])
            straight = np.diff(line @ unit)[:, None] * unit
            strays = np.diff(np.moveaxis(points, k, -2), axis=-2) - straight
            allowed = UNEVEN * np.linalg.norm(straight, axis=1, keepdims=True)
            axes.append(replace(axis, bent=axis.bent or bool((np.abs(strays) > allowed).any())))
        return cls.of(axes, oblique=directions is None)

    @property
    def order(self) -> list[int]:
        """Return the array axes that run along z, y and x."""
        return sorted(range(3), key=lambda k: -self.axes[k].along)

    def turned(self, values: NDArray) -> NDArray:
        """Turn the stored array into `[z, y, x]`, each rising."""
        falling = tuple(k for k, axis in enumerate(self.axes) if axis.falling)
        return np.flip(values, falling).transpose(self.order)

    def upright(self) -> "Layout":
        """Describe the array that `turned` returns."""
        axes = [self.axes[k] for k in self.order]
        rising = tuple(axis.reversed() if axis.falling else axis for axis in axes)
        return replace(self, axes=rising)

    def without_sizes(self) -> "Layout":
        return replace(self, axes=tuple(replace(axis, widths=None) for axis in self.axes))

    def origin(self, dim: int) -> tuple[float, ...] | None:
        lows = [axis.low for axis in self.upright().axes[::-1][:dim]]
        if self.oblique or all(low is None for low in lows):
            return None
        return tuple(low or 0.0 for low in lows)

    def pixel_size(self, dim: int, name: str) -> tuple[float | Array, ...] | None:
        """Return the widths along x, y and maybe z, if the file gives all of them."""
        axes = self.upright().axes[::-1][:dim]
        if bent := ["xyz"[axis.along] for axis in axes if axis.bent]:
            raise ValueError(
                f"its cells are no regular or graded grid of boxes, along {' and '.join(bent)}: "
                "resample it, or pass pixel_size= to take them for boxes of that size"
            )
        sizes = {"xyz"[axis.along]: axis.widths for axis in axes if axis.widths is not None}
        if len(sizes) == dim:
            return tuple(sizes.values())
        if sizes:
            warn(
                AmbiguousInputWarning,
                f"'{name}' gives its pixels' size along some axes only, {sizes}, so none is taken: "
                "pass pixel_size= for all",
            )
        return None

    def report_dropped(self, shape: tuple[int, ...], name: str) -> None:
        """Refuse a grid that an array of that shape cannot stand for, or say what it loses."""
        axes = self.axes[-len(shape) :]
        known = [axis for axis in axes[::-1] if axis.widths is not None]
        widths = [np.asarray(axis.widths) for axis in known]
        is_graded = any(np.ptp(each) > UNEVEN * each.mean() for each in widths)
        if is_graded or any(axis.bent for axis in axes):
            raise ValueError(
                "its cells do not make a regular grid, which an array needs: use `read_scan`, "
                "which keeps graded axes and takes pixel_size= for other grids"
            )
        losses = []
        sizes = [float(each.mean()) for each in widths]
        # The unit square or cube is what an array stands for by default.
        is_unit = len(sizes) == len(shape) and np.allclose(np.multiply(sizes, shape[::-1]), 1)
        if sizes and max(sizes) > 1.01 * min(sizes) and not is_unit:
            losses.append(f"pixels of {' x '.join(f'{size:g}' for size in sizes)}")
        if self.oblique:
            losses.append("oblique axes")
        is_turned = self.order != [0, 1, 2] or any(axis.falling for axis in axes)
        if is_turned and not self.customary:
            losses.append("axes that are swapped or reversed")
        if losses:
            warn(
                IgnoredInputWarning,
                f"'{name}' has {' and '.join(losses)}, which an array cannot say: use `read_scan`",
            )


def _directions(steps: Array) -> list[int] | None:
    """Return the coordinate that each of `[step, coordinate]` runs along, or None if oblique."""
    lengths = np.abs(steps)
    across = np.count_nonzero(lengths > _OBLIQUE * lengths.max(1, keepdims=True), axis=1)
    found = lengths.argmax(1).tolist()
    return found if (across == 1).all() and len(set(found)) == len(found) else None
