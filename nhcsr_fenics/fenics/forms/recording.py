"""A call's residual as formulas of its data, from which a gradient can be taken later."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from ...core.intake import shared_image
from ...grid.boundary import Side
from ...grid.box import Box
from ...grid.fields import Analytic
from ...grid.nodal import NodalField
from ...grid.piecewise import Piecewise
from ...media.scan import Scan
from ..functions.nodal_values import NodalValues
from .arguments import CallArguments, PointSources
from .box_boundary import dirichlet_sides
from .expressions import Expr, Leaf, Traced, lowered, product, translated
from .snapshot import Origins, Snapshot
from .sources import ImageSource, ResultSource, Source, Variable, array_source, source_of


class Slopes(NamedTuple):
    """The product of u or one of its slopes, and of v or one of its slopes.

    Attributes:
        trial: The array axis of u's slope, or () for u itself, or None if the product has no u.
        test: The same for v.
    """

    trial: tuple[int, ...] | None
    test: tuple[int, ...]


class RecordedTerm(NamedTuple):
    """The integral of a coefficient times a sum of products of u and v, in the user's units.

    Attributes:
        coefficient: A number or a field.
        products: The products.
        side: The number of the side that the term lies on, or None for the volume.
    """

    coefficient: Any
    products: list[Slopes]
    side: int | None = None


class Potential(NamedTuple):
    """A load s K grad w . grad v of an earlier result w, where K is the diffusion coefficient.

    Attributes:
        source, field: The result w.
        factor: The number s, traced to the Constants that it depends on.
        terms: The terms of the residual that make up the load.
    """

    source: ResultSource
    field: NodalField
    factor: float
    terms: list[RecordedTerm]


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
        potentials: The loads that the solve has taken into its unknown.
    """

    terms: list[RecordedTerm]
    origins: Origins
    dirichlet: list[Any]
    rates: list[Any]
    sign: float = 1.0
    obstacle: str = ""
    sides: Sequence[Side] = ()
    potentials: Sequence[Potential] = ()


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

    def image(source: ImageSource, component: tuple[int, ...] = ()) -> Piecewise:
        """The equation is linear in its images, so a gradient does not read their values."""
        return origins.note(Piecewise(A), Variable(source, component))

    terms = [RecordedTerm(image(medium), [Slopes((axis,), (axis,)) for axis in range(A.ndim)])]
    if len(medium.given.shape) > A.ndim:
        terms = [
            RecordedTerm(image(medium, (A.ndim - 1 - i, A.ndim - 1 - j)), [Slopes((j,), (i,))])
            for i, j in np.ndindex(A.ndim, A.ndim)
        ]
    f: Any = 0.0
    if isinstance(call.f, Expr):
        f = snapshot.value(lowered(call.f), "f", None)
    elif isinstance(call.f, Scan):
        f = image(ImageSource.of(shared_image(snapshot.comm, call.f, snapshot.box)))
    elif not callable(call.f) and np.ndim(call.f):  # type: ignore[arg-type]
        f = image(array_source(call.f))  # type: ignore[arg-type]
    terms.append(RecordedTerm(product(-1.0, f), [Slopes(None, ())]))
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
