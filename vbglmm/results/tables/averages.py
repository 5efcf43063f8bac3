"""Population-averaged means: set some covariates for every row, integrate the random effects out, and average."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Booleans, Floats, systematic_sample, totals_by
from vbglmm.errors import DataError, VbglmmError, warn
from vbglmm.families import Family
from vbglmm.formula import Design
from vbglmm.posterior import Posterior
from vbglmm.posterior.marginals import quantiles
from vbglmm.results.intervals import SAMPLE_SIZE, make_generator, summarise, table
from vbglmm.results.predict.by_row import RowParameters
from vbglmm.results.predict.categories import levels_of
from vbglmm.results.predict.distributions import FAR_SCORE, FAR_TAIL, average_mean, is_unstable, warn_of_pole
from vbglmm.results.predict.estimability import count_dropped, departs, fixed_departure, warn_inestimable
from vbglmm.results.predict.joint import draw_with_curves
from vbglmm.results.predict.retransformation import Retransformation
from vbglmm.results.predict.rows import (
    PredictorRows,
    effect_covariances,
    observation_sizes,
    quadratic_forms,
)
from vbglmm.results.tables.reference_grid import MAX_CELLS, By, ReferenceGrid, settings

_FOLLOWED_ROWS = 500
_WEIGHTS = "(weights)"  # the column of rows whose noise moves their mean, as one more random effect would


@dataclass(frozen=True)
class Averages:
    """Means over a reference grid: of η if `back` is None, and otherwise of the response, taken through `back`.

    `effects` is "marginal" or "zero". An ordinal response has a probability for each level, and those are differences
    between the means of being below each `threshold`. Its η has no origin of its own, so as in emmeans it is measured
    from the mean of the thresholds.
    """

    posterior: Posterior
    grid: ReferenceGrid
    back: Retransformation | None
    effects: str
    seed: int
    threshold: int | None = None

    def means(self, by: By, tails: Floats) -> pd.DataFrame:
        """The average at each setting."""
        draws, departures = self._by_level(cells := settings(self.grid.design, by))
        return self._table(draws, departs(departures), tails, self._with_levels(cells), "means")

    def differences(self, by: By, ratio: bool, tails: Floats) -> pd.DataFrame:
        """Each later value of the first covariate against each earlier one, at every setting of the others."""
        cells = self._with_levels(chosen := settings(self.grid.design, by))
        frame, name = cells.to_frame(index=False), cells.names[0]
        others = list(cells.names[1:])
        strata = frame.groupby(others, sort=False).indices.values() if others else [np.arange(len(cells))]
        if sum(len(stratum) ** 2 for stratum in strata) > 2 * MAX_CELLS:
            raise VbglmmError(f"by= makes over {MAX_CELLS:,} pairs. Choose fewer values.")
        if not (pairs := [pair for stratum in strata for pair in combinations(stratum, 2)]):
            raise VbglmmError("A difference needs at least two values of the first covariate in by=.")
        (earlier, later), (draws, departures) = np.transpose(pairs), self._by_level(chosen)
        compared = draws[later] / draws[earlier] if ratio else draws[later] - draws[earlier]
        if self._is_linear and not ratio:  # what the two means lack may cancel
            lost = departs(departures[later] - departures[earlier])
        else:
            lost = departs(departures[later]) | departs(departures[earlier])
        values, sign = frame[name].tolist(), "/" if ratio else "-"
        labels = frame.iloc[later].assign(**{name: [f"{values[two]} {sign} {values[one]}" for one, two in pairs]})
        summary = self._table(compared, lost, tails, labels.set_index(list(cells.names)).index, "comparisons")
        return summary.assign(p_positive=np.where(lost, np.nan, np.mean(draws[later] > draws[earlier], axis=1)))

    @property
    def _levels(self) -> pd.Index | None:
        return None if self.back is None else levels_of(self.grid.design.specification)

    def _with_levels(self, cells: pd.Index) -> pd.Index:
        """The settings, each repeated for every level of an ordinal response."""
        if (levels := self._levels) is None:
            return cells
        if cells.names[0] is None:
            return levels
        return pd.MultiIndex.from_frame(cells.to_frame(index=False).merge(levels.to_frame(index=False), how="cross"))

    def _by_level(self, cells: pd.Index) -> tuple[Floats, Floats]:
        """As `_draws`, for the settings of `_with_levels`."""
        if (levels := self._levels) is None:
            return self._draws(cells)
        below, departures = zip(
            *(replace(self, threshold=k)._draws(cells) for k in range(len(levels) - 1)), strict=True
        )
        draws = np.maximum(np.diff(np.stack(below, axis=1), axis=1, prepend=0.0, append=1.0), 1e-300)
        return draws.reshape(-1, SAMPLE_SIZE), departures[0].repeat(len(levels), axis=0)

    @property
    def _is_curved(self) -> bool:
        return self.back is not None and self.back.affine is None

    @property
    def _is_linear(self) -> bool:
        return self.back is None or (self.posterior.parameters.family.link.is_linear and not self._is_curved)

    def _draws(self, cells: pd.Index) -> tuple[Floats, Floats]:
        """Joint draws of the average at each setting, (cells, draws), and its departures from being estimable."""
        if not self.grid.design.X.shape[0]:
            raise DataError("There are no complete rows to average over.")
        beta, theta = draw_with_curves(self.posterior, SAMPLE_SIZE, make_generator(self.seed))
        terms = self.posterior.parameters.variance.terms
        pairs = zip(terms, effect_covariances(self.posterior, theta), strict=True) if self.effects == "marginal" else ()
        covariances = [covariance for term, covariance in pairs if not term.is_smooth]
        parameters = self.posterior.parameters
        sample = _JointDraws(parameters.family, beta, covariances, parameters.variance.auxiliary_values(theta))
        draws, poles = np.zeros((len(cells), SAMPLE_SIZE)), np.zeros(len(cells), dtype=bool)
        departures = np.zeros((len(cells), count_dropped(self.grid.design.specification)))
        for number, cell in enumerate(cells):
            values = cell if isinstance(cells, pd.MultiIndex) else (cell,)
            for design, shares in self.grid.at(dict(zip(filter(None, cells.names), values, strict=False))):
                rows, departure = self._rows(design), fixed_departure(design)
                draws[number] += shares.sum() * _average(
                    self._mean, rows, shares / shares.sum(), sample, make_generator(self.seed)
                )
                # A linear average needs only the average row to be estimable, and any other needs every row.
                if departure.shape[1]:
                    departures[number] += shares @ departure if self._is_linear else departs(departure).any()
                if self.back is not None and self._is_curved:
                    centre, variance, _ = sample.typical().at(rows)
                    poles[number] |= self.back.nears_pole(centre, FAR_SCORE * np.sqrt(variance)).any()
        warn_of_pole(int(poles.sum()), len(cells), "means")
        return draws, departures

    def _rows(self, design: Design) -> PredictorRows:
        rows = PredictorRows.of(design, "marginal").curves_as_fixed()
        rows = rows if self.effects == "marginal" else replace(rows, codes=(), values=())
        if not self._is_curved:
            return rows
        weights = design.specification.bound_formula.weights
        if weights is not None and (design.weights is None or np.isnan(observation_sizes(design)).any()):
            raise DataError(
                f"A mean on the original scale depends on the weights. Give newdata a positive column {weights!r}."
            )
        return replace(rows, columns={**rows.columns, _WEIGHTS: observation_sizes(design)[:, None]})

    def _mean(self, eta: Floats, variance: Floats, own: RowParameters) -> Floats:
        if self.back is None:
            is_ordinal = self.posterior.parameters.thresholds is not None
            return eta - own.family.thresholds(own.values).mean(axis=0) if is_ordinal else eta
        if self.threshold is not None:
            return average_mean(own.family, own.family.thresholds(own.values)[self.threshold] - eta, variance)
        if self._is_curved:
            return self.back.mean(eta, variance)
        return self.back(own.average_mean(eta, variance))

    def _table(self, draws: Floats, lost: Booleans, tails: Floats, index: pd.Index, what: str) -> pd.DataFrame:
        """On a log scale an average grows like exp(variance / 2), whose posterior may have no usable mean."""
        summary = summarise(draws, tails)
        grows = self._is_curved or (self.back is not None and self.posterior.parameters.family.link.is_logarithmic)
        if grows and (wild := ~lost & (is_unstable(np.abs(draws)) | is_unstable(draws**2))).any():
            limits = quantiles(draws[wild], np.array([FAR_TAIL, 1.0 - FAR_TAIL]))
            summary[wild, :2] = summarise(np.clip(draws[wild], limits[:, :1], limits[:, 1:]), tails)[:, :2]
            warn(
                "The posterior's far tail rules the mean or the sd, as happens on a log scale with few groups or "
                f"little data. They are computed with the outer {FAR_TAIL:.1%} at each end pulled in. Rely on lower "
                "and upper."
            )
        summary[lost] = np.nan
        warn_inestimable(int(lost.sum()), len(lost), what)
        return table(summary, index)


@dataclass(frozen=True)
class _JointDraws:
    """Joint draws of β, (draws, p), of each factor's covariance, and of the family's parameters, (k, draws)."""

    family: Family
    beta: Floats
    covariances: list[Floats]
    auxiliary: Floats

    def at(self, rows: PredictorRows) -> tuple[Floats, Floats, RowParameters]:
        """The mean and the variance of η over the groups, (n, draws) each, and the family's parameters."""
        eta = replace(rows, codes=(), values=()).predictor(self.beta.T, [])
        variance = sum(map(quadratic_forms, rows.values, self.covariances), np.zeros_like(eta))
        own = RowParameters.of(self.family, self.auxiliary, rows.columns)
        return eta, variance + own.noise / rows.columns[_WEIGHTS] if _WEIGHTS in rows.columns else variance, own

    def typical(self) -> "_JointDraws":
        """One draw in the middle of the others."""
        covariances = [np.median(each, axis=0, keepdims=True) for each in self.covariances]
        auxiliary = np.median(self.auxiliary, axis=1, keepdims=True)
        return _JointDraws(self.family, self.beta.mean(axis=0, keepdims=True), covariances, auxiliary)


def _average(
    mean: Callable[[Floats, Floats, RowParameters], Floats],
    rows: PredictorRows,
    shares: Floats,
    sample: _JointDraws,
    generator: np.random.Generator,
) -> Floats:
    """For each draw, the rows' weighted average of a `mean`, which takes what `_JointDraws.at` returns.

    Rows that repeat are counted once. Where many still remain, all are used for the average and its slope in β at the
    posterior mean, and a random few follow the draws for the rest, which is small.
    """
    from vbglmm._jit.threads import parallel_map  # keeps Numba out of `import vbglmm`

    def followed(part: PredictorRows, weights: Floats) -> Floats:
        spans = [slice(start, start + 16) for start in range(0, len(part), 16)]
        return np.sum(parallel_map(lambda span: weights[span] @ mean(*sample.at(part.take(span))), spans), axis=0)

    # Equal rows have equal values of any linear function, and others almost never do.
    key = rows.X @ generator.random(rows.X.shape[1]) + (0.0 if rows.offset is None else rows.offset)
    key = key + 1j * sum(
        values @ generator.random(values.shape[1]) for values in (*rows.values, *rows.columns.values())
    )
    _, first, kinds = np.unique(key, return_index=True, return_inverse=True)
    rows, shares = rows.take(first), totals_by(kinds, shares, len(first))
    if len(rows) <= _FOLLOWED_ROWS:
        return followed(rows, shares)

    beta, typical = sample.beta, sample.typical()
    centre, (eta, variance, own) = typical.beta, typical.at(rows)
    step = 1e-3 * float(np.std(rows.X[:_FOLLOWED_ROWS] @ (beta[:100] - centre).T)) + 1e-300  # in the units of η
    level = mean(eta, variance, own)[:, 0]
    slope = (mean(eta + step, variance, own)[:, 0] - level) / step
    chance = shares * (np.abs(slope) + 1e-3 * (shares @ np.abs(slope)) + 1e-300)  # the rows that move the average most
    chance /= chance.sum()
    order = np.argsort(level)
    picks = order[systematic_sample(chance[order], _FOLLOWED_ROWS)]
    weights = shares[picks] / chance[picks] / _FOLLOWED_ROWS
    missed = shares - np.bincount(picks, weights, len(rows))
    return np.asarray(
        followed(rows.take(picks), weights) + missed @ level + (beta - centre) @ (rows.X.T @ (missed * slope))
    )
