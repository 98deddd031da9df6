"""A flow's discharge, flux and means, against corner-corrected finite volumes on two grids."""

import numpy as np
from scipy import ndimage

import nhcsr_fenics as nh
from tests.support.plain import FLOW, distance, random_medium
from tests.support.stated import cell_values, discharge, gathered
from training import finite_volumes as volumes
from training import testing_media

GENERATED = ("random, 100", "random, 1e4", "pores, 3D")
SCANS = ("Berea", "electrode", "Berea's pores, 3D")


def pores(shape, part=0.6):
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 1.5)
    return 1.0 * (field < np.quantile(field, part))


def named(name, folder=None):
    if name == "pores, 3D":
        return pores((24, 24, 24), 0.4)
    if name in GENERATED:
        return random_medium(64, contrast=float(name.split()[1]))
    if name == "Berea's pores, 3D":
        return 1.0 * (testing_media.volumes(folder)["Berea"][96:128, 96:128, 96:128] == 100)
    return testing_media.scans(folder)[name][100:228, 60:188]


def flow(A, per_pixel=1, size=1.0, **options):
    cells = [n // 4 for n in A.shape[::-1]]
    u_h = nh.solve_coarse(A, cells, f=0.0, dirichlet=FLOW, size=size)
    return nh.correct(u_h, A, 4 * per_pixel, **options)


def face_flows(fine, u):
    """Of finite volumes with flow along x, for each axis."""
    flows = []
    for axis, conductance in enumerate(fine.faces):
        ends = [(int(k == axis),) * 2 for k in range(u.ndim)]
        flows.append(np.pad(-conductance * np.diff(u, axis=axis), ends))
    flows[-1][..., 0] = 2 * (fine.A * (1 - u))[..., 0]
    flows[-1][..., -1] = 2 * (fine.A * u)[..., -1]
    return flows


def reference(A):
    """The discharge, the pixels' means of u, and the flux at their centres."""
    found = []
    for r in np.array([8, 16]) // 2 ** (A.ndim - 1):
        fine = volumes.Volumes(volumes.refined(A, (r,) * A.ndim), (A.ndim - 1,))
        solution = fine.flow()
        centres = []
        for axis, flows in enumerate(face_flows(fine, solution.u)):
            of_pixels = np.moveaxis(flows, axis, 0)[::r]
            middle = np.moveaxis(of_pixels[:-1] + of_pixels[1:], 0, axis) / 2
            centres.append(volumes.coarsened(middle, A.shape) * len(fine.A))
        found.append([solution.conductivity, volumes.coarsened(solution.u, A.shape), centres])
    return tuple(map(volumes.extrapolated, *found))


def errors(A, r, expected):
    """Those of a result's discharge, conservative flux and cell means."""
    rate, means, flux = expected
    u = flow(A, r=r)
    q = nh.flux(u, conservative=True)
    reached = volumes.anchored(A, (A.ndim - 1,)) > 0
    return (
        discharge(q, "right") / rate - 1,
        distance(np.moveaxis(cell_values(q), -1, 0)[::-1], flux),
        distance(gathered(nh.cell_means(u))[reached], means[reached]),
    )
