"""Standard distributions of the noise z that some families add to η, with their tails.

Each has a compiled and a NumPy form. A compiled `density` takes z and the fields of the shape, and gives the log
density without its constant, its derivative, minus its second derivative, and its derivative in the shape. A compiled
`tail` gives the same four for log P(side z < x), where the side is 1 or -1.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from scipy import special

from vbglmm._jit.addresses import Rows, read
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, add_up, if_above, spread
from vbglmm._util.arrays import Floats
from vbglmm.families.special import exp, log, log1p, log_gumbel_cdf, log_normal_cdf

Four = tuple[Lanes, Lanes, Lanes, Lanes]
OPEN = 1e30  # stands for an infinite bound, and can still be squared
_FRACTION_TERMS = 24  # pairs of them, which give ten digits where the fraction is slowest, at z² = 3
_NU_STEP = 1e-6  # relative. The tail has no closed derivative in nu, and a difference over this has six digits


@subroutine
def _normal_density(z: Lanes, shape: Rows) -> Four:
    return -0.5 * z * z, -z, spread(1.0), spread(0.0)


@subroutine
def _normal_tail(x: Lanes, side: Lanes, shape: Rows) -> Four:
    value, slope, curvature = log_normal_cdf(x)
    return value, slope, curvature, spread(0.0)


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
def _student_density(z: Lanes, shape: Rows) -> Four:
    nu, square = read(shape, 0), z * z
    per, logarithm = 1.0 / (nu + square), log1p(square / nu)
    pull = (nu + 1.0) * per
    return -0.5 * (nu + 1.0) * logarithm, -pull * z, pull * (nu - square) * per, 0.5 * (pull * square / nu - logarithm)


@subroutine
def _student_log_cdf(x: Lanes, nu: Lanes, constant: Lanes) -> tuple[Lanes, Lanes]:
    """With the log density. It is the continued fraction of the incomplete beta function, from the nearer end."""
    square = x * x
    log_density = constant - 0.5 * (nu + 1.0) * log1p(square / nu)
    a, b = if_above(square, 3.0, 0.5 * nu, 0.5), if_above(square, 3.0, 0.5, 0.5 * nu)
    argument, fraction = if_above(square, 3.0, nu, square) / (nu + square), spread(1.0)
    for step in range(_FRACTION_TERMS, 0, -1):
        m = float(step)
        even = a + 2.0 * m
        fraction = 1.0 + m * (b - m) * argument / ((even - 1.0) * even * fraction)
        fraction = 1.0 - (a + (m - 1.0)) * (a + b + (m - 1.0)) * argument / ((even - 2.0) * (even - 1.0) * fraction)
    ratio = if_above(x, 0.0, x, -x) / (2.0 * a * fraction)
    mass = ratio * exp(log_density)
    beyond = if_above(square, 3.0, mass, 0.5 - mass)
    far_left = if_above(x, 0.0, 0.0, square)  # where the mass may underflow
    value = log(if_above(far_left, 3.0, ratio, if_above(x, 0.0, 1.0 - beyond, beyond)))
    return value + if_above(far_left, 3.0, log_density, 0.0), log_density


@subroutine
def _student_tail(x: Lanes, side: Lanes, shape: Rows) -> Four:
    nu = read(shape, 0)
    value, log_density = _student_log_cdf(x, nu, read(shape, 1))
    moved, _ = _student_log_cdf(x, nu * (1.0 + _NU_STEP), read(shape, 2))
    slope = exp(log_density - value)
    return value, slope, slope * (slope + (nu + 1.0) * x / (nu + x * x)), (moved - value) / (nu * _NU_STEP)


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
    sharpness: ClassVar[float]

    def __init__(self, density: Any = None, tail: Any = None) -> None:
        self.density, self.interval = density, tail and _interval_of(tail)

    def log_kernel(self, z: Floats, *shape: Any) -> Floats:
        """The log density, less `log_constant`."""
        raise NotImplementedError

    def log_constant(self, *shape: Any) -> tuple[Any, ...]:
        """The log density at zero, and its derivative in any shape."""
        raise NotImplementedError

    def log_tail(self, x: Floats, side: Any, *shape: Any) -> Floats:
        """log P(side z < x)."""
        raise NotImplementedError

    def tail_fields(self, *shape: Any) -> tuple[Any, ...]:
        """What the compiled tail reads after the shape."""
        return ()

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

    def log_constant(self, *shape: Any) -> tuple[Any, ...]:
        return (-0.5 * math.log(2.0 * math.pi),)

    def log_tail(self, x: Floats, side: Any, *shape: Any) -> Floats:
        return np.asarray(special.log_ndtr(x))

    def sample(self, generator: np.random.Generator, size: tuple[int, ...], *shape: Any) -> Floats:
        return generator.standard_normal(size)


class _Gumbel(Noise):
    """The log of a standard exponential."""

    sharpness = 2.4

    def log_kernel(self, z: Floats, *shape: Any) -> Floats:
        return z - np.expm1(np.minimum(z, 300.0))

    def log_constant(self, *shape: Any) -> tuple[Any, ...]:
        return (-1.0,)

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
    shapes, sharpness = 1, 1.8

    def log_kernel(self, z: Floats, *shape: Any) -> Floats:
        (nu,) = shape
        return np.asarray(-0.5 * (nu + 1.0) * np.log1p(z**2 / nu))

    def log_constant(self, *shape: Any) -> tuple[Any, ...]:
        (nu,) = shape
        slope = 0.5 * (special.digamma((nu + 1.0) / 2) - special.digamma(nu / 2) - 1.0 / nu)
        return -special.betaln(nu / 2, 0.5) - 0.5 * np.log(nu), slope

    def log_tail(self, x: Floats, side: Any, *shape: Any) -> Floats:
        return np.log(np.maximum(special.stdtr(shape[0], x), 1e-300))

    def tail_fields(self, *shape: Any) -> tuple[Any, ...]:
        constant, slope = self.log_constant(*shape)
        return constant, constant + slope * shape[0] * _NU_STEP

    def sample(self, generator: np.random.Generator, size: tuple[int, ...], *shape: Any) -> Floats:
        return generator.standard_t(shape[0], size)


NORMAL = _NormalNoise(_normal_density, _normal_tail)
GUMBEL = _Gumbel(_gumbel_density, _gumbel_tail)
STUDENT = _StudentNoise(_student_density, _student_tail)
LOGISTIC = _Logistic()
