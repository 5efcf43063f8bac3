"""The priors of the fixed effects. s is the response's `spread` and c its `centre`, on the scale of the link."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.matrices import invert_upper, triangular_root
from vbglmm.model.fixed import FixedEffects, WorkingColumns
from vbglmm.model.scales import Moments
from vbglmm.priors.coefficients import given, widened
from vbglmm.priors.distributions import ForCoefficient

SLOPE_SCALE, LEVEL_SCALE = 2.5, 5.0  # prior SDs, in units of s
_IN_SPAN = 1e-8  # the constant's residual from X, which rounding leaves far below this if there is none
# The SD that stands in for `Fixed`, over the default's. A posterior SD is seldom under a ten-thousandth of that, and a
# still narrower prior would leave a factorization too few digits.
_NEGLIGIBLE = 1e-6
_AT_THE_MEANS = " at the mean of every column"


def invariant_prior(
    names: tuple[str, ...],
    columns: WorkingColumns,
    moments: Moments,
    spread: float,
    centre: float,
    named: Mapping[int, ForCoefficient],
    widening: Floats | None,
    level_sd: float,
) -> FixedEffects:
    """The default, which depends on X only through its span.

    On an orthonormal basis it is N(c, level_sd²) along the constant and N(0, (2.5 s)²) across it, or
    N(0, 2.5² (s² + c²)) in every direction if the constant is not in the span. `widening`, (p, k), adds its outer
    product to the covariance of the working β. The coefficients numbered in `named` then take those priors.
    """
    coordinates = moments.coordinates @ columns.to_user
    if (constant := constant_in_span(coordinates, columns.intercept)) is None:
        mean, scales = np.zeros(len(names)), np.full(len(coordinates), SLOPE_SCALE * math.hypot(spread, centre))
    else:
        mean, scales = centre * constant, np.full(len(coordinates), SLOPE_SCALE * spread)
        scales[0] = level_sd
    root = triangular_root(coordinates / scales[:, None])
    if widening is not None:
        root = widened(root, widening)
    mean, root = _given_named(mean, root, columns, named)

    loadings = columns.to_user @ invert_upper(root)
    means, sds = columns.to_user @ mean, np.linalg.norm(loadings, axis=1)
    means[np.abs(means) < 1e-9 * sds] = 0.0
    suffix = ", jointly with the others" if len(names) - (columns.intercept is not None) > 1 else ""
    texts = [f"Normal({own:.4g}, {sd:.4g}){suffix}" for own, sd in zip(means, sds, strict=True)]
    if columns.intercept is not None:
        level = coordinates[0] @ mean, np.linalg.norm(coordinates[0] @ invert_upper(root))
        texts[columns.intercept] = f"Normal({level[0]:.4g}, {level[1]:.4g}){_AT_THE_MEANS * (len(names) > 1)}"
    return _with_named(FixedEffects(names, columns, mean, root, tuple(texts)), named)


def _given_named(
    mean: Floats, root: Floats, columns: WorkingColumns, named: Mapping[int, ForCoefficient]
) -> tuple[Floats, Floats]:
    """The mean and the root of a prior in which the coefficients that are `named` have those priors instead."""
    if not named:
        return mean, root
    rows = columns.to_user[list(named)]
    default_sds = np.linalg.norm(rows @ invert_upper(root), axis=1)
    normals = [prior._as_normal(_NEGLIGIBLE * sd) for prior, sd in zip(named.values(), default_sds, strict=True)]
    return given(mean, root, rows, normals)


def with_named_priors(default: FixedEffects, named: Mapping[int, ForCoefficient]) -> FixedEffects:
    """Fixed effects that have their default prior, with the user's for those that are `named`."""
    mean, root = _given_named(default.prior_centre, default.prior_root, default.columns, named)
    return _with_named(replace(default, prior_centre=mean, prior_root=root), named)


def _with_named(fixed: FixedEffects, named: Mapping[int, ForCoefficient]) -> FixedEffects:
    """The fixed effects with a record of the priors that the user gave."""
    texts = (repr(named[place]) if place in named else text for place, text in enumerate(fixed.prior_texts))
    return replace(fixed, prior_texts=tuple(texts), named=dict(named)) if named else fixed


def constant_in_span(coordinates: Floats, intercept: int | None) -> Floats | None:
    """The working β at which Xβ is 1 in every row, if there is one."""
    size = coordinates.shape[1]
    if intercept is not None:
        return np.eye(1, size, intercept)[0]
    root = triangular_root(np.column_stack([coordinates, np.eye(len(coordinates), 1)]))
    return invert_upper(root[:size, :size]) @ root[:size, size] if root[size, size] < _IN_SPAN else None


def by_column_prior(
    names: tuple[str, ...],
    columns: WorkingColumns,
    moments: Moments,
    spread: float,
    centre: float,
    named: Mapping[int, ForCoefficient],
    variance: float | None,
    level_sd: float,
) -> FixedEffects:
    """Independent priors, scaled by each column's own spread, or all N(0, variance)."""
    mean, origin = np.zeros((2, len(names)))
    if variance is not None:
        sd = np.full(len(names), math.sqrt(variance))
    elif columns.intercept is None:
        sd = SLOPE_SCALE * math.hypot(spread, centre) / moments.rms
    else:
        sd = SLOPE_SCALE * spread / moments.sd
        mean[columns.intercept], sd[columns.intercept] = centre, level_sd
        if columns.intercept not in named:
            origin = np.where(np.arange(len(names)) == columns.intercept, 0.0, moments.mean)
    for position, prior in named.items():
        normal = prior._as_normal(_NEGLIGIBLE * sd[position])
        mean[position], sd[position] = normal.mean, normal.sd
    return _with_named(independent_prior(names, columns, mean, sd, origin), named)


def independent_prior(
    names: tuple[str, ...], columns: WorkingColumns, mean: Floats, sd: Floats, origin: Floats
) -> FixedEffects:
    """N(mean, sd²) for each of the user's coefficients, with the intercept's taken where the columns equal `origin`."""
    texts = [f"Normal({own:.4g}, {spread:.4g})" for own, spread in zip(mean, sd, strict=True)]
    if columns.intercept is not None and origin.any():
        texts[columns.intercept] += _AT_THE_MEANS
    root = triangular_root(columns.moved(origin) @ columns.to_user / sd[:, None])
    return FixedEffects(names, columns, columns.to_working @ columns.moved(-origin) @ mean, root, tuple(texts))
