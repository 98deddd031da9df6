"""From the derivatives by a Function on a mesh's cells to those by the pixels that it came from."""

import itertools
import math

import basix
import numpy as np
import scipy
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


class PixelShares:
    """Shares a value of each owned cell among the pixels that the cell overlaps, by their volumes.

    This is the transpose of `GeneralView.means`. By the divergence theorem, each piece of a facet
    adds its shadow towards lower x: on a part of its own pixel, and through all pixels before that.

    Args:
        cells: The mesh, placed in the image's box.
        shape: The shape of the image.
    """

    def __init__(self, cells: GeneralView, shape: tuple[int, ...]) -> None:
        self.cells = cells
        self._shape = shape
        first, straddling = cells.straddling(shape)
        straddling = straddling[straddling < cells.owned]
        whole = np.setdiff1d(np.arange(cells.owned), straddling)
        ones = np.ones(len(whole))
        # For each piece: its pixel, its cell, and its shadows on that pixel and on those before.
        pieces = [(np.ravel_multi_index(first[whole].T, shape, "clip"), whole, ones, 0 * ones)]
        facets_per_cell = len(basix.topology(cells.kind)[-2])
        for facet, areas, index, within in cells.cut_by(shape, straddling):
            place = np.ravel_multi_index(index, shape, "clip"), straddling[facet // facets_per_cell]
            pieces.append((*place, areas[:, -1] * within[:, -1], areas[:, -1]))
        pixels, owners, inside, cast = map(np.concatenate, zip(*pieces, strict=True))
        volumes = np.bincount(owners, inside + cast * (pixels % shape[-1]))[owners]
        size = math.prod(shape), len(cells.nodes)
        self._inside = scipy.sparse.coo_array((inside / volumes, (pixels, owners)), size)
        self._cast = scipy.sparse.coo_array((cast / volumes, (pixels, owners)), size)

    def __call__(self, by_cell: Array) -> Array:
        """Turn `[cell, ...]` into this rank's part of `[*pixels, ...]`."""
        columns = by_cell.reshape(len(by_cell), math.prod(by_cell.shape[1:]))
        inside, cast = ((m @ columns).reshape(*self._shape, -1) for m in (self._inside, self._cast))
        from_beyond = np.cumsum(cast[..., ::-1, :], -2)[..., ::-1, :] - cast
        return (inside + from_beyond).reshape(*self._shape, *by_cell.shape[1:])


def through_coefficient(by_dof: fem.Function, shape: tuple[int, ...]) -> Array:
    """Do the transpose of `coefficient`, and return this rank's part as `[component, *pixels]`."""
    V = by_dof.function_space
    cells = cells_of(V.mesh)
    element = V.element.basix_element
    by_cell = by_dof.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list].astype(float)
    if not cells.is_box or cells.per_brick > 1:
        on_pixels = PixelShares(GeneralView(V.mesh, bounds(V.mesh)), shape)
        return np.moveaxis(on_pixels(by_cell.sum(1)), -1, 0)
    # The density is the polynomial that has these integrals against the basis.
    points, weights = quadrature(V.mesh.basix_cell(), 2 * element.degree)
    basis = basis_at(element, points)
    densities = np.moveaxis(by_cell[: cells.owned], -1, 0) @ np.linalg.inv(
        basis.T * weights @ basis
    )
    means = [cells.field(element, density).whole.projected(shape) for density in densities]
    return np.array(means) * math.prod(cells.box.cells) / math.prod(shape) / cells.comm.size


def through_upscaling(
    solution: MeshSolution,
    upscaler: Upscaler | None,
    K: PlacedImage,
    by_tensor: Array,
    on_pixels: PixelShares,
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
        on_pixels: From the solution's cells to the pixels of K.

    Returns:
        This rank's part, as `[row, column, *pixels]` with x first.
    """
    level = solution.level
    comm = level.comm
    dim = K.box.dim
    cells = on_pixels.cells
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
