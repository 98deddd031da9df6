"""Plain solves with `upscale` beside those with the cells' means.

python -m benchmarks.upscale FOLDER [coarse] [fine] [volumes] [times]

Run it on one rank. FOLDER has the public scans. The references are the exact solutions, which
`correct` and `effective_conductivity` compute on split pixels.
"""

import sys
import time
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem
from scipy.ndimage import gaussian_filter

import nhcsr_fenics as nh
from tests.support import upscaled
from tests.support.plain import random_medium, rock
from tests.support.stated import by_cell
from training import media, testing_media
from training.metrics import markdown

folder = Path(sys.argv[1])
MESHES = {"triangles": (True, False), "squares": (False, False), "jittered triangles": (True, True)}


def slices(n):
    rng = np.random.default_rng(7)
    smooth = gaussian_filter(rng.normal(size=(n, n)), 1.0)
    return {
        "Random pixels": random_medium(n, 7),
        "Cracks": 1 + 99 * media.cracks(rng, (n, n)),
        "Lognormal": np.exp(2 * smooth / smooth.std()),
        "Berea": testing_media.scans(folder)["Berea"][100 : 100 + n, 200 : 200 + n],
    }


def cell_means(domain, A):
    means = fem.Function(fem.functionspace(domain, ("DG", 0)))
    means.x.array[:] = by_cell(nh.coefficient(domain, A), domain) / by_cell(1.0, domain)
    return means


def compare(A, pixels, shape, references, degree=1, norm=upscaled.nodal_error):
    """The errors in % of the field and of the discharge, each as "the means / upscale"."""
    field, conductivity = references
    domain = upscaled.cells_of(A, pixels, *shape)
    both = cell_means(domain, A), nh.upscale(domain, A, degree=degree)
    columns = [[100 * (upscaled.discharge(K, degree) / conductivity - 1) for K in both]]
    if field is not None:
        columns.insert(0, [100 * norm(upscaled.solved(K, degree), field) for K in both])
    return [f"{means:.0f} / **{ours:z.1f}**" for means, ours in columns]


def references(A, split):
    field = upscaled.exact_field(A, split) if A.min() > 0 else None
    return field, nh.effective_conductivity(np.kron(A, np.ones([split // 2] * A.ndim)))[0, 0]


def coarse():
    rows = []
    for name, A in slices(128).items():
        exact = references(A, 8)
        for kind, shape in MESHES.items():
            rows.append([name, kind, *compare(A, 4, shape, exact), *compare(A, 1, shape, exact)])
    header = [f"{what}, h = {h}" for h in (4, 1) for what in ("Nodes", "Discharge")]
    print(markdown(["Medium", "Cells", *header], rows))


def fine():
    rows = []
    sizes = 2, 1, 1 / 2, 1 / 4
    for name, A in slices(48).items():
        if name == "Cracks":
            continue
        exact = references(A, 32)
        for kind, degree in ("triangles", 1), ("jittered triangles", 1), ("triangles", 2):
            errors = [compare(A, h, MESHES[kind], exact, degree, upscaled.l2_error) for h in sizes]
            for what, row in zip(("L2", "discharge"), zip(*errors, strict=True), strict=True):
                rows.append([name, f"{kind}, degree {degree}", what, *row])
    print(markdown(["Medium", "Elements", "Error", *(f"h = {h:g}" for h in sizes)], rows))


def volumes():
    scans = {name: A[:48, :48, :48] for name, A in testing_media.volumes(folder).items()}
    cases = {
        "The electrode's three phases": 1.0 * scans["electrode"],
        "Its pores alone": 1.0 * (scans["electrode"] == 100),
        "Berea's grains alone, 2D": 1.0 * (slices(128)["Berea"] == 1),
    }
    rows = []
    for name, A in cases.items():
        exact = references(A, 4 if A.ndim == 3 else 8)
        for kind, simplex in ("simplices", True), ("bricks", False):
            columns = [["", *compare(A, h, (simplex, False), exact)][-2:] for h in (4, 2)]
            rows.append([name, kind, *columns[0], *columns[1]])
    header = [f"{what}, h = {h}" for h in (4, 2) for what in ("Nodes", "Discharge")]
    print(markdown(["Medium", "Cells", *header], rows))


def times():
    rows = []
    for shape in (512, 512), (2000, 2000), (128, 128, 128):
        A = rock(shape)
        domain = upscaled.cells_of(A, 4, simplex=True)
        nh.upscale(domain, A[(slice(32),) * A.ndim])  # This loads the kernels.
        start = time.process_time()
        nh.upscale(domain, A)
        cells = domain.topology.index_map(A.ndim).size_global
        rows.append([f"{len(A)}^{A.ndim}", f"{cells:,}", f"{time.process_time() - start:.1f}"])
    print(markdown(["Pixels", "Simplices", "Processor time, s"], rows))


for table in coarse, fine, volumes, times:
    if table.__name__ in sys.argv[2:] or len(sys.argv) == 2:
        table()
