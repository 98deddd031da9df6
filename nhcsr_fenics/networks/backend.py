"""The few operations that the networks are written in, so that NumPy and torch run one definition.

Importing torch takes longer than a whole script, and the default models need it only for a GPU or
for training. Arrays are `[channel, ...]`.
"""

import math
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from ..runtime.arrays import Single
from ..runtime.compilation import jit

__all__ = ["Weights", "beside", "dense", "library", "to_numpy"]

Weights = Mapping[str, Any]
"""A network's parameters by name, as arrays or as tensors."""


def library(like: Any) -> ModuleType:
    return np if isinstance(like, np.ndarray) else sys.modules["torch"]


def beside(like: Any, values: Any) -> Any:
    """Give values the type and the device of `like`."""
    return library(like).asarray(np.asarray(values), dtype=like.dtype, device=like.device)


def to_numpy(values: Any) -> Single:
    return values if isinstance(values, np.ndarray) else values.detach().cpu().numpy()


def dense(weight: Any, bias: Any, x: Any, silu: bool = False, skip: bool = False) -> Any:
    """Compute weight x + bias over the first axis; then, if asked, apply SiLU and add x."""
    flat = x.reshape(len(x), math.prod(x.shape[1:]))
    if isinstance(x, np.ndarray):
        _activate(y := weight @ flat, bias, silu, flat if skip else flat[:0])
    else:
        torch = library(x)
        y = torch.addmm(bias[:, None], weight, flat)
        y = torch.nn.functional.silu(y) if silu else y
        y = y + flat if skip else y
    return y.reshape(len(y), *x.shape[1:])


@jit
def _activate(y: Single, bias: Single, silu: bool, skip: Single) -> None:
    one, two = np.float32(1), np.float32(2)
    for k in range(len(y)):
        row, shift = y[k], bias[k]
        if not silu:
            for i in range(len(row)):
                row[i] += shift
            continue
        for i in range(len(row)):
            # exp(-z) is the 32nd power of a short series, which vectorises where exp would not.
            z = row[i] + shift
            t = min(max(z, np.float32(-20)), np.float32(20)) * np.float32(-1 / 32)
            e = np.float32(1 / 24) + t * (np.float32(1 / 120) + t * np.float32(1 / 720))
            e = t + t * t * (np.float32(0.5) + t * (np.float32(1 / 6) + t * e))
            e = e * (e + two)  # Less 1 so far, which keeps the digits.
            e = e * (e + two) + one
            e *= e
            e *= e
            row[i] = z / (one + e * e)
        if len(skip):
            before = skip[k]
            for i in range(len(row)):
                row[i] += before[i]
