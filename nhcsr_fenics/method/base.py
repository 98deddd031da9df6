"""A medium with its model: the steps from a problem to a field on the reference grid."""

import math
import os
from contextlib import AbstractContextManager
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from .. import checks
from ..adapter.cells import Box
from ..adapter.pixel_means import PixelMeans
from ..adapter.sampling import Frame
from ..adapter.spaces import check_size
from ..elements import q1_terms
from ..elements.base import Lift, Strip
from ..grid.grid import Grid
from ..grid.parallel import Strips, agree, place_on_node, together
from ..grid.piecewise import Piecewise
from ..image import Image
from ..network import device as devices
from ..network.device import Device
from ..pixel import Array, relative_lengths
from ..problem.equation import Problem
from ..stages import Stages
from .choice import choose
from .pixel_grid import Lifter
from .refined import Finish
from .splitting import near_square

__all__ = ["LIFT_TOL", "Field", "Medium", "Model"]

Model = str | os.PathLike[str]

LIFT_TOL = 1e-6
"""The relative energy error of the lift's solve."""
_START_TOL = 1e-2
"""The same, where multigrid on the reference grid is sure to follow."""


class Field(NamedTuple):
    """A solution on the reference grid, less the problem's potential.

    Attributes:
        defined: Where it is, if that is not everywhere.
    """

    u: Array
    means: PixelMeans | None = None
    defined: NDArray[np.bool_] | None = None


class Medium:
    """Each rank works on a strip of the pixels' rows. All methods are collective.

    Args:
        A: The image.
        fine: The mesh of the results, which sets r where that is None.
        r: Reference cells a pixel, or infinity for the exact solution.
        reused: Whether enough problems will follow to pay for keeping and factorising.
        split: For the exact solution, the lift's cells in a pixel, if not those it needs.

    Attributes:
        frame: With the reference grid. For the exact solution, that is only where it is shown.
        finish: Smoothing and CG on the reference grid, where the lift is coarser than that.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        A: Image,
        fine: Box,
        r: float | None,
        model: Model,
        device: Device,
        *,
        reused: bool,
        periodic: bool = False,
        split: tuple[int, ...] | None = None,
    ) -> None:
        self._comm, self._A, self._reused, self._periodic = comm, A.relative(), reused, periodic
        counts = -(-np.array(fine.cells[::-1]) // A.shape)
        counts = counts if r is None or r == math.inf else np.full(A.ndim, r)
        self._lengths = tuple((fine.size[::-1] / A.shape).tolist())
        with together(comm):
            self._device = devices.choose(device, place_on_node()[0])
            exact = None if r is None else r == math.inf
            self._model, identity, self.exact, direct, self._with_torch = choose(
                model, A, exact, counts.max() == 1, periodic, self._device
            )
            self._adapts = self.exact and split is None
            if self.exact:
                split = split or near_square(A, self._lengths)
                counts = -(-counts // split) * split
            cause = f"an image of {'x'.join(map(str, A.shape[::-1]))} pixels at this resolution"
            if not self.exact:
                check_size(comm, counts * A.shape, cause)
            self._r = tuple(map(int, counts))
            self._fewest = split or (self._r if direct else (1,) * A.ndim)
            check_size(comm, np.multiply(self._fewest, A.shape), cause, _lift_bytes(A))
        agree(comm, model=identity)
        pixels = Strips.even(comm, A.shape[0])
        grid = self._grid(pixels, self._r)
        self.frame = Frame(A, pixels, fine._replace(cells=grid.cells), grid)
        self.stage = Stages(shown=(A.size > 500_000 or grid.nodes > 8_000_000) and comm.rank == 0)
        self.finish = None if self.exact or direct else Finish(self.frame, self.stage, reused)
        self.lifter: Lifter | None = None
        self._key: object = None

    def running(self) -> AbstractContextManager[None]:
        return devices.inference(self._device, place_on_node()[1], self._with_torch)

    def encode(self, problem: Problem) -> None:
        """Have the model read the medium, unless it has done so for a problem like this."""
        split = self._split(problem)
        dirichlet = tuple(side.whole for side in problem.sides)
        if (key := (split, self._model.sees_sides and dirichlet)) == self._key:
            return
        self.drop_lift()
        grid, r = self._grid(self.frame.pixels, split), np.floor_divide(self._r, split).tolist()
        sides = relative_lengths(np.divide(self._lengths, split))
        self.strip = Strip(
            self._A,
            split,
            grid.strips.rows,
            tuple(r),
            sides,
            dirichlet,
            self._periodic,
            self.stage.tick,
        )
        with self.stage("encode"), together(self._comm):
            self._encoding = self._model.encode(self.strip)
        if (table := self._encoding.table) is not None:
            self.lifter = Lifter(grid, self.frame.grid, table, self._A, sides, self._reused)
        self._key = key

    def lift(self, problem: Problem, coarse: Array, tol: float | None) -> Lift:
        """The solution on the lift's grid. A model with no operator takes u_h's vertices."""
        if self.lifter is None:
            return Lift(coarse, None)
        with self.stage("lift"):
            rough = self.finish is not None and not self.finish.may_be_enough(problem)
            rtol = _START_TOL if rough else LIFT_TOL
            u, load, slopes, active = self.lifter(problem, rtol, self.stage.tick)
            if self.finish is None and tol is not None and tol < 10 * LIFT_TOL:
                self.lifter.refine(u, tol, self.stage.tick)
            grid, halo = self.lifter.grid, self._model.halo
            if not any(halo):
                return Lift(u[grid.covered], load, slopes, active)
            load = load if load is None else grid.strips.around(load, *halo, of_nodes=False)
            return Lift(grid.strips.around(u[grid.inner], *halo, of_nodes=True), load)

    def decode(self, problem: Problem, lift: Lift) -> Field:
        """The field on the reference grid, with its Dirichlet values."""
        grid, means, defined = self.frame.grid, None, None
        with self.stage("decode"):
            with together(self._comm):
                u = grid.field()
                weight, found, fill = self._encoding.decode(lift, u)
            if found is not None and self.lifter is not None:
                found[1:] *= np.reshape(self.lifter.grid.cells[::-1], (-1, *[1] * grid.dim))
                means = PixelMeans(self.lifter.grid, found)
            if weight is not None:
                defined = grid.fold(weight) > 0
                np.divide(grid.fold(u), weight, out=u, where=defined)
            elif lift.active is not None:
                defined = grid.shared(np.array([1.0 * lift.active] * 2**grid.dim)) > 0
            if lift.active is not None and fill is not None and defined is not None:
                defined[grid.covered] |= _inner_nodes(lift.active, self.strip.r)
            walls, boundary = problem.walls(grid), problem.boundary(grid)
            if lift.active is not None and defined is not None:
                held = np.concatenate(
                    [values[wall] for values, wall in zip(boundary, walls, strict=True)]
                )
                u[grid.inner][~defined[grid.inner]] = held.mean() if len(held) else problem.mean
            grid.prescribe(u, walls, boundary)
            if problem.pins is not None:
                u.ravel()[problem.pins[0]] = problem.pins[1]
            if fill is not None:
                grid.exchange(u)
                fill(u)
        if not self._reused and self.finish is not None:
            self.drop_lift()  # The load and the result can then take its memory.
        return Field(u, means, defined if lift.active is not None else None)

    def doubt(self, problem: Problem, coarse: Array) -> bool:
        """Warn if the weights were not trained for this problem, and say whether that is so."""
        cells = tuple(n - 1 for n in coarse.shape)
        doubt = self._model.doubt(
            self.strip, cells, lambda: problem.unlike_the_papers(np.abs(coarse).max())
        )
        if doubt and self.lifter is None:
            checks.warn(f"{doubt}. The result may be far off: use model='lifted', or pass tol=.")
        elif doubt:
            checks.warn(f"{doubt}. CG continues to an energy error of 1%; tol= sets another.")
        return bool(doubt)

    def complete(self, problem: Problem, field: Field) -> None:
        """Add the potential, and give a solution that nothing holds its mean."""
        grid, potential = self.frame.grid, problem.potential
        if potential is not None:
            field.u[grid.inner] += potential.values[grid.inner]
            if field.means is not None:
                field.means.values += potential.means_on(field.means.grid)
        held = any(side.fixed.any() or side.transfer for side in problem.sides)
        if self._A.porosity == 1 and not (held or problem.pins or problem.reaction):
            weights = grid.field()
            Piecewise.constant(1.0, grid.dim).add_load(grid, weights)
            shift = problem.mean - self._comm.allreduce(np.vdot(weights, field.u))
            field.u[grid.inner] += shift
            if field.means is not None:
                field.means.values[0] += shift

    def drop_lift(self) -> None:
        if self.lifter is not None:
            self.lifter.close()
            del self._encoding
        self.lifter = self._key = None

    def close(self) -> None:
        """Free PETSc's objects now."""
        self.drop_lift()
        if self.finish is not None:
            self.finish.close()

    def _grid(self, pixels: Strips, split: tuple[int, ...]) -> Grid:
        across = np.multiply(self._A.shape, split)[1:].tolist()
        return Grid(pixels.split(split[0]), tuple(across), self._periodic)

    def _split(self, problem: Problem) -> tuple[int, ...]:
        """The lift's cells in a pixel: more where the solution bends within one, up to r."""
        if not self._adapts or not (problem.patchy or problem.reaction):
            return self._fewest
        most = math.gcd(*np.floor_divide(self._r, self._fewest).tolist())
        needed: float = most
        if not problem.patchy:
            grid = self._grid(self.frame.pixels, self._fewest)
            A = self._A.around(self._fewest, grid.strips.rows, 0)
            c = q1_terms.means(problem.reaction, grid)
            ratio = 0 if c is None else (c[A > 0] / A[A > 0]).max(initial=0)
            # A cell must be well short of sqrt(A / c), over which a disturbance decays.
            needed = 3 * math.sqrt(
                self._comm.allreduce(ratio, MPI.MAX) * grid.unit / math.prod(grid.cells)
            )
        factor = next(k for k in range(1, most + 1) if most % k == 0 and k >= min(needed, most))
        return tuple(factor * n for n in self._fewest)


def _inner_nodes(active: NDArray[np.bool_], r: tuple[int, ...]) -> NDArray[np.bool_]:
    """On the nodes of some cells, each divided by r: which lie inside a live one."""
    for axis, count in enumerate(r):
        active = np.repeat(active, count, axis)
        active.swapaxes(0, axis)[::count] = False
    return np.pad(active, (0, 1))


def _lift_bytes(A: Image) -> float:
    """What the lift takes for each node of its grid, of which a few more are live than pixels."""
    return 40 + (150 if A.ndim == 2 else 230) * min(1, 1.3 * A.porosity)
