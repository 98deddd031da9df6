"""Plain finite volumes on a graded grid, for cells that are long or have a diagonal tensor."""

import numpy as np
import pyamg
import scipy.sparse
import scipy.sparse.linalg


def conductivity(diagonal, size, axis, parts):
    """Along an array axis, for `diagonal[axis, *cells]`. Each cell is cut as `parts` has it."""
    dim = len(size)
    counts = [len(each) for each in parts]
    k = np.kron(diagonal, np.ones([1, *counts]))
    widths = np.meshgrid(
        *(np.tile(h * p, n) for h, p, n in zip(size, parts, diagonal.shape[1:], strict=True)),
        indexing="ij",
    )
    volume = np.prod(widths, 0)
    number = np.arange(volume.size).reshape(volume.shape)
    halves = [2 * k[i] * volume / widths[i] ** 2 for i in range(dim)]
    K = scipy.sparse.csr_array((volume.size,) * 2)
    for i in range(dim):
        at = [np.delete(number, end, i).ravel() for end in (0, -1)]
        links = 1 / sum(1 / np.delete(halves[i], end, i).ravel() for end in (0, -1))
        K += scipy.sparse.csr_array((links, np.int32(at)), K.shape)
    K += K.T
    held = np.zeros((2, volume.size))
    for row, end in zip(held, (0, -1), strict=True):
        row[number.take(end, axis)] = halves[axis].take(end, axis)
    K = scipy.sparse.csr_matrix(scipy.sparse.diags_array(K.sum(1) + held.sum(0)) - K)
    if dim == 2:
        u = scipy.sparse.linalg.spsolve(K, held[0])
    else:
        u = pyamg.ruge_stuben_solver(K).solve(held[0], tol=1e-11, accel="cg", maxiter=300)
    length = size[axis] * diagonal.shape[1 + axis]
    return held[1] @ u * length**2 / volume.sum()


def towards_the_faces(count, power):
    half = np.diff(np.linspace(0, 1, count // 2 + 1) ** power) / 2
    return np.concatenate([half, half[::-1]])


def extrapolated(diagonal, size, axis, short=4, long=12):
    """From two grids whose parts shrink towards the faces, so that the error is of second order."""
    is_long = np.array(size) > 3 * min(size)
    found = []
    for factor in (1, 2):
        parts = [
            towards_the_faces(factor * long, 3.5) if each else towards_the_faces(factor * short, 2)
            for each in is_long
        ]
        found.append(conductivity(diagonal, size, axis, parts))
    return found[1] + (found[1] - found[0]) / 3
