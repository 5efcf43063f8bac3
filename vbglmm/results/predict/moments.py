"""The posterior moments of each row's linear predictor, at a cost that is linear in the rows."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Booleans, Floats, Integers
from vbglmm.linalg.base import lead_covariances
from vbglmm.linalg.direct import row_variances
from vbglmm.posterior import MixturePosterior
from vbglmm.posterior.effects import HALF_NORMAL_THIRD_CUMULANT
from vbglmm.posterior.skewness import SkewCorrection
from vbglmm.results.predict.rows import PredictorRows

# Further terms of η, such as a forecast's: a factor's number, m levels for each row, (m, n), and values, (m, n, u).
ExtraTerm = tuple[int, Integers, Floats]

_WELL_KNOWN = 0.04  # a posterior SD of θ, along which it varies too little to skew η
_RIDGE = 0.02  # in posterior variances. It flattens a slope along an axis where the support points hardly differ
_NEGLIGIBLE_VARIANCE = 1e-12  # over the largest, at which an eigenvalue is only rounding error


class Parts(NamedTuple):
    """η = `mean` + `loadings` @ the skewed directions of β + a rest that has this `variance` and `third` moment.

    `loadings` is (n, W), and the others are (n,).
    """

    mean: Floats
    variance: Floats
    third: Floats
    loadings: Floats


class PredictorMoments:
    """Moments of η = cᵀα over the fixed effects and the known groups' effects.

    Var η = Σₖ wₖ cᵀAₖ⁻¹c + the variance of the conditional mean over θ. The first term is linear in Aₖ⁻¹, so the
    support points' selected inverses are averaged once, and each row then costs a few look-ups. The third moment is
    that of the lead effects' skew-normal residual, plus 3 Cov(E[η | θ], Var[η | θ]).

    `means` holds those of the user's β, (p, 1), and of each factor's effects, (levels, u, 1).
    """

    def __init__(self, posterior: MixturePosterior) -> None:
        effects = posterior.effects
        self.posterior = posterior
        self.skew_correction = SkewCorrection.of(posterior.population, effects)
        self.means = (
            posterior.fixed_marginals().mean[:, None],
            [each.mean[:, :, None] for each in posterior.effect_moments()],
        )
        self._parameters = posterior.parameters
        self._effects = effects
        self._mean_root = _root_of_conditional_mean(posterior)

        # The mean of the selected inverse, (entries,), and its slopes along the uncertain axes of θ, (r, entries).
        self._mean_slopes, for_slopes = _slopes_in_theta(posterior)
        self._mean_inverse = np.zeros(effects.pattern.entries)
        self._inverse_slopes = np.zeros((len(for_slopes), effects.pattern.entries))
        for k, weight in enumerate(effects.weights):
            inverse = effects.factorizations[k].inverse()
            self._mean_inverse += weight * inverse
            self._inverse_slopes += for_slopes[:, k, None] * inverse

        # The lead effects' free-form residual replaces the Gaussian one.
        excess = effects.lead_covariance - lead_covariances(effects.factorizations)
        self._lead_excess = np.tensordot(effects.weights, excess, 1)
        self._lead_skew = np.tensordot(effects.weights, effects.lead_skew, 1)

        # Cov(β) by itself draws on more values of θ than the effects' support points do.
        self._fixed_covariance = posterior.population.linear_covariance(np.eye(len(self._parameters.fixed.names)))

    def of(self, rows: PredictorRows, extras: Sequence[ExtraTerm] = ()) -> Parts:
        """The parts of each row's η, with any `extras`, and without the effects of unseen groups."""
        fixed = self._working_fixed(rows)
        has_effects = _has_known_effects(rows, extras)
        if has_effects.any():
            by_factor = [self._on_factor(rows, number, extras) for number in self._effects.pattern.order]
            lead_excess, lead_third = self._lead_residual(rows)
        else:
            shapes = (self._effects.pattern.shapes[number] for number in self._effects.pattern.order)
            by_factor = [sparse.csr_array((len(rows), levels * width)) for levels, width in shapes]
            lead_excess, lead_third = np.zeros((2, len(rows)))
        variance, third, loadings = self._spread(fixed, by_factor, has_effects, lead_excess)
        beta, effects = self.means
        mean = rows.predictor(beta, effects)[:, 0]
        for number, codes, values in extras:
            mean += np.einsum("mnu,mnu->n", values, effects[number][codes, :, 0])
        return Parts(mean, variance, third + lead_third, loadings)

    def of_combinations(
        self, fixed: sparse.csr_array, effects: Mapping[int, sparse.csr_array]
    ) -> tuple[Floats, Floats, Floats]:
        """The `Parts` but the mean, of sums that may each take many levels of a factor.

        They have these coefficients of the user's β, (n, p), and of some factors' effects, (n, levels u).
        """
        pattern = self._effects.pattern
        count = fixed.shape[0]
        working = {}
        for number, (levels, width) in enumerate(pattern.shapes):
            to_user = sparse.kron(sparse.identity(levels), self._parameters.variance.to_user[number], format="csr")
            working[number] = sparse.csr_array(effects.get(number, sparse.csr_array((count, levels * width))) @ to_user)
        lead_excess, lead_third = np.zeros((2, count))
        if pattern.lead is not None:
            lead = working[pattern.lead]
            lead_excess = (lead @ _block_diagonal(self._lead_excess) * lead).sum(axis=1)
            deltas = lead @ _block_diagonal(self._lead_skew[:, :, None])
            lead_third = HALF_NORMAL_THIRD_CUMULANT * deltas.power(3).sum(axis=1)
        working_fixed = sparse.csr_array(fixed @ sparse.csr_array(self._parameters.fixed.to_user))
        by_factor = [working[number] for number in pattern.order]
        variance, third, loadings = self._spread(working_fixed, by_factor, np.ones(count, dtype=bool), lead_excess)
        return variance, third + lead_third, loadings

    def _spread(
        self, fixed: sparse.csr_array, by_factor: list[sparse.csr_array], has_effects: Booleans, lead_excess: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The `Parts` but the mean and the lead effects' skew, from the coefficients of the working unknowns."""
        design = self._in_pattern_order(sparse.hstack([*by_factor, fixed], format="csr"))
        moved_by_theta = design @ self._mean_root
        variance = self._conditional_variance(design) + np.einsum("ij,ij->i", moved_by_theta, moved_by_theta)
        variance += lead_excess
        if not has_effects.all():
            variance[~has_effects] = row_variances.under_dense(self._fixed_covariance, fixed[~has_effects])
        loadings = design @ self.skew_correction.movements
        variance_of_rest = np.maximum(variance - np.einsum("ij,ij->i", loadings, loadings), 0.0)
        return variance_of_rest, sum(self._thirds_from_theta(design), start=np.zeros(len(variance))), loadings

    def _working_fixed(self, rows: PredictorRows) -> sparse.csr_array:
        """The rows' coefficients of the working β, (n, p)."""
        columns = self._parameters.fixed.columns
        centred = np.tile(np.flatnonzero(columns.centre), (len(rows), 1))
        shifts = columns.centre[centred]
        if self._parameters.thresholds is not None:  # the centres go with the hidden intercept, which a row may lack
            shifts = shifts * rows.X[:, :1].toarray()
        return columns.uncentred(rows.X) - _equal_rows(shifts, centred, len(columns.centre))

    def _working_values(self, rows: PredictorRows, number: int) -> tuple[Integers, Floats]:
        """Each row's level of a factor, (n,), and its coefficients of that level's working effects, (n, u)."""
        codes, values = rows.known(number)
        return codes, np.dot(values, self._parameters.variance.to_user[number])

    def _on_factor(self, rows: PredictorRows, number: int, extras: Sequence[ExtraTerm]) -> sparse.csr_array:
        """The rows' coefficients of all the working effects of one factor, (n, levels u)."""
        levels, width = self._effects.pattern.shapes[number]
        codes, values = self._working_values(rows, number)
        matrix = _equal_rows(values, codes[:, None] * width + np.arange(width), levels * width)
        for extra_number, extra_codes, extra_values in extras:
            if extra_number == number:
                working = (extra_values @ self._parameters.variance.to_user[number]).transpose(1, 0, 2)
                columns = extra_codes.T[:, :, None] * width + np.arange(width)
                matrix += _equal_rows(working.reshape(len(rows), -1), columns.reshape(len(rows), -1), levels * width)
        return matrix

    def _lead_residual(self, rows: PredictorRows) -> tuple[Floats, Floats]:
        """What the lead effects' free form adds to each row's variance, and to its third moment, both (n,)."""
        lead = self._effects.pattern.lead
        if lead is None:
            return np.zeros(len(rows)), np.zeros(len(rows))
        codes, values = self._working_values(rows, lead)
        excess = np.einsum("ni,nij,nj->n", values, self._lead_excess.take(codes, axis=0), values)
        delta = np.einsum("ni,ni->n", values, self._lead_skew.take(codes, axis=0))
        return excess, HALF_NORMAL_THIRD_CUMULANT * delta * delta * delta

    def _in_pattern_order(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Each row's c, (n, size), from a matrix whose columns run through the factors in turn, and then β."""
        pattern = self._effects.pattern
        if pattern.places is not None:
            places = np.append(pattern.places, np.arange(len(pattern.places), pattern.size))
            matrix = sparse.csr_array((matrix.data, places[matrix.indices], matrix.indptr), matrix.shape)
        matrix.eliminate_zeros()
        return matrix

    def _conditional_variance(self, design: sparse.csr_array) -> Floats:
        """Σₖ wₖ cᵀAₖ⁻¹c for each row c of the `design`, (n,)."""
        effects = self._effects
        variance = row_variances.on_pattern(effects.pattern, self._mean_inverse, design)
        off_pattern = np.flatnonzero(np.isnan(variance))  # these rows pair groups that no fitted row did
        if len(off_pattern):
            rows = design[off_pattern]
            points = zip(effects.weights, effects.factorizations, self._inverses, strict=True)
            variance[off_pattern] = sum(weight * each.row_variances(rows, inverse) for weight, each, inverse in points)
        return variance

    @cached_property
    def _inverses(self) -> list[Floats]:
        """The selected inverse at each support point. They are large, so they are kept only once a row needs them."""
        factorizations = self._effects.factorizations
        return [self._mean_inverse] if len(factorizations) == 1 else [each.inverse() for each in factorizations]

    def _thirds_from_theta(self, design: sparse.csr_array) -> Iterator[Floats]:
        """3 Cov(E[η | θ], Var[η | θ]), (n,), along each uncertain axis of θ. A row off the pattern goes without."""
        for mean_slope, inverse_slope in zip(self._mean_slopes, self._inverse_slopes, strict=True):
            variance_slope = row_variances.on_pattern(self._effects.pattern, inverse_slope, design)
            yield 3.0 * (design @ mean_slope) * np.nan_to_num(variance_slope)


def _has_known_effects(rows: PredictorRows, extras: Sequence[ExtraTerm]) -> Booleans:
    """Whether each row's η has any fitted random effect, (n,)."""
    has_effects = np.zeros(len(rows), dtype=bool)
    for codes in rows.codes:
        has_effects |= codes >= 0
    for _, _, values in extras:
        has_effects |= values.any(axis=(0, 2))
    return has_effects


def _slopes_in_theta(posterior: MixturePosterior) -> tuple[Floats, Floats]:
    """Slopes, per posterior SD, along the r principal axes of θ that are uncertain enough to skew η.

    They are those of E[α | θ], (r, size), and the weights, (r, K), that give them for anything which is known at the
    support points.
    """
    effects = posterior.effects
    _, covariance = posterior.theta_sample.moments()
    variances, axes = np.linalg.eigh(covariance)
    is_uncertain = variances > _WELL_KNOWN**2
    sds = np.sqrt(variances[is_uncertain])
    axes = axes[:, is_uncertain]

    scores = (effects.support.theta - effects.weights @ effects.support.theta) @ axes / sds
    weighted = scores.T * effects.weights
    for_slopes = np.linalg.solve(weighted @ scores + _RIDGE * np.eye(len(sds)), weighted)
    return np.ascontiguousarray((effects.slope @ axes * sds).T), for_slopes


def _root_of_conditional_mean(posterior: MixturePosterior) -> Floats:
    """D, (size, r), such that D Dᵀ is the covariance of E[α | θ] over θ."""
    population = posterior.population
    effects = posterior.effects
    count = len(effects.weights)
    cell = effects.support.nearest(population.theta)
    # E[α | θ] is linear in these features: the indicator of θ's cell, and its distance from that cell's support point.
    features = np.hstack([np.eye(count)[cell], population.theta - effects.support.theta[cell]])
    features -= population.weights @ features
    variances, axes = np.linalg.eigh((features.T * population.weights) @ features)
    is_kept = variances > _NEGLIGIBLE_VARIANCE * variances[-1]
    root = axes[:, is_kept] * np.sqrt(variances[is_kept])
    return np.asarray((effects.mean - effects.mean[0]).T @ root[:count] + effects.slope @ root[count:])


def _block_diagonal(blocks: Floats) -> sparse.csr_array:
    """The matrix with these blocks, (levels, u, v), on its diagonal."""
    levels, height, width = blocks.shape
    columns = np.arange(levels * width).reshape(levels, width).repeat(height, axis=0)
    return _equal_rows(blocks.reshape(-1, width), columns, levels * width)


def _equal_rows(values: Floats, columns: Integers, width: int) -> sparse.csr_array:
    """A sparse matrix of this `width` whose rows have these `values` in these `columns`, both (n, entries)."""
    starts = np.arange(len(values) + 1, dtype=np.int32) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.astype(np.int32).ravel(), starts), shape=(len(values), width))
