"""Levels with no order. Each but the first has a predictor: its log odds against the first."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from scipy import special

from vbglmm._jit.addresses import RowPreparation, Rows, read, write
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, if_above, spread
from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError
from vbglmm.families.base import Auxiliary, Family, Response, Values
from vbglmm.families.coupled import CoupledLikelihood
from vbglmm.families.links import LOGIT
from vbglmm.families.special import exp, log
from vbglmm.families.support import COUNTS, Unordered

_LOGITS = "logits"  # among a response's `columns`: draws of the predictors after the first, (n, K - 2, draws)
_SAFE_LOGIT = 300.0  # whose exponential is far from overflowing
_WEIGHT, _CONSTANT, _TRIALS, _COUNTS = range(4)


@functools.cache
def _softmax(count: int) -> RowPreparation:
    """Σ counts × log p, for so many predictors. The scratch has each one's exponential."""

    @subroutine
    def row(data: Rows, predictors: Rows, scratch: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
        largest = spread(0.0)
        for level in range(count):
            logit = read(predictors, level)
            largest = if_above(logit, largest, logit, largest)
        total = exp(-largest)
        value = read(data, _CONSTANT)
        for level in range(count):
            logit = read(predictors, level)
            odds = exp(logit - largest)
            write(scratch, level, odds)
            total += odds
            value += read(data, _COUNTS + level) * logit
        weight, trials = read(data, _WEIGHT), read(data, _TRIALS)
        expected = trials / total
        for level in range(count):
            write(gradient, level, weight * (read(data, _COUNTS + level) - expected * read(scratch, level)))
        return spread(0.0), weight * (value - trials * (largest + log(total)))

    return row


@dataclass(frozen=True)
class Categorical(Family):
    """Of K `levels`, which are known once the rows are. A response's `columns` have their `COUNTS`, (n, K).

    Where a method takes one η, that is the first predictor, and `auxiliary` has the others. Where it takes one y, that
    is the level's number from 1. With several trials it is the count of the first level, which is binomial.
    """

    name = "categorical"
    aliases = ("multinomial",)
    synonyms = ("multinom", "nominal")
    links = (LOGIT,)
    support = Unordered()
    ratio_names = ((LOGIT, "Odds ratios against the first level"),)
    is_predicted_by_draws = True
    suits_paper_methods = False

    levels: tuple[str, ...] = ()
    has_counts: bool = False

    @property
    def predictor_names(self) -> tuple[str, ...]:
        return self.levels[1:] or ("",)

    def combine(
        self, predictors: Mapping[str, Floats], columns: Mapping[str, Floats]
    ) -> tuple[Floats, Mapping[str, Floats]]:
        logits = np.stack([predictors[name] for name in self.predictor_names], axis=1)
        return logits[:, 0], {**columns, _LOGITS: logits[:, 1:]}

    def at_rows(self, auxiliary: Auxiliary, columns: Mapping[str, Floats]) -> tuple[Family, Auxiliary]:
        return self, np.moveaxis(columns[_LOGITS], 0, -1) if _LOGITS in columns else auxiliary

    def _log_probabilities(self, eta: Floats, auxiliary: Auxiliary) -> Floats:
        """Those of the K levels, (K, ...)."""
        return np.asarray(special.log_softmax(np.stack(np.broadcast_arrays(0.0, eta, *auxiliary)), axis=0))

    def probabilities(self, eta: Floats, auxiliary: Auxiliary) -> Floats:
        odds = np.stack(np.broadcast_arrays(0.0, eta, *auxiliary))
        if not odds.max(initial=0.0) < _SAFE_LOGIT:
            odds -= odds.max(axis=0)
        np.exp(odds, out=odds)
        odds /= odds.sum(axis=0)
        return odds

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        counts = response.columns[COUNTS]
        logarithms = self._log_probabilities(eta, self.at_rows(auxiliary, response.columns)[1])
        return response.weight * (np.einsum("nk,k...n->...n", counts, logarithms) + _log_arrangements(counts))

    def coupled(self, response: Response) -> CoupledLikelihood:
        counts = response.columns[COUNTS]
        count = len(self.predictor_names)
        constant = _log_arrangements(counts) if self.has_counts else 0.0
        data = response.weight, constant, response.size, *counts.T[1:]
        places = {name: place for place, name in enumerate(self.predictor_names)}
        return CoupledLikelihood(_softmax(count), data, scratch=count, count=count, places=places)

    def probability_range(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> tuple[Floats, Floats]:
        probabilities = self.probabilities(eta, auxiliary)
        if self.has_counts:
            trials = np.asarray(response.size, np.int64)
            below = special.bdtr(np.maximum(response.y - 1.0, 0.0), trials, probabilities[0])
            return below * (response.y > 0.0), special.bdtr(response.y, trials, probabilities[0])
        numbers = np.arange(1, len(probabilities) + 1)[:, None]
        below, up_to = (np.einsum("kn,k...n->...n", numbers < response.y + own, probabilities) for own in (0, 1))
        return below, up_to

    def sample(
        self,
        generator: np.random.Generator,
        eta: Floats,
        auxiliary: Auxiliary = (),
        trials: Values = 1.0,
        weights: Values = 1.0,
    ) -> Floats:
        """With several trials, there is a last axis for the levels' counts."""
        probabilities = self.probabilities(eta, auxiliary)
        if self.has_counts:
            return generator.multinomial(np.asarray(trials, np.int64), np.moveaxis(probabilities, 0, -1)).astype(float)
        return np.asarray(1.0 + np.sum(generator.random(eta.shape) > np.cumsum(probabilities[:-1], axis=0), axis=0))

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return 1.0

    def _has_no_mean(self, *arguments: object, **keywords: object) -> NoReturn:
        raise VbglmmError(
            "This needs a response with a mean, and categories have none. predict() gives their probabilities, and "
            'simulate() and residuals("quantile") work too.'
        )

    compiled = variance = distribution = latent_variance = residuals = _has_no_mean


def _log_arrangements(counts: Floats) -> Floats:
    """The log of each row's multinomial coefficient."""
    return np.asarray(special.gammaln(counts.sum(axis=1) + 1.0) - special.gammaln(counts + 1.0).sum(axis=1))
