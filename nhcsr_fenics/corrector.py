"""The pipeline: read the problem from u_h, lift it to the pixel grid, decode, and write back."""

import math
import os
from collections.abc import Sequence
from contextlib import AbstractContextManager

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from . import checks
from .adapter.cells import Grid, owned_values
from .adapter.output import GridOutput, SpaceOutput
from .adapter.source import Source
from .adapter.spaces import check_size
from .adapter.stages import Stages
from .model import checkpoint
from .model import device as devices
from .model.device import Device
from .model.interface import Strip
from .pixel import Array, Setting
from .problem.coarse_loads import CoarseLoads
from .problem.equation import Problem
from .problem.inference import Inference
from .solver.grid_operator import INNER
from .solver.parallel import Strips, agree, place_on_node, shared_image, together
from .solver.pixel_solver import PixelSolver
from .solver.reference import Reference

__all__ = ["Corrector", "Medium", "correct"]

Model = str | os.PathLike[str]

_FALLBACK_TOL = 1e-2
"""Where `lifted` alone is not known to be accurate, CG continues to this."""


def correct(
    u_h: fem.Function,
    A: ArrayLike,
    alpha: float,
    *,
    f: Source | None = None,
    bcs: Sequence[fem.DirichletBC] | None = None,
    tol: float | None = None,
    model: Model = "lifted",
    V: fem.FunctionSpace | None = None,
    device: Device = None,
) -> fem.Function:
    """Correct a coarse solution of -div(A grad u) = f into a fine one. Collective.

    The result approximates the *reference*: the Q1 solution with r = ceil(fine cells / pixels)
    cells a pixel, at the fine nodes.

    Args:
        u_h: The coarse solution: degree 1 or 2, on a rectangle in equal quads or triangles.
        A: Positive pixels `[y, x]` that cover the rectangle, row 0 at the bottom.
        alpha: The fine mesh has `round(alpha * cells)` cells a side.
        f: The source: a number, a function of `x[3, point]`, a Function, or an array shaped as A.
            By default it is recovered from u_h.
        bcs: The Dirichlet conditions that u_h was solved with. By default they are recognised.
        tol: Continue with CG until the relative energy error is at most this.
        model: "lifted", "paper", or the path of a checkpoint.
        V: A scalar Lagrange space on the same rectangle, to write into.
        device: Where the network runs. By default a GPU if there is one.

    Returns:
        A new Q1 Function on the fine mesh, or one in V.

    Raises:
        TypeError, ValueError: On every rank, for bad input or a u_h that A does not explain.
        RuntimeError: If `tol` cannot be reached.
    """
    owned_values(u_h, "u_h")
    corrector = _Once(u_h.function_space, A, alpha, bcs=bcs, model=model, V=V, device=device)
    try:
        return corrector(u_h, f, tol)
    finally:
        corrector._medium.close()


class Corrector:
    """`correct`, set up once for one medium and then called with many u_h. Collective.

    Args:
        V_h: The space of the coarse solutions. The other arguments are those of `correct`.

    Attributes:
        V: The space of the results.
    """

    _reused = True

    def __init__(
        self,
        V_h: fem.FunctionSpace,
        A: ArrayLike,
        alpha: float,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        model: Model = "lifted",
        V: fem.FunctionSpace | None = None,
        device: Device = None,
    ) -> None:
        loads = CoarseLoads.of(V_h)
        self._nodal, self._bcs = loads.nodal, bcs
        comm, coarse = self._nodal.comm, self._nodal.grid
        A = shared_image(comm, A)
        with together(comm):
            alpha = checks.positive(alpha, "alpha")
            check_size(comm, alpha * coarse.cells[0], alpha * coarse.cells[1], f"alpha={alpha:g}")
        agree(comm, alpha=alpha, bcs=bcs is None, V=V is None)
        nx, ny = (max(1, round(alpha * n)) for n in coarse.cells)
        fine = coarse._replace(cells=(nx, ny))
        self._medium = medium = Medium(comm, A, fine, model, device, self._reused)
        self._inference = Inference(loads, A)
        with medium.stage("mesh"):
            self._output = (
                GridOutput(comm, fine)
                if V is None
                else SpaceOutput(V, medium.pixels, medium.grid, medium.setting.ry)
            )
        self.V = self._output.V

    def __call__(
        self, u_h: fem.Function, f: Source | None = None, tol: float | None = None
    ) -> fem.Function:
        """The corrected field. The arguments are those of `correct`."""
        u = self._solve(u_h, f, tol)[0]
        with self._medium.stage("write"):
            return self._output(self._medium.reference.level, u)

    def estimate_error(self, u_h: fem.Function, f: Source | None = None) -> float:
        """The relative energy error of `self(u_h, f)`, estimated with no reference solve."""
        u, b = self._solve(u_h, f, None)
        with self._medium.running():
            return self._medium.reference.error(u, b)

    def _solve(self, u_h: fem.Function, f: Source | None, tol: float | None) -> tuple[Array, Array]:
        with together(self._nodal.comm):
            tol = tol if tol is None else checks.positive(tol, "tol")
        agree(self._nodal.comm, f=f is None, tol=tol)
        with self._medium.running():
            with self._medium.stage("read"):
                nodal = self._nodal.values(u_h)
                problem = self._inference.read(nodal, f, self._bcs)
            if f is None and problem.source.values.size > 1 and tol is not None and tol < 1e-3:
                checks.warn(
                    f"a varying source is known from u_h only roughly: pass f= for tol={tol:g}"
                )
            return self._medium.solve(problem, tol, self._nodal.at_vertices(nodal))


class _Once(Corrector):
    _reused = False


class Medium:
    """A medium and a network, on the reference mesh that belongs to a fine grid. Collective.

    Each rank works on a strip of the pixels' rows.

    Args:
        reused: Whether enough problems will follow to pay for a factorisation.
    """

    def __init__(
        self, comm: MPI.Intracomm, A: Array, fine: Grid, model: Model, device: Device, reused: bool
    ) -> None:
        self._comm, self._A, self._reused = comm, A / A.max(), reused
        self._contrast = float(A.max() / A.min())
        ny, nx = A.shape
        rx, ry = -(-fine.cells[0] // nx), -(-fine.cells[1] // ny)
        self.setting = Setting(rx, ry, float(fine.size[0] * ny / (fine.size[1] * nx)))
        self.grid = fine._replace(cells=(rx * nx, ry * ny))
        self.pixels = Strips.even(comm, ny)
        self._rows = range(self.pixels.start, self.pixels.stop)
        with together(comm):
            check_size(comm, *self.grid.cells, f"an image of {nx}x{ny} pixels at this alpha")
            self._device = devices.choose(device, place_on_node()[0])
            network = checkpoint.load(model, self._device)
        agree(comm, model=str(model) if model in ("lifted", "paper") else network.config)
        self._model = checkpoint.as_model(network)
        long_run = A.size > 500_000 or math.prod(self.grid.cells) > 8_000_000
        self.stage = Stages(shown=long_run and comm.rank == 0)
        self._walls: list[bytes] = []
        self._lift: PixelSolver | None = None

    def running(self) -> AbstractContextManager[None]:
        return devices.inference(self._device, place_on_node()[1])

    def solve(
        self, problem: Problem, tol: float | None, coarse: Array | None = None
    ) -> tuple[Array, Array]:
        """The field and its load, on `self.reference.level`. `paper` needs `coarse`."""
        self._set_up(problem)
        level, lifts = self.reference.level, self._lift is not None
        tol = tol or self._fallback(problem, coarse)
        with self.stage("lift"):
            load = problem.source.projected(self._A.shape[::-1]) / self._A.size
            nodes = self._lifted(problem, load) if coarse is None or lifts else coarse
        u = level.field()
        with self.stage("decode"), together(self._comm):
            strip = u[1 : 2 + level.strips.stop - level.strips.start, 1:-1]
            self._encoding.decode(nodes, load, strip)
        if not self._reused:
            self._drop_lift()  # The load and the result can then take its memory.
        with self.stage("load"):
            level.prescribe(u, problem.boundary(level.cells))
            b = problem.short_load(level)
        if lifts:
            with self.stage("smooth"):
                self.reference.smooth(u, b)
        if tol is not None:
            with self.stage("refine"):
                self.reference.refine(u, b, tol, self.stage.tick)
        return u, b

    def _set_up(self, problem: Problem) -> None:
        """Build what depends on where the Dirichlet nodes are, unless they are as last time."""
        key = [side.fixed.tobytes() for side in problem.sides]
        if self._reused and key == self._walls:
            return
        self.close()
        dirichlet = [bool(side.fixed.all()) for side in problem.sides]
        self._strip = Strip(self._A, self._rows, dirichlet, self.setting, self.stage.tick)
        with self.stage("encode"), together(self._comm):
            self._encoding = self._model.encode(self._strip)
        with self.stage("set up"):
            walls = problem.walls(self.grid.cells)
            self.reference = Reference(self.pixels, self._A, self.setting, walls, self._reused)
            if self._encoding.conductance is not None:
                self._lift = PixelSolver(
                    self.pixels,
                    self._encoding.conductance,
                    problem.walls(self._A.shape[::-1]),
                    aspect=self.setting.aspect,
                    contrast=self._contrast,
                    reused=self._reused,
                    prefix="nhcsr_",
                    rtol=1e-6,
                )
        self._walls = key

    def _lifted(self, problem: Problem, load: Array) -> Array:
        """The solution with the model's operator, on all nodes of the pixel grid."""
        assert self._lift is not None
        level, share = self._lift.level, self._encoding.share
        b = problem.load(level, None if share is None else level.shared(share * load[self._rows]))
        u = problem.guess(level)
        u += self._lift(level.residual(u, b, level.field()), self.stage.tick)
        return self.pixels.gather(u[INNER])

    def _fallback(self, problem: Problem, coarse: Array | None) -> float | None:
        """The tolerance to continue to, where the network alone cannot be relied on."""
        coarse = np.ones((2, 2)) if coarse is None else coarse
        unusual = problem.unlike_the_papers(np.abs(coarse).max())
        doubt = self._model.doubt(self._strip, tuple(n - 1 for n in coarse.shape), unusual)
        way_out = "The result may be far off: use model='lifted', or pass tol=."
        if self._lift is not None:
            way_out = f"CG continues to an energy error of {_FALLBACK_TOL:g}; tol= sets another."
        if doubt:
            checks.warn(f"{doubt}. {way_out}")
        known = not doubt and min(self._A.shape) >= 16 and problem.is_plain(self._A.shape[::-1])
        return None if known or self._lift is None else _FALLBACK_TOL

    def _drop_lift(self) -> None:
        if self._lift is not None:
            self._lift.close()
            del self._encoding
        self._lift = None

    def close(self) -> None:
        """Free PETSc's objects now."""
        if self._walls:
            self.reference.close()
        self._drop_lift()
        self._walls = []
