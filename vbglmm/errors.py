"""The package's exceptions and warnings."""

import difflib
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep


class VbglmmError(ValueError):
    """Base of every error that vbglmm raises on purpose."""


class FormulaError(VbglmmError):
    """The formula cannot be read, or does not describe a model."""


class DataError(VbglmmError):
    """The data do not suit the formula or the family."""


class ApproximationError(VbglmmError):
    """The variational method cannot fit the model at all, though the exact sampler may."""


class VbglmmWarning(UserWarning):
    """Base of every warning that vbglmm gives."""


class ConvergenceWarning(VbglmmWarning):
    """The posterior did not converge, and its numbers should not be reported."""


class ApproximationWarning(VbglmmWarning):
    """The variational posterior may be off, and was not replaced by exact draws."""


# The warnings about predictions have a class each, so that those from many partitions can be given as one.


class UnstableMeanWarning(VbglmmWarning):
    """The far tail of the posterior rules the mean of some predictions."""


class PoleWarning(VbglmmWarning):
    """Some results are near the pole of a reciprocal, or near where a link gives no mean."""


class InestimableWarning(VbglmmWarning):
    """The data cannot estimate some results."""


class NearMissWarning(VbglmmWarning):
    """Some labels count as new groups, but are nearly known ones."""


Caught = list[tuple[str, type[VbglmmWarning]]]
_collector: ContextVar[Caught | None] = ContextVar("vbglmm_warnings", default=None)
_given: ContextVar[Caught | None] = ContextVar("vbglmm_given_warnings", default=None)


@contextmanager
def collected_warnings() -> Iterator[Caught]:
    """Put the arguments of each distinct `warn` in a list, and give no warning.

    Unlike `warnings.catch_warnings`, it leaves the process's filters, and so every other thread, alone.
    """
    caught: Caught = []
    token = _collector.set(caught)
    try:
        yield caught
    finally:
        _collector.reset(token)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Pass over a `warn` that repeats an earlier one of this block."""
    token = _given.set([])
    try:
        yield
    finally:
        _given.reset(token)


def warn(message: str, category: type[VbglmmWarning] = VbglmmWarning) -> None:
    """Warn, pointing at the caller's own line and not at one inside the package."""
    caught = _collector.get()
    earlier = _given.get() if caught is None else caught
    if earlier is not None:
        if (message, category) in earlier:
            return
        earlier.append((message, category))
    if caught is not None:
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggestion(name: object, choices: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the choice nearest to a misspelt name, or "" if none is a slip away from it."""
    typed, by_lower_case = str(name).lower()[:200], {str(choice).lower(): str(choice) for choice in choices}
    candidates = difflib.get_close_matches(typed, by_lower_case, n=5, cutoff=0.5)
    nearest = next((each for each in candidates if _is_slip(typed, each)), None)
    return "" if nearest is None else f" Did you mean {by_lower_case[nearest]!r}?"


def _is_slip(typed: str, meant: str) -> bool:
    """Whether two names differ only by punctuation, doubled or swapped letters, or up to three letters, one in four."""
    if re.findall(r"\d+", typed) != re.findall(r"\d+", meant):  # another number is another thing
        return False
    if len({re.sub(r"(.)\1+", r"\1", re.sub(r"[\W_]", "", word)) for word in (typed, meant)}) == 1:
        return True
    edits = difflib.SequenceMatcher(None, typed, meant).get_opcodes()
    changed = sum(max(end - start, stop - begin) for tag, start, end, begin, stop in edits if tag != "equal")
    return changed <= (2 if sorted(typed) == sorted(meant) else min(max(len(typed), len(meant)) // 4, 3))


def check_choice(kind: str, name: object, choices: Iterable[str]) -> None:
    """Raise an error that lists the choices, unless `name` is one of them."""
    known = list(choices)
    if not isinstance(name, str) or name not in known:
        raise VbglmmError(f"Unknown {kind} {name!r}.{suggestion(name, known)} The choices are: {', '.join(known)}.")
