"""Measures of a nodal field `[y, x]` against the reference, and their tables."""

from collections.abc import Iterable, Sequence

import numpy as np
from skimage.metrics import structural_similarity

from nhcsr_fenics.grid.piecewise import Piecewise, gauss, interpolation
from nhcsr_fenics.runtime.arrays import Array


def resample(u: Array, cells: int) -> Array:
    """A square Q1 field at the nodes of another mesh."""
    n = len(u) - 1
    matrix = interpolation(n, np.arange(cells + 1) * n / cells)
    return u if n == cells else matrix @ (matrix @ u.T).T


def errors(u: Array, reference: Array, A: Array) -> tuple[float, float]:
    """The relative L2 and energy errors on the unit square, integrated exactly."""
    n = len(u) - 1
    points, weights = gauss(3)
    nested = n % len(A) == 0
    a = Piecewise(A).projected((n, n), 1 if nested else 3)
    a = np.broadcast_to(a.reshape(n, -1, n, len(a) // n), (n, 3, n, 3))

    def norms(v: Array) -> Array:
        along_x, along_y, total = np.diff(v, axis=1), np.diff(v, axis=0), np.zeros(2)
        for j, i in np.ndindex(3, 3):
            dx = along_x[:-1] + points[j] * (along_x[1:] - along_x[:-1])
            dy = along_y[:, :-1] + points[i] * (along_y[:, 1:] - along_y[:, :-1])
            value = v[:-1, :-1] + points[j] * along_y[:, :-1] + points[i] * dx
            total += (
                weights[j]
                * weights[i]
                * np.array([(value**2).sum(), (a[:, j, :, i] * (dx**2 + dy**2)).sum()])
            )
        return np.sqrt(total)

    l2, energy = norms(u - reference) / norms(reference)
    return float(l2), float(energy)


def all_metrics(u: Array, reference: Array, A: Array) -> dict[str, float]:
    """The paper's image metrics, on fields over the reference's maximum, and both errors."""
    scaled, exact = u / reference.max(), reference / reference.max()
    mse = float(np.mean((scaled - exact) ** 2))
    l2, energy = errors(u, reference, A)
    return {
        "MSE": mse,
        "MAE": float(np.abs(scaled - exact).mean()),
        "PSNR": float(-10 * np.log10(mse)) if mse else np.inf,
        "SSIM": float(structural_similarity(scaled, exact, data_range=1.0)),
        "L2": l2,
        "energy": energy,
    }


def power_spectrum(u: Array) -> Array:
    """The power of a square field, averaged over rings, by whole wavenumber."""
    n = len(u) - 1
    power = np.abs(np.fft.fft2(u[:-1, :-1] / n**2)) ** 2
    k = np.fft.fftfreq(n, 1 / n)
    ring = np.rint(np.hypot(k, k[:, None])).astype(int).ravel()
    return (np.bincount(ring, power.ravel()) / np.maximum(np.bincount(ring), 1))[: n // 2 + 1]


def percent(*values: float) -> str:
    """Fractions as percentages with two significant digits or more, as `0.051 / 1.2`."""
    return " / ".join(
        f"{100 * v:.0f}" if v >= 0.1 else f"{100 * v:.2g}" if v >= 1e-5 else "<0.001"
        for v in values
    )


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return (
        "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows))
        + "\n"
    )
