"""Carries a draw of the effects from the support point at which it was made to the θ that it goes with.

At a support point, b given β has the mean m and the precision A = H + P, of which H is the likelihood's part and P
the prior's. At another θ the prior's part is P(θ), and the likelihood's is c H, where c is the ratio of the family's
`precision`, such as sigma₀² / sigma². With Δ = P(θ) / c - P, b then has

    the precision c (A + Δ), and the mean m - (A + Δ)⁻¹ Δ m.

That is exact for a Gaussian response, however far θ is from the support point, and it needs neither H nor the rows.
Other families keep the Gaussian that stands for their likelihood at the support point.

Under `dispersion=` or `residual=` no one ratio serves. Given the rows, Δ takes in the differences from c. Without
them, a typical row's ratio serves for all, which suits a prediction but not the residual of a fitted row.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers
from vbglmm.covariance.levels import Entries
from vbglmm.linalg.base import Factorization
from vbglmm.linalg.lanczos import ChangedPrecision, Operator
from vbglmm.linalg.pattern import Pattern
from vbglmm.model import Model, Parameters

# In posterior SDs, for the whole vector of effects. Any one direction is then off by far less.
_TOLERANCE = 0.1
_FLOATS_AT_ONCE = 1 << 15  # so that the recurrence's few arrays stay in the cache
_WEIGHTS_AT_ONCE = 1 << 23  # of the precisions among levels, of which a field has one for each entry
_FEWEST_DRAWS = 16  # at once, which the kernels need to fill their vector instructions


@dataclass(frozen=True)
class SolvedPoint:
    """A support point: θ (d,), and there the mean (size,) and the precision of α = (b, β)."""

    theta: Floats
    mean: Floats
    factorization: Factorization


@dataclass(frozen=True)
class Transfer:
    """For the effects of one fit, in working coordinates. `model` has its rows, if they are known."""

    pattern: Pattern
    parameters: Parameters
    model: Model | None = None

    def carry(self, point: SolvedPoint, theta: Floats, mean: Floats, deviation: Floats) -> Floats:
        """Draws of the effects, (effects, n), at n values of θ, (n, d).

        `mean` (size, n) has each draw's β, after the effects' mean given that β at the `point`. `deviation`
        (effects, n) is a draw about that mean.
        """
        from vbglmm._jit.threads import parallel_map  # keeps Numba out of `import vbglmm`

        count = len(deviation)
        carried = np.empty_like(deviation)
        if not count:
            return carried
        rows = self._row_changes(point)
        step = max(_FLOATS_AT_ONCE // count, _FEWEST_DRAWS)
        step = min(step, max(_WEIGHTS_AT_ONCE // (self.parameters.variance.weight_count + 1), 1))

        def carry_some(start: int) -> None:
            draws = slice(start, start + step)
            carried[:, draws] = self._carry_at_once(point, rows, theta[draws], mean[:, draws], deviation[:, draws])

        parallel_map(carry_some, range(0, len(theta), step))
        return carried

    def _carry_at_once(
        self, point: SolvedPoint, rows: "_Changes | None", theta: Floats, mean: Floats, deviation: Floats
    ) -> Floats:
        """`carry` for a few draws, given how the `rows` change, if they do not all change alike."""
        own_mean = np.ascontiguousarray(mean[: len(deviation)])
        if rows is None:
            ratio = self._precision(theta) / self._precision(point.theta[None])
            change = self._prior_change(point, theta, ratio)
            gradient = -change(own_mean)
        else:
            ratio, likelihood_change, gradient = rows.at(theta, mean)
            prior_change = self._prior_change(point, theta, ratio)
            change = _sum_of(prior_change, likelihood_change)
            gradient -= prior_change(own_mean)
        solve = point.factorization.solve_given_fixed
        # The new precision is c (A + Δ), so an error in the mean counts for √c times as much.
        shift = ChangedPrecision(solve, change, _TOLERANCE / np.sqrt(ratio)).step(gradient)
        spread = ChangedPrecision(solve, change, np.full(len(ratio), _TOLERANCE))
        return np.asarray(own_mean + shift + spread.rescale(np.ascontiguousarray(deviation)) / np.sqrt(ratio))

    def _precision(self, theta: Floats) -> Floats:
        """The family's `precision` at each of n values of θ, (n,)."""
        auxiliary = self.parameters.variance.auxiliary_values(theta)
        return self.parameters.family.precision(auxiliary) * np.ones(len(theta))

    def _prior_change(self, point: SolvedPoint, theta: Floats, ratio: Floats) -> Operator:
        """Multiplies each of n columns by its own P(θ) / c - P."""
        from vbglmm.linalg.products import add_symmetric_products  # keeps Numba out of `import vbglmm`

        precisions = self.parameters.variance.precisions(np.vstack([point.theta, theta]))[0]
        sources = [each.reshape(len(each), -1).T for each in precisions]
        # A field's are large, so they are copied once and then changed in place.
        changes = np.empty((sum(map(len, sources)), len(theta)))
        np.concatenate([own[:, 1:] for own in sources], out=changes)
        changes /= ratio
        changes -= np.concatenate([own[:, :1] for own in sources])

        def multiply(vectors: Floats) -> Floats:
            products = np.zeros_like(vectors)
            add_symmetric_products(*self._prior_entries, changes, vectors, products)
            return products

        return multiply

    @cached_property
    def _prior_entries(self) -> Entries:
        """The lower triangle of P. A `source` is a position among all the factors' flattened `precisions`."""
        variance = self.parameters.variance
        typical = variance.precisions(variance.typical()[None])[0]
        first_source = 0
        parts = []
        for number, term in enumerate(variance.terms):
            unknowns = self.pattern.unknowns(number)
            if term.among is None:
                own = _independent_entries(unknowns, term.is_smooth)
            else:
                own = term.among.entries.expand(unknowns)
            parts.append(own._replace(source=own.source + first_source))
            first_source += typical[number].size
        row, column, source, amount = (np.concatenate(each) for each in zip(*parts, strict=True))
        return Entries(row.astype(np.int64), column.astype(np.int64), source.astype(np.int64), amount)

    def _row_changes(self, point: SolvedPoint) -> "_Changes | None":
        """How the rows' part of the precision changes, if the rows are known and do not all change alike."""
        if self.model is None:
            return None
        if self.model.errors is not None:
            return _ErrorChanges(self._design, self.model, point)
        return (
            _RowChanges(self._design, self.model, point) if "dispersion" in self.parameters.family.arguments else None
        )

    @cached_property
    def _design(self) -> sparse.csr_array:
        """The rows' coefficients of the effects, (rows, effects)."""
        assert self.model is not None
        values = np.hstack([self.model.working_values(number) for number in range(len(self.model.factors))])
        unknowns = np.hstack([self.pattern.unknowns(k)[factor.codes] for k, factor in enumerate(self.model.factors)])
        starts = np.arange(len(values) + 1) * values.shape[1]
        return sparse.csr_array(
            (values.ravel(), unknowns.ravel(), starts), (len(values), self.pattern.fixed_span.start)
        )


class _Changes(ABC):
    """How the likelihood's part of the precision changes with θ, for rows with this `design` of the effects."""

    def __init__(self, design: sparse.csr_array, model: Model) -> None:
        self._design = design
        self._model = model

    @abstractmethod
    def at(self, theta: Floats, mean: Floats) -> tuple[Floats, Operator, Floats]:
        """For n values of θ: c (n,), the likelihood's part of Δ, and its part of the gradient at `mean` (size, n)."""

    def _predictor(self, alpha: Floats) -> Floats:
        """η, (rows, n), from working values of α, (size, n)."""
        model = self._model
        count = self._design.shape[1]
        eta = model.X @ (model.parameters.fixed.to_user @ alpha[count:]) + self._design @ alpha[:count]
        return np.asarray(eta if model.offset is None else eta + model.offset[:, None])


class _ErrorChanges(_Changes):
    """For correlated errors with the precision W, the likelihood's part of Δ is Zᵀ (W(θ) / c - W) Z."""

    def __init__(self, design: sparse.csr_array, model: Model, point: SolvedPoint) -> None:
        super().__init__(design, model)
        self._theta = point.theta

    def at(self, theta: Floats, mean: Floats) -> tuple[Floats, Operator, Floats]:
        model, errors = self._model, self._model.errors
        assert errors is not None
        both = np.vstack([self._theta, theta])
        precisions = model.parameters.family.precision(model.parameters.variance.auxiliary_values(both))
        ratios = np.asarray(precisions)[1:] / np.asarray(precisions)[0]
        weights, _ = errors.weights(both)
        changes = weights[1:] / ratios[:, None] - weights[0]
        residuals = model.parameters.family.normal_rows(model.response).targets[:, None] - self._predictor(mean)

        def multiply(vectors: Floats) -> Floats:
            return np.asarray(self._design.T @ errors.multiply(changes, self._design @ vectors))

        return ratios, multiply, np.asarray(self._design.T @ errors.multiply(changes, residuals))


class _RowChanges(_Changes):
    """How the likelihood's part of the precision changes when each row has its own ratio.

    Each row's log-likelihood stands as a parabola in η, about the row's mean at the support point.
    """

    def __init__(self, design: sparse.csr_array, model: Model, point: SolvedPoint) -> None:
        super().__init__(design, model)
        self._precision = self._precisions(point.theta[None])
        self._centre = self._predictor(point.mean[:, None])

        auxiliary = model.parameters.variance.auxiliary_values(point.theta[None])[:, 0]
        # Central differences, over a step that is short beside the width of the row's likelihood.
        step = 0.01 / np.sqrt(self._precision[:, 0])
        below, middle, above = (
            model.parameters.family.log_likelihood(model.response, self._centre[:, 0] + side * step, auxiliary)
            for side in (-1.0, 0.0, 1.0)
        )
        self._slope = ((above - below) / (2.0 * step))[:, None]
        self._curvature = np.maximum((2.0 * middle - above - below) / step**2, 0.0)[:, None]

    def at(self, theta: Floats, mean: Floats) -> tuple[Floats, Operator, Floats]:
        """c is the least of the rows' ratios, so that this part of Δ cannot make the precision indefinite."""
        ratios = self._precisions(theta) / self._precision
        least = ratios.min(axis=0)
        excess = ratios / least - 1.0
        weights = excess * self._curvature
        slopes = self._slope - self._curvature * (self._predictor(mean) - self._centre)

        def multiply(vectors: Floats) -> Floats:
            return np.asarray(self._design.T @ (weights * (self._design @ vectors)))

        return least, multiply, np.asarray(self._design.T @ (excess * slopes))

    def _precisions(self, theta: Floats) -> Floats:
        """The family's `precision` in each row, (rows, n)."""
        parameters = self._model.parameters
        auxiliary = parameters.variance.auxiliary_values(theta)[:, :, None]
        family, by_row = parameters.family.at_rows(auxiliary, self._model.response.columns)
        return np.broadcast_to(family.precision(by_row), (len(theta), self._model.rows)).T


def _independent_entries(unknowns: Integers, is_diagonal: bool) -> Entries:
    """The lower triangle of I ⊗ Q, given the numbers of each level's effects, (levels, u)."""
    levels, width = unknowns.shape
    row, column = np.diag_indices(width) if is_diagonal else np.tril_indices(width)
    source = np.tile(row * width + column, levels)
    return Entries(unknowns[:, row].ravel(), unknowns[:, column].ravel(), source, np.ones(len(source)))


def _sum_of(first: Operator, second: Operator) -> Callable[[Floats], Floats]:
    return lambda vectors: first(vectors) + second(vectors)
