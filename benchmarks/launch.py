"""Start one of the benchmarks' workers."""

import json
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent


def work(script, ranks, *arguments, **variables):
    """What the script prints, with one thread a rank unless `variables` say otherwise."""
    print("running", script, *arguments[:2], "on", ranks, "rank(s)", file=sys.stderr)
    path = os.pathsep.join([str(HERE.parent), *filter(None, [os.environ.get("PYTHONPATH")])])
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": path} | variables
    command = ["mpirun", "-n", str(ranks), sys.executable, str(HERE / script), *map(str, arguments)]
    out = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(out or "null")
