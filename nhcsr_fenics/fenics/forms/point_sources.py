"""The user's point sources, checked."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...grid.points import Points
from ...media.image import Image
from ...runtime import checks
from ...runtime.parallel import check_same_on_ranks, raise_collectively
from ..meshes.view import MeshView

__all__ = ["read_points"]


def read_points(
    cells: MeshView, A: Image, sources: Mapping[Sequence[float], float] | None, unit: float
) -> Points | None:
    """Read what `point_sources=` stands for, with the rates in that unit. Collective."""
    comm = cells.comm
    box = cells.box
    with raise_collectively(comm):
        if not isinstance(sources or {}, Mapping):
            raise TypeError("point_sources must be a dict from points to rates, as {(0.3, 0.4): 2}")
        places = list(sources or {})
        if any(np.shape(place) not in ((box.dim,), (3,)) for place in places):
            raise ValueError(f"point_sources must have points with {box.dim} coordinates as keys")
        x = checks.real_array([place[: box.dim][::-1] for place in places], "point_sources")
        if box.dim == 2 and any(any(place[2:]) for place in places):
            raise ValueError("point_sources has a point with z other than 0, in a 2D domain")
        rates = checks.real_array(
            [getattr(rate, "value", rate) for rate in (sources or {}).values()], "point_sources"
        )
        if rates.ndim != 1:
            raise ValueError("point_sources must have one number as each point's rate")
    check_same_on_ranks(comm, point_sources=np.append(x, rates))
    if not places:
        return None
    x = (x - box.low) / box.size
    points = Points(x.clip(0, 1), rates * unit / box.size.prod())
    # A hair inside the mesh, no cell outside it takes a share of a point.
    inside = cells.inside(points.x)
    for wrong, cause in (
        ((np.abs(x - points.x) > 1e-6).any(1), f"outside the domain {box.extent}"),
        (np.isnan(inside).any(1), "outside the mesh"),
        (~points.conduct(A), "where A is zero"),
    ):
        if wrong.any():
            raise ValueError(f"point_sources has the point {places[wrong.argmax()]} {cause}")
    return points._replace(x=inside)
