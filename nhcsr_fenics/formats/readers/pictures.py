"""Pictures, stacks of them and folders of slices. Their first row is the top."""

import contextlib
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...runtime.diagnostics import AmbiguousInputWarning, warn
from .layout import Layout
from .request import Request

__all__ = ["folder", "from_palette", "grey", "picture", "printed", "stacked"]

_SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".gif", ".jpg", ".jpeg")
_ORIENTATION = 274


def picture(path: Path, request: Request) -> NDArray:
    from PIL import Image, ImageOps

    def frame(number: int) -> NDArray:
        image.seek(number)
        if (
            image.format == "PNG"
            and image.tile
            and re.match("(RGB|LA).*16", str(image.tile[0].args))
        ):
            import imagecodecs  # Pillow would cut these to 8 bits.

            return grey(imagecodecs.png_decode(path.read_bytes()))
        shown: Any = ImageOps.exif_transpose(image)
        values = np.asarray(shown)
        if shown.mode == "P" and not request.option("stored"):
            return from_palette(values, np.reshape(shown.getpalette(), (-1, 3)))
        if shown.mode == "1":
            return values.view(np.uint8) > 0
        return grey(values) if values.ndim == 3 else values

    request.option("stored")
    # Our own limit on the size stands in for Pillow's lower one.
    with contextlib.ExitStack() as stack:
        stack.callback(setattr, Image, "MAX_IMAGE_PIXELS", Image.MAX_IMAGE_PIXELS)
        Image.MAX_IMAGE_PIXELS = None
        image: Any = stack.enter_context(Image.open(path))
        resolution = image.info.get("dpi", image.info.get("aspect", (0, 0)))
        request.layout = printed(*resolution)
        chosen = request.slices(
            (getattr(image, "n_frames", 1), image.height, image.width), np.uint16
        )
        values = stacked(map(frame, chosen), len(chosen))
        if image.getexif().get(_ORIENTATION, 1) > 4:
            request.layout = printed(*resolution[::-1])
        return values[:, ::-1]


def printed(across: float, down: float) -> Layout:
    """Take a resolution for print, which says something of the sample only if it is unequal."""
    if across > 0 and down > 0 and not math.isclose(across, down, rel_tol=0.01):
        return Layout.of_sizes([1 / across, 1 / down])
    return Layout()


def folder(path: Path, request: Request, read: Callable[[Path, Request], NDArray]) -> NDArray:
    """Return the pictures in a folder, in the order of the numbers in their names."""
    names = [
        file for file in path.iterdir() if file.suffix.lower() in _SUFFIXES and file.name[0] != "."
    ]
    if not names:
        raise ValueError("it is a folder with no pictures")
    parts = {file: re.split(r"(\d+)", file.stem.lower()) for file in names}
    if len({(*split[::2], file.suffix.lower().rstrip("f")) for file, split in parts.items()}) > 1:
        raise ValueError(
            "the names of its pictures differ in more than a number, so their order is unknown: "
            "keep only the slices in the folder"
        )
    names.sort(key=lambda file: [int(number) for number in parts[file][1::2]])
    numbers = np.array([parts[file][1::2] for file in names], float).reshape(len(names), -1)
    if len(np.unique(np.diff(numbers, axis=0), axis=0)) > 1:
        warn(
            AmbiguousInputWarning,
            f"the slices in '{path}' are not numbered evenly: some may be missing",
        )
    options = dict.fromkeys(request.options) | {"stored": request.option("stored")}

    def one(number: int) -> NDArray:
        each = Request(options, volume=False)
        values = read(names[number], each)[0]
        request.nodata = tuple(np.unique([*request.nodata, *each.nodata]).tolist())
        if not number:
            request.layout = each.layout
        return values

    first = one(0)
    chosen = request.slices((len(names), *first.shape), first.dtype)
    return stacked((one(k) if k else first for k in chosen), len(chosen))


def stacked(slices: Iterable[NDArray], count: int) -> NDArray:
    for k, values in enumerate(slices):
        if not k:
            out = np.empty((count, *values.shape), values.dtype)
        if (
            values.shape != out.shape[1:]
            or not np.can_cast(values.dtype, out.dtype)
            or (values.dtype == bool) != (out.dtype == bool)
        ):
            raise ValueError(
                f"its slice {k} is {values.shape} of {values.dtype}, but the first is "
                f"{out.shape[1:]} of {out.dtype}"
            )
        out[k] = values
    return out


def grey(channels: NDArray) -> NDArray:
    """Return the grey values of `[y, x, channel]`, where a second or fourth channel is opacity."""
    if channels.shape[2] in (2, 4):
        opacity = channels[..., -1]
        channels = channels[..., :-1]
        if np.ptp(opacity) or not opacity.any():
            raise ValueError("it has transparent pixels, whose values are unknown: save it opaque")
    if (channels != channels[..., :1]).any():
        raise ValueError(
            "it is a colour image, and colours have no order: save it in grey with one value for "
            "each phase, and pass phases="
        )
    return channels[..., 0]


def from_palette(indices: NDArray, palette: NDArray) -> NDArray:
    """Return what a grey palette shows. A coloured one marks labels, which are the indices."""
    used = palette[np.unique(indices)]
    return indices if (used != used[:, :1]).any() else palette[indices, 0]
