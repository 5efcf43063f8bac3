"""Damped Newton steps towards the joint mode of α, from which every approximation starts.

The caller chooses how the log-likelihood is expanded about a point, and how that expansion is solved.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from vbglmm._util.arrays import Floats

_MAX_STEPS = 60  # a safeguard: a handful is usual
_MAX_TRIES = 18  # each is a third as long as the one before, so the last is under a hundred-millionth of the step
_NEAR = 0.1  # squared SDs for each unknown, or a third of an SD, which the iteration that follows makes up at once
_ALWAYS_NEAR = 0.5  # squared SDs in all, so that a model with few unknowns is held to no finer a standard


class NewtonStep(Protocol):
    """The `step` in α to the peak of an expansion times the prior, and its `squared_length` in that Gaussian's SDs."""

    @property
    def step(self) -> Floats: ...

    @property
    def squared_length(self) -> float: ...


Expansion = TypeVar("Expansion")
Step = TypeVar("Step", bound=NewtonStep)


@dataclass(frozen=True)
class JointPoint(Generic[Expansion]):
    """The log joint density at some α, up to a constant, and the log-likelihood's second-order expansion there."""

    log_density: float
    expansion: Expansion


def approach_mode(
    first: JointPoint[Expansion],
    solve: Callable[[Expansion], Step],
    advance: Callable[[Expansion, Step, float], JointPoint[Expansion]],
    is_safe_step: Callable[[Expansion, Step], bool],
) -> tuple[Expansion, Step, bool]:
    """Climb from `first`. Returns the last expansion, its Newton step, and whether that step is safe to take whole.

    `solve` finds an expansion's Newton step, and `advance` expands again after some share of it. A step can be short in
    SDs only because the likelihood is flat there, so `is_safe_step` must also accept it.
    """
    best = first
    newton = solve(best.expansion)
    for _ in range(_MAX_STEPS):
        is_short = newton.squared_length < _ALWAYS_NEAR + _NEAR * len(newton.step)
        if is_short and is_safe_step(best.expansion, newton):
            return best.expansion, newton, True
        for attempt in range(_MAX_TRIES):
            trial = advance(best.expansion, newton, 3.0**-attempt)
            if trial.log_density > best.log_density:
                break
        else:  # no share of the step gains anything
            break
        best = trial
        newton = solve(best.expansion)
    return best.expansion, newton, False
