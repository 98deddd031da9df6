"""Readers of coefficient files. Each gives the slices that a `Request` asks for, as `[z, y, x]`.

Libraries are imported as needed, as together they take seconds.
"""

from pathlib import Path

from numpy.typing import NDArray

from . import arrays, hdf5, headed, meshes, pictures, text_grids, tiff, vtk, xdmf
from .request import Request

__all__ = ["Request", "read"]

_BY_SUFFIX = {
    ".npz": arrays.npz,
    ".mat": arrays.matlab,
    **dict.fromkeys((".raw", ".bin", ".vol"), arrays.raw),
    **dict.fromkeys((".mhd", ".mha"), headed.metaimage),
    **dict.fromkeys(text_grids.SUFFIXES, text_grids.read),
    **dict.fromkeys((".xdmf", ".xmf"), xdmf.read),
    **dict.fromkeys((".vtk", ".vti", ".vtr", ".vts", ".vtu"), vtk.read),
}
_BY_START = {
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), tiff.read),
    **dict.fromkeys((b"\x89PNG", b"BM", b"GIF8", b"\xff\xd8"), pictures.picture),
    b"\x93NUMPY": arrays.npy,
    b"NRRD": headed.nrrd,
}


def read(path: Path, request: Request) -> NDArray:
    if path.is_dir():
        return pictures.folder(path, request, read)
    with path.open("rb") as file:
        start = file.read(8)
    suffix = path.suffix.lower()
    named = _BY_SUFFIX.get(suffix)
    if named in (arrays.raw, text_grids.read):  # These can start with anything.
        return (arrays.raw if request.options["dtype"] is not None else named)(path, request)
    if hdf5.is_hdf5(path) or suffix in (".h5", ".hdf5", ".hdf", ".vtkhdf"):
        named = vtk.read_hdf if suffix not in meshes.IN_HDF5 else None
    known = next((reader for magic, reader in _BY_START.items() if start.startswith(magic)), named)
    return (known or (arrays.raw if request.options["dtype"] is not None else meshes.other))(
        path, request
    )
