"""Check that u_h satisfies the user's forms, as DOLFINx assembles them."""

import math

import numpy as np
import ufl
from dolfinx import fem

from ...runtime.arrays import Array, Mask
from ...runtime.diagnostics import IgnoredInputWarning, warn
from ...runtime.parallel import sum_over_ranks
from ..functions.dof_values import DofValues

__all__ = ["FormCheck", "assembled_load"]

_ROUGH = 1e-3
_SMOOTH = 1e-2
"""The largest misfits that pass for a solver's tolerance: in energy, and as work done on u_h."""
_SPIKE = 1e-5
"""The largest in energy that lies within one cell, where no solver would leave it."""


def _compiled(form: ufl.Form, nodal: DofValues) -> fem.Form:
    if "nhcsr_compiled" not in form._cache:
        form._cache["nhcsr_compiled"] = fem.form(form, dtype=nodal.cells.mesh.geometry.x.dtype.type)
    return form._cache["nhcsr_compiled"]


def _own_load(L: ufl.Form, nodal: DofValues) -> Array:
    b = np.zeros(len(nodal.of_dof), nodal.cells.mesh.geometry.x.dtype)
    if L.integrals():
        fem.assemble_vector(b, _compiled(L, nodal))  # type: ignore[arg-type]
    return b


def _on_nodes(nodal: DofValues, *parts: Array) -> Array:
    sums = [np.bincount(nodal.of_dof, part, math.prod(nodal.shape)) for part in parts]
    return sum_over_ranks(nodal.comm, np.reshape(sums, (-1, *nodal.shape)))


def assembled_load(L: ufl.Form, nodal: DofValues) -> Array:
    """Assemble a linear form on the coarse nodes. Collective."""
    return _on_nodes(nodal, _own_load(L, nodal))[0]


def _is_in_one_cell(squares: Array, dim: int) -> bool:
    corners = 2**dim
    largest = np.sort(squares, None)[-corners:]
    return squares.size > 16 * corners and bool(largest.sum() > 0.999 * squares.sum())


class FormCheck:
    """For one bilinear form or residual, whose matrix is kept until its data change. Collective."""

    def __init__(self, form: ufl.Form, nodal: DofValues) -> None:
        self._form = form
        self._nodal = nodal
        self._data: list[bytes] = []
        self._is_residual = len(form.arguments()) == 1
        self._names = "F= and bcs=" if self._is_residual else "a=, L= and bcs="
        self._lack = "F= lacks" if self._is_residual else "a= and L= lack"

    @property
    def sign(self) -> float:
        """-1 if the whole equation is negated, as the matrix of the last `load` shows."""
        return -1.0 if self._diagonal.max() <= 0 else 1.0

    def load(self, L: ufl.Form | None, u_h: fem.Function) -> Array:
        """Assemble the matrix, and return the load. For a residual, those of Newton's method."""
        nodal = self._nodal
        if not self._is_residual:
            self._assemble(self._form)
            return assembled_load(L if isinstance(L, ufl.Form) else ufl.Form([]), nodal)
        key = "nhcsr_jacobian", u_h.count()
        if key not in self._form._cache:
            self._form._cache[key] = ufl.derivative(self._form, u_h)
        self._assemble(self._form._cache[key])
        forces = self._K @ nodal.values(u_h).ravel()[nodal.of_dof]
        return _on_nodes(nodal, forces - _own_load(self._form, nodal))[0]

    def __call__(self, load: Array, u: Array, fixed: Mask, values: Array, floating: bool) -> None:
        """Raise ValueError unless the nodes' values u solve a with this load and conditions."""
        nodal = self._nodal
        at_dofs = u.ravel()[nodal.dof_nodes]
        rounding = np.finfo(nodal.cells.mesh.geometry.x.dtype).eps * np.abs(u).max()
        wrong = np.abs(values - u) * fixed
        if wrong.max() > _ROUGH * np.ptp(at_dofs) + 10 * rounding:
            raise ValueError(
                f"u_h does not have the values of bcs=: it is off by {wrong.max():.3g} at "
                f"{self._place(wrong)}. Were they changed after the solve?"
            )

        diagonal = np.abs(self._diagonal)
        varying = u - at_dofs.mean()
        own_forces = self._K @ varying.ravel()[nodal.of_dof]
        (forces,) = _on_nodes(nodal, own_forces)
        misfit = (forces + self._row_sums * (u - varying) - load) * ~fixed
        if floating:  # A solver takes out what no solution can balance.
            misfit -= misfit.sum() / len(nodal.dof_nodes) * (diagonal > 0)
        misfit[np.abs(misfit) <= 30 * rounding * diagonal] = 0
        energy = max(abs(np.vdot(varying, forces)), 1e-300)
        squares = np.divide(misfit**2, diagonal, out=np.zeros(u.shape), where=diagonal > 0)
        rough = math.sqrt(squares.sum() / energy)
        smooth = abs(np.vdot(misfit, varying)) / energy
        if rough <= _ROUGH and smooth <= _SMOOTH:
            if rough > _SPIKE and _is_in_one_cell(squares, nodal.box.dim):
                warn(
                    IgnoredInputWarning,
                    f"u_h has a small load at {self._place(squares)} that {self._lack}, and that "
                    "the result leaves out: pass it as point_sources=",
                )
            return
        inside = squares[~nodal.on_boundary()].sum()
        if inside < 0.01 * squares.sum():
            cause = "It is on the boundary: is a condition missing from bcs=, or a ds term from L=?"
        elif np.sort(squares, None)[-(3**nodal.box.dim) :].sum() > 0.99 * squares.sum():
            cause = (
                "It is at a few nodes. Pass a point source that was added to the vector as "
                "point_sources=, or put a source of one pixel into L."
            )
        else:
            cause = (
                "Pass the forms that u_h was solved with, before their data move on: in a time "
                "loop, correct u_h before it is copied to the old solution."
            )
        misfit_size = min(max(rough, smooth), 1e3)
        raise ValueError(
            f"u_h does not satisfy {self._names}: the misfit is {misfit_size:.2%} of its "
            f"energy norm, and largest at {self._place(squares)}. {cause}"
        )

    def _assemble(self, a: ufl.Form) -> None:
        data = [c.value.tobytes() for c in a.constants()]
        data += [w.x.array.tobytes() for w in a.coefficients()]
        if self._nodal.comm.allreduce(data != self._data or not data):
            size = len(self._nodal.of_dof)
            K = fem.assemble_matrix(_compiled(a, self._nodal)).to_scipy(ghosted=True)
            K = K[:size, :size].astype(float)
            # A residual's slope may be infinite where it is not, as a root's is at 0.
            K.data[~np.isfinite(K.data)] = 0
            self._diagonal, self._row_sums = _on_nodes(self._nodal, K.diagonal(), K @ np.ones(size))
            self._K = K
            self._data = data

    def _place(self, values: Array) -> str:
        at = self._nodal.places()[values.argmax()]
        x = self._nodal.box.coordinates(list(at[:, None]))
        return f"x = ({', '.join(f'{each.item():.4g}' for each in x)})"
