"""Read pictures with Pillow, and folders of slices. Pictures store the top row first."""

import contextlib
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...runtime.diagnostics import AmbiguousInputWarning, warn
from .file_grid import FileGrid
from .request import Request

_SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".gif", ".jpg", ".jpeg")
_ORIENTATION_TAG = 274
"""The EXIF tag that tells a viewer how to turn a picture. Values above 4 swap x and y."""


def read(path: Path, request: Request) -> NDArray:
    """Read the needed frames of a picture as a viewer shows them, with row 0 at the bottom."""
    from PIL import Image, ImageOps

    def read_frame(number: int) -> NDArray:
        image.seek(number)
        is_png = image.format == "PNG" and image.tile
        if is_png and re.match("(RGB|LA).*16", str(image.tile[0].args)):
            import imagecodecs  # Pillow would cut these 16-bit channels to 8 bits.

            return to_grey(imagecodecs.png_decode(path.read_bytes()))
        shown: Any = ImageOps.exif_transpose(image)
        values = np.asarray(shown)
        if shown.mode == "P" and not wants_stored:
            return from_palette(values, np.reshape(shown.getpalette(), (-1, 3)))
        if shown.mode == "1":
            return values.view(np.uint8) > 0
        if values.ndim == 3:
            return to_grey(values)
        return values

    wants_stored = request.option("stored")
    with contextlib.ExitStack() as stack:
        # Our own limit on the size replaces Pillow's lower one.
        stack.callback(setattr, Image, "MAX_IMAGE_PIXELS", Image.MAX_IMAGE_PIXELS)
        Image.MAX_IMAGE_PIXELS = None
        image: Any = stack.enter_context(Image.open(path))
        shape = getattr(image, "n_frames", 1), image.height, image.width
        needed = request.slices(shape, np.uint16)
        values = stacked(map(read_frame, needed), len(needed))
        resolution = image.info.get("dpi", image.info.get("aspect", (0, 0)))
        if image.getexif().get(_ORIENTATION_TAG, 1) > 4:
            resolution = resolution[::-1]
        request.grid = print_grid(*resolution)
        return values[:, ::-1]


def print_grid(x_resolution: float, y_resolution: float) -> FileGrid:
    """Describe pixels by a resolution for printing, such as dots per inch.

    Such a resolution says something about the sample only if it differs between x and y.
    """
    is_square = math.isclose(x_resolution, y_resolution, rel_tol=0.01)
    if x_resolution > 0 and y_resolution > 0 and not is_square:
        return FileGrid.of_sizes([1 / x_resolution, 1 / y_resolution])
    return FileGrid()


def read_folder(path: Path, request: Request, read: Callable[[Path, Request], NDArray]) -> NDArray:
    """Read the pictures in a folder as slices, in the order of the numbers in their names.

    Args:
        path: The folder.
        request: Decides which slices are needed, and receives the grid of the first slice.
        read: The reader for one file of any format.
    """
    files = [file for file in path.glob("[!.]*") if file.suffix.lower() in _SUFFIXES]
    if not files:
        raise ValueError("it is a folder with no pictures")
    # Stripping the "f" makes ".tif" and ".tiff" the same suffix.
    if len({re.sub(r"\d+", "0", file.name.lower().rstrip("f")) for file in files}) > 1:
        raise ValueError(
            "the names of its pictures differ in more than a number, so their order is unknown: "
            "keep only the slices in the folder"
        )
    numbers = {file: list(map(int, re.findall(r"\d+", file.stem))) for file in files}
    files.sort(key=numbers.__getitem__)
    steps = np.diff(np.array(sorted(numbers.values()), float), axis=0)
    if (steps != steps[:1]).any():
        message = f"the slices in '{path}' are not numbered evenly: some may be missing"
        warn(AmbiguousInputWarning, message)
    options = dict.fromkeys(request.options) | {"stored": request.option("stored")}

    def read_slice(number: int) -> NDArray:
        slice_request = Request(options, volume=False)
        values = read(files[number], slice_request)[0]
        request.nodata = tuple(np.unique([*request.nodata, *slice_request.nodata]).tolist())
        if number == 0:
            request.grid = slice_request.grid
        return values

    first = read_slice(0)
    needed = request.slices((len(files), *first.shape), first.dtype)
    return stacked((read_slice(number) if number else first for number in needed), len(needed))


def stacked(slices: Iterable[NDArray], count: int) -> NDArray:
    """Gather `count` slices `[y, x]` into `[z, y, x]`, without holding them twice."""
    for number, values in enumerate(slices):
        if number == 0:
            stack = np.empty((count, *values.shape), values.dtype)
        # True would be cast to 1, whereas the white of the other slices is 255 or more.
        mixes_bits = (values.dtype == bool) != (stack.dtype == bool)
        if values.shape != stack.shape[1:] or mixes_bits or not np.can_cast(values, stack.dtype):
            raise ValueError(
                f"its slice {number} is {values.shape} of {values.dtype}, but the first is "
                f"{stack.shape[1:]} of {stack.dtype}"
            )
        stack[number] = values
    return stack


def to_grey(channels: NDArray) -> NDArray:
    """Return the grey values of `[y, x, channel]`. The last of two or four channels is opacity."""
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
    """Return the grey values that a palette `[index, channel]` gives to the indices.

    A palette with colours marks labels, so then the indices themselves are returned.
    """
    used_colours = palette[np.unique(indices)]
    if (used_colours != used_colours[:, :1]).any():
        return indices
    return palette[indices, 0]
