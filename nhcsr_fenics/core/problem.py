"""A boundary value problem that belongs to no grid and has no units.

The equation is

    -div(A grad u - G) + c u = f,

and on each side of the box either u = g, or (A grad u - G) . n + h u = q.

The user's domain is mapped to the unit square or cube, and the equation is divided so that A is at
most 1. All data are the densities that are to be integrated over that unit box or its sides.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ..grid.boundary import InnerCondition, OutlineConditions, Side
from ..grid.box import Box
from ..grid.fields import Product
from ..grid.nodal import NodalField
from ..grid.piecewise import Piecewise
from ..grid.points import Points
from ..grid.variable_coefficient import VariableCoefficient
from ..media.image import Image
from ..runtime.arrays import Array

Sum = Sequence[Product | Piecewise]
"""A function of position, as a sum of terms. Each is a product of functions, or a piecewise one."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A snapshot of the user's problem, which later changes to the user's data do not reach.

    Attributes:
        A: The conductivity, as its mean over each pixel.
        box: Where the user's domain lies, and the cells of the coarse solution u_h.
        sides: The boundary condition on each side of the box. Side 2 * axis is at the low end of
            that axis, and the next side is at its high end.
        source: The source f.
        reaction: The reaction coefficient c, which includes the mass term of a time step.
        drive: The component of the driving flux G along each axis, as from gravity.
        points: Point sources, which add to f.
        inside: The Dirichlet conditions that hold away from the sides.
        potential: A part of the solution that is known in advance. The other data describe the
            rest of the solution.
        mean: The mean of u, for a problem that determines u only up to a constant.
        coarse: The values of u_h at the corners of the box's cells.
        through: For a flow through a whole sample, the axis that it follows. Only the energy of
            such a flow is wanted, so no field is decoded and dead-end clusters are left out.
        wants_means: Whether the cells' means of such a flow are wanted besides its energy.
        conductivity: The user's conductivity where A is 1.
        magnitude: The number that u and its data were divided by, to keep their squares in range.
        quadrature: Names an inexact quadrature rule in the user's forms, or is empty.
        outline: The boundary and its conditions, if the domain does not fill the box. The box's
            own sides are then closed.
        medium: The conductivity as a function of position, if it varies within pixels.
        spread: How much it varies there: the mean fraction by which its arithmetic mean over a
            pixel exceeds its harmonic mean.
        probes: Returns points in every cell of the user's mesh, which may be finer than any grid.
            With `with_weights=False`, their weights are left zero, which is cheaper.
        frozen_at: For a nonlinear problem, the function that takes a field u and returns the linear
            problem whose coefficients are evaluated at that u.
        record: Takes the solution's field, and returns what a gradient needs to know of the call.
    """

    A: Image
    box: Box
    sides: Sequence[Side]
    source: Sum = ()
    reaction: Sum = ()
    drive: Sequence[Sum] = ()
    points: Points | None = None
    inside: Sequence[InnerCondition] = ()
    potential: Sequence[Product] = ()
    mean: float = 0.0
    coarse: Array | None = None
    through: int | None = None
    wants_means: bool = False
    conductivity: float = 1.0
    magnitude: float = 1.0
    quadrature: str = ""
    outline: OutlineConditions | None = None
    medium: VariableCoefficient | None = None
    spread: float = 0.0
    probes: Callable[..., Any] | None = None
    frozen_at: "Callable[[NodalField], Problem] | None" = None
    record: Callable[[NodalField], Any] | None = None
