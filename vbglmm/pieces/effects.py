"""The random effects of pieces: tied to the whole data's q(β), and merged into those of all the groups."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vbglmm._util.arrays import Floats, Integers
from vbglmm.linalg.base import Factorization
from vbglmm.linalg.pattern import Pattern
from vbglmm.posterior import EffectMoments
from vbglmm.posterior.effects import Effects


def with_beta(
    mean: Floats, factorization: Factorization, beta_mean: Floats, beta_precision_root: Floats
) -> tuple[Floats, Factorization]:
    """The Gaussian over α that keeps its q(b | β), and takes another q(β)."""
    shift, span = np.zeros(len(mean)), factorization.pattern.fixed_span
    shift[span] = beta_mean - mean[span]
    return mean + factorization.sample(shift, given_fixed=True), factorization.with_fixed(beta_precision_root)


def merge_effects(pieces: Sequence[Effects], levels: Sequence[Sequence[Integers]]) -> Effects:
    """One `Effects` from pieces that share their support points and their q(β). `levels` is as in `Pattern.join`."""
    pattern, unknowns = Pattern.join([piece.pattern for piece in pieces], levels)
    first, shapes = pieces[0], pattern.shapes
    by_cell = zip(*(piece.factorizations for piece in pieces), strict=True)
    cells, (count, width) = len(first.weights), pattern.lead_shape
    whole = replace(
        first,
        pattern=pattern,
        mean=np.empty((cells, pattern.size)),
        slope=np.empty((pattern.size, first.slope.shape[1])),
        factorizations=tuple(parts[0].join(pattern, parts, unknowns) for parts in by_cell),
        lead_covariance=np.empty((cells, count, width, width)),
        lead_skew=np.empty((cells, count, width)),
        moments=tuple(EffectMoments(*np.empty((3, *shape))) for shape in shapes),
    )
    for piece, own, columns in zip(pieces, levels, unknowns, strict=True):
        whole.mean[:, columns], whole.slope[columns] = piece.mean, piece.slope
        if pattern.lead is not None:
            lead = own[pattern.lead]
            whole.lead_covariance[:, lead], whole.lead_skew[:, lead] = piece.lead_covariance, piece.lead_skew
        for target, source, kept in zip(whole.moments, piece.moments, own, strict=True):
            target.mean[kept], target.sd[kept], target.skewness[kept] = source.mean, source.sd, source.skewness
    return whole
