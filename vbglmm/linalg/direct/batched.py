"""Factorises many small precisions that share a pattern, four at a time with one in each SIMD lane.

Each is A = the data's precision + a prior's. It is bordered by a vector g and a number r, as [[A, g], [gᵀ, r]], so that
its last pivot is r - gᵀ A⁻¹ g.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from vbglmm._jit.compiling import at, bare_kernel
from vbglmm._jit.lanes import LANES, if_above, load, spread, store
from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Floats, Integers
from vbglmm.families.special import log
from vbglmm.linalg.direct.cholesky import Cholesky, lower_triangle
from vbglmm.linalg.direct.strata import find_strata, strata_cost
from vbglmm.linalg.pattern import Pattern

_TINY = 2.0**-300  # stands for the last diagonal entry of the inverse, which leaves A⁻¹ itself above it
_MIN_PIVOT = 1e-13  # as a share of the data's diagonal entry. A smaller one is mostly rounding error
_TASK_SECONDS, _MAX_TASKS = 2e-4, 8  # enough to repay a hand-over to a thread, and to even out their loads
_SOLVE_COST = 6.0  # of `solve`, over that of `determinants`
_STRATA_GAIN = 2.0  # strata are sought if they could save this many times what the search costs
_STRATUM = 3  # the length of a typical column then
_Terms = tuple[Integers, Integers, Floats]  # positions, sources and amounts


@dataclass(frozen=True)
class BatchSolution:
    """For N precisions: A⁻¹ g (N, size), each factor's blocks of A⁻¹ (N, levels, u, u), and A's factorization."""

    means: Floats
    marginals: list[Floats]
    factorizations: list[Cholesky]
    fixed_precision_roots: Floats


class BorderedMatrices:
    """The matrices σ² A = `data` + the prior's part, bordered. `indptr` and `indices` are as in a `Pattern`.

    Each of the prior's `terms` adds an amount of one coefficient at one position. The coefficients are σ², (N,), and
    then each factor's σ² Q, flattened, (entries, N). `shift` is added to every log determinant.
    """

    def __init__(
        self, indptr: Integers, indices: Integers, data: Floats, border: Floats, terms: _Terms, shift: float = 0.0
    ) -> None:
        size, lengths, self._shift = len(indptr) - 1, np.diff(indptr), shift
        self.cost = _cost(lengths)
        self._inner = np.arange(len(data)) + np.repeat(np.arange(size), lengths)
        self._indptr = np.append(indptr + np.arange(size + 1), len(data) + size + 1).astype(np.int64)
        self._indices, self._base = np.full(self._indptr[-1], size), np.empty(self._indptr[-1])
        self._indices[self._inner], self._base[self._inner], self._base[self._indptr[1:] - 1] = indices, data, border
        self._terms = self._inner[terms[0]], terms[1], terms[2]

    def _coefficients(self, variance: Floats, precisions: list[Floats]) -> tuple[Floats, Floats]:
        """Padded to whole lanes, with room for the results."""
        count = len(variance)
        coefficients = np.ones((1 + sum(map(len, precisions)), -(-count // LANES) * LANES))
        np.concatenate([variance[None], *precisions], out=coefficients[:, :count])
        return coefficients, np.empty((2, coefficients.shape[1]))

    def determinants(self, variance: Floats, precisions: list[Floats]) -> Floats:
        """(2, N): the log determinant of σ² A, and the last pivot. Both are NaN where there is no factorization."""
        coefficients, results = self._coefficients(variance, precisions)
        arrays = self._indptr, self._indices, self._base, *self._terms, coefficients, results

        def run(lanes: tuple[int, int]) -> None:
            _factorize(*arrays, *lanes, _aligned(len(self._base)))

        parallel_map(run, self._tasks(len(variance), self.cost))
        results[0] += self._shift
        return results[:, : len(variance)]

    def _tasks(self, count: int, cost: float) -> list[tuple[int, int]]:
        tasks, sets = min(max(int(count * cost / _TASK_SECONDS), 1), _MAX_TASKS), -(-count // LANES)
        return list(pairwise(sets * task // tasks * LANES for task in range(tasks + 1)))


class BorderedBatch(BorderedMatrices):
    """Those on a pattern, whose prior is σ² `fixed_precision` on β and σ² Q on each level of each factor.

    `border` ends with the corner. A factor with `related` levels has its rows, columns, sources and amounts given, in
    place of a block for each level.
    """

    def __init__(
        self,
        pattern: Pattern,
        data: Floats,
        border: Floats,
        fixed_precision: Floats,
        related: Mapping[int, tuple[Integers, Integers, Integers, Floats]],
    ) -> None:
        self._pattern, self._parts, self._is_related = pattern, (data, border, fixed_precision), bool(related)
        lower = lower_triangle(len(fixed_precision))
        fixed = pattern.fixed_positions[lower], np.zeros(np.count_nonzero(lower), np.int64), fixed_precision[lower]
        factors = [
            (pattern.locate(*related[number][:2]), *related[number][2:]) if number in related else _by_level(positions)
            for number, positions in enumerate(pattern.level_positions)
        ]
        super().__init__(pattern.indptr, pattern.indices, data, border, _joined([fixed, *factors]))

    def quickest(self, count: int) -> BorderedMatrices:
        """The quickest way to `count` `determinants`: by strata if the design is balanced, and otherwise as it is."""
        pattern, (data, border, fixed_precision) = self._pattern, self._parts
        saving = count * (self.cost - _cost(np.full(pattern.size, _STRATUM)))
        if self._is_related or not pattern.shapes or saving < _STRATA_GAIN * strata_cost(pattern):
            return self
        if (strata := find_strata(pattern, data, border[:-1], fixed_precision)) is None:
            return self
        order = np.argsort(strata.blocks, kind="stable")
        blocks, places = strata.blocks[order], np.argsort(order)
        lengths = np.searchsorted(blocks, blocks, side="right") - np.arange(len(order))
        if _cost(lengths) > self.cost:
            return self
        indptr, columns = np.append(0, np.cumsum(lengths)), np.repeat(np.arange(len(order)), lengths)
        indices, diagonal = np.arange(indptr[-1]) - indptr[columns] + columns, indptr[places[pattern.fixed_span]]
        terms = [(diagonal, np.zeros(len(diagonal), np.int64), np.ones(len(diagonal)))]
        for number in range(len(pattern.shapes)):
            own = places[pattern.unknowns(number)]
            terms.append(_by_level(indptr[own][:, None] + own[:, :, None] - own[:, None]))
        values, border = strata.matrix[order[indices], order[columns]], np.append(strata.border[order], border[-1])
        return BorderedMatrices(indptr, indices, values, border, _joined(terms), strata.log_determinant)

    def solve(self, variance: Floats, precisions: list[Floats]) -> tuple[Floats, BatchSolution]:
        """`determinants`, and all the rest."""
        (coefficients, results), pattern, count = self._coefficients(variance, precisions), self._pattern, len(variance)
        arrays = self._indptr, self._indices, self._base, *self._terms, coefficients, results
        wanted = [self._indptr[1:-1] - 1, *(self._inner[own.ravel()] for own in pattern.level_positions)]
        chosen, padded = np.concatenate(wanted), coefficients.shape[1]
        roots, selected = np.empty((padded, pattern.entries)), np.empty((padded, len(chosen)))

        def run(lanes: tuple[int, int]) -> None:
            factor, inverse = _aligned(len(self._base)), _aligned(len(self._base))
            for lane in range(*lanes, LANES):
                _factorize(*arrays, lane, lane + LANES, factor)
                _invert(self._indptr, self._indices, factor, inverse, chosen, coefficients[0], lane, roots, selected)

        parallel_map(run, self._tasks(count, _SOLVE_COST * self.cost))
        means, *blocks = np.split(selected[:count], np.cumsum([len(each) for each in wanted[:-1]]), axis=1)
        marginals = [
            (block * variance[:, None]).reshape(count, *own.shape)
            for block, own in zip(blocks, pattern.level_positions, strict=True)
        ]
        fixed = roots[:count].take(pattern.fixed_positions, axis=1) * lower_triangle(len(pattern.fixed_positions))
        factorizations = [Cholesky(pattern, root) for root in roots[:count]]
        return results[:, :count], BatchSolution(means / -_TINY, marginals, factorizations, fixed)


def _by_level(positions: Integers) -> _Terms:
    """The terms that add one (u, u) block for every level, from the `positions` of its entries, (levels, u, u)."""
    lower = lower_triangle(positions.shape[1])
    sources = np.tile(np.flatnonzero(lower), len(positions))
    return positions[:, lower].ravel(), sources, np.ones(len(sources))


def _joined(terms: Sequence[_Terms]) -> _Terms:
    """β's terms and then each factor's, whose sources are numbered on from one to the next."""
    positions, sources, amounts = zip(*terms, strict=True)
    firsts = accumulate((int(own.max(initial=0)) + 1 for own in sources), initial=0)
    numbered = [first + own for first, own in zip(firsts, sources, strict=False)]
    return np.concatenate(positions), np.concatenate(numbered), np.concatenate(amounts)


def batch_cost(pattern: Pattern) -> float:
    """Roughly the seconds that one matrix of a batch takes."""
    return _cost(np.diff(pattern.indptr))


def _cost(lengths: Integers) -> float:
    """So much a column, an entry and a multiplication. Those in the full columns at the end need no search."""
    products, is_full = lengths.astype(float) ** 2 / 2, lengths == np.arange(len(lengths), 0, -1)
    return 4e-9 * len(lengths) + 3e-10 * float(lengths.sum()) + float(products @ np.where(is_full, 1e-10, 2.5e-10))


def _aligned(rows: int) -> Floats:
    """An empty (rows, LANES) array, none of whose rows straddles two cache lines."""
    memory = np.empty((rows + 1) * LANES)
    skip = -memory.__array_interface__["data"][0] // 8 % LANES
    return memory[skip : skip + rows * LANES].reshape(rows, LANES)


@bare_kernel
def _factorize(
    indptr: Integers,
    indices: Integers,
    base: Floats,
    positions: Integers,
    sources: Integers,
    amounts: Floats,
    coefficients: Floats,
    results: Floats,
    first_lane: int,
    last_lane: int,
    work: Floats,
) -> None:
    """Fill the `results` of some lanes. `work` is left with the last set's L D, for A = L D Lᵀ.

    Up to four columns with the same rows update the later ones together, which quarters the traffic with memory.
    """
    size = len(indptr) - 1
    for lane in range(first_lane, last_lane, LANES):
        for entry in range(len(base)):
            store(work, entry, 0, base[at(entry)])
        for term in range(len(positions)):
            entry = positions[at(term)]
            store(
                work, entry, 0, load(work, entry, 0) + amounts[at(term)] * load(coefficients, sources[at(term)], lane)
            )
        total, product, width = spread(0.0), spread(1.0), 0
        pivot = first = second = third = fourth = spread(0.0)  # the last four are reciprocals of the panel's pivots
        for column in range(size):
            start, stop = indptr[at(column)], indptr[at(column + 1)]
            pivot = load(work, start, 0)
            pivot = if_above(pivot, _MIN_PIVOT * base[at(start)], pivot, np.nan)
            if column & 3 == 0 or column == size - 1:
                total, product = total + log(product) + 0.0 * product, spread(1.0)
            if column == size - 1:
                break
            product *= pivot
            first, second, third, fourth, width = 1.0 / pivot, first, second, third, width + 1
            # Rows are counted back from each column's end, which lines up those of a panel.
            two = indptr[at(column - min(width - 1, 1) + 1)] - stop
            three, four = indptr[at(column - min(width - 1, 2) + 1)] - stop, indptr[at(column - width + 2)] - stop
            if width == 1:
                second = third = fourth = spread(0.0)
            follows = indices[at(start + 1)] == column + 1 and indptr[at(column + 2)] - stop == stop - start - 1
            grows = follows and width < 4
            for position in range(start + 1, start + 2 if grows else stop):
                other = indices[at(position)]
                target = indptr[at(other)]
                a, b = load(work, position, 0) * first, load(work, position + two, 0) * second
                c, d = load(work, position + three, 0) * third, load(work, position + four, 0) * fourth
                is_full, shift = indptr[at(other + 1)] - target == size - other, target - other
                for below in range(position, stop):
                    row = indices[at(below)]
                    if is_full:
                        entry = shift + row
                    else:
                        while indices[at(target)] < row:
                            target += 1
                        entry = target
                    change = a * load(work, below, 0)
                    if width > 1:
                        change += b * load(work, below + two, 0)
                        change += c * load(work, below + three, 0) + d * load(work, below + four, 0)
                    store(work, entry, 0, load(work, entry, 0) - change)
            if not grows:
                width, first, second, third = 0, spread(0.0), spread(0.0), spread(0.0)
        store(results, 0, lane, total + 0.0 * pivot)
        store(results, 1, lane, pivot + 0.0 * total)


@bare_kernel
def _invert(
    indptr: Integers,
    indices: Integers,
    factors: Floats,
    inverses: Floats,
    chosen: Integers,
    variances: Floats,
    lane: int,
    roots: Floats,
    selected: Floats,
) -> None:
    """Takahashi's recursion on one set of lanes, whose border comes out as -_TINY A⁻¹ g.

    Each lane's row of `selected` gets the `chosen` entries, and that of `roots` the Cholesky factor of A itself.
    """
    size, entries = len(indptr) - 1, indptr[len(indptr) - 1]
    store(inverses, entries - 1, 0, _TINY)
    for column in range(size - 2, -1, -1):
        start, stop = indptr[at(column)], indptr[at(column + 1)]
        for position in range(start + 1, stop):
            store(inverses, position, 0, 0.0)
        reciprocal, diagonal = 1.0 / load(factors, start, 0), spread(0.0)
        for position in range(start + 1, stop):
            other, multiplier = indices[at(position)], load(factors, position, 0)
            source = indptr[at(other)]
            total = load(inverses, position, 0) + load(inverses, source, 0) * multiplier
            is_full, shift = indptr[at(other + 1)] - source == size - other, source - other
            for below in range(position + 1, stop):
                row = indices[at(below)]
                source = shift + row if is_full else source
                while indices[at(source)] < row:
                    source += 1
                known = load(inverses, source, 0)
                total += known * load(factors, below, 0)
                store(inverses, below, 0, load(inverses, below, 0) + known * multiplier)
            store(inverses, position, 0, -total * reciprocal)
            diagonal += total * multiplier
        store(inverses, start, 0, (1.0 + diagonal * reciprocal) * reciprocal)
    for k in range(LANES):
        for entry in range(len(chosen)):
            selected[lane + k, at(entry)] = inverses[at(chosen[at(entry)]), k]
        for column in range(size - 1):
            scale = 1.0 / math.sqrt(factors[indptr[column], k] * variances[lane + k])
            for position in range(indptr[column], indptr[column + 1] - 1):
                roots[lane + k, at(position - column)] = factors[at(position), k] * scale
