"""A family under another link than the one that its likelihood is written for, by the chain rule.

The inner family's own predictor is x(η): log η for the identity link of a family that is written for the log link,
-log η for its inverse link, and exp η for the log link of a Gaussian.

The first two need η > 0, and a likelihood must be finite at any η. So below a small *knot* k, at the depth
z = 1 - η / k, η is replaced by k / (1 + z + z²), which stays positive, and the log-likelihood loses z³ as well. Both
leave two derivatives continuous. The loss is needed because an inverse Gaussian's density does not vanish as its mean
grows, so nothing else would keep 1 / μ positive.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vbglmm._jit.addresses import RowKernel, Rows, Terms, read, write
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, if_above, spread
from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError
from vbglmm.families.base import Auxiliary, Family, Response, ResponseSummary, Values
from vbglmm.families.compiled import CompiledLikelihood, ParameterSteps
from vbglmm.families.kernels import skip
from vbglmm.families.links import Link
from vbglmm.families.special import exp, log, within
from vbglmm.families.wrappers.base import Wrapper
from vbglmm.priors.block import ParameterBlock
from vbglmm.priors.parameter import Parameter

# A knot is where the mean is this share of y, or this many times beyond both y and the mean response. A row is all but
# impossible there, and a nearer knot would only make the wall steeper for Newton's method and for quadrature.
_KNOT = 0.01
_LARGEST_LOG_MEAN = 100.0  # a Gaussian's squared residual, over a tiny variance, is then still finite
_STEEPEST = 2.5  # of a sharpness under the log link. Any more is for a plateau, which the other links do not need
_OWN_FIELDS = 4  # the weight, the inner shift, and the `Change`'s two
_OWN_DATA = 3  # those fields but the weight

# From η and its two fields: x, its two derivatives in η, the depth z, and the derivative of -z in η.
Change = Callable[[Lanes, Rows], tuple[Lanes, Lanes, Lanes, Lanes, Lanes]]


@subroutine
def _signed_logarithm(eta: Lanes, rows: Rows) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """The `Change` x = ±log η, with the knot and the sign as its fields."""
    knot, sign = read(rows, 0), read(rows, 1)
    above = if_above(eta, knot, eta, knot)
    per = 1.0 / above
    depth = (above - eta) * per
    shrinkage = 1.0 / (1.0 + depth * (1.0 + depth))
    slope = (1.0 + 2.0 * depth) * shrinkage
    bend = slope * slope - 2.0 * shrinkage
    return sign * log(above * shrinkage), sign * slope * per, sign * bend * per * per, depth, per


@subroutine
def _exponential(eta: Lanes, rows: Rows) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """The `Change` x = exp η, which has no knot."""
    mean = exp(within(eta, _LARGEST_LOG_MEAN))
    return mean, mean, mean, spread(0.0), spread(0.0)


@functools.cache
def _chained(inner: RowKernel, change: Change) -> RowKernel:
    """w (ℓ(x(η) + shift) - z³). The inner kernel's fields follow its own, and its extras are the inner kernel's."""

    @subroutine
    def kernel(eta: Lanes, rows: Rows) -> Terms:
        w = read(rows, 0)
        x, first, second, depth, per = change(eta, skip(rows, 2))
        own = inner(x + read(rows, 1), skip(rows, _OWN_FIELDS))
        value = own[0] - depth * depth * depth
        slope = own[1] * first + 3.0 * depth * depth * per
        curvature = own[2] * first * first - own[1] * second + 6.0 * depth * per * per
        return w * value, w * slope, w * curvature, w * own[3], w * own[4], w * own[5]

    return kernel


@functools.cache
def _chained_steps(inner: ParameterSteps) -> ParameterSteps:
    """The steps for `_chained`, around those of a family whose shift depends on none of its parameters."""
    prepare_inner, chain_inner = inner.prepare, inner.chain

    @subroutine
    def prepare(data: Rows, predictors: Rows, fields: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
        write(fields, 0, spread(1.0))
        for datum in range(_OWN_DATA):
            write(fields, 1 + datum, read(data, datum))
        return prepare_inner(skip(data, _OWN_DATA), predictors, skip(fields, _OWN_FIELDS), gradient)

    @subroutine
    def chain(data: Rows, predictors: Rows, slope: Lanes, extras: Rows, gradient: Rows) -> None:
        chain_inner(skip(data, _OWN_DATA), predictors, slope, extras, gradient)

    return ParameterSteps(prepare, chain, fields=_OWN_FIELDS + inner.fields, extras=inner.extras)


@dataclass(frozen=True)
class Relinked(Wrapper):
    """The `inner` family under another link. Whatever takes the mean, and not η, is the inner family's."""

    suits_paper_methods = False

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "is_location", False)
        object.__setattr__(self, "needs_units", True)

    @property
    def plain(self) -> Family:
        """Itself, since the inner family has another link."""
        return self

    @abstractmethod
    def _change(self, response: Response) -> tuple[Change, Values, Values]:
        """The compiled x(η), and its two fields."""

    def compiled(self, response: Response) -> CompiledLikelihood:
        inner = self.inner.compiled(response)
        change, *fields = self._change(response)
        data = inner.shift, *fields, *inner.data
        steps = _chained_steps(inner.steps_to_wrap)
        return CompiledLikelihood(_chained(inner.kernel, change), data, constant=inner.constant, steps=steps)

    def variance(self, mean: Floats, auxiliary: Auxiliary = ()) -> Floats:
        return self.inner.variance(mean, auxiliary)

    def distribution(self, y: Floats, mean: Floats, auxiliary: Auxiliary = (), trials: Values = 1.0) -> Floats:
        return self.inner.distribution(y, mean, auxiliary, trials)

    def sample(
        self,
        generator: np.random.Generator,
        eta: Floats,
        auxiliary: Auxiliary = (),
        trials: Values = 1.0,
        weights: Values = 1.0,
    ) -> Floats:
        return self.inner.sample(generator, self.inner.predictor(self.mean(eta)), auxiliary, trials, weights)

    def residuals(self, response: Response, mean: Floats, auxiliary: Auxiliary, kind: str) -> Floats:
        return self.inner.residuals(response, mean, auxiliary, kind)

    def residual_scale(self, auxiliary: Auxiliary) -> Values:
        return self.inner.residual_scale(auxiliary)

    def information(self, response: Response, auxiliary: Auxiliary) -> Values:
        return self.inner.information(response, auxiliary)


class PowerLinked(Relinked):
    """A family of positive values that is written for the log link, with η = μ or η = 1 / μ."""

    @property
    def _sign(self) -> float:
        """The power of the mean that η is."""
        return -1.0 if self.link.has_pole else 1.0

    @property
    def _typical(self) -> float:
        """The η of the mean response."""
        return float(self.units.mean**self._sign)

    def _knots(self, y: Floats) -> Floats:
        """A y far below its mean is common where the noise is large, so by itself it must not set a limit on μ."""
        return _KNOT / np.maximum(y, self.units.mean) if self.link.has_pole else _KNOT * y

    def _change(self, response: Response) -> tuple[Change, Values, Values]:
        return _signed_logarithm, self._knots(response.y), self._sign

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        knots = self._knots(response.y)
        above = np.maximum(eta, knots)
        depth = (above - eta) / knots
        log_mean = self._sign * (np.log(above) - np.log1p(depth * (1.0 + depth)))
        return self.inner.log_likelihood(response, log_mean, auxiliary) - response.weight * depth**3

    def link_scale(self, summary: ResponseSummary) -> tuple[float, float]:
        """s is the SD of y, or for the inverse link what the mean of 1 / y would be if y were lognormal."""
        mean, sd = self.units
        spread = (1.0 + (sd / mean) ** 2) / mean if self.link.has_pole else sd
        return spread, self._typical - summary.offset_mean

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        """At the mean response η moves `_typical` times as far as log μ, and the link's own bend doubles that.

        Under the identity link the rows with the least means have the most weight, and are sharper. The allowance for
        them is what hands a gamma with a shape near 1 over to the sampler, where the approximation's SDs are too low.
        """
        mean, sd = self.units
        of_least = 1.0 if self.link.has_pole else (1.0 + (sd / mean) ** 2) ** 1.5
        return 2.0 * of_least * min(self.inner.sharpness(auxiliary), _STEEPEST) / self._typical

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        """By the delta method: the variance at the mean response, times the square of the link's derivative there."""
        mean = np.asarray(np.average(response.y, weights=response.weights))
        return self.variance(mean, auxiliary) * mean ** (2.0 * self._sign - 2.0)


class LogLinked(Relinked):
    """A family of y = μ + noise, with η = log μ. y itself may be zero or negative."""

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "ratio_names", ((self.link, "Ratios of means"),))

    def _change(self, response: Response) -> tuple[Change, Values, Values]:
        return _exponential, 0.0, 0.0

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        return self.inner.log_likelihood(response, np.exp(np.minimum(eta, _LARGEST_LOG_MEAN)), auxiliary)

    def link_scale(self, summary: ResponseSummary) -> tuple[float, float]:
        if not summary.pooled_mean > 0.0:
            raise DataError(
                f"The log link needs positive means, and the mean of the response is {summary.pooled_mean:.4g}. Use "
                "the identity link, or change the response's sign."
            )
        return Family.link_scale(self, summary)

    def parameters(self, spread: float) -> tuple[Parameter | ParameterBlock, ...]:
        """The noise has the units of y, which the `spread` of η does not."""
        return self.inner.parameters(self.units.sd)

    def starting_mean(self, response: Response) -> Floats:
        return np.maximum(response.y, 0.1 * self.units.mean)

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return 4.0  # its steep side, which falls as exp(2 η), needs 2.5, and its plateau at a low η needs more

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        """That of the log of a lognormal with the mean response and the noise's variance."""
        mean = np.average(response.y, weights=response.weights)
        return np.log1p(self.inner.latent_variance(response, auxiliary) / mean**2)


def relinked(inner: Family, link: Link) -> Relinked:
    """A family that `has_one_kernel`, under one of its other links."""
    return PowerLinked(link, inner) if link.needs_positive else LogLinked(link, inner)
