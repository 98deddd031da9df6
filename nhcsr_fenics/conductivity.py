"""The effective conductivity of a medium."""

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .adapter.cells import Grid
from .adapter.piecewise import Piecewise
from .corrector import Medium
from .model.device import Device
from .pixel import Array
from .problem.equation import Problem, Side
from .solver.grid_operator import EDGES
from .solver.parallel import agree, own_comm, shared_image, summed, together

__all__ = ["effective_conductivity"]


def effective_conductivity(
    A: ArrayLike,
    *,
    r: int = 4,
    pixel_size: float | tuple[float, float] = 1.0,
    tol: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    device: Device = None,
) -> Array:
    """The 2x2 conductivity of the whole image, in A's units. Collective.

    Column 0 is the mean flux (x, y) under a unit mean gradient from left to right, with no flux
    through bottom and top. Column 1 is the same from bottom to top. The diagonal is taken from the
    energy, whose error is the square of the field's. The array need not be symmetric.

    Args:
        A: Positive pixels `[y, x]`, row 0 at the bottom.
        r: Q1 cells a pixel of the solution that is approximated. The diagonal falls as r grows.
        pixel_size: A pixel's width and height. Only their ratio matters.
        tol: As in `correct`.
        comm: The ranks to compute on.
        device: As in `correct`.
    """
    comm = own_comm(comm)
    A = shared_image(comm, A)
    with together(comm):
        if checks.positive(r, "r") % 1:
            raise ValueError(f"r must be a whole number, not {r}")
        hx, hy = checks.pair(pixel_size, "pixel_size")
        tol = tol if tol is None else checks.positive(tol, "tol")
    agree(comm, r=r, tol=tol, pixel_size=(hx, hy))
    (ny, nx), r = A.shape, int(r)
    grid = Grid((0.0, 0.0), (nx * hx, ny * hy), (r * nx, r * ny))
    medium, result = Medium(comm, A, grid, "lifted", device, reused=False), np.empty((2, 2))
    try:
        for axis in range(2):
            # The problem is known here, so there is no need for a coarse solution to read it from.
            falling = 1 - np.indices((3, 3))[1 - axis] / 2
            sides = [Side(falling[EDGES[k]], np.full(3, k // 2 == axis)) for k in range(4)]
            with medium.running():
                u, _ = medium.solve(Problem(Piecewise(np.zeros((1, 1))), sides), tol)
            level, rows = medium.reference.level, A[medium.pixels.start : medium.pixels.stop]
            result[axis, axis] = level.energy(u) * A.max() * grid.size[axis] / grid.size[1 - axis]
            across = _drop(u[1 : 2 + r * len(rows), 1:-1], rows, r, 1 - axis) * (hy, hx)[1 - axis]
            result[1 - axis, axis] = summed(comm, np.array([across]))[0] / grid.size[1 - axis]
    finally:
        medium.close()
    return result


def _drop(u: Array, A: Array, r: int, axis: int) -> float:
    """The sum over pixels of A times the mean fall of u across them, along x (axis 0) or y."""
    if axis:
        u, A = u.T, A.T
    falls = -np.diff(u[:, ::r], axis=1)
    return float((np.repeat(A, r, axis=0) * (falls[:-1] + falls[1:])).sum() / (2 * r))
