"""What keeps ranks in step: shared errors, agreed arguments and shared limits."""

import contextlib
import math
import os
import pickle
import re
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import threads
from .arrays import Array
from .memory import available_memory
from .mpi import MPI

__all__ = [
    "check_same_on_ranks",
    "check_size",
    "fingerprint",
    "on_own_cores",
    "package_comm",
    "place_on_node",
    "raise_collectively",
    "solve_on_each_rank",
    "sum_over_ranks",
]

MAX_NODES_A_RANK = 2**28
_BYTES_A_NODE = {2: 200, 3: 300}

_comms: dict[tuple[int, ...], MPI.Intracomm] = {}
_turn = threading.RLock()
os.register_at_fork(after_in_child=_turn._at_fork_reinit)  # type: ignore[attr-defined]


def package_comm(comm: MPI.Comm) -> MPI.Intracomm:
    """Return this package's one communicator over the ranks of `comm`. Collective.

    It outlives the user's meshes, and MPICH has only about 2,000 communicators to give.
    """
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be an MPI communicator, not {type(comm).__name__}")
    group = comm.Get_group()
    world = MPI.COMM_WORLD.Get_group()
    ranks = tuple(group.Translate_ranks(None, world))
    group.Free()
    world.Free()
    if ranks not in _comms:
        _comms[ranks] = MPI.Intracomm(comm.Dup())
    return _comms[ranks]


def place_on_node(environment: Mapping[str, str] = os.environ) -> tuple[int, int]:
    """Return this process's index among the ranks on its machine, and their number.

    The launcher knows this for the whole job, also where a call is on a sub-communicator.
    """
    for index, total in (
        ("MPI_LOCALRANKID", "MPI_LOCALNRANKS"),
        ("OMPI_COMM_WORLD_LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),
        ("PALS_LOCAL_RANKID", "PALS_LOCAL_SIZE"),
    ):
        if index in environment and total in environment:
            return int(environment[index]), int(environment[total])
    tasks = environment.get("SLURM_STEP_TASKS_PER_NODE") or environment.get("SLURM_TASKS_PER_NODE")
    if tasks and "SLURM_LOCALID" in environment:
        # As in "4(x2),3", for two nodes with four tasks and one with three.
        runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", tasks)
        counts = [int(each) for each, nodes in runs for _ in range(int(nodes or 1))]
        count = counts[int(environment.get("SLURM_NODEID", 0))]
        if "SLURM_STEP_TASKS_PER_NODE" not in environment:  # The job's tasks, which may be idle.
            count = min(count, MPI.COMM_WORLD.size)
        return int(environment["SLURM_LOCALID"]), count
    return MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size


@contextlib.contextmanager
def on_own_cores() -> Iterator[None]:
    """Use this rank's share of the cores. A user's threads take turns, as PETSc needs."""
    with _turn, threads.using(threads.wanted(place_on_node()[1])):
        yield


@contextlib.contextmanager
def raise_collectively(comm: MPI.Comm) -> Iterator[None]:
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


@runtime_checkable
class InParts(Protocol):
    """A value that is too large to be compared between ranks, such as an image."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def fingerprint_parts(self) -> list[NDArray]: ...


def fingerprint(values: NDArray | InParts) -> tuple[tuple[int, ...], int]:
    """Return the shape and a checksum."""
    checksum = 0
    parts = values.fingerprint_parts() if isinstance(values, InParts) else [values]
    for part in parts:
        checksum = zlib.crc32(part.ravel().data, checksum)
    return values.shape, checksum


def check_same_on_ranks(comm: MPI.Comm, **arguments: object) -> None:
    """Raise unless every rank was given the same arguments. Collective."""
    if comm.size == 1:
        return
    mine = {
        name: fingerprint(value) if isinstance(value, np.ndarray | InParts) else value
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


def sum_over_ranks(comm: MPI.Comm, values: ArrayLike) -> Array:
    """Add up all ranks' values, in float64. Collective."""
    total = np.ascontiguousarray(values, np.float64)
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def solve_on_each_rank(
    comm: MPI.Comm, counts: NDArray[np.int64], b: Array, solve: Callable[[Array], Array]
) -> Array:
    """Gather the ranks' parts of a flat load, solve it whole, and return this rank's part."""
    whole = np.empty(counts.sum(), b.dtype)
    comm.Allgatherv(b, (whole, counts))
    first = counts[: comm.rank].sum()
    return solve(whole)[first : first + len(b)]


def check_size(comm: MPI.Comm, cells: Iterable[float], cause: str, node_bytes: float = 0) -> None:
    """Refuse a grid that the ranks cannot index, or that does not fit their memory."""
    shape = [float(n) + 1 for n in cells]
    nodes = math.prod(shape)
    memory = available_memory() / min(comm.size, place_on_node()[1])
    limit = comm.size * min(MAX_NODES_A_RANK, memory / (node_bytes or _BYTES_A_NODE[len(shape)]))
    if nodes > limit:
        raise ValueError(
            f"{cause} needs a mesh of {nodes:.3g} nodes, which is too large: the limit on "
            f"{comm.size} rank(s) with this memory is {limit:.3g}"
        )
