"""Where a mesh's topology is not that of its geometry."""

from typing import NamedTuple

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

from .spaces import global_indices, kept


class Seams(NamedTuple):
    """What a mesh joins or keeps apart against its geometry.

    Attributes:
        is_periodic: Whether one vertex lies in two places.
        is_unglued: Whether two vertices lie in one place, as along a crack or between two parts.
    """

    is_periodic: bool
    is_unglued: bool


def seams(mesh: dolfinx.mesh.Mesh) -> Seams:
    """Compare the places of a mesh's vertices. The answer is kept with the mesh. Collective."""

    def compare() -> Seams:
        count = len(basix.geometry(mesh.basix_cell()))
        vertex_map = mesh.topology.index_map(0)
        vertices = global_indices(vertex_map)[
            mesh.topology.connectivity(mesh.topology.dim, 0).array
        ]
        x = mesh.geometry.x[mesh.geometry.dofmaps[0][:, :count].ravel()]
        # For each vertex, these are its largest coordinates and minus its smallest.
        extremes = np.full((vertex_map.size_global, 6), -np.inf)
        np.maximum.at(extremes, vertices, np.hstack([x, -x]))
        mesh.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        places = extremes[:, :3]
        rounding = 1e-12 * np.ptp(places, axis=0).max()
        distinct = np.unique(np.rint((places - places[0]) / rounding) + 0.0, axis=0)
        return Seams(bool((places + extremes[:, 3:] > rounding).any()), len(distinct) < len(places))

    return kept(mesh, "seams", None, compare)
