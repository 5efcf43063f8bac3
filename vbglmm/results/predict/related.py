"""Effects that the fit does not hold, drawn with their structure: new times and sites, and new sets of relatives."""

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.covariance import Extensible
from vbglmm.covariance.forecast import Forecast
from vbglmm.model.variance import VarianceParameters
from vbglmm.results.predict.rows import PredictorRows

_PLACES_AT_ONCE = 512  # each may have a coefficient for hundreds of sites at dozens of nodes


def forecasts(variance: VarianceParameters, rows: PredictorRows, theta: Floats) -> dict[int, Forecast]:
    """By factor, how each row's level rests on the fitted ones, where some of the rows are at new places.

    A row with a fitted level gets some other row's forecast, which its values in `PredictorRows.unseen` make zero.
    """
    found = {}
    for number, _ in rows.unseen():
        if isinstance(among := variance.terms[number].among, Extensible) and rows.is_extended(number):
            places = rows.places[number][np.maximum(-1 - rows.codes[number], 0)]
            found[number] = among.forecast(places, variance.among_theta(number, theta))
    return found


def new_effects(
    variance: VarianceParameters,
    rows: PredictorRows,
    number: int,
    theta: Floats,
    fitted: list[Floats],
    generator: np.random.Generator,
) -> Floats:
    """Joint draws (groups, u, N) for a factor's groups that the rows number -1, -2 and so on.

    `fitted` has each factor's known effects (levels, u, N), on which those at new places are conditioned.
    """
    term = variance.terms[number]
    among = term.among
    count = -int(rows.codes[number].min())
    # Each of a level's effects is related among the levels in the same way, so they are drawn side by side.
    own = np.tile(variance.among_theta(number, theta), (term.width, 1))
    shape = -1, term.width, len(theta)
    standard = generator.standard_normal((count, term.width, len(theta)))
    means: Floats = np.zeros((count, 1, 1))
    if isinstance(among, Extensible):
        used = np.unique(-1 - rows.codes[number])
        used = used[(used >= 0) & (used < len(rows.places[number]))]  # a row may not say where it is
        places = rows.places[number][used]
        if rows.is_extended(number):
            standard[used] = among.innovations(places, own, generator).reshape(shape)
            means = np.zeros(standard.shape)
            for start in range(0, len(used), _PLACES_AT_ONCE):
                span = slice(start, start + _PLACES_AT_ONCE)
                forecast = among.forecast(places[span], own)
                means[used[span]] = forecast.mean(fitted[number].reshape(among.levels, -1)).reshape(shape)
        elif len(used):
            standard[used] = among.draw_at(places, own, generator).reshape(shape)
    elif among is not None and number in rows.marginal:
        standard[: among.levels] = among.draw(own, generator).reshape(shape)[:count]
    return np.asarray(means + np.einsum("sij,gjs->gis", variance.user_roots(theta)[number], standard))
