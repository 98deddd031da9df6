"""The Gabor wavelet, which `lifted` and `paper` use to encode local coordinates."""

from typing import Any

from ..runtime.libraries import library


def gabor(z: Any, omega: float = 3.0, s: float = 1.0) -> Any:
    """Apply the activation cos(omega z) exp(-(s z)^2).

    Args:
        z: An array or a tensor.
        omega: The frequency.
        s: The inverse width of the Gaussian. With 0, the activation is a plain cosine.
    """
    xp = library(z)
    return xp.cos(omega * z) * xp.exp(-((s * z) ** 2))
