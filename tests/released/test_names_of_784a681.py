"""Every name, argument and flag that the release 784a681 documented, called as it was."""

from mpi4py import MPI

import meshio
import numpy as np
from dolfinx import fem
from PIL import Image

import nhcsr_fenics as nh
from tests.support.launch import launch
from tests.support.plain import FLOW, Case, distance, nodal, rock

A = rock(16)


def test_reading(tmp_path):
    np.savez(tmp_path / "a.npz", other=A, stack=np.stack([0 * A, A]))
    options = {"phases": (1, 100), "threshold": 50, "key": "stack", "index": 1, "decimal": None}
    np.testing.assert_array_equal(nh.read_coefficient(path=tmp_path / "a.npz", **options), A)


def test_solving_and_correcting():
    case = Case(A, f=2.0, dirichlet=FLOW, high=(2, 2))
    u_h = nh.solve_coarse(A=A, cells=(4, 4), f=2.0, comm=MPI.COMM_WORLD, size=2.0, dirichlet=FLOW)
    V_h, fine = u_h.function_space, case.solve(32)
    a = nh.coefficient(mesh=V_h.mesh, A=A, degree=1)
    assert distance(nodal(case.solve_in(V_h, a)), nodal(u_h)) < 1e-10

    shared = {"bcs": case.conditions(V_h), "model": "lifted", "device": "cpu"}
    shared["V"] = fine.function_space
    corrector = nh.Corrector(V_h=V_h, A=A, alpha=8, **shared)
    assert corrector.V is fine.function_space
    for u in (
        nh.correct(u_h=u_h, A=A, alpha=8, f=2.0, tol=1e-7, **shared),
        corrector(u_h, 2.0, 1e-7),
        corrector(u_h=u_h, f=2.0, tol=1e-7),
    ):
        assert distance(nodal(u), nodal(fine)) < 1e-6
    assert 0 < corrector.estimate_error(u_h, 2.0) == corrector.estimate_error(u_h=u_h, f=2.0) < 0.03


def test_results(tmp_path):
    options = {"r": 2, "pixel_size": (2, 1), "tol": 1e-6, "comm": MPI.COMM_WORLD, "device": "cpu"}
    K = nh.effective_conductivity(A=np.full((3, 4), 5.0), **options)
    np.testing.assert_allclose(K, 5 * np.eye(2), atol=1e-5)

    u = nh.solve_coarse(A, 4)
    q = nh.flux(u=u, A=A)
    assert isinstance(q, fem.Function)
    nh.write_xdmf(path=tmp_path / "one.xdmf", u=u, A=A)
    nh.write_xdmf(tmp_path / "two.xdmf", u, q)
    series = nh.TimeSeries(path=tmp_path / "series.xdmf", A=A)
    series.write(t=0.0, u=u)
    series.write(1.0, u, q)
    nh.plot(u, q, A=A, path=tmp_path / "u.png", titles=["u", "q"], banded=True)
    assert set(meshio.read(tmp_path / "one.xdmf").cell_data) == {"A"}
    assert set(meshio.read(tmp_path / "two.xdmf").cell_data) == {"flux"}
    assert (tmp_path / "series.00001.h5").exists() and Image.open(tmp_path / "u.png").width > 500


def test_the_commands_flags(tmp_path):
    np.savez(tmp_path / "a.npz", other=A, stack=np.stack([0 * A, A]))
    flags = (
        "a.npz --output u.xdmf --picture u.png --phases 1,100 --threshold 50 --key stack --index 1 "
        "--decimal . --flow y --size 2,2 --cells 4,4 --alpha 8 --tol 1e-7 --model lifted "
        "--device cpu"
    )
    entry = "import sys; from nhcsr_fenics.command import main; sys.exit(main())"
    launch("-c", entry, *flags.split(), cwd=tmp_path)
    read = meshio.read(tmp_path / "u.xdmf")
    u = read.point_data["u"][np.lexsort(read.points.T)].reshape(33, 33)
    assert distance(u, nodal(Case(A, f=0.0, dirichlet={"bottom": 1, "top": 0}).solve(32))) < 1e-6
