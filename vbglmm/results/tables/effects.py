"""Tables of the random effects."""

from itertools import compress

import numpy as np
import pandas as pd
from scipy import sparse

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.formula import Design, Specification
from vbglmm.posterior import Posterior
from vbglmm.posterior.marginals import quantiles
from vbglmm.priors.coefficients import Coefficients
from vbglmm.results.intervals import COLUMNS, SAMPLE_SIZE, make_generator, summarise_moments
from vbglmm.results.predict.joint import CentredDraws, factors_by_draws
from vbglmm.results.predict.rows import PredictorRows
from vbglmm.results.shared_draws import SharedDraws, draws_frame

_NEWTON_STEPS = 60


def effects_table(specification: Specification, posterior: Posterior, nobs: int, tails: Floats) -> pd.DataFrame:
    """A row for each factor, term and level, in that order. The intervals come from moments, or from draws."""
    summaries = [
        summarise_moments(each.mean.T.ravel(), each.sd.T.ravel(), each.skewness.T.ravel(), tails)
        for each in posterior.effect_moments()
    ]
    by_draws = factors_by_draws(posterior, nobs)
    if any(by_draws):
        effects = CentredDraws.of(posterior, make_generator(0)).effects
        for summary, draws in compress(zip(summaries, effects, strict=True), by_draws):
            summary[:, 2:] = quantiles(draws.transpose(1, 0, 2).reshape(len(summary), -1), tails)
    values = np.vstack([np.empty((0, len(COLUMNS))), *summaries])[_shown(specification)]
    return _labels(specification).assign(**dict(zip(COLUMNS, values.T, strict=True)))


def _shown(specification: Specification) -> Booleans:
    """For each effect, by factor, term and level, whether its level is one that users see."""
    by_factor = (np.tile(np.arange(own.size) < len(own.levels), len(own.columns)) for own in specification.groupings)
    return np.concatenate([np.empty(0, dtype=bool), *by_factor])


def _labels(specification: Specification) -> pd.DataFrame:
    """The `group`, `level` and `term` of each effect, in the order of the table."""
    frames = []
    for grouping in specification.groupings:
        levels, terms = grouping.levels.to_numpy(), np.array(grouping.columns, dtype=object)
        labels = {"group": grouping.name, "level": np.tile(levels, len(terms)), "term": terms.repeat(len(levels))}
        frames.append(pd.DataFrame(labels))
    if len({frame["level"].dtype for frame in frames}) > 1:  # or whole numbers would turn into reals
        frames = [frame.astype({"level": object}) for frame in frames]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=["group", "level", "term"])


def effect_draws(specification: Specification, shared: SharedDraws) -> pd.DataFrame:
    """The draws of the rows of `effects_table`."""
    shown = _shown(specification)
    values = np.empty((np.count_nonzero(shown), shared.count))
    for batch in shared.batches(with_effects=True) if len(values) else ():
        by_factor = [own.transpose(1, 0, 2).reshape(-1, len(batch)) for own in batch.effects]
        values[:, batch.span] = np.vstack(by_factor)[shown]
    return draws_frame(values, pd.MultiIndex.from_frame(_labels(specification)))


def reliabilities(posterior: Posterior) -> Floats:
    """For each row of `effects_table`, 1 - its posterior variance over the posterior mean of its prior variance."""
    variance = posterior.parameters.variance
    theta = posterior.theta_sample.representatives(SAMPLE_SIZE)
    parts = [np.empty(0)]
    for number, (root, moments) in enumerate(zip(variance.user_roots(theta), posterior.effect_moments(), strict=True)):
        shares = np.ones(len(moments.sd))
        if (among := variance.terms[number].among) is not None:  # an inbred animal varies more
            shares = among.level_variances(variance.among_theta(number, theta))
        prior_variances = np.outer(shares, np.sum(root**2, axis=2).mean(axis=0))
        parts.append(np.maximum(1.0 - moments.sd[: len(shares)] ** 2 / prior_variances, 0.0).T.ravel())
    return np.concatenate(parts)


def group_coefficients(specification: Specification, posterior: Posterior, beta: Floats) -> dict[str, pd.DataFrame]:
    """By factor, each level's coefficients: the fixed effects plus its own. A term that is only random comes first."""
    tables, shown = {}, posterior.parameters.shown
    names, beta = specification.fixed_names[shown], beta[shown]
    theta, weights = posterior.theta_sample
    for block, part in posterior.parameters.variance.family_blocks:
        if isinstance(block, Coefficients) and dict(specification.bound_formula.structure.others)[block.argument].bars:
            names, beta = (
                names + block.names,
                np.append(beta, weights @ block.natural(posterior.parameters.variance.hold(theta)[:, part])),
            )
    for grouping, moments in zip(specification.groupings, posterior.effect_moments(), strict=True):
        extra = [name for name in grouping.columns if name not in names]
        columns = pd.Index([*extra, *names])
        values = np.tile(np.concatenate([np.zeros(len(extra)), beta]), (len(grouping.levels), 1))
        values[:, columns.get_indexer(list(grouping.columns))] += moments.mean[: len(values)]
        tables[grouping.name] = pd.DataFrame(values, grouping.levels.rename(grouping.name), columns, copy=False)
    return tables


def unpooled_effects(posterior: Posterior, design: Design, number: int) -> Floats:
    """Each level's maximum-likelihood effects, (levels, u), with all else at its posterior mean, by Newton's method.

    A level gets NaN if its rows do not determine them, as when its outcomes are all zero.
    """
    from vbglmm.families.kernels import newton_curvatures  # keeps Numba out of `import vbglmm`

    family, grouping = posterior.parameters.family, design.groupings[number]
    rows = family.rows(design.response, auxiliary := posterior.typical_auxiliary())
    per_unit = family.per_unit(auxiliary)  # 0 for a quadratic likelihood, whose steps need no limit
    means = [moments.mean[:, :, None] for moments in posterior.effect_moments()]
    eta = PredictorRows.of(design).predictor(posterior.fixed_marginals().mean[:, None], means)[:, 0]
    # Whitened columns make the tests of rank and of convergence free of units.
    squares = grouping.values.T @ grouping.values / len(eta)
    root = np.linalg.inv(np.linalg.cholesky(squares + np.diag(1e-14 * np.diag(squares) + 1e-300)))
    values, (levels, width) = grouping.values @ root.T, means[number].shape[:2]
    total = sparse.csc_array((np.ones(len(eta)), grouping.codes, np.arange(len(eta) + 1)), shape=(levels, len(eta)))
    products, moved = (values[:, :, None] * values[:, None, :]).reshape(len(eta), -1), np.zeros((levels, width))
    longest, before = np.ones(levels), np.full(levels, -np.inf)
    for _ in range(_NEWTON_STEPS):
        value, slope, curvature = rows.at(eta + rows.shift)[:3]
        information = (total @ (products * newton_curvatures(curvature)[:, None])).reshape(levels, width, width)
        step = np.einsum(
            "lij,lj->li", np.linalg.pinv(information, 1e-10, hermitian=True), total @ (values * slope[:, None])
        )
        size, now = np.linalg.norm(step, axis=1) * per_unit, total @ value
        longest, before = longest * np.where(now < before - 1e-9, 0.5, 1.0), now
        step /= np.maximum(size / longest, 1.0)[:, None]
        moved, eta = moved + step, eta + np.einsum("ni,ni->n", values, step[grouping.codes])
        if size.max() < 1e-4:
            break
    spectrum = np.linalg.eigvalsh(information)
    settled = (size < 1e-2) & (spectrum[:, 0] > 1e-9 * (spectrum[:, -1] + np.median(spectrum[:, -1])))
    settled &= spectrum[:, 0] > 1e-6 * per_unit**2
    return np.where(settled[:, None], means[number][:, :, 0] + moved @ root, np.nan)
