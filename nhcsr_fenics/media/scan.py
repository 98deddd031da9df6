"""`Scan`: an image with its pixels' sizes, its place in space and the outline of the sample."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from ..runtime import checks
from ..runtime.arrays import Array, Mask, selected
from ..runtime.libraries import to_numpy
from .validation import check_values, pixel_shape

Sizes = tuple[float | Array, ...]
"""For each of x, y and z: the one size of all pixels, or the width of every layer of them."""


class Scan:
    """An image of the conductivity A, with the size, the position and the meaning of its pixels.

    Every function that takes A accepts a `Scan`. `read_scan` makes one from a file. Each argument
    becomes an attribute of the same name, and `np.asarray(scan)` gives `scan.values`. A `Scan`
    needs neither DOLFINx nor MPI.

    A slice such as `scan[10:60, :, -20:]` is a `Scan` that shares those values. It keeps their
    sizes, their position, their part of the mask, `pixels` and `phases`. One whole number, as in
    `scan[:, 40]`, gives a 2D section of a volume. Steps and arrays of indices are refused.

    Args:
        values: The conductivities, as an array `[y, x]` or `[z, y, x]` with row 0 at the bottom. An
            image of tensors is `[y, x, 2, 2]` or `[z, y, x, 3, 3]`, with components in the order x,
            y, z. The array is not copied. It may have up to 2^33 pixels.
        pixel_size: The size of a pixel, as one number or as one entry for each of x, y and z. For a
            graded axis, the entry lists the widths of all pixels from the low end. With the
            default, None, the image spans the bounding box of a mesh, as a plain array does.
        origin: The position of the lowest corner, as one number or one for each of x, y and z. It
            needs `pixel_size`. The default, None, stands for 0.
        mask: A boolean array over the pixels that is true in the sample, or `"cylinder"` for the
            largest cylinder along z that fits into the image. Outside the sample, A counts as 0
            whatever the values are. By default the sample is the whole image.
        pixels: What a value means. With the default, `"blocks"`, A is constant on each pixel, as in
            the cells of a model. The other two choices describe a material with smooth interfaces,
            and need scalar values on pixels that are not graded. With `"samples"`, a value is A at
            the centre of its pixel, as in a segmented scan. With `"means"`, it is the mean of A
            over its pixel, as in a grey scan of two phases.
        phases: For `pixels="means"`, the conductivities of the two pure phases, with the lower one
            first. Noise may carry the values beyond these two, even below 0, and blur may keep the
            values from reaching them. The default is the least and the largest value in the sample.
        unit: The name of the unit of `pixel_size` and `origin`, such as `"mm"`. It only labels
            pictures and reports, and converts nothing. The default is an empty string.

    Attributes:
        given_phases: The argument `phases` as it was passed, which may be None.

    Raises:
        TypeError: If the values are not real numbers, or if the mask is not boolean.
        ValueError: If an argument does not fit the values, if a value in the sample is negative or
            not finite, or if all are zero.

    Note:
        A scan with pixel sizes has a fixed position. A mesh may cover any part of it, but must not
        stick out. The part in the mesh's bounding box is resampled onto at most 12 million equal
        pixels:

        - Whole, equal pixels are only cropped.
        - Layers that fit a common grid, such as layers of 20, 30 and 50 ft, get that grid. It may
          have up to 800 pixels along the axis in 2D, 128 in 3D, or twice as many as the scan.
        - Equal pixels that the sides of the box cut become at least 400 pixels along that axis in
          2D, and 64 in 3D. An interface then moves by up to half of such a pixel.
        - Any other graded axis gets the fewest pixels that keep each layer's thickness to 1%. You
          get a warning if a thickness changes by over 2%.

        `effective_conductivity`, `tortuosity` and `flow` do not resample, and take a graded axis as
        it is.
    """

    def __init__(
        self,
        values: ArrayLike,
        *,
        pixel_size: Any = None,
        origin: ArrayLike | None = None,
        mask: ArrayLike | str | None = None,
        pixels: str = "blocks",
        phases: tuple[float, float] | None = None,
        unit: str = "",
    ) -> None:
        self.values = _checked_array(values)
        shape = pixel_shape(self.shape)
        self.pixel_size = pixel_sizes(pixel_size, shape)
        self.origin = _origin(origin, len(shape))
        if self.origin is not None and self.pixel_size is None:
            raise ValueError(
                "origin= needs pixel_size=, since a scan without a pixel size spans the whole mesh"
            )
        if not isinstance(unit, str) or (unit and self.pixel_size is None):
            raise ValueError(f"unit= must name the unit of a pixel_size=, such as 'mm': {unit!r}")
        self.unit = unit
        inside = sample(mask, shape, self.pixel_size)
        self.mask = mask if isinstance(mask, str) else inside
        self.pixels = meaning(pixels)
        if pixels != "blocks" and self.values.ndim > 3:
            raise ValueError(f"pixels='{pixels}' needs a number in each pixel, and not a tensor")
        if pixels != "blocks" and any(np.ndim(size) for size in self.pixel_size or ()):
            raise ValueError(f"pixels='{pixels}' needs pixels of one size along each axis")
        self.given_phases = None if phases is None else _checked_phases(phases, pixels)
        check_values(self.values, inside, may_be_negative=phases is not None)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `values`, which is `(ny, nx)` or `(nz, ny, nx)` unless they are tensors."""
        return self.values.shape

    @property
    def ndim(self) -> int:
        """The number of axes of `values`."""
        return self.values.ndim

    @property
    def phases(self) -> tuple[float, float] | None:
        """The conductivities of the two pure phases of a grey scan, with the lower one first.

        It is None unless `pixels` is `"means"`.
        """
        if self.given_phases is not None or self.pixels != "means":
            return self.given_phases
        counted = selected(self.values, self.inside())
        return float(counted.min()), float(counted.max())

    def __getitem__(self, key: Any) -> "Scan":
        """Crop by ranges in array order. One whole number takes a 2D section of a volume."""
        shape = pixel_shape(self.shape)
        picks = _picks(key, shape)
        index = tuple(slice(k.start, k.stop) if isinstance(k, range) else k for k in picks)
        # These are the ranges along the remaining axes, by their number in the order x, y, z.
        ranges = {axis: k for axis, k in enumerate(picks[::-1]) if isinstance(k, range)}
        values = self.values[index]
        if self.values.ndim > len(shape) > len(ranges):
            values = values[..., list(ranges), :][..., list(ranges)]
        sizes = origin = None
        if self.pixel_size is not None:
            widths = list(map(np.broadcast_to, self.pixel_size, shape[::-1]))
            corner = self.origin or (0.0,) * len(shape)
            sizes = [widths[axis][k.start : k.stop] for axis, k in ranges.items()]
            origin = [
                corner[axis] + math.fsum(widths[axis][: k.start]) for axis, k in ranges.items()
            ]
        inside = self.inside()
        mask = None if inside is None else inside[index]
        phases = self.phases
        if phases is not None and phases[0] == phases[1]:
            phases = None
        return Scan(
            values,
            pixel_size=sizes,
            origin=origin,
            mask=mask,
            pixels=self.pixels,
            phases=phases,
            unit=self.unit,
        )

    def inside(self) -> Mask | None:
        """Return the mask as an array, also if it was given as `"cylinder"`.

        Returns:
            A boolean array `[y, x]` or `[z, y, x]` that is true in the sample, or None if the scan
            has no mask.
        """
        return sample(self.mask, pixel_shape(self.shape), self.pixel_size)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray:
        return np.array(self.values, dtype, copy=copy)

    def __repr__(self) -> str:
        mask = "<array>" if isinstance(self.mask, np.ndarray) else repr(self.mask)
        phases = f", phases={self.given_phases}" if self.given_phases else ""
        unit = self.unit and f", unit={self.unit!r}"
        return (
            f"Scan(<{self.values.dtype} of shape {self.shape}>, "
            f"pixel_size={self.pixel_size}, origin={self.origin}, mask={mask}, "
            f"pixels={self.pixels!r}{phases}{unit})"
        )


def meaning(pixels: object) -> str:
    """Check the argument `pixels=`, and return it."""
    if not isinstance(pixels, str) or pixels not in ("blocks", "samples", "means"):
        raise ValueError(f"pixels must be 'blocks', 'samples' or 'means', not {pixels!r}")
    return pixels


def pixel_sizes(given: Any, shape: tuple[int, ...]) -> Sizes | None:
    """Check `pixel_size=` for pixels of that shape, and return an entry for each of x, y and z."""
    if given is None:
        return None
    if isinstance(given, np.ndarray):
        given = given.tolist()
    names = "xyz"[: len(shape)]
    if not isinstance(given, tuple | list):
        given = [given] * len(shape)
    if len(given) != len(shape):
        raise ValueError(
            f"pixel_size must be one number, or one entry for each of {', '.join(names)}, but has "
            f"{len(given)}"
        )
    return tuple(map(_widths, given, shape[::-1], names))


def sample(
    mask: ArrayLike | str | None, shape: tuple[int, ...], sizes: Sizes | None
) -> Mask | None:
    """Check the argument `mask=`, and mark the pixels in the sample. None stays None.

    Args:
        mask: A boolean array, "cylinder" or None.
        shape: The shape of the pixels, in array order.
        sizes: The pixels' sizes, in whose units a cylinder is round. None stands for cubes.
    """
    if mask is None:
        return None
    if isinstance(mask, str):
        if mask != "cylinder":
            raise ValueError(f"mask must be a boolean array or 'cylinder', not {mask!r}")
        return _cylinder(shape, sizes or (1.0, 1.0))
    inside = np.asarray(to_numpy(mask))
    if inside.dtype != bool:
        raise TypeError(
            f"mask must be boolean, but holds {inside.dtype}: compare it, as in `labels > 0`"
        )
    if inside.shape != shape:
        raise ValueError(f"mask must have the pixels' shape {shape}, not {inside.shape}")
    if not inside.any():
        raise ValueError("mask must be true in the sample, but is false everywhere")
    return inside


def _checked_phases(phases: Any, pixels: str) -> tuple[float, float]:
    if pixels != "means":
        raise ValueError(f"phases= is for a grey scan with pixels='means', not '{pixels}'")
    pair = checks.real_array(phases, "phases")
    if pair.shape != (2,) or not 0 <= pair[0] < pair[1]:
        raise ValueError(
            f"phases must be two conductivities with 0 <= worse < better, not {phases}"
        )
    return float(pair[0]), float(pair[1])


def _picks(key: Any, shape: tuple[int, ...]) -> list[range | int]:
    """Check the index of a `Scan`, and return the pixels that it picks along each array axis."""
    entries = list(key) if isinstance(key, tuple) else [key]
    gap = next((k for k, entry in enumerate(entries) if entry is ...), len(entries))
    before, after = entries[:gap], entries[gap + 1 :]
    entries = before + [slice(None)] * (len(shape) - len(before) - len(after)) + after
    are_plain = all(type(k) in (slice, int) or isinstance(k, np.integer) for k in entries)
    if len(entries) != len(shape) or not are_plain:
        raise IndexError(
            f"a Scan takes a range for each of its {len(shape)} axes of pixels, as in scan[10:60, "
            "20:]. For any other index, use `scan.values`"
        )
    try:
        picks = [range(count)[entry] for count, entry in zip(shape, entries, strict=True)]
    except IndexError:
        raise IndexError(f"the index {key} lies outside the scan's {shape} pixels") from None
    ranges = [pick for pick in picks if isinstance(pick, range)]
    if any(pick.step != 1 for pick in ranges):
        raise IndexError(
            "a Scan's slice takes no step, since that would change the pixel size: make a new "
            "Scan from a slice of `scan.values`, with the new pixel_size"
        )
    if len(ranges) < 2 or not all(ranges):
        raise IndexError(
            f"the index {key} leaves no 2D or 3D part of the scan's {shape} pixels: take single "
            "values and rows from `scan.values`"
        )
    return picks


def _checked_array(values: ArrayLike) -> NDArray:
    """Check the type of `values=`, and return it as an array without copying."""
    if isinstance(values, Scan):
        raise TypeError(
            "values is a Scan already: pass `scan.values`, with the attributes that you want to "
            "keep"
        )
    if np.ma.is_masked(values):
        raise ValueError("values is a masked array: pass its `.data`, and mask=~values.mask")
    if getattr(values, "requires_grad", False):
        raise ValueError(
            "values requires a gradient, which a Scan would lose: pass the tensor itself as A, or "
            "pass `values.detach()`"
        )
    array = np.asarray(to_numpy(values))
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"values must hold real numbers, not {type(values).__name__} ({array.dtype}). "
            "`read_scan` reads a file"
        )
    return array


def _widths(entry: Any, count: int, axis: str) -> float | Array:
    """Check the entry of `pixel_size=` for an axis of `count` pixels. Equal widths become one."""
    name = f"pixel_size along {axis}"
    if not np.ndim(entry):
        return checks.positive(entry, name)
    widths = checks.real_array(entry, name)
    if widths.shape != (count,):
        raise ValueError(
            f"{name} must be one number or {count} widths, but has shape {widths.shape}. Its "
            "entries are in the order x, y, z"
        )
    smallest = checks.positive(widths.min(), name)
    if smallest == widths.max():
        return smallest
    return widths


def _origin(given: ArrayLike | None, dim: int) -> tuple[float, ...] | None:
    """Check `origin=`, and return a number for each of x, y and z."""
    if given is None:
        return None
    corner = checks.real_array(given, "origin")
    if corner.shape not in ((), (dim,)):
        raise ValueError(f"origin must be one number, or {dim} for {'xyz'[:dim]}, not {given}")
    return tuple(np.broadcast_to(corner, dim).tolist())


def _cylinder(shape: tuple[int, ...], sizes: Sizes) -> Mask:
    """Mark the pixels whose centres lie in the largest circle around the middle of each slice."""
    offsets = []
    radius = math.inf
    for size, count in zip(sizes[:2], shape[::-1], strict=False):
        widths = np.broadcast_to(size, count)
        from_low = np.cumsum(widths)
        from_high = np.cumsum(widths[::-1])[::-1]
        offsets.append((from_low - from_high) / 2)
        radius = min(radius, from_low[-1] / 2)
    x, y = offsets
    disc = np.hypot(x, y[:, None]) <= radius * (1 + 1e-12)
    if not disc.any():
        raise ValueError("the inscribed cylinder holds no pixel's centre: pass an array as mask=")
    return np.broadcast_to(disc, shape)
