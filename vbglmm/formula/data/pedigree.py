"""From a table of individuals and their parents to the sparse inverse of their additive relationship matrix.

An individual's value is the mean of its parents' plus independent Mendelian sampling, so A⁻¹ = Tᵀ D⁻¹ T, where row i of
T has 1 for i and -1/2 for each parent (Henderson, 1976).
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vbglmm._util.arrays import Booleans, Integers
from vbglmm.errors import DataError
from vbglmm.formula.data.columns import read_column
from vbglmm.formula.data.relatedness import Relatedness, distinct_labels
from vbglmm.formula.data.table import Table
from vbglmm.formula.data.values import labels, match, text_levels, texts

_UNKNOWN = ("0", "NA", ".", "*")  # how pedigree files mark a parent that is not known
_PARENTS = ("sire", "dam", "father", "mother")


def pedigree(table: Any, individual: str | None = None, sire: str | None = None, dam: str | None = None) -> Relatedness:
    """The inverse of a pedigree's relationship matrix, allowing for inbreeding, for `gr(id, precision = P)`.

    Args:
        table: A row for each individual, in any order. An unknown parent is missing, or 0. A parent with no row of its
            own is added as a founder.
        individual, sire, dam: The names of the three columns. By default they are the first three, with those named
            sire and dam, or father and mother, taken as the parents.

    Raises:
        DataError: An individual is listed twice, or is its own ancestor.
    """
    from vbglmm.formula.data.inbreeding import mendelian_variances  # brings in Numba

    source = Table(table)
    names = _columns(source.names, (individual, sire, dam))
    frame = source.select(names, {})
    if not len(frame):
        raise DataError("The pedigree has no rows.")
    levels = distinct_labels(frame[names[0]], f"The pedigree's column {names[0]!r}")
    found = []
    for name in names[1:]:
        levels, codes = _read_parents(frame[name], name, levels)
        found.append(codes)
    count, parents = len(levels), np.full((len(levels), 2), -1)
    parents[: len(frame)] = np.column_stack(found)

    generations = _generations(parents, levels)
    sires = np.append(generations, -1)[parents[:, 0]]
    variances, inbreeding = mendelian_variances(parents, np.lexsort([parents[:, 0], sires]))
    child, side = np.nonzero(parents >= 0)
    halves = sparse.csr_array((np.full(len(child), 0.5), (child, parents[child, side])), (count, count))
    sampling = sparse.eye_array(count, format="csr") - halves
    precision = sparse.csr_array(sampling.T @ (sampling / variances[:, None]))
    return Relatedness(precision, levels, (1.0 + inbreeding, -float(np.log(variances).sum())))


def _columns(names: list[str], given: tuple[str | None, ...]) -> list[str]:
    spare = [name for name in names if name not in given]
    parents = [name for name in spare if name.lower() in _PARENTS]
    others = [name for name in spare if name not in parents]
    if len(names) < 3 or not (given[0] or others):
        raise DataError(f"A pedigree needs columns for the individual, its sire and its dam, and this has {names}.")
    first = given[0] or others.pop(0)
    remaining = iter([*parents, *others])
    return [first, *(name or next(remaining) for name in given[1:])]


def _read_parents(series: pd.Series, name: str, levels: pd.Index) -> tuple[pd.Index, Integers]:
    """The levels, followed by any parents that they lack, and each row's parent among them, or -1."""
    column, missing = read_column(series, name)
    codes = np.full(len(series), -1)
    if missing is not None:
        if missing.all():
            return levels, codes
        column = read_column(series[~missing], name)[0]
    factor = labels(column).used()
    positions = match(factor.levels, levels)
    is_new = (positions < 0) & ~np.isin(texts(factor.levels), _UNKNOWN)
    positions[is_new], new = len(levels) + np.arange(is_new.sum()), factor.levels[is_new]
    codes[slice(None) if missing is None else ~missing] = positions[factor.codes]
    if len(new):
        levels = levels.append(new) if new.dtype == levels.dtype else text_levels([*texts(levels), *texts(new)])
    return levels, codes


def _generations(parents: Integers, levels: pd.Index) -> Integers:
    """The length of each individual's longest line of ancestors."""
    generations, is_done = np.zeros(len(parents), np.int64), np.arange(len(parents) + 1) == len(parents)
    waiting = np.arange(len(parents))
    while len(waiting):
        if not (is_ready := is_done[parents[waiting]].all(axis=1)).any():
            line = " -> ".join(texts(levels[_cycle(parents, is_done, int(waiting[0]))[:12]]))
            raise DataError(f"The pedigree has a cycle, in which an individual is its own ancestor: {line}.")
        is_done[waiting[is_ready]], waiting = True, waiting[~is_ready]
        generations[waiting] += 1
    return generations


def _cycle(parents: Integers, is_done: Booleans, individual: int) -> list[int]:
    """From child to parent, and back to the first. Everyone who is not done has a parent who is not."""
    path: dict[int, int] = {}
    while individual not in path:
        path[individual] = len(path)
        individual = next(int(parent) for parent in parents[individual] if not is_done[parent])
    return [*list(path)[path[individual] :], individual]
