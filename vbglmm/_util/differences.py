"""Derivatives by central differences."""

from collections.abc import Callable

import numpy as np

from vbglmm._util.arrays import Floats

_STEP = 1e-5  # near the cube root of the rounding error, which balances that against truncation
_VALUES_AT_ONCE = 1 << 17  # so that the function's own arrays stay in the cache


def differentiate(function: Callable[[Floats], Floats], points: Floats) -> Floats:
    """The derivatives, (N, d, ...), of a function of a batch of points (N, d), in as few calls as memory allows."""
    count, size = points.shape
    step = max(_VALUES_AT_ONCE // (2 * size**2 + 1), 1)
    if count > step:
        parts = (points[start : start + step] for start in range(0, count, step))
        return np.concatenate([differentiate(function, part) for part in parts])
    values = function((points[:, None] + _STEP * np.vstack([np.eye(size), -np.eye(size)])).reshape(-1, size))
    values = values.reshape(count, 2, size, *values.shape[1:])
    return np.asarray((values[:, 0] - values[:, 1]) / (2.0 * _STEP))
