"""Coarser levels for multigrid: within pixels by halving r, and across them by merging cells."""

import numpy as np

from ..pixel import Array, Setting
from .jit import jit
from .level import Level
from .multigrid import Transfer, coarse_walls
from .parallel import Strips

__all__ = ["halved", "linear_transfer", "merged"]

_UPRIGHT, _TRANSPOSED = (0, 1, 2, 3, 4, 5), (2, 3, 0, 1, 4, 5)
"""Where the pairs of corners are, in cells as they stand and in transposed ones."""


def _axes(aspect: float) -> tuple[bool, bool]:
    """Whether to coarsen along x and y. Smoothing reaches only along the cells' short side."""
    return aspect < 1.5, aspect > 1 / 1.5


def halved(setting: Setting) -> Setting:
    """The next coarser division of a pixel, or the same if there is none."""
    rx, ry = (
        (r + 1) // 2 if chosen else r
        for r, chosen in zip(setting[:2], _axes(setting.cell_aspect), strict=True)
    )
    return Setting(rx, ry, setting.aspect)


def linear_transfer(level: Level, fine: Setting, coarse: Setting) -> Transfer:
    """Bilinear interpolation to `level` between two divisions of the pixels, nested or not."""
    rows, columns = level.shape
    y = np.arange(rows) * coarse.ry / fine.ry
    x = np.arange(columns) * coarse.rx / fine.rx
    up = np.repeat(y[: fine.ry, None] % 1, columns, axis=1)
    return Transfer(y.astype(np.int64), up, x.astype(np.int64), x[None] % 1)


def merged(
    level: Level, conductance: Array, aspect: float
) -> tuple[Level, Array, float, Transfer] | None:
    """Merge pairs of cells: the new level, its conductances and aspect, and the way back.

    A node that goes follows its two neighbours by how well it is connected to each, so that the
    coarse space can bend where A jumps. The new operator is the Galerkin one.
    """
    strips, (nx, ny), (rows, columns) = level.strips, level.cells, level.shape
    can_x, can_y = nx > 1, strips.counts.max() > 1
    want_x, want_y = _axes(aspect)
    along_x, along_y = can_x and (want_x or not can_y), can_y and (want_y or not can_x)
    if not (along_x or along_y):
        return None
    x, y = np.arange(nx + 1), np.arange(ny + 1)
    up = np.zeros((1, columns))
    if along_y:
        # Each rank pairs its own rows, so that the strips stay aligned.
        y = np.concatenate([part[::2] for part in np.split(y, strips.offsets[1:])])
        up = _weights(_crossing(conductance, _UPRIGHT))
        conductance = _galerkin(conductance, _UPRIGHT, up)
        strips, aspect = Strips(strips.comm, (strips.counts + 1) // 2), aspect / 2
    right = np.zeros((1, columns))
    if along_x:
        x, turned = np.append(x[:-1:2], nx), conductance.swapaxes(1, 2)
        crossing = _crossing(turned, _TRANSPOSED)
        # The strip's first and last rows of nodes have cells on other ranks too.
        ends, others = np.moveaxis(crossing[..., [0, -1]], -1, 0).copy(), np.zeros((2, 2, nx))
        strips.pass_up(ends[1], others[0])
        strips.pass_down(ends[0], others[1])
        crossing[..., [0, -1]] += np.moveaxis(others, 0, -1)
        weights = _weights(crossing)
        conductance = _galerkin(turned, _TRANSPOSED, weights).swapaxes(1, 2)
        right, aspect = np.ascontiguousarray(weights.T), aspect * 2
    below = np.searchsorted(y, level.strips.start + np.arange(rows), "right") - 1 - strips.start
    transfer = Transfer(below, up, np.searchsorted(x, np.arange(columns), "right") - 1, right)
    return (
        Level(strips, conductance, coarse_walls(level.walls, x, y)),
        conductance,
        aspect,
        transfer,
    )


@jit
def _crossing(conductance: Array, pairs: tuple[int, ...]) -> Array:
    """`[2, y, x + 1]`: the conductance across each row of cells, from the node below and above."""
    _, _, west, east, rising, falling = pairs
    _, ny, nx = conductance.shape
    crossing = np.zeros((2, ny, nx + 1))
    for j in range(ny):
        for i in range(nx):
            crossing[0, j, i] += conductance[west, j, i] + conductance[rising, j, i]
            crossing[0, j, i + 1] += conductance[east, j, i] + conductance[falling, j, i]
            crossing[1, j, i] += conductance[west, j, i] + conductance[falling, j, i]
            crossing[1, j, i + 1] += conductance[east, j, i] + conductance[rising, j, i]
    return crossing


def _weights(crossing: Array) -> Array:
    """`[y + 1, x + 1]`: the weight of the row above, at the odd rows of nodes between two cells."""
    weights = np.zeros((crossing.shape[1] + 1, crossing.shape[2]))
    below, above = (np.maximum(part, 1e-300) for part in (crossing[1, :-1:2], crossing[0, 1::2]))
    weights[1:-1:2] = above / (below + above)
    return weights


@jit
def _galerkin(conductance: Array, pairs: tuple[int, ...], weights: Array) -> Array:
    """The conductances of merged pairs of rows. An odd last row stays as it is."""
    south, north, west, east, rising, falling = pairs
    _, ny, nx = conductance.shape
    out = np.empty((6, (ny + 1) // 2, nx))
    if ny % 2:
        out[:, -1] = conductance[:, -1]
    for j in range(ny // 2):
        low, high = conductance[:, 2 * j], conductance[:, 2 * j + 1]
        for i in range(nx):
            # The middle nodes take a and b of the top corners, and c and d of the bottom ones.
            a, b = weights[2 * j + 1, i], weights[2 * j + 1, i + 1]
            c, d = 1 - a, 1 - b
            middle = low[north, i] + high[south, i]
            at_left = middle + low[falling, i] + high[rising, i]
            at_right = middle + low[rising, i] + high[falling, i]
            out[south, j, i] = (
                low[south, i] + c * d * middle + d * low[rising, i] + c * low[falling, i]
            )
            out[north, j, i] = (
                high[north, i] + a * b * middle + a * high[rising, i] + b * high[falling, i]
            )
            out[west, j, i] = a * a * low[west, i] + c * c * high[west, i] - a * c * at_left
            out[east, j, i] = b * b * low[east, i] + d * d * high[east, i] - b * d * at_right
            out[rising, j, i] = c * b * middle + b * low[rising, i] + c * high[rising, i]
            out[falling, j, i] = a * d * middle + a * low[falling, i] + d * high[falling, i]
    return out
