"""Draws of a family's parameters in each row, and what follows from them together with draws of η."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm._util.normal_rules import hermite_rules
from vbglmm.errors import VbglmmError
from vbglmm.families import Family
from vbglmm.families.base import Auxiliary
from vbglmm.families.wrappers.arguments import has_scale
from vbglmm.model import Parameters
from vbglmm.posterior import MixturePosterior
from vbglmm.posterior.marginals import quantiles
from vbglmm.results.intervals import summarise
from vbglmm.results.predict.crossing import average_positive_mean
from vbglmm.results.predict.distributions import (
    FAR_TAIL,
    SampledDistribution,
    average_mean,
    inverse_link,
    is_unstable,
)
from vbglmm.results.predict.rows import PredictorRows
from vbglmm.results.predict.trials import binary_ends, is_binary, trials_and_weights

# The kinds of prediction that are a parameter of the family: its place, and the map to what is reported.
PARAMETER_KINDS: dict[str, tuple[int, Callable[[Floats], Floats]]] = {
    "dispersion": (0, np.asarray),
    "zero": (-1, special.expit),
}


def check_parameter_kind(family: Family, kind: str, scale: str) -> None:
    """Refuse to predict a parameter that the family lacks."""
    if scale != "model":
        raise VbglmmError(f'kind="{kind}" is not a value of the response, so it has no scale="{scale}".')
    if kind == "zero" and not family.has_zeros:
        raise VbglmmError('kind="zero" needs a model that was fitted with zero= or hurdle=.')
    if kind == "dispersion" and not has_scale(family.plain):
        raise VbglmmError('kind="dispersion" needs a model with a scale, such as sigma or alpha.')


def depends_on_effects(parameters: Parameters, kind: str) -> bool:
    """Whether a kind of prediction does. One of `PARAMETER_KINDS` does if its formula has random terms."""
    if kind not in PARAMETER_KINDS or parameters.predictors is None:
        return kind not in PARAMETER_KINDS
    of_formulas = parameters.predictors.names[len(parameters.family.predictor_names) :]
    return any((name == "zero") == (kind == "zero") for name in of_formulas)


@dataclass(frozen=True)
class RowParameters:
    """A family, and draws of its parameters for some rows. Each is (n, draws), or broadcasts to that."""

    family: Family
    values: Auxiliary

    @classmethod
    def of(cls, family: Family, draws: Floats, columns: Mapping[str, Floats]) -> "RowParameters":
        """From draws of the family's part of θ on its natural scale, (k, draws), and the rows' `Design.columns`."""
        family, values = family.at_rows(draws[:, :, None], columns)
        return cls(family, [np.ascontiguousarray(each.T) for each in values])

    @property
    def noise(self) -> Floats:
        """A Gaussian response's residual variance, at unit weight."""
        return np.atleast_2d(self.family.variance(np.zeros(()), self.values))

    def parameter_summary(self, kind: str, tails: Floats) -> Floats:
        """(n, 4) summaries of one of `PARAMETER_KINDS`, or one row of them if it is the same for all."""
        return summarise(self.parameter(kind), tails)

    def parameter(self, kind: str) -> Floats:
        """Draws of one of `PARAMETER_KINDS`, (n, draws), or one row of them if it is the same for all."""
        place, report = PARAMETER_KINDS[kind]
        return report(self.values[place])

    def mean_summary(self, drawn: SampledDistribution, tails: Floats) -> tuple[Floats, int]:
        """As `SampledDistribution.mean_summary`, with the zeros. Under a log link they only shift η."""
        family, mean = self.family, inverse_link(self.family, drawn.eta)
        overall = family.overall_mean(mean, self.values)
        if not family.link.is_logarithmic:
            return summarise(overall, tails), 0
        eta = np.log(np.maximum(overall, 1e-300))
        if not family.has_proportional_mean:
            return SampledDistribution(eta, eta, 0.0).mean_summary(family, tails)
        return SampledDistribution(eta, drawn.centre + (eta - drawn.eta), drawn.spread).mean_summary(family, tails)

    def response_summary(self, eta: Floats, means: Floats, sizes: Floats, tails: Floats, seed: int) -> Floats:
        """(n, 4) summaries of a new observation, from draws of η and the summaries of the mean."""
        family, eta = self.family, self.family.link.bounded(eta)
        trials, weights = trials_and_weights(family, sizes)
        noise = family.total_variance(family.mean(eta), self.values, trials[:, None])
        wild = is_unstable(noise)
        noise[wild] = np.minimum(noise[wild], quantiles(noise[wild], np.array([1.0 - FAR_TAIL])))
        sd = np.sqrt((trials * means[:, 1]) ** 2 + noise.mean(axis=1) / weights)
        ends = binary_ends(means[:, 0], tails)
        # Every row starts from the same random state, so its result does not depend on the other rows.
        generator = np.random.default_rng([seed, 1])
        start = generator.bit_generator.state
        ranks = np.minimum((tails * eta.shape[1]).astype(np.int64), eta.shape[1] - 1)
        by_row = [np.broadcast_to(each, eta.shape) for each in self.values]
        is_undefined = np.isnan(eta).any(axis=1)  # a curve can be
        ends[is_undefined] = np.nan
        for row in np.flatnonzero(~is_binary(family, trials) & ~is_undefined):
            own = [each[row] for each in by_row]
            generator.bit_generator.state = start
            ends[row] = np.sort(family.sample(generator, eta[row], own, trials[row], weights[row]))[ranks]
        return np.column_stack([trials * means[:, 0], sd, ends])

    def average_mean(self, eta: Floats, variance: Floats) -> Floats:
        """As `average_mean`, with the zeros."""
        family = self.family
        if family.link.needs_positive:
            return family.overall_mean(average_positive_mean(family.link, eta, variance), self.values)
        if not (family.has_proportional_mean or family.link.is_logarithmic):
            return self._average_bounded_mean(eta, variance)
        plain = average_mean(family, eta, variance)
        if family.has_proportional_mean:
            return family.overall_mean(plain, self.values)
        # Under a log link, E[μ r(μ)] = E[μ] E[r(μ exp(variance))], and r is bounded where μ is large.
        centre, sd, *values = (
            each.ravel() for each in np.broadcast_arrays(eta + variance, variance**0.5, *self.values)
        )
        ratio = np.zeros(len(centre))
        for rows, nodes, weights in hermite_rules(sd):
            middle, spread, own = centre[rows], sd[rows], [each[rows] for each in values]
            for node, weight in zip(nodes, weights, strict=True) if spread.any() else [(0.0, 1.0)]:
                mean = np.maximum(inverse_link(family, middle + node * spread), 1e-300)
                ratio[rows] += weight * family.overall_mean(mean, own) / mean
        return np.asarray(plain * ratio.reshape(plain.shape))

    def _average_bounded_mean(self, eta: Floats, variance: Floats) -> Floats:
        """The same by quadrature, for a mean that levels off as the logistic curve does."""
        arrays = np.broadcast_arrays(eta, variance**0.5, *self.values)
        centre, sd, *values = (each.ravel() for each in arrays)
        average = np.zeros(len(centre))
        for rows, nodes, weights in hermite_rules(sd):
            middle, spread, own = centre[rows], sd[rows], [each[rows] for each in values]
            for node, weight in zip(nodes, weights, strict=True) if spread.any() else [(0.0, 1.0)]:
                average[rows] += weight * self.family.overall_mean(self.family.mean(middle + node * spread), own)
        return average.reshape(arrays[0].shape)


@dataclass(frozen=True)
class EffectSlopes:
    """The regression of the effects on θ, at some draws of θ, (draws, d)."""

    posterior: MixturePosterior
    theta: Floats

    @cached_property
    def _slopes(self) -> tuple[Floats, list[Floats]]:
        """Of the user's β, (p, d), and of each factor's effects, (levels, u, d)."""
        parameters, effects = self.posterior.parameters, self.posterior.effects
        factors = zip(parameters.variance.to_user, effects.pattern.spans, effects.pattern.shapes, strict=True)
        by_factor = [to_user @ effects.slope[span].reshape(*shape, -1) for to_user, span, shape in factors]
        return parameters.fixed.to_user @ self.posterior.population.beta_slope, by_factor

    def covariances_with(self, deviations: Floats) -> tuple[Floats, list[Floats]]:
        """Those of β, (p, c), and of each factor's effects, (levels, u, c), with centred functions of θ, (draws, c)."""
        with_theta = self.theta.T @ deviations / len(deviations)
        of_beta, by_factor = self._slopes
        return of_beta @ with_theta, [np.tensordot(own, with_theta, 1) for own in by_factor]

    def tie(self, drawn: SampledDistribution, rows: PredictorRows) -> SampledDistribution:
        """From draws of η that are independent of θ's, ones with the same mean and variance that move with them."""
        moved = replace(rows, offset=None).predictor(*self._slopes) @ (self.theta - self.theta.mean(axis=0)).T
        deviation = drawn.centre - drawn.centre.mean(axis=1, keepdims=True)
        explained = (moved.var(axis=1) / np.maximum(deviation.var(axis=1), 1e-300))[:, None]
        change = deviation * (np.sqrt(np.maximum(1.0 - explained, 0.0)) - 1.0)
        change += moved / np.sqrt(np.maximum(explained, 1.0))
        return SampledDistribution(drawn.eta + change, drawn.centre + change, drawn.spread)
