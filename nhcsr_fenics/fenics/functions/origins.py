"""Functions that know their origin: a result knows its solution, and a coefficient its image.

Users copy, scale and overwrite a Function's values. So an origin counts only for as long as the
values still match it, up to a factor and a shift.
"""

import functools
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags
from numpy.typing import NDArray

from ..meshes.data import mesh_data, record_of
from ..meshes.requirements import owned_values


@dataclass(eq=False)
class _Origin:
    """What a Function was made from, and a way to the owned values that it had then."""

    source: Any
    remake: Callable[[], NDArray]

    @functools.cached_property
    def values(self) -> NDArray:
        return self.remake()


@dataclass
class FunctionData:
    """Everything that the package keeps for one Function.

    Attributes:
        origin: What the Function was made from. Its copies share the origin.
        is_fixed_on_all_sides: Whether `solve_coarse` made it with Dirichlet values on every side.
        derived_from: For a flux or the cell means of a result, a weak reference to its solution.
    """

    origin: _Origin | None = None
    is_fixed_on_all_sides: bool = False
    derived_from: weakref.ref | None = None


def function_data(u: fem.Function) -> FunctionData:
    """Return the record of a Function."""
    return record_of(u, FunctionData)


class Function(fem.Function):
    """DOLFINx's Function, except that its copies keep its origin, and that it can carry tags."""

    def copy(self) -> "Function":
        copy = super().copy()
        copy.__class__ = Function
        function_data(copy).origin = function_data(self).origin
        function_data(copy).derived_from = function_data(self).derived_from
        return copy

    def tags(self, tags: MeshTags) -> MeshTags:
        """Carry the cell or facet tags of the coarse mesh over to this result's mesh.

        The call is collective.

        Args:
            tags: Tags of cells or of facets, on the mesh of `u_h`.

        Returns:
            The same tags on the result's mesh, for `ufl.Measure(..., subdomain_data=...)`.

        Raises:
            ValueError: If the result's mesh is not a refinement of the coarse mesh. That is so for
                a box in equal cells and for a mesh from `V=`. Tag those with
                `dolfinx.mesh.locate_entities`.
        """
        mesh = self.function_space.mesh
        parents = mesh_data(mesh).parents
        if parents is None:
            raise ValueError(
                "this Function's mesh is a new box in equal cells or the mesh of V=, so it "
                "inherits no tags from u_h's mesh: tag it with dolfinx.mesh.locate_entities"
            )
        return parents.tags(mesh, tags)


@dataclass(eq=False)
class MeanFlux:
    """The origin of the cell means that `flux` returns for a result.

    Attributes:
        solution: The result's solution.
        fluxes: Its own mean flux and its conservative flux, once a form has needed them.
    """

    solution: Any
    fluxes: list[fem.Function] | None = None


class Match(NamedTuple):
    """Says that a Function's values are `factor` times those that `source` gave, plus `shift`."""

    source: Any
    factor: float = 1.0
    shift: float = 0.0


def attach(
    u: fem.Function, source: Any, remake: Callable[[], NDArray] | None = None
) -> fem.Function:
    """Record the origin of u's present values, and return u. Collective.

    Args:
        u: The Function.
        source: A solution, a `Picture` or a `MeanFlux`. None says that nothing lies behind u.
        remake: Computes u's owned values again without communicating. It spares a copy of them.
    """
    if type(u) is fem.Function:
        u.__class__ = Function
    if remake is None:
        values = np.zeros(0) if source is None else owned_values(u, "u").copy()
        remake = values.view
    origin = function_data(u).origin = _Origin(source, remake)
    if source is not None:
        # The mesh lists its origins, so that values which a user copies by hand can be traced.
        data = mesh_data(u.function_space.mesh)
        data.origin_count += 1
        data.origins[data.origin_count] = origin
    return u


def derived(q: fem.Function, solution: Any) -> fem.Function:
    """Record that q was computed from a solution, so that no gradient takes it for fixed data."""
    q.__class__ = Function
    function_data(q).derived_from = weakref.ref(solution)
    return q


def made_from(u: fem.Function) -> Match | None:
    """Return the recorded origin of u, whether or not u's values still match it."""
    origin = function_data(u).origin
    if origin is None:
        return None
    return Match(origin.source)


def match(u: fem.Function, or_twin: bool = True) -> Match | None:
    """Return the origin of u's present values, or None if they have none. Collective.

    Args:
        u: Any real Function.
        or_twin: Whether to accept the origin of another living Function with the same values. That
            is the same field, but it may solve another problem, such as one with a multiple of A.
    """
    mesh = u.function_space.mesh
    values = owned_values(u, "u")
    origin = function_data(u).origin
    has_source = origin is not None and origin.source is not None
    if mesh.comm.allreduce(has_source, MPI.LAND) and (fit := _fitted(mesh.comm, origin, values)):
        return fit
    if not or_twin:
        return None
    living = dict(mesh_data(mesh).origins)
    # Every 97th value is compared first, which rules out most candidates cheaply.
    twins = {
        number
        for number, other in living.items()
        if np.array_equal(other.values[::97], values[::97]) and np.array_equal(other.values, values)
    }
    twins.intersection_update(*mesh.comm.allgather(twins))
    if not twins:
        return None
    return Match(living[max(twins)].source)


def _fitted(comm: MPI.Comm, origin: Any, values: NDArray) -> Match | None:
    """Find the factor and the shift that turn an origin's values into `values`. Collective."""
    old = origin.values
    if comm.allreduce(np.array_equal(old, values), MPI.LAND):
        return Match(origin.source)
    # The smallest and the largest old value fix a line, on which all other values must then lie.
    extremes = []
    if len(old):
        extremes = [(old[k], values[k]) for k in (old.argmin(), old.argmax())]
    pairs = np.concatenate(comm.allgather(np.reshape(extremes, (-1, 2))))
    low, at_low = pairs[pairs[:, 0].argmin()]
    high, at_high = pairs[pairs[:, 0].argmax()]
    if not (low < high and np.isfinite([at_low, at_high]).all() and at_low != at_high):
        return None
    rounding = 16 * np.finfo(values.dtype).eps * max(abs(at_low), abs(at_high))
    factor = float((at_high - at_low) / (high - low))
    shift = float(at_low - factor * low)
    fits = np.abs(factor * (old - low) + at_low - values).max(initial=0) <= rounding
    if not comm.allreduce(fits, MPI.LAND):
        return None
    return Match(origin.source, factor, shift if abs(shift) > rounding else 0.0)
