"""Check that a coarse Function is a picture of s A for some constant s, and find that s.

The user's form holds a Function k where the fine problem has the image A. k may be any usual mean
or sample of A, in other units than A. If k is a picture of anything else, such as A transposed,
the fine solve would not be that of the user's problem.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy
from dolfinx import fem

from ...grid.cell import corners
from ...media.image import FLOOR, Image
from ...runtime.arrays import Array
from ..functions.coefficient import Picture, cell_means
from ..functions.origins import match
from ..meshes.spaces import component_index, up_to_date
from ..meshes.tessellation import basis_at, quadrature
from ..meshes.view import MeshView


class StandIn(NamedTuple):
    """The Function that stands for `scale` times A, or None if no Function does."""

    function: fem.Function | None = None
    scale: float = 1.0


def identity(wrapper: object) -> int:
    """Identify a Function or a mesh by its C++ object, which is all that a DirichletBC keeps."""
    return id(getattr(wrapper, "_cpp_object", wrapper))


def misoriented(A: Image) -> Iterator[tuple[str, Image]]:
    """Yield the transposes and flips of A, each after the NumPy expression that makes it."""
    if A.anisotropy:  # Turning tensors would also mix their components, which is not tried.
        return
    straight = tuple(range(A.ndim))
    for order in itertools.permutations(straight):
        base = {straight: "A", straight[::-1]: "A.T"}.get(order, f"A.transpose{order}")
        if order != straight:
            yield base, Image(A.values.transpose(order))
        for flips in corners(A.ndim)[1:]:
            # A volume has 47 other orientations, so it is only transposed, or flipped on one axis.
            if A.ndim == 2 or (order == straight and flips.sum() == 1):
                index = ", ".join("::-1" if is_flipped else ":" for is_flipped in flips)
                values = np.flip(A.values.transpose(order), tuple(np.flatnonzero(flips)))
                yield f"{base}[{index}]", Image(values)


def image_behind(k: fem.Function) -> Image | None:
    """Return the image that `nh.coefficient` made k from, if it did. Collective."""
    origin = match(k)
    if origin and isinstance(origin.source, Picture):
        return origin.source.image
    return None


def multiple_of(k: fem.Function, A: Image) -> float | None:
    """Return s if k is the `nh.coefficient` of s A, and else None. Collective."""
    origin = match(k)
    if origin is None or origin.shift or not isinstance(origin.source, Picture):
        return None
    image = origin.source.image
    ratio = image.largest / A.largest
    if image.shape != A.shape or image.anisotropy.keys() != A.anisotropy.keys():
        return None
    pairs = zip(image.parts(), A.parts(), strict=True)
    alike = all(np.allclose(theirs, ratio * ours.astype(float), 1e-6, 0) for theirs, ours in pairs)
    for axes, entry in A.anisotropy.items():
        alike = alike and np.allclose(image.anisotropy[axes], entry, 1e-5, 1e-9)
    if not alike:
        return None
    return origin.factor * ratio


def scale_of(k: fem.Function, cells: MeshView, A: Image) -> tuple[float, str]:
    """Find the constant s for which k is a coarse picture of s A. Collective.

    Args:
        k: A scalar Function, or one whose values are matrices.
        cells: The view of k's mesh.
        A: The image.

    Returns:
        s, and the text of a warning if k is only roughly such a picture, or else "".

    Raises:
        ValueError: If k is no picture of A.
    """
    is_tensor = k.ufl_shape == (A.ndim,) * 2
    has_cheap_means = cells.is_box and cells.per_brick == 1 and len(k.ufl_shape) != 2
    if not has_cheap_means and (multiple := multiple_of(k, A)):
        return multiple, ""
    if not k.ufl_shape and not A.anisotropy:
        return _scale_of_scalar(k, up_to_date(k), cells, A)
    if not is_tensor:
        what = "tensors" if A.anisotropy else "numbers"
        raise ValueError(
            f"the Function '{k.name}' of shape {k.ufl_shape} stands for A, which holds {what}: "
            "give each Function's image in replace=, and pass None for A"
        )
    # A symmetric tensor is fixed by its conductivities along the axes and along the diagonals
    # between them. Unlike its entries, these are all positive.
    values = up_to_date(k).reshape(-1, k.function_space.dofmap.bs)
    by_direction = []
    for i, j in itertools.combinations_with_replacement(range(A.ndim), 2):
        entries = [(i, i), (i, j), (j, i), (j, j)]
        of_k = values[:, [component_index(k, entry) for entry in entries]].sum(1)
        of_A = sum(A.entry(entry)[...] for entry in entries)
        by_direction.append(_scale_of_scalar(k, of_k, cells, Image(np.maximum(of_A, 0))))
    scales, doubts = zip(*by_direction, strict=True)
    if np.ptp(scales) > 1e-4 * max(scales):
        raise ValueError(
            f"the Function '{k.name}' stands for A, but its components are different multiples of "
            "A's components: check that those of A are in the order x, y, z"
        )
    return scales[0], max(doubts)


def _scale_of_scalar(k: fem.Function, dofs: Array, cells: MeshView, A: Image) -> tuple[float, str]:
    """Do as `scale_of` does, for a scalar with the values `dofs` at the nodes of k's space."""
    V = k.function_space
    comm = cells.comm
    values = dofs[V.dofmap.list].astype(float)
    if k.ufl_element().is_quadrature:
        points, weights = k.ufl_element().custom_quadrature()
        means = values @ weights / weights.sum()
    else:
        element = V.element.basix_element
        rule_points, weights = quadrature(V.mesh.basix_cell(), element.degree)
        points = element.points
        means = values @ (weights @ basis_at(element, rule_points)) / weights.sum()
    points = cells.in_box(points)

    if scale := _scale_of_usual_picture(means, values, points, cells, A):
        return scale, ""
    for name, other in misoriented(A):
        if _scale_of_usual_picture(means, values, points, cells, other):
            raise ValueError(
                f"A is transposed or flipped: the Function '{k.name}' in a= is made from {name}. "
                "A is indexed [y, x] or [z, y, x], with row 0 at the bottom"
            )
    # k may be an upscaling of the user's own, with s = 1. That lies between the extremes of A in
    # the bricks around each cell or, if it is one number, between the extremes of the whole image.
    low = scipy.ndimage.minimum_filter(_by_brick(A, cells.box.cells, np.minimum), 3)
    high = scipy.ndimage.maximum_filter(_by_brick(A, cells.box.cells, np.maximum), 3)
    largest = comm.allreduce(means.max(initial=0), MPI.MAX)
    smallest = comm.allreduce(means.min(initial=np.inf), MPI.MIN)
    is_uniform = largest - smallest <= 1e-6 * largest
    if is_uniform:
        low[...] = low.min()
        high[...] = high.max()
    bricks = tuple(cells.bricks.T)
    slack = 1e-3 * A.largest * (A.porosity < 1)
    is_between = (means >= 0.999 * low[bricks]) & (means <= 1.001 * high[bricks] + slack)
    if not comm.allreduce(is_between.all(), MPI.LAND):
        raise ValueError(
            f"the Function '{k.name}' multiplies the gradients in a=, so it stands for A, but it "
            "is neither a mean nor a sample of A times a constant. If it is A times a varying "
            "factor, write that factor into the form. Or give the Function its own image in "
            "replace=, and pass None for A"
        )
    if is_uniform or _is_upscaling(means, cells, A):
        return 1.0, ""
    return 1.0, (
        f"the Function '{k.name}' in a= stands for A, but is not a mean of it on every cell. Only "
        "A is used: if you have changed the medium, change A too, or pass it to a Corrector as A="
    )


def _is_upscaling(means: Array, cells: MeshView, A: Image) -> bool:
    """Tell whether k's means `[cell]` can be an upscaling of A. Collective.

    They must lie within the Wiener bounds, which are the harmonic and the arithmetic mean. And
    they must not equal one usual mean on more than a quarter of the mixed cells, since k is then
    that mean with some cells edited.
    """
    usual = list(cell_means(cells, A.relative(FLOOR)))
    arithmetic = np.max(usual[::3], 0)
    harmonic = np.min(usual[1::3], 0)
    k = means / A.largest
    is_outside = (k < 0.99 * harmonic) | (k > 1.01 * arithmetic + 1e-3 * (A.porosity < 1))
    is_mixed = arithmetic > 1.01 * harmonic
    equal = [np.sum(is_mixed & np.isclose(k, mean, rtol=1e-6, atol=0)) for mean in usual]
    local_counts = np.array([is_outside.sum(), is_mixed.sum(), *equal])
    outside, mixed, *equal = cells.comm.allreduce(local_counts)
    return not outside and max(equal) <= mixed / 4


def _scale_of_usual_picture(
    means: Array, values: Array, points: Array, cells: MeshView, A: Image
) -> float | None:
    """Find s, if k is s times a usual mean of A on each cell, or s A at each node. Collective.

    Args:
        means: k's, as `[cell]`.
        values: k at its nodes, as `[cell, node]`.
        points: Those nodes, as `[cell, node, axis]`, in units of bricks.
    """
    image = A.relative(FLOOR)
    stands_for_zero = 1e-4 * (A.porosity < 1)  # The user may put any small number in the solid.

    def common_ratio(k: Array, options: list[Array]) -> float | None:
        """Find the s for which each entry of k is s times that entry of one of the options."""
        # Apart from the solid, and from nodes on a pixel's edge, all ratios are s. So take the
        # most common ratio in a sample of about 1,000 a rank.
        k = k / A.largest
        conducts = options[0] > stands_for_zero
        local_ratios = k[conducts] / options[0][conducts]
        sample = np.concatenate(cells.comm.allgather(local_ratios[:: conducts.size // 999 + 1]))
        ratios, counts = np.unique(sample.astype(np.float32), return_counts=True)
        if not len(ratios) or not (guess := float(ratios[counts.argmax()])):
            return None
        scale = float(np.median(sample[np.isclose(sample, guess, rtol=1e-6, atol=0)]))
        fits = [np.abs(k / scale - option) <= 1e-4 * option + stands_for_zero for option in options]
        if not cells.comm.allreduce(np.any(fits, 0).all(), MPI.LAND):
            return None
        if abs(scale - 1) < 1e-5:
            return 1.0
        return scale

    for mean in cell_means(cells, image):
        if scale := common_ratio(means, [mean]):
            return scale
    # A node on the edge of a pixel may have the value of any pixel that it touches.
    in_pixels = points * A.shape / cells.box.cells
    last = np.subtract(A.shape, 1)
    nudges = 1e-4 * (1 - 2 * corners(A.ndim))
    touched = ((in_pixels + nudge).astype(int).clip(0, last) for nudge in nudges)
    return common_ratio(values, [image[tuple(pixels.T)].T for pixels in touched])


def _by_brick(A: Image, bricks: tuple[int, ...], extreme: np.ufunc) -> Array:
    """Reduce A to one value a brick, with `np.minimum` or `np.maximum`."""
    values = A.values
    for axis, (pixels, count) in enumerate(zip(A.shape, bricks, strict=True)):
        values = extreme.reduceat(values, np.arange(count) * pixels // count, axis)
    return values.astype(float)
