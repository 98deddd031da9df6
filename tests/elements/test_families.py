"""What holds for every family of elements: patch tests, layered media, and conservation."""

import numpy as np
import pytest

from nhcsr_fenics.grid.cell import corners
from nhcsr_fenics.grid.piecewise import Piecewise
from nhcsr_fenics.grid.points import Points
from nhcsr_fenics.runtime.diagnostics import TrainingRangeWarning
from tests.support.small_elements import discretised, falling_sides

SHAPES = {2: (6, 6), 3: (3, 3, 3)}
CASES = [(family, dim) for family in ("q1", "gated", "smooth", "graded") for dim in (2, 3)]
CASES.append(("lifted", 2))
every_family = pytest.mark.parametrize(("family", "dim"), CASES)


def random_medium(dim, seed):
    """Draw pixels of three phases, with a contrast of 100."""
    values = np.random.default_rng(seed).choice([0.01, 0.2, 1.0], SHAPES[dim])
    values.flat[:2] = 0.01, 1.0
    return values


@every_family
def test_a_uniform_medium_reproduces_a_linear_field(family, dim):
    case = discretised(family, np.ones(SHAPES[dim]), falling_sides(dim, 1, range(2 * dim)))
    u = case.solve()
    np.testing.assert_allclose(u[case.grid.inner], 1 - case.coordinates()[1], atol=1e-5)
    assert case.energy(u) == pytest.approx(1, rel=1e-5)
    decoded = case.decode(u)
    x = np.indices(decoded.shape)[1] / (decoded.shape[1] - 1)
    np.testing.assert_allclose(decoded, 1 - x, atol=1e-5)


@every_family
@pytest.mark.parametrize("flow_axis", [0, 1], ids=["series", "parallel"])
def test_layers_conduct_as_resistors_do(family, dim, flow_axis):
    layers = np.array([1.0, 0.05, 0.4, 0.4, 1.0, 0.01])[: SHAPES[dim][0]]
    values = layers[np.indices(SHAPES[dim])[0]]
    case = discretised(family, values, falling_sides(dim, flow_axis))
    expected = layers.mean() if flow_axis else 1 / (1 / layers).mean()
    # The lifted network has learned layers. The other families have them in closed form.
    tolerance = 2e-3 if family == "lifted" else 1e-4
    assert case.energy(case.solve()) == pytest.approx(expected, rel=tolerance)


@every_family
@pytest.mark.parametrize("seed", range(3))
def test_the_matrix_has_only_the_constants_as_its_null_space(family, dim, seed):
    matrix = discretised(family, random_medium(dim, seed), falling_sides(dim, 0)).matrix()
    eigenvalues = np.linalg.eigvalsh(matrix)
    assert abs(eigenvalues[0]) < 1e-12 * eigenvalues[-1]
    assert eigenvalues[1] > 1e-9 * eigenvalues[-1]


@every_family
def test_a_random_medium_lies_within_the_wiener_bounds(family, dim):
    values = random_medium(dim, 3)
    case = discretised(family, values, falling_sides(dim, 0))
    assert 1 / (1 / values).mean() < case.energy(case.solve()) < values.mean()


@pytest.mark.parametrize(("family", "dim"), [case for case in CASES if case[0] != "q1"])
def test_each_cells_load_weights_sum_to_one(family, dim):
    elements = discretised(family, random_medium(dim, 4), falling_sides(dim, 0)).elements
    np.testing.assert_allclose(elements.weights[elements.diffusion.classes].sum(-1), 1, atol=1e-5)


@every_family
def test_the_load_adds_up_to_the_sources_and_inflows(family, dim):
    rng = np.random.default_rng(5)
    f = rng.random(SHAPES[dim])
    case = discretised(
        family,
        random_medium(dim, 5),
        falling_sides(dim, 0, inflow=0.3),
        source=[Piecewise(f)],
        drive=[[Piecewise(rng.random(SHAPES[dim]))] for _ in range(dim)],
        points=Points(rng.random((2, dim)), np.array([2.0, -0.5])),
    )
    expected = f.mean() + 0.3 * (2 * dim - 2) + 1.5
    assert case.load.nodal.sum() / case.grid.unit == pytest.approx(expected, rel=1e-6)


@every_family
@pytest.mark.parametrize("c", [0.0, 7.0])
def test_inflows_balance_in_each_cell_and_at_each_free_node(family, dim, c):
    rng = np.random.default_rng(6)
    case = discretised(
        family,
        random_medium(dim, 6),
        falling_sides(dim, 0, inflow=0.3, transfer=2.0),
        source=[Piecewise(rng.random(SHAPES[dim]))],
        reaction=[Piecewise.constant(c, dim)],
        drive=[[Piecewise(rng.random(SHAPES[dim]))] for _ in range(dim)],
    )
    grid = case.grid
    inflows = case.inflows(case.solve())
    tolerance = 1e-5 * np.abs(inflows.at_corners).max()

    at_nodes = grid.field()
    for k, corner in enumerate(corners(dim)):
        at_nodes[grid.at(corner)] += inflows.at_corners[..., k]
    np.testing.assert_allclose(at_nodes[~inflows.fixed], 0, atol=tolerance)

    in_cells = inflows.at_corners.sum(-1) + inflows.source
    for side, (through, _) in inflows.on_sides.items():
        np.moveaxis(in_cells, side // 2, 0)[-(side % 2)] += through
    np.testing.assert_allclose(in_cells, 0, atol=tolerance)


@pytest.mark.parametrize("family", ["q1", "gated", "graded"])
def test_a_source_in_a_sealed_cluster_is_refused(family):
    values = np.ones((6, 6))
    values[1:4, 1:4] = 0
    values[2, 2] = 1
    with pytest.raises(ValueError, match="sealed cluster"):
        discretised(family, values, falling_sides(2, 0), source=[Piecewise.constant(1.0, 2)])


@pytest.mark.parametrize("family", ["q1", "gated", "graded"])
def test_a_flow_through_a_sample_leaves_out_the_clusters_that_do_not_span_it(family):
    values = np.zeros((6, 6))
    values[:, :2] = values[:3, 4] = 1
    case = discretised(family, values, falling_sides(2, 0), through=0)
    assert case.operator.active.mean() == pytest.approx(1 / 3)
    assert case.energy(case.solve()) == pytest.approx(1 / 3, rel=1e-4)


def test_lifted_elements_know_pixels_that_are_longer_than_they_were_trained_for():
    values = random_medium(2, 7)
    for size, is_trained in (((1.0, 1.0), True), ((1.0, 6.0), False)):
        case = discretised("lifted", values, falling_sides(2, 0), size=size)
        assert case.elements.is_trained == is_trained


def test_smooth_elements_doubt_pixels_that_are_longer_than_they_were_trained_for():
    values = random_medium(2, 7)
    assert not discretised("smooth", values, falling_sides(2, 0)).elements.doubt()
    doubt = discretised("smooth", values, falling_sides(2, 0), size=(1.0, 6.0)).elements.doubt()
    assert doubt.kind is TrainingRangeWarning
    assert "trained" in doubt.message


def test_gated_elements_give_a_checkerboard_its_geometric_mean():
    # By Keller's duality, a square of 2 x 2 fields between closed sides conducts sqrt(a b).
    values = np.kron([[1.0, 0.04], [0.04, 1.0]], np.ones((8, 8)))
    case = discretised("gated", values, falling_sides(2, 0))
    assert case.energy(case.solve()) == pytest.approx(0.2, rel=0.01)


@pytest.mark.parametrize("family", ["q1", "graded"])
def test_a_full_tensor_passes_the_patch_test(family):
    tensor = {(0, 0): np.array(2.0), (1, 1): np.array(0.5), (0, 1): np.array(0.6)}
    case = discretised(family, np.ones((3, 3)), falling_sides(2, 0, range(4)), anisotropy=tensor)
    y, x = case.coordinates()
    u = case.grid.field(y + 2 * x)
    energy = case.operator.diffusion.form(u, u)
    assert energy == pytest.approx(2.0 + 2 * 0.6 * 2 + 0.5 * 4, rel=1e-5)
