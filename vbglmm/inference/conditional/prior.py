"""The Gaussian prior of α = (b, β) at one value of θ."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats
from vbglmm.covariance.levels import Entries
from vbglmm.linalg.pattern import Pattern
from vbglmm.model.fixed import GaussianPrior
from vbglmm.model.variance import VarianceParameters

_ENTRIES_AT_ONCE = 1 << 19
_STEP = 1e-6  # for central differences, whose rounding error is then 10⁻¹⁰ and whose truncation error is less


@dataclass(frozen=True)
class Hyperparameters:
    """θ, (d,), and what it implies.

    Attributes:
        auxiliary: The values of the family's parameters.
        precisions: By factor, the precision Q of a level's effects, (u, u). For related levels it has one more axis, as
            in `VarianceParameters.precisions`.
        log_determinants: By factor, log |Q|.
        derivatives: By factor, ∂Q/∂θ, (d, u, u).
        log_determinant_slopes: By factor, ∂log|Q|/∂θ, (d,).
        log_prior: log p(θ).
        log_prior_slope: ∂log p(θ)/∂θ, (d,).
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

    stencil_precisions, stencil_log_determinants = variance.precisions(stencil)
    precisions = [value_and_slope(each) for each in stencil_precisions]
    log_determinants = [value_and_slope(each) for each in stencil_log_determinants]
    log_prior, log_prior_slope = value_and_slope(variance.log_prior(stencil))
    auxiliary = variance.auxiliary_values(thetas).T
    return [
        Hyperparameters(
            theta=thetas[k],
            auxiliary=auxiliary[k],
            precisions=[value[k] for value, _ in precisions],
            log_determinants=[float(value[k]) for value, _ in log_determinants],
            derivatives=[slope[k] for _, slope in precisions],
            log_determinant_slopes=[slope[k] for _, slope in log_determinants],
            log_prior=float(log_prior[k]),
            log_prior_slope=log_prior_slope[k],
        )
        for k in range(count)
    ]


def each_hyperparameters(variance: VarianceParameters, thetas: Floats) -> Iterator[Hyperparameters]:
    """`hyperparameters_at`, a few at a time, since a wide block or a field has many entries in its precision."""
    size = thetas.shape[1]
    entries = size + variance.weight_count + sum(term.width**2 for term in variance.terms)
    step = max(_ENTRIES_AT_ONCE // ((2 * size + 1) * entries + 1), 1)
    for start in range(0, len(thetas), step):
        yield from hyperparameters_at(variance, thetas[start : start + step])


def related_entries(pattern: Pattern, variance: VarianceParameters) -> dict[int, Entries]:
    """By the number of each term with related levels, the entries of its precision among the pattern's unknowns."""
    related = ((number, term.among) for number, term in enumerate(variance.terms) if term.among is not None)
    return {number: among.entries.expand(pattern.unknowns(number)) for number, among in related}


class _RelatedPrior:
    """The precision of a term with related levels, which is linear in that term's `Hyperparameters.precisions`.

    The distinct entries of its lower triangle are at `positions` on the pattern.
    """

    def __init__(self, pattern: Pattern, entries: Entries) -> None:
        located = pattern.locate(entries.row, entries.column)
        self.positions, first, places = np.unique(located, return_index=True, return_inverse=True)
        self._amounts = sparse.csr_array((entries.amount, (places, entries.source)))
        self._row = entries.row[first].astype(np.int32)
        self._column = entries.column[first].astype(np.int32)
        self._shares = np.where(self._row == self._column, 0.5, 1.0)  # so that the triangle and its mirror add up
        # Building a SciPy matrix takes longer than a small product does, so `times` only changes these two's values.
        starts = np.searchsorted(self._column, np.arange(pattern.size + 1)).astype(np.int32)
        self._triangle = sparse.csc_array((self._shares, self._row, starts), (pattern.size, pattern.size))
        self._mirror = self._triangle.T

    def values(self, precision: Floats) -> Floats:
        """The entries at `positions`."""
        return np.asarray(self._amounts @ precision.ravel())

    def times(self, precision: Floats, alpha: Floats) -> Floats:
        """The whole symmetric matrix times α."""
        self._triangle.data = self._mirror.data = self._shares * self.values(precision)
        return np.asarray(self._triangle @ alpha + self._mirror @ alpha)

    def second_moment(self, mean: Floats, inverse: Floats) -> Floats:
        """What multiplies each element of the flattened `precision` in E[αᵀPα], given α's selected `inverse`."""
        products = inverse[self.positions] + mean[self._row] * mean[self._column]
        return np.asarray(self._amounts.T @ (2.0 * self._shares * products))


class AlphaPrior:
    """The prior N(α₀, P⁻¹), applied to matrices and vectors on a pattern.

    Each method takes it as the factors' `precisions`, from `Hyperparameters`, and the prior of β, which is `fixed`.
    """

    def __init__(self, pattern: Pattern, variance: VarianceParameters) -> None:
        self.pattern = pattern
        self._related = {
            number: _RelatedPrior(pattern, entries) for number, entries in related_entries(pattern, variance).items()
        }

    def precision(self, likelihood: Floats, precisions: list[Floats], fixed: GaussianPrior) -> Floats:
        """A new array of values on the pattern: the likelihood's precision plus P."""
        blocks = [None if number in self._related else block for number, block in enumerate(precisions)]
        values = self.pattern.plus_blocks(likelihood, blocks, fixed.precision)
        for number, related in self._related.items():
            values[related.positions] += related.values(precisions[number])
        return values

    def penalty_gradient(self, alpha: Floats, precisions: list[Floats], fixed: GaussianPrior | None) -> Floats:
        """P (α - α₀), the gradient of minus the log prior. With no `fixed`, β's part is left zero."""
        pattern = self.pattern
        penalty = np.zeros(len(alpha))
        for number, precision in enumerate(precisions):
            if number in self._related:
                penalty += self._related[number].times(precision, alpha)
            else:
                span = pattern.spans[number]
                penalty[span] = np.dot(alpha[span].reshape(pattern.shapes[number]), precision).ravel()
        if fixed is not None:
            penalty[pattern.fixed_span] = fixed.precision @ (alpha[pattern.fixed_span] - fixed.mean)
        return penalty

    def log_density(self, alpha: Floats, precisions: list[Floats], fixed: GaussianPrior) -> float:
        """log p(α | θ), without the normalising constant of the random effects."""
        penalty = self.penalty_gradient(alpha, precisions, None)
        return float(fixed.log_density(alpha[self.pattern.fixed_span])) - 0.5 * float(alpha @ penalty)

    def second_moment(self, number: int, mean: Floats, marginal: Floats, inverse: Floats | None = None) -> Floats:
        """Σ E[b bᵀ] over the levels of factor `number`, (u, u): what multiplies its Q in the expected penalty.

        `marginal` has each level's covariance. Related levels need the selected `inverse` instead, and give a sum for
        each element of their `Hyperparameters.precisions`, flattened.
        """
        if number in self._related:
            assert inverse is not None
            return self._related[number].second_moment(mean, inverse)
        effects = mean[self.pattern.spans[number]].reshape(self.pattern.shapes[number])
        return np.asarray(effects.T @ effects + marginal.sum(axis=0))

    def second_moments(self, mean: Floats, marginals: list[Floats], inverse: Floats | None) -> list[Floats]:
        """The `second_moment` of every factor."""
        return [self.second_moment(number, mean, marginal, inverse) for number, marginal in enumerate(marginals)]
