"""Predictions as draws: each row's value at each of the shared draws."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats, Integers
from vbglmm.covariance import Extensible
from vbglmm.formula import Design, take_rows
from vbglmm.posterior.independent import PRIOR
from vbglmm.results.intervals import summarise
from vbglmm.results.predict.by_row import PARAMETER_KINDS, depends_on_effects
from vbglmm.results.predict.categories import levels_of, without_intercept
from vbglmm.results.predict.crossing import blank_crossed
from vbglmm.results.predict.distributions import inverse_link
from vbglmm.results.predict.errors import NewErrors, Seen
from vbglmm.results.predict.estimability import blank_inestimable
from vbglmm.results.predict.related import new_effects
from vbglmm.results.predict.responses import given_others, outcomes_of
from vbglmm.results.predict.retransformation import Retransformation
from vbglmm.results.predict.rows import PredictorRows, even_normals, observation_sizes, on_all_rows
from vbglmm.results.predict.simulation import sample_response
from vbglmm.results.shared_draws import DrawBatch, SharedDraws, draws_frame, labelled_rows

_CELLS_AT_ONCE = 1 << 20  # so that the temporary arrays stay small beside the result
_VISITS_AT_ONCE = 500  # whose draws take up to 130 MB
_RELATED, _NOISE = 1, 2  # streams of random numbers


@dataclass(frozen=True)
class RowDraws:
    """The draws of a `kind` of prediction for the rows of a `design`. `back` takes them to the original scale.

    Under `residual=`, new observations may depend on fitted rows that were `seen`.
    """

    shared: SharedDraws
    design: Design
    kind: str
    effects: str
    back: Retransformation | None
    seen: Seen | None = None

    def frame(self) -> pd.DataFrame:
        """A row for each draw, and a column for each of the table's rows, or for each row and level or response."""
        design = self.design
        rows = self._rows()
        labels_of = {"mean": levels_of, "response": outcomes_of}.get(self.kind)
        levels = None if labels_of is None else labels_of(design.specification)
        values = np.empty((len(rows), 1 if levels is None else len(levels), self.shared.count))
        generator = np.random.default_rng([self.shared.seed, _NOISE])
        step = max(_CELLS_AT_ONCE // max(len(rows), 1), 1)
        for batch in self.shared.batches(with_effects=self._uses_effects(rows)) if len(rows) else ():
            for part in batch.parts(step):
                values[:, :, part.span] = self._at(part, rows, generator)
        blank_inestimable(design, values)
        by_label = on_all_rows(design, values).reshape(-1, self.shared.count)
        return draws_frame(by_label, design.index if levels is None else _by_level(design.index, levels))

    def _rows(self) -> PredictorRows:
        """The rows. Unseen groups get their effects by their labels, unless those effects are related."""
        terms = self.shared.posterior.parameters.variance.terms
        is_related = [
            isinstance(own.among, Extensible) or (own.among is not None and self.effects == "marginal") for own in terms
        ]
        by_label = [number for number, term in enumerate(terms) if not (is_related[number] or term.is_smooth)]
        rows = labelled_rows(self.design, self.effects, by_label if self.effects != "zero" else ())
        is_ordered = self.shared.posterior.parameters.family.support.is_ordered
        return without_intercept(rows) if self.kind == "link" and is_ordered else rows

    def _uses_effects(self, rows: PredictorRows) -> bool:
        is_extended = any(map(rows.is_extended, rows.places)) or self.seen is not None
        is_needed = depends_on_effects(self.shared.posterior.parameters, self.kind)
        return is_needed and (bool(rows.fitted_factors()) or is_extended)

    def _predictor(self, batch: DrawBatch, rows: PredictorRows) -> Floats:
        """η, (n, draws), with new effects at new places, and for new sets of relatives."""
        eta = batch.predictor(rows)
        for number, values in rows.unseen():
            if number not in rows.keys:
                generator = np.random.default_rng([self.shared.seed, _RELATED, number, batch.span.start])
                new = new_effects(batch.parameters.variance, rows, number, batch.theta, batch.effects, generator)
                eta += np.einsum("nu,nus->ns", values, new[np.maximum(-1 - rows.codes[number], 0)])
        return eta

    def _seen_errors(self, batch: DrawBatch) -> Floats | None:
        return None if self.seen is None else self.seen.errors(batch.parameters, batch.beta.T, batch.effects)

    def missing_visits(self, tails: Floats) -> Floats:
        """(n, 4) summaries of new observations, where every row is one that depends on those that were `seen`.

        Given a draw, a row's error is normal. All rows share their normals, so that no row's result depends on others.
        """
        parameters = self.shared.posterior.parameters
        rows = self._rows()
        sizes = observation_sizes(self.design)
        errors = NewErrors(parameters, self.design, np.nan_to_num(sizes, nan=1.0), self.seen)
        half = even_normals(np.random.default_rng([self.shared.seed, _NOISE]), 1, self.shared.count)[0]
        values = np.empty((len(rows), 2, self.shared.count))
        for batch in self.shared.batches(with_effects=True):
            for part in batch.parts(max(_CELLS_AT_ONCE // len(rows), 1)):
                mean, sd = errors.forecast(part.theta, self._seen_errors(part))
                centre = self._predictor(part, rows) + mean
                values[:, :, part.span] = centre[:, None] + sd[:, None] * np.outer([1.0, -1.0], half[part.span])
        responses = parameters.family.mean(parameters.family.link.bounded(values.reshape(len(rows), -1)))
        summary = summarise((self.back or Retransformation())(responses), tails)
        summary[np.isnan(sizes)] = np.nan
        return summary

    def _at(self, batch: DrawBatch, rows: PredictorRows, generator: np.random.Generator) -> Floats:
        """The predictions at a few draws, (n, 1 or levels, draws), or an array that broadcasts to that."""
        family = batch.parameters.family
        if not depends_on_effects(batch.parameters, self.kind):
            return batch.row_parameters(rows.columns).parameter(self.kind)[:, None]
        eta, columns = rows.combined(family, partial(self._predictor, batch))
        own = batch.row_parameters(columns)
        if self.kind in PARAMETER_KINDS:
            return own.parameter(self.kind)[:, None]
        back = self.back or Retransformation()
        if self.kind == "link":
            return back(eta)[:, None]
        if self.kind == "response":
            arguments = self.design, eta.T, columns, batch.theta, generator, self.seen, self._seen_errors(batch)
            sample = sample_response(self.shared.posterior, *arguments)
            if sample.ndim == 2:
                return back(sample.T)[:, None]
            if self.shared.posterior.diagnostics["method"] != PRIOR:
                sample = given_others(batch.parameters, self.design, rows, batch.theta, sample)
            return np.moveaxis(sample, 0, -1)
        if family.support.has_levels:
            return own.family.probabilities(eta, own.values).swapaxes(0, 1)
        if back.affine is None:
            return back.mean(eta, own.noise / observation_sizes(self.design)[:, None])[:, None]
        means = own.family.overall_mean(inverse_link(own.family, eta), own.values)
        return back(blank_crossed(own.family.link, eta, means))[:, None]


def summarise_missing_visits(
    shared: SharedDraws, design: Design, seen: Seen, back: Retransformation | None, tails: Floats
) -> Floats:
    """`RowDraws.missing_visits` for the rows of a design that depend on those `seen`, some at a time."""
    summaries = []
    for start in range(0, len(seen.rows), _VISITS_AT_ONCE):
        own = take_rows(design, seen.rows[start : start + _VISITS_AT_ONCE])
        given = Seen.of(own, seen.fitted, is_pooled=False)
        summaries.append(RowDraws(shared, own, "response", "conditional", back, given).missing_visits(tails))
    return np.vstack(summaries)


def _by_level(index: pd.Index, levels: pd.Index) -> pd.MultiIndex:
    """Each row's label, with each level of the response."""
    rows: Integers = np.arange(len(index)).repeat(len(levels))
    columns = [index.get_level_values(level)[rows] for level in range(index.nlevels)]
    return pd.MultiIndex.from_arrays([*columns, levels[np.tile(np.arange(len(levels)), len(index))]])
