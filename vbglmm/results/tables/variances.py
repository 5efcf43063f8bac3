"""The table of all that users see besides the fixed and the random effects."""

import numpy as np

from vbglmm._jit.threads import map_columns, map_rows
from vbglmm._util.arrays import Floats
from vbglmm.posterior import Posterior
from vbglmm.posterior.marginals import weighted_summary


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
    natural = map_rows(posterior.parameters.variance.natural, theta)
    summary = np.reshape(map_columns(lambda values: weighted_summary(values, weights, tails), natural), (-1, 4))
    for place in posterior.parameters.variance.known:  # free of rounding error
        summary[place] = natural[0, place]
        summary[place, 1] = 0.0
    return summary
