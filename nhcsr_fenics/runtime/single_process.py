"""A stand-in for `mpi4py.MPI` in a single process. It has only what this package uses.

Code that communicates in any other way must do so only if `comm.size > 1`.
"""

import copy
from typing import Any

IN_PLACE = object()
PROC_NULL = -1
LAND, LOR, MAX, MIN, SUM = all, any, max, min, sum
"""The operations of a reduction. With one process, none of them is ever applied."""


class Comm:
    """The communicator of one process. Its methods have the names and meanings of mpi4py's."""

    rank = 0
    size = 1

    def __init__(self, _: object = None) -> None:
        """Accept another communicator, as mpi4py does to change the class of one."""

    def allreduce(self, value: Any, *_: Any, **__: Any) -> Any:
        return copy.copy(value)

    def allgather(self, value: Any, *_: Any, **__: Any) -> list:
        return [copy.copy(value)]

    bcast = reduce = allreduce
    gather = allgather

    def Allreduce(self, send: Any, receive: Any, *_: Any, **__: Any) -> None:
        if send is not IN_PLACE:
            receive[...] = send

    def Allgatherv(self, send: Any, receive: tuple) -> None:
        self.Allreduce(send, receive[0])

    def Sendrecv(self, send: Any, destination: int, _: int, receive: Any, *__: int) -> None:
        """Send to this process itself, which is its own neighbour on a periodic grid."""
        if destination != PROC_NULL:
            receive[...] = send

    def barrier(self) -> None:
        """Wait for the other processes, of which there are none."""

    def Dup(self) -> "Comm":
        return self

    def py2f(self) -> int:
        return 0

    f2py = staticmethod(lambda _: COMM_WORLD)


Intracomm = Comm
COMM_WORLD: Comm = Comm()
COMM_SELF = COMM_WORLD
