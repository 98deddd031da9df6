"""Call the package from a user's threads, from forked children, and while Python ends."""

import atexit
import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import ndimage

import nhcsr_fenics as nh


def tortuosity(seed):
    noise = np.random.default_rng(seed).normal(size=(52, 48, 48))
    return nh.tortuosity(ndimage.gaussian_filter(noise, 2) > 0)


expected = [tortuosity(seed) for seed in range(3)]
with ThreadPoolExecutor(3) as pool:
    assert np.allclose(list(pool.map(tortuosity, range(3))), expected, 1e-12, 0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert np.allclose(pool.map(tortuosity, range(3)), expected, 1e-12, 0)
atexit.register(lambda: np.isclose(tortuosity(0), expected[0], 1e-12, 0) and print("all agree"))
