"""Every name, argument, flag and JSON key that the release 4d23f0f added to the manual."""

import hashlib
import inspect
import json
import math
import sys

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from petsc4py import PETSc

import nhcsr_fenics as nh
from tests.support.launch import launch
from tests.support.plain import distance, rock
from tests.support.stated import gathered
from training import data
from training.smooth import evaluate, patches

LAYERS = np.broadcast_to(np.repeat([1.0, 4.0], 4)[:, None, None], (8, 12, 12))
"""A volume [z, y, x]. Along the layers the conductivity is 2.5, and across them 1.6."""
GREY = np.where(LAYERS == 1, 40, 200).astype(np.uint8)
DIRECT = {"petsc_options_prefix": "released_", "petsc_options": {"pc_type": "lu"}}

READING = "phases threshold key index decimal volume shape dtype stored"
SIGNATURES = {
    "read_coefficient": ("path", READING),
    "Scan": ("values", "pixel_size origin mask pixels"),
    "coefficient": ("mesh A", "degree"),
    "solve_coarse": ("A cells", "f comm size dirichlet"),
    "correct": ("u_h A alpha", "a L bcs replace f r tol model V device point_sources F"),
    "Corrector": ("V_h A alpha", "a L bcs replace r model V device F"),
    "flux": ("u A", "conservative"),
    "cell_means": ("u", ""),
    "effective_conductivity": ("A", "r periodic pixel_size tol comm device"),
    "tortuosity": ("A axis", "r periodic pixel_size tol comm device"),
    "resolution_error": ("scan", "periodic comm device"),
    "write_xdmf": ("path u", "A"),
    "TimeSeries": ("path", "A append"),
    "plot": ("u", "A path titles banded"),
}
"""For each public name, the arguments that may be passed by position, and the keywords."""
KEYS = {
    "conductivity",
    "tortuosity",
    "formation_factor",
    "definitions",
    "version",
    "input",
    "axes",
    "pixels",
    "pixels_are",
    "crop",
    "mask",
    "pixel_size",
    "pixel_size_from",
    "phases",
    "threshold_from",
    "warnings",
}
"""The JSON keys of every run."""


def command(folder, flags):
    entry = "import sys; from nhcsr_fenics.command import main; sys.exit(main())"
    return json.loads(launch("-c", entry, "--json", *flags.split(), cwd=folder)[0])


def sha256(contents):
    return hashlib.sha256(contents).hexdigest()


def total(form):
    return fem.assemble_scalar(fem.form(form))


def drained_on_the_left(domain, A):
    """State -div(A grad u) = 1 with u = 0 at x = 0. Returns the space, A's Function and forms."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    w, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), nh.coefficient(domain, A)
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    a = ufl.dot(k * ufl.grad(w), ufl.grad(v)) * ufl.dx
    return V, k, {"a": a, "L": v * ufl.dx, "bcs": [fem.dirichletbc(0.0, left, V)]}


def unit_square():
    return mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, mesh.CellType.quadrilateral)


@pytest.mark.parametrize("name", SIGNATURES)
def test_the_arguments_keep_their_names_and_order(name):
    positional, keywords = (names.split() for names in SIGNATURES[name])
    signature = inspect.signature(getattr(nh, name))
    assert name in nh.__all__
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional, **dict.fromkeys(keywords))


def test_a_scan():
    scan = nh.Scan(values=LAYERS, pixel_size=(1, 1, 2), origin=(3, 0, 0), mask="cylinder")
    np.testing.assert_array_equal(np.asarray(scan), scan.values)
    np.testing.assert_array_equal([scan.pixel_size, scan.origin], [(1, 1, 2), (3, 0, 0)])
    assert (scan.mask, scan.pixels) == ("cylinder", "blocks")
    assert scan.inside()[0, 6, 6] and not scan.inside()[0, 0, 0]
    assert nh.tortuosity(scan, "z", periodic=False) == pytest.approx(2.5 / 1.6, rel=1e-3)
    assert nh.tortuosity(LAYERS, "z", periodic=True) == pytest.approx(2.5 / 1.6, rel=1e-3)
    corners = nh.solve_coarse(nh.Scan(LAYERS, pixel_size=2, origin=(3, 0, 0)), 2)
    np.testing.assert_allclose(corners.function_space.mesh.geometry.x.max(0), [27, 24, 16])


@pytest.mark.parametrize("pixels", ["samples", "means"])
def test_reading_a_scan_of_a_material(pixels, tmp_path):
    grey = GREY.copy()
    if pixels == "means":
        grey[4] = 120
    np.save(tmp_path / "a.npy", grey)
    options = dict.fromkeys(READING.split()) | {"phases": {40: 1.0, 200: 4.0}, "volume": True}
    scan = nh.read_scan(path=tmp_path / "a.npy", pixel_size=2, mask=None, pixels=pixels, **options)
    assert isinstance(scan, nh.Scan) and scan.pixels == pixels
    assert nh.effective_conductivity(scan)[0, 0] == pytest.approx(scan.values.mean(), rel=1e-3)
    error = nh.resolution_error(scan=scan, periodic=True, comm=MPI.COMM_WORLD, device="cpu")
    assert len(error) == 3 and max(error) < 0.05


def test_tensors(tmp_path):
    np.savez(tmp_path / "a.npz", kx=LAYERS[:, 0], ky=2 * LAYERS[:, 0])
    A = nh.read_coefficient(tmp_path / "a.npz", key=("kx", "ky"))
    assert nh.coefficient(unit_square(), A).ufl_shape == (2, 2)
    np.testing.assert_allclose(nh.effective_conductivity(A), np.diag([2.5, 3.2]), atol=5e-3)

    report = command(tmp_path, "a.npz --tensor kx,ky")
    np.testing.assert_allclose(report["conductivity"], np.diag([2.5, 3.2]), atol=5e-3)


def test_point_sources_and_a_results_own_flux():
    A, wells = rock(16), {(0.53, 0.53): 2.0}
    V, _, forms = drained_on_the_left(unit_square(), A)
    u_h = LinearProblem(**forms, **DIRECT).solve()
    u = nh.correct(u_h, A, 8, point_sources=wells, **forms)
    faces = nh.flux(u=u.copy(), conservative=True)
    assert total(ufl.div(faces) * ufl.dx) == pytest.approx(3)
    assert gathered(nh.flux(u)).shape == (32, 32, 2)
    assert total(nh.cell_means(u=u) * ufl.dx) == pytest.approx(total(u * ufl.dx), rel=0.01)

    with nh.Corrector(V, A, 8, **forms) as corrector:
        out = fem.Function(corrector.V)
        assert corrector(u_h, point_sources=wells, out=out) is out
        assert distance(gathered(out), gathered(u)) < 0.01
        corrector.close()
        assert 0 < corrector.estimate_error(u_h, point_sources=wells) < 0.05


def test_another_medium_for_one_call_and_no_image():
    A, other = rock(16), rock(16)[::-1] ** 0.5
    V, k, forms = drained_on_the_left(unit_square(), A)
    with nh.Corrector(V, A, 8, **forms) as corrector:
        k.x.array[:] = nh.coefficient(V.mesh, other).x.array
        u_h = LinearProblem(**forms, **DIRECT).solve()
        u = corrector(u_h, tol=1e-7, A=other)
        assert 0 < corrector.estimate_error(u_h, A=other) < 0.03
    same = nh.correct(u_h, None, 8, replace={k: other}, tol=1e-7, **forms)
    assert distance(gathered(same), gathered(u)) < 1e-5


def test_a_nonlinear_form():
    """With K = 1 + u, the Kirchhoff transform gives u + u²/2 = x - x²/2."""
    A = np.ones((16, 16))
    V, k, forms = drained_on_the_left(unit_square(), A)
    u_h, v, bcs = fem.Function(V), ufl.TestFunction(V), forms["bcs"]
    F = k * (1 + u_h) * ufl.dot(ufl.grad(u_h), ufl.grad(v)) * ufl.dx - forms["L"]
    NonlinearProblem(F, u_h, bcs=bcs, **DIRECT).solve()
    x = np.linspace(0, 1, 33)
    for u in (nh.correct(u_h, A, 8, F=F, bcs=bcs), nh.Corrector(V, A, 8, F=F, bcs=bcs)(u_h)):
        np.testing.assert_allclose(gathered(u)[0], np.sqrt(1 + 2 * x - x**2) - 1, atol=2e-3)


def test_tags_on_a_mesh_that_is_no_box_and_the_prefix_of_its_flux(tmp_path):
    A, domain = rock(16), mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    domain.geometry.x[:, 1] *= 1 - 0.5 * domain.geometry.x[:, 0]
    outlet = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
    _, _, forms = drained_on_the_left(domain, A)
    u = nh.correct(LinearProblem(**forms, **DIRECT).solve(), A, 4, r=math.inf, **forms)
    fine, options = u.function_space.mesh, PETSc.Options("nhcsr_flux_")
    options["ksp_view"] = f":{tmp_path / 'view.txt'}"
    try:
        faces = nh.flux(u, conservative=True)
    finally:
        del options["ksp_view"]
    assert "KSP Object: (nhcsr_flux_)" in (tmp_path / "view.txt").read_text()
    tags = u.tags(mesh.meshtags(domain, 1, np.sort(outlet), 7))
    ds = ufl.Measure("ds", fine, subdomain_data=tags)
    assert total(ufl.dot(faces, ufl.FacetNormal(fine)) * ds(7)) == pytest.approx(0.75, rel=1e-3)


def test_the_prefix_of_the_pixel_solve_within_tol(tmp_path):
    A, options = rock(32), PETSc.Options("nhcsr_fine_pixel_")
    options["ksp_view"] = f":{tmp_path / 'view.txt'}"
    try:
        nh.correct(nh.solve_coarse(A, 8), A, 8, tol=1e-6)
    finally:
        del options["ksp_view"]
    assert "KSP Object: (nhcsr_fine_pixel_)" in (tmp_path / "view.txt").read_text()


@pytest.mark.parametrize("ending", ["vtkhdf", "xdmf", "xmf"])
def test_the_endings_of_exports(ending, tmp_path):
    A = rock(16)
    u = nh.solve_coarse(A, 4)
    nh.write_xdmf(tmp_path / f"u.{ending}", u, A=nh.Scan(A))
    assert (tmp_path / f"u.{ending}").exists()
    assert (tmp_path / "u.h5").exists() == (ending != "vtkhdf")
    path = tmp_path / f"series.{ending}"
    nh.TimeSeries(path, A=A, append=True).write(0.25, u)
    with pytest.raises(ValueError, match=r"0\.25"):
        nh.TimeSeries(path, append=True).write(0.125, u)


def test_the_commands_flags_and_keys_for_blocks(tmp_path):
    np.save(tmp_path / "a.npy", GREY)
    report = command(
        tmp_path,
        "a.npy --volume --mask cylinder --threshold auto --phases 1,4 --crop 2:10,:8,0: "
        "--pixel-size 1,1,2 --pixels blocks --flow z -o u.vtkhdf",
    )
    assert set(report) >= KEYS | {"porosity", "error_estimate", "field"}
    assert set(report["definitions"]) >= {"conductivity", "porosity", "error_estimate"}
    assert set(report["error_estimate"]) >= {"relative_change", "region", "pixels", "parts"}
    assert set(report["field"]) >= {"problem", "nodes", "discharge", "files"}
    assert report["tortuosity"] == [None, None, pytest.approx(2.5 / 1.6, rel=1e-3)]
    assert report["field"]["discharge"] == pytest.approx(52 * 1.6 / 16, rel=1e-3)
    expected = {
        "version": nh.__version__,
        "axes": ["x", "y", "z"],
        "pixels": [8, 8, 8],
        "pixels_are": "blocks",
        "crop": [[2, 10], [0, 8], [0, 8]],
        "mask": "cylinder",
        "pixel_size": [1, 1, 2],
        "pixel_size_from": "--pixel-size",
        "phases": [{"from": None, "below": 120, "A": 1}, {"from": 120, "below": None, "A": 4}],
        "threshold_from": "Otsu",
        "warnings": [],
    }
    assert {key: report[key] for key in expected} == expected
    assert report["field"]["files"] == ["u.vtkhdf"]
    np.testing.assert_allclose(pyvista.read(tmp_path / "u.vtkhdf").bounds, [2, 10, 0, 8, 0, 16])


def test_the_commands_flags_and_keys_for_a_material(tmp_path):
    np.save(tmp_path / "a.npy", GREY[:, 0])
    np.save(tmp_path / "mask.npy", np.ones((8, 12), np.uint8))
    flags = "a.npy --mask mask.npy --phases 40=1,200=4 --pixels samples --flow x -o u.xdmf"
    report = command(tmp_path, flags)
    assert set(report) >= KEYS and len(report["resolution_error"]) == 2
    assert "error_estimate" in report["field"] and "options" in report["input"]
    assert report["pixels_are"] == "samples"
    assert report["phases"] == [{"grey": 40, "A": 1}, {"grey": 200, "A": 4}]
    for key, name in (("input", "a.npy"), ("mask", "mask.npy")):
        assert report[key]["path"] == name
        assert report[key]["sha256"] == sha256((tmp_path / name).read_bytes())
    assert report["input"]["A_sha256"] == sha256(LAYERS[:, 0].astype("<f8").tobytes())


@pytest.mark.parametrize("dim", [2, 3])
def test_making_data_for_smooth_interfaces(dim, monkeypatch, tmp_path):
    make_group, path = patches.make_group, tmp_path / "d.h5"
    monkeypatch.setattr(patches, "make_group", lambda rng, dim: make_group(rng, dim, size=1))
    monkeypatch.setattr(sys, "argv", ["data", f"smooth{dim}d", str(path), "--groups", "1"])
    data.main()
    network, (group,), _ = data.read(path)
    assert (network, group["samples0"].ndim) == (f"smooth{dim}d", 1 + dim)


def test_evaluating_smooth_interfaces(monkeypatch, tmp_path, capsys):
    cases = evaluate.cases
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(evaluate.SIDE, 2, 24)
    monkeypatch.setattr(evaluate, "cases", lambda dim, validation: [next(cases(dim, validation))])
    monkeypatch.setattr(sys, "argv", ["evaluate", "2", "--validation"])
    evaluate.main()
    assert capsys.readouterr().out.count("The estimate covers") == 3
