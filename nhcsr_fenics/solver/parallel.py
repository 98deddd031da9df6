"""What keeps ranks in step: shared errors, agreed arguments, and rows split into strips."""

import contextlib
import functools
import os
import pickle
import zlib
from collections.abc import Iterable, Iterator

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import checks
from ..pixel import Array

__all__ = ["Strips", "agree", "own_comm", "place_on_node", "shared_image", "summed", "together"]

_comms: dict[tuple[int, ...], MPI.Intracomm] = {}


def own_comm(comm: MPI.Comm) -> MPI.Intracomm:
    """This package's one communicator over the ranks of `comm`. Collective.

    It outlives the user's meshes, and MPICH has only about 2,000 communicators to give.
    """
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be an MPI communicator, not {type(comm).__name__}")
    group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    ranks = tuple(group.Translate_ranks(None, world))
    group.Free()
    world.Free()
    if ranks not in _comms:
        _comms[ranks] = MPI.Intracomm(comm.Dup())
    return _comms[ranks]


@functools.cache
def place_on_node() -> tuple[int, int]:
    """This process's index among the ranks on its machine, and their number.

    The launcher knows this for the whole job, also where a call is on a sub-communicator.
    """
    for index, count in (
        ("MPI_LOCALRANKID", "MPI_LOCALNRANKS"),
        ("OMPI_COMM_WORLD_LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),
        ("SLURM_LOCALID", "SLURM_NTASKS_PER_NODE"),
    ):
        if index in os.environ and count in os.environ:
            return int(os.environ[index]), int(os.environ[count])
    return MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size


@contextlib.contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    try:
        yield
    except Exception as error:
        try:
            copy = pickle.loads(pickle.dumps(error))
        except Exception:
            copy = RuntimeError(f"{type(error).__name__}: {error}")
        comm.allgather(copy)
        raise
    for rank, other in enumerate(comm.allgather(None) if comm.size > 1 else ()):
        if other is not None:
            other.add_note(f"Raised on rank {rank}.")
            raise other


def agree(comm: MPI.Comm, **arguments: object) -> None:
    """Raise unless every rank was given the same arguments. Collective."""
    if comm.size == 1:
        return
    mine = {
        name: (value.shape, zlib.crc32(value.ravel().data))
        if isinstance(value, np.ndarray)
        else value
        for name, value in arguments.items()
    }
    first, *others = comm.allgather(mine)
    for rank, other in enumerate(others, 1):
        for name in first:
            if other[name] != first[name]:
                raise ValueError(
                    f"{name} differs between ranks 0 and {rank}: every rank must pass the same "
                    "(seed random data alike, or broadcast it)"
                )


def shared_image(comm: MPI.Comm, values: ArrayLike) -> Array:
    """The checked coefficient A, the same on every rank. Collective."""
    with together(comm):
        A = checks.image(values)
    agree(comm, A=A)
    return A


def summed(comm: MPI.Comm, values: NDArray) -> Array:
    """The sum over all ranks, in float64. Collective."""
    total = np.ascontiguousarray(values, np.float64)
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


class Strips:
    """Rows of cells dealt out in order. Ranks with no rows come last.

    A rank owns the row of nodes below each of its rows of cells, and the top rank also the last.

    Attributes:
        offsets: The first row of cells of each rank, and then the number of rows.
        node_offsets: The same for rows of nodes.
        neighbours: Each one's rank, a field's last row towards it, and the row beyond. Their order
            pairs the ranks off.
    """

    def __init__(self, comm: MPI.Intracomm, counts: NDArray[np.int64]) -> None:
        self.comm, self.counts = comm, counts
        self.offsets = np.concatenate([[0], np.cumsum(counts)])
        self.total = int(self.offsets[-1])
        self.node_offsets = self.offsets + (self.offsets == self.total)
        rank, active = comm.rank, np.count_nonzero(counts)
        self.start, self.stop = int(self.offsets[rank]), int(self.offsets[rank + 1])
        self.owned = int(self.node_offsets[rank + 1] - self.node_offsets[rank])
        self.below = rank - 1 if 0 < rank < active else MPI.PROC_NULL
        self.above = rank + 1 if rank + 1 < active else MPI.PROC_NULL
        both = [(self.above, -2, -1), (self.below, 1, 0)][:: -1 if rank % 2 else 1]
        self.neighbours = [entry for entry in both if entry[0] != MPI.PROC_NULL]

    @staticmethod
    def of(comm: MPI.Intracomm, counts: Iterable[int]) -> "Strips":
        """The one object for these counts of rows, so that it can be the key of other caches."""
        return _strips(comm.py2f(), tuple(counts))

    @staticmethod
    def even(comm: MPI.Intracomm, rows: int) -> "Strips":
        each, rest = divmod(rows, comm.size)
        return Strips.of(comm, (each + (rank < rest) for rank in range(comm.size)))

    @property
    def nodes(self) -> slice:
        """This rank's rows of nodes."""
        return slice(self.start, self.start + self.owned)

    def pass_up(self, send: Array, receive: Array) -> None:
        """Send to the rank above and receive from the one below, where there are such."""
        if self.comm.size > 1:
            self.comm.Sendrecv(send, self.above, 0, receive, self.below, 0)

    def pass_down(self, send: Array, receive: Array) -> None:
        if self.comm.size > 1:
            self.comm.Sendrecv(send, self.below, 0, receive, self.above, 0)

    def fetch(self, owned: Array, wanted: NDArray[np.int64]) -> Array:
        """Any range of rows of nodes, from their owners. Collective.

        Args:
            owned: This rank's rows, `[y, x]`.
            wanted: The start and stop that each rank asks for, `[rank, 2]`.
        """
        rank, width = self.comm.rank, owned.shape[1]
        have = self.node_offsets[rank : rank + 2]
        send = (wanted.clip(*have) - have[0]) * width
        receive = (self.node_offsets.clip(*wanted[rank]) - wanted[rank, 0]) * width
        rows = np.empty((wanted[rank, 1] - wanted[rank, 0], width))
        # Sends must not overlap, and two ranks may want one row, so each gets a copy.
        flat = np.ascontiguousarray(owned).ravel()
        outgoing = np.concatenate([flat[first:last] for first, last in send])
        self.comm.Alltoallv((outgoing, send[:, 1] - send[:, 0]), (rows, np.diff(receive)))
        return rows

    def gather(self, owned: Array, out: Array | None = None) -> Array:
        """All rows of nodes on every rank. Only for the pixel grid and coarser. Collective."""
        rows = np.empty((self.total + 1, owned.shape[1])) if out is None else out
        counts = (self.node_offsets[1:] - self.node_offsets[:-1]) * owned.shape[1]
        self.comm.Allgatherv(np.ascontiguousarray(owned), (rows, counts))
        return rows


@functools.lru_cache(maxsize=256)
def _strips(handle: int, counts: tuple[int, ...]) -> Strips:
    return Strips(MPI.Intracomm(MPI.Comm.f2py(handle)), np.array(counts))
