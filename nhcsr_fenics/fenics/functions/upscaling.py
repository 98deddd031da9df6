"""The upscaled conductivity: a tensor on each cell of any mesh, fitted to the image's flows.

`core.upscaling` explains the fit. This module supplies what depends on the mesh and its elements.
"""

import functools
import itertools
import math

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from ...core.intake import shared_image
from ...core.upscaling import ImageFlows, fit_tensors, plan_flows, product
from ...grid.box import Box
from ...media.image import FLOOR, Image
from ...runtime import threads
from ...runtime.arrays import Array
from ...runtime.interrupts import defer_interrupts
from ...runtime.parallel import (
    check_same_on_ranks,
    fingerprint,
    on_own_cores,
    package_comm,
    raise_collectively,
)
from ..meshes.cells import bounds
from ..meshes.keys import Keys, of_rows
from ..meshes.requirements import check_dimension, coordinate_element
from ..meshes.spaces import new_function, space_on
from ..meshes.tessellation import cells_per_brick, is_simplex
from .coefficient import Picture
from .origins import attach

_FLOW_CELLS = 4
"""The flows are solved on up to this many cells for each of the mesh's squares or cubes."""
_SAMPLES = {"triangle": 4.0, "quadrilateral": 4.0, "tetrahedron": 2.0, "hexahedron": 3.0}
"""An edge that spans n cells of the flows gets this times sqrt(n) sample points, and at least n.
A tetrahedron fills only a sixth of its box, so it needs fewer points than a hexahedron."""
_MOST_SAMPLES = {2: 256, 3: 48}
"""The most sample points along an edge."""
_BATCH = 50_000
"""The sample points that one task handles at once."""
_EXCESS_SHARE = {
    "triangle": (0.4, -0.05),
    "quadrilateral": (0.45, 0.0),
    "tetrahedron": (0.5, 0.25),
    "hexahedron": (0.7, 0.35),
}
"""The `share` of `fit_tensors` for degree 1 and for higher degrees, chosen on generated media."""


@on_own_cores()
def upscale(mesh: dolfinx.mesh.Mesh, A: ArrayLike, *, degree: int = 1) -> fem.Function:
    """Give each cell of a mesh one conductivity tensor K that stands for the pixels in the cell.

    Use K in the diffusion term of any form, and solve with DOLFINx as usual::

        ufl.dot(K * ufl.grad(w), ufl.grad(v)) * ufl.dx

    The form may be nonlinear, and may couple several unknowns in a mixed space. At its nodes, the
    solution comes far closer to the exact one than it does with the mean of A on each cell.

    The call solves for the flow between each two opposite sides of the image, and fits the tensors
    so that your elements reproduce those flows (Owhadi and Zhang, "Metric-based upscaling", 2007).
    Wherever K appears in the forms, `correct` uses the image in its place. The call is collective:
    under MPI, all ranks must make it with the same arguments, and each rank keeps all of the flows.

    Args:
        mesh: A DOLFINx mesh of triangles, quadrilaterals, tetrahedra or hexahedra, which may be
            graded or curved. A 2D mesh may have a third coordinate, if that is constant.
        A: The image of the conductivity, as an array `[y, x]` or `[z, y, x]` with row 0 at the
            bottom, an image of tensors, or a `Scan`. An array spans the bounding box of the mesh. A
            zero counts as about 1e-10 of the largest value, so that your matrix is not singular.
        degree: The degree of your Lagrange elements: 1, which is the default, 2 or 3. The best
            tensors depend on it.

    Returns:
        A Function named `K` that is constant on each cell (DG0). Its values are symmetric positive
        definite matrices in the units of A, with a row and a column for each of the mesh's
        coordinates. A uniform image gives A itself.

    Raises:
        TypeError: If an argument has the wrong type.
        ValueError: If the mesh or the degree is not supported, or if A is no valid conductivity on
            that mesh.

    Note:
        - The tensors are fitted to your mesh and its elements, so they are not a property of the
          material. Do not use them on another mesh. An eigenvalue may lie outside the range of A.
        - A source raises u inside a poorly conducting grain, and no tensor can represent that bump.
          Use `correct` if you need the field there, or between the nodes.
        - Where pixels touch only at their corners, degree 1 does better than higher degrees.
        - A node inside a thin solid wall joins the pores on both sides of it. If A has zeros, take
          cells that are smaller than the pores and the walls.
        - Dead ends and isolated pores get a mean of A, as no flow passes them. So does the whole
          sample along an axis on which it does not reach both sides of the image, so crop any
          margin of zeros.
    """
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise TypeError(f"expected a dolfinx.mesh.Mesh, not {type(mesh).__name__}")
    if mesh.topology.cell_name() not in _EXCESS_SHARE:
        raise ValueError(
            f"cells must be one of {list(_EXCESS_SHARE)}, not {mesh.basix_cell().name}"
        )
    comm = package_comm(mesh.comm)
    check_same_on_ranks(comm, degree=degree)
    if degree not in (1, 2, 3):
        raise ValueError(f"degree must be 1, 2 or 3, not {degree!r}")
    box = bounds(mesh)
    heights = mesh.geometry.x[:, 2]
    highest = comm.allreduce(heights.max(initial=-np.inf), MPI.MAX)
    lowest = comm.allreduce(heights.min(initial=np.inf), MPI.MIN)
    if box.dim == 2 and highest - lowest > 1e-6 * box.size.min():
        raise ValueError("a 2D mesh must lie in a plane of constant z, but this one does not")
    image = shared_image(comm, A, box)
    check_dimension(mesh, image.ndim)
    with defer_interrupts(comm):
        tensors = Upscaler(comm, image, box).tensors(mesh, int(degree))

    size = coordinate_element(mesh).reference_value_size
    V = space_on(mesh, "DG", 0, (size, size))
    K = new_function(V, "K")
    values = K.x.array.reshape(-1, size, size)
    dofs = V.dofmap.list[:, 0]
    values[dofs, : box.dim, : box.dim] = tensors
    if size > box.dim:  # No gradient leaves the plane, so any positive entry will do.
        values[dofs, 2, 2] = np.trace(tensors, axis1=1, axis2=2) / 2
    return attach(K, Picture(image, fingerprint(image), is_upscaled=True))


class Upscaler:
    """Computes the tensors of one image on any number of meshes, and keeps the image's flows.

    The flows are solved when they are first needed, and again on finer cells for a finer mesh. A
    cell that was also in the last mesh with the same flows is not fitted again.

    Args:
        comm: The package's communicator over the ranks of the meshes.
        A: The image.
        box: Where the image lies. It may be larger than the meshes.
    """

    def __init__(self, comm: MPI.Intracomm, A: Image, box: Box) -> None:
        self._comm = comm
        self._A = A
        self._box = box
        self._flows: dict[tuple[int, ...], ImageFlows] = {}
        self._fitted: dict[tuple[ImageFlows, int], tuple[Keys, Array]] = {}
        self.is_uniform = A.is_uniform

    def tensors(self, mesh: dolfinx.mesh.Mesh, degree: int = 1) -> Array:
        """Return the tensors `[cell, x y z, x y z]` in A's units, ghosts included. Collective.

        Args:
            mesh: Only its geometry is read, so its cells need not share nodes.
            degree: The degree of the Lagrange elements that the tensors are for.
        """
        A = self._A
        box = self._box
        dofmap = mesh.geometry.dofmaps[0]
        K = np.zeros((len(dofmap), box.dim, box.dim))
        if self.is_uniform:
            for i, j in np.ndindex(box.dim, box.dim):
                K[:, i, j] = A.entry((i, j))[(0,) * box.dim]
            return K

        element = _Element(mesh, degree)
        flows = self.flows_for(mesh)
        x = (mesh.geometry.x[:, box.dim - 1 :: -1] - np.array(box.low)) / box.size

        keys = of_rows(of_rows(x.view(np.uint64))[dofmap])
        old_keys, old_K = self._fitted.get((flows, degree), (keys[:0], K[:0]))
        _, places, old_places = np.intersect1d(keys, old_keys, return_indices=True)
        K[places] = old_K[old_places]
        new = np.delete(np.arange(len(K)), places)

        def fit(batch: NDArray, counts: tuple[int, ...]) -> None:
            K[new[batch]] = element.fit(flows, x[dofmap[new[batch]]], counts)[:, ::-1, ::-1]

        with raise_collectively(self._comm):
            batches = _batches(element.sample_counts(x * flows.plan.cells, dofmap[new]))
            try:
                threads.map_tasks(lambda batch: fit(*batch), batches)
            except np.linalg.LinAlgError:
                raise ValueError("the mesh has a cell with no area or volume") from None
        self._fitted[flows, degree] = keys, K
        if A.porosity < 1:
            K = K + FLOOR * np.eye(box.dim)
        return A.largest * K

    def flows_for(self, mesh: dolfinx.mesh.Mesh) -> ImageFlows:
        """Return the flows that the tensors on a mesh are fitted to. Collective."""
        cell_count = mesh.topology.index_map(self._box.dim).size_global
        wanted_cells = _FLOW_CELLS * cell_count / cells_per_brick(mesh.basix_cell())
        plan = plan_flows(self._comm, self._A.relative(), self._box, wanted_cells)
        if plan.split not in self._flows:
            self._flows[plan.split] = ImageFlows(plan)
        return self._flows[plan.split]


class _Element:
    """A Lagrange element on a mesh's cells, with the tables that turn the flows into G and Q.

    Args:
        mesh: The mesh, which gives the cell's shape and the element of the geometry.
        degree: The degree of the element.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, degree: int) -> None:
        cell = mesh.basix_cell()
        geometry = mesh.geometry.cmaps[0]
        self._dim = mesh.topology.dim
        self._is_simplex = is_simplex(cell)
        self._share = _EXCESS_SHARE[cell.name][degree > 1]
        lagrange = functools.partial(basix.create_element, basix.ElementFamily.P, cell)
        self._shape = lagrange(geometry.degree, basix.LagrangeVariant(geometry.variant))
        self._element = lagrange(degree, basix.LagrangeVariant.gll_warped)

        points, weights = basix.make_quadrature(cell, 2 * (degree - self._is_simplex))
        self._weights = weights / np.sum(weights)
        self._slopes = _slopes(self._element, points)
        self._shape_slopes = _slopes(self._shape, points)
        self._to_dofs = self._shape.tabulate(0, self._element.points)[0, ..., 0]
        self._sampling = functools.lru_cache(maxsize=8)(self._make_sampling)

    def sample_counts(self, x: Array, dofmap: NDArray) -> NDArray:
        """Choose the number of sample points along each reference axis, as `[cell, axis]`.

        An edge that spans a whole number of the flows' cells gets a multiple of that number. So the
        samples integrate exactly on bricks that are aligned with the pixels.

        Args:
            x: `[node, axis]`: the geometry's nodes, in units of the flows' cells.
            dofmap: `[cell, node]`: the nodes of each cell, which begin with its vertices.
        """
        cell = self._shape.cell_type
        vertices = basix.geometry(cell)
        spans = np.ones((self._dim, len(dofmap)))
        for start, end in basix.topology(cell)[1]:
            reference_axes = (vertices[start] != vertices[end]) | self._is_simplex
            for coordinate in x.T:
                length = np.abs(coordinate[dofmap[:, start]] - coordinate[dofmap[:, end]])
                spans[reference_axes] = np.maximum(spans[reference_axes], length)
        spans = np.ceil(spans.T - 1e-3)
        density = max(_SAMPLES[cell.name], self._element.degree + 1)
        counts = spans * np.ceil(density / np.sqrt(spans))
        return counts.clip(max=_MOST_SAMPLES[self._dim]).astype(int)

    def fit(self, flows: ImageFlows, nodes: Array, counts: tuple[int, ...]) -> Array:
        """Fit the tensors `[cell, axis, axis]` of some cells.

        Args:
            flows: The flows through the image.
            nodes: `[cell, node, axis]`: the nodes of the cells' geometry, in the unit box.
            counts: The number of sample points along each reference axis.
        """
        box = flows.plan.options.result
        cells = len(nodes)
        dim = self._dim
        # The transposed Jacobians are [cell, quadrature point, reference axis, axis].
        offsets = (nodes - nodes[:, :1]) * (box.size / box.length)
        jacobians = _applied(self._shape_slopes, offsets).reshape(cells, -1, dim, dim)
        inverses = np.linalg.inv(jacobians)
        F = flows.potentials_at(_applied(self._to_dofs, nodes))
        G = product(inverses, _applied(self._slopes, F - F[:, :1]).reshape(jacobians.shape))

        # The flux along each reference axis is projected onto the element's derivatives along it.
        to_samples, projection = self._sampling(counts)
        samples = flows.sample(_applied(to_samples, nodes), nodes)
        projected = _applied(projection, samples.fluxes.reshape(cells, dim * dim, -1).mT)
        projected = projected.reshape(*jacobians.shape, dim)
        Q = product(jacobians.mT, product(inverses.mT[..., None, :], projected)[..., 0, :])
        anisotropy = flows.anisotropy_at(nodes.mean(1))
        return fit_tensors(G, Q, self._weights, samples, anisotropy, self._share)

    def _make_sampling(self, counts: tuple[int, ...]) -> tuple[Array, Array]:
        """Cut the reference cell into equal parts, and tabulate what their centroids need.

        Returns:
            The geometry's basis, `[sample, node]`. And the least-squares projections from the
            samples to the quadrature points, `[point and reference axis, sample]`.
        """
        dim = self._dim
        lattice = np.indices(counts).reshape(dim, -1).T
        points = (lattice + 0.5) / counts
        if self._is_simplex:
            # Each cube of the lattice has d! simplices (Kuhn's triangulation). Those in which the
            # coordinates ascend fill one large simplex, which differences map to the reference.
            centroids = np.array(list(itertools.permutations(range(1, dim + 1)))) / (dim + 1)
            points = (lattice[:, None] + centroids).reshape(-1, dim) / counts
            points = np.diff(points, prepend=0)
            points = points[(points > 0).all(1)]
        at_samples = _slopes(self._element, points).reshape(len(points), dim, -1).swapaxes(0, 1)
        at_quadrature = self._slopes.reshape(-1, dim, self._element.dim).swapaxes(0, 1)
        projection = (at_quadrature @ np.linalg.pinv(at_samples, 1e-9)).swapaxes(0, 1)
        return self._shape.tabulate(0, points)[0, ..., 0], projection.reshape(-1, len(points))


def _applied(table: Array, values: Array) -> Array:
    """Return `table @ values` for `values[cell, row, column]`, by one product for all cells."""
    return np.tensordot(values, table, (1, 1)).mT


def _slopes(element: basix.finite_element.FiniteElement, points: Array) -> Array:
    """Tabulate an element's reference gradients, as `[point and reference axis, dof]`."""
    return element.tabulate(1, points)[1:, ..., 0].swapaxes(0, 1).reshape(-1, element.dim)


def _batches(counts: NDArray) -> list[tuple[NDArray, tuple[int, ...]]]:
    """Group the cells by their `counts[cell, axis]`, and list each batch's cells and counts."""
    keys = np.ravel_multi_index(tuple(counts.T), counts.max(0, initial=0) + 1)
    order = np.argsort(keys, kind="stable")
    batches = []
    for group in np.split(order, np.flatnonzero(np.diff(keys[order], prepend=-1)))[1:]:
        shared = tuple(counts[group[0]].tolist())
        size = max(1, _BATCH // math.prod(shared))
        batches += [(group[k : k + size], shared) for k in range(0, len(group), size)]
    return batches
