"""Time steps on samples and means, against closed forms and against much finer blocks."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import dot, dx, grad

import nhcsr_fenics as nh
from tests.support.stated import discharge, gathered, total
from training.smooth import evaluate, media, testing_media

pytestmark = pytest.mark.filterwarnings("ignore:.*layers (much )?thinner")
KINDS = ["samples", "means"]
END = 5e-3
DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}
HOLES = testing_media.foam(np.random.default_rng(0), 2, 32, 5.0)


def scanned(worse, kind):
    return evaluate.scans(media.Material([HOLES], [worse, 1.0]), (32, 32))[kind]


def cosine(x):
    return np.cos(4 * np.pi * x[0])


def front(x):
    return 1.0 * (x[0] < 0.47)


def states(A, start, steps, capacity=lambda x: 1.0, stored=lambda old: old, bcs=lambda V: []):
    """Yield the implicit Euler steps of capacity * du/dt = div(A grad u), up to `END`."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    rate = capacity(ufl.SpatialCoordinate(domain)) * steps / END
    a = rate * u * v * dx + nh.coefficient(domain, A) * dot(grad(u), grad(v)) * dx
    forms = {"a": a, "L": rate * stored(old) * v * dx, "bcs": bcs(V)}
    corrector = nh.Corrector(V, A, 8, r=math.inf, **forms)
    u_h = LinearProblem(**forms, petsc_options_prefix="step_", petsc_options=DIRECT).solve()
    state = start
    for _ in range(steps):
        state = corrector(u_h, replace={old: state})
        yield state


def amplitude(u):
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    return 2 * total(u * ufl.cos(4 * np.pi * x[0]) * dx)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "form",
    [{}, {"capacity": lambda x: 1 + 1e-3 * x[1]}, {"stored": lambda old: ufl.max_value(old, -2)}],
)
@pytest.mark.parametrize("steps", [10, 80])
def test_a_cosine_decays_at_its_rate(kind, form, steps):
    *_, u = states(scanned(0.999, kind), cosine, steps, **form)
    exact = (1 + (4 * np.pi) ** 2 * END / steps) ** -steps
    assert amplitude(u) == pytest.approx(exact, rel=0.02)  # Bilinear cells alone lose 1.3%.


@pytest.mark.parallel
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("worse", [0, 0.03])
def test_steps_converge_to_what_far_finer_blocks_give(kind, worse):
    material = media.Material([HOLES], [worse, 1.0])
    fine = material.at(media.centres([192] * 2, [1 / 6] * 2, [0, 0]))

    def moment(A, steps):
        *_, u = states(A, cosine, steps)
        x = ufl.SpatialCoordinate(u.function_space.mesh)
        return total(nh.flux(u)[0] * ufl.sin(4 * np.pi * x[0]) * dx)

    few, more, most = (moment(scanned(worse, kind), steps) for steps in (4, 16, 64))
    assert (few - more) / (more - most) == pytest.approx(4, rel=0.25)
    assert few == pytest.approx(moment(fine, 4), rel=0.03)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", KINDS)
def test_a_front_keeps_its_mass_and_its_bounds(kind):
    scan = scanned(0, kind)
    masses = []
    for u in states(scan, front, 40):
        means = gathered(nh.cell_means(u)).reshape(32, 2, 32, 2).mean((1, 3))
        assert -1e-6 < means.min() < means.max() < 1 + 1e-6
        masses.append((means * scan.values).sum())
    assert masses == pytest.approx([masses[0]] * 40, rel=1e-4)


@pytest.mark.parallel
def test_the_conservative_flux_brings_what_a_step_stores():
    def warm_left(V):
        dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        return [fem.dirichletbc(1.0, dofs, V)]

    *_, before, after = states(scanned(0.01, "means"), cosine, 4, bcs=warm_left)
    stored = total((nh.cell_means(after) - nh.cell_means(before)) * dx) * 4 / END
    assert -discharge(nh.flux(after, conservative=True), "left") == pytest.approx(stored, rel=1e-3)
