"""Checks of numeric arguments."""

import math
from numbers import Integral, Real

from vbglmm.errors import VbglmmError


def check_count(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise VbglmmError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_positive(name: str, value: object, most: float = math.inf) -> float:
    """Return `value` as a float, if it is finite, above zero and no more than `most`."""
    if isinstance(value, bool) or not (isinstance(value, Real) and math.isfinite(value) and 0.0 < float(value) <= most):
        limit = "" if most == math.inf else f" of at most {most:g}"
        raise VbglmmError(f"{name} must be a positive, finite number{limit}, not {value!r}.")
    return float(value)
