"""The processor time and the memory of `flow`, with both arrays, beside those of `tortuosity`.

Each runs in a process of its own, on one thread. The volume is generated, with a porosity of 25%.

    python benchmarks/flow.py 256
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter


def measure(name, path):
    """Print one call's seconds, the process's peak of bytes, and the flux's relative mismatch."""
    import nhcsr_fenics as nh

    pores = np.load(path)
    function = getattr(nh, name)
    function(pores[:48, :48, :48])  # This loads the kernels.
    start = time.process_time()
    result = function(pores)
    seconds = time.process_time() - start
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    mismatch = 0
    if name == "flow":
        mismatch = result.flux[..., 0].mean() * pores.shape[-1] / result.conductivity - 1
    print(seconds, peak, mismatch)


def compare(side):
    noise = np.random.default_rng(0).standard_normal((side,) * 3, np.float32)
    field = gaussian_filter(noise, 3)
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "pores.npy")
        np.save(path, field > np.quantile(field, 0.75))
        for name in "tortuosity", "flow":
            command = sys.executable, __file__, name, path
            out = subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"})
            seconds, peak, mismatch = results[name] = np.array(out.split(), float)
            print(f"{name}: {seconds:.2f} s, {peak / side**3:.0f} bytes a voxel")
    ratio = seconds / results["tortuosity"][0]
    extra = (peak - results["tortuosity"][1]) / side**3
    print(f"{ratio:.2f} times the time, and {extra:.0f} more bytes a voxel")
    print(f"the mean flux times the length misses the conductivity by {mismatch:.1e}")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        measure(*sys.argv[1:])
    else:
        compare(int(sys.argv[1]))
