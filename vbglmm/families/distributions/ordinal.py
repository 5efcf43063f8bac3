"""The cumulative model of ordered categories."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from vbglmm._jit.addresses import RowKernel, Rows, Terms, read, write
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, if_above, spread
from vbglmm._util.arrays import Floats, Integers
from vbglmm.families.base import Auxiliary, Family, Response, ResponseSummary, Values
from vbglmm.families.compiled import CompiledLikelihood, ParameterSteps, linear_chain
from vbglmm.families.links import CLOGLOG, LOGIT, PROBIT
from vbglmm.families.noise import GUMBEL, LOGISTIC, NORMAL, OPEN, Noise
from vbglmm.families.predictors import LinearPredictor
from vbglmm.families.special import complement, exp, log
from vbglmm.families.support import CATEGORY, Categories
from vbglmm.priors.block import ParameterBlock
from vbglmm.priors.parameter import Parameter
from vbglmm.priors.thresholds import Thresholds


@subroutine
def _logit(eta: Lanes, rows: Rows) -> Terms:
    """w log expit(s η) expit(width - s η), with the fields w, s = ±1 and exp(-width). The extra is the width."""
    weight, sign, narrowness, zero = read(rows, 0), read(rows, 1), read(rows, 2), spread(0.0)
    above = sign * eta
    excess, odds = if_above(above, 300.0, above - 300.0, 0.0), exp(above)
    one, two = 1.0 + odds, 1.0 + narrowness * odds
    shared = 1.0 / (one * two)
    below, beyond = two * shared, narrowness * odds * (one * shared)
    value = above - log(one * two) - if_above(narrowness, 0.0, 2.0 * excess, excess)
    curvature = below * below * odds + beyond * (one * shared)
    return weight * value, weight * sign * (below - beyond), weight * curvature, weight * beyond, zero, zero


@subroutine
def _prepare_logit(data: Rows, predictors: Rows, fields: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
    """The constant is log(1 - exp(-width)) for an inner level, and 0 for the first and the last."""
    is_first, is_inner = read(data, 0), read(data, 1)
    width = read(predictors, 1)
    narrowness = is_inner * exp(-width)
    rest = if_above(is_inner, 0.0, complement(width, narrowness), 1.0)
    write(fields, 0, spread(1.0))
    write(fields, 1, 1.0 - 2.0 * is_first)
    write(fields, 2, narrowness)
    write(gradient, 1, narrowness / rest)
    return -read(predictors, 0), log(rest)


@subroutine
def _prepare_interval(data: Rows, predictors: Rows, fields: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
    is_first, is_inner = read(data, 0), read(data, 1)
    write(fields, 0, spread(1.0))
    write(fields, 1, -OPEN * is_first)
    write(fields, 2, if_above(is_inner, 0.0, read(predictors, 1), OPEN * (1.0 - is_first)))
    return -read(predictors, 0), spread(0.0)


@functools.cache
def _interval_kernel(noise: Noise) -> RowKernel:
    """w log P(low < η + z < high), with those three fields. The extra is the last."""
    interval = noise.interval

    @subroutine
    def kernel(eta: Lanes, rows: Rows) -> Terms:
        weight, zero = read(rows, 0), spread(0.0)
        value, by_low, by_high, curvature, _ = interval(read(rows, 1) - eta, read(rows, 2) - eta, rows)
        return weight * value, -weight * (by_low + by_high), weight * curvature, weight * by_high, zero, zero

    return kernel


@dataclass(frozen=True)
class Ordinal(Family):
    """P(y ≤ k) = F(τₖ - η), where F is the inverse link. y is the level's score.

    Its `mean` is η itself. It can be used once it is `bound_to` the `Thresholds` of some data.
    """

    name = "ordinal"
    synonyms = ("cumulative", "ocat")
    links = (LOGIT, PROBIT, CLOGLOG)
    support = Categories()
    has_shifted_mean, has_proportional_mean, suits_paper_methods = True, False, False
    has_noise_by_mean = False
    ratio_names = ((LOGIT, "Odds ratios"),)
    block: Any = field(default=None, compare=False, repr=False)

    def bound_to(self, owned: Iterable[Parameter | ParameterBlock]) -> Self:
        return replace(self, block=next(each for each in owned if isinstance(each, Thresholds)))

    def parameters(self, spread: float) -> tuple[ParameterBlock, ...]:
        return () if self.block is None else (self.block,)

    def link_scale(self, summary: ResponseSummary) -> tuple[float, float]:
        return 1.0, self.block.intercept_prior.mean

    def predictor(self, mean: Floats) -> Floats:
        return mean

    def mean(self, eta: Floats) -> Floats:
        return eta

    @property
    def _noise(self) -> Noise:
        return {LOGIT: LOGISTIC, PROBIT: NORMAL, CLOGLOG: GUMBEL}[self.link]

    def _codes(self, response: Response) -> Integers:
        codes: Any = response.columns.get(CATEGORY)
        return np.asarray(np.searchsorted(self.block.scores, response.y) if codes is None else codes)

    def thresholds(self, auxiliary: Auxiliary) -> Floats:
        return np.tensordot(self.block.from_widths, np.asarray(auxiliary, dtype=float), 1)

    def _threshold(self, numbers: Integers, auxiliary: Auxiliary) -> Floats:
        """The top of each of the levels `numbers`, which run from -1 to K - 1."""
        thresholds = self.thresholds(auxiliary)
        ends = np.full((1, *thresholds.shape[1:]), np.inf)
        table = np.concatenate([-ends, thresholds, ends])
        return np.asarray(table[(numbers + 1, *np.indices(table.shape[1:], sparse=True))])

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        codes = self._codes(response)
        low, high = (self._threshold(numbers, auxiliary) - eta for numbers in (codes - 1, codes))
        return response.weight * self._noise.log_interval(low, high)

    def compiled(self, response: Response) -> CompiledLikelihood:
        """The data say whether a row's level is the first, and whether it is an inner one."""
        codes = self._codes(response)
        is_inner = (codes > 0) & (codes < len(self.block.scores) - 1)
        data = (codes == 0).astype(float), is_inner.astype(float)
        chain = linear_chain((-1.0, 0.0), (0.0, 1.0))
        if self.link == LOGIT:
            return CompiledLikelihood(_logit, data, steps=ParameterSteps(_prepare_logit, chain, fields=3, extras=1))
        steps = ParameterSteps(_prepare_interval, chain, fields=3, extras=1)
        return CompiledLikelihood(_interval_kernel(self._noise), data, steps=steps)

    def predictors(self, response: Response) -> list[LinearPredictor]:
        """A row's two thresholds, as the lower one and the width, which keeps its digits however narrow the level.

        The first level has its top for a threshold. It and the last have no width, and read zero.
        """
        codes = self._codes(response)
        from_widths = self.block.from_widths
        levels = len(self.block.scores)
        threshold = np.vstack([from_widths[:1], from_widths])
        width = np.eye(levels, levels - 2, -1)
        return [LinearPredictor(0, columns, np.zeros(levels), codes) for columns in (threshold, width)]

    def _totals(self, response: Response, values: Floats | None) -> Floats:
        return np.asarray(np.bincount(self._codes(response), values, len(self.block.scores)), dtype=float)

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return self._noise.sharpness

    def information(self, response: Response, auxiliary: Auxiliary) -> Values:
        """A narrow level's count is nearly Poisson, with a mean in proportion to its width."""
        widths = np.asarray(auxiliary, dtype=float)
        return np.asarray(self._totals(response, response.weights)[1:-1] * (np.expm1(-widths) / widths) ** 2)

    def starting_mean(self, response: Response) -> Floats:
        """Halfway from the centre to the middle of the row's level."""
        thresholds = self.block.from_widths @ np.diff(self.block.centres)
        ends = np.concatenate([thresholds[:1] - 2.0, thresholds, thresholds[-1:] + 2.0])
        return np.asarray(((ends[1:] + ends[:-1]) / 4 + self.block.intercept_prior.mean / 2)[self._codes(response)])

    def _moment(self, values: Floats, eta: Floats, auxiliary: Auxiliary) -> Floats:
        """The expectation of a value for each level."""
        pairs = zip(np.diff(values), self.thresholds(auxiliary), strict=True)
        return np.asarray(values[-1] - sum(step * self.link.inverse(threshold - eta) for step, threshold in pairs))

    def overall_mean(self, mean: Floats, auxiliary: Auxiliary) -> Floats:
        return self._moment(self.block.scores, mean, auxiliary)

    def variance(self, mean: Floats, auxiliary: Auxiliary = ()) -> Floats:
        scores = self.block.scores - self.block.scores.mean()
        return np.maximum(self._moment(scores**2, mean, auxiliary) - self._moment(scores, mean, auxiliary) ** 2, 1e-300)

    def distribution(self, y: Floats, mean: Floats, auxiliary: Auxiliary = (), trials: Values = 1.0) -> Floats:
        numbers = np.searchsorted(self.block.scores, y, side="right") - 1
        return self.link.inverse(self._threshold(numbers, auxiliary) - mean)

    def sample(
        self,
        generator: np.random.Generator,
        eta: Floats,
        auxiliary: Auxiliary = (),
        trials: Values = 1.0,
        weights: Values = 1.0,
    ) -> Floats:
        latent = eta + self._noise.sample(generator, np.shape(eta))
        return np.asarray(self.block.scores[sum(latent > threshold for threshold in self.thresholds(auxiliary))])

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        assert self.link.latent_variance is not None
        return self.link.latent_variance

    def residuals(self, response: Response, mean: Floats, auxiliary: Auxiliary, kind: str) -> Floats:
        """Of the score. A deviance is measured from the η that makes the row's level most likely."""
        thresholds = self.thresholds(auxiliary)
        grid = np.linspace(thresholds[0] - 30.0, thresholds[-1] + 30.0, 6001)
        eta = np.interp(mean, self.overall_mean(grid, auxiliary), grid)
        if kind == "pearson":
            return (response.y - mean) * np.sqrt(response.weight / self.variance(eta, auxiliary))
        table, codes = self.log_likelihood(Response(self.block.scores), grid[:, None], auxiliary), self._codes(response)
        loss = response.weight * table.max(axis=0)[codes] - self.log_likelihood(response, eta, auxiliary)
        return np.asarray(np.sign(grid[table.argmax(axis=0)][codes] - eta) * np.sqrt(2.0 * np.maximum(loss, 0.0)))
