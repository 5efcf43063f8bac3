"""Kubinec's ordered beta family, for proportions that include 0 and 1.

With cutpoints c₀ < c₁, P(y = 0) = expit(c₀ - η) and P(y = 1) = expit(η - c₁). Otherwise y is beta, with the mean
expit(η) and the precision kappa.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from vbglmm._jit.addresses import Rows, Terms, read, write
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, if_above, spread
from vbglmm._util import arrays
from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError, VbglmmError
from vbglmm.families.base import Auxiliary, Family, Response, ResponseSummary, Values, dispersion
from vbglmm.families.compiled import CompiledLikelihood, ParameterSteps
from vbglmm.families.distributions.beta import Beta, beta_kernel, prepare_beta
from vbglmm.families.kernels import skip
from vbglmm.families.links import LOGIT
from vbglmm.families.special import complement, exp, log, softplus
from vbglmm.families.support import STAND_IN, ClosedProportions
from vbglmm.priors.block import ParameterBlock
from vbglmm.priors.choice import Priors, named_prior
from vbglmm.priors.distributions import Fixed, Normal
from vbglmm.priors.parameter import Identity, Parameter, Softplus
from vbglmm.priors.thresholds import THRESHOLD_SD

_BETA = Beta(LOGIT)
_NAMES = ("cutpoint(lower)", "cutpoint(upper)")
_DEFAULT = Normal(0.0, THRESHOLD_SD)
_TYPICAL_GAP = 4.0  # between the cutpoints, which leaves an eighth of the rows at each end where η is between them
_FARTHEST = 35.0  # an η at which a mean can still be told from 0 and from 1
_HALVINGS = 40  # of that range, which give η to ten digits


@subroutine
def _kernel(eta: Lanes, rows: Rows) -> Terms:
    """w (A log expit(η - a) + B log expit(b - η) + the beta's kernel), with the fields w, A, a, B, b and the beta's.

    A says whether y > 0, and a is the cutpoint below y. B says whether y < 1, and b is the one above. The extras are
    log kappa, a and b.
    """
    w, has_below, has_above = read(rows, 0), read(rows, 1), read(rows, 3)
    loss_below, chance_below = softplus(read(rows, 2) - eta)
    loss_above, chance_above = softplus(eta - read(rows, 4))
    push_up, push_down = has_below * chance_below, has_above * chance_above
    own = beta_kernel(eta, skip(rows, 5))
    value = own[0] - has_below * loss_below - has_above * loss_above
    slope = own[1] + push_up - push_down
    curvature = own[2] + push_up * (1.0 - chance_below) + push_down * (1.0 - chance_above)
    return w * value, w * slope, w * curvature, w * own[3], -w * push_up, w * push_down


@subroutine
def _prepare(data: Rows, predictors: Rows, fields: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
    """The predictors are log kappa, c₀ and c₁. The data say whether y > 0 and whether y < 1, and then are the beta's.

    Between 0 and 1, the constant is the beta's plus log(1 - exp(c₀ - c₁)).
    """
    has_below, has_above = read(data, 0), read(data, 1)
    is_inner = has_below * has_above
    lower, upper = read(predictors, 1), read(predictors, 2)
    _, of_beta = prepare_beta(skip(data, 2), predictors, skip(fields, 5), gradient)
    write(fields, 0, spread(1.0))
    write(fields, 1, has_below)
    write(fields, 2, if_above(has_above, 0.0, lower, upper))
    write(fields, 3, has_above)
    write(fields, 4, if_above(has_below, 0.0, upper, lower))
    write(fields, 5, is_inner)
    gap = if_above(upper - lower, 1e-300, upper - lower, 1e-300)  # a tiny gap may have rounded away
    narrowness = exp(-gap)
    rest = complement(gap, narrowness)
    by_gap = is_inner * narrowness / rest
    write(gradient, 0, is_inner * read(gradient, 0))
    write(gradient, 1, -by_gap)
    write(gradient, 2, by_gap)
    return spread(0.0), is_inner * (of_beta + log(rest))


@subroutine
def _chain(data: Rows, predictors: Rows, slope: Lanes, extras: Rows, gradient: Rows) -> None:
    has_below, has_above = read(data, 0), read(data, 1)
    by_below, by_above = read(extras, 1), read(extras, 2)
    write(gradient, 0, read(extras, 0))
    write(gradient, 1, has_above * by_below + (1.0 - has_below) * by_above)
    write(gradient, 2, (1.0 - has_above) * by_below + has_below * by_above)


@dataclass(frozen=True, eq=False)
class Cutpoints(ParameterBlock):
    """Two cutpoints, with the `priors` that each would have by itself, given that they are in order.

    One element of θ is a cutpoint, and the other gives the gap through a softplus. A cutpoint that is `Fixed` is an
    element itself, so that the model can hold it.
    """

    kind = "cutpoints"
    priors: tuple[Normal | Fixed, ...] = (_DEFAULT, _DEFAULT)

    @cached_property
    def _gap_place(self) -> int | None:
        """Which element is the gap: the last whose cutpoint is not held."""
        return next((place for place in (1, 0) if isinstance(self.priors[place], Normal)), None)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        gap = Softplus(), None, _TYPICAL_GAP
        cutpoint = Identity(), None, -_TYPICAL_GAP / 2
        pairs = enumerate(_NAMES)
        return tuple(Parameter(name, *(gap if place == self._gap_place else cutpoint)) for place, name in pairs)

    def with_priors(self, priors: Priors) -> Self:
        given = (priors.overrides.get(name) for name in _NAMES)
        chosen = tuple(
            prior if isinstance(prior, Fixed) else named_prior(priors, name, Normal) or _DEFAULT
            for name, prior in zip(_NAMES, given, strict=True)
        )
        block = replace(self, priors=chosen)
        means, sds = block._moments
        if means[1] <= means[0] - 5.0 * sds.sum():
            raise VbglmmError(f"The priors of the cutpoints are out of order. {_NAMES[1]} is above {_NAMES[0]}.")
        return block

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        """The means and the SDs of the `priors`, (2,) each."""
        pairs = [(own.mean, own.sd) if isinstance(own, Normal) else (own.value, 0.0) for own in self.priors]
        means, sds = np.array(pairs, dtype=float).T
        return means, sds

    @cached_property
    def _gap(self) -> tuple[float, float]:
        """The mean and the SD of the normal that the gap would have if it could be negative."""
        means, sds = self._moments
        return float(means[1] - means[0]), math.hypot(*sds)

    def natural(self, theta: Floats) -> Floats:
        cutpoints = theta.copy()
        if self._gap_place == 1:
            cutpoints[:, 1] = theta[:, 0] + arrays.softplus(theta[:, 1])
        elif self._gap_place == 0:
            cutpoints[:, 0] = theta[:, 1] - arrays.softplus(theta[:, 0])
        return cutpoints

    def from_natural(self, natural: Floats) -> Floats:
        theta = natural.copy()
        if self._gap_place is not None:
            theta[:, self._gap_place] = Softplus().unconstrain(natural[:, 1] - natural[:, 0])
        return theta

    def log_prior(self, theta: Floats) -> Floats:
        if self._gap_place is None:
            return np.zeros(len(theta))
        mean, sd = self._gap
        total = Softplus().log_slope(theta[:, self._gap_place]) - float(special.log_ndtr(mean / sd))
        for prior, values in zip(self.priors, self.natural(theta).T, strict=True):
            if isinstance(prior, Normal):
                total = total + prior._log_density(values)
        return total

    def draw_prior(self, count: int, generator: np.random.Generator) -> Floats:
        """The gap is a normal that is cut off at zero, and the lower cutpoint is normal given the gap."""
        (means, sds), (mean, sd) = self._moments, self._gap
        if self._gap_place is None:
            return np.tile(means, (count, 1))
        scores = -special.ndtri(generator.random(count) * special.ndtr(mean / sd))
        lower = means[0] - sds[0] ** 2 / sd * scores + sds.prod() / sd * generator.standard_normal(count)
        return self.from_natural(np.column_stack([lower, lower + mean + sd * scores]))

    def prior_probabilities(self, natural: Floats) -> Floats:
        """Those of the `priors`, without the order."""
        means, sds = self._moments
        return np.asarray(special.ndtr((natural - means) / np.where(sds > 0.0, sds, np.inf)))

    def describe_priors(self) -> dict[str, str]:
        return {name: f"{prior!r}, in order" for name, prior in zip(_NAMES, self.priors, strict=True)}


def _chances(mean: Floats, auxiliary: Auxiliary) -> tuple[Floats, Floats, Floats]:
    """The chances of 0, of a value between, and of 1, where the beta has this mean."""
    _, lower, upper = auxiliary
    eta = special.logit(mean)
    between = special.expit(eta - lower) * special.expit(upper - eta) * -np.expm1(lower - upper)
    return special.expit(lower - eta), between, special.expit(eta - upper)


def _inner_rows(response: Response) -> Response:
    """The rows as the beta takes them, with a stand-in for 0 and 1."""
    return Response(np.where((response.y > 0.0) & (response.y < 1.0), response.y, STAND_IN))


def _crossing(is_below: Callable[[Floats], arrays.Booleans], count: int) -> Floats:
    """By bisection, the η of each of `count` rows at which `is_below` turns false."""
    eta, step = np.zeros(count), _FARTHEST
    for _ in range(_HALVINGS):
        step /= 2.0
        eta += np.where(is_below(eta), step, -step)
    return eta


class OrderedBeta(Family):
    """Proportions from 0 to 1. Its `mean` is that of the values between, and its `overall_mean` that of them all."""

    name = "ordbeta"
    synonyms = ("orderedbeta",)
    links = (LOGIT,)
    support = ClosedProportions()
    ratio_names = ((LOGIT, "Odds ratios"),)
    has_shifted_mean = True
    has_proportional_mean = suits_paper_methods = False

    def measured(self, y: Floats) -> Floats:
        """Whether each value is between 0 and 1, so that `link_scale` can tell if none is."""
        return ((y > 0.0) & (y < 1.0)).astype(float)

    def link_scale(self, summary: ResponseSummary) -> tuple[float, float]:
        share_between = summary.residual_mean + summary.offset_mean
        if share_between < 1e-10:  # which is rounding error
            raise DataError(
                "Every response is 0 or 1, which says nothing about kappa, and cannot tell the cutpoints from the "
                "intercept. Use the binomial family."
            )
        return super().link_scale(summary)

    def parameters(self, spread: float) -> tuple[Parameter | ParameterBlock, ...]:
        return dispersion("kappa"), Cutpoints()

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        (kappa, lower, upper), y = auxiliary, response.y
        between = special.log_expit(eta - lower) + special.log_expit(upper - eta) + np.log(-np.expm1(lower - upper))
        # As in the compiled code, η is held where the beta's shapes are still positive.
        inner = between + _BETA.log_likelihood(_inner_rows(response), np.clip(eta, -300.0, 300.0), [kappa])
        at_end = special.log_expit(np.where(y > 0.0, eta - upper, lower - eta))
        return np.asarray(response.weight * np.where((y > 0.0) & (y < 1.0), inner, at_end))

    def compiled(self, response: Response) -> CompiledLikelihood:
        has_below, has_above = response.y > 0.0, response.y < 1.0
        inner = _BETA.compiled(_inner_rows(response))
        data = has_below.astype(float), has_above.astype(float), *inner.data
        constant = np.where(has_below & has_above, inner.constant, 0.0)
        steps = ParameterSteps(_prepare, _chain, fields=8, extras=3)
        return CompiledLikelihood(_kernel, data, constant=constant, steps=steps)

    def precision(self, auxiliary: Auxiliary) -> Floats:
        return _BETA.precision(auxiliary)

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return 1.25

    def overall_mean(self, mean: Floats, auxiliary: Auxiliary) -> Floats:
        _, between, one = _chances(mean, auxiliary)
        return between * mean + one

    def variance(self, mean: Floats, auxiliary: Auxiliary = ()) -> Floats:
        zero, between, one = _chances(mean, auxiliary)
        overall = between * mean + one
        of_inner = _BETA.variance(mean, auxiliary[:1]) + (mean - overall) ** 2
        return zero * overall**2 + between * of_inner + one * (1.0 - overall) ** 2

    def distribution(self, y: Floats, mean: Floats, auxiliary: Auxiliary = (), trials: Values = 1.0) -> Floats:
        zero, between, _ = _chances(mean, auxiliary)
        below = zero + between * _BETA.distribution(np.clip(y, 0.0, 1.0), mean, auxiliary[:1])
        return np.where(y < 0.0, 0.0, np.where(y < 1.0, below, 1.0))

    def probability_range(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> tuple[Floats, Floats]:
        below, up_to = super().probability_range(response, eta, auxiliary)
        return np.where(response.y < 1.0, below, special.expit(auxiliary[2] - eta)), up_to

    def sample(
        self,
        generator: np.random.Generator,
        eta: Floats,
        auxiliary: Auxiliary = (),
        trials: Values = 1.0,
        weights: Values = 1.0,
    ) -> Floats:
        kappa, lower, upper = auxiliary
        latent = eta + generator.logistic(size=np.shape(eta))
        return np.where(latent < lower, 0.0, np.where(latent > upper, 1.0, _BETA.sample(generator, eta, [kappa])))

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        """The beta's for the share of the rows that are between 0 and 1, and the logistic's for the others."""
        is_inner = (response.y > 0.0) & (response.y < 1.0)
        share = np.average(is_inner, weights=response.weights)
        of_beta = _BETA.latent_variance(response.take(is_inner) if share else _inner_rows(response), auxiliary[:1])
        return np.asarray(share * of_beta + (1.0 - share) * math.pi**2 / 3)

    def residuals(self, response: Response, mean: Floats, auxiliary: Auxiliary, kind: str) -> Floats:
        """About the overall mean. A deviance is measured from the η that makes the row most likely."""
        eta = _crossing(lambda eta: self.overall_mean(self.mean(eta), auxiliary) < mean, len(mean))
        if kind == "pearson":
            return (response.y - mean) * np.sqrt(response.weight / self.variance(self.mean(eta), auxiliary))

        def log_likelihood(eta: Floats) -> Floats:
            return self.log_likelihood(response, eta, auxiliary)

        best = _crossing(lambda eta: log_likelihood(eta + 1e-5) > log_likelihood(eta - 1e-5), len(mean))
        loss = np.maximum(log_likelihood(best) - log_likelihood(eta), 0.0)
        return np.asarray(np.sign(best - eta) * np.sqrt(2.0 * loss))

    def starting_mean(self, response: Response) -> Floats:
        return np.where(response.y > 0.0, np.where(response.y < 1.0, response.y, 0.9), 0.1)

    def information(self, response: Response, auxiliary: Auxiliary) -> Values:
        """A cutpoint is known as well as the log odds of its end."""
        zeros, ones = (np.average(response.y == end, weights=response.weights) for end in (0.0, 1.0))
        shares = np.array([2.0 * (1.0 - zeros - ones), zeros * (1.0 - zeros), ones * (1.0 - ones)])
        return np.asarray(shares * response.total_weight + THRESHOLD_SD**-2)
