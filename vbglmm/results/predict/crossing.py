"""Results under a link that gives a mean only where η > 0, when the distribution of η may reach beyond that.

The fitted rows keep their own η positive, but nothing holds that of a new group or of a new covariate. A single draw
that crosses zero is NaN. A summary holds such draws back, and is NaN only if most of them cross. Both warn.
"""

import numpy as np
from scipy import special

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.errors import PoleWarning, warn
from vbglmm.families.links import Link
from vbglmm.results.predict.distributions import FAR_TAIL

_POLE_MARGIN = 0.1  # E[1 / η] does not exist for a normal η, so η is kept this share of its median away from zero
# Normal scores for the trapezoid rule. Holding η back leaves a kink, which Gauss-Hermite nodes would be too sparse for.
_SCORES = np.linspace(-4.5, 4.5, 37)
_WEIGHTS = special.softmax(-0.5 * _SCORES**2)
_ADVICE = 'The log link has no such limit, and kind="link" or scale="link" gives the predictor itself.'


def _floor(link: Link, median: Floats) -> Floats:
    """The least η that a summary uses, in rows with this median."""
    return np.maximum(median, 0.0) * (_POLE_MARGIN if link.has_pole else 0.0)


def held_positive(link: Link, eta: Floats) -> tuple[Floats, Booleans, Booleans]:
    """Draws of η, (n, draws), held back from zero. Then which rows that affects much, and which have no mean at all."""
    median = np.median(eta, axis=1, keepdims=True)
    floor = _floor(link, median)
    return np.maximum(eta, floor), np.mean(eta <= floor, axis=1) > FAR_TAIL, median[:, 0] <= 0.0


def average_positive_mean(link: Link, eta: Floats, variance: Floats) -> Floats:
    """E[μ(η + e)] for e ~ N(0, variance), with η + e held back from zero. Both are (n, draws)."""
    median = np.median(eta, axis=1, keepdims=True)
    floor, sd = _floor(link, median), np.sqrt(variance)
    if variance.any():
        terms = (link.inverse(np.maximum(eta + score * sd, floor)) for score in _SCORES)
        average = sum(weight * term for weight, term in zip(_WEIGHTS, terms, strict=True))
    else:
        average = link.inverse(np.maximum(eta, floor))
    with np.errstate(divide="ignore", invalid="ignore"):  # with no variance, a draw's chance is 0 or 1
        chances = special.ndtr((floor - eta) / sd)
    if (chances.mean(axis=1) > FAR_TAIL).any():
        warn_of_crossing(link, "some of the rows that are averaged")
    return np.where(median > 0.0, average, np.nan)


def blank_crossed(link: Link, eta: Floats, values: Floats) -> Floats:
    """Draws of a mean or of a response, with NaN where their η gives no mean."""
    if not link.needs_positive or (eta > 0.0).all():
        return values
    warn(
        f"In some draws the linear predictor is not positive, and the {link.name} link then gives no mean. Those "
        f"draws are NaN. {_ADVICE}",
        PoleWarning,
    )
    return np.where(eta > 0.0, values, np.nan)


def warn_of_crossing(link: Link, which: str) -> None:
    """Say that the summaries of some rows rest on holding η back."""
    held = f"{1 / _POLE_MARGIN:g} times its median" if link.has_pole else "zero"
    warn(
        f"For {which}, the linear predictor has a fair chance of being near or below zero, where the {link.name} link "
        f"gives no mean. The mean is held at {held} there, so these results are rough, and they are NaN if that "
        f"chance is over a half. {_ADVICE}",
        PoleWarning,
    )
