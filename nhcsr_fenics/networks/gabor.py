"""The Gabor encoding of local coordinates."""

from typing import Any

from .backend import library

__all__ = ["gabor"]


def gabor(z: Any, omega: float = 3.0, s: float = 1.0) -> Any:
    """Apply the activation of each of its two layers. With s = 0 it is a sinusoid."""
    xp = library(z)
    return xp.cos(omega * z) * xp.exp(-((s * z) ** 2))
