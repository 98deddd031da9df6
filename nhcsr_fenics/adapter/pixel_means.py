"""What a result of `r=math.inf` knows beyond its nodal values: its means over each pixel.

At a singular corner no nodal value gives the right gradient to all pixels around it. So the means
travel with the result, and are found again by its values, which makes copies work too.
"""

import weakref
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .. import checks
from ..grid.grid import Grid
from ..grid.piecewise import Piecewise, Rows
from ..image import Image
from ..pixel import Array
from .cells import Cells, owned_values

__all__ = ["PixelMeans", "recall", "remember"]


@dataclass(eq=False)
class PixelMeans:
    """`values[1 + dim, *cells]` on a slab: u, then its slopes in the unit box by array axis."""

    grid: Grid
    values: Array

    def flux(self, cells: Cells, A: Image) -> list[Rows]:
        """-A times the slopes along x, y and z, on the rows that `cells` cover. Collective."""
        strips, count = self.grid.strips, cells.box.cells[-1]
        ends = cells.rows.start * strips.total // count, -(-cells.rows.stop * strips.total // count)
        wanted = np.array(strips.comm.allgather(ends))
        a = -Piecewise(A).projected(self.grid.cells, 1, strips.rows)
        parts = (strips.fetch(a * slope, wanted, of_nodes=False) for slope in self.values[:0:-1])
        return [Rows(part, ends[0], strips.total) for part in parts]


_known: "weakref.WeakValueDictionary[object, PixelMeans]" = weakref.WeakValueDictionary()


def _key(u: fem.Function) -> object:
    values = owned_values(u, "u")
    sample = values[:: len(values) // 997 + 1]
    return id(u.function_space.mesh._cpp_object), len(values), float(values.sum()), sample.tobytes()


def remember(u: fem.Function, means: PixelMeans) -> None:
    """Keep the means for as long as u lives."""
    vars(u)["_nhcsr_means"] = key, _ = _key(u), means
    _known[key] = means


def recall(u: fem.Function) -> PixelMeans | None:
    """The means of the living result that has u's values, if there is one. Collective."""
    comm, key = u.function_space.mesh.comm, _key(u)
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
