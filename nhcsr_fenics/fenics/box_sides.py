"""Dirichlet conditions on the sides of a box, and the discharge between two opposite sides."""

from collections.abc import Iterable

import numpy as np
from dolfinx import fem

from ..grid.box import named_sides
from .meshes.cells import bounds
from .meshes.requirements import owned_values


def conditions_on_sides(u: fem.Function, sides: Iterable[str]) -> list[fem.DirichletBC]:
    """Fix the solution to the values of u on the named sides, such as "left". Collective."""
    box = bounds(u.function_space.mesh)
    points = u.function_space.tabulate_dof_coordinates()[:, box.dim - 1 :: -1]
    in_unit_box = (points - box.low) / box.size
    bcs = []
    for name in sides:
        axis, end = divmod(named_sides(box.dim)[name], 2)
        dofs = np.flatnonzero(np.abs(in_unit_box[:, axis] - end) < 1e-6)
        bcs.append(fem.dirichletbc(u, dofs.astype(np.int32)))
    return bcs


def discharge(flux: fem.Function, component: int) -> float:
    """Return the mean flux along an axis times the area of the box's cross-section. Collective.

    Args:
        flux: A piecewise constant vector field on a box of equal cells.
        component: 0, 1 or 2 for a flow along x, y or z.
    """
    mesh = flux.function_space.mesh
    box = bounds(mesh)
    total = mesh.comm.allreduce(owned_values(flux, "flux")[component :: box.dim].sum())
    mean = total / flux.function_space.dofmap.index_map.size_global
    return float(mean * box.size.prod() / box.size[::-1][component])
