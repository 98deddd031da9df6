"""Check that u_h satisfies the user's forms, as DOLFINx assembles them on the coarse mesh.

The fine solve uses only the forms. If u_h solves another problem, say with a load that was added
to the vector by hand, the result would be silently wrong without this check.
"""

import math

import numpy as np
import ufl
from dolfinx import fem

from ...grid.points import Points
from ...runtime.arrays import Array, Mask
from ...runtime.diagnostics import IgnoredInputWarning, warn
from ...runtime.parallel import sum_over_ranks
from ..functions.dof_values import DofValues

_ROUGH_MISFIT_RTOL = 1e-3
"""The largest residual that passes for a solver's tolerance, relative to u_h's energy norm.

The residual is measured with the inverse diagonal of K, which suits one that oscillates.
"""
_SMOOTH_MISFIT_RTOL = 1e-2
"""The same for a smooth residual, measured as the work that it does on u_h."""
_ONE_CELL_MISFIT_RTOL = 1e-5
"""The same as the first for a residual within one cell, which no iterative solver would leave."""


def assembled_load(L: ufl.Form | None, nodal: DofValues) -> Array:
    """Assemble a linear form into an array over all coarse nodes. Collective."""
    return _summed_on_nodes(nodal, _local_load(L, nodal))[0]


class FormCheck:
    """Checks coarse solutions against one bilinear form, or one residual. Collective.

    Call `assemble` first, and then `check`. The matrix is assembled again only if a Constant or
    a Function in the form has changed.

    Attributes:
        sign: -1 if the user has negated the whole equation, as the last matrix shows, and else 1.
    """

    def __init__(self, form: ufl.Form, nodal: DofValues) -> None:
        self._form = form
        self._nodal = nodal
        self._assembled_data: list[bytes] = []
        self._is_residual = len(form.arguments()) == 1

    def assemble(self, L: ufl.Form | None, u_h: fem.Function) -> Array:
        """Assemble the matrix K, and return the load b of K u_h = b over the coarse nodes.

        For a residual F, K is the Jacobian at u_h and b = K u_h - F(u_h), as in Newton's method.
        """
        nodal = self._nodal
        if not self._is_residual:
            self._assemble_matrix(self._form)
            return assembled_load(L, nodal)
        key = "nhcsr_jacobian", u_h.count()
        if key not in self._form._cache:
            self._form._cache[key] = ufl.derivative(self._form, u_h)
        self._assemble_matrix(self._form._cache[key])
        forces = self._K @ nodal.values(u_h).ravel()[nodal.of_dof]
        return _summed_on_nodes(nodal, forces - _local_load(self._form, nodal))[0]

    def check_level_is_fixed(self, conditions: Array) -> None:
        """Raise a ValueError if only u_h can give the level of u, for a call that has no u_h."""
        if not self._fixes_level(~np.isnan(conditions)):
            raise ValueError(
                "u_h cannot be None here: u is prescribed nowhere, and there is no reaction or "
                "Robin term, so only u_h fixes the level of u"
            )

    def check_with_wells(
        self, load: Array, u: Array, conditions: Array, wells: Points | None
    ) -> None:
        """Do as `check`, for a u_h that may have been solved with the point sources or without.

        Args:
            load, u, conditions: As in `check`.
            wells: The point sources, if there are any.
        """
        try:
            self.check(load, u, conditions)
        except ValueError:
            if wells is None:
                raise
            self.check(load + self._nodal.point_load(wells), u, conditions)

    def check(self, load: Array, u: Array, conditions: Array) -> None:
        """Raise a ValueError that names the likely cause, unless K u = load.

        Args:
            load, u: Arrays over the coarse nodes.
            conditions: `[condition, *nodes]`: the Dirichlet values, and NaN at free nodes.
        """
        nodal = self._nodal
        fixed, prescribed = nodal.prescribed(conditions)
        at_dofs = u.ravel()[nodal.dof_nodes]
        rounding = np.finfo(nodal.x.dtype).eps * np.abs(u).max()
        deviation = np.abs(prescribed - u) * fixed
        if deviation.max() > _ROUGH_MISFIT_RTOL * np.ptp(at_dofs) + 10 * rounding:
            raise ValueError(
                f"u_h does not have the values of bcs=: it is off by {deviation.max():.3g} at "
                f"{self._place_of_largest(deviation)}. Were they changed after the solve?"
            )

        # The mean of u is taken out, so that a large offset adds neither rounding nor energy.
        diagonal = np.abs(self._diagonal)
        varying = u - at_dofs.mean()
        (forces,) = _summed_on_nodes(nodal, self._K @ varying.ravel()[nodal.of_dof])
        residual = (forces + self._row_sums * (u - varying) - load) * ~fixed
        if not self._fixes_level(fixed):
            # A solver removes the part of the load that lies in the null space.
            residual -= residual.sum() / len(nodal.dof_nodes) * (diagonal > 0)
        residual[np.abs(residual) <= 30 * rounding * diagonal] = 0
        energy = max(abs(np.vdot(varying, forces)), 1e-300)
        squares = np.divide(residual**2, diagonal, out=np.zeros(u.shape), where=diagonal > 0)
        rough = math.sqrt(squares.sum() / energy)
        smooth = abs(np.vdot(residual, varying)) / energy
        if not (rough <= _ROUGH_MISFIT_RTOL and smooth <= _SMOOTH_MISFIT_RTOL):
            raise ValueError(
                f"u_h does not satisfy {'F=' if self._is_residual else 'a=, L='} and bcs=: the "
                f"misfit is {min(max(rough, smooth), 1e3):.2%} of its energy norm, and largest at "
                f"{self._place_of_largest(squares)}. {self._likely_cause(squares)}"
            )
        corners = 2**nodal.box.dim
        is_visible = rough > _ONE_CELL_MISFIT_RTOL and squares.size > 16 * corners
        if is_visible and _share_of_largest(squares, corners) > 0.999:
            warn(
                IgnoredInputWarning,
                f"u_h has a small load at {self._place_of_largest(squares)} that "
                f"{'F= lacks' if self._is_residual else 'a= and L= lack'}, so the result leaves it "
                "out: pass it as point_sources=",
            )

    def _fixes_level(self, fixed: Mask) -> bool:
        """Tell whether there are Dirichlet nodes, or K has a term that acts on a constant."""
        rounding = 100 * np.finfo(self._nodal.x.dtype).eps * np.abs(self._diagonal)
        return bool(fixed.any() or (np.abs(self._row_sums) > rounding).any())

    def _likely_cause(self, squares: Array) -> str:
        """Guess the user's mistake from where the squares of the residual are large."""
        if squares[~self._nodal.on_boundary()].sum() < 0.01 * squares.sum():
            return "It is on the boundary: is a condition missing from bcs=, or a ds term from L=?"
        if _share_of_largest(squares, 3**self._nodal.box.dim) > 0.99:
            return (
                "It is at a few nodes. Pass a point source that was added to the vector as "
                "point_sources=, or put a source of one pixel into L."
            )
        return (
            "Pass the forms that u_h was solved with, before you change their data: in a time "
            "loop, correct u_h before it is copied to the old solution."
        )

    def _assemble_matrix(self, a: ufl.Form) -> None:
        """Assemble this rank's part of K, unless no rank's data have changed."""
        nodal = self._nodal
        data = [constant.value.tobytes() for constant in a.constants()]
        data += [function.x.array.tobytes() for function in a.coefficients()]
        if nodal.comm.allreduce(data != self._assembled_data or not data):
            size = len(nodal.of_dof)
            K = fem.assemble_matrix(_compiled(a, nodal)).to_scipy(ghosted=True)
            K = K[:size, :size].astype(float)
            # A Jacobian can be infinite where its residual is finite, as for sqrt(u) at u = 0.
            K.data[~np.isfinite(K.data)] = 0
            self._diagonal, self._row_sums = _summed_on_nodes(
                nodal, K.diagonal(), K @ np.ones(size)
            )
            self.sign = -1.0 if self._diagonal.max() <= 0 else 1.0
            self._K = K
            self._assembled_data = data

    def _place_of_largest(self, values: Array) -> str:
        """Give the user's coordinates of the node with the largest value, for a message."""
        in_unit_box = self._nodal.places()[values.argmax()]
        x = self._nodal.box.coordinates(list(in_unit_box[:, None]))
        return f"x = ({', '.join(f'{coordinate.item():.4g}' for coordinate in x)})"


def _compiled(form: ufl.Form, nodal: DofValues) -> fem.Form:
    """Compile a form in the precision of the mesh, and cache the result on the form."""
    if "nhcsr_compiled" not in form._cache:
        form._cache["nhcsr_compiled"] = fem.form(form, dtype=nodal.x.dtype.type)
    return form._cache["nhcsr_compiled"]


def _local_load(L: ufl.Form | None, nodal: DofValues) -> Array:
    """Assemble a linear form over this rank's cells, as `[local dof]` with the ghosts last."""
    load = np.zeros(len(nodal.of_dof), nodal.x.dtype)
    if isinstance(L, ufl.Form) and L.integrals():  # A zero load may also be the number 0.
        fem.assemble_vector(load, _compiled(L, nodal))  # type: ignore[arg-type]
    return load


def _summed_on_nodes(nodal: DofValues, *vectors: Array) -> Array:
    """Add up all ranks' vectors `[local dof]` into one array `[vector, *nodes]`. Collective."""
    sums = [np.bincount(nodal.of_dof, vector, math.prod(nodal.shape)) for vector in vectors]
    return sum_over_ranks(nodal.comm, np.reshape(sums, (-1, *nodal.shape)))


def _share_of_largest(values: Array, count: int) -> float:
    """Return the share that the `count` largest values have in the sum of all."""
    return float(np.sort(values, None)[-count:].sum()) / max(float(values.sum()), 1e-300)
