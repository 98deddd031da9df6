"""The arguments that the user passes with each coarse solution."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ...grid.points import Points
from ...media.image import Image
from ...runtime import checks
from ...runtime.arrays import Array
from ...runtime.parallel import check_same_on_ranks, raise_collectively
from ..meshes.view import MeshView
from .snapshot import Data

PointSources = Mapping[Sequence[float], float]


class CallArguments(NamedTuple):
    """The arguments of `correct` that may change between the calls of one `Corrector`.

    Attributes:
        replace: Several `replace=` dicts, not yet checked, of which any may be None. Where two
            name the same Function, the later one wins.
        initial_states: The Functions that hold the initial condition of a time loop. No finer
            state exists for them, so they get no warning as old time levels.
    """

    u_h: fem.Function
    f: Data | None
    L: ufl.Form | None
    replace: Sequence[Any]
    point_sources: PointSources | None
    initial_states: Sequence[fem.Function] = ()


def magnitude_of(u: Array) -> float:
    """Return the number to divide u by, so that its squares neither overflow nor underflow.

    It is 1 for values of ordinary size, and otherwise a power of ten near the largest value.
    """
    largest = float(np.abs(u).max())
    return 1.0 if not largest or 1e-20 < largest < 1e20 else 10.0 ** round(np.log10(largest))


def read_points(
    cells: MeshView, A: Image, sources: PointSources | None, unit: float
) -> Points | None:
    """Map the user's point sources to the unit box, or return None for none. Collective.

    Args:
        cells: The coarse mesh, which must hold every point.
        A: The medium, which must conduct at every point.
        sources: Maps points `(x, y)` or `(x, y, z)` to rates, which are numbers or Constants.
        unit: The factor that takes a volume source f to the units of the `Problem`. A rate is f
            times a volume, so it is also divided by the volume of the box.
    """
    box = cells.box
    with raise_collectively(cells.comm):
        sources = sources or {}
        if not isinstance(sources, Mapping):
            raise TypeError("point_sources must be a dict from points to rates, as {(0.3, 0.4): 2}")
        places = list(sources)
        if any(np.shape(place) not in ((box.dim,), (3,)) for place in places):
            raise ValueError(f"point_sources must have points with {box.dim} coordinates as keys")
        x = checks.real_array([place[: box.dim][::-1] for place in places], "point_sources")
        if box.dim == 2 and any(any(place[2:]) for place in places):
            raise ValueError("point_sources has a point with z other than 0, in a 2D domain")
        values = [getattr(rate, "value", rate) for rate in sources.values()]
        rates = checks.real_array(values, "point_sources")
        if rates.ndim != 1:
            raise ValueError("point_sources must have one number as each point's rate")
    check_same_on_ranks(cells.comm, point_sources=np.append(x, rates))
    if not places:
        return None
    x = (x - box.low) / box.size
    points = Points(x.clip(0, 1), rates * unit / box.size.prod())
    # A point on the boundary is moved slightly into the mesh, so that no cell of the grid outside
    # the mesh takes a share of its rate.
    moved_inside = cells.inside(points.x)
    for is_wrong, cause in (
        ((np.abs(x - points.x) > 1e-6).any(1), f"outside the domain {box.extent}"),
        (np.isnan(moved_inside).any(1), "outside the mesh"),
        (~points.conduct(A), "where A is zero"),
    ):
        if is_wrong.any():
            raise ValueError(f"point_sources has the point {places[is_wrong.argmax()]} {cause}")
    return points._replace(x=moved_inside)
