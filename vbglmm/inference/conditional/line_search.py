"""The damping of Newton's steps towards the joint mode of α, from which every approximation starts."""

from collections.abc import Callable
from typing import TypeVar

State = TypeVar("State")

_MAX_TRIES = 18  # the last is under a hundred-millionth of the step


def backtrack(expand: Callable[[float], tuple[float, State]], best: float) -> tuple[float, State] | None:
    """The value and the state at the first of the step lengths 1, 1/3, 1/9, ... that beats `best`, if any does."""
    trials = (expand(3.0**-attempt) for attempt in range(_MAX_TRIES))
    return next((trial for trial in trials if trial[0] > best), None)


def is_start_enough(distance: float, size: int) -> bool:
    """Whether a step of this squared length, in SDs, is within a third of an SD for each of so many unknowns."""
    return distance < 0.5 + 0.1 * size
