"""Standard distributions of the noise z that some families add to η, with their tails.

Each has a compiled and a NumPy form. A compiled `density` takes z and the fields of the shape, and gives the log
density without its constant, its derivative, minus its second derivative, and its derivative in the shape. A compiled
`tail` gives the same four for log P(side z < x), where the side is 1 or -1. `prepare` takes the shape's predictor,
writes those fields and the derivative of the constant, and returns the constant. Derivatives in a shape are in its
predictor.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from scipy import special

from vbglmm._jit.addresses import Rows, read, write
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, add_up, if_above, spread
from vbglmm._util.arrays import Floats
from vbglmm.families.compiled import read_logarithm
from vbglmm.families.special import exp, log, log1p, log_gumbel_cdf, log_normal_cdf, log_rising

Four = tuple[Lanes, Lanes, Lanes, Lanes]
OPEN = 1e30  # stands for an infinite bound, and can still be squared
# Student's tail is a continued fraction, from the centre or from infinity. With the change at z² = 8 nu / (nu + 6),
# this many pairs of terms give nine digits for every nu.
_FRACTION_TERMS, _CHANGE_SQUARE, _CHANGE_NU = 11, 8.0, 6.0
_NORMAL_CONSTANT = -0.5 * math.log(2.0 * math.pi)
_GUMBEL_CONSTANT = -1.0


@subroutine
def _prepare_normal(predictors: Rows, shape: Rows, gradient: Rows) -> Lanes:
    return spread(_NORMAL_CONSTANT)


@subroutine
def _normal_density(z: Lanes, shape: Rows) -> Four:
    return -0.5 * z * z, -z, spread(1.0), spread(0.0)


@subroutine
def _normal_tail(x: Lanes, side: Lanes, shape: Rows) -> Four:
    value, slope, curvature = log_normal_cdf(x)
    return value, slope, curvature, spread(0.0)


@subroutine
def _prepare_gumbel(predictors: Rows, shape: Rows, gradient: Rows) -> Lanes:
    return spread(_GUMBEL_CONSTANT)


@subroutine
def _gumbel_density(z: Lanes, shape: Rows) -> Four:
    rate = exp(z)
    return if_above(z, 300.0, 0.0, z) + (1.0 - rate), 1.0 - rate, rate, spread(0.0)


@subroutine
def _gumbel_tail(x: Lanes, side: Lanes, shape: Rows) -> Four:
    rate = exp(side * x)
    value, slope, curvature = log_gumbel_cdf(x, rate)
    value, slope = if_above(side, 0.0, value, -rate), if_above(side, 0.0, slope, rate)
    return value, slope, if_above(side, 0.0, curvature, rate), spread(0.0)


@subroutine
def _prepare_student(predictors: Rows, shape: Rows, gradient: Rows) -> Lanes:
    """The predictor is log(nu - 1). The fields are nu, the constant and its derivative."""
    excess = exp(read_logarithm(predictors, 0))
    nu = 1.0 + excess
    rising, by_log_nu, _ = log_rising(0.5 * nu, spread(0.5))
    constant = rising - 0.5 * log(math.pi * nu)
    slope = (by_log_nu - 0.5) * excess / nu
    write(shape, 0, nu)
    write(shape, 1, constant)
    write(shape, 2, slope)
    write(gradient, 0, slope)
    return constant


@subroutine
def _student_density(z: Lanes, shape: Rows) -> Four:
    nu = read(shape, 0)
    square = z * z
    ratio = square / nu
    logarithm = log1p(ratio)
    per = 1.0 / (nu + square)
    pull = (nu + 1.0) * per
    by_shape = 0.5 * (nu - 1.0) * (pull * ratio - logarithm)
    return -0.5 * (nu + 1.0) * logarithm, -pull * z, pull * (nu - square) * per, by_shape


@subroutine
def _beta_fraction(a: Lanes, b: Lanes, x: Lanes, a_slope: Lanes, x_slope: Lanes) -> tuple[Lanes, Lanes]:
    """The continued fraction F in Iₓ(a, b) = xᵃ (1 - x)ᵇ / (a B(a, b) F), and the derivative of log F.

    The derivative is along a direction in which a + b grows by ½, a by `a_slope` and log x by `x_slope`. F is carried
    as a ratio, top / bottom, so that no division has to wait for the one before it.
    """
    top = bottom = spread(1.0)
    top_slope = bottom_slope = spread(0.0)
    b_slope = 0.5 - a_slope
    for step in range(_FRACTION_TERMS, 0, -1):
        m = float(step)
        middle = a + (2.0 * m - 1.0)

        per = 1.0 / (middle * (middle + 1.0))
        factor = m * x * per
        term = factor * (b - m)
        term_slope = factor * b_slope + term * (x_slope - a_slope * (2.0 * middle + 1.0) * per)
        top_slope, bottom_slope = top_slope + term * bottom_slope + term_slope * bottom, top_slope
        top, bottom = top + term * bottom, top

        per = 1.0 / (middle * (middle - 1.0))
        factor = -x * per
        own = a + (m - 1.0)
        term = factor * own * (own + b)
        term_slope = factor * (a_slope * (own + b) + 0.5 * own)
        term_slope += term * (x_slope - a_slope * (2.0 * middle - 1.0) * per)
        top_slope, bottom_slope = top_slope + term * bottom_slope + term_slope * bottom, top_slope
        top, bottom = top + term * bottom, top
    return top / bottom, top_slope / top - bottom_slope / bottom


@subroutine
def _student_tail(x: Lanes, side: Lanes, shape: Rows) -> Four:
    """The fraction gives the mass beyond |x| if x is far out, and otherwise the mass between 0 and |x|."""
    nu = read(shape, 0)
    square = x * x
    log_kernel, density_slope, _, kernel_by_shape = _student_density(x, shape)
    log_density = read(shape, 1) + log_kernel

    is_far = if_above(square * (nu + _CHANGE_NU), _CHANGE_SQUARE * nu, 1.0, 0.0)
    per = 1.0 / (nu + square)
    a = if_above(is_far, 0.0, 0.5 * nu, 0.5)
    b = if_above(is_far, 0.0, 0.5, 0.5 * nu)
    argument = if_above(is_far, 0.0, nu, square) * per
    argument_by_nu = if_above(is_far, 0.0, square / nu, -1.0) * per
    fraction, fraction_by_nu = _beta_fraction(a, b, argument, 0.5 * is_far, argument_by_nu)
    over_density = if_above(x, 0.0, x, -x) / (2.0 * a * fraction)
    mass = over_density * exp(log_density)
    log_mass_by_shape = read(shape, 2) + kernel_by_shape - (nu - 1.0) * (fraction_by_nu + is_far / nu)

    # Far to the left the probability is the mass itself, which may underflow, so its log is taken in two parts.
    is_far_left = if_above(x, 0.0, 0.0, is_far)
    signed_mass = if_above(x, 0.0, 1.0 - 2.0 * is_far, -1.0) * mass
    probability = 0.5 + 0.5 * is_far + signed_mass
    value = log(if_above(is_far_left, 0.0, over_density, probability)) + is_far_left * log_density
    by_shape = if_above(is_far_left, 0.0, 1.0, signed_mass / probability) * log_mass_by_shape
    slope = exp(log_density - value)
    return value, slope, slope * (slope - density_slope), by_shape


def _interval_of(tail: Callable[[Lanes, Lanes, Rows], Four]) -> Any:
    @subroutine
    def interval(low: Lanes, high: Lanes, shape: Rows) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
        """log P(low < z < high), its derivatives in each end, its curvature as both move, and that in the shape.

        It is a difference of two tails, on the side where they are small and so keep their digits.
        """
        side = if_above(low + high, 0.0, -1.0, 1.0)
        near, far = if_above(side, 0.0, high, -low), if_above(side, 0.0, low, -high)
        value, by_near, curvature, by_shape = tail(near, side, shape)
        by_far, closed = spread(0.0), if_above(far, -0.1 * OPEN, 1.0, 0.0)
        if add_up(closed) > 0.0:
            other = tail(if_above(closed, 0.0, far, near), side, shape)
            share = closed * if_above(other[0] - value, -200.0, exp(other[0] - value), 0.0)
            per = 1.0 / if_above(1.0 - share, 1e-15, 1.0 - share, 1e-15)
            difference = (by_near - other[1]) * per
            curvature = (curvature - share * other[2]) * per + share * difference * difference
            value, by_shape = value - log(per), (by_shape - share * other[3]) * per
            by_near, by_far = by_near * per, -share * other[1] * per
        return value, if_above(side, 0.0, by_far, -by_near), if_above(side, 0.0, by_near, -by_far), curvature, by_shape

    return interval


class Noise:
    """A distribution with `shapes` parameters, which its methods take last. `sharpness` is that of its tails."""

    shapes: ClassVar[int] = 0
    shape_fields: ClassVar[int] = 0
    sharpness: ClassVar[float]

    def __init__(self, prepare: Any = None, density: Any = None, tail: Any = None) -> None:
        self.prepare = prepare
        self.density = density
        self.interval = tail and _interval_of(tail)

    def log_kernel(self, z: Floats, *shape: Any) -> Floats:
        """The log density, less `log_constant`."""
        raise NotImplementedError

    def log_constant(self, *shape: Any) -> float | Floats:
        """The log density at zero."""
        raise NotImplementedError

    def log_tail(self, x: Floats, side: Any, *shape: Any) -> Floats:
        """log P(side z < x)."""
        raise NotImplementedError

    def sample(self, generator: np.random.Generator, size: tuple[int, ...], *shape: Any) -> Floats:
        raise NotImplementedError

    def log_interval(self, low: Floats, high: Floats, *shape: Any) -> Floats:
        """log P(low < z < high). Either may be infinite."""
        side = np.where(low > -high, -1.0, 1.0)
        near, far = (self.log_tail(end(side * low, side * high), side, *shape) for end in (np.maximum, np.minimum))
        return np.asarray(near + np.log(np.maximum(-np.expm1(far - near), 1e-15)))


class _NormalNoise(Noise):
    sharpness = 1.8

    def log_kernel(self, z: Floats, *shape: Any) -> Floats:
        return -0.5 * z**2

    def log_constant(self, *shape: Any) -> float | Floats:
        return _NORMAL_CONSTANT

    def log_tail(self, x: Floats, side: Any, *shape: Any) -> Floats:
        return np.asarray(special.log_ndtr(x))

    def sample(self, generator: np.random.Generator, size: tuple[int, ...], *shape: Any) -> Floats:
        return generator.standard_normal(size)


class _Gumbel(Noise):
    """The log of a standard exponential."""

    sharpness = 2.4

    def log_kernel(self, z: Floats, *shape: Any) -> Floats:
        return z - np.expm1(np.minimum(z, 300.0))

    def log_constant(self, *shape: Any) -> float | Floats:
        return _GUMBEL_CONSTANT

    def log_tail(self, x: Floats, side: Any, *shape: Any) -> Floats:
        rate = np.exp(np.clip(side * x, -300.0, 300.0))
        return np.where(side < 0.0, -rate, np.where(x < -30.0, x, np.log(-np.expm1(-rate))))

    def sample(self, generator: np.random.Generator, size: tuple[int, ...], *shape: Any) -> Floats:
        return -generator.gumbel(size=size)


class _Logistic(Noise):
    """It has only what the ordinal family needs, whose kernel for it is a quicker one than `interval`."""

    sharpness = 1.0

    def log_tail(self, x: Floats, side: Any, *shape: Any) -> Floats:
        return np.asarray(special.log_expit(x))

    def sample(self, generator: np.random.Generator, size: tuple[int, ...], *shape: Any) -> Floats:
        return generator.logistic(size=size)


class _StudentNoise(Noise):
    shapes = 1
    shape_fields = 3
    sharpness = 1.8

    def log_kernel(self, z: Floats, *shape: Any) -> Floats:
        (nu,) = shape
        return np.asarray(-0.5 * (nu + 1.0) * np.log1p(z**2 / nu))

    def log_constant(self, *shape: Any) -> float | Floats:
        (nu,) = shape
        return np.asarray(-special.betaln(nu / 2, 0.5) - 0.5 * np.log(nu))

    def log_tail(self, x: Floats, side: Any, *shape: Any) -> Floats:
        return np.log(np.maximum(special.stdtr(shape[0], x), 1e-300))

    def sample(self, generator: np.random.Generator, size: tuple[int, ...], *shape: Any) -> Floats:
        return generator.standard_t(shape[0], size)


NORMAL = _NormalNoise(_prepare_normal, _normal_density, _normal_tail)
GUMBEL = _Gumbel(_prepare_gumbel, _gumbel_density, _gumbel_tail)
STUDENT = _StudentNoise(_prepare_student, _student_density, _student_tail)
LOGISTIC = _Logistic()
