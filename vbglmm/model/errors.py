"""The errors of some rows under `residual=`, taken together.

Row i's error has the SD σᵢ / √weightᵢ, and the errors of a group have its arm's correlation. So their precision W is
a sum of constant sparse matrices, each times a *weight* that depends on θ. Groups that are alike share their weights.

Every `theta` here is a batch of the whole θ, (N, d), and values by row are (n, N).
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats, Integers, distinct_rows, totals_by
from vbglmm._util.differences import differentiate
from vbglmm.covariance.levels import Entries
from vbglmm.covariance.residuals import Correlation, Groups
from vbglmm.families import Response
from vbglmm.families.wrappers.correlated import ARM, GROUP, RESIDUAL, TIME, Correlated
from vbglmm.model.variance import VarianceParameters


class _Arm(NamedTuple):
    """The `rows` of the arm with this `number`, sorted by group and time, with its `part` of θ."""

    number: int
    rows: Integers
    groups: Groups
    part: slice


class _Weights(NamedTuple):
    """Each of W's c weights is one `of_correlation`, over the SDs of two `kinds` of row, (2, c).

    `example` is one of the `entries` for each.
    """

    entries: Entries
    of_correlation: Integers
    kinds: Integers
    example: Integers


class Errors:
    """Those of the rows that have these `columns` and `weights`, as in `Response`. Each must say its group and time."""

    def __init__(
        self, family: Correlated, variance: VarianceParameters, columns: Mapping[str, Floats], weights: Floats | None
    ) -> None:
        self._family = family
        self._variance = variance
        self._where = where = columns[RESIDUAL]
        self._root_weights = np.ones(len(where)) if weights is None else np.sqrt(weights)

        # Rows of one kind have the same σ.
        predictor = family.predictors(Response(np.empty(len(where)), columns=columns))[0]
        examples, self._kinds = distinct_rows(np.column_stack(predictor.inputs))
        self._log_sigma = predictor.take(examples)

        order = np.lexsort([where[:, TIME], where[:, GROUP]])
        blocks = [(block, part) for block, part in variance.family_blocks if isinstance(block, Correlation)]
        self._arms = []
        for number, (correlation, part) in enumerate(blocks):
            if len(rows := order[where[order, ARM] == number]):
                self._arms.append(_Arm(number, rows, correlation.arrange(where[rows][:, [GROUP, TIME]]), part))

    def _log_sigmas(self, theta: Floats) -> Floats:
        """By kind of row, (N, kinds), at a θ that is held already."""
        if self._family.sigmas:
            coefficients = theta[:, self._variance.auxiliary_span][:, self._log_sigma.span]
        else:
            block, part = self._variance.family_blocks[0]
            coefficients = block.natural(theta[:, part])
        return np.asarray(coefficients @ self._log_sigma.columns.T + self._log_sigma.offset)

    def sds(self, theta: Floats) -> Floats:
        """Each row's SD."""
        return np.asarray(
            np.exp(self._log_sigmas(self._variance.hold(theta))).T[self._kinds] / self._root_weights[:, None]
        )

    @cached_property
    def _weights(self) -> _Weights:
        parts = []
        first = 0
        for arm in self._arms:
            row, column, source, amount = arm.groups.entries
            parts.append((arm.rows[row], arm.rows[column], first + source, amount))
            first += arm.groups.weights(self._variance.typical()[None, arm.part])[0].shape[1]
        row, column, source, amount = map(np.concatenate, zip(*parts, strict=True))
        count = len(self._log_sigma.offset)
        _, pairs = np.unique(self._kinds[row] * count + self._kinds[column], return_inverse=True)
        _, example, numbers = np.unique(source * (pairs.max() + 1) + pairs, return_index=True, return_inverse=True)
        entries = Entries(row, column, numbers, amount * self._root_weights[row] * self._root_weights[column])
        return _Weights(entries, source[example], self._kinds[np.array([row[example], column[example]])], example)

    @property
    def entries(self) -> Entries:
        """Those of W, with each pair of rows once, in either order."""
        return self._weights.entries

    @property
    def weight_count(self) -> int:
        return len(self._weights.example)

    def weights(self, theta: Floats) -> tuple[Floats, Floats]:
        """W's weights, (N, c), and its log determinant without the rows' weights, (N,). The sampler records this."""
        theta = self._variance.hold(theta)
        by_arm, log_determinants = zip(*(arm.groups.weights(theta[:, arm.part]) for arm in self._arms), strict=True)
        log_sigmas = self._log_sigmas(theta)
        reciprocals = np.exp(-log_sigmas).T
        first, second = self._weights.kinds
        of_correlations = np.vstack([each.T for each in by_arm])[self._weights.of_correlation]
        weights = of_correlations * reciprocals[first] * reciprocals[second]
        return weights.T, sum(log_determinants) - 2.0 * (log_sigmas @ self._kind_counts)

    @cached_property
    def _kind_counts(self) -> Floats:
        return np.bincount(self._kinds).astype(float)

    def covariances(self, theta: Floats, first: Integers, second: Integers) -> Floats:
        """That of the errors in each of m pairs of rows, (m, N)."""
        theta = self._variance.hold(theta)
        where = self._where
        correlations = np.zeros((len(first), len(theta)))
        for arm in self._arms:
            own = (where[first, ARM] == arm.number) & (where[first, GROUP] == where[second, GROUP])
            times = where[first[own], TIME], where[second[own], TIME]
            correlations[own] = arm.groups.correlation.between(theta[:, arm.part], *times)
        sigmas = np.exp(self._log_sigmas(theta)).T
        scales = (self._root_weights[first] * self._root_weights[second])[:, None]
        return np.asarray(correlations * sigmas[self._kinds[first]] * sigmas[self._kinds[second]] / scales)

    def in_own_part(self, function: Callable[[Floats], Floats], theta: Floats) -> Floats:
        """The derivatives, (k, ...), of a function of a batch of θ in the family's part of one θ, (d,)."""
        span = self._variance.auxiliary_span

        def of_part(part: Floats) -> Floats:
            return function(np.hstack([np.tile(theta[: span.start], (len(part), 1)), part]))

        return np.asarray(differentiate(of_part, theta[None, span])[0])

    def information(self, theta: Floats) -> Floats:
        """Fisher's information about the family's part of one θ, (k, k), if the errors were seen: -tr(∂W ∂Σ) / 2."""
        row, column, source, _ = self.entries
        ends = row[self._weights.example], column[self._weights.example]
        # The rows' weights cancel between an entry of W and the same entry of Σ.
        counts = totals_by(source, 1.0 + (row != column)) * self._root_weights[ends[0]] * self._root_weights[ends[1]]
        of_covariance = self.in_own_part(lambda batch: self.covariances(batch, *ends).T, theta)
        of_precision = self.in_own_part(lambda batch: self.weights(batch)[0], theta)
        product = -0.5 * (of_precision * counts) @ of_covariance.T
        return np.asarray((product + product.T) / 2)

    def multiply(self, weights: Floats, values: Floats) -> Floats:
        """Each column of `values` times the W that has its own row of these `weights`, (N, c)."""
        from vbglmm.linalg.products import add_symmetric_products  # keeps Numba out of `import vbglmm`

        products = np.zeros(values.shape)
        add_symmetric_products(*self.entries, np.ascontiguousarray(weights.T), np.ascontiguousarray(values), products)
        return products

    def covariance_slopes(self, theta: Floats, vectors: Floats) -> list[Floats]:
        """∂Σ/∂θ = -Σ (∂W/∂θ) Σ in the family's part of one θ, times each of some vectors, (m, n). Each is (n, k)."""
        from scipy.sparse.linalg import splu  # slow to import, so not at the top

        solve = splu(self.entries.matrix(self.weights(theta[None])[0][0], len(self._where)).T).solve
        slopes = self.in_own_part(lambda batch: self.weights(batch)[0], theta)
        return [-solve(self.multiply(slopes, np.tile(solve(vector)[:, None], len(slopes)))) for vector in vectors]

    def leave_one_out(self, theta: Floats, values: Floats) -> tuple[Floats, Floats]:
        """Each error less its mean given all the others, and its SD given those."""
        weights, _ = self.weights(theta)
        row, column, source, amount = self.entries
        on_diagonal = row == column
        precisions = np.zeros(values.shape)
        np.add.at(precisions, row[on_diagonal], amount[on_diagonal, None] * weights.T[source[on_diagonal]])
        return self.multiply(weights, values) / precisions, precisions**-0.5

    def whiten(self, theta: Floats, values: Floats) -> Floats:
        """Independent standard normals, if the `values` are errors at that θ. Each is given the earlier ones."""
        theta = self._variance.hold(theta)
        scores = values / self.sds(theta)
        for arm in self._arms:
            scores[arm.rows] = arm.groups.whiten(theta[:, arm.part], scores[arm.rows])
        return scores

    def colour(self, theta: Floats, normal: Floats) -> Floats:
        """The inverse of `whiten`."""
        theta = self._variance.hold(theta)
        values = np.empty(normal.shape)
        for arm in self._arms:
            values[arm.rows] = arm.groups.colour(theta[:, arm.part], normal[arm.rows])
        return values * self.sds(theta)

    def forecast(self, theta: Floats, values: Floats, others: "Errors") -> tuple[Floats, Floats]:
        """The mean and the SD of each of some `others` in the same groups, when these errors have the `values`."""
        theta = self._variance.hold(theta)
        scores = values / self.sds(theta)
        mean, left = np.zeros((2, len(others._where), len(theta)))
        for arm in self._arms:
            own = others._where[:, ARM] == arm.number
            times = others._where[own][:, [GROUP, TIME]]
            mean[own], left[own] = arm.groups.forecast(theta[:, arm.part], scores[arm.rows], times)
        sds = others.sds(theta)
        return sds * mean, sds * np.sqrt(np.maximum(left, 0.0))
