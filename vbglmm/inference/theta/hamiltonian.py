"""Hamiltonian Monte Carlo on θ alone, for when there are too many variance parameters to interpolate."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.inference.objective import Objective, Point

_ACCEPTANCE = 0.8
_MOST_LEAPFROGS = 32
_WINDOWS = (20, 40, 80, 160)
_SEGMENTS = 4
_MOST_STEPS_A_DRAW = 150  # about half the leapfrog steps that one effective draw may cost


@dataclass(frozen=True)
class Chain:
    """The states after warm-up, with repeats, the least effective sample size, and the largest split R-hat."""

    points: list[Point]
    effective_size: float
    r_hat: float


def run_chain(
    objective: Objective, start: Point, covariance: Floats, wanted: float, generator: np.random.Generator
) -> Chain:
    """Warm up, then sample until every element of θ has `wanted` effective draws, or that proves too slow."""
    point, step, root = start, 0.5, np.asarray(np.linalg.cholesky(covariance), float)
    for number, window in enumerate(_WINDOWS):
        visited, steps = [], []
        for iteration in range(window):
            point, acceptance = _transition(objective, point, root, step, generator)
            step = min(step * math.exp((acceptance - _ACCEPTANCE) * 2.0 / math.sqrt(iteration + 4.0)), 1.5)
            visited.append(point)
            steps.append(step)
        step = math.exp(np.log(steps[window // 2 :]).mean())
        if number < len(_WINDOWS) - 1:
            with suppress(np.linalg.LinAlgError):  # gradients that overflow leave the metric as it was
                root = _adapt(root, visited)
    points: list[Point] = []
    while True:
        for _ in range(400 if not points else int(wanted / 2)):
            point = _transition(objective, point, root, step, generator)[0]
            points.append(point)
        effective_size, r_hat = diagnose(np.array([point.theta for point in points]))
        is_hopeless = len(points) >= 10 * wanted or len(points) > _MOST_STEPS_A_DRAW * step * effective_size
        if (effective_size >= wanted and r_hat < 1.02) or is_hopeless:
            return Chain(points, effective_size, r_hat)


def _transition(
    objective: Objective, start: Point, root: Floats, step: float, generator: np.random.Generator
) -> tuple[Point, float]:
    """One Metropolis step along a trajectory of random length, and its probability of acceptance."""
    step *= generator.uniform(0.6, 1.2)  # a short step now and then gets out of a steep corner
    leapfrogs = min(max(round(generator.uniform(1.2, 2.6) / step), 1), _MOST_LEAPFROGS)
    momentum, point = generator.standard_normal(len(root)), start
    energy, gain = start.value - 0.5 * float(momentum @ momentum), 0.0
    for _ in range(leapfrogs):
        momentum = momentum + 0.5 * step * (point.gradient @ root)
        point = objective.evaluate((point.theta + step * (root @ momentum))[None])[0]
        momentum = momentum + 0.5 * step * (point.gradient @ root)
        gain = point.value - 0.5 * float(momentum @ momentum) - energy
        if not gain > -30.0:
            return start, 0.0
    acceptance = math.exp(min(gain, 0.0))
    return (point if generator.random() < acceptance else start), acceptance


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


def diagnose(draws: Floats) -> tuple[float, float]:
    """For one chain (N, d): the least effective size, by Geyer's positive sequence, and the largest split R-hat.

    Both look at ranks and at their distances from the middle, so they cover the widths as well as the centres.
    """
    count = len(draws) // _SEGMENTS * _SEGMENTS
    ranks = np.column_stack([np.searchsorted(np.sort(column), column) for column in draws[:count].T]) / count
    series = np.hstack([ranks, np.abs(ranks - 0.5)])
    series -= series.mean(axis=0)
    if not series.any(axis=0).all():
        return 0.0, math.inf
    covariances = np.fft.irfft(np.abs(np.fft.rfft(series, 2 * count, axis=0)) ** 2, axis=0)[:count]
    pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
    times = 2.0 * np.sum(pairs * np.cumprod(pairs > 0.0, axis=0), axis=0) - 1.0
    within = series.reshape(_SEGMENTS, -1, series.shape[1]).var(axis=1).mean(axis=0)
    return count / max(float(times.max()), 0.5), math.sqrt(
        float((series.var(axis=0) / np.maximum(within, 1e-300)).max())
    )
