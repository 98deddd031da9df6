"""Each format as its own library writes it. `V` is `[z, y, x]`, and `A` its middle slice."""

import zlib
from importlib import import_module

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import nhcsr_fenics as nh
from nhcsr_fenics.formats.readers.request import library
from tests.support.placed import V, lines, optional

A = V[1]
COLUMN = "\n".join(map(str, V.ravel()))


@pytest.mark.parametrize("compression", ["lzw", "zstd", "packbits", None])
@pytest.mark.parametrize("dtype", [">i2", "<u2", ">f8", "<f4", ">u4"])
def test_tiffs_of_any_type_and_compression(tmp_path, compression, dtype):
    options = {"compression": compression, "byteorder": dtype[0], "photometric": "minisblack"}
    tifffile.imwrite(path := tmp_path / "a.tif", V[:, ::-1].astype(dtype), **options)
    np.testing.assert_array_equal(nh.read_coefficient(path, volume=True), V)


def test_deep_grey_in_rgb_and_thumbnails(tmp_path):
    rgb = np.stack([A[::-1]] * 3, -1).astype(np.uint16)
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(rgb[::2, ::2], photometric="rgb", subfiletype=1)
        file.write(rgb, photometric="rgb", compression="lzw")
    (tmp_path / "a.png").write_bytes(import_module("imagecodecs").png_encode(rgb))
    for name in ("a.tif", "a.png"):
        np.testing.assert_array_equal(nh.read_coefficient(tmp_path / name), A)


def test_geotiffs(tmp_path):
    path, south_up = tmp_path / "a.tif", (34264, "d", 16, np.diag([30.0, 30, 0, 1]).ravel())
    tifffile.imwrite(path, A.astype("f4"), extratags=[south_up, (42113, "s", 0, "-9999")])
    np.testing.assert_array_equal(nh.read_coefficient(path), A)
    tifffile.imwrite(path, np.array([[2, np.nan]], "f4"), extratags=[(42113, "s", 0, "nan")])
    with pytest.raises(ValueError, match="nodata"):
        nh.read_coefficient(path, threshold=1, phases=(1, 2))
    assert nh.read_coefficient(path, phases={2: 5, np.nan: 0}).tolist() == [[5, 0]]


def test_hyperstacks_are_refused(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", np.stack([V, V], 1).astype("u2"), imagej=True)
    with pytest.raises(ValueError, match="channel"):
        nh.read_coefficient(path, index=1)


def metaimage(path, packed=False):
    data = V.astype(">i2").tobytes()
    header = "NDims = 3\nDimSize = 5 4 3\nElementType = MET_SHORT\n"
    header += f"ElementByteOrderMSB = True\nCompressedData = {packed}\n"
    path.write_bytes(
        f"{header}ElementDataFile = LOCAL\n".encode() + (zlib.compress(data) if packed else data)
    )


def matlab73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["k"], file["dx"] = V.T, [[0.1]]


def vtk_image(path, of_cells=True, binary=True, voxels=False):
    def part(name):
        return optional(f"vtkmodules.{name}")

    image, values = (
        part("vtkCommonDataModel").vtkImageData(),
        part("util.numpy_support").numpy_to_vtk(V.ravel(), True),
    )
    image.SetDimensions(np.add(V.shape[::-1], of_cells).tolist())
    values.SetName("k")
    (image.GetCellData() if of_cells else image.GetPointData()).SetScalars(values)
    writer = part("vtkIOXML").vtkXMLImageDataWriter()
    if voxels:
        (merge := part("vtkFiltersCore").vtkAppendFilter()).SetInputData(image)
        merge.Update()
        image, writer = merge.GetOutput(), part("vtkIOXML").vtkXMLUnstructuredGridWriter()
    elif path.suffix == ".vtk":
        (writer := part("vtkIOLegacy").vtkDataSetWriter()).SetFileType(1 + binary)
    writer.SetFileName(str(path))
    writer.SetInputData(image)
    writer.Write()


def points(path):
    table = np.column_stack([V.ravel(), *(0.5 * np.indices(V.shape).reshape(3, -1) - 7)])
    path.write_text(
        "perm;Z (m);Y (m);X (m)\n" + lines(np.random.default_rng(0).permutation(table), ";")
    )


def modflow(path):
    rows = [[part for row in layer[::-1] for part in (row[:3] / 4, row[3:] / 4)] for layer in V]
    path.write_text("".join(f"INTERNAL FACTOR 4.0D0 IPRN 1\n{lines(layer)}" for layer in rows))


VOLUMES = {
    "a.tif": (
        lambda path: tifffile.imwrite(
            path, V[:, ::-1].astype("u2"), imagej=True, metadata={"axes": "ZYX"}
        ),
        {},
    ),
    "a.mha": (metaimage, {}),
    "packed.mha": (lambda path: metaimage(path, True), {}),
    "a.nrrd": (
        lambda path: optional("nrrd").write(str(path), V.astype(">u2"), index_order="C"),
        {},
    ),
    "5.mat": (lambda path: scipy.io.savemat(path, {"dx": 0.1, "k": V}), {}),
    "73.mat": (matlab73, {}),
    "a.vti": (vtk_image, {}),
    "points.vti": (lambda path: vtk_image(path, False), {}),
    "a.vtk": (vtk_image, {}),
    "text.vtk": (lambda path: vtk_image(path, False, False), {}),
    "voxels.vtu": (lambda path: vtk_image(path, voxels=True), {}),
    "points.csv": (points, {}),
    "layers.txt": (modflow, {}),
    "a.raw": (lambda path: V.astype(">f4").tofile(path), {"shape": V.shape, "dtype": ">f4"}),
    "column.txt": (lambda path: path.write_text(COLUMN), {"shape": V.shape}),
    "gslib.dat": (
        lambda path: path.write_text("Run 1\n2\nphi\nk\n" + lines([(0.2, k) for k in V.ravel()])),
        {"shape": V.shape, "key": "k"},
    ),
    "a.grdecl": (
        lambda path: path.write_text(f"NOECHO\nPORO -- fraction\n60*0.2 /\nPERMX\n{COLUMN}\n/\n"),
        {"shape": V.shape, "key": "permx"},
    ),
}


@pytest.mark.parametrize("name", VOLUMES)
def test_volumes_their_slices_and_their_stumps(tmp_path, name):
    write, options = VOLUMES[name]
    if name == "a.grdecl":
        optional("opm")
    write(path := tmp_path / name)
    np.testing.assert_array_equal(nh.read_coefficient(path, volume=True, **options), V)
    np.testing.assert_array_equal(nh.read_coefficient(path, index=1, **options), A)
    with pytest.raises(ValueError, match="index="):
        nh.read_coefficient(path, **options)
    with pytest.raises(ValueError, match="shape"):
        nh.read_coefficient(path, volume=True, **options | {"shape": (3, 5, 5)})
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 4 // 5])
    with pytest.raises(ValueError, match=r"cut off|line \d+"):
        nh.read_coefficient(path, volume=True, **options)


def test_an_esri_grid(tmp_path):
    header = "NCOLS 5\nNROWS 4\nXLLCENTER 0\nYLLCENTER 0\nCELLSIZE 2\nNODATA_VALUE {}\n"
    (path := tmp_path / "a.txt").write_text(header.format(-1) + lines(A[::-1]))
    np.testing.assert_array_equal(nh.read_coefficient(path), A)
    path.write_text(header.format(A[0, 0]) + lines(A[::-1]))
    with pytest.raises(ValueError, match="nodata"):
        nh.read_coefficient(path)


def test_a_folder_of_slices(tmp_path):
    for k, values in enumerate(V):
        Image.fromarray(values[::-1].astype("u2")).save(tmp_path / f"z{k + 9}.png")
    np.testing.assert_array_equal(nh.read_coefficient(tmp_path, volume=True), V)
    (tmp_path / "z11.png").rename(tmp_path / "z12.png")
    with pytest.warns(UserWarning, match="missing"):
        nh.read_coefficient(tmp_path, index=0)


@pytest.mark.parametrize(
    ("text", "options"), [(COLUMN, {}), (lines(A), {"index": 2}), (lines(A), {"key": "k"})]
)
def test_what_may_be_a_slip_gets_a_warning(tmp_path, text, options):
    (path := tmp_path / "a.txt").write_text(text)
    with pytest.warns(UserWarning, match=f"{next(iter(options), 'shape')}="):
        nh.read_coefficient(path, **options)


def test_a_missing_library_names_its_extra():
    with pytest.raises(ImportError, match=r"nhcsr-fenics\[rare\]"):
        library("a_library_that_is_not_installed", "rare")


def table(header, row):
    rows = [
        row.format(n=n + 1, x=x, y=y, k=A[y, x]) for n, (y, x) in enumerate(np.ndindex(A.shape))
    ]
    return "\n".join([header, *rows]) + "\n"


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("x,y,k\nm,m,mD", "{x},{y},{k}"),
        ("Core 7\ny [m];x [m];k\n\n[m];[m];[-]", "{y};{x};{k}"),
        ("# y x k", "{y} {x} {k}"),
        ("rock,x,y,k,note", "sand,{x},{y},{k},"),
        (",x,y,z", "{n},{x},{y},{k}"),
        ('"x" "y" "k"', '"{n}" {x} {y} {k}'),
    ],
)
def test_tables_of_points_with_units_comments_and_other_columns(tmp_path, header, row):
    (path := tmp_path / "a.csv").write_text(table(header, row))
    np.testing.assert_array_equal(nh.read_coefficient(path), A)


@pytest.mark.parametrize(
    ("row", "cause"),
    [("{x},{y},", "no values"), ("nan,{y},{k}", "x is not finite"), ("{x},{y},n/a", "no values")],
)
def test_a_damaged_table_of_points_is_not_taken_for_a_matrix(tmp_path, row, cause):
    (path := tmp_path / "a.csv").write_text(table("x,y,k", row))
    with pytest.raises(ValueError, match=cause):
        nh.read_coefficient(path)
