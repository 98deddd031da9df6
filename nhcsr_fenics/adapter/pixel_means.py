"""What a result of `r=math.inf` knows beyond its nodal values: its means over each pixel.

They travel with the result, and are found again by its values, which makes copies work too.
"""

import weakref

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .. import checks
from ..grid.nodal import CellMeans
from ..grid.piecewise import Piecewise, Rows
from ..image import Image
from .cells import Cells
from .requirements import owned_values

__all__ = ["mean_fluxes", "recall", "remember"]


def mean_fluxes(means: CellMeans, cells: Cells, A: Image) -> list[Rows]:
    """Return -A times the slope along each axis, on the rows that `cells` cover. Collective."""
    grid = means.grid
    rows = cells.rows_of(grid.cells[0])
    wanted = np.array(grid.comm.allgather((rows.start, rows.stop)))
    a = Piecewise(A).projected(grid.cells, 1, grid.rows)
    parts = (grid.strips.fetch(-a * slope, wanted, of_nodes=False) for slope in means.values[1:])
    return [Rows(part, rows.start, grid.cells[0]) for part in parts]


_known: "weakref.WeakValueDictionary[object, CellMeans]" = weakref.WeakValueDictionary()


def _key(u: fem.Function) -> object:
    values = owned_values(u, "u")
    sample = values[:: len(values) // 997 + 1]
    return id(u.function_space.mesh._cpp_object), len(values), float(values.sum()), sample.tobytes()


def remember(u: fem.Function, means: CellMeans | None) -> fem.Function:
    """Keep the means for as long as u lives."""
    if means is not None:
        key = _key(u)
        vars(u)["_nhcsr_means"] = key, means
        _known[key] = means
    return u


def recall(u: fem.Function) -> CellMeans | None:
    """Find the means of the living result that has u's values, if there is one. Collective."""
    comm = u.function_space.mesh.comm
    key = _key(u)
    was, own = vars(u).get("_nhcsr_means", (None, None))
    means = own if was == key else _known.get(key)
    if comm.allreduce(means is not None, MPI.LAND):
        return means
    if own is not None:
        checks.warn(
            "u is a result of r=math.inf whose values have been changed, so its gradient comes "
            "from those, and is far off at corners between pixels: scale the flux instead"
        )
    return None
