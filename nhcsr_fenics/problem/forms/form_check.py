"""Check that u_h satisfies the user's forms, as DOLFINx assembles them."""

import math

import numpy as np
import ufl
from dolfinx import fem

from ... import checks
from ...adapter.nodal_values import NodalValues
from ...grid.parallel import summed
from ...pixel import Array, Mask

__all__ = ["FormCheck", "assembled_load"]

_ROUGH = 1e-3
_SMOOTH = 1e-2
"""The largest misfits that pass for a solver's tolerance: in energy, and as work done on u_h."""
_SPIKE = 1e-5
"""The largest in energy that lies within one cell, where no solver would leave it."""


def _compiled(form: ufl.Form, nodal: NodalValues) -> fem.Form:
    if "nhcsr_compiled" not in form._cache:
        form._cache["nhcsr_compiled"] = fem.form(form, dtype=nodal.cells.mesh.geometry.x.dtype.type)
    return form._cache["nhcsr_compiled"]


def _own_load(L: ufl.Form, nodal: NodalValues) -> Array:
    b = np.zeros(len(nodal.of_dof), nodal.cells.mesh.geometry.x.dtype)
    if L.integrals():
        fem.assemble_vector(b, _compiled(L, nodal))  # type: ignore[arg-type]
    return b


def _on_lattice(nodal: NodalValues, *parts: Array) -> Array:
    sums = [np.bincount(nodal.of_dof, part, math.prod(nodal.shape)) for part in parts]
    return summed(nodal.comm, np.reshape(sums, (-1, *nodal.shape)))


def assembled_load(L: ufl.Form, nodal: NodalValues) -> Array:
    """Assemble a linear form on the coarse lattice. Collective."""
    return _on_lattice(nodal, _own_load(L, nodal))[0]


def _is_in_one_cell(squares: Array) -> bool:
    corners = 2**squares.ndim
    largest = np.partition(squares, -corners, None)[-corners:]
    return squares.size > 16 * corners and bool(largest.sum() > 0.999 * squares.sum())


class FormCheck:
    """For one bilinear form, whose matrix is kept until its data change. Collective."""

    def __init__(self, a: ufl.Form, nodal: NodalValues) -> None:
        self._form = _compiled(a, nodal)
        self._nodal = nodal
        self._data: list[bytes] = []
        self._a = a

    def __call__(self, load: Array, u: Array, fixed: Mask, values: Array, floating: bool) -> None:
        """Raise ValueError unless the lattice's values u solve a with this load and conditions."""
        nodal = self._nodal
        at_dofs = u.ravel()[nodal.dof_nodes]
        rounding = np.finfo(nodal.cells.mesh.geometry.x.dtype).eps * np.abs(u).max()
        wrong = np.abs(values - u) * fixed
        if wrong.max() > _ROUGH * np.ptp(at_dofs) + 10 * rounding:
            raise ValueError(
                f"u_h does not have the values of bcs=: it is off by {wrong.max():.3g} at "
                f"{self._place(wrong)}. Were they changed after the solve?"
            )

        self._assemble()
        diagonal = np.abs(self._diagonal)
        varying = u - at_dofs.mean()
        own_forces = self._K @ varying.ravel()[nodal.of_dof]
        (forces,) = _on_lattice(nodal, own_forces)
        misfit = (forces + self._row_sums * (u - varying) - load) * ~fixed
        if floating:  # A solver takes out what no solution can balance.
            misfit -= misfit.sum() / len(nodal.dof_nodes) * (diagonal > 0)
        misfit[np.abs(misfit) <= 30 * rounding * diagonal] = 0
        energy = max(abs(np.vdot(varying, forces)), 1e-300)
        squares = np.divide(misfit**2, diagonal, out=np.zeros(u.shape), where=diagonal > 0)
        rough = math.sqrt(squares.sum() / energy)
        smooth = abs(np.vdot(misfit, varying)) / energy
        if rough <= _ROUGH and smooth <= _SMOOTH:
            if rough > _SPIKE and _is_in_one_cell(squares):
                checks.warn(
                    f"u_h has a small load at {self._place(squares)} that a= and L= lack, and that "
                    "the result leaves out: pass it as point_sources="
                )
            return
        inside = squares[(slice(1, -1),) * u.ndim].sum()
        if inside < 0.01 * squares.sum():
            cause = "It is on the boundary: is a condition missing from bcs=, or a ds term from L=?"
        elif np.sort(squares, None)[-(3**u.ndim) :].sum() > 0.99 * squares.sum():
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
            f"u_h does not satisfy a=, L= and bcs=: the misfit is {misfit_size:.2%} of its "
            f"energy norm, and largest at {self._place(squares)}. {cause}"
        )

    def _assemble(self) -> None:
        data = [c.value.tobytes() for c in self._a.constants()]
        data += [w.x.array.tobytes() for w in self._a.coefficients()]
        if self._nodal.comm.allreduce(data != self._data or not data):
            size = len(self._nodal.of_dof)
            K = fem.assemble_matrix(self._form).to_scipy(ghosted=True)[:size, :size].astype(float)
            self._diagonal, self._row_sums = _on_lattice(
                self._nodal, K.diagonal(), K @ np.ones(size)
            )
            self._K = K
            self._data = data

    def _place(self, values: Array) -> str:
        index = np.unravel_index(values.argmax(), values.shape)
        at = np.divide(index, np.subtract(values.shape, 1))
        x = self._nodal.box.coordinates(list(at[:, None]))
        return f"x = ({', '.join(f'{each.item():.4g}' for each in x)})"
