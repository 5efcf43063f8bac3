"""Variance parameters that can change together, and leave the rows' covariance as it was.

Each parameter of a term, or of the noise, changes the covariance of the rows by some n x n matrix M. The data cannot
identify a combination whose matrices add up to zero, or to something that the fixed effects absorb. The matrices are
never formed: a combination of them vanishes if it does on a few random vectors.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from vbglmm._util.arrays import Floats, totals_by
from vbglmm._util.matrices import weighted_gram
from vbglmm.covariance import Series
from vbglmm.families import Family
from vbglmm.families.wrappers.arguments import has_scale
from vbglmm.families.wrappers.correlated import RESIDUAL
from vbglmm.families.wrappers.modelled import DISPERSION
from vbglmm.formula import Specification
from vbglmm.model import Model
from vbglmm.review.identification.findings import Cause, Unidentified
from vbglmm.review.predictors import Parts, PosteriorMoments

# Posterior SDs of θ. Along a ridge, the log of an SD has one of about 0.9, and a correlation's z of over 0.5. The noise
# has a lower limit, since any ten rows that did tell its scale would bring it below that.
_LOOSE_TERM, _LOOSE_NOISE = 0.4, 0.25
_VANISHING = 1e-9  # a combination's squared size, with each of its matrices at unit size
_INVOLVED = 1e-3  # the least weight of a parameter in such combinations
# An SD is out of the data's reach if its interval ends above this many SDs of the latent noise. The noise is then
# under a seventh of the variance, and the rows look the same at any larger SD.
_SWAMPING = 2.5
_FEWEST_EFFECTS = 0.5  # for each row. A term with fewer has rows that share an effect, and so tell it from the noise
_LATENT = ""  # names the noise of binary and ordinal rows, which has no parameter


def confounded_variances(
    moments: PosteriorMoments, rows: Parts, specification: Specification, count: int
) -> Iterator[Unidentified]:
    """A finding for each term that has such parameters, and for `dispersion=`. There are `count` rows."""
    variance, fixed = moments.parameters.variance, len(moments.beta)
    sds = dict(zip(variance.names, np.sqrt(moments.theta_covariance.diagonal()).tolist(), strict=True))
    noise = _noise_names(moments)
    has_errors = RESIDUAL in moments.parameters.family.arguments
    is_noise_loose = any(sds.get(name, 0.0) > _LOOSE_NOISE for name in noise)
    for number, (term, part) in enumerate(zip(variance.terms, variance.term_parts, strict=True)):
        levels = len(specification.groupings[number].levels)  # none if they are too many to gather
        is_loose = is_noise_loose or any(sds[name] > _LOOSE_TERM for name in variance.names[part])
        if term.among is not None:
            is_suspect = is_loose and term.among.patterns() is not None
        else:
            # A lone effect can be mistaken only for the errors, or for as many fixed effects as it has levels.
            is_suspect = levels * term.width >= count or (
                is_loose and (term.width > 1 or levels <= fixed or has_errors)
            )
        if term.is_smooth or not is_suspect:
            continue
        involved = _involved(moments, rows, number, (*variance.names[part], *noise))
        if not set(involved) <= set(noise):
            yield _finding(moments, number, involved, noise)
    if DISPERSION in moments.predictors and is_noise_loose and (involved := _involved_scales(moments, rows, noise)):
        evidence = "Some rows have a fixed effect each, and so no residual that could tell their scale."
        yield Unidentified(tuple(involved), Cause.REDUNDANT, (evidence,))


def swamped_noise(moments: PosteriorMoments, specification: Specification, count: int) -> Iterator[Unidentified]:
    """A finding for each term that has about an effect a row, and may be far larger than a latent noise.

    The data then identify only the ratios of the fixed effects to its SD, however well they tell its correlations.
    """
    family, variance = moments.parameters.family, moments.parameters.variance
    if not _has_latent_noise(family) or family.link.latent_variance is None:
        return
    spreads = np.sqrt(moments.theta_covariance.diagonal())
    upper_roots = variance.user_roots((moments.theta + 2.0 * spreads * variance.is_logarithm)[None])
    for number, (term, places) in enumerate(zip(variance.terms, variance.sd_places, strict=True)):
        has_many_effects = len(specification.groupings[number].levels) >= _FEWEST_EFFECTS * count
        if term.width > 1 or not has_many_effects or places[0] in variance.known:
            continue
        is_swamping = upper_roots[number][0, 0, 0] > _SWAMPING * family.link.latent_variance**0.5
        if is_swamping and spreads[places[0]] > _LOOSE_NOISE:
            evidence = f"{term.name!r} has about one row for each of its effects, which may swamp the rows' own noise."
            yield Unidentified((variance.names[places[0]],), Cause.NO_SCALE, (evidence,))


def _involved(moments: PosteriorMoments, rows: Parts, number: int | None, names: tuple[str, ...]) -> list[str]:
    """Those in a combination that vanishes, among the parameters of term `number`, if any, and then of the noise."""
    free = [place for place, name in enumerate(names) if name not in moments.parameters.variance.held]
    grams = rows.total(partial(_grams, number, free, moments.theta))
    return [names[free[place]] for place in _vanishing(grams, len(moments.beta))]


def _involved_scales(moments: PosteriorMoments, rows: Parts, noise: tuple[str, ...]) -> list[str]:
    """The coefficients of `dispersion=` in a combination of the noise's own parameters that vanishes."""
    return [name for name in _involved(moments, rows, None, noise) if name in moments.predictors[DISPERSION].names]


def _noise_names(moments: PosteriorMoments) -> tuple[str, ...]:
    """The parameters of the noise that each row has to itself, or that `residual=` gives it."""
    family = moments.parameters.family
    if RESIDUAL in family.arguments:
        return tuple(parameter.name for parameter in moments.parameters.variance.auxiliary)
    if DISPERSION in moments.predictors:
        return moments.predictors[DISPERSION].names
    if has_scale(family.plain):
        return (moments.parameters.variance.auxiliary[0].name,)
    return (_LATENT,) if _has_latent_noise(family) else ()


def _has_latent_noise(family: Family) -> bool:
    return family.support.has_trials or family.support.is_ordered


def _term_products(model: Model, number: int, vector: Floats) -> Iterator[Floats]:
    """M @ vector, (n,), for each of a term's parameters."""
    factor, term = model.factors[number], model.parameters.variance.terms[number]
    values = model.working_values(number)
    sums = np.column_stack([totals_by(factor.codes, column * vector, factor.levels) for column in values.T])
    patterns = None if term.among is None else term.among.patterns()
    # The two patterns of a series are its two parameters, and its block has just one change.
    for by_level in [sums] if patterns is None else [pattern @ sums for pattern in patterns]:
        by_row = by_level[factor.codes]
        for block in term.within:
            for change in block.changes():
                yield np.einsum("ni,ni->n", values[:, block.span] @ change, by_row[:, block.span])


def _noise_variances(model: Model) -> Floats:
    """The diagonal of M for each of `_noise_names`, (n, k)."""
    family, response = model.parameters.family, model.response
    if DISPERSION in response.columns:
        variances = response.columns[DISPERSION][:, :-1]
    elif has_scale(family.plain):
        variances = np.ones((model.rows, 1))
    elif not _has_latent_noise(family):
        variances = np.empty((model.rows, 0))
    else:  # several trials show how much of their variance is their own
        variances = (np.ones(model.rows) * response.size * response.weight <= 1.0)[:, None].astype(float)
    return variances / np.reshape(response.weight, (-1, 1)) if family.weights_are_precisions else variances


def _noise_products(model: Model, theta: Floats, vectors: Floats) -> list[Floats]:
    """For each vector v, M @ v for each of `_noise_names`, (n, k). For correlated errors, M depends on θ, (d,)."""
    if model.errors is None:
        variances = _noise_variances(model)
        return [variances * vector[:, None] for vector in vectors]
    return model.errors.covariance_slopes(theta, vectors)


def _grams(number: int | None, free: list[int], theta: Floats, model: Model) -> Floats:
    """For each of a few random vectors v, the Gram matrix of X's columns and of the `free` parameters' M @ v."""
    fixed = model.parameters.fixed.columns.matrix(model.X)
    of_fixed, grams = weighted_gram(fixed, np.ones(model.rows)), []
    # With u + 1 vectors, even a single level shows all of a u x u change.
    width = 1 if number is None else model.factors[number].width
    vectors = np.random.default_rng(0).normal(size=(width + 1, model.rows))
    for vector, of_noise in zip(vectors, _noise_products(model, theta, vectors), strict=True):
        of_term = () if number is None else _term_products(model, number, vector)
        products = np.column_stack([*of_term, of_noise])[:, free]
        crossed = fixed.T @ products
        grams.append(np.block([[of_fixed, crossed], [crossed.T, products.T @ products]]))
    return np.array(grams)


def _vanishing(grams: Floats, fixed: int) -> list[int]:
    """The parameters in any combination that vanishes once the first `fixed` columns are projected out."""
    sizes = np.sqrt(np.einsum("kii->i", grams))
    sizes[sizes == 0.0] = 1.0
    grams = grams / sizes / sizes[:, None]
    explained = grams[:, fixed:, :fixed] @ np.linalg.solve(grams[:, :fixed, :fixed], grams[:, :fixed, fixed:])
    squares, combinations = np.linalg.eigh((grams[:, fixed:, fixed:] - explained).sum(axis=0))
    weights = np.linalg.norm(combinations[:, squares < _VANISHING], axis=1)
    return np.flatnonzero(weights > _INVOLVED).tolist()


def _finding(moments: PosteriorMoments, number: int, involved: list[str], noise: tuple[str, ...]) -> Unidentified:
    variance = moments.parameters.variance
    term = variance.terms[number]
    # A block's correlations change with its SDs, and its working effects may mix the user's.
    blocks = (block for block in term.within if not set(block.names).isdisjoint(involved))
    names = dict.fromkeys(
        [*(name for block in blocks for name in block.names), *(one.name for one in term.among_parameters), *involved]
    )
    reported = tuple(name for name in names if name != _LATENT and name not in variance.held)
    if not set(noise).isdisjoint(involved):
        family = moments.parameters.family
        evidence = (
            f"{term.name!r} has one row for each of its effects, so they cannot be told from the rows' own noise."
        )
        if RESIDUAL in family.arguments:
            evidence = f"The covariance of residual= can do all that the effects of {term.name!r} do."
        elif family.plain.is_quadratic and (term.width > 1 or isinstance(term.among, Series)):
            example = "us(visit | id)" if term.among is None else "ar1(time | id)"
            evidence += f' To correlate the errors themselves, use residual="{example}" in its place.'
        return Unidentified(reported, Cause.LIKE_NOISE, (evidence,))
    evidence = f"The fixed effects already include the effects of {term.name!r}."
    if term.width > 1:
        evidence = (
            f"Some effects of {term.name!r} belong to a covariate that does not vary within its groups, or are "
            "fixed effects too."
        )
    return Unidentified(reported, Cause.REDUNDANT, (evidence,))
