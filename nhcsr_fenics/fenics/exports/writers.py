"""The public calls that export Functions. The ending of the file's name chooses the format.

Both calls hold a first Ctrl-C back until the write is done, as h5py's callbacks may swallow it.
"""

import os
from pathlib import Path

from dolfinx import fem
from numpy.typing import ArrayLike

from ...formats import xdmf_files
from ...formats.files import on_rank_zero
from ...formats.lock import sole_writer
from ...runtime import checks
from ...runtime.interrupts import defer_interrupts, uninterrupted
from ...runtime.parallel import check_same_on_ranks, on_own_cores, package_comm, raise_collectively
from .fields import SampledField, mesh_of, sample_fields, sample_medium
from .vtkhdf import VtkhdfWriter
from .xdmf import XdmfWriter

PathLike = str | os.PathLike[str]
Writer = XdmfWriter | VtkhdfWriter


@on_own_cores()
def write_xdmf(
    path: PathLike, u: fem.Function, *more_functions: fem.Function, A: ArrayLike | None = None
) -> None:
    """Write Functions on one mesh to a file for ParaView or PyVista. The call is collective.

    Continuous Functions are written at the mesh's nodes, and discontinuous ones at the cells'
    midpoints. A tensor has nine components. A field has its Function's name, with `_2`, `_3` and
    so on appended if that name is taken.

    Args:
        path: A .vtkhdf file, or an .xdmf file, which gets an .h5 file beside it. Missing folders
            are made. An earlier export is replaced only once the new one is complete. An .h5 file
            that this package did not write, or that belongs to another export, is never replaced:
            the new .h5 file then gets another name.
        u: A Lagrange Function of scalars, vectors or tensors, or a flux.
        more_functions: Further Functions on the same mesh.
        A: An image, whose mean over each cell is written as the field "A".
    """
    mesh = mesh_of(u)
    comm = package_comm(mesh.comm)
    with raise_collectively(comm):
        path = Path(path).absolute()
        writer_class = format_of(path)
    with defer_interrupts(comm), uninterrupted():
        medium = sample_medium(mesh, A)
        taken = [field.name for field in medium]
        fields = sample_fields(mesh, [u, *more_functions], taken, writer_class.BANNED_IN_NAMES)
        with sole_writer(comm, path):
            writer_class(path, mesh).write(fields + medium)


class TimeSeries:
    """An export with many time steps, which ParaView can play.

    The series is complete after each `write`, so it needs no closing. A program that is killed
    during a `write` leaves the earlier steps whole. A series has one writer: once another
    `TimeSeries` or program has written to the path, this one raises an error and writes nothing.

    Args:
        path: A .vtkhdf file, which holds all steps. Or an .xdmf file: the mesh and A then go to an
            .h5 file beside it, and each step to a numbered one. A relative path starts from the
            working folder at the time of this call.
        A: An image that is shown at every step, as in `write_xdmf`.
        append: Continue the series at `path`, if there is one, on the same mesh and any number of
            ranks. That series keeps its own A. Otherwise the first `write` replaces what is there.
    """

    def __init__(self, path: PathLike, *, A: ArrayLike | None = None, append: bool = False) -> None:
        self._path = Path(path).absolute()
        self._writer_class = format_of(self._path)
        self._A = A
        self._append = bool(append)
        self._writer: Writer | None = None  # None until the series has been started or resumed.

    @on_own_cores()
    def write(self, t: float, u: fem.Function, *more_functions: fem.Function) -> None:
        """Add a time step. The call is collective.

        Args:
            t: The step's time, which must be later than that of the step before.
            u: A Function, as in `write_xdmf`. All steps must be on the same mesh.
            more_functions: Further Functions on that mesh.

        Raises:
            RuntimeError: If something else has changed the series since the last `write`.
        """
        mesh = self._writer.mesh if self._writer else mesh_of(u)
        comm = package_comm(mesh.comm)
        with raise_collectively(comm):
            time = checks.real_array(t, "t").item()
        time = comm.bcast(time)
        check_same_on_ranks(comm, append=self._append)
        functions = [u, *more_functions]
        with defer_interrupts(comm), uninterrupted(), sole_writer(comm, self._path):
            if self._writer is None:
                writer = self._writer_class(self._path, mesh)
                medium = sample_medium(mesh, self._A)
                if self._append and on_rank_zero(comm, self._path.exists):
                    self._resume(writer, medium)
                else:
                    self._start(writer, time, functions, medium)
                    return
            self._add(time, functions)

    def _start(
        self, writer: Writer, time: float, functions: list[fem.Function], medium: list[SampledField]
    ) -> None:
        """Replace what is at the path by a series of one step."""
        self._constant_names = [field.name for field in medium]
        fields = sample_fields(writer.mesh, functions, self._constant_names, writer.BANNED_IN_NAMES)
        writer.start(time, fields, medium)
        self._last_time = time
        self._writer = writer

    def _resume(self, writer: Writer, medium: list[SampledField]) -> None:
        """Take over the series that is at the path."""
        try:
            self._last_time, self._constant_names = writer.resume(medium)
        except ValueError as error:
            raise ValueError(f"cannot append to '{self._path}': {error}") from None
        self._writer = writer

    def _add(self, time: float, functions: list[fem.Function]) -> None:
        """Append a step to the series that has been started or resumed."""
        writer = self._writer
        assert writer is not None
        if not on_rank_zero(writer.comm, _is_unchanged, writer):
            raise RuntimeError(
                f"'{self._path}' has been changed or removed since this TimeSeries last wrote to "
                "it: give each writer a path of its own, or make a new TimeSeries with append=True"
            )
        if time <= self._last_time:
            times = f"{time} follows {self._last_time}"
            raise ValueError(f"times must rise, but {times} in '{self._path}'")
        fields = sample_fields(writer.mesh, functions, self._constant_names, writer.BANNED_IN_NAMES)
        try:
            writer.add(time, fields)
            self._last_time = time
        except KeyboardInterrupt:
            # Only the file knows whether the step got in, so the next write resumes from the file.
            self._writer = None
            self._append = True
            raise


def format_of(path: Path) -> type[Writer]:
    """Return the class that writes the format which a path's ending stands for."""
    if path.suffix.lower() in xdmf_files.SUFFIXES:
        return XdmfWriter
    if path.suffix.lower() == ".vtkhdf":
        return VtkhdfWriter
    raise ValueError(f"the output's name must end in .xdmf or .vtkhdf, not '{path.name}'")


def _is_unchanged(writer: Writer) -> bool:
    """Tell whether the series on the disk is as a writer left it."""
    try:
        return writer.is_unchanged()
    except (FileNotFoundError, ValueError):
        return False
