"""Check that u_h satisfies the user's forms, as DOLFINx assembles them."""

import math

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from ...adapter.nodal_values import NodalValues
from ...grid.parallel import summed
from ...pixel import Array

__all__ = ["FormCheck", "assembled_load"]

_ROUGH, _SMOOTH = 1e-3, 1e-2
"""The largest misfits that pass for a solver's tolerance: in energy, and as work done on u_h."""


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
    """A linear form on the coarse lattice. Collective."""
    return _on_lattice(nodal, _own_load(L, nodal))[0]


class FormCheck:
    """For one bilinear form, whose matrix is kept until its data change. Collective."""

    def __init__(self, a: ufl.Form, nodal: NodalValues) -> None:
        self._form, self._nodal = _compiled(a, nodal), nodal
        self._data: list[bytes] = []
        self._a = a

    def __call__(
        self, L: ufl.Form, u: Array, fixed: NDArray[np.bool_], values: Array, floating: bool
    ) -> None:
        """Raise ValueError unless the lattice's values u solve the forms with these conditions."""
        nodal, size = self._nodal, len(self._nodal.of_dof)
        data = [c.value.tobytes() for c in self._a.constants()]
        data += [w.x.array.tobytes() for w in self._a.coefficients()]
        if nodal.comm.allreduce(data != self._data or not data):
            self._K = (
                fem.assemble_matrix(self._form).to_scipy(ghosted=True)[:size, :size].astype(float)
            )
            self._data = data
            self._diagonal, self._sums = _on_lattice(
                nodal, self._K.diagonal(), self._K @ np.ones(size)
            )
        epsilon = np.finfo(nodal.cells.mesh.geometry.x.dtype).eps
        diagonal, varying = np.abs(self._diagonal), u - u.ravel()[nodal.dof_nodes].mean()
        forces, load = _on_lattice(
            nodal, self._K @ varying.ravel()[nodal.of_dof], _own_load(L, nodal)
        )
        misfit = (forces + self._sums * (u - varying) - load) * ~fixed

        wrong = np.abs(values - u) * fixed
        if (
            wrong.max()
            > _ROUGH * np.ptp(u.ravel()[nodal.dof_nodes]) + 10 * epsilon * np.abs(u).max()
        ):
            raise ValueError(
                f"u_h does not have the values of bcs=: it is off by {wrong.max():.3g} at "
                f"{self._place(wrong)}. Were they changed after the solve?"
            )
        if floating:  # A solver takes out what no solution can balance.
            misfit -= misfit.sum() / len(nodal.dof_nodes) * (diagonal > 0)
        misfit[np.abs(misfit) <= 30 * epsilon * diagonal * np.abs(u).max()] = 0
        energy = max(abs(np.vdot(varying, forces)), 1e-300)
        shares = np.divide(misfit**2, diagonal, out=np.zeros(u.shape), where=diagonal > 0)
        rough, smooth = math.sqrt(shares.sum() / energy), abs(np.vdot(misfit, varying)) / energy
        if rough <= _ROUGH and smooth <= _SMOOTH:
            return
        inside = shares[(slice(1, -1),) * u.ndim].sum()
        if inside < 0.01 * shares.sum():
            cause = "It is on the boundary: is a condition missing from bcs=, or a ds term from L=?"
        elif np.sort(shares, None)[-(3**u.ndim) :].sum() > 0.99 * shares.sum():
            cause = (
                "It is at a few nodes. A point source that was added to the vector has no fine "
                "solution: put a source of one pixel into L instead, through replace=."
            )
        else:
            cause = (
                "Pass the forms that u_h was solved with, before their data move on: in a time "
                "loop, correct u_h before it is copied to the old solution."
            )
        misfit_size = min(max(rough, smooth), 1e3)
        raise ValueError(
            f"u_h does not satisfy a=, L= and bcs=: the misfit is {misfit_size:.2%} of its "
            f"energy norm, and largest at {self._place(shares)}. {cause}"
        )

    def _place(self, values: Array) -> str:
        box, index = self._nodal.box, np.unravel_index(values.argmax(), values.shape)
        x = box.low + box.size * np.divide(index, np.subtract(values.shape, 1))[::-1]
        return f"x = ({', '.join(f'{each:.4g}' for each in x)})"
