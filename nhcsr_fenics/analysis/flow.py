"""`flow`: one solve through a sample, as numbers, arrays, a picture and a file for ParaView."""

from __future__ import annotations

import copy
import functools
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..core.conductivity import checked_axis, open_flows
from ..core.flows import PixelFlow
from ..core.halving import change_by_halving
from ..core.specimen import Specimen, warn_unless_prism
from ..formats import vtk_image
from ..grid.box import Box
from ..media import placement
from ..media.scan import Scan
from ..media.validation import checked_image
from ..networks.device import Device
from ..runtime.arrays import Array, quotient
from ..runtime.libraries import to_numpy
from ..runtime.mpi import MPI
from ..runtime.parallel import check_same_on_ranks, on_own_cores, raise_collectively

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Flow:
    """The result of `flow`. Its methods are collective, and its attributes never communicate.

    Attributes:
        axis: The direction of the flow: "x", "y" or "z".
        conductivity: The entry of `effective_conductivity` along that axis.
        tortuosity: The tortuosity factor, as `tortuosity` defines it.
        porosity: The fraction of the sample's volume in which A is not zero.
        discharge: What flows through the sample, in the units of A, times a length in 3D.
        rows: The indices along the first array axis of which this rank has `u` and `flux`.
        u: `[y, x]` or `[z, y, x]`: the mean of u over each pixel's conducting part. It is NaN in
            solid pixels, and in pores that reach neither the inlet nor the outlet.
        flux: `[y, x, 2]` or `[z, y, x, 3]`: the mean of -A grad u over each whole pixel, with
            components in the order x, y, z.

    Args:
        scan: The sample, with pixel sizes.
        axis: The direction of the flow.
        specimen, solved: The sample as the solver saw it, and the solution.
        solve_again: Computes the conductivity of another scan in the same way, as an array of one.
    """

    def __init__(
        self,
        scan: Scan,
        axis: str,
        specimen: Specimen,
        solved: PixelFlow,
        solve_again: Callable[[Scan], Array],
    ) -> None:
        array_axis = specimen.A.ndim - 1 - "xyz".index(axis)
        K = solved.conductivity
        self.axis = axis
        self.discharge = float(K * specimen.box.size.prod() / specimen.box.size[array_axis] ** 2)
        if not specimen.is_prism[array_axis]:
            K = math.nan
        self.conductivity = K / specimen.fraction
        self.tortuosity = quotient(specimen.means[array_axis], K, at_zero=math.inf)
        self.porosity = specimen.porosity()
        self.rows = solved.strips.rows
        self.u = solved.u
        self.flux = solved.flux
        self._scan = scan
        self._solved = solved
        self._fraction = specimen.fraction
        self._solve_again = solve_again
        self._comm = solved.strips.comm
        self._A = specimen.A.on_host.along(array_axis)
        if any(np.ndim(size) for size in scan.pixel_size or ()):
            # The specimen's tensors include the stretch of unequal pixels, so A is the scan's.
            self._A = checked_image(placement.masked(scan)).along(array_axis)

    def __repr__(self) -> str:
        numbers = f"conductivity={self.conductivity:.5g}, tortuosity={self.tortuosity:.5g}"
        return f"<Flow along {self.axis}: {numbers}, porosity={self.porosity:.5g}>"

    @on_own_cores()
    def estimate_error(self) -> float:
        """Estimate the relative error of the conductivity. It is NaN if that is zero or NaN.

        For blocks it is the change when the solver's cells are halved, which takes one or two more
        solves on at most a million cells. For samples and means it is `resolution_error`.
        """
        if not self.conductivity > 0:
            return math.nan
        if self._scan.pixels != "blocks":
            return self._solved.resolution_error
        K = np.array([self.conductivity])
        return abs(change_by_halving(self._comm, self._scan, K, self._solve_again).change.item())

    def gather(self) -> tuple[Array, Array] | tuple[None, None]:
        """Return the whole `u` and `flux` on rank 0, and `(None, None)` on the other ranks."""
        u = self._gathered(self.u)
        flux = self._gathered(self.flux)
        if self._comm.rank > 0:
            return None, None
        return u, flux

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write u, the flux and A as the cell data of a .vtkhdf image, for ParaView or PyVista.

        Each rank writes its own rows. Unequal pixels are repeated on equal cells. Of a tensor, the
        field "A" has the diagonal entry along the flow. With a mask, the field "mask" is 1 in the
        sample and 0 outside.
        """
        box, (rows, *others) = self._equal_cells()
        rows = rows[(rows >= self.rows.start) & (rows < self.rows.stop)] - self.rows.start
        fields = {"u": self.u, "flux": self.flux, "A": self._A[self.rows.start : self.rows.stop]}
        if (inside := self._scan.inside()) is not None:
            fields["mask"] = inside[self.rows.start : self.rows.stop].astype(np.uint8)
        if box.cells != self._A.shape:
            fields = {name: values[np.ix_(rows, *others)] for name, values in fields.items()}
        vtk_image.write_cells(self._comm, Path(path), box, fields)

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        section: str | tuple[str, int] | None = None,
        unit: str = "",
    ) -> Figure | None:
        """Draw A, u and the flux. Of a volume, draw a section and three projections of the flux.

        A projection shows the largest flux on each line of sight, so the bottlenecks stand out.

        Args:
            path: Where to save the picture. Missing folders are made.
            section: The axis that the section cuts across, with the index of its pixels, such as
                `("z", 40)`. An axis alone takes the middle. The default lies along the flow.
            unit: The name of the scan's unit of length, for the labels.

        Returns:
            The Matplotlib figure on rank 0, and None elsewhere.
        """
        from ..formats import flow_picture, panels  # Matplotlib takes a second to import.

        with raise_collectively(self._comm):
            cut = flow_picture.checked_section(section, self.axis, self._A.shape)
        check_same_on_ranks(self._comm, section=cut, path=path is None)
        box, cells = self._equal_cells()
        mean_flux = self.discharge / box.size.prod() * box.size[::-1]["xyz".index(self.axis)]
        # The mean flux is that of the sample, which a mask may keep from filling the box.
        speed = np.sqrt(np.einsum("...k,...k", self.flux, self.flux))
        speed = self._gathered(speed * quotient(self._fraction, mean_flux, at_zero=0.0))
        u = self._gathered(self.u)
        figure = None
        with raise_collectively(self._comm):
            if self._comm.rank == 0:
                view = flow_picture.View(box, cells, unit, self._scan.inside())
                figure = flow_picture.figure(view, self._A, u, speed, self.axis, cut)
        panels.save(self._comm, figure, path)
        return figure

    def _gathered(self, values: NDArray) -> NDArray:
        """Move all ranks' rows of an array to rank 0."""
        strips = self._solved.strips
        wanted = np.zeros((self._comm.size, 2), np.int64)
        wanted[0, 1] = strips.total
        return strips.fetch(values, wanted, of_nodes=False)

    def _equal_cells(self) -> tuple[Box, list[NDArray]]:
        """Return the scan's box in equal cells, and for each axis the pixel that each cell has."""
        planes = placement.planes(self._scan)
        cells = placement.equal_cells(planes)
        low, high = (tuple(float(x[end]) for x in planes) for end in (0, -1))
        return Box(low, high, tuple(map(len, cells))), cells


@on_own_cores()
def flow(
    A: ArrayLike,
    axis: str = "x",
    *,
    r: float = math.inf,
    periodic: bool = False,
    pixel_size: float | Sequence[float] = 1.0,
    tol: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    device: Device = None,
) -> Flow:
    """Solve div(A grad u) = 0, with u falling from 1 to 0 along an axis. Collective.

    The other sides are closed. One solve gives the conductivity, the tortuosity, and the means of u
    and of its flux on every pixel, which the result can also draw and save.

    Args:
        A: Pixels `[y, x]` or `[z, y, x]`, tensors on such pixels, or a `Scan`. They may be 0.
        axis: The direction of the flow: "x", "y" or "z".
        periodic: Repeat the image without end. Then u falls by 1 over each period, and its level
            is arbitrary.
        pixel_size: A pixel's size along x, y and z. A `Scan` with sizes has its own.
        r, tol, comm, device: As in `effective_conductivity`.
    """
    opened = functools.partial(
        open_flows, r=r, periodic=periodic, tol=tol, comm=comm, device=device
    )
    with opened(A, pixel_size=pixel_size) as flows:
        specimen = flows.specimen
        array_axis = checked_axis(flows, axis)
        warn_unless_prism(specimen.is_prism[array_axis], axis)
        solved = flows.on_pixels(array_axis)

    def solve_again(part: Scan) -> Array:
        with opened(part, pixel_size=1.0) as flows:
            return np.array([flows.on_pixels(array_axis).conductivity / flows.specimen.fraction])

    scan = copy.copy(A) if isinstance(A, Scan) else Scan(to_numpy(A))
    if scan.pixel_size is None:
        scan.mask = scan.inside()  # The sizes must not change the cylinder that was solved on.
        scan.pixel_size = tuple(specimen.box.spacing[::-1].tolist())
    return Flow(scan, axis, specimen, solved, solve_again)
