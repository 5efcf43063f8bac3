"""Compiled log-likelihoods, one loop for each `Form`.

Every loop reads `count` elements of a work array with seven rows. In: ETA (already shifted), and the row's two
coefficients A and B. Out: VALUE, SLOPE (its derivative in η), CURVATURE (minus the second derivative), and, for a family
with a scale, SCALE_SLOPE (its derivative in the log of the scale).
"""

import math

from vbglmm.arrays import Floats
from vbglmm.compiled import exact_kernel, exact_subroutine
from vbglmm.families.base import Form
from vbglmm.families.special import fast_exp, log_gamma, log_normal_cdf, log_ratio

ETA, A, B, VALUE, SLOPE, CURVATURE, SCALE_SLOPE = range(7)
WORK_ROWS = 7

QUADRATIC, LOGIT, PROBIT, CLOGLOG = int(Form.QUADRATIC), int(Form.LOGIT), int(Form.PROBIT), int(Form.CLOGLOG)
POISSON, GAMMA, BETA = int(Form.POISSON), int(Form.GAMMA), int(Form.BETA)


@exact_subroutine
def _quadratic(work: Floats, count: int) -> None:
    for k in range(count):
        eta, a = work[ETA, k], work[A, k]
        work[VALUE, k] = -0.5 * a * eta * eta
        work[SLOPE, k] = -a * eta
        work[CURVATURE, k] = a
        work[SCALE_SLOPE, k] = a * eta * eta


@exact_subroutine
def _logit(work: Floats, count: int) -> None:
    for k in range(count):
        eta, a, b = work[ETA, k], work[A, k], work[B, k]
        small = fast_exp(-abs(eta))
        shared = 1.0 / ((1.0 + small) * (2.0 + small))  # one division serves the probability and the logarithm
        likely = shared * (2.0 + small)
        unlikely = small * likely
        logarithm = log_ratio(small * (1.0 + small) * shared)
        positive = eta > 0.0
        failure = b * (logarithm + (eta if positive else 0.0))
        slope = a * unlikely - b * likely if positive else a * likely - b * unlikely
        work[VALUE, k] = -a * (logarithm - (0.0 if positive else eta)) - failure
        work[SLOPE, k] = slope
        work[CURVATURE, k] = (a + b) * likely * unlikely
        work[SCALE_SLOPE, k] = -slope - failure


@exact_subroutine
def _exponential(work: Floats, count: int, sign: float) -> None:
    for k in range(count):
        eta, a, b = sign * work[ETA, k], work[A, k], work[B, k]
        mean = fast_exp(eta)
        value = a * eta - b * (mean - 1.0)
        work[VALUE, k] = value
        work[SLOPE, k] = sign * (a - b * mean)
        work[CURVATURE, k] = b * mean
        work[SCALE_SLOPE, k] = value


@exact_subroutine
def _probit(work: Floats, count: int) -> None:
    for k in range(count):
        value = slope = curvature = 0.0
        for row, sign in ((A, 1.0), (B, -1.0)):
            if work[row, k] > 0.0:
                logarithm, first, second = log_normal_cdf(sign * work[ETA, k])
                value += work[row, k] * logarithm
                slope += work[row, k] * sign * first
                curvature += work[row, k] * second
        work[VALUE, k], work[SLOPE, k], work[CURVATURE, k], work[SCALE_SLOPE, k] = value, slope, curvature, 0.0


@exact_subroutine
def _cloglog(work: Floats, count: int) -> None:
    for k in range(count):
        eta, a, b = work[ETA, k], work[A, k], work[B, k]
        rate = fast_exp(eta)
        value, slope, curvature = -b * rate, -b * rate, b * rate
        if a > 0.0 and rate < 1e-5:
            value += a * (eta - 0.5 * rate)
            slope += a * (1.0 - 0.5 * rate)
            curvature += a * 0.5 * rate
        elif a > 0.0 and rate < 100.0:
            probability = -math.expm1(-rate)
            ratio = rate * fast_exp(-rate) / probability
            value += a * math.log(probability)
            slope += a * ratio
            curvature += a * ratio * (ratio + rate - 1.0)
        work[VALUE, k], work[SLOPE, k], work[CURVATURE, k], work[SCALE_SLOPE, k] = value, slope, curvature, 0.0


@exact_subroutine
def _beta(work: Floats, count: int, kappa: float) -> None:
    for k in range(count):
        eta, a, b = work[ETA, k], work[A, k], work[B, k]
        odds = fast_exp(eta)
        rest = 1.0 / (1.0 + odds)
        mean = odds * rest
        value_one, first_one, second_one = log_gamma(kappa * mean)
        value_two, first_two, second_two = log_gamma(kappa * rest)
        rate = kappa * mean * rest
        slope = rate * (b - first_one + first_two)
        work[VALUE, k] = a * (kappa * mean * b - value_one - value_two)
        work[SLOPE, k] = a * slope
        work[CURVATURE, k] = a * (rate * rate * (second_one + second_two) - slope * (rest - mean))
        work[SCALE_SLOPE, k] = a * kappa * (mean * (b - first_one) - rest * first_two)


@exact_kernel
def evaluate(form: int, scale: float, work: Floats, count: int) -> None:
    """Fill the output rows of `work`, a C-ordered (WORK_ROWS, at least count) array."""
    if form == LOGIT:
        _logit(work, count)
    elif form in (POISSON, GAMMA):
        _exponential(work, count, 1.0 if form == POISSON else -1.0)
    elif form == QUADRATIC:
        _quadratic(work, count)
    elif form == PROBIT:
        _probit(work, count)
    elif form == CLOGLOG:
        _cloglog(work, count)
    else:
        _beta(work, count, scale)
