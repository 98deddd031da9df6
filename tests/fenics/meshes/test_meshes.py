"""Reading the coarse mesh and building the fine one, on any number of ranks."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh

import nhcsr_fenics as nh
from tests.support.plain import (
    FLOW,
    QUADS,
    TRIANGLES,
    Case,
    distance,
    from_nodal,
    integral,
    nodal,
    resampled,
    rock,
)

pytestmark = pytest.mark.parallel
WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
A = rock((36, 48))
CASE = Case(A, dirichlet=FLOW, low=(-1.0, 2.0), high=(3.0, 5.0))


def corrected(case, cells=(12, 9), alpha=16, **arguments):
    return nodal(nh.correct(case.solve(cells, "arithmetic"), case.A, alpha, **arguments))


def assert_same(values, expected, tolerance=1e-5):
    np.testing.assert_allclose(values, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("alpha", [0.1, 1, 4, 7.3, 16])
def test_ranks_agree_with_one(alpha):
    assert_same(corrected(CASE, alpha=alpha), corrected(CASE.but(comm=SELF), alpha=alpha))


def test_the_paper_model_agrees_too():
    A = rock(64)
    fields = [
        nh.correct(nh.solve_coarse(A, 16, comm=comm), A, 10, model="paper")
        for comm in (WORLD, SELF)
    ]
    assert_same(*map(nodal, fields))


@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_any_order_of_cells_and_nodes(ghosts):
    rng, (ny, nx) = np.random.default_rng(0), (9, 12)
    number = rng.permutation((ny + 1) * (nx + 1)).reshape(ny + 1, nx + 1)
    x = np.empty((number.size, 2))
    x[number] = np.stack(np.meshgrid(np.linspace(-1, 3, nx + 1), np.linspace(2, 5, ny + 1)), -1)
    boxes = [
        np.rot90(number[j : j + 2, i : i + 2], rng.integers(4)).ravel()
        for j, i in np.ndindex(ny, nx)
    ]
    cells, x = (rng.permutation(boxes), x) if WORLD.rank == 0 else (np.empty((0, 4), int), x[:0])
    domain = CASE.mesh(1).ufl_domain().ufl_coordinate_element()
    shuffled = mesh.create_mesh(
        WORLD, cells, ufl.Mesh(domain), x, mesh.create_cell_partitioner(ghosts, 2)
    )
    u_h = CASE.solve_in(fem.functionspace(shuffled, ("Lagrange", 1)), nh.coefficient(shuffled, A))
    assert_same(nodal(nh.correct(u_h, A, 16)), corrected(CASE))


def test_stale_ghosts_are_not_read_and_not_touched():
    u_h = CASE.solve((12, 9), "arithmetic")
    ghosts = u_h.x.array[u_h.function_space.dofmap.index_map.size_local :]
    ghosts[:] = np.nan
    assert_same(nodal(nh.correct(u_h, A, 16)), corrected(CASE))
    assert np.isnan(ghosts).all()


def test_nodes_off_by_1e_9():
    u_h = CASE.solve((12, 9), "arithmetic")
    x = u_h.function_space.mesh.geometry.x
    x[:, :2] += 1e-9 * np.sin(1e3 * x[:, :2] + 17 * x[:, 1::-1])
    assert_same(nodal(nh.correct(u_h, A, 16)), corrected(CASE))


@pytest.mark.parametrize("pixels", [1, 2, 16])
def test_one_cell_leaves_ranks_with_none(pixels):
    case = Case(rock(16)[:pixels, :pixels])
    u_h = case.but(A=np.ones((1, 1))).solve(1)
    with pytest.raises(ValueError, match=r"1x1 cells.*f="):
        nh.correct(u_h, case.A, 32)
    assert case.errors(nh.correct(u_h, case.A, 32, f=1.0))[1] < 0.02
    assert nodal(nh.correct(nh.solve_coarse(case.A, 1), case.A, 1, f=1.0)).shape == (2, 2)


def test_sub_communicators_work_on_different_media_at_once():
    comm = WORLD.Split(WORLD.rank % 2)
    case = CASE.but(A=rock((36, 48), seed=WORLD.rank % 2))
    assert_same(corrected(case.but(comm=comm)), corrected(case.but(comm=SELF)))
    comm.Free()


@pytest.mark.parametrize(
    ("kind", "degree", "cells"), [(QUADS, 1, (192, 144)), (TRIANGLES, 2, (20, 17))]
)
def test_writes_into_the_users_space(kind, degree, cells):
    V = fem.functionspace(CASE.mesh(cells, kind), ("Lagrange", degree))
    u = nh.correct(CASE.solve((12, 9), "arithmetic"), A, 16, V=V)
    assert u.function_space is V
    expected = resampled(corrected(CASE), nodal(u).shape)
    assert_same(np.append(u.x.array, 1), np.append(from_nodal(V, expected).x.array, 1))


@pytest.mark.parametrize("alpha", [7.3, 16])
def test_dirichlet_values_are_exact_and_ghosts_current(alpha):
    u = nh.correct(nh.solve_coarse(A, (12, 9), dirichlet={"left": 0.1, "right": 0.0}), A, alpha)
    values = nodal(u)
    assert (values[:, 0] == 0.1).all() and (values[:, -1] == 0).all()
    np.testing.assert_array_equal(u.x.array, from_nodal(u.function_space, values).x.array)


@pytest.mark.parametrize("cells", [(12, 9), (5, 2), (1, 1)])
def test_our_mesh_is_an_ordinary_one(cells, folder):
    case = Case(A, high=(4.0, 3.0))
    V = nh.solve_coarse(A, cells, size=case.high).function_space
    domain, (nx, ny) = V.mesh, cells
    domain.topology.create_connectivity(1, 2)
    assert WORLD.allreduce(len(mesh.exterior_facet_indices(domain.topology))) == 2 * (nx + ny)

    def total(form):
        return WORLD.allreduce(fem.assemble_scalar(fem.form(form)))

    assert total(1 * ufl.ds(domain)) == pytest.approx(14)
    steps = case.sampled(fem.functionspace(domain, ("DG", 0)), np.arange(nx * ny).reshape(ny, nx))
    assert total(abs(ufl.jump(steps)) * ufl.dS) == pytest.approx(3 * (nx - 1) + 4 * nx * (ny - 1))

    quadratic = fem.functionspace(domain, ("Lagrange", 2))
    uniform = case.but(A=np.ones((1, 1)))
    ours = uniform.solve_in(quadratic, fem.Constant(domain, 1.0))
    assert distance(nodal(ours), nodal(uniform.solve(cells, degree=2))) < 1e-10

    with io.XDMFFile(WORLD, folder / "mesh.xdmf", "w") as file:
        file.write_mesh(domain)
        file.write_function(steps)
    WORLD.barrier()
    with io.XDMFFile(SELF, folder / "mesh.xdmf", "r") as file:
        assert integral(1.0, file.read_mesh()) == pytest.approx(12)


def test_a_mesh_that_the_user_moved_is_not_handed_out_again():
    nh.solve_coarse(A, 7, size=1.0).function_space.mesh.geometry.x[:] *= 2
    assert integral(1.0, nh.solve_coarse(A, 7, size=1.0).function_space.mesh) == pytest.approx(1)


@pytest.mark.parametrize("image", [A, np.stack([A[:8, :8]] * 7)], ids=["2D", "3D"])
def test_results_have_the_dof_order_of_any_q1_space_on_their_mesh(image):
    u_h = nh.solve_coarse(image, 4, f=0.0, dirichlet=FLOW)
    tall = nh.solve_coarse(image, (3, 2, 65)[-image.ndim :], f=0.0, dirichlet=FLOW)
    for u in (u_h, nh.correct(u_h, image, 3), tall):
        copy = fem.Function(fem.functionspace(u.function_space.mesh, ("Lagrange", 1)))
        copy.x.array[:] = u.x.array
        assert integral((copy - u) ** 2, u.function_space.mesh) == 0
