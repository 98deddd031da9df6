"""What each Function of the user's forms stands for: an image, a number, or values at points."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ...core.intake import shared_image
from ...core.solution import Solution
from ...grid.box import Box, Scattered
from ...media.image import FLOOR, Image
from ...media.scan import Scan
from ...runtime import checks
from ...runtime.arrays import Array
from ...runtime.errors import UnsupportedTerm
from ...runtime.parallel import fingerprint, raise_collectively
from ..forms.expressions import Leaf, lowered, translated
from ..forms.snapshot import call, checked_picture, read_array
from ..forms.stand_in import identity
from ..functions.coefficient import Picture
from ..functions.origins import match
from ..meshes.any_cells import GeneralView
from ..meshes.cells import bounds, cells_of
from ..meshes.requirements import check_ranks
from ..meshes.spaces import new_function, space_on, up_to_date
from ..meshes.subdivision import Indices, coordinates
from ..results.output import GridPoints
from .level import Evaluate, evaluated


class PlacedImage(NamedTuple):
    """An image of any values, and the box that it spans.

    Attributes:
        values: `[*value shape, *pixels]`. A zero of a conductivity is `FLOOR` times the largest.
        box: Where the image lies.
    """

    values: Array
    box: Box

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[-self.box.dim :]

    @property
    def scale(self) -> float:
        """For an image of tensors, the first entry where that is furthest from zero."""
        return self.values[0, 0].flat[np.abs(self.values[0, 0]).argmax()]

    def pixels_at(self, x: list[Array]) -> tuple[Indices, ...]:
        """Find the pixels at some coordinates, which are given for each array axis."""
        scales = np.divide(self.shape, self.box.size)
        return tuple(
            ((positions - low) * scale).astype(int).clip(0, count - 1)
            for positions, low, scale, count in zip(
                x, self.box.low, scales, self.shape, strict=True
            )
        )


class Pointwise(NamedTuple):
    """Data that can be evaluated anywhere in the user's mesh.

    Attributes:
        evaluate: Gives the values.
        family, degree: The elements that are to hold the data on a refined mesh.
        key: Identifies the values on all ranks, so that they need not be interpolated again.
            It is None if nothing does.
    """

    evaluate: Evaluate
    family: str
    degree: int
    key: Hashable = None


Input = PlacedImage | Pointwise | np.ndarray
"""A plain array is a constant, of the Function's value shape."""


def read_input(w: Any, data: Any, coarse: GeneralView) -> Input:
    """Read the data that stand for a Function.

    Args:
        w: The Function, which gives the value shape and a name for messages.
        data: The Function itself, or anything that `replace=` takes, or an `Image`.
        coarse: The user's mesh.
    """
    shape = tuple(getattr(w, "ufl_shape", ()))
    name = f"'{w.name}'" if data is w else f"replace[{w.name}]"
    if isinstance(data, Scan):
        data = shared_image(coarse.comm, data, coarse.box)
    if isinstance(data, Image):
        return placed_image(data, shape, coarse.box, name)
    if isinstance(data, fem.Function) and (data.ufl_shape, shape) == ((2,), (3,)):
        in_plane = read_input(data, data, coarse)  # A flux has no z, though a plane mesh may.
        evaluate_plane = evaluator(in_plane, coarse)
        return Pointwise(lambda *at: np.pad(evaluate_plane(*at), ((0, 0), (0, 1))), "DG", 0)
    if isinstance(data, ufl.core.expr.Expr) and data.ufl_shape != shape:
        raise ValueError(f"{name} must have the value shape {shape}, not {data.ufl_shape}")
    if isinstance(data, fem.Function):
        return _read_function(data, coarse, name)
    if isinstance(data, ufl.core.expr.Expr):
        return Pointwise(_expression(data, coarse), "P", 1)
    if callable(data):

        def evaluate(parents: Indices, points: Array) -> Array:
            x = coordinates(coarse, parents, points)
            with raise_collectively(coarse.comm):
                return call(data, list(x.T), name, math.prod(shape)).T

        element = w.function_space.element.basix_element
        is_continuous = element.family.name == "P" and not element.discontinuous
        return Pointwise(evaluate, "P" if is_continuous else "DG", element.degree)
    values = read_array(coarse.comm, data, shape, coarse.box.dim, name)
    if values.shape == shape:
        return values
    return PlacedImage(values, coarse.box)


def evaluator(data: Input, coarse: GeneralView) -> Evaluate:
    """Return the function that evaluates any input at the parents' points."""
    if isinstance(data, Pointwise):
        return data.evaluate

    def evaluate(parents: Indices, points: Array) -> Array:
        if isinstance(data, np.ndarray):
            return np.tile(data.ravel(), (len(parents), 1))
        pixels = data.pixels_at(list(coordinates(coarse, parents, points).T[::-1]))
        return np.moveaxis(data.values.reshape(-1, *data.shape), 0, -1)[pixels]

    return evaluate


def values_at(u: fem.Function, x: Array) -> Array:
    """Evaluate a Function on any mesh at `x[point, axis]`, as `[point, component]`.

    Every rank gathers the Function, and may ask for points of its own.
    """
    element, values = _by_cell(u)
    cells = cells_of(u.function_space.mesh)
    points = Scattered((x[:, cells.box.dim - 1 :: -1] - cells.box.low) / cells.box.size)
    fields = [cells.field(element, component) for component in np.moveaxis(values, -1, 0)]
    return np.column_stack([np.broadcast_to(field.at(points), len(x)) for field in fields])


def placed_image(image: Image, shape: tuple[int, ...], box: Box, name: str) -> PlacedImage:
    """Spell out an image's components.

    Args:
        image: A checked medium.
        shape: The value shape of the Function that it stands for.
        box: Where it lies.
        name: What a message calls it.
    """
    if image.ndim != box.dim or (image.anisotropy and len(shape) != 2):
        raise ValueError(f"{name} does not have the dimension and value shape of its image")
    values = np.zeros((*shape, *image.shape))
    for component in np.ndindex(shape):
        if max(component, default=0) < box.dim:  # A plane mesh may have a third coordinate.
            floor = FLOOR * image.largest * (len(set(component)) <= 1)
            values[component] = np.where(image.values, image.entry(component)[...], floor)
    return PlacedImage(values, box)


def _read_function(u: fem.Function, coarse: GeneralView, name: str) -> Input:
    """Read what a Function was made from if that is known, and else its own values."""
    mesh = u.function_space.mesh
    check_ranks(mesh, coarse.comm, name)
    with raise_collectively(coarse.comm):
        checks.real_array(u.x.array[: u.x.index_map.size_local * u.x.block_size], name)
    source, factor, shift = match(u) or (None, 1.0, 0.0)
    if isinstance(source, Picture):
        image = checked_picture(coarse.comm, source, u, name)
        placed = placed_image(image, u.ufl_shape, bounds(mesh), name)
        return placed._replace(values=factor * placed.values + shift)

    is_ours = identity(mesh) == identity(coarse.mesh)
    if not is_ours and not bounds(mesh).holds(coarse.box, 0.01):
        raise ValueError(
            f"{name} lives on the rectangle {bounds(mesh).extent}, but u_h on {coarse.box.extent}"
        )
    element, values = _by_cell(u)
    key = tuple(coarse.comm.allgather((identity(u), fingerprint(values))))
    family = "DG" if element.discontinuous else "P"
    if is_ours:
        return Pointwise(lambda *at: evaluated(element, values, *at), family, element.degree, key)
    if isinstance(source, Solution):

        def of_grid(parents: Indices, points: Array) -> Array:
            x = coordinates(coarse, parents, points)
            return factor * GridPoints(x, source.samples.box).values(source)[:, None] + shift

        return Pointwise(of_grid, "P", 1, key)
    solved_on = getattr(source, "coarse", None)  # Only a solution on a user's mesh has one.
    if source and solved_on and identity(solved_on.mesh) == identity(coarse.mesh):
        return Pointwise(
            lambda *at: factor * source.evaluate(*at) + shift, "P", element.degree, key
        )

    def of_other_mesh(parents: Indices, points: Array) -> Array:
        return values_at(u, coordinates(coarse, parents, points))

    if u.ufl_element().pullback == ufl.contravariant_piola:  # A flux must stay in balance.
        return Pointwise(of_other_mesh, "RT", 1, key)
    # A polynomial through samples of a discontinuous Function could overshoot, so means are taken.
    return Pointwise(of_other_mesh, family, element.degree * (family == "P"), key)


def _by_cell(u: fem.Function) -> tuple[Any, Array]:
    """Return a Lagrange element, and u's values in it as `[owned cell, dof, component]`."""
    V = u.function_space
    element = V.ufl_element()
    owned = V.mesh.topology.index_map(V.mesh.topology.dim).size_local
    if element.is_quadrature:
        _, weights = element.custom_quadrature()
        values = u.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[:owned]]
        means = np.average(values, 1, weights, keepdims=True)
        return space_on(V.mesh, "DG", 0).element.basix_element, means
    is_plain = element.family_name == "P" and V.element.interpolation_ident
    if element.is_mixed or element.is_symmetric or V.component() or not is_plain:
        lagrange = new_function(
            space_on(V.mesh, "DG", element.embedded_superdegree, u.ufl_shape), ""
        )
        lagrange.interpolate(
            fem.Expression(u, lagrange.function_space.element.interpolation_points)
        )
        return _by_cell(lagrange)
    values = up_to_date(u).reshape(-1, V.dofmap.bs)[V.dofmap.list[:owned]]
    return V.element.basix_element, values.astype(float)


def _expression(expression: Any, coarse: GeneralView) -> Evaluate:
    """Evaluate a scalar UFL expression of coordinates and Functions, as for a Dirichlet value."""

    def evaluate(parents: Indices, points: Array) -> Array:
        def read(leaf: Leaf) -> Array:
            if isinstance(leaf.terminal, ufl.SpatialCoordinate):
                x = np.pad(coordinates(coarse, parents, points), ((0, 0), (0, 1)))
                return x[:, leaf.component[0]]
            if leaf.derivatives or not isinstance(leaf.terminal, fem.Function):
                raise UnsupportedTerm(f"a Dirichlet value in replace= cannot hold {leaf.terminal}")
            data = read_input(leaf.terminal, leaf.terminal, coarse)
            values = evaluator(data, coarse)(parents, points)
            return values.T.reshape(*leaf.terminal.ufl_shape, len(parents))[leaf.component]

        return np.broadcast_to(translated(lowered(expression), read), len(parents))[:, None]

    return evaluate
