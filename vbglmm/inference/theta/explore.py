"""From the mode of q(θ) to a sample of it, by the cheapest route that proves accurate."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.inference.objective import Objective, Point
from vbglmm.inference.theta.chart import Chart
from vbglmm.inference.theta.correction import correct
from vbglmm.inference.theta.hamiltonian import run_chain
from vbglmm.inference.theta.importance import LEAST_EFFECTIVE_SIZE, Sample
from vbglmm.inference.theta.mixture import Mixture, sample_adaptively
from vbglmm.inference.theta.mode import Summit
from vbglmm.inference.theta.probes import Probed, probe
from vbglmm.inference.theta.refinement import ERROR_LIMIT, refine
from vbglmm.inference.theta.ridges import walk_down

_MOST_INTERPOLATED, _MOST_IN_MIXTURES = 36, 8  # elements of θ
MANY_DIMENSIONS, MOST_DRAWS = 5, 6000  # from so many elements of θ on, each draw gets its own q(β | θ)
_FIRM_SD = 0.08  # a log SD that is known this well has no ridge towards zero
_MOST_POINTS = 400  # through which the effects are interpolated
_SAMPLING_SECONDS = 4.0  # what sampling may spend on more than its least number of draws


@dataclass(frozen=True)
class Exploration:
    """A weighted sample of θ, and the evaluated points.

    Between them, values are interpolated in the coordinates of `chart`. With none, the sample is those points.
    """

    sample: Sample
    points: list[Point]
    chart: Chart | None
    problems: list[str]
    diagnostics: dict[str, Any]


def explore(
    objective: Objective, summit: Summit, chart: Chart, generator: np.random.Generator, thorough: bool = False
) -> Exploration:
    """Sample q(θ). `thorough` refuses the Gaussian shortcuts, however well θ is determined."""
    centre, size = summit.point, len(summit.point.theta)
    if size == 0:
        sample = Sample(np.empty((1, 0)), np.array([centre.value]), np.ones(1), centre.value)
        return _finish(summit, sample, [centre], chart, "none")
    probed = probe(objective, summit, generator, thorough)
    if probed.sample is not None:
        return _finish(summit, probed.sample, probed.points, chart, "gaussian")
    # A posterior that is all but improper can overflow anything. Each route checks its own result, so move on quietly.
    with np.errstate(all="ignore"):
        with suppress(np.linalg.LinAlgError):
            if size <= _MOST_INTERPOLATED and (found := _by_interpolant(objective, summit, chart, probed, generator)):
                return found
        return _by_chain(objective, summit, probed.covariance, generator)


def _by_interpolant(
    objective: Objective, summit: Summit, chart: Chart, probed: Probed, generator: np.random.Generator
) -> Exploration | None:
    """Sample an interpolant: as it is, or corrected, or as a start for importance sampling. None if all three fail."""
    centre, size, ridges = summit.point, len(summit.point.theta), [summit.point]
    is_loose = probed.covariance.diagonal() > _FIRM_SD**2
    for index in np.flatnonzero(summit.is_logarithm & is_loose).tolist():
        ridges += walk_down(objective, centre, probed.covariance, index)
    chart = chart.resolving(ridges)
    found = refine(objective, chart, probed.points + ridges[1:], centre.theta, probed.covariance, generator)

    def manageable(sample: Sample) -> Sample:
        return sample.thinned(MOST_DRAWS, generator) if size >= MANY_DIMENSIONS else sample

    if found.sample.effective_size > 5 * LEAST_EFFECTIVE_SIZE:
        if found.error < ERROR_LIMIT:
            return _finish(
                summit, manageable(found.sample), found.points, chart, "interpolated", theta_error=found.error
            )
        if (corrected := correct(objective, found.sample, generator)) is not None:
            sample, points = manageable(corrected.sample), (found.points + corrected.points)[:_MOST_POINTS]
            effective = 1.0 / (corrected.error**2 + 1.0 / sample.effective_size)
            result = _finish(summit, sample, points, chart, "corrected", theta_ess=effective)
            if corrected.lost > 0.01:
                result.problems.append("Rounding error hides the posterior at some probable values of the variances.")
            return result
    if size > _MOST_IN_MIXTURES or not math.isfinite(found.sample.log_integral):
        return None
    first = Mixture.fitted(found.sample, generator).joined(Mixture.around(ridges, probed.covariance), 0.4)
    return _by_importance(objective, summit, first, generator)


def _by_importance(
    objective: Objective, summit: Summit, first: Mixture, generator: np.random.Generator
) -> Exploration | None:
    """Evaluate every draw of an adaptive importance sampler that starts from `first`. None if that fails."""
    points: list[Point] = []

    def log_density(theta: Floats) -> Floats:
        points.extend(fresh := objective.evaluate(theta))
        return np.array([point.value for point in fresh])

    wanted = min(max(_SAMPLING_SECONDS / (5.0 * objective.cost), 2 * LEAST_EFFECTIVE_SIZE), 2000)
    if (found := sample_adaptively(log_density, first, wanted, generator)) is None:
        return None
    kept = np.flatnonzero(found.weights > 1e-12)
    sample = Sample(found.theta[kept], found.log_density[kept], found.weights[kept], found.log_integral)
    return _finish(summit, sample, [points[k] for k in kept], None, "importance")


def _by_chain(objective: Objective, summit: Summit, covariance: Floats, generator: np.random.Generator) -> Exploration:
    wanted = min(max(_SAMPLING_SECONDS / (8.0 * objective.cost), 2 * LEAST_EFFECTIVE_SIZE), 2000)
    chain = run_chain(objective, summit.point, covariance, wanted, generator)
    starts = [k for k, point in enumerate(chain.points) if k == 0 or point is not chain.points[k - 1]]
    points, weights = [chain.points[k] for k in starts], np.diff([*starts, len(chain.points)]) / len(chain.points)
    theta, values = np.array([point.theta for point in points]), np.array([point.value for point in points])
    sample = Sample(theta, values, weights, 0.0)
    sample = Sample(theta, values, weights, _log_integral(sample))
    found = _finish(summit, sample, points, None, "chain", theta_ess=chain.effective_size, theta_r_hat=chain.r_hat)
    if chain.effective_size < LEAST_EFFECTIVE_SIZE or chain.r_hat > 1.05:
        found.problems.append(
            f"The Markov chain on the variance parameters mixed poorly (effective size {chain.effective_size:.0f}, "
            f"R-hat {chain.r_hat:.2f}). The data and the priors may say too little about them."
        )
    return found


def _log_integral(sample: Sample) -> float:
    """Gelfand and Dey's estimate from posterior draws, with a Gaussian cut off at their median distance."""
    mean, covariance = sample.moments()
    covariance = covariance + 1e-12 * np.eye(len(mean))
    squares = np.einsum("ij,ji->i", sample.theta - mean, np.linalg.solve(covariance, (sample.theta - mean).T))
    radius = float(np.median(squares))
    log_ratios = -0.5 * (squares + np.linalg.slogdet(2.0 * math.pi * covariance)[1]) - sample.log_density
    inside = squares <= radius
    mass = max(float(special.gammainc(len(mean) / 2, radius / 2)), 1e-300)
    return math.log(mass) - float(special.logsumexp(log_ratios[inside], b=sample.weights[inside]))


def _finish(
    summit: Summit, sample: Sample, points: list[Point], chart: Chart | None, route: str, **figures: float
) -> Exploration:
    problems = []
    # The interpolant and the chain find their own way to the mass. A Gaussian relies on the search.
    if not summit.converged and route == "gaussian":
        problems.append("The search for the most probable variance parameters did not finish.")
    diagnostics = {"theta_route": route, "theta_points": len(points), "theta_ess": sample.effective_size, **figures}
    return Exploration(sample, points, chart, problems, diagnostics)
