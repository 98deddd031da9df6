"""The view of a mesh that is a box in equal cells, and the choice of a view for any mesh."""

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np
from basix.finite_element import FiniteElement
from numpy.typing import NDArray

from ...grid.box import SLACK, Box
from ...grid.fields import CellField
from ...grid.piecewise import Piecewise, Readable, gauss
from ...media.image import Image
from ...runtime.arrays import Array, Mask, strides
from ...runtime.parallel import package_comm, raise_collectively, sum_over_ranks
from .any_cells import GeneralView
from .grid_mesh import row_order_of
from .moments import project_on_simplices
from .requirements import check_mesh
from .tessellation import basis_at, quadrature
from .view import MeshView


@dataclass
class BoxView(MeshView):
    """The cells of an axis-aligned box in equal bricks, in any order and any partition.

    A brick is one quadrilateral or hexahedron, or is cut into `per_brick` simplices. The cells then
    have only a few *shapes*, which say how the reference cell is mapped into a brick. `MeshView`
    describes the other attributes, and the methods that have no docstring here.

    Attributes:
        positions: The `bricks`. If `is_in_rows`, only the index of each row along the first axis.
        shape: `[cell]`: the index of each cell's shape in `shapes`.
        shapes: `[shape, vertex, axis]`: the images of the reference cell's origin and unit vectors,
            in the brick scaled to the unit square or cube.
    """

    mesh: dolfinx.mesh.Mesh
    comm: MPI.Intracomm
    box: Box
    per_brick: int
    owned: int
    positions: NDArray[np.int64]
    shape: NDArray[np.int64]
    shapes: Array
    is_in_rows: bool = False
    is_box = True

    @functools.cached_property
    def bricks(self) -> NDArray[np.int64]:  # type: ignore[override]
        if not self.is_in_rows:
            return self.positions
        bricks = np.indices((len(self.positions), *self.box.cells[1:])).reshape(self.box.dim, -1)
        bricks[0] = self.positions[bricks[0]]
        return bricks.T

    @property
    def rows(self) -> range:
        """The range of the rows of bricks in which this rank's cells lie."""
        if not len(self.positions):
            return range(0)
        row = self.positions if self.is_in_rows else self.positions[:, 0]
        return range(row.min(), row.max() + 1)

    @property
    def jacobians(self) -> Array:
        """The derivatives of the maps, as `[shape, reference axis, axis]` in the user's units."""
        return (self.shapes[:, 1:] - self.shapes[:, :1]) * self.box.spacing

    def rows_of(self, total: int) -> range:
        count = self.box.cells[0]
        return range(self.rows.start * total // count, -(-self.rows.stop * total // count))

    def refines(self, shape: tuple[int, ...]) -> bool:
        return not np.mod(self.box.cells, shape).any()

    def refined_counts(self, alpha: float) -> Array:
        return alpha * np.array(self.box.cells, float)

    def by_shape(self) -> Iterator[tuple[int, NDArray[np.int64] | slice]]:
        """Yield the index of each shape, and an index of the owned cells that have that shape."""
        if len(self.shapes) == 1:
            yield 0, slice(self.owned)
        else:
            for shape in range(len(self.shapes)):
                yield shape, np.flatnonzero(self.shape[: self.owned] == shape)

    def in_brick(self, points: Array) -> Array:
        """Map reference points into a brick of size 1, as `[shape, point, axis]`."""
        return self.shapes[:, :1] + points @ (self.shapes[:, 1:] - self.shapes[:, :1])

    def in_box(self, points: Array) -> Array:
        return self.bricks[:, None] + self.in_brick(points)[self.shape]

    def gradients(self, element: FiniteElement, points: Array) -> Array:
        """Return the basis functions' gradients, as `[shape, point, dof, axis]` in user's units."""
        derivatives = element.tabulate(1, points.astype(element.dtype))[1:, :, :, 0]
        return np.einsum("sxr,rqd->sqdx", np.linalg.inv(self.jacobians), derivatives)

    def volumes(self) -> Array:
        return np.full(len(self.shape), 1 / (self.per_brick * math.prod(self.box.cells)))

    def densities(self, points: Array) -> Array:
        return np.ones(len(points))

    def inside(self, points: Array) -> Array:
        return points

    def holding(self, points: Array) -> tuple[NDArray, NDArray, Array]:
        pairs: list[list[float]] = []
        for number, x in enumerate(points * self.box.cells):
            is_near = (np.abs(x - self.bricks[: self.owned] - 0.5) < 0.5 + 1e-9).all(1)
            for cell in np.flatnonzero(is_near):
                reference = self._in_reference(x - self.bricks[cell], self.shape[cell])
                if reference.min() > -1e-9 and (self.per_brick == 1 or reference.sum() < 1 + 1e-9):
                    pairs.append([number, int(cell), *reference])
        table = np.reshape(pairs, (-1, 2 + self.box.dim))
        return table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2:]

    def means(self, *images: Readable) -> list[Array]:
        return [self.project(image, 0)[:, 0] for image in images]

    def exact_order(self, shape: tuple[int, ...], degree: int) -> int:
        if self.refines(shape):
            return 0
        if self.per_brick == 1:
            return 2 * degree
        return 2

    def project(self, image: Readable, order: int) -> Array:
        if self.per_brick > 1:
            return project_on_simplices(self, image, order)
        # The projection is a tensor product, with values on a lattice of k Gauss points a side.
        k = order + 1
        rows = self.rows
        values = Piecewise(image).projected(self.box.cells, k, rows)
        if self.is_in_rows and not order:
            if self.comm.size > 1:
                values = values[self.positions - rows.start]
            return values.reshape(-1, 1)
        points, _ = quadrature(self.mesh.basix_cell(), 2 * order)
        steps = strides(values.shape)
        nearest = np.abs(self.in_brick(points)[..., None] - gauss(k)[0]).argmin(-1)
        first = k * (self.bricks @ steps - rows.start * steps[0])
        return values.ravel()[first[:, None] + (nearest @ steps)[self.shape]]

    def mean_fluxes(self, element: FiniteElement, values: NDArray, A: Image) -> Array:
        order = max(element.degree, 1) if self.per_brick == 1 else 2
        entries = [(self.project(entry, order), places) for entry, places in A.entries()]
        points, weights = quadrature(self.mesh.basix_cell(), 2 * order)
        gradients = self.gradients(element, points) * (weights / weights.sum())[:, None, None]
        fluxes = np.zeros((A.ndim, len(self.shape)))
        for shape, chosen in self.by_shape():
            local = values[chosen]
            slopes = np.tensordot(local - local[:, :1], gradients[shape], (1, 1))
            for entry, places in entries:
                products = np.einsum("cq,cqx->xc", entry[chosen], slopes)
                for i, j in places:
                    fluxes[i, chosen] -= products[j]
        return fluxes

    def field(
        self, element: FiniteElement, values: NDArray, chosen: Mask | None = None
    ) -> CellField:
        """Gather a Lagrange element's `values[owned cell, dof]` on every rank. Collective.

        Args:
            element: The function's element.
            values: The function's values.
            chosen: `[owned cell]`: the cells on which the field is defined. By default, all.
        """
        dim = self.box.dim
        k = element.degree + 1
        # Simplices that fill the same part of their bricks form one layer of the field, which has
        # a polynomial on each brick. Whole bricks form a single layer, whose key is empty.
        keys = [tuple(sorted(map(tuple, x))) if self.per_brick > 1 else () for x in self.shapes]
        layers = sorted(set().union(*self.comm.allgather(keys)))
        points = gauss(k)[0][np.array(list(np.ndindex((k,) * dim)))]
        # The table has the values at a brick's Gauss points, and last a 1 where there is a cell.
        table = np.zeros((len(layers), *self.box.cells, k**dim + 1))
        for shape, which in self.by_shape():
            cells = np.arange(self.owned)[which]
            if chosen is not None:
                cells = cells[chosen[cells]]
            basis = basis_at(element, self._in_reference(points, shape))
            index = layers.index(keys[shape]), *self.bricks[cells].T
            table[index] = np.column_stack([values[cells] @ basis.T, np.ones(len(cells))])
        table = sum_over_ranks(self.comm, table)
        interleaved = [1 + axis + dim * within for axis in range(dim) for within in (0, 1)]
        parts = table[..., :-1].reshape(*table.shape[:-1], *[k] * dim).transpose(0, *interleaved)
        polynomials = [Piecewise(part.reshape(np.multiply(k, self.box.cells)), k) for part in parts]
        return CellField(layers, polynomials, [Piecewise(present) for present in table[..., -1]])

    def probes(self, element: FiniteElement, values: NDArray) -> None:
        return None

    def _in_reference(self, points: Array, shape: int) -> Array:
        """Invert `in_brick` for one shape."""
        origin, *ends = self.shapes[shape]
        return (points - origin) @ np.linalg.inv(ends - origin)


def bounds(mesh: dolfinx.mesh.Mesh) -> Box:
    """Return the bounding box of a mesh's nodes, as a `Box` of one cell. Collective."""
    dim = mesh.topology.dim
    if (row_order := row_order_of(mesh)) is not None:
        return row_order.box._replace(cells=(1,) * dim)
    by_axis = mesh.geometry.x.T[:dim][::-1]
    ends = np.array([[-x.min(initial=np.inf), x.max(initial=-np.inf)] for x in by_axis], np.float64)
    mesh.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    return Box(tuple((0.0 - ends[:, 0]).tolist()), tuple(ends[:, 1].tolist()), (1,) * dim)


def cells_of(mesh: dolfinx.mesh.Mesh, box: Box | None = None) -> MeshView:
    """Return the view of any mesh, placed in `box` or else in its own bounding box. Collective."""
    check_mesh(mesh)
    with contextlib.suppress(ValueError):
        cells = locate(mesh)
        if box is None or cells.box.covers_same(box._replace(cells=cells.box.cells)):
            return cells
    return GeneralView(mesh, box or bounds(mesh))


def locate(mesh: dolfinx.mesh.Mesh) -> BoxView:
    """Return the view of a box in equal cells. Collective.

    Raises:
        ValueError: On every rank, if the mesh is of another kind. The message says why.
    """
    check_mesh(mesh)
    if (degree := mesh.geometry.cmaps[0].degree) != 1:
        raise _irregular(f"it is curved, with a geometry of degree {degree}")
    comm = package_comm(mesh.comm)
    dim = mesh.topology.dim
    cell_map = mesh.topology.index_map(dim)
    if (row_order := row_order_of(mesh)) is not None:
        shapes = np.vstack([np.zeros(dim), np.eye(dim)[::-1]])[None]
        shape = np.broadcast_to(0, cell_map.size_local + cell_map.num_ghosts)
        placed = row_order.cell_rows, shape, shapes
        return BoxView(mesh, comm, row_order.box, 1, cell_map.size_local, *placed, is_in_rows=True)
    box = bounds(mesh)
    x = (mesh.geometry.x.T[:dim][::-1] - np.array(box.low)[:, None]) / box.size[:, None]
    vertices = np.ascontiguousarray(mesh.geometry.dofmaps[0].T)
    # The widest of a rank's first cells spans a brick, if the mesh has bricks at all.
    widths = np.array([np.ptp(axis[vertices[:, :64]], axis=0).max(initial=0) for axis in x])
    comm.Allreduce(MPI.IN_PLACE, widths, MPI.MAX)

    with raise_collectively(comm):
        # A width carries the rounding errors of two nodes, so only the rounded count is used.
        counts = np.rint(1 / widths).astype(int)
        # Positions are counted in half bricks, since crossed triangles meet at a brick's centre.
        halves = x * 2 * counts[:, None]
        rounded = np.rint(halves)
        if not np.abs(halves - rounded).max(initial=0) <= 2 * SLACK:
            raise _irregular("its nodes are off such a grid (graded, skewed or unstructured)")
        per_brick, rest = divmod(cell_map.size_global, int(counts.prod()))
        is_crossed = (dim, per_brick) == (2, 4)
        node_count = (counts + 1).prod() + is_crossed * counts.prod()
        if rest or mesh.topology.index_map(0).size_global != node_count:
            cells = "x".join(map(str, counts[::-1]))
            raise _irregular(f"its cells do not fill a {cells} grid (a hole, cut or corner)")
        placed = _bricks_and_shapes(rounded.astype(np.int32), vertices, per_brick)
    box = box._replace(cells=tuple(counts.tolist()))
    return BoxView(mesh, comm, box, per_brick, cell_map.size_local, *placed)


def _bricks_and_shapes(
    x: NDArray, vertices: NDArray, per_brick: int
) -> tuple[NDArray, NDArray, Array]:
    """Return a `BoxView`'s `bricks`, `shape` and `shapes`, or raise if the cells are not equal.

    Args:
        x: `[axis, node]`: the nodes' positions, in half bricks.
        vertices: `[vertex, cell]`: the nodes of each cell.
        per_brick: The number of cells in a brick.
    """
    dim = len(x)
    is_simplex = len(vertices) == dim + 1
    # These are Basix's vertices at the reference cell's origin and at its unit vectors.
    spanning = range(dim + 1) if is_simplex else [0, 1, 2, 4][: dim + 1]
    # A shape's code has one digit of base 3 for each coordinate of its spanning vertices.
    digits = 3 ** np.arange(dim * (dim + 1), dtype=np.int32).reshape(dim + 1, dim)
    codes = np.zeros_like(vertices[0])
    bricks = np.empty((vertices.shape[1], dim), np.int64)
    is_skewed = False
    for axis in range(dim):
        offsets = x[axis][vertices]
        bricks[:, axis] = brick = offsets.min(0) // 2
        offsets -= 2 * brick
        is_skewed |= offsets.max(initial=0) > 2
        codes += sum(digits[k, axis] * offsets[at].clip(max=2) for k, at in enumerate(spanning))
    is_present = np.bincount(codes, minlength=1) > 0
    shapes = np.flatnonzero(is_present)[:, None, None] // digits % 3 / 2
    volumes = np.abs(np.linalg.det(shapes[:, 1:] - shapes[:, :1])) * per_brick
    if is_skewed or not np.allclose(volumes, math.factorial(dim) if is_simplex else 1):
        raise _irregular("its cells differ in size or are skewed")
    return bricks, np.cumsum(is_present)[codes] - 1, shapes


def _irregular(cause: str) -> ValueError:
    return ValueError(
        f"the mesh is not an axis-aligned rectangle or box in equal cells: {cause}. On such a "
        "mesh, pass the forms that u_h was solved with as a= and L=, with bcs="
    )
