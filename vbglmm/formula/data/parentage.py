"""From a pedigree's three columns of ids to each individual's parents."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Booleans, Integers
from vbglmm.errors import DataError, warn
from vbglmm.formula.data.columns import read_column
from vbglmm.formula.data.text import MISSING, label_warnings, listing
from vbglmm.formula.data.values import Labels, label_text, labels, text_levels, texts

UNKNOWN = MISSING | {"0", "*", "unknown"}  # marks of an unknown parent, unless an individual has that id
_LIKELY_CODE = re.compile(r"-\d+|9{2,}|unk.*|none|nil|no .*|not .*|founder|base|\W+")
_WHOLE_NUMBER = re.compile(r"(-?)0*(\d+)(?:\.0*)?")
_MANY_WITH_ROWS = 5  # where this many parents have rows, a lone one with none is an exception


def _key(word: str) -> str:
    """An id as it would be if its column had been read as numbers: 007 and 7.0 are 7."""
    number = _WHOLE_NUMBER.fullmatch(word)
    return number[1] + number[2] if number else word


@dataclass(frozen=True, eq=False)
class Ids:
    """A column of ids. Row j has `words[codes[j]]`, with no spaces or quotes round it, or none if its code is -1."""

    codes: Integers
    words: list[str]
    is_numeric: bool

    @classmethod
    def read(cls, series: pd.Series, name: str) -> "Ids":
        column, missing = read_column(series, name)
        is_given = np.ones(len(series), dtype=bool) if missing is None else ~missing
        if isinstance(column, Labels):
            factor = Labels(column.codes[is_given], column.levels, column.kind).used()
        else:
            factor = labels(column[is_given])
        cleaned = [word.strip().strip("\"'").strip() or None for word in texts(factor.levels)]
        positions, words = pd.factorize(np.array(cleaned, dtype=object))
        codes = np.full(len(series), -1)
        codes[is_given] = positions[factor.codes]
        return cls(codes, words.tolist(), factor.levels.dtype.kind != "O")

    @cached_property
    def keys(self) -> list[str]:
        """The words, in a spelling that does not depend on the column's type."""
        return self.words if self.is_numeric else [_key(word) for word in self.words]

    @property
    def are_distinct(self) -> bool:
        """Whether no id is in two rows, and most rows have one."""
        return len(self.codes) / 2 < len(self.words) == np.count_nonzero(self.codes >= 0)

    def rows_with(self, words: Iterable[str]) -> Booleans:
        """Whether each row has one of these ids."""
        wanted = {_key(word.strip()) for word in words}
        return np.asarray(np.array([*(key in wanted for key in self.keys), False])[self.codes])


def read_parentage(frame: pd.DataFrame, unknown: Any) -> tuple[pd.Index, Integers]:
    """The individuals, followed by any parents with no row, and the positions of each one's parents or -1, (n, 2).

    The `frame` has the individual, the sire and the dam. `unknown` is the user's code for no parent, or several.
    """
    for name, series in frame.items():
        _check_digits(series, name)
    own, *others = (Ids.read(series, name) for name, series in frame.items())
    listed = unknown if pd.api.types.is_list_like(unknown) else [unknown]
    codes = {_key(label_text(code).strip()) for code in listed if code is not None}
    rows = _rows_of_individuals(frame, own, others, codes)
    individuals = _Individuals([own.words[code] for code in own.codes[rows]], codes)
    columns = [individuals.find(ids, rows, name) for ids, name in zip(others, frame.columns[1:], strict=True)]
    words = individuals.words
    parents = np.full((len(words), 2), -1)
    parents[: len(rows)] = np.column_stack(columns)
    _refuse_codes(words, len(rows))
    _warn_of_doubtful_ancestors(words, parents, len(rows))
    are_numbers = own.is_numeric and all(map(_WHOLE_NUMBER.fullmatch, words[len(rows) :]))
    if are_numbers and (numbers := pd.Index(pd.to_numeric(list(map(_key, words))))).dtype.kind in "iu":
        return numbers, parents
    for message in label_warnings(frame.columns[0], words):
        warn(f"In the pedigree: {message}")
    return text_levels(words), parents


def _check_digits(series: pd.Series, name: str) -> None:
    """A missing parent turns a column of whole numbers into floats, which merge long ids."""
    if series.dtype.kind != "f":
        return
    bits = np.finfo(getattr(series.dtype, "numpy_dtype", series.dtype)).nmant + 1
    if (series.abs() > 2.0**bits).any():
        raise DataError(
            f"The ids in the pedigree's column {name!r} are too long for its type, {series.dtype}, and have lost "
            "digits. Read the file with dtype=str."
        )


def _rows_of_individuals(frame: pd.DataFrame, own: Ids, others: list[Ids], codes: Collection[str]) -> Integers:
    """Every row but the empty ones, and any that stands for the unknown parent."""
    name = f"The pedigree's column {frame.columns[0]!r}"
    is_empty = np.all([ids.codes < 0 for ids in (own, *others)], axis=0)
    if (is_nameless := (own.codes < 0) & ~is_empty).any():
        raise DataError(f"{name} has a missing label, at {listing(frame.index[is_nameless].tolist())} in its index.")
    if (is_code := own.rows_with(codes)).any():
        has_parent = np.any([(ids.codes >= 0) & ~ids.rows_with({*codes, *UNKNOWN}) for ids in others], axis=0)
        if len(real := own.codes[is_code & has_parent]):
            raise DataError(f"unknown= has {own.words[real[0]]}, but that is an individual, with parents of its own.")
    if not len(rows := np.flatnonzero(~is_empty & ~is_code)):
        raise DataError("The pedigree has no rows.")
    if len(repeated := np.flatnonzero(np.bincount(own.codes[rows]) > 1)):
        shown = ", ".join(own.words[code] for code in repeated[:5])
        raise DataError(f"{name} has {shown} more than once. Give each individual one row.")
    is_header = [ids.rows_with([header]) for ids, header in zip((own, *others), frame.columns, strict=True)]
    if not own.is_numeric and np.all(is_header, axis=0).any():
        raise DataError("The pedigree has its header again among its rows. Remove that row.")
    return rows


class _Individuals:
    """The ids that have rows, to which `find` adds those of other parents."""

    def __init__(self, words: list[str], codes: Collection[str]) -> None:
        self.words, self.codes = words, codes
        keys = [_key(word) for word in words]
        self.by_word = {word: place for place, word in enumerate(words)}
        self.by_key = {key: place for place, key in enumerate(keys)}
        self.shared_keys = {key for key, count in Counter(keys).items() if count > 1}

    def find(self, ids: Ids, rows: Integers, name: str) -> Integers:
        """The position of the parent that each of the `rows` names in one column, or -1."""
        positions = np.full(len(ids.words) + 1, -1)
        for code in np.unique(ids.codes[rows][ids.codes[rows] >= 0]).tolist():
            positions[code] = self._position(ids.words[code], ids.keys[code], ids.is_numeric, name)
        return positions[ids.codes[rows]]

    def _position(self, word: str, key: str, is_numeric: bool, name: str) -> int:
        if key in self.codes:
            return -1
        if word in self.by_word and not is_numeric:
            return self.by_word[word]
        if key in self.shared_keys:
            alike = listing(each for each in self.words if _key(each) == key)
            raise DataError(
                f"The parent {word} in the pedigree's column {name!r} may be any of {alike}. Read the file with "
                "dtype=str, and spell each id in one way."
            )
        if key not in self.by_key:
            if key.casefold() in UNKNOWN:
                return -1
            self.by_key[key] = len(self.words)
            self.words.append(word)
        return self.by_key[key]


def _refuse_codes(words: list[str], listed: int) -> None:
    """Refuse a parent that looks like a code for "unknown". Only the first `listed` individuals have rows."""
    has_negative_ids = any(word.startswith("-") for word in words[:listed])
    rowless = [word for word in words[listed:] if not (has_negative_ids and word.startswith("-"))]
    if likely := [word for word in rowless if _is_likely_code(word, words)]:
        raise DataError(
            f"The pedigree has the parent {listing(likely)}, with no row of its own. If that marks an unknown parent, "
            f"pass {_argument(likely)}. If it is an individual, give it a row."
        )


def _is_likely_code(word: str, words: list[str]) -> bool:
    if not _LIKELY_CODE.fullmatch(key := _key(word).casefold()):
        return False
    if not key.isdecimal():
        return True
    others = [int(_key(other)) for other in words if other != word and _WHOLE_NUMBER.fullmatch(other)]
    return not (others and min(others) - 1 <= int(key) <= max(others) + 1)  # among other numbers, 99 is just an id


def _warn_of_doubtful_ancestors(words: list[str], parents: Integers, listed: int) -> None:
    """Any other code shows by its use: as both parents at once, or as the one parent of many that has no row."""
    is_selfed = (parents[:, 0] == parents[:, 1]) & (parents[:, 0] >= 0)
    suspects = [one for one in np.unique(parents[is_selfed, 0]).tolist() if one >= listed or _is_marker(words[one])]
    for column in parents[:listed].T:
        used, offspring = np.unique(column[column >= 0], return_counts=True)
        is_lone = len(used) > _MANY_WITH_ROWS and used[-2] < listed <= used[-1]
        if is_lone and (column >= 0).all() and offspring[-1] > offspring[:-1].max():
            suspects.append(int(used[-1]))
    if doubtful := [words[one] for one in dict.fromkeys(suspects)]:
        warn(
            f"The pedigree takes {listing(doubtful)} for an ancestor, which makes relatives of its offspring. If it "
            f"marks an unknown parent, pass {_argument(doubtful)}. An individual should have a row of its own."
        )


def _is_marker(word: str) -> bool:
    """Whether an id that has a row may yet stand for all unknown parents."""
    key = _key(word).casefold()
    return key in UNKNOWN or bool(_LIKELY_CODE.fullmatch(key))


def _argument(words: list[str]) -> str:
    values = [_key(word) if _WHOLE_NUMBER.fullmatch(word) else repr(word) for word in words[:10]]
    return f"unknown={values[0]}" if len(words) == 1 else f"unknown=[{', '.join(values)}{', ...' * (len(words) > 10)}]"
