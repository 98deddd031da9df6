"""Small problems on which the device's code is compared with Numba's. They need no DOLFINx."""

import contextlib
import math

import numpy as np
from scipy import ndimage

import nhcsr_fenics as nh
from nhcsr_fenics.core.discretisation import Cache
from nhcsr_fenics.core.intake import shared_image
from nhcsr_fenics.core.options import Options
from nhcsr_fenics.core.problem import Problem
from nhcsr_fenics.core.solve import solve
from nhcsr_fenics.grid.boundary import Side, Trace
from nhcsr_fenics.grid.box import Box
from nhcsr_fenics.grid.piecewise import Piecewise
from nhcsr_fenics.runtime.mpi import MPI
from nhcsr_fenics.runtime.parallel import on_own_cores


def blobs(shape, width=2.0, seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    smooth = ndimage.gaussian_filter(noise, width, mode="wrap")
    return smooth / smooth.std()


VOLUME = (22, 25, 28)
MEDIA = {
    "pores": lambda: blobs(VOLUME) > -0.3,
    "pores in 2D": lambda: blobs((90, 101)) > -0.5,
    "islands": lambda: np.where(blobs(VOLUME, 1) > 0.9, 1e7, 1),
    "voxels": lambda: np.random.default_rng(0).choice([1, 1e7], VOLUME, p=[0.8, 0.2]),
    "contrast in 2D": lambda: np.random.default_rng(0).choice([1, 100.0], (64, 64)),
    "lognormal": lambda: np.exp(2 * blobs(VOLUME, 1)).astype(np.float32),
    "lognormal in 2D": lambda: np.exp(blobs((70, 70))),
    "extruded": lambda: np.broadcast_to(blobs((40, 40)) > -0.5, (5, 40, 40)),
    "samples": lambda: nh.Scan(
        np.choose(np.digitize(blobs(VOLUME, 2.5), [-0.6, 0.5]), [0, 1, 0.1]), pixels="samples"
    ),
    "means": lambda: nh.Scan((3 * blobs((80, 90), 4) + 2.5).clip(0, 1), pixels="means"),
    "noisy": lambda: nh.Scan(
        ndimage.gaussian_filter((2 * blobs(VOLUME, 3) + 1.5).clip(0, 1), 0.8)
        + 0.04 * blobs(VOLUME, 0, seed=1),
        pixels="means",
        phases=(0, 1),
    ),
}


def scaled_flow(A, **options):
    """A flow's u and flux in one array, each of about the size 1. Where u is NaN it has -1."""
    flow = nh.flow(A, "y", **options)
    u = flow.u
    if options.get("periodic"):  # The level of u is arbitrary in each cluster.
        u = np.diff(u)
    flux = flow.flux / np.sqrt(np.mean(flow.flux**2))
    return np.append(np.nan_to_num(u, nan=-1), flux)


@on_own_cores()
def field(A, device=None, r=math.inf, model="lifted", reaction=0.0):
    """The core's part of `correct`, for -div(A grad u) + reaction u = 1 with u = 0 all round."""
    comm = MPI.COMM_SELF
    image = shared_image(comm, A, device=device).relative()
    dim = image.ndim
    box = Box((0.0,) * dim, tuple(map(float, image.shape)), tuple(n // 4 for n in image.shape))
    wall = Side(Trace(np.zeros((3,) * (dim - 1)), np.ones((3,) * (dim - 1), bool)))
    terms = [[Piecewise.constant(value, dim)] for value in (1.0, reaction)]
    coarse = np.pad(np.ones(np.subtract(box.cells, 1)), 1)
    problem = Problem(image, box, [wall] * 2 * dim, *terms, coarse=coarse)
    options = Options(comm, Box(box.low, box.high, image.shape), r).with_model(model, device)
    with contextlib.closing(Cache(expects_reuse=False)) as cache:
        return solve(problem, options, cache).solution.field.values


def assert_agree(ours, expected, tolerance=3e-4):
    assert np.linalg.norm(ours - expected) <= tolerance * np.linalg.norm(expected)
