"""The image A as a Function on a mesh, integrated exactly even where pixels straddle cells."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ...core.intake import shared_image
from ...grid.piecewise import Piecewise
from ...media.image import FLOOR, Image
from ...runtime.arrays import Array
from ...runtime.parallel import fingerprint, on_own_cores
from ..meshes.cells import cells_of
from ..meshes.requirements import check_dimension
from ..meshes.spaces import new_function, space_on
from ..meshes.tessellation import basis_at, quadrature
from ..meshes.view import MeshView
from .origins import attach


class Picture(NamedTuple):
    """The origin of a Function from `coefficient` or `upscale`.

    Attributes:
        image: The image that the Function was made from.
        fingerprint: The image's checksum at that time. A volume is not copied, so the user may
            have changed it since.
        is_upscaled: Whether the Function is from `upscale`.
    """

    image: Image
    fingerprint: object
    is_upscaled: bool = False


@on_own_cores()
def coefficient(mesh: dolfinx.mesh.Mesh, A: ArrayLike, *, degree: int = 1) -> fem.Function:
    """Turn the image A into a Function for UFL forms. Collective.

    On a box in equal cells, the Function gives the exact stiffness matrix of A. It is A itself if
    each cell lies within one pixel. Otherwise it is the L2 projection of A onto polynomials on each
    cell, whose values at points can overshoot, so plot A and not this Function. On any other mesh,
    it is the mean of A over each cell.

    A zero counts as 1e-10 of the largest value, so that the matrix is not singular. Wherever the
    Function stands in the forms, `correct` takes the image in its place.

    Args:
        mesh: Any mesh in 2D or 3D. An array spans the mesh's bounding box.
        A: Pixels `[y, x]` or `[z, y, x]`, with row 0 at the bottom. Tensors, as `[y, x, 2, 2]` or
            `[z, y, x, 3, 3]`, give a Function whose values are matrices.
        degree: The degree of your elements, from 1 to 3.
    """
    cells = cells_of(mesh)
    try:
        image = shared_image(cells.comm, A, cells.box)
    except ValueError as error:
        error.add_note(
            "nh.coefficient takes only what A may be. For an image that is all zero or has "
            "negative values, put a plain Function into the form, and pass replace={it: image}."
        )
        raise
    check_dimension(mesh, image.ndim)
    if degree not in (1, 2, 3):
        raise ValueError(f"degree must be 1, 2 or 3, not {degree!r}")
    floor = FLOOR * image.largest
    filled = image.mapped(lambda a: np.where(a > 0, a, floor))
    filled = dataclasses.replace(filled, anisotropy=image.anisotropy)

    order = cells.exact_order(image.shape, degree)
    is_tensor = len(np.shape(A)) > image.ndim
    value_shape = (image.ndim, image.ndim) if is_tensor else ()
    V = space_on(mesh, "DG", order, value_shape)
    a = new_function(V, "A")
    points, _ = quadrature(mesh.basix_cell(), 2 * order)
    to_dofs = np.linalg.pinv(basis_at(V.element.basix_element, points)).T
    for component in np.ndindex(value_shape):
        entry = filled.entry(component)
        if cells.refines(image.shape):
            values = entry[tuple((cells.bricks * image.shape // cells.box.cells).T)][:, None]
        else:
            values = cells.project(entry, order)
        a.x.array.reshape(-1, *value_shape)[V.dofmap.list, *component] = values @ to_dofs
    return attach(a, Picture(image, fingerprint(image)))


def cell_means(cells: MeshView, A: Image) -> Iterator[Array]:
    """Yield the arithmetic, harmonic and geometric means of A, each as an array over the cells.

    If the bricks are cut into simplices, the same three means over each cell's brick follow.
    """
    transforms = (np.positive, np.positive), (np.reciprocal, np.reciprocal), (np.log, np.exp)
    for forth, back in transforms:
        yield back(cells.means(A.mapped(forth))[0])
    if cells.per_brick > 1:
        for forth, back in transforms:
            yield back(Piecewise(A.mapped(forth)).projected(cells.box.cells))[tuple(cells.bricks.T)]
