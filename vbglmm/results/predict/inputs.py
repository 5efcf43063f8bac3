"""The joint moments of what a prediction reads in each row: its linear predictors, and parameters of the family."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Booleans, Floats, Integers
from vbglmm._util.matrices import triangular_root
from vbglmm.families.predictors import LinearPredictor
from vbglmm.posterior import Posterior
from vbglmm.results.intervals import SAMPLE_SIZE, make_generator
from vbglmm.results.predict.by_row import EffectSlopes
from vbglmm.results.predict.drawn_moments import DrawnMoments
from vbglmm.results.predict.moments import PredictorMoments
from vbglmm.results.predict.quadrature import Predictors
from vbglmm.results.predict.rows import PredictorRows, effect_covariances

_STEADY = 0.15  # a variance whose relative uncertainty is below this leaves a row's η near enough to normal
_MISFIT = 0.05  # in SDs: how far a skewed direction of β may move a quantile from where three moments put it
# Beyond either, the log or the logit of a family's parameter may have a plateau, which three moments would miss.
_WIDEST_PARAMETER = 0.35
_MOST_SKEWED_PARAMETER = 0.4
# A row's third moment costs the cube of a parameter's coefficients, and with more than this it is as quick to draw it.
_MOST_COEFFICIENTS = 40


@dataclass(frozen=True, eq=False)
class ParameterDraws:
    """A parameter of the family on a scale with no limits: the `draws` of c coefficients, (N, c), times a `formula`.

    With no formula there is one coefficient, which all rows share.
    """

    draws: Floats
    formula: LinearPredictor | None = None

    @cached_property
    def deviations(self) -> Floats:
        return np.asarray(self.draws - self.draws.mean(axis=0))

    @cached_property
    def _thirds(self) -> Floats:
        """The third central moments, (c², c)."""
        return _pair_products(self.deviations).T @ self.deviations / len(self.draws)

    def in_rows(self, rows: Integers) -> tuple[Floats, Floats, Floats]:
        """The columns of some rows, (n, c), and their means and third moments, (n,). Shared ones have n = 1."""
        own = LinearPredictor(0, np.ones((1, 1)), np.zeros(1)) if self.formula is None else self.formula.take(rows)
        mean = own.columns @ self.draws.mean(axis=0) + own.offset
        if own.columns.shape[1] > _MOST_COEFFICIENTS:
            return own.columns, mean, np.full(len(mean), np.inf)
        return own.columns, mean, np.einsum("nc,nc->n", _pair_products(own.columns) @ self._thirds, own.columns)

    def covariance(self, other: "ParameterDraws") -> Floats:
        """That of its coefficients with another's, (c, c′)."""
        return self.deviations.T @ other.deviations / len(self.draws)


class Input(NamedTuple):
    """The sum of the linear predictor of this `number` and of a `parameter`. Either may be absent."""

    number: int | None
    parameter: ParameterDraws | None = None


class LinearMoments(NamedTuple):
    """The `mean` and `third` moment, (K, n), and the `covariance`, (K, K, n), of the linear predictors of n rows.

    They do not describe the rows that are `far` from normal, (n,).
    """

    mean: Floats
    covariance: Floats
    third: Floats
    far: Booleans


class InputMoments:
    """The moments of any inputs, from those of the effects in either form. `seed` fixes the draws of θ."""

    def __init__(self, posterior: Posterior, moments: PredictorMoments | DrawnMoments, seed: int) -> None:
        self._posterior = posterior
        self._moments = moments
        self._seed = seed
        self._of_levels: dict[int, tuple[Floats, Floats]] = {}
        self._with_unknowns: dict[ParameterDraws, tuple[Floats, list[Floats]]] = {}

    @cached_property
    def theta(self) -> Floats:
        """The draws, (N, d), at which `ParameterDraws` must be taken."""
        if isinstance(self._moments, DrawnMoments):
            return self._moments.theta
        return self._posterior.draw_population(SAMPLE_SIZE, make_generator(self._seed))[1]

    def _level_covariance(self, number: int) -> tuple[Floats, Floats]:
        """For one factor, the mean of the entries of a level's covariance, (u²,), and a root of their covariance."""
        if number not in self._of_levels:
            entries = effect_covariances(self._posterior, self.theta)[number].reshape(len(self.theta), -1)
            mean = entries.mean(axis=0)
            self._of_levels[number] = mean, triangular_root(entries - mean) / np.sqrt(len(entries))
        return self._of_levels[number]

    def linear(self, rows: PredictorRows) -> LinearMoments:
        """Those of the rows' linear predictors, with new effects for unseen groups."""
        if isinstance(self._moments, DrawnMoments):
            mean, covariance = self._moments.of(rows)
            third, misfit = np.zeros_like(mean), np.zeros(len(rows))
        else:
            parts, correction = self._moments.of(rows), self._moments.skew_correction
            squares = parts.loadings**2
            mean = parts.mean[None]
            covariance = (parts.variance + squares @ correction.variance)[None, None]
            third = (parts.third + (squares * parts.loadings) @ correction.third)[None]
            misfit = np.abs(parts.loadings) @ correction.misfit

        variance_error = np.zeros_like(mean)  # the variance, over θ, of the unseen effects' variance
        for unseen in zip(*(own.unseen() for own in rows.by_predictor.values()), strict=True):
            entries, root = self._level_covariance(unseen[0][0])
            values = np.array([own for _, own in unseen])
            covariance += np.einsum("anu,bnu->abn", values @ entries.reshape(values.shape[2], -1), values)
            variance_error += [np.square(_pair_products(own) @ root.T).sum(axis=1) for own in values]

        variance = np.maximum(np.einsum("kkn->kn", covariance), 0.0)
        is_exponential = self._posterior.parameters.family.link.is_logarithmic
        unit = np.minimum(variance, 1.0) if is_exponential else variance  # exp(η) magnifies any error above 1
        far = ((variance_error > (_STEADY * unit) ** 2) | (misfit**2 > _MISFIT**2 * unit)).any(axis=0)
        for number in filter(rows.is_extended, rows.places):
            far |= rows.codes[number] < 0
        return LinearMoments(mean, covariance, third, far)

    def joint(
        self, inputs: Sequence[Input], rows: PredictorRows, numbers: Integers, linear: LinearMoments
    ) -> tuple[Predictors, Booleans]:
        """The inputs of some rows, and which rows they fail to describe. `numbers` are their places in any formula."""
        mean, third = np.zeros((2, len(inputs), len(rows)))
        covariance = np.zeros((len(inputs), len(inputs), len(rows)))
        far = np.zeros(len(rows), dtype=bool)
        with_linear = [(place, each.number) for place, each in enumerate(inputs) if each.number is not None]
        for place, number in with_linear:
            mean[place], third[place] = linear.mean[number], linear.third[number]
            for other_place, other_number in with_linear:
                covariance[place, other_place] = linear.covariance[number, other_number]
            far |= linear.far

        predictors = [replace(own, offset=None) for own in rows.by_predictor.values()]
        earlier: list[tuple[int, ParameterDraws, Floats]] = []
        for place, (_, parameter) in enumerate(inputs):
            if parameter is None:
                continue
            columns, own_mean, own_third = parameter.in_rows(numbers)
            variance = _dots(columns @ parameter.covariance(parameter), columns)
            is_skewed = np.abs(own_third) > _MOST_SKEWED_PARAMETER * np.abs(variance) ** 1.5 + 1e-30
            far |= is_skewed | ~(variance < _WIDEST_PARAMETER**2)
            mean[place] += own_mean
            third[place] += np.where(is_skewed, 0.0, own_third)
            covariance[place, place] += variance
            between = [(other, _dots(columns @ parameter.covariance(own), theirs)) for other, own, theirs in earlier]
            for other, number in with_linear:
                between.append((other, _dots(predictors[number].predictor(*self._covariances(parameter)), columns)))
            for other, values in between:
                covariance[place, other] += values
                covariance[other, place] += values
            earlier.append((place, parameter, columns))
        return Predictors.of(mean, covariance, third), far

    def _covariances(self, parameter: ParameterDraws) -> tuple[Floats, list[Floats]]:
        """Those of β, (p, c), and of each factor's effects, (levels, u, c), with a parameter's coefficients."""
        if parameter not in self._with_unknowns:
            moments = self._moments
            source = moments if isinstance(moments, DrawnMoments) else EffectSlopes(moments.posterior, self.theta)
            self._with_unknowns[parameter] = source.covariances_with(parameter.deviations)
        return self._with_unknowns[parameter]


def _pair_products(rows: Floats) -> Floats:
    """The product of every pair of entries in each row, (n, c²)."""
    return np.asarray((rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1))


def _dots(first: Floats, second: Floats) -> Floats:
    """The dot product of each row of one matrix with the same row of another, either of which may have just one."""
    return np.asarray(np.einsum("...c,...c->...", first, second))
