"""Tables of mean, SD and interval ends, and the checks of the arguments that most results share."""

from numbers import Real

import numpy as np
import pandas as pd
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm._util.checks import check_count
from vbglmm.errors import VbglmmError
from vbglmm.posterior.marginals import quantiles, skewed

COLUMNS = pd.Index(["mean", "sd", "lower", "upper"])
SAMPLE_SIZE = 4000  # draws behind a summary that has no formula


def tail_probabilities(prob: float) -> Floats:
    """The probabilities below the two ends of an equal-tailed interval."""
    if not (isinstance(prob, Real) and 0.0 < prob < 1.0):
        raise VbglmmError(f"prob must lie strictly between 0 and 1, such as 0.95, not {prob!r}.")
    return np.array([(1.0 - prob) / 2, (1.0 + prob) / 2])


def make_generator(seed: int) -> np.random.Generator:
    """A generator from a user's seed."""
    return np.random.default_rng(check_count("seed", seed, 0))


def table(values: Floats, index: pd.Index) -> pd.DataFrame:
    """A frame from (n, 4) values in the order of `COLUMNS`."""
    return pd.DataFrame(values, index=index, columns=COLUMNS.copy(), copy=False)


def summarise(sample: Floats, tails: Floats) -> Floats:
    """The (n, 4) summaries of an (n, draws) sample."""
    return np.column_stack([sample.mean(axis=1), sample.std(axis=1), quantiles(sample, tails)])


def summarise_moments(mean: Floats, sd: Floats, skewness: Floats, tails: Floats) -> Floats:
    """The (n, 4) summaries of variables known by three moments."""
    return np.column_stack([mean, sd, *(mean + sd * skewed(score, skewness) for score in special.ndtri(tails))])
