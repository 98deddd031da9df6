"""The decoder of `lifted`: how far each pixel's edges bend, and the field that follows from it.

Along an edge, u is the straight line between its nodes plus a sum of *profiles*. Their amplitudes
are linear in the rises of u over the nearby *links*, which join neighbouring nodes, and in the
source. Each pixel owns its south and its west edge. `training/lifted/edges.py` computes the same
amplitudes with gradients.
"""

import numpy as np

from ...runtime.arrays import Array, Single
from ...runtime.compilation import jit

# The links along x and along y that a south edge reads. Each is the (row, column) of its first
# node, counted from the edge's first node. A west edge reads the transposed links. One more input,
# the last, is the source.
ALONG = ((0, -1), (0, 0), (0, 1), (-1, 0), (1, 0))
ACROSS = ((-1, 0), (-1, 1), (0, 0), (0, 1))
INPUTS = len(ALONG) + len(ACROSS) + 1

_SOUTH = np.array([(k >= len(ALONG), *link) for k, link in enumerate(ALONG + ACROSS)])
LINKS = np.array([_SOUTH, _SOUTH[:, [0, 2, 1]] ^ [1, 0, 0]])
"""`[edge, input, 3]`: each link's direction (0 for x and 1 for y), row and column."""


def amplitudes(weight: Single, u: Array, load: Array, A: Array, unit: float) -> Single:
    """Compute the amplitudes `[edge, profile, y, x]` on the south and west edges of a block.

    Args:
        weight: `[edge, profile, input, y, x]`, from an `Encoding`.
        u: `[y + 3, x + 3]`: the block's nodal values, with a halo of one node.
        load: `[y + 4, x + 4]`: the integral of f over each pixel, with a halo of two pixels.
        A: The conductivity on the same pixels as `load`.
        unit: What the result is divided by. It must bring u into the range of float32.
    """
    _, profiles, _, ny, nx = weight.shape
    links = np.empty((2, 3, ny + 2, nx + 2), np.float32)
    _on_links(u, load, A, 1 / unit, links)
    out = np.zeros((2, profiles, ny, nx), np.float32)
    _weigh(weight, links, out)
    return out


@jit
def _on_links(u: Array, load: Array, A: Array, scale: float, links: Single) -> None:
    """Fill `links[direction, 3, y, x]` with three numbers for each link.

    They are the rise of u, the sum of A in the two pixels beside the link, and the sum of their
    loads divided by that. The first and the last are multiplied by `scale`.
    """
    for axis in range(2):
        dj, di = axis, np.int64(axis == 0)
        for j in range(links.shape[2]):
            rise, beside, source = links[axis, 0, j], links[axis, 1, j], links[axis, 2, j]
            # The differences are taken in float64, since in a conductor they are tiny beside u.
            for i in range(len(rise)):
                rise[i] = (u[j + dj, i + di] - u[j, i]) * scale
            for i in range(len(rise)):
                total = A[j + 1, i + 1] + A[j + dj, i + di]
                beside[i] = max(total, 1e-30)
                source[i] = (load[j + 1, i + 1] + load[j + dj, i + di]) * scale / total


@jit
def _weigh(weight: Single, links: Single, out: Single) -> None:
    """Add each edge's inputs, times their weights, to its amplitudes. The source comes first."""
    _, profiles, ny, nx = out.shape
    scaled = np.empty(nx, np.float32)
    for j in range(ny):
        for edge in range(2):
            beside_edge = links[edge, 1, j + 1, 1:]
            values = links[edge, 2, j + 1, 1:]
            for k in range(INPUTS - 1, -1, -1):
                if k < INPUTS - 1:
                    axis = LINKS[edge, k, 0]
                    row = j + 1 + LINKS[edge, k, 1]
                    first = 1 + LINKS[edge, k, 2]
                    rise = links[axis, 0, row, first:]
                    a = links[axis, 1, row, first:]
                    values = scaled
                    # A link counts by its conductance, since an insulator cannot bend the edge of
                    # a conductor.
                    for i in range(nx):
                        values[i] = rise[i] * (a[i] / (a[i] + beside_edge[i]) * np.float32(2))
                for profile in range(profiles):
                    target, factor = out[edge, profile, j], weight[edge, profile, k, j]
                    for i in range(nx):
                        target[i] += factor[i] * values[i]


@jit
def paint(
    u: Array, load: Array, A: Array, bent: Single, unit: float, basis: Array, out: Array
) -> None:
    """Write the field on a block's reference nodes, without its last row and column of pixels.

    Those pixels only supply the north and east edges of the others. In a pixel, the field is the
    bilinear interpolant of its corners, plus the responses to its source and to its edges' bends.

    Args:
        u: The nodal values, as for `amplitudes`.
        load: The integrals of f, as for `amplitudes`.
        A: The conductivity, as for `amplitudes`.
        bent: The result of `amplitudes`.
        unit: The unit of that result.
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
        for i in range(nx):
            source[i] = load[j + 2, i + 2] / A[j + 2, i + 2]
        for y in range(ry if j < ny - 1 else len(out) - j * ry):
            for i in range(nx + 1):
                line[i] = u[j + 1, i + 1] + y / ry * (u[j + 2, i + 1] - u[j + 1, i + 1])
            row = out[j * ry + y]
            for x in range(rx + 1):
                # A pixel's east edge is the west edge of the next, so only the last one writes it.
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
