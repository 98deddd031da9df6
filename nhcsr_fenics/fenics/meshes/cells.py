"""Recognise a mesh as a regular grid of rectangles or boxes, whatever its order and partition."""

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
from numpy.typing import NDArray

from ...grid.box import SLACK, Box
from ...grid.fields import CellField
from ...grid.piecewise import Piecewise, Readable, gauss
from ...media.image import Image
from ...runtime.arrays import Array, Mask, strides
from ...runtime.parallel import package_comm, raise_collectively, sum_over_ranks
from .any_cells import GeneralView
from .grid_mesh import layout_of
from .requirements import check_mesh
from .simplices import monomials, simplex_moments
from .view import MeshView

__all__ = ["BoxView", "basis_at", "bounds", "cells_of", "locate", "quadrature"]

Element: TypeAlias = basix.finite_element.FiniteElement


@functools.cache
def quadrature(cell: basix.CellType, degree: int) -> tuple[Array, Array]:
    """Return Basix's default points `[point, reference axis]` and weights."""
    points, weights = basix.make_quadrature(cell, degree)
    return np.asarray(points), np.asarray(weights)


def basis_at(element: Element, points: Array) -> Array:
    """Evaluate a scalar element's basis functions at reference points, as `[point, dof]`."""
    return element.tabulate(0, points.astype(element.dtype))[0, :, :, 0]


@dataclass
class BoxView:
    """A rank's cells, ghosts last. A *brick*, one cell of the box, is a cell or a few simplices.

    Attributes:
        found: The `bricks`. Where `is_in_rows`, only the position of each row.
        is_in_rows: Whether the cells come as whole rows of an array, as in a result's mesh.
        shape: `[cell]`: indices into `shapes`.
        shapes: `[shape, vertex, axis]`: the vertices that span a cell, in its brick's unit square.
    """

    mesh: dolfinx.mesh.Mesh
    comm: MPI.Intracomm
    box: Box
    per_brick: int
    owned: int
    found: NDArray[np.int64]
    shape: NDArray[np.int64]
    shapes: Array
    is_in_rows: bool = False
    is_box = True

    @functools.cached_property
    def bricks(self) -> NDArray[np.int64]:
        """`[cell, axis]`: the position of each cell's brick."""
        if not self.is_in_rows:
            return self.found
        bricks = np.indices((len(self.found), *self.box.cells[1:])).reshape(self.box.dim, -1)
        bricks[0] = self.found[bricks[0]]
        return bricks.T

    @property
    def rows(self) -> range:
        """The rows of bricks between which this rank's cells lie."""
        row = self.found if self.is_in_rows else self.bricks[:, 0]
        return range(row.min(), row.max() + 1) if len(row) else range(0)

    def rows_of(self, total: int) -> range:
        """Find the rows that this rank's cells reach, of another division into that many."""
        count = self.box.cells[0]
        return range(self.rows.start * total // count, -(-self.rows.stop * total // count))

    def in_brick(self, points: Array) -> Array:
        """Map reference points into the brick's unit square, as `[shape, point, axis]`."""
        return self.shapes[:, :1] + points @ (self.shapes[:, 1:] - self.shapes[:, :1])

    def in_box(self, points: Array) -> Array:
        """Map reference points into each cell, as `[cell, point, axis]` and counted in bricks."""
        return self.bricks[:, None] + self.in_brick(points)[self.shape]

    def gradients(self, element: Element, points: Array) -> Array:
        """Differentiate the basis at reference points, as `[shape, point, dof, axis]`."""
        jacobians = (self.shapes[:, 1:] - self.shapes[:, :1]) * self.box.spacing
        derivatives = element.tabulate(1, points.astype(element.dtype))[1:, :, :, 0]
        return np.einsum("sxr,rqd->sqdx", np.linalg.inv(jacobians), derivatives)

    def volumes(self) -> Array:
        """Measure the cells in the unit box."""
        return np.full(len(self.shape), 1 / (self.per_brick * math.prod(self.box.cells)))

    def densities(self, points: Array) -> Array:
        """Return how much a cell's map stretches volumes at reference points, up to a factor."""
        return np.ones(len(points))

    def holding(self, points: Array) -> tuple[NDArray, NDArray, Array]:
        """Find the owned cells at points: the points' numbers, the cells and reference points."""
        found: list[list[float]] = []
        for number, x in enumerate(points * self.box.cells):
            is_near = (np.abs(x - self.bricks[: self.owned] - 0.5) < 0.5 + 1e-9).all(1)
            for cell in np.flatnonzero(is_near):
                first, *ends = self.shapes[self.shape[cell]]
                at = (x - self.bricks[cell] - first) @ np.linalg.inv(ends - first)
                if at.min() > -1e-9 and (self.per_brick == 1 or at.sum() < 1 + 1e-9):
                    found.append([number, int(cell), *at])
        table = np.reshape(found, (-1, 2 + self.box.dim))
        return table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2:]

    def refines(self, shape: tuple[int, ...]) -> bool:
        return not np.mod(self.box.cells, shape).any()

    def refined_counts(self, alpha: float) -> Array:
        return alpha * np.array(self.box.cells, float)

    def inside(self, points: Array) -> Array:
        return points

    def probes(self, element: Element, values: NDArray) -> None:
        return None

    def means(self, *images: Readable) -> Array:
        return np.array([self.project(image, 0)[:, 0] for image in images])

    def exact_order(self, shape: tuple[int, ...], degree: int) -> int:
        if self.refines(shape):
            return 0
        return 2 * degree if self.per_brick == 1 else 2

    def project(self, image: Readable, order: int) -> Array:
        points, weights = quadrature(self.mesh.basix_cell(), 2 * order)
        if self.per_brick == 1:
            k = order + 1
            rows = self.rows
            values = Piecewise(image).projected(self.box.cells, k, rows)
            if self.is_in_rows and not order:
                own = values if self.comm.size == 1 else values[self.found - rows.start]
                return own.reshape(-1, 1)
            steps = strides(values.shape)
            nearest = np.abs(self.in_brick(points)[..., None] - gauss(k)[0]).argmin(-1)
            first = k * (self.bricks @ steps - rows.start * steps[0])
            return values.ravel()[first[:, None] + (nearest @ steps)[self.shape]]
        at_points = monomials(points)[: None if order else 1]
        rule = quadrature(self.mesh.basix_cell(), 2)
        moments = simplex_moments(self, image, rule)[:, : len(at_points)]
        return np.linalg.solve((at_points * weights) @ at_points.T, moments.T).T @ at_points

    def mean_fluxes(self, element: Element, values: NDArray, A: Image) -> Array:
        order = max(element.degree, 1) if self.per_brick == 1 else 2
        entries = [(self.project(entry, order), places) for entry, places in A.entries()]
        points, weights = quadrature(self.mesh.basix_cell(), 2 * order)
        gradients = self.gradients(element, points) * (weights / weights.sum())[:, None, None]
        fluxes = np.zeros((A.ndim, len(self.bricks)))
        for shape, chosen in self.by_shape():
            local = values[chosen]
            at_points = np.tensordot(local - local[:, :1], gradients[shape], (1, 1))
            for a, places in entries:
                products = np.einsum("cq,cqx->xc", a[chosen], at_points)
                for i, j in places:
                    fluxes[i, chosen] -= products[j]
        return fluxes

    def by_shape(self) -> Iterator[tuple[int, NDArray[np.int64] | slice]]:
        """Yield each shape and its owned cells."""
        for shape in range(len(self.shapes)):
            if len(self.shapes) == 1:
                yield shape, slice(self.owned)
            else:
                yield shape, np.flatnonzero(self.shape[: self.owned] == shape)

    def field(self, element: Element, values: NDArray, chosen: Mask | None = None) -> CellField:
        """Gather a Lagrange element's `values[owned cell, dof]` on some cells. Collective."""
        dim = self.box.dim
        k = element.degree + 1
        # Simplices that fill the same part of their bricks make one polynomial on each brick.
        own = [tuple(sorted(map(tuple, x))) if self.per_brick > 1 else () for x in self.shapes]
        simplices = sorted({each for part in self.comm.allgather(own) for each in part})
        points = gauss(k)[0][np.array(list(np.ndindex((k,) * dim)))]
        found = np.zeros((len(simplices), *self.box.cells, k**dim + 1))
        for shape, which in self.by_shape():
            cells = np.arange(self.owned)[which]
            if chosen is not None:
                cells = cells[chosen[cells]]
            first, *ends = self.shapes[shape]
            basis = basis_at(element, (points - first) @ np.linalg.inv(ends - first))
            at = simplices.index(own[shape]), *self.bricks[cells].T
            found[at] = np.column_stack([values[cells] @ basis.T, np.ones(len(cells))])
        found = sum_over_ranks(self.comm, found)
        interleaved = [1 + axis + dim * within for axis in range(dim) for within in (0, 1)]
        parts = found[..., :-1].reshape(*found.shape[:-1], *[k] * dim).transpose(0, *interleaved)
        return CellField(
            simplices,
            [Piecewise(part.reshape([k * n for n in self.box.cells]), k) for part in parts],
            [Piecewise(present) for present in found[..., -1]],
        )


Cells = BoxView


def bounds(mesh: dolfinx.mesh.Mesh) -> Box:
    """Find the mesh's bounding box, as one cell. Collective."""
    if (layout := layout_of(mesh)) is not None:
        return layout.box._replace(cells=(1,) * layout.box.dim)
    x = mesh.geometry.x.T[: mesh.topology.dim][::-1]
    ends = np.array([[-v.min(initial=np.inf), v.max(initial=-np.inf)] for v in x], np.float64)
    mesh.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    return Box(tuple((0.0 - ends[:, 0]).tolist()), tuple(ends[:, 1].tolist()), (1,) * len(x))


def cells_of(mesh: dolfinx.mesh.Mesh, box: Box | None = None) -> MeshView:
    """Place any mesh's cells in a box, by default their own bounding box. Collective."""
    check_mesh(mesh)
    with contextlib.suppress(ValueError):
        cells = locate(mesh)
        if box is None or cells.box.covers_same(box._replace(cells=cells.box.cells)):
            return cells
    return GeneralView(mesh, box or bounds(mesh))


def locate(mesh: dolfinx.mesh.Mesh) -> BoxView:
    """Place each cell in the box, or raise ValueError on every rank. Collective."""
    check_mesh(mesh)
    if (degree := mesh.geometry.cmaps[0].degree) != 1:
        raise _irregular(f"it is curved, with a geometry of degree {degree}")
    comm = package_comm(mesh.comm)
    if (layout := layout_of(mesh)) is not None:
        box = layout.box
        count = len(layout.cell_rows) * math.prod(box.cells[1:])
        owned = mesh.topology.index_map(box.dim).size_local
        spanning = np.vstack([np.zeros(box.dim), np.eye(box.dim)[::-1]])
        shape = np.broadcast_to(0, count)
        return BoxView(mesh, comm, box, 1, owned, layout.cell_rows, shape, spanning[None], True)
    box = bounds(mesh)
    dim = box.dim
    x = (mesh.geometry.x.T[:dim][::-1] - np.array(box.low)[:, None]) / box.size[:, None]
    vertices = np.ascontiguousarray(mesh.geometry.dofmaps[0].T)
    widths = np.array([np.ptp(axis[vertices[:, :64]], axis=0).max(initial=0) for axis in x])
    comm.Allreduce(MPI.IN_PLACE, widths, MPI.MAX)

    with raise_collectively(comm):
        # One width carries the noise of two nodes, so the count comes from rounding.
        counts = np.rint(1 / widths).astype(int)
        halves = x * 2 * counts[:, None]
        rounded = np.rint(halves)
        if not np.abs(halves - rounded).max(initial=0) <= 2 * SLACK:
            raise _irregular("its nodes are off such a grid (graded, skewed or unstructured)")
        cell_map = mesh.topology.index_map(dim)
        per_brick, rest = divmod(cell_map.size_global, int(counts.prod()))
        crossed = (dim, per_brick) == (2, 4)
        nodes = (counts + 1).prod() + crossed * counts.prod()
        if rest or mesh.topology.index_map(0).size_global != nodes:
            cells = "x".join(map(str, counts[::-1]))
            raise _irregular(f"its cells do not fill a {cells} grid (a hole, cut or corner)")
        placed = _placed(rounded.astype(np.int32), vertices, per_brick)
    box = box._replace(cells=tuple(counts.tolist()))
    return BoxView(mesh, comm, box, per_brick, cell_map.size_local, *placed)


def _placed(x: NDArray, vertices: NDArray, per_brick: int) -> tuple[NDArray, NDArray, Array]:
    """Find the cells' bricks and shapes, from `x[axis, node]` in halves of a brick."""
    dim = len(x)
    simplex = len(vertices) == dim + 1
    spanning = range(dim + 1) if simplex else [0, 1, 2, 4][: dim + 1]
    # A shape's code has one digit of base 3 for each coordinate of its spanning vertices.
    digits = 3 ** np.arange(dim * (dim + 1), dtype=np.int32).reshape(dim + 1, dim)
    codes = np.zeros_like(vertices[0])
    bricks = np.empty((vertices.shape[1], dim), np.int64)
    skewed = False
    for axis in range(dim):
        offsets = x[axis][vertices]
        bricks[:, axis] = first = offsets.min(0) // 2
        offsets -= 2 * first
        skewed |= offsets.max(initial=0) > 2
        codes += sum(digits[k, axis] * offsets[at].clip(max=2) for k, at in enumerate(spanning))
    present = np.bincount(codes, minlength=1) > 0
    shapes = np.flatnonzero(present)[:, None, None] // digits % 3 / 2
    volumes = np.abs(np.linalg.det(shapes[:, 1:] - shapes[:, :1])) * per_brick
    if skewed or not np.allclose(volumes, math.factorial(dim) if simplex else 1):
        raise _irregular("its cells differ in size or are skewed")
    return bricks, np.cumsum(present)[codes] - 1, shapes


def _irregular(cause: str) -> ValueError:
    return ValueError(
        f"the mesh is no axis-aligned rectangle or box in equal cells: {cause}. On such a mesh, "
        "pass the forms that u_h was solved with as a= and L=, with bcs="
    )
