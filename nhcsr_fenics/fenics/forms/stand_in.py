"""Check that the Function which multiplies the gradients stands for A, and find by what factor."""

import itertools
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import scipy
from dolfinx import fem

from ...grid.cell import corners
from ...media.image import FLOOR, Image
from ...runtime.arrays import Array
from ..functions.coefficient import Picture, cell_means
from ..functions.origins import match
from ..meshes.cells import basis_at, quadrature
from ..meshes.spaces import component_index, up_to_date
from ..meshes.view import MeshView

__all__ = ["multiple_of", "scale_of", "turned"]


def turned(A: Image) -> Iterator[tuple[str, Image]]:
    """Yield the images that A is mistaken for, each with the NumPy expression that makes it."""
    straight = tuple(range(A.ndim))
    for order in itertools.permutations(straight):
        base = {straight: "A", straight[::-1]: "A.T"}.get(order, f"A.transpose{order}")
        if order != straight:
            yield base, Image(A.values.transpose(order))
        for signs in corners(A.ndim)[1:]:
            # A volume has too many ways, so it is either transposed or flipped along one axis.
            if A.ndim == 2 or (order == straight and signs.sum() == 1):
                index = ", ".join("::-1" if flipped else ":" for flipped in signs)
                values = np.flip(A.values.transpose(order), tuple(np.flatnonzero(signs)))
                yield f"{base}[{index}]", Image(values)


def multiple_of(u: fem.Function, A: Image) -> float | None:
    """Find the s for which u is the `coefficient` of s A, if it is one. Collective."""
    found = match(u)
    if found is None or found.shift or not isinstance(found.source, Picture):
        return None
    image = found.source.image
    ratio = image.largest / A.largest
    if image.shape != A.shape or image.anisotropy.keys() != A.anisotropy.keys():
        return None
    pairs = zip(image.parts(), A.parts(), strict=True)
    alike = all(np.allclose(theirs, ratio * ours.astype(float), 1e-6, 0) for theirs, ours in pairs)
    for at, entry in A.anisotropy.items():
        alike = alike and np.allclose(image.anisotropy[at], entry, 1e-5, 1e-9)
    return found.factor * ratio if alike else None


def scale_of(k: fem.Function, cells: MeshView, A: Image) -> tuple[float, str]:
    """Find the s for which k is a coarse picture of s A, and any doubt of that. Collective."""
    if not cells.is_box and (multiple := multiple_of(k, A)):
        return multiple, ""
    if not k.ufl_shape and not A.anisotropy:
        return _scale(k, up_to_date(k), cells, A)
    if k.ufl_shape != (A.ndim,) * 2:
        what = "tensors" if A.anisotropy else "numbers"
        raise ValueError(
            f"the Function '{k.name}' of shape {k.ufl_shape} stands for A, which holds {what}: "
            "give each Function's image in replace=, and pass None for A"
        )
    if multiple := multiple_of(k, A):
        return multiple, ""
    # A tensor is known by its conductivities along the axes and the diagonals between them.
    values = up_to_date(k).reshape(-1, k.function_space.dofmap.bs)
    found = []
    for i, j in itertools.combinations_with_replacement(range(A.ndim), 2):
        entries = [(i, i), (i, j), (j, i), (j, j)]
        theirs = values[:, [component_index(k, at) for at in entries]].sum(1)
        ours = sum(A.entry(at)[...] for at in entries)
        found.append(_scale(k, theirs, cells, Image(np.maximum(ours, 0))))
    scales, doubts = zip(*found, strict=True)
    if np.ptp(scales) > 1e-4 * max(scales):
        raise ValueError(
            f"the Function '{k.name}' stands for A, but its components are other multiples of A's: "
            "those are in the order x, y, z"
        )
    return scales[0], max(doubts)


def _scale(k: fem.Function, at_dofs: Array, cells: MeshView, A: Image) -> tuple[float, str]:
    V = k.function_space
    comm = cells.comm
    values = at_dofs[V.dofmap.list].astype(float)
    if k.ufl_element().is_quadrature:
        points, weights = k.ufl_element().custom_quadrature()
        means = values @ weights / weights.sum()
    else:
        element = V.element.basix_element
        at, weights = quadrature(V.mesh.basix_cell(), element.degree)
        points = element.points
        means = values @ (weights @ basis_at(element, at)) / weights.sum()
    points = cells.in_box(points)

    if scale := _match(means, values, points, cells, A):
        return scale, ""
    for name, other in turned(A):
        if _match(means, values, points, cells, other):
            raise ValueError(
                f"A is transposed or flipped: the Function '{k.name}' in a= is made from {name}. "
                "A is indexed [y, x] or [z, y, x], with row 0 at the bottom"
            )
    # Any other upscaling stays within the values around each cell, or is one number for all.
    low = scipy.ndimage.minimum_filter(_blockwise(A, cells.box.cells, np.minimum), 3)
    high = scipy.ndimage.maximum_filter(_blockwise(A, cells.box.cells, np.maximum), 3)
    largest = comm.allreduce(means.max(initial=0), MPI.MAX)
    smallest = comm.allreduce(means.min(initial=np.inf), MPI.MIN)
    if largest - smallest <= 1e-6 * largest:
        low[...] = low.min()
        high[...] = high.max()
    bricks = tuple(cells.bricks.T)
    slack = 1e-3 * A.largest * (A.porosity < 1)
    inside = (means >= 0.999 * low[bricks]) & (means <= 1.001 * high[bricks] + slack)
    if comm.allreduce(inside.all(), MPI.LAND):
        if largest - smallest <= 1e-6 * largest or _is_upscaled(means, cells, A):
            return 1.0, ""
        return 1.0, (
            f"the Function '{k.name}' in a= stands for A, but is not a mean of it on every cell. "
            "A is what counts: if you have changed the medium, change A too"
        )
    raise ValueError(
        f"the Function '{k.name}' multiplies the gradients in a=, so stands for A, but it is "
        "neither a mean nor a sample of A times a constant. Write a varying factor on A into the "
        "form, or give the Function's own image in replace= and pass None for A"
    )


def _is_upscaled(means: Array, cells: MeshView, A: Image) -> bool:
    """Tell whether k is within Wiener's bounds, and is no ordinary mean with a part changed."""
    ordinary = list(cell_means(cells, A.relative(FLOOR)))
    highest = np.max(ordinary[::3], 0)
    lowest = np.min(ordinary[1::3], 0)
    k = means / A.largest
    outside = (k < 0.99 * lowest) | (k > 1.01 * highest + 1e-3 * (A.porosity < 1))
    mixed = highest > 1.01 * lowest
    same = [np.sum(mixed & np.isclose(k, mean, rtol=1e-6, atol=0)) for mean in ordinary]
    any_outside, count, *same = cells.comm.allreduce(np.array([outside.any(), mixed.sum(), *same]))
    return not any_outside and max(same) <= count / 4


def _match(means: Array, values: Array, points: Array, cells: MeshView, A: Image) -> float | None:
    """Find the factor, if k is an ordinary mean of A on each cell, or a sample at each point."""
    image = A.relative(FLOOR)
    least = 1e-4 * (A.porosity < 1)  # What stands for a zero is the user's choice.

    def factor(found: Array, options: list[Array]) -> float | None:
        # Ties and stand-ins aside, the most common ratio is the one.
        found = found / A.largest
        usable = options[0] > least
        own = found[usable] / options[0][usable]
        sample = np.concatenate(cells.comm.allgather(own[:: usable.size // 999 + 1]))
        ratios, counts = np.unique(sample.astype(np.float32), return_counts=True)
        if not len(ratios) or not (guess := float(ratios[counts.argmax()])):
            return None
        scale = float(np.median(sample[np.isclose(sample, guess, rtol=1e-6, atol=0)]))
        close = [np.abs(found / scale - each) <= 1e-4 * each + least for each in options]
        if not cells.comm.allreduce(np.any(close, 0).all(), MPI.LAND):
            return None
        return 1.0 if abs(scale - 1) < 1e-5 else scale

    for mean in cell_means(cells, image):
        if scale := factor(means, [mean]):
            return scale
    at = points * A.shape / cells.box.cells
    last = np.subtract(A.shape, 1)
    nudged = ((at + 1e-4 * nudge).astype(int).clip(0, last) for nudge in 1 - 2 * corners(A.ndim))
    return factor(values, [image[tuple(each.T)].T for each in nudged])


def _blockwise(A: Image, counts: tuple[int, ...], extreme: np.ufunc) -> Array:
    values = A.values
    for axis, (n, count) in enumerate(zip(A.shape, counts, strict=True)):
        values = extreme.reduceat(values, np.arange(count) * n // count, axis)
    return values.astype(float)
