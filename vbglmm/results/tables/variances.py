"""The table of all that users see besides the fixed and the random effects."""

import math

import numpy as np

from vbglmm._util.arrays import Floats, ordering
from vbglmm.posterior import Posterior


def other_parameters(posterior: Posterior, tails: Floats) -> tuple[tuple[str, ...], Floats]:
    """The names of the variance parameters and the family's, and each one's mean, SD and interval, (d, 4)."""
    parameters = posterior.parameters
    summary = _theta_summary(posterior, tails)
    if parameters.thresholds is not None:  # they take the places of the widths between them
        others = len(summary) - len(parameters.thresholds.parameters)
        summary = np.vstack([summary[:others], posterior.threshold_summary(tails)])
    places = parameters.order[len(parameters.fixed.names[parameters.shown]) :]
    return tuple(parameters.names[place] for place in places), summary


def _theta_summary(posterior: Posterior, tails: Floats) -> Floats:
    """The mean, SD and interval of each element of θ on its natural scale, (d, 4)."""
    theta, weights = posterior.theta_sample
    natural = np.ascontiguousarray(posterior.parameters.variance.natural(theta).T)
    summary = np.empty((len(natural), 4))
    for row, values in zip(summary, natural, strict=True):
        mean = (weights * values).sum()  # a dot product would wake BLAS's threads
        row[:2] = mean, math.sqrt((weights * (values - mean) ** 2).sum())
        order = ordering(values)
        ordered = weights.take(order)
        row[2:] = np.interp(tails, ordered.cumsum() - 0.5 * ordered, values.take(order))
    for place in posterior.parameters.variance.known:  # free of rounding error
        summary[place] = natural[place, 0]
        summary[place, 1] = 0.0
    return summary
