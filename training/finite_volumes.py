"""The exact solution's reference: finite volumes corrected at singular corners, in any dimension.

The faces that end at a corner are widened so that its singular function carries the right flux,
after the finite analytic method of Liu and Wang. Two grids are then extrapolated.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nhcsr_fenics.linalg.aggregation.graph import NO_RIM, Graph, compress
from nhcsr_fenics.linalg.aggregation.graph_solver import GraphSolver
from nhcsr_fenics.runtime.arrays import Array
from nhcsr_fenics.runtime.mpi import MPI

_LOW, _HIGH = np.s_[:-1], np.s_[1:]


class Flow(NamedTuple):
    """A solution for u = 1 on the left and 0 on the right, on square cells of size 1."""

    conductivity: float
    u: Array
    """At the cells' centres; 0 where it is undefined."""
    flux: Array
    """`[array axis, *cells]`: the mean over each cell."""


def _along(values: NDArray, axis: int, part: slice | int) -> NDArray:
    return values[(slice(None),) * axis + (part,)]


def refined(A: NDArray, counts: tuple[int, ...]) -> NDArray:
    """Each pixel split into that many along each array axis."""
    for axis, count in enumerate(counts):
        A = np.repeat(A, count, axis)
    return A


def coarsened(values: Array, shape: tuple[int, ...]) -> Array:
    """Means over a coarser grid, on the last axes."""
    for axis, n in enumerate(shape, values.ndim - len(shape)):
        values = np.repeat(values, n // np.gcd(n, values.shape[axis]), axis)
        values = values.reshape(*values.shape[:axis], n, -1, *values.shape[axis + 1 :])
        values = values.mean(axis + 1)
    return values


def anchored(A: Array, axes: tuple[int, ...]) -> Array:
    """A with zeros in the clusters that touch neither end of those array axes."""
    labels, _ = ndimage.label(A > 0)
    ends = [labels.take([0, -1], axis).ravel() for axis in axes]
    return A * np.isin(labels, np.concatenate(ends))


def spans(A: Array) -> bool:
    """Whether a cluster reaches from the left to the right."""
    labels, _ = ndimage.label(A > 0)
    return bool(np.intersect1d(labels[..., 0], labels[..., -1]).any())


def _faces(A: Array, axis: int, corrected: bool) -> Array:
    """The conductances between neighbours along an axis."""
    filled = np.maximum(A / A.max(), 1e-40)
    before, after = _along(filled, axis, _LOW), _along(filled, axis, _HIGH)
    widening = np.ones(before.shape)
    for across in set(range(A.ndim) if corrected else ()) - {axis}:
        a, d = _along(before, across, _LOW), _along(before, across, _HIGH)
        b, c = _along(after, across, _LOW), _along(after, across, _HIGH)
        extra = np.zeros(a.shape)
        singular = a * c != b * d
        a, b, c, d = a[singular], b[singular], c[singular], d[singular]
        # The sine of pi lambda / 2 is written out: near 1, the cosine has lost it.
        sine = np.sqrt((a + b + c + d) * (a * b * c + a * b * d + a * c * d + b * c * d))
        power = np.arctan2(sine, np.abs(a * c - b * d)) * 2 / np.pi
        gain = 2 ** (power / 2 - 1) / np.sin(np.pi / 4 * power)
        extra[singular] = gain * (1 - 0.055 * power * (1 - power) ** 2) - 1
        extra = np.pad(extra, [(int(k == across),) * 2 for k in range(A.ndim)])
        widening += np.maximum(_along(extra, across, _LOW), _along(extra, across, _HIGH))
    open_ = (_along(A, axis, _LOW) > 0) & (_along(A, axis, _HIGH) > 0)
    return 2 * A.max() * widening * open_ * before * after / (before + after)


class Volumes:
    """The cells of A, with u prescribed at both ends of the array axes `held`.

    Without `corrected` the faces are plain harmonic means, as in voxel tools.
    """

    def __init__(
        self, A: Array, held: tuple[int, ...], corrected: bool = True, rtol: float = 1e-7
    ) -> None:
        self.A = A = anchored(A, held)
        self._live = live = A > 0
        self.faces = [_faces(A, axis, corrected).astype(np.float32) for axis in range(A.ndim)]
        number = (np.cumsum(live) - 1).reshape(A.shape).astype(np.uint32)
        triples = [
            [part[face > 0] for part in (_along(number, k, _HIGH), _along(number, k, _LOW), face)]
            for k, face in enumerate(self.faces)
        ]
        sink = np.zeros(A.shape)
        for axis in held:
            for end in (0, -1):
                _along(sink, axis, end)[...] += 2 * _along(A, axis, end)
        links = compress(int(live.sum()), *map(np.concatenate, zip(*triples, strict=True)))
        places = np.ravel_multi_index(np.nonzero(live), (2**21 - 1,) + (2**21,) * (A.ndim - 1))
        graph = Graph(MPI.COMM_SELF, [links], NO_RIM, sink[live], places)
        self._solver = GraphSolver(graph, "volumes_")
        self._rtol = rtol

    def solve(self, load: Array) -> Array:
        """The cells' values, for zero on the held sides and these integrals of f."""
        u = np.zeros(self.A.shape)
        u[self._live] = self._solver(load[self._live], self._rtol)
        return u

    def flow(self) -> Flow:
        """The flow along x, which must be the one axis held."""
        A, load = self.A, np.zeros(self.A.shape)
        load[..., 0] = 2 * A[..., 0]
        u = np.zeros(A.shape)
        b = load[self._live]
        u[self._live] = self._solver(b, self._rtol, guess_energy=load.sum())
        flux, energy = [], 0.0
        for axis, face in enumerate(self.faces):
            falls = -np.diff(u, axis=axis)
            through = np.pad(face * falls, [(int(k == axis),) * 2 for k in range(A.ndim)])
            energy += (face * falls**2).sum()
            flux.append(through)
        through[..., 0], through[..., -1] = load[..., 0] * (1 - u[..., 0]), 2 * (A * u)[..., -1]
        energy += (through[..., 0] * (1 - u[..., 0]) + through[..., -1] * u[..., -1]).sum()
        means = [(_along(q, k, _LOW) + _along(q, k, _HIGH)) / 2 for k, q in enumerate(flux)]
        return Flow(energy * A.shape[-1] ** 2 / A.size, u, np.array(means))


def extrapolated(coarse: Array | float, fine: Array | float) -> Array:
    """The limit of two results whose errors are as 4 to 1."""
    return np.asarray(fine) + np.subtract(fine, coarse) / 3


def conductivity(A: Array, counts: tuple[int, ...] | None = None) -> float:
    """The exact one along x, from `counts` square cells a pixel and from twice as many."""
    counts = counts or (8 // 2 ** (A.ndim - 1),) * A.ndim
    grids = (refined(A, tuple(k * n for n in counts)) for k in (1, 2))
    return float(extrapolated(*(Volumes(B, (A.ndim - 1,)).flow().conductivity for B in grids)))
