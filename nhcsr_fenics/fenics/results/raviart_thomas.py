"""From fluxes through a grid's faces to a Raviart-Thomas Function on any regular mesh."""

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

__all__ = ["raviart_thomas"]


def raviart_thomas(mesh: dolfinx.mesh.Mesh, grid: Grid, fluxes: list[Array]) -> fem.Function:
    """Integrate a flux over the mesh's own faces. Collective.

    Args:
        fluxes: For each axis, the flux density through this rank's faces across it. Those across
            the first axis are on the rows of nodes that it owns.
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
    """Return the rows of a grid that this rank's cells reach, and the map from their faces."""
    cells = locate(V.mesh)
    rows = cells.rows_of(counts[0])
    bricks = cells.rows
    weights, places = _dofs(V, cells)
    blocks = []
    for axis in range(len(counts)):
        # Along its own axis a component is linear in each cell, and across it constant.
        factors = [projection(n, 1, m, 1) for n, m in zip(cells.box.cells, counts, strict=True)]
        n = cells.box.cells[axis]
        factors[axis] = interpolation(counts[axis], np.arange(n + 1) * counts[axis] / n)
        more = axis == 0
        factors[0] = factors[0][bricks.start : bricks.stop + more, rows.start : rows.stop + more]
        to_bricks = functools.reduce(functools.partial(scipy.sparse.kron, format="csr"), factors)

        dofs = np.flatnonzero(weights[:, axis])
        at = places[dofs] - np.eye(len(counts))[0] * bricks.start
        shape = tuple(factor.shape[0] for factor in factors)
        low = np.minimum(
            at.astype(int), np.subtract(shape, 1) - np.eye(len(counts), dtype=int)[axis]
        )
        t = at[:, axis] - low[:, axis]
        faces = (low @ strides(shape))[:, None] + [0, strides(shape)[axis]]
        entries = weights[dofs, axis, None] * np.stack([1 - t, t], 1)
        to_dofs = csr_array(
            (entries.ravel(), (dofs.repeat(2), faces.ravel())), (len(weights), to_bricks.shape[0])
        )
        blocks.append(to_dofs @ to_bricks)
    return rows, csr_array(scipy.sparse.hstack(blocks, format="csr"))


def _dofs(V: fem.FunctionSpace, cells: BoxView) -> tuple[Array, Array]:
    """Return `[dof, axis]`: its value for a unit flux along each axis, and its facet's midpoint."""
    element = V.element.basix_element
    dim = cells.box.dim
    geometry = basix.geometry(element.cell_type)
    middles = np.array([geometry[facet].mean(0) for facet in basix.topology(element.cell_type)[-2]])
    of_constants = element.interpolation_matrix.reshape(element.dim, dim, -1).sum(-1)
    jacobians = (cells.shapes[:, 1:] - cells.shapes[:, :1]) * cells.box.spacing
    volumes = np.linalg.det(jacobians[..., ::-1])  # Signed, with the axes in the user's order.
    pulled_back = volumes[:, None, None] * np.linalg.inv(jacobians)
    by_shape = np.einsum("dr,sxr->sdx", of_constants, pulled_back)
    by_shape[np.abs(by_shape) < 1e-6 * np.abs(by_shape).max(-1, keepdims=True, initial=0)] = 0

    V.mesh.topology.create_entity_permutations()
    signs = np.ones(V.dofmap.list.shape, element.dtype)
    V.element.Tt_inv_apply(signs.ravel(), V.mesh.topology.get_cell_permutation_info(), 1)
    one_of_each = np.empty(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, int)
    one_of_each[V.dofmap.list.ravel()] = np.arange(signs.size)
    cell, facet = np.divmod(one_of_each, element.dim)
    weights = by_shape[cells.shape[cell], facet] * np.rint(signs[cell, facet, None])
    in_brick = cells.in_brick(middles)[cells.shape[cell], facet]
    return weights, cells.bricks[cell] + np.round(in_brick, 12)
