"""A boundary value problem, free of any grid and of units:

    -div(A grad u - G) + c u = f,    and on each side u = g or (A grad u - G) . n + h u = q.

The domain is mapped to the unit square or cube, and the equation divided so that A is at most 1.
All data are then what is to be integrated over the unit square, or over its sides.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..grid.boundary import InnerCondition, OutlineConditions, Side
from ..grid.box import Box
from ..grid.fields import Product
from ..grid.nodal import NodalField
from ..grid.piecewise import Piecewise
from ..grid.points import Points
from ..grid.variable_coefficient import VariableCoefficient
from ..media.image import Image
from ..runtime.arrays import Array

__all__ = ["Problem"]

Sum = Sequence[Product | Piecewise]


@dataclass
class Problem:
    """A snapshot of the user's problem. Each of f, c and G's components is a sum of terms.

    Attributes:
        A: The coefficient, as its mean on each pixel.
        box: Where the user's domain lies, and u_h's cells.
        sides: The condition on each side.
        source, reaction, drive: f, c, and G by axis.
        points: Point sources, which add to f.
        inside: The Dirichlet conditions away from the sides.
        potential: A part of the solution that is known. The problem is that of the rest.
        mean: Where nothing holds u, its mean.
        coarse: u_h at the corners of the box's cells.
        through: The axis of a flow through a sample. Only its energy is wanted, which needs no
            field, and no cluster but those that span the sample.
        conductivity: The user's k where A is 1.
        magnitude: What u and its data have been divided by, to keep their squares in range.
        quadrature: Names a rule of the user's under which a fine solve is not the reference.
        outline: Where the domain is not the whole box. The box's own sides are then closed.
        medium, spread: The coefficient itself, if it varies within pixels, and by how much.
        frozen_at: For a nonlinear problem, states this one again with its terms at another u.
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
    conductivity: float = 1.0
    magnitude: float = 1.0
    quadrature: str = ""
    outline: OutlineConditions | None = None
    medium: VariableCoefficient | None = None
    spread: float = 0.0
    frozen_at: "Callable[[NodalField], Problem] | None" = None
