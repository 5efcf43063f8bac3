"""What the two kinds of stand-in have in common: what they start from, and what they give."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from vbglmm._util.arrays import Floats, weighted_quantiles
from vbglmm.inference.objective import Objective, Point
from vbglmm.inference.theta.mode import Mode
from vbglmm.inference.theta.proposal import Proposal
from vbglmm.inference.theta.reparameterisation import Reparameterisation
from vbglmm.inference.theta.sample import Sample

GRADIENT_NOISE = 0.02  # the error that is allowed for in a gradient in θ, since each comes from an iteration

_TAIL = 0.02  # a probability just beyond the end of a 95% interval
_FALSE_TAIL = 0.5  # nats. A smaller miss in a tail of 2% moves an interval's end by under 0.2 SDs


class StandIn(Protocol):
    """A cheap function in place of log q(θ). `cost` is roughly the seconds that it takes for each θ."""

    cost: float

    def __call__(self, theta: Floats) -> Floats:
        """The log density, (N,), at N values of θ, (N, d)."""


@dataclass(frozen=True)
class Groundwork:
    """What is known of an objective before a stand-in is fitted to it.

    `points` are the mode and its probes, `covariance`, (d, d), is roughly that of θ, and `proposal` roughly covers it.
    """

    objective: Objective
    mode: Mode
    space: Reparameterisation
    points: list[Point]
    covariance: Floats
    proposal: Proposal


@dataclass(frozen=True)
class FittedStandIn:
    """A stand-in, in the coordinates of `space`, and the `points` to which it was fitted.

    `error` is that of the log density at the last of them, before they were fitted. `sample` is a rough one of the
    stand-in, and `proposal` was fitted to that.
    """

    stand_in: StandIn
    space: Reparameterisation
    points: list[Point]
    error: float
    proposal: Proposal
    sample: Sample

    def error_over(self, sample: Sample, objective: Objective) -> float:
        """The `error`, or the largest miss in any false tail of a long `sample` of the stand-in.

        The stand-in was tested only where its rough samples went, and a long one can find a thin arm that they did not.
        """
        solved = np.array([point.theta for point in self.points])
        lowest = np.maximum(solved.min(axis=0), self.sample.theta.min(axis=0))
        highest = np.minimum(solved.max(axis=0), self.sample.theta.max(axis=0))
        false = false_tails(objective, self.stand_in, sample, np.array([lowest, highest]))
        return max([self.error, *(miss for _, miss in false)])


def false_tails(objective: Objective, stand_in: StandIn, sample: Sample, tried: Floats) -> list[tuple[Point, float]]:
    """A new point, and the stand-in's miss there in nats, for each of the `unvisited_tails` in which it is wrong.

    A θ with one element has no ridges along which a false tail could grow.
    """
    tails = unvisited_tails(sample, tried) if tried.shape[1] > 1 else []
    if not tails:
        return []
    thetas = np.array(tails)
    points = objective.evaluate(thetas)
    misses = np.abs(np.array([point.value for point in points]) - stand_in(thetas))
    return [(point, miss) for point, miss in zip(points, misses.tolist(), strict=True) if miss > _FALSE_TAIL]


def unvisited_tails(sample: Sample, tried: Floats) -> list[Floats]:
    """The likeliest θ of a sample in each tail of each margin that none of the `tried` values, (K, d), has reached.

    Intervals end in those tails, so a stand-in must be checked there.
    """
    chosen = []
    for values, reached in zip(sample.theta.T, tried.T, strict=True):
        for outwards in (-1.0, 1.0):
            distances = outwards * values
            if sample.weights @ (distances > (outwards * reached).max()) < _TAIL:
                continue
            tail = np.flatnonzero(distances >= weighted_quantiles(distances, sample.weights, np.array(1.0 - _TAIL)))
            likeliest = tail[np.argmax(sample.log_density[tail])]
            chosen.append(sample.theta[likeliest])
    return chosen
