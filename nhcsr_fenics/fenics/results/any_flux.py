"""From a flux on a grid to a Raviart-Thomas Function that balances in each cell of any mesh."""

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
from ..meshes.spaces import new_function, space_on, up_to_date

__all__ = ["GridFlux", "balanced_flux"]

_FACTORISED = {2: 1_000_000, 3: 20_000}
"""Beyond so many cells, multigrid is faster than a factorisation."""
_SOLID = 1e-14
"""What a cell with no conductor conducts, beside the best."""
_OPEN = 1e-6
"""What is left of the resistance on the boundary, where the imbalance comes from."""


class GridFlux(NamedTuple):
    """A flux in the user's units, on the rows of a grid that a rank's cells of a mesh reach.

    Attributes:
        faces: By axis, `[2, *cells]`: the densities through each cell's lower and upper face.
        source, A: The divergence, and the conductivity.
        outline: The domain's, unless it is a box.
        inflows: The density of what enters through each of its facets that is not held.
    """

    faces: list[Array]
    source: Rows
    A: Rows
    outline: Outline | None
    inflows: Array | None


def balanced_flux(cells: GeneralView, flux: GridFlux) -> fem.Function:
    """Integrate over the mesh's facets, and mend what cut cells leave unbalanced. Collective."""
    mesh = cells.mesh
    outflows = _outflows(cells, flux)
    is_stated, stated = _stated_outflows(cells, flux)
    outflows[is_stated] = stated
    source, A = cells.means(flux.source, flux.A)
    sources = source * cells.volumes() * cells.box.size.prod()

    V = space_on(mesh, "RT", 1)
    cellwise = space_on(mesh, "DG", 0)
    rows = cellwise.dofmap.list[:, 0]
    dofs = V.dofmap.list[: cells.owned]
    q = new_function(V, "flux")
    form = fem.form(
        ufl.div(ufl.TrialFunction(V)) * ufl.TestFunction(cellwise) * ufl.dx, dtype=q.dtype
    )
    local = fem.assemble_matrix(form).to_scipy(ghosted=True)
    of_dofs = np.zeros(dofs.shape)
    if cells.owned:
        of_dofs[:] = local[rows[: cells.owned].repeat(dofs.shape[1]), dofs.ravel()].reshape(
            dofs.shape
        )

    def sum_over_ranks(by_facet: Array) -> Array:
        total = new_function(V, "total")
        np.add.at(total.x.array, dofs, by_facet)
        total.x.scatter_reverse(la.InsertMode.add)
        return up_to_date(total)

    sides = sum_over_ranks(np.ones(dofs.shape))
    q.x.array[:] = sum_over_ranks(outflows[: cells.owned] / of_dofs) / sides.clip(min=1)
    # The mending flows as in finite volumes, with each cell's half in series.
    areas = np.linalg.norm(_area_vectors(cells, slice(cells.owned)), axis=-1)
    halves = (cells.volumes() * cells.box.size.prod() / A.clip(min=_SOLID))[: cells.owned, None]
    resistance = sum_over_ranks(halves * (of_dofs / areas) ** 2)
    resistance[sides == 1] *= _OPEN
    is_free = sum_over_ranks(is_stated[: cells.owned].astype(float)) == 0
    conductance = np.divide(is_free, resistance, out=np.zeros(len(sides)), where=resistance > 0)
    excess = np.zeros(cells.owned)
    excess[rows[: cells.owned]] = sources[: cells.owned] - (of_dofs * q.x.array[dofs]).sum(1)
    _mend(q, local, cellwise, conductance, excess)
    return q


def _outflows(cells: GeneralView, flux: GridFlux) -> Array:
    """Integrate the flux over `[cell, facet]`."""
    shape = flux.source.shape
    size = cells.box.size
    totals = np.zeros(facet_numbers(cells.mesh.topology).shape)
    for owners, areas, (row, *others), within in cells.cut_by(shape):
        at = (row - flux.source.first).clip(0, len(flux.source.values) - 1), *others
        flows = np.zeros(len(owners))
        for axis, (lower, upper) in enumerate(flux.faces):
            low = lower[at]
            density = low + within[:, axis] * (upper[at] - low)
            flows += density * areas[:, axis] * (size.prod() / size[axis])
        totals.ravel()[:] += np.bincount(owners, flows, totals.size)
    return totals


def _area_vectors(cells: GeneralView, which: Any) -> Array:
    """Return `[cell, facet, axis]` in the user's units."""
    facets = cells.facets(1, which) * cells.box.size
    dim = cells.box.dim
    return area_vectors(facets.reshape(-1, dim, dim)).reshape(*facets.shape[:3], dim).sum(2)


def _stated_outflows(cells: GeneralView, flux: GridFlux) -> tuple[Mask, Array]:
    """Mark `[cell, facet]` on the part of the outline that is not held, and give their flows."""
    is_stated = np.zeros(facet_numbers(cells.mesh.topology).shape, bool)
    cell, facet = np.nonzero(exterior(cells.mesh))
    outline = flux.outline
    if outline is None or flux.inflows is None:
        return is_stated, np.zeros(0)
    own = np.arange(len(cell)), facet
    corners = cells.facets(1, cell)[own]
    found, _, distance = outline.locator.find(corners.mean((1, 2)))
    is_near = distance < 0.3 * np.linalg.norm(np.ptp(corners, axis=(1, 2)), axis=1)
    chosen = is_near & ~outline.is_held[found]
    is_stated[cell[chosen], facet[chosen]] = True
    areas = np.linalg.norm(_area_vectors(cells, cell)[own], axis=1)
    return is_stated, -(flux.inflows[found] * areas)[chosen]


def _mend(
    q: fem.Function, local: Any, cellwise: fem.FunctionSpace, conductance: Array, excess: Array
) -> None:
    """Add to q the flow that carries off each owned cell's excess."""
    V = q.function_space
    comm = V.mesh.comm
    index_map = V.dofmap.index_map
    owned = index_map.size_local
    numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    part = local[: len(excess)]
    csr = part.indptr.astype(PETSc.IntType), numbers[part.indices].astype(PETSc.IntType), part.data
    with contextlib.ExitStack() as stack:

        def kept(thing: PETSc.Object) -> PETSc.Object:
            stack.callback(thing.destroy)
            return thing

        sizes = (len(excess), PETSc.DECIDE), (owned, PETSc.DECIDE)
        divergence = kept(PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm))
        flows = kept(divergence.createVecRight())
        flows.array[:] = conductance[:owned]
        gradient = kept(divergence.transpose(PETSc.Mat()))
        gradient.diagonalScale(L=flows)
        K = kept(divergence.matMult(gradient))
        # Where no facet is free to give out what is left, that stays in the cells.
        levels = kept(K.getDiagonal())
        levels.array[:] = levels.array * (1 + 1e-13) + (levels.array == 0)
        K.setDiagonal(levels)
        ksp = kept(PETSc.KSP().create(comm))
        ksp.setOperators(K)
        if K.size[0] > _FACTORISED[V.mesh.topology.dim]:
            ksp.pc.setType("gamg")
            configure_cg(ksp, "nhcsr_flux_", 1e-10)
        else:
            factorise(ksp, "nhcsr_flux_")
        scale = unit(max(comm.allgather(np.abs(excess).max(initial=0))))
        levels.array[:] = solve(ksp, excess / scale, "the balance of the flux") * scale
        gradient.mult(levels, flows)
        q.x.array[:owned] += flows.array
    q.x.scatter_forward()
