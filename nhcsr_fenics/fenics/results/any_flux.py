"""From a flux on a grid to a Raviart-Thomas Function that balances in each cell of any mesh.

The grid's flux is first integrated over the mesh's facets. Where an outline cuts the grid's cells,
that leaves the mesh's cells slightly out of balance. A finite volume solve then adds the smallest
flow, in the norm of the dissipated energy, that restores the balance.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from ...grid.outline import Outline
from ...grid.piecewise import Rows
from ...grid.simplices import area_vectors
from ...linalg.petsc import configure_cg, factorise, solve
from ...runtime.arrays import Array, Mask, unit
from ..meshes.any_cells import GeneralView, exterior, facet_numbers
from ..meshes.spaces import global_indices, new_function, space_on, up_to_date

_MAX_FACTORISED_CELLS = {2: 1_000_000, 3: 20_000}
"""By dimension, the number of cells beyond which multigrid is faster than a factorisation."""
_SOLID_CONDUCTIVITY = 1e-14
"""The conductivity of a cell with no conductor, relative to the largest."""
_BOUNDARY_RESISTANCE = 1e-6
"""The factor on a boundary facet's resistance. The imbalance arises there, and leaves there."""


class GridFlux(NamedTuple):
    """A flux in the user's units, on the rows of a grid that a rank's cells of a mesh reach.

    Attributes:
        faces: For each axis, `[2, *cells]`: the flux density through each cell's lower and upper
            face across that axis.
        source: The divergence of the flux in each cell.
        A: The conductivity of each cell, which is at most 1.
        outline: The outline of the domain, or None if the domain is a box.
        inflows: The density of the inflow through each facet of the outline without a Dirichlet
            condition.
    """

    faces: list[Array]
    source: Rows
    A: Rows
    outline: Outline | None
    inflows: Array | None


class CellFlows(NamedTuple):
    """A flux that is nearly in balance, on a rank's cells of a mesh with the ghosts.

    Attributes:
        outflows: `[cell, facet]`: the flow out of each cell, on which two neighbours may differ.
        sources: The integral of the source over each cell.
        conductivity: The conductivity of each cell.
        is_stated: `[cell, facet]`: the facets whose flow is final.
    """

    outflows: Array
    sources: Array
    conductivity: Array
    is_stated: Mask


def cell_flows(cells: GeneralView, flux: GridFlux) -> CellFlows:
    """Integrate a flux on a grid over the cells and facets of a mesh. Collective."""
    outflows = _outflows(cells, flux)
    is_stated, stated = _stated_outflows(cells, flux)
    outflows[is_stated] = stated
    source, A = cells.means(flux.source, flux.A)
    return CellFlows(outflows, source * cells.volumes() * cells.box.size.prod(), A, is_stated)


def balanced_flux(cells: GeneralView, flows: CellFlows) -> fem.Function:
    """Return a flux as a lowest-order Raviart-Thomas Function on the cells' mesh. Collective."""
    owned = slice(cells.owned)
    outflows, sources, A, is_stated = flows
    A = A / (max(cells.comm.allgather(A.max(initial=0))) or 1)
    volumes = cells.volumes() * cells.box.size.prod()

    V = space_on(cells.mesh, "RT", 1)
    cellwise = space_on(cells.mesh, "DG", 0)
    rows = cellwise.dofmap.list[owned, 0]
    dofs = V.dofmap.list[owned]
    q = new_function(V, "flux")
    form = ufl.div(ufl.TrialFunction(V)) * ufl.TestFunction(cellwise) * ufl.dx
    divergence = fem.assemble_matrix(fem.form(form, dtype=q.dtype)).to_scipy(ghosted=True)
    # The matrix gives `[cell, facet]`: the flow out of a cell for a unit value of a facet's dof.
    per_dof = np.zeros(dofs.shape)
    if cells.owned:
        per_dof[:] = divergence[rows.repeat(dofs.shape[1]), dofs.ravel()].reshape(dofs.shape)

    def sum_at_dofs(by_facet: Array) -> Array:
        """Add up `[owned cell, facet]` over the cells at each facet, on all ranks."""
        total = new_function(V, "total")
        np.add.at(total.x.array, dofs, by_facet)
        total.x.scatter_reverse(la.InsertMode.add)
        return up_to_date(total)

    sides = sum_at_dofs(np.ones(dofs.shape))
    # As in finite volumes, a facet's resistance is that of its two cells' halves in series.
    areas = np.linalg.norm(facet_area_vectors(cells, owned), axis=-1)
    halves = (volumes / A.clip(min=_SOLID_CONDUCTIVITY))[owned, None] * (per_dof / areas) ** 2
    resistance = sum_at_dofs(halves)
    # Of two cells' flows, that of the larger resistance is the less changed by an error of u.
    weighted = sum_at_dofs(halves * outflows[owned] / per_dof)
    np.divide(weighted, resistance, out=q.x.array, where=resistance > 0)
    resistance[sides == 1] *= _BOUNDARY_RESISTANCE
    is_free = sum_at_dofs(is_stated[owned].astype(float)) == 0
    conductance = np.divide(is_free, resistance, out=np.zeros(len(sides)), where=resistance > 0)
    excess = np.zeros(cells.owned)
    excess[rows] = sources[owned] - (per_dof * q.x.array[dofs]).sum(1)
    _restore_balance(q, divergence[: cells.owned], conductance, excess)
    return q


def _outflows(cells: GeneralView, flux: GridFlux) -> Array:
    """Integrate the outward flux over each `[cell, facet]`."""
    size = cells.box.size
    totals = np.zeros(facet_numbers(cells.mesh.topology).shape)
    all_cells = np.arange(len(totals))
    for facet, areas, (row, *others), within in cells.cut_by(flux.source.shape, all_cells):
        index = (row - flux.source.first).clip(0, len(flux.source.values) - 1), *others
        flows = np.zeros(len(facet))
        # Within a cell of the grid, each component is linear along its own axis.
        for axis, (lower, upper) in enumerate(flux.faces):
            low = lower[index]
            density = low + within[:, axis] * (upper[index] - low)
            flows += density * areas[:, axis] * (size.prod() / size[axis])
        np.add.at(totals.ravel(), facet, flows)
    return totals


def facet_area_vectors(cells: GeneralView, which: Any) -> Array:
    """Return each facet's outward normal times its area, as `[cell, facet, array axis]`."""
    dim = cells.box.dim
    facets = cells.facets(1, which) * cells.box.size
    vectors = area_vectors(facets.reshape(-1, dim, dim)).reshape(*facets.shape[:3], dim)
    return vectors.sum(2)


def _stated_outflows(cells: GeneralView, flux: GridFlux) -> tuple[Mask, Array]:
    """Mark each `[cell, facet]` on the outline with no Dirichlet condition. Give its outflow."""
    is_stated = np.zeros(facet_numbers(cells.mesh.topology).shape, bool)
    cell, facet = np.nonzero(exterior(cells.mesh))
    if flux.outline is None or flux.inflows is None:
        return is_stated, np.zeros(0)
    outer = np.arange(len(cell)), facet
    corners = cells.facets(1, cell)[outer]
    nearest, _, distance = flux.outline.locator.find(corners.mean((1, 2)))
    # The mesh may be a window of the domain, whose boundary is then not all on the outline.
    is_near = distance < 0.3 * np.linalg.norm(np.ptp(corners, axis=(1, 2)), axis=1)
    chosen = is_near & ~flux.outline.is_held[nearest]
    is_stated[cell[chosen], facet[chosen]] = True
    areas = np.linalg.norm(facet_area_vectors(cells, cell)[outer], axis=-1)
    return is_stated, -(flux.inflows[nearest] * areas)[chosen]


def _restore_balance(q: fem.Function, rows: Any, conductance: Array, excess: Array) -> None:
    """Solve D C D^T p = excess, and add the flow C D^T p to q. Collective.

    Args:
        q: The flux.
        rows: The rows of the divergence D for the owned cells, as a SciPy matrix over local dofs.
        conductance: The diagonal of C, at each local dof.
        excess: For each row, the cell's source less its outflow.
    """
    V = q.function_space
    comm = V.mesh.comm
    owned = V.dofmap.index_map.size_local
    columns = global_indices(V.dofmap.index_map)[rows.indices]
    csr = rows.indptr.astype(PETSc.IntType), columns.astype(PETSc.IntType), rows.data
    with contextlib.ExitStack() as stack:

        def temporary(thing: PETSc.Object) -> PETSc.Object:
            stack.callback(thing.destroy)
            return thing

        sizes = (len(excess), PETSc.DECIDE), (owned, PETSc.DECIDE)
        divergence = temporary(PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm))
        on_facets = temporary(divergence.createVecRight())
        on_facets.array[:] = conductance[:owned]
        gradient = temporary(divergence.transpose(PETSc.Mat()))
        gradient.diagonalScale(L=on_facets)
        K = temporary(divergence.matMult(gradient))
        # K is singular where no free facet leads out. With this shift, the excess then stays there.
        on_cells = temporary(K.getDiagonal())
        on_cells.array[:] = on_cells.array * (1 + 1e-13) + (on_cells.array == 0)
        K.setDiagonal(on_cells)
        ksp = temporary(PETSc.KSP().create(comm))
        ksp.setOperators(K)
        if K.size[0] > _MAX_FACTORISED_CELLS[V.mesh.topology.dim]:
            ksp.pc.setType("gamg")
            configure_cg(ksp, "nhcsr_flux_", 1e-10)
        else:
            factorise(ksp, "nhcsr_flux_")
        scale = unit(max(comm.allgather(np.abs(excess).max(initial=0))))
        on_cells.array[:] = solve(ksp, excess / scale, "the balance of the flux") * scale
        gradient.mult(on_cells, on_facets)
        q.x.array[:owned] += on_facets.array
    q.x.scatter_forward()
