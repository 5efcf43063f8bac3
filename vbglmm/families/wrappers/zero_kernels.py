"""Kernels for zero inflation and hurdles, around any other, whose fields follow their own."""

import functools

from vbglmm._jit.addresses import RowKernel, Rows, Terms, read
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, add_up, if_above, spread
from vbglmm.families.kernels import skip
from vbglmm.families.special import exp, log, log1p


@functools.cache
def inflated(inner: RowKernel) -> RowKernel:
    """w ℓ where y > 0, and w log(1 + exp(ℓ + c)) where not, with the fields w, y and c.

    With ρ the chance that the row is no extra zero, the extras are w ρ, and w ρ times the inner kernel's.
    """

    @subroutine
    def kernel(eta: Lanes, rows: Rows) -> Terms:
        weight, y, own = read(rows, 0), read(rows, 1), inner(eta, skip(rows, 3))
        value, share = own[0], spread(1.0)
        if add_up(if_above(y, 0.0, 0.0, 1.0)) > 0.0:
            odds = value + read(rows, 2)
            above = if_above(odds, 0.0, odds, 0.0)
            small = if_above(odds, -299.0, exp(odds - 2.0 * above), 0.0)  # a floor would meet a huge slope
            value = if_above(y, 0.0, value, above + log1p(small))
            share = if_above(y, 0.0, 1.0, if_above(odds, 0.0, 1.0, small) / (1.0 + small))
        kept = weight * share
        curvature = kept * own[2] - (kept * own[1]) * ((1.0 - share) * own[1])
        return weight * value, kept * own[1], curvature, kept, kept * own[3], kept * own[4]

    return kernel


@functools.cache
def truncated(inner: RowKernel, fields: int) -> RowKernel:
    """w (ℓ(η) - log(1 - p)), where log p = ℓ(η + d) + c at y = 0, with the fields w, d and c.

    The inner kernel's `fields` follow twice, for y and for zero. The extras are w times its first extra at y, and
    w p / (1 - p) times its slope and its first extra at zero.
    """

    @subroutine
    def kernel(eta: Lanes, rows: Rows) -> Terms:
        weight, level, zero = read(rows, 0), read(rows, 2), spread(0.0)
        if not add_up(weight) > 0.0:
            return zero, zero, zero, zero, zero, zero
        own, none = inner(eta, skip(rows, 3)), inner(eta + read(rows, 1), skip(rows, 3 + fields))
        # For a tiny mean the sum has lost its digits, but is then proportional to the mean and so equals its slope.
        loss = -if_above(none[0] + level, 1e-8 * level, none[1], none[0] + level)
        loss = if_above(loss, 1e-300, loss, 1e-300)
        p = if_above(loss, 299.0, 0.0, exp(-loss))
        series = loss * (1.0 - loss * (1 / 2 - loss * (1 / 6 - loss * (1 / 24 - loss * (1 / 120 - loss * (1 / 720))))))
        rest = if_above(loss, 0.02, 1.0 - p, series)
        odds = p / rest
        pull = odds * none[1]
        curvature = own[2] + odds * none[2] - pull * (none[1] + pull)
        return (
            weight * (own[0] - log(rest)),
            weight * (own[1] + pull),
            weight * curvature,
            weight * own[3],
            weight * pull,
            weight * (odds * none[3]),
        )

    return kernel


@functools.cache
def weighted(inner: RowKernel) -> RowKernel:
    """w ℓ, with the field w."""

    @subroutine
    def kernel(eta: Lanes, rows: Rows) -> Terms:
        w, own = read(rows, 0), inner(eta, skip(rows, 1))
        return w * own[0], w * own[1], w * own[2], w * own[3], w * own[4], w * own[5]

    return kernel
