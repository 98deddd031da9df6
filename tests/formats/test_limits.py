"""Small files that claim or expand to huge arrays are refused without allocating those arrays."""

import bz2
import gzip
import importlib.util
import json
import os
import struct
import subprocess
import sys
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

HUGE = 10**6
NRRD = "NRRD0004\ntype: uchar\ndimension: 3\nsizes: {}\nencoding: {}\n\n"
METAIMAGE = "DimSize = {}\nElementType = MET_UCHAR\nCompressedData = {}\nElementDataFile = LOCAL\n"
DECK = "DIMENS\n5 4 3 /\n"
LPF = "0 -1e30 0\n0\n0\n1.0\n0\n0\n"
NPF = "BEGIN GRIDDATA\nK\n{}\nEND GRIDDATA\n"
XDMF = """<Xdmf><Domain><Grid>
<Topology TopologyType="{}" Dimensions="9000 9000 9000">{item}</Topology>
<Geometry>{item}</Geometry><Attribute Name="k" Center="Cell">{item}</Attribute>
</Grid></Domain></Xdmf>"""
ITEM = '<DataItem Format="HDF">huge.h5:/a</DataItem>'
TEXTS = {
    "huge.mhd": METAIMAGE.format("9000 9000 9000", False),
    "huge.nhdr": NRRD.format("9000 9000 9000", "raw"),
    "huge.vti": '<VTKFile type="ImageData"><ImageData WholeExtent="0 9000 0 9000 0 9000">',
    "huge.vtu": f'<VTKFile type="UnstructuredGrid"><Piece NumberOfPoints="{HUGE**2}">',
    "huge.vtk": f"# vtk DataFile Version 2.0\n\nASCII\nDATASET POLYDATA\nPOINTS {HUGE**2} float\n",
    "huge.msh": f"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 {HUGE**2} 1 {HUGE**2}\n",
    "huge.xdmf": XDMF.format("3DSMesh", item=ITEM),
    "mixed.xdmf": XDMF.format("Mixed", item=ITEM),
    "huge.asc": "ncols 100000\nnrows 100000\ncellsize 1\n1 2 3",
    "repeats.asc": "ncols 2\nnrows 2\ncellsize 1\n200000000*1",
    "repeats.gslib": "title\n1\nk\n" + f"200000000*1{' ' * 70_000}\n" * 2,
    "repeats.ref": f"{HUGE**2}*1.0",
    "huge.grdecl": "DIMENS\n9000 9000 9000 /\nPERMX\n1 /\n",
    "dimens.grdecl": "DIMENS\n2000000000*1 /\nPERMX\n1 /\n",
    "repeats.grdecl": f"{DECK}PERMX\n200000000*1.0 /\n",
    "unused.grdecl": f"{DECK}PERMX\n60*1 /\n" + "PORO\n4000000*1 /\n" * 100,
    "includes.grdecl": DECK + "INCLUDE\n'hundred.inc' /\n" * 200,
    "bytes.grdecl": DECK + "INCLUDE\n'megabytes.inc' /\n" * 2000,
    "huge.lpf": f"{LPF}CONSTANT 1\nCONSTANT 1\n",
    "repeats.lpf": f"{LPF}INTERNAL 1 (FREE)\n200000000*1\nCONSTANT 1\n",
    "constant.npf": NPF.format("CONSTANT 1"),
    "repeats.npf": NPF.format("INTERNAL\n200000000*1"),
}
OPTIONS = {
    "huge.raw": {"shape": (9000,) * 3, "dtype": "u1"},
    "constant.npf": {"shape": (9000,) * 3},
    "repeats.lpf": {"shape": (4, 5)},
    "repeats.npf": {"shape": (4, 5)},
    "long.mha": {"volume": False, "index": 0},
}
BINARIES = [
    "huge.png",
    "huge.tif",
    "samples.tif",
    "huge.npy",
    "huge.npz",
    "huge.h5",
    "huge.nc",
    "huge.mat",
    "huge.raw",
    "huge.csv",
    "huge.vtkhdf",
    "long.mha",
    "bomb.mha",
    "gzip.nrrd",
    "bzip2.nrrd",
    "raw.nrrd",
]
LIBRARIES = {".grdecl": "opm", ".lpf": "flopy", ".nc": "netCDF4", ".nhdr": "nrrd", ".nrrd": "nrrd"}

READ_UNDER_A_CAP = """
import importlib.util, json, resource, sys
import nhcsr_fenics as nh, meshio, psutil, scipy.io, tifffile
for name in filter(importlib.util.find_spec, ("flopy", "netCDF4", "nrrd")):
    importlib.import_module(name)
cap = psutil.Process().memory_info().vms + 2**28
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
messages = {}
for name, options in json.load(sys.stdin).items():
    try:
        messages[name] = repr(nh.read_scan(name, **{"volume": True} | options))
    except Exception as error:
        messages[name] = repr(error)
print(json.dumps(messages))
"""


def write_pictures(folder):
    Image.new("L", (4, 4)).save(png := folder / "huge.png")
    data = png.read_bytes()
    header = b"IHDR" + struct.pack(">II", HUGE, HUGE) + data[24:29]
    png.write_bytes(data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:])
    claims = {
        "huge.tif": {"ImageWidth": HUGE, "ImageLength": HUGE},
        "samples.tif": {"ImageWidth": 10_000, "ImageLength": 10_000, "SamplesPerPixel": 60_000},
    }
    for name, tags in claims.items():
        tifffile.imwrite(folder / name, np.ones((5, 5), "u1"), compression="zlib", metadata=None)
        with tifffile.TiffFile(folder / name, mode="r+b") as file:
            for tag, value in tags.items():
                file.pages[0].tags[tag].overwrite(value)


def write_arrays(folder):
    with (folder / "huge.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (HUGE, HUGE)}
        np.lib.format.write_array_header_1_0(file, header)
    with zipfile.ZipFile(folder / "huge.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(folder / "huge.npy", "a.npy")
    for name, data_set in (("huge.h5", "a"), ("huge.nc", "a"), ("huge.vtkhdf", "VTKHDF/Points")):
        with h5py.File(folder / name, "w") as file:
            file.create_dataset(data_set, (HUGE, HUGE), "f8", chunks=(8, 8))
    scipy.io.savemat(mat := folder / "huge.mat", {"a": np.ones((3, 7))})
    mat.write_bytes(
        mat.read_bytes().replace(struct.pack("ii", 3, 7), struct.pack("ii", HUGE, HUGE))
    )
    (folder / "huge.raw").touch()
    (folder / "huge.csv").touch()
    os.truncate(folder / "huge.csv", 2**31 + 1)


def write_headed_files(folder):
    """Each of the compressed files expands to 512 MB."""
    zeros = bytes(2**24)
    packer = zlib.compressobj(1)
    deflated = b"".join(packer.compress(zeros) for _ in range(32)) + packer.flush()
    (folder / "bomb.mha").write_bytes(METAIMAGE.format("5 4 3", True).encode() + deflated)
    (folder / "long.mha").write_text(METAIMAGE.format(f"1 1 {HUGE**2}", False))
    streams = {"gzip": gzip.compress(zeros, 1) * 32, "bzip2": bz2.compress(zeros) * 32, "raw": b""}
    for encoding, data in streams.items():
        (folder / f"{encoding}.nrrd").write_bytes(NRRD.format("5 4 3", encoding).encode() + data)
    os.truncate(folder / "raw.nrrd", 2**32)


@pytest.fixture(scope="module")
def messages(tmp_path_factory):
    """Read all files in one process that may grow by 256 MB, and return what each read raised."""
    if sys.platform != "linux":
        pytest.skip("only Linux enforces the cap")
    folder = tmp_path_factory.mktemp("limits")
    companions = {
        "hundred.inc": "INCLUDE\n'empty.inc' /\n" * 100,
        "empty.inc": "",
        "megabytes.inc": "1 " * 2**20,
        "huge.dis": f"1 {HUGE} {HUGE} 1 4 2\n",
    }
    for name, text in (TEXTS | companions).items():
        (folder / name).write_text(text)
    write_pictures(folder)
    write_arrays(folder)
    write_headed_files(folder)
    cases = json.dumps({name: OPTIONS.get(name, {}) for name in (*TEXTS, *BINARIES)})
    command = [sys.executable, "-c", READ_UNDER_A_CAP]
    done = subprocess.run(command, input=cases, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("name", [*TEXTS, *BINARIES])
def test_a_huge_claim_is_refused_under_a_cap_on_memory(messages, name):
    if importlib.util.find_spec(LIBRARIES.get(os.path.splitext(name)[1], "numpy")) is None:
        pytest.skip("this format's extra is not installed")
    assert messages[name].startswith("ValueError")
    assert ("more than the 60 bytes" if name == "bomb.mha" else "too large") in messages[name]
