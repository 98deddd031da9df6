"""Run every solver of the core while the modules that are named as arguments cannot be imported."""

import itertools
import os
import sys

sys.modules.update(dict.fromkeys(sys.argv[1:]))

import numpy as np  # noqa: E402

vars(itertools).pop("batched", None)  # Python 3.11 does not have it.
for name in ("sched_getaffinity", "sched_yield"):  # Nor has Windows these.
    vars(os).pop(name, None)

import nhcsr_fenics as nh  # noqa: E402

for shape in ((40, 36), (12, 10, 8)):
    layers = np.ones(shape)
    layers[..., ::2] = 4
    for options in ({}, {"periodic": True}, {"r": 2, "tol": 1e-6}):
        conductivity = nh.effective_conductivity(layers, **options)
        np.testing.assert_allclose(np.diag(conductivity)[:2], [1.6, 2.5], rtol=1e-3)

channel = np.zeros((12, 12, 12))
channel[3:9, 3:9] = 1
np.testing.assert_allclose(nh.tortuosity(nh.Scan(channel, pixels="samples")), 1, rtol=0.1)
assert not any(sys.modules.get(name) for name in ("dolfinx", "petsc4py", "torch"))
print("stood alone")
