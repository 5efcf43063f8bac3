"""Special functions for kernels. The first two are branch-free, so loops over them use SIMD."""

import math
from typing import Any

from numba import types
from numba.extending import intrinsic

from vbglmm.compiled import exact_subroutine

_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_LOG_ROOT_TWO_PI = 0.5 * math.log(2.0 * math.pi)


@intrinsic
def _power_of_two(context: Any, rounded: Any) -> Any:
    """2**k, from the float `k + _ROUNDER`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integer = context.get_value_type(types.int64)
        exponent = builder.add(builder.bitcast(arguments[0], integer), integer(1023))
        return builder.bitcast(builder.shl(exponent, integer(52)), arguments[0].type)

    return types.float64(types.float64), generate


@exact_subroutine
def fast_exp(x: float) -> float:
    """exp(x) to a relative 1e-15, with x held within ±300 so that a wild trial step stays finite."""
    x = 300.0 if x > 300.0 else x
    x = -300.0 if x < -300.0 else x
    rounded = x * 1.4426950408889634 + _ROUNDER
    k = rounded - _ROUNDER
    r = (x - k * 0.6931471803691238) - k * 1.9082149292705877e-10
    square = r * r
    even = 1 / 720 + square * (1 / 40320 + square * (1 / 3628800 + square * (1 / 479001600)))
    even = 1.0 + square * (1 / 2 + square * (1 / 24 + square * even))
    odd = 1 / 5040 + square * (1 / 362880 + square * (1 / 39916800))
    odd = 1.0 + square * (1 / 6 + square * (1 / 120 + square * odd))
    return float((even + r * odd) * _power_of_two(rounded))  # type: ignore[call-arg]


@exact_subroutine
def log_ratio(s: float) -> float:
    """log((1 + s) / (1 - s)) for |s| <= 1/3, to a relative 1e-14. With s = x / (2 + x) it is log(1 + x)."""
    square = s * s
    fourth = square * square
    even = 1 / 13 + fourth * (1 / 17 + fourth * (1 / 21 + fourth * (1 / 25)))
    even = 1.0 + fourth * (1 / 5 + fourth * (1 / 9 + fourth * even))
    odd = 1 / 15 + fourth * (1 / 19 + fourth * (1 / 23 + fourth * (1 / 27)))
    odd = 1 / 3 + fourth * (1 / 7 + fourth * (1 / 11 + fourth * odd))
    return 2.0 * s * (even + square * odd)


@exact_subroutine
def log_normal_cdf(x: float) -> tuple[float, float, float]:
    """log Φ(x), its derivative, and minus its second derivative."""
    if x > -25.0:
        probability = 0.5 * math.erfc(-x * math.sqrt(0.5))
        ratio = fast_exp(-0.5 * x * x - _LOG_ROOT_TWO_PI) / probability
        return math.log(probability), ratio, ratio * (ratio + x)
    excess = -1.0 / (x + 2.0 / (x + 3.0 / (x + 4.0 / (x + 5.0 / x))))  # Laplace's continued fraction
    ratio = excess - x
    return -0.5 * x * x - _LOG_ROOT_TWO_PI - math.log(ratio), ratio, ratio * excess


@exact_subroutine
def log_gamma(x: float) -> tuple[float, float, float]:
    """log Γ(x) and its two derivatives, by recurrence up to 8 and Stirling's series from there."""
    product, first, second = 1.0, 0.0, 0.0
    while x < 8.0:
        inverse = 1.0 / x
        product, first, second, x = product * x, first - inverse, second + inverse * inverse, x + 1.0
    logarithm, r = math.log(x), 1.0 / x
    s = r * r
    value = r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188))))
    value += (x - 0.5) * logarithm - x + _LOG_ROOT_TWO_PI
    if product != 1.0:
        value -= math.log(product)
    first += logarithm - 0.5 * r - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
    second += r + s * (0.5 + r * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * 5 / 66)))))
    return value, first, second
