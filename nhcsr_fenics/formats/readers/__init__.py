"""The readers of coefficient files, and the choice among them.

A reader is a function of a path and a `Request`. It returns the slices that the request asks for,
as `[z, y, x]`, and notes in the request what else the file says, such as where the pixels lie.
Readers import their libraries when they are called, because all of those together take seconds.
"""

from pathlib import Path

from numpy.typing import NDArray

from . import arrays, hdf5, headed, meshes, pictures, text_grids, tiff, vtk, xdmf
from .request import Request

_BY_SUFFIX = {
    ".npz": arrays.read_npz,
    ".mat": arrays.read_matlab,
    **dict.fromkeys((".mhd", ".mha"), headed.read_metaimage),
    **dict.fromkeys((".xdmf", ".xmf"), xdmf.read),
    **dict.fromkeys((".vtk", ".vti", ".vtr", ".vts", ".vtu"), vtk.read),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".vtkhdf"), vtk.read_hdf),
    **dict.fromkeys((".med", ".h5m", ".hmf", ".cgns"), meshes.read),
}
_BY_SIGNATURE = {
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), tiff.read),
    **dict.fromkeys((b"\x89PNG", b"BM", b"GIF8", b"\xff\xd8"), pictures.read),
    b"\x93NUMPY": arrays.read_npy,
    b"NRRD": headed.read_nrrd,
    hdf5.SIGNATURE: vtk.read_hdf,
}


def read(path: Path, request: Request) -> NDArray:
    """Read a file or a folder. The first bytes decide the format, and otherwise the suffix does."""
    if path.is_dir():
        return pictures.read_folder(path, request, read)
    suffix = path.suffix.lower()
    has_dtype = request.options["dtype"] is not None
    # Raw bytes and text can start with anything, so a signature in them means nothing.
    if suffix in (".raw", ".bin", ".vol") or (suffix in text_grids.SUFFIXES and has_dtype):
        return arrays.read_raw(path, request)
    if suffix in text_grids.SUFFIXES:
        return text_grids.read(path, request)
    with path.open("rb") as file:
        first_bytes = file.read(8)
    for signature, reader in _BY_SIGNATURE.items():
        # Some of meshio's formats are HDF5 files too.
        if first_bytes.startswith(signature) and _BY_SUFFIX.get(suffix) is not meshes.read:
            return reader(path, request)
    return _BY_SUFFIX.get(suffix, arrays.read_raw if has_dtype else meshes.read)(path, request)
