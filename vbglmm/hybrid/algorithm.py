"""Algorithm 1 of Nott, Tran, Kuk and Kohn, and the rounds that alternate it with conjugate updates.

Nothing here knows how a precision is stored. It need only be scaled and added, and its block says how to factor it.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.checks import check_count, check_positive

Stop = Literal["tolerance", "noise", "rounds"]


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """The settings of the stochastic algorithm. All the defaults but `window` are the paper's.

    iterations: N, the draws in one run of Algorithm 1.
    step: c, the weight of each new draw. None means 1 / √N.
    averaged: the share of the N draws, counted from the end, that the result averages.
    tolerance: rounds stop when the norm of the change in the d variational parameters, over d, is below this.
    window: rounds also stop when the last `window` of them show noise and no trend. None turns this off.
    rounds: the most rounds.
    """

    iterations: int = 100
    step: float | None = None
    averaged: float = 0.5
    tolerance: float = 1e-5
    window: int | None = 10
    rounds: int = 50

    def __post_init__(self) -> None:
        check_count("iterations", self.iterations, 2)
        check_positive("averaged", self.averaged, 1.0)
        check_positive("tolerance", self.tolerance)
        check_count("rounds", self.rounds)
        if self.step is not None:
            check_positive("step", self.step, 1.0)
        if self.window is not None:
            check_count("window", self.window, 6)


class Root(Protocol):
    """A factored precision A."""

    def solve(self, vector: Floats) -> Floats:
        """A⁻¹ vector."""

    def sample(self, normal: Floats) -> Floats:
        """A draw from N(0, A⁻¹), made of standard normals."""


class GaussianBlock(NamedTuple):
    """A Gaussian factor. `factorize` leaves its argument alone, and raises `ArithmeticError` if it is not positive."""

    mean: Floats
    precision: Any
    factorize: Callable[[Any], Root]


# From a draw of every block to each one's gradient and *negated* Hessian of the log joint density.
Derivatives = Callable[[list[Floats]], Sequence[tuple[Floats, Any]]]


class _Run:
    """One block's averages: the decaying g, Γ and t that move q, and the plain ones that give the result."""

    def __init__(self, block: GaussianBlock) -> None:
        self.factorize = block.factorize
        self.gradient, self.precision, self.point = np.zeros(len(block.mean)), block.precision, block.mean
        self.totals: list[Any] = []
        self.refresh()

    def refresh(self) -> None:
        """Σ = Γ⁻¹ and μ = Σ g + t."""
        self.root = self.factorize(self.precision)
        self.mean = self.root.solve(self.gradient) + self.point

    def absorb(self, gradient: Floats, curvature: Any, draw: Floats, step: float, counted: bool) -> None:
        self.gradient = (1.0 - step) * self.gradient + step * gradient
        self.precision = (1.0 - step) * self.precision + step * curvature
        self.point = (1.0 - step) * self.point + step * draw
        if counted:
            new = [gradient, curvature, draw]
            self.totals = [old + part for old, part in zip(self.totals, new, strict=True)] if self.totals else new

    def result(self, count: int) -> GaussianBlock:
        self.gradient, self.precision, self.point = (total / count for total in self.totals)
        self.refresh()
        return GaussianBlock(self.mean, self.precision, self.factorize)


def run_fixed_form(
    derivatives: Derivatives, blocks: Sequence[GaussianBlock], schedule: Schedule, generator: np.random.Generator
) -> list[GaussianBlock]:
    """Algorithm 1, in the paper's order: each draw is made before q takes in the previous one."""
    step = schedule.step or 1.0 / math.sqrt(schedule.iterations)
    counted = max(round(schedule.averaged * schedule.iterations), 1)
    runs = [_Run(block) for block in blocks]
    for remaining in range(schedule.iterations, 0, -1):
        draws = [run.mean + run.root.sample(generator.standard_normal(len(run.mean))) for run in runs]
        for run, draw, (gradient, curvature) in zip(runs, draws, derivatives(draws), strict=True):
            run.refresh()
            run.absorb(gradient, curvature, draw, step, remaining <= counted)
    return [run.result(counted) for run in runs]


class Tracked(NamedTuple):
    """One factor's parameters as a vector, with their posterior SDs, or 0 where those are not known."""

    values: Floats
    sd: Floats | float = 0.0


@dataclass(frozen=True)
class Rounds:
    """How the rounds ended, and the paper's measure of change after each."""

    stop: Stop
    changes: Floats


# The largest trend that counts as noise, and the net move over a window, in posterior SDs, that counts as none.
_AT_REST = 1.0, 0.05  # a random walk's trend: a chain held near a fixed point is usually below it
_NOT_CLEARLY_MOVING = 5.0, 0.25  # a random walk of ten steps stays below this 98% of the time


def run_rounds(advance: Callable[[], list[Tracked]], start: list[Tracked], schedule: Schedule) -> Rounds:
    """Call `advance`, which does one round and returns every factor's parameters, until they stop moving.

    Monte Carlo noise usually keeps the paper's measure above its tolerance for ever. So the rounds also stop once
    every factor's recent steps cancel as noise does. At the last round, only a clear trend counts as a failure.
    """
    recent, changes = deque([start], maxlen=(schedule.window or 1) + 1), []
    for number in range(1, schedule.rounds + 1):
        recent.append(advance())
        change = np.concatenate([new.values - old.values for old, new in zip(recent[-2], recent[-1], strict=True)])
        changes.append(float(np.linalg.norm(change)) / len(change))
        if changes[-1] < schedule.tolerance:
            return Rounds("tolerance", np.array(changes))
        if schedule.window is not None and number >= schedule.window:
            limit, negligible = _NOT_CLEARLY_MOVING if number == schedule.rounds else _AT_REST
            if all(_trend(path, negligible) <= limit for path in zip(*recent, strict=True)):
                return Rounds("noise", np.array(changes))
    return Rounds("rounds", np.array(changes))


def _trend(path: Sequence[Tracked], negligible: float) -> float:
    """(Σ steps)² / Σ steps², averaged over the parameters: the number of steps for a steady drift, 1 for noise."""
    steps = np.diff([tracked.values for tracked in path], axis=0)
    net, squares = steps.sum(axis=0), np.sum(steps**2, axis=0)
    moving = squares > 0.0
    net[np.abs(net) < negligible * path[-1].sd] = 0.0
    return float(np.mean(net[moving] ** 2 / squares[moving])) if moving.any() else 0.0
