"""Sort the ranks' values into a file's order of nodes and cells, without gathering them.

Each rank writes one contiguous part of each array, after the parts of the ranks before it.
"""

import math

from mpi4py import MPI

import dolfinx
import h5py
import numpy as np
from numpy.typing import NDArray

from ...runtime.exchange import RowExchange
from ...runtime.parallel import package_comm, raise_collectively
from ..meshes.cells import BoxView, bounds
from .fields import SampledField, mesh_arrays

_LATTICE_POINTS = 2**30
"""Two nodes are the same if they round to one point of a lattice with this many points a side."""
_HASH_PRIME = 65521


class Ordering:
    """Redistributes fields so that the ranks' parts, one after the other, are in a file's order.

    Making an ordering and calling it are both collective.

    Args:
        comm: The ranks.
        positions: For "Node" and "Cell", the position in the file of each one that this rank owns.
            Fields of a kind that is left out keep the mesh's order.
    """

    def __init__(self, comm: MPI.Comm, positions: dict[str, NDArray]) -> None:
        self._moves = {}
        for centre, wanted in positions.items():
            present = _rows_before(comm, len(wanted)) + np.arange(len(wanted))
            if comm.allreduce(not np.array_equal(wanted, present), MPI.LOR):
                rows_per_rank = -(-comm.allreduce(len(wanted)) // comm.size)
                exchange = RowExchange(comm, wanted // rows_per_rank)
                self._moves[centre] = exchange, np.argsort(exchange.send(wanted))

    def __call__(self, fields: list[SampledField]) -> list[SampledField]:
        return list(map(self._reordered, fields))

    def _reordered(self, field: SampledField) -> SampledField:
        if field.centre not in self._moves:
            return field
        exchange, order = self._moves[field.centre]
        return field._replace(values=exchange.send(field.values)[order])


def array_order(view: BoxView) -> Ordering:
    """Order a grid of quadrilaterals or hexahedra as arrays `[y, x]` or `[z, y, x]`. Collective."""
    if view.is_in_rows:
        return Ordering(view.comm, {})
    box = view.box
    geometry = view.mesh.geometry
    points = geometry.x[: geometry.index_map().size_local, box.dim - 1 :: -1]
    node_indices = np.rint((points - box.low) / box.spacing).astype(np.int64)
    nodes = np.ravel_multi_index(tuple(node_indices.T), np.add(box.cells, 1))
    cells = np.ravel_multi_index(tuple(view.bricks[: view.owned].T), box.cells)
    return Ordering(view.comm, {"Node": nodes, "Cell": cells})


def stored_order(mesh: dolfinx.mesh.Mesh, points: h5py.Dataset, cells: h5py.Dataset) -> Ordering:
    """Order a mesh as a file does, whatever partition the file was written from. Collective.

    Args:
        mesh: The mesh, which must have the same nodes and cells as the file, in any order.
        points: The file's `[node, xyz]`. In 2D it may have a z of zero.
        cells: The file's `[cell, node]`, which may be flattened.
    """
    comm = package_comm(mesh.comm)
    box = bounds(mesh)
    our_points, our_cells = mesh_arrays(mesh)
    counts = comm.allreduce(np.array([len(our_points), our_cells.size]))
    if (len(points), cells.size) != tuple(counts):
        raise ValueError(f"it is on another mesh, of {len(points)} nodes")
    stored_points = _read_part(comm, points, len(our_points), points.shape[1])[:, : box.dim]
    stored_cells = _read_part(comm, cells, *our_cells.shape)
    is_same = np.array_equal(stored_points, our_points) and np.array_equal(stored_cells, our_cells)
    if comm.allreduce(is_same, MPI.LAND):
        return Ordering(comm, {})

    def on_lattice(x: NDArray) -> NDArray:
        return np.rint((x - box.low[::-1]) / box.size[::-1] * _LATTICE_POINTS).astype(np.int64)

    # Match the nodes by their coordinates, and then the cells by their sets of nodes.
    nodes = _look_up(comm, on_lattice(stored_points), on_lattice(mesh.geometry.x[:, : box.dim]))
    cell_nodes = nodes[mesh.geometry.dofmaps[0][: len(our_cells)]]
    cell_positions = _look_up(comm, np.sort(stored_cells), np.sort(cell_nodes))
    if comm.allreduce(bool((cell_positions < 0).any()), MPI.LOR):
        raise ValueError("it is on another mesh, with as many nodes and cells")
    return Ordering(comm, {"Node": nodes[: len(our_points)], "Cell": cell_positions})


def check_medium(
    comm: MPI.Comm, medium: list[SampledField], stored: dict[str, h5py.Dataset]
) -> None:
    """Refuse to continue a series with another medium than it has. The call is collective.

    Args:
        comm: The ranks.
        medium: The fields that the caller wants all steps to share, in the file's order.
        stored: The fields that the file's steps share, by name.
    """
    for name, _, values in medium:
        if name not in stored or stored[name].size != comm.allreduce(values.size):
            raise ValueError(f"it was written without this {name}")
        width = math.prod(values.shape[1:])
        in_file = _read_part(comm, stored[name], len(values), width).reshape(values.shape)
        # On an unstructured mesh, a mean of zeros is zero only up to rounding.
        rounding = 1e-12 * comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)
        if not comm.allreduce(np.allclose(values, in_file, rtol=1e-9, atol=rounding), MPI.LAND):
            raise ValueError(f"it was written with another {name}")


def _rows_before(comm: MPI.Comm, count: int) -> int:
    """Add up the counts of the ranks before this one. The call is collective."""
    return comm.exscan(count) or 0


def _read_part(comm: MPI.Comm, stored: h5py.Dataset, count: int, width: int) -> NDArray:
    """Read this rank's `count` rows of a data set, as if its shape were `[row, width]`. Collective.

    The data set is read in whole layers along its first axis, or its second if the first is the
    single step of an image.
    """
    start = _rows_before(comm, count) * width
    step = (0,) if stored.ndim > 2 and len(stored) == 1 else ()
    layer_size = math.prod(stored.shape[len(step) + 1 :])
    layers = slice(start // layer_size, -(-(start + count * width) // layer_size))
    with raise_collectively(comm):
        values = stored[(*step, layers)].ravel()
    return values[start % layer_size :][: count * width].reshape(count, width)


def _look_up(comm: MPI.Comm, table: NDArray, queries: NDArray) -> NDArray:
    """Find rows of integers in a table that is spread over the ranks. The call is collective.

    Args:
        comm: The ranks.
        table: `[row, column]`: this rank's part of the table.
        queries: `[query, column]`: the rows that this rank looks for.

    Returns:
        `[query]`: the number of each row in the whole table, or -1 if the table lacks it.
    """
    # Each row goes to the rank that its hash names, so equal rows meet on one rank.
    table_exchange = RowExchange(comm, table.sum(1) % _HASH_PRIME % comm.size)
    query_exchange = RowExchange(comm, queries.sum(1) % _HASH_PRIME % comm.size)
    numbers = table_exchange.send(_rows_before(comm, len(table)) + np.arange(len(table)))
    rows = np.concatenate([table_exchange.send(table), query_exchange.send(queries)])
    labels = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    number_of_label = np.full(len(rows), -1)
    number_of_label[labels[: len(numbers)]] = numbers
    return query_exchange.reply(number_of_label[labels[len(numbers) :]])
