"""The ICC and R², from the parts of the variance on the link's scale (Nakagawa, Johnson and Schielzeth, 2017)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from vbglmm._util.arrays import Booleans, Floats
from vbglmm._util.matrices import weighted_gram
from vbglmm.errors import VbglmmError
from vbglmm.formula import Design, take_rows
from vbglmm.posterior import Posterior
from vbglmm.posterior.independent import PRIOR
from vbglmm.results.cases import Cases
from vbglmm.results.intervals import SAMPLE_SIZE
from vbglmm.results.means.reference_grid import settings
from vbglmm.results.predict.rows import PredictorRows
from vbglmm.results.predict.simulation import simulate
from vbglmm.results.row_values import RowValues
from vbglmm.results.shared_draws import DrawBatch, SharedDraws

_DRAWS = 20_000
_FEW_COLUMNS = 100  # up to which so many draws take less time than the fit
_MOST_PARTS = 200  # more are no table to read, and are most likely the values of a numeric column
_REDUNDANT = 1e-13  # a singular value over the largest, which is only rounding error
_SIMULATED = 200_000  # responses, which give even a rare event's mean to about 2%
_FEWEST_EVENTS = 10  # among those. The noise is then about -log(mean), which so many give to about 3%
_DENSE_ROWS = 10_000  # of X at a time, to bound memory


@dataclass(frozen=True)
class VarianceParts:
    """The parts of the variance over the cases of a `design`, at some draws, `shared`.

    A factor with an independent level for each case only models overdispersion, so it is part of the noise. A smooth
    counts with the fixed effects. Pooled fits have several `copies` of each case.
    """

    shared: SharedDraws
    design: Design
    copies: int

    @cached_property
    def _is_noise(self) -> Booleans:
        """For each factor, whether it has an independent level for each case. Under `se=` it is the heterogeneity."""
        design = self.design
        count = Cases.of(design).count // self.copies
        pairs = zip(design.groupings, self.shared.posterior.parameters.variance.terms, strict=True)
        by_case = np.array([len(grouping.levels) == count and term.can_lead for grouping, term in pairs], dtype=bool)
        return by_case & (not design.specification.bound_formula.has_standard_errors)

    @cached_property
    def _factors(self) -> list[int]:
        """The numbers of the factors that have an ICC."""
        terms = self.shared.posterior.parameters.variance.terms
        return [number for number, term in enumerate(terms) if not (term.is_smooth or self._is_noise[number])]

    @cached_property
    def _population(self) -> DrawBatch:
        return self.shared.population()

    def _random_and_noise(self, design: Design) -> tuple[Floats, Floats]:
        """Over some rows, the variance due to each of the `_factors`, (factors, draws), and to noise, (draws,)."""
        draws = self._population
        weights = Cases.of(design).weights
        shares = weights / weights.sum()
        random = np.zeros((len(design.groupings), len(draws)))
        for number in (*self._factors, *np.flatnonzero(self._is_noise)):
            values = design.groupings[number].values
            random[number] = np.einsum("sij,ij->s", draws.covariances[number], values.T * shares @ values)
        response = design.response
        if design.specification.bound_formula.has_standard_errors:
            assert response.weights is not None
            typical = _typical_precision(design.X, response.weights)
            response = replace(response, weights=np.full(len(response.y), typical))
        noise = draws.parameters.family.latent_variance(response, draws.auxiliary)
        return random[self._factors], noise + random[self._is_noise].sum(axis=0)

    def icc(self, parts: Mapping[Any, Design] | None = None, names: Sequence[Any] = ()) -> tuple[Floats, pd.Index]:
        """Draws of each factor's share of the variance that the fixed effects leave, and of the sum of several.

        They are over all the rows, or over each of some `parts` of them, whose labels have these `names`.
        """
        terms = self.shared.posterior.parameters.variance.terms
        labels = [terms[number].name for number in self._factors]
        if not labels:
            raise VbglmmError("The model has no grouping factor with several rows in a group, so it has no ICC.")
        if len(labels) > 1:
            labels.append("(all)")
        draws = []
        for design in [self.design] if parts is None else parts.values():
            random, noise = self._random_and_noise(design)
            shares = random / (random.sum(axis=0) + noise)
            draws.append(np.vstack([shares, shares.sum(axis=0)])[: len(labels)])
        if parts is None:
            return draws[0], pd.Index(labels)
        rows = [(*(key if len(names) > 1 else [key]), label) for key in parts for label in labels]
        return np.vstack(draws), pd.MultiIndex.from_tuples(rows, names=[*names, None])

    def r2(self) -> tuple[Floats, pd.Index]:
        """Draws of the share of the variance explained by the fixed effects, and by these and the random effects."""
        rows = PredictorRows.of(self.design)
        weights = Cases.of(self.design).weights
        covariance = _column_covariance(rows.curves_as_fixed().X, weights / weights.sum())
        fixed = np.empty(self.shared.count)
        for batch in self.shared.batches(with_effects=bool(rows.smooths)):
            coefficients = np.hstack([batch.beta, *(batch.effects[number][0].T for number in rows.smooths)])
            fixed[batch.span] = np.einsum("sp,sp->s", coefficients @ covariance, coefficients)
        random, noise = self._random_and_noise(self.design)
        explained = np.maximum(fixed, 0.0) + np.array([np.zeros(len(fixed)), random.sum(axis=0)])
        return explained / (explained[1] + noise), pd.Index(["marginal", "conditional"])


def draws_for_table(posterior: Posterior, *, with_curves: bool) -> int:
    """How many draws a table takes, if it does or does not read the coefficients of the smooths."""
    if with_curves and any(term.is_smooth for term in posterior.parameters.variance.terms):
        return int(min(SAMPLE_SIZE, posterior.distinct_joint_draws))
    return _DRAWS if len(posterior.parameters.fixed.names) <= _FEW_COLUMNS else SAMPLE_SIZE


def parts_by(values: RowValues, by: Any, posterior: Posterior) -> tuple[dict[Any, Design], list[Any]]:
    """The fitted rows of each subgroup, or for a dict, all the rows at each setting; and the names of their labels."""
    design = values.design
    if not isinstance(by, Mapping):
        codes, labels = values.subgroups(by, "by")
        _check_parts(len(labels))
        members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        return {label: take_rows(design, own) for label, own in zip(labels, members, strict=True)}, list(labels.names)
    cells = settings(design.specification, design.data, by)
    _check_parts(len(cells))
    parameters = posterior.parameters
    is_by_mean = parameters.family.plain.has_noise_by_mean and parameters.predictors is None
    if is_by_mean and posterior.diagnostics["method"] == PRIOR:
        raise VbglmmError(
            "This family's noise depends on its mean, and a prior has no one mean at a setting. Give by= a column's "
            "name, which takes each subgroup's observed mean."
        )
    parts = {}
    for cell, setting in zip(cells, cells.to_frame(index=False).to_dict("records"), strict=True):
        new = design.specification.replay(design.data.assign(**{str(k): v for k, v in setting.items()}), groups=False)
        groupings = (
            replace(own, values=other.values) for own, other in zip(design.groupings, new.groupings, strict=True)
        )
        part = replace(design, groupings=tuple(groupings), columns={**design.columns, **new.columns})
        if is_by_mean:
            part = _with_simulated_response(replace(part, X=new.X, offset=new.offset), posterior)
        parts[cell] = part
    return parts, list(cells.names)


def _with_simulated_response(design: Design, posterior: Posterior) -> Design:
    """Copies of some rows, with the responses that the fit expects of them and their groups."""
    rows = design.X.shape[0]
    copies = math.ceil(_SIMULATED / rows)
    y = simulate(posterior, design, "conditional", copies, np.random.default_rng(0)).T.ravel()
    is_drawn = np.isfinite(y)
    if np.count_nonzero(y[is_drawn]) < _FEWEST_EVENTS:
        raise VbglmmError(
            "At one of the settings in by=, nearly every response would be zero, so its noise cannot be measured. "
            "Choose values nearer to those of the data."
        )
    repeated = take_rows(design, np.tile(np.arange(rows), copies)[is_drawn])
    is_proportion = design.specification.encoding.weights_are_trials
    return replace(repeated, y=y[is_drawn] * repeated.response.size if is_proportion else y[is_drawn])


def _check_parts(count: int) -> None:
    if count > _MOST_PARTS:
        raise VbglmmError(
            f"by= makes {count:,} subgroups, and the limit is {_MOST_PARTS:,}. For a number, give a dict of values."
        )


def _typical_precision(X: sparse.csr_array, precisions: Floats) -> float:
    """One over the typical sampling variance of Higgins and Thompson (2002), with which the ICC is their I².

    As in metafor, it is tr(W - W X (XᵀW X)⁻¹ XᵀW) / (n - p), where W has the `precisions` on its diagonal. A vague
    study hardly moves it, though it would rule the mean of the variances.
    """
    rows, columns = X.shape
    if not 0 < columns < rows:
        return float(precisions.mean())
    # A QR factorisation keeps its digits for a covariate that is far from zero, where XᵀW X would not.
    weighted = sparse.csr_array(sparse.diags_array(np.sqrt(precisions)) @ X)
    parts = [weighted[start : start + _DENSE_ROWS] for start in range(0, rows, _DENSE_ROWS)]
    root = np.empty((0, columns))
    for part in parts:
        root = linalg.qr(np.vstack([root, part.toarray()]), mode="r")[0][:columns]
    # In a subgroup's rows some columns may be redundant, so the inverse is taken on the span of the others.
    scales = np.linalg.norm(root, axis=0)
    scales[scales == 0.0] = 1.0
    _, lengths, axes = np.linalg.svd(root / scales)
    rank = int(np.sum(lengths > _REDUNDANT * lengths[0]))
    inverse = (axes[:rank] / scales).T / lengths[:rank]
    leverages = np.concatenate([np.sum((part @ inverse) ** 2, axis=1) for part in parts])
    return float(precisions @ (1.0 - leverages)) / (rows - rank)


def _column_covariance(X: sparse.csr_array, shares: Floats) -> Floats:
    """Cov(X) over rows with these shares. Full columns are centred first, so that one far from zero loses no digits."""
    matrix, count = X.copy(), X.shape[0]
    full = np.bincount(matrix.indices, minlength=matrix.shape[1]) == count
    matrix.data -= np.where(full, shares @ matrix, 0.0)[matrix.indices]
    mean = shares @ matrix
    return np.asarray(weighted_gram(matrix, shares) - np.outer(mean, mean))
