"""What each kind of prediction is, as a function of a few inputs of its row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.families import Family, Response
from vbglmm.families.links import IDENTITY, LOG, LOGIT, Link
from vbglmm.model import Parameters
from vbglmm.priors.block import elements_of
from vbglmm.priors.parameter import Logarithm
from vbglmm.results.predict.by_row import PARAMETER_KINDS
from vbglmm.results.predict.distributions import inverse_link
from vbglmm.results.predict.ends import interval_ends
from vbglmm.results.predict.inputs import Input, InputMoments, ParameterDraws
from vbglmm.results.predict.quadrature import Predictors, rules
from vbglmm.results.predict.retransformation import Retransformation
from vbglmm.results.predict.rows import PredictorRows

# From the first input's mean and SD to how far one unit of it reaches. That is infinite in a row that must be drawn.
PerUnit = Callable[[Floats, Floats], Floats | float]

_LEAST_PROBABILITY = 1e-15  # to which one is known, since it may be a difference of two
_SAFE = 6.0  # SDs of η from where a mean ends, or has a pole. A row that is nearer is drawn, and may be warned of
_POWER_REACH = 2.0  # a power of η bends about as much over half of η's own size as a logistic curve does over 1


class Quantity(NamedTuple):
    """A function of some `inputs`, that gives an array of values for each of so many `columns`.

    It takes the inputs at some nodes, and the rows' sizes, (n,). Its values are nearly straight in the inputs on the
    given `scale`. A function of one input must never turn back.
    """

    inputs: tuple[Input, ...]
    function: Callable[[Sequence[Floats], Floats], Sequence[Floats]]
    scale: Link
    per_unit: PerUnit = lambda mean, sd: 1.0
    columns: int = 1

    def summarise(self, predictors: Predictors, reaches: Floats, sizes: Floats, tails: Floats) -> Floats:
        """Its summaries, (n, 4, columns), given the moments of its inputs and their `reaches`."""
        summary = np.empty((self.columns, 4, len(predictors)))
        scale = self.scale
        has_one_input = len(self.inputs) == 1
        least = _LEAST_PROBABILITY if scale == LOGIT else scale.limits[0]
        for rows, rule in rules(reaches):
            at_nodes = self.function(predictors.take(rows).at(rule.first, rule.others), sizes[rows])
            for own, values in zip(summary, at_nodes, strict=True):
                own[0, rows] = mean = rule.average(values)
                own[1, rows] = np.sqrt(rule.average((values - mean) ** 2))
                if not has_one_input:
                    straight = scale.forward(np.clip(values, least, scale.limits[1]))
                    own[2:, rows] = scale.inverse(scale.bounded(interval_ends(straight, rule, tails)))
        if has_one_input:  # which it follows in one direction, so its ends are its values at that input's own
            at_ends = self.function(predictors.at(special.ndtri(tails), np.empty((0, 1))), sizes)
            summary[:, 2:] = np.sort(np.array(at_ends)[:, :, 0], axis=1)
        return summary.T


class Reading(NamedTuple):
    """How some `inputs` give a `family` its arguments. η is the first.

    The others replace the `typical` values of the parameters at some `places`, each through its own function.
    """

    family: Family
    inputs: tuple[Input, ...]
    typical: Sequence[Any]
    places: dict[int, Callable[[Floats], Floats]]

    def auxiliary(self, values: Sequence[Floats]) -> list[Any]:
        """The family's parameters, at these values of the inputs."""
        auxiliary = list(self.typical)
        for (place, natural), own in zip(self.places.items(), values[1:], strict=True):
            auxiliary[place] = natural(own)
        return auxiliary

    def mean(self, values: Sequence[Floats]) -> Floats:
        """E[y] a trial, at these values of the inputs."""
        return self.family.overall_mean(inverse_link(self.family, values[0]), self.auxiliary(values))


@dataclass(frozen=True)
class Quantities:
    """Those of a model's `parameters`, in some `rows`."""

    parameters: Parameters
    moments: InputMoments
    rows: PredictorRows

    def of_kind(self, kind: str, back: Retransformation | None) -> list[Quantity]:
        """The columns of any kind of prediction but a new observation. `back` is a curve to the original scale."""
        family = self.parameters.family
        if kind in PARAMETER_KINDS:
            return [self._parameter(*PARAMETER_KINDS[kind])]
        if back is not None:
            return [self._original(kind, back)]
        if kind == "link":
            return [Quantity((Input(0),), lambda values, sizes: values, IDENTITY, lambda mean, sd: 0.0)]
        if family.support.is_ordered:
            return self._ordered_levels()
        if family.support.has_levels:
            return [self._unordered_levels()]
        reading = self.reading(is_observed=False)
        scale = LOG if family.link.latent_variance is None else LOGIT
        return [Quantity(reading.inputs, lambda values, sizes: [reading.mean(values)], scale, self.per_unit)]

    def per_unit(self, mean: Floats, sd: Floats) -> Floats | float:
        """How far a unit of η reaches under the family's link."""
        link = self.parameters.family.link
        if link.needs_positive:
            return np.where(mean > _SAFE * sd, _POWER_REACH / np.maximum(mean, 1e-300), np.inf)
        return 0.0 if link.is_linear else 1.0

    def reading(self, *, is_observed: bool) -> Reading:
        """What the mean reads, or a new observation. Other parameters count as known, at a typical value."""
        outer = self.parameters.family
        reads_all = outer.has_shifted_mean or outer.is_truncated
        if not (reads_all or outer.has_zeros or is_observed):  # which saves drawing θ
            return Reading(outer, (Input(0),), [], {})
        family, typical = self._typical
        places = [
            place
            for place, value in enumerate(typical)
            if reads_all or (outer.has_zeros and place == len(typical) - 1) or (is_observed and np.ndim(value))
        ]
        inputs = Input(0), *map(self._input, places)
        return Reading(family, inputs, typical, {place: self._natural(place) for place in places})

    @cached_property
    def _auxiliary(self) -> Floats:
        """Draws of the family's part of θ on its natural scale, (k, N)."""
        return self.parameters.variance.auxiliary_values(self.moments.theta)

    @cached_property
    def _first_columns(self) -> dict[str, Floats]:
        return {name: values[:1] for name, values in self.rows.columns.items()}

    @cached_property
    def _typical(self) -> tuple[Family, Sequence[Any]]:
        """The family of a row, and its parameters in the first row. Those that differ by row are arrays."""
        family = self.parameters.family
        inner, values = family.at_rows(family.average_auxiliary(self._auxiliary), self._first_columns)
        return inner, list(values)

    def _is_logarithm(self, place: int) -> bool:
        return elements_of(self._typical[0].parameters(1.0))[place].transform == Logarithm()

    def _natural(self, place: int) -> Callable[[Floats], Floats]:
        """The map from the input of a row's parameter to the parameter."""
        return np.exp if self._is_logarithm(place) else np.asarray

    def _input(self, place: int) -> Input:
        """The input that gives the parameter at this place among a row's, with any random effects of its formula."""
        family, variance = self.parameters.family, self.parameters.variance
        _, typical = self._typical
        if not np.ndim(typical[place]):
            draws = family.at_rows(self._auxiliary[:, :, None], self._first_columns)[1][place]
            return Input(None, ParameterDraws(np.log(draws) if self._is_logarithm(place) else draws))

        formula = family.predictors(Response(np.zeros(len(self.rows)), columns=self.rows.columns))[place]
        coefficients = variance.hold(self.moments.theta).copy()
        for block, part in variance.family_blocks:
            coefficients[:, part] = block.natural(coefficients[:, part])
        is_zero = family.has_zeros and place % len(typical) == len(typical) - 1
        names = list(self.rows.by_predictor)
        own = [number for number, name in enumerate(names) if number and (name == "zero") == is_zero]
        draws = coefficients[:, variance.auxiliary_span][:, formula.span]
        return Input(own[0] if own else None, ParameterDraws(draws, formula))

    def _parameter(self, place: int, report: Callable[[Floats], Floats]) -> Quantity:
        natural = self._natural(place)
        return Quantity((self._input(place),), lambda values, sizes: [report(natural(values[0]))], IDENTITY)

    def _original(self, kind: str, back: Retransformation) -> Quantity:
        """The median or the mean of a Gaussian response on its original scale. The sizes are the rows' weights."""

        def per_unit(mean: Floats, sd: Floats) -> Floats:
            with np.errstate(all="ignore"):
                slope = np.abs(np.log(back(mean + sd) / back(mean - sd))) / (2.0 * sd)
            return np.where(back.has_pole | np.isnan(slope), np.inf, _POWER_REACH * slope)

        if kind == "link":
            return Quantity((Input(0),), lambda values, sizes: [back(values[0])], LOG, per_unit)
        if not self._typical[1]:  # the standard errors are known
            return Quantity((Input(0),), lambda values, sizes: [back.mean(values[0], 1.0 / sizes)], LOG, per_unit)
        inputs = Input(0), self._input(0)
        return Quantity(inputs, lambda at, sizes: [back.mean(at[0], np.exp(2.0 * at[1]) / sizes)], LOG, per_unit)

    def _unordered_levels(self) -> Quantity:
        """The probabilities of all the levels, each of which reads every predictor."""
        family = self.parameters.family
        inputs = tuple(map(Input, range(len(family.predictor_names))))

        def probabilities(values: Sequence[Floats], sizes: Floats) -> list[Floats]:
            return list(family.probabilities(values[0], values[1:]))

        return Quantity(inputs, probabilities, LOGIT, columns=len(inputs) + 1)

    def _ordered_levels(self) -> list[Quantity]:
        """Each level's probability. An inner one reads η from the level's middle, and the log of its width."""
        family = self.parameters.family
        below = family.link.inverse
        thresholds = family.thresholds(self._auxiliary)[:, :, None]

        def inner(values: Sequence[Floats], sizes: Floats) -> list[Floats]:
            half_width = 0.5 * np.exp(values[1])
            return [below(half_width - values[0]) - below(-half_width - values[0])]

        first = Quantity((Input(0, ParameterDraws(-thresholds[0])),), lambda at, sizes: [below(-at[0])], LOGIT)
        last = Quantity((Input(0, ParameterDraws(-thresholds[-1])),), lambda at, sizes: [1.0 - below(-at[0])], LOGIT)
        inner_inputs = (
            (Input(0, ParameterDraws(-(low + high) / 2)), Input(None, ParameterDraws(np.log(high - low))))
            for low, high in pairwise(thresholds)
        )
        return [first, *(Quantity(inputs, inner, LOGIT) for inputs in inner_inputs), last]
