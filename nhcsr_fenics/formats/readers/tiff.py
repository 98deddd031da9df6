"""TIFF's pages and stacks, each slice as a viewer shows it and then flipped."""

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
from .layout import Layout
from .pictures import from_palette, grey, stacked
from .request import CUT_OFF, Request, check_size

__all__ = ["read"]

_AS_SLICES = (
    "Its {} channels may be slices, which tifffile stores as colours if there are 3 or 4: save "
    "those with `tifffile.imwrite(..., photometric='minisblack')`"
)


def read(path: Path, request: Request) -> NDArray:
    import tifffile

    with _complaints() as complaints, tifffile.TiffFile(path) as file:
        number, pages = _image(file, path, request)
        series = file.series[number]
        page = pages[0].aspage()
        _check_axes(series, path, request)
        check_size((page.imagelength, page.imagewidth), page.dtype)
        count = _count(file, series, pages)
        if complaints or count is None:
            raise ValueError(f"{CUT_OFF} or damaged: some of its slices are missing")
        stack = (count, page.imagelength, page.imagewidth)
        check_size(stack, page.dtype, whole=page.imagedepth > 1)
        on_map = tiff_tags.on_map(page)
        if on_map is None:
            request.layout = tiff_tags.sizes(file, number, page)
        else:
            request.layout = on_map.upright()
        turn = on_map or Layout.top_first()
        chosen = request.slices(tuple(stack[k] for k in turn.order), page.dtype)
        values = stacked(_slices(path, series, pages, chosen, request), len(chosen))
        if _is_inverted(page) and request.option("stored") is None:
            warn(
                AmbiguousInputWarning,
                f"'{path}' is marked min-is-white, so viewers show the inverse of its stored "
                "numbers. The shown ones are taken: pass stored=True or stored=False to choose",
            )
        scale, offset = tiff_tags.calibration(file, page, request)
        values = request.unpack(values, scale, offset, tiff_tags.nodata(page))
        return turn.turned(_masked(values, file, chosen, count, request))


def _image(file: Any, path: Path, request: Request) -> tuple[int, list[Any]]:
    """Return the number of the series that is asked for, and its pages."""
    pages = [page for page in file.pages if not (page.keyframe.is_reduced or page.keyframe.is_mask)]
    images = file.series
    has_stacks = any(len(each.pages) > 1 for each in images)
    is_stack = request.volume or request.options["index"] is not None
    if file.is_ome and (request.options["key"] is not None or (has_stacks or not is_stack)):
        names = [each.name for each in images]
        if len(set(names)) < len(names) or not all(names):
            names = [str(k) for k in range(len(names))]
        number = names.index(request.choose(names))
        return number, list(images[number].pages)
    if len(images) > 1 and (file.is_ome or (file.is_shaped and has_stacks)):
        warn(
            AmbiguousInputWarning,
            f"'{path}' was written as {len(images)} images, whose slices are taken for one stack",
        )
    return 0, pages


def _check_axes(series: Any, path: Path, request: Request) -> None:
    sizes = dict(zip(series.axes, series.shape, strict=True))
    extra = {axis: n for axis, n in sizes.items() if axis not in "YXS" and n > 1}
    if len(extra) > 1 or len(series.shape) - ("S" in sizes) - series.shape.count(1) > 3:
        raise ValueError(
            f"it is a hyperstack of shape {series.shape} with the axes {series.axes} (C is the "
            "channel, T the time): save one channel at one time as a plain stack"
        )
    if request.volume and "C" in extra:
        warn(
            AmbiguousInputWarning,
            f"the slices of '{path}' are marked as channels, and are taken for a volume",
        )
    if request.volume and series.axes == "SYX" and series.kind == "shaped":
        raise ValueError(f"it is one picture. {_AS_SLICES.format(sizes['S'])}")


def _count(file: Any, series: Any, pages: list[Any]) -> int | None:
    """Count the slices. None if the file lacks some that it promises."""
    if any(page is None for page in pages):
        return None
    page = pages[0].aspage()
    last = pages[-1].aspage()
    count = len(pages) * page.imagedepth
    end = max(np.add(last.dataoffsets, last.databytecounts), default=0)
    if series.is_truncated:  # ImageJ gives a large stack one page, with all slices behind it.
        count = series.size // page.size
        end += (count - 1) * page.nbytes
    promised = (file.imagej_metadata or {}).get("images", 0)
    return count if count >= promised and end <= last.parent.filehandle.size else None


def _slices(
    path: Path, series: Any, pages: list[Any], chosen: range, request: Request
) -> Iterator[NDArray]:
    import tifffile

    first = page = pages[0].aspage()
    depth = first.imagedepth
    if series.is_truncated:
        block = tifffile.memmap(path, mode="r").reshape(-1, *first.shape)
        depth = len(block)
    for k in chosen:
        if not series.is_truncated and (k == chosen.start or not k % depth):
            page = pages[k // depth].aspage()
            if page.shape != first.shape:
                raise ValueError(f"its pages differ in size: {first.shape} and {page.shape}")
            block = page.asarray()
            block = np.moveaxis(block, page.axes.index("Z"), 0) if depth > 1 else block[None]
        try:
            yield _shown(block[k % depth], page, request)
        except ValueError as error:
            if len(pages) > 1 or not (request.volume or request.options["index"] is not None):
                raise
            raise ValueError(f"{error}. {_AS_SLICES.format(page.samplesperpixel)}") from None


def _masked(values: NDArray, file: Any, chosen: range, count: int, request: Request) -> NDArray:
    """Mark as nodata what the mask pages hide: one for all slices, or one for each."""
    masks = [page for page in file.pages if page.keyframe.is_mask and not page.keyframe.is_reduced]
    if not masks:
        return values
    if len(masks) not in (1, count):
        raise ValueError(f"it has {len(masks)} masks for {count} slices: save it without them")
    pages = [masks[k % len(masks)].aspage() for k in chosen]
    shown = np.array([_oriented(page.asarray(), page) for page in pages], bool)
    if shown.all():
        return values
    request.nodata = (*request.nodata, np.nan)
    return np.where(shown, values, np.float32(np.nan))


@contextlib.contextmanager
def _complaints() -> Iterator[list[str]]:
    """tifffile only logs that a file ends early, and goes on with what there is."""
    found: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if re.search(
            "invalid (page )?offset|corrupted|failed to reshape|does not match|missing",
            text := record.getMessage(),
        ):
            found.append(text)
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield found
    finally:
        logger.removeFilter(note)


def _is_inverted(page: Any) -> bool:
    return page.photometric == 0 and page.dtype.kind in "bu"


def _shown(values: NDArray, page: Any, request: Request) -> NDArray:
    """Return a page's grey values, turned as a viewer shows them."""
    stored = request.option("stored")
    if page.photometric == 3 and not stored:
        palette = page.colormap.T
        values = from_palette(values, palette >> 8 if palette.max() > 255 else palette)
    elif values.ndim == 3:
        if page.photometric in (0, 1) and not set(page.extrasamples) & {1, 2}:
            raise ValueError(f"it has {page.samplesperpixel} channels: save one of them alone")
        values = grey(np.moveaxis(values, page.axes.replace("Z", "").index("S"), -1))
    if _is_inverted(page) and not stored:
        values = ~values if values.dtype == bool else 2**page.bitspersample - 1 - values
    return _oriented(values, page)


def _oriented(values: NDArray, page: Any) -> NDArray:
    turn = int(page.tags.valueof("Orientation", 1)) - 1
    values = values.T if turn >= 4 else values
    return values[:: -1 if turn % 4 >= 2 else 1, :: -1 if turn % 4 in (1, 2) else 1]
