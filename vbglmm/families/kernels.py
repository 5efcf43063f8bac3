"""Compiled log-likelihoods, one function for each `Form`.

Each takes four values of a shifted η and one row's coefficients. It returns the log-likelihood, its derivative in η,
minus its second derivative, and its derivative in the log of the family's scale.
"""

from vbglmm._jit.compiling import called, kernel, subroutine
from vbglmm._jit.lanes import LANES, Lanes, add_up, if_above, load, spread, store
from vbglmm._util.arrays import Floats
from vbglmm.families.base import Form
from vbglmm.families.special import exp, log, log_gamma, log_normal_cdf, log_ratio

Terms = tuple[Lanes, Lanes, Lanes, Lanes]

QUADRATIC, LOGIT, PROBIT, CLOGLOG = int(Form.QUADRATIC), int(Form.LOGIT), int(Form.PROBIT), int(Form.CLOGLOG)
POISSON, GAMMA, BETA = int(Form.POISSON), int(Form.GAMMA), int(Form.BETA)

# The rows of the array that `evaluate` works on: three that it reads, and four that it fills.
ETA, A, B, VALUE, SLOPE, CURVATURE, SCALE_SLOPE = range(7)
WORK_ROWS = 7


@subroutine
def _logit(eta: Lanes, a: Lanes, b: Lanes) -> Terms:
    above = if_above(eta, 0.0, eta, 0.0)
    below = above - eta
    small = exp(-(above + below))
    shared = 1.0 / ((1.0 + small) * (2.0 + small))  # one division serves the probability and the logarithm
    likely = shared * (2.0 + small)
    unlikely = small * likely
    logarithm = log_ratio(small * (1.0 + small) * shared)
    failure = b * (logarithm + above)
    slope = a * if_above(eta, 0.0, unlikely, likely) - b * if_above(eta, 0.0, likely, unlikely)
    return -a * (logarithm + below) - failure, slope, (a + b) * likely * unlikely, -slope - failure


@subroutine
def _exponential(eta: Lanes, a: Lanes, b: Lanes, sign: float) -> Terms:
    mean = exp(sign * eta)
    value = sign * a * eta - b * (mean - 1.0)
    return value, sign * (a - b * mean), b * mean, value


@subroutine
def _probit(eta: Lanes, a: Lanes, b: Lanes) -> Terms:
    value = slope = curvature = spread(0.0)
    for side in range(2):
        count, sign = (b, -1.0) if side else (a, 1.0)
        if add_up(count) > 0.0:
            logarithm, first, second = log_normal_cdf(sign * eta)
            value, slope, curvature = (
                value + count * logarithm,
                slope + sign * count * first,
                curvature + count * second,
            )
    return value, slope, curvature, spread(0.0)


@subroutine
def _cloglog(eta: Lanes, a: Lanes, b: Lanes) -> Terms:
    rate = exp(eta)
    survival = exp(-rate)
    series = 1.0 - rate * (1 / 2 - rate * (1 / 6 - rate * (1 / 24 - rate * (1 / 120 - rate * (1 / 720)))))
    per_rate = if_above(rate, 0.02, (1.0 - survival) / rate, series)  # the probability over the rate
    ratio = if_above(rate, 100.0, 0.0, survival / per_rate)
    success = if_above(rate, 100.0, 0.0, eta + log(per_rate))
    return a * success - b * rate, a * ratio - b * rate, a * ratio * (ratio + rate - 1.0) + b * rate, spread(0.0)


@subroutine
def _beta(eta: Lanes, a: Lanes, b: Lanes, kappa: float) -> Terms:
    odds = exp(eta)
    rest = 1.0 / (1.0 + odds)
    mean = odds * rest
    value_one, first_one, second_one = log_gamma(kappa * mean)
    value_two, first_two, second_two = log_gamma(kappa * rest)
    linear = kappa * mean * b
    slope = rest * (linear - first_one) + mean * first_two
    curvature = rest * rest * second_one + mean * mean * second_two - slope * (rest - mean)
    return a * (linear - value_one - value_two), a * slope, a * curvature, a * (linear - first_one - first_two)


@called
def _other_terms(form: int, scale: float, eta: Lanes, a: Lanes, b: Lanes) -> Terms:
    if form == QUADRATIC:
        return -0.5 * a * eta * eta, -a * eta, a, a * eta * eta
    if form == PROBIT:
        return _probit(eta, a, b)
    if form == CLOGLOG:
        return _cloglog(eta, a, b)
    return _beta(eta, a, b, scale)


@subroutine
def terms(form: int, scale: float, eta: Lanes, a: Lanes, b: Lanes) -> Terms:
    """Any form. The commonest are compiled into the caller's loop."""
    if form == LOGIT:
        return _logit(eta, a, b)
    if form == POISSON or form == GAMMA:  # noqa: SIM109 - a tuple is slower to compile
        return _exponential(eta, a, b, 1.0 if form == POISSON else -1.0)
    return _other_terms(form, scale, eta, a, b)


@kernel
def evaluate(form: int, scale: float, work: Floats, count: int) -> None:
    """Fill the output rows of the first `count` columns of `work`, a C-ordered array with WORK_ROWS rows."""
    k = 0
    while k < count:
        whole = k + LANES <= count
        eta = load(work, ETA, k) if whole else spread(work[ETA, k])
        a, b = (load(work, A, k), load(work, B, k)) if whole else (spread(work[A, k]), spread(work[B, k]))
        results = terms(form, scale, eta, a, b)
        for row in range(4):
            if whole:
                store(work, VALUE + row, k, results[row])
            else:
                work[VALUE + row, k] = add_up(results[row]) / LANES
        k += LANES if whole else 1
