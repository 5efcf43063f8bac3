"""Finds what the data cannot identify: directions of (β, θ) in which only the prior holds the posterior.

The test has two steps. The posterior's variances say where the prior may be at work, which for most fits is nowhere.
There the likelihood is asked whether it sets any limit: by `separation` for the coefficients of each linear predictor,
by `confounding` for the variances, and by `ranges`. The findings are about the model, and hold for any method.
"""

from vbglmm.formula import Specification
from vbglmm.review.identification.confounding import confounded_variances, swamped_noise
from vbglmm.review.identification.findings import Cause, Unidentified, describe
from vbglmm.review.identification.ranges import unidentified_ranges
from vbglmm.review.identification.separation import separated_coefficients
from vbglmm.review.predictors import Parts, PosteriorMoments

__all__ = ["Cause", "Unidentified", "describe", "find_unidentified"]


def find_unidentified(
    moments: PosteriorMoments, rows: Parts, specification: Specification, count: int, spread: float
) -> list[Unidentified]:
    """For a model with `count` rows, whose response has this `spread` on the scale of the link."""
    exact = [
        *separated_coefficients(moments, rows, specification, spread),
        *confounded_variances(moments, rows, specification, count),
        *unidentified_ranges(moments),
    ]
    named = {name for finding in exact for name in finding.names}
    return [*exact, *(each for each in swamped_noise(moments, specification, count) if named.isdisjoint(each.names))]
