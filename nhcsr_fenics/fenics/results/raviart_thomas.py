"""From fluxes through a grid's faces to a Raviart-Thomas Function on a box in equal cells.

The grid's flux is itself a Raviart-Thomas field. The Function has the same flow through each of
the mesh's facets, so it balances in the mesh's cells wherever the flux does in the grid's.
"""

import functools

import basix
import dolfinx
import numpy as np
import scipy.sparse
from dolfinx import fem
from scipy.sparse import csr_array

from ...grid.grid import Grid
from ...grid.piecewise import interpolation, projection
from ...runtime.arrays import Array, strides
from ..meshes.cells import BoxView, locate
from ..meshes.spaces import kept, new_function, space_on


def raviart_thomas(mesh: dolfinx.mesh.Mesh, grid: Grid, fluxes: list[Array]) -> fem.Function:
    """Integrate a flux over the facets of a mesh. Collective.

    Args:
        mesh: A box in equal cells, in any partition. It keeps the matrix for the last grid.
        grid: The grid of the flux, on the same box.
        fluxes: For each axis, the flux density through this rank's faces across that axis. The
            faces across the first axis are those on the rows of nodes that the rank owns.
    """
    q = new_function(space_on(mesh, "RT", 1), "flux")
    rows, matrix = kept(mesh, "faces", grid.cells, lambda: _transfer(q.function_space, grid.cells))
    wanted = np.array(grid.comm.allgather((rows.start, rows.stop)))
    parts = [grid.strips.fetch(fluxes[0], wanted + np.array([0, 1]))]
    parts += [grid.strips.fetch(flux, wanted, of_nodes=False) for flux in fluxes[1:]]
    q.x.array[:] = matrix @ np.concatenate([part.ravel() for part in parts])
    q.x.scatter_forward()
    return q


def _transfer(V: fem.FunctionSpace, counts: tuple[int, ...]) -> tuple[range, csr_array]:
    """Return the rows of a grid that this rank's cells reach, and the matrix from faces to dofs.

    Args:
        V: The Raviart-Thomas space.
        counts: The grid's numbers of cells.
    """
    cells = locate(V.mesh)
    rows = cells.rows_of(counts[0])
    bricks = cells.rows
    weights, midpoints = _dofs(V, cells)
    midpoints[:, 0] -= bricks.start
    blocks = []
    for axis, n in enumerate(cells.box.cells):
        # First map the grid's faces across this axis to those of the bricks. Within a cell of the
        # grid, a component is linear along its own axis and constant along the others.
        factors = [projection(k, 1, m, 1) for k, m in zip(cells.box.cells, counts, strict=True)]
        factors[axis] = interpolation(counts[axis], np.arange(n + 1) * counts[axis] / n)
        extra = axis == 0
        factors[0] = factors[0][bricks.start : bricks.stop + extra, rows.start : rows.stop + extra]
        to_bricks = functools.reduce(functools.partial(scipy.sparse.kron, format="csr"), factors)

        # Then interpolate between a brick's two faces, at the midpoint of each dof's facet.
        dofs = np.flatnonzero(weights[:, axis])
        shape = tuple(factor.shape[0] for factor in factors)
        last_brick = np.subtract(shape, 1) - np.eye(len(counts), dtype=int)[axis]
        brick = np.minimum(midpoints[dofs].astype(int), last_brick)
        t = midpoints[dofs, axis] - brick[:, axis]
        faces = (brick @ strides(shape))[:, None] + [0, strides(shape)[axis]]
        entries = weights[dofs, axis, None] * np.stack([1 - t, t], 1)
        triplets = entries.ravel(), (dofs.repeat(2), faces.ravel())
        blocks.append(csr_array(triplets, (len(weights), to_bricks.shape[0])) @ to_bricks)
    return rows, csr_array(scipy.sparse.hstack(blocks, format="csr"))


def _dofs(V: fem.FunctionSpace, cells: BoxView) -> tuple[Array, Array]:
    """Describe this rank's dofs by two arrays `[dof, axis]`.

    Returns:
        Each dof's value for a unit flux along each axis, and its facet's midpoint in bricks.
    """
    element = V.element.basix_element
    geometry = basix.geometry(element.cell_type)
    middles = np.array([geometry[facet].mean(0) for facet in basix.topology(element.cell_type)[-2]])
    of_constants = element.interpolation_matrix.reshape(element.dim, cells.box.dim, -1).sum(-1)
    # The inverse of the contravariant Piola map is det(J) J^-1, with the axes in the user's order.
    determinants = np.linalg.det(cells.jacobians[..., ::-1])
    pulled_back = determinants[:, None, None] * np.linalg.inv(cells.jacobians)
    by_shape = np.einsum("dr,sxr->sdx", of_constants, pulled_back)
    by_shape[np.abs(by_shape) < 1e-6 * np.abs(by_shape).max(-1, keepdims=True, initial=0)] = 0

    # DOLFINx's dof transformations flip a dof where a cell's facet opposes the global orientation.
    V.mesh.topology.create_entity_permutations()
    signs = np.ones(V.dofmap.list.shape, element.dtype)
    V.element.Tt_inv_apply(signs.ravel(), V.mesh.topology.get_cell_permutation_info(), 1)
    # Any one of the cells at a facet serves to describe its dof.
    occurrence = np.empty(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, int)
    occurrence[V.dofmap.list.ravel()] = np.arange(signs.size)
    cell, facet = np.divmod(occurrence, element.dim)
    weights = by_shape[cells.shape[cell], facet] * np.rint(signs[cell, facet, None])
    in_brick = cells.in_brick(middles)[cells.shape[cell], facet]
    return weights, cells.bricks[cell] + np.round(in_brick, 12)
