"""Ragged media get the cells that they need, against extrapolated finite volumes."""

import math

import numpy as np
import pytest

import nhcsr_fenics as nh
from nhcsr_fenics.core import indicators
from nhcsr_fenics.fenics.functions.origins import match
from tests.support import extrapolated, stated
from tests.support.plain import distance, random_medium
from tests.support.stated import cell_values, gathered, solved
from training import finite_volumes as volumes


def fibres(n=24, count=40):
    """Straight fibres, about a voxel thick, that conduct 1,000 times as well as the rest."""
    rng = np.random.default_rng(0)
    A = np.ones((n, n, n))
    centres = np.moveaxis(np.indices(A.shape), 0, -1) + 0.5
    for start, way in zip(n * rng.random((count, 3)), rng.normal(size=(count, 3)), strict=True):
        A[np.linalg.norm(np.cross(centres - start, way), axis=-1) < 0.7 * np.linalg.norm(way)] = 1e3
    return A


def source_means(A, split):
    """The pixels' means of u for f = 1, by finite volumes with so many cells in a pixel."""
    fine = volumes.refined(A, (split,) * A.ndim)
    u = volumes.Volumes(fine, tuple(range(A.ndim))).solve(np.full(fine.shape, len(fine) ** -2.0))
    return volumes.coarsened(u, A.shape)


def heated(A):
    return nh.correct(nh.solve_coarse(A, 4, f=1.0), A, len(A) // 4, r=math.inf)


def split_of(u):
    solution = match(u)[0]
    return solution.grid.cells[0] // solution.samples.A.shape[0]


@pytest.mark.parametrize(
    ("A", "split", "bar"),
    [
        pytest.param(random_medium((24,) * 3), 2, 0.02, marks=pytest.mark.parallel),
        (random_medium((12,) * 3, contrast=1e4), 4, 0.03),
        (fibres(), 2, 0.02),
        (random_medium(64, contrast=1e8), 8, 0.02),
    ],
)
def test_a_source(A, split, bar):
    expected = volumes.extrapolated(source_means(A, split), source_means(A, 2 * split))
    assert distance(gathered(nh.cell_means(heated(A))), expected) < bar


@pytest.mark.parallel
def test_the_fluxes_of_single_voxels():
    A = random_medium((24,) * 3)
    flows = [volumes.Volumes(volumes.refined(A, (k,) * 3), (2,)).flow() for k in (2, 4)]
    means = [volumes.coarsened(flow.flux, A.shape) * len(flow.u) for flow in flows]
    q = np.moveaxis(cell_values(nh.flux(extrapolated.flow(A))), -1, 0)[::-1]
    assert distance(q, volumes.extrapolated(*means)) < 0.1


@pytest.mark.parallel
def test_a_medium_that_the_voxels_resolve_is_not_split():
    A = 1 + 99 * extrapolated.pores((24,) * 3)
    assert split_of(heated(A)) == split_of(extrapolated.flow(A)) == 1


def test_a_field_at_rest_is_not_split():
    def hydrostatic(s):
        s.L -= s.k * s.v.dx(2) * stated.dx
        s.fix(0.0, "front")

    A = random_medium((24,) * 3)
    script, u_h = solved(hydrostatic, A, (4, 4, 4))
    assert split_of(nh.correct(u_h, A, 6, **script.forms)) == 1


def test_what_the_budget_leaves_is_reported(monkeypatch):
    monkeypatch.setattr(indicators, "CELL_BUDGET", 24**3)
    with pytest.warns(nh.ResolutionWarning, match="too ragged"):
        heated(random_medium((24,) * 3, contrast=1e4))
