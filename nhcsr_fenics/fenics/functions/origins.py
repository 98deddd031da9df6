"""Functions that know what they were made from: a result its solution, a coefficient its image.

Users copy, scale and overwrite a Function's values, so its origin counts only while they match.
"""

import functools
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

__all__ = ["Match", "attach", "made_from", "match"]


@dataclass(eq=False)
class _Origin:
    source: Any
    remake: Callable[[], NDArray]

    @functools.cached_property
    def values(self) -> NDArray:
        return self.remake()


@dataclass
class FunctionData:
    """Everything that the package keeps for one Function.

    Attributes:
        origin: What the Function was made from. Its copies share this.
        is_fixed_on_all_sides: Whether `solve_coarse` made it with Dirichlet values on every side.
    """

    origin: _Origin | None = None
    is_fixed_on_all_sides: bool = False


def function_data(u: fem.Function) -> FunctionData:
    """Return the record of a Function."""
    return record_of(u, FunctionData)


class Function(fem.Function):
    """DOLFINx's Function, whose copies keep its origin."""

    def copy(self) -> "Function":
        copy = super().copy()
        copy.__class__ = Function
        function_data(copy).origin = function_data(self).origin
        return copy

    def tags(self, tags: MeshTags) -> MeshTags:
        """Carry the cell or facet tags of u_h's mesh over to this result's. Collective."""
        mesh = self.function_space.mesh
        parents = mesh_data(mesh).parents
        if parents is None:
            raise ValueError(
                "this Function's mesh is not u_h's refined, as it is a box in equal cells or that "
                "of V=: tag it with dolfinx.mesh.locate_entities"
            )
        return parents.tags(mesh, tags)


class Match(NamedTuple):
    """A Function that is `factor` times what its `source` gave, plus `shift`."""

    source: Any
    factor: float = 1.0
    shift: float = 0.0


def attach(
    u: fem.Function, source: Any, remake: Callable[[], NDArray] | None = None
) -> fem.Function:
    """Record what u's values are made from. None says that they are all there is. Collective.

    Args:
        remake: Gives the owned values again with no message, which spares a copy of them now.
    """
    if type(u) is fem.Function:
        u.__class__ = Function
    if remake is None:
        values = np.zeros(0) if source is None else owned_values(u, "u").copy()
        remake = values.view
    origin = function_data(u).origin = _Origin(source, remake)
    if source is not None:
        # Numbered alike on all ranks, so that values copied by hand can be traced.
        data = mesh_data(u.function_space.mesh)
        data.origin_count += 1
        data.origins[data.origin_count] = origin
    return u


def made_from(u: fem.Function) -> Match | None:
    """Return what u was made from, whatever its values are now."""
    origin = function_data(u).origin
    return None if origin is None else Match(origin.source)


def match(u: fem.Function, or_twin: bool = True) -> Match | None:
    """Find the origin of u's present values. Collective.

    Args:
        or_twin: Whether that of a living Function with the same values will do. It is the same
            field, but may be of another problem, as for a multiple of A.
    """
    mesh = u.function_space.mesh
    values = owned_values(u, "u")
    origin = function_data(u).origin
    has_source = origin is not None and origin.source is not None
    if mesh.comm.allreduce(has_source, MPI.LAND) and (found := _fitted(mesh.comm, origin, values)):
        return found
    if not or_twin:
        return None
    living = dict(mesh_data(mesh).origins)
    twins = {
        number
        for number, other in living.items()
        if np.array_equal(other.values[::97], values[::97]) and np.array_equal(other.values, values)
    }
    twins.intersection_update(*mesh.comm.allgather(twins))
    return Match(living[max(twins)].source) if twins else None


def _fitted(comm: MPI.Comm, origin: Any, values: NDArray) -> Match | None:
    old = origin.values
    if comm.allreduce(np.array_equal(old, values), MPI.LAND):
        return Match(origin.source)
    # The line through the places of the least and the largest value must hold everywhere.
    own = [(old[k], values[k]) for k in (old.argmin(), old.argmax())] if len(old) else []
    ends = np.concatenate(comm.allgather(np.reshape(own, (-1, 2))))
    low, at_low = ends[ends[:, 0].argmin()]
    high, at_high = ends[ends[:, 0].argmax()]
    if not (low < high and np.isfinite([at_low, at_high]).all() and at_low != at_high):
        return None
    rounding = 16 * np.finfo(values.dtype).eps * max(abs(at_low), abs(at_high))
    factor = float((at_high - at_low) / (high - low))
    shift = float(at_low - factor * low)
    fits = np.abs(factor * (old - low) + at_low - values).max(initial=0) <= rounding
    if not comm.allreduce(fits, MPI.LAND):
        return None
    return Match(origin.source, factor, shift if abs(shift) > rounding else 0.0)
