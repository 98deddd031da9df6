"""Any number of ranks gives what one gives, also where some have no part of the problem."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from ufl import dx

import nhcsr_fenics as nh
from tests.support.drawn_forms import corrected, draw
from tests.support.plain import ONE_CELL, distance
from tests.support.stated import cell_values, gathered, solved, total

pytestmark = pytest.mark.parallel


def S(*shape):
    return np.random.default_rng(0).choice([1.0, 100], shape)


@pytest.mark.parametrize("seed", range(10))
def test_drawn_problems(seed):
    drawn = draw(seed, thin=True)
    tol = None if drawn.call["r"] == np.inf else 1e-7
    found = []
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
        u, flux, conservative, means, caught = corrected(drawn, comm, tol=tol)
        found.append(
            [gathered(u), gathered(flux), cell_values(conservative), gathered(means), caught]
        )
    alone, shared = found
    assert alone.pop() == shared.pop()
    for one, other in zip(alone, shared, strict=True):
        assert np.abs(other - one).max() <= 2e-3 * np.abs(one).max() + 1e-9, drawn.label


@pytest.mark.parametrize(("shape", "cells"), [((24, 24), 12), ((6, 16), 2), ((7, 16), 4)])
def test_strips_of_a_few_rows(shape, cells):
    A, found = S(*shape), []
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD, MPI.COMM_WORLD):
        u_h = nh.solve_coarse(A, cells, size=shape[::-1], comm=comm)
        found.append(gathered(nh.correct(u_h, A, 2, f=1.0, tol=1e-8)))
    assert max(distance(each, found[0]) for each in found) < 1e-6


@pytest.mark.parametrize("kind", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
def test_a_coefficient_where_a_rank_has_no_cell(kind):
    domain = mesh.create_rectangle(
        MPI.COMM_WORLD, [(0, 0), (1, 1)], (1, 1), kind, partitioner=ONE_CELL
    )
    assert total(nh.coefficient(domain, S(4, 8)) * dx) == pytest.approx(S(4, 8).mean())


@pytest.mark.parametrize("r", [None, 4])
def test_a_dirichlet_node_where_a_rank_has_no_row(r):
    def problem(s):
        s.L = s.constant(1.0) * s.v * dx
        s.fix(0.0, where=lambda x, y: np.hypot(x - 0.5, y - 0.5) < 1e-6)

    A = S(2, 8)
    script, u_h = solved(problem, A, (4, 4))
    u = nh.correct(u_h, A, 2, r=r, tol=1e-8, **script.forms)
    fine = gathered(solved(problem, A, (8, 8) if r is None else (32, 8))[1])
    assert distance(gathered(u), fine[:, :: 1 if r is None else 4]) < 1e-6
