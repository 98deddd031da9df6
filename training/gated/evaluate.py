"""The errors of `r=math.inf` against the extrapolated reference, beside answers with no network.

python -m training.gated.evaluate 2 --media FOLDER
"""

import argparse
import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

import nhcsr_fenics as nh
from nhcsr_fenics.runtime.arrays import Array
from nhcsr_fenics.runtime.budget import CELL_BUDGET

from .. import finite_volumes as volumes
from .. import media, metrics, testing_media

FLOW = {"left": 1.0, "right": 0.0}


class Exact(NamedTuple):
    """On a box of height 1, with fields as means over `cells` a pixel: flow along x, and f = 1."""

    conductivity: float
    flow: Array
    flux: Array
    source: Array
    live: NDArray


def reference(A: Array, cells: tuple[int, ...]) -> Exact:
    """Extrapolate from `cells` square cells a pixel, by array axis, and from twice as many.

    A small volume takes twice as many again, since a source in a poor voxel needs them.
    """
    shape, found = tuple(np.multiply(A.shape, cells).tolist()), []
    is_small_volume = A.ndim == 3 and math.prod(shape) * 4**3 <= CELL_BUDGET
    for k in (2, 4) if is_small_volume else (1, 2):
        fine = volumes.refined(A, tuple(k * n for n in cells))
        flow, around = (
            volumes.Volumes(fine, (A.ndim - 1,)).flow(),
            volumes.Volumes(fine, tuple(range(A.ndim))),
        )
        source = around.solve(np.full(fine.shape, len(fine) ** -2.0))
        flux = volumes.coarsened(flow.flux, A.shape) * len(fine)
        found.append(
            [
                flow.conductivity,
                volumes.coarsened(flow.u, shape),
                flux,
                volumes.coarsened(source, shape),
            ]
        )
    conductivity, u, flux, v = map(volumes.extrapolated, *found)
    return Exact(
        float(conductivity),
        u,
        flux,
        v,
        volumes.refined(volumes.anchored(A, (A.ndim - 1,)), cells) > 0,
    )


def on_grid(u: fem.Function) -> Array:
    """A serial Function on a regular mesh as an array, with any components last."""
    x = u.function_space.tabulate_dof_coordinates()[:, : u.function_space.mesh.geometry.dim]
    at = [np.unique(along.round(9), return_inverse=True)[1] for along in x.T[::-1]]
    values = np.empty((*(index.max() + 1 for index in at), *u.ufl_shape))
    values[tuple(at)] = u.x.array.reshape(len(x), *u.ufl_shape)
    return values


def distance(found: Array, exact: Array, where: NDArray | bool = True) -> float:
    return math.sqrt(np.sum((found - exact) ** 2, where=where) / np.sum(exact**2, where=where))


def measure(
    A: Array, cells: tuple[int, ...], exact: Exact, model: str = "lifted"
) -> dict[str, float]:
    """Measure the errors of `cell_means` and `flux` with default settings, and the estimates."""
    fine = np.multiply(A.shape, cells)
    step = math.gcd(*fine.tolist(), 4 * cells[0])
    solve = functools.partial(
        nh.solve_coarse,
        A,
        (fine[::-1] // step).tolist(),
        size=(fine[::-1] / fine[0]).tolist(),
        comm=MPI.COMM_SELF,
    )
    mask = 1.0 * (volumes.anchored(A, tuple(range(A.ndim))) > 0)
    flow, source = solve(f=0.0, dirichlet=FLOW), solve(f=mask)
    corrector = nh.Corrector(flow.function_space, A, step, r=math.inf, model=model)
    u, v = corrector(flow), corrector(source, mask)
    flux = volumes.coarsened(np.moveaxis(on_grid(nh.flux(u, A)), -1, 0)[::-1], A.shape)
    return {
        "conductivity": flux[-1].mean() * fine[-1] / fine[0] / exact.conductivity - 1,
        "flow": distance(on_grid(nh.cell_means(u)), exact.flow, exact.live),
        "source": distance(
            on_grid(nh.cell_means(v)), exact.source, volumes.refined(mask, cells) > 0
        ),
        "flux": distance(flux, exact.flux),
        "estimate of flow": corrector.estimate_error(flow),
        "estimate of source": corrector.estimate_error(source, mask),
    }


def cases(dim: int, folder: Path | None) -> Iterator[tuple[str, NDArray, tuple[int, ...]]]:
    """Media that training never saw, with the square cells that make a pixel."""
    pixels, cells = (64, (4, 4)) if dim == 2 else (28, (2, 2, 2))

    def drawn(pattern: media.Pattern, contrast: float = 100) -> Array:
        return testing_media.drawn(pattern, 1, contrast, pixels, dim)[0]

    yield "random, 100", drawn(media.random), cells
    yield "random, 1e4", drawn(media.random, 1e4), cells
    holes = np.random.default_rng([0, 2, 0]).random((pixels,) * dim) < (0.25 if dim == 2 else 0.5)
    yield "random, with holes", 1.0 * ~holes, cells
    for contrast in (100, 0.01):
        thin = drawn(media.cracks if dim == 2 else media.sheets, contrast)
        yield f"thin features, {contrast:g}", thin, cells
    yield "lognormal, 1e6", drawn(media.lognormal, 1e6), cells
    for contrast in (100, 1e4):
        board = contrast ** (np.add(*np.indices((32, 32)) // 4) % 2)
        board = volumes.refined(board, (2, 2)) if dim == 2 else np.array([board] * 28)
        yield f"checkerboard, {contrast:g}", board, cells
    if folder and dim == 2:
        for name, A in testing_media.scans(folder).items():
            yield name, A[100:228, 60:188], cells
        yield (
            "Berea, pores 0",
            1.0 * (testing_media.scans(folder)["Berea"][100:228, 60:188] == 1),
            cells,
        )
        yield "SPE10", nh.read_coefficient(folder / "spe10.npy"), (4, 8)
    elif folder:
        crop = np.s_[100:132, 100:132, 100:132]
        for name, values in testing_media.volumes(folder).items():
            A = values.astype(float)
            yield f"{name}, pores", 1.0 * (A[88:136, 88:136, 88:136] == 100), cells
            yield f"{name}, all phases", A[crop], cells
            yield f"{name}, every fourth voxel", A[::4, ::4, ::4][:32, :32, :32], cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dim", type=int, choices=[2, 3])
    parser.add_argument("--model", default="lifted", help="a checkpoint's path; default: shipped")
    parser.add_argument("--media", type=Path, help="a folder with the public scans")
    parser.add_argument("--cache", type=Path, default=Path("data"), help="for the references")
    args = parser.parse_args()
    args.cache.mkdir(parents=True, exist_ok=True)
    rows = []
    for name, A, cells in cases(args.dim, args.media):
        path, square = (
            args.cache / f"exact {args.dim}D {name}.npz",
            np.divide(cells, min(cells)).astype(int),
        )
        if not path.exists():
            B = volumes.refined(A, tuple(square))
            others = [
                volumes.Volumes(B, (A.ndim - 1,), corrected).flow().conductivity
                for corrected in (False, True)
            ]
            q1 = A.mean() / nh.tortuosity(
                A, r=4 if args.dim == 2 else 1, pixel_size=cells[::-1], comm=MPI.COMM_SELF
            )
            np.savez(path, [q1, *others], *reference(A, cells))
        others, *parts = np.load(path).values()
        found = measure(A, cells, exact := Exact(*parts), args.model)
        signed = [*(others / exact.conductivity - 1), found.pop("conductivity")]
        rows.append(
            [
                name,
                *(f"{100 * v:+.{2 if abs(v) < 0.1 else 0}f}" for v in signed),
                *map(metrics.percent, found.values()),
            ]
        )
    header = [
        "Medium",
        "Q1",
        "Plain volumes",
        "Corrected volumes",
        "Ours",
        "L2, flow",
        "L2, f = 1",
        "Pixel fluxes",
        "Estimate, flow",
        "Estimate, f = 1",
    ]
    print("Relative errors in %\n\n" + metrics.markdown(header, rows))


if __name__ == "__main__":
    main()
