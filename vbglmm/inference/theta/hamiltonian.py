"""Hamiltonian Monte Carlo on θ alone: the last resort for a long θ whose shape no stand-in or proposal can follow."""

import math
from contextlib import suppress

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.inference.objective import Objective, Point
from vbglmm.inference.theta.sample import Sample

_ACCEPTANCE = 0.8  # the usual target
_MAX_LEAPFROGS = 32  # a chain that needs more would not mix within any budget
_WINDOWS = (20, 40, 80, 160)  # transitions of warm-up, after each of which but the last the metric adapts
_WANTED = 1000  # effective draws, which put the end of an interval within about 2% of its width
_MAX_ENERGY_ERROR = 30.0  # nats, beyond which a trajectory has diverged


def run_chain(
    objective: Objective, start: Point, covariance: Floats, budget: int, generator: np.random.Generator
) -> tuple[Sample, float]:
    """Warm up, then sample for up to `budget` evaluations. Also returns the least effective size of any element."""
    point, step, root = start, 0.5, np.asarray(np.linalg.cholesky(covariance), float)
    for number, window in enumerate(_WINDOWS):
        visited, steps = [], []
        for iteration in range(window):
            point, acceptance, spent = _transition(objective, point, root, step, generator)
            step = min(step * math.exp((acceptance - _ACCEPTANCE) * 2.0 / math.sqrt(iteration + 4.0)), 1.5)
            visited.append(point)
            steps.append(step)
            budget -= spent
        step = math.exp(np.log(steps[window // 2 :]).mean())
        if number < len(_WINDOWS) - 1:
            with suppress(np.linalg.LinAlgError):  # gradients that overflow leave the metric as it was
                root = _adapt(root, visited)
    thetas, values = list[Floats](), list[float]()
    while True:
        for _ in range(100):
            point, _, spent = _transition(objective, point, root, step, generator)
            thetas.append(point.theta)
            values.append(point.value)
            budget -= spent
        if (effective := effective_size(np.array(thetas))) >= _WANTED or budget <= 0:
            break
    theta, log_density = np.array(thetas), np.array(values)
    weights = np.full(len(theta), 1.0 / len(theta))
    return Sample(theta, log_density, weights, _log_integral(theta, log_density)), effective


def _log_integral(theta: Floats, log_density: Floats) -> float:
    """Gelfand and Dey's estimate from posterior draws, with a Gaussian cut off at their median distance."""
    deviation = theta - theta.mean(axis=0)
    covariance = deviation.T @ deviation / len(theta) + 1e-12 * np.eye(theta.shape[1])
    squares = np.einsum("ij,ji->i", deviation, np.linalg.solve(covariance, deviation.T))
    radius = float(np.median(squares))
    log_ratios = -0.5 * (squares + np.linalg.slogdet(2.0 * math.pi * covariance)[1]) - log_density
    mass = max(float(special.gammainc(theta.shape[1] / 2, radius / 2)), 1e-300)
    return math.log(mass * len(theta)) - float(special.logsumexp(log_ratios[squares <= radius]))


def _transition(
    objective: Objective, start: Point, root: Floats, step: float, generator: np.random.Generator
) -> tuple[Point, float, int]:
    """One Metropolis step along a trajectory of random length, its probability of acceptance, and its evaluations."""
    step *= generator.uniform(0.6, 1.2)  # a short step now and then gets out of a steep corner
    leapfrogs = min(max(round(generator.uniform(1.2, 2.6) / step), 1), _MAX_LEAPFROGS)
    momentum, point = generator.standard_normal(len(root)), start
    energy, gain = start.value - 0.5 * float(momentum @ momentum), 0.0
    for spent in range(1, leapfrogs + 1):
        momentum = momentum + 0.5 * step * (point.gradient @ root)
        point = objective.evaluate((point.theta + step * (root @ momentum))[None])[0]
        momentum = momentum + 0.5 * step * (point.gradient @ root)
        gain = point.value - 0.5 * float(momentum @ momentum) - energy
        if not gain > -_MAX_ENERGY_ERROR:
            return start, 0.0, spent
    acceptance = math.exp(min(gain, 0.0))
    return (point if generator.random() < acceptance else start), acceptance, leapfrogs


def _adapt(root: Floats, visited: list[Point]) -> Floats:
    """A new metric: the geometric mean of the draws' covariance and the inverse of their gradients' covariance.

    For a Gaussian the two make the same sampling error in opposite directions, so a few draws suffice.
    """
    draws = np.linalg.solve(root, np.array([point.theta for point in visited]).T)
    gradients = (np.array([point.gradient for point in visited]) @ root).T
    ridge = 0.5 * len(root) / len(visited) * np.eye(len(root))
    spread = np.linalg.cholesky(np.atleast_2d(np.cov(draws)) + ridge)
    values, vectors = np.linalg.eigh(spread.T @ (np.atleast_2d(np.cov(gradients)) + ridge) @ spread)
    adapted = np.asarray(root @ spread @ vectors / values**0.25)
    return adapted if np.isfinite(adapted).all() else root


def effective_size(draws: Floats) -> float:
    """For one chain (N, d), the least by Geyer's positive sequence.

    It looks at ranks and at their distances from the middle, so it covers the widths as well as the centres.
    """
    count = len(draws) // 2 * 2
    ranks = np.column_stack([np.searchsorted(np.sort(column), column) for column in draws[:count].T]) / count
    series = np.hstack([ranks, np.abs(ranks - 0.5)])
    series -= series.mean(axis=0)
    if not series.any(axis=0).all():
        return 0.0
    covariances = np.fft.irfft(np.abs(np.fft.rfft(series, 2 * count, axis=0)) ** 2, axis=0)[:count]
    pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
    times = 2.0 * np.sum(pairs * np.cumprod(pairs > 0.0, axis=0), axis=0) - 1.0
    return count / max(float(times.max()), 1.0)
