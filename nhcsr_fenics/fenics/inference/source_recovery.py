"""Recover a source, or an inflow, from its averages against the hats of the inner vertices."""

import functools

import numpy as np

from ...grid.piecewise import Piecewise, gauss_points, interpolation
from ...runtime.arrays import Array


def differences(values: Array, order: int = 1) -> Array:
    """List the absolute differences of some order along every axis, in one flat array."""
    by_axis = [np.diff(values, order, axis).ravel() for axis in range(values.ndim)]
    return np.abs(np.concatenate(by_axis))


def spikes(values: Array) -> Array:
    """Measure how far each value sticks out from both of its neighbours, along any axis.

    The measure is zero for smooth functions, steps and plateaus, which is what sources give. The
    load under a wrong A is the divergence of a rough flux, and sticks out everywhere.
    """
    heights = np.zeros_like(values)
    for axis in range(values.ndim):
        along = values.swapaxes(0, axis)
        if len(along) < 3:
            continue
        # These are the four slopes around each value but the two at the ends. Their signs are
        # chosen so that a trough looks like a peak.
        slopes = np.diff(along, axis=0)
        slopes = np.concatenate([slopes[:1], slopes, slopes[-1:]])
        sign = np.sign(slopes[1:-2])
        before, rise, fall, after = (sign * slopes[k : k + len(along) - 2] for k in range(4))
        # A smooth peak grows steeper away from its top, and a spike does not. Next to the ends,
        # there is no outer slope to show that.
        before[0] = after[-1] = 0
        excess = np.minimum(rise, -fall) - np.maximum(np.maximum(before, -after), 0)
        inner_heights = heights.swapaxes(0, axis)[1:-1]
        np.maximum(inner_heights, excess, out=inner_heights)
    return heights


def looks_like_reaction(averages: Array, u: Array) -> bool:
    """Tell whether a load is that of f - c u, for constants f and c > 0.

    Such a load belongs to the operator, and is no source. `averages` is over the inner vertices,
    and u over all vertices.
    """
    if averages.size < 5 or np.ptp(averages) < 1e-4 * np.abs(averages).max():
        return False
    # Apply the mass matrix to u, up to a factor, and correlate that with the load.
    for axis in range(u.ndim):
        along = np.moveaxis(u, axis, 0)
        u = np.moveaxis(along[:-2] + 4 * along[1:-1] + along[2:], 0, axis)
    load, u = (values.ravel() - values.mean() for values in (averages, u))
    return bool(load @ u < -0.9995 * np.linalg.norm(load) * np.linalg.norm(u))


def recover(averages: Array) -> Piecewise:
    """Find a function with these averages: constant on cells if that fits, and else multilinear.

    There are fewer inner vertices than cells, so many functions that are constant on cells have
    these averages. The one with the least total variation is taken, and it fits if it is flat
    across most edges.
    """
    steps = smooth = averages
    for _ in range(averages.ndim):
        steps = np.moveaxis(_least_variation(steps), -1, 0)
        smooth = np.moveaxis(smooth @ _continuous_recovery(smooth.shape[-1] + 1).T, -1, 0)
    jumps = differences(steps)
    large = jumps[jumps > 1e-3 * np.ptp(averages)]
    # A jump inside a cell would leave a zigzag, and a smooth bump would leave many small steps.
    is_sparse = 0 < len(large) < 0.3 * len(jumps)
    has_no_zigzag = jumps.sum() <= 2.5 * differences(averages).sum()
    if is_sparse and has_no_zigzag and np.median(large) >= 0.2 * np.ptp(averages):
        return Piecewise(steps)
    return Piecewise(smooth, 2)


def _least_variation(averages: Array) -> Array:
    """Solve (c[i] + c[i + 1]) / 2 = averages[i] along the last axis, with the least sum of jumps.

    Any two solutions differ by a multiple of (1, -1, 1, ...), and the best multiple is a median.
    """
    signs = (-1.0) ** np.arange(averages.shape[-1] + 1)
    cells = signs * np.insert(np.cumsum(2 * signs[1:] * averages, -1), 0, 0, -1)
    return cells - signs * np.median(signs[1:] * np.diff(cells) / 2, axis=-1, keepdims=True)


@functools.lru_cache(maxsize=16)
def _continuous_recovery(n: int) -> Array:
    """Return the matrix that maps n - 1 averages to a continuous, piecewise linear function.

    The function is given by its values at the two Gauss points of each of the n cells.
    """
    mass = (np.eye(n + 1, k=-1) + 4 * np.eye(n + 1) + np.eye(n + 1, k=1)) / 6
    # The value at each end continues the three next to it as a parabola.
    mass[[0, -1]] = np.diff(np.eye(n + 1), min(3, n - 1), axis=0)[[0, -1]]
    return interpolation(n, gauss_points(range(n), 2)) @ np.linalg.inv(mass)[:, 1:-1]
