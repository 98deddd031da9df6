"""Read what ImageJ, OME and GeoTIFF add to a TIFF: pixel sizes, a position, and a calibration."""

import xml.etree.ElementTree as ET
from dataclasses import replace
from typing import Any

import numpy as np

from .axis import unit_ratio
from .file_grid import FileGrid
from .pictures import print_grid
from .request import Request

_PIXEL_IS_POINT = (1025, 2)
"""The GeoTIFF key GTRasterTypeGeoKey, and its value if positions refer to the pixels' centres."""
_MAP_UNITS: dict[Any, str] = {9001: "m", 9002: "ft", 9003: "ft", 9036: "km"}
"""The codes of the units in the GeoTIFF key ProjLinearUnitsGeoKey, whose number is 3076."""


def microscope_grid(file: Any, series_number: int, page: Any) -> FileGrid:
    """Describe the pixels by OME's or ImageJ's sizes in the unit of x, or else by their resolution.

    Args:
        file: The open `TiffFile`.
        series_number: Which of the file's images is read.
        page: The first page of that image.
    """
    resolution = [_resolution(page, "XResolution"), _resolution(page, "YResolution")]
    imagej = file.imagej_metadata or {}
    has_unit = imagej.get("unit", "pixel") not in ("pixel", "pixels")
    # ImageJ calls a mere resolution for printing, such as 100 dpi, a calibration in inches.
    is_for_print = imagej.get("unit") in ("inch", "inches") and "spacing" not in imagej
    lengths = []
    doubt = None
    if file.is_ome:
        pixels = ET.fromstring(file.ome_metadata).findall("{*}Image/{*}Pixels")[series_number]
        lengths = [float(pixels.get(f"PhysicalSize{axis}", 0)) for axis in "XYZ"]
        units: list[Any] = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "XYZ"]
    elif imagej and (has_unit or "spacing" in imagej or resolution != [1, 1]):
        # ImageJ leaves out the spacing of slices if it is one unit, which is also its default.
        is_stack = imagej.get("images", 1) > imagej.get("frames", 1)
        has_default_spacing = has_unit and is_stack and not is_for_print
        spacing = abs(imagej.get("spacing", float(has_default_spacing)))
        lengths = [1 / resolution[0], 1 / resolution[1], spacing]
        units = [imagej.get(name, imagej.get("unit")) for name in ("unit", "yunit", "zunit")]
        if has_default_spacing and "spacing" not in imagej and abs(resolution[0] - 1) > 0.01:
            doubt = f"gives no spacing along z, so ImageJ's default of 1 {units[2]} is taken"
    x, y = (1, 0) if page.tags.valueof("Orientation", 1) > 4 else (0, 1)
    if not any(lengths):
        return print_grid(resolution[x], resolution[y])
    sizes = [lengths[axis] * unit_ratio(units[axis], units[0]) for axis in (x, y, 2)]
    return replace(FileGrid.of_sizes(sizes).in_unit(units[0]), depth_doubt=doubt)


def map_grid(page: Any) -> FileGrid | None:
    """Describe where a GeoTIFF's stored rows and columns lie. Returns None for any other TIFF."""
    matrix = page.tags.valueof("ModelTransformationTag")
    scale = page.tags.valueof("ModelPixelScaleTag")
    tie_point = page.tags.valueof("ModelTiepointTag")
    # `steps` has the vectors to the next row and to the next column, `[array axis, coordinate]`.
    steps = np.zeros((2, 2))
    start = None
    if matrix is not None:
        matrix = np.reshape(matrix, (4, 4))
        steps = matrix[:2, 1::-1].T
        start = matrix[:2, 3]
    elif scale is not None:
        steps = np.array([[0, -scale[1]], [scale[0], 0]])
        if tie_point is not None:
            column, row, _, x, y = np.ravel(tie_point)[:5]
            start = np.array([x, y]) - np.array([row, column]) @ steps
    if not np.linalg.det(steps):
        return None
    geo_keys = np.reshape(page.tags.valueof("GeoKeyDirectoryTag", ()), (-1, 4))
    codes = {key: value for key, *_, value in geo_keys}
    if start is not None and _PIXEL_IS_POINT not in codes.items():
        start = start + steps.sum(0) / 2  # From the first pixel's corner to its centre.
    grid = FileGrid.of_steps(steps, (page.imagelength, page.imagewidth), start)
    if grid.oblique:
        raise ValueError(
            "its rows are oblique on the map, turned by no right angle: resample it with north "
            "up, as `gdalwarp` does"
        )
    return grid.in_unit(_MAP_UNITS.get(codes.get(3076)))


def calibration(file: Any, page: Any, request: Request) -> tuple[float, float]:
    """Return the scale and the offset, from ImageJ or GDAL, that turn stored numbers into values.

    Args:
        file: The open `TiffFile`.
        page: The first page of the image.
        request: Says whether the user wants the stored numbers, for which any calibration will do.
    """
    imagej = file.imagej_metadata or {}
    # ImageJ's "cf" is the kind of curve. Kind 0 is the straight line c0 + c1 * stored.
    if "cf" in imagej and not request.option("stored"):
        if imagej["cf"] != 0:
            raise ValueError(
                "ImageJ calibrates its values by a curve that is not a straight line: convert it "
                "to 32-bit there, or pass stored=True for the stored numbers"
            )
        scale = imagej.get("c1", 1)
        # ImageJ makes signed 16-bit numbers unsigned before it calibrates them.
        shift = 2**15 if page.dtype.kind == "i" and page.dtype.itemsize == 2 else 0
        return scale, imagej.get("c0", 0) + scale * shift
    items = ET.fromstring(page.tags.valueof("GDAL_METADATA") or "<none/>")
    roles = {item.get("role"): item.text for item in items if item.get("sample", "0") == "0"}
    return float(roles.get("scale") or 1), float(roles.get("offset") or 0)


def _resolution(page: Any, tag: str) -> float:
    """Return the pixels per unit of length, which TIFF stores as a fraction."""
    pixels, length = page.tags.valueof(tag, (1, 1))
    if pixels and length:
        return pixels / length
    return 1.0
