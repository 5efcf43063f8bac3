"""The Gaussian prior of α = (b, β) at one value of θ."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats
from vbglmm.covariance.levels import Entries
from vbglmm.linalg.pattern import Pattern
from vbglmm.model.fixed import GaussianPrior
from vbglmm.model.variance import VarianceParameters

_STEP = 1e-6  # for central differences, whose rounding error is then 10⁻¹⁰ and whose truncation error is less


@dataclass(frozen=True)
class Hyperparameters:
    """θ and what it implies. By factor: the precision Q (u, u), its log determinant, and ∂Q/∂θ (d, u, u).

    For related levels they are as in `VarianceParameters.precisions`, with one more axis.
    """

    theta: Floats
    auxiliary: Floats
    precisions: list[Floats]
    log_determinants: list[float]
    derivatives: list[Floats]
    log_determinant_slopes: list[Floats]
    log_prior: float
    log_prior_slope: Floats


def hyperparameters_at(variance: VarianceParameters, thetas: Floats) -> list[Hyperparameters]:
    """`Hyperparameters` for a batch (N, d). Derivatives are central differences, all taken in one vectorised call."""
    count, size = thetas.shape
    steps = _STEP * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
    stencil = (thetas[:, None, :] + steps).reshape(count * len(steps), size)

    def value_and_slope(values: Floats) -> tuple[Floats, Floats]:
        values = values.reshape(count, len(steps), *values.shape[1:])
        return values[:, 0], (values[:, 1 : size + 1] - values[:, size + 1 :]) / (2 * _STEP)

    precisions, determinants = ([value_and_slope(each) for each in part] for part in variance.precisions(stencil))
    log_prior, log_prior_slope = value_and_slope(variance.log_prior(stencil))
    auxiliary = variance.auxiliary_values(thetas).T
    return [
        Hyperparameters(
            thetas[k],
            auxiliary[k],
            [value[k] for value, _ in precisions],
            [float(value[k]) for value, _ in determinants],
            [slope[k] for _, slope in precisions],
            [slope[k] for _, slope in determinants],
            float(log_prior[k]),
            log_prior_slope[k],
        )
        for k in range(count)
    ]


def related_entries(pattern: Pattern, variance: VarianceParameters) -> dict[int, Entries]:
    """By the number of each term with related levels, the entries of its precision among the pattern's unknowns."""
    terms = enumerate(variance.terms)
    return {number: term.among.expand(pattern.unknowns(number)) for number, term in terms if term.among is not None}


class _RelatedPrior:
    """One term's precision, whose distinct entries are at `positions` on the pattern."""

    def __init__(self, pattern: Pattern, entries: Entries) -> None:
        located = pattern.locate(entries.row, entries.column)
        self.positions, first, places = np.unique(located, return_index=True, return_inverse=True)
        self._amounts = sparse.csr_array((entries.amount, (places, entries.source)))
        self._row, self._column = entries.row[first].astype(np.int32), entries.column[first].astype(np.int32)
        self._starts = np.searchsorted(self._column, np.arange(pattern.size + 1)).astype(np.int32)
        self._shares = np.where(self._row == self._column, 0.5, 1.0)  # so that the triangle and its mirror add up

    def values(self, precision: Floats) -> Floats:
        return np.asarray(self._amounts @ precision.ravel())

    def times(self, precision: Floats, alpha: Floats) -> Floats:
        half = sparse.csc_array((self._shares * self.values(precision), self._row, self._starts), (len(alpha),) * 2)
        return np.asarray(half @ alpha + half.T @ alpha)

    def second_moment(self, mean: Floats, inverse: Floats) -> Floats:
        products = inverse[self.positions] + mean[self._row] * mean[self._column]
        return np.asarray(self._amounts.T @ (2.0 * self._shares * products))


class AlphaPrior:
    """Adds the prior of α to matrices and vectors on a pattern."""

    def __init__(self, pattern: Pattern, variance: VarianceParameters) -> None:
        self.pattern = pattern
        self._related = {
            number: _RelatedPrior(pattern, own) for number, own in related_entries(pattern, variance).items()
        }
        self._blocks = list(zip(pattern.spans, pattern.shapes, strict=True))

    def precision(self, likelihood: Floats, precisions: list[Floats], fixed: GaussianPrior) -> Floats:
        """A new array: a precision's values, plus the prior's."""
        blocks = [None if number in self._related else block for number, block in enumerate(precisions)]
        values = self.pattern.plus_blocks(likelihood, blocks, fixed.precision)
        for number, related in self._related.items():
            values[related.positions] += related.values(precisions[number])
        return values

    def penalty_gradient(self, alpha: Floats, precisions: list[Floats], fixed: GaussianPrior | None) -> Floats:
        """The gradient of minus the log prior at α. With no `fixed`, β's part is left zero."""
        penalty, span = np.zeros(len(alpha)), self.pattern.fixed_span
        for number, ((effects, shape), precision) in enumerate(zip(self._blocks, precisions, strict=True)):
            if number in self._related:
                penalty += self._related[number].times(precision, alpha)
            else:
                penalty[effects] = np.dot(alpha[effects].reshape(shape), precision).ravel()
        if fixed is not None:
            penalty[span] = fixed.precision @ (alpha[span] - fixed.mean)
        return penalty

    def second_moment(self, number: int, mean: Floats, marginal: Floats, inverse: Floats | None = None) -> Floats:
        """Σ E[b bᵀ] over the levels of factor `number`: what multiplies its Q in the expected penalty.

        Related levels need the selected `inverse`. They give a sum for each of K's matrices, flattened.
        """
        if number in self._related:
            assert inverse is not None
            return self._related[number].second_moment(mean, inverse)
        span, shape = self._blocks[number]
        effects = mean[span].reshape(shape)
        return np.asarray(effects.T @ effects + marginal.sum(axis=0))
