"""What keeps the ranks in step: one communicator, shared errors, agreed arguments and limits."""

import contextlib
import contextvars
import math
import os
import pickle
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import progress, threads
from .arrays import Array
from .cores import place_on_node, wanted_threads
from .memory import available_memory
from .mpi import MPI

MAX_NODES_A_RANK = 2**28
"""A rank counts its links in 32 bits, and a node has up to 13 links."""
_BYTES_A_NODE = {2: 200, 3: 300}
"""The memory that a solve is taken to need, by dimension."""

_comms: dict[tuple[int, ...], MPI.Intracomm] = {}
"""The package's communicators, by the numbers that their ranks have in COMM_WORLD."""
_locks: dict[int, contextlib.AbstractContextManager] = {}
"""A lock for each process id, since a forked child must not inherit a lock that is held."""
may_raise_alone = contextvars.ContextVar("may_raise_alone", default=False)
"""Whether the running code is within `raise_collectively`."""


def package_comm(comm: MPI.Comm) -> MPI.Intracomm:
    """Return this package's one communicator over the ranks of `comm`. Collective.

    It outlives the user's meshes, and is shared because MPICH has only about 2,000 communicators.
    """
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be an MPI communicator, not {type(comm).__name__}")
    ranks = (MPI.COMM_WORLD.rank,)
    if comm.size > 1:
        group = comm.Get_group()
        world = MPI.COMM_WORLD.Get_group()
        ranks = tuple(group.Translate_ranks(None, world))
        group.Free()
        world.Free()
    if ranks not in _comms:
        _comms[ranks] = MPI.Intracomm(comm.Dup())
    return _comms[ranks]


@contextlib.contextmanager
def on_own_cores() -> Iterator[None]:
    """Run a public function on this rank's share of the cores, and show its progress.

    Calls from several of the user's threads take turns, since they share communicators, caches
    and PETSc.
    """
    lock = _locks.setdefault(os.getpid(), threading.RLock())
    count = wanted_threads(place_on_node()[1])
    with lock, threads.using(count), progress.shown(MPI.COMM_WORLD.rank == 0):
        yield


def picklable(error: BaseException) -> BaseException:
    """Return a copy of an exception that can be sent to other ranks, or else one with its text."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@contextlib.contextmanager
def raise_collectively(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    token = may_raise_alone.set(True)
    try:
        yield
    except Exception as error:
        comm.allgather(picklable(error))
        raise
    finally:
        may_raise_alone.reset(token)
    if comm.size == 1:
        return
    for rank, other in enumerate(comm.allgather(None)):
        if other is not None:
            other.add_note(f"Raised on rank {rank}.")
            raise other


@runtime_checkable
class InParts(Protocol):
    """A value, such as an image, that is too large to send and is compared by its checksum."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def fingerprint_parts(self) -> list[NDArray]: ...


def fingerprint(values: NDArray | InParts) -> tuple[tuple[int, ...], int]:
    """Return the shape of an array and the CRC-32 of its values."""
    checksum = 0
    parts = values.fingerprint_parts() if isinstance(values, InParts) else [values]
    for part in parts:
        checksum = zlib.crc32(part.ravel().data, checksum)
    return values.shape, checksum


def check_same_on_ranks(comm: MPI.Comm, **arguments: object) -> None:
    """Raise ValueError unless every rank was given the same arguments. Collective."""
    if comm.size == 1:
        return
    for name, value in arguments.items():
        if isinstance(value, np.ndarray | InParts):
            arguments[name] = fingerprint(value)
    first, *others = comm.allgather(arguments)
    for rank, other in enumerate(others, 1):
        for name in first:
            if other[name] != first[name]:
                raise ValueError(
                    f"{name} differs between ranks 0 and {rank}, but every rank must pass the "
                    "same: give random data the same seed on all ranks, or broadcast it"
                )


def sum_over_ranks(comm: MPI.Comm, values: ArrayLike) -> Array:
    """Add up all ranks' values in float64, in place if they are such an array. Collective."""
    total = np.ascontiguousarray(values, np.float64)
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def solve_on_each_rank(
    comm: MPI.Comm, counts: NDArray[np.int64], b: Array, solve: Callable[[Array], Array]
) -> Array:
    """Let every rank solve the whole of a small system, and return this rank's part. Collective.

    Args:
        comm: The ranks.
        counts: `[rank]`: the length of each rank's part.
        b: This rank's part of the flat right side.
        solve: Maps the whole right side to the whole solution, without communication.
    """
    whole = np.empty(counts.sum(), b.dtype)
    comm.Allgatherv(b, (whole, counts))
    first = counts[: comm.rank].sum()
    return solve(whole)[first : first + len(b)]


def check_size(comm: MPI.Comm, cells: Iterable[float], cause: str, node_bytes: float = 0) -> None:
    """Raise ValueError for a grid that the ranks cannot index, or that does not fit their memory.

    Args:
        comm: The ranks that would share the grid.
        cells: The number of its cells along each axis.
        cause: What needs the grid, as the subject of the message.
        node_bytes: The memory that each node needs. By default it is that of a usual solve.
    """
    shape = [float(n) + 1 for n in cells]
    nodes = math.prod(shape)
    memory = available_memory() / min(comm.size, place_on_node()[1])
    limit = comm.size * min(MAX_NODES_A_RANK, memory / (node_bytes or _BYTES_A_NODE[len(shape)]))
    if nodes > limit:
        raise ValueError(
            f"{cause} needs a mesh of {nodes:.3g} nodes, which is too large: the limit on "
            f"{comm.size} rank(s) with this memory is {limit:.3g} nodes"
        )
