"""Read one 2D array `[y, x]`, row 0 at the bottom, from a picture, an array file or a mesh file."""

import contextlib
import io
import math
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

__all__ = ["check_bytes", "read"]

MAX_PIXELS = 2**28
MAX_BYTES = 2**31
"""For files that must be read whole: text and meshes."""


def read(path: Path, key: str | None, index: int | None) -> NDArray:
    """The array in a file. Libraries are imported as needed, as together they take a second."""
    with path.open("rb") as file:
        magic = file.read(8)
    suffix = path.suffix.lower()
    if magic[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        values = _tiff(path, index)[::-1]
    elif magic.startswith((b"\x89PNG", b"BM", b"GIF8", b"\xff\xd8")):
        values = _picture(path, index)[::-1]
    elif magic.startswith(b"\x93NUMPY"):
        with path.open("rb") as file:
            values = _npy(file, index)
    elif suffix == ".npz":
        with zipfile.ZipFile(path) as archive:
            names = [name.removesuffix(".npy") for name in archive.namelist()]
            with archive.open(_choose(names, key) + ".npy") as member:
                values = _npy(member, index)
    elif suffix in (".h5", ".hdf5", ".hdf"):
        values = _hdf5(path, key, index)
    else:
        values = _mesh(path, key)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"it holds {values.dtype}, not real numbers")
    return values


def check_bytes(path: Path) -> None:
    if (size := path.stat().st_size) > MAX_BYTES:
        raise ValueError(f"its {size} bytes are too large: the limit for this kind is {MAX_BYTES}")


def _choose(names: Iterable[str], key: str | None) -> str:
    names = sorted(names)
    if key is not None and key.lstrip("/") in names:
        return key.lstrip("/")
    if key is None and len(names) == 1:
        return names[0]
    raise ValueError(
        f"it holds the arrays {names}: pass one as key=" if names else "it holds no array"
    )


def _slice(shape: tuple[int, ...], index: int | None) -> int:
    """Which slice to read, once the size is known to be within the limit."""
    if len(shape) not in (2, 3):
        raise ValueError(f"its array has shape {shape}, but A must be 2D")
    if math.prod(shape[-2:]) > MAX_PIXELS:
        raise ValueError(
            f"{shape[-1]}x{shape[-2]} pixels are too large: the limit is {MAX_PIXELS} pixels"
        )
    count = shape[0] if len(shape) == 3 else 1
    if index is None and count == 1:
        return 0
    if index is None or not -count <= index < count:
        raise ValueError(
            f"it is a stack of {count} slice(s), shape {shape}: pass index= from 0 to {count - 1}"
        )
    return index % count


def _grey(channels: NDArray) -> NDArray:
    """The grey values of `[y, x, channel]`, where a second or fourth channel is opacity."""
    if channels.shape[2] in (2, 4):
        channels, opacity = channels[..., :-1], channels[..., -1]
        if np.ptp(opacity) or not opacity.any():
            raise ValueError("it has transparent pixels, whose values are unknown: save it opaque")
    if (channels != channels[..., :1]).any():
        raise ValueError(
            "it is a colour image, and colours have no order: save it in grey with one value for "
            "each phase, and pass phases="
        )
    return channels[..., 0]


def _from_palette(indices: NDArray, palette: NDArray) -> NDArray:
    """What a grey palette shows. A coloured one marks labels, which are the indices."""
    used = palette[np.unique(indices)]
    return indices if (used != used[:, :1]).any() else palette[indices, 0]


def _picture(path: Path, index: int | None) -> NDArray:
    from PIL import Image, ImageOps

    # Our own limit on the size stands in for Pillow's lower one.
    with contextlib.ExitStack() as stack:
        stack.callback(setattr, Image, "MAX_IMAGE_PIXELS", Image.MAX_IMAGE_PIXELS)
        Image.MAX_IMAGE_PIXELS = None
        image: Any = stack.enter_context(Image.open(path))
        image.seek(_slice((getattr(image, "n_frames", 1), image.height, image.width), index))
        if (
            image.format == "PNG"
            and image.mode in ("RGB", "RGBA")
            and "16" in str(image.tile[0].args)
        ):
            raise ValueError(
                "it is a 16-bit colour PNG, which would be cut to 8 bits: save it in grey"
            )
        image = ImageOps.exif_transpose(image)
        values = np.asarray(image)
        if image.mode == "P":
            return _from_palette(values, np.reshape(image.getpalette(), (-1, 3)))
        if image.mode == "1":
            return values.view(np.uint8) > 0
    return _grey(values) if values.ndim == 3 else values


def _tiff(path: Path, index: int | None) -> NDArray:
    import tifffile

    with tifffile.TiffFile(path) as file:
        pages: Any = [
            page for page in file.pages if not getattr(page.keyframe, "is_reduced", False)
        ]
        series, page = file.series[0], pages[0]
        # ImageJ gives a large stack one page, with all slices behind it.
        count = series.size // page.size if series.is_truncated else len(pages)
        chosen = _slice((count, page.imagelength, page.imagewidth), index)
        try:
            if series.is_truncated:
                values = tifffile.memmap(path, mode="r").reshape(-1, *page.shape)[chosen]
            else:
                page = pages[chosen].aspage()
                _slice((page.imagelength, page.imagewidth), None)
                values = page.asarray()
        except (ValueError, ImportError) as error:
            if "imagecodecs" not in str(error):
                raise
            return _picture(path, index)  # Pillow has LZW and the fax codes built in.
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
            palette = page.colormap.T
            values = _from_palette(values, palette >> 8 if palette.max() > 255 else palette)
        elif values.ndim == 3:
            values = _grey(np.moveaxis(values, page.axes.index("S"), -1))
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and values.dtype.kind in "bu":
            values = ~values if values.dtype == bool else 2**page.bitspersample - 1 - values
        turn = int(page.tags.valueof("Orientation", 1)) - 1
    values = values.T if turn >= 4 else values
    return values[:: -1 if turn % 4 >= 2 else 1, :: -1 if turn % 4 in (1, 2) else 1]


def _npy(file: IO[bytes], index: int | None) -> NDArray:
    old = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = header(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded")
    chosen, size = _slice(shape, index), math.prod(shape[-2:])
    if fortran and len(shape) == 3:
        # The slice is spread over the file, one value in each run of `shape[0]`.
        column = shape[0] * shape[1] * dtype.itemsize
        runs = [
            np.frombuffer(file.read(column), dtype)[chosen :: shape[0]].copy()
            for _ in range(shape[2])
        ]
        return np.concatenate(runs).reshape(shape[-2:], order="F")
    file.seek(chosen * size * dtype.itemsize, io.SEEK_CUR)
    data = file.read(size * dtype.itemsize)
    if len(data) < size * dtype.itemsize:
        raise ValueError("the file is cut off")
    return np.frombuffer(data, dtype).reshape(shape[-2:], order="F" if fortran else "C")


def _hdf5(path: Path, key: str | None, index: int | None) -> NDArray:
    import h5py

    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        dataset = file[
            _choose((name for name in names if getattr(file[name], "ndim", 0) >= 2), key)
        ]
        chosen = _slice(dataset.shape, index)
        return dataset[chosen] if dataset.ndim == 3 else dataset[()]


def _mesh(path: Path, key: str | None) -> NDArray:
    import meshio

    if path.suffix.lower() not in meshio.extension_to_filetypes:
        raise ValueError(
            "it is no PNG, TIFF, .npy, .npz, HDF5, text (.csv, .tsv, .txt, .dat) or mesh file"
        )
    check_bytes(path)
    # meshio prints and exits on a file that it cannot parse.
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        try:
            mesh = meshio.read(path)
        except SystemExit:
            raise ValueError("meshio cannot parse it") from None
    name = _choose(mesh.cell_data, key)
    blocks = [k for k, block in enumerate(mesh.cells) if block.dim >= 2]
    kinds = {mesh.cells[k].type for k in blocks}
    if (
        not kinds
        or (not kinds <= {"quad", "pixel"} and kinds != {"triangle"})
        or np.ptp(mesh.points[:, 2:], axis=0).any()
    ):
        raise ValueError(
            f"it must hold a flat 2D grid of quadrilaterals or triangles, but has {sorted(kinds)}"
        )
    vertices = mesh.points[np.concatenate([mesh.cells[k].data for k in blocks]), :2]
    values = np.concatenate([mesh.cell_data[name][k] for k in blocks]).reshape(len(vertices), -1)

    low, high = vertices.min((0, 1)), vertices.max((0, 1))
    nx, ny = np.rint((high - low) / np.ptp(vertices, axis=1).mean(0)).astype(int)
    at = (vertices - low) / (high - low) * [nx, ny]
    i, j = at.mean(1).astype(int).T
    regular = np.abs(at - np.rint(at)).max() < 0.02 and (np.ptp(np.rint(at), axis=1) == 1).all()
    if (
        not regular
        or values.shape[1] != 1
        or (np.bincount(j * nx + i, minlength=nx * ny) != 5 - vertices.shape[1]).any()
    ):
        raise ValueError(
            f"'{name}' must be one number a cell on a regular grid that fills a rectangle"
        )
    image = np.empty((ny, nx), values.dtype)
    image[j, i] = values[:, 0]
    if not np.array_equal(image[j, i], values[:, 0], equal_nan=True):
        raise ValueError(f"'{name}' differs between the two triangles of a pixel")
    return image
