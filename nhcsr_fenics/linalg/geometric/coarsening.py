"""Coarser levels for multigrid: within pixels by halving r, and across them by merging cells."""

import functools

import numpy as np
from numpy.typing import NDArray

from ...grid.cell import Setting
from ...grid.grid import Grid
from ...grid.strips import Strips
from ...runtime.arrays import Array
from ...runtime.compilation import jit
from .grid_operator import GridOperator
from .multigrid import Transfer, coarse_dirichlet
from .nine_point import NinePoint

__all__ = ["halved", "linear_transfer", "merged"]


def _axes(aspect: float) -> tuple[bool, bool]:
    """Tell whether to coarsen along x and y. Smoothing reaches only along the short side."""
    return aspect < 1.5, aspect > 1 / 1.5


def halved(setting: Setting) -> Setting:
    """Return the next coarser division of a pixel, or the same if there is none."""
    along_x, along_y = _axes(setting.cell_aspect)
    rx = (setting.rx + 1) // 2 if along_x else setting.rx
    ry = (setting.ry + 1) // 2 if along_y else setting.ry
    return Setting(rx, ry, setting.aspect)


def linear_transfer(level: GridOperator, fine: Setting, coarse: Setting) -> Transfer:
    """Interpolate bilinearly to `level` between two divisions of the pixels, nested or not."""
    rows, columns = level.shape
    y = np.arange(rows) * coarse.ry / fine.ry
    x = np.arange(columns) * coarse.rx / fine.rx
    up = np.repeat(y[: fine.ry, None] % 1, columns, axis=1)
    return Transfer(y.astype(np.int64), up, x.astype(np.int64), x[None] % 1)


def merged(
    level: NinePoint, conductance: Array, aspect: float
) -> tuple[NinePoint, Array, float, Transfer] | None:
    """Merge pairs of cells: the new level, its conductances and aspect, and the way back.

    A node that goes follows its two neighbours by how well it is connected to each, so that the
    coarse space can bend where A jumps. The new operator is the Galerkin one.
    """
    strips = level.strips
    ny, nx = level.cells
    can_x, can_y = nx > 1, ny > np.count_nonzero(strips.counts)
    want_x, want_y = _axes(aspect)
    along_x, along_y = can_x and (want_x or not can_y), can_y and (want_y or not can_x)
    if not (along_x or along_y):
        return None
    strips, x, y, below, left = _kept(strips, nx, along_x, along_y)
    up = right = np.zeros((1, nx + 1), level.dtype)
    if along_y:
        conductance, up = _merge(conductance, False, level)
        aspect /= 2
    if along_x:
        conductance, right = _merge(conductance, True, level)
        aspect *= 2
    transfer = Transfer(below, up, left, right)
    grid = Grid(strips, conductance.shape[2:])
    sink = level.sink
    if sink is not None:
        sink = transfer.restrict(sink, grid, grid.field().astype(level.dtype))
    coarse = NinePoint(grid, conductance, coarse_dirichlet(level, grid, [y, x]), sink, level.dtype)
    return coarse, conductance, aspect, transfer


@functools.lru_cache(maxsize=64)
def _kept(
    fine: Strips, nx: int, along_x: bool, along_y: bool
) -> tuple[Strips, NDArray, NDArray, NDArray, NDArray]:
    """Return the new strips, the columns and rows that stay, and a `Transfer`'s own."""
    x = np.arange(nx + 1)
    y = np.arange(fine.total + 1)
    strips = fine
    if along_x:
        x = np.append(x[:-1:2], nx)
    if along_y:
        # Each rank pairs its own rows, so that the strips stay aligned.
        y = np.concatenate([part[::2] for part in np.split(y, fine.offsets[1:])])
        strips = Strips.of(fine.comm, (fine.counts + 1) // 2)
    below = np.searchsorted(y, fine.start + np.arange(fine.owned), "right") - 1 - strips.start
    return strips, x, y, below, np.searchsorted(x, np.arange(nx + 1), "right") - 1


def _merge(conductance: Array, along_x: bool, level: GridOperator) -> tuple[Array, Array]:
    """Return the new conductances, and each node's weight of the next one along the axis."""
    _, ny, nx = conductance.shape
    crossing = np.zeros((ny + 1, 2, nx + 1))
    _crossing(conductance, along_x, crossing)
    if along_x and level.strips.neighbours:
        # The strip's first and last rows of nodes have cells on other ranks too.
        others = np.zeros((2, 2, nx + 1))
        level.pass_up(crossing[-1], others[0])
        level.pass_down(crossing[0], others[1])
        crossing[::ny] += others
    weights = np.zeros((ny + 1, nx + 1), level.dtype)
    out = np.empty((6, ny, (nx + 1) // 2) if along_x else (6, (ny + 1) // 2, nx))
    _galerkin(conductance, along_x, crossing, weights, out)
    return out, weights


@jit
def _cell(conductance: Array, turned: bool, j: int, i: int) -> tuple[float, ...]:
    """Return a cell's six conductances. `turned` swaps x and y, so all merges are along y."""
    c = conductance
    if turned:
        return c[2, j, i], c[3, j, i], c[0, j, i], c[1, j, i], c[4, j, i], c[5, j, i]
    return c[0, j, i], c[1, j, i], c[2, j, i], c[3, j, i], c[4, j, i], c[5, j, i]


@jit
def _crossing(conductance: Array, turned: bool, out: Array) -> None:
    """Add to `[y, 2, x]` each node's conductance to the row of nodes before it and after it."""
    dj, di = np.uint64(not turned), np.uint64(turned)
    for j in range(np.uint64(conductance.shape[1])):
        for i in range(np.uint64(conductance.shape[2])):
            _, _, west, east, rising, falling = _cell(conductance, turned, j, i)
            out[j, 1, i] += west + rising
            out[j + di, 1, i + dj] += east + falling
            out[j + dj, 0, i + di] += west + falling
            out[j + dj + di, 0, i + di + dj] += east + rising


@jit
def _galerkin(
    conductance: Array, turned: bool, crossing: Array, weights: Array, out: Array
) -> None:
    """Fill the weights, and the conductances of merged pairs. An odd last cell stays as it is."""
    _, ny, nx = conductance.shape
    dj, di = int(not turned), int(turned)
    for j in range(dj, ny + 1 - dj, 1 + dj):
        for i in range(di, nx + 1 - di, 1 + di):
            before, after = max(crossing[j, 0, i], 1e-300), max(crossing[j, 1, i], 1e-300)
            weights[j, i] = after / (before + after)
    for row in range(out.shape[1]):
        for column in range(out.shape[2]):
            j, i = row << dj, column << di
            if j + dj == ny or i + di == nx:
                for pair in range(6):
                    out[pair, row, column] = conductance[pair, j, i]
                continue
            south, top, west, east, rising, falling = _cell(conductance, turned, j, i)
            bottom, north, west2, east2, rising2, falling2 = _cell(
                conductance, turned, j + dj, i + di
            )
            # The middle nodes take a and b of the top corners, and c and d of the bottom ones.
            a, b = np.float64(weights[j + dj, i + di]), np.float64(weights[j + 1, i + 1])
            c = 1 - a
            d = 1 - b
            middle = top + bottom
            at_left, at_right = middle + falling + rising2, middle + rising + falling2
            across, along = 2 * di, 2 * dj
            out[across, row, column] = south + c * d * middle + d * rising + c * falling
            out[across + 1, row, column] = north + a * b * middle + a * rising2 + b * falling2
            out[along, row, column] = a * a * west + c * c * west2 - a * c * at_left
            out[along + 1, row, column] = b * b * east + d * d * east2 - b * d * at_right
            out[4, row, column] = c * b * middle + b * rising + c * rising2
            out[5, row, column] = a * d * middle + a * falling + d * falling2
