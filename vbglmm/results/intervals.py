"""Tables of mean, SD and interval ends, and the checks of the arguments that most results share."""

from numbers import Real

import numpy as np
import pandas as pd
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm._util.checks import check_count
from vbglmm.errors import VbglmmError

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


def quantiles(sample: Floats, probabilities: Floats) -> Floats:
    """Quantiles (n, len(probabilities)) of each row of a sample. One vectorised sort beats `np.quantile`."""
    ordered, count = np.sort(sample, axis=1), sample.shape[1]
    position = np.clip(probabilities * count - 0.5, 0.0, count - 1.0)
    below = np.minimum(position.astype(np.int64), count - 2)
    return np.asarray(ordered[:, below] + (position - below) * (ordered[:, below + 1] - ordered[:, below]))


def summarise(sample: Floats, tails: Floats) -> Floats:
    """The (n, 4) summaries of an (n, draws) sample."""
    return np.column_stack([sample.mean(axis=1), sample.std(axis=1), quantiles(sample, tails)])


def skewed(normal: Floats | float, skewness: Floats) -> Floats:
    """Map normal scores to a variable with mean 0, SD 1 and about this skewness, by the Cornish-Fisher quadratic.

    Past its turning point, over three SDs into the short tail, the quadratic is held level so that order is kept.
    """
    bend = np.clip(skewness, -1.0, 1.0) / 6.0
    normal = normal / np.maximum(1.0, -2.0 * bend * normal)
    return np.asarray((normal + bend * (normal**2 - 1.0)) / np.sqrt(1.0 + 2.0 * bend**2))


def summarise_moments(mean: Floats, sd: Floats, skewness: Floats, tails: Floats) -> Floats:
    """The (n, 4) summaries of variables known by three moments."""
    return np.column_stack([mean, sd, *(mean + sd * skewed(score, skewness) for score in special.ndtri(tails))])
