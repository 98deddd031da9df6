"""The interface through which the package reads a user's mesh, whatever its kind."""

from typing import Any, Protocol

from mpi4py import MPI

import dolfinx
from basix.finite_element import FiniteElement
from numpy.typing import NDArray

from ...grid.box import Box
from ...grid.piecewise import Readable
from ...grid.probes import Probes
from ...media.image import Image
from ...runtime.arrays import Array


class MeshView(Protocol):
    """One rank's cells of a mesh, placed in the box that an image spans.

    `cells_of` returns a `BoxView` for a box in equal cells, and a `GeneralView` for any other mesh.
    Arrays over cells are in DOLFINx's order, with the ghost cells last. Axes are in array order,
    `[y, x]` or `[z, y, x]`, except for the axes of Basix's reference cell. The *unit box* is `box`
    scaled to the unit square or cube.

    Attributes:
        mesh: The mesh itself. So a view must never be stored in the mesh's `MeshData`.
        comm: The package's communicator over the mesh's ranks.
        box: The box, whose cells are called *bricks*. A `GeneralView` has one brick.
        bricks: `[cell, axis]`: the index of the brick in which each cell lies.
        per_brick: The number of simplices into which a `BoxView`'s bricks are cut, or else 1.
        owned: The number of cells that this rank owns.
        is_box: Whether the mesh is a box in equal cells.
        is_in_rows: Whether the cells come as whole rows of an array, as in a mesh from `grid_mesh`.
    """

    mesh: dolfinx.mesh.Mesh
    comm: MPI.Intracomm
    box: Box
    bricks: NDArray
    per_brick: int
    owned: int
    is_box: bool
    is_in_rows: bool

    def rows_of(self, total: int) -> range:
        """Divide the box into `total` rows, and return those that this rank's cells reach."""

    def refines(self, shape: tuple[int, ...]) -> bool:
        """Tell whether the mesh is known to have each cell within one pixel of such an image."""

    def refined_counts(self, alpha: float) -> Array:
        """Count by axis the cells of a grid as fine as the mesh refined by alpha. Collective."""

    def in_box(self, points: Array) -> Array:
        """Map reference points into each cell, as `[cell, point, axis]` in units of a brick."""

    def volumes(self) -> Array:
        """Return the volume of each cell in the unit box."""

    def densities(self, points: Array) -> Array:
        """Return |det J| at reference points, up to a factor. It broadcasts to `[cell, point]`."""

    def inside(self, points: Array) -> Array:
        """Move `[point, axis]` of the unit box just far enough to lie within the mesh. Collective.

        A point that lies outside the mesh becomes NaN.
        """

    def holding(self, points: Array) -> tuple[NDArray, NDArray, Array]:
        """Find the owned cells that hold `[point, axis]` of the unit box. Collective.

        Returns:
            For each pair of a point and a cell: the point's number, the cell's number, and the
            point in the reference cell. A point on a facet may be in several pairs.
        """

    def means(self, *images: Readable) -> list[Array]:
        """Average each of some images of one shape exactly over each cell."""

    def exact_order(self, shape: tuple[int, ...], degree: int) -> int:
        """Return the order of `project` at which an image stands for itself in a stiffness matrix.

        A `GeneralView` has only the cells' means, so returns 0.

        Args:
            shape: The shape of the image.
            degree: The degree of the Lagrange elements whose stiffness matrix is to be exact.
        """

    def project(self, image: Readable, order: int) -> Array:
        """Project an image in L2 onto polynomials of `order` on each cell, as `[cell, point]`.

        The points are those of `quadrature(cell, 2 * order)`, which determine such a polynomial.
        On simplices the order must be 0 or 2, and a `GeneralView` always takes it for 0.
        """

    def mean_fluxes(self, element: FiniteElement, values: NDArray, A: Image) -> Array:
        """Average -A grad u over each cell, as `[axis, cell]` in the user's units.

        A `BoxView` integrates exactly. A `GeneralView` multiplies the means of A and of grad u.

        Args:
            element: The Lagrange element of u.
            values: The values of u as `[cell, dof]`, with the ghost cells.
            A: The conductivity.
        """

    def field(self, element: FiniteElement, values: NDArray) -> Any:
        """Gather a Lagrange element's `values[owned cell, dof]` as a `Field`. Collective."""

    def probes(self, element: FiniteElement, values: NDArray) -> Probes | None:
        """Spread points over each cell, weighted by the squared slopes of a function. Collective.

        Args:
            element: The function's Lagrange element.
            values: The function's values as `[owned cell, dof]`.

        Returns:
            All ranks' points, or None if the cells are equal, since a grid then needs no probes.
        """
