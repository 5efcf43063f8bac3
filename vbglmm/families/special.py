"""Special functions on `Lanes`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import betaln, erfcx, gammaln

from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, add_bits, add_up, if_above, shift_bits, spread
from vbglmm._util.arrays import Floats

_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_LOG_ROOT_TWO_PI = 0.5 * math.log(2.0 * math.pi)
_LOG_TWO_HIGH, _LOG_TWO_LOW = 0.6931471803691238, 1.9082149292705877e-10
_MOST_FACTORS = 24.0  # a longer product takes more time than Stirling's series
_LARGEST_FACTOR = 1e12  # so many factors of this size stay finite


def _mills_series() -> Floats:
    """Chebyshev coefficients, highest first, of (x + 5) Φ(-x) / φ(x) in t = (x - 5) / (x + 5), for x >= 0."""

    def smooth(t: Any) -> Any:
        x = 5.0 * (1.0 + t) / (1.0 - t)
        return np.asarray((x + 5.0) * math.sqrt(math.pi / 2) * erfcx(x / math.sqrt(2.0)))

    return np.ascontiguousarray(np.polynomial.chebyshev.chebinterpolate(smooth, 21)[::-1])


_MILLS = _mills_series()


@subroutine
def within(x: Lanes, limit: float) -> Lanes:
    """x, held within ±limit."""
    x = if_above(x, limit, limit, x)
    return if_above(spread(-limit), x, -limit, x)


@subroutine
def exp(x: Lanes) -> Lanes:
    """To a relative 1e-15, with x held within ±300 so that a wild trial step stays finite."""
    x = if_above(x, 300.0, 300.0, x)
    x = if_above(spread(-300.0), x, -300.0, x)
    rounded = x * 1.4426950408889634 + _ROUNDER
    k = rounded - _ROUNDER
    r = (x - k * _LOG_TWO_HIGH) - k * _LOG_TWO_LOW
    square = r * r
    even = 1 / 720 + square * (1 / 40320 + square * (1 / 3628800 + square * (1 / 479001600)))
    even = 1.0 + square * (1 / 2 + square * (1 / 24 + square * even))
    odd = 1 / 5040 + square * (1 / 362880 + square * (1 / 39916800))
    odd = 1.0 + square * (1 / 6 + square * (1 / 120 + square * odd))
    return add_bits(even + r * odd, shift_bits(rounded, 52), 1)


@subroutine
def log_ratio(s: Lanes) -> Lanes:
    """log((1 + s) / (1 - s)) for |s| <= 1/3, to a relative 1e-14. With s = x / (2 + x) it is log(1 + x)."""
    square = s * s
    fourth = square * square
    even = 1 / 13 + fourth * (1 / 17 + fourth * (1 / 21 + fourth * (1 / 25)))
    even = 1.0 + fourth * (1 / 5 + fourth * (1 / 9 + fourth * even))
    odd = 1 / 15 + fourth * (1 / 19 + fourth * (1 / 23 + fourth * (1 / 27)))
    odd = 1 / 3 + fourth * (1 / 7 + fourth * (1 / 11 + fourth * odd))
    return 2.0 * s * (even + square * odd)


@subroutine
def log(x: Lanes) -> Lanes:
    """For a positive, normal x = 2ᵏ m, with m within a factor √2 of 1."""
    exponent = shift_bits(x * math.sqrt(2.0), -52)
    k = add_bits(exponent, _ROUNDER, 1) - (_ROUNDER + 1023.0)
    mantissa = add_bits(add_bits(x, shift_bits(exponent, 52), -1), 1.0, 1)
    return k * math.log(2.0) + log_ratio((mantissa - 1.0) / (mantissa + 1.0))


@subroutine
def log_normal_cdf(x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """log Φ(x), its derivative, and minus its second derivative."""
    distance = if_above(x, 0.0, x, -x)
    reciprocal = 1.0 / (distance + 5.0)
    t = (distance - 5.0) * reciprocal
    current = previous = spread(0.0)
    for coefficient in _MILLS:  # Clenshaw's recurrence
        current, previous = (coefficient - previous) + 2.0 * t * current, current
    mills = (current - t * previous) * reciprocal
    log_density = -0.5 * x * x - _LOG_ROOT_TWO_PI
    density = exp(log_density)
    scaled = if_above(x, 0.0, 1.0 - density * mills, mills)  # Φ(x), over φ(x) on the left where both underflow
    ratio = if_above(x, 0.0, density, 1.0) / scaled
    curvature = if_above(x, -1e4, ratio * (ratio + x), 1.0)
    return log(scaled) + if_above(x, 0.0, 0.0, log_density), ratio, curvature


@subroutine
def log_gumbel_cdf(x: Lanes, rate: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """log(1 - exp(-rate)) for rate = exp(x), its derivative in x, and minus its second derivative."""
    survival = exp(-rate)
    series = 1.0 - rate * (1 / 2 - rate * (1 / 6 - rate * (1 / 24 - rate * (1 / 120 - rate * (1 / 720)))))
    per_rate = if_above(rate, 0.02, (1.0 - survival) / rate, series)  # the probability over the rate
    ratio = if_above(rate, 100.0, 0.0, survival / per_rate)
    return if_above(rate, 100.0, 0.0, x + log(per_rate)), ratio, ratio * (ratio + rate - 1.0)


@subroutine
def stirling_series(r: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """What log Γ(x) has besides (x - ½) log x - x + log √2π, and its two derivatives, for r = 1 / x and x >= 8."""
    s = r * r
    value = r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s * (1 / 1188)))))
    first = -s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s * (1 / 132)))))
    second = s * r * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * (5 / 66)))))
    return value, first, second


@subroutine
def log_gamma(x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """log Γ(x), x ψ(x) and x² ψ′(x), which stay finite near zero: eight steps of recurrence, then Stirling's series."""
    product, slope, bend = spread(1.0), spread(0.0), spread(0.0)  # Π (x + k), and its two derivatives
    for k in range(1, 8):
        term = x + float(k)
        product, slope, bend = product * term, slope * term + product, bend * term + 2.0 * slope
    slope, bend, shifted = slope / product, bend / product, x + 8.0
    logarithm, r = log(shifted), 1.0 / shifted
    value, first, second = stirling_series(r)
    value += (shifted - 0.5) * logarithm - shifted + _LOG_ROOT_TWO_PI - log(x * product)
    first += logarithm - 0.5 * r
    second += r + 0.5 * r * r
    return value, x * (first - slope) - 1.0, x * x * (second + slope * slope - bend) + 1.0


@subroutine
def log_gamma_peak(x: Lanes, log_x: Lanes) -> tuple[Lanes, Lanes]:
    """x (log x - 1) - log Γ(x), and its derivative in log x: the log density of log G at 0, for a gamma G of mean 1.

    For a large shape x that difference loses its digits, and Stirling's series gives it instead.
    """
    value, by_log_x, _ = log_gamma(x)
    series, by_x, _ = stirling_series(1.0 / x)
    peak = if_above(x, 8.0, 0.5 * log_x - _LOG_ROOT_TWO_PI - series, x * (log_x - 1.0) - value)
    return peak, if_above(x, 8.0, 0.5 - x * by_x, x * log_x - by_log_x)


@subroutine
def nearest_whole(x: Lanes) -> Lanes:
    """For |x| < 2⁵¹. A larger x moves by no more than its last digit."""
    return (x + _ROUNDER) - _ROUNDER


@subroutine
def log1p(x: Lanes) -> Lanes:
    """log(1 + x) for x >= 0, with all its digits near zero."""
    return if_above(x, 1.0, log(1.0 + x), log_ratio(x / (2.0 + x)))


@subroutine
def softplus(x: Lanes) -> tuple[Lanes, Lanes]:
    """log(1 + exp x), and its derivative, expit x."""
    above = if_above(x, 0.0, x, 0.0)
    small = exp(x - 2.0 * above)
    return above + log_ratio(small / (2.0 + small)), if_above(x, 0.0, 1.0, small) / (1.0 + small)


@subroutine
def complement(x: Lanes, probability: Lanes) -> Lanes:
    """1 - probability, for a probability of exp(-x), with all its digits where x is near zero."""
    series = x * (1.0 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x * (1 / 720))))))
    return if_above(x, 0.02, 1.0 - probability, series)


@subroutine
def _rising_remainder(x: Lanes, unit: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Π unit (x + k) over k < 8, and what log Γ(x), ψ(x) and ψ′(x) have besides it and Stirling's leading terms."""
    product, slope, bend = spread(1.0), spread(0.0), spread(0.0)
    for k in range(8):
        term = (x + float(k)) * unit
        product, slope, bend = product * term, slope * term + product, bend * term + 2.0 * slope
    per, r = unit / product, 1.0 / (x + 8.0)
    slope, bend = slope * per, bend * per * unit
    value, first, second = stirling_series(r)
    return product, value, first - 0.5 * r - slope, second + 0.5 * r * r + slope * slope - bend


@subroutine
def log_rising_rest(x: Lanes, count: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """`log_rising`, with count (log(x + count + 8) - 1) taken off its value. What is left grows slowly with count."""
    shifted = x + 8.0
    unit = 1.0 / shifted
    low = _rising_remainder(x, unit)
    high = _rising_remainder(x + count, unit)
    growth = log1p(count * unit)
    value = (shifted - 0.5) * growth + (high[1] - low[1]) - log(high[0] / low[0])
    first = x * (growth + (high[2] - low[2]))
    second = first + x * x * ((high[3] - low[3]) - count * unit / (shifted + count))
    has_terms = if_above(count, 0.0, 1.0, 0.0)
    return has_terms * value, has_terms * first, has_terms * second


@subroutine
def log_rising(x: Lanes, count: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """log Γ(x + count) - log Γ(x), and its first two derivatives in log x. It keeps its digits when x is huge."""
    rest, first, second = log_rising_rest(x, count)
    return rest + count * (log(x + count + 8.0) - 1.0), first, second


@subroutine
def log_rising_whole(x: Lanes, count: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """`log_rising` for a whole number. If it is small in every lane, multiplying out Π (x + k) is quicker."""
    if add_up(if_above(count, _MOST_FACTORS, 1.0, if_above(x, _LARGEST_FACTOR, 1.0, 0.0))) > 0.0:
        return log_rising(x, count)
    product = spread(1.0)
    slope = bend = spread(0.0)  # the product's derivatives in x, times x and x²
    k = 0.0
    while add_up(if_above(count, k, 1.0, 0.0)) > 0.0:
        factor = if_above(count, k, x + k, 1.0)
        growth = if_above(count, k, x, 0.0)
        bend = bend * factor + slope * (2.0 * growth)
        slope = slope * factor + product * growth
        product = product * factor
        k += 1.0
    per = 1.0 / product
    first = slope * per
    return log(product), first, first * (1.0 - first) + bend * per


def log_rising_factorial(x: float | Floats, count: float | Floats) -> Floats:
    """The value of `log_rising`, in NumPy."""
    some = np.where(count > 0.0, count, 1.0)
    return np.where(count > 0.0, gammaln(some) - betaln(x, some), 0.0)


def by_count(function: Callable[[Floats], Floats], counts: Floats) -> Floats:
    """function(counts), from a table of it where the rows repeat their counts."""
    top = counts.max(initial=0.0)
    if not top < counts.size / 2:
        return function(counts)
    return function(np.arange(top + 1.0)).take(counts.astype(np.intp))
