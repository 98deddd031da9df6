"""`CellMatrices` whose classes, table and fields are torch tensors, in one process."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..grid.cell import corners, pairs
from ..grid.grid import Grid
from ..runtime.arrays import Array
from ..runtime.libraries import Tensor, constant, indices, is_tensor, library, slabs
from .cell_matrices import CellMatrices


def cell_matrices(grid: Grid, classes: Tensor, conductance: Tensor) -> CellMatrices:
    """Make the `CellMatrices` that suit these arrays or tensors."""
    kind = DeviceMatrices if is_tensor(classes) else CellMatrices
    return kind(grid, classes, conductance)


class _LinkFlows(NamedTuple):
    """The flows within some cells.

    Attributes:
        classes: `[cell]`.
        nodes: `[cell, corner]`, as flat indices into a field.
        flows: `[cell, pair]`: the conductance times the drop of u from the first corner on.
    """

    classes: Tensor
    nodes: Tensor
    flows: Tensor


class DeviceMatrices(CellMatrices):
    """The element matrices on a device. The classes are int32, and fields are in float64."""

    def by_first_node(self) -> Tensor:
        """Return a field that holds each cell's class at the cell's first node."""
        classes = self.classes.new_zeros(self.grid.padded)  # type: ignore[attr-defined]
        classes[self.grid.at(corners(self.grid.dim)[0])] = self.classes
        return classes

    def subtract_flows(self, u: Tensor, b: Tensor) -> float:
        b[-1] = 0
        energy = u.new_zeros(())
        for _, nodes, flows in self._flows(u):
            at_corners = flows @ self._incidence(u).T
            b.view(-1).index_add_(0, nodes.ravel(), at_corners.ravel(), alpha=-1)
            energy += flows.ravel() @ self._drops(u, nodes).ravel()
        self.grid.fold(b)
        return float(energy)

    def form(self, u: Tensor, v: Tensor) -> float:
        parts = (flows.ravel() @ self._drops(v, at).ravel() for _, at, flows in self._flows(u))
        return float(sum(parts))

    def energies(self, u: Tensor) -> Tensor:
        by_class = u.new_zeros(len(self.conductance))
        for classes, nodes, flows in self._flows(u):
            by_class.index_add_(0, classes, (flows * self._drops(u, nodes)).sum(1))
        return by_class

    def moments(self, u: Tensor) -> Tensor:
        grid = self.grid
        levers = self._incidence(u).T @ constant(u, corners(grid.dim)[:, ::-1] - 0.5)
        out = u.new_zeros((*grid.padded, grid.dim))
        for _, nodes, flows in self._flows(u):
            out.view(-1, grid.dim)[nodes[:, 0]] = flows @ levers
        return out[grid.at(corners(grid.dim)[0])].contiguous()

    def _flows(self, u: Tensor) -> Iterator[_LinkFlows]:
        """Yield the flows in all cells that are not of class 0, a slab at a time."""
        classes = self.by_first_node().ravel()
        first_nodes = indices(classes)
        classes = classes[first_nodes]
        for slab in slabs(len(classes)):
            nodes = first_nodes[slab, None] + constant(u, self.grid.corner_offsets)
            conductance = library(u).index_select(self.conductance, 0, classes[slab])
            yield _LinkFlows(classes[slab], nodes, self._drops(u, nodes).mul_(conductance))

    def _drops(self, u: Tensor, nodes: Tensor) -> Tensor:
        """Return `[cell, pair]`: u at the first corner of each pair, less u at the second."""
        return u.take(nodes) @ self._incidence(u)

    def _incidence(self, like: Tensor) -> Tensor:
        return constant(like, _incidence(self.grid.dim))


@functools.cache
def _incidence(dim: int) -> Array:
    """Return `[corner, pair]`: 1 at the first corner of each pair, and -1 at the second."""
    first, second = np.eye(2**dim)[pairs(dim).T]
    return (first - second).T
