"""How many of a machine's cores belong to this rank, found out without any communication."""

import contextlib
import functools
import os
import re
from collections.abc import Mapping

import psutil

from .cgroups import cpu_quota
from .mpi import MPI

_LAUNCHERS = {
    "MPI_LOCALRANKID": "MPI_LOCALNRANKS",
    "OMPI_COMM_WORLD_LOCAL_RANK": "OMPI_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_RANKID": "PALS_LOCAL_SIZE",
}
"""The variables in which MPICH, Open MPI and Cray's PALS give a rank's place on its machine."""


def place_on_node(environment: Mapping[str, str] = os.environ) -> tuple[int, int]:
    """Return this process's index among the ranks on its machine, and their number.

    The launcher knows these for the whole job, even where a call is on a sub-communicator.
    """
    for index, total in _LAUNCHERS.items():
        if index in environment and total in environment:
            return int(environment[index]), int(environment[total])
    tasks = environment.get("SLURM_STEP_TASKS_PER_NODE") or environment.get("SLURM_TASKS_PER_NODE")
    if tasks and "SLURM_LOCALID" in environment:
        # "4(x2),3" stands for two nodes with four tasks each, and one node with three.
        runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", tasks)
        counts = [int(on_node) for on_node, nodes in runs for _ in range(int(nodes or 1))]
        count = counts[int(environment.get("SLURM_NODEID", 0))]
        if "SLURM_STEP_TASKS_PER_NODE" not in environment:  # Some of a job's tasks may be idle.
            count = min(count, MPI.COMM_WORLD.size)
        return int(environment["SLURM_LOCALID"]), count
    return MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size


def wanted_threads(ranks_on_node: int) -> int:
    """Return the threads that OMP_NUM_THREADS asks for, or else this rank's share of the cores.

    The ranks on a machine divide the cores of their job. A rank that the launcher has bound to
    some cores already has its share, which is not divided again.
    """
    if asked := _count_in("OMP_NUM_THREADS"):
        return asked
    usable = len(_affinity(psutil.Process()))
    of_job = min(_count_in("SLURM_CPUS_ON_NODE") or os.cpu_count() or 1, cpu_quota())
    if ranks_on_node > 1 and _is_unbound():
        of_job = min(of_job, usable)
    return max(1, min(usable, int(of_job) // ranks_on_node))


def _count_in(variable: str) -> int:
    """Read the first number of a list in the environment, or return 0 if there is none."""
    first = os.environ.get(variable, "").partition(",")[0].strip()
    return int(first) if first.isdecimal() else 0


def _affinity(process: psutil.Process) -> list[int]:
    """List the cores that a process may run on. On macOS, which cannot bind, those are all."""
    if hasattr(process, "cpu_affinity"):
        return process.cpu_affinity()
    return list(range(os.cpu_count() or 1))


@functools.cache
def _is_unbound() -> bool:
    """Tell whether this rank has the same cores as its launcher, and so as the other ranks.

    The launcher is the nearest ancestor that is not itself a part of a rank, as a shell script is.
    """
    marks = [name for name in _LAUNCHERS if name in os.environ]
    if not marks:
        return False
    process = psutil.Process()
    with contextlib.suppress(psutil.Error):
        for ancestor in process.parents():
            if marks[0] not in ancestor.environ():
                return _affinity(ancestor) == _affinity(process)
    return False
