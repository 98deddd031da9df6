"""The exact L2 projection of an image onto polynomials on the simplices of a box in equal cells.

The projection needs the integral of each monomial over the part of a simplex within each pixel.
By the divergence theorem along x, that is an integral of the monomial's antiderivative over the
simplex's facets. So only the facets are cut by the pixels, which leaves far fewer pieces than
cutting the simplex itself would.

Monomials are taken in *brick coordinates*, which run from -1/2 to 1/2 across the cell's brick.
"""

from typing import TYPE_CHECKING

import basix
import numpy as np
from numpy.typing import NDArray

from ...grid.piecewise import Readable
from ...grid.simplices import area_vectors, clipped
from ...runtime.arrays import Array, strides
from ...runtime.compilation import jit
from .tessellation import facet_simplices

if TYPE_CHECKING:
    from .cells import BoxView

_PIXELS_PER_BATCH = 2**16
"""The weights of about this many pixels are held at once."""
_ROUNDING = 1e-12
"""A pixel that holds less than this part of a simplex lies outside it."""


def project_on_simplices(cells: "BoxView", image: Readable, order: int) -> Array:
    """Do `MeshView.project` for triangles or tetrahedra.

    Args:
        cells: A box whose bricks are cut into simplices.
        image: The pixels, which span the box.
        order: The total degree of the polynomials.
    """
    candidates = np.ndindex((order + 1,) * cells.box.dim)
    exponents = np.array([powers for powers in candidates if sum(powers) <= order])
    moments = _moments(cells, image, exponents)
    points, weights = basix.make_quadrature(cells.mesh.basix_cell(), 2 * order)
    roots = np.sqrt(weights / np.sum(weights))
    values = np.empty((len(moments), len(roots)))
    for shape, in_brick in enumerate(cells.in_brick(np.asarray(points))):
        monomials = np.prod((in_brick[:, None] - 0.5) ** exponents, axis=-1)
        chosen = cells.shape == shape
        values[chosen] = moments[chosen] @ np.linalg.pinv(monomials * roots[:, None]) / roots
    return values


def _moments(cells: "BoxView", image: Readable, exponents: NDArray) -> Array:
    """Average the image times each monomial `exponents[monomial, axis]`, as `[cell, monomial]`."""
    counts = cells.box.cells
    rows = cells.rows_of(image.shape[0])
    pixels = np.ascontiguousarray(image[rows.start : rows.stop], np.float64).ravel()
    first_pixel, offset = np.divmod(cells.bricks * image.shape, counts)
    first_pixel[:, 0] -= rows.start
    first_pixel = first_pixel @ strides(image.shape)
    scale = np.divide(image.shape, counts)
    reach = tuple(scale.astype(int) + 2)
    steps = strides(image.shape) @ np.indices(reach).reshape(len(reach), -1)

    # Cells that cut the pixels alike share one pattern of weights. On a nested mesh, nearly all do.
    codes = cells.shape + len(cells.shapes) * (offset @ strides(counts))
    _, examples, pattern = np.unique(codes, return_index=True, return_inverse=True)
    by_pattern = np.argsort(pattern, kind="stable")
    size = _PIXELS_PER_BATCH // len(steps) + 1
    batches = np.split(by_pattern, np.cumsum(np.bincount(pattern // size)))
    facets = cells.in_brick(facet_simplices(cells.mesh.basix_cell(), 1).reshape(-1, len(counts)))
    facets = facets.reshape(-1, len(counts) + 1, len(counts), len(counts))
    moments = np.zeros((len(codes), len(exponents)))
    for start, batch in zip(range(0, len(examples), size), batches, strict=False):
        chosen = examples[start : start + size]
        corners = offset[chosen] / counts
        weights = _weights(facets[cells.shape[chosen]], corners, scale, reach, exponents)
        _apply(weights, pixels, steps, batch, pattern[batch] - start, first_pixel, moments)
    return moments


def _weights(
    facets: Array, corners: Array, scale: Array, reach: tuple, exponents: NDArray
) -> Array:
    """Integrate the monomials over each pixel's part of some simplices of volume 1.

    Args:
        facets: `[simplex, facet, vertex, axis]`, in the unit square or cube of the simplex's brick.
        corners: `[simplex, axis]`: the brick's lowest corner in pixels, from its first pixel's.
        scale: The lengths of a brick, in pixels.
        reach: The number of pixels along each axis that a brick can touch.
        exponents: `[monomial, axis]`, with the constant first.

    Returns:
        `[simplex, pixel, monomial]`, with the pixels of `reach` in C order.
    """
    dim = len(reach)
    areas = area_vectors(facets.reshape(-1, dim, dim))[:, -1].reshape(len(facets), -1)
    simplex, facet = np.nonzero(areas)
    in_pixels = corners[simplex, None] + facets[simplex, facet] * scale
    # A monomial p(y, z) x^(k - 1) has the antiderivative p x^k / k. Integrate p x^k, and p alone.
    k = exponents[:, -1] + 1
    integrands = np.stack([exponents, exponents])
    integrands[..., -1] = k, 0 * k
    kind = {2: basix.CellType.interval, 3: basix.CellType.triangle}[dim]
    rule = basix.make_quadrature(kind, int(k.max()))
    sums = np.zeros((len(facets), np.prod(reach), 2 * len(k)))
    frame = corners, scale, np.array(reach), integrands.reshape(-1, dim)
    for part, share, vertices in clipped(in_pixels, [np.arange(n + 1.0) for n in reach]):
        _integrate(vertices, simplex[part], share * areas[simplex, facet][part], frame, rule, sums)

    # In each row of pixels, the simplex's section at a face is the area of the facets beyond it.
    on_facets, across = np.split(sums.reshape(len(facets), -1, reach[-1], 2 * len(k)), 2, -1)
    sections = np.cumsum(across[:, :, ::-1], 2)[:, :, ::-1]
    faces = ((np.arange(reach[-1]) - corners[:, -1:]) / scale[-1]).clip(0, 1) - 0.5
    on_faces = np.diff(sections * faces[:, None, :, None] ** k, axis=2, append=0)
    weights = ((on_facets + on_faces) / k).reshape(len(facets), -1, len(k))
    return weights / weights[..., :1].sum(1, keepdims=True)


@jit
def _integrate(
    pieces: Array, simplex: NDArray, areas: Array, frame: tuple, rule: tuple, sums: Array
) -> None:
    """Add the integrals of monomials over `pieces[piece, vertex, axis]` to their pixels' `sums`.

    The pieces are triangles in 3D. In 2D they are segments, and the factor `dim - 2` then removes
    the second edge and the third axis.
    """
    corners, scale, reach, exponents = frame
    points, weights = rule
    dim = len(reach)
    powers = np.ones((dim, exponents.max() + 1, len(weights)))
    for i in range(len(pieces)):
        pixel = 0
        for axis in range(dim):
            first = pieces[i, 0, axis]
            edge = pieces[i, 1, axis] - first
            other_edge = pieces[i, dim - 1, axis] - first
            inner_point = first + (edge + other_edge) / 3
            pixel = pixel * reach[axis] + min(int(inner_point), reach[axis] - 1)
            for q in range(len(weights)):
                x = first + points[q, 0] * edge + (dim - 2) * points[q, dim - 2] * other_edge
                x = (x - corners[simplex[i], axis]) / scale[axis] - 0.5
                for power in range(1, powers.shape[1]):
                    powers[axis, power, q] = powers[axis, power - 1, q] * x
        for monomial in range(len(exponents)):
            a = np.uint32(exponents[monomial, 0])
            b = np.uint32(exponents[monomial, 1])
            c = np.uint32(exponents[monomial, dim - 1] * (dim - 2))
            total = 0.0
            for q in range(len(weights)):
                total += weights[q] * powers[0, a, q] * powers[1, b, q] * powers[dim - 1, c, q]
            sums[simplex[i], pixel, monomial] += areas[i] * total


@jit
def _apply(
    weights: Array,
    pixels: Array,
    steps: NDArray,
    cells: NDArray,
    patterns: NDArray,
    first_pixel: NDArray,
    moments: Array,
) -> None:
    """Sum the weighted pixels for some cells. They lie `steps` from each cell's first pixel."""
    for i, cell in enumerate(cells):
        for j, step in enumerate(steps):
            if weights[patterns[i], j, 0] > _ROUNDING:
                value = pixels[min(first_pixel[cell] + step, len(pixels) - 1)]
                for monomial in range(moments.shape[1]):
                    moments[cell, monomial] += value * weights[patterns[i], j, monomial]
