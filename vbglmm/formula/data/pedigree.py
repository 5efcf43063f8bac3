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
from vbglmm.formula.data.parentage import read_parentage
from vbglmm.formula.data.pedigree_columns import choose_columns
from vbglmm.formula.data.relatedness import Relatedness
from vbglmm.formula.data.table import Table
from vbglmm.formula.data.values import texts


def pedigree(
    table: Any, individual: str | None = None, sire: str | None = None, dam: str | None = None, *, unknown: Any = None
) -> Relatedness:
    """The inverse of a pedigree's relationship matrix, allowing for inbreeding, for `gr(id, precision = P)`.

    Args:
        table: A row for each individual, in any order. An unknown parent is missing, 0, or a mark such as "NA" or ".".
            A parent with no row of its own is added as a founder. Spaces round an id do not count.
        individual, sire, dam: The names of the three columns. By default they are those with usual names, such as
            "id", "sire_id" or "Mother", and otherwise the first.
        unknown: A further code for an unknown parent, such as -999, or a list of them.

    Raises:
        DataError: An individual is listed twice or is its own ancestor, a parent looks like a code that `unknown`
            lacks, or it is not clear which columns to use.
    """
    from vbglmm.formula.data.inbreeding import mendelian_variances  # brings in Numba

    source = Table(table)
    source.warn_if_shifted()
    names = choose_columns(source, (individual, sire, dam))
    levels, parents = read_parentage(source.select(names, {}), unknown)
    count = len(levels)

    generations = _generations(parents, levels)
    sires = np.append(generations, -1)[parents[:, 0]]
    variances, inbreeding = mendelian_variances(parents, np.lexsort([parents[:, 0], sires]))
    child, side = np.nonzero(parents >= 0)
    halves = sparse.csr_array((np.full(len(child), 0.5), (child, parents[child, side])), (count, count))
    sampling = sparse.eye_array(count, format="csr") - halves
    precision = sparse.csr_array(sampling.T @ (sampling / variances[:, None]))
    return Relatedness(precision, levels, (1.0 + inbreeding, -float(np.log(variances).sum())))


def _generations(parents: Integers, levels: pd.Index) -> Integers:
    """The length of each individual's longest line of ancestors."""
    generations, is_done = np.zeros(len(parents), np.int64), np.arange(len(parents) + 1) == len(parents)
    waiting = np.arange(len(parents))
    while len(waiting):
        if not (is_ready := is_done[parents[waiting]].all(axis=1)).any():
            cycle = texts(levels[_cycle(parents, is_done, int(waiting[0]))[:12]])
            advice = " If that id marks an unknown parent, pass it as unknown=." if len(cycle) == 2 else ""
            line = " -> ".join(cycle)
            raise DataError(f"The pedigree has a cycle, in which an individual is its own ancestor: {line}.{advice}")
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
