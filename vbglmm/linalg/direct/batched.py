"""Factorises many small precisions that share a pattern, four at a time with one in each SIMD lane.

Each is A = the data's precision + σ² times a prior's, so that A / σ² is a posterior precision. It is bordered by a
vector g and a number r, as [[A, g], [gᵀ, r]], so that its last pivot is r - gᵀ A⁻¹ g.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vbglmm._jit.lanes import LANES
from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Floats, Integers
from vbglmm.linalg.direct.batched_kernels import TINY, factorize_lanes, invert_lanes
from vbglmm.linalg.direct.cholesky import Cholesky, lower_triangle
from vbglmm.linalg.direct.strata import Strata, find_strata, strata_cost
from vbglmm.linalg.pattern import Pattern, bordered

_TASK_SECONDS = 2e-4  # enough work to repay a hand-over to a thread
_MAX_TASKS = 8  # enough to even out the threads' loads
_STRATA_GAIN = 2.0  # strata are sought if they could save this many times what the search costs
_STRATUM = 3  # the length of a typical column within strata

# The seconds that the parts of one factorization take, roughly.
_COLUMN_SECONDS = 4e-9
_ENTRY_SECONDS = 3e-10
_FULL_PRODUCT_SECONDS = 1e-10  # a multiplication in the full columns at the end, whose target needs no search
_SPARSE_PRODUCT_SECONDS = 2.5e-10  # a multiplication in any other column
_SOLVE_COST = 6.0  # the time of `solve`, over that of `determinants`


class _PriorTerms(NamedTuple):
    """A prior's part of a matrix: the entry at `positions[k]` gains `amounts[k]` times coefficient `sources[k]`."""

    positions: Integers
    sources: Integers
    amounts: Floats


@dataclass(frozen=True)
class BatchSolution:
    """What `BorderedBatch.solve` finds for N matrices."""

    log_determinants: Floats  # log|A|, (N,)
    last_pivots: Floats  # r - gᵀ A⁻¹ g, (N,)
    means: Floats  # A⁻¹ g, (N, size)
    marginals: list[Floats]  # each factor's blocks of σ² A⁻¹, (N, levels, u, u)
    factorizations: list[Cholesky]  # of A / σ²
    fixed_precision_roots: Floats  # the last block of each Cholesky root, which is β's, (N, p, p)


class BorderedMatrices:
    """The matrices A = `data` + the prior's `terms`, bordered. `indptr` and `indices` are as in a `Pattern`.

    `border` is g and then r. The terms' coefficients are σ², (N,), and then each factor's σ² Q, flattened,
    (entries, N). `shift` is added to every log determinant.
    """

    def __init__(
        self, indptr: Integers, indices: Integers, data: Floats, border: Floats, terms: _PriorTerms, shift: float = 0.0
    ) -> None:
        self.cost = _cost(np.diff(indptr))
        self._shift = shift
        self._indptr, self._indices, self._inner = bordered(indptr, indices)
        self._base = np.empty(len(self._indices))
        self._base[self._inner] = data
        self._base[self._indptr[1:] - 1] = border
        self._terms = _PriorTerms(self._inner[terms.positions], terms.sources, terms.amounts)

    def determinants(self, variance: Floats, precisions: list[Floats]) -> tuple[Floats, Floats]:
        """The log determinant of each A, and its last pivot. Both are (N,), and NaN where there is no factorization."""
        count = len(variance)
        coefficients = _padded_coefficients(variance, precisions)
        results = np.empty((2, coefficients.shape[1]))

        def run(lanes: range) -> None:
            self._factorize_lanes(coefficients, results, lanes, _aligned(len(self._base)))

        parallel_map(run, _tasks(count, self.cost))
        return results[0, :count] + self._shift, results[1, :count]

    def _factorize_lanes(self, coefficients: Floats, results: Floats, lanes: range, work: Floats) -> None:
        """Run `factorize_lanes` on the matrices whose numbers are in `lanes`."""
        factorize_lanes(
            self._indptr, self._indices, self._base, *self._terms, coefficients, results, lanes.start, lanes.stop, work
        )


class BorderedBatch(BorderedMatrices):
    """Bordered matrices on a model's pattern. The prior is σ² `fixed_precision` on β, and σ² Q on each factor's levels.

    `related` has, by the number of each factor with related levels, the rows, columns, sources and amounts of its
    prior. They take the place of a block for each level.
    """

    def __init__(
        self,
        pattern: Pattern,
        data: Floats,
        border: Floats,
        fixed_precision: Floats,
        related: Mapping[int, tuple[Integers, Integers, Integers, Floats]],
    ) -> None:
        self._pattern = pattern
        self._data = data
        self._border = border
        self._fixed_precision = fixed_precision
        self._may_have_strata = bool(pattern.shapes) and not related
        lower = lower_triangle(len(fixed_precision))
        terms = [_constant_terms(pattern.fixed_positions[lower], fixed_precision[lower])]
        for number, positions in enumerate(pattern.level_positions):
            if number in related:
                rows, columns, sources, amounts = related[number]
                terms.append(_PriorTerms(pattern.locate(rows, columns), sources, amounts))
            else:
                terms.append(_terms_by_level(positions))
        super().__init__(pattern.indptr, pattern.indices, data, border, _joined(terms))

    def let_data_vary(self) -> None:
        """Add to every entry of the bordered matrix a coefficient of its own. These follow all the others."""
        every = np.arange(len(self._base))
        self._terms = _joined([self._terms, _PriorTerms(every, every, np.ones(len(every)))])
        self._may_have_strata = False

    def quickest(self, count: int) -> BorderedMatrices:
        """The matrices that give `count` `determinants` soonest: those of the strata if the design is balanced."""
        pattern = self._pattern
        saving = count * (self.cost - _cost(np.full(pattern.size, _STRATUM)))
        if not self._may_have_strata or saving < _STRATA_GAIN * strata_cost(pattern):
            return self
        strata = find_strata(pattern, self._data, self._border[:-1], self._fixed_precision)
        return self if strata is None else self._in_strata(strata)

    def _in_strata(self, strata: Strata) -> BorderedMatrices:
        """The same determinants from one dense block for each stratum, unless those would cost more."""
        pattern = self._pattern
        order = np.argsort(strata.blocks, kind="stable")
        blocks = strata.blocks[order]
        lengths = np.searchsorted(blocks, blocks, side="right") - np.arange(len(order))
        if _cost(lengths) > self.cost:
            return self
        indptr = np.append(0, np.cumsum(lengths))
        columns = np.repeat(np.arange(len(order)), lengths)
        rows = np.arange(indptr[-1]) - indptr[columns] + columns
        places = np.argsort(order)
        fixed_diagonal = indptr[places[pattern.fixed_span]]
        terms = [_constant_terms(fixed_diagonal, np.ones(len(fixed_diagonal)))]
        for number in range(len(pattern.shapes)):
            unknowns = places[pattern.unknowns(number)]
            terms.append(_terms_by_level(indptr[unknowns][:, None] + unknowns[:, :, None] - unknowns[:, None]))
        data = strata.matrix[order[rows], order[columns]]
        border = np.append(strata.border[order], self._border[-1])
        return BorderedMatrices(indptr, rows, data, border, _joined(terms), strata.log_determinant)

    def solve(self, variance: Floats, precisions: list[Floats]) -> BatchSolution:
        """Factorise each matrix, and find the mean and the marginal covariances of the unknowns."""
        pattern = self._pattern
        count = len(variance)
        coefficients = _padded_coefficients(variance, precisions)
        variances = coefficients[0]
        padded = len(variances)
        # The entries of the inverse that are wanted are its border, and then each factor's blocks.
        wanted = [self._indptr[1:-1] - 1, *(self._inner[positions.ravel()] for positions in pattern.level_positions)]
        chosen = np.concatenate(wanted)
        results = np.empty((2, padded))
        roots = np.empty((padded, pattern.entries))
        selected = np.empty((padded, len(chosen)))

        def run(lanes: range) -> None:
            factor = _aligned(len(self._base))
            inverse = _aligned(len(self._base))
            for lane in lanes[::LANES]:
                self._factorize_lanes(coefficients, results, range(lane, lane + LANES), factor)
                invert_lanes(self._indptr, self._indices, factor, inverse, chosen, variances, lane, roots, selected)

        parallel_map(run, _tasks(count, _SOLVE_COST * self.cost))
        selected[:, pattern.size :] *= variances[:, None]  # in place, as the blocks of wide factors are large
        border, *blocks = np.split(selected[:count], np.cumsum([len(part) for part in wanted[:-1]]), axis=1)
        marginals = [
            block.reshape(count, *positions.shape)
            for block, positions in zip(blocks, pattern.level_positions, strict=True)
        ]
        fixed_blocks = roots[:count].take(pattern.fixed_positions, axis=1)
        return BatchSolution(
            log_determinants=results[0, :count],
            last_pivots=results[1, :count],
            means=border / -TINY,
            marginals=marginals,
            factorizations=[Cholesky(pattern, root) for root in roots[:count]],
            fixed_precision_roots=fixed_blocks * lower_triangle(len(pattern.fixed_positions)),
        )


def _constant_terms(positions: Integers, precision: Floats) -> _PriorTerms:
    """The terms of a precision that does not depend on θ, so that its one coefficient is σ²."""
    return _PriorTerms(positions, np.zeros(len(positions), np.int64), precision)


def _terms_by_level(positions: Integers) -> _PriorTerms:
    """The terms that add one (u, u) block for every level, from the `positions` of its entries, (levels, u, u)."""
    lower = lower_triangle(positions.shape[1])
    sources = np.tile(np.flatnonzero(lower), len(positions))
    return _PriorTerms(positions[:, lower].ravel(), sources, np.ones(len(sources)))


def _joined(parts: Sequence[_PriorTerms]) -> _PriorTerms:
    """Join β's terms and each factor's, and number their coefficients on from one part to the next."""
    sources = []
    first_source = 0
    for part in parts:
        sources.append(first_source + part.sources)
        first_source += int(part.sources.max(initial=0)) + 1
    positions = np.concatenate([part.positions for part in parts])
    amounts = np.concatenate([part.amounts for part in parts])
    return _PriorTerms(positions, np.concatenate(sources), amounts)


def _padded_coefficients(variance: Floats, precisions: list[Floats]) -> Floats:
    """Stack σ² on each factor's σ² Q, with a column for each matrix. Columns of ones fill the last set of lanes."""
    count = len(variance)
    coefficients = np.empty((1 + sum(map(len, precisions)), math.ceil(count / LANES) * LANES))
    coefficients[:, count:] = 1.0
    np.concatenate([variance[None], *precisions], out=coefficients[:, :count])
    return coefficients


def _tasks(count: int, seconds_each: float) -> list[range]:
    """Divide `count` matrices among the threads' tasks, in whole sets of lanes."""
    tasks = min(max(int(count * seconds_each / _TASK_SECONDS), 1), _MAX_TASKS)
    sets = math.ceil(count / LANES)
    bounds = [sets * task // tasks * LANES for task in range(tasks + 1)]
    return [range(start, stop) for start, stop in pairwise(bounds)]


def batch_cost(pattern: Pattern) -> float:
    """Roughly the seconds that one matrix of a batch takes."""
    return _cost(np.diff(pattern.indptr))


def _cost(lengths: Integers) -> float:
    """Roughly the seconds to factorise one matrix whose columns have these lengths."""
    products = lengths.astype(float) ** 2 / 2
    is_full = lengths == np.arange(len(lengths), 0, -1)
    product_seconds = float(products @ np.where(is_full, _FULL_PRODUCT_SECONDS, _SPARSE_PRODUCT_SECONDS))
    return _COLUMN_SECONDS * len(lengths) + _ENTRY_SECONDS * float(lengths.sum()) + product_seconds


def _aligned(rows: int) -> Floats:
    """An empty (rows, LANES) array, none of whose rows straddles two cache lines."""
    memory = np.empty((rows + 1) * LANES)
    address = memory.__array_interface__["data"][0]
    skip = -address // memory.itemsize % LANES
    return memory[skip : skip + rows * LANES].reshape(rows, LANES)
