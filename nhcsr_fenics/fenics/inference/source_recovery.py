"""Recover a source, or an inflow, from its averages against the hats of the inner vertices."""

import functools

import numpy as np

from ...grid.piecewise import Piecewise, gauss_points, interpolation
from ...runtime.arrays import Array

__all__ = ["differences", "falls_with", "recover", "spikes"]


def differences(values: Array, order: int = 1) -> Array:
    """List the sizes of the differences along every axis, in one row."""
    found = [np.diff(values, order, axis).ravel() for axis in range(values.ndim)]
    return np.abs(np.concatenate(found))


def spikes(values: Array) -> Array:
    """Measure how far each value sticks out from both neighbours, along any axis.

    It is zero for smooth functions, steps and plateaus, which is what sources give. The load under
    a wrong A is the divergence of a rough flux, and sticks out everywhere.
    """
    result = np.zeros_like(values)
    for axis in range(values.ndim):
        along = values.swapaxes(0, axis)
        out = result.swapaxes(0, axis)
        if len(along) < 3:
            continue
        slopes = np.diff(along, axis=0)
        slopes = np.concatenate([slopes[:1], slopes, slopes[-1:]])
        sign = np.sign(slopes[1:-2])
        before, rise, fall, after = (sign * slopes[k : k + len(along) - 2] for k in range(4))
        # A smooth peak grows steeper away from its top. The sides have no outer slope to tell.
        before[0] = after[-1] = 0
        excess = np.minimum(rise, -fall) - np.maximum(np.maximum(before, -after), 0)
        np.maximum(out[1:-1], excess, out=out[1:-1])
    return result


def falls_with(averages: Array, u: Array) -> bool:
    """Tell whether a load at the inner vertices is a - c u with c > 0, so part of the operator."""
    if averages.size < 5 or np.ptp(averages) < 1e-4 * np.abs(averages).max():
        return False
    for axis in range(u.ndim):
        along = np.moveaxis(u, axis, 0)
        u = np.moveaxis(along[:-2] + 4 * along[1:-1] + along[2:], 0, axis)
    load, u = (values.ravel() - values.mean() for values in (averages, u))
    return bool(load @ u < -0.9995 * np.linalg.norm(load) * np.linalg.norm(u))


def recover(averages: Array) -> Piecewise:
    """Find a function with these averages: constant on cells if that fits, else multilinear.

    There are fewer inner vertices than cells, so of the functions that are constant on cells the
    one with the least variation is taken. It fits if it is flat across most edges.
    """
    steps = smooth = averages
    for _ in range(averages.ndim):
        steps = np.moveaxis(_least_variation(steps), -1, 0)
        smooth = np.moveaxis(smooth @ _smooth(smooth.shape[-1] + 1).T, -1, 0)
    jumps = differences(steps)
    variation = differences(averages).sum()
    large = jumps[jumps > 1e-3 * np.ptp(averages)]
    # A jump inside a cell leaves a zigzag, and a smooth bump leaves many small steps.
    sparse = 0 < len(large) < 0.3 * len(jumps) and jumps.sum() <= 2.5 * variation
    if sparse and np.median(large) >= 0.2 * np.ptp(averages):
        return Piecewise(steps)
    return Piecewise(smooth, 2)


def _least_variation(averages: Array) -> Array:
    """Solve (c[i] + c[i + 1]) / 2 = averages[i] along the last axis."""
    signs = (-1.0) ** np.arange(averages.shape[-1] + 1)
    cells = signs * np.insert(np.cumsum(2 * signs[1:] * averages, -1), 0, 0, -1)
    return cells - signs * np.median(signs[1:] * np.diff(cells) / 2, axis=-1, keepdims=True)


@functools.lru_cache(maxsize=16)
def _smooth(n: int) -> Array:
    """Map the averages to the Gauss values of a continuous function on n cells."""
    system = (np.eye(n + 1, k=-1) + 4 * np.eye(n + 1) + np.eye(n + 1, k=1)) / 6
    # The end values continue the three next to them as a parabola.
    system[[0, -1]] = np.diff(np.eye(n + 1), min(3, n - 1), axis=0)[[0, -1]]
    at_points = interpolation(n, gauss_points(range(n), 2))
    return at_points @ np.linalg.inv(system)[:, 1:-1]
