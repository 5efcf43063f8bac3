"""The random effects of pieces: tied to the whole data's q(β), and merged into those of all the groups."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vbglmm._util.arrays import Floats, Integers
from vbglmm.inference.posterior import EffectMoments, Effects
from vbglmm.linalg.kernels import back_substitute
from vbglmm.linalg.pattern import Pattern


def with_beta(
    pattern: Pattern, mean: Floats, factor: Floats, beta_mean: Floats, beta_factor: Floats
) -> tuple[Floats, Floats]:
    """The mean and the Cholesky factor of a Gaussian over α that keeps its q(b | β), and takes another q(β)."""
    span, values, lower = pattern.fixed_span, factor.copy(), np.tril_indices(len(beta_mean))
    values[pattern.fixed_positions[lower]] = beta_factor[lower]
    shift = np.zeros((pattern.size, 1))
    shift[span, 0] = beta_mean - mean[span]
    back_substitute(pattern.indptr, pattern.indices, values, shift, span.start)
    return mean + shift[:, 0], values


def merge_effects(pieces: Sequence[Effects], levels: Sequence[Sequence[Integers]]) -> Effects:
    """One `Effects` from pieces that share their anchors and their q(β).

    levels[k][f] numbers piece k's levels of factor f among all of them, in rising order. Pieces meet only in β, which
    comes last, so each column of the whole Cholesky factor is a column of one piece's.
    """
    first = pieces[0]
    order, fixed = first.pattern.order, first.pattern.size - first.pattern.fixed_span.start
    shapes = tuple((sum(len(own[f]) for own in levels), width) for f, (_, width) in enumerate(first.pattern.shapes))
    effects = sum(count * width for count, width in shapes)
    indptr = np.zeros(effects + fixed + 1, np.int64)
    spans = Pattern(indptr, np.empty(0, np.int32), effects, order, shapes).spans

    def unknowns(own: Sequence[Integers]) -> Integers:
        parts = (spans[f].start + own[f][:, None] * shapes[f][1] + np.arange(shapes[f][1]) for f in order)
        return np.concatenate([*(part.ravel() for part in parts), effects + np.arange(fixed)])

    for piece, own in zip(pieces, levels, strict=True):
        indptr[unknowns(own) + 1] = np.diff(piece.pattern.indptr)
    np.cumsum(indptr, out=indptr)
    pattern = Pattern(indptr.astype(np.int32), np.empty(indptr[-1], np.int32), effects, order, shapes)
    anchors, (count, width) = len(first.weights), pattern.lead_shape
    whole = replace(
        first,
        pattern=pattern,
        mean=np.empty((anchors, pattern.size)),
        slope=np.empty((pattern.size, first.slope.shape[1])),
        factor=np.empty((anchors, indptr[-1])),
        lead_covariance=np.empty((anchors, count, width, width)),
        lead_skew=np.empty((anchors, count, width)),
        moments=tuple(EffectMoments(*np.empty((3, *shape))) for shape in shapes),
    )
    for piece, own in zip(pieces, levels, strict=True):
        columns, starts = unknowns(own), piece.pattern.indptr
        entries = np.repeat(indptr[columns] - starts[:-1], np.diff(starts)) + np.arange(starts[-1])
        pattern.indices[entries], whole.factor[:, entries] = columns[piece.pattern.indices], piece.factor
        whole.mean[:, columns], whole.slope[columns] = piece.mean, piece.slope
        if order:
            lead = own[order[0]]
            whole.lead_covariance[:, lead], whole.lead_skew[:, lead] = piece.lead_covariance, piece.lead_skew
        for target, source, kept in zip(whole.moments, piece.moments, own, strict=True):
            target.mean[kept], target.sd[kept], target.skewness[kept] = source.mean, source.sd, source.skewness
    return whole
