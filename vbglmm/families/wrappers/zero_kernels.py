"""Compiled code for zero inflation, truncation and hurdles, around that of any other family.

The inner family's data, fields and extras follow the wrapper's own. Its predictors come first, and the last is the
logit of the probability π of a zero.
"""

import functools

from vbglmm._jit.addresses import RowKernel, Rows, Terms, read, write
from vbglmm._jit.compiling import subroutine
from vbglmm._jit.lanes import Lanes, add_up, if_above, spread
from vbglmm.families.compiled import ParameterSteps
from vbglmm.families.kernels import skip
from vbglmm.families.special import complement, exp, log, log1p, softplus


@functools.cache
def inflated(inner: RowKernel) -> RowKernel:
    """w ℓ where y > 0, and w log(1 + exp(ℓ + c)) where not, with the fields w, whether y > 0, and c.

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
def inflated_steps(inner: ParameterSteps, count: int) -> ParameterSteps:
    """The steps for `inflated`, around those of a family with `count` predictors.

    The data say whether y > 0, and give the inner family's fixed constant where it is not.
    """
    prepare_inner, chain_inner = inner.prepare, inner.chain

    @subroutine
    def prepare(data: Rows, predictors: Rows, fields: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
        shift, constant = prepare_inner(skip(data, 2), predictors, skip(fields, 3), gradient)
        is_positive = read(data, 0)
        logit = read(predictors, count)
        loss, chance = softplus(logit)
        write(fields, 0, spread(1.0))
        write(fields, 1, is_positive)
        write(fields, 2, read(data, 1) + constant - logit)
        write(gradient, count, 1.0 - chance)
        return shift, if_above(is_positive, 0.0, constant, logit) - loss

    @subroutine
    def chain(data: Rows, predictors: Rows, slope: Lanes, extras: Rows, gradient: Rows) -> None:
        chain_inner(skip(data, 2), predictors, slope, skip(extras, 1), gradient)
        write(gradient, count, -read(extras, 0))

    return ParameterSteps(prepare, chain, fields=3 + inner.fields, extras=1 + inner.extras)


@functools.cache
def truncated(inner: RowKernel, fields: int) -> RowKernel:
    """w (ℓ(η) - log(1 - p)), where log p = ℓ(η + d) + c at y = 0, with the fields w, d and c.

    The inner kernel's `fields` follow twice, for y and for zero. The extras are the inner kernel's first two.
    """

    @subroutine
    def kernel(eta: Lanes, rows: Rows) -> Terms:
        weight, level = read(rows, 0), read(rows, 2)
        own = inner(eta, skip(rows, 3))
        none = inner(eta + read(rows, 1), skip(rows, 3 + fields))
        # For a tiny mean the sum has lost its digits, but is then proportional to the mean and so equals its slope.
        loss = -if_above(none[0] + level, 1e-8 * level, none[1], none[0] + level)
        loss = if_above(loss, 1e-300, loss, 1e-300)
        p = if_above(loss, 299.0, 0.0, exp(-loss))
        rest = complement(loss, p)
        odds = p / rest
        pull = odds * none[1]
        curvature = own[2] + odds * none[2] - pull * (none[1] + pull)
        return (
            weight * (own[0] - log(rest)),
            weight * (own[1] + pull),
            weight * curvature,
            weight * (own[3] + odds * none[3]),
            weight * (own[4] + odds * none[4]),
            spread(0.0),
        )

    return kernel


@functools.cache
def truncated_steps(inner: ParameterSteps, data_count: int) -> ParameterSteps:
    """The steps for `truncated`. The data are its first three fields, then the inner family's for y and for 0."""
    prepare_inner, chain_inner = inner.prepare, inner.chain
    field_count = inner.fields

    @subroutine
    def prepare(data: Rows, predictors: Rows, fields: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
        _, at_zero = prepare_inner(skip(data, 3 + data_count), predictors, skip(fields, 3 + field_count), gradient)
        write(fields, 0, read(data, 0))
        write(fields, 1, read(data, 1))
        write(fields, 2, read(data, 2) + at_zero)
        return prepare_inner(skip(data, 3), predictors, skip(fields, 3), gradient)

    @subroutine
    def chain(data: Rows, predictors: Rows, slope: Lanes, extras: Rows, gradient: Rows) -> None:
        chain_inner(skip(data, 3), predictors, slope, extras, gradient)

    return ParameterSteps(prepare, chain, fields=3 + 2 * field_count, extras=inner.extras)


@functools.cache
def weighted(inner: RowKernel) -> RowKernel:
    """w ℓ, with the field w, which is zero for the rows that do not pass a hurdle."""

    @subroutine
    def kernel(eta: Lanes, rows: Rows) -> Terms:
        w, zero = read(rows, 0), spread(0.0)
        if not add_up(w) > 0.0:
            return zero, zero, zero, zero, zero, zero
        own = inner(eta, skip(rows, 1))
        return w * own[0], w * own[1], w * own[2], w * own[3], w * own[4], w * own[5]

    return kernel


@functools.cache
def hurdle_steps(inner: ParameterSteps, count: int) -> ParameterSteps:
    """The steps for `weighted`, around those of a family with `count` predictors. The datum says whether y > 0."""
    prepare_inner, chain_inner = inner.prepare, inner.chain

    @subroutine
    def prepare(data: Rows, predictors: Rows, fields: Rows, gradient: Rows) -> tuple[Lanes, Lanes]:
        shift, constant = prepare_inner(skip(data, 1), predictors, skip(fields, 1), gradient)
        is_positive = read(data, 0)
        logit = read(predictors, count)
        loss, chance = softplus(logit)
        write(fields, 0, is_positive)
        for predictor in range(count):
            write(gradient, predictor, is_positive * read(gradient, predictor))
        write(gradient, count, (1.0 - is_positive) - chance)
        return shift, if_above(is_positive, 0.0, constant, logit) - loss

    @subroutine
    def chain(data: Rows, predictors: Rows, slope: Lanes, extras: Rows, gradient: Rows) -> None:
        chain_inner(skip(data, 1), predictors, slope, extras, gradient)

    return ParameterSteps(prepare, chain, fields=1 + inner.fields, extras=inner.extras)
