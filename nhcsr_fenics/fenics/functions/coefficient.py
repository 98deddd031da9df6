"""The pixel image A on a mesh, integrated exactly also where pixels straddle cells."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ...core.intake import shared_image
from ...grid.piecewise import Piecewise, Readable
from ...media.image import FLOOR, Image
from ...runtime.arrays import Array
from ...runtime.parallel import fingerprint, on_own_cores
from ..meshes.cells import basis_at, cells_of, quadrature
from ..meshes.requirements import check_dimension
from ..meshes.spaces import new_function, space_on
from ..meshes.view import MeshView
from .origins import attach

__all__ = ["Picture", "cell_means", "coefficient", "project"]


class Picture(NamedTuple):
    """The image that a `coefficient` was made from. A volume is not copied, so may have changed."""

    image: Image
    fingerprint: object


@on_own_cores()
def coefficient(mesh: dolfinx.mesh.Mesh, A: ArrayLike, *, degree: int = 1) -> fem.Function:
    """Turn A into a Function for UFL forms, such that the stiffness matrix is integrated exactly.

    On any mesh but a box in equal cells, the Function is the mean of A over each cell instead.
    On such a box it is A itself where each cell lies in one pixel. Otherwise it is the cellwise L2
    projection of A, whose point values can overshoot: plot A, not this. A zero counts as 1e-10 of
    the largest value, so that the matrix is not singular. Wherever it stands in the forms,
    `correct` takes the image in its place. Collective.

    Args:
        mesh: Any in 2D or 3D. An array spans its bounding box.
        A: Pixels `[y, x]` or `[z, y, x]`, row 0 at the bottom. Tensors, as `[y, x, 2, 2]` or
            `[z, y, x, 3, 3]`, give a Function whose values are matrices.
        degree: The degree of your elements, 1 or 2.
    """
    cells = cells_of(mesh)
    image = shared_image(cells.comm, A, cells.box)
    check_dimension(mesh, image.ndim)
    if degree not in (1, 2):
        raise ValueError(f"degree must be 1 or 2, not {degree!r}")
    floor = FLOOR * image.largest
    filled = image.mapped(lambda a: np.where(a > 0, a, floor))
    filled = dataclasses.replace(filled, anisotropy=image.anisotropy)
    a = _as_function(cells, filled, degree, np.ndim(np.asarray(A)) > image.ndim)
    return attach(a, Picture(image, fingerprint(image)))


def _as_function(cells: MeshView, A: Image, degree: int, is_tensor: bool) -> fem.Function:
    """Do as `coefficient` does, for a checked image."""
    order = cells.exact_order(A.shape, degree)
    shape = (A.ndim, A.ndim) if is_tensor else ()
    a = new_function(space_on(cells.mesh, "DG", order, shape), "A")
    points, _ = quadrature(cells.mesh.basix_cell(), 2 * order)
    basis = basis_at(a.function_space.element.basix_element, points)
    by_dof = a.x.array.reshape(-1, *shape)
    for component in np.ndindex(shape):
        entry = A.entry(component)
        if cells.refines(A.shape):
            values = entry[tuple((cells.bricks * A.shape // cells.box.cells).T)][:, None]
        else:
            values = project(cells, entry, order)
        by_dof[a.function_space.dofmap.list, *component] = values @ np.linalg.pinv(basis).T
    return a


def cell_means(cells: MeshView, A: Image) -> Iterator[Array]:
    """Yield the arithmetic, harmonic and geometric mean on each cell, and then on its brick."""
    ways = (np.positive, np.positive), (np.reciprocal, np.reciprocal), (np.log, np.exp)
    for forth, back in ways:
        yield back(project(cells, A.mapped(forth), 0)[:, 0])
    for forth, back in ways if cells.per_brick > 1 else ():
        yield back(Piecewise(A.mapped(forth)).projected(cells.box.cells))[tuple(cells.bricks.T)]


def project(cells: MeshView, A: Readable, order: int) -> Array:
    return cells.project(A, order)
