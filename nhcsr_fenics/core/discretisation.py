"""The set-up of a linear solve, and the cache that keeps it from one problem to the next."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from ..elements.base import Elements, Layout, Load
from ..elements.gated import GatedElements
from ..elements.geometry import CellGeometry
from ..elements.graded import GradedElements
from ..elements.lifted import LiftedElements
from ..elements.operator import Operator, discretise
from ..elements.q1 import Q1Elements
from ..elements.samples import SampledProblem
from ..elements.smooth import SmoothElements
from ..grid.grid import Grid
from ..linalg.device_solver import DeviceSolver
from ..linalg.pixel_solver import PixelSolver
from ..networks import device
from ..networks.fallback import Fallback
from ..runtime.parallel import raise_collectively
from ..runtime.timers import StageTimer
from .families import Family
from .plan import PREFIX, Plan

_LEARNED_ELEMENTS: dict[Family, Callable[..., Elements]] = {
    Family.LIFTED: LiftedElements,
    Family.GATED: GatedElements,
    Family.SMOOTH: SmoothElements,
}


class Discretisation(NamedTuple):
    """All that is costly to set up for a linear solve, and does not depend on the load.

    Attributes:
        operator: The matrix K, which holds its elements.
        solver: The multigrid or the factorisation for that matrix.
    """

    operator: Operator
    solver: Any

    def close(self) -> None:
        """Free the solver, and the tables of the elements that no solution needs."""
        self.operator.geometry.close()
        self.solver.close()


class Scheme(NamedTuple):
    """How a discretisation is made.

    Attributes:
        split: The cells in a pixel.
        make_elements: Makes the elements from their layout and their grid.
        make_solver: Makes the solver from an operator, and from whether it will be reused.
    """

    split: tuple[int, ...]
    make_elements: Callable[[Layout, Grid], Elements]
    make_solver: Callable[[Operator, bool], Any]

    @property
    def key(self) -> tuple:
        """What a `Cache` knows the scheme by."""
        return self.split, self.make_solver


class Cache:
    """Keeps the discretisations of the last plan, for as long as the next problems can use them.

    Args:
        expects_reuse: Whether many problems are likely to follow, as in a time loop.

    Attributes:
        is_reused: Whether the present medium is worth a costlier set-up, such as a factorisation.
            That is so for the first medium and for any that comes twice in a row.
        plan: The last plan that a solve began with.
        stages: Times the stages of a solve, and shows the progress of a long one.
        fallback: Finishes on the CPU if a GPU fails.
    """

    def __init__(self, expects_reuse: bool) -> None:
        self._expects_reuse = expects_reuse
        self.is_reused = expects_reuse
        self.stages = StageTimer()
        self.plan: Plan | None = None
        self._kept: dict[object, Discretisation] = {}
        self.fallback = Fallback(functools.partial(_close_all, self._kept))

    def begin(self, plan: Plan, is_resampled: bool) -> Plan:
        """Free what a new problem's plan cannot use, and return the plan to go on with.

        Args:
            plan: The new plan.
            is_resampled: Whether the plan has made its image anew. If the image equals the last
                one, the returned plan has that one, since elements know their image by identity.
        """
        last = self.plan
        if last is not None and is_resampled and last.A.equals(plan.A):
            plan = dataclasses.replace(plan, A=last.A)
        is_reused = self._expects_reuse and (last is None or last.A is plan.A)
        if last is None or is_reused != self.is_reused or _identity(last) != _identity(plan):
            self.close()
        self.plan = plan
        self.is_reused = is_reused
        return plan

    def get(
        self, samples: SampledProblem, scheme: Scheme
    ) -> tuple[Discretisation, Load, SampledProblem]:
        """Discretise a problem, with the kept elements and solver if they still apply.

        Returns:
            The discretisation, the problem's load, and the problem as the elements see it.
        """
        comm = samples.grid.comm
        layout = Layout.of(samples, scheme.split)
        if scheme.key in self._kept and self._kept[scheme.key].operator.geometry.fits(layout):
            geometry = self._kept[scheme.key].operator.geometry
        else:
            self.discard(scheme)
            with self.stages("encode"), raise_collectively(comm):
                elements = scheme.make_elements(layout, samples.pixels.divided(scheme.split))
                geometry = CellGeometry(elements, samples.box.size)
        with self.stages("set up"):
            seen = geometry.restate(samples)
            operator, load = discretise(seen, geometry, functools.partial(self._reuse, scheme))
            return self.with_solver(operator, scheme), load, seen

    def with_solver(self, operator: Operator, scheme: Scheme) -> Discretisation:
        """Return the kept discretisation if it has this operator, or else set up a new solver."""
        operator = self._reuse(scheme, operator)
        if scheme.key not in self._kept:
            solver = scheme.make_solver(operator, self.is_reused)
            self._kept[scheme.key] = Discretisation(operator, solver)
        return self._kept[scheme.key]

    def _reuse(self, scheme: Scheme, operator: Operator) -> Operator:
        """Return the kept operator if it equals this one. Otherwise free the kept one's solver."""
        if (kept := self._kept.get(scheme.key)) is None or kept.operator is operator:
            return operator
        if not operator.grid.comm.allreduce(not operator.equals(kept.operator)):
            return kept.operator
        self._kept.pop(scheme.key).solver.close()
        return operator

    def discard(self, scheme: Scheme) -> None:
        """Free one discretisation now, if it is kept."""
        if (kept := self._kept.pop(scheme.key, None)) is not None:
            kept.close()

    def close(self) -> None:
        """Free all discretisations now. A later solve sets them up again."""
        _close_all(self._kept)


def _close_all(kept: dict[object, Discretisation]) -> None:
    while kept:
        kept.popitem()[1].close()


def scheme_on_cells(plan: Plan, stages: StageTimer) -> Scheme:
    """Return the scheme of a plan's own elements, with a solver for the corners of its cells."""

    def make_elements(layout: Layout, grid: Grid) -> Elements:
        network = plan.device_network or plan.network
        if plan.family is Family.GRADED:
            dtype = "float64" if plan.options.precise else "float32"
            return GradedElements(*plan.gradings, layout, grid, dtype)
        # With one reference cell in a pixel, there is nothing left for `lifted` to learn.
        if network is None or (plan.family is Family.LIFTED and max(plan.reference) == 1):
            return Q1Elements(layout, grid)
        if plan.options.precise and plan.family is Family.GATED:
            network = network.doubled()
        arguments = network, stages.tick, layout, grid
        if plan.device_network is None:
            return _LEARNED_ELEMENTS[plan.family](*arguments)
        from ..elements import on_device  # It imports torch.

        with device.inference(network.device):
            if plan.family is Family.GATED:
                return on_device.DeviceGatedElements(plan.stays_on_device, *arguments)
            if plan.family is Family.SMOOTH:
                return on_device.DeviceSmoothElements(plan.stays_on_device, *arguments)
            return LiftedElements(*arguments)

    if plan.solves_on_device:
        return Scheme(plan.split, make_elements, _SolverOnDevice(plan.device_network))
    return Scheme(plan.split, make_elements, _pixel_solver)


def _pixel_solver(operator: Operator, is_reused: bool) -> PixelSolver:
    return PixelSolver(operator.elements.matrices(operator), reused=is_reused, prefix=PREFIX)


@dataclasses.dataclass(frozen=True)
class _SolverOnDevice:
    """Makes the solver on a network's device. Two for the same network are equal, as keys."""

    network: Any

    def __call__(self, operator: Operator, is_reused: bool) -> DeviceSolver:
        like = self.network.weights["layers.0.bias"]
        elements = operator.elements
        system = elements.matrices(operator)
        is_unchanged = system.matrices.conductance is elements.diffusion.conductance
        if is_unchanged and (table := elements.conductance_on_device) is not None:
            system = system._replace(matrices=system.matrices._replace(conductance=table))
        return DeviceSolver(system, like, PREFIX)


def _identity(plan: Plan) -> tuple:
    is_precise = plan.options.precise and plan.family.is_exact
    return plan.A, plan.family, plan.split, plan.reference, plan.integrates_pixels, is_precise
