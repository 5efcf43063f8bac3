"""Sorts the rows into a few groups, within each of which the likelihood's shape in η changes alike with θ."""

from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Booleans, Floats, Integers
from vbglmm.model import Model
from vbglmm.sampler.latent import variance_left

_THETA_PROBE = 0.125  # a step in θ that changes a precision by far more than its rounding error, and yet is local
_SHARPENING = 20.0  # the rise in log precision at which noise counts as gone. A beta's 1 + κ is then κ to nine digits
_MOST_GROUPS = 8  # each costs a gradient about as much as twenty rows do
_BLUNT_GROUPS = 3  # rows that say little, some and much. The last lose most when a dispersion grows


class RowGroups(NamedTuple):
    """The rows' groups, numbered from 0 to g - 1.

    A row is *sharp* if its likelihood closes in on one η as the noise vanishes, as that of an observed time does.
    Censored rows, counts and a hurdle's zeros are *blunt*: they say only so much, however small the noise.

    Attributes:
        codes: Each row's group, (n,).
        is_sharp: Whether a group's rows are sharp, (g,).
        powers: κ, (g, d), such that a group's curvature goes about as exp(κ · θ). For a log sigma it is -2.
        flattening: For binary or ordinal rows, a group's mean `variance_left`, (g,).
        peaks: The η on which each sharp row closes in, and 0 for blunt ones, (n,).
    """

    codes: Integers
    is_sharp: Booleans
    powers: Floats
    flattening: Floats
    peaks: Floats


def one_group(model: Model, theta: Floats, *, is_latent: bool) -> RowGroups:
    """All the rows as one blunt group, with their mean powers about a whole θ, (d,)."""
    _, powers = _sharp_rows(model, theta)
    return _collect(model, np.zeros(model.rows, np.intp), np.zeros(model.rows, bool), powers, is_latent)


def group_rows(model: Model, theta: Floats, curvature: Floats, *, is_latent: bool) -> RowGroups:
    """Group the sharp rows by their powers about a whole θ, (d,), and the blunt ones by their `curvature`, (n,).

    If the response `is_latent`, that is, has a latent scale that varies, its rows are grouped by their outcomes.
    """
    is_sharp, powers = _sharp_rows(model, theta)
    labels = np.zeros(model.rows, np.intp)
    if is_sharp.any():
        labels[is_sharp] = _BLUNT_GROUPS + _bins(_main_component(powers[is_sharp]), _MOST_GROUPS)
    if is_latent:
        labels = _bins(variance_left(model.response.y / model.response.size), _MOST_GROUPS)
    elif model.parameters.variance.auxiliary and not is_sharp.all():
        labels[~is_sharp] = _bins(curvature[~is_sharp], _BLUNT_GROUPS)
    return _collect(model, labels, is_sharp, powers, is_latent)


def peak_curvatures(model: Model, groups: RowGroups, theta: Floats) -> Floats:
    """Each sharp row's curvature at its own peak, under a whole θ, (d,), and 0 for each blunt row, (n,)."""
    if not groups.is_sharp.any():
        return np.zeros(model.rows)
    rows = model.parameters.family.rows(model.response, model.parameters.variance.auxiliary_values(theta[None])[:, 0])
    _, _, curvatures, *_ = rows.at(groups.peaks + rows.shift)
    return np.where(groups.is_sharp[groups.codes], np.nan_to_num(curvatures), 0.0)


def _collect(model: Model, labels: Integers, is_sharp: Booleans, powers: Floats, is_latent: bool) -> RowGroups:
    """The groups of the rows that share a label, from what is known of each row."""
    response = model.response
    used, codes = np.unique(labels, return_inverse=True)
    members = [labels == label for label in used]
    flattening = variance_left(response.y / response.size) if is_latent else np.zeros(model.rows)
    peaks = np.zeros(model.rows)
    peaks[is_sharp] = model.parameters.family.predictor(response.y[is_sharp])
    return RowGroups(
        codes=codes,
        is_sharp=np.array([is_sharp[rows].all() for rows in members]),
        powers=np.array([powers.mean(axis=0, where=rows[:, None]) for rows in members]),
        flattening=np.array([flattening[rows].mean() for rows in members]),
        peaks=peaks,
    )


def _sharp_rows(model: Model, theta: Floats) -> tuple[Booleans, Floats]:
    """Which rows are sharp, and each row's powers, (n, d), which are zero for the others."""
    family, variance = model.parameters.family, model.parameters.variance
    direction = _precision_slopes(model, theta).mean(axis=0)
    if not direction.any():
        return np.zeros(model.rows, bool), np.broadcast_to(0.0, (model.rows, len(theta)))
    noiseless = theta + _SHARPENING * direction / (direction @ direction)

    # At its peak a density grows as the root of the precision, whereas a probability cannot pass 1.
    peaks = family.predictor(model.response.y)
    usual, sharpened = (
        family.log_likelihood(model.response.unweighted(), peaks, auxiliary)
        for auxiliary in variance.auxiliary_values(np.array([theta, noiseless])).T
    )
    is_sharp = np.isfinite(peaks) & (sharpened - usual > _SHARPENING / 4)
    return is_sharp, np.where(is_sharp[:, None], _precision_slopes(model, noiseless), 0.0)


def _precision_slopes(model: Model, theta: Floats) -> Floats:
    """The slopes in θ of the log of the family's `precision`: (n, d), or (1, d) if all the rows share it."""
    family, variance = model.parameters.family, model.parameters.variance
    span = variance.auxiliary_span
    probes = np.vstack([theta, theta + _THETA_PROBE * np.eye(len(theta))[span]])
    row_family, by_row = family.at_rows(variance.auxiliary_values(probes)[:, :, None], model.response.columns)
    logarithms = np.log(row_family.precision(by_row)) + np.zeros((len(probes), 1))
    slopes = np.zeros((logarithms.shape[1], len(theta)))
    slopes[:, span] = (logarithms[1:] - logarithms[0]).T / _THETA_PROBE
    return np.nan_to_num(slopes, posinf=0.0, neginf=0.0).round(10)


def _main_component(points: Floats) -> Floats:
    """Where some points, (m, d), lie along a line near that of their greatest spread."""
    deviations = points - points.mean(axis=0)
    variances, axes = np.linalg.eigh(deviations.T @ deviations)
    return np.asarray(deviations @ (axes @ variances) / max(variances.sum(), 1.0)).round(6)


def _bins(values: Floats, count: int) -> Integers:
    """Numbers under `count`: one for each distinct value if that is enough, or else for equal shares of the values."""
    distinct, codes = np.unique(values, return_inverse=True)
    if len(distinct) <= count:
        return codes
    return np.searchsorted(np.quantile(values, np.arange(1, count) / count), values)
