"""The tagged parts of a coarse mesh that measures such as `dx(3)` and `ds(7)` integrate over.

The fine grid has no tags. So a term over a region gets one more factor, the region's indicator
function, and is then integrated over the whole domain or the whole side.
"""

import hashlib
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx.mesh import MeshTags
from numpy.typing import NDArray

from ...grid.fields import Field
from ...runtime.arrays import Mask
from ..functions.dof_values import DofValues
from ..functions.nodal_values import NodalValues
from ..meshes.any_cells import facet_numbers


class Region(NamedTuple):
    """The cells or facets whose tag is one of `numbers`."""

    tags: MeshTags
    numbers: tuple[int, ...]

    @property
    def entities(self) -> NDArray:
        """The local indices of this rank's cells or facets in the region."""
        return self.tags.indices[np.isin(self.tags.values, self.numbers)]


def region_of(integral: ufl.Integral, form: ufl.Form) -> Region | None:
    """Return the region that an integral of the form covers, or None if it has no number."""
    numbers = integral.subdomain_id()
    if numbers == "everywhere":
        return None
    # As in DOLFINx, the tags on one integral serve all integrals of its type.
    alike = (other.subdomain_data() for other in form.integrals_by_type(integral.integral_type()))
    tags = next((data for data in alike if data is not None), None)
    if not isinstance(tags, MeshTags):
        raise TypeError(
            "a measure with a number needs MeshTags as its subdomain_data, not "
            f"{type(tags).__name__}"
        )
    return Region(tags, tuple(np.atleast_1d(numbers).tolist()))


def overlaps(nodal: DofValues, regions: list[Region | None]) -> dict[Region | None, Mask]:
    """Tell how some regions of cells overlap. Collective.

    The regions cut the mesh into pieces, as in a Venn diagram. A piece may be listed once for
    every rank that has a part of it.

    Returns:
        For each region, a mask `[piece]` of the pieces that it covers.
    """
    inside = np.array([_cells_in(nodal, region) for region in regions])
    pieces = np.concatenate(nodal.comm.allgather(np.unique(inside, axis=1)), axis=1)
    return dict(zip(regions, pieces, strict=True))


def cell_indicator(nodal: DofValues, region: Region | None) -> list[Field]:
    """Return the factors, one or none, that restrict a volume integral to a region. Collective."""
    if region is None:
        return []
    return [nodal.cells.field(_constants(nodal), 1.0 * _cells_in(nodal, region)[:, None])]


def side_indicator(nodal: NodalValues, region: Region | None, side: int) -> list[Field] | None:
    """Return the factors that restrict an integral over a side of a box to a region. Collective.

    Args:
        nodal: The coarse space, which caches the result.
        region: Some facets, or None for the whole boundary.
        side: The number of the side.

    Returns:
        No factor if the region covers the whole side, and None if it does not touch the side.
    """
    if region is None:
        return []
    facets = region.entities
    # Two regions can be alike on one rank, so the cache key holds every rank's part.
    key = side, tuple(nodal.comm.allgather(hashlib.blake2b(facets.tobytes()).digest()))
    if key in nodal.known:
        return nodal.known[key]
    cells = nodal.cells
    axis, end = divmod(side, 2)
    kind = cells.mesh.basix_cell()
    midpoints = np.array([basix.geometry(kind)[f].mean(0) for f in basix.topology(kind)[-2]])
    # These arrays are [cell, facet of the cell].
    heights = cells.in_box(midpoints)[: cells.owned, :, axis]
    on_side = np.abs(heights - end * cells.box.cells[axis]) < 1e-6
    chosen = on_side & np.isin(facet_numbers(cells.mesh.topology)[: cells.owned], facets)
    chosen_count, side_count = cells.comm.allreduce(np.array([chosen.sum(), on_side.sum()]))
    factors: list[Field] | None = []
    if not chosen_count:
        factors = None
    elif chosen_count < side_count:
        # The field is 1 in the cells that have a chosen facet on the side.
        factors = [cells.field(_constants(nodal), 1.0 * chosen.any(1)[:, None], on_side.any(1))]
    return nodal.known.setdefault(key, factors)


def _cells_in(nodal: DofValues, region: Region | None) -> Mask:
    """Mark the cells that this rank owns in a region."""
    if region is None:
        return np.ones(nodal.cells.owned, bool)
    return np.isin(np.arange(nodal.cells.owned), region.entities)


def _constants(nodal: DofValues) -> basix.finite_element.FiniteElement:
    """Return the element DG0 on the mesh's cells."""
    kind = nodal.cells.mesh.basix_cell()
    return basix.create_element(basix.ElementFamily.P, kind, 0, discontinuous=True)
