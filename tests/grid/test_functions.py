"""Piecewise polynomials and nodal fields: evaluation, interpolation and exact integration."""

import functools

import numpy as np
import pytest
import scipy

from nhcsr_fenics.grid.boundary import Trace
from nhcsr_fenics.grid.box import Box, Scattered, as_points
from nhcsr_fenics.grid.cell import Setting, conductances, extend, pairs
from nhcsr_fenics.grid.fields import Analytic, Product, formula
from nhcsr_fenics.grid.grading import Grading, cellwise
from nhcsr_fenics.grid.grid import Grid
from nhcsr_fenics.grid.interpolation import resampled
from nhcsr_fenics.grid.nodal import NodalField, Weighted
from nhcsr_fenics.grid.piecewise import Piecewise, gauss_points
from nhcsr_fenics.grid.points import Points
from nhcsr_fenics.grid.sampling import Sampler
from nhcsr_fenics.grid.variable_coefficient import VariableCoefficient
from nhcsr_fenics.media.image import Image
from nhcsr_fenics.runtime.mpi import MPI

COMM = MPI.COMM_WORLD


def nodes_of(cells):
    return [np.linspace(0, 1, n + 1) for n in cells]


def centres_of(cells):
    return [(np.arange(n) + 0.5) / n for n in cells]


def scipy_interpolant(values, axes):
    nodes = nodes_of(np.subtract(values.shape, 1))
    return scipy.interpolate.interpn(nodes, values, as_points(axes))


def block_means(values, shape):
    runs = [k for n, m in zip(shape, values.shape, strict=True) for k in (n, m // n)]
    return values.reshape(runs).mean(tuple(range(1, len(runs), 2)))


def split(values, counts):
    return np.kron(values, np.ones(counts))


def nodal_field(grid, values):
    u = grid.field(values[grid.strips.nodes])
    grid.exchange(u)
    return NodalField(grid, u)


def x2y(cells):
    """The function x^2 y, which three Gauss points a cell hold exactly."""
    y, x = (gauss_points(range(n), 3) / n for n in cells)
    return Piecewise(np.outer(y, x**2), 3)


@pytest.mark.parametrize("seed", range(6))
def test_cell_means_are_exact_between_grids_that_do_not_nest(seed):
    rng = np.random.default_rng(seed)
    source, target = map(tuple, rng.integers(1, 7, (2, 2 + seed % 2)).tolist())
    values = rng.random(source)
    expected = block_means(split(values, target), target)
    np.testing.assert_allclose(Piecewise(values).projected(target), expected)


def test_a_polynomial_survives_projection_evaluation_and_differentiation():
    function = x2y((3, 4))
    np.testing.assert_allclose(function.projected((5, 2), 3), x2y((5, 2)).values)
    y, x = np.random.default_rng(0).random((2, 9))
    np.testing.assert_allclose(function.at([y, x]), np.outer(y, x**2))
    np.testing.assert_allclose(function.at(Scattered(np.column_stack([y, x]))), y * x**2)
    np.testing.assert_allclose(function.derivative(1).at([y, x]), np.outer(y, 2 * x))


def test_loads_are_the_integrals_against_the_hat_functions():
    def integrals(power, n):
        def integrand(t):
            return t**power * (1 - np.abs(n * t - np.arange(n + 1))).clip(min=0)

        return scipy.integrate.quad_vec(integrand, 0, 1, points=np.arange(1, n) / n)[0]

    expected = np.outer(integrals(1, 5), integrals(2, 3))
    np.testing.assert_allclose(x2y((3, 4)).load((5, 3)), expected)


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(6))
def test_resampling_agrees_with_scipy(seed):
    rng = np.random.default_rng(seed)
    cells, target_cells = map(tuple, rng.integers(1, 9, (2, 2 + seed % 2)).tolist())
    values = rng.random(np.add(cells, 1))
    grid = Grid.even(COMM, cells)
    target = Grid.even(COMM, target_cells)
    expected = scipy_interpolant(values, nodes_of(target_cells))[target.strips.nodes]
    np.testing.assert_allclose(resampled(nodal_field(grid, values).values, grid, target), expected)


@pytest.mark.parallel
@pytest.mark.parametrize("pixels", [(4, 3), (3, 2, 2)])
def test_means_and_loads_of_a_nodal_field_times_a_weight(pixels):
    rng = np.random.default_rng(0)
    dim = len(pixels)
    coarse = Grid.even(COMM, pixels)
    grid = coarse.divided((2,) * dim)
    rows = slice(coarse.rows.start, coarse.rows.stop)
    values = rng.random(np.add(grid.cells, 1))
    weight = rng.random(pixels)
    field = nodal_field(grid, values)
    term = Weighted(field, weight[rows])

    means = block_means(scipy_interpolant(values, centres_of(grid.cells)), pixels)
    np.testing.assert_allclose(field.mean_on(coarse), means[rows])
    np.testing.assert_allclose(term.projected(pixels, 1, coarse.rows), (weight * means)[rows])

    points = [gauss_points(range(n), 2) / n for n in grid.cells]
    product = Piecewise(scipy_interpolant(values, points) * split(weight, (4,) * dim), 2)
    b = grid.field()
    term.add_load(grid, b)
    expected = product.load(grid.cells)[grid.strips.nodes]
    np.testing.assert_allclose(grid.fold(b)[grid.inner], expected)


@pytest.mark.parallel
def test_a_sampled_formula_has_its_integrals_in_the_cells_and_on_a_side():
    grid = Grid.even(COMM, (4, 6))
    box = Box((0, 1), (2, 4), (2, 3))
    sampler = Sampler(Image(np.ones((2, 3))), box, grid)
    x = Analytic(lambda axes: box.coordinates(axes)[0])
    y = Analytic(lambda axes: box.coordinates(axes)[1])
    term = Product(5.0, [formula(np.square, [x]), y], "f")
    # The mean of x^2 on [1, 4] is 7, and that of y on [0, 2] is 1.
    assert COMM.allreduce(sampler.datum(term).projected((1, 1)).item()) == pytest.approx(35)
    assert sampler.on_side(3, term).projected((1,)).item() == pytest.approx(80)
    with pytest.raises(ValueError, match="f must be finite"):
        sampler.datum(Product(1.0, [formula(np.log, [formula(np.subtract, [y, 0.3])])], "f"))


@pytest.mark.parallel
def test_a_variable_coefficient_is_averaged_over_pixels_and_checked():
    box = Box((0, 0), (1, 1), (2, 2))
    ones = Image(np.ones((2, 2)))

    def on_pixels(shift):
        product = Product(1.0, [Analytic(lambda axes: shift + axes[1] ** 2)], "a")
        coefficient = VariableCoefficient(
            [np.eye(2)], [product], ones, box, (2, 2), None, False, lambda: None
        )
        return coefficient.on_pixels(COMM, (3, 4))

    expected = 1 + np.diff(np.linspace(0, 1, 5) ** 3) * 4 / 3
    np.testing.assert_allclose(on_pixels(1).A[...], np.tile(expected, (3, 1)))
    with pytest.raises(ValueError, match="negative at x"):
        on_pixels(-0.5)


@pytest.mark.parallel
def test_cells_share_a_point_source_as_they_conduct():
    A = np.array([[1.0, 3.0], [0.0, 4.0]])
    grid = Grid.even(COMM, (2, 2))
    cells, _, rates = Points(np.array([[0.5, 0.5]]), np.array([16.0])).in_cells(grid, Image(A))
    totals = np.zeros(grid.local_cells)
    np.add.at(totals, cells, rates)
    np.testing.assert_allclose(totals, 2 * A[grid.rows.start : grid.rows.stop])


def test_a_trace_keeps_its_degree_and_its_single_dirichlet_nodes():
    trace = Trace(np.linspace(0, 1, 7) ** 2, np.arange(7) == 2, degree=2)
    np.testing.assert_allclose(trace.values_on((10,)), np.linspace(0, 1, 11) ** 2, atol=1e-14)
    assert np.flatnonzero(trace.fixed_on((10,))).tolist() == [3]


def q1_matrix(lengths):
    """The element matrix of a cell of volume 1, from the matrices of an interval."""
    mass = np.array([[2, 1], [1, 2]]) / 6
    stiffness = np.array([[1, -1], [-1, 1]])
    axes = range(len(lengths))
    factors = [[stiffness / lengths[a] ** 2 if a == b else mass for b in axes] for a in axes]
    return sum(functools.reduce(np.kron, row) for row in factors)


@pytest.mark.parametrize("lengths", [(1.0, 1.0), (0.5, 2.0), (0.5, 0.8, 2.5)])
def test_conductances_are_the_entries_of_the_q1_matrix(lengths):
    expected = -q1_matrix(lengths)[tuple(pairs(len(lengths)).T)]
    np.testing.assert_allclose(conductances(lengths), expected, atol=1e-14)


def test_the_extension_into_a_pixel_solves_the_q1_equations():
    setting = Setting(5, 3, 1.7)
    ring = np.random.default_rng(0).random((4, 6))
    u = extend(ring, setting, source=3.0)
    residual = np.full(u.shape, -3 / 15)
    for j, i in np.ndindex(3, 5):
        cell = np.s_[j : j + 2, i : i + 2]
        residual[cell] += (q1_matrix(setting.cell_lengths) @ u[cell].ravel()).reshape(2, 2)
    np.testing.assert_allclose(residual[1:-1, 1:-1], 0, atol=1e-12)
    np.testing.assert_array_equal(u[[0, -1]], ring[[0, -1]])


def test_a_grading_is_geometric_and_integrates_a_line_exactly():
    grading = Grading.geometric(5, 0.1, 0.0)
    np.testing.assert_allclose(grading.widths, [0.1, 0.2, 0.4, 0.2, 0.1])
    x = gauss_points(range(6), 2) / 3
    integrals = cellwise([grading.densities(3)], x) / grading.parts
    np.testing.assert_allclose(integrals, np.diff(grading.nodes(2) ** 2 / 2))
