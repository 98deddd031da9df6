"""Files as users save them. `GREY` is `[y, x]`, so a picture stores it upside down."""

import tracemalloc

import h5py
import meshio
import numpy as np
import pytest
import tifffile
from PIL import Image

import nhcsr_fenics as nh

GREY = np.array([[0, 255, 255, 0], [255, 255, 0, 0], [0, 0, 0, 0]], np.uint8)
PHASES = {0: 100.0, 255: 1.0}
A = np.where(GREY, 1.0, 100.0)
TOP = GREY[::-1]
VALUES = np.array([[1.5, 2, 300], [0.25, 1e-13, 6]])


@pytest.mark.parametrize("suffix", [".png", ".tif", ".PNG"])
@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA"])
def test_pictures(tmp_path, mode, suffix):
    image = Image.fromarray(TOP)
    image = image.convert("RGB").quantize(2) if mode == "P" else image.convert(mode)
    image.save(path := tmp_path / f"a{suffix}")
    np.testing.assert_array_equal(nh.read_coefficient(path, phases=PHASES), A)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_sixteen_bits_and_thresholds(tmp_path, suffix):
    Image.fromarray(np.array([[300, 40_000, 65_535]], np.uint16)).save(
        path := tmp_path / f"a{suffix}"
    )
    assert nh.read_coefficient(path).tolist() == [[300, 40_000, 65_535]]
    assert nh.read_coefficient(path, threshold=40_000, phases=(5, 7)).tolist() == [[5, 7, 7]]
    assert nh.read_coefficient(path, threshold=[301, 5e4], phases=(5, 7, 2)).tolist() == [[5, 7, 2]]
    with pytest.warns(UserWarning, match="one phase"):
        nh.read_coefficient(path, threshold=128, phases=(5, 7))
    with pytest.raises(ValueError, match="phases="):
        nh.read_coefficient(path, threshold=1000)


@pytest.mark.parametrize(
    ("orientation", "stored"),
    [
        (2, TOP[:, ::-1]),
        (3, TOP[::-1, ::-1]),
        (4, TOP[::-1]),
        (5, TOP.T),
        (6, np.rot90(TOP)),
        (8, np.rot90(TOP, -1)),
    ],
)
def test_a_tiff_is_read_as_viewers_show_it(tmp_path, orientation, stored):
    tifffile.imwrite(path := tmp_path / "a.tif", stored, extratags=[(274, "H", 1, orientation)])
    np.testing.assert_array_equal(nh.read_coefficient(path, phases=PHASES), A)


def test_more_tiffs(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, VALUES[::-1], photometric="minisblack", byteorder=">")
    np.testing.assert_array_equal(nh.read_coefficient(path), VALUES)
    tifffile.imwrite(path, 255 - TOP, photometric="miniswhite")
    with pytest.warns(UserWarning, match="stored="):
        np.testing.assert_array_equal(nh.read_coefficient(path, phases=PHASES), A)
    np.testing.assert_array_equal(nh.read_coefficient(path, phases=PHASES, stored=False), A)
    np.testing.assert_array_equal(nh.read_coefficient(path, phases=PHASES, stored=True), 101 - A)
    Image.fromarray(TOP).save(path, compression="tiff_lzw")
    np.testing.assert_array_equal(nh.read_coefficient(path, phases=PHASES), A)


def test_a_coloured_palette_gives_its_labels(tmp_path):
    image = Image.fromarray(TOP // 255).convert("P")
    image.putpalette([255, 0, 0, 0, 0, 255])
    image.save(path := tmp_path / "a.png")
    np.testing.assert_array_equal(nh.read_coefficient(path, phases={0: 100, 1: 1}), A)


def save_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file["scan/a"], file["spacing"] = values, [1, 1]


@pytest.mark.parametrize(
    ("name", "save"),
    [
        (
            "a.tif",
            lambda path, stack: tifffile.imwrite(path, stack[:, ::-1], photometric="minisblack"),
        ),
        (
            "a.tif",
            lambda path, stack: tifffile.imwrite(
                path, stack[:, ::-1], imagej=True, truncate=True, metadata={"axes": "ZYX"}
            ),
        ),
        ("a.npy", np.save),
        ("a.npy", lambda path, stack: np.save(path, np.asfortranarray(stack))),
        ("a.npz", np.savez_compressed),
        ("a.h5", save_hdf5),
    ],
)
def test_a_slice_of_a_stack(tmp_path, name, save):
    save(path := tmp_path / name, np.stack([GREY + 7, GREY, GREY + 9]))
    np.testing.assert_array_equal(nh.read_coefficient(path, phases=PHASES, index=1), A)
    volume = nh.read_coefficient(path, threshold=8, phases=(0, 3), volume=True)
    np.testing.assert_array_equal(volume, 3 * (np.stack([GREY + 7, GREY, GREY + 9]) >= 8))
    for index in (None, 3):
        with pytest.raises(ValueError, match=r"3 slice.*index="):
            nh.read_coefficient(path, phases=PHASES, index=index)


def test_several_arrays_need_a_key(tmp_path):
    np.savez(path := tmp_path / "a.npz", k=np.asfortranarray(VALUES), porosity=A)
    np.testing.assert_array_equal(nh.read_coefficient(path, key="k"), VALUES)
    with pytest.raises(ValueError, match=r"'k', 'porosity'.*key="):
        nh.read_coefficient(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "1.5,2,300\n0.25,1e-13,6",
        "1.5 2  300\r\n 0.25 1E-13 6\r\n",
        "1,5;2;300\r0,25;1e-13;6\r",
        "1,5\t2\t300\n0,25\t1,0E-13\t6\n",
        "1,5 2 300\n0,25 1e-13 6\n",
        '"1,5",2,300\n"0,25",1e-13,6\n',
        "Perméabilité 2024;;\n;;\n1,5;2;300;\n\n0,25;1e-13;6;\n;;\n",
        "x°\n+1.5e+00|+2.0e+00|+3.0e+02\n+2.5e-01|+1.0e-13|+6.0e+00\n\x1a",
        "# made by hand\nx1,x2,x3\n1.5, 2, 300\n0.25, 1e-13, 6\n",
    ],
)
def test_text(tmp_path, text, encoding):
    (path := tmp_path / "a.csv").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(nh.read_coefficient(path), VALUES)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,2,3\n4,5", "line 2 has 2 values"),
        ("1,2,3\n4,,6", "line 2 holds ''"),
        ("1,x,3\n4,5,6", "line 1 holds 'x'"),
        ("1,2,#N/A\n4,5,6", "line 1 holds '#N/A'"),
        ("1;1.234\n2;3", "line 1.*decimal="),
        ("1\t1,234\n2\t3", "line 1.*decimal="),
        ("1,5;2.5\n2;3", "decimal mark"),
        ("1,2,3,4\n5,9,9,5\n5,9,5,5", "labels"),
        ("title only", "no numbers"),
        ("1,nan\n2,3", "finite"),
    ],
)
def test_doubtful_text(tmp_path, text, words):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=words):
        nh.read_coefficient(path)


def test_a_large_table_takes_a_few_times_its_size(tmp_path):
    values = np.random.default_rng(0).uniform(1, 2, (100, 120))
    y, x = np.indices(values.shape).reshape(2, -1)
    table = np.column_stack([x, y, values.ravel()])
    np.savetxt(path := tmp_path / "a.csv", table, delimiter=",", header="x,y,k")
    nh.read_coefficient(path)  # The first call also imports libraries.
    tracemalloc.start()
    found = nh.read_coefficient(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(found, values)
    assert peak < 4 * path.stat().st_size


def test_the_decimal_mark_settles_a_doubt(tmp_path):
    (path := tmp_path / "a.csv").write_text("1;1.234\n2;3")
    assert [nh.read_coefficient(path, decimal=mark)[0, 1] for mark in ".,"] == [1.234, 1234]


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".xdmf"])
def test_cell_data_in_any_order(tmp_path, suffix):
    j, i = np.indices((3, 4))
    points = np.stack([5 + 2.0 * i, j - 1.0, 0 * i], -1).reshape(-1, 3)
    order = np.random.default_rng(0).permutation(6)
    cells = (4 * j + i)[:2, :3].reshape(-1, 1) + np.array([0, 1, 5, 4])
    grid = meshio.Mesh(points, [("quad", cells[order])], cell_data={"k": [VALUES.ravel()[order]]})
    grid.write(path := tmp_path / f"a{suffix}")
    with pytest.warns(UserWarning, match="2 x 1.*read_scan"):
        np.testing.assert_array_equal(nh.read_coefficient(path), VALUES)
    scan = nh.read_scan(path)
    np.testing.assert_array_equal(scan, VALUES)
    assert (scan.pixel_size, scan.origin) == ((2, 1), (5, -1))
    points[5, 0] += 0.5
    grid.write(path)
    with pytest.raises(ValueError, match="regular grid"):
        nh.read_coefficient(path)


def test_messages_say_what_was_found_and_what_to_pass(tmp_path):
    Image.fromarray(TOP).save(path := tmp_path / "a.png")
    with pytest.raises(ValueError, match=r"values 0, 255.*phases="):
        nh.read_coefficient(path)
    with pytest.raises(ValueError, match=r"leaves out the values 255.*threshold="):
        nh.read_coefficient(path, phases={0: 1})
    with pytest.raises(ValueError, match=r"phases\[0\] must be positive"):
        nh.read_coefficient(path, phases={0: -1, 255: 1})
    Image.fromarray(np.stack([TOP, TOP, 0 * TOP], -1)).save(path)
    with pytest.raises(ValueError, match="colour"):
        nh.read_coefficient(path, phases=PHASES)
    with pytest.raises(FileNotFoundError, match=r"b\.png"):
        nh.read_coefficient(tmp_path / "b.png")
    np.save(tmp_path / "a.npy", np.array([[{}]]))
    with pytest.raises(ValueError, match="pickled"):
        nh.read_coefficient(tmp_path / "a.npy")


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.npy", "a.npz", "a.h5", "a.vtu", "a.doc"])
def test_a_cut_off_file_is_named(tmp_path, name):
    noise = np.random.default_rng(0).integers(1, 255, (40, 40), np.uint8)
    path = tmp_path / name
    savers = {".npy": np.save, ".npz": np.savez, ".h5": save_hdf5, ".tif": tifffile.imwrite}
    savers.get(path.suffix, lambda path, values: Image.fromarray(values).save(path, "PNG"))(
        path, noise
    )
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ValueError, match=name):
        nh.read_coefficient(path)
