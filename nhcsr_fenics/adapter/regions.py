"""The tagged parts of a coarse mesh and of its boundary, as fields that are 1 there."""

from typing import Any

import basix
import dolfinx
import numpy as np

from ..grid.fields import CellField
from .cells import Cells

__all__ = ["Regions"]

Region = tuple[Any, tuple[int, ...]] | None
"""A measure's tags and the numbers chosen of them. None is everywhere."""


class Regions:
    """Each region is read once. All methods are collective."""

    def __init__(self, cells: Cells) -> None:
        self._cells, self._known = cells, vars(cells).setdefault("_regions", {})
        kind = cells.mesh.basix_cell()
        self._element = basix.create_element(basix.ElementFamily.P, kind, 0, discontinuous=True)

    def cells(self, region: Region) -> list[CellField]:
        """The factors that cut a volume integral down to the region."""
        if region is None:
            return []
        inside = np.zeros((self._cells.owned, 1))
        chosen = _entities(region)
        inside[chosen[chosen < len(inside)]] = 1
        return [CellField(self._cells, self._element, inside)]

    def facets(self, region: Region, side: int) -> list[CellField] | None:
        """The same for an integral over a side, or None if the region is not on it."""
        if region is None:
            return []
        cells, chosen = self._cells, _entities(region)
        key = side, chosen.tobytes()
        if cells.comm.allreduce(key not in self._known):
            mesh, (axis, end) = cells.mesh, divmod(side, 2)
            dim, kind = cells.box.dim, mesh.basix_cell()
            mesh.topology.create_connectivity(dim, dim - 1)
            facets = mesh.topology.connectivity(dim, dim - 1).array.reshape(
                len(cells.bricks), len(basix.topology(kind)[-2])
            )
            middles = np.array([basix.geometry(kind)[f].mean(0) for f in basix.topology(kind)[-2]])
            at = cells.bricks[:, None, axis] + cells.in_brick(middles)[cells.shape, :, axis]
            on_side = (np.abs(at - end * cells.box.cells[axis]) < 1e-6)[: cells.owned]
            inside = (on_side & np.isin(facets[: cells.owned], chosen)).any(1)
            count, total = cells.comm.allreduce(np.array([inside.sum(), on_side.sum()]))
            whole = (
                []
                if count == total
                else [
                    CellField(cells, self._element, inside[:, None].astype(float), on_side.any(1))
                ]
            )
            self._known[key] = whole if count else None
        return self._known[key]


def _entities(region: tuple[Any, tuple[int, ...]]) -> np.ndarray:
    tags, numbers = region
    if not isinstance(tags, dolfinx.mesh.MeshTags):
        raise TypeError(
            "a measure with a number needs MeshTags as its subdomain_data, not "
            f"{type(tags).__name__}"
        )
    return tags.indices[np.isin(tags.values, numbers)]
