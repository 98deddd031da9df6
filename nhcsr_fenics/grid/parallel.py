"""What keeps ranks in step: shared errors, agreed arguments, and rows split into strips."""

import contextlib
import functools
import math
import os
import pickle
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import checks
from ..image import Image
from ..pixel import Array

__all__ = [
    "Strips",
    "agree",
    "fingerprint",
    "own_comm",
    "place_on_node",
    "shared_image",
    "summed",
    "together",
]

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


def place_on_node(environment: Mapping[str, str] = os.environ) -> tuple[int, int]:
    """This process's index among the ranks on its machine, and their number.

    The launcher knows this for the whole job, also where a call is on a sub-communicator.
    """
    for index, count in (
        ("MPI_LOCALRANKID", "MPI_LOCALNRANKS"),
        ("OMPI_COMM_WORLD_LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),
        ("PALS_LOCAL_RANKID", "PALS_LOCAL_SIZE"),
    ):
        if index in environment and count in environment:
            return int(environment[index]), int(environment[count])
    tasks = environment.get("SLURM_STEP_TASKS_PER_NODE") or environment.get("SLURM_TASKS_PER_NODE")
    if tasks and "SLURM_LOCALID" in environment:
        # As in "4(x2),3", for two nodes with four tasks and one with three.
        runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", tasks)
        counts = [int(each) for each, nodes in runs for _ in range(int(nodes or 1))]
        return int(environment["SLURM_LOCALID"]), counts[int(environment.get("SLURM_NODEID", 0))]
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


def fingerprint(values: NDArray | Image) -> tuple[tuple[int, ...], int]:
    """The shape and a checksum."""
    checksum = 0
    for part in values.parts() if isinstance(values, Image) else [values]:
        checksum = zlib.crc32(part.ravel().data, checksum)
    return values.shape, checksum


def agree(comm: MPI.Comm, **arguments: object) -> None:
    """Raise unless every rank was given the same arguments. Collective."""
    if comm.size == 1:
        return
    mine = {
        name: fingerprint(value) if isinstance(value, np.ndarray | Image) else value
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


def shared_image(comm: MPI.Comm, values: ArrayLike) -> Image:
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

    def split(self, count: int) -> "Strips":
        """The same ground, with each row divided into that many."""
        return Strips.of(self.comm, self.counts * count)

    @property
    def rows(self) -> range:
        """This rank's rows of cells."""
        return range(self.start, self.stop)

    @property
    def nodes(self) -> slice:
        """This rank's rows of nodes."""
        return slice(self.start, self.start + self.owned)

    def fetch(self, owned: NDArray, wanted: NDArray[np.int64], of_nodes: bool = True) -> NDArray:
        """Any range of rows, from their owners. Collective.

        Args:
            owned: This rank's rows of nodes, or of cells.
            wanted: The start and stop that each rank asks for, `[rank, 2]`.
            of_nodes: Which of the two the rows are.
        """
        rank, width = self.comm.rank, math.prod(owned.shape[1:])
        if self.comm.size == 1:
            return owned[slice(*wanted[0])]
        offsets = self.node_offsets if of_nodes else self.offsets
        send = wanted.clip(*offsets[rank : rank + 2]) - offsets[rank]
        receive = np.diff(offsets.clip(*wanted[rank])) * width
        rows = np.empty((wanted[rank, 1] - wanted[rank, 0], *owned.shape[1:]), owned.dtype)
        # Sends must not overlap, and two ranks may want one row, so each gets a copy.
        outgoing = np.concatenate([owned[first:last] for first, last in send])
        self.comm.Alltoallv((outgoing, (send[:, 1] - send[:, 0]) * width), (rows, receive))
        return rows

    def around(self, owned: NDArray, before: int, after: int, of_nodes: bool) -> NDArray:
        """The rows from `before` below this rank's cells to `after` above, as far as they exist."""
        wanted = np.stack([self.offsets[:-1] - before, self.offsets[1:] + after + of_nodes], 1)
        return self.fetch(owned, wanted.clip(0, self.total + of_nodes), of_nodes)

    def gather(self, owned: Array, out: Array | None = None) -> Array:
        """All rows of nodes on every rank. Only for small 2D levels. Collective."""
        rows = np.empty((self.total + 1, owned.shape[1])) if out is None else out
        counts = (self.node_offsets[1:] - self.node_offsets[:-1]) * owned.shape[1]
        self.comm.Allgatherv(np.ascontiguousarray(owned), (rows, counts))
        return rows


@functools.lru_cache(maxsize=256)
def _strips(handle: int, counts: tuple[int, ...]) -> Strips:
    return Strips(MPI.Intracomm(MPI.Comm.f2py(handle)), np.array(counts))
