"""Names the priors that conflict with the data.

A fit cannot show this by itself: under a tight prior, another parameter quietly takes up what the data say. So where a
chosen prior shapes the posterior, the model is fitted again under the defaults, and that fit stands for the data.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm._util.differences import differentiate
from vbglmm.covariance import Covariance
from vbglmm.posterior import Posterior
from vbglmm.priors import Priors
from vbglmm.priors.parameter import Parameter
from vbglmm.review.predictors import PosteriorMoments

_INFLUENTIAL = 0.3  # posterior SDs. A prior that moves an estimate less is not worth a second fit
_RARE = 0.003  # the prior's chance of a value as extreme as the data's, which is three normal SDs
_MOVED = 0.5  # in SDs of the posterior under the defaults. A smaller move changes no conclusion
_POINTS = 200  # of the sample of θ: plenty for an average that is only compared with a threshold


def influence(posterior: Posterior) -> Floats:
    """For each parameter, its posterior SD times the root mean square slope of its log prior.

    That is 1 where the prior is all that is known, and otherwise about how many SDs the prior moves the estimate.
    """
    fixed, variance = posterior.parameters.fixed, posterior.parameters.variance
    mean, sd = _fixed_moments(posterior)
    on_fixed = sd * np.hypot(sd, mean - fixed.prior_mean) / fixed.prior_sd**2
    if not variance.names:
        return on_fixed
    theta = posterior.theta_sample.representatives(_POINTS)
    slopes = differentiate(variance.log_prior, theta)
    return np.concatenate([on_fixed, theta.std(axis=0) * np.sqrt(np.mean(slopes**2, axis=0))])


def is_shaped_by(priors: Priors, posterior: Posterior) -> bool:
    """Whether a prior other than the default has enough influence to hide a conflict."""
    parameters = posterior.parameters
    chosen = np.array([name in priors.overrides and name not in parameters.variance.held for name in parameters.names])
    chosen[: len(parameters.fixed.names)] |= priors.is_by_column
    chosen[list(parameters.fixed.held)] = False
    for block, part in parameters.variance.parts:
        if block.has_distant_priors:
            return True
        chosen[len(parameters.fixed.names) :][part] |= priors.tau is not None
    return bool(chosen.any() and (influence(posterior)[chosen] > _INFLUENTIAL).any())


def conflicts_with(reference: Posterior, posterior: Posterior) -> list[str]:
    """A sentence on the parameters whose `reference` values are rare under the priors of `posterior`, which differs."""
    parameters = posterior.parameters
    fixed, variance = parameters.fixed, parameters.variance
    (mean, sd), own = _fixed_moments(reference), _fixed_moments(posterior)[0]
    natural, own_natural = (
        each.parameters.variance.natural(each.theta_sample.representatives(_POINTS)) for each in (reference, posterior)
    )
    low, middle, high = np.quantile(natural, [0.16, 0.5, 0.84], axis=0)
    below = np.append(
        special.ndtr((mean - fixed.prior_mean) / np.hypot(sd, fixed.prior_sd)),
        variance.prior_probabilities(natural).mean(axis=0),
    )
    for place, prior in fixed.heavy_tailed.items():
        below[place] = replace(prior, scale=math.hypot(sd[place], prior.scale))._distribution(mean[place])
    below[list(fixed.held)] = 0.5
    below[: parameters.shown.start] = 0.5  # an ordinal intercept is not a parameter that users see
    for block, part in variance.parts:
        if not block.has_priors_as_reported:  # then they are the defaults, which both fits have
            below[len(mean) :][part] = 0.5
    mean, sd, own = np.append(mean, middle), np.append(sd, (high - low) / 2), np.append(own, np.median(own_natural, 0))
    # The paper's prior finds every ordinary variance rare, though it is too flat there to matter.
    matters = (np.abs(own - mean) > _MOVED * sd) | (np.arange(len(mean)) < len(fixed.names))
    flagged = np.flatnonzero((np.minimum(below, 1.0 - below) < _RARE / 2) & matters)
    if not len(flagged):
        return []
    listed = [
        f"{parameters.names[k]} (estimate {own[k]:.3g}, against {mean[k]:.3g} ± {sd[k]:.2g})" for k in flagged[:6]
    ]
    more = f" and {len(flagged) - 6} more" * (len(flagged) > 6)
    return [
        f"The prior conflicts with the data for {', '.join(listed)}{more}. The second figures are those under the "
        "default priors. Check the prior's centre and its units."
    ]


class StrainedSd(NamedTuple):
    """The SD of a `column` of a `block`, the `size` of that effect in the data, and whether its prior may move it."""

    block: Covariance
    parameter: Parameter
    column: str
    size: float
    is_felt: bool


def is_rare(sd: Parameter, size: float) -> bool:
    """Whether an SD's own prior all but rules out values of this size or more."""
    return sd.prior is not None and bool(sd.prior_probability(np.array(size)) > 1.0 - _RARE)


def strained_sds(priors: Priors, moments: PosteriorMoments, widened: bool) -> Iterator[StrainedSd]:
    """Each SD whose default prior is on too small a scale.

    That can be hidden for slopes on a covariate so skewed that the prior of β was `widened`: their SD then collapses.
    """
    fixed, variance = moments.parameters.fixed, moments.parameters.variance
    slopes = dict(zip(fixed.names, np.abs(fixed.to_user @ moments.beta), strict=True)) if widened else {}
    for block, part in variance.parts if priors.tau is None else ():
        for place, column in dict(zip(block.sd_places, block.columns, strict=True)).items():
            parameter, position = block.parameters[place], part.start + place
            own = math.exp(moments.theta[position])
            slope = slopes.get(column, 0.0) if column != "Intercept" and block.has_priors_as_reported else 0.0
            size = max(own, slope)
            if parameter.name in priors.overrides or size <= block.typical_sd[place] or not is_rare(parameter, size):
                continue
            # Far out, the half-t's log density falls by 3 for each unit of a log SD.
            is_moved = 3.0 * math.sqrt(moments.theta_covariance[position, position]) > _MOVED
            yield StrainedSd(block, parameter, column, float(size), is_moved or is_rare(parameter, slope))


def default_conflicts(priors: Priors, moments: PosteriorMoments, widened: bool) -> Iterator[str]:
    """A sentence on each of the `strained_sds` that its prior may move."""
    for _, parameter, _, size, is_felt in strained_sds(priors, moments, widened):
        if is_felt:
            yield (
                f"The default prior of {parameter.name}, {parameter.prior!r}, conflicts with data in which that effect "
                f"is as large as {size:.2g}, and may pull its SD down. Give it a prior of your own."
            )


def _fixed_moments(posterior: Posterior) -> tuple[Floats, Floats]:
    """The mean and SD of the user's β."""
    to_user, (mean, covariance) = posterior.parameters.fixed.to_user, posterior.working_beta_moments()
    return to_user @ mean, np.sqrt(np.abs(np.einsum("ij,ij->i", to_user @ covariance, to_user)))
