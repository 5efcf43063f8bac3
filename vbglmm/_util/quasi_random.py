"""Evenly spread points: Sobol's sequence under a random digital shift."""

import functools

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats, Integers

_BITS = 16
MAX_POINTS = 1 << _BITS
MIDPOINTS = (np.arange(MAX_POINTS) + 0.5) / MAX_POINTS


@functools.lru_cache(maxsize=8)
def _sobol(size: int, power: int) -> Integers:
    from scipy.stats import qmc  # slow to import, so not at the top

    # Scrambling once evens out the poor pairs of coordinates that the plain sequence has in many dimensions.
    points = qmc.Sobol(size, seed=0).random_base2(power)
    return np.ascontiguousarray((points.T * MAX_POINTS).astype(np.int32))


@functools.cache
def _normal_scores() -> Floats:
    return np.asarray(special.ndtri(MIDPOINTS))


def sobol_cells(count: int, size: int, generator: np.random.Generator) -> Integers:
    """(size, count) numbers of equally likely cells, below MAX_POINTS. They are most even if count is a power of 2."""
    table = _sobol(max(-(-size // 8) * 8, 8), max((count - 1).bit_length(), 13))
    return table[:size, :count] ^ generator.integers(MAX_POINTS, size=(size, 1), dtype=np.int32)


def normal_points(count: int, size: int, generator: np.random.Generator) -> Floats:
    """(count, size) standard normal points."""
    return _normal_scores().take(sobol_cells(count, size, generator)).T
