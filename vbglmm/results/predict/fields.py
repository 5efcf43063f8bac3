"""The posterior of a field's own effects at any places, without the rest of the predictor."""

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.covariance import Extensible
from vbglmm.posterior import Posterior
from vbglmm.results.shared_draws import SharedDraws

# The draws give an SD to 1%, or to 4% for a field so large that more of them would fill this many floats.
_MOST_DRAWS, _FEWEST_DRAWS, _FLOATS = 4000, 400, 4_000_000
_PLACES_AT_ONCE = 256  # each may have a coefficient for hundreds of sites at dozens of nodes


def field_moments(posterior: Posterior, number: int, places: Floats) -> tuple[Floats, Floats]:
    """The mean and the SD, (n,) each, of the one effect of factor `number` at places that are not its levels."""
    variance = posterior.parameters.variance
    among = variance.terms[number].among
    assert isinstance(among, Extensible)
    count = int(min(max(_FLOATS // among.levels, _FEWEST_DRAWS), _MOST_DRAWS, posterior.distinct_joint_draws))
    batches = SharedDraws(posterior, count, 0).batches(with_effects=True)
    thetas, effects = zip(*((batch.theta, batch.effects[number][:, 0]) for batch in batches), strict=True)
    theta, fitted = np.vstack(thetas), np.hstack(effects)
    fitted += posterior.effect_moments()[number].mean - fitted.mean(axis=1, keepdims=True)  # frees the mean of noise
    prior_variances = variance.user_roots(theta)[number][:, 0, 0] ** 2

    mean, sd = np.empty((2, len(places)))
    for start in range(0, len(places), _PLACES_AT_ONCE):
        span = slice(start, start + _PLACES_AT_ONCE)
        forecast = among.forecast(places[span], variance.among_theta(number, theta))
        means = forecast.mean(fitted)
        mean[span] = means.mean(axis=1)
        sd[span] = np.sqrt(means.var(axis=1) + np.mean(forecast.shares_left() * prior_variances, axis=1))
    return mean, sd
