"""Read TIFF files with tifffile. Each slice is taken as a viewer shows it, and is then flipped.

In tifffile's terms, a page is one stored picture, and a series is the pages of one image or stack.
The letters of a series' axes are X, Y and Z for space, T for time, C for channels, and S for the
samples of a pixel, such as red, green and blue.
"""

import contextlib
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...runtime.diagnostics import AmbiguousInputWarning, warn
from . import tiff_tags
from .axis import Axis
from .file_grid import FileGrid
from .pictures import from_palette, stacked, to_grey
from .request import CUT_OFF, Request, check_size

_TOP_ROW_FIRST = FileGrid.of([Axis(1, falling=True), Axis(0)])
_DAMAGE = re.compile("invalid (page )?offset|corrupted|failed to reshape|does not match|missing")
"""Matches the messages that tifffile logs for a damaged file."""
_CHANNELS_HINT = (
    "Its {} channels may be slices, which tifffile stores as colours if there are 3 or 4: save "
    "those with `tifffile.imwrite(..., photometric='minisblack')`"
)


def read(path: Path, request: Request) -> NDArray:
    """Read the needed slices of a picture, a stack or a GeoTIFF."""
    import tifffile

    with _logged_messages() as messages, tifffile.TiffFile(path) as file:
        series_number, pages = _choose_series(file, path, request)
        series = file.series[series_number]
        page = pages[0].aspage()
        _check_axes(series, path, request)
        # A page is decoded whole, with all of its samples, and so is each of its tiles.
        depth = page.imagedepth * page.samplesperpixel
        check_size((depth, page.imagelength, page.imagewidth), page.dtype)
        check_size((page.tilelength or 1, page.tilewidth or 1))
        count = _slice_count(file, series, pages)
        if any(map(_DAMAGE.search, messages)) or count is None:
            raise ValueError(f"{CUT_OFF} or damaged: some of its slices are missing")
        shape = count, page.imagelength, page.imagewidth
        # The slices are turned upright here, so that `read_coefficient` also has north up.
        if stored_grid := tiff_tags.map_grid(page):
            request.grid = stored_grid.upright()
        else:
            stored_grid = _TOP_ROW_FIRST
            request.grid = tiff_tags.microscope_grid(file, series_number, page)
        needed = request.slices(tuple(shape[axis] for axis in stored_grid.order), page.dtype)
        values = stacked(_slices(path, series, pages, needed, request), len(needed))
        if _is_min_is_white(page) and request.option("stored") is None:
            warn(
                AmbiguousInputWarning,
                f"'{path}' is marked min-is-white, so viewers show the inverse of its stored "
                "numbers. The shown numbers are used: pass stored=False to confirm that, or "
                "stored=True for the stored ones",
            )
        scale, offset = tiff_tags.calibration(file, page, request)
        nodata = [float(mark) for mark in page.tags.valueof("GDAL_NODATA", "").split()]
        values = request.unpack(values, scale, offset, nodata)
        return stored_grid.turned(_apply_masks(values, file, needed, count, request))


def _choose_series(file: Any, path: Path, request: Request) -> tuple[int, list[Any]]:
    """Return the number of the series to read, and its pages without thumbnails and masks."""
    has_stacks = any(len(series.pages) > 1 for series in file.series)
    wants_stack = request.volume or request.options["index"] is not None
    # Several OME images of one page each are the slices of a stack, if the user asks for a stack.
    if file.is_ome and (request.options["key"] is not None or has_stacks or not wants_stack):
        names = [series.name for series in file.series]
        if len(set(names)) < len(names) or not all(names):
            names = [str(number) for number in range(len(names))]
        number = names.index(request.choose(names))
        return number, list(file.series[number].pages)
    if len(file.series) > 1 and (file.is_ome or (file.is_shaped and has_stacks)):
        message = f"'{path}' was written as {len(file.series)} images"
        warn(AmbiguousInputWarning, f"{message}, whose slices are taken for one stack")
    pages = [page for page in file.pages if not (page.keyframe.is_reduced or page.keyframe.is_mask)]
    return 0, pages


def _check_axes(series: Any, path: Path, request: Request) -> None:
    """Refuse a series that is not one picture, or one stack of slices."""
    sizes = dict(zip(series.axes, series.shape, strict=True))
    stack_axes = [axis for axis, size in sizes.items() if axis not in "YXS" and size > 1]
    if len(stack_axes) > 1 or len(series.shape) - ("S" in sizes) - series.shape.count(1) > 3:
        raise ValueError(
            f"it is a hyperstack of shape {series.shape} with the axes {series.axes} (C is the "
            "channel, T the time): save one channel at one time as a plain stack"
        )
    if not request.volume:
        return
    # Slices are often mislabelled as channels by tifffile, and as frames in time by ImageJ.
    if stack_axes == ["T"] and series.kind != "imagej":
        raise ValueError(
            "its frames follow one another in time, so it is not a volume: pass index="
        )
    if label := {"C": "channels", "T": "frames in time"}.get("".join(stack_axes)):
        message = f"the slices of '{path}' are marked as {label}, and are taken for a volume"
        warn(AmbiguousInputWarning, message)
    if series.axes == "SYX" and series.kind == "shaped":
        raise ValueError(f"it is one picture. {_CHANNELS_HINT.format(sizes['S'])}")


def _slice_count(file: Any, series: Any, pages: list[Any]) -> int | None:
    """Count the slices. Returns None if the file lacks some of those that it promises."""
    if any(page is None for page in pages):
        return None
    first = pages[0].aspage()
    last = pages[-1].aspage()
    count = len(pages) * first.imagedepth
    data_end = max(np.add(last.dataoffsets, last.databytecounts), default=0)
    if series.is_truncated:  # ImageJ gives a large stack one page, with all slices behind it.
        count = series.size // first.size
        data_end += (count - 1) * first.nbytes
    promised = (file.imagej_metadata or {}).get("images", 0)
    if count >= promised and data_end <= last.parent.filehandle.size:
        return count
    return None


def _slices(
    path: Path, series: Any, pages: list[Any], needed: range, request: Request
) -> Iterator[NDArray]:
    """Yield the grey values `[y, x]` of the needed slices. One page may hold several slices."""
    import tifffile

    first = page = pages[0].aspage()
    depth = first.imagedepth
    if series.is_truncated:
        page_slices = tifffile.memmap(path, mode="r").reshape(-1, *first.shape)
        depth = len(page_slices)
    for number in needed:
        if not series.is_truncated and (number == needed.start or number % depth == 0):
            page = pages[number // depth].aspage()
            if page.shape != first.shape:
                raise ValueError(f"its pages differ in size: {first.shape} and {page.shape}")
            data = page.asarray()
            page_slices = np.moveaxis(data, page.axes.index("Z"), 0) if depth > 1 else data[None]
        try:
            yield _as_shown(page_slices[number % depth], page, request)
        except ValueError as error:
            if len(pages) > 1 or not (request.volume or request.options["index"] is not None):
                raise
            raise ValueError(f"{error}. {_CHANNELS_HINT.format(page.samplesperpixel)}") from None


def _apply_masks(
    values: NDArray, file: Any, needed: range, count: int, request: Request
) -> NDArray:
    """Set the pixels that mask pages hide to NaN. There is one mask, or one for each slice."""
    masks = [page for page in file.pages if page.keyframe.is_mask and not page.keyframe.is_reduced]
    if not masks:
        return values
    if len(masks) not in (1, count):
        raise ValueError(f"it has {len(masks)} masks for {count} slices: save it without them")
    pages = [masks[number % len(masks)].aspage() for number in needed]
    if any(sorted(page.shape) != sorted(values.shape[1:]) for page in pages):
        raise ValueError("its masks and its slices differ in size: save it without the masks")
    visible = np.array([_oriented(page.asarray(), page) for page in pages], bool)
    if visible.all():
        return values
    request.nodata = (*request.nodata, np.nan)
    return np.where(visible, values, np.float32(np.nan))


@contextlib.contextmanager
def _logged_messages() -> Iterator[list[str]]:
    """Collect tifffile's log. If a file ends early, tifffile only logs that, and carries on."""
    messages: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return False

    logging.getLogger("tifffile").addFilter(collect)
    try:
        yield messages
    finally:
        logging.getLogger("tifffile").removeFilter(collect)


def _is_min_is_white(page: Any) -> bool:
    return page.photometric == 0 and page.dtype.kind in "bu"


def _as_shown(values: NDArray, page: Any, request: Request) -> NDArray:
    """Return the grey values of one slice of a page, `[y, x]`, as a viewer shows them."""
    # The photometric tag is 0 or 1 for grey and 3 for a palette. Extra samples 1 and 2 are opacity.
    wants_stored = request.option("stored")
    if page.photometric == 3 and not wants_stored:
        palette = page.colormap.T
        if palette.max() > 255:
            palette = palette >> 8
        values = from_palette(values, palette)
    elif values.ndim == 3:
        if page.photometric in (0, 1) and not set(page.extrasamples) & {1, 2}:
            raise ValueError(f"it has {page.samplesperpixel} channels: save one of them alone")
        values = to_grey(np.moveaxis(values, page.axes.replace("Z", "").index("S"), -1))
    if _is_min_is_white(page) and not wants_stored:
        values = ~values if values.dtype == bool else 2**page.bitspersample - 1 - values
    return _oriented(values, page)


def _oriented(values: NDArray, page: Any) -> NDArray:
    """Transpose and flip `[row, column]` as the page's Orientation tag, from 1 to 8, says."""
    is_transposed, corner = divmod(int(page.tags.valueof("Orientation", 1)) - 1, 4)
    flipped_axes = ((), (1,), (0, 1), (0,))[corner]
    return np.flip(values.T if is_transposed > 0 else values, flipped_axes)
