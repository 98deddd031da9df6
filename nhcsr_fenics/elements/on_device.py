"""The gated and the smooth elements, made in torch on the device that holds the network's weights.

The image is sent to the device once. For a flow through a sample, the tables then *stay* there, and
so do the solver and the fields. Any other problem needs the tables for its load and for the field
inside the cells, which are computed on the CPU, so they are copied back once.
"""

import functools
import math

import numpy as np

from ..grid.cell import corners
from ..grid.clusters import bridged
from ..grid.grid import Grid
from ..linalg.cell_matrices import CellMatrices
from ..linalg.krylov import Tick
from ..media.image import Image
from ..networks.checkpoint import Stored
from ..networks.gated import features, in_torch
from ..networks.gated.decoder import freedom
from ..networks.gated.elements import real_columns
from ..networks.smooth import elements as smooth
from ..networks.smooth import tensors
from ..runtime.libraries import Tensor, constant, indices, is_tensor, library, slabs, to_numpy
from .base import Layout
from .device_classes import classified, classified_windows
from .gated import GatedElements
from .interiors import WindowElements
from .operator import Operator
from .smooth import SmoothElements


class _OnDevice(WindowElements):
    """What both families share.

    Args:
        stays: Whether the tables stay on the device.
        network, tick, layout, grid: As for the family's elements on the CPU.
    """

    diffusion: CellMatrices

    def __init__(
        self, stays: bool, network: Stored, tick: Tick, layout: Layout, grid: Grid
    ) -> None:
        super().__init__(network, tick, layout, grid)  # type: ignore[call-arg, arg-type]
        if stays:
            return
        on_device: Tensor = self.diffusion
        copied = functools.cache(to_numpy)  # Tensors are told apart by their identity.
        for name, value in vars(self).items():
            if is_tensor(value):
                setattr(self, name, copied(value))
        classes = to_numpy(on_device.classes).view(np.uint32)
        self.diffusion = CellMatrices(grid, classes, copied(on_device.conductance))
        if grid.comm.size == 1:
            self.conductance_on_device = on_device.conductance

    def close(self) -> None:
        super().close()
        self.conductance_on_device = None

    def cell_means(self, operator: Operator, u: Tensor) -> Tensor:
        if not is_tensor(u):
            return super().cell_means(operator, u)
        classes = operator.diffusion.classes
        first, *others = (u[self.grid.at(corner)] for corner in corners(self.grid.dim))
        means = first.clone()
        for corner, values in enumerate(others, 1):
            means.addcmul_(self.weights[:, corner][classes], values - first)
        return means

    def _block_of(self, image: Image, reach: int, like: Tensor) -> Tensor:
        """Send an image's stored values on this rank's cells to the device, with a margin."""
        grid = self.grid
        return image.stored_around(self.layout.split, grid.rows, reach, grid.periodic, like)


class DeviceGatedElements(_OnDevice, GatedElements):
    """`GatedElements` in which each class is a shape of its own, since a GPU has time to spare."""

    def _tabulate(self, tick: Tick) -> Tensor:
        weights = self._network.weights
        like = weights["layers.0.bias"]
        dim = self.grid.dim
        window = features.WINDOW[dim]
        lengths = self.layout.lengths
        block = self._block_of(self.layout.A, window.reach, like)
        classes, centres = classified_windows(block, window.reach)
        table = like.new_zeros((1 + len(centres), real_columns(dim).shape[1]))
        values = like.new_zeros((2, 1 + len(centres)), dtype=library(like).float64)
        for slab in slabs(len(centres)):
            rows = slice(slab.start + 1, slab.stop + 1)
            A = self.layout.A.of(window.gather(block, centres[slab]))
            values[0, rows] = A[len(A) // 2]
            values[1, rows] = freedom(A[constant(A, window.faces)], A[len(A) // 2])
            near = features.roots(A, like.dtype)
            del A
            table[rows] = in_torch.unturned_elements(weights, near, lengths, self._strength)
            tick()
        self.conductivity, self._freedom = values
        self._store_unturned(table)
        return classes

    def _by_class(self, columns: slice, factors: Tensor = None) -> Tensor:
        table: Tensor = self._by_shape
        if not is_tensor(table):
            return super()._by_class(columns, factors)
        table = table[:, columns]
        if factors is None:
            return table.contiguous()
        return table * factors[:, None].to(table.dtype)


class DeviceSmoothElements(_OnDevice, SmoothElements):
    """`SmoothElements`, whose plain classes are shared only within a slab of rows."""

    def _tabulate(self, network: Stored, tick: Tick) -> Tensor:
        like = network.weights["layers.0.bias"]
        torch = library(like)
        A = self.layout.A
        reach = tensors.halo(A.ndim, A.phases)
        stored = self._block_of(A, reach, like)
        seen = stored if A.phases is None else self._block_of(self._input, reach, like)
        classes = stored.new_zeros(self.grid.local_cells, dtype=torch.int32)
        zeros = (like.new_zeros(part.shape) for part in smooth.plain(self.layout.lengths))
        parts = [_smooth_tables(like.new_zeros(1).double(), smooth.Element(*zeros))]  # Class 0.
        for slab in slabs(len(classes), math.prod(classes.shape[1:])):
            rows = slice(slab.start, slab.stop + 2 * reach)
            block = self._input.of(seen[rows]).float()
            first_class = sum(len(tables["conductivity"]) for tables in parts)
            parts.append(
                self._of_slab(network, A.of(stored[rows]), block, classes[slab], first_class)
            )
            tick()
        for name in parts[0]:
            setattr(self, name, torch.cat([tables[name] for tables in parts]).contiguous())
        return classes

    def _of_slab(
        self, network: Stored, A: Tensor, block: Tensor, classes: Tensor, first_class: int
    ) -> dict[str, Tensor]:
        """Number the classes of some rows from `first_class` on, and return their tables.

        Args:
            network: The weights.
            A, block: The rows' conductivity and the network's input, both with a margin.
            classes: Receives the classes. It has no margin.
            first_class: The number of classes so far.
        """
        image = self.layout.A
        lengths = self.layout.lengths
        reach = tensors.halo(A.ndim, image.phases)
        element = tensors.pixel_elements(network.weights, block, lengths, image.phases)
        is_plain = (element.links == constant(block, smooth.plain(lengths).links)).all(0)
        near = A[(slice(reach - 1, 1 - reach or None),) * A.ndim]
        inner = (slice(1, -1),) * A.ndim
        # Solid that joins two conductors carries a flow only in the conservative flux.
        bridges = bridged(near > 0).double() * (smooth.OPEN * image.smallest)
        values = near[inner].where(near[inner] > 0, bridges).ravel()
        cells = indices(values)
        # Plain pixels share a class if they have the same A. Each other pixel gets its own key.
        of_cells, examples = classified(values[cells].where(is_plain[cells], -cells))
        classes.view(-1)[cells] = of_cells.int() + first_class
        examples = cells[examples]
        is_plain = is_plain[examples]
        values = values[examples]
        tables = _smooth_tables(values, smooth.Element(*(part[:, examples] for part in element)))

        shifted = [near.roll(step, axis) for axis in range(A.ndim) for step in (-1, 1)]
        beyond = library(A).stack([neighbours[inner].take(examples) for neighbours in shifted])
        tables["_freedom"] = freedom(beyond, values).float().masked_fill_(is_plain, 1)
        in_window = smooth.variations(block, reach, reach).take(examples)
        is_curved = smooth.is_curved(smooth.variations(block, reach).take(examples)) & ~is_plain
        for axis in range(A.ndim):
            tables["_constant_axis"].masked_fill_(is_curved & (in_window & 1 << axis == 0), axis)
        return tables


def _smooth_tables(A: Tensor, element: smooth.Element) -> dict[str, Tensor]:
    """Scale the elements of some classes by `A[class]`, and name them as `SmoothElements` does."""
    scale = A.float()
    return {
        "conductivity": A,
        "_links": (element.links * scale).T,
        "weights": element.weights.T,
        "bubble": element.bubble[0] / scale.clamp(min=1e-30),
        "_uncertainty": element.doubt[0],
        "_freedom": scale.new_ones(len(A)),
        "_constant_axis": scale.new_full((len(A),), -1, dtype=library(A).int8),
    }
