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
    """Turn the image A into a Function that you can use in your UFL forms.

    On a rectangle or box in equal cells, the Function gives the exact stiffness matrix of A. If
    each cell lies within one pixel, the Function is A itself. Otherwise it is the L2 projection of
    A onto polynomials on each cell. Its values at points can then overshoot, even below 0. So plot
    A and not this Function, and take a root or a logarithm of the image and not of the Function. On
    any other mesh, the Function is the mean of A over each cell.

    The Function remembers its image. Wherever it appears in the forms, `correct` uses the image in
    its place. The call is collective: under MPI, all ranks must make it with the same arguments.

    Args:
        mesh: Any DOLFINx mesh in 2D or 3D.
        A: The image, as an array `[y, x]` or `[z, y, x]` with row 0 at the bottom, or as a `Scan`.
            An array spans the bounding box of the mesh. An image of tensors is `[y, x, 2, 2]` or
            `[z, y, x, 3, 3]`. A zero counts as 1e-10 of the largest value, so that your matrix is
            not singular.
        degree: The degree of your Lagrange elements: 1, which is the default, 2 or 3.

    Returns:
        A discontinuous Function named `A`. For an image of tensors, its values are matrices.

    Raises:
        TypeError: If an argument has the wrong type.
        ValueError: If A does not fit the mesh, is not finite, has a negative value or is zero
            everywhere. A source or a logarithm may be negative or zero. For such an image, put a
            plain Function into the form, and pass `replace={function: image}` to `correct`.
    """
    cells = cells_of(mesh)
    try:
        image = shared_image(cells.comm, A, cells.box)
    except ValueError as error:
        error.add_note(
            "nh.coefficient takes only valid conductivities. For an image that is all zero or has "
            "negative values, put a plain Function into the form, and pass "
            "replace={function: image}."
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
