"""Put the ranks' values in a file's order of nodes and cells, with nothing gathered."""

import math

from mpi4py import MPI

import dolfinx
import h5py
import numpy as np
from numpy.typing import NDArray

from ...runtime.parallel import package_comm, raise_collectively
from ..meshes.cells import BoxView, bounds
from .fields import Attribute, mesh_arrays

__all__ = ["Ordering", "as_stored", "by_rows", "check_medium"]

_STEPS = 2**30
"""Two nodes are one if they round to the same of this many places along each side."""
_PRIME = 65521


class _Route:
    """Sends each row of an array to a given rank, and answers back. Collective."""

    def __init__(self, comm: MPI.Comm, ranks: NDArray) -> None:
        self._comm = comm
        self._order = np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent))

    def forth(self, rows: NDArray) -> NDArray:
        width = math.prod(rows.shape[1:])
        arrived = np.empty((self._received.sum(), *rows.shape[1:]), rows.dtype)
        outgoing = np.ascontiguousarray(rows[self._order])
        self._comm.Alltoallv((outgoing, width * self._sent), (arrived, width * self._received))
        return arrived

    def back(self, answers: NDArray) -> NDArray:
        arrived = np.empty(len(self._order), answers.dtype)
        self._comm.Alltoallv((answers, self._received), (arrived, self._sent))
        return arrived[np.argsort(self._order)]


class Ordering:
    """Moves fields so that the ranks' parts, one after the other, are in a file's order.

    Args:
        places: For "Node" and "Cell", where in the file each of this rank's own belongs. Those
            that are left out keep the mesh's order.
    """

    def __init__(self, comm: MPI.Comm, places: dict[str, NDArray]) -> None:
        self._moves = {}
        for centre, mine in places.items():
            first = _first(comm, len(mine))
            if comm.allreduce(not np.array_equal(mine, first + np.arange(len(mine))), MPI.LOR):
                share = -(-comm.allreduce(len(mine)) // comm.size)
                route = _Route(comm, mine // share)
                self._moves[centre] = route, np.argsort(route.forth(mine))

    def __call__(self, fields: list[Attribute]) -> list[Attribute]:
        """Reorder the fields. Collective."""
        return [self._moved(field) if field.centre in self._moves else field for field in fields]

    def _moved(self, field: Attribute) -> Attribute:
        route, order = self._moves[field.centre]
        return field._replace(values=route.forth(field.values)[order])


def by_rows(cells: BoxView) -> Ordering:
    """Order a grid of quadrilaterals or hexahedra as arrays `[y, x]` or `[z, y, x]`. Collective."""
    if cells.is_in_rows:
        return Ordering(cells.comm, {})
    box = cells.box
    geometry = cells.mesh.geometry
    x = geometry.x[: geometry.index_map().size_local, box.dim - 1 :: -1]
    nodes = np.rint((x - box.low) / box.spacing).astype(np.int64)
    places = {
        "Node": np.ravel_multi_index(tuple(nodes.T), np.add(box.cells, 1)),
        "Cell": np.ravel_multi_index(tuple(cells.bricks[: cells.owned].T), box.cells),
    }
    return Ordering(cells.comm, places)


def as_stored(mesh: dolfinx.mesh.Mesh, points: h5py.Dataset, cells: h5py.Dataset) -> Ordering:
    """Order a mesh as a file has it, whatever partition that was written from. Collective.

    Args:
        points, cells: The file's form of the two `mesh_arrays`. Points may have a z of zero.
    """
    comm = package_comm(mesh.comm)
    box = bounds(mesh)
    own_points, local_cells = mesh_arrays(mesh).values()
    counts = comm.allreduce(np.array([len(own_points), local_cells.size]))
    if (len(points), cells.size) != tuple(counts):
        raise ValueError(f"it is on another mesh, of {len(points)} nodes")
    stored_points = _own_part(comm, points, len(own_points), points.shape[1])[:, : box.dim]
    stored_cells = _own_part(comm, cells, *local_cells.shape)
    is_same = np.array_equal(stored_points, own_points) and np.array_equal(
        stored_cells, local_cells
    )
    if comm.allreduce(is_same, MPI.LAND):
        return Ordering(comm, {})

    def rounded(x: NDArray) -> NDArray:
        return np.rint((x - box.low[::-1]) / box.size[::-1] * _STEPS).astype(np.int64)

    nodes = _look_up(comm, rounded(stored_points), rounded(mesh.geometry.x[:, : box.dim]))
    corners = nodes[mesh.geometry.dofmaps[0][: len(local_cells)]]
    places = _look_up(comm, np.sort(stored_cells), np.sort(corners))
    if comm.allreduce(bool((places < 0).any()), MPI.LOR):
        raise ValueError("it is on another mesh, with as many nodes and cells")
    return Ordering(comm, {"Node": nodes[: len(own_points)], "Cell": places})


def check_medium(comm: MPI.Comm, medium: list[Attribute], stored: dict[str, h5py.Dataset]) -> None:
    """Refuse fields, in a file's order, that are not those of the file. Collective."""
    for name, _, values in medium:
        width = math.prod(values.shape[1:])
        if name not in stored or stored[name].size != comm.allreduce(values.size):
            raise ValueError(f"it was written without this {name}")
        theirs = _own_part(comm, stored[name], len(values), width).reshape(values.shape)
        # On an unstructured mesh a mean of zeros is zero only to rounding.
        rounding = 1e-12 * comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)
        if not comm.allreduce(np.allclose(values, theirs, rtol=1e-9, atol=rounding), MPI.LAND):
            raise ValueError(f"it was written with another {name}")


def _first(comm: MPI.Comm, count: int) -> int:
    """Count the rows of the ranks before this one. Collective."""
    return comm.exscan(count) or 0


def _own_part(comm: MPI.Comm, stored: h5py.Dataset, count: int, width: int) -> NDArray:
    """Read this rank's `count` rows of a data set, taken as `[row, width]`. Collective."""
    start = _first(comm, count) * width
    step = (0,) if stored.ndim > 2 and len(stored) == 1 else ()
    layer = math.prod(stored.shape[len(step) + 1 :])
    layers = slice(start // layer, -(-(start + count * width) // layer))
    with raise_collectively(comm):
        values = stored[(*step, layers)].ravel()
    return values[start % layer :][: count * width].reshape(count, width)


def _look_up(comm: MPI.Comm, table: NDArray, wanted: NDArray) -> NDArray:
    """Find rows of integers in a table that the ranks share, or give -1. Collective."""
    # Equal rows have equal sums, so they meet on one rank.
    entering, asking = (_Route(comm, rows.sum(1) % _PRIME % comm.size) for rows in (table, wanted))
    numbers = entering.forth(_first(comm, len(table)) + np.arange(len(table)))
    met = np.concatenate([entering.forth(table), asking.forth(wanted)])
    kinds = np.unique(met, axis=0, return_inverse=True)[1].ravel()
    found = np.full(len(met), -1)
    found[kinds[: len(numbers)]] = numbers
    return asking.back(found[kinds[len(numbers) :]])
