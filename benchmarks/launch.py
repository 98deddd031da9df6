"""Start one of the benchmarks' workers."""

import json
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent


def work(script, ranks, *arguments, threads="1", **variables):
    """What the script prints. With "" for the threads of a rank, it takes all that it can."""
    print("running", script, *arguments[:2], "on", ranks, "rank(s)", file=sys.stderr)
    path = os.pathsep.join([str(HERE.parent), *filter(None, [os.environ.get("PYTHONPATH")])])
    environment = os.environ | {"OMP_NUM_THREADS": threads, "PYTHONPATH": path} | variables
    if not threads:
        del environment["OMP_NUM_THREADS"]
    command = ["mpirun", "-n", str(ranks), sys.executable, str(HERE / script), *map(str, arguments)]
    out = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(out or "null")
