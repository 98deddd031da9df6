"""A nine-point operator on a rank's strip of a regular grid, applied without a matrix.

Fields are arrays `[y, x]` over the owned nodes with one more node on every side. The extra rows
are the neighbours' and the extra columns stay zero.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..pixel import Array
from .jit import jit
from .parallel import Strips

__all__ = ["INNER", "Level", "Walls"]

Walls = tuple[NDArray[np.bool_], ...]
"""For left, right, bottom and top: which nodes along that side are Dirichlet nodes."""

INNER = np.s_[1:-1, 1:-1]
"""A field's owned nodes."""

_SOUTH, _NORTH, _RISING, _FALLING, _VERTICAL = range(5)
_ONES = np.ones(6)


class Level:
    """The operator u -> sum over pairs of nodes of conductance x difference.

    Args:
        strips: The rows of cells.
        conductance: `[pair, y, x]` on this rank's cells. A row may stand for several equal ones.
        walls: Where u is prescribed.
        factors: `[pair]`, on `conductance`, which may then be one plane broadcast six times.
    """

    def __init__(
        self, strips: Strips, conductance: Array, walls: Walls, factors: Array = _ONES
    ) -> None:
        self.strips, self.walls = strips, walls
        _, rows, nx = conductance.shape
        self.cells = nx, strips.total
        self.shape = strips.owned, nx + 1
        self._repeat = (strips.stop - strips.start) // rows if rows else 1

        links = self._links = np.zeros((rows + 2, 5, nx + 2))
        _link(conductance, factors, links)
        strips.pass_up(links[-2], links[0])
        self.fixed = np.concatenate(
            [nodes[wall[part]] for (nodes, part), wall in zip(self._sides(), walls, strict=True)]
        )

    def _sides(self) -> list[tuple[NDArray[np.int64], slice]]:
        """For each side, its owned nodes as flat indices into a field, and their part of it."""
        strips, (rows, columns) = self.strips, self.shape
        left = (np.arange(rows) + 1) * (columns + 2) + 1
        along = np.arange(columns) + 1
        bottom = slice(columns if rows and strips.start == 0 else 0)
        top = slice(columns if rows and strips.stop == strips.total else 0)
        return [
            (left, strips.nodes),
            (left + columns - 1, strips.nodes),
            ((along + columns + 2)[bottom], bottom),
            ((along + rows * (columns + 2))[top], top),
        ]

    def field(self, owned: Array | None = None) -> Array:
        """A new field: zero, or with these values on the owned nodes."""
        u = np.zeros((self.shape[0] + 2, self.shape[1] + 2))
        if owned is not None:
            u[INNER] = owned.reshape(self.shape)
        return u

    def prescribe(self, u: Array, values: list[Array]) -> None:
        """Set the Dirichlet nodes of u from values along each side."""
        for (nodes, part), wall, side in zip(self._sides(), self.walls, values, strict=True):
            u.ravel()[nodes[wall[part]]] = side[part][wall[part]]

    def add_on_sides(self, b: Array, values: list[Array]) -> None:
        for (nodes, part), side in zip(self._sides(), values, strict=True):
            b.ravel()[nodes] += side[part]

    def exchange(self, u: Array) -> None:
        """Bring the neighbours' rows up to date. Collective, as is all that follows."""
        self.strips.pass_up(u[-2], u[0])
        self.strips.pass_down(u[1], u[-1])

    def assembled(self, parts: Array) -> Array:
        """Sums on the owned nodes, from what each rank's cells give to all their nodes."""
        received = np.zeros(parts.shape[1])
        self.strips.pass_up(parts[-1], received)
        parts[0] += received
        return parts[: self.shape[0]]

    def residual(self, u: Array, b: Array, out: Array) -> Array:
        """b - K u, with zeros at Dirichlet nodes."""
        self.exchange(u)
        _residual(self._links, self._repeat, self.fixed, u, b, out)
        return out

    def smooth(self, u: Array, b: Array, weights: tuple[float, ...], zero: bool = False) -> None:
        """One damped Jacobi sweep in place for each weight. With `zero`, u starts from zero."""
        for sweep, weight in enumerate(weights):
            if zero and sweep == 0:
                u.fill(0)
            else:
                self.exchange(u)
            _sweep(self._links, self._repeat, self.fixed, u, b, weight)

    def energy(self, u: Array) -> float:
        """u . K u, over Dirichlet nodes too."""
        self.exchange(u)
        return self.strips.comm.allreduce(_energy(self._links, self._repeat, u))

    def assemble(self) -> PETSc.Mat:
        """The matrix, with rows and columns of the identity at Dirichlet nodes."""
        free = self.field(np.ones(self.shape))
        free.ravel()[self.fixed] = 0
        self.exchange(free)
        starts, columns, values = _rows(self._links, self._repeat, free, self.strips.start)
        csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), values
        return PETSc.Mat().createAIJ(
            [(len(starts) - 1, PETSc.DECIDE)] * 2, csr=csr, comm=self.strips.comm
        )


@jit
def _link(conductance: Array, factors: Array, links: Array) -> None:
    """Lay conductances out row by row, and add the two that each vertical edge has."""
    for j in range(conductance.shape[1]):
        for pair, kind in enumerate((_SOUTH, _NORTH, _VERTICAL, _VERTICAL, _RISING, _FALLING)):
            source, target = conductance[pair, j], links[j + 1, kind, int(pair != 2) :]
            for i in range(len(source)):
                target[i] += factors[pair] * source[i]


@jit
def _stencil(down: Array, up: Array, i: int) -> tuple[float, ...]:
    """A node's conductances to its neighbours, row by row from the south-west, less itself."""
    return (
        down[_RISING, i],
        down[_VERTICAL, i],
        down[_FALLING, i + 1],
        down[_NORTH, i] + up[_SOUTH, i],
        down[_NORTH, i + 1] + up[_SOUTH, i + 1],
        up[_FALLING, i],
        up[_VERTICAL, i],
        up[_RISING, i + 1],
    )


@jit
def _row(links: Array, repeat: int, u: Array, b: Array, j: int, weight: float, out: Array) -> None:
    """One row of a Jacobi sweep, or of the residual for weight 0.

    Dividing by the sum of absolute conductances keeps the spectrum in [0, 2] at any aspect.
    """
    down, up = links[(j - 1) // repeat + 1], links[j // repeat + 1]
    below, row, above, right = u[j], u[j + 1], u[j + 2], b[j + 1]
    for i in range(u.shape[1] - 2):
        sw, s, se, w, e, nw, n, ne = _stencil(down, up, i)
        here = row[i + 1]
        r = right[i + 1] + w * (row[i] - here) + e * (row[i + 2] - here)
        r += sw * (below[i] - here) + s * (below[i + 1] - here) + se * (below[i + 2] - here)
        r += nw * (above[i] - here) + n * (above[i + 1] - here) + ne * (above[i + 2] - here)
        if weight:
            total = abs(sw) + abs(s) + abs(se) + abs(w) + abs(e) + abs(nw) + abs(n) + abs(ne)
            r = here + weight * r / total
        out[i + 1] = r


@jit
def _residual(links: Array, repeat: int, fixed: NDArray, u: Array, b: Array, out: Array) -> None:
    for j in range(len(u) - 2):
        _row(links, repeat, u, b, j, 0.0, out[j + 1])
    out.ravel()[fixed] = 0


@jit
def _sweep(links: Array, repeat: int, fixed: NDArray, u: Array, b: Array, weight: float) -> None:
    prescribed, rows = u.ravel()[fixed], len(u) - 2
    new, waiting = np.zeros(u.shape[1]), np.zeros(u.shape[1])
    for j in range(rows + 1):
        if j < rows:
            _row(links, repeat, u, b, j, weight, new)
        # A row is replaced once the next has read its old values.
        if j > 0:
            target = u[j]
            for i in range(len(target)):
                target[i] = waiting[i]
        new, waiting = waiting, new
    u.ravel()[fixed] = prescribed


@jit
def _energy(links: Array, repeat: int, u: Array) -> float:
    total = 0.0
    for j in range(len(u) - 2):
        down, up = links[(j - 1) // repeat + 1], links[j // repeat + 1]
        for i in range(u.shape[1] - 2):
            _, _, _, _, e, nw, n, ne = _stencil(down, up, i)
            here = u[j + 1, i + 1]
            ahead = e * (u[j + 1, i + 2] - here) ** 2 + nw * (u[j + 2, i] - here) ** 2
            total += ahead + n * (u[j + 2, i + 1] - here) ** 2 + ne * (u[j + 2, i + 2] - here) ** 2
    return total


@jit
def _rows(links: Array, repeat: int, free: Array, first_row: int) -> tuple[NDArray, NDArray, Array]:
    rows, width = free.shape[0] - 2, free.shape[1] - 2
    starts = np.zeros(rows * width + 1, np.int64)
    columns, values = np.empty(9 * rows * width, np.int64), np.empty(9 * rows * width)
    count = 0
    for j in range(rows):
        down, up = links[(j - 1) // repeat + 1], links[j // repeat + 1]
        for i in range(width):
            stencil = _stencil(down, up, i)
            for k in range(9):
                dj, di = k // 3, k % 3
                if k == 4:
                    values[count] = sum(stencil) if free[j + 1, i + 1] else 1.0
                elif free[j + 1, i + 1] and free[j + dj, i + di]:
                    values[count] = -stencil[k - (k > 4)]
                else:
                    continue
                columns[count] = (first_row + j + dj - 1) * width + i + di - 1
                count += 1
            starts[j * width + i + 1] = count
    return starts, columns[:count], values[:count]
