"""Whether a grid sees the problem that the user's own mesh states.

People grade their meshes towards what matters: a well, a cable, a thin layer. A uniform grid may
sample past such a feature. Here the problem is evaluated at *probes*, which are spread over every
cell of the user's mesh however small, and compared with what the grid has in the same places.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..grid.box import Scattered
from ..grid.fields import Analytic, Formula, Interpolant, Product
from ..grid.grid import Grid
from ..runtime.arrays import Array
from ..runtime.errors import UnsupportedTerm
from ..runtime.parallel import raise_collectively, sum_over_ranks
from .problem import Problem
from .requirements import FEWEST_ACROSS, TARGET_ERROR
from .sampling import sampler_for

_THIN_EXTENT = 0.1
"""The length or area of thin gaps and walls, in the unit box, that sharp corners can explain."""
_STEP = 6
"""In cells. A region that is narrower than this step counts as 2% misplaced, however thin it is."""


def check_grid_sees(problem: Problem, cells: Grid, reference: Grid, spread: float) -> None:
    """Raise UnsupportedTerm if a grid would lose a feature of the user's mesh.

    Args:
        problem: The problem. A box in equal cells has no outline, and is always seen.
        cells: The grid that would be solved on.
        reference: The grid on which the problem's data would be sampled.
        spread: How much of the conductivity's variation the cells leave out.
    """
    if problem.outline is None or problem.probes is None:
        return
    for feature, error in _misses(problem, cells, reference, spread):
        if error > TARGET_ERROR:
            raise UnsupportedTerm(f"the mesh resolves {feature} that the pixel grid does not")


def _misses(
    problem: Problem, cells: Grid, reference: Grid, spread: float
) -> Iterator[tuple[str, float]]:
    """Name each kind of feature, with about the relative error that the grid makes in it."""
    assert problem.outline is not None and problem.probes is not None
    outline = problem.outline.shape
    # The spread measures a rate, and u near a jump can be ten times as far off. With no image, the
    # user's mesh has no error to set against that, as it follows each jump exactly.
    has_image = problem.medium is not None and not problem.medium.given.is_uniform
    yield "a variation of the conductivity", spread * (1 if has_image else 10)
    yield "a gap or a wall", outline.thin(cells.cells) > _THIN_EXTENT
    cells_across = outline.narrowest(cells.cells, problem.outline.is_open)
    yield "a well or a patch", cells_across < FEWEST_ACROSS

    is_thin = problem.probes(with_weights=False).are_thin(cells.cells)
    if is_thin.any():
        probes = problem.probes()
        if problem.points is not None:
            probes = probes.with_wells(problem.points.x)
        A = problem.A
        energies = A[probes.cells_in(A.shape)] * (probes.weights @ A.stretch)
        shares = energies / max(energies.sum(), 1e-300)
        # Slivers also come from meshing. They count only where u is over twice as steep as usual.
        excess = shares - 4 * probes.volumes / probes.volumes.sum()
        yield "a bend of u", excess[is_thin].clip(min=0).sum()
    for term in itertools.chain(problem.source, problem.reaction, *problem.drive):
        if isinstance(term, Product) and (fields := list(filter(_is_pointwise, term.fields))):
            yield "a source or a reaction", _sampling_error(problem, fields, reference)


def _is_pointwise(field: Any) -> bool:
    """Tell whether a grid knows a field only by samples. Images it integrates exactly."""
    if isinstance(field, Formula):
        return any(map(_is_pointwise, field.operands))
    if isinstance(field, Interpolant):
        return _is_pointwise(field.field)
    return isinstance(field, Analytic)


def _uninterpolated(field: Any) -> Any:
    if isinstance(field, Interpolant):
        return field.field
    return field


def _sampling_error(problem: Problem, fields: list, grid: Grid) -> float:
    """Estimate the share of a product that a grid's Gauss points misplace.

    They move a jump by an eighth of a cell on average, and few probes lie that near to one. So the
    probes take a longer step, and the change of the product's size is scaled down to match. It is
    measured as a chi-squared distance, which is small wherever the product is smooth.
    """
    assert problem.probes is not None
    probes = problem.probes(with_weights=False)
    sampler = sampler_for(problem, grid)
    bound = [sampler.bind(_uninterpolated(field)) for field in fields]

    def sizes(x: Array) -> Array:
        values = np.zeros(len(x))
        is_local = probes._replace(x=x).are_within(grid)
        with raise_collectively(grid.comm), np.errstate(all="ignore"):
            points = Scattered(x[is_local])
            values[is_local] = np.abs(math.prod(field.at(points) for field in bound))
        return sum_over_ranks(grid.comm, values) * probes.volumes

    steps = np.random.default_rng(0).choice([-_STEP, _STEP], probes.x.shape) / grid.cells
    here = sizes(probes.x)
    beside = sizes((probes.x + steps).clip(0, 1))
    with np.errstate(all="ignore"):
        distance = np.nansum((beside - here) ** 2 / (beside + here))
    return distance / max(np.nansum(here), 1e-300) / (8 * _STEP)
