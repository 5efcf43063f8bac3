"""Says when the part of `structured` that stays Gaussian is likely to matter."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.errors import warn
from vbglmm.inference.conditional.iterated import MAX_FREE_EFFECTS
from vbglmm.inference.conditional.prior import hyperparameters_at
from vbglmm.inference.posterior import Effects, PopulationPosterior, Posterior
from vbglmm.inference.theta.peaks import SEPARATE_PEAKS
from vbglmm.model import Model

_BIAS = 0.04  # tools/fit_quadrature.py measures about this for binary data, and about twice this for counts
# An SD's relative error under expectation propagation for each unit of its levels' posterior variance, as measured
# against free-form groups; the part of that for a level with one row; and the most that was seen.
_PROPAGATED, _LONE_ROW, _MOST_LOST = 0.03, 0.25, 0.08
_HUGE = 20.0  # times the typical SD. A group's likelihood is then a step, far narrower than its nodes are apart
_UNRESOLVED = 4.0  # times the SD of a binary row's latent noise, which then makes up a seventeenth of the variance
_NOTICEABLE = 0.3  # posterior SDs, which take a 95% interval's coverage down to 94%
_SMOOTHING = 0.35  # averaging the logistic curve over N(0, v) stretches it by about √(1 + 0.35 v)


def shrinkage(model: Model, population: PopulationPosterior, effects: Effects) -> Counter[str]:
    """How far Gaussian effects pull each of their SDs down, in posterior SDs. It adds up over pieces.

    Only the lead factor is free-form. A level of another, whose posterior has SD s on the scale of η and owes a share h
    of its precision to the data, lowers the slope of log q in its log SD by about _BIAS (s h)².
    """
    parameters, pattern = model.parameters, effects.pattern
    sharpness = parameters.family.sharpness(
        parameters.variance.auxiliary_values(population.theta_moments()[0][None])[:, 0]
    )
    cell = effects.central
    precisions = hyperparameters_at(parameters.variance, effects.support.theta[cell][None])[0].precisions
    spread = np.sqrt(population.theta_moments()[1].diagonal())
    if parameters.variance.has_related_levels:
        return _propagated_shrinkage(model, effects, sharpness * parameters.family.support.is_discrete, spread)
    shifts: dict[str, Any] = Counter()
    for number, places in enumerate(parameters.variance.sd_places):
        is_lead = number == pattern.lead
        is_free = is_lead and pattern.lead_shape[1] <= MAX_FREE_EFFECTS
        if not sharpness or is_free or parameters.variance.terms[number].is_smooth:
            continue
        variances = effects.factorizations[cell].scales[pattern.spans[number]].reshape(pattern.shapes[number]) ** -2.0
        shares = np.clip(1.0 - variances * precisions[number].diagonal(), 0.0, 1.0)
        squares = variances @ np.mean(model.working_values(number) ** 2, axis=0)
        if not is_lead and pattern.lead is not None:  # the lead effects smooth the likelihood that the others see
            squares /= 1.0 + _SMOOTHING * sharpness**2 / precisions[pattern.lead][0, 0]
        slopes = _BIAS * sharpness**2 * squares @ shares**2
        for place, slope in zip(places, slopes, strict=True):
            shifts[parameters.variance.names[place]] += slope * spread[place] * (place not in parameters.variance.known)
    return Counter(shifts)


def _propagated_shrinkage(model: Model, effects: Effects, sharpness: float, spread: Floats) -> Counter[str]:
    """The far smaller pull under expectation propagation, which is exact for one row and errs where rows are alike."""
    variance, shifts = model.parameters.variance, dict[str, Any]()
    for factor, term, places, own in zip(
        model.factors, variance.terms, variance.sd_places, effects.moments, strict=True
    ):
        rows = np.bincount(factor.codes, minlength=factor.levels)
        shares = np.where(rows > 1, 1.0, _LONE_ROW * rows) / np.count_nonzero(rows)
        squares = shares @ own.sd**2 * np.mean(factor.values**2, axis=0)
        for place, square in zip(places, squares, strict=True) if not term.is_smooth else ():
            if place not in variance.known:
                shifts[variance.names[place]] = min(_PROPAGATED * sharpness**2 * square, _MOST_LOST) / spread[place]
    return Counter(shifts)


def add_caveats(posterior: Posterior, shifts: Counter[str]) -> Posterior:
    """Put the largest `shrinkage` in the diagnostics, and note whatever a reader of the estimates should know."""
    largest, notes = float(max(shifts.values(), default=0.0)), posterior.notes
    if names := [name for name, shift in shifts.items() if shift > _NOTICEABLE]:
        notes += (
            f"{', '.join(names)} may be too low, by very roughly {largest:.1f} posterior SDs. "
            "Those effects are approximated as Gaussian, and each rests on little data. fit.mcmc() is exact.",
        )
        warn(notes[-1])
    notes += (*_huge_sd_notes(posterior), *_unresolved_notes(posterior))
    if SEPARATE_PEAKS in notes:
        warn(SEPARATE_PEAKS)
    return replace(posterior, notes=notes, diagnostics=posterior.diagnostics | {"sd_shrinkage": largest})


def _huge_sd_notes(posterior: Posterior) -> Iterator[str]:
    """Binary outcomes that hardly vary within groups put the SD where no quadrature rule can follow."""
    parameters, population = posterior.parameters, posterior.population
    support = parameters.family.support
    for block, part in parameters.variance.parts if support.has_trials or support.is_ordered else ():
        working = block.root((population.weights @ population.theta)[None, part])[0]
        if np.linalg.norm(working[0]) > _HUGE * block.typical_sd[0]:
            note = (
                f"{block.names[block.sd_places[0]]} is huge, as nearly every group has just one outcome. Its upper "
                "end is unreliable. If the outcome belongs to the group and not to its rows, keep one row a group."
            )
            warn(note)
            yield note


def _unresolved_notes(posterior: Posterior) -> Iterator[str]:
    """Binary rows with a level each tell its SD only through the related levels, and large SDs all look alike."""
    family, variance, population = posterior.parameters.family, posterior.parameters.variance, posterior.population
    if not (family.support.is_discrete and (noise := family.link.latent_variance) and variance.has_related_levels):
        return
    roots = variance.user_roots(population.representatives(200))
    for term, root in zip(variance.terms, roots, strict=True):
        if term.among is not None and np.quantile(root[:, 0, 0], 0.975) > _UNRESOLVED * noise**0.5:
            note = (
                f"The data hardly limit {term.within[0].names[0]} from above, and the fixed effects grow with it. Its "
                "upper end rests on its prior, and is approximate. Give it a prior of your own, or check fit.mcmc()."
            )
            warn(note)
            yield note
