"""Recognise a mesh as a regular grid of boxes on a rectangle, whatever its order and partition."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..pixel import Array
from ..solver.parallel import own_comm, together

__all__ = [
    "SLACK",
    "Cells",
    "Grid",
    "bounds",
    "check_mesh",
    "check_scalar",
    "locate",
    "owned_values",
]

SLACK = 2e-4
"""How far a node may be from its place in the grid, in cells."""


class Grid(NamedTuple):
    """A rectangle and its division. Each pair is (x, y)."""

    low: tuple[float, float]
    high: tuple[float, float]
    cells: tuple[int, int]

    @property
    def size(self) -> Array:
        return np.subtract(self.high, self.low)

    @property
    def spacing(self) -> Array:
        return self.size / self.cells

    def covers_same(self, other: "Grid") -> bool:
        gap = np.abs(np.subtract([self.low, self.high], [other.low, other.high]))
        return bool((gap <= SLACK * np.maximum(self.spacing, other.spacing)).all())


@dataclass
class Cells:
    """A rank's cells, ghosts last. A box of the grid is one quadrilateral, or 2 or 4 triangles.

    Attributes:
        box: `[cell, 2]`: the column and row of each cell's box.
        shape: `[cell]`: indices into `shapes`.
        shapes: `[shape, 3, 2]`: the first three vertices of a cell, in its box's unit square.
    """

    mesh: dolfinx.mesh.Mesh
    comm: MPI.Intracomm
    grid: Grid
    per_box: int
    owned: int
    box: NDArray[np.int64]
    shape: NDArray[np.int64]
    shapes: Array

    def in_box(self, points: Array) -> Array:
        """Reference points `[point, 2]` in the box's unit square, as `[shape, point, 2]`."""
        return self.shapes[:, :1] + points @ (self.shapes[:, 1:] - self.shapes[:, :1])

    def gradients(self, element: basix.finite_element.FiniteElement, points: Array) -> Array:
        """The basis functions' gradients at reference points, as `[shape, point, dof, 2]`."""
        jacobians = (self.shapes[:, 1:] - self.shapes[:, :1]) * self.grid.spacing
        derivatives = element.tabulate(1, points.astype(element.dtype))[1:, :, :, 0]
        return np.einsum("sxr,rqd->sqdx", np.linalg.inv(jacobians), derivatives)

    def by_shape(self) -> Iterator[tuple[int, NDArray[np.int64] | slice]]:
        """Each shape and its owned cells."""
        for shape in range(len(self.shapes)):
            if len(self.shapes) == 1:
                yield shape, slice(self.owned)
            else:
                yield shape, np.flatnonzero(self.shape[: self.owned] == shape)


def check_mesh(mesh: dolfinx.mesh.Mesh) -> None:
    """Refuse by name what is not a flat, straight-sided 2D mesh."""
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise TypeError(f"expected a dolfinx.mesh.Mesh, not {type(mesh).__name__}")
    if (mesh.topology.dim, mesh.geometry.dim) != (2, 2):
        raise ValueError(
            f"only 2D meshes in the plane are supported, but this one has {mesh.topology.dim}D "
            f"cells in {mesh.geometry.dim}D space"
        )
    if (degree := mesh.geometry.cmaps[0].degree) != 1:
        raise ValueError(
            f"curved meshes are not supported, and this one's geometry has degree {degree}: "
            "mesh the rectangle with straight cells"
        )


def check_scalar(V: fem.FunctionSpace, name: str) -> None:
    """Refuse by name what is not a scalar Lagrange space, continuous or not."""
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"{name} must be a dolfinx.fem.FunctionSpace, not {type(V).__name__}")
    check_mesh(V.mesh)
    element = V.ufl_element()
    if element.is_mixed or V.component():
        raise ValueError(
            f"{name} is a mixed space or part of a larger one: collapse() one scalar part"
        )
    if V.value_shape:
        raise ValueError(f"{name} must be scalar, but is vector-valued with shape {V.value_shape}")
    if element.is_quadrature or element.family_name != "P" or not V.element.interpolation_ident:
        raise ValueError(f"{name} must have Lagrange elements, not {element}")


def owned_values(u: fem.Function, name: str) -> NDArray:
    """A real Function's values at the dofs that this rank owns. Ghosts may be stale."""
    if not isinstance(u, fem.Function):
        raise TypeError(f"{name} must be a dolfinx.fem.Function, not {type(u).__name__}")
    if u.x.array.dtype.kind == "c":
        raise TypeError(f"{name} is complex: treat its real and imaginary parts apart")
    return u.x.array[: u.x.index_map.size_local * u.x.block_size]


def bounds(mesh: dolfinx.mesh.Mesh) -> Grid:
    """The mesh's bounding rectangle, as one cell. Collective."""
    x, y = mesh.geometry.x[:, 0], mesh.geometry.x[:, 1]
    ends = np.array([values.max(initial=-np.inf) for values in (-x, -y, x, y)], np.float64)
    mesh.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    left, bottom, right, top = ends.tolist()
    return Grid((0.0 - left, 0.0 - bottom), (right, top), (1, 1))


def locate(mesh: dolfinx.mesh.Mesh) -> Cells:
    """Place each cell in the grid, or raise ValueError on every rank. Collective."""
    check_mesh(mesh)
    comm, grid = own_comm(mesh.comm), bounds(mesh)
    x = (mesh.geometry.x[:, :2].T - np.array(grid.low)[:, None]) / grid.size[:, None]
    vertices = np.ascontiguousarray(mesh.geometry.dofmaps[0].T)
    widths = np.array([np.ptp(axis[vertices[:, :64]], axis=0).max(initial=0) for axis in x])
    comm.Allreduce(MPI.IN_PLACE, widths, MPI.MAX)

    irregular = (
        "the mesh must be an axis-aligned rectangle divided into equal cells, as "
        "dolfinx.mesh.create_rectangle makes it, but "
    )
    with together(comm):
        # One width carries the noise of two nodes, so the count comes from rounding.
        nx, ny = np.rint(1 / widths).astype(int).tolist()
        halves = x * [[2 * nx], [2 * ny]]
        rounded = np.rint(halves)
        if not np.abs(halves - rounded).max(initial=0) <= 2 * SLACK:
            raise ValueError(
                irregular + "its nodes are off such a grid (graded, skewed or unstructured)"
            )
        offsets = rounded.astype(np.int32)[:, vertices]
        box = offsets.min(1) // 2
        offsets -= 2 * box[:, None]

        cell_map = mesh.topology.index_map(2)
        per_box, rest = divmod(cell_map.size_global, nx * ny)
        expected = (nx + 1) * (ny + 1) + (per_box == 4) * nx * ny
        if rest or mesh.topology.index_map(0).size_global != expected:
            raise ValueError(
                irregular + f"its cells do not fill a {nx}x{ny} grid (a hole, cut or corner)"
            )
        a, b = offsets[:, 1] - offsets[:, 0], offsets[:, 2] - offsets[:, 0]
        doubled = np.abs(a[0] * b[1] - a[1] * b[0]) * (len(vertices) - 2)
        if offsets.max(initial=0) > 2 or (doubled * per_box != 8).any():
            raise ValueError(irregular + "its cells differ in size or are skewed")

    digits = 3 ** np.arange(6).reshape(3, 2)
    codes = sum(digits[k, axis] * offsets[axis, k] for k in range(3) for axis in range(2))
    present = np.bincount(codes, minlength=3**6) > 0
    shapes = np.flatnonzero(present)[:, None, None] // digits % 3 / 2
    grid = grid._replace(cells=(nx, ny))
    shape = np.cumsum(present)[codes] - 1
    return Cells(
        mesh, comm, grid, per_box, cell_map.size_local, box.T.astype(np.int64), shape, shapes
    )
