"""Run a program in processes of its own, under a timeout."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
OPEN_MPIS_NOTICES = re.compile(r"-{74}\n(?s:.*?)-{74}\n|.*PMIX ERROR.*\n")
"""Its launcher adds these when a rank ends with an error status."""


def launch(*arguments, ranks=None, cwd=ROOT, timeout=120, status=0):
    """Run `python *arguments`, under mpirun if `ranks` is given, and check its exit status.

    A status of None stands for any but 0.
    """
    mpirun = [shutil.which("mpirun", path=PATH), "-n", str(ranks)] if ranks else []
    return _run([*mpirun, sys.executable, *map(str, arguments)], cwd, timeout, status)


def launch_shell(line, cwd, timeout):
    """Run a line as a user would type it, and check that it succeeds."""
    return _run(["bash", "-c", line], cwd, timeout, 0)


def _run(command, cwd, timeout, status):
    # This process has started MPI, and its traces in the environment would confuse a new job.
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("OMPI_", "PMI", "PYTEST_")) or "ALLOW_RUN_AS_ROOT" in name
    }
    environment |= {
        "PATH": PATH,
        "PYTHONPATH": str(ROOT),
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",  # A rank that waits leaves its core to the others.
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "OMPI_MCA_btl": "self,sm",
    }
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        command, cwd=cwd, env=environment, text=True, start_new_session=True, **pipes
    ) as process:
        try:
            out, errors = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGTERM)
            out, errors = process.communicate()
            raise AssertionError(
                f"no end after {timeout} s:\n{out[-3000:]}{errors[-3000:]}"
            ) from None
    as_expected = process.returncode != 0 if status is None else process.returncode == status
    assert as_expected, out[-6000:] + errors[-3000:]
    return out, OPEN_MPIS_NOTICES.sub("", errors)
