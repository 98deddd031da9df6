"""Check that the Function which multiplies the gradients stands for A, and find by what factor."""

import itertools
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy import ndimage

from ...adapter.cells import Cells
from ...adapter.coefficient import project, quadrature
from ...adapter.spaces import up_to_date
from ...grid.piecewise import Piecewise
from ...image import FLOOR, Image
from ...pixel import Array, corners

__all__ = ["scale_of", "turned"]


def turned(A: Image) -> Iterator[tuple[str, Image]]:
    """The images that A is mistaken for, each with the NumPy expression that makes it."""
    dim = A.ndim
    for order in itertools.permutations(range(dim)):
        for signs in itertools.product((1, -1), repeat=dim):
            plain, flips = order == tuple(range(dim)), signs.count(-1)
            if (flips or not plain) and (dim == 2 or flips <= plain):
                name = (
                    "A"
                    if plain
                    else "A.T"
                    if order == tuple(range(dim))[::-1]
                    else f"A.transpose{order}"
                )
                name += f"[{', '.join('::-1' if sign < 0 else ':' for sign in signs)}]" * bool(
                    flips
                )
                values = A.values.transpose(order)[tuple(slice(None, None, sign) for sign in signs)]
                yield name, Image(values).survey()


def scale_of(k: fem.Function, cells: Cells, A: Image) -> float:
    """The s for which k is a coarse picture of s A, or ValueError. Collective."""
    V, comm = k.function_space, cells.comm
    values = up_to_date(k)[V.dofmap.list].astype(float)
    if k.ufl_element().is_quadrature:
        points, weights = k.ufl_element().custom_quadrature()
        means = values @ weights / weights.sum()
    else:
        element = V.element.basix_element
        at, weights = quadrature(V.mesh.basix_cell(), element.degree)
        basis = element.tabulate(0, at.astype(element.dtype))[0, :, :, 0]
        points, means = element.points, values @ (weights @ basis) / weights.sum()
    points = cells.bricks[:, None] + cells.in_brick(points)[cells.shape]

    if scale := _match(means, values, points, cells, A):
        return scale
    for name, other in turned(A):
        if _match(means, values, points, cells, other):
            raise ValueError(
                f"A is transposed or flipped: the Function '{k.name}' in a= is made from {name}. "
                "A is indexed [y, x] or [z, y, x], with row 0 at the bottom"
            )
    # Any other upscaling stays within the values around each cell, or is one number for all.
    counts, slack = cells.box.cells[::-1], 1e-3 * A.largest * (A.porosity < 1)
    ranges = [_blockwise(A, counts, extreme) for extreme in (np.minimum, np.maximum)]
    low, high = ndimage.minimum_filter(ranges[0], 3), ndimage.maximum_filter(ranges[1], 3)
    extremes = (
        comm.allreduce(means.max(initial=0), MPI.MAX),
        comm.allreduce(means.min(initial=np.inf), MPI.MIN),
    )
    if extremes[0] - extremes[1] <= 1e-6 * extremes[0]:
        low, high = np.full(counts, low.min()), np.full(counts, high.max())
    bricks = tuple(cells.bricks.T[::-1])
    inside = (means >= 0.999 * low[bricks]) & (means <= 1.001 * high[bricks] + slack)
    if comm.allreduce(inside.all(), MPI.LAND):
        return 1.0
    raise ValueError(
        f"the Function '{k.name}' multiplies the gradients in a=, so stands for A, but it is "
        "neither a mean nor a sample of A times a constant. A varying factor on A is not "
        "supported: put it into the image"
    )


def _match(means: Array, values: Array, points: Array, cells: Cells, A: Image) -> float | None:
    """The factor, if k is an ordinary mean of A on each cell, or a sample of it at each point."""
    image, comm, in_bricks = A.relative(FLOOR), cells.comm, tuple(cells.bricks.T[::-1])
    # What stands for a zero is the user's choice.
    least = 1e-4 * (A.porosity < 1)

    def factor(found: Array, options: list[Array]) -> float | None:
        # Ties and stand-ins aside, the most common ratio is the one.
        usable = options[0] > least
        sample = np.concatenate(
            comm.allgather((found[usable] / options[0][usable])[:: usable.size // 999 + 1])
        )
        ratios, counts = np.unique(sample.astype(np.float32), return_counts=True)
        if not len(ratios) or not (guess := float(ratios[counts.argmax()])):
            return None
        scale = float(np.median(sample[np.isclose(sample, guess, rtol=1e-6, atol=0)]))
        close = [np.abs(found / scale - each) <= 1e-4 * each + least for each in options]
        fits = comm.allreduce(np.any(close, 0).all(), MPI.LAND)
        return (1.0 if abs(scale / A.largest - 1) < 1e-5 else scale / A.largest) if fits else None

    for forth, back in (np.positive, np.positive), (np.reciprocal, np.reciprocal), (np.log, np.exp):
        mapped = image.mapped(forth)
        if scale := factor(means, [back(project(cells, mapped, 0)[:, 0])]):
            return scale
        if cells.per_brick > 1 and (
            scale := factor(means, [back(Piecewise(mapped).projected(cells.box.cells))[in_bricks]])
        ):
            return scale
    pixels = np.array(A.shape[::-1])
    at = points * pixels / cells.box.cells
    nudged = (
        (at + 1e-4 * nudge).astype(int).clip(0, pixels - 1) for nudge in 1 - 2 * corners(A.ndim)
    )
    return factor(values, [image[tuple(each.T[::-1])].T for each in nudged])


def _blockwise(A: Image, counts: tuple[int, ...], extreme: np.ufunc) -> Array:
    values = A.values
    for axis, (n, count) in enumerate(zip(A.shape, counts, strict=True)):
        values = extreme.reduceat(values, np.arange(count) * n // count, axis)
    return values.astype(float)
