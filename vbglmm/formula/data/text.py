"""Telling labels from numbers, dates and missing values that were read as text."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

import pandas as pd

from vbglmm.errors import DataError
from vbglmm.formula.syntax import brief, column

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_NUMBER = re.compile(
    r"""['=("]{0,2}[-+\u2212\u2013]?\s?[$€£¥]?\s?[-\u2212]?[.,]?\d[\d.,'\u2019_\s]*([eE][+-]?\d+)?[%$€£¥)"-]{0,2}"""
)
_MEASURE = re.compile(r"[<>~≤≥]?\s?[-+]?\d[\d.,]*\s?[^\d\s][^\d]{0,7}|[<>~≤≥]\s?[\d.,]+")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d|\d{{4}})"
    rf"|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})"
    r"([ T]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
MISSING = frozenset(
    r"na n/a n.a. n.a nan null <na> missing . .. - -- ? – — #n/a #value! #div/0! #ref! #num! #null! #name? \n".split()  # noqa: SIM905
)
_CLUTTER = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+ ?/?>|\*\*|[\x00-\x08\u200b-\u200d\ufeff]|(?<=\w)[.,;]\s*$")
_TOTALS = frozenset(["total", "totals", "grand total", "subtotal"])
_FEW_CODES = 8  # this many whole numbers in text are more likely the codes of a factor than a misread measurement


def listing(items: Iterable[object], limit: int = 5) -> str:
    """The first few items, quoted, and a count of the rest."""
    every = list(items)
    more = f" and {len(every) - limit:,} more" if len(every) > limit else ""
    return ", ".join(brief(repr(item), 60) for item in every[:limit]) + more


def explain_text(name: str, levels: pd.Index, *, date: bool = False) -> str:
    """Why a column of labels is not a number, and how to make it one."""
    words = [str(level) for level in levels]
    if date or _are_dates(words):
        remedy = (
            f"For days, write as.Date({column(name).text}), with format= unless the year comes first, or make a column "
            f"such as (dates - dates.min()).dt.days with dates = pandas.to_datetime(data[{name!r}])."
            if _are_dates(words)
            else "Make a column of numbers, as with .dt.days or .dt.total_seconds() of a duration."
        )
        return f"{name!r} holds dates or times ({listing(words, 2)}), which have no unit as a number. {remedy}"
    odd = [word for word in words if not _PLAIN.fullmatch(word.strip())]
    strays = [word for word in odd if not _NUMBER.fullmatch(word.strip())]
    if len(strays) == len(words):
        return f"{name!r} must be numeric, but it holds text: {listing(words)}."
    if not odd:
        return (
            f"{name!r} holds numbers stored as text: {listing(words)}. Convert it with pandas.to_numeric. If its empty "
            "cells hold spaces, read the file with skipinitialspace=True."
        )
    advice = ["Correct these, or list them in read_csv(na_values=...) if they mean missing."] * bool(strays)
    advice += ["Say how numbers are written with read_csv(decimal=..., thousands=...), and remove any symbols."] * (
        len(odd) > len(strays)
    )
    shown = listing(dict.fromkeys(strays[:3] + odd))
    return f"{name!r} looks numeric but was read as text, because of {shown}. {' '.join(advice)}"


def check_covariate(name: str, typed: str, levels: pd.Index, every: pd.Index, rows: int, *, date: bool) -> list[str]:
    """Refuse a text column that is unlikely to be meant as a factor, and return warnings about a doubtful one.

    `typed` is its text in the formula, and `levels` are those in the rows used. The value that made the column text
    may be only among `every` level.
    """
    words = [level.strip() for level in levels]
    override = f"If its {len(words):,} values are categories, write factor({typed})."
    numeric = [word for word in words if _NUMBER.fullmatch(word)]
    others = [word for word in words if not _NUMBER.fullmatch(word) and word.casefold() not in MISSING and word != name]
    if len(words) <= _FEW_CODES and all(level.isdecimal() for level in levels):
        return [
            f"{name!r} holds numbers as text ({listing(words)}), and is used as a factor. {override[:-1]} to say so."
        ]
    mostly_numbers = bool(numeric) and (not others or len(numeric) >= max(6, 2 * len(others)))
    measures = len(words) > 20 and sum(bool(_MEASURE.fullmatch(word)) for word in others) + len(numeric) > 0.9 * len(
        words
    )
    if date or mostly_numbers or measures or _are_dates(words):
        raise DataError(f"{explain_text(name, every, date=date)} {override}")
    if len(words) > max(100, rows / 2):
        raise DataError(
            f"{name!r} is text that differs in most rows ({listing(levels, 3)}). Convert it to numbers, or use it as a "
            f"group. {override}"
        )
    return []


def _are_dates(words: Sequence[str]) -> bool:
    sample = [word.strip() for word in words[:200]]
    return sum(bool(_DATE.fullmatch(word)) for word in sample) > len(sample) / 2


def loosely(word: str) -> str:
    """A label without what people do not see or mean: case, spacing, Unicode's spellings, a final stop, markup."""
    if not (word.isascii() and word.isalnum()):
        word = _CLUTTER.sub("", unicodedata.normalize("NFKC", word)) or word
    return " ".join(word.casefold().split())


def label_warnings(name: str, labels: Iterable[str]) -> list[str]:
    """Warnings about distinct labels that are probably slips."""
    words = sorted(labels)
    keys = [loosely(word) for word in words]
    distinct, warnings = set(keys), []
    if len(distinct) < len(keys):
        alike = defaultdict(list)
        for key, word in zip(keys, words, strict=True):
            alike[key].append(word)
        shown = listing((tuple(group) for group in alike.values() if len(group) > 1), 3)
        warnings.append(
            f"{name!r} has labels that differ only by case, spaces or stray marks, and they count as different "
            f"levels: {shown}. To merge them, clean the column with .str.strip().str.lower(), or .replace() a label."
        )
    for suspects, meaning in (MISSING, "a missing value, replace it with None"), (_TOTALS, "a sum, remove its rows"):
        if distinct & suspects:
            shown = listing(word for key, word in zip(keys, words, strict=True) if key in suspects)
            warnings.append(f"{name!r} has the label {shown}, which counts as a level. If it marks {meaning}.")
    return warnings
