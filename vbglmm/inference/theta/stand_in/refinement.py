"""Adds points to the interpolant of log q(θ) until it predicts new ones well, and samples it."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.differences import differentiate
from vbglmm.inference.objective import Objective, Point
from vbglmm.inference.theta.importance import Proposal, adapt, first_round
from vbglmm.inference.theta.mode import Mode
from vbglmm.inference.theta.profile import follow_ridges
from vbglmm.inference.theta.reparameterisation import Reparameterisation
from vbglmm.inference.theta.sample import Sample
from vbglmm.inference.theta.stand_in.interpolant import Interpolant, Known

MAX_ERROR = 0.1  # in log density. It moves quantiles by a few hundredths of an SD
_MAX_EQUATIONS, _MORE_EQUATIONS = 1000, 40  # the second is for each element of θ. Solving more outweighs a correction
_TAIL = 0.02  # just beyond the end of a 95% interval
_LENGTHS = (1.5, 3.5)  # in posterior SDs. The likelier is used
_ADAPTING = 8  # first rounds' worth of points that adapting the proposal to one interpolant may take


class StandIn(Protocol):
    """A cheap function in place of log q(θ), and roughly the seconds that it takes for each θ."""

    cost: float

    def __call__(self, theta: Floats) -> Floats: ...


@dataclass(frozen=True)
class Refinement:
    """An interpolant, the points behind it, its error on the last ones before it had seen them, and a rough sample."""

    interpolant: StandIn
    space: Reparameterisation
    points: list[Point]
    error: float
    proposal: Proposal
    sample: Sample


def refine(
    objective: Objective,
    mode: Mode,
    space: Reparameterisation,
    points: list[Point],
    covariance: Floats,
    proposal: Proposal,
    generator: np.random.Generator,
) -> Refinement:
    """Add points where the interpolant knows least, until it predicts them to within MAX_ERROR or grows too large."""
    size, error, ridges = len(covariance), math.inf, follow_ridges(objective, mode, covariance)
    space, points = space.resolving([mode.point, *ridges]), points + ridges
    jacobian = differentiate(space.coordinates, mode.point.theta[None])[0]
    covariance = jacobian.T @ covariance @ jacobian
    while True:
        # Very deep points would only bend the interpolant, though they still mark where not to look again.
        top = max(point.value for point in points)
        usable = [point for point in points if point.value > top - 300.0]
        known = Known.of(usable, space)
        interpolant = max(
            (Interpolant(known, space, covariance, length) for length in _LENGTHS), key=lambda one: one.log_likelihood
        )
        proposal, sample, _ = adapt(interpolant, proposal, _ADAPTING * first_round(size), generator)
        is_full = len(points) * (size + 1) > _MAX_EQUATIONS + _MORE_EQUATIONS * size
        if error < MAX_ERROR or is_full or len(points) > 40 * size**2:
            return Refinement(interpolant, space, usable, error, proposal, sample)
        if sample.effective_size > 20 * size:
            covariance = replace(sample, theta=space.coordinates(sample.theta)).moments()[1]
        tried = np.array([point.theta for point in points])
        thetas = interpolant.least_known(sample, tried, max(size + 1, len(points) // 4))
        typical = float(sample.weights @ sample.log_density)
        if size > 1:  # those seek out long tails, so draws from the outer part of the mass check the steep sides too
            outer = sample.weights * (sample.log_density < typical - 0.5 * math.sqrt(size)) + 1e-300
            drawn = generator.choice(
                len(outer), min(len(thetas) + size, len(outer)), replace=False, p=outer / outer.sum()
            )
            thetas = np.vstack([thetas, sample.theta[drawn]])
        thetas = np.vstack([thetas, *unvisited_tails(sample, np.vstack([tried, thetas]))])
        fresh = objective.evaluate(thetas)
        found, predicted = np.array([point.value for point in fresh]), interpolant(thetas)
        # An error counts for less where both values are well below the typical density.
        relevance = np.exp(np.minimum(np.maximum(found, predicted) - typical + math.sqrt(size - 1), 0.0) / 2.0)
        error = float(np.sqrt(np.mean((relevance * np.minimum(np.abs(found - predicted), 10.0)) ** 2)))
        points = points + fresh


def unvisited_tails(sample: Sample, tried: Floats) -> list[Floats]:
    """The likeliest draw from each tail of each margin that no point has reached. Intervals end there."""
    chosen = []
    for column, reached in zip(sample.theta.T, tried.T, strict=True):
        order = np.argsort(column)
        below = np.cumsum(sample.weights[order])
        for sign, tail in ((-1.0, order[below < _TAIL]), (1.0, order[below > 1.0 - _TAIL])):
            if len(tail) and (sign * reached).max() < (sign * column[tail]).min():
                chosen.append(sample.theta[tail[np.argmax(sample.log_density[tail])]])
    return chosen
