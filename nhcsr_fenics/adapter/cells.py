"""Recognise a mesh as a regular grid of rectangles or boxes, whatever its order and partition."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..grid.parallel import own_comm, together
from ..pixel import Array

__all__ = [
    "SLACK",
    "Box",
    "Cells",
    "bounds",
    "check_dimension",
    "check_mesh",
    "check_scalar",
    "locate",
    "owned_values",
]

SLACK = 2e-4
"""How far a node may be from its place in the grid, in cells."""


class Box(NamedTuple):
    """A rectangle or a box, and its division. Each tuple is (x, y) or (x, y, z)."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    cells: tuple[int, ...]

    @property
    def dim(self) -> int:
        return len(self.cells)

    @property
    def length(self) -> float:
        """The side of a square or cube of the same size."""
        return float(np.exp(np.log(self.size).mean()))

    @property
    def size(self) -> Array:
        return np.subtract(self.high, self.low)

    @property
    def spacing(self) -> Array:
        return self.size / self.cells

    def covers_same(self, other: "Box") -> bool:
        if self.dim != other.dim:
            return False
        gap = np.abs(np.subtract([self.low, self.high], [other.low, other.high]))
        return bool((gap <= SLACK * np.maximum(self.spacing, other.spacing)).all())


@dataclass
class Cells:
    """A rank's cells, ghosts last. A box of the grid is one cell, or a few simplices.

    Attributes:
        box: `[cell, axis]`: the position of each cell's box, as (x, y, z).
        shape: `[cell]`: indices into `shapes`.
        shapes: `[shape, vertex, axis]`: the vertices that span a cell, in its box's unit square.
    """

    mesh: dolfinx.mesh.Mesh
    comm: MPI.Intracomm
    box: Box
    per_brick: int
    owned: int
    bricks: NDArray[np.int64]
    shape: NDArray[np.int64]
    shapes: Array

    @property
    def rows(self) -> range:
        """The rows of boxes, along the last axis, between which this rank's cells lie."""
        last = self.bricks[:, -1]
        return range(last.min(), last.max() + 1) if len(last) else range(0)

    def in_brick(self, points: Array) -> Array:
        """Reference points `[point, axis]` in the box's unit square, as `[shape, point, axis]`."""
        return self.shapes[:, :1] + points @ (self.shapes[:, 1:] - self.shapes[:, :1])

    def gradients(self, element: basix.finite_element.FiniteElement, points: Array) -> Array:
        """The basis functions' gradients at reference points, as `[shape, point, dof, axis]`."""
        jacobians = (self.shapes[:, 1:] - self.shapes[:, :1]) * self.box.spacing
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
    """Refuse by name what is not a straight-sided mesh that fills the plane or space."""
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise TypeError(f"expected a dolfinx.mesh.Mesh, not {type(mesh).__name__}")
    if (mesh.topology.dim, mesh.geometry.dim) not in ((2, 2), (3, 3)):
        raise ValueError(
            f"only meshes that fill 2D or 3D are supported, but this one has {mesh.topology.dim}D "
            f"cells in {mesh.geometry.dim}D space"
        )
    if mesh.topology.cell_name() in ("prism", "pyramid"):
        raise ValueError("prisms and pyramids are not supported: use hexahedra or tetrahedra")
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


def check_dimension(mesh: dolfinx.mesh.Mesh, dim: int) -> None:
    if mesh.topology.dim != dim:
        raise ValueError(f"A is {dim}D, but the mesh is {mesh.topology.dim}D")


def bounds(mesh: dolfinx.mesh.Mesh) -> Box:
    """The mesh's bounding box, as one cell. Collective."""
    x = mesh.geometry.x.T[: mesh.geometry.dim]
    ends = np.array([[-v.min(initial=np.inf), v.max(initial=-np.inf)] for v in x], np.float64)
    mesh.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    return Box(tuple((0.0 - ends[:, 0]).tolist()), tuple(ends[:, 1].tolist()), (1,) * len(x))


def locate(mesh: dolfinx.mesh.Mesh) -> Cells:
    """Place each cell in the grid, or raise ValueError on every rank. Collective."""
    check_mesh(mesh)
    comm, box, dim = own_comm(mesh.comm), bounds(mesh), mesh.geometry.dim
    x = (mesh.geometry.x[:, :dim].T - np.array(box.low)[:, None]) / box.size[:, None]
    vertices = np.ascontiguousarray(mesh.geometry.dofmaps[0].T)
    widths = np.array([np.ptp(axis[vertices[:, :64]], axis=0).max(initial=0) for axis in x])
    comm.Allreduce(MPI.IN_PLACE, widths, MPI.MAX)

    irregular = (
        "the mesh must be an axis-aligned rectangle or box divided into equal cells, as "
        "dolfinx.mesh.create_rectangle and create_box make it, but "
    )
    simplex = len(vertices) == dim + 1
    spanning = range(dim + 1) if simplex else [0, 1, 2, 4][: dim + 1]
    digits = 3 ** np.arange(dim * (dim + 1), dtype=np.int32).reshape(dim + 1, dim)
    with together(comm):
        # One width carries the noise of two nodes, so the count comes from rounding.
        counts = np.rint(1 / widths).astype(int)
        halves = x * 2 * counts[:, None]
        rounded = np.rint(halves)
        if not np.abs(halves - rounded).max(initial=0) <= 2 * SLACK:
            raise ValueError(
                irregular + "its nodes are off such a grid (graded, skewed or unstructured)"
            )
        cell_map = mesh.topology.index_map(dim)
        per_brick, rest = divmod(cell_map.size_global, int(counts.prod()))
        expected = (counts + 1).prod() + ((dim, per_brick) == (2, 4)) * counts.prod()
        if rest or mesh.topology.index_map(0).size_global != expected:
            raise ValueError(
                irregular + f"its cells do not fill a {'x'.join(map(str, counts))} grid "
                "(a hole, cut or corner)"
            )
        bricks, codes = np.empty((vertices.shape[1], dim), np.int64), np.zeros_like(vertices[0])
        skewed = False
        for axis, along in enumerate(rounded.astype(np.int32)):
            offsets = along[vertices]
            bricks[:, axis] = first = offsets.min(0) // 2
            offsets -= 2 * first
            skewed |= offsets.max(initial=0) > 2
            codes += sum(digits[k, axis] * offsets[at].clip(max=2) for k, at in enumerate(spanning))
        present = np.bincount(codes, minlength=1) > 0
        shapes = np.flatnonzero(present)[:, None, None] // digits % 3 / 2
        parts = np.abs(np.linalg.det(shapes[:, 1:] - shapes[:, :1])) * per_brick
        if skewed or not np.allclose(parts, math.factorial(dim) if simplex else 1):
            raise ValueError(irregular + "its cells differ in size or are skewed")

    box, shape = box._replace(cells=tuple(counts.tolist())), np.cumsum(present)[codes] - 1
    return Cells(mesh, comm, box, per_brick, cell_map.size_local, bricks, shape, shapes)
