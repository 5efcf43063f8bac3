"""The values that a response can take, and the checks that it does."""

from typing import Protocol

import numpy as np

from vbglmm._util.arrays import Booleans, Floats

AS_COUNTS = "Give counts as cbind(successes, failures), or a proportion with its trials as weights=."
STAND_IN = 0.5  # for a zero, where a family that excludes it needs some value
_FOR_ZEROS = 'To model zeros too, pass hurdle="~ 1".'


SURV = "Surv"  # stands among a family's `arguments` for a censored response
BOUNDS, CATEGORY = "bounds", "category"  # among a response's `columns`: (n, 2) limits, and an ordinal level's number
COUNTS = "counts"  # there too: those of each of K levels with no order, (n, K)


class Refuse(Protocol):
    """Raises an error that names the problem and the rows, if any row is `bad`."""

    def __call__(self, bad: Booleans, problem: str, values: Floats, advice: str = "", /) -> None: ...


def is_fractional(values: Floats) -> Booleans:
    return np.abs(values - np.rint(values)) > 1e-8 + 1e-14 * np.abs(values)


def read_counts(refuse: Refuse, values: Floats, name: str, advice: str = "") -> Floats:
    """The values as whole numbers, of which none may be negative."""
    whole = np.rint(values)
    refuse(whole < 0.0, f"{name} is negative", values, advice)
    if not np.array_equal(whole, values):
        refuse(is_fractional(values), f"{name} is not a whole number", values, advice)
    return whole


def _hurdle_advice(refused: Floats) -> str:
    """A hurdle helps only if zeros are all that a family refuses."""
    return "" if refused.any() else f" {_FOR_ZEROS}"


class Support:
    """The real line. Subclasses narrow it.

    Discrete families give probabilities and the others densities, so only those of one kind can be compared.
    `extremes` names the least and the greatest outcome, where a cell that has no other drives η to infinity.
    """

    is_discrete = False
    has_trials = False
    counts_from_zero = excludes_zero = has_zero_mass = False  # the last is for a density with a mass at zero
    has_one_mass = False  # and one at 1
    extremes: tuple[str, ...] = ()
    is_ordered = has_levels = False

    @property
    def example(self) -> float:
        """A value that it takes."""
        return 1.0 if self.is_discrete else STAND_IN

    def read(self, y: Floats, name: str, family: str, refuse: Refuse) -> Floats:
        """The response called `name`, checked."""
        return y


class Counts(Support):
    is_discrete = counts_from_zero = True
    extremes = ("zero",)

    def read(self, y: Floats, name: str, family: str, refuse: Refuse) -> Floats:
        advice = f"The {family} family needs counts. For a rate, model its count with offset(log(exposure))."
        return read_counts(refuse, y, name, advice)


class PositiveCounts(Support):
    is_discrete = excludes_zero = True

    def read(self, y: Floats, name: str, family: str, refuse: Refuse) -> Floats:
        counts = Counts().read(y, name, family, refuse)
        refuse(counts == 0.0, f"{name} is zero", y, f"The {family} family needs counts from 1. {_FOR_ZEROS}")
        return counts


class Successes(Support):
    """Written as two labels, as 0 and 1, as cbind(successes, failures), or as a proportion with its trials."""

    is_discrete = has_trials = counts_from_zero = True
    extremes = ("a failure", "a success")

    def read(self, y: Floats, name: str, family: str, refuse: Refuse) -> Floats:
        refuse((y < 0.0) | (y > 1.0), f"{name} is outside 0 to 1", y, AS_COUNTS)
        return y


class Categories(Support):
    """Ordered levels, which the formula reads."""

    is_discrete = is_ordered = has_levels = True
    extremes = ("the lowest level", "the highest level")


class Unordered(Support):
    """Levels with no order, which the formula reads: labels, or a column of counts for each."""

    is_discrete = has_levels = True


class PositiveValues(Support):
    excludes_zero = True

    def read(self, y: Floats, name: str, family: str, refuse: Refuse) -> Floats:
        is_outside = y <= 0.0
        advice = f"The {family} family needs positive values.{_hurdle_advice(y[is_outside])}"
        refuse(is_outside, f"{name} is zero or negative", y, advice)
        return y


class Proportions(Support):
    excludes_zero = True

    def read(self, y: Floats, name: str, family: str, refuse: Refuse) -> Floats:
        advice = (
            f"The {family} family needs values strictly between them. For successes out of trials, use the binomial."
        )
        is_outside = (y <= 0.0) | (y >= 1.0)
        if (y == 1.0).any():
            advice += ' For proportions that include 0 and 1, there is family="ordbeta".'
        refuse(is_outside, f"{name} is at or beyond 0 or 1", y, advice + _hurdle_advice(y[is_outside]))
        return y


class Amounts(Support):
    """Positive values, and zero."""

    has_zero_mass = True
    extremes = ("zero",)

    def read(self, y: Floats, name: str, family: str, refuse: Refuse) -> Floats:
        refuse(y < 0.0, f"{name} is negative", y, f"The {family} family needs values that are positive or zero.")
        return y


class ClosedProportions(Support):
    """Proportions, with 0 and 1."""

    has_zero_mass = has_one_mass = True
    extremes = ("0", "1")

    def read(self, y: Floats, name: str, family: str, refuse: Refuse) -> Floats:
        advice = f"The {family} family needs proportions. Divide a percentage by 100, and a rating by its range."
        refuse((y < 0.0) | (y > 1.0), f"{name} is outside 0 to 1", y, advice)
        return y


class OrZero(Support):
    """Another support, and zero."""

    has_zero_mass = True

    def __init__(self, rest: Support) -> None:
        self.rest = rest

    def read(self, y: Floats, name: str, family: str, refuse: Refuse) -> Floats:
        self.rest.read(np.where(y == 0.0, STAND_IN, y), name, family, refuse)
        return y
