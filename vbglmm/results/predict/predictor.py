"""Summaries of the linear predictor, the mean or a new observation, row by row.

Every kind of prediction, in every family, is a function of a few *inputs* of its row: η, and whatever else the family
reads. It is found by quadrature over their moments. Rows that those do not describe are drawn instead.

A row's result depends on the posterior, the seed and that row alone, so any subset of rows gets the same numbers.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Booleans, Floats, Integers
from vbglmm._util.native_threads import blas_threads
from vbglmm.errors import UnstableMeanWarning, warn
from vbglmm.families.wrappers.nonlinear import NONLINEAR
from vbglmm.formula import Design
from vbglmm.posterior import Posterior
from vbglmm.results.intervals import table
from vbglmm.results.predict.categories import levels_of, probability_columns, score_summary, without_intercept
from vbglmm.results.predict.crossing import warn_of_crossing
from vbglmm.results.predict.distributions import FAR_TAIL, warn_of_pole
from vbglmm.results.predict.drawn_moments import DrawnMoments
from vbglmm.results.predict.estimability import blank_inestimable
from vbglmm.results.predict.inputs import Input, InputMoments, LinearMoments
from vbglmm.results.predict.moments import PredictorMoments
from vbglmm.results.predict.observations import needs_draws, response_summary
from vbglmm.results.predict.quadrature import Predictors, can_integrate
from vbglmm.results.predict.quantities import PerUnit, Quantities
from vbglmm.results.predict.retransformation import Retransformation
from vbglmm.results.predict.rows import PredictorRows, observation_sizes, on_all_rows
from vbglmm.results.predict.sampled import Faults, RowSampler

_DRAWN_VALUES, _INTEGRATED_ROWS = 1 << 17, 1 << 13  # at once, so that the arrays stay in the cache


class _Request(NamedTuple):
    """A `kind` of prediction for some `rows`, which have these `sizes`, (n,), and the `tails` of its intervals.

    `back` is a curve to the original scale.
    """

    rows: PredictorRows
    kind: str
    sizes: Floats
    tails: Floats
    back: Retransformation | None


@dataclass(frozen=True)
class Predictor:
    """Predicts from one posterior with one seed. With `moments` None, every row is drawn.

    Without `uses_effects`, the rows have no fitted effect.
    """

    posterior: Posterior
    moments: PredictorMoments | DrawnMoments | None
    seed: int
    uses_effects: bool = True

    def predict(
        self, design: Design, kind: str, effects: str, tails: Floats, back: Retransformation | None = None
    ) -> pd.DataFrame:
        """The summaries of a design's rows, on its table's index. `back` takes them to the original scale."""
        rows = PredictorRows.of(design, effects)
        if (levels := levels_of(design.specification)) is not None and kind != "link":
            summary = self._summarise(_Request(rows, "mean", np.ones(len(rows)), tails, None), len(levels))
            blank_inestimable(design, summary)
            if kind == "response":
                return table(on_all_rows(design, score_summary(summary, levels, tails)), design.index)
            return pd.DataFrame(on_all_rows(design, summary), design.index, probability_columns(levels), copy=False)

        if self.posterior.parameters.family.support.is_ordered:
            rows = without_intercept(rows)
        line = None if back is None else back.affine
        curve = back if line is None else None
        needs_sizes = kind == "response" or (curve is not None and kind == "mean")
        sizes = observation_sizes(design) if needs_sizes else np.ones(len(rows))
        summary = self._summarise(_Request(rows, kind, np.nan_to_num(sizes, nan=1.0), tails, curve), 1)
        if line is not None:
            summary[:, [0, 2, 3]] = line.slope * summary[:, [0, 2, 3]] + line.shift
            summary[:, 1] *= abs(line.slope)
            summary[:, 2:].sort(axis=1)
        summary[np.isnan(sizes)] = np.nan
        blank_inestimable(design, summary)
        if kind == "response" and design.specification.encoding.weights_are_trials:
            summary /= np.where(sizes > 0.0, sizes, np.nan)[:, None]
        return table(on_all_rows(design, summary), design.index)

    def _summarise(self, request: _Request, columns: int) -> Floats:
        """Each statistic for each of so many `columns`, (n, 4 columns)."""
        count = len(request.rows)
        summary = np.empty((count, 4 * columns))
        with blas_threads(1):
            is_left = self._integrate(request, summary.reshape(count, 4, columns))
            if is_left.any():
                self._warn(self._draw(request, np.flatnonzero(is_left), summary), count)
        return summary

    def _integrate(self, request: _Request, summary: Floats) -> Booleans:
        """Fill the `summary`, (n, 4, columns), by quadrature, and say which rows that has left."""
        rows, kind = request.rows, request.kind
        parameters = self.posterior.parameters
        is_left = np.ones(len(rows), dtype=bool)
        # A curve's parameters have no units by which to choose a rule.
        if self.moments is None or not len(rows) or NONLINEAR in parameters.family.arguments:
            return is_left
        moments = InputMoments(self.posterior, self.moments, self.seed)
        quantities = Quantities(parameters, moments, rows)
        reading = quantities.reading(is_observed=True) if kind == "response" else None
        if reading is not None and (request.back is not None or needs_draws(reading.family)):
            return is_left
        columns = quantities.of_kind(kind, request.back) if reading is None else []

        def fill(start: int) -> None:
            span = slice(start, start + _INTEGRATED_ROWS)
            chunk = _Chunk.of(moments, rows, span)
            if reading is not None:
                near, predictors, reaches = chunk.described(reading.inputs, quantities.per_unit, may_turn=False)
                summary[near, :, 0] = response_summary(reading, predictors, reaches, request.sizes[near], request.tails)
            first = 0
            for quantity in columns:
                near, predictors, reaches = chunk.described(quantity.inputs, quantity.per_unit, may_turn=True)
                found = quantity.summarise(predictors, reaches, request.sizes[near], request.tails)
                summary[near, :, first : first + quantity.columns] = found
                first += quantity.columns
            is_left[span] = chunk.is_left | ~np.isfinite(summary[span]).all(axis=(1, 2))

        with np.errstate(all="ignore"):  # a row that overflows is left to be drawn
            parallel_map(fill, range(0, len(rows), _INTEGRATED_ROWS))
        return is_left

    def _draw(self, request: _Request, chosen: Integers, summary: Floats) -> Faults:
        """Fill some rows of the `summary` by draws."""
        rows, kind = request.rows, request.kind
        sampler = RowSampler(
            self.posterior,
            self.moments if isinstance(self.moments, PredictorMoments) else None,
            self.seed,
            uses_effects=self.uses_effects,
            need_noise=kind == "response" or bool(rows.unseen()),
        )

        def fill(part: Integers) -> Faults:
            arguments = kind, request.sizes[part], request.tails, request.back
            summary[part], faults = sampler.summarise(rows.take(part), *arguments)
            return faults

        step = max(_DRAWN_VALUES // len(sampler.theta), 16)
        faults = parallel_map(fill, [chosen[start : start + step] for start in range(0, len(chosen), step)])
        return Faults(*np.sum(faults, axis=0).tolist())

    def _warn(self, faults: Faults, count: int) -> None:
        warn_of_pole(faults.near_pole, count, "rows")
        if faults.crossing:
            warn_of_crossing(self.posterior.parameters.family.link, f"{faults.crossing:,} of {count:,} rows")
        if faults.unstable:
            warn(
                f"For {faults.unstable:,} of {count:,} rows the posterior's far upper tail rules the mean, as happens "
                "on a log scale with few groups or little data. Their mean and sd are computed with the top "
                f'{FAR_TAIL:.1%} pulled in. Rely on lower and upper, or use kind="link".',
                UnstableMeanWarning,
            )


@dataclass
class _Chunk:
    """Some `rows`, with their `numbers` among all. `is_left` marks those that any inputs have failed to describe."""

    moments: InputMoments
    rows: PredictorRows
    numbers: Integers
    linear: LinearMoments
    is_left: Booleans

    @classmethod
    def of(cls, moments: InputMoments, rows: PredictorRows, span: slice) -> "_Chunk":
        own = rows.take(span)
        numbers = span.start + np.arange(len(own))
        return cls(moments, own, numbers, moments.linear(own), np.zeros(len(own), dtype=bool))

    def described(
        self, inputs: tuple[Input, ...], per_unit: PerUnit, *, may_turn: bool
    ) -> tuple[Integers, Predictors, Floats]:
        """The numbers of the rows that the moments of some inputs describe, those moments, and their reaches."""
        predictors, is_far = self.moments.joint(inputs, self.rows, self.numbers, self.linear)
        units = per_unit(predictors.mean[0], predictors.sd[0])
        predictors = predictors.widest_first(units) if may_turn else predictors
        reaches = predictors.reaches(units)
        self.is_left |= is_far | ~can_integrate(reaches)
        if not self.is_left.any():
            return self.numbers, predictors, reaches
        near = np.flatnonzero(~self.is_left)
        return self.numbers[near], predictors.take(near), reaches[:, near]
