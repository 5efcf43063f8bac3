"""The quadratics in η that stand in for the rows' log-likelihoods in the whitening, and how they change with θ.

Row i's is -w cᵢ (η - pᵢ)² / 2 + w s rᵢ η. Its curvature has the *weight* w(θ), and its peak lies at a distance from the
point pᵢ that has the *stretch* s(θ). Each group of rows has its own w and s:

- For sharp rows, p is the likelihood's own peak, w has the family's precision as a factor, and s is the noise's scale.
  So the quadratic stays right to within the noise, however small that becomes.
- For binary and ordinal rows, p is 0, and s is the scale of the latent variable. w has the factor
  1 / (1 + f (s² - 1)), for the group's flattening f, as expectation propagation gives for a probit.
- For other rows, s is 1.

The rest of a blunt group's w is fitted to draws, as are c and r.
Nothing here can bias the sampler, since any whitening is exact.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats, totals_by
from vbglmm.sampler.latent import LatentScale
from vbglmm.sampler.metric import Features, features_at
from vbglmm.sampler.row_groups import RowGroups
from vbglmm.sampler.tape import exp

_RIDGE = 0.01  # keeps a regression on θ finite where the draws hardly vary
_EVEN_ODDS = 0.25  # the `variance_left` of a binary outcome at even odds


class RowTerms(NamedTuple):
    """The log-likelihood at one draw, with each row's slope in η and its curvature, (n,) each."""

    value: float
    slope: Floats
    curvature: Floats


class Scaling(NamedTuple):
    """The groups' weights and stretches, as functions of the free elements of θ.

    Attributes:
        groups: The groups, with their powers of those elements.
        latent: The scale of the latent variable.
        with_known: Puts the known elements of θ back.
        centre: The θ at which the powers leave the weights alone, (d,).
        features: Those of the metric.
        correction: The fitted slopes of each log weight in the features, (d, g).
    """

    groups: RowGroups
    latent: LatentScale
    with_known: Callable[[Floats], Floats]
    centre: Floats
    features: Features
    correction: Floats

    def at(self, theta: Floats) -> tuple[Floats, Floats]:
        """w and s, (N, g) each, at θ (N, d), which may hold a recorder's symbols."""
        log_precisions = (theta - self.centre) @ self.groups.powers.T
        log_weights = log_precisions + features_at(self.features, theta) @ self.correction
        log_stretches = log_precisions * np.where(self.groups.is_sharp, -0.5, 0.0)
        if self.latent.varies:
            excess = self.latent.excess(self.with_known(theta))[:, None]
            log_weights = log_weights - np.log1p(self.groups.flattening * excess)
            log_stretches = log_stretches + 0.5 * np.log1p(excess)
        return exp(log_weights), exp(log_stretches)

    def mean_curvatures(self, theta: Floats) -> Floats:
        """How the mean curvature of each group's rows goes with θ, (N, g). As a rule that is its weight.

        With a large latent scale, a row's curvature is all at a wall, which it meets with a chance of about 1 / s. That
        narrows its posterior much less than the same mean curvature would if it were spread evenly.
        """
        weights, _ = self.at(theta)
        if not self.latent.varies:
            return weights
        excess = self.latent.excess(self.with_known(theta))[:, None]
        flattening = self.groups.flattening
        # An outcome that pins the latent variable down has two walls, and keeps to them for longer.
        chance_at_wall = (1.0 + np.minimum(flattening / _EVEN_ODDS, 1.0) * excess) ** -0.5
        return np.asarray(weights * (1.0 + flattening * excess) * chance_at_wall)


class Quadratics(NamedTuple):
    """Each row's c and r, (n,) each, with the `scaling` that takes them to any θ."""

    curvature: Floats
    pull: Floats
    scaling: Scaling


def fit_quadratics(
    scaling: Scaling,
    theta: Floats,
    terms: Iterable[RowTerms],
    mean_predictor: Callable[[Floats], Floats],
    at_peaks: Floats,
) -> Quadratics:
    """The quadratics that have the rows' mean slopes and curvatures over N draws.

    Args:
        scaling: The weights and stretches, with no correction yet.
        theta: The draws' θ, (N, d).
        terms: The rows' terms at each draw.
        mean_predictor: Takes shares of the draws that sum to 1, (N,), to the mean of each row's η, (n,).
        at_peaks: The sharp rows' curvatures at their peaks, at the scaling's centre, (n,).
    """
    codes = scaling.groups.codes
    weights, stretches = scaling.at(theta)
    # A draw with little noise has great slopes and curvatures. Taken as they are, they would drown all the others.
    noise = np.where(scaling.groups.is_sharp, stretches, 1.0)
    slope = np.zeros(len(codes))
    curvature = np.zeros(len(codes))
    totals = np.zeros_like(noise)
    is_used = np.asarray(np.isfinite(weights * stretches).all(axis=1))
    is_concave = True
    for number, each in enumerate(terms):
        is_used[number] &= np.isfinite(each.slope).all() and np.isfinite(each.curvature).all()
        if is_used[number]:
            is_concave &= bool((each.curvature >= 0.0).all())
            row_noise = noise[number, codes]
            slope += row_noise * each.slope
            curvature += row_noise**2 * each.curvature
            totals[number] = totals_by(codes, np.maximum(each.curvature, 0.0), noise.shape[1])
    if not is_used.any():
        return Quadratics(curvature, slope, scaling)

    unexplained = totals / scaling.mean_curvatures(theta)
    # A sharp row's curvature goes as the precision. A regression on poor draws could only spoil that.
    correction = _regress(features_at(scaling.features, theta), unexplained) * ~scaling.groups.is_sharp
    scaling = scaling._replace(correction=correction)
    expected = np.sum(noise**2 * scaling.mean_curvatures(theta), axis=0, where=is_used[:, None])
    curvature = np.maximum(curvature, 0.0) / expected[codes]
    if is_concave:
        # As the noise vanishes, a row far out in a long tail comes back to its peak, and has the curvature that is
        # there. An outlier of a likelihood that is not log-concave can stay away.
        curvature = np.maximum(curvature, at_peaks)
    weights = np.where(is_used[:, None], scaling.at(theta)[0] * noise, 0.0)
    for group, own in enumerate(weights.T):
        distance = mean_predictor(own / own.sum()) - scaling.groups.peaks
        slope += np.where(codes == group, own.sum() * curvature * distance, 0.0)
    pull = slope / np.sum(weights * stretches, axis=0, where=is_used[:, None])[codes]
    return Quadratics(curvature, pull, scaling)


def _regress(predictors: Floats, totals: Floats) -> Floats:
    """The slopes, (d, g), of the logs of the groups' total curvatures, (N, g), in some `predictors`, (N, d).

    Larger dispersions, for example, leave counts with less.
    """
    count = predictors.shape[1]
    slopes = np.zeros((count, totals.shape[1]))
    for group, logarithms in enumerate(np.log(totals).T):
        is_finite = np.isfinite(logarithms)
        if is_finite.sum() > 2 * count:
            centred = predictors[is_finite] - predictors[is_finite].mean(axis=0)
            gram = centred.T @ centred + _RIDGE * np.eye(count)
            slopes[:, group] = np.linalg.solve(gram, centred.T @ logarithms[is_finite])
    return slopes
