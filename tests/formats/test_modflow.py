"""MODFLOW's models and arrays. `K` is in their order: the top layer and the northern row first."""

import flopy
import numpy as np
import pytest

import nhcsr_fenics as nh
from tests.support.placed import V, assert_scan, lines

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
    package = version_6(tmp_path, external, {"xorigin": 500, "yorigin": 700})
    tensor = UPRIGHT[..., None, None] * np.diag([1, 1, 0.1])
    for path in (package, package.with_suffix(".nam"), tmp_path / "mfsim.nam"):
        scan = nh.read_scan(path, key=("k", "K", "k33"), volume=True)
        assert_scan(scan, tensor, SIZES, (500, 700, 0))
    with pytest.raises(ValueError, match=r"regular.*read_scan"):
        nh.read_coefficient(package, key="k", volume=True)


def test_a_turned_model_and_what_is_not_applied(tmp_path):
    path = version_6(tmp_path, grid={"angrot": 90}, k33overk=True)
    turned = np.rot90(K * ACTIVE, axes=(1, 2))[::-1, ::-1]
    scan = nh.read_scan(path, key="k", volume=True)
    assert_scan(scan, turned, ([1, 2, 4, 8], 10, SIZES[2]), (-15, 0, 0))
    with pytest.warns(UserWarning, match="K33OVERK"):
        nh.read_scan(path, key="k33", volume=True)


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


def fields(values, form):
    return "".join("".join(format(value, form) for value in row) + "\n" for row in values)


@pytest.mark.parametrize(
    "text",
    [
        "INTERNAL 1.0 (5F6.2) -1\n" + fields(K[0], "6.2f"),
        "INTERNAL 1.0 (5F6.2) -1\n" + lines(K[0]),
        "Internal 1 (free) 0\n" + lines(np.char.add("1*", K[0].astype(str))),
        f"{11:10}1.0000E-02(5I5){-1:25} HK\n" + fields(V[0], "5d"),
        "11 0.01 (3I5) -1\n" + fields([part for row in V[0] for part in (row[:3], row[3:])], "5d"),
        "INTERNAL 0.01 layer one\n" + lines(V[0]),
        f"{11:10}{0.01:10}(1X,5I6)\n" + lines(V[0]),
        "OPEN/CLOSE 'sub folder\\k.ref' 0.01 (FREE) -1\n",
    ],
    ids=["touching", "loose", "repeats", "columns", "wrapped", "remark", "skips", "elsewhere"],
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
