"""Every name, argument and flag that the release 6a5334a added to the manual, called as it was."""

import json
import math

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import tifffile
from petsc4py import PETSc

import nhcsr_fenics as nh
from tests.support import stated
from tests.support.launch import launch
from tests.support.plain import distance, rock
from tests.support.stated import gathered, solved

LAYERS = np.broadcast_to(np.array([1, 1, 4, 4], np.uint8)[:, None, None], (4, 6, 8))
"""Along the layers the conductivity is 2.5, and across them 1.6."""


def command(folder, flags):
    entry = "import sys; from nhcsr_fenics.command import main; sys.exit(main())"
    return launch("-c", entry, *flags.split(), cwd=folder)[0]


def test_reading(tmp_path):
    LAYERS.astype(">u2").tofile(tmp_path / "a.raw")
    A = nh.read_coefficient(tmp_path / "a.raw", volume=True, shape=(4, 6, 8), dtype=">u2")
    np.testing.assert_array_equal(A, LAYERS)
    tifffile.imwrite(tmp_path / "a.tif", LAYERS[:, 0], photometric="miniswhite")
    for stored, expected in ((True, LAYERS), (False, 255 - LAYERS)):
        A = nh.read_coefficient(tmp_path / "a.tif", stored=stored)
        np.testing.assert_array_equal(A, expected[::-1, 0])


def test_forms_and_finer_data():
    A = rock(16)
    script, u_h = solved(stated.reaction_image, A, (4, 4))
    fine = gathered(solved(stated.reaction_image, A, (32, 32))[1])
    call = {"L": script.L, "replace": script.replace}
    shared = {"a": script.a, "bcs": script.bcs, "r": 2}
    bare = nh.Corrector(script.V, A, 8, **shared)
    for u in (
        nh.correct(u_h, A, 8, tol=1e-7, **shared, **call),
        nh.Corrector(script.V, A, 8, **shared, **call)(u_h, tol=1e-7),
        bare(u_h, None, 1e-7, **call),
    ):
        assert distance(gathered(u), fine) < 1e-6
    assert 0 < bare.estimate_error(u_h, **call) < 0.03


def test_volumes_and_the_exact_solution(tmp_path):
    ends = {"front": 1.0, "back": 0.0}
    u_h = nh.solve_coarse(LAYERS, (4, 4, 4), f=0.0, size=(3, 2, 1), dirichlet=ends)
    u = nh.correct(u_h, LAYERS, 2, r=math.inf)
    np.testing.assert_allclose(gathered(u)[4], 0.2, atol=1e-5)
    q = nh.flux(u, LAYERS)
    np.testing.assert_allclose(gathered(q).mean((0, 1, 2)), [0, 0, 1.6], atol=1e-4)
    assert nh.coefficient(u_h.function_space.mesh, LAYERS).x.array.max() == pytest.approx(4)
    assert len(nh.plot(u, q, A=LAYERS, path=tmp_path / "u.png").axes) == 18


def test_conductivity_and_tortuosity():
    options = {"r": math.inf, "pixel_size": (1, 1, 2), "tol": 1e-6, "device": "cpu"}
    K = nh.effective_conductivity(LAYERS, periodic=True, **options)
    np.testing.assert_allclose(K, np.diag([2.5, 2.5, 1.6]), atol=1e-5)
    tau = nh.tortuosity(A=LAYERS, axis="z", comm=MPI.COMM_WORLD, **options)
    assert tau == pytest.approx(2.5 / 1.6)
    assert nh.tortuosity(LAYERS, "y", r=1) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("prefix", ["nhcsr_coarse_", "nhcsr_", "nhcsr_fine_"])
def test_the_prefixes_of_petscs_options(prefix, tmp_path):
    A, options = rock(32), PETSc.Options(prefix)
    options["ksp_view"] = f":{tmp_path / 'view.txt'}"
    try:
        nh.correct(nh.solve_coarse(A, 8), A, 8, tol=1e-6)
    finally:
        del options["ksp_view"]
    assert f"KSP Object: ({prefix})" in (tmp_path / "view.txt").read_text()


def test_the_commands_flags(tmp_path):
    LAYERS.astype(np.uint16).tofile(tmp_path / "a.raw")
    raw = "a.raw --volume --shape 4,6,8 --dtype uint16"
    command(tmp_path, f"{raw} --flow z --exact --cells 4,4,4 --size 3,2,1 --alpha 2 -o u.xdmf")
    read = meshio.read(tmp_path / "u.xdmf")
    np.testing.assert_allclose(read.point_data["u"][read.points[:, 2] == 0.5], 0.2, atol=1e-5)

    tifffile.imwrite(tmp_path / "a.tif", LAYERS[:, 0], photometric="miniswhite")
    found = json.loads(command(tmp_path, "a.tif --stored --conductivity --json"))
    np.testing.assert_allclose(found["conductivity"], np.diag([2.5, 1.6]), atol=1e-4)
    np.testing.assert_allclose(found["tortuosity"], [1, 2.5 / 1.6], rtol=1e-4)
    np.testing.assert_allclose(found["formation_factor"], [1.6, 2.5], rtol=1e-4)
    printed = command(tmp_path, "a.tif --no-stored --phases 254=1,251=0 --conductivity")
    assert "porosity: 0.5" in printed and "tortuosity: [1, inf]" in printed
    assert nh.__version__ in command(tmp_path, "--version")
