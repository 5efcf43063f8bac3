"""New observations of several responses, drawn together, and a missing one given its row's others."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.errors import DataError, VbglmmError
from vbglmm.families.support import Unordered
from vbglmm.families.wrappers.several import RESPONSES, TRIALS, Several
from vbglmm.formula import Design, Specification, listing
from vbglmm.model import Parameters
from vbglmm.results.predict.rows import PredictorRows


def outcomes_of(specification: Specification) -> pd.Index | None:
    """The labels of a row's values, if it has several: its responses, or the levels that it has counts of."""
    family = specification.bound_formula.family
    if isinstance(family, Several):
        return pd.Index(family.names, name="response")
    has_counts = isinstance(family.support, Unordered) and specification.bound_formula.structure.response.calls("cbind")
    return pd.Index(specification.encoding.levels, name="level") if has_counts else None


def sample_responses(
    family: Several, columns: Mapping[str, Floats], auxiliary: Floats, generator: np.random.Generator
) -> Floats:
    """(draws, n, K), at the predictors in some combined `columns`, and at draws of the parameters, (k, draws, 1)."""
    etas = family.etas(columns)
    if family.correlated:
        roots = np.linalg.cholesky(family.covariances(auxiliary))
        means = np.moveaxis(etas, 0, -1)
        return np.asarray(means + generator.standard_normal(means.shape) @ roots.transpose(0, 2, 1))
    trials = columns[TRIALS]
    if (lacks_trials := np.isnan(trials).all(axis=0)).any() and len(trials):
        names = listing(np.array(family.names)[lacks_trials].tolist())
        raise DataError(f"A new observation of {names} depends on its trials, whose columns the new data lack.")
    each = zip(family.families, family.spans, etas, np.nan_to_num(trials, nan=1.0).T, strict=True)
    samples = [own.sample(generator, own.link.bounded(eta), auxiliary[span], size) for own, span, eta, size in each]
    return np.where(np.isnan(trials), np.nan, np.stack(samples, axis=2))


def with_fitted_responses(design: Design, fitted: Design) -> Design:
    """A design of the fitted table's rows, with the responses that were fitted. After a refit, the table's are old."""
    responses = np.full((len(fitted.kept), fitted.columns[RESPONSES].shape[1]), np.nan)
    responses[fitted.kept] = fitted.columns[RESPONSES]
    return replace(design, columns={**design.columns, RESPONSES: responses[design.kept]})


def missing_responses(design: Design) -> Booleans | None:
    """Which Gaussian responses are missing in a row that has others, (n, K). None if there are none."""
    family = design.specification.bound_formula.family
    if not (isinstance(family, Several) and family.is_gaussian):
        return None
    is_missing = np.isnan(design.columns[RESPONSES])
    is_missing &= ~is_missing.all(axis=1, keepdims=True)
    return is_missing if is_missing.any() else None


def given_others(parameters: Parameters, design: Design, rows: PredictorRows, theta: Floats, sample: Floats) -> Floats:
    """A `sample` of all the responses, (draws, n, K), in which the missing ones become draws given their row's others.

    Each moves by its regression on how far those others were drawn from their values, which is Matheron's rule. The
    covariance is that of the errors, and of the effects of unseen groups.
    """
    family, variance = parameters.family, parameters.variance
    if (is_missing := missing_responses(design)) is None:
        return sample
    assert isinstance(family, Several) and parameters.predictors is not None
    of_errors = family.covariances(variance.auxiliary_values(theta))
    roots = variance.user_roots(theta)
    for pattern in np.unique(is_missing[is_missing.any(axis=1)], axis=0):
        own = np.flatnonzero((is_missing == pattern).all(axis=1))
        covariances = of_errors[:, None]
        for number, values in rows.unseen():
            if variance.terms[number].among is not None and number not in rows.marginal and values[own].any():
                raise VbglmmError(
                    f"A missing response cannot be predicted where {variance.terms[number].name} was not fitted."
                )
            is_owner = parameters.predictors.effects[number] == np.arange(len(pattern))[:, None]
            loadings = (values[own, None] * is_owner) @ roots[number][:, None]
            covariances = covariances + loadings @ loadings.swapaxes(2, 3)
        with_seen = covariances[:, :, ~pattern]
        slopes = np.linalg.solve(with_seen[..., ~pattern], with_seen[..., pattern])
        surprises = design.columns[RESPONSES][own][:, ~pattern] - sample[:, own][:, :, ~pattern]
        sample[:, own[:, None], np.flatnonzero(pattern)] += (surprises[:, :, None] @ slopes)[:, :, 0]
    return sample
