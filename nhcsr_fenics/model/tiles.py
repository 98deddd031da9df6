"""Run `lifted` on a strip of pixel rows, in tiles of bounded memory. NumPy in, NumPy out."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch

from ..pixel import Array, Setting, corner_hats, extend
from .lifted import Folded, Lifted, amplitudes, mirrored

__all__ = ["EncodedStrip", "beyond_training"]

_TILE_PIXELS = 17_000
_TILE_NODES = 100_000


def beyond_training(setting: Setting, contrast: float) -> list[str]:
    """What sets a medium apart from those that `training/lifted.py` draws."""
    rx, ry, aspect = setting
    if rx == ry == 1:
        return []
    found = {
        "a contrast": (contrast, 1e8),
        "cells a pixel": (max(rx, ry), 32),
        "a pixel aspect": (max(aspect, 1 / aspect), 3),
        "a cell aspect": (max(setting.cell_aspect, 1 / setting.cell_aspect), 3),
        "a ratio of cells a pixel along x and y": (max(rx / ry, ry / rx), 2),
    }
    return [
        f"{name} up to {limit:g}, not {value:.3g}"
        for name, (value, limit) in found.items()
        if value > 1.001 * limit
    ]


@functools.lru_cache(maxsize=16)
def _specialise(network: Lifted, setting: Setting) -> tuple[Folded, torch.Tensor]:
    """The folded network, and the field in a pixel `[function, y, x]` for each amplitude.

    The functions are the corners' hats, the profiles on the south, north, west and east edges, and
    the response to a source.
    """
    rx, ry, _ = setting
    along_x, along_y = (
        network.edge_profiles(s).cpu().numpy() for s in (setting, setting.transposed())
    )
    edges = np.zeros((4, network.profiles, ry + 1, rx + 1))
    edges[0, :, 0, 1:-1] = edges[1, :, -1, 1:-1] = along_x
    edges[2, :, 1:-1, 0] = edges[3, :, 1:-1, -1] = along_y
    bubble = extend(np.zeros((1, ry + 1, rx + 1)), setting, source=1.0)
    basis = np.concatenate([corner_hats(setting), *extend(edges, setting), bubble])
    return network.fold(setting), torch.as_tensor(basis, device=next(network.parameters()).device)


@functools.lru_cache(maxsize=16)
def _mirror(n: int) -> np.ndarray:
    return np.pad(np.arange(n), (2, 3), "symmetric")


class EncodedStrip:
    """The network's reading of some rows of a medium.

    Args:
        network: The trained network.
        A: The whole image `[y, x]`, at most 1.
        rows: The rows to answer for.
        dirichlet: Whether left, right, bottom and top are Dirichlet sides.
        setting: How the reference mesh divides a pixel.
        tick: Called after each tile.

    Attributes:
        conductance: `[pair, y, x]`: the learned operator on the rows' pixels.
    """

    def __init__(
        self,
        network: Lifted,
        A: Array,
        rows: range,
        dirichlet: list[bool],
        setting: Setting,
        tick: Callable[[], None],
    ) -> None:
        folded, self._basis = _specialise(network, setting)
        self._rows, self._setting, self._tick = rows, setting, tick
        (ny, nx), device = A.shape, self._basis.device
        self._dirichlet = torch.tensor(dirichlet, device=device)
        # One more row and column of pixels answer for the top and right edges.
        self._A = self._around(A)
        single = self._A.float().clamp(min=1e-30)

        self._tiles: list[tuple[int, int, torch.Tensor, torch.Tensor]] = []
        conductance = torch.empty(6, len(rows), nx, dtype=torch.float64, device=device)
        share = torch.empty(4, len(rows), nx, dtype=torch.float32, device=device)
        height = max(16, _TILE_PIXELS // nx)
        for start in range(0, len(rows), height):
            stop = min(start + height, len(rows))
            j = torch.arange(rows.start + start, rows.start + stop + 2, device=device)[:, None]
            i = torch.arange(nx + 2, device=device)
            on_side = torch.stack(torch.broadcast_tensors(i == 0, i == nx, j == 0, j == ny), -1)
            encoding = network(
                single[None, start : stop + 5], (on_side & self._dirichlet)[None].float(), folded
            )
            conductance[:, start:stop] = encoding.conductance[0, :, :-1, :-1]
            share[:, start:stop] = encoding.share[0, :, :-1, :-1]
            self._tiles.append((start, stop, encoding.weight[0], encoding.scale[0]))
            tick()
        self._share = share.cpu().numpy()
        self.conductance: Array = conductance.mul_(self._A[2:-3, 2:-3]).cpu().numpy()

    def _around(self, image: Array) -> torch.Tensor:
        """The rows with two pixels before and three after, mirrored at the image's boundary."""
        (ny, nx), rows = image.shape, self._rows
        part = image[_mirror(ny)[rows.start : rows.stop + 5]].take(_mirror(nx), 1)
        return torch.as_tensor(part, device=self._basis.device)

    def nodal_load(self, load: Array) -> Array:
        """Share out the whole image's pixel loads `[y, x]` to the rows' nodes `[y + 1, x + 1]`."""
        rows = self._rows
        shares = self._share * load[rows.start : rows.stop]
        nodal = np.zeros((len(rows) + 1, load.shape[1] + 1))
        for (j, i), share in zip(np.ndindex(2, 2), shares, strict=True):
            nodal[j : j + len(rows), i : i + load.shape[1]] += share
        return nodal

    def decode(self, nodes: Array, load: Array, out: Array) -> None:
        """Write the field on the rows' reference nodes.

        Args:
            nodes: The lift on the whole pixel grid, `[y + 1, x + 1]`.
            load: The integral of f over each pixel of the image, `[y, x]`.
            out: `[ry * rows + 1, rx * x + 1]`.
        """
        (rx, ry, _), rows, basis = self._setting, self._rows, self._basis
        # A power of two brings any units into float32's range, and rounds nothing.
        scale = 2.0 ** math.frexp(np.abs(nodes).max() or np.abs(load).max())[1]
        u = mirrored(torch.as_tensor(nodes / scale, device=basis.device), self._dirichlet.unbind())
        u, loads, basis = u[rows.start : rows.stop + 4], self._around(load / scale), basis * scale
        nx, target = load.shape[1], torch.from_numpy(out)
        for start, stop, weight, factor in self._tiles:
            f, A = (image[start + 1 : stop + 4, 1:-1] for image in (loads, self._A))
            south, west = amplitudes(weight, factor, u[start : stop + 4], f, A)
            # A Dirichlet edge is straight. The caller sets finer boundary values.
            left, right, bottom, top = ~self._dirichlet
            west[:, :, 0] *= left
            west[:, :, -1] *= right
            south[:, 0] *= bottom | (rows.start + start > 0)
            south[:, -1] *= top | (rows.start + stop < len(load))
            corners = u[start + 1 : stop + 2, 1:-2]
            parts = [corners[None, j : j + stop - start, i : i + nx] for j, i in np.ndindex(2, 2)]
            parts += [south[:, :-1, :-1], south[:, 1:, :-1], west[:, :-1, :-1], west[:, :-1, 1:]]
            coefficients = torch.cat([*parts, (f / A)[None, 1:-2, 1:-2]])

            height = max(1, _TILE_NODES // (nx * rx * ry))
            inner = basis[:, :-1, :-1].flatten(1)
            for first in range(0, stop - start, height):
                block = coefficients[:, first : first + height]
                values = (block.flatten(1).T @ inner).view(-1, nx, ry, rx)
                part = target[(start + first) * ry :][: len(values) * ry]
                part[:, :-1].unflatten(0, (-1, ry)).unflatten(2, (nx, rx)).copy_(
                    values.transpose(1, 2)
                )
            target[start * ry : stop * ry, -1] = (
                coefficients[:, :, -1].T @ basis[:, :-1, -1]
            ).flatten()
            target[stop * ry, :-1] = (coefficients[:, -1].T @ basis[:, -1, :-1]).flatten()
            target[stop * ry, -1] = corners[-1, -1] * scale
            self._tick()
