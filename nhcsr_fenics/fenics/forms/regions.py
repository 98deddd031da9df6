"""The tagged parts of a coarse mesh and of its boundary, as fields that are 1 there."""

import hashlib
from collections.abc import Hashable
from typing import Any

import basix
import dolfinx
import numpy as np

from ...grid.fields import CellField, Field
from ..functions.dof_values import DofValues
from ..meshes.any_cells import facet_numbers
from ..meshes.cells import BoxView

__all__ = ["Region", "Regions", "check_tags", "entities", "region_key"]

Region = tuple[Any, tuple[int, ...]] | None
"""A measure's tags and the numbers chosen of them. None is everywhere."""


class Regions:
    """Each region is read once. All methods are collective."""

    def __init__(self, nodal: DofValues) -> None:
        self._cells = nodal.cells
        self._known = nodal.known
        kind = nodal.cells.mesh.basix_cell()
        self._element = basix.create_element(basix.ElementFamily.P, kind, 0, discontinuous=True)

    def cells(self, region: Region) -> list[Field]:
        """Return the factors that cut a volume integral down to the region."""
        if region is None:
            return []
        inside = np.isin(np.arange(self._cells.owned), entities(region))
        return [self._cells.field(self._element, 1.0 * inside[:, None])]

    def memberships(self, regions: list[Region]) -> np.ndarray:
        """Tabulate `[region, part]`: which lie over each part that they cut the mesh into."""
        owned = np.arange(self._cells.owned)
        inside = [
            owned >= 0 if each is None else np.isin(owned, entities(each)) for each in regions
        ]
        parts = np.unique(np.reshape(inside, (len(regions), len(owned))), axis=1)
        return np.concatenate(self._cells.comm.allgather(parts), axis=1)

    def facets(self, region: Region, side: int) -> list[CellField] | None:
        """Return those for an integral over a side, or None if the region is not on it."""
        if region is None:
            return []
        chosen = entities(region)
        # Two regions can be alike on one rank, so the key has every rank's part.
        key = side, tuple(self._cells.comm.allgather(hashlib.blake2b(chosen.tobytes()).digest()))
        if key not in self._known:
            self._known[key] = self._on_side(chosen, side)
        return self._known[key]

    def _on_side(self, chosen: np.ndarray, side: int) -> list[CellField] | None:
        cells = self._cells
        assert isinstance(cells, BoxView)
        axis, end = divmod(side, 2)
        kind = cells.mesh.basix_cell()
        middles = np.array([basix.geometry(kind)[f].mean(0) for f in basix.topology(kind)[-2]])
        facets = facet_numbers(cells.mesh.topology)
        at = cells.in_box(middles)[: cells.owned, :, axis]
        on_side = np.abs(at - end * cells.box.cells[axis]) < 1e-6
        inside = (on_side & np.isin(facets[: cells.owned], chosen)).any(1)
        count, total = cells.comm.allreduce(np.array([inside.sum(), on_side.sum()]))
        if not count:
            return None
        if count == total:
            return []
        return [cells.field(self._element, 1.0 * inside[:, None], on_side.any(1))]


def region_key(region: Region) -> Hashable:
    return None if region is None else (id(region[0]), region[1])


def check_tags(regions: list[Region]) -> None:
    for region in filter(None, regions):
        entities(region)


def entities(region: tuple[Any, tuple[int, ...]]) -> np.ndarray:
    """List this rank's cells or facets in a region."""
    tags, numbers = region
    if not isinstance(tags, dolfinx.mesh.MeshTags):
        raise TypeError(
            "a measure with a number needs MeshTags as its subdomain_data, not "
            f"{type(tags).__name__}"
        )
    return tags.indices[np.isin(tags.values, numbers)]
