"""Pictures, stacks of them and folders of slices. Their first row is the top."""

import contextlib
import logging
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import checks
from .request import CUT_OFF, Request

__all__ = ["folder", "picture", "tiff"]

_SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".gif", ".jpg", ".jpeg")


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

            return _grey(imagecodecs.png_decode(path.read_bytes()))
        shown: Any = ImageOps.exif_transpose(image)
        values = np.asarray(shown)
        if shown.mode == "P" and not request.option("stored"):
            return _from_palette(values, np.reshape(shown.getpalette(), (-1, 3)))
        if shown.mode == "1":
            return values.view(np.uint8) > 0
        return _grey(values) if values.ndim == 3 else values

    request.option("stored")
    # Our own limit on the size stands in for Pillow's lower one.
    with contextlib.ExitStack() as stack:
        stack.callback(setattr, Image, "MAX_IMAGE_PIXELS", Image.MAX_IMAGE_PIXELS)
        Image.MAX_IMAGE_PIXELS = None
        image: Any = stack.enter_context(Image.open(path))
        chosen = request.slices(
            (getattr(image, "n_frames", 1), image.height, image.width), np.uint16
        )
        return _stacked(map(frame, chosen), len(chosen))[:, ::-1]


def tiff(path: Path, request: Request) -> NDArray:
    import tifffile

    with _complaints() as complaints, tifffile.TiffFile(path) as file:
        pages: Any = [page for page in file.pages if not _is_preview(page.keyframe)]
        series = file.series[0]
        page = pages[0].aspage()
        extra = {
            a: n for a, n in zip(series.axes, series.shape, strict=True) if a not in "YXS" and n > 1
        }
        if len(extra) > 1:
            raise ValueError(
                f"it is a hyperstack with the axes {extra} (C is the channel, T the time): save "
                "one channel at one time as a plain stack"
            )
        # ImageJ gives a large stack one page, with all slices behind it.
        count = series.size // page.size if series.is_truncated else len(pages)
        promised = (file.imagej_metadata or {}).get("images", 0)
        Request(dict.fromkeys(request.options), False).slices(
            (page.imagelength, page.imagewidth), page.dtype
        )
        last = pages[-1].aspage()
        end = max(np.add(last.dataoffsets, last.databytecounts), default=0)
        end += (count - 1) * page.nbytes * series.is_truncated
        if complaints or count < promised or end > path.stat().st_size:
            raise ValueError(f"{CUT_OFF} or damaged: some of its slices are missing")
        chosen = request.slices((count, page.imagelength, page.imagewidth), page.dtype)
        if "C" in extra and request.volume:
            checks.warn(
                f"the slices of '{path}' are marked as channels, and are taken for a volume"
            )

        if series.is_truncated:
            stack = tifffile.memmap(path, mode="r").reshape(-1, *page.shape)
            found = (_shown(stack[k], page, request) for k in chosen)
        else:
            found = (
                _shown(_decoded(pages[k].aspage(), page), pages[k].aspage(), request)
                for k in chosen
            )
        values = _stacked(found, len(chosen))
        if _is_inverted(page) and request.option("stored") is None:
            checks.warn(
                f"'{path}' is marked min-is-white, so viewers show the inverse of its stored "
                "numbers. The shown ones are taken: pass stored=True or stored=False to choose"
            )
        if (nodata := page.tags.valueof("GDAL_NODATA")) is not None:
            with np.errstate(over="ignore"):
                request.nodata = float(
                    np.array(float(nodata), page.dtype if page.dtype.kind == "f" else float)
                )
        return values[:, :: _direction(page, 1), :: _direction(page, 0)]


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
        checks.warn(f"the slices in '{path}' are not numbered evenly: some may be missing")
    one = Request(dict.fromkeys(request.options) | {"stored": request.option("stored")}, False)
    first = read(names[0], one)[0]
    chosen = request.slices((len(names), *first.shape), first.dtype)
    values = _stacked((read(names[k], one)[0] if k else first for k in chosen), len(chosen))
    request.nodata = one.nodata
    return values


def _stacked(slices: Iterable[NDArray], count: int) -> NDArray:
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


def _is_preview(page: Any) -> bool:
    return bool(getattr(page, "is_reduced", False) or getattr(page, "is_mask", False))


def _is_inverted(page: Any) -> bool:
    return page.photometric == 0 and page.dtype.kind in "bu"


def _decoded(page: Any, first: Any) -> NDArray:
    if page.shape != first.shape:
        raise ValueError(f"its pages differ in size: {first.shape} and {page.shape}")
    return page.asarray()


def _shown(values: NDArray, page: Any, request: Request) -> NDArray:
    """Return a page's grey values, turned as a viewer shows them."""
    stored = request.option("stored")
    if page.photometric == 3 and not stored:
        palette = page.colormap.T
        values = _from_palette(values, palette >> 8 if palette.max() > 255 else palette)
    elif values.ndim == 3:
        if page.photometric in (0, 1) and not set(page.extrasamples) & {1, 2}:
            raise ValueError(f"it has {page.samplesperpixel} channels: save one of them alone")
        values = _grey(np.moveaxis(values, page.axes.index("S"), -1))
    if _is_inverted(page) and not stored:
        values = ~values if values.dtype == bool else 2**page.bitspersample - 1 - values
    turn = int(page.tags.valueof("Orientation", 1)) - 1
    values = values.T if turn >= 4 else values
    return values[:: -1 if turn % 4 >= 2 else 1, :: -1 if turn % 4 in (1, 2) else 1]


def _direction(page: Any, axis: int) -> int:
    """Tell whether x or y rises along the stored columns or rows. A GeoTIFF says so itself."""
    step = (1, -1)[axis]
    if (matrix := page.tags.valueof("ModelTransformationTag")) is not None:
        step = np.ravel(matrix)[5 * axis] or step
    elif (scale := page.tags.valueof("ModelPixelScaleTag")) is not None:
        step *= scale[axis] or 1
    return 1 if step > 0 else -1


def _grey(channels: NDArray) -> NDArray:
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


def _from_palette(indices: NDArray, palette: NDArray) -> NDArray:
    """Return what a grey palette shows. A coloured one marks labels, which are the indices."""
    used = palette[np.unique(indices)]
    return indices if (used != used[:, :1]).any() else palette[indices, 0]
