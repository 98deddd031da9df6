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
    """The flow through a sample, as `flow` returns it.

    The arrays `u` and `flux` are on the scan's own pixels, even if those are unequal. Under MPI,
    each rank holds only its `rows` of them. Reading an attribute never communicates, but all
    methods are collective, so all ranks must call them.

    Attributes:
        axis: The direction of the flow, which is `"x"`, `"y"` or `"z"`.
        conductivity: The effective conductivity along that axis, in the units of A. It equals the
            mean flux along the axis in the sample, times the sample's length.
        tortuosity: The tortuosity factor, which is the mean of A divided by the conductivity.
        porosity: The fraction of the sample's volume in which A is not zero.
        discharge: The total flow through the sample, in the units of A, times a length in 3D.
        u: The mean of u over the conducting part of each pixel, as an array `[y, x]` or
            `[z, y, x]`. It is NaN in solid pixels, and in pores that reach neither the inlet nor
            the outlet.
        flux: The mean of -A grad u over each whole pixel, as an array `[y, x, 2]` or `[z, y, x, 3]`
            with components in the order x, y, z. It is 0 outside a mask, so average it over
            `scan.inside()` only.
        rows: The range of indices along the first array axis for which this rank holds `u` and
            `flux`. In a single process, that is all of them.
    """

    def __init__(
        self,
        scan: Scan,
        axis: str,
        specimen: Specimen,
        solved: PixelFlow,
        solve_again: Callable[[Scan], Array],
    ) -> None:
        """Derive the numbers from a solution.

        Args:
            scan: The sample, with pixel sizes.
            axis: The direction of the flow.
            specimen, solved: The sample as the solver saw it, and the solution.
            solve_again: Computes the conductivity of another scan in the same way, as an array of
                one number.
        """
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
        """Estimate the relative error of the conductivity. The call is collective.

        For pixels that are uniform blocks, this is the change of the conductivity on cells that are
        half as wide. It takes one or two more solves. If the halved cells would be more than about
        a million, both solves are on a central crop. The estimate is a guide and not a bound, and
        it says nothing about the scan's resolution or a threshold.

        For a `Scan` of samples or means, the estimate is that of `resolution_error`.

        Returns:
            The relative error, so that 0.01 means 1%. It is NaN if the conductivity is zero or NaN.
        """
        if not self.conductivity > 0:
            return math.nan
        if self._scan.pixels != "blocks":
            return self._solved.resolution_error
        K = np.array([self.conductivity])
        return abs(change_by_halving(self._comm, self._scan, K, self._solve_again).change.item())

    def gather(self) -> tuple[Array, Array] | tuple[None, None]:
        """Collect the whole arrays `u` and `flux` on rank 0. The call is collective.

        Returns:
            The pair `(u, flux)` on rank 0, and `(None, None)` on the other ranks.
        """
        u = self._gathered(self.u)
        flux = self._gathered(self.flux)
        if self._comm.rank > 0:
            return None, None
        return u, flux

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write u, the flux and A to a file for ParaView or PyVista. The call is collective.

        The file is a VTKHDF image with one value of each field in each cell. Unequal pixels are
        repeated on equal cells. For an image of tensors, the field `A` is the diagonal entry along
        the flow. With a mask, the field `mask` is 1 in the sample and 0 outside. Each rank writes
        its own rows, so the ranks need a shared file system.

        Args:
            path: The file, whose name must end in `.vtkhdf`. Missing folders are made.

        Raises:
            ValueError: If the name has another ending.
            OSError: If the file cannot be written. An earlier file at the path then stays whole.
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
        """Draw A, u and the magnitude of the flux. The call is collective.

        The flux is divided by its mean over the sample. For a volume, the first row of panels shows
        one section. A second row shows the largest flux on each line of sight along z, y and x, so
        that the bottlenecks are bright spots. Those three panels share one colour scale, which
        leaves out the brightest 0.1% of each.

        Args:
            path: The file to save the picture in, such as `"flow.png"`. Missing folders are made.
                By default the picture is not saved.
            section: For a volume, the axis that the section cuts across and the index of its layer
                of pixels, such as `("z", 40)`. An axis alone, such as `"z"`, takes the middle
                layer. By default the section runs along the flow, through the middle.
            unit: The name of the unit of length, such as `"mm"`, for the labels of the axes. The
                default is the `unit` of the `Scan`.

        Returns:
            The Matplotlib figure on rank 0, and None on the other ranks.

        Raises:
            ValueError: If the section does not lie in the volume.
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
                view = flow_picture.View(box, cells, unit or self._scan.unit, self._scan.inside())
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
    """Solve for the flow through a sample, and return its numbers and its fields.

    The potential u falls from 1 to 0 along one axis, and nothing flows through the other sides::

        div(A grad u) = 0

    One solve gives the conductivity, the tortuosity, and u and the flux on every pixel. The result
    can also draw a picture, and write a file for ParaView::

        flow = nh.flow(scan, "x")
        print(flow.conductivity, flow.tortuosity, flow.estimate_error())
        flow.plot("flow.png")
        flow.save("flow.vtkhdf")

    The call needs no DOLFINx. It is collective: under MPI, all ranks must make it with the same
    arguments.

    Args:
        A: The image of the conductivity, as an array `[y, x]` or `[z, y, x]` with row 0 at the
            bottom, an image of tensors, or a `Scan`. It may be boolean, and may have zeros.
        axis: The direction of the flow: `"x"`, which is the default, `"y"` or `"z"`. Note that x is
            the last axis of the array.
        r: The default, `math.inf`, gives the exact solution. A whole number gives the finite
            element solution with r cells along each side of a pixel.
        periodic: With True, the image repeats without end, and u falls by 1 over each period. The
            level of u is then arbitrary on each cluster of pores that goes on without end, and u is
            NaN on the other clusters. The default is False.
        pixel_size: The size of a pixel, as one number or one for each of x, y and z. The default is
            1. Leave it out for a `Scan` that has pixel sizes.
        tol: The largest relative error of the linear solve, in the energy norm. The default, None,
            stops at the method's own accuracy.
        comm: The MPI communicator to compute on. The default is `MPI.COMM_WORLD`.
        device: A torch device or its name. By default a large problem runs on a GPU if there is
            one.

    Returns:
        A `Flow`. If the cross-section of a `Scan`'s mask changes along the axis, you get a warning,
        and its conductivity and tortuosity are NaN.

    Raises:
        TypeError: If an argument has the wrong type.
        ValueError: If an argument has a bad value or differs between the ranks.
        RuntimeError: If the solver does not converge, or if a device that you named fails.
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
