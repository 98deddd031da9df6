"""From a `Problem` to its data on a grid."""

from ..elements.samples import SampledProblem, _surely_inside
from ..grid.grid import Grid
from ..grid.sampling import Sampler
from .problem import Problem


def sample(problem: Problem, grid: Grid) -> SampledProblem:
    """Evaluate and check a problem's data on a grid."""
    return SampledProblem(problem, grid)


def sampler_for(problem: Problem, grid: Grid) -> Sampler:
    """Prepare to evaluate a problem's terms on a grid, wherever they are defined."""
    return Sampler(_surely_inside(problem), problem.box, grid)
