"""Joins the explorations of two separate peaks of q(θ)."""

import numpy as np
from scipy import special

from vbglmm.arrays import Booleans, Floats
from vbglmm.inference.objective import Objective
from vbglmm.inference.theta.explore import Exploration
from vbglmm.inference.theta.importance import LEAST_EFFECTIVE_SIZE, Sample
from vbglmm.inference.theta.mode import Summit

_NEGLIGIBLE = 0.005  # a share of the mass
_DRAWS = 1200  # from each peak


def is_missed(rival: Summit, summit: Summit, found: Exploration) -> bool:
    """Whether a second peak has mass that matters, and the sample round the first does not reach it."""
    reached = found.sample.weights @ _is_beyond(found.sample.theta, summit, rival, 0.75)
    share = special.expit(rival.log_mass - summit.log_mass)
    return bool(share > _NEGLIGIBLE and reached < 0.2 * share)


def _is_beyond(theta: Floats, start: Summit, end: Summit, share: float) -> Booleans:
    """Which of (N, d) points are over a `share` of the way from one peak to the other."""
    step = end.point.theta - start.point.theta
    return np.asarray((theta - start.point.theta) @ step > share * step @ step)


def join(
    objective: Objective, summits: list[Summit], explored: list[Exploration], generator: np.random.Generator
) -> Exploration:
    """One weighted set of evaluated points, to which each peak gives those on its own side."""
    points, logs = [], []
    for own, other, found in zip(summits, summits[::-1], explored, strict=True):
        sample = found.sample.thinned(_DRAWS, generator)
        kept = ~_is_beyond(sample.theta, own, other, 0.5)
        fresh = objective.evaluate(sample.theta[kept])
        gaps = np.array([point.value for point in fresh]) - sample.log_density[kept]
        points += fresh
        logs.append(sample.log_integral + np.log(sample.weights[kept]) + gaps)
    ratios = np.concatenate(logs)
    points, ratios = [points[k] for k in np.flatnonzero(np.isfinite(ratios))], ratios[np.isfinite(ratios)]
    theta, values = np.array([point.theta for point in points]), np.array([point.value for point in points])
    sample = Sample(theta, values, special.softmax(ratios), float(special.logsumexp(ratios)))
    problems = [problem for found in explored for problem in found.problems]
    if sample.effective_size < LEAST_EFFECTIVE_SIZE:
        problems.append(
            "The variance parameters have two separate peaks, which could not be weighed against each other."
        )
    diagnostics = {"theta_route": "two peaks", "theta_points": len(points), "theta_ess": sample.effective_size}
    return Exploration(sample, points, False, problems, diagnostics)
