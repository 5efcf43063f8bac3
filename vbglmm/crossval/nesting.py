"""The grouping factors inside held-out units, as a chain of levels, and Gaussian elimination along that chain."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers
from vbglmm.errors import VbglmmError
from vbglmm.model import Factor
from vbglmm.pieces.partition import is_nested

Matrix: TypeAlias = Floats | sparse.csr_array

_MAX_EFFECTS = 200  # the work for each unit grows as their cube
_FEW_PRODUCTS = 30_000  # below this, building a sparse matrix costs more than it saves


@dataclass(frozen=True)
class Level:
    """Group i has the rows from starts[i] to starts[i + 1], and effects that multiply `values`, (n, width).

    `parts` says whose the columns are, in order, as (factor, its width, copies). There are several parts or copies only
    where factors cross within a unit. Each of a factor's groups in the unit then has its own copy of its columns.
    """

    starts: Integers
    values: Floats
    parts: tuple[tuple[int, int, int], ...]

    @cached_property
    def sizes(self) -> Integers:
        return np.diff(self.starts)

    @cached_property
    def spans(self) -> list[tuple[int, slice]]:
        """The factor and the columns of each copy."""
        copies = [(factor, width) for factor, width, count in self.parts for _ in range(count)]
        ends = np.cumsum([width for _, width in copies]).tolist()
        return [(factor, slice(end - width, end)) for (factor, width), end in zip(copies, ends, strict=True)]

    def loadings(self, roots: Sequence[Floats]) -> Floats:
        """The columns that multiply whitened effects, given a root of each factor's covariance."""
        return np.hstack([np.dot(self.values[:, span], roots[factor]) for factor, span in self.spans])

    def to_rows(self, by_group: Floats) -> Floats:
        """Repeat each group's entry for its rows."""
        return np.repeat(by_group, self.sizes, axis=0)

    def firsts(self, inner: "Level") -> Integers:
        """For each group, the first group of an inner level that it holds."""
        return np.searchsorted(inner.starts, self.starts[:-1])


def run_starts(codes: Integers) -> Integers:
    """Where each run of equal codes starts, and then their length."""
    return np.concatenate([[0], np.flatnonzero(codes[1:] != codes[:-1]) + 1, [len(codes)]]).astype(np.int64)


def find_chain(factors: dict[int, Factor], units: Factor) -> tuple[list[int], list[int]]:
    """Split the factors inside `units` into a chain, outermost first, and the rest, which join the units' level."""
    chain: list[int] = []
    rest: list[int] = []
    for number in sorted(factors, key=lambda each: -factors[each].levels):
        (chain if not chain or is_nested(factors[chain[-1]], factors[number]) else rest).append(number)
    while rest and is_nested(units, factors[chain[-1]]):
        rest.append(chain.pop())
    return chain[::-1], rest


def merged_level(starts: Integers, factors: dict[int, Factor]) -> Level:
    """One level that holds every effect that `factors` have in each unit. Their rows are sorted by unit."""
    unit = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    slots = {}
    for number, factor in factors.items():
        _, rank = np.unique(unit * factor.levels + factor.codes, return_inverse=True)
        slots[number] = rank - np.minimum.reduceat(rank, starts[:-1])[unit]
    parts = tuple((number, factors[number].width, int(slot.max()) + 1) for number, slot in slots.items())
    if (total := sum(width * copies for _, width, copies in parts)) > _MAX_EFFECTS:
        raise VbglmmError(
            f"A held-out group has {total:,} effects of factors that cross within it, and at most {_MAX_EFFECTS} "
            "can be integrated out together. Hold out the groups of one of those factors, by naming it in by=."
        )
    columns = []
    for number, _, copies in parts:
        values = np.zeros((len(unit), copies, factors[number].width))
        values[np.arange(len(unit)), slots[number]] = factors[number].values
        columns.append(values.reshape(len(unit), -1))
    return Level(starts, np.hstack(columns), parts)


def group_sums(starts: Integers, left: Floats, right: Matrix) -> Floats:
    """Each group's leftᵀ right, (groups, columns of left, columns of right)."""
    if isinstance(right, np.ndarray) and right.size * left.shape[1] < _FEW_PRODUCTS:
        return np.add.reduceat(left[:, :, None] * right[:, None, :], starts[:-1])
    rows, sums = len(left), np.empty((len(starts) - 1, left.shape[1], right.shape[1]))
    for column in range(left.shape[1]):
        product = sparse.csr_array((left[:, column], np.arange(rows), starts), (len(sums), rows)) @ right
        sums[:, column] = product if isinstance(product, np.ndarray) else product.toarray()
    return sums


def eliminate(
    levels: Sequence[Level], loadings: Sequence[Floats], weights: Floats, right: Floats, own: Sequence[Floats] = ()
) -> list[tuple[Floats, Floats, Floats]]:
    """Eliminate the levels from the inside out, in the system (Zᵀ diag(weights) Z + I) x = r.

    Z joins the levels' `loadings`, outermost first. `right`, (innermost groups, columns of Z, q), holds each innermost
    group's part of r, and `own` adds (groups, width, q) to it for each level. For each level the result has the
    precision A given the outer levels, the reduced r, and A⁻¹ [B r], where B couples the level to the outer ones.
    """
    joined = np.hstack(loadings)
    system = np.concatenate([group_sums(levels[-1].starts, joined * weights[:, None], joined), right], axis=2)
    stages, stop = [], joined.shape[1]
    for number in reversed(range(len(levels))):
        start = stop - loadings[number].shape[1]
        precision = system[:, start:, start:stop] + np.eye(stop - start)
        others = np.concatenate([system[:, :, :start], system[:, :, stop:]], axis=2)
        if own:
            others[:, start:, start:] += own[number]
        solved = others[:, start:] / precision if stop - start == 1 else np.linalg.solve(precision, others[:, start:])
        stages.append((precision, others[:, start:, start:], solved))
        if number:
            reduced = others[:, :start] - system[:, :start, start:stop] @ solved
            system, stop = np.add.reduceat(reduced, levels[number - 1].firsts(levels[number])), start
    return stages[::-1]
