"""R-hat and effective sample sizes, as Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021) define them.

ArviZ has the same, but takes seconds to import, which a fit that samples by itself cannot afford.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.model import Parameters
from vbglmm.sampler.settings import FEWEST_DRAWS

_TAILS = (0.05, 0.95)  # the quantiles that define the tail effective size
_ONE_SD = 0.16  # the chance beyond each end of the central interval whose width stands for the posterior's
_WINDOW = 0.05  # the chance on each side of such an end over which the density there is estimated


class Diagnosis(NamedTuple):
    """The diagnostics of one parameter. `width_error` is the relative Monte Carlo error of its central 68% interval."""

    rhat: float
    bulk_effective_size: float
    tail_effective_size: float
    width_error: float

    @property
    def effective_size(self) -> float:
        return min(self.bulk_effective_size, self.tail_effective_size)


_UNMIXED = Diagnosis(math.inf, 0.0, 0.0, math.inf)


def diagnose_parameters(parameters: Parameters, beta: Floats, theta: Floats) -> dict[str, Diagnosis]:
    """Diagnose the reported parameters, by name, from the user's β (chains, draws, p) and θ (chains, draws, d)."""
    chains, draws, width = theta.shape
    if len(parameters.fixed.held) + len(parameters.variance.known) == len(parameters.fixed.names) + width:
        return {}  # only the random effects are unknown
    if draws < FEWEST_DRAWS:
        return dict.fromkeys(parameters.names, _UNMIXED)
    natural = parameters.variance.natural(theta.reshape(chains * draws, width))
    reported = parameters.report(beta, natural.reshape(theta.shape))
    # A parameter that stays put while others move is a known one, which has nothing to mix.
    is_constant = np.ptp(reported, axis=(0, 1)) == 0.0
    is_known = is_constant & ~is_constant.all()
    return {parameters.names[place]: diagnose(reported[:, :, place]) for place in np.flatnonzero(~is_known)}


def diagnose(draws: Floats) -> Diagnosis:
    """Diagnose one parameter from its draws, (chains, draws)."""
    halves = _split(draws)
    if not np.isfinite(draws).all() or (np.ptp(halves, axis=1) == 0.0).all():
        return _UNMIXED
    scores = _normal_scores(halves)
    folded_scores = _normal_scores(np.abs(halves - np.median(halves)))
    tail_sizes = [_effective_size((halves <= quantile).astype(float)) for quantile in np.quantile(draws, _TAILS)]
    rhat = max(_rhat(scores), _rhat(folded_scores))
    bulk_size = _effective_size(scores)
    return Diagnosis(rhat, bulk_size, min(tail_sizes), _width_error(draws, min(bulk_size, *tail_sizes)))


def _width_error(draws: Floats, effective_size: float) -> float:
    """The standard error of the central 68% interval's width, over that width. A long tail makes it large.

    The quantile at p has the error √(p (1 - p) / n) over the density there. The two ends are taken as independent.
    """
    levels = np.array([_ONE_SD, 1.0 - _ONE_SD])
    before, ends, after = np.quantile(draws, [levels - _WINDOW, levels, levels + _WINDOW])
    width = ends[1] - ends[0]
    errors = math.sqrt(_ONE_SD * (1.0 - _ONE_SD) / effective_size) * (after - before) / (2.0 * _WINDOW)
    return float(np.hypot(*errors) / width) if width > 0.0 else 0.0


def _split(draws: Floats) -> Floats:
    """Each chain as two, so that a drift looks like a disagreement."""
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    """The normal quantile of each draw's rank among them all. Ties share their mean rank."""
    _, places, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    scores = special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))
    return np.asarray(scores[places].reshape(draws.shape))


def _rhat(draws: Floats) -> float:
    length = draws.shape[1]
    within = draws.var(axis=1, ddof=1).mean()
    between = draws.mean(axis=1).var(ddof=1)
    return math.sqrt((length - 1) / length + between / within) if within > 0.0 else math.inf


def _effective_size(draws: Floats) -> float:
    """The effective size of the mean, by Geyer's initial monotone sequence."""
    if np.ptp(draws) == 0.0:
        return float(draws.size)
    length = draws.shape[1]
    means = draws.mean(axis=1)
    padded = 1 << (2 * length - 1).bit_length()
    power = np.abs(np.fft.rfft(draws - means[:, None], padded)) ** 2
    autocovariance = np.fft.irfft(power.mean(axis=0), padded)[:length] / length
    within = autocovariance[0] * length / (length - 1)
    variance = autocovariance[0] + means.var(ddof=1)
    correlation = 1.0 - (within - autocovariance) / variance
    correlation[0] = 1.0

    # For a reversible chain, sums of two neighbouring lags are positive and fall. Once they are not, the rest is noise.
    pair_count = max((length - 1) // 2, 1)
    pairs = correlation[: 2 * pair_count].reshape(pair_count, 2).sum(axis=1)
    last = int(np.argmax(pairs <= 0.0)) if (pairs <= 0.0).any() else pair_count - 1
    time = -1.0 + 2.0 * np.minimum.accumulate(pairs[:last]).sum() + max(correlation[2 * last], 0.0)
    return float(draws.size / max(time, 1.0 / math.log10(draws.size)))
