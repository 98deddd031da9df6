"""MODFLOW's models and arrays. `K` is in their order: the top layer and the northern row first."""

import numpy as np
import pytest

import nhcsr_fenics as nh
from tests.support.placed import V, assert_scan, lines, optional

flopy = optional("flopy")

K = V / 100
ACTIVE = (V % 5 > 0).astype(int)
GRID = {
    **{"nlay": 3, "nrow": 4, "ncol": 5},
    **{"delr": 10.0, "delc": [1.0, 2, 4, 8], "top": 100.0, "botm": [80.0, 50, 0]},
}
SIZES = (10, [8, 4, 2, 1], [50, 30, 20])
UPRIGHT = (K * ACTIVE)[::-1, ::-1]

pytestmark = pytest.mark.filterwarnings("ignore:.*(executable|program)")


def version_6(folder, external=None, grid=None, **flow):
    simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation)
    flopy.mf6.ModflowIms(simulation)
    model = flopy.mf6.ModflowGwf(simulation, modelname="site", model_rel_path="site")
    flopy.mf6.ModflowGwfdis(model, idomain=ACTIVE, **GRID | (grid or {}))
    flopy.mf6.ModflowGwfnpf(model, **{"k": K, "k33": list(K / 10)} | flow)
    if external is not None:
        simulation.set_all_data_external(binary=external == "binary")
    simulation.write_simulation(silent=True)
    return folder / "site" / "site.npf"


@pytest.mark.parametrize("external", [None, "text", "binary"])
def test_modflow_6(tmp_path, external):
    package = version_6(
        tmp_path, external, {"xorigin": 500, "yorigin": 700, "length_units": "feet"}
    )
    tensor = UPRIGHT[..., None, None] * np.diag([1, 1, 0.1])
    for path in (package, package.with_suffix(".nam"), tmp_path / "mfsim.nam"):
        scan = nh.read_scan(path, key=("k", "K", "k33"), volume=True)
        assert_scan(scan, tensor, SIZES, (500, 700, 0))
        assert scan.unit == "ft"
    with pytest.raises(ValueError, match=r"regular.*read_scan"):
        nh.read_coefficient(package, key="k", volume=True)


def test_a_turned_model_and_a_ratio(tmp_path):
    path = version_6(tmp_path, grid={"angrot": 90}, k33overk=True)
    turned = np.rot90(K * ACTIVE, axes=(1, 2))[::-1, ::-1]
    scan = nh.read_scan(path, key="k", volume=True)
    assert_scan(scan, turned, ([1, 2, 4, 8], 10, SIZES[2]), (-15, 0, 0))
    np.testing.assert_allclose(nh.read_scan(path, key="k33", volume=True), turned**2 / 10)


def test_a_rotated_tensor_is_named(tmp_path):
    with pytest.warns(UserWarning, match="ANGLE1"):
        nh.read_scan(version_6(tmp_path, angle1=30.0), key="k", volume=True)


def test_valid_arrays_of_modflow_6_that_flopy_refuses(tmp_path):
    path = version_6(tmp_path)
    layers = f"INTERNAL\n20*1.5D0\nINTERNAL\n{lines([K[1].ravel()])}CONSTANT 2\n"
    path.write_text(f"BEGIN GRIDDATA\n K LAYERED\n{layers}END GRIDDATA\n")
    expected = ACTIVE * np.stack([np.full((4, 5), 1.5), K[1], np.full((4, 5), 2)])
    np.testing.assert_allclose(nh.read_scan(path, volume=True), expected[::-1, ::-1])


def test_a_package_without_its_model(tmp_path):
    path = version_6(tmp_path).rename(tmp_path / "alone.npf")
    np.testing.assert_allclose(nh.read_coefficient(path, key="k", volume=True), K[:, ::-1])
    path.write_text(f"BEGIN GRIDDATA\n K\n  INTERNAL\n{lines(K.reshape(-1, 5))}END GRIDDATA\n")
    found = nh.read_coefficient(path, shape=K.shape, volume=True)
    np.testing.assert_array_equal(found, K[:, ::-1])
    with pytest.warns(UserWarning, match="one layer.*shape="):
        nh.read_coefficient(path)


def test_a_sloping_model_is_refused(tmp_path):
    path = version_6(tmp_path, grid={"top": 100.0 + np.arange(20).reshape(4, 5)})
    with pytest.raises(ValueError, match=r"along z.*pixel_size="):
        nh.read_scan(path, key="k", volume=True)
    assert_scan(nh.read_scan(path, key="k", index=2), UPRIGHT[2], SIZES[:2], (0, 0))


@pytest.mark.parametrize("package", ["Lpf", "Upw"])
@pytest.mark.parametrize("style", ["free", "fixed", "external", "fixed external", "unnamed"])
def test_modflow_2005(tmp_path, package, style):
    external = "arrays" if "external" in style else None
    model = flopy.modflow.Modflow(
        "site", version="mfnwt", model_ws=tmp_path, external_path=external
    )
    flopy.modflow.ModflowDis(model, steady=False, **GRID)
    flopy.modflow.ModflowBas(model, ibound=ACTIVE)
    getattr(flopy.modflow, f"Modflow{package}")(model, hk=K, vka=0.25, laytyp=[1, 0, 0])
    model.array_free_format = "fixed" not in style
    model.write_input()
    path = tmp_path / f"site.{package.lower()}"
    if style == "unnamed":
        path.write_text(lines([line.split("#")[0]] for line in path.read_text().splitlines()[1:]))
    for each in (path, tmp_path / "site.nam"):
        assert_scan(nh.read_scan(each, key="HK", volume=True), UPRIGHT, SIZES, (0, 0, 0))
    np.testing.assert_array_equal(nh.read_scan(path, key="vka", volume=True), (UPRIGHT > 0) / 4)


@pytest.mark.parametrize("layers", [1, 2])
def test_rows_of_flags_are_no_constants(tmp_path, layers):
    model = flopy.modflow.Modflow("site", model_ws=tmp_path)
    flopy.modflow.ModflowDis(model, nlay=layers, nrow=4, ncol=5)
    package = flopy.modflow.ModflowLpf(model, hk=[7.0, K[1]][:layers], chani=2.0)
    package.write_file(check=False)
    with pytest.warns(UserWarning, match="CHANI"):
        found = nh.read_coefficient(package.fn_path, key="hk", shape=(4, 5), volume=True)
    np.testing.assert_allclose(found, [np.full((4, 5), 7), K[1, ::-1]][:layers])


def test_ratios_become_conductivities(tmp_path):
    model = flopy.modflow.Modflow("site", model_ws=tmp_path)
    flopy.modflow.ModflowDis(model, steady=False, **GRID)
    flags = {"chani": [2.0, -1, 1], "layvka": [0, 1, 0], "laytyp": [1, 0, 0]}
    package = flopy.modflow.ModflowLpf(model, hk=K, hani=3.0, vka=4.0, **flags)
    model.write_input()
    diagonal = np.stack([K, K * [[[2]], [[3]], [[1]]], [0 * K[0] + 4, K[1] / 4, 0 * K[0] + 4]], -1)
    expected = diagonal[::-1, ::-1, ..., None] * np.eye(3)
    options = {"key": ("hk", "hani", "vka"), "volume": True}
    assert_scan(nh.read_scan(package.fn_path, **options), expected, SIZES, (0, 0, 0))
    alone = (tmp_path / "site.lpf").rename(tmp_path / "alone.lpf")
    assert_scan(nh.read_scan(alone, **options), expected, None, None)


def write_model(folder, shape, arrays, basic="FREE\nCONSTANT 1\n", parameters="", **others):
    """Write a steady model by hand, from the control lines and numbers of each layer's HK."""
    layers = shape[0]
    bottoms = "".join(f"CONSTANT {-1 - k}.\n" for k in range(layers))
    files = {
        "dis": f"{lines([[*shape, 1, 4, 2]], ',')}{layers}*0\n"
        + f"CONSTANT 0.1\nCONSTANT 1.\nCONSTANT 0.\n{bottoms}1. 1 1. SS\n",
        "bas6": basic,
        "lpf": f"0 -1e30 {parameters.count(' HK ')}\n"
        + lines([[flag] * layers for flag in (0, 0, 1.0, 0, 0)])
        + parameters
        + "".join(f"{array}\nCONSTANT 1.\n" for array in arrays),
    } | others
    for kind, text in files.items():
        (folder / f"m.{kind}").write_text(text)
    (folder / "m.nam").write_text(
        lines((kind, 11 + k, f"m.{kind}") for k, kind in enumerate(files))
    )
    return folder / "m.nam"


@pytest.mark.parametrize(
    ("form", "row"),
    [
        ("(5X,5F10.2)", "{n:5}" + "{:10.2f}" * 5),
        ("(5F10.2)", "{:10.2f}" * 5 + "{n:10}"),
        ("(1P5E12.5)", "{:12.5E}" * 5),
        ("(3(1X,F7.2))", " {:7.2f}" * 3 + "\n" + " {:7.2f}" * 2),
    ],
    ids=["labels before", "labels after", "scaled", "grouped"],
)
def test_a_models_arrays_follow_their_format(tmp_path, form, row):
    rows = "\n".join(row.format(*values, n=n) for n, values in enumerate(K[0], 1))
    path = write_model(tmp_path, (1, 4, 5), [f"INTERNAL 1. {form} -1\n{rows}"])
    scan = nh.read_scan(path, key="hk")
    assert_scan(scan, K[0, ::-1], (0.1, 1), (0, 0))
    assert scan.pixel_size == (0.1, 1)


def test_a_cross_section(tmp_path):
    basic = "XSECTION FREE\nINTERNAL 1 (FREE) -1\n1 1 1\n1 0 1\n"
    path = write_model(tmp_path, (2, 1, 3), ["CONSTANT 2.", f"{0:10}{3:10}"], basic)
    assert nh.read_scan(path, key="hk", volume=True).values.tolist() == [[[3, 0, 3]], [[2, 2, 2]]]


def test_arrays_that_share_a_unit(tmp_path):
    arrays = ["EXTERNAL 14 1. (FREE) -1"] * 3
    path = write_model(
        tmp_path, K.shape, arrays, "FREE\n" + "CONSTANT 1\n" * 3, data=lines(V.reshape(-1, 5))
    )
    np.testing.assert_array_equal(nh.read_scan(path, key="hk", volume=True), V[::-1, ::-1])


def test_parameters(tmp_path):
    tables = {
        "zone": f"1\nrock\nINTERNAL 1 (FREE) -1\n{lines(1 + V[0] % 2)}",
        "mult": f"1\ntrend\nINTERNAL 1. (FREE) -1\n{lines(K[0])}",
        "pval": "1\nclay 0.5\n",
    }
    parameters = "sand HK 8. 1\n1 trend rock 1\nclay HK 99. 1\n1 NONE rock 2\n"
    path = write_model(tmp_path, (1, 4, 5), ["0"], parameters=parameters, **tables)
    expected = np.where(V[0] % 2, 0.5, 8 * K[0])
    assert_scan(nh.read_scan(path, key="hk"), expected[::-1], (0.1, 1), (0, 0))


@pytest.mark.parametrize("kind", ["dis", "bas6", "lpf"])
def test_a_model_with_a_cut_off_file(tmp_path, kind):
    path = write_model(tmp_path, (1, 4, 5), ["CONSTANT 2."])
    file = tmp_path / f"m.{kind}"
    file.write_text("".join(file.read_text().splitlines(True)[: 7 if kind == "lpf" else 1]))
    with pytest.raises(ValueError, match="cut off"):
        nh.read_scan(path, key="hk")


def fields(values, form):
    return "".join("".join(format(value, form) for value in row) + "\n" for row in values)


@pytest.mark.parametrize(
    "text",
    [
        "INTERNAL 1.0 (5F6.2) -1\n" + fields(K[0], "6.2f"),
        "INTERNAL 1.0 (5F6.2) -1\n" + lines(K[0]),
        "INTERNAL 1.0 (5F6.2) -1\n" + fields(V[0], "6d"),
        "Internal 1 (free) 0\n" + lines(np.char.add("1*", K[0].astype(str))),
        f"{11:10}1.0000E-02(5I5){-1:25} HK\n" + fields(V[0], "5d"),
        "11 0.01 (3I5) -1\n" + fields([part for row in V[0] for part in (row[:3], row[3:])], "5d"),
        "INTERNAL 0.01 layer one\n" + lines(V[0]),
        f"{11:10}{0.01:10}(1X,5I6)\n" + lines(V[0]),
        "OPEN/CLOSE 'sub folder\\k.ref' 0.01 (FREE) -1\n",
    ],
    ids=[
        "touching",
        "loose",
        "implied",
        "repeats",
        "columns",
        "wrapped",
        "remark",
        "skips",
        "elsewhere",
    ],
)
def test_one_array(tmp_path, text):
    (tmp_path / "sub folder").mkdir()
    np.savetxt(external := tmp_path / "sub folder" / "k.ref", V[0])
    (path := tmp_path / "a.txt").write_text(text)
    np.testing.assert_allclose(nh.read_coefficient(path), K[0, ::-1])
    np.testing.assert_array_equal(nh.read_coefficient(external), V[0, ::-1])


@pytest.mark.parametrize(
    "title", ["Internal pores of sample 3", "Internal 3", "INTERNAL PORES", "Constant 5 mm grid"]
)
def test_a_title_is_no_control_line(tmp_path, title):
    (path := tmp_path / "a.txt").write_text(f"{title}\n{lines(K[0])}")
    np.testing.assert_array_equal(nh.read_coefficient(path), K[0])


def test_arrays_are_told_apart_by_their_remarks(tmp_path):
    text = "".join(f"INTERNAL 1 (FREE) -1 #hk{k}\n{lines(K[k])}CONSTANT 1 #vka\n" for k in range(3))
    (path := tmp_path / "a.txt").write_text(text)
    np.testing.assert_array_equal(nh.read_coefficient(path, key="hk", volume=True), K[:, ::-1])
    np.testing.assert_array_equal(nh.read_scan(path, key="hk", volume=True), K[::-1, ::-1])
    with pytest.raises(ValueError, match=r"'hk', 'vka'.*key="):
        nh.read_coefficient(path, volume=True)
    path.write_text(f"Model run 3\nINTERNAL 1 (FREE) -1 #hk\n{lines(K[0])}{0:10}{2.5:10}\n")
    assert nh.read_coefficient(path, key="hk", volume=True)[:, -1, 0].tolist() == [K[0, 0, 0], 2.5]


def test_full_lines_leave_the_rows_open(tmp_path):
    (path := tmp_path / "a.txt").write_text(
        "INTERNAL 1 (10F8.2)\n" + fields(K.reshape(6, 10), "8.2f")
    )
    with pytest.warns(UserWarning, match="shape="):
        nh.read_coefficient(path)
    np.testing.assert_array_equal(nh.read_coefficient(path, shape=(3, 20)), K.reshape(3, 20)[::-1])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("OPEN/CLOSE gone.ref 1 (FREE) -1", "'gone.ref', which is missing"),
        ("OPEN/CLOSE a.txt FACTOR 1", "circular"),
        ("EXTERNAL 31 1.0 (FREE) -1", "unit 31"),
        ("INTERNAL\n9999999999999*1", "too large"),
        ("INTERNAL\n" + "200000000*1\n" * 2, "too large"),
        ("BEGIN GRIDDATA\n k\n CONSTANT 1", "cut off"),
    ],
)
def test_a_damaged_array_is_named(tmp_path, text, words):
    (path := tmp_path / "a.txt").write_text(text)
    with pytest.raises(ValueError, match=words):
        nh.read_coefficient(path)
