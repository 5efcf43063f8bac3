"""Adds points to the interpolant of log q(θ), in rounds, until it predicts new ones well."""

import math
from dataclasses import replace

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.differences import differentiate
from vbglmm.inference.objective import Point
from vbglmm.inference.theta.importance import adapt, first_round
from vbglmm.inference.theta.profile import follow_ridges
from vbglmm.inference.theta.reparameterisation import Reparameterisation
from vbglmm.inference.theta.sample import Sample
from vbglmm.inference.theta.stand_in.base import FittedStandIn, Groundwork, false_tails, unvisited_tails
from vbglmm.inference.theta.stand_in.interpolant import Interpolant, Known
from vbglmm.policy import BUDGETS, ROUTES

_LENGTHS = (1.5, 3.5)  # of the kernel, in posterior SDs. The likelier is used
_ADAPTING = 8  # first rounds' worth of points that adapting the proposal to one interpolant may take
_DEEPEST_USED = 300.0  # nats below the best point. A deeper one would only bend the interpolant
_POINTS_PER_NEW_POINT = 4  # so that the number of rounds grows only as the log of the number of points
_OUTER = 0.5  # times √d: the nats below the typical log density at which the outer part of the mass begins
_MOST_MISFIT = 0.07  # nats, at its own points. The many that fit dilute it, so it is below the error that is allowed
_STEEP = 1.0  # nats for each unit of θ: as steep as the prior's own fall towards a zero SD
_GENTLE = 0.1  # the same, below which all that is left of L's fall is a twentieth of a nat
_LARGEST_MISS = 10.0  # nats. A prediction that is further off counts as no worse


def fit_interpolant(groundwork: Groundwork, generator: np.random.Generator) -> FittedStandIn:
    """Add points where the interpolant knows least, until it predicts them well or has grown too large."""
    objective = groundwork.objective
    mode = groundwork.mode
    size = len(mode.point.theta)
    ridges = follow_ridges(objective, mode, groundwork.covariance)
    space = groundwork.space.resolving([mode.point, *ridges], _STEEP)
    jacobian = differentiate(space.coordinates, mode.point.theta[None])[0]

    covariance = jacobian.T @ groundwork.covariance @ jacobian  # in the coordinates of `space`
    points = groundwork.points + ridges
    proposal = groundwork.proposal
    error = math.inf
    is_resolved = False
    while True:
        best = max(point.value for point in points)
        used = [point for point in points if point.value > best - _DEEPEST_USED]
        interpolant = _likeliest_interpolant(used, space, covariance)
        proposal, sample, _ = adapt(interpolant, proposal, _ADAPTING * first_round(size), generator)
        if error < ROUTES.stand_in_error and not is_resolved and _misfit(interpolant, used, sample) > _MOST_MISFIT:
            # The coordinates squeeze some feature of L towards a zero SD. New points are sought far from the old, so
            # they could not show that.
            space = space.resolving(used, _GENTLE)
            _, covariance = replace(sample, theta=space.coordinates(sample.theta)).moments()
            is_resolved = True
            error = math.inf
            continue
        is_full = _is_full(len(points), size)
        tried = np.array([point.theta for point in points])  # even the deepest mark where not to look again
        if error < ROUTES.stand_in_error and not is_full:
            false = false_tails(objective, interpolant, sample, tried)  # the last refit can grow one along a ridge
            if false:
                points = points + [point for point, _ in false]
                continue
        if error < ROUTES.stand_in_error or is_full:
            return FittedStandIn(interpolant, space, used, error, proposal, sample)

        if sample.has_steady_moments:
            _, covariance = replace(sample, theta=space.coordinates(sample.theta)).moments()
        thetas = _next_values(interpolant, sample, tried, generator)
        fresh = objective.evaluate(thetas)
        error = _prediction_error(np.array([point.value for point in fresh]), interpolant(thetas), sample)
        points += fresh


def _likeliest_interpolant(points: list[Point], space: Reparameterisation, covariance: Floats) -> Interpolant:
    """The interpolant through some points whose kernel's length suits them best."""
    known = Known.of(points, space)
    candidates = (Interpolant(known, space, covariance, length) for length in _LENGTHS)
    return max(candidates, key=lambda candidate: candidate.log_likelihood)


def _misfit(interpolant: Interpolant, points: list[Point], sample: Sample) -> float:
    """The error of an interpolant at the points to which it was fitted."""
    values = np.array([point.value for point in points])
    return _prediction_error(values, interpolant(np.array([point.theta for point in points])), sample)


def _is_full(count: int, size: int) -> bool:
    """Whether an interpolant may have no more than `count` points, for a θ of this length."""
    equations = count * (size + 1)  # a value and a gradient at each
    has_most_equations = equations > BUDGETS.interpolant_equations + BUDGETS.equations_an_element * size
    return has_most_equations or count > BUDGETS.points_a_squared_length * size**2


def _typical_log_density(sample: Sample) -> float:
    return float(sample.weights @ sample.log_density)


def _next_values(interpolant: Interpolant, sample: Sample, tried: Floats, generator: np.random.Generator) -> Floats:
    """The values of θ, (n, d), at which to test the interpolant next, given its sample and those `tried`, (K, d)."""
    count, size = tried.shape
    thetas = interpolant.least_known(sample, tried, max(size + 1, count // _POINTS_PER_NEW_POINT))
    if size > 1:  # those seek out long tails, so draws from the outer part of the mass check the steep sides too
        is_outer = sample.log_density < _typical_log_density(sample) - _OUTER * math.sqrt(size)
        chances = np.where(is_outer, sample.weights, 0.0) + 1e-300
        wanted = min(len(thetas) + size, len(chances))
        drawn = generator.choice(len(chances), wanted, replace=False, p=chances / chances.sum())
        thetas = np.vstack([thetas, sample.theta[drawn]])
    return np.vstack([thetas, *unvisited_tails(sample, np.vstack([tried, thetas]))])


def _prediction_error(found: Floats, predicted: Floats, sample: Sample) -> float:
    """The root mean square of the misses in n log densities. One counts for less if both values are far down a tail."""
    size = sample.theta.shape[1]
    heights = np.maximum(found, predicted) - _typical_log_density(sample) + math.sqrt(size - 1)
    relevance = np.exp(np.minimum(heights, 0.0) / 2.0)
    misses = np.minimum(np.abs(found - predicted), _LARGEST_MISS)
    return float(np.sqrt(np.mean((relevance * misses) ** 2)))
