"""The rows of a table of means or slopes, their differences, and their summaries or draws."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vbglmm._util.arrays import Booleans, Floats, Integers
from vbglmm.errors import VbglmmError, suggestion, warn
from vbglmm.formula import listing
from vbglmm.posterior.marginals import SampledMarginals, quantiles
from vbglmm.results.intervals import summarise, table
from vbglmm.results.linear import Linear
from vbglmm.results.means.reference_grid import MAX_CELLS
from vbglmm.results.predict.distributions import FAR_TAIL, is_unstable
from vbglmm.results.predict.estimability import departs, warn_inestimable
from vbglmm.results.shared_draws import SharedDraws, draws_frame


@dataclass(frozen=True)
class Comparisons:
    """m comparisons with their `labels`. Each adds the estimates at its `places`, (m, k), with these `signs`, (k,)."""

    labels: pd.DataFrame
    places: Integers
    signs: Floats

    @classmethod
    def of(cls, index: pd.Index, *, ratio: bool, interaction: bool, reference: Any) -> "Comparisons":
        """Between the values of the index's first column, and with `interaction` then between those of its second."""
        names = list(index.names[: 1 + interaction])
        references = reference if isinstance(reference, Mapping) else {names[0]: reference}
        for name in references:
            if name not in names:
                raise VbglmmError(f"reference= names {name!r}, but the comparisons are of {listing(names)}.")
        found = cls(index.to_frame(index=False), np.arange(len(index))[:, None], np.ones(1))
        for name in names:
            found = found._between(name, references.get(name), "/" if ratio else "-")
        return found

    def _between(self, name: Any, reference: Any, symbol: str) -> "Comparisons":
        """Each value of a column against each earlier one, or against the reference, at every setting of the rest."""
        frame = self.labels
        values = frame[name].tolist()
        others = [column for column in frame if column != name]
        strata = list(frame.groupby(others, sort=False).indices.values()) if others else [np.arange(len(frame))]
        if reference is not None:
            is_base = _is_reference(values, reference, name)
            pairs = [(base, place) for own in strata for base in own[is_base[own]] for place in own[~is_base[own]]]
        elif sum(len(stratum) ** 2 for stratum in strata) > 2 * MAX_CELLS:
            raise VbglmmError(f"by= makes over {MAX_CELLS:,} pairs. Choose fewer values, or a reference=.")
        else:
            pairs = [pair for stratum in strata for pair in combinations(stratum, 2)]
        if not pairs:
            raise VbglmmError(f"A difference needs at least two values of {name!r}, with all else alike.")
        earlier, later = np.transpose(pairs)
        labels = frame.iloc[later].reset_index(drop=True)
        labels[name] = [f"{values[two]} {symbol} {values[one]}" for one, two in pairs]
        places = np.hstack([self.places[later], self.places[earlier]])
        return Comparisons(labels, places, np.append(self.signs, -self.signs))

    def matrix(self, count: int) -> sparse.csr_array:
        """The differences of so many estimates, as a matrix (m, count)."""
        size, width = self.places.shape
        return sparse.csr_array(
            (np.tile(self.signs, size), self.places.ravel(), width * np.arange(size + 1)), (size, count)
        )


def _is_reference(values: list[Any], reference: Any, name: Any) -> Booleans:
    is_equal = np.array([value == reference or str(value) == str(reference) for value in values])
    if not is_equal.any():
        known = list(dict.fromkeys(values))
        raise VbglmmError(
            f"reference={reference!r} is not among the values of {name!r}.{suggestion(reference, known)} They are "
            f"{listing(known, 10)}."
        )
    return is_equal


@dataclass(frozen=True)
class Estimates:
    """A table's rows, under an `index`, as linear `values` or as their draws, (m, draws), which are those `shared`.

    A row is not estimable if it `is_lost`, or if its `departures`, (m, dropped columns), are not zero. Those of linear
    values may cancel in a difference. `what` names the rows in a warning, which ends with the `advice`. Draws
    that `may_explode` can have no usable mean.
    """

    index: pd.Index
    values: Linear | Floats
    departures: Floats
    is_lost: Booleans
    shared: SharedDraws
    nobs: int
    what: str
    advice: str = ""
    may_explode: bool = False

    def _draws(self) -> Floats:
        return self.values.draws(self.shared) if isinstance(self.values, Linear) else self.values

    def compared(self, comparisons: Comparisons, *, ratio: bool) -> "Estimates":
        """Their differences, or their ratios."""
        matrix = comparisons.matrix(len(self.index))
        is_lost = self.is_lost
        values: Linear | Floats
        if isinstance(self.values, Linear) and not ratio:
            values = self.values.combined(matrix)
        else:
            is_lost = is_lost | departs(self.departures)
            values = _ratios(self._draws(), comparisons) if ratio else matrix @ self._draws()
        index = comparisons.labels.set_index(list(comparisons.labels)).index
        is_lost = np.asarray(is_lost[comparisons.places].any(axis=1))
        departures = matrix @ self.departures
        return replace(self, index=index, values=values, departures=departures, is_lost=is_lost, what="comparisons")

    def _blanked(self, values: Floats) -> Floats:
        """Values by row, with NaN and a warning for the rows that are not estimable."""
        is_lost = self.is_lost | departs(self.departures)
        values[is_lost] = np.nan
        warn_inestimable(int(is_lost.sum()), len(is_lost), self.what, self.advice)
        return values

    def draws(self) -> pd.DataFrame:
        """A row for each draw."""
        return draws_frame(self._blanked(self._draws()), self.index)

    def chances_of_positive(self) -> Floats:
        """The probability that each is above zero, by draws."""
        return np.asarray(np.mean(self._draws() > 0.0, axis=1))

    def table(self, tails: Floats, cutoffs: Mapping[str, float]) -> pd.DataFrame:
        """The usual columns, and under each name of the `cutoffs`, the probability of exceeding its value."""
        limits = np.array(list(cutoffs.values()), dtype=float)
        if isinstance(self.values, Linear):
            summary = self.values.summary(self.shared.posterior, self.nobs, tails, limits)
        else:
            summary = SampledMarginals(self.values).summary_with_chances(tails, np.tile(limits, (len(self.index), 1)))
            if self.may_explode:
                self._tame(self.values, summary, tails)
            summary[np.isnan(self.values).any(axis=1)] = np.nan
        summary = self._blanked(summary)
        return table(summary[:, :4], self.index).assign(**dict(zip(cutoffs, summary[:, 4:].T, strict=True)))

    def _tame(self, draws: Floats, summary: Floats, tails: Floats) -> None:
        """Where a few draws rule a mean or an SD, take those with the far tails pulled in, and warn."""
        is_wild = (is_unstable(np.abs(draws)) | is_unstable(draws**2)) & ~(self.is_lost | departs(self.departures))
        if is_wild.any():
            limits = quantiles(draws[is_wild], np.array([FAR_TAIL, 1.0 - FAR_TAIL]))
            summary[is_wild, :2] = summarise(np.clip(draws[is_wild], limits[:, :1], limits[:, 1:]), tails)[:, :2]
            warn(
                "The posterior's far tail rules the mean or the sd, as happens on a log scale with few groups or "
                f"little data. They are computed with the outer {FAR_TAIL:.1%} at each end pulled in. Rely on lower "
                "and upper."
            )


def _ratios(draws: Floats, comparisons: Comparisons) -> Floats:
    divisors = draws[np.unique(comparisons.places[:, comparisons.signs < 0.0])]
    if ((divisors < 0.0).any(axis=1) & (divisors > 0.0).any(axis=1)).any():
        warn(
            "Some of these ratios divide by a mean that may be on either side of zero. They can be of any size, so "
            "their mean and sd mean nothing. Compare those means by their differences."
        )
    ratios = np.ones((len(comparisons.places), draws.shape[1]))
    for places, sign in zip(comparisons.places.T, comparisons.signs, strict=True):
        ratios = ratios * draws[places] if sign > 0.0 else ratios / draws[places]
    return ratios
