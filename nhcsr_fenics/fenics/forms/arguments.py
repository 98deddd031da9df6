"""The arguments that the user passes with each coarse solution."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ...grid.points import Points
from ...media.image import Image
from ...runtime import checks
from ...runtime.arrays import Array
from ...runtime.parallel import check_same_on_ranks, raise_collectively
from ..functions.dof_values import DofValues
from ..meshes.view import MeshView
from .snapshot import Data
from .stand_in import identity
from .terms import coefficients_of

PointSources = Mapping[Sequence[float], float]


class CallArguments(NamedTuple):
    """The arguments of `correct` that may change between the calls of one `Corrector`.

    Attributes:
        replace: Several `replace=` dicts, not yet checked, of which any may be None. Where two
            name the same Function, the later one wins.
        initial_states: The Functions that hold the initial condition of a time loop. No finer
            state exists for them, so they get no warning as old time levels.
        unchanged_states: The Functions that equal an earlier u_h, but may be no copies of it,
            because it was uniform or they equalled it already.
        has_u_h: Whether u_h solves this call's problem. If not, it is that of an earlier call,
            which only guides the solver and is not checked.
        stand_ins: For each Function that has stood for s A in the `Corrector`'s calls, by its
            `identity`: the fingerprint of its values in the last such call, and s.
    """

    u_h: fem.Function
    f: Data | None
    L: ufl.Form | None
    replace: Sequence[Any]
    point_sources: PointSources | None
    stand_ins: dict[int, tuple[object, float]]
    initial_states: Sequence[fem.Function] = ()
    unchanged_states: Sequence[fem.Function] = ()
    has_u_h: bool = True


def check_form(form: ufl.Form, name: str, nodal: DofValues) -> None:
    """Raise unless an argument is a UFL form of the right rank in u_h's space.

    Args:
        form: The argument.
        name: Its name: "a", "L" or "F".
        nodal: The coarse space.
    """
    rank = 2 if name == "a" else 1
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{name} must be a UFL form, not {type(form).__name__}. Pass the UFL forms that you "
            "gave to fem.form or LinearProblem: problem.a and problem.L are already compiled"
        )
    if form.integrals() and len(form.arguments()) != rank:
        raise ValueError(
            f"{name} must have a test function and {'a' if rank == 2 else 'no'} trial "
            "function. Split a linear form with ufl.system, and pass a nonlinear one as F="
        )
    if not all(nodal.is_ours(v.ufl_function_space()) for v in form.arguments()):
        raise ValueError(f"the trial and test functions of {name}= must be those of u_h's space")


def checked_load(form: ufl.Form, call: CallArguments, nodal: DofValues) -> ufl.Form | None:
    """Check that a call completes the equation. Return its linear form, unless that is zero.

    Args:
        form: The bilinear form or the residual.
        call: The call's arguments.
        nodal: The coarse space.
    """
    L = call.L
    holds_u_h = identity(call.u_h) in map(identity, coefficients_of(form, L))
    if len(form.arguments()) == 1:
        if L is not None or call.f is not None:
            raise TypeError("F= holds the whole equation, so pass no L= and no f= with it")
        if not holds_u_h:
            raise ValueError(
                "F= must be a residual in u_h: pass as u_h the Function that F was solved for"
            )
        return None
    if L is None or call.f is not None:
        raise TypeError("with a=, pass the linear form that u_h was solved with as L=, and no f=")
    if holds_u_h:
        raise ValueError(
            "the forms hold u_h itself, so they are nonlinear: pass their residual as F=. If u_h "
            "stands for the last time step in them, copy it to a separate Function"
        )
    if isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, int | float) and not L):
        return None
    check_form(L, "L", nodal)
    return L


def merged_replace(
    form: ufl.Form, bcs: Sequence[Any], call: CallArguments
) -> dict[fem.Function, Any]:
    """Merge the call's `replace=` dicts, and check that they name only Functions in use.

    Args:
        form: The bilinear form or the residual.
        bcs: The Dirichlet conditions.
        call: The call's arguments.
    """
    replaced: dict[fem.Function, Any] = {}
    for data in filter(None, call.replace):
        if not isinstance(data, Mapping) or not all(isinstance(w, fem.Function) for w in data):
            raise TypeError(
                "replace must be a dict whose keys are Functions. Constants need no entry, as "
                "they are read at each call"
            )
        replaced |= data
    in_forms = coefficients_of(form, call.L)
    in_use = set(map(identity, [*in_forms, *(bc.g for bc in bcs)]))
    for function in replaced:
        if function is call.u_h and len(form.arguments()) == 1:
            raise ValueError("replace= names u_h, which is the unknown of F=")
        if identity(function) not in in_use:
            raise ValueError(
                f"replace= names '{function.name}', which is in neither the forms nor bcs="
            )
    return replaced


def magnitude_of(u: Array) -> float:
    """Return the number to divide u by, so that its squares neither overflow nor underflow.

    It is 1 for values of ordinary size, and otherwise a power of ten near the largest value.
    """
    largest = float(np.abs(u).max())
    return 1.0 if not largest or 1e-20 < largest < 1e20 else 10.0 ** round(np.log10(largest))


def read_points(
    cells: MeshView, A: Image, sources: PointSources | None, unit: float
) -> Points | None:
    """Map the user's point sources to the unit box, or return None for none. Collective.

    Args:
        cells: The coarse mesh, which must hold every point.
        A: The medium, which must conduct at every point.
        sources: Maps points `(x, y)` or `(x, y, z)` to rates, which are numbers or Constants.
        unit: The factor that takes a volume source f to the units of the `Problem`. A rate is f
            times a volume, so it is also divided by the volume of the box.
    """
    check_same_on_ranks(cells.comm, point_sources=sources is None)
    if sources is None:
        return None
    box = cells.box
    plane = max(cells.comm.allgather(cells.mesh.geometry.x[:1, 2].max(initial=-np.inf)))
    with raise_collectively(cells.comm):
        sources = sources or {}
        if not isinstance(sources, Mapping):
            raise TypeError("point_sources must be a dict from points to rates, as {(0.3, 0.4): 2}")
        places = list(sources)
        if any(np.shape(place) not in ((box.dim,), (3,)) for place in places):
            raise ValueError(f"point_sources must have points with {box.dim} coordinates as keys")
        x = checks.real_array([place[: box.dim][::-1] for place in places], "point_sources")
        if box.dim == 2 and any(z != plane for at in places for z in at[2:]):
            raise ValueError("point_sources has a point with z other than that of the 2D domain")
        values = [getattr(rate, "value", rate) for rate in sources.values()]
        rates = checks.real_array(values, "point_sources")
        if rates.ndim != 1:
            raise ValueError("point_sources must have one number as each point's rate")
    check_same_on_ranks(cells.comm, point_sources=np.append(x, rates))
    if not places:
        return None
    x = (x - box.low) / box.size
    points = Points(x.clip(0, 1), rates * unit / box.size.prod())
    # A point on the boundary is moved slightly into the mesh, so that no cell of the grid outside
    # the mesh takes a share of its rate.
    moved_inside = cells.inside(points.x)
    for is_wrong, cause in (
        ((np.abs(x - points.x) > 1e-6).any(1), f"outside the domain {box.extent}"),
        (np.isnan(moved_inside).any(1), "outside the mesh"),
        (~points.conduct(A), "where A is zero"),
    ):
        if is_wrong.any():
            raise ValueError(f"point_sources has the point {places[is_wrong.argmax()]} {cause}")
    return points._replace(x=moved_inside)
