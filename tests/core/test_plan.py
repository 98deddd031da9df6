"""Which elements and how many cells a problem gets."""

import dataclasses
import math

import numpy as np
import pytest

from nhcsr_fenics.core.families import Family
from nhcsr_fenics.core.options import Options
from nhcsr_fenics.core.plan import make_plan, plan_for_medium
from nhcsr_fenics.core.problem import Problem
from nhcsr_fenics.grid.boundary import Side, Trace
from nhcsr_fenics.grid.box import Box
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


def test_a_plan_that_cannot_fit_is_refused_before_anything_is_made():
    with pytest.raises(ValueError, match="too large"):
        plan_for_medium(RANDOM, options((64, 64), 10**5))
