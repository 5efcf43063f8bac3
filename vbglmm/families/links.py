"""The links between a mean μ and the linear predictor η."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats

_LARGEST_EXPONENT = 300.0  # its square is still finite
_LEAST_POSITIVE = 1e-90  # its cube, which an inverse Gaussian's variance has, and that of its reciprocal are finite


@dataclass(frozen=True)
class Link:
    """η = forward(μ) and μ = inverse(η). `limits` are the furthest means at which η is finite.

    `latent_variance` is that of the distribution whose distribution function is `inverse`, if it is one.
    A link that `needs_positive` gives a mean only where η > 0, and η then has units, since it is a power of the mean.
    """

    name: str
    forward: Callable[[Floats], Floats] = field(repr=False, compare=False)
    inverse: Callable[[Floats], Floats] = field(repr=False, compare=False)
    limits: tuple[float, float] = (1e-300, 1.0 - 2e-16)
    latent_variance: float | None = None
    is_linear: bool = False
    is_logarithmic: bool = False
    needs_positive: bool = False
    has_pole: bool = False  # the mean is infinite at η = 0

    def bounded(self, eta: Floats) -> Floats:
        """η, held below where the mean would overflow."""
        return np.minimum(eta, _LARGEST_EXPONENT) if self.is_logarithmic else eta


def _cloglog(mean: Floats) -> Floats:
    return np.log(-np.log1p(-mean))


def _inverse_cloglog(eta: Floats) -> Floats:
    return -np.expm1(-np.exp(np.minimum(eta, 50.0)))


def _positive(values: Floats) -> Floats:
    return np.maximum(values, _LEAST_POSITIVE)


def _reciprocal(values: Floats) -> Floats:
    return 1.0 / _positive(values)


IDENTITY = Link("identity", np.asarray, np.asarray, (-math.inf, math.inf), is_linear=True)
POSITIVE_IDENTITY = Link("identity", np.asarray, _positive, (_LEAST_POSITIVE, math.inf), needs_positive=True)
INVERSE = Link("inverse", _reciprocal, _reciprocal, (_LEAST_POSITIVE, math.inf), needs_positive=True, has_pole=True)
LOG = Link("log", np.log, np.exp, (1e-300, math.inf), is_logarithmic=True)
LOGIT = Link("logit", special.logit, special.expit, latent_variance=math.pi**2 / 3)
PROBIT = Link("probit", special.ndtri, special.ndtr, latent_variance=1.0)
CLOGLOG = Link("cloglog", _cloglog, _inverse_cloglog, latent_variance=math.pi**2 / 6)
