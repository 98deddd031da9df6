"""Eclipse decks. `V` is in their order, with the top layer first."""

import os

import numpy as np
import pytest

import nhcsr_fenics as nh
from tests.support.placed import V, assert_scan, lines, optional

opm = optional("opm.io.parser")

GRID = "SPECGRID\n 5 4 3 1 F /\n"
LAYERS = "DX\n 60*100 /\nDY\n 60*50 /\nDZ\n 20*20 20*30 20*50 /\nTOPS\n 20*8325 /\n"


def keyword(name, values):
    return f"{name}\n{lines(np.reshape(values, (-1, np.shape(values)[-1])))}/\n"


PERMX = keyword("PERMX", V)


@pytest.fixture
def deck(tmp_path):
    def write(text, name="a.grdecl"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def changed(at, values):
    result = V.astype(float)
    result[at] = values
    return result


@pytest.mark.parametrize(
    ("edits", "expected"),
    [
        (keyword("ACTNUM", V % 2), V * (V % 2)),
        ("EQUALS\n ACTNUM 0 1 1 /\n/\n", changed(np.s_[..., 0], 0)),
        (
            "EQUALS\n PORO .2 2 4 2* 2 2 /\n 'PERMX' 0.5 / same box\n/\n",
            changed(np.s_[1, :, 1:4], 0.5),
        ),
        (
            "BOX\n 4 5 1 1 3 3 /\nPERMX\n 1* 7 /\nENDBOX\nADD\n PERMX 1 /\n/\n",
            changed((2, 0, 4), 7) + 1,
        ),
        ("BOX\n 1 5 1 4 1 1 /\nMULTIPLY\n 'PERMX' 1D1 /\n/\n", changed(0, 10 * V[0])),
        ("COPY\n PERMX PERMY /\n/\nMULTIPLY\n PERMY 2 /\n/\nCOPY\n PERMY PERMX /\n/\n", 2 * V),
        ("MULTZ\n 60*1 /\nRPTGRID\n DX PERMX=1 /\nMAXVALUE\n PORO 0.3 /\n/\n", V),
        ("MULTIPLY  edits\n PERMX 2 /\n/\n", 2 * V),
        ("ACTNUM  active cells\n 20*0.0 40*1 /\n", changed(0, 0)),
        ("PORO 20*0 40*0.2 /\n", changed(0, 0)),
        ('MULTIPLY\n "PERMX" 2/\n/\nSATNUM\n 60*1.0 /\n', 2 * V),
        ("MULTPV\n 40*1 20*0 /\n", changed(2, 0)),
        ("EDIT\nEQUALS\n PORV 0 2 2 /\n/\n", changed(np.s_[..., 1], 0)),
        ("EDIT\nMULTIPLY\n PORV 0 2 2 /\n/\n", changed(np.s_[..., 1], 0)),
        ("COPYBOX\n PERMX 1 5 1 4 1 1 1 5 1 4 3 3 /\n/\n", changed(2, V[0])),
        ("PYINPUT\nPERMX = 3\nPYEND\nPROPS\nPVTW\n a table that OPM cannot parse /\n", V),
        ("SKIP\nPERMX\n 60*1 /\nENDSKIP\nEND\nPERMX\n 60*2 /\n", V),
        (
            "PERMX -- it's shale / sand\n 30*0 30*50 / the end",
            np.repeat([0, 50], 30).reshape(V.shape),
        ),
    ],
)
def test_keywords_are_applied_in_order(deck, edits, expected):
    found = nh.read_coefficient(deck(GRID + PERMX + edits), key="PERMX", volume=True)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("edits", "name"),
    [
        ("IMPORT\n 'more.bin' /\n", "IMPORT"),
        ("MULTZ\n 20*0 40*1 /\n", "MULTZ"),
        ("EQUALS\n MULTX- 0 2 2 /\n/\n", "MULTX-"),
        ("FAULTS\n F1 2 2 1 4 1 3 X /\n/\nMULTFLT\n F1 0 /\n/\n", "MULTFLT"),
        ("NTG\n 60*0.5 /\n", "NTG"),
        ("EDIT\nMULTIPLY\n TRANZ 0 /\n/\n", "TRANZ"),
        ("CARFIN\n LGR 1 1 1 1 1 1 2 2 2 /\nPERMX\n 8*1 /\nENDFIN\n", "CARFIN"),
    ],
)
def test_what_is_not_applied_is_named(deck, edits, name):
    with pytest.warns(UserWarning, match=f"'{name}'.*not applied"):
        found = nh.read_coefficient(deck(GRID + PERMX + edits), key="PERMX", volume=True)
    np.testing.assert_array_equal(found, V)


REGIONS = keyword("FLUXNUM", V % 2 + 1) + keyword("MULTNUM", V % 3 + 1) + keyword("OPERNUM", V % 4)
FORMULAS = [
    "ABS",
    "ADDX",
    "COPY",
    "INV",
    "LOG10",
    "LOGE",
    "MAXLIM",
    "MINLIM",
    "MULTA",
    "MULTIPLY",
    "MULTP",
    "MULTX",
    "POLY",
    "SLOG",
]


@pytest.mark.parametrize(
    ("options", "edits"),
    [
        ("", "MULTIREG\n NTG 3 2 /\n NTG 5 1 M /\n/\nADDREG\n NTG 7 3 O /\n/\n"),
        ("GRIDOPTS\n NO 3 /\n", "EQUALREG\n NTG 9 2 /\n/\nCOPYREG\n PORO NTG 1 F /\n/\n"),
        ("", "MAXVALUE\n NTG 20000 /\n/\nMINVALUE\n NTG 9000 2 3 /\n/\n"),
        ("", "OPERATER\n NTG 2 MULTA PORO 3 4 /\n/\n"),
        *(("", f"OPERATE\n NTG 2 4 1 2 2 3 {name} PORO 2.5 0.5 /\n/\n") for name in FORMULAS),
    ],
)
def test_edits_agree_with_opms_own(deck, options, edits):
    """The edits act on arrays without a unit, since OPM applies them in SI units."""
    arrays = keyword("NTG", V) + keyword("PORO", 2 + V % 7) + REGIONS
    path = deck(f"RUNSPEC\nDIMENS\n 5 4 3 /\n{options}GRID\n{LAYERS}{arrays}{edits}", "A.DATA")
    state = optional("opm.io.ecl_state").EclipseState(opm.Parser().parse(str(path)))
    expected = state.field_props().get_double_array("NTG").reshape(V.shape)
    assert (expected != V).any()
    np.testing.assert_allclose(nh.read_scan(path, key="NTG", volume=True), expected[::-1])


def test_the_only_property_of_an_export_needs_no_key(deck):
    header = "Summary of the rock\nMAPUNITS\n METRES /\nMAPAXES\n 0 9 0 0 9 0 /\nPINCH\n /\n"
    path = deck(f"{header}{GRID}COORDSYS\n 1 3 /\n{keyword('Facies_1', V)}ECHO\n")
    np.testing.assert_array_equal(nh.read_coefficient(path, volume=True), V)


def test_the_top_layer_gives_the_defaults(deck):
    path = deck(f"{GRID}PERMX\n{lines(V[0])} 20* 7 19* /\n")
    expected = V[[0, 0, 0]]
    expected[2, 0, 0] = 7
    np.testing.assert_array_equal(nh.read_coefficient(path, volume=True), expected)


def test_rock_without_pores_conducts_heat(deck):
    path = deck(GRID + "PORO\n 60*0 /\n" + keyword("THCONR", V))
    np.testing.assert_array_equal(nh.read_coefficient(path, key="THCONR", volume=True), V)


def test_regions_after_the_tables_can_be_the_phases(deck):
    path = deck(f"{GRID}{PERMX}PROPS\nPVTW\n 1 2 3 4 5 /\nREGIONS\n{keyword('SATNUM', V % 2 + 1)}")
    A = nh.read_coefficient(path, key="SATNUM", phases={1: 5, 2: 7}, volume=True)
    np.testing.assert_array_equal(A, 5 + 2 * (V % 2))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_an_included_file_from_windows(deck, encoding):
    deck("", "Perm.inc").write_text(f"{PERMX}-- Größe\n", encoding, newline="\r\n")
    path = deck(f"{GRID}INCLUDE  the rock\n-- 'old.inc' /\n 'PERM.INC' /\n")
    np.testing.assert_array_equal(nh.read_coefficient(path, volume=True), V)


def test_inactive_cells_need_no_phase(deck):
    path = deck(GRID + "ACTNUM\n 20*0 40*1 /\nFACIES\n 20*-999 20*1 20*2 /\n")
    found = nh.read_coefficient(path, phases={1: 5, 2: 7}, volume=True)
    assert found[:, 0, 0].tolist() == [0, 5, 7]


def test_a_whole_deck_gives_a_graded_tensor_with_its_top_on_top(deck):
    deck(PERMX, "rock/Perm.inc")
    deck(
        "INCLUDE\n '$ROCK\\perm.inc' / 2019\nCOPY\n PERMX PERMY /\n PERMX PERMZ /\n/",
        "rock/all.inc",
    )
    path = deck(
        "RUNSPEC\nTITLE\n Block 7 / EQUALS\nDIMENS\n 5 4 3 /\nFIELD\nPATHS\n 'ROCK' 'rock' /\n/\n"
        f"GRID =====\n{LAYERS}INCLUDE\n ./rock/all.inc /\nMULTIPLY\n PERMZ 0.1 /\n/\n"
        "PROPS\nPVTO\n 1 2 3 /\n 4 5 6 /\n/\nSCHEDULE\nINCLUDE\n 'wells.inc' /\n",
        "BLOCK.DATA",
    )
    scan = nh.read_scan(path, key=("PERMX", "PERMY", "PERMZ"), volume=True)
    tensor = V[::-1, :, :, None, None] * np.diag([1, 1, 0.1])
    assert_scan(scan, tensor, (100, 50, [50, 30, 20]), (0, 0, -8425))
    assert_scan(nh.read_scan(path, key="permx", index=-1), V[0], (100, 50), None)
    with pytest.raises(ValueError, match=r"regular.*read_scan"):
        nh.read_coefficient(path, key="PERMX", volume=True)
    with pytest.raises(ValueError, match=r"\['PERMX', 'PERMY', 'PERMZ'\].*key="):
        nh.read_scan(path, volume=True)


def test_sizes_by_the_axis_and_by_the_top_layer(deck):
    path = deck(GRID + "DXV\n 1 2 3*4 /\nDY\n 20*5 /\nDZV\n 3*2 /\n" + PERMX)
    assert_scan(nh.read_scan(path, volume=True), V[::-1], ([1, 2, 4, 4, 4], 5, 2), None)
    assert_scan(nh.read_scan(deck(GRID + PERMX), volume=True), V[::-1], None, None)


def corner_points(dip=0.0):
    y, x = np.meshgrid(900 - 50 * np.arange(5), 100 * np.arange(6), indexing="ij")
    pillars = np.stack([x, y, 0 * x, x, y, 0 * x + 9], -1)
    depths = np.reshape([0, 20, 20, 50, 50, 100], (6, 1, 1)) + np.zeros((8, 10))
    depths += dip * (np.arange(1, 11) // 2)
    return keyword("COORD", pillars) + keyword("ZCORN", 1000 + depths)


def test_corner_points_with_rows_from_the_north(deck):
    scan = nh.read_scan(deck(GRID + corner_points() + PERMX), volume=True)
    assert_scan(scan, V[::-1, ::-1], (100, 50, [50, 30, 20]), (0, 700, -1100))


@pytest.mark.parametrize(
    "geometry",
    [
        corner_points(dip=5),
        LAYERS + "EQUALS\n DZ 25 1 1 /\n/\n",
        LAYERS + "EQUALS\n DX 70 2* 1 1 /\n/\n",
        LAYERS + "TOPS\n 20*0 20*40 20*70 /\n",
    ],
    ids=["dip", "thickness", "width", "gap"],
)
def test_a_grid_that_is_no_product_of_axes_is_refused(deck, geometry):
    path = deck(GRID + geometry + PERMX)
    with pytest.raises(ValueError, match=r"regular.*pixel_size="):
        nh.read_scan(path, volume=True)
    assert nh.read_scan(path, volume=True, pixel_size=2).pixel_size == (2, 2, 2)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("INCLUDE\n 'gone.inc' /\n", r"INCLUDE in 'a.grdecl' names 'gone.inc', which is missing"),
        ("INCLUDE\n 'back.inc' /\n", r"circular, a.grdecl -> back.inc -> a.grdecl"),
        ("INCLUDE\n 'huge.inc' /\n", "too large"),
        ("PERMX\n 59*1 /\n", "59 values of PERMX"),
        ("PERMX\n 9999999999999*1 /\n", "too large"),
        ("PERMX\n 1* 59*1 /\n", "defaults"),
        ("PERMX\n 59*1 l /\n", "'l' where a number belongs, in PERMX"),
        ("PERMX\n 60*1\nPORO\n 60*1 /\n", "PERMX does not end with a slash"),
        (PERMX + "MULTIREG\n PERMX 2 1 /\n/\n", "regions of FLUXNUM"),
        (PERMX + "EQUALS\n PERMX /\n/\n", "no value"),
        (PERMX + "EQUALS\n PERMX 1 1 6 /\n/\n", "cell 1 to 6"),
        (PERMX + "EQUALS\n PORO 1 /\nMULTZ\n 60*0 /\n/\n", "EQUALS does not end"),
    ],
    ids=lambda text: text[:12],
)
def test_a_damaged_deck_is_named(deck, text, words):
    deck("INCLUDE\n 'a.grdecl' /\n", "back.inc")
    os.truncate(deck("", "huge.inc"), 2**31 + 1)
    with pytest.raises(ValueError, match=words):
        nh.read_coefficient(deck(GRID + text), key="PERMX", volume=True)
