"""Tables of mean, SD and interval ends, and the checks of the arguments that most results share."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm._util.checks import check_count
from vbglmm.errors import VbglmmError
from vbglmm.posterior import Posterior
from vbglmm.posterior.marginals import quantiles, skewed

COLUMNS = pd.Index(["mean", "sd", "lower", "upper"])
SAMPLE_SIZE = 4000  # draws behind a summary that has no formula
_MOST_DRAWS = 16_000  # which put the end of a 95% interval within about a fiftieth of an SD
_CHEAP_VALUES = 2_000_000  # of draws, which take about as long as a small fit


def tail_probabilities(prob: float) -> Floats:
    """The probabilities below the two ends of an equal-tailed interval."""
    if not (isinstance(prob, Real) and 0.0 < prob < 1.0):
        raise VbglmmError(f"prob must lie strictly between 0 and 1, such as 0.95, not {prob!r}.")
    return np.array([(1.0 - prob) / 2, (1.0 + prob) / 2])


def make_generator(seed: int) -> np.random.Generator:
    """A generator from a user's seed."""
    return np.random.default_rng(check_count("seed", seed, 0))


def table_draws(posterior: Posterior, values_a_draw: int) -> int:
    """How many joint draws a summary takes, if each has so many values."""
    count = min(max(_CHEAP_VALUES // max(values_a_draw, 1), SAMPLE_SIZE), _MOST_DRAWS)
    return int(min(count, posterior.distinct_joint_draws))


def table(values: Floats, index: pd.Index) -> pd.DataFrame:
    """A frame from (n, 4) values in the order of `COLUMNS`."""
    return pd.DataFrame(values, index=index, columns=COLUMNS.copy(), copy=False)


def summarise(sample: Floats, tails: Floats) -> Floats:
    """The (n, 4) summaries of an (n, draws) sample."""
    with np.errstate(invalid="ignore", over="ignore"):  # a curve may be infinite, and has then said so
        return np.column_stack([sample.mean(axis=1), sample.std(axis=1), quantiles(sample, tails)])


def summarise_moments(mean: Floats, sd: Floats, skewness: Floats, tails: Floats) -> Floats:
    """The (n, 4) summaries of variables known by three moments."""
    return np.column_stack([mean, sd, *(mean + sd * skewed(score, skewness) for score in special.ndtri(tails))])


def summarize(draws: Any, prob: float = 0.95) -> pd.DataFrame:
    """The usual table of some draws: each quantity's `mean` and `sd`, and the `lower` and `upper` ends of its interval.

    Args:
        draws: A row for each draw, and a column for each quantity: a DataFrame, a Series, a dict of either's columns,
            or an array. A quantity that is NaN in any draw is NaN in the table.
        prob: The probability of the equal-tailed intervals.
    """
    tails = tail_probabilities(prob)
    try:
        frame = pd.DataFrame(draws)
        sample = frame.to_numpy(dtype=float, na_value=np.nan).T
    except (TypeError, ValueError) as error:
        raise VbglmmError(
            f"summarize() takes numbers, with a row for each draw and a column for each quantity: {error}"
        ) from None
    if len(frame) < 2:
        raise VbglmmError(f"summarize() needs at least two draws, in rows, and has {len(frame)}.")
    if frame.columns[:4].equals(COLUMNS):
        raise VbglmmError("This is a table already. For its draws, pass draws=4000 to the call that made it.")
    with np.errstate(invalid="ignore"):  # an infinite draw leaves no SD
        summary = summarise(sample, tails)
    summary[np.isnan(sample).any(axis=1)] = np.nan
    return table(summary, frame.columns)
