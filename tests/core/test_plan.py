"""Which elements and how many cells a problem gets."""

import dataclasses
import math

import numpy as np
import pytest
import scipy.spatial

from nhcsr_fenics.core.families import Family
from nhcsr_fenics.core.options import Options
from nhcsr_fenics.core.plan import make_plan, plan_for_medium
from nhcsr_fenics.core.problem import Problem
from nhcsr_fenics.grid.boundary import OutlineConditions, Side, Trace
from nhcsr_fenics.grid.box import Box
from nhcsr_fenics.grid.outline import Outline
from nhcsr_fenics.grid.simplices import area_vectors
from nhcsr_fenics.media.image import Image
from nhcsr_fenics.runtime.budget import CELL_BUDGET
from nhcsr_fenics.runtime.mpi import MPI

RANDOM = Image(np.random.default_rng(0).choice([0.01, 1.0], (64, 64)))


def options(cells, r=None, size=None):
    box = Box((0.0,) * len(cells), size or (1.0,) * len(cells), cells)
    return Options(MPI.COMM_SELF, box, r)


@pytest.mark.parametrize(
    ("A", "chosen", "family"),
    [
        (RANDOM, options((256, 256)), Family.LIFTED),
        (RANDOM, options((256, 256), math.inf), Family.GATED),
        (RANDOM, options((256, 256), size=(1.0, 100.0)), Family.Q1),
        (RANDOM, options((256, 256), math.inf, (1.0, 100.0)), Family.GRADED),
        (Image(RANDOM.values > 0.5), options((256, 256)), Family.GATED),
        (RANDOM.described(pixels="samples"), options((256, 256)), Family.SMOOTH),
        (Image(np.ones((8, 8, 8))), options((16, 16, 16), 2), Family.Q1),
    ],
)
def test_the_family_that_the_manual_names(A, chosen, family):
    assert plan_for_medium(A, chosen).family is family


@pytest.mark.parametrize("seed", range(20))
def test_the_reference_grid_divides_the_cells_and_resolves_the_result(seed):
    rng = np.random.default_rng(seed)
    A = Image(rng.random(rng.integers(1, 90, 2)))
    cells = tuple(rng.integers(1, 400, 2).tolist())
    plan = plan_for_medium(A, options(cells, [None, math.inf][seed % 2]))
    for finer in (plan, plan.halved()):
        assert not np.mod(finer.reference, finer.split).any()
        assert (np.multiply(A.shape, finer.reference) >= cells).all()


def test_refinement_ends_at_the_budget():
    plan = plan_for_medium(RANDOM, options((64, 64), math.inf))
    assert plan.refined(0.001) is None
    while finer := plan.refined(math.inf):
        plan = finer
    assert CELL_BUDGET / 4 < math.prod(plan.cells) <= CELL_BUDGET


def test_a_narrow_gap_between_patches_gets_cells_or_is_reported():
    def problem(nodes):
        closed = Side(Trace(np.zeros(nodes), np.zeros(nodes, bool)))
        patches = dataclasses.replace(closed.trace, fixed=np.arange(nodes) != nodes // 2)
        return Problem(RANDOM, chosen.result, [Side(patches), closed, closed, closed])

    chosen = options((64, 64), math.inf)
    resolved = make_plan(problem(33), chosen)
    assert resolved.cells[1] >= 256 and not resolved.unmet
    (unmet,) = make_plan(problem(4097), chosen).unmet
    assert "Dirichlet patch" in unmet.reason


def test_the_parts_of_flat_cells_count_against_the_budget_of_an_outline():
    # A layer that is 5 km wide and 20 m thick dips by 100 m, so its edges are sharp wedges.
    corners = np.indices((2, 2, 2)).reshape(3, -1).T @ [[1 / 6, 0, 0], [0, 1, 0], [5 / 6, 0, 1]]
    facets = corners[scipy.spatial.ConvexHull(corners).simplices]
    is_inward = (area_vectors(facets) * (facets[:, 0] - 0.5)).sum(1) < 0
    facets[is_inward] = facets[is_inward, ::-1]
    is_held = (facets[..., 2] == 0).all(1)
    nowhere = np.zeros_like(is_held)
    outline = Outline(facets, is_held, nowhere, np.zeros((0, 3)))
    conditions = OutlineConditions(outline, (), (), None, np.zeros(0), nowhere)
    chosen = options((2, 16, 16), math.inf, (120.0, 5000.0, 5000.0))
    closed = Side(Trace(np.zeros((2, 2)), np.zeros((2, 2), bool)))
    A = Image(RANDOM.values[:8].reshape(8, 8, 8))
    plan = make_plan(Problem(A, chosen.result, [closed] * 6, outline=conditions), chosen)
    assert plan.family is Family.GRADED
    assert 9 * math.prod(plan.cells) <= CELL_BUDGET  # Each cell is cut into 3 x 3 parts or more.


def test_a_plan_that_cannot_fit_is_refused_before_anything_is_made():
    with pytest.raises(ValueError, match="too large"):
        plan_for_medium(RANDOM, options((64, 64), 10**5))
