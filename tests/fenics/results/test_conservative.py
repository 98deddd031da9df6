"""The conservative flux, against its own divergence in DOLFINx and against finite volumes."""

import math

import meshio
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from ufl import dx

import nhcsr_fenics as nh
from tests.support import extrapolated, stated
from tests.support.extrapolated import face_flows, flow, pores
from tests.support.plain import random_medium, rock
from tests.support.stated import by_cell, cell_values, discharge, gathered, largest, solved
from training import finite_volumes as volumes

SPE10 = (60 * 6.096, 220 * 3.048)


def imbalance(q, source=0.0):
    domain = q.function_space.mesh
    return largest(by_cell(ufl.div(q) - source, domain))


@pytest.mark.parallel
@pytest.mark.parametrize("shape", [(16, 24), (4, 8, 12)])
@pytest.mark.parametrize("r", [1, 2, math.inf])
@pytest.mark.parametrize("drive", [0.0, 5.0])
def test_a_uniform_flow_along_and_through_dirichlet_regions(shape, r, drive):
    def linear(x, y, *_):
        return 1 - x + 2 * y

    def problem(s):
        s.L = s.constant(drive) * (s.v.dx(0) + s.v.dx(1)) * dx
        s.fix(linear, where=lambda *x: np.abs(np.array(x) - 0.5).max(0) < 0.26)
        s.fix(linear)

    A, dim = np.full(shape, 3.0), len(shape)
    script, u_h = solved(problem, A, (4,) * dim, size=(2, 1, 0.5)[:dim])
    u = nh.correct(u_h, A, 3, r=r, tol=None if r == math.inf else 1e-9, **script.forms)
    expected = [drive + 1.5, drive - 6, 0][:dim]
    assert np.abs(cell_values(nh.flux(u, conservative=True)) - expected).max() < 0.01


@pytest.mark.parallel
def test_a_gap_of_one_cell_between_two_conditions():
    def problem(s):
        s.fix(1.0, where=lambda x, y: x < 0.76)
        s.fix(0.0, "right")

    A = np.tile(random_medium(4)[:, :1], 4)
    script, u_h = solved(problem, A, (4, 4))
    q = nh.flux(nh.correct(u_h, A, 1, r=1, **script.forms), conservative=True)
    assert discharge(q, "right") == pytest.approx(4 * A.mean())


@pytest.mark.parallel
@pytest.mark.parametrize(
    "A",
    [
        random_medium(32, contrast=1e4),
        rock((32, 48), contrast=1e8),
        1 / rock(32, contrast=1e8),
        pores((48, 32), 0.75),
        1.0 * (np.random.default_rng(0).random((32, 32)) < 0.75),
        pores((12, 16, 20)),
        random_medium((16, 16, 16)),
    ],
    ids=lambda A: f"{A.shape}",
)
@pytest.mark.parametrize("r", [1, 2, math.inf])
@pytest.mark.filterwarnings("ignore:with a finite r")
def test_every_cell_balances_and_the_solid_takes_nothing(A, r):
    q = nh.flux(flow(A, 2, r=r), conservative=True)
    rate = discharge(q, "right")
    assert imbalance(q) < 1e-10 * rate
    assert discharge(q, "left") == pytest.approx(-rate, rel=1e-9)
    assert abs(discharge(q, "top")) < 1e-12 * rate
    if not A.min():
        solid = stated.Script(A, q.function_space.mesh).image(1.0 * (A == 0))
        assert largest(by_cell(solid * ufl.inner(q, q), q.function_space.mesh)) < 1e-28
    if r == math.inf or A.min():
        assert rate == pytest.approx(
            A.mean() / nh.tortuosity(A, r=r, pixel_size=1 / np.array(A.shape[::-1])), rel=0.01
        )


@pytest.mark.parametrize("r", [None, math.inf])
@pytest.mark.parametrize(
    "problem",
    [p for p in stated.SUPPORTED if p not in (stated.fixed_inside, stated.one_node)],
)
def test_stated_problems_balance_their_sources(problem, r):
    A = rock(32, contrast=10.0)
    script, u_h = solved(problem, A, (8, 8))
    u = nh.correct(u_h, A, 4 if r else 16, r=r, **script.forms)
    q = nh.flux(u, conservative=True)

    fine, reference = solved(problem, A, (128, 128))
    of_u = ufl.action(fine.a, reference)
    cells = fem.functionspace(fine.mesh, ("DG", 0))
    volume = ufl.Form([i for i in (fine.L - of_u).integrals() if i.integral_type() == "cell"])
    b = fem.Function(cells)
    test = {fine.v: ufl.TestFunction(cells)}
    fem.assemble_vector(b.x.array, fem.form(ufl.replace(volume, test)))
    found = fem.Function(fem.functionspace(q.function_space.mesh, ("DG", 0)))
    own = by_cell(ufl.div(q), q.function_space.mesh)
    found.x.array[: len(own)] = own
    expected, found = (volumes.coarsened(v := gathered(w), (32, 32)) * v.size for w in (b, found))
    scale = np.abs(expected).max() + 1e-6 * 32**2
    assert np.abs(found - expected).max() < 0.05 * scale
    mean = volumes.coarsened(np.moveaxis(gathered(nh.flux(u)), -1, 0), (8, 8))
    ours = volumes.coarsened(np.moveaxis(cell_values(q), -1, 0), (8, 8))
    # The lowest order leaves out how a flow is spread over a face.
    assert np.linalg.norm(ours - mean) <= 0.1 * np.linalg.norm(mean) + 1e-9


@pytest.mark.parallel
@pytest.mark.parametrize("r", [None, math.inf])
def test_robin_sides_inflows_and_inner_conditions_carry_their_rates(r):
    def problem(s):
        s.a += s.constant(20.0) * s.u * s.v * s.ds("right")
        s.L = s.constant(3.0) * s.v * s.ds("left")
        s.fix(0.5, where=lambda x, y: (abs(x - 0.5) < 0.126) & (abs(y - 0.5) < 0.126))

    A = rock(32, contrast=10.0)
    script, u_h = solved(problem, A, (8, 8))
    q = nh.flux(nh.correct(u_h, A, 16, r=r, **script.forms), conservative=True)
    fine, reference = solved(problem, A, (128, 128))
    assert discharge(q, "left") == pytest.approx(-3, rel=1e-6)
    loss = stated.total(20 * reference * fine.ds("right"))
    assert discharge(q, "right") == pytest.approx(loss, rel=0.01)
    x, y = ufl.SpatialCoordinate(q.function_space.mesh)
    outside = ufl.conditional(ufl.max_value(abs(x - 0.5), abs(y - 0.5)) > 0.125, 1, 0)
    assert largest(by_cell(outside * ufl.div(q), q.function_space.mesh)) < 1e-10


@pytest.mark.parametrize("name", [*extrapolated.GENERATED, *extrapolated.SCANS])
def test_against_the_extrapolated_reference(name, request):
    folder = request.getfixturevalue("media") if name in extrapolated.SCANS else None
    A = extrapolated.named(name, folder)
    rate, flux, means = extrapolated.errors(A, math.inf, extrapolated.reference(A))
    assert abs(rate) < 0.01
    assert flux < (0.03 if name in ("Berea", "electrode") else 0.07)
    assert means < 0.015


@pytest.mark.parallel
@pytest.mark.parametrize("dt", [1e-2, 1e-4, 1e-6, 1e-8])
def test_a_short_step_from_a_steady_state_keeps_its_discharge(dt):
    def steady(s):
        s.fix(1.0, "left")
        s.fix(0.0, "right")

    A = random_medium(32) / 100
    script, old = solved(steady, A, (8, 8))
    state = nh.correct(old, A, 16, tol=1e-9, **script.forms)
    script.a += script.u * script.v / script.constant(dt) * dx
    script.L = old * script.v / script.constant(dt) * dx
    script.replace[old] = state
    q = nh.flux(nh.correct(script.solve(), A, 16, **script.forms), conservative=True)
    expected = stated.total(nh.flux(state)[0] * dx)
    assert [-discharge(q, "left"), discharge(q, "right")] == pytest.approx([expected] * 2, rel=0.01)


@pytest.mark.parallel
@pytest.mark.parametrize("index", [1e5, 1e9, 1e14, 1e20])
@pytest.mark.parametrize("r", [1, 4])
def test_a_well_whose_index_holds_its_head(index, r):
    def problem(s):
        well = np.zeros(s.A.shape)
        well[21, 21] = index
        J = s.image(well)
        s.a += J * s.u * s.v * dx
        s.L = J * s.v * dx
        s.fix(0.0, "left")

    A = rock(32, contrast=3.0)
    script, u_h = solved(problem, A, (32, 32))
    q = nh.flux(nh.correct(u_h, A, 1, r=r, **script.forms), conservative=True)
    fine, reference = solved(problem, A, (32 * r, 32 * r))
    on_side = fine.interpolated(lambda x, y: 1.0 * (x < 1e-9))
    expected = -stated.total(fine.k * ufl.inner(ufl.grad(reference), ufl.grad(on_side)) * dx)
    assert discharge(q, "left") == pytest.approx(expected, rel=0.01)


@pytest.mark.parallel
def test_it_is_exported_at_the_cells_midpoints(folder):
    u = flow(np.full((8, 8), 3.0))
    nh.write_xdmf(folder / "q.xdmf", nh.flux(u, conservative=True), nh.cell_means(u))
    written = meshio.read(folder / "q.xdmf").cell_data
    assert np.abs(written["flux"][0] - [3, 0, 0]).max() < 1e-4
    assert written["u_mean"][0].mean() == pytest.approx(0.5)


def through_faces(q, shape, size):
    """The flows through the faces across y and across x of a serial mesh of that shape."""
    domain = q.function_space.mesh
    linear = fem.Function(fem.functionspace(domain, ("DG", 1, (2,))))
    linear.interpolate(q)
    x = linear.function_space.tabulate_dof_coordinates()[linear.function_space.dofmap.list, :2]
    at = np.rint(x / size * shape[::-1]).astype(int)
    cell = np.broadcast_to(at.min(1, keepdims=True), at.shape)
    values = linear.x.array.reshape(-1, 2)[linear.function_space.dofmap.list]
    across_y, across_x = np.zeros((shape[0] + 1, shape[1])), np.zeros((shape[0], shape[1] + 1))
    across_y[at[..., 1], cell[..., 0]] = values[..., 1] * size[0] / shape[1]
    across_x[cell[..., 1], at[..., 0]] = values[..., 0] * size[1] / shape[0]
    return across_y, across_x


def travel_times(across_y, across_x, count=400):
    """Pollock's method, for particles that share the inflow on the left. The volume is 1."""
    inflow = np.append(0, np.cumsum(across_x[:, 0]))
    times = []
    for start in np.interp(
        (np.arange(count) + 0.5) / count * inflow[-1], inflow, range(len(inflow))
    ):
        cell, at, time = np.array([int(start), 0]), np.array([start % 1, 0.0]), 0.0
        while cell[1] < across_y.shape[1]:
            j, i = cell
            low = np.array([across_y[j, i], across_x[j, i]])
            slope = np.array([across_y[j + 1, i], across_x[j, i + 1]]) - low
            slope[np.abs(slope) < 1e-9 * np.abs(low).max()] = 1e-9 * np.abs(low).max()
            speed = low + slope * at
            with np.errstate(all="ignore"):
                exits = np.log((low + slope * (speed > 0)) / speed) / slope
            axis = np.nanargmin(np.where(speed != 0, exits, np.nan))
            assert np.isfinite(exits[axis]), "a particle has stranded"
            at = (at + speed * np.expm1(slope * exits[axis]) / slope).clip(0, 1)
            at[axis] = speed[axis] < 0
            cell[axis] += 1 if speed[axis] > 0 else -1
            time += exits[axis]
        times.append(time)
    return np.array(times) / (len(across_x) * across_y.shape[1])


def test_travel_times_and_a_tracer_in_spe10(media):
    A = nh.read_coefficient(media / "spe10.npy")
    fine = volumes.Volumes(volumes.refined(A, (2, 4)), (1,))
    expected = np.median(travel_times(*face_flows(fine, fine.flow().u), 100))

    q = nh.flux(flow(A, size=SPE10, r=math.inf), conservative=True)
    across_y, across_x = through_faces(q, A.shape, SPE10)
    assert np.median(travel_times(across_y, across_x, 100)) == pytest.approx(expected, rel=0.1)

    number = np.arange(A.size).reshape(A.shape)
    low = np.append(number[:-1], number[:, :-1])
    high = np.append(number[1:], number[:, 1:])
    flows = np.append(across_y[1:-1], across_x[:, 1:-1])
    upwind = np.where(flows > 0, low, high)
    K = scipy.sparse.coo_array(
        (np.append(flows, -flows), (np.append(low, high), np.tile(upwind, 2))), (A.size,) * 2
    )
    storage = across_x[:, 0].sum() / A.size  # One step passes one volume through.
    diagonal, b = np.full(A.shape, storage), np.zeros(A.shape)
    diagonal[:, -1] += across_x[:, -1]
    b[:, 0] = across_x[:, 0]
    step, c = scipy.sparse.linalg.factorized((K + scipy.sparse.diags(diagonal.ravel())).tocsc()), 0
    for _ in range(50):
        c = step(storage * c + b.ravel())
        assert c.min() > -1e-9 and c.max() < 1 + 1e-9
    assert c.max() > 1 - 1e-9


def test_the_dissipation():
    A = random_medium(32)
    u = flow(A, 2, r=math.inf)
    q = nh.flux(u, conservative=True)
    dissipation = -stated.total(ufl.inner(q, ufl.grad(u)) * dx)
    assert dissipation == pytest.approx(volumes.conductivity(A), rel=0.01)
