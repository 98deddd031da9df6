"""An operator with any conductances between the corners of each cell: the lift's, and coarser."""

import numpy as np
from numpy.typing import DTypeLike, NDArray
from petsc4py import PETSc

from ..jit import jit
from ..pixel import Array
from .grid_operator import INNER, GridOperator, Walls
from .parallel import Strips

__all__ = ["NinePoint"]

_AHEAD = ((0, 1), (1, -1), (1, 0), (1, 1))
"""The rows and columns from a node to the four neighbours whose links it keeps."""
_EAST, _NORTH_WEST, _NORTH, _NORTH_EAST = range(4)
_EDGES = (_EAST, 0, 0), (_EAST, 1, 0), (_NORTH, 0, 0), (_NORTH, 0, 1)
_PLACES = (*_EDGES, (_NORTH_EAST, 0, 0), (_NORTH_WEST, 0, 1))


class NinePoint(GridOperator):
    """The operator of conductances `[pair, y, x]` on this rank's cells.

    Links are laid out as fields, so that a sweep is one loop over memory however short the rows.
    """

    def __init__(
        self, strips: Strips, conductance: Array, walls: Walls, dtype: DTypeLike = np.float64
    ) -> None:
        super().__init__(strips, conductance.shape[2], walls, dtype)
        self._spare, self._inverse = self.field(), self.field()
        self._links = links = np.zeros((4, *self._spare.shape), dtype)
        _link(conductance, links)
        if strips.neighbours:
            received = np.zeros_like(links[:, :2])
            strips.pass_up(links[:, -2:].copy(), received)
            links[:, :2] += received
        _invert(links, self.fixed, self._inverse)

    def residual(self, u: Array, b: Array, out: Array) -> Array:
        self.exchange(u)
        _sweep(self._links, self._inverse, u, b, 0.0, out)
        return out

    def _sweep(self, u: Array, b: Array, weights: Array, zero: bool) -> Array:
        """Sweeps go to a spare field and back, so `smooth` needs an even number of them."""
        _sweeps(self._links, self._inverse, u, b, weights, zero, self._spare)
        if len(weights) % 2:
            u, self._spare = self._spare, u
        return u

    def band(self) -> Array:
        """The matrix on one rank, in LAPACK's lower band form, over a field's owned rows."""
        width = self.shape[1] + 2
        stencil = self._stencil()[4:]
        band = np.zeros((width + 2, self.shape[0], width))
        band[0] = 1
        band[[0, 1, width - 1, width, width + 1], :, 1:-1] = stencil
        return band.reshape(width + 2, -1)

    def assemble(self) -> PETSc.Mat:
        """The matrix over the owned nodes. Collective."""
        (rows, width), values = self.shape, self._stencil().reshape(9, -1).T
        steps = (np.arange(-1, 2)[:, None] * width + np.arange(-1, 2)).ravel()
        columns = self.strips.start * width + np.arange(rows * width)[:, None] + steps
        kept = values != 0
        starts = np.append(0, np.cumsum(kept.sum(1)))
        csr = starts.astype(PETSc.IntType), columns[kept].astype(PETSc.IntType), values[kept]
        size = rows * width, PETSc.DECIDE
        return PETSc.Mat().createAIJ([size, size], csr=csr, comm=self.strips.comm)

    def _stencil(self) -> Array:
        """Matrix entries `[9, y, x]` from the south-west on; the identity's at Dirichlet nodes."""
        self.exchange(inverse := self._inverse.copy())
        free, (rows, width) = inverse > 0, self.shape
        values = np.zeros((9, rows, width))
        for k, (j, i) in enumerate(_AHEAD):
            ahead = np.s_[1 + j : 1 + j + rows, 1 + i : 1 + i + width]
            behind = np.s_[1 - j : 1 - j + rows, 1 - i : 1 - i + width]
            for place, own, other in ((5 + k, INNER, ahead), (3 - k, behind, behind)):
                values[4] += self._links[k][own]
                values[place] -= self._links[k][own] * free[other]
        values *= free[INNER]
        values[4] += ~free[INNER]
        return values


@jit
def _link(conductance: Array, links: Array) -> None:
    for j in range(conductance.shape[1]):
        for pair, (kind, up, right) in enumerate(_PLACES):
            source, target = conductance[pair, j], links[kind, j + 1 + up, 1 + right :]
            for i in range(len(source)):
                target[i] += source[i]


@jit
def _around(links: Array) -> tuple[Array, ...]:
    """From the first owned node on: the links to the eight neighbours, from the south-west."""
    flat, first = links.reshape(4, -1), links.shape[2] + 1
    behind = flat[_NORTH_EAST], flat[_NORTH, 1:], flat[_NORTH_WEST, 2:], flat[_EAST, first - 1 :]
    return (*behind, flat[0, first:], flat[1, first:], flat[2, first:], flat[3, first:])


@jit
def _invert(links: Array, fixed: NDArray, inverse: Array) -> None:
    """One over the sum of a node's absolute conductances; zero where it is not an unknown."""
    sw, s, se, w, e, nw, n, ne = _around(links)
    flat, first = inverse.ravel(), inverse.shape[1] + 1
    out = flat[first:-first]
    for i in range(len(out)):
        total = abs(sw[i]) + abs(s[i]) + abs(se[i]) + abs(w[i])
        total += abs(e[i]) + abs(nw[i]) + abs(n[i]) + abs(ne[i])
        out[i] = 1 / total if total else 0
    for node in fixed:
        flat[node] = 0


@jit
def _sweeps(
    links: Array, inverse: Array, u: Array, b: Array, weights: Array, zero: bool, spare: Array
) -> None:
    for k, weight in enumerate(weights):
        if zero and k == 0:
            scale, load, target = inverse.ravel(), b.ravel(), spare.ravel()
            for i in range(len(target)):
                target[i] = u.dtype.type(weight) * scale[i] * load[i]
        else:
            _sweep(links, inverse, u, b, weight, spare)
        u, spare = spare, u


@jit
def _sweep(links: Array, inverse: Array, u: Array, b: Array, weight: float, out: Array) -> None:
    """A Jacobi sweep, or the residual for weight 0."""
    sw, s, se, w, e, nw, n, ne = _around(links)
    width, factor, zero = u.shape[1], u.dtype.type(weight), u.dtype.type(0)
    below, row, above = u.ravel(), u.ravel()[width:], u.ravel()[2 * width :]
    owned = slice(width + 1, -width - 1)
    scale, load, target = inverse.ravel()[owned], b.ravel()[owned], out.ravel()[owned]
    for i in range(len(target)):
        here = row[i + 1]
        r = load[i] + w[i] * (row[i] - here) + e[i] * (row[i + 2] - here)
        r += sw[i] * (below[i] - here) + s[i] * (below[i + 1] - here)
        r += se[i] * (below[i + 2] - here) + nw[i] * (above[i] - here)
        r += n[i] * (above[i + 1] - here) + ne[i] * (above[i + 2] - here)
        if weight:
            target[i] = here + factor * scale[i] * r
        else:
            target[i] = r if scale[i] else zero
