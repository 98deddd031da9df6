"""The one place that decides which elements solve a problem, and on how many cells.

Accuracy decides the plan, under a fixed budget of cells. The machine's memory can only refuse a
plan, so an answer never depends on the machine that computed it.
"""

import dataclasses
import math

import numpy as np

from ..grid.cell import relative_lengths
from ..grid.grid import Grid
from ..linalg.krylov import MAX_UNKNOWNS
from ..linalg.options import has_option
from ..media.image import Image
from ..networks.checkpoint import Stored
from ..runtime.arrays import Array
from ..runtime.budget import CELL_BUDGET, CHEAP_CELLS
from ..runtime.parallel import check_size, raise_collectively
from . import requirements
from .comparison import check_grid_sees
from .devices import placed
from .dirichlet_regions import distortion
from .families import Family, choose_family, wants_exact
from .grading_rules import Gradings, choose_gradings, fewest_parts, least_split
from .options import Options
from .problem import Problem
from .requirements import TARGET_ERROR, Requirement

PREFIX = "nhcsr_"
"""The prefix of the PETSc options for the solve on a plan's cells."""
_NEGLIGIBLE_SPREAD = 4e-4
"""Up to this spread, the pixels' means are within 2% in energy of a fine solve's coefficient."""
_SPREAD_GOALS = (1e-3, CHEAP_CELLS), (5e-3, CELL_BUDGET)
"""The exact solution takes finer pixels down to each spread, for as long as they are so few."""
_FEW_PHASES = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """How one problem is discretised.

    Attributes:
        options: The user's choices.
        A: The image that is solved on. It has finer pixels than the problem's where the
            conductivity varies too much within those.
        family: The family of the elements.
        network: Their network, if they have one.
        split: The cells in a pixel, along each axis.
        reference: The reference grid's cells in a pixel. Each entry is a multiple of the split's.
        integrates_pixels: Whether the elements integrate a conductivity that varies within pixels.
        spread: How much of that variation the plan leaves out, as in `Problem.spread`.
        unmet: The requirements that the budget could not meet.
        device_network: The network on a torch device, or None if Numba's code runs.
        base: The plan of the medium alone, from which this plan was made.
    """

    options: Options
    A: Image
    family: Family
    network: Stored | None
    split: tuple[int, ...]
    reference: tuple[int, ...]
    integrates_pixels: bool = False
    spread: float = 0.0
    unmet: tuple[Requirement, ...] = ()
    device_network: Stored | None = None
    base: "Plan | None" = None

    @property
    def solves_on_device(self) -> bool:
        """Whether the solver runs on the device too. Under MPI or PETSc's options it does not."""
        if self.device_network is None or self.options.comm.size > 1:
            return False
        return not has_option(PREFIX, "ksp_", "pc_")

    @property
    def stays_on_device(self) -> bool:
        """Whether the elements' tables and the fields are tensors on the device, too."""
        is_windowed = self.family in (Family.GATED, Family.SMOOTH)
        return is_windowed and self.options.may_stay_on_device and self.solves_on_device

    def on_cpu(self) -> "Plan":
        """Return the same plan for Numba's code."""
        return _fitting(dataclasses.replace(self, A=self.A.on_host, device_network=None))

    @property
    def cells(self) -> tuple[int, ...]:
        """The number of cells along each axis."""
        return _times(self.A.shape, self.split)

    @property
    def parts(self) -> tuple[int, ...]:
        """The cells along each axis, once graded elements have cut flat ones at the least."""
        if self.family is not Family.GRADED:
            return self.cells
        return _times(self.cells, fewest_parts(_pixel_lengths(self.A, self.options) / self.split))

    @property
    def gradings(self) -> Gradings:
        """How graded elements cut each cell. Choosing that takes a pass over the image."""
        lengths = relative_lengths(_pixel_lengths(self.A, self.options) / self.split)
        return choose_gradings(self.A, self.split, lengths)

    def grid(self, split: tuple[int, ...]) -> Grid:
        """Return this rank's part of the grid that splits each pixel so."""
        return Grid.even(self.options.comm, self.A.shape, self.options.periodic).divided(split)

    def restated(self, problem: Problem) -> Problem:
        """Return the problem with the conductivity that this plan solves."""
        medium = problem.medium if self.integrates_pixels else None
        return dataclasses.replace(problem, A=self.A, medium=medium)

    def halved(self) -> "Plan":
        """Return the plan with every cell split in two along each axis."""
        split = _times(self.split, 2)
        finer = dataclasses.replace(self, split=split, reference=_nested(self.reference, split))
        return _fitting(finer)

    def refined(self, error: float, budget: int = CELL_BUDGET) -> "Plan | None":
        """Return a finer plan for a solution with this relative error, or None to stop.

        An infinite error stands for one that is too large, but has not been measured yet. The
        finer plan has at most `budget` cells.
        """
        if error <= TARGET_ERROR or not budget:
            return None
        halvings = math.floor(math.log(budget / math.prod(self.cells), 2**self.A.ndim))
        # A halving leaves a quarter of the error at best.
        if halvings < 1 or TARGET_ERROR * 4**halvings < error < math.inf:
            return None
        return self.halved()


def make_plan(problem: Problem, options: Options, last: Plan | None = None) -> Plan:
    """Decide how to discretise a problem.

    Args:
        problem: The equation and its boundary conditions.
        options: The user's choices.
        last: The plan of an earlier problem. Its part for the medium is taken if it still holds.

    Raises:
        ValueError: If the options do not suit the medium, or the plan does not fit in memory.
        UnsupportedTerm: If no grid that is affordable sees what the user's mesh resolves.
    """
    A = problem.A
    spread = problem.spread
    integrates_pixels = False
    if problem.medium is not None and wants_exact(A, options):
        A, spread = _finer_pixels(problem, options)
    elif problem.medium is not None:
        is_wanted = options.tol.bound is not None or spread > _NEGLIGIBLE_SPREAD
        integrates_pixels = is_wanted or A.has_tensors
    base = last and last.base
    if base is None or (base.A, base.options, base.integrates_pixels) != (
        A,
        options,
        integrates_pixels,
    ):
        base = plan_for_medium(A, options, integrates_pixels)
    plan = dataclasses.replace(base, base=base, spread=0.0 if integrates_pixels else spread)
    restated = plan.restated(problem)
    if plan.family.is_exact:
        plan = _split_for_data(_split_for_boundary(plan, restated), restated)
    elif options.r is None and plan.family in (Family.LIFTED, Family.Q1):
        plan = _nested_fine_solve(plan, restated)
    if plan.family.is_exact or plan.family is Family.SMOOTH:
        plan = dataclasses.replace(plan, unmet=_unmet(plan, restated))
        check_grid_sees(problem, plan.grid(plan.split), plan.grid(plan.reference), spread)
    return plan


def plan_for_medium(A: Image, options: Options, integrates_pixels: bool = False) -> Plan:
    """Make the plan that a medium needs by itself, whatever its sources and conditions.

    Args:
        A: The medium.
        options: The user's choices.
        integrates_pixels: Whether the conductivity is to be integrated within pixels.
    """
    if options.r in (None, math.inf):
        reference = -(-np.array(options.result.cells) // A.shape)
    else:
        reference = np.full(A.ndim, options.r)
    lengths = _pixel_lengths(A, options)
    with raise_collectively(options.comm):
        family, network = choose_family(A, options, lengths, reference, integrates_pixels)
    split: tuple[int, ...] = (1,) * A.ndim
    if family is Family.GATED:
        split = requirements.square_cells(A, lengths)
    elif family is Family.GRADED:
        split = least_split(A)
    elif family is Family.Q1:
        split = tuple(map(int, reference))
    nested = _nested(tuple(map(int, reference)), split)
    return _fitting(_placed(Plan(options, A, family, network, split, nested, integrates_pixels)))


def _placed(plan: Plan) -> Plan:
    """Decide where the plan's network runs, and bring the image to where it will be read."""
    options = plan.options
    # With one reference cell in a pixel, there is nothing left for `lifted` to learn.
    is_idle = plan.family is Family.LIFTED and max(plan.reference) == 1
    if plan.network is not None and not is_idle:
        cells = plan.A.porosity * math.prod(plan.cells)
        network = placed(plan.network, options.device, plan.A.values, cells, options.comm)
        plan = dataclasses.replace(plan, device_network=network)
    if plan.stays_on_device or plan.A.on_host is plan.A:
        return plan
    return dataclasses.replace(plan, A=plan.A.on_host)


def _finer_pixels(problem: Problem, options: Options) -> tuple[Image, float]:
    """Halve the pixels until the conductivity hardly varies within them, or they are too many."""
    assert problem.medium is not None
    A = problem.A
    spread = problem.spread
    # The user's own mesh follows a jump of the conductivity better than many more pixels would.
    goals = _SPREAD_GOALS if problem.outline is None else _SPREAD_GOALS[:1]
    while any(spread > goal and A.size * 2**A.ndim <= budget for goal, budget in goals):
        A, sampled_spread = problem.medium.on_pixels(options.comm, _times(A.shape, 2), rough=True)
        spread = max(sampled_spread, spread / 4)  # A jump may have fallen between the samples.
    return A, spread


def _split_for_boundary(plan: Plan, problem: Problem) -> Plan:
    """Divide both the cells and the reference grid, so that they resolve the boundary."""
    if problem.outline is None:
        cells = _times(plan.cells, _spare_split(plan))
        least = max(need.granted(cells) for need in requirements.patch_ends(problem, cells))
        factor = requirements.nested_regions(problem, cells, least)
    else:
        needs = requirements.outline_features(problem.outline, plan.A, plan.cells)
        # The outline cuts the parts of graded cells, so those are what the budget counts.
        factor = max(need.granted(plan.parts) for need in needs)
    split = _times(plan.split, factor)
    return dataclasses.replace(plan, split=split, reference=_times(plan.reference, factor))


def _split_for_data(plan: Plan, problem: Problem) -> Plan:
    """Take more cells where the solution bends within one, up to those of the reference grid."""
    most = _spare_split(plan)
    has_patches = bool(problem.inside) or any(side.trace.patchy for side in problem.sides)
    needed = 1.0
    if has_patches or problem.points is not None:
        needed = most
    elif problem.reaction and most > 1:
        needed = min(requirements.reaction_layers(problem, plan.grid(plan.split)).cells, most)
    factor = next(k for k in range(1, most + 1) if most % k == 0 and k >= needed)
    return dataclasses.replace(plan, split=_times(plan.split, factor))


def _spare_split(plan: Plan) -> int:
    """Return the largest equal split of the cells that the reference grid still refines."""
    return math.gcd(*np.floor_divide(plan.reference, plan.split).tolist())


def _nested_fine_solve(plan: Plan, problem: Problem) -> Plan:
    """Multiply the default r, if the Dirichlet regions would end far from the fine nodes."""
    cells = _times(plan.A.shape, plan.reference)
    if distortion(problem, cells) <= 3 * TARGET_ERROR:
        return plan
    reference = _times(plan.reference, requirements.nested_regions(problem, cells, 1))
    split = reference if plan.family is Family.Q1 else plan.split
    return _fitting(dataclasses.replace(plan, split=split, reference=reference))


def _unmet(plan: Plan, problem: Problem) -> tuple[Requirement, ...]:
    """List the requirements that the plan's cells leave unmet, where that harms the answer."""
    needs = requirements.patch_ends(problem, plan.cells)
    return tuple(need for need in needs if need.reason and need.cells > 1)


def _fitting(plan: Plan) -> Plan:
    """Return the plan, or refuse it if it does not fit the memory or the solver's indices."""
    A = plan.A
    comm = plan.options.comm
    cells = np.array(plan.parts, float)
    # A few more nodes than pixels touch a conductor.
    active = min(1, 1.3 * A.porosity)
    cause = f"an image of {'x'.join(map(str, A.shape[::-1]))} pixels at this resolution"
    if (unknowns := active * np.prod(cells + 1)) > MAX_UNKNOWNS:
        raise ValueError(
            f"{cause} has about {unknowns:.3g} unknowns, which is too large for the solver's "
            "indices: take a smaller crop, or a lower resolution"
        )
    if plan.stays_on_device and np.prod(cells + 3) < 2**31:  # A device counts nodes in int32.
        return plan
    node_bytes = 40 + {2: 150, 3: 230}[A.ndim] * active
    is_unsplit_volume = A.ndim == 3 and cells.prod() == A.size
    if is_unsplit_volume and len(np.unique(A[::13, ::13, ::13])) <= _FEW_PHASES:
        node_bytes = 25 + 125 * active  # Many voxels of a segmented scan share one element.
    with raise_collectively(comm):
        check_size(comm, cells, cause, node_bytes)
        if plan.family is Family.Q1 or plan.family.starts_fine_solve:
            check_size(comm, _times(A.shape, plan.reference), cause)
    return plan


def _pixel_lengths(A: Image, options: Options) -> Array:
    """Measure a pixel in the coordinates in which the medium is as isotropic as it can be."""
    return options.result.size / A.shape / np.sqrt(A.stretch)


def _times(counts: tuple[int, ...], factors: tuple[int, ...] | int) -> tuple[int, ...]:
    by_axis = factors if isinstance(factors, tuple) else [factors] * len(counts)
    return tuple(int(count) * int(factor) for count, factor in zip(counts, by_axis, strict=True))


def _nested(reference: tuple[int, ...], split: tuple[int, ...]) -> tuple[int, ...]:
    """Round the reference grid's cells in a pixel up to multiples of the split."""
    return tuple(-(-r // n) * n for r, n in zip(reference, split, strict=True))
