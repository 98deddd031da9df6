"""From the derivatives by a Function on a mesh's cells to those by the pixels that it came from."""

import itertools
import math

import basix
import numpy as np
import ufl
from dolfinx import fem

from ...runtime.arrays import Array
from ...runtime.parallel import sum_over_ranks
from ..functions.upscaling import Upscaler
from ..meshes.any_cells import GeneralView
from ..meshes.cells import bounds, cells_of
from ..meshes.tessellation import basis_at, quadrature
from ..on_mesh.inputs import PlacedImage
from ..on_mesh.level import from_cells
from ..on_mesh.solution import MeshSolution

_RIDGE = 1e-6
_ROUNDING = 1e-14


def pixel_integrals(cells: GeneralView, shape: tuple[int, ...], totals: Array) -> Array:
    """Spread `totals[channel, cell]` evenly over each owned cell, as `[channel, *pixels]`.

    This is the transpose of `GeneralView.means`, and uses the divergence theorem as that does.
    """
    facets_per_cell = len(basix.topology(cells.kind)[-2])
    batches = list(cells.cut_by(shape))
    volumes = np.zeros(len(cells.nodes))
    for facet, areas, index, within in batches:
        shadows = areas[:, -1] * (index[-1] + within[:, -1])
        volumes += np.bincount(facet // facets_per_cell, shadows, len(volumes))
    densities = totals / volumes
    densities[:, cells.owned :] = 0
    inside, cast = np.zeros((2, len(totals), math.prod(shape)))
    for facet, areas, index, within in batches:
        pixels = np.ravel_multi_index(index, shape, mode="clip")
        for channel, density in enumerate(densities):
            shadows = areas[:, -1] * density[facet // facets_per_cell]
            inside[channel] += np.bincount(pixels, shadows * within[:, -1], inside.shape[1])
            cast[channel] += np.bincount(pixels, shadows, inside.shape[1])
    cast = cast.reshape(-1, *shape)
    return inside.reshape(cast.shape) + np.cumsum(cast[..., ::-1], -1)[..., ::-1] - cast


def through_coefficient(by_dof: fem.Function, shape: tuple[int, ...]) -> Array:
    """Do the transpose of `coefficient`, and return this rank's part as `[component, *pixels]`."""
    V = by_dof.function_space
    cells = cells_of(V.mesh)
    element = V.element.basix_element
    by_cell = by_dof.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list].astype(float)
    if not cells.is_box or cells.per_brick > 1:
        return pixel_integrals(GeneralView(V.mesh, bounds(V.mesh)), shape, by_cell.sum(1).T)
    # The density is the polynomial that has these integrals against the basis.
    points, weights = quadrature(V.mesh.basix_cell(), 2 * element.degree)
    basis = basis_at(element, points)
    densities = np.moveaxis(by_cell[: cells.owned], -1, 0) @ np.linalg.inv(
        basis.T * weights @ basis
    )
    means = [cells.field(element, density).whole.projected(shape) for density in densities]
    return np.array(means) * math.prod(cells.box.cells) / math.prod(shape) / cells.comm.size


def through_upscaling(
    solution: MeshSolution, upscaler: Upscaler | None, K: PlacedImage, by_tensor: Array
) -> Array:
    """Go from the derivatives by the cells' tensors to those by the pixels' tensors. Collective.

    The derivative by a cell's tensor is an integral of grad u grad p. Near any pixel, u and p are
    close to combinations of the image's flows F, which the tensors were fitted to. So that
    derivative is fitted by a combination of the integrals of grad F_a grad F_b, and for each of
    those the flows' own elements know the derivative by each pixel. What the fit leaves, as near a
    well, is shared among a cell's pixels by their volume.

    Args:
        solution: The solution whose cells have the tensors.
        upscaler: What made the tensors, or None if they are the means of K.
        K: The image of tensors.
        by_tensor: `[cell, row, column]`, with x first.

    Returns:
        This rank's part, as `[row, column, *pixels]` with x first.
    """
    level = solution.level
    comm = level.comm
    dim = K.box.dim
    cells = GeneralView(level.mesh, K.box)

    def on_pixels(by_cell: Array) -> Array:
        """Spread `[cell, ...]` to `[*pixels, ...]`."""
        channels = by_cell.reshape(len(by_cell), math.prod(by_cell.shape[1:])).T
        by_pixel = np.moveaxis(pixel_integrals(cells, K.shape, channels), 0, -1)
        return by_pixel.reshape(*K.shape, *by_cell.shape[1:])

    if upscaler is None or upscaler.is_uniform:
        return np.moveaxis(on_pixels(by_tensor), (-2, -1), (0, 1))
    flows = upscaler.flows_for(level.mesh)
    potentials = flows.potentials_at(cells.in_box(level.V.element.interpolation_points))
    gradients = [ufl.grad(from_cells(level.V, potentials[..., a])) for a in range(dim)]
    pairs = itertools.combinations_with_replacement(gradients, 2)
    of_flows = [level.routes.to_cells(solution.integrals(ufl.outer(*pair))) for pair in pairs]
    # `[cell, product, row, column]`: the products of the flows and last that of u and p. Times the
    # cell's tensor they are energies, which unlike gradients do not jump with the conductivity.
    products = np.stack([*(product[:, :dim, :dim] for product in of_flows), by_tensor], 1)
    tensors = upscaler.tensors(level.mesh, level.V.element.basix_element.degree)
    energies = (products + products.mT) / 2 @ tensors[:, None]
    moments = np.einsum("ckij,clji,c->ckl", energies[:, :-1], energies, 1 / cells.volumes())
    factors = _least_squares(sum_over_ranks(comm, on_pixels(moments)))[..., None, None]

    energies = on_pixels(energies)
    rest = energies[..., -1, :, :] - (factors * energies[..., :-1, :, :]).sum(-3)
    rest = rest @ np.linalg.pinv(np.moveaxis(K.values, (0, 1), (-2, -1)) / K.scale)
    fitted = (factors * flows.energy_gradients[..., ::-1, ::-1]).sum(-3)
    return np.moveaxis((rest + rest.mT) / 2 + fitted / comm.size, (-2, -1), (0, 1))


def _least_squares(equations: Array) -> Array:
    """Solve normal equations `[..., unknown, unknown and then the right side]`, if singular too."""
    matrices = equations[..., :-1]
    sizes = np.trace(matrices, axis1=-2, axis2=-1)
    # Outside the mesh, the sums hold only the rounding errors of those inside.
    ridges = _RIDGE * np.abs(sizes) + _ROUNDING * sizes.max()
    regular = matrices + np.multiply.outer(ridges, np.eye(matrices.shape[-1]))
    return np.linalg.solve(regular, equations[..., -1:])[..., 0]
