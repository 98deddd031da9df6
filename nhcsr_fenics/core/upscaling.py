"""The flows through an image, and the conductivity tensor that fits them best on a cell.

Flow j has the potential F_j, which rises along axis j between two opposite sides while the other
sides are closed, and the divergence-free flux q_j = A grad F_j. A finite element sees of them only
the gradients G of the interpolants of F, and the projections Q of q onto its polynomials. If each
cell had a tensor with K G = Q, those interpolants would solve the discrete problem exactly. So
would, nearly, any field that is locally a combination of the flows, which is what the solutions of
other problems in the same medium are (Owhadi and Zhang, Metric-based upscaling, 2007).

In general no symmetric K fulfils K G = Q. We take the one that minimises the error in the
constitutive relation, the cell's mean of |K^(1/2) G - K^(-1/2) Q|^2 (Kohn and Vogelius, 1987). It
is positive definite by construction, and solves

    K mean(G G^T) K = mean(Q Q^T).

Vectors and tensors are in array order here. A is divided by its largest value, and points are
given in the unit box, while gradients are taken in lengths that are divided by `Box.length`.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ..grid.boundary import Side, Trace
from ..grid.box import SLACK, Box, edge
from ..media.image import FLOOR, Image
from ..runtime.arrays import Array, Single
from ..runtime.budget import CELL_BUDGET
from ..runtime.compilation import jit, jit_inner
from ..runtime.mpi import MPI
from .diagnose import diagnose
from .discretisation import Cache
from .gradients import residual_gradient
from .indicators import CellErrors
from .options import Options, Tolerance
from .plan import Plan, make_plan
from .problem import Problem
from .solution import Solution
from .solve import solve_with

_RTOL = 1e-7
_FLOATING_LEVEL = -1.0
"""The potential of the clusters that touch neither end of a flow. All others lie from 0 to 1."""
_LEAST_ENERGY = 1e-3
"""The energy of a flow that no cluster carries, as a fraction of the smallest conductivity."""
_SLIVER = 1e-3
"""The fraction of a cell that is taken to conduct, if only its bounding box is known to do so."""
_PRIOR_WEIGHT = 1e-6
"""The weight of A's means in a cell's fit, as a fraction of the flows' energy in that cell."""
_NOISE = 1e-10
"""An energy density below this fraction of a flow's mean may be the solver's error."""
_IDLE = 0.03
"""The variation of Q fades out where that of G is below this fraction of it, in the mean square."""
_ROUNDING = 1e-13
_JACOBI_SWEEPS = 6


class CellSamples(NamedTuple):
    """What the sample points of some cells show of the medium.

    Attributes:
        fluxes: `[cell, axis, flow, point]`: the fluxes q.
        arithmetic: `[cell]`: the mean of A.
        harmonic: `[cell]`: the harmonic mean of A over the cell's conducting part, times that part.
            Unlike the plain harmonic mean, it is not zero in a pore beside a solid.
        extent: `[cell]`: the cell's largest extent along an axis, in cells of the flows.
    """

    fluxes: Array
    arithmetic: Array
    harmonic: Array
    extent: Array


def plan_flows(comm: MPI.Intracomm, A: Image, box: Box, wanted_cells: float) -> Plan:
    """Plan the flows on the finest halving of the pixels that has at most so many cells.

    Args:
        comm: The ranks.
        A: The image, divided by its largest value.
        box: Where the image lies.
        wanted_cells: The limit for halving. The cells that the medium itself needs are always kept.
    """
    box = box._replace(cells=A.shape)
    options = Options(comm, box, math.inf, tol=Tolerance(rtol=_RTOL)).with_model("lifted", None)
    plan = make_plan(_flow_problem(A, box, 0), options)
    limit = min(wanted_cells, CELL_BUDGET)
    while plan.family.is_exact and 2**A.ndim * math.prod(plan.parts) <= limit:
        plan = plan.halved()
    return dataclasses.replace(plan, reference=plan.split)


class ImageFlows:
    """The flows along all axes, each with a mean energy density of 1. Every rank holds all of them.

    Making them is collective, and no method communicates.

    Args:
        plan: From `plan_flows`.

    Attributes:
        plan: The same plan.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        A = plan.A
        box = plan.options.result
        nodes = np.add(plan.cells, 1)
        self._potentials = np.zeros((*nodes, A.ndim))  # [*nodes, flow]
        # [*nodes, axis, flow]: the flux through the face across that axis that starts at the node.
        self._fluxes = np.zeros((*nodes, A.ndim, A.ndim), np.float32)
        self._scales = np.ones(A.ndim)
        with contextlib.closing(Cache(expects_reuse=False)) as cache:
            for flow in range(A.ndim):
                problem = _flow_problem(A, box, flow)
                solution, _ = solve_with(plan, problem, cache)
                for diagnostic in diagnose(plan, problem, solution, 0.0, CellErrors()):
                    diagnostic.warn()
                self._store(flow, solution)
        plan.options.comm.Allreduce(MPI.IN_PLACE, self._potentials)
        plan.options.comm.Allreduce(MPI.IN_PLACE, self._fluxes)
        for potential in np.moveaxis(self._potentials, -1, 0):
            _extend(potential)
        self._conductivity = A.around(plan.split, range(plan.cells[0]), 0, dtype=np.float32)

    @functools.cached_property
    def energy_gradients(self) -> Array:
        """`[*pixels, pair, axis, axis]`: the integrals of grad F_a grad F_b, for the pairs a <= b.

        They are derivatives of the elements by the pixel's tensor. The first access is collective.
        """
        plan = self.plan
        axes = range(plan.A.ndim)
        with contextlib.closing(Cache(expects_reuse=False)) as cache:
            problems = (_flow_problem(plan.A, plan.options.result, flow) for flow in axes)
            F = [solve_with(plan, problem, cache)[0] for problem in problems]
        by_pair = [
            self._scales[a] * self._scales[b] * residual_gradient([(F[a], F[b])], by_entries=True)
            for a, b in itertools.combinations_with_replacement(axes, 2)
        ]
        return np.stack(by_pair, -3)

    def potentials_at(self, points: Array) -> Array:
        """Evaluate the potentials at `[cell, point, axis]`, as `[cell, point, flow]`."""
        return _interpolate(self._potentials, points)

    def sample(self, points: Array, nodes: Array) -> CellSamples:
        """Evaluate the fluxes and A within some cells.

        Args:
            points: `[cell, point, axis]`: points that cover each cell evenly.
            nodes: `[cell, node, axis]`: points on each cell's boundary, with its vertices.
        """
        by_node = np.ascontiguousarray(nodes.transpose(1, 2, 0))
        extent = (np.ptp(by_node, axis=0).T * self.plan.cells).max(1)
        fluxes, arithmetic, harmonic = _sample(self._fluxes, self._conductivity, points)
        samples = CellSamples(fluxes, arithmetic, harmonic, extent)
        # The points may have missed a sliver of a pore. If its cell counted as solid, a source in
        # the sliver would have no way out.
        solid = np.flatnonzero(samples.arithmetic == 0)
        if not len(solid):
            return samples
        corners = nodes[solid] * self.plan.cells
        last = np.subtract(self.plan.cells, 1)
        low = (corners.min(1) + SLACK).astype(int).clip(0, last)
        high = (corners.max(1) - SLACK).astype(int).clip(low, last)
        nearby = tuple(_best_conductors(self._conductivity, low, high).T)
        conductivity = _SLIVER * self._conductivity[nearby].astype(float)
        samples.arithmetic[solid] = samples.harmonic[solid] = conductivity.clip(min=FLOOR)
        samples.fluxes[solid] += _SLIVER * self._fluxes[nearby][..., None]
        return samples

    def anisotropy_at(self, points: Array) -> Array:
        """Return the tensor that multiplies A at `[point, axis]`, as `[point, axis, axis]`."""
        A = self.plan.A
        if not A.anisotropy:
            return np.eye(A.ndim)[None]
        pixels = (points * A.shape).astype(int).clip(0, np.subtract(A.shape, 1))
        tensors = np.tile(np.eye(A.ndim), (len(points), 1, 1))
        for (i, j), entry in A.anisotropy.items():
            tensors[:, i, j] = tensors[:, j, i] = np.broadcast_to(entry, A.shape)[*pixels.T]
        return tensors

    def _store(self, flow: int, solution: Solution) -> None:
        """Write this rank's rows of one flow, with NaN where the potential means nothing."""
        box = self.plan.options.result
        grid = solution.field.grid
        rows = slice(grid.rows.start, grid.rows.start + grid.shape[0])
        _, face_fluxes = solution.face_fluxes(solution.inflows())
        # The energy of a flow is its discharge times its drop of 1, and the box has the volume 1.
        flux_sum = face_fluxes[flow][tuple(map(slice, grid.local_cells))].sum()
        energy = -grid.comm.allreduce(flux_sum) / math.prod(grid.cells)
        energy *= box.length**2 / box.size[flow]
        least = _LEAST_ENERGY * self.plan.A.smallest * (box.length / box.size[flow]) ** 2
        scale = self._scales[flow] = max(energy, least) ** -0.5

        potential = solution.field.values[grid.inner]
        is_known = potential > _FLOATING_LEVEL / 2
        if solution.defined is not None:
            is_known &= solution.defined[grid.inner]
        self._potentials[rows, ..., flow] = np.where(is_known, scale * potential, np.nan)
        for axis, flux in enumerate(face_fluxes):
            owned = flux[: grid.shape[0]]
            faces = tuple(map(slice, owned.shape))
            self._fluxes[rows, ..., axis, flow][faces] = -scale * box.length * owned


def fit_tensors(
    G: Array, Q: Array, weights: Array, samples: CellSamples, anisotropy: Array, share: float
) -> Array:
    """Find the symmetric positive definite tensors `[cell, axis, axis]` for which K G is nearest Q.

    Along a direction in which no flow has a gradient or a flux, as in a dead end, the fit says
    nothing. There a small regularisation gives the geometric mean of A's two means. It grows in a
    cell that is smaller than those of the flows, which resolves A itself better than they do.

    A misfit raises the energy of the interpolants, G . K G, above the true energy G . Q. The
    discrete solution sheds part of that excess again, and the more so the more unknowns each cell
    has. The part that would remain is taken off here, by scaling K.

    Args:
        G: `[cell, point, axis, flow]`: the gradients of the interpolants at quadrature points.
        Q: The projected fluxes, in the same form.
        weights: `[point]`: the quadrature weights, which add up to 1.
        samples: The means of A.
        anisotropy: `[cell, axis, axis]`: the image's own anisotropy. One may stand for all cells.
        share: The fraction of the excess to take off. It is negative if more than all is shed.
    """
    if len(weights) > 1:
        Q = _without_idle_variation(G, Q, weights)
    # The flows at all points become the columns of one matrix, whose products give the means.
    roots = np.sqrt(weights)[:, None, None]
    G, Q = ((v * roots).swapaxes(1, 2).reshape(len(v), v.shape[2], -1) for v in (G, Q))
    energy = np.abs(np.einsum("cak,cak->c", G, Q)) + _NOISE
    smallness = np.maximum(1 / samples.extent - 1, 0) / 3
    weight = (_PRIOR_WEIGHT + smallness**2) * energy + _NOISE
    M = product(G, G.mT) + (weight / samples.arithmetic)[:, None, None] * np.linalg.inv(anisotropy)
    N = product(Q, Q.mT) + (weight * samples.harmonic)[:, None, None] * anisotropy
    # With M = L L^T, the solution of K M K = N is L^-T (L^T N L)^(1/2) L^-1.
    L = np.linalg.cholesky(_definite(M))
    S = product(product(L.mT, N), L)
    axes = np.linalg.inv(L.mT)
    _diagonalise(S, axes)
    squares = S.diagonal(0, 1, 2)
    values = np.sqrt(squares.clip(min=_ROUNDING * squares.max(1, keepdims=True)))
    K = product(axes * values[:, None], axes.mT)
    fitted_energy = np.einsum("cak,cak->c", G, product(K, G)) + _NOISE
    K = (K + K.mT) * ((energy / fitted_energy) ** share / 2)[:, None, None]
    return _definite(K)


def product(a: Array, b: Array) -> Array:
    """Return `a @ b` for many small matrices. BLAS would take a lock for each of them."""
    return np.einsum("...ij,...jk->...ik", np.asfortranarray(a), np.asfortranarray(b), order="F")


def _without_idle_variation(G: Array, Q: Array, weights: Array) -> Array:
    """Fade out the variation of Q within the cells where G hardly varies.

    That variation does no work on the interpolants. The flux along a laminate is an example, and
    with the variation left in, the fit would miss the laminate's conductivities.
    """

    def split(v: Array) -> tuple[Array, Array]:
        """Return the variation about the cell's mean, and its fraction of the mean square."""
        variation = v - np.einsum("p,cpaf->caf", weights, v)[:, None]
        part, whole = (np.einsum("cpaf,cpaf->cp", w, w) @ weights for w in (variation, v))
        return variation, part / (whole + _NOISE**2)

    _, gradient_fraction = split(G)
    variation, flux_fraction = split(Q)
    kept = gradient_fraction / (gradient_fraction + _IDLE * flux_fraction + _NOISE**2)
    return Q - variation * (1 - np.sqrt(kept))[:, None, None, None]


def _definite(matrices: Array) -> Array:
    """Raise the diagonals of semidefinite matrices by enough to outweigh their rounding errors."""
    return matrices * (1 + _ROUNDING * np.eye(matrices.shape[-1]))


def _flow_problem(A: Image, box: Box, axis: int) -> Problem:
    """State that u rises from 0 to 1 along an axis, while the other sides are closed."""
    rising = np.indices((3,) * A.ndim)[axis] / 2
    sides = []
    for side in range(2 * A.ndim):
        values = rising[edge(side)]
        sides.append(Side(Trace(values, np.full(values.shape, side // 2 == axis))))
    return Problem(A, box, sides, mean=_FLOATING_LEVEL)


def _extend(potential: Array) -> None:
    """Give each NaN the nearest known value, which suits a wall that no flux crosses."""
    is_missing = np.isnan(potential)
    if is_missing.all():
        potential[...] = 0
    elif is_missing.any():
        nearest = scipy.ndimage.distance_transform_edt(
            is_missing, return_distances=False, return_indices=True
        )
        potential[is_missing] = potential[*nearest[:, is_missing]]


@jit
def _diagonalise(S: Array, axes: Array) -> None:
    """Turn each symmetric S into R^T S R, which is diagonal, and its `axes` into `axes` R.

    Both are `[cell, row, column]`. This is Jacobi's method (Golub and Van Loan, Matrix
    Computations, section 8.5), which for such small matrices is several times as fast as LAPACK.
    """
    dim = S.shape[1]
    for cell in range(len(S)):
        for step in range(_JACOBI_SWEEPS * dim * (dim - 1) // 2):
            p, q = step % dim, (step + 1) % dim
            first, second, coupling = S[cell, p, p], S[cell, q, q], S[cell, p, q]
            if coupling**2 > _ROUNDING**2 * abs(first * second):
                ratio = (second - first) / (2 * coupling)
                tangent = math.copysign(1 / (abs(ratio) + math.sqrt(1 + ratio**2)), ratio)
                _rotate(S[cell], p, q, tangent)
                _rotate(S[cell].T, p, q, tangent)
                _rotate(axes[cell], p, q, tangent)
                S[cell, p, q] = S[cell, q, p] = 0


@jit_inner
def _rotate(matrix: Array, p: int, q: int, tangent: float) -> None:
    """Rotate the columns p and q of a matrix by the angle that has this tangent."""
    cosine = 1 / math.sqrt(1 + tangent**2)
    for row in range(len(matrix)):
        a, b = matrix[row, p], matrix[row, q]
        matrix[row, p] = cosine * (a - tangent * b)
        matrix[row, q] = cosine * (b + tangent * a)


@jit_inner
def _locate(x: float, cells: int) -> tuple[int, float]:
    """Find the cell at a coordinate from 0 to 1, and the position from 0 to 1 within that cell."""
    # Rounding must not decide the cell of a point that lies on a face.
    index = min(max(int(x * cells + 1e-9), 0), cells - 1)
    return index, x * cells - index


@jit
def _interpolate(potentials: Array, points: Array) -> Array:
    """Interpolate `[*nodes, flow]` multilinearly at `[cell, point, axis]`."""
    dim = potentials.ndim - 1
    by_node = potentials.reshape(-1, dim)
    values = np.zeros(points.shape)
    for cell, point in np.ndindex(points.shape[:2]):
        for corner in range(2**dim):
            node = 0
            weight = 1.0
            for axis in range(dim):
                index, within = _locate(points[cell, point, axis], potentials.shape[axis] - 1)
                is_high = corner >> axis & 1
                node = node * potentials.shape[axis] + index + is_high
                weight *= within if is_high else 1 - within
            for flow in range(dim):
                values[cell, point, flow] += weight * by_node[node, flow]
    return values


@jit
def _sample(fluxes: Single, conductivity: Single, points: Array) -> tuple:
    """Compute the fields of `CellSamples`. The fluxes are Raviart-Thomas fields of lowest order."""
    dim = conductivity.ndim
    cells, count, _ = points.shape
    by_node = fluxes.reshape(-1, dim, dim)
    by_pixel = conductivity.ravel()
    values = np.empty((cells, dim, dim, count))
    arithmetic = np.empty(cells)
    harmonic = np.empty(cells)
    within = np.empty(dim)
    for cell in range(cells):
        total = 0.0
        resistance = 0.0
        conducting = 0
        for point in range(count):
            node = pixel = 0
            for axis in range(dim):
                index, within[axis] = _locate(points[cell, point, axis], conductivity.shape[axis])
                node = node * fluxes.shape[axis] + index
                pixel = pixel * conductivity.shape[axis] + index
            step = 1
            for axis in range(dim - 1, -1, -1):
                for flow in range(dim):
                    low = by_node[node, axis, flow]
                    rise = by_node[node + step, axis, flow] - low
                    values[cell, axis, flow, point] = low + within[axis] * rise
                step *= fluxes.shape[axis]
            if by_pixel[pixel] > 0:
                total += by_pixel[pixel]
                resistance += 1 / by_pixel[pixel]
                conducting += 1
        arithmetic[cell] = total / count
        harmonic[cell] = conducting**2 / (count * resistance) if conducting else 0.0
    return values, arithmetic, harmonic


@jit
def _best_conductors(conductivity: Single, low: NDArray, high: NDArray) -> NDArray:
    """Locate the largest conductivity in boxes of inclusive corners. Indices are `[box, axis]`."""
    best = low.copy()
    index = np.empty(conductivity.ndim, np.int64)
    by_pixel = conductivity.ravel()
    for box in range(len(low)):
        sizes = high[box] - low[box] + 1
        largest = 0.0
        for number in range(sizes.prod()):
            pixel = 0
            rest = number
            for axis in range(conductivity.ndim):
                index[axis] = low[box, axis] + rest % sizes[axis]
                rest //= sizes[axis]
                pixel = pixel * conductivity.shape[axis] + index[axis]
            if by_pixel[pixel] > largest:
                largest = by_pixel[pixel]
                best[box] = index
    return best
