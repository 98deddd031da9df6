"""Print a model's errors beside those of the coarse solution and of Q1 on the pixel grid.

python -m training.evaluate lifted --media FOLDER
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np

import nhcsr_fenics as nh
from nhcsr_fenics.fenics.meshes.spaces import by_rows
from nhcsr_fenics.runtime.arrays import Array

from . import media, metrics, solves, testing_media


def measure(model: str, A: Array, alpha: float) -> Array:
    """`[method, norm]`: L2 and energy errors of the coarse, pixel-grid and corrected fields."""
    u_h = nh.solve_coarse(A, len(A) // 4, comm=MPI.COMM_SELF)
    cells = round(alpha * (len(A) // 4))
    fields = [by_rows(u) for u in (u_h, nh.correct(u_h, A, alpha, model=model))]
    fields.insert(1, solves.reference(A, 1))
    reference = metrics.resample(solves.reference(A, -(-cells // len(A))), cells)
    return np.array([metrics.errors(metrics.resample(u, cells), reference, A) for u in fields])


def cases(count: int, folder: Path | None) -> Iterator[tuple[str, float, list[Array]]]:
    drawn = testing_media.drawn
    for alpha in (16, 2, 4, 7.5, 8, 10, 20, 32, 64):
        yield "random", alpha, drawn(media.random, count if alpha <= 20 else -(-count // 4))
    yield "mixtures", 16, testing_media.paper_media(0)["mixtures"][: 2 * count]
    for pattern in media.HELD_OUT:
        yield f"{pattern.__name__} (left out of training)", 16, drawn(pattern, count)
    for pattern in (media.random, media.blobs, media.lognormal):
        yield f"{pattern.__name__}, contrast 1e8", 16, drawn(pattern, -(-count // 2), 1e8)
    if folder:
        for name, images in testing_media.crops(folder).items():
            yield f"{name} crops", 16, images


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="lifted, paper or a checkpoint's path")
    parser.add_argument("--count", type=int, default=8, help="media of each kind")
    parser.add_argument("--media", type=Path, help="a folder with the public scans")
    args = parser.parse_args()
    rows = []
    for name, alpha, images in cases(args.count, args.media):
        found = np.array([measure(args.model, A, alpha) for A in images])
        columns = [*found.mean(0), found[:, -1].max(0)]
        rows.append(
            [name, f"{alpha:g}", str(len(images)), *(metrics.percent(*pair) for pair in columns)]
        )
    header = [
        "Media",
        "alpha",
        "Count",
        "Coarse",
        "Q1 on the pixels",
        "Corrected",
        "Corrected, worst",
    ]
    print("Relative errors in %, L2 / energy\n\n" + metrics.markdown(header, rows))


if __name__ == "__main__":
    main()
