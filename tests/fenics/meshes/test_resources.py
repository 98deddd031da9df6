"""What meshes cost: they are freed with their last reference, and sizes are refused in time."""

import gc
import weakref

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

import nhcsr_fenics as nh
from nhcsr_fenics.fenics.meshes.cells import cells_of
from tests.support import shapes
from tests.support.launch import launch

WORLD = MPI.COMM_WORLD
MESHES = {
    "quadrilaterals": lambda: mesh.create_unit_square(WORLD, 4, 4, mesh.CellType.quadrilateral),
    "triangles": lambda: mesh.create_unit_square(WORLD, 4, 4),
    "graded": lambda: shapes.moved(mesh.create_unit_square(WORLD, 4, 4), lambda x: x**1.5),
}


@pytest.fixture
def no_collector():
    gc.collect()
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "has_forms"), [*((name, True) for name in MESHES), ("quadrilaterals", False)]
)
def test_a_dropped_mesh_is_freed_without_the_garbage_collector(name, has_forms, no_collector):
    def use():
        A, domain = np.ones((2, 2)), MESHES[name]()
        problem = shapes.Problem(domain, nh.coefficient(domain, A))
        # The values are numbers, since DOLFINx's own `interpolate` leaves a cycle behind.
        for x in (0.0, 1.0):
            dofs = fem.locate_dofs_topological(problem.V, 1, problem.facets(shapes.near(0, x)))
            problem.bcs.append(fem.dirichletbc(x, dofs, problem.V))
        u_h = problem.solve()
        u = nh.correct(u_h, A, 2, **(problem.forms if has_forms else {}))
        nh.flux(u), nh.flux(u, conservative=True), nh.cell_means(u), nh.flux(u_h, A)
        # The last few meshes of boxes are kept on purpose, for the next result.
        meshes = [domain, u.function_space.mesh] if name == "graded" else [domain]
        return list(map(weakref.ref, meshes))

    assert not any(reference() for reference in use())


def dipping(cells, size):
    """A flat layer that sinks along x by five times its thickness."""
    domain = mesh.create_unit_cube(WORLD, *cells, mesh.CellType.hexahedron)
    return shapes.moved(domain, lambda x: (x + 5 * x[:, :1] * [0, 0, 1]) * size)


@pytest.mark.parallel
def test_flat_cells_ask_for_no_finer_grid_than_they_resolve():
    counts = cells_of(dipping((4, 4, 2), (5e4, 5e4, 1))).refined_counts(2)
    assert (counts[1:] >= 8).all() and (counts[1:] <= 16 + 1e-9).all()


MEMORY = """
import re, sys
from mpi4py import MPI
import numpy as np
import nhcsr_fenics as nh
from dolfinx import mesh
from nhcsr_fenics.fenics.meshes.cells import cells_of
from nhcsr_fenics.fenics.results.output import ResultMesh
from nhcsr_fenics.runtime import parallel

kind, dim, n = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])

def make(n):
    if kind == "coarse":
        return nh.solve_coarse(1.0 + np.indices((8,) * dim).sum(0) % 2, n)
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    domain = create(MPI.COMM_WORLD, *[2] * dim, mesh.CellType[kind])
    domain.geometry.x[:] **= 2
    return ResultMesh(cells_of(domain), n / 2).output(None)

def peak():
    return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])

make(4)
before = peak()
make(n)
used = peak() - before
for memory in (0.8 * used, 2 * used):
    parallel.available_memory = lambda: memory
    try:
        make(n)
        print("accepted")
    except ValueError as error:
        print("refused" if "too large" in str(error) else error)
"""


@pytest.mark.parametrize(
    "case",
    [
        "coarse 2 256",
        "coarse 3 36",
        "triangle 2 256",
        "quadrilateral 2 256",
        "tetrahedron 3 32",
        "hexahedron 3 32",
    ],
)
def test_a_size_guard_matches_the_memory_that_is_used(case):
    out, _ = launch("-c", MEMORY, *case.split())
    assert out.split() == ["refused", "accepted"]
