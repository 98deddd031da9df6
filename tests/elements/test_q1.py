"""Q1 elements against a textbook assembly from Kronecker products."""

import functools

import numpy as np
import pytest

from nhcsr_fenics.grid.piecewise import Piecewise
from tests.support.small_elements import discretised, falling_sides

MASS = np.array([[2.0, 1.0], [1.0, 2.0]]) / 6
STIFFNESS = np.array([[1.0, -1.0], [-1.0, 1.0]])
SLOPE_TIMES_VALUE = np.array([[-1.0, -1.0], [1.0, 1.0]]) / 2


def assemble(weights, factors):
    """Sum over the cells their weight times the Kronecker product of one 2 x 2 matrix per axis."""
    shape = np.add(weights.shape, 1)
    numbers = np.arange(shape.prod()).reshape(shape)
    element = functools.reduce(np.kron, factors)
    matrix = np.zeros((numbers.size, numbers.size))
    for cell in np.ndindex(weights.shape):
        nodes = numbers[tuple(slice(k, k + 2) for k in cell)].ravel()
        matrix[np.ix_(nodes, nodes)] += weights[cell] * element
    return matrix


def mass(weights):
    return assemble(weights, [MASS / n for n in weights.shape])


def stiffness(weights, i, j):
    """Integrate the weights times du/dx_i dv/dx_j."""
    factors = [MASS / n for n in weights.shape]
    if i == j:
        factors[i] = STIFFNESS * weights.shape[i]
    else:
        factors[i] = SLOPE_TIMES_VALUE
        factors[j] = SLOPE_TIMES_VALUE.T
    return assemble(weights, factors)


def side_mass(shape, side):
    axis, end = divmod(side, 2)
    on_side = np.indices(shape)[axis] == end * (shape[axis] - 1)
    factors = [MASS / n for n in shape]
    factors[axis] = np.diag([1.0 - end, end])
    return assemble(on_side, factors)


@pytest.mark.parametrize("shape", [(4, 5), (7, 2), (2, 3, 4)])
@pytest.mark.parametrize("seed", range(3))
def test_matrix_and_load_are_those_of_the_weak_form(shape, seed):
    dim = len(shape)
    A, c, f = np.random.default_rng(seed).uniform(0.1, 1, (3, *shape))
    sides = falling_sides(dim, 0, inflow=0.3, transfer=2.0)
    case = discretised("q1", A, sides, source=[Piecewise(f)], reaction=[Piecewise(c)])
    on_sides = sum(side_mass(shape, side) for side in range(2, 2 * dim))
    expected = sum(stiffness(A, i, i) for i in range(dim)) + mass(c) + 2.0 * on_sides
    np.testing.assert_allclose(case.matrix() / case.grid.unit, expected, atol=1e-12)
    load = case.load.nodal[case.grid.inner].ravel() / case.grid.unit
    np.testing.assert_allclose(load, (mass(f) + 0.3 * on_sides).sum(1), atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_a_tensor_on_each_pixel_is_integrated_exactly(seed):
    A, ratio, skew = np.random.default_rng(seed).uniform(0.2, 0.9, (3, 4, 5))
    tensor = {(0, 0): ratio, (1, 1): 1 / ratio, (0, 1): skew}
    case = discretised("q1", A, falling_sides(2, 0), anisotropy=tensor)
    entries = tensor | {(1, 0): skew}
    expected = sum(stiffness(A * entry, i, j) for (i, j), entry in entries.items())
    np.testing.assert_allclose(case.matrix(), expected, atol=1e-12)
