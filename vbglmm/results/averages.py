"""Population-averaged means: set some covariates for every row, integrate the random effects out, and average."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError, VbglmmError, suggestion, warn
from vbglmm.formula import Design
from vbglmm.inference.posterior import Posterior
from vbglmm.results.intervals import SAMPLE_SIZE, make_generator, quantiles, summarise, table
from vbglmm.results.laws import FAR_TAIL, average_mean, is_unstable
from vbglmm.results.rows import Rows, centred_population, effect_covariances, quadratic_forms

By = str | Sequence[str] | Mapping[str, Any] | None

_MOST_VALUES = 50  # of a numeric covariate that is given without the values to use
_MOST_CELLS = 10_000
_FOLLOWED_ROWS = 500


def covariate_columns(design: Design) -> list[str]:
    """The data's columns that the fixed part, the random slopes or the offset read."""
    recipe = design.specification.recipe
    return recipe.columns_of((*recipe.structure.covariates, *recipe.offsets))


def distinct_values(column: pd.Series) -> pd.Series:
    """A column's values, once each and in order."""
    return (
        column.dropna()
        .drop_duplicates()
        .sort_values(key=lambda each: each.astype(str) if each.dtype == object else each)
    )


def settings(design: Design, by: By) -> pd.Index:
    """Every combination of the values that `by` names."""
    wanted = dict(by) if isinstance(by, Mapping) else dict.fromkeys([by] if isinstance(by, str) else by or [])
    columns, values = covariate_columns(design), []
    for name, chosen in wanted.items():
        if name not in columns:
            raise VbglmmError(
                f"{name!r} is not a covariate of the model.{suggestion(name, columns)} Its covariates are: "
                f"{', '.join(columns) or 'none'}."
            )
        if chosen is None:
            chosen = distinct_values(design.data[name])
            if len(chosen) > _MOST_VALUES and chosen.dtype.kind in "iuf":
                raise VbglmmError(f"{name!r} has {len(chosen):,} values. Choose some, as in by={{{name!r}: [0, 1]}}.")
        values.append(list(chosen) if pd.api.types.is_list_like(chosen) else [chosen])
        if not values[-1] or pd.isna(values[-1]).any():
            raise VbglmmError(f"Give at least one value for {name!r}, and none that is missing.")
    if np.prod([len(each) for each in values], dtype=float) > _MOST_CELLS:
        raise VbglmmError(f"by= makes over {_MOST_CELLS:,} combinations. Choose fewer values.")
    if len(values) == 1:
        return pd.Index(values[0], name=next(iter(wanted)))
    return pd.MultiIndex.from_tuples(list(product(*values)), names=list(wanted)) if values else pd.Index(["all"])


def average_draws(posterior: Posterior, design: Design, cells: pd.Index, seed: int) -> Floats:
    """Joint draws of the average at each setting, (cells, draws)."""
    if not design.X.shape[0]:
        raise DataError("There are no complete rows to average over.")
    beta, theta = centred_population(posterior, SAMPLE_SIZE, make_generator(seed))
    covariances, draws = effect_covariances(posterior, theta), np.empty((len(cells), SAMPLE_SIZE))
    for row, cell in zip(draws, cells, strict=True):
        values = cell if isinstance(cells, pd.MultiIndex) else (cell,)
        data = design.data.copy(deep=False)
        for name, value in zip(filter(None, cells.names), values, strict=False):
            data[name] = value
        rows = Rows.of(design.specification.replay(data, groups=False), "marginal")
        row[:] = _average(posterior, rows, beta, covariances, make_generator(seed))
    return draws


def _average(
    posterior: Posterior, rows: Rows, beta: Floats, covariances: list[Floats], generator: np.random.Generator
) -> Floats:
    """The mean of E[μ] over the rows, for each draw.

    Rows that repeat are counted once. Where many still remain, all are used for the average and its slope in β at the
    posterior mean, and a random few follow the draws for the rest, which is small.
    """
    from vbglmm._jit.threads import parallel_map  # keeps Numba out of `import vbglmm`

    family = posterior.parameters.family

    def means(part: Rows, coefficients: Floats, matrices: list[Floats], nudge: float = 0.0) -> Floats:
        eta = replace(part, codes=(), values=()).predictor(coefficients.T, []) + nudge
        return average_mean(family, eta, sum(map(quadratic_forms, part.values, matrices), np.zeros_like(eta)))

    def followed(part: Rows, weights: Floats) -> Floats:
        spans = [slice(start, start + 16) for start in range(0, len(part), 16)]
        return np.sum(
            parallel_map(lambda span: weights[span] @ means(part.take(span), beta, covariances), spans), axis=0
        )

    # Equal rows have equal values of any linear function, and others almost never do.
    key = rows.X @ generator.random(rows.X.shape[1]) + (0.0 if rows.offset is None else rows.offset)
    key = key + 1j * sum(values @ generator.random(values.shape[1]) for values in rows.values)
    _, first, counts = np.unique(key, return_index=True, return_counts=True)
    rows, shares = rows.take(first), counts / counts.sum()
    if len(rows) <= _FOLLOWED_ROWS:
        return followed(rows, shares)

    centre, typical = beta.mean(axis=0, keepdims=True), [np.median(each, axis=0, keepdims=True) for each in covariances]
    level = means(rows, centre, typical)[:, 0]
    slope = (
        (means(rows, centre, typical, 1e-4)[:, 0] - level) / 1e-4 if family.link != "identity" else np.ones(len(rows))
    )
    chance = shares * (slope + 1e-3 * (shares @ slope) + 1e-300)  # the rows that move the average most
    chance /= chance.sum()
    order = np.argsort(level)
    picks = order[np.searchsorted(np.cumsum(chance[order])[:-1], (np.arange(_FOLLOWED_ROWS) + 0.5) / _FOLLOWED_ROWS)]
    weights = shares[picks] / chance[picks] / _FOLLOWED_ROWS
    missed = shares - np.bincount(picks, weights, len(rows))
    return np.asarray(
        followed(rows.take(picks), weights) + missed @ level + (beta - centre) @ (rows.X.T @ (missed * slope))
    )


def _summarise(posterior: Posterior, draws: Floats, tails: Floats, index: pd.Index) -> pd.DataFrame:
    """Under a log link an average grows like exp(variance / 2), whose posterior may have no usable mean."""
    summary = summarise(draws, tails)
    if posterior.parameters.family.link == "log" and (wild := is_unstable(np.abs(draws)) | is_unstable(draws**2)).any():
        limits = quantiles(draws[wild], np.array([FAR_TAIL, 1.0 - FAR_TAIL]))
        summary[wild, :2] = summarise(np.clip(draws[wild], limits[:, :1], limits[:, 1:]), tails)[:, :2]
        warn(
            "The posterior's far tail rules the mean or the sd, as happens under a log link with few groups or little "
            f"data. They are computed with the outer {FAR_TAIL:.1%} at each end pulled in. Rely on lower and upper."
        )
    return table(summary, index)


def means_table(posterior: Posterior, design: Design, by: By, tails: Floats, seed: int) -> pd.DataFrame:
    """The average at each setting."""
    cells = settings(design, by)
    return _summarise(posterior, average_draws(posterior, design, cells, seed), tails, cells)


def differences_table(
    posterior: Posterior, design: Design, by: By, ratio: bool, tails: Floats, seed: int
) -> pd.DataFrame:
    """Each later value of the first covariate against each earlier one, at every setting of the others."""
    cells = settings(design, by)
    frame, name = cells.to_frame(index=False), cells.names[0]
    others = list(cells.names[1:])
    strata = frame.groupby(others, sort=False).indices.values() if others else [np.arange(len(cells))]
    if sum(len(stratum) ** 2 for stratum in strata) > 2 * _MOST_CELLS:
        raise VbglmmError(f"by= makes over {_MOST_CELLS:,} pairs. Choose fewer values.")
    if not (pairs := [pair for stratum in strata for pair in combinations(stratum, 2)]):
        raise VbglmmError("A difference needs at least two values of the first covariate in by=.")
    (earlier, later), draws = np.transpose(pairs), average_draws(posterior, design, cells, seed)
    compared = draws[later] / draws[earlier] if ratio else draws[later] - draws[earlier]
    values, sign = frame[name].tolist(), "/" if ratio else "-"
    labels = frame.iloc[later].assign(**{name: [f"{values[two]} {sign} {values[one]}" for one, two in pairs]})
    summary = _summarise(posterior, compared, tails, labels.set_index(list(cells.names)).index)
    return summary.assign(p_positive=np.mean(draws[later] > draws[earlier], axis=1))
