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
    """Write Functions on one mesh to a `.vtkhdf` or an `.xdmf` file, for ParaView or PyVista.

    A continuous Function of any degree is written at the nodes of the mesh's geometry. A
    discontinuous Function or a flux is written at the midpoints of the cells. All values are in
    double precision. A vector gets 3 components, and a tensor gets 9 in the order xx, xy, xz, yx
    and so on. In 2D, the components with z are 0.

    Each field has the name of its Function, with `_2`, `_3` and so on appended if that name is
    taken. A character that is not printable becomes `_`, and so do `/` and `.` in a `.vtkhdf` file.

    The call is collective: under MPI, all ranks must make it. They write their parts into one file
    in turn, so they need a shared file system.

    Args:
        path: The file, whose ending chooses the format. A `.vtkhdf` file holds everything. An
            `.xdmf` or `.xmf` file gets an `.h5` file of the same name, which must stay beside it.
            If that name belongs to a file of yours or to another export, `name_2.h5` is written
            instead. Missing folders are made.
        u: A Lagrange Function of scalars, vectors or tensors, or a flux.
        *more_functions: Further Functions on the same mesh.
        A: An image or a `Scan`, whose mean over each cell is written as the field `A`. On the mesh
            of a result, an array spans the domain of the problem that was solved, even if `V=`
            covered only a part of it. By default no image is written.

    Raises:
        TypeError: If an argument has the wrong type.
        ValueError: If the file's ending is unknown, or if the Functions are on different meshes.
        OSError: If the file cannot be written.

    Note:
        A write that fails, is interrupted or is killed leaves either the old export or the new one.
        A first Ctrl-C takes effect when the write is done. Programs that write to one path at the
        same time take turns, if the file system has locks. A killed program can leave hidden files
        in the folder, whose names are a dot and 16 hexadecimal digits.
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
    """A file with many time steps, which ParaView can play.

    Call `write` once for each step. The series is complete after each `write`, so it needs no
    closing. The mesh and A are stored only once. Fields are written and named as in `write_xdmf`.

    Args:
        path: The file, whose ending chooses the format. A `.vtkhdf` file holds all steps. An
            `.xdmf` or `.xmf` file gets one `.h5` file for the mesh and A and a numbered one for
            each step, which must stay beside it. A relative path starts from the working folder at
            the time when the `TimeSeries` is made.
        A: An image or a `Scan`, whose mean over each cell is shown at every step. By default no
            image is written.
        append: With True, continue the series at `path` if there is one. The mesh must be the same,
            but its numbering and the number of ranks may differ. The series keeps its A, so you may
            leave `A` out, and another A is refused. With False, which is the default, the first
            `write` replaces what is at the path.

    Raises:
        ValueError: If the file's ending is unknown.

    Note:
        If the disk fills up or the program is killed, all earlier steps still open and the series
        can be continued. The last step is there either whole or not at all. The files are not
        forced to the disk, so a power failure can still damage them. So can a kill within the
        microseconds in which the system writes the series' metadata.

        The second step of a `.vtkhdf` series on a box in equal cells is added to a copy of the
        file, which briefly needs room for both.
    """

    def __init__(self, path: PathLike, *, A: ArrayLike | None = None, append: bool = False) -> None:
        self._path = Path(path).absolute()
        self._writer_class = format_of(self._path)
        self._A = A
        self._append = bool(append)
        self._writer: Writer | None = None  # None until the series has been started or resumed.

    @on_own_cores()
    def write(self, t: float, u: fem.Function, *more_functions: fem.Function) -> None:
        """Add one time step to the series.

        The call is collective: under MPI, all ranks must make it. All steps of a `.vtkhdf` series
        must have the same fields, of at most 4 GiB each. In an `.xdmf` series, the fields may
        change from step to step.

        Args:
            t: The step's time. It must be later than that of the step before, also after a restart,
                so skip the steps that you compute again.
            u: A Lagrange Function or a flux. All steps must be on the same mesh.
            *more_functions: Further Functions on that mesh.

        Raises:
            ValueError: If the time does not rise, or if the mesh, the fields or A do not match
                those of the series.
            RuntimeError: If another `TimeSeries`, `write_xdmf` or another program has changed the
                file since the last `write`. Nothing is written then.
            OSError: If the file cannot be written.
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
