"""Traces the marginal density of β along one direction, at the central value of θ.

A narrow prior pins the direction at a series of *places*, which are in the Gaussian's SDs from its mean. The bound at
each, with everything else optimised, is the log density there. Those values are the direction's *profile*.
"""

import numpy as np
from scipy import interpolate, special

from vbglmm._util.arrays import Floats
from vbglmm.inference.conditional.base import Conditional
from vbglmm.inference.conditional.prior import hyperparameters_at
from vbglmm.inference.conditional.starts import WarmStarts
from vbglmm.inference.finish.skew_directions import CentralGaussian
from vbglmm.inference.objective import TOLERANCE
from vbglmm.linalg.base import NotPositiveDefiniteError
from vbglmm.model.fixed import GaussianPrior
from vbglmm.posterior.marginals import WARP_GRID

TYPICAL_SOLVES = 15  # in one profile

_PIN = 0.01  # the SD of the prior that holds a direction, in its own SDs: too narrow to blur a wall
_DEPTH = 9.0  # nats below the top at which a profile ends, which for a normal is past four SDs
_MAX_PLACES = 100  # a safeguard
_FIRST_STEP = 0.75  # in SDs, so that a normal's side takes four steps

# A step's *surprise* is how much further the profile falls than its last slope foretold, over an allowance.
_ALLOWANCE = 0.4  # nats, at the top
_ALLOWANCE_A_NAT = 0.5  # and so many more for each nat of depth, since deeper places weigh less and may be coarser
_SMALL_SURPRISE = 0.25  # below which the profile is straight enough for longer steps
_STEP_GROWTH = 1.5  # of the next step over such a one

_SUBDIVISIONS = 64  # for each place, in the grid on which the density is integrated
_HEADROOM = 5.0  # nats added to the depth, whose log is then smooth at the top as well as nearly straight up a wall
_LAST_SCORE = 3.0  # beyond which a warp runs straight on, as too little mass is left to give quantiles
_LAST_STRETCH = 0.5  # of normal scores, just within that, whose slope it keeps


def trace_warp(
    conditional: Conditional, gaussian: CentralGaussian, direction: Floats, starts: WarmStarts
) -> Floats | None:
    """A direction's quantiles at the normal scores WARP_GRID, or None if its profile could not be followed."""
    pinned = _PinnedDirection(conditional, gaussian, direction, starts)
    try:
        profile = {0.0: pinned.bound_at(0.0)}
        _extend_profile(profile, pinned, sign=1.0)
        _extend_profile(profile, pinned, sign=-1.0)
    except NotPositiveDefiniteError:
        return None
    return warp_of(*_distribution_of(profile))


class _PinnedDirection:
    """Solves for q(α | θ) under β's prior N(m, P⁻¹) times a narrow normal in a · β, for a direction's functional a."""

    def __init__(
        self, conditional: Conditional, gaussian: CentralGaussian, direction: Floats, starts: WarmStarts
    ) -> None:
        prior = conditional.parameters.fixed.prior
        functional = gaussian.functional(direction)
        self._conditional = conditional
        self._starts = starts
        self._prior = prior
        self._functional = functional
        self._hyper = hyperparameters_at(conditional.parameters.variance, gaussian.theta[None])[0]
        self._origin = float(functional @ (gaussian.mean[conditional.pattern.fixed_span] - prior.mean))

        # P is scaled to a unit diagonal before it is solved, since the coefficients' scales may differ hugely.
        scale = np.sqrt(prior.precision.diagonal())
        self._covariance = np.linalg.solve(prior.precision / np.outer(scale, scale), functional / scale) / scale  # P⁻¹a
        self._variance = float(functional @ self._covariance) + _PIN**2  # of a place, under the prior
        self._precision = prior.precision + np.outer(functional, functional) / _PIN**2

    def bound_at(self, place: float) -> float:
        """The bound with the direction held at a place. It raises NotPositiveDefiniteError if there is no solution."""
        distance = self._origin + place  # from the prior's mean
        pinned = GaussianPrior(
            self._prior.mean + self._covariance * distance / self._variance,
            self._precision,
            self._prior.constant - 0.5 * distance**2 / self._variance,
        )
        position = place * self._functional / np.linalg.norm(self._functional)  # by which the nearest start is found
        solution = self._starts.solve(self._conditional, self._hyper, pinned, position, TOLERANCE)
        if not solution.converged:
            raise NotPositiveDefiniteError
        return solution.value


def _extend_profile(profile: dict[float, float], pinned: _PinnedDirection, sign: float) -> None:
    """Add the bound at places on one side of zero to a profile, until it is deep enough there."""
    place = 0.0
    step = _FIRST_STEP
    slope = 0.0  # of the fall, over the last step
    while len(profile) < _MAX_PLACES:
        depth = max(profile.values()) - profile[place]
        if not depth < _DEPTH:
            return
        next_place = place + sign * step
        bound = pinned.bound_at(next_place)
        fall = profile[place] - bound
        surprise = (fall - slope * step) / (_ALLOWANCE + _ALLOWANCE_A_NAT * depth)
        if surprise > 1.0 and step > _PIN:  # a wall, which must be approached in shorter steps
            step /= 2.0
            continue
        profile[next_place] = bound
        place = next_place
        slope = fall / step
        if surprise < _SMALL_SURPRISE:
            step *= _STEP_GROWTH


def _distribution_of(profile: dict[float, float]) -> tuple[Floats, Floats]:
    """A fine grid of places, and the probability below each, by the trapezium rule on a spline through a profile."""
    places = np.array(sorted(profile))
    depths = max(profile.values()) - np.array([profile[place] for place in places])
    positions = np.linspace(0, len(places) - 1, _SUBDIVISIONS * len(places))
    grid = np.interp(positions, np.arange(len(places)), places)
    spline = interpolate.Akima1DInterpolator(places, np.log(_HEADROOM + depths), method="makima")
    density = np.exp(-np.exp(spline(grid)))
    cumulative = np.concatenate([[0.0], np.cumsum(np.diff(grid) * (density[1:] + density[:-1]))])
    return grid, cumulative / cumulative[-1]


def warp_of(values: Floats, probabilities: Floats) -> Floats:
    """The quantiles at the normal scores WARP_GRID, given the probability below each of some increasing values."""

    def quantiles(scores: Floats) -> Floats:
        return np.asarray(np.interp(special.ndtr(scores), probabilities, values))

    stretch = np.array([_LAST_SCORE - _LAST_STRETCH, _LAST_SCORE])
    lower_rise = -np.diff(quantiles(-stretch))
    upper_rise = np.diff(quantiles(stretch))
    inner = np.clip(WARP_GRID, -_LAST_SCORE, _LAST_SCORE)
    stretches_beyond = (WARP_GRID - inner) / _LAST_STRETCH
    return np.asarray(quantiles(inner) + stretches_beyond * np.where(inner < 0.0, lower_rise, upper_rise))
