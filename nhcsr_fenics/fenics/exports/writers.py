"""The calls that export Functions. The name's ending chooses the format."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from mpi4py import MPI

import dolfinx
from dolfinx import fem
from numpy.typing import ArrayLike

from ...formats import xdmf_files
from ...runtime import checks
from ...runtime.interrupts import defer_interrupts, uninterrupted
from ...runtime.parallel import check_same_on_ranks, on_own_cores, package_comm, raise_collectively
from . import vtkhdf, xdmf
from .fields import mesh_of, sample_fields, sample_medium

__all__ = ["TimeSeries", "format_of", "write_xdmf"]

PathLike = str | os.PathLike[str]


@on_own_cores()
def write_xdmf(
    path: PathLike, u: fem.Function, *more_functions: fem.Function, A: ArrayLike | None = None
) -> None:
    """Write Functions on one mesh, and A's cell means, for ParaView or PyVista. Collective.

    Continuous Functions are written at the mesh's nodes, discontinuous ones at the cells'
    midpoints. A tensor has nine components. A name that is taken gets `_2`, `_3` and so on.

    Args:
        path: A .vtkhdf file, or an .xdmf file that gets an .h5 file beside it. Missing folders are
            made. An earlier export is replaced only once the new one is complete. An .h5 file that
            this package did not write, or that belongs to another export, is never replaced: ours
            then gets another name.
    """
    mesh = mesh_of(u)
    comm = package_comm(mesh.comm)
    with raise_collectively(comm):
        path = Path(path)
        form = format_of(path)
    check_same_on_ranks(comm, path=str(path.absolute()))
    with _undisturbed(comm):
        medium = sample_medium(mesh, A)
        reserved = [field.name for field in medium]
        fields = sample_fields(mesh, [u, *more_functions], reserved, form.BANNED)
        form.write(path, mesh, fields + medium)


class _Begun(NamedTuple):
    """A series that has steps."""

    series: xdmf.Series | vtkhdf.Series
    mesh: dolfinx.mesh.Mesh
    time: float
    reserved: list[str]


class TimeSeries:
    """An export that ParaView plays. It is complete after each `write`, so needs no closing.

    Args:
        path: A .vtkhdf file, which holds all steps. Or an .xdmf file: the mesh and A then go to an
            .h5 file beside it, and each step to a numbered one.
        A: Shown at every step, as in `write_xdmf`.
        append: Continue the series at `path`, if there is one, on the same mesh and any number of
            ranks. It keeps its own A. Otherwise the first `write` replaces what is there.
    """

    def __init__(self, path: PathLike, *, A: ArrayLike | None = None, append: bool = False) -> None:
        self._path = Path(path)
        self._format = format_of(self._path)
        self._A = A
        self._append = bool(append)
        self._begun: _Begun | None = None

    @on_own_cores()
    def write(self, t: float, u: fem.Function, *more_functions: fem.Function) -> None:
        """Add the Functions at time t. Times must rise, and the mesh must stay. Collective."""
        mesh = self._begun.mesh if self._begun else mesh_of(u)
        comm = package_comm(mesh.comm)
        with raise_collectively(comm):
            time = checks.real_array(t, "t").item()
        time = comm.bcast(time)
        check_same_on_ranks(comm, path=str(self._path.absolute()), append=self._append)
        with _undisturbed(comm):
            if self._begun is None and self._append and comm.bcast(self._path.exists()):
                self._begun = self._resume(mesh)
            if self._begun is None:
                self._begun = self._start(mesh, time, [u, *more_functions])
            else:
                self._begun = self._add(self._begun, time, [u, *more_functions])

    def _start(self, mesh: dolfinx.mesh.Mesh, time: float, functions: list[fem.Function]) -> _Begun:
        medium = sample_medium(mesh, self._A)
        reserved = [field.name for field in medium]
        series = self._format.Series(self._path, mesh)
        series.start(time, sample_fields(mesh, functions, reserved, self._format.BANNED), medium)
        return _Begun(series, mesh, time, reserved)

    def _resume(self, mesh: dolfinx.mesh.Mesh) -> _Begun:
        medium = sample_medium(mesh, self._A)
        series = self._format.Series(self._path, mesh)
        try:
            time, reserved = series.resume(medium)
        except ValueError as error:
            raise ValueError(f"cannot append to '{self._path}': {error}") from None
        return _Begun(series, mesh, time, reserved)

    def _add(self, begun: _Begun, time: float, functions: list[fem.Function]) -> _Begun:
        if time <= begun.time:
            raise ValueError(f"times must rise, but {time} follows {begun.time} in '{self._path}'")
        fields = sample_fields(begun.mesh, functions, begun.reserved, self._format.BANNED)
        try:
            begun.series.add(time, fields)
        except KeyboardInterrupt:
            # Only the file knows whether the step got in, so the next write goes on from that.
            self._begun = None
            self._append = True
            raise
        return begun._replace(time=time)


@contextlib.contextmanager
def _undisturbed(comm: MPI.Comm) -> Iterator[None]:
    """Keep a first Ctrl-C for the block's end. h5py's callbacks swallow one, as PETSc's do."""
    with defer_interrupts(comm), uninterrupted():
        yield


def format_of(path: Path) -> ModuleType:
    """Choose the format by a name's ending."""
    suffix = path.suffix.lower()
    if suffix in xdmf_files.SUFFIXES:
        return xdmf
    if suffix == ".vtkhdf":
        return vtkhdf
    raise ValueError(f"the output's name must end in .xdmf or .vtkhdf, not '{path.name}'")
