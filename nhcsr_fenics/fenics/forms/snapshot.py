"""The user's data, in any form, copied into fields that hold nothing of UFL or DOLFINx."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from ...core.intake import shared_image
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
from ...runtime.parallel import check_same_on_ranks, fingerprint, raise_collectively
from ..functions.coefficient import Picture
from ..functions.origins import made_from, match
from ..meshes.cells import bounds, cells_of
from ..meshes.requirements import check_mesh, check_ranks, owned_values
from ..meshes.spaces import box_of, by_rows, component_index, up_to_date
from .expressions import Expr, Leaf, lowered, translated

__all__ = ["Data", "Snapshot", "call"]

Data: TypeAlias = ArrayLike | Callable[[Array], ArrayLike] | fem.Function | fem.Constant | Expr

_FEWEST_CELLS = {2: 128, 3: 32}
"""A function of x is held as polynomials on the pixels, which are split up to this many a side."""


def call(
    function: Callable[[Array], ArrayLike], x: Sequence[Array], name: str, size: int = 1
) -> Array:
    """Call a user's function of `x[3, point]` at coordinates that broadcast: `[component, ...]`."""
    shape = np.broadcast_shapes(*(each.shape for each in x))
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


class Snapshot:
    """Reads the Functions and Constants in UFL expressions as they are now. Collective.

    Args:
        comm, A, box: The ranks, the pixels, and where those lie. Only sources need the pixels.
        replace: What to read in place of some Functions.

    Attributes:
        state: A nonlinear form's unknown, and what it is frozen at.
    """

    def __init__(
        self, comm: MPI.Intracomm, A: Any, box: Box, replace: Mapping[Any, Any] | None = None
    ) -> None:
        self._comm = comm
        self.A: Image = A
        self._box = box
        self.replace = replace or {}
        self.state: tuple[fem.Function, Any] | None = None
        self._fields: dict[tuple[Any, tuple[int, ...]], Field] = {}

    @property
    def state_cells(self) -> tuple[int, ...]:
        """The cells of the grid that the state is on, or one."""
        if self.state is not None and isinstance(self.state[1], Iterate):
            return self.state[1].field.grid.cells
        return (1,) * self._box.dim

    def with_state(self, u: fem.Function, state: Field | float) -> "Snapshot":
        """Return one that reads `state` for u, and shares all else that has been read."""
        snapshot = copy.copy(self)
        snapshot.state = u, state
        return snapshot

    def source(self, f: Data) -> Product | Piecewise:
        """Read what `f=` stands for."""
        A = self.A
        check_same_on_ranks(self._comm, f=isinstance(f, Expr))
        if isinstance(f, Expr):
            if f.ufl_shape:
                raise ValueError(f"f must be scalar, but is vector-valued with shape {f.ufl_shape}")
            return self.product(1.0, [lowered(f)], "f")
        with raise_collectively(self._comm):
            if not (callable(f) or isinstance(f, Scan)) and np.shape(f) not in ((), A.shape):
                raise ValueError(f"an array f must have A's shape {A.shape}, not {np.shape(f)}")
        field = self._read(f, (), (), "f")
        if isinstance(field, Piecewise):
            return field
        assert isinstance(field, Analytic)
        grid = Grid.even(self._comm, A.shape).divided(
            -(-_FEWEST_CELLS[A.ndim] // n) for n in A.shape
        )
        k = 5 - A.ndim
        return Piecewise.of_rows(grid, Sampler(A, self._box, grid).gauss_values(field, k, "f"), k)

    def product(
        self, factor: float, factors: Sequence[Expr | Field], name: str, side: int | None = None
    ) -> Product:
        """Read a product of lowered expressions and fields, in the domain or on a side."""
        fields = []
        for each in factors:
            if isinstance(each, Expr):
                each = self.value(each, name, side)
            if isinstance(each, Field):
                fields.append(each)
            else:
                factor *= float(each)
        return Product(factor, fields, name)

    def value(self, expression: Expr, name: str, side: int | None) -> Field | float:
        """Read a lowered expression, in the domain or on a side."""
        return translated(expression, lambda leaf: self._leaf(leaf, name, side))

    def field(self, u: fem.Function, component: tuple[int, ...] = (), name: str = "") -> Field:
        """Read a Function's component, or what replaces it."""
        if self.state is not None and u is self.state[0]:
            return self.state[1]
        key = u, component
        if key not in self._fields:
            data = self.replace.get(u, u)
            self._fields[key] = self._read(data, component, u.ufl_shape, self._name(u, name))
        return self._fields[key]

    def _name(self, u: fem.Function, name: str) -> str:
        return f"replace[{u.name}]" if u in self.replace else name

    def _leaf(self, leaf: Leaf, name: str, side: int | None) -> Field | float:
        terminal, component, derivatives = leaf
        box = self._box
        if isinstance(terminal, ufl.SpatialCoordinate):
            return Analytic(lambda axes: box.coordinates(axes)[component[0]])
        if isinstance(terminal, ufl.FacetNormal) and side is not None and not derivatives:
            if side == OUTLINE:
                return Analytic(lambda points: points.normals[:, box.dim - 1 - component[0]])  # type: ignore
            axis, end = divmod(side, 2)
            return (2.0 * end - 1) * (component[0] == box.dim - 1 - axis)
        if not isinstance(terminal, fem.Function) or len(derivatives) > 1:
            what = "a second derivative" if derivatives else type(terminal).__name__
            raise ValueError(f"{name} holds {what}, which has no meaning on the fine grid")
        field = self.field(terminal, component, name)
        if self.state is not None and terminal is self.state[0] and not derivatives:
            return field
        if isinstance(field, Iterate):
            field = field.field
        if derivatives and isinstance(field, Piecewise) and isinstance(field.values, Image):
            raise ValueError(
                f"{name} holds the gradient of A or of another image, which is not supported: "
                "integrate it by parts"
            )
        element = terminal.ufl_element()
        linear = element.degree == 1 and not (element.discontinuous or element.is_quadrature)
        linear &= getattr(field, "slope", None) is None  # A Function on any mesh stays as it is.
        if derivatives:
            axis = box.dim - 1 - derivatives[0]
            if isinstance(field, CellField) or (isinstance(field, Analytic) and not linear):
                return field.derivative(axis, box.size[axis])
            return Interpolant(field, self._name(terminal, name), axis)
        if linear and isinstance(field, Analytic | Formula):
            # A script on the fine mesh would interpolate it too.
            return Interpolant(field, self._name(terminal, name))
        return field

    def _read(
        self, data: Any, component: tuple[int, ...], shape: tuple[int, ...], name: str
    ) -> Field:
        box = self._box
        index = int(np.ravel_multi_index(component, shape)) if shape else 0
        if isinstance(data, Image):
            if data.ndim != box.dim or (data.anisotropy and shape != (box.dim,) * 2):
                raise ValueError(f"{name} does not have the dimension and value shape of its image")
            return Piecewise(self._where_conducting(data).entry(component))
        if isinstance(data, Expr) and data.ufl_shape != shape:
            raise ValueError(f"{name} must have the value shape {shape}, not {data.ufl_shape}")
        if isinstance(data, fem.Function):
            return self._function(data, component, name)
        if isinstance(data, Expr):
            # Its own Functions stand for themselves, or one could be replaced without end.
            expression = lowered(data[component] if shape else data)
            factor, fields, _ = Snapshot(self._comm, self.A, box).product(1.0, [expression], name)
            return fields[0] if fields else self._read(factor, (), (), name)
        if callable(data):
            size = math.prod(shape)
            return Analytic(lambda axes: call(data, box.coordinates(axes), name, size)[index])
        if isinstance(data, Scan):
            return self._read(shared_image(self._comm, data, box), component, shape, name)
        with raise_collectively(self._comm):
            values = checks.real_array(data, name)
            if len(shape) == 2 and values.shape[box.dim :] == shape != values.shape[:2]:
                values = np.moveaxis(values, (-2, -1), (0, 1))  # A tensor image, as A is.
            fits = values.shape[: len(shape)] == shape and values.ndim - len(shape) in (0, box.dim)
            if not fits or not values.size:
                raise ValueError(
                    f"{name} must be a number or a {box.dim}D image for each component, not an "
                    f"array of shape {values.shape}"
                )
        check_same_on_ranks(self._comm, **{name: values})
        return Piecewise(np.array(values[component], ndmin=box.dim, copy=None))

    def _function(self, u: fem.Function, component: tuple[int, ...], name: str) -> Field:
        V = u.function_space
        check_mesh(V.mesh)
        check_ranks(V.mesh, self._comm, name)
        element = V.ufl_element()
        if element.is_mixed or element.is_quadrature or element.family_name != "P" or V.component():
            raise ValueError(
                f"{name} has the Function '{u.name}' with elements {element}, but only Lagrange "
                "ones can be read on the fine grid: interpolate it, or give it in replace="
            )
        with raise_collectively(self._comm):
            owned = owned_values(u, name)
            if not np.isfinite(owned.sum()):
                checks.real_array(owned, name)
        if (known := self._known(u, component, name)) is not None:
            return known
        if box := box_of(V):
            self._check_place(box, name)
            grid = Grid.even(self._comm, box.cells)
            return NodalField(grid, grid.field(by_rows(u)))
        cells = cells_of(V.mesh, self._box)
        own = bounds(V.mesh)
        if not own.holds(self._box, 0.01):
            self._check_place(own, name)
        values = up_to_date(u)[component_index(u, component) :: V.dofmap.bs]
        return cells.field(V.element.basix_element, values[V.dofmap.list[: cells.owned]])

    def _known(self, u: fem.Function, component: tuple[int, ...], name: str) -> Field | None:
        """Read a result's solution, or a coefficient's image."""
        found = match(u)
        if found is None:
            origin = made_from(u)
            if origin and hasattr(origin.source, "field") and origin.source.field.means is not None:
                warn(
                    AmbiguousInputWarning,
                    f"{name} is a result of r=math.inf whose values have been changed, so only its "
                    "nodal values are used, which do not hold its mass at corners between pixels",
                )
            if (
                origin
                and isinstance(origin.source, Picture)
                and self._comm.allreduce(u.x.array.any())
            ):
                warn(
                    AmbiguousInputWarning,
                    f"'{u.name}' in {name} is from nh.coefficient, but its values have been "
                    "changed, so it holds only what its mesh resolves: pass its new image in "
                    "replace=",
                )
            return None
        source, factor, shift = found
        box = bounds(u.function_space.mesh) if isinstance(source, Picture) else source.samples.box
        self._check_place(box, name)
        if not isinstance(source, Picture):
            return source.field.scaled(factor, shift)
        if self._comm.allreduce(fingerprint(source.image) != source.fingerprint):
            raise ValueError(
                f"the array that '{u.name}' in {name} was made from has changed since: pass "
                "nh.coefficient a copy"
            )
        image = self._where_conducting(source.image)
        return Piecewise(image.entry(component).mapped(lambda a: factor * a + shift))

    def _where_conducting(self, image: Image) -> Image:
        """Take the solid out of a grey scan's means, if the medium's pixels weigh every term so."""
        return image.where_conducting() if self.A is not None and self.A.has_part_solids else image

    def _check_place(self, box: Box, name: str) -> None:
        cells = tuple(np.maximum(self._box.cells, 8))  # Which sets how near the corners must be.
        if not box._replace(cells=cells).covers_same(self._box._replace(cells=cells)):
            raise ValueError(
                f"{name} lives on the rectangle {box.extent}, but u_h on {self._box.extent}"
            )
