"""Telling an order that labels were given from the alphabetical one that pandas and `factor()` fall back on."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError
from vbglmm.formula.data.text import listing, loosely
from vbglmm.formula.syntax import Node, brief

_NUMBER = re.compile(r"(?:(?<![^\s(\[])[-+])?\d+(?:\.\d+)?")  # the hyphen of "V-2" is no sign
_YEAR_OR_HOUR_FIRST = re.compile(r"\d{4}\D|\d\d:\d\d")
_FIRST_VISITS = ("base", "baseline", "bl")
# Scales in common use that happen to be alphabetical.
_ALPHABETICAL_SCALES = (
    {"absent", "mild", "moderate", "severe", "very severe"},
    {"awful", "bad", "fair", "good", "great", "very good"},
    {"i", "ii", "iii", "iv", "v", "vi", "vii", "viii"},
)


def meant_order(levels: pd.Index, node: Node, role: str, warnings: list[str]) -> pd.Index:
    """The levels of a variable whose order matters, such as "The response 'y'", which is its `role`.

    An order that is not alphabetical was chosen, and stands. An alphabetical one gives way to the labels' numbers, if
    they settle the order. It is refused if they only contradict it, and is warned of if nothing bears it out.
    """
    if levels.dtype.kind != "O" or not _is_alphabetical(levels.tolist()):
        return levels
    words = _plain_words(levels)
    found = f"{role} has its levels in alphabetical order ({listing(levels)})"
    if (numbers := label_numbers(levels)) is not None:
        if (np.diff(numbers) > 0.0).all():
            return levels
        by_number = levels[np.argsort(numbers)]
        warnings.append(f"{found}. They are taken in the order of their numbers: {listing(by_number)}.")
        return by_number
    if words != sorted(words, key=_natural_key):
        raise DataError(f"{found}, against that of their numbers. {ordering_advice(levels, node)}")
    if not _bear_out_their_order(words):
        warnings.append(f"{found}, which may be an accident. {ordering_advice(levels, node)}")
    return levels


def ordering_advice(levels: pd.Index, node: Node) -> str:
    """How to give labels an order. It spells one out only if their numbers settle it."""
    shown = "..."
    if (numbers := label_numbers(levels)) is not None:
        shown = ", ".join(repr(word) for word in levels[np.argsort(numbers)])
        shown = shown if len(shown) < 200 else "..."
    if node.calls("C"):
        return f"List the levels from lowest to highest, by adding levels = c({shown}) to C()."
    inner = node.children[0] if node.calls("factor") or node.calls("ordered") else node
    return f"List the levels from lowest to highest, as in ordered({brief(inner.text)}, levels = c({shown}))."


def label_numbers(levels: pd.Index) -> Floats | None:
    """Each label's own number, if they are numbers, one pattern such as "week 2", or codes such as "2 fair"."""
    if levels.dtype.kind != "O":
        return np.asarray(levels, dtype=float)
    return _numbers_in(_plain_words(levels))


def _plain_words(levels: pd.Index) -> list[str]:
    return [loosely(word).replace("\u2212", "-") for word in levels]


def _numbers_in(words: Sequence[str]) -> Floats | None:
    found = [_NUMBER.findall(word) for word in words]
    if any(len(own) != 1 for own in found):
        return None
    numbers = np.array([float(own[0]) for own in found])
    steps = np.diff(np.sort(numbers))
    surroundings = {tuple(part.strip().removesuffix("s") for part in _NUMBER.split(word)) for word in words}
    if len(surroundings) == 1:
        return numbers if steps.all() else None
    # Different words after the numbers may be different units, so only a count from 0 or 1 is taken for codes.
    are_codes = len({before for before, _ in surroundings}) == 1 and numbers.min() <= 1.0 and (steps == 1.0).all()
    return numbers if are_codes else None


def _is_alphabetical(words: list[str]) -> bool:
    return any(words == sorted(words, key=key) for key in (str, str.strip, str.casefold))


def in_natural_order(levels: pd.Index) -> pd.Index:
    """Labels whose order only arranges a table. An alphabetical one gives way to their numbers: week 2, 10."""
    if levels.dtype.kind != "O" or not _is_alphabetical(levels.tolist()):
        return levels
    return levels[sorted(range(len(levels)), key=lambda place: _natural_key(levels[place]))]


def _natural_key(word: str) -> list[str | int]:
    """Sorts runs of digits by their values."""
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", word))]


def _bear_out_their_order(words: Sequence[str]) -> bool:
    """Whether labels in alphabetical order are as likely to be in the right one."""
    if len(words) < 3:  # half of all pairs are
        return True
    if all(re.match(r"[^\W\d](\W|$)", word) for word in words):  # grades, or labels such as "a. low"
        return True
    if any(scale.issuperset(words) for scale in _ALPHABETICAL_SCALES) or all(map(_YEAR_OR_HOUR_FIRST.match, words)):
        return True
    if words[0] in _FIRST_VISITS and _numbers_in(words[1:]) is not None:
        return True
    limits = [[float(number) for number in re.findall(r"\d+(?:\.\d+)?", word)] for word in words]
    are_ranges = all(limits) and all(len(own) == 2 for own in limits[1:-1])
    return are_ranges and all(max(lower) <= min(upper) for lower, upper in pairwise(limits))
