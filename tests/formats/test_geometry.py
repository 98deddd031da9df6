"""Files that say where their pixels lie, and what their values mean."""

import subprocess
import sys

import h5py
import meshio
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import nhcsr_fenics as nh
from tests.support.placed import (
    CORNER,
    SIZE,
    TURNS,
    V,
    assert_placed,
    assert_scan,
    lines,
    optional,
    stored,
)

PICTURES = V[:, ::-1].astype("u2")
FACES = [CORNER[k] + SIZE[k] * np.arange(V.shape[2 - k] + 1) for k in range(3)]
CENTRES = [faces[1:] - size / 2 for faces, size in zip(FACES, SIZE, strict=True)]
TILT = np.array([[0.8, 0.6, 0], [-0.6, 0.8, 0], [0, 0, 1]])


def vtk(name):
    return optional(f"vtkmodules.{name}")


def write_itk(path, values, spacing, first, turn, compressed=False):
    itk = optional("SimpleITK")
    if path.suffix == ".nrrd":
        optional("nrrd")
    image = itk.GetImageFromArray(values.astype("i2"))
    image.SetSpacing(list(spacing))
    image.SetOrigin(list(first))
    image.SetDirection(turn.T.ravel().tolist())
    itk.WriteImage(image, path, compressed)


def write_vtk(path, grid, values, of_cells=True):
    array = vtk("util.numpy_support").numpy_to_vtk(values.ravel(), True)
    array.SetName("k")
    (grid.GetCellData() if of_cells else grid.GetPointData()).AddArray(array)
    writer = vtk("vtkIOXML").vtkXMLDataSetWriter()
    if path.suffix == ".vtk":
        writer = vtk("vtkIOLegacy").vtkDataSetWriter()
    if path.suffix == ".vtkhdf":
        writer = vtk("vtkIOHDF").vtkHDFWriter()
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    writer.Write()


def rectilinear(coordinates):
    grid = vtk("vtkCommonDataModel").vtkRectilinearGrid()
    grid.SetDimensions(*map(len, coordinates))
    for axis, line in zip("XYZ", coordinates, strict=True):
        array = vtk("util.numpy_support").numpy_to_vtk(np.array(line, float), True)
        getattr(grid, f"Set{axis}Coordinates")(array)
    return grid


@pytest.mark.parametrize("suffix", [".mha", ".mhd", ".nrrd"])
def test_all_turns_of_itks_formats(tmp_path, suffix):
    for k, turn in enumerate(TURNS):
        values, spacing, first = stored(turn)
        write_itk(path := tmp_path / f"a{k}{suffix}", values, spacing, first, turn, bool(k % 2))
        assert_placed(path, values)


def test_oblique_axes_are_kept_as_stored(tmp_path):
    write_itk(path := tmp_path / "a.nrrd", V, SIZE, CORNER, TILT)
    with pytest.warns(UserWarning, match="oblique"):
        assert_scan(nh.read_scan(path, volume=True), origin=None)


def test_an_array_warns_only_of_what_it_loses(tmp_path):
    write_itk(path := tmp_path / "a.mha", V, (1, 1.005, 3), CORNER, np.eye(3))
    np.testing.assert_array_equal(nh.read_coefficient(path, index=0), V[0])
    assert nh.read_scan(path, volume=True, pixel_size=7).pixel_size == (7, 7, 7)
    write_itk(path, V, (2, 2, 2), CORNER, np.diag([1.0, -1, 1]))
    with pytest.warns(UserWarning, match="reversed.*read_scan"):
        nh.read_coefficient(path, volume=True)


def test_a_tensors_components_turn_with_the_grid(tmp_path):
    grid = vtk("vtkCommonDataModel").vtkImageData()
    grid.SetDimensions(3, 3, 3)
    grid.SetDirectionMatrix(0, 0, 1, 1, 0, 0, 0, 1, 0)  # i runs along y, j along z, and k along x.
    for name, value in (("j", 2.0), ("last", 3.0)):
        array = vtk("util.numpy_support").numpy_to_vtk(np.full(8, value), True)
        array.SetName(name)
        grid.GetCellData().AddArray(array)
    write_vtk(path := tmp_path / "a.vti", grid, np.ones(8))
    scan = nh.read_scan(path, key=("k", "j", "last"), volume=True)
    np.testing.assert_array_equal(scan.values[0, 0, 0], np.diag([3, 1, 2]))


def test_a_metaimage_must_fit_its_data(tmp_path):
    write_itk(path := tmp_path / "a.mhd", *stored(TURNS[0]), TURNS[0])
    data = tmp_path / "a.raw"
    data.write_bytes(bytes(64) + data.read_bytes())
    with pytest.raises(ValueError, match=r"more than the 120 bytes.*HeaderSize"):
        nh.read_scan(path, volume=True)
    path.write_text("HeaderSize = 64\n" + path.read_text())
    assert_placed(path)
    data.unlink()
    with pytest.raises(ValueError, match=r"'a.raw', which is missing"):
        nh.read_scan(path, volume=True)


@pytest.mark.parametrize(
    ("entries", "header_size"),
    [
        ("HeaderSize = 256\n", 256),
        ("BinaryDataByteOrderMSB = False\nElementByteOrderMSB = True\n", 0),
        ("ElementByteOrderMSB = False\nBinaryDataByteOrderMSB = True\n", 0),
    ],
)
def test_a_metaimages_header_means_what_it_does_to_itk(tmp_path, entries, header_size):
    itk = optional("SimpleITK")
    header = "ObjectType = Image\nNDims = 2\nDimSize = 5 4\nElementType = MET_USHORT\n"
    header += f"{entries}ElementDataFile = LOCAL\n"
    path = tmp_path / "a.mha"
    path.write_bytes(header.encode().ljust(header_size, b"\0") + V[0].astype("<u2").tobytes())
    np.testing.assert_array_equal(nh.read_scan(path), itk.GetArrayFromImage(itk.ReadImage(path)))


def test_nrrds_lengths_are_converted_to_the_unit_of_x(tmp_path):
    units = ["um", "mm", "nm"]
    in_units = np.array([1, 1e-3, 1e3])
    by_axis = {"spacings": in_units * SIZE, "axis mins": in_units * CORNER, "units": units}
    in_space = {
        "space dimension": 3,
        "space directions": np.diag(in_units * SIZE),
        "space origin": in_units * [centres[0] for centres in CENTRES],
        "space units": units,
    }
    for header in (by_axis, in_space):
        optional("nrrd").write(str(path := tmp_path / "a.nrrd"), V, header, index_order="C")
        assert_placed(path)
        assert nh.read_scan(path, volume=True).unit == "µm"


def test_the_files_unit_stays_with_the_scan_and_labels_its_pictures(tmp_path):
    pytest.importorskip("matplotlib")
    metadata = {"unit": "micron", "spacing": 2.0, "axes": "ZYX"}
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, PICTURES, imagej=True, resolution=(0.5, 0.5), metadata=metadata)
    section = nh.read_scan(path, volume=True)[1, :, 1:]
    assert nh.flow(section).plot().axes[0].get_xlabel() == "x / µm"
    assert nh.read_scan(path, volume=True, pixel_size=2e-6).unit == ""
    with pytest.raises(ValueError, match="unit= must name the unit of a pixel_size="):
        nh.Scan(V, unit="mm")


@pytest.mark.parametrize(
    ("name", "text", "unit"),
    [
        ("a.csv", "x (mm),y [mm],k\n0,0,1\n1,0,2\n0,1,3\n1,1,4", "mm"),
        ("a.csv", "x (mm),y (m),k\n0,0,1\n1,0,2\n0,1e-3,3\n1,1e-3,4", "mm"),
        ("a.data", "RUNSPEC\nDIMENS\n2 2 1 /\nGRID\n", "m"),
        ("a.data", "RUNSPEC\nFIELD\nDIMENS\n2 2 1 /\nGRID\n", "ft"),
        ("a.data", "RUNSPEC\nFIELD\nDIMENS\n2 2 1 /\nGRID\nGRIDUNIT\n'METRES' /\n", "m"),
        ("a.data", "DIMENS\n2 2 1 /\n", ""),
    ],
)
def test_tables_and_decks_name_their_units(tmp_path, name, text, unit):
    if name.endswith(".data"):
        optional("opm.io.parser")
        text += "DX\n4*1 /\nDY\n4*1 /\nDZ\n4*1 /\nPERMX\n1 2 3 4 /\n"
    (tmp_path / name).write_text(text)
    scan = nh.read_scan(tmp_path / name)
    assert (scan.pixel_size, scan.unit) == ((1, 1), unit)


def test_nrrds_spacings(tmp_path):
    header = {"spacings": SIZE, "axis mins": CORNER}
    optional("nrrd").write(str(path := tmp_path / "a.nrrd"), V, header, index_order="C")
    assert_placed(path)


@pytest.mark.parametrize("of_cells", [True, False])
@pytest.mark.parametrize("suffix", [".vti", ".vtkhdf", ".vts"])
def test_turned_grids_of_vtk(tmp_path, suffix, of_cells):
    for k, turn in enumerate(TURNS[::7]):
        values, spacing, first = stored(turn)
        grid = vtk("vtkCommonDataModel").vtkImageData()
        grid.SetExtent([end for n in values.shape[::-1] for end in (2, 1 + n + of_cells)])
        grid.SetSpacing(spacing)
        grid.SetDirectionMatrix(turn.T.ravel())
        grid.SetOrigin(first - (2 + of_cells / 2) * spacing @ turn)
        if suffix == ".vts":
            (explicit := vtk("vtkFiltersGeneral").vtkImageDataToPointSet()).SetInputData(grid)
            explicit.Update()
            grid = explicit.GetOutput()
        write_vtk(path := tmp_path / f"a{k}{suffix}", grid, values, of_cells)
        assert_placed(path, values)


@pytest.mark.parametrize("suffix", [".vtr", ".vtk", ".vtu", ".vtkhdf"])
def test_graded_and_falling_coordinates(tmp_path, suffix):
    grid = rectilinear([FACES[0], FACES[1][::-1], [103, 53, 23, 3]])
    if suffix in (".vtu", ".vtkhdf"):
        (merge := vtk("vtkFiltersCore").vtkAppendFilter()).SetInputData(grid)
        merge.Update()
        grid = merge.GetOutput()
    write_vtk(path := tmp_path / f"a{suffix}", grid, V[::-1, ::-1].copy())
    assert_scan(nh.read_scan(path, volume=True), pixel_size=(*SIZE[:2], [20, 30, 50]))
    with pytest.raises(ValueError, match=r"regular.*read_scan"):
        nh.read_coefficient(path, volume=True)


def test_a_mesh_whose_field_changes_in_time_is_refused(tmp_path):
    (merge := vtk("vtkFiltersCore").vtkAppendFilter()).SetInputData(rectilinear(FACES))
    merge.Update()
    write_vtk(path := tmp_path / "a.vtkhdf", merge.GetOutput(), V)
    with h5py.File(path, "a") as file:
        del file["VTKHDF/CellData/k"]
        file["VTKHDF/CellData/k"] = np.append(V, 2 * V)
        file["VTKHDF/Steps/CellDataOffsets/k"] = [0, V.size]
    with pytest.raises(ValueError, match="2 time steps"):
        nh.read_scan(path, volume=True)


def test_a_section_and_rounded_coordinates(tmp_path):
    thirds = np.float32(500 + np.arange(6) / 3)
    write_vtk(path := tmp_path / "a.vtr", rectilinear([thirds, [7], FACES[2]]), V[:, 0].copy())
    scan = nh.read_scan(path)
    np.testing.assert_array_equal(scan, V[:, 0])
    assert scan.pixel_size == pytest.approx((1 / 3, 2), rel=1e-4)


def test_a_bent_grid_needs_its_sizes_given(tmp_path):
    (explicit := vtk("vtkFiltersGeneral").vtkRectilinearGridToPointSet()).SetInputData(
        rectilinear(FACES)
    )
    explicit.Update()
    explicit.GetOutput().GetPoints().SetPoint(119, 12.5, -1, 10)
    write_vtk(path := tmp_path / "a.vts", explicit.GetOutput(), V)
    with pytest.raises(ValueError, match=r"regular.*pixel_size="):
        nh.read_scan(path, volume=True)
    assert_scan(nh.read_scan(path, volume=True, pixel_size=SIZE))


def item(values):
    text = " ".join(map(str, np.ravel(values)))
    return f'<DataItem Dimensions="{" ".join(map(str, np.shape(values)))}">{text}</DataItem>'


@pytest.mark.parametrize(
    ("topology", "geometry", "arrays", "center"),
    [
        ("3DCoRectMesh", "ORIGIN_DXDYDZ", [CORNER[::-1], SIZE[::-1]], "Cell"),
        ("3DCoRectMesh", "ORIGIN_DXDYDZ", [[c[0] for c in CENTRES[::-1]], SIZE[::-1]], "Node"),
        ("3DRectMesh", "VXVYVZ", FACES, "Cell"),
        ("3DSMesh", "X_Y_Z", np.meshgrid(*FACES[::-1], indexing="ij")[::-1], "Cell"),
    ],
)
def test_structured_xdmf(tmp_path, topology, geometry, arrays, center):
    V.astype(">i4").tofile(tmp_path / "k.bin")
    points = "4 5 6" if center == "Cell" else "3 4 5"
    (path := tmp_path / "a.xdmf").write_text(
        f"""<Xdmf><Domain><Grid>
        <Topology TopologyType="{topology}" Dimensions="{points}"/>
        <Geometry GeometryType="{geometry}">{"".join(map(item, arrays))}</Geometry>
        <Attribute Name="k" Center="{center}">
        <DataItem Dimensions="3 4 5" Format="Binary" NumberType="Int" Endian="Big">k.bin</DataItem>
        </Attribute></Grid></Domain></Xdmf>"""
    )
    assert_placed(path)


def test_an_array_loses_oblong_pixels_also_on_the_unit_square(tmp_path):
    points = [(x, y, 0) for y in (0, 1) for x in (0, 0.5, 1)]
    cells = [("quad", [[0, 1, 4, 3], [1, 2, 5, 4]])]
    meshio.Mesh(points, cells, cell_data={"k": [[3.0, 4.0]]}).write(path := tmp_path / "a.vtu")
    with pytest.warns(nh.IgnoredInputWarning, match=r"pixels of 0\.5 x 1"):
        assert nh.read_coefficient(path).tolist() == [[3, 4]]


def test_imagej_and_ome(tmp_path):
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 2000, "zunit": "nm"}
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, PICTURES, imagej=True, resolution=(2, 4 / 3), metadata=metadata)
    assert_placed(path, origin=None)
    sizes = {f"PhysicalSize{axis}": size for axis, size in zip("XYZ", SIZE, strict=True)}
    with tifffile.TiffWriter(path, ome=True) as file:
        for name, values, said in (
            ("dry", PICTURES + 1, {"PhysicalSizeX": 9}),
            ("wet", PICTURES, sizes),
        ):
            metadata = {"axes": "ZYX", "Name": name, **said}
            file.write(values, photometric="minisblack", metadata=metadata)
    assert_placed(path, origin=None, key="wet")
    with pytest.raises(ValueError, match=r"'dry', 'wet'.*key="):
        nh.read_scan(path, volume=True)
    with pytest.warns(UserWarning, match="some axes only.*pixel_size="):
        assert_scan(nh.read_scan(path, volume=True, key="dry"), V + 1, None, None)


def test_frames_in_time_are_no_volume(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, PICTURES, ome=True, photometric="minisblack", metadata={"axes": "TYX"})
    with pytest.raises(ValueError, match=r"in time.*index="):
        nh.read_scan(path, volume=True)
    np.testing.assert_array_equal(nh.read_scan(path, index=1), V[1])
    metadata = {"axes": "TYX", "unit": "um"}
    tifffile.imwrite(path, PICTURES, imagej=True, resolution=(5, 5), metadata=metadata)
    with pytest.warns(UserWarning, match="in time"), pytest.warns(UserWarning, match="some axes"):
        assert_scan(nh.read_scan(path, volume=True), V, None, None)


@pytest.mark.parametrize(("unit", "sizes"), [("inch", None), ("um", (0.01, 0.01, 1))])
def test_an_imagej_stack_without_a_spacing(tmp_path, unit, sizes):
    path = tmp_path / "a.tif"
    metadata = {"axes": "ZYX", "unit": unit}
    tifffile.imwrite(path, PICTURES, imagej=True, resolution=(100, 100), metadata=metadata)
    with pytest.warns(UserWarning, match="pixel_size="):
        assert_scan(nh.read_scan(path, volume=True), V, sizes, None)
    assert_scan(nh.read_scan(path, volume=True, pixel_size=2), V, (2, 2, 2), None)
    assert_scan(nh.read_scan(path, index=0), V[0], (0.01, 0.01), None)


def test_a_resolution_for_print_counts_only_if_it_is_unequal(tmp_path):
    for name in ("a.png", "a.tif"):
        Image.fromarray(PICTURES[0]).save(tmp_path / name, dpi=(72, 72))
        assert_scan(nh.read_scan(tmp_path / name), V[0], None, None)
        Image.fromarray(PICTURES[0]).save(tmp_path / name, dpi=(254, 127))
        assert_scan(nh.read_scan(tmp_path / name), V[0], (1 / 254, 1 / 127), None)


def test_imagejs_calibration(tmp_path):
    metadata = {"axes": "ZYX", "cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite(path := tmp_path / "a.tif", PICTURES + 32768, imagej=True, metadata=metadata)
    np.testing.assert_array_equal(nh.read_coefficient(path, volume=True), V)
    np.testing.assert_array_equal(nh.read_coefficient(path, volume=True, stored=True), V + 32768)
    tifffile.imwrite(path, PICTURES, imagej=True, metadata=metadata | {"cf": 4})
    with pytest.raises(ValueError, match="stored=True"):
        nh.read_coefficient(path, volume=True)


def test_slices_in_one_page(tmp_path):
    tifffile.imwrite(
        path := tmp_path / "a.tif", PICTURES, photometric="minisblack", volumetric=True
    )
    np.testing.assert_array_equal(nh.read_coefficient(path, volume=True), V)
    np.testing.assert_array_equal(nh.read_coefficient(path, index=2), V[2])
    for planes in (PICTURES, PICTURES[[0, 0, 0]]):
        tifffile.imwrite(path, planes, photometric="rgb", planarconfig="separate")
        with pytest.raises(ValueError, match=r"may be slices.*minisblack"):
            nh.read_coefficient(path, volume=True)


def transformation(per_column, per_row, corner):
    matrix = np.eye(4)
    matrix[:2] = np.column_stack([per_column, per_row, (0, 0), corner])
    return [(34264, "d", 16, matrix.ravel())]


@pytest.mark.parametrize(
    ("values", "tags"),
    [
        (V[0, ::-1], [(33550, "d", 3, (0.5, 0.75, 0)), (33922, "d", 6, (2, 0, 0, 11, -1, 0))]),
        (
            V[0, ::-1],
            [
                *transformation((0.5, 0), (0, -0.75), (10.25, -1.375)),
                (34735, "H", 8, (1, 1, 0, 1, 1025, 0, 1, 2)),  # The corner is a pixel's centre.
            ],
        ),
        (V[0].T, transformation((0, 0.75), (0.5, 0), (10, -4))),
        (V[0].T[::-1, ::-1], transformation((0, -0.75), (-0.5, 0), (12.5, -1))),
    ],
)
def test_a_geotiff_is_turned_onto_its_map(tmp_path, values, tags):
    tifffile.imwrite(path := tmp_path / "a.tif", values.astype("u2"), extratags=tags)
    assert_scan(nh.read_scan(path), V[0], SIZE[:2], CORNER[:2])
    with pytest.warns(UserWarning, match="read_scan"):
        np.testing.assert_array_equal(nh.read_coefficient(path), V[0])


def test_a_geotiffs_scale_mask_and_tilt(tmp_path):
    items = '<Item sample="0" role="scale">0.5</Item><Item sample="0" role="offset">3</Item>'
    tags = [(42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>"), (42113, "s", 0, "0")]
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as file:
        file.write(np.array([[2, 4, 0, 6]], "u2"), extratags=tags, metadata=None)
        file.write(np.array([[1, 1, 1, 0]], bool), subfiletype=4, photometric=4, metadata=None)
    for phases in ({4: 1, 5: 1, 6: 1, 0: 1}, {4: 1, 5: 1, 3: 1, np.nan: 1}):
        with pytest.raises(ValueError, match="1 pixels are marked as nodata"):
            nh.read_coefficient(path, phases=phases)
    scan = nh.read_scan(path, mask=np.array([[True, True, False, False]]))
    assert scan.values[0, :2].tolist() == [4, 5]
    tifffile.imwrite(path, PICTURES[0], extratags=transformation(*TILT[:2, :2], (0, 0)))
    with pytest.raises(ValueError, match="right angle"):
        nh.read_coefficient(path)


def test_plain_hdf5_with_coordinates_and_packed_values(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["k"] = 2 * V.T - 6
        file["k"].attrs.update({"scale_factor": 0.5, "add_offset": 3, "_FillValue": -99})
        for axis, name in enumerate("xyz"):
            file[name] = CENTRES[axis]
            file[name].make_scale()
            file["k"].dims[axis].attach_scale(file[name])
    assert_placed(path, V.T)


def test_hdf5s_links_sizes_and_unwritten_values(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["raw/k"] = V
        file["raw/k"].attrs["element_size_um"] = SIZE[::-1]
        file["raw/k"].attrs["bounds"] = np.zeros(0)
        file["latest"] = h5py.SoftLink("/raw/k")
        file["lost"] = h5py.SoftLink("/nothing")
        file["unwritten"] = np.float32([[1, 9.969209968386869e36]])
    assert_placed(path, origin=None, key="latest")
    for key, words in (("lost", "link.*missing"), ("unwritten", "nodata")):
        with pytest.raises(ValueError, match=words):
            nh.read_coefficient(path, key=key)


def test_hdf5_that_is_being_written(tmp_path):
    script = (
        "import h5py, sys; f = h5py.File(sys.argv[1], 'w'); f.flush(); print(flush=True); input()"
    )
    command = [sys.executable, "-c", script, path := tmp_path / "a.h5"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        with pytest.raises(ValueError, match="in use"):
            nh.read_coefficient(path)
        writer.communicate(b"\n")


def test_matlabs_pages_and_vectors(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"k": np.dstack(V)})
    assert_scan(nh.read_scan(path, volume=True), V, None, None)
    assert_scan(nh.read_scan(path, index=2), V[2], None, None)
    np.testing.assert_array_equal(nh.read_coefficient(path, volume=True), np.dstack(V))
    scipy.io.savemat(path, {"k": V.reshape(-1, 1), "dx": 2.0})
    np.testing.assert_array_equal(nh.read_coefficient(path, shape=V.shape, volume=True), V)
    with pytest.warns(UserWarning, match="shape="):
        nh.read_coefficient(path)


def test_a_column_takes_the_shape_that_is_given(tmp_path):
    np.save(tmp_path / "a.npy", V.reshape(-1, 1))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["k"] = V.ravel()
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(nh.read_coefficient(path, shape=V.shape, index=1), V[1])


def test_an_esri_grids_place_and_default_nodata(tmp_path):
    header = "ncols 5\nnrows 4\nxllcenter 10.25\nyllcorner -4\ndx 0.5\ndy 0.75\n"
    (path := tmp_path / "a.asc").write_text(header + lines(V[0, ::-1]))
    assert_scan(nh.read_scan(path), V[0], SIZE[:2], CORNER[:2])
    path.write_text(header + lines(np.where(V[0] > 20_000, -9999, V[0])))
    with pytest.raises(ValueError, match="nodata"):
        nh.read_scan(path, threshold=9000, phases=(1, 2))


@pytest.mark.parametrize(
    ("head", "pixel_size", "origin"),
    [
        ("5 4 3\n1", None, None),
        ("Run 7, grid 5 4 3\n1", None, None),
        ("5 4 3 0.5 0.75 2 10 -4 3\n1", SIZE, CORNER),
        ("sgsim\n1 5 4 3 10.25 -3.625 4 0.5 0.75 2 1", SIZE, CORNER),
    ],
)
def test_gslibs_grids(tmp_path, head, pixel_size, origin):
    (path := tmp_path / "a.sgems").write_text(f"{head}\nk\n{lines(V.reshape(-1, 1))}")
    assert_scan(nh.read_scan(path, volume=True), V, pixel_size, origin)


def test_gslibs_missing_values(tmp_path):
    path = tmp_path / "a.gslib"
    path.write_text("2 2 1\n1\nk\n1\n9\n-9966699\n9\n")
    with pytest.raises(ValueError, match="nodata"):
        nh.read_coefficient(path, threshold=5, phases=(1, 2))
    path.write_text("2 2 1\n1\nk\n1\n9\n-999\n9\n")
    with pytest.warns(UserWarning, match="-999.*nodata"):
        nh.read_coefficient(path, threshold=5, phases=(1, 2))
    path.write_text("2 2 1\n1\nair_in_hounsfield_units\n-980\n9\n-999\n9\n")
    assert nh.read_coefficient(path, threshold=5, phases=(1, 2)).tolist() == [[1, 2], [1, 2]]


def test_tables_of_centres_and_of_indices(tmp_path):
    k, j, i = np.indices(V.shape).reshape(3, -1)
    rows = zip(CENTRES[0][i], CENTRES[1][j], -CENTRES[2][k], V.ravel(), strict=True)
    text = lines(((*row, '"two\nlines"') for row in rows), ",")
    (path := tmp_path / "a.csv").write_text(f'x,y,depth,"perm\n(mD)",note\n{text}')
    assert_placed(path, V[::-1])
    path.write_text("i,j,k,perm\n" + lines(np.column_stack([i, j, k, V.ravel()]), ","))
    assert_scan(nh.read_scan(path, volume=True), V, None, None)
    path.write_text("i,j,k,phi\n" + lines(np.column_stack([i, j, V.ravel(), i + 1])[:20], ","))
    assert_scan(nh.read_scan(path, key="k"), V[0], None, None)
