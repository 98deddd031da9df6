"""A call's residual as formulas of its data, from which a gradient can be taken later."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from ...core.intake import shared_image
from ...grid.boundary import Side
from ...grid.box import Box
from ...grid.fields import Analytic
from ...grid.piecewise import Piecewise
from ...media.scan import Scan
from ..functions.nodal_values import NodalValues
from .arguments import CallArguments, PointSources
from .box_boundary import dirichlet_sides
from .expressions import Expr, Leaf, Traced, lowered, product, translated
from .snapshot import Origins, Snapshot
from .sources import ImageSource, Source, Variable, array_source, source_of


class RecordedTerm(NamedTuple):
    """The integral of coefficient x (a slope of) u x (a slope of) v, in the user's units.

    Attributes:
        coefficient: A number or a field.
        trial: The array axis of u's slope, or () for u itself, or None if the term has no u.
        test: The same for v.
        side: The number of the side that the term lies on, or None for the volume.
    """

    coefficient: Any
    trial: tuple[int, ...] | None
    test: tuple[int, ...]
    side: int | None = None


class RecordedCall(NamedTuple):
    """What a call has read of the user's data.

    Attributes:
        terms: The residual, with the sign that makes its diffusion positive. On the user's mesh
            there are none, since UFL keeps the residual.
        origins: Where the fields come from.
        dirichlet: The values of each Dirichlet condition, or None if they are plain data.
        rates: The rates of the wells.
        sign: -1 if the user has negated the whole equation, and else 1.
        obstacle: Why the call has no gradient, or an empty string.
        sides: The conditions on the box's sides, if the `Problem` does not tell them apart.
    """

    terms: list[RecordedTerm]
    origins: Origins
    dirichlet: list[Any]
    rates: list[Any]
    sign: float = 1.0
    obstacle: str = ""
    sides: Sequence[Side] = ()


def recorded_without_forms(
    snapshot: Snapshot, nodal: NodalValues, bcs: Sequence[fem.DirichletBC], call: CallArguments
) -> RecordedCall:
    """Record -div(A grad u) = f. What was inferred from u_h counts as fixed. Collective.

    Args:
        snapshot: It has A, and has read `f=`.
        nodal: The coarse space.
        bcs: The user's Dirichlet conditions.
        call: The call's arguments.
    """
    A = snapshot.A
    origins = snapshot.origins
    medium = ImageSource.of(A)
    terms = []
    for i, j in np.ndindex(A.ndim, A.ndim):
        if i == j or len(medium.given.shape) > A.ndim:
            entry = origins.note(Piecewise(A), Variable(medium, (A.ndim - 1 - i, A.ndim - 1 - j)))
            terms.append(RecordedTerm(entry, (j,), (i,)))
    if isinstance(call.f, Expr):
        terms.append(
            RecordedTerm(product(-1.0, snapshot.value(lowered(call.f), "f", None)), None, ())
        )
    elif not callable(call.f) and np.ndim(call.f):
        source = array_source(call.f)
        if isinstance(call.f, Scan):
            source = ImageSource.of(shared_image(snapshot.comm, call.f, snapshot.box))
        terms.append(
            RecordedTerm(product(-1.0, origins.note(Piecewise(A), Variable(source))), None, ())
        )
    dirichlet = traced_conditions(bcs)
    recorded = RecordedCall(terms, origins, dirichlet, traced_rates(call.point_sources))
    if all(value is None for value in dirichlet):
        return recorded
    sides = dirichlet_sides(nodal, np.zeros(nodal.shape), nodal.conditions(bcs), [None] * len(bcs))
    return recorded._replace(sides=sides)


def traced_data(g: fem.Function, data: Any, box: Box, origins: Origins) -> Any:
    """Trace what `replace=` gives for a Dirichlet Function, for a solve on the user's mesh.

    Args:
        g: The Function.
        data: What stands for it.
        box: The box of the user's mesh.
        origins: Takes the origins of the fields in the result. Only coordinates can be evaluated.
    """

    def unknown_values(source: Source | None) -> Analytic:
        def refuse(_: Any) -> None:
            raise ValueError(
                f"a Constant that multiplies a Function in replace[{g.name}] has no gradient"
            )

        return origins.note(Analytic(refuse), source and Variable(source))

    def read(leaf: Leaf) -> Analytic:
        if isinstance(leaf.terminal, fem.Function):
            return unknown_values(source_of(leaf.terminal, leaf.terminal))
        return Analytic(lambda axes: [*box.coordinates(axes), 0.0][leaf.component[0]])

    if isinstance(data, Expr) and not isinstance(data, fem.Function):
        return translated(lowered(data), read)
    return unknown_values(source_of(g, data))


def traced_conditions(bcs: Sequence[fem.DirichletBC]) -> list[Any]:
    """Return the value of each condition that has a Constant, and None for the others."""
    return [Traced.of(bc.g) if hasattr(bc.g, "value") else None for bc in bcs]


def traced_rates(wells: PointSources | None) -> list[Any]:
    """Return the rate of each well that has a Constant, and None for the others."""
    rates = (wells or {}).values()
    return [Traced.of(rate) if isinstance(rate, fem.Constant) else None for rate in rates]
