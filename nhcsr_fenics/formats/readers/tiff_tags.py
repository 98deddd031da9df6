"""What ImageJ, OME and GeoTIFF add to a TIFF: pixel sizes, a place, and a scale for values."""

import xml.etree.ElementTree as ET
from typing import Any

import numpy as np

from .layout import Layout
from .pictures import printed
from .request import Request

__all__ = ["calibration", "nodata", "on_map", "sizes"]

_METRES = {
    **dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "microns"), 1e-6),
    **{"pm": 1e-12, "å": 1e-10, "nm": 1e-9, "mm": 1e-3, "cm": 1e-2, "m": 1.0, "inch": 0.0254},
}
_RASTER_TYPE = 1025
_PIXEL_IS_POINT = 2


def sizes(file: Any, number: int, page: Any) -> Layout:
    """Return the sizes of a microscope's pixels, in the unit of x, for the series `number`."""
    across = _resolution(page, "XResolution")
    down = _resolution(page, "YResolution")
    imagej = file.imagej_metadata or {}
    is_calibrated = imagej.get("unit", "pixel") not in ("pixel", "pixels")
    units: list[Any]
    if file.is_ome:
        pixels = ET.fromstring(file.ome_metadata).findall("{*}Image/{*}Pixels")[number]
        lengths = [float(pixels.get(f"PhysicalSize{axis}", 0)) for axis in "XYZ"]
        units = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "XYZ"]
    elif imagej and (is_calibrated or "spacing" in imagej or (across, down) != (1, 1)):
        # ImageJ leaves out a stack's spacing if it is one unit.
        depth = abs(imagej.get("spacing", float(is_calibrated and imagej.get("images", 1) > 1)))
        lengths = [1 / across, 1 / down, depth]
        units = [imagej.get(name, imagej.get("unit")) for name in ("unit", "yunit", "zunit")]
    else:
        lengths = []
    is_swapped = page.tags.valueof("Orientation", 1) > 4
    if not any(lengths):
        return printed(down, across) if is_swapped else printed(across, down)
    x, y, z = (
        length and length * _ratio(unit, units[0])
        for length, unit in zip(lengths, units, strict=True)
    )
    return Layout.of_sizes([y, x, z] if is_swapped else [x, y, z])


def on_map(page: Any) -> Layout | None:
    """Return where a GeoTIFF's stored rows and columns lie. None for another TIFF."""
    matrix = page.tags.valueof("ModelTransformationTag")
    scale = page.tags.valueof("ModelPixelScaleTag")
    tie = page.tags.valueof("ModelTiepointTag")
    if matrix is not None:
        matrix = np.reshape(matrix, (4, 4))
        steps = matrix[:2, 1::-1].T
        corner = matrix[:2, 3]
    elif scale is not None:
        steps = np.array([[0, -scale[1]], [scale[0], 0]])
        corner = None
        if tie is not None:
            column, row, _, x, y = np.ravel(tie)[:5]
            corner = np.array([x, y]) - np.array([row, column]) @ steps
    else:
        return None
    if not np.linalg.det(steps):
        return None
    keys = np.reshape(page.tags.valueof("GeoKeyDirectoryTag", ()), (-1, 4))
    is_point = any(key == _RASTER_TYPE and value == _PIXEL_IS_POINT for key, _, _, value in keys)
    first = corner if corner is None or is_point else corner + steps.sum(0) / 2
    layout = Layout.of_steps(steps, (page.imagelength, page.imagewidth), first)
    if layout.oblique:
        raise ValueError(
            "its rows are oblique on the map, turned by no right angle: resample it with north "
            "up, as `gdalwarp` does"
        )
    return layout


def calibration(file: Any, page: Any, request: Request) -> tuple[float, float]:
    """Return the scale and the offset that turn the stored numbers into the file's values."""
    imagej = file.imagej_metadata or {}
    if "cf" in imagej and not request.option("stored"):
        if imagej["cf"] != 0:
            raise ValueError(
                "ImageJ calibrates its values by a curve that is no straight line: convert it to "
                "32-bit there, or pass stored=True for the stored numbers"
            )
        scale = imagej.get("c1", 1)
        # ImageJ makes signed numbers unsigned before it calibrates them.
        shift = 2**15 if page.dtype.kind == "i" and page.dtype.itemsize == 2 else 0
        return scale, imagej.get("c0", 0) + scale * shift
    items = ET.fromstring(page.tags.valueof("GDAL_METADATA") or "<none/>")
    roles = {item.get("role"): item.text for item in items if item.get("sample", "0") == "0"}
    return float(roles.get("scale") or 1), float(roles.get("offset") or 0)


def nodata(page: Any) -> list[float]:
    mark = page.tags.valueof("GDAL_NODATA")
    return [] if mark is None else [float(mark)]


def _resolution(page: Any, tag: str) -> float:
    pixels, length = page.tags.valueof(tag, (1, 1))
    return pixels / length if pixels and length else 1.0


def _ratio(unit: str | None, base: str | None) -> float:
    if unit == base:
        return 1.0
    try:
        return _METRES[str(unit).lower()] / _METRES[str(base).lower()]
    except KeyError:
        return 0.0  # The length counts as not given.
