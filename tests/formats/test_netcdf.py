"""NetCDF's conventions. h5netcdf writes the files, and stores exactly what it is given."""

import numpy as np
import pytest

import nhcsr_fenics as nh
from tests.support.placed import CORNER, SIZE, V, assert_scan, optional

netCDF4 = optional("netCDF4")
h5netcdf = optional("h5netcdf")

CENTRES = [CORNER[k] + SIZE[k] * (0.5 + np.arange(V.shape[2 - k])) for k in range(3)]
X, Y, Z = ((centres, {}) for centres in CENTRES)


def write(folder, values, axes, **attributes):
    """Write the variable k. `axes` has the values and the attributes of each coordinate."""
    with h5netcdf.File(path := folder / "a.nc", "w") as file:
        file.dimensions = {name: len(centres) for name, (centres, _) in axes.items()}
        for name, (centres, described) in axes.items():
            file.create_variable(name, (name,), data=centres).attrs.update(described)
        file.create_variable("k", tuple(axes), data=values).attrs.update(attributes)
    return path


@pytest.mark.parametrize(
    ("values", "axes"),
    [
        (V[::-1], {"z": (-CENTRES[2][::-1], {"positive": "Down"}), "y": Y, "x": X}),
        (V[::-1], {"level": (-CENTRES[2][::-1], {"positive": "down"}), "y": Y, "x": X}),
        (V, {"depth": (CENTRES[2], {"positive": "up"}), "y": Y, "x": X}),
        (V.T, {name: (CENTRES[k], {"axis": "XYZ"[k]}) for k, name in enumerate("abc")}),
        (V, {"z": Z, "y": (np.int16(-8 * CENTRES[1]), {"scale_factor": -0.125}), "x": X}),
        (
            V,
            {
                "z": (1000 * CENTRES[2], {"units": "metres"}),
                "y": (CENTRES[1], {"units": "kilometers"}),
                "x": (CENTRES[0], {"units": "km"}),
            },
        ),
    ],
    ids=["down", "level", "up", "axis", "packed", "units"],
)
def test_coordinates(tmp_path, values, axes):
    assert_scan(nh.read_scan(write(tmp_path, values, axes), volume=True))


def test_degrees_and_metres_give_no_common_size(tmp_path):
    units = {"lon": "degrees_east", "lat": "degrees_north", "depth": "m"}
    axes = {name: (CENTRES[k], {"units": unit}) for k, (name, unit) in enumerate(units.items())}
    path = write(tmp_path, V.T, axes)
    with pytest.warns(UserWarning, match="some axes only"):
        assert_scan(nh.read_scan(path, volume=True), V[::-1], None, None)
    assert_scan(nh.read_scan(path, index=0), V[-1], SIZE[:2], CORNER[:2])


def test_times_are_no_volume(tmp_path):
    path = write(tmp_path, V, {"time": Z, "y": Y, "x": X})
    with pytest.raises(ValueError, match="in time"):
        nh.read_scan(path, volume=True)
    assert_scan(nh.read_scan(path, index=1), V[1], SIZE[:2], CORNER[:2])


def test_unsigned_packed_values(tmp_path):
    stored = (2 * V[0]).astype("u2").view("i2")
    attributes = {"_Unsigned": "true", "scale_factor": 0.5, "add_offset": 40.0}
    path = write(tmp_path, stored, {"y": Y, "x": X}, **attributes)
    np.testing.assert_array_equal(nh.read_scan(path), V[0] + 40)


@pytest.mark.parametrize("limits", [{"valid_range": [0, 9000]}, {"valid_max": 9000}])
def test_values_out_of_range_are_nodata(tmp_path, limits):
    path = write(tmp_path, V, {"z": Z, "y": Y, "x": X}, **limits)
    with pytest.raises(ValueError, match=f"{(V > 9000).sum()} pixels are marked as nodata"):
        nh.read_scan(path, volume=True)
    scan = nh.read_scan(path, volume=True, mask=V <= 9000)
    np.testing.assert_array_equal(scan.values[V <= 9000], V[V <= 9000])


def test_white_in_bytes_is_no_fill_value(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("y", 1)
        file.createDimension("x", 2)
        file.createVariable("k", "u1", ("y", "x"))[:] = [[0, 255]]
    assert nh.read_coefficient(path, threshold=128, phases=(1, 2)).tolist() == [[1, 2]]


def test_bounds_and_a_fill_value(tmp_path):
    with h5netcdf.File(path := tmp_path / "a.nc", "w") as file:
        file.dimensions = {"x": 5, "y": 4, "depth": 3, "ends": 2}
        for name, centres in (("x", CENTRES[0]), ("y", CENTRES[1][::-1]), ("depth", [10, 35, 75])):
            file.create_variable(name, (name,), data=centres)
        file.create_variable("layers", ("depth", "ends"), data=[[0, 20], [20, 50], [50, 100]])
        file["depth"].attrs["bounds"] = "layers"
        packed = V[::-1, ::-1].T
        file.create_variable("k", ("x", "y", "depth"), data=packed, fillvalue=V[0, 0, 0])
        file["k"].attrs.update({"scale_factor": 0.25, "add_offset": 0.1})
    with pytest.raises(ValueError, match="nodata"):
        nh.read_scan(path, volume=True)
    present = V[0, 0, 0] != V
    scan = nh.read_scan(path, volume=True, mask=present)
    expected = np.where(present, V / 4 + 0.1, V)
    assert_scan(scan, expected, (*SIZE[:2], [50, 30, 20]), (*CORNER[:2], -100))
    unscaled = nh.read_scan(path, volume=True, mask=present, stored=True)
    np.testing.assert_array_equal(unscaled, V)


def test_the_default_fill_value(tmp_path):
    with h5netcdf.File(path := tmp_path / "a.nc", "w") as file:
        file.dimensions = {"y": 1, "x": 2}
        file.create_variable("k", ("y", "x"), data=np.int16([[7, -32767]]))
    with pytest.raises(ValueError, match="nodata"):
        nh.read_coefficient(path, threshold=5, phases=(1, 2))
