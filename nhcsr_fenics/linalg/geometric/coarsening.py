"""Coarser levels for the geometric multigrid.

Within a pixel A is constant, so `halved` halves the cells a pixel, and bilinear interpolation is
enough. Across pixels A jumps, so `merged` joins pairs of cells with an operator-dependent
interpolation. Long cells are coarsened only along their short side (semi-coarsening). A cell's
`aspect` is its width over its height.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from ...grid.cell import Setting
from ...grid.grid import Grid
from ...grid.strips import Strips
from ...runtime.arrays import Array
from ...runtime.compilation import jit, jit_inner
from .grid_operator import GridOperator
from .multigrid import Transfer, coarse_dirichlet
from .nine_point import NinePoint


def _axes_to_coarsen(aspect: float) -> tuple[bool, bool]:
    """Tell whether to coarsen along x and along y. Smoothing acts only along the short side."""
    return aspect < 1.5, aspect > 1 / 1.5


def halved(setting: Setting) -> Setting:
    """Return the next coarser division of a pixel, or the same one if there is none."""
    along_x, along_y = _axes_to_coarsen(setting.cell_aspect)
    rx = (setting.rx + 1) // 2 if along_x else setting.rx
    ry = (setting.ry + 1) // 2 if along_y else setting.ry
    return Setting(rx, ry, setting.aspect)


def linear_transfer(level: GridOperator, fine: Setting, coarse: Setting) -> Transfer:
    """Return the bilinear interpolation between two divisions of the pixels, nested or not.

    Args:
        level: The fine level.
        fine: How that level divides a pixel.
        coarse: How the coarse level does.
    """
    rows, columns = level.shape
    y = np.arange(rows) * coarse.ry / fine.ry
    x = np.arange(columns) * coarse.rx / fine.rx
    up = np.repeat(y[: fine.ry, None] % 1, columns, axis=1)
    return Transfer(y.astype(np.int64), up, x.astype(np.int64), x[None] % 1)


def merged(
    level: NinePoint, conductance: Array, aspect: float
) -> tuple[NinePoint, Array, float, Transfer] | None:
    """Merge pairs of cells along one or both axes. Collective.

    A node that is dropped follows its two neighbours in proportion to its conductance to each, so
    that the coarse space can bend where A jumps. The coarse operator is the Galerkin product.

    Args:
        level: The fine level.
        conductance: `[pair, y, x]` on this rank's cells of that level.
        aspect: The aspect of those cells.

    Returns:
        The coarse level, its conductances, its aspect and the interpolation from it. None if there
        are no cells to merge.
    """
    strips = level.strips
    ny, nx = level.cells
    can_x, can_y = nx > 1, ny > np.count_nonzero(strips.counts)
    want_x, want_y = _axes_to_coarsen(aspect)
    along_x, along_y = can_x and (want_x or not can_y), can_y and (want_y or not can_x)
    if not (along_x or along_y):
        return None
    strips, x, y, below, left = _kept_nodes(strips, nx, along_x, along_y)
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
def _kept_nodes(
    fine: Strips, nx: int, along_x: bool, along_y: bool
) -> tuple[Strips, NDArray, NDArray, NDArray, NDArray]:
    """Choose the nodes of the coarse level.

    Returns:
        The coarse strips, the fine columns and rows that are kept, and the `rows` and `columns` of
        the `Transfer`.
    """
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
    """Merge pairs of cells along one axis.

    Returns:
        The coarse conductances `[pair, y, x]`, and `[y, x]`: the weight that each fine node gives
        to the next node along that axis.
    """
    _, ny, nx = conductance.shape
    crossing = np.zeros((ny + 1, 2, nx + 1))
    _add_crossing(conductance, along_x, crossing)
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


@jit_inner
def _cell(conductance: Array, transposed: bool, j: int, i: int) -> tuple[float, ...]:
    """Return a cell's six conductances. `transposed` swaps x and y, so all merges are along y."""
    c = conductance
    across = 2 * transposed
    along = 2 - across
    edges = c[across, j, i], c[across + 1, j, i], c[along, j, i], c[along + 1, j, i]
    return (*edges, c[4, j, i], c[5, j, i])


@jit
def _add_crossing(conductance: Array, transposed: bool, out: Array) -> None:
    """Add to `out[y, 2, x]` each node's conductance to the rows of nodes before and after it."""
    dj, di = 1 - transposed, 1 * transposed
    for j in range(conductance.shape[1]):
        for i in range(conductance.shape[2]):
            _, _, west, east, rising, falling = _cell(conductance, transposed, j, i)
            out[j, 1, i] += west + rising
            out[j + di, 1, i + dj] += east + falling
            out[j + dj, 0, i + di] += west + falling
            out[j + dj + di, 0, i + di + dj] += east + rising


@jit
def _galerkin(
    conductance: Array, transposed: bool, crossing: Array, weights: Array, out: Array
) -> None:
    """Fill in the interpolation's weights, and the conductances of the merged pairs of cells.

    The names are those of a merge along y, where those that end in 2 belong to the upper cell. An
    odd last cell stays as it is.
    """
    _, ny, nx = conductance.shape
    dj, di = 1 - transposed, 1 * transposed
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
            south, top, west, east, rising, falling = _cell(conductance, transposed, j, i)
            bottom, north, west2, east2, rising2, falling2 = _cell(
                conductance, transposed, j + dj, i + di
            )
            # The left and right middle nodes take the weights a and b from the top corners, and
            # c and d from the bottom corners.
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
