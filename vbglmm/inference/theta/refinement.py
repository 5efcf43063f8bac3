"""Adds points to the interpolant of log q(θ) until it predicts new ones well, and samples it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.differences import differentiate
from vbglmm.inference.objective import Objective, Point
from vbglmm.inference.theta.chart import Chart
from vbglmm.inference.theta.importance import Proposal, Sample, normal_points
from vbglmm.inference.theta.mixture import Mixture, sample_adaptively
from vbglmm.inference.theta.surrogate import Known, Surrogate

ERROR_LIMIT = 0.1  # in log density. It moves quantiles by a few hundredths of an SD
_MOST_EQUATIONS, _MORE_EQUATIONS = 1000, 40  # the second is for each element of θ
_TAIL = 0.02
_LENGTHS = (1.5, 3.5)  # in posterior SDs. The likelier is used
_EFFECTIVE_SIZE, _HEAVIEST = 3000, 0.003  # one heavier point would move the end of an interval


@dataclass(frozen=True)
class Refinement:
    """The surrogate's sample, the points behind it, and its error on the last points before it had seen them."""

    sample: Sample
    points: list[Point]
    error: float


def refine(
    objective: Objective,
    chart: Chart,
    points: list[Point],
    mean: Floats,
    covariance: Floats,
    generator: np.random.Generator,
) -> Refinement:
    """Add points where the surrogate knows least, until it predicts them to within ERROR_LIMIT or grows too large."""
    size, error = len(mean), math.inf
    proposal, normal = Proposal.gaussian(mean, covariance), normal_points(512 * min(size, 6), size, generator)
    jacobian = differentiate(chart.places, mean[None])[0]
    covariance = jacobian.T @ covariance @ jacobian
    while True:
        # Very deep points would only bend the interpolant, though they still mark where not to look again.
        top = max(point.value for point in points)
        usable = [point for point in points if point.value > top - 300.0]
        known = Known.of(usable, chart)
        surrogate = max(
            (Surrogate(known, chart, covariance, length) for length in _LENGTHS), key=lambda one: one.log_likelihood
        )
        sample = proposal.sample(surrogate, normal)
        for _ in range(6):
            proposal = Proposal.fitted(sample)
            if sample.effective_size > 0.15 * len(normal):
                break
            sample = proposal.sample(surrogate, normal)
        is_full = len(points) * (size + 1) > _MOST_EQUATIONS + _MORE_EQUATIONS * size
        if error < ERROR_LIMIT or is_full or len(points) > 40 * size**2:
            return Refinement(_sample_well(surrogate, proposal, generator), usable, error)
        if sample.effective_size > 20 * size:
            covariance = replace(sample, theta=chart.places(sample.theta)).moments()[1]
        tried = np.array([point.theta for point in points])
        thetas = surrogate.least_known(sample, tried, max(size + 1, len(points) // 4))
        typical = float(sample.weights @ sample.log_density)
        if size > 1:  # those seek out long tails, so draws from the outer part of the mass check the steep sides too
            outer = sample.weights * (sample.log_density < typical - 0.5 * math.sqrt(size)) + 1e-300
            drawn = generator.choice(len(outer), len(thetas) + size, replace=False, p=outer / outer.sum())
            thetas = np.vstack([thetas, sample.theta[drawn]])
        thetas = np.vstack([thetas, *_unvisited_tails(sample, np.vstack([tried, thetas]))])
        fresh = objective.evaluate(thetas)
        found, predicted = np.array([point.value for point in fresh]), surrogate(thetas)
        # An error counts for less where both values are well below the typical density.
        relevance = np.exp(np.minimum(np.maximum(found, predicted) - typical + math.sqrt(size - 1), 0.0) / 2.0)
        error = float(np.sqrt(np.mean((relevance * np.minimum(np.abs(found - predicted), 10.0)) ** 2)))
        points = points + fresh


def _unvisited_tails(sample: Sample, tried: Floats) -> list[Floats]:
    """The likeliest draw from each tail of each margin that no point has reached. Intervals end there."""
    chosen = []
    for column, reached in zip(sample.theta.T, tried.T, strict=True):
        order = np.argsort(column)
        below = np.cumsum(sample.weights[order])
        for sign, tail in ((-1.0, order[below < _TAIL]), (1.0, order[below > 1.0 - _TAIL])):
            if len(tail) and (sign * reached).max() < (sign * column[tail]).min():
                chosen.append(sample.theta[tail[np.argmax(sample.log_density[tail])]])
    return chosen


def _sample_well(surrogate: Surrogate, proposal: Proposal, generator: np.random.Generator) -> Sample:
    """A large sample: from the copula, or where that fits badly from adaptive mixtures."""
    size = len(proposal.centre)
    count = 2048 << min(size, 3)
    sample = proposal.sample(surrogate, normal_points(count, size, generator))
    if sample.effective_size > _EFFECTIVE_SIZE and sample.weights.max() < _HEAVIEST:
        return sample
    better = sample_adaptively(surrogate, Mixture.fitted(sample, generator), 1.5 * _EFFECTIVE_SIZE, generator)
    if better is None or better.weights.max() > sample.weights.max():
        return sample
    return better.thinned(count, generator) if len(better.theta) > count else better
