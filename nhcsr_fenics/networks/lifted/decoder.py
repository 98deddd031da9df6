"""The decoder of `lifted`: how far each pixel's edges bend, and the field that follows from it.

A *link* joins two neighbouring nodes. `training/lifted/edges.py` sums them with gradients.
"""

import numpy as np

from ...runtime.arrays import Array, Single
from ...runtime.compilation import jit

__all__ = ["ACROSS", "ALONG", "INPUTS", "LINKS", "amplitudes", "paint"]

# The links that a south edge reads, as (row, column) of their first node from the edge's own.
# A west edge reads the transposed ones. The last input is the source.
ALONG = ((0, -1), (0, 0), (0, 1), (-1, 0), (1, 0))
ACROSS = ((-1, 0), (-1, 1), (0, 0), (0, 1))
INPUTS = len(ALONG) + len(ACROSS) + 1

_SOUTH = np.array([(k >= len(ALONG), *link) for k, link in enumerate(ALONG + ACROSS)])
LINKS = np.array([_SOUTH, _SOUTH[:, [0, 2, 1]] ^ [1, 0, 0]])
"""`[edge, input, 3]`: each link's axis, row and column."""


def amplitudes(weight: Single, u: Array, load: Array, A: Array, unit: float) -> Single:
    """Compute the amplitudes `[edge, profile, y, x]` on a block's south and west edges.

    Args:
        weight: `[edge, profile, input, y, x]`, from an `Encoding`.
        u: `[y + 3, x + 3]`: the block's nodal values and one node around them.
        load: `[y + 4, x + 4]`: the integral of f over each pixel, with two pixels around.
        A: As `load`.
        unit: Of the result. It must bring u into float32's range.
    """
    _, profiles, _, ny, nx = weight.shape
    links = np.empty((2, 3, ny + 2, nx + 2), np.float32)
    _on_links(u, load, A, 1 / unit, links)
    out = np.zeros((2, profiles, ny, nx), np.float32)
    _weigh(weight, links, out)
    return out


@jit
def _on_links(u: Array, load: Array, A: Array, scale: float, links: Single) -> None:
    """Write for the links along x and y: the rise of u, A beside them, and the load over that."""
    for axis in range(2):
        dj, di = axis, 1 - axis
        for j in range(links.shape[2]):
            rise, beside, source = links[axis, 0, j], links[axis, 1, j], links[axis, 2, j]
            # Differences are taken in float64: in a conductor they are tiny beside the values.
            start, end = u[j], u[j + dj, di:]
            for i in range(len(rise)):
                rise[i] = (end[i] - start[i]) * scale
            a, b, f, g = A[j + 1, 1:], A[j + dj, di:], load[j + 1, 1:], load[j + dj, di:]
            for i in range(len(rise)):
                beside[i] = max(a[i] + b[i], 1e-30)
                source[i] = (f[i] + g[i]) * scale / (a[i] + b[i])


@jit
def _weigh(weight: Single, links: Single, out: Single) -> None:
    _, profiles, ny, nx = out.shape
    scaled = np.empty(nx, np.float32)
    for j in range(ny):
        for edge in range(2):
            own = links[edge, 1, j + 1, 1:]
            values = links[edge, 2, j + 1, 1:]
            for k in range(INPUTS - 1, -1, -1):
                if k < INPUTS - 1:
                    axis = LINKS[edge, k, 0]
                    row = j + 1 + LINKS[edge, k, 1]
                    first = 1 + LINKS[edge, k, 2]
                    rise = links[axis, 0, row, first:]
                    a = links[axis, 1, row, first:]
                    values = scaled
                    # A link counts by its conductance: an insulator cannot bend a conductor's edge.
                    for i in range(nx):
                        values[i] = rise[i] * (a[i] / (a[i] + own[i]) * np.float32(2))
                for profile in range(profiles):
                    target, factor = out[edge, profile, j], weight[edge, profile, k, j]
                    for i in range(nx):
                        target[i] += factor[i] * values[i]


@jit
def paint(
    u: Array, load: Array, A: Array, bent: Single, unit: float, basis: Array, out: Array
) -> None:
    """Write the field on the reference nodes of a block, less its last row and column of pixels.

    Args:
        u, load, A, unit: As for `amplitudes`.
        bent: The amplitudes.
        basis: `[y, x, function]` on a pixel's nodes: the response to a source, then to each
            profile on the south, north, west and east edge.
        out: `[ry * (y - 1) + 1, rx * (x - 1) + 1]`, or without its last row.
    """
    ry, rx, ny, nx = len(basis) - 1, basis.shape[1] - 1, bent.shape[2] - 1, bent.shape[3] - 1
    source = np.empty(nx)
    line = np.empty(nx + 1)
    bend = np.empty(nx, np.float32)
    single = basis.astype(np.float32)
    for j in range(ny):
        f = load[j + 2, 2:]
        a = A[j + 2, 2:]
        below = u[j + 1, 1:]
        above = u[j + 2, 1:]
        for i in range(nx):
            source[i] = f[i] / a[i]
        for y in range(ry if j < ny - 1 else len(out) - j * ry):
            for i in range(nx + 1):
                line[i] = below[i] + y / ry * (above[i] - below[i])
            row = out[j * ry + y]
            for x in range(rx + 1):
                # A pixel's east edge is the west edge of the next.
                first, last = np.uint64(0 if x < rx else nx - 1), np.uint64(nx)
                bend[:] = 0
                for p in range(bent.shape[1]):
                    s, n = single[y, x, 4 * p + 1], single[y, x, 4 * p + 2]
                    w, e = single[y, x, 4 * p + 3], single[y, x, 4 * p + 4]
                    south, north = bent[0, p, j], bent[0, p, j + 1]
                    west, east = bent[1, p, j], bent[1, p, j, 1:]
                    for i in range(first, last):
                        bend[i] += s * south[i] + n * north[i] + w * west[i] + e * east[i]
                t = x / rx
                bubble = basis[y, x, 0]
                right = line[1:]
                target = row[x::rx]
                for i in range(first, last):
                    straight = line[i] + t * (right[i] - line[i])
                    target[i] = straight + (bubble * source[i] + unit * bend[i])
