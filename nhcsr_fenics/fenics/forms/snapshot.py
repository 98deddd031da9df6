"""Copy the user's data, in whatever form, into fields that hold nothing of UFL or DOLFINx.

The user may change a Function or a Constant after the call, while a result still needs its data
for a flux. A `Field` is a copy, and can be sampled on any grid.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from ...core.intake import shared_image
from ...core.solution import Solution
from ...grid.box import OUTLINE, Box
from ...grid.fields import Analytic, CellField, Field, Formula, Interpolant, Iterate, Product
from ...grid.grid import Grid
from ...grid.nodal import NodalField
from ...grid.piecewise import Piecewise
from ...grid.sampling import Sampler
from ...media.image import Image
from ...media.scan import Scan
from ...runtime import checks
from ...runtime.arrays import Array
from ...runtime.diagnostics import AmbiguousInputWarning, warn
from ...runtime.errors import UnsupportedTerm
from ...runtime.parallel import check_same_on_ranks, fingerprint, raise_collectively
from ..functions.coefficient import Picture
from ..functions.origins import MeanFlux, made_from, match
from ..meshes.cells import bounds, cells_of
from ..meshes.requirements import check_mesh, check_ranks, owned_values
from ..meshes.spaces import box_of, by_rows, component_index, up_to_date
from .expressions import Expr, Leaf, Traced, lowered, translated
from .sources import Variable, WatchedCallable, source_of

Data: TypeAlias = ArrayLike | Callable[[Array], ArrayLike] | fem.Function | fem.Constant | Expr
"""All that the user may pass as `f=`, or as a value of `replace=`."""

Warn: TypeAlias = Callable[[type[UserWarning], str], None]
"""Takes a warning's class and message, and issues the warning now or later."""

_FEWEST_SOURCE_CELLS = {2: 128, 3: 32}
"""A callable source is stored as polynomials on at least this many cells a side, by dimension."""


def call(
    function: Callable[[Array], ArrayLike], x: Sequence[Array], name: str, size: int = 1
) -> Array:
    """Evaluate a user's function of `x[3, point]`, and check what it returns.

    Args:
        function: It returns `[component, point]`, or one value a component for all points.
        x: The coordinates x, y and perhaps z, as arrays that broadcast to one shape.
        name: What error messages call the function.
        size: The number of its components.

    Returns:
        The values, as `[component, *shape]`.
    """
    shape = np.broadcast_shapes(*(coordinate.shape for coordinate in x))
    count = math.prod(shape)
    points = np.zeros((3, *shape))
    for row, coordinate in zip(points, x, strict=False):
        row[...] = coordinate
    values = checks.real_array(function(points.reshape(3, -1)), name)
    if values.size not in (size, size * count):
        raise ValueError(
            f"{name} must return {'one value' if size == 1 else f'{size} values'} a point, "
            f"for {count} points, not an array of shape {values.shape}"
        )
    by_component = values.reshape(size, values.size // size)
    return np.broadcast_to(by_component, (size, count)).reshape(size, *shape)


def read_array(comm: MPI.Comm, data: Any, shape: tuple[int, ...], dim: int, name: str) -> Array:
    """Check a number or an image for each component, and return it as `[*shape, *pixels]`.

    Args:
        comm: The ranks, which must all pass the same.
        data: The user's value.
        shape: The value shape of the Function that it stands for.
        dim: The dimension of the domain.
        name: What error messages call the data.
    """
    with raise_collectively(comm):
        values = checks.real_array(data, name)
        if len(shape) == 2 and values.shape[dim:] == shape != values.shape[:2]:
            # An image of tensors has its components last, as A does.
            values = np.moveaxis(values, (-2, -1), (0, 1))
        fits = values.shape[: len(shape)] == shape and values.ndim - len(shape) in (0, dim)
        if not fits or not values.size:
            raise ValueError(
                f"{name} must be a number or a {dim}D image for each component, not an "
                f"array of shape {values.shape}"
            )
    check_same_on_ranks(comm, **{name: values})
    return values


def checked_picture(comm: MPI.Comm, picture: Picture, u: fem.Function, name: str) -> Image:
    """Return the image behind an `nh.coefficient`, unless its array has changed since.

    Args:
        comm: The ranks.
        picture: The origin of the Function.
        u: The Function.
        name: What error messages call the data that hold it.
    """
    if comm.allreduce(fingerprint(picture.image) != picture.fingerprint):
        raise ValueError(
            f"'{u.name}' in {name} was made from an array that has changed since: pass "
            "nh.coefficient a copy of the array"
        )
    return picture.image


class Origins:
    """Maps a field or a number to the variable that it is, or to the formula that gave it."""

    def __init__(self) -> None:
        self._by_id: dict[int, tuple[Field, Any]] = {}  # It holds each field, to reserve its id.

    def note(self, field: Any, origin: Any) -> Any:
        """Record the origin of a field, and return the field."""
        self._by_id[id(field)] = field, origin
        return field

    def of(self, value: Any) -> Any:
        """Return the recorded origin of a field or of a number, or else that value itself."""
        if id(value) in self._by_id:
            return self.of(self._by_id[id(value)][1])
        if isinstance(value, Traced):
            return value.origin
        return value


@dataclasses.dataclass
class Snapshot:
    """Reads the Functions and Constants in UFL expressions at their present values. Collective.

    Each Function is read once. In all methods, `name` is what messages call the data, and `side`
    is the number of the side that they are integrated over, or None for the volume.

    Attributes:
        comm: The ranks.
        A: The medium. It may be None until a source is read.
        box: Where the medium lies.
        replace: Maps Functions to the finer data that are read in their place.
        warn: Takes the warnings.
        unknown: The Function that a nonlinear residual is solved for, once it is frozen.
        state: The field or the number that is read for the unknown.
        origins: Where the fields that have been read come from.
    """

    comm: MPI.Intracomm
    A: Any
    box: Box
    replace: dict[Any, Any] = dataclasses.field(default_factory=dict)
    warn: Warn = warn
    unknown: fem.Function | None = None
    state: Any = None
    origins: Origins = dataclasses.field(default_factory=Origins)
    _fields: dict[tuple[Any, tuple[int, ...]], Field] = dataclasses.field(default_factory=dict)

    def frozen_at(self, unknown: fem.Function, state: Field | float) -> "Snapshot":
        """Return a snapshot that reads `state` for `unknown`, and shares all other fields."""
        return dataclasses.replace(self, unknown=unknown, state=state)

    def source(self, f: Data) -> Product | Piecewise:
        """Read the argument `f=`."""
        A = self.A
        check_same_on_ranks(self.comm, f=isinstance(f, Expr))
        if isinstance(f, Expr):
            if f.ufl_shape:
                raise ValueError(f"f must be scalar, but is vector-valued with shape {f.ufl_shape}")
            return self.product(1.0, [lowered(f)], "f")
        with raise_collectively(self.comm):
            if not (callable(f) or isinstance(f, Scan)) and np.shape(f) not in ((), A.shape):
                raise ValueError(f"an array f must have A's shape {A.shape}, not {np.shape(f)}")
        field = self._read_data(f, (), (), "f")
        if isinstance(field, Piecewise):
            return field
        assert isinstance(field, Analytic)
        splits = (math.ceil(_FEWEST_SOURCE_CELLS[A.ndim] / pixels) for pixels in A.shape)
        grid = Grid.even(self.comm, A.shape).divided(splits)
        points = 5 - A.ndim  # Gauss points along each axis of a cell: 3 in 2D, and 2 in 3D.
        values = Sampler(A, self.box, grid).gauss_values(field, points, "f")
        return Piecewise.of_rows(grid, values, points)

    def product(
        self, factor: float, factors: Sequence[Expr | Field], name: str, side: int | None = None
    ) -> Product:
        """Read a product, and gather all of its constant factors into one.

        Args:
            factor: A number.
            factors: Lowered expressions, and fields that are taken as they are.
            name: What messages call the product.
            side: The side that it is integrated over, or None for the volume.
        """
        fields = []
        for value in factors:
            if isinstance(value, Expr):
                value = self.value(value, name, side)
            if isinstance(value, Field):
                fields.append(value)
            else:
                factor *= float(value)
        return Product(factor, fields, name)

    def value(self, expression: Expr, name: str, side: int | None) -> Field | float:
        """Read a scalar expression, as a number if it is constant.

        Args:
            expression: It must be lowered.
            name: What messages call the expression.
            side: The side that it is integrated over, or None for the volume.
        """
        return translated(expression, lambda leaf: self._read_leaf(leaf, name, side))

    def field(self, u: fem.Function, component: tuple[int, ...] = (), name: str = "") -> Field:
        """Read one component of a Function, or of the data that replace the Function.

        Args:
            u: The Function.
            component: The index into its value, which is empty for a scalar.
            name: What messages call the expression that holds u.
        """
        if u is self.unknown:
            return self.state
        key = u, component
        if key not in self._fields:
            data = self.replace.get(u, u)
            name = self._name(u, name)
            if isinstance(data, Scan):
                data = shared_image(self.comm, data, self.box)
            elif callable(data) and not isinstance(data, Expr):
                data = WatchedCallable(data, name)
            self._fields[key] = field = self._read_data(data, component, u.ufl_shape, name)
            if (source := source_of(u, data)) is not None:
                self.origins.note(field, Variable(source, component))
        return self._fields[key]

    def _name(self, u: fem.Function, name: str) -> str:
        return f"replace[{u.name}]" if u in self.replace else name

    def _read_leaf(self, leaf: Leaf, name: str, side: int | None) -> Field | float:
        """Read a coordinate, a component of the normal, or a Function or its first derivative."""
        terminal, component, derivatives = leaf
        box = self.box
        if isinstance(terminal, ufl.SpatialCoordinate):
            coordinate = Analytic(lambda axes: box.coordinates(axes)[component[0]])
            return self._fields.setdefault((terminal, component), coordinate)
        if isinstance(terminal, ufl.FacetNormal) and side is not None and not derivatives:
            axis = box.dim - 1 - component[0]
            if side == OUTLINE:
                return Analytic(lambda points: points.normals[:, axis])  # type: ignore
            normal_axis, end = divmod(side, 2)
            return (2.0 * end - 1) * (axis == normal_axis)
        if not isinstance(terminal, fem.Function) or len(derivatives) > 1:
            what = "a second derivative" if derivatives else type(terminal).__name__
            raise UnsupportedTerm(f"{name} holds {what}, which has no meaning on the fine grid")
        field = self.field(terminal, component, name)
        if terminal is self.unknown and not derivatives:
            return field
        if isinstance(field, Iterate):
            field = field.field
        if derivatives and isinstance(field, Piecewise) and isinstance(field.values, Image):
            raise UnsupportedTerm(
                f"{name} holds the gradient of A or of another image, which is not supported: "
                "integrate it by parts"
            )
        # A script on the fine mesh would interpolate a callable or an expression into a Function
        # of degree 1, so we do too. A field with its own `slope` comes from a Function on an
        # unstructured mesh, and stays as it is.
        element = terminal.ufl_element()
        interpolates = element.degree == 1 and not (element.discontinuous or element.is_quadrature)
        interpolates &= getattr(field, "slope", None) is None
        if derivatives:
            axis = box.dim - 1 - derivatives[0]
            if isinstance(field, CellField) or (isinstance(field, Analytic) and not interpolates):
                return self.origins.note(field.derivative(axis, box.size[axis]), field)
            return Interpolant(field, self._name(terminal, name), axis)
        if interpolates and isinstance(field, Analytic | Formula):
            return Interpolant(field, self._name(terminal, name))
        return field

    def _read_data(
        self, data: Any, component: tuple[int, ...], shape: tuple[int, ...], name: str
    ) -> Field:
        """Read one component of any `Data`, or of an `Image`, whose values must have `shape`."""
        box = self.box
        if isinstance(data, Scan):
            data = shared_image(self.comm, data, box)
        if isinstance(data, Image):
            if data.ndim != box.dim or (data.anisotropy and shape != (box.dim,) * 2):
                raise ValueError(f"{name} does not have the dimension and value shape of its image")
            return Piecewise(self._without_solid(data).entry(component))
        if isinstance(data, Expr) and data.ufl_shape != shape:
            raise ValueError(f"{name} must have the value shape {shape}, not {data.ufl_shape}")
        if isinstance(data, fem.Function):
            return self._read_function(data, component, name)
        if isinstance(data, Expr):
            # The Functions in a replacement are not replaced in turn, which could go on forever.
            plain = Snapshot(self.comm, self.A, box, warn=self.warn, origins=self.origins)
            value = plain.value(lowered(data[component] if shape else data), name, None)
            if isinstance(value, Field):
                return value
            return self.origins.note(self._read_data(value, (), (), name), value)
        if callable(data):
            size = math.prod(shape)
            index = np.arange(size).reshape(shape)[component]
            return Analytic(lambda axes: call(data, box.coordinates(axes), name, size)[index])
        values = read_array(self.comm, data, shape, box.dim, name)
        return Piecewise(np.array(values[component], ndmin=box.dim, copy=None))

    def _read_function(self, u: fem.Function, component: tuple[int, ...], name: str) -> Field:
        """Read what a Function was made from if that is known, and else its values at the dofs."""
        V = u.function_space
        check_mesh(V.mesh)
        check_ranks(V.mesh, self.comm, name)
        element = V.ufl_element()
        if element.is_mixed or element.is_quadrature or element.family_name != "P" or V.component():
            raise UnsupportedTerm(
                f"{name} has the Function '{u.name}' with elements {element}, but only Lagrange "
                "ones can be read on the fine grid: interpolate it, or give it in replace="
            )
        with raise_collectively(self.comm):
            owned = owned_values(u, name)
        if (field := self._read_origin(u, component, name)) is not None:
            return field
        with raise_collectively(self.comm):
            if not np.isfinite(owned.sum()):
                checks.real_array(owned, name)
        self._warn_of_lost_origin(u, name)
        if box := box_of(V):
            self._check_same_place(box, name)
            grid = Grid.even(self.comm, box.cells)
            return NodalField(grid, grid.field(by_rows(u)))
        cells = cells_of(V.mesh, self.box)
        extent = bounds(V.mesh)
        if not extent.holds(self.box, 0.01):
            self._check_same_place(extent, name)
        values = up_to_date(u)[component_index(u, component) :: V.dofmap.bs]
        return cells.field(V.element.basix_element, values[V.dofmap.list[: cells.owned]])

    def _read_origin(self, u: fem.Function, component: tuple[int, ...], name: str) -> Field | None:
        """Read the solution behind a result, or the image behind an `nh.coefficient`."""
        origin = match(u)
        if origin is None or isinstance(origin.source, MeanFlux):
            return None
        source, factor, shift = origin
        if isinstance(source, Solution):
            self._check_same_place(source.samples.box, name)
            return source.field.scaled(factor, shift)
        if not isinstance(source, Picture):
            raise UnsupportedTerm(f"{name} is a result that was solved on its own mesh")
        self._check_same_place(bounds(u.function_space.mesh), name)
        image = self._without_solid(checked_picture(self.comm, source, u, name))
        return Piecewise(image.entry(component).mapped(lambda a: factor * a + shift))

    def _warn_of_lost_origin(self, u: fem.Function, name: str) -> None:
        """Warn if the user has overwritten a Function that knew more than its dofs hold."""
        source = getattr(made_from(u), "source", None)
        if hasattr(source, "field") and source.field.means is not None:  # type: ignore[union-attr]
            self.warn(
                AmbiguousInputWarning,
                f"{name} is a result of r=math.inf whose values have been changed, so only its "
                "nodal values are used, which do not conserve mass at corners between pixels: "
                "pass the unchanged result, and write the change into the form",
            )
        if isinstance(source, Picture) and self.comm.allreduce(u.x.array.any()):
            self.warn(
                AmbiguousInputWarning,
                f"'{u.name}' in {name} is from nh.coefficient, but its values have been changed, "
                "so its image is no longer used: pass its new image in replace=",
            )

    def _without_solid(self, image: Image) -> Image:
        """Turn the pixel means of a grey scan into means over the conducting part of each pixel.

        That is needed if A has partly solid pixels, since every term is then weighted by the
        conducting share, which must not count twice.
        """
        return image.where_conducting() if self.A is not None and self.A.has_part_solids else image

    def _check_same_place(self, box: Box, name: str) -> None:
        """Raise unless data on `box` cover the same rectangle as u_h."""
        # The size of these cells sets how close the corners must be.
        cells = tuple(np.maximum(self.box.cells, 8))
        if not box._replace(cells=cells).covers_same(self.box._replace(cells=cells)):
            raise ValueError(
                f"{name} lives on the rectangle {box.extent}, but u_h on {self.box.extent}"
            )
