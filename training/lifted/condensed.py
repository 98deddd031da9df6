"""Reference solves on small patches, with the inside of each pixel condensed out.

A field is kept as its values at the pixels' corners and, on each edge, its departures from the
straight line between them. A pixel's unknowns are its four corners and then the departures on its
south, north, west and east edges.
"""

import functools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import NDArray

from nhcsr_fenics.grid.cell import PAIRS, Setting, conductances, extend
from nhcsr_fenics.runtime.arrays import Array


def laplacian(conductance: Array) -> Array:
    """Element matrices `[..., corner, corner]` with zero row sums, from `[..., pair]`."""
    incidence = np.array([np.eye(4)[a] - np.eye(4)[b] for a, b in PAIRS])
    return np.tensordot(conductance, incidence[:, :, None] * incidence[:, None, :], 1)


def corner_hats(setting: Setting) -> Array:
    """The bilinear functions of a pixel's corners at its nodes, as `[corner, y, x]`."""
    x, y = np.linspace(0, 1, setting.rx + 1), np.linspace(0, 1, setting.ry + 1)
    return np.array([np.outer(b, a) for b in (1 - y, y) for a in (1 - x, x)])


@functools.lru_cache(maxsize=1024)
def pixel_system(setting: Setting) -> tuple[Array, Array, float]:
    """A pixel's stiffness matrix and load for A = f = 1 and unit area, and its bubble's energy."""
    rx, ry, _ = setting
    nodes = np.arange((ry + 1) * (rx + 1)).reshape(ry + 1, rx + 1)
    ring = np.concatenate([nodes[0, 1:-1], nodes[-1, 1:-1], nodes[1:-1, 0], nodes[1:-1, -1]])
    spikes = (nodes == ring[:, None, None]).astype(float)
    basis = extend(np.concatenate([corner_hats(setting), spikes]), setting)
    cells = corners(basis).reshape(len(basis), -1, 4)
    forces = cells @ laplacian(conductances(setting.cell_lengths))
    stiffness = forces.reshape(len(basis), -1) @ cells.reshape(len(basis), -1).T
    bubble = extend(np.zeros(nodes.shape), setting, source=1.0)
    return stiffness, cells.mean(axis=(1, 2)), float(bubble.sum() / (rx * ry))


def corners(nodal: NDArray) -> NDArray:
    """`[..., y, x, corner]` from `[..., y + 1, x + 1]`."""
    rows = nodal[..., :-1, :], nodal[..., 1:, :]
    return np.stack([row[..., part] for row in rows for part in (np.s_[:-1], np.s_[1:])], -1)


def fixed_nodes(sides: NDArray[np.bool_], shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """`[..., y, x, side]` from `[..., side]`: the nodes on each Dirichlet side."""
    on_side = np.zeros((*shape, 4), bool)
    on_side[:, 0, 0] = on_side[:, -1, 1] = on_side[0, :, 2] = on_side[-1, :, 3] = True
    return on_side & sides[..., None, None, :]


def solve(A: Array, setting: Setting, sides: NDArray[np.bool_]) -> dict[str, NDArray]:
    """Solve three problems: f = 1 with u = 0, and f = 0 with u = x and with u = y.

    Args:
        A: `[y, x]`.
        setting: The reference mesh.
        sides: Which of left, right, bottom and top are Dirichlet sides. The rest have no flux.

    Returns:
        `nodes[problem, y + 1, x + 1]`, the departures `south[problem, y + 1, x, node]` and
        `west[problem, y, x + 1, node]`, and `energy[problem]`.
    """
    ny, nx = A.shape
    shapes = (ny + 1, nx + 1), (ny + 1, nx, setting.rx - 1), (ny, nx + 1, setting.ry - 1)
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    parts = np.split(np.arange(ends[-1]), ends[:-1])
    nodes, south, west = (part.reshape(shape) for part, shape in zip(parts, shapes, strict=True))
    dofs = np.concatenate([corners(nodes), south[:-1], south[1:], west[:, :-1], west[:, 1:]], -1)
    dofs = dofs.reshape(A.size, -1)

    stiffness, load, bubble = pixel_system(setting)
    rows, columns = np.repeat(dofs, len(load), 1).ravel(), np.tile(dofs, len(load)).ravel()
    K = scipy.sparse.csr_array((np.outer(A, stiffness).ravel(), (rows, columns)))
    b = np.zeros((ends[-1], 3))
    b[:, 0] = np.bincount(dofs.ravel(), np.tile(load, A.size))

    free = np.ones(ends[-1], bool)
    free[nodes] = ~fixed_nodes(sides, nodes.shape).any(-1)
    free[west[:, 0]], free[west[:, -1]], free[south[0]], free[south[-1]] = ~sides
    u = np.zeros_like(b)
    u[nodes, 2], u[nodes, 1] = np.indices(nodes.shape)
    factor = scipy.sparse.linalg.splu(
        K[free][:, free].tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
    )
    u[free] += factor.solve((b - K @ u)[free])

    local = u.T[:, dofs]
    local[..., :4] -= local[..., :1].copy()
    energy = ((local @ stiffness) * local).sum(-1) @ A.ravel()
    energy[0] += bubble * (1 / A).sum()
    edges = {"south": u.T[:, south].astype(np.float32), "west": u.T[:, west].astype(np.float32)}
    return {"nodes": u.T[:, nodes], "energy": energy} | edges
