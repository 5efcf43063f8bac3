"""What a row's size means for a new observation, however that is predicted."""

import numpy as np

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.families import Family


def trials_and_weights(family: Family, sizes: Floats) -> tuple[Floats, Floats]:
    """The rows' `observation_sizes`, (n,), as one of these two. The other is all ones."""
    ones = np.ones(len(sizes))
    return (sizes, ones) if family.support.has_trials else (ones, sizes)


def is_binary(family: Family, trials: Floats) -> Booleans:
    """Which rows can only be 0 or 1."""
    return np.asarray((trials == 1.0) & family.support.has_trials)


def binary_ends(means: Floats, tails: Floats) -> Floats:
    """The ends of the intervals, (n, 2), of such rows, which follow from their `means`, (n,)."""
    return np.asarray(1.0 - means[:, None] < tails, dtype=float)
