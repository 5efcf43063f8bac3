"""Tweedie's compound Poisson-gamma family.

With p the power, q = 2 - p and r = p - 1, y is the sum of a Poisson number of gammas. The count has the mean
μ^q / (q phi), and each gamma has the shape q / r. The log density is -deviance(y, μ) / 2 phi, which has a closed form,
plus that at μ = y, which is a series over the count and is free of η.
"""

import math

import numpy as np
from scipy import special

from vbglmm._jit.addresses import Rows, Terms, read, write
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, add_up, if_above, spread, square_root
from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Family, Response, Values, lognormal_variance
from vbglmm.families.compiled import CompiledLikelihood, ParameterSteps, read_logarithm
from vbglmm.families.links import LOG
from vbglmm.families.special import exp, log, log_gamma_peak, nearest_whole, within
from vbglmm.families.support import Amounts
from vbglmm.priors import Beta, HalfT
from vbglmm.priors.bounded import LARGEST_HALF_LOGIT, Between
from vbglmm.priors.drift import DriftingScale
from vbglmm.priors.parameter import Logarithm, Parameter

# As the power falls to 1 the density gathers at the multiples of phi, and the likelihood of a rounded response grows
# without limit. mgcv keeps the same distance from there.
_LEAST_POWER = 1.01
# The terms of the series form a bell over the count. Every h-th term, times h, has the same sum to 14 digits if the
# bell's SD is at least 2 h, so no row needs more than about 70 terms.
_STRIDE = 0.5
_NEGLIGIBLE = 30.0  # nats below the largest term, where the series stops
_MOST_TERMS = 100  # on one side. It ends the loop in a wild trial step, where rounding hides the bell
_LARGEST_LOG_COUNT = 40.0  # of the mean count. NumPy's Poisson sampler stops at 43
_SERIES_BELOW = 0.02  # |x|, within which (exp x - 1) / x has more digits from seven terms than from exp
_REACH = 7.0  # SDs of the count that the distribution function adds up


@subroutine
def _growth(x: Lanes, exponential: Lanes) -> tuple[Lanes, Lanes]:
    """(exp x - 1) / x and its derivative, given exp x."""
    size = if_above(x, 0.0, x, -x)
    per = 1.0 / if_above(size, _SERIES_BELOW, x, 1.0)
    value = (exponential - 1.0) * per
    slope = (exponential - value) * per
    near = 1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040))))))
    near_slope = 1 / 2 + x * (1 / 3 + x * (1 / 8 + x * (1 / 30 + x * (1 / 144 + x * (1 / 840)))))
    return if_above(size, _SERIES_BELOW, value, near), if_above(size, _SERIES_BELOW, slope, near_slope)


@subroutine
def _kernel(eta: Lanes, rows: Rows) -> Terms:
    """-deviance / 2 phi at η = log(μ / y), with the fields a = y^q / phi, whether y > 0, q, r and 1 / q.

    It is a ((1 - exp(-r η)) / r - (exp(q η) - 1) / q). For a zero, with 1 in place of y, it is -a exp(q η) / q. The
    extras are log a and p.
    """
    a, is_positive, q, r, per_q = read(rows, 0), read(rows, 1), read(rows, 2), read(rows, 3), read(rows, 4)
    rising, falling = exp(q * eta), is_positive * exp(-r * eta)
    gain, gain_slope = _growth(-r * eta, falling)
    loss, loss_slope = _growth(q * eta, rising)
    of_zero = -rising * per_q
    value = a * if_above(is_positive, 0.0, eta * (gain - loss), of_zero)
    by_power = a * if_above(is_positive, 0.0, eta * eta * (loss_slope - gain_slope), of_zero * (per_q - eta))
    return value, a * (falling - rising), a * (r * falling + q * rising), value, by_power, spread(0.0)


@subroutine
def _shares(predictors: Rows) -> tuple[Lanes, Lanes, Lanes]:
    """q and r, and the derivative of p, from the second predictor: half the logit of p's share of its range."""
    odds = exp(2.0 * within(read(predictors, 1), LARGEST_HALF_LOGIT))
    rest = 1.0 / (1.0 + odds)
    q = (2.0 - _LEAST_POWER) * rest
    return q, 1.0 - q, 2.0 * q * odds * rest


@subroutine
def _series(log_rate: Lanes, q: Lanes, r: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """log(y f(y)) at μ = y, where the count has the mean λ = exp(log_rate), and its derivatives in log λ and in p.

    With g as in `log_gamma_peak`, the log of term j is g(j) - log j + g(j q / r) - (j log(j / λ) - j + λ) / r. Unlike
    the usual form, it has no large parts that cancel. The sum goes up from the j nearest λ, and then down.
    """
    rate, per_r = exp(log_rate), 1.0 / r
    shape = q * per_r
    log_shape = log(shape)
    middle = nearest_whole(if_above(rate, 1.0, rate, 1.0))
    stride = nearest_whole(_STRIDE * square_root(rate * r) - 0.5)
    stride = if_above(stride, 1.0, stride, 1.0)
    largest = spread(-1e300)
    total = by_rate = by_power = spread(0.0)  # all relative to the largest term so far
    for side in range(2):
        step = stride * (1.0 - 2.0 * side)
        place = middle + step * float(side)
        is_open = if_above(place, 0.5, 1.0, 0.0)
        for _ in range(_MOST_TERMS):
            if not add_up(is_open) > 0.0:
                break
            count = if_above(is_open, 0.0, place, 1.0)
            log_ratio = log(count / rate)
            log_count = log_rate + log_ratio
            distance = count * log_ratio - (count - rate)
            of_count, _ = log_gamma_peak(count, log_count)
            of_gamma, by_log_shape = log_gamma_peak(count * shape, log_count + log_shape)
            term = if_above(is_open, 0.0, of_count - log_count + of_gamma - distance * per_r, -1e300)

            small = exp(if_above(term, largest, largest - term, term - largest))
            kept = if_above(term, largest, small, 1.0)
            added = is_open * if_above(term, largest, 1.0, small)
            largest = if_above(term, largest, term, largest)
            total = kept * total + added
            by_rate = kept * by_rate + added * (count - rate)
            by_power = kept * by_power + added * (distance * q - by_log_shape * r)

            place = place + step
            is_open = if_above(term, largest - _NEGLIGIBLE, if_above(place, 0.5, 1.0, 0.0), 0.0)
    return largest + log(total * stride), by_rate * per_r / total, by_power * per_r * per_r / (q * total)


@subroutine
def _prepare(data: Rows, predictors: Rows, fields: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
    """The predictors are log phi and the power's θ. The data say whether y > 0, and then give log y, or 0."""
    is_positive, log_y = read(data, 0), read(data, 1)
    q, r, power_slope = _shares(predictors)
    log_a = q * log_y - read_logarithm(predictors, 0)
    write(fields, 0, exp(log_a))
    write(fields, 1, is_positive)
    write(fields, 2, q)
    write(fields, 3, r)
    write(fields, 4, 1.0 / q)
    # A zero has no series. Its lane is given one that ends at once.
    log_rate = within(if_above(is_positive, 0.0, log_a - log(q), -_LARGEST_LOG_COUNT), _LARGEST_LOG_COUNT)
    value, by_log_rate, by_power = _series(log_rate, q, r)
    write(gradient, 0, -is_positive * by_log_rate)
    write(gradient, 1, is_positive * power_slope * (by_power + by_log_rate * (1.0 / q - log_y)))
    return spread(0.0), is_positive * value


@subroutine
def _chain(data: Rows, predictors: Rows, slope: Lanes, extras: Rows, gradient: Rows) -> None:
    _, _, power_slope = _shares(predictors)
    by_log_a = read(extras, 0)
    write(gradient, 0, -by_log_a)
    write(gradient, 1, power_slope * (read(extras, 1) - by_log_a * read(data, 1)))


def _log_or_zero(y: Floats) -> Floats:
    return np.log(np.where(y > 0.0, y, 1.0))


def _half_deviance(y: Floats, eta: Floats, power: Values) -> Floats:
    """Half the unit deviance, at η = log μ."""
    q, r, log_y = 2.0 - power, power - 1.0, _log_or_zero(y)
    gap = np.clip(eta - log_y, -300.0, 300.0)
    of_positive = np.exp(q * log_y) * (np.expm1(q * gap) / q + np.expm1(-r * gap) / r)
    return np.where(y > 0.0, np.maximum(of_positive, 0.0), np.exp(q * gap) / q)


def _gamma_peak(x: Floats) -> Floats:
    """The value of `log_gamma_peak`, in NumPy."""
    per = 1.0 / np.maximum(x, 50.0)  # from there on, three terms of Stirling's series give 15 digits
    for_large = 0.5 * np.log(x / (2.0 * np.pi)) - per * (1 / 12 - per**2 * (1 / 360 - per**2 / 1260))
    return np.where(x > 50.0, for_large, x * (np.log(x) - 1.0) - special.gammaln(x))


def _log_poisson(count: Floats, rate: Floats, factor: Values = 1.0) -> Floats:
    """The log chance of a count from 1, with the part that is zero at count = rate multiplied by a `factor`."""
    distance = count * np.log(count / rate) - (count - rate)
    return np.asarray(_gamma_peak(count) - np.log(count) - factor * distance)


def _mean_count(log_mean: Floats, phi: Values, power: Values) -> Floats:
    log_rate = (2.0 - power) * log_mean - np.log(phi * (2.0 - power))
    return np.exp(np.clip(log_rate, -_LARGEST_LOG_COUNT, _LARGEST_LOG_COUNT))


def _strides(rate: Floats, r: Floats) -> Floats:
    return np.maximum(np.floor(_STRIDE * np.sqrt(rate * r)), 1.0)


def _log_series(log_y: Floats, phi: Values, power: Values) -> Floats:
    """The value of `_series`, in NumPy."""
    rates, powers = np.broadcast_arrays(_mean_count(log_y, phi, power), power)
    rate, r = rates.ravel(), powers.ravel() - 1.0
    middle, stride = np.maximum(np.rint(rate), 1.0), _strides(rate, r)
    total = np.full(len(rate), -np.inf)
    for numbers in (range(_MOST_TERMS), range(-1, -_MOST_TERMS, -1)):
        rows = np.arange(len(rate))
        for number in numbers:
            count = middle[rows] + number * stride[rows]
            rows, count = rows[count > 0.0], count[count > 0.0]
            if not len(rows):
                break
            term = _log_poisson(count, rate[rows], 1.0 / r[rows]) + _gamma_peak(count * (1.0 / r[rows] - 1.0))
            total[rows] = np.logaddexp(total[rows], term)
            rows = rows[term > total[rows] - _NEGLIGIBLE]
    return np.reshape(total + np.log(stride), rates.shape)


class Tweedie(Family):
    """Amounts that may be exactly zero, with variance phi μ^power for a power between 1 and 2."""

    name = "tweedie"
    synonyms = ("tw",)
    links = (LOG,)
    support = Amounts()
    ratio_names = ((LOG, "Ratios of means"),)
    needs_units = is_predicted_by_draws = True
    suits_paper_methods = False
    series_seconds = 3e-7  # timed at counts near 2. Counts near 60 take twice as long

    def parameters(self, spread: float) -> tuple[Parameter, ...]:
        """At the mean response m, the coefficient of variation √(phi m^(power - 2)) has a gamma's prior."""
        log_unit = math.log(self.units.mean)
        prior = HalfT(3, math.exp(log_unit / 4))
        phi = DriftingScale("phi", Logarithm(), prior, log_unit / 4, power=2.0, exponent="power", log_unit=log_unit)
        return phi, Between(_LEAST_POWER, 2.0).parameter("power", Beta(2, 2))

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        (phi, power), y = auxiliary, response.y
        log_density = -_half_deviance(y, eta, power) / phi
        if y.any():
            log_y = _log_or_zero(y)
            log_density = log_density + np.where(y > 0.0, _log_series(log_y, phi, power) - log_y, 0.0)
        return np.asarray(response.weight * log_density)

    def compiled(self, response: Response) -> CompiledLikelihood:
        log_y = _log_or_zero(response.y)
        data = (response.y > 0.0).astype(float), log_y
        steps = ParameterSteps(_prepare, _chain, fields=5, extras=2)
        return CompiledLikelihood(_kernel, data, shift=-log_y, constant=-log_y, steps=steps)

    def precision(self, auxiliary: Auxiliary) -> Floats:
        """That of a row with the mean response."""
        phi, power = auxiliary
        return np.asarray(self.units.mean ** (2.0 - power) / phi)

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return 1.25  # a gamma's, which it becomes as the power nears 2. At 1.5 it needs under half of that

    def variance(self, mean: Floats, auxiliary: Auxiliary = ()) -> Floats:
        phi, power = auxiliary
        return np.asarray(phi * mean**power)

    def distribution(self, y: Floats, mean: Floats, auxiliary: Auxiliary = (), trials: Values = 1.0) -> Floats:
        """The chance of no count, plus that of each count times the distribution function of its sum of gammas."""
        phi, power = auxiliary
        mean = np.maximum(mean, self.link.limits[0])
        arrays = np.broadcast_arrays(y / mean, _mean_count(np.log(mean), phi, power), power - 1.0)
        relative, rate, r = (each.ravel() for each in arrays)
        shape, stride = 1.0 / r - 1.0, _strides(rate, r)
        count = np.maximum(np.floor(rate - _REACH * np.sqrt(rate)), 1.0)
        last = rate + _REACH * (np.sqrt(rate) + 1.0)  # a small count's tail is longer than a normal's
        below = np.where(relative < 0.0, 0.0, np.exp(-rate))
        rows = np.flatnonzero(relative > 0.0)
        while len(rows):
            given = special.gammainc(count[rows] * shape[rows], relative[rows] * rate[rows] * shape[rows])
            below[rows] += stride[rows] * np.exp(_log_poisson(count[rows], rate[rows])) * given
            count[rows] += stride[rows]
            rows = rows[(count[rows] <= last[rows]) & (given > 1e-12)]  # more gammas only make a larger sum
        return np.minimum(below, 1.0).reshape(arrays[0].shape)

    def sample(
        self,
        generator: np.random.Generator,
        eta: Floats,
        auxiliary: Auxiliary = (),
        trials: Values = 1.0,
        weights: Values = 1.0,
    ) -> Floats:
        phi, power = auxiliary
        rate, shape = _mean_count(eta, phi, power), (2.0 - power) / (power - 1.0)
        count = generator.poisson(rate)
        total = generator.gamma(count * shape, self.mean(eta) / (rate * shape))
        return np.where(count > 0, np.maximum(total, np.finfo(float).tiny), 0.0)

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        return lognormal_variance(self, response, auxiliary)

    def residual_scale(self, auxiliary: Auxiliary) -> Values:
        return np.asarray(auxiliary[0] ** 0.5)

    def residuals(self, response: Response, mean: Floats, auxiliary: Auxiliary, kind: str) -> Floats:
        """As a gamma's, they are not divided by the dispersion."""
        power = auxiliary[1]
        if kind == "pearson":
            return super().residuals(response, mean, [1.0, power], kind)
        deviance = 2.0 * response.weight * _half_deviance(response.y, np.log(mean), power)
        return np.asarray(np.sign(response.y - mean) * np.sqrt(deviance))

    def starting_mean(self, response: Response) -> Floats:
        return response.y + 0.1 * self.units.mean

    def information(self, response: Response, auxiliary: Auxiliary) -> Values:
        """At a fixed phi, the power's θ also moves the log of the noise's SD, by up to log m / 4."""
        of_power = 1.0 + 2.0 * (math.log(self.units.mean) / 4) ** 2
        return np.array([2.0, of_power]) * response.total_weight
