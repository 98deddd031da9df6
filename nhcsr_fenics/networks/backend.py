"""The few operations that the networks are written in, so that NumPy and torch can share them.

The channels are along the first axis, as in `[channel, ...]`.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..runtime.arrays import Single
from ..runtime.compilation import jit
from ..runtime.libraries import library

Weights = Mapping[str, Any]
"""A network's parameters by name, as NumPy arrays or as torch tensors."""


def layer(weights: Weights, name: str) -> tuple[Any, Any]:
    """Return the weight matrix and the bias of the linear layer that has this name."""
    return weights[f"{name}.weight"], weights[f"{name}.bias"]


def dense(weight: Any, bias: Any, x: Any, silu: bool = False, skip: bool = False) -> Any:
    """Apply a linear layer, y = weight x + bias, along the first axis.

    Args:
        weight: `[output, input]`.
        bias: `[output]`.
        x: `[input, ...]`.
        silu: Whether to apply the activation SiLU(y) = y / (1 + exp(-y)).
        skip: Whether to add x after the activation, as a residual connection. It needs `silu`.
    """
    flat = x.reshape(len(x), math.prod(x.shape[1:]))
    if isinstance(x, np.ndarray):
        y = weight @ flat
        _activate(y, bias, silu, flat if skip else flat[:0])
    else:
        y = library(x).addmm(bias[:, None], weight, flat)
        if silu:
            y = library(x).nn.functional.silu(y)
        if skip:
            y = y + flat
    return y.reshape(len(y), *x.shape[1:])


@jit
def _activate(y: Single, bias: Single, silu: bool, skip: Single) -> None:
    """Finish `dense` in place on `y[output, item]`. `skip` is empty if nothing is to be added."""
    one = np.float32(1)
    two = np.float32(2)
    for k in range(len(y)):
        row = y[k]
        shift = bias[k]
        if not silu:
            for i in range(len(row)):
                row[i] += shift
            continue
        for i in range(len(row)):
            # A call of exp would not vectorise. So exp(-z / 32) is taken from its Taylor series,
            # and is squared five times. At first e is the exponential minus 1, to keep its digits.
            z = row[i] + shift
            t = min(max(z, np.float32(-20)), np.float32(20)) * np.float32(-1 / 32)
            e = np.float32(1 / 24) + t * (np.float32(1 / 120) + t * np.float32(1 / 720))
            e = t + t * t * (np.float32(0.5) + t * (np.float32(1 / 6) + t * e))
            e = e * (e + two)
            e = e * (e + two) + one
            e *= e
            e *= e
            row[i] = z / (one + e * e)
        if len(skip):
            before = skip[k]
            for i in range(len(row)):
                row[i] += before[i]
