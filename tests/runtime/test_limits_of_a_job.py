"""The cores and the memory that a launcher, a batch system or a container leaves to a process."""

import os
import shutil

import psutil
import pytest

from nhcsr_fenics.runtime import cores
from nhcsr_fenics.runtime.cgroups import cpu_quota
from nhcsr_fenics.runtime.cores import place_on_node, wanted_threads
from nhcsr_fenics.runtime.memory import available_memory
from tests.support.launch import PATH, launch


def write_cgroups(root, membership, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": membership, **files}.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/", "memory.max"),
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("3:cpu:/\n5:memory:/slurm/job_7", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_of_a_container_or_a_job(tmp_path, membership, file):
    write_cgroups(tmp_path, membership, {file: 12345678})
    assert available_memory(tmp_path) == 12345678


def test_without_cgroups_the_memory_is_the_machines(tmp_path):
    assert available_memory(tmp_path) == psutil.virtual_memory().total


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/job/step", {"job/cpu.max": "300000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("1:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": 400, "cpu/cpu.cfs_period_us": 100}, 4),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100}, float("inf")),
    ],
)
def test_the_quota_of_cores(tmp_path, membership, files, expected):
    write_cgroups(tmp_path, membership, files)
    assert cpu_quota(tmp_path) == expected


def test_ranks_on_a_node_under_slurm():
    slurm = {
        "SLURM_LOCALID": "1",
        "SLURM_STEP_TASKS_PER_NODE": "4(x2),3",
        "SLURM_NTASKS_PER_NODE": "9",
    }
    places = [place_on_node(slurm | {"SLURM_NODEID": str(node)}) for node in range(3)]
    assert places == [(1, 4), (1, 4), (1, 3)]


def test_a_lone_process_in_a_batch_has_the_node_to_itself():
    assert place_on_node({"SLURM_LOCALID": "0", "SLURM_TASKS_PER_NODE": "64"}) == (0, 1)


@pytest.mark.parametrize(
    ("environment", "bound_to", "quota", "expected"),
    [
        ({}, 64, 64, 8),
        ({}, 8, 64, 8),
        ({}, 2, 64, 2),
        ({}, 64, 16, 2),
        ({}, 64, 4, 1),
        ({"SLURM_CPUS_ON_NODE": "24"}, 24, 64, 3),
        ({"OMP_NUM_THREADS": "5,2"}, 2, 64, 5),
    ],
)
def test_eight_ranks_share_64_cores(monkeypatch, environment, bound_to, quota, expected):
    for name, value in ({"OMP_NUM_THREADS": "", "SLURM_CPUS_ON_NODE": ""} | environment).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(cores, "_affinity", lambda _: list(range(bound_to)))
    monkeypatch.setattr(cores, "cpu_quota", lambda: quota)
    assert wanted_threads(8) == expected


@pytest.mark.skipif(not shutil.which("mpirun", path=PATH), reason="needs mpirun")
def test_unbound_ranks_divide_their_launchers_cores_on_a_larger_machine(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setenv("PRTE_MCA_hwloc_default_binding_policy", "none")
    script = (
        "import os; os.cpu_count = lambda: 4096; from nhcsr_fenics.runtime import cores;"
        "cores.cpu_quota = lambda: 4096; os.write(1, b'%d ' % cores.wanted_threads(2))"
    )
    out, _ = launch("-c", script, ranks=2)
    assert out.split() == [str(max(1, len(cores._affinity(psutil.Process())) // 2))] * 2
