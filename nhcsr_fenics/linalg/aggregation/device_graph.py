"""The graph of an operator in torch tensors, and its assembly from the cells' matrices.

    (K u)[i] = diagonal[i] u[i] - the sum over i's links (i, j) of weight * u[j]

Each link is listed from both of its ends, so that a product needs no atomic additions. All is in
float64, in which the diagonal still holds the weak links of a conducting island.
"""

import functools
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...grid.cell import corners, pairs
from ...runtime.arrays import strides
from ...runtime.libraries import Tensor, constant, counting, indices, library, slabs, to_device
from ...runtime.mpi import MPI
from ..device_matrices import DeviceMatrices

PLACE_BITS = 21
"""A place packs an unknown's position on the grid into this many bits for each axis."""


class LinkBlock:
    """Some of the links of a run of unknowns, in compressed rows.

    Args:
        first: The first of those unknowns.
        starts: `[unknown + 1]`: where the links of each begin.
        columns, weights: `[link]`: the unknown at the other end, and the conductance.
    """

    def __init__(self, first: int, starts: Tensor, columns: Tensor, weights: Tensor) -> None:
        self.rows = slice(first, first + len(starts) - 1)
        self.starts = starts.int()
        self.columns = columns.int()
        self.weights = weights
        self._matrix = None

    def by_row(self, values: Tensor, reduction: str = "sum") -> Tensor:
        """Reduce `values[link]` over the links of each unknown, starting from 0."""
        # With a second axis, a GPU gives each row one thread and not a whole block of threads.
        reduce = library(values).segment_reduce
        return reduce(values[:, None], reduction, offsets=self.starts, initial=0, unsafe=True)[:, 0]

    def at_rows(self, values: Tensor) -> Tensor:
        """Take `values[unknown]` to `[link]`, from the end in this block."""
        counts = self.starts.diff()
        return values[self.rows].repeat_interleave(counts, output_size=len(self.columns))

    def at_columns(self, values: Tensor) -> Tensor:
        """Take `values[unknown]` to `[link]`, from the other end."""
        return values.index_select(0, self.columns)

    def add_product(self, factor: float, u: Tensor, out: Tensor) -> None:
        """Add factor * weight * u[j] to out[i], for each link (i, j)."""
        torch = library(u)
        out = out[self.rows]
        if u.device.type not in ("cpu", "cuda"):  # Other devices have no sparse matrices.
            out.add_(self.by_row(self.weights * self.at_columns(u)), alpha=factor)
            return
        if self._matrix is None:
            parts = self.starts, self.columns, self.weights, (len(out), len(u))
            with warnings.catch_warnings(action="ignore"):  # torch calls this layout a beta.
                self._matrix = torch.sparse_csr_tensor(*parts, device=u.device)
        torch.addmv(out, self._matrix, u, alpha=factor, out=out)


class DeviceGraph:
    """An operator in one process. It has what the K-cycle reads of a `Graph`.

    Args:
        blocks: The links. An unknown may have links in several blocks.
        sink: `[unknown]`: what the diagonal has besides the weights of the links.
        places: `[unknown]`: the position on the grid, which guides the coarsening.
    """

    comm = MPI.COMM_SELF

    def __init__(self, blocks: Sequence[LinkBlock], sink: Tensor, places: Tensor) -> None:
        self.blocks = blocks
        self.sink = sink
        self.places = places
        self.size = len(sink)
        self.offsets = 0, self.size
        self.diagonal = sink.clone()
        for block in blocks:
            self.diagonal[block.rows] += block.by_row(block.weights)

    def apply(self, u: Tensor, out: Tensor) -> None:
        """Write K u into `out`."""
        library(u).mul(self.diagonal, u, out=out)
        for block in self.blocks:
            block.add_product(-1, u, out)

    def residual(self, b: Tensor, u: Tensor) -> Tensor:
        """Return b - K u."""
        out = b.addcmul(self.diagonal, u, value=-1)
        for block in self.blocks:
            block.add_product(1, u, out)
        return out


def link(
    matrices: DeviceMatrices, fixed: NDArray, sink: Tensor | None, lengths: tuple[float, ...]
) -> tuple[DeviceGraph, Tensor]:
    """Do what `linking.link` does, on the device of the matrices.

    Args:
        matrices, fixed, sink, lengths: As for `linking.link`.
    """
    grid = matrices.grid
    table: Tensor = matrices.conductance
    torch = library(table)
    classes = matrices.by_first_node()
    grid.exchange(classes)
    nodes = _unknown_nodes(matrices, classes, fixed)
    number = torch.full_like(classes, -1)
    number.view(-1)[nodes] = counting(nodes, len(nodes)).int()
    grid.exchange(number)
    sinks = table.new_zeros(len(nodes), dtype=torch.float64) if sink is None else sink.take(nodes)

    directions, pairs_at_corner, to_directions = _stencil(grid.dim)
    blocks = []
    for slab in slabs(len(nodes)):
        # `[node, corner]`: the class of the cell of which the node is that corner.
        around = classes.take(nodes[slab, None] - constant(nodes, grid.corner_offsets)).long()
        terms = table[around[:, :, None], constant(nodes, pairs_at_corner)].flatten(1)
        weights = terms.double() @ constant(sinks, to_directions)
        del terms, around
        others = number.take(nodes[slab, None] + constant(nodes, directions @ strides(grid.padded)))
        sinks[slab] += weights.where(others < 0, 0).sum(1)
        # On a periodic grid that is one cell wide, a node is its own neighbour.
        is_link = (weights != 0) & (others >= 0) & (others != number.take(nodes[slab, None]))
        starts = torch.nn.functional.pad(is_link.sum(1).cumsum(0), (1, 0))
        links = indices(is_link)
        blocks.append(LinkBlock(slab.start, starts, others.take(links), weights.take(links)))

    # Stretching the places makes long cells join along their short sides first.
    stretch = 2 ** np.rint(np.log2(np.divide(lengths, min(lengths)))).astype(int)
    places = torch.zeros_like(nodes)
    for step, count, factor in zip(strides(grid.padded), grid.padded, stretch, strict=True):
        places = (places << PLACE_BITS) + (nodes // int(step) % count - 1) * int(factor)
    return DeviceGraph(blocks, sinks, places), nodes


def _unknown_nodes(matrices: DeviceMatrices, classes: Tensor, fixed: NDArray) -> Tensor:
    """List the owned nodes that touch a cell and are not fixed, given `by_first_node`."""
    grid = matrices.grid
    touches = classes > 0
    for axis in range(grid.dim):
        touches = touches | touches.roll(1, axis)
    owned = grid.inner
    if grid.periodic:  # The last node along each later axis repeats the first.
        owned = grid.at(corners(grid.dim)[0])
    is_unknown = library(touches).zeros_like(touches)
    is_unknown[owned] = touches[owned]
    is_unknown.view(-1).index_fill_(0, to_device(touches, fixed), False)
    return indices(is_unknown)


@functools.cache
def _stencil(dim: int) -> tuple[NDArray, ...]:
    """Describe how the links of the cells around a node add up to the links of that node.

    Returns:
        `[direction, axis]`: the steps to the neighbours. `[corner, term]`: the pairs that a corner
        is in. And `[corner * term, direction]`: 1 where such a pair leads in that direction.
    """
    directions = np.array([step for step in np.ndindex((3,) * dim) if set(step) != {1}]) - 1
    corner, pair = np.nonzero((pairs(dim) == np.arange(2**dim)[:, None, None]).any(-1))
    steps = corners(dim)[pairs(dim)[pair].sum(1) - corner] - corners(dim)[corner]
    return directions, pair.reshape(2**dim, -1), 1.0 * (steps[:, None] == directions).all(-1)
