"""Ranges that the distances in the data cannot identify."""

import math
from collections.abc import Iterator

from vbglmm.priors.ranges import LogRange
from vbglmm.review.identification.findings import Cause, Unidentified
from vbglmm.review.predictors import PosteriorMoments

_LOOSE = 0.8  # the posterior SD of a log range, where the default prior's is 1
# Many groups can tell a range that is longer than each of them, and that SD is then under this. A single field with a
# trend leaves it at 0.3 or more.
_TOLD_BY_GROUPS = 0.25
# A range under this share of the usual distance to a neighbour leaves those two a correlation under 0.02.
_SHORT = 0.5


def unidentified_ranges(moments: PosteriorMoments) -> Iterator[Unidentified]:
    """A finding for each range that is shorter than the sites' spacing, longer than their extent, or hardly limited."""
    for place, parameter in enumerate(moments.parameters.variance.elements):
        if not isinstance(transform := parameter.transform, LogRange):
            continue
        estimate = math.exp(moments.theta[place])
        spread = math.sqrt(moments.theta_covariance[place, place])
        if estimate > transform.extent and spread > _TOLD_BY_GROUPS:
            evidence = f"The correlation hardly falls across all of the data, which span {transform.extent:.3g}."
        elif estimate < _SHORT * transform.spacing:
            evidence = f"The correlation is gone between neighbours, which are about {transform.spacing:.3g} apart."
        elif spread > _LOOSE:
            evidence = "The data show too little correlation to say how far it reaches."
        else:
            continue
        yield Unidentified((parameter.name,), Cause.NO_RANGE, (evidence,))
