"""The variances and the log determinant of a sparse precision Zᵀ diag(w) Z + Q, by Gaussian belief propagation.

A *node* is a level, together with the levels that enclose it. A *cell* is all the rows that have the same nodes. Each
cell tells each of its nodes what precision it adds, given what the other cells say of its other nodes. The result is
exact if no chain of cells comes back to where it began, and close if such loops are long or weak.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vbglmm._jit.compiling import at, bare_kernel, called, kernel
from vbglmm._util.arrays import Floats, Integers, totals_by
from vbglmm.linalg.base import NotPositiveDefiniteError
from vbglmm.linalg.indirect.cells import RowCells
from vbglmm.linalg.pattern import Pattern

_MAX_PASSES = 500  # a well-mixed graph takes under ten
_HUGE = 1e120  # a running product is turned into its logarithm before it can overflow


class Chain(NamedTuple):
    """The numbers of some nested `factors`, innermost first. parents[k] gives each level of the k-th its level of the
    next. `levels` has each cell's innermost level, and `slots` the places of that node among the cell's unknowns."""

    factors: list[int]
    parents: list[Integers]
    levels: Integers
    slots: Integers


class BeliefPropagation:
    """Keeps the messages from one precision to the next, which then needs few passes."""

    def __init__(self, pattern: Pattern, cells: RowCells, chains: Sequence[Chain]) -> None:
        self._pattern, self._cells, self._chains = pattern, cells, chains
        self._slots = np.concatenate([chain.slots for chain in chains])
        self._widths = np.array([len(chain.slots) for chain in chains])
        self._bounds = np.cumsum([0, *self._widths])
        counts = [pattern.shapes[chain.factors[0]][0] for chain in chains]
        self._offsets = np.cumsum([0, *(counts * self._widths**2)])
        self._degrees = [np.bincount(c.levels, minlength=m).astype(float) for c, m in zip(chains, counts, strict=True)]
        self._nodes = np.empty((len(cells.unknowns), len(chains)), np.int32)  # where each one's precision is kept
        for k, chain in enumerate(chains):
            self._nodes[:, k] = self._offsets[k] + chain.levels * self._widths[k] ** 2
        self._is_scalar = bool(self._widths.tolist() == [1, 1] and (cells.values == 1.0).all())
        self.forget()

    def forget(self) -> None:
        self._messages = np.zeros((len(self._nodes), int(np.sum(self._widths**2))))
        self._received = np.zeros(self._offsets[-1])

    def _by_chain(self, flat: Floats) -> list[Floats]:
        parts = np.split(flat, self._offsets[1:-1])
        return [part.reshape(-1, width, width) for part, width in zip(parts, self._widths, strict=True)]

    def _beliefs(self, precisions: Sequence[Floats]) -> tuple[list[list[Floats]], float]:
        """By chain and factor, the precision of each level with those round it. And the log determinant of them all.

        Nested levels form trees, so one pass up and one down is exact.
        """
        beliefs, log_determinant = [], 0.0
        for chain, received in zip(self._chains, self._by_chain(self._received), strict=True):
            own: list[Floats] = []
            sent: list[Floats] = []
            for depth, number in enumerate(chain.factors):
                levels, u = self._pattern.shapes[number]
                if depth:
                    columns = sent[-1].reshape(len(sent[-1]), -1).T
                    totals = [totals_by(chain.parents[depth - 1], column, levels) for column in columns]
                    received = np.column_stack(totals).reshape(levels, *sent[-1].shape[1:])
                own.append(belief := received.copy())
                belief[:, :u, :u] += precisions[number]
                inverse, logs = invert_blocks(belief[:, :u, :u])
                log_determinant += float(logs.sum())
                if depth < len(chain.parents):
                    sent.append(belief[:, u:, u:] - belief[:, u:, :u] @ inverse @ belief[:, :u, u:])
            for depth in reversed(range(len(sent))):
                outer = sent[depth].shape[1]
                own[depth][:, -outer:, -outer:] += own[depth + 1][chain.parents[depth]] - sent[depth]
            beliefs.append(own)
        return beliefs, log_determinant

    def _pass(
        self, weights: Floats, precisions: Sequence[Floats], variances: Floats, inverse: Floats
    ) -> tuple[float, float]:
        """Renew every message. Returns Bethe's log determinant, and the sum of squared changes in log precisions."""
        beliefs, total = self._beliefs(precisions)
        flat, before = np.concatenate([own[0].ravel() for own in beliefs]), self._received
        self._received = np.zeros(len(flat))
        arrays = self._cells, self._nodes, weights, flat, self._messages, self._received, variances
        if self._is_scalar and not len(inverse):
            total += _pass_scalars(*arrays)
        else:
            total += _pass_blocks(*arrays, self._slots, self._bounds, self._pattern.indptr, inverse)
        change = 0.0
        for (own, *_), degrees, moved in zip(
            beliefs, self._degrees, self._by_chain(self._received - before), strict=True
        ):
            total -= float(degrees @ invert_blocks(own)[1])
            change += float(np.sum(np.square(np.einsum("lii->li", moved) / np.einsum("lii->li", own))))
        if not math.isfinite(total + change):
            raise NotPositiveDefiniteError
        return total, change

    def settle(
        self, weights: Floats, precisions: Sequence[Floats], tolerance: float, share: float
    ) -> tuple[float, Floats]:
        """The log determinant and each row's variance, once a pass changes less than `tolerance`.

        It also stops at that `share` of the first pass's change. Raises `NotPositiveDefiniteError`.
        """
        variances = np.empty(len(weights))
        for count in range(_MAX_PASSES):
            log_determinant, change = self._pass(weights, precisions, variances, np.empty(0))
            if change <= (tolerance := tolerance if count else max(tolerance, share * change)):
                return log_determinant, variances
        raise NotPositiveDefiniteError

    def covariances(self, precisions: Sequence[Floats]) -> dict[int, Floats]:
        """Each factor's covariances by level, (levels, u, u)."""
        found = {}
        for chain, own in zip(self._chains, self._beliefs(precisions)[0], strict=True):
            for number, belief in zip(chain.factors, own, strict=True):
                width = self._pattern.shapes[number][1]
                found[number] = invert_blocks(belief)[0][:, :width, :width]
        return found

    def node_roots(self, precisions: Sequence[Floats]) -> list[Floats]:
        """By chain, the lower root of each node's precision."""
        beliefs = (own[0] for own in self._beliefs(precisions)[0])
        return [
            np.sqrt(each) if each.shape[1] == 1 else np.asarray(np.linalg.cholesky(each), float) for each in beliefs
        ]

    def inverse(self, weights: Floats, precisions: Sequence[Floats]) -> Floats:
        """The covariances on the pattern."""
        inverse = np.zeros(self._pattern.entries)
        self._pass(weights, precisions, np.empty(len(weights)), inverse)
        return inverse


def invert_blocks(blocks: Floats) -> tuple[Floats, Floats]:
    """The inverses of (N, u, u) positive definite matrices, and their log determinants."""
    if blocks.shape[1] == 1:
        with np.errstate(all="ignore"):
            inverses, logs = 1.0 / blocks, np.log(blocks[:, 0, 0])
    else:
        _invert_each(inverses := np.array(blocks, order="C"), logs := np.empty(len(blocks)))
    if not math.isfinite(logs.sum()):
        raise NotPositiveDefiniteError
    return inverses, logs


@called
def _invert(matrix: Floats, size: int) -> float:
    """Gauss-Jordan, in place, on the first `size` rows and columns. Returns the log determinant, or NaN."""
    total, product = 0.0, 1.0
    for k in range(size):
        if not matrix[k, k] > 0.0:
            return np.nan
        product, reciprocal, matrix[k, k] = product * matrix[k, k], 1.0 / matrix[k, k], 1.0
        if not 1.0 / _HUGE < product < _HUGE:
            total, product = total + math.log(product), 1.0
        for b in range(size):
            matrix[k, b] *= reciprocal
        for a in range(size):
            if a != k:
                multiplier, matrix[a, k] = matrix[a, k], 0.0
                for b in range(size):
                    matrix[a, b] -= multiplier * matrix[k, b]
    return total + math.log(product)


@bare_kernel
def _invert_each(blocks: Floats, logs: Floats) -> None:
    for block in range(len(blocks)):
        logs[block] = _invert(blocks[block], blocks.shape[1])


@bare_kernel
def _pass_scalars(
    cells: RowCells,
    nodes: Integers,
    weights: Floats,
    beliefs: Floats,
    messages: Floats,
    received: Floats,
    variances: Floats,
) -> float:
    """`_pass_blocks` for two factors with intercepts alone, where a cell's precision has rank one."""
    total, product, starts = 0.0, 1.0, cells.starts
    for cell in range(len(nodes)):
        first, last, one, other = starts[at(cell)], starts[at(cell + 1)], at(nodes[at(cell), 0]), at(nodes[at(cell), 1])
        weight = weights[at(first)]
        for row in range(first + 1, last):
            weight += weights[at(row)]
        cavity, opposite = beliefs[one] - messages[at(cell), 0], beliefs[other] - messages[at(cell), 1]
        determinant = cavity * opposite + weight * (cavity + opposite)
        if not (determinant > 0.0 and cavity + weight > 0.0):
            return np.nan
        messages[at(cell), 0] = message = weight * opposite / (opposite + weight)
        received[one] += message
        messages[at(cell), 1] = message = weight * cavity / (cavity + weight)
        received[other] += message
        product *= determinant
        if not 1.0 / _HUGE < product < _HUGE:
            total, product = total + math.log(product), 1.0
        variances[at(first)] = variance = (cavity + opposite) / determinant
        for row in range(first + 1, last):
            variances[at(row)] = variance
    return total + math.log(product)


@kernel
def _pass_blocks(
    cells: RowCells,
    nodes: Integers,
    weights: Floats,
    beliefs: Floats,
    messages: Floats,
    received: Floats,
    variances: Floats,
    slots: Integers,
    bounds: Integers,
    indptr: Integers,
    inverse: Floats,
) -> float:
    """Renew the messages and add them up by node. Returns the sum of the log determinants of the cells' beliefs.

    A cell's belief is its rows' precision plus its nodes' cavities, which are their beliefs less its own messages.
    """
    size, total, values = len(slots), 0.0, cells.values
    joint, block = np.empty((size, size)), np.empty((size, size))
    for cell in range(len(nodes)):
        first, last = cells.starts[cell], cells.starts[cell + 1]
        for a in range(size):
            for b in range(a + 1):
                entry = 0.0
                for row in range(first, last):
                    entry += weights[at(row)] * values[at(row), at(slots[a])] * values[at(row), at(slots[b])]
                joint[a, b] = joint[b, a] = entry
        place = 0
        for k in range(nodes.shape[1]):
            shift = nodes[cell, k] - place
            for a in range(bounds[k], bounds[k + 1]):
                for b in range(bounds[k], bounds[k + 1]):
                    messages[cell, at(place)] = beliefs[at(shift + place)] - messages[cell, at(place)]
                    joint[at(a), at(b)] += messages[cell, at(place)]
                    place += 1
        total += _invert(joint, size)
        place = 0
        for k in range(nodes.shape[1]):
            shift, start, width = nodes[cell, k] - place, bounds[k], bounds[k + 1] - bounds[k]
            for a in range(width):
                for b in range(width):
                    block[a, b] = joint[at(start + a), at(start + b)]
            if width == 1:
                block[0, 0] = 1.0 / block[0, 0]
            else:
                total += 0.0 * _invert(block, width)
            for a in range(width):
                for b in range(width):
                    # Rounding would otherwise leave an unsymmetric part, which no later pass removes.
                    cavity = messages[cell, at(place + a * width + b)] + messages[cell, at(place + b * width + a)]
                    block[a, b] -= 0.5 * cavity
            for a in range(width):
                for b in range(width):
                    messages[cell, at(place)] = 0.5 * (block[a, b] + block[b, a])
                    received[at(shift + place)] += messages[cell, at(place)]
                    place += 1
        for row in range(first, last):
            entry = 0.0
            for a in range(size):
                for b in range(size):
                    entry += values[at(row), at(slots[a])] * joint[a, b] * values[at(row), at(slots[b])]
            variances[at(row)] = entry
        if len(inverse):
            _record(cells, cell, slots, bounds, indptr, joint, inverse)
    return total


@called
def _record(
    cells: RowCells, cell: int, slots: Integers, bounds: Integers, indptr: Integers, joint: Floats, inverse: Floats
) -> None:
    """Put a cell's covariance on the pattern. Where several cells join two levels of different nodes, they add up."""
    for k in range(len(bounds) - 1):
        for a in range(bounds[k], bounds[k + 1]):
            inverse[indptr[cells.unknowns[cell, slots[a]]]] = joint[a, a]
            for b in range(a):
                high, low = max(slots[a], slots[b]), min(slots[a], slots[b])
                position = cells.positions[cell, high * (high - 1) // 2 + low]
                inverse[position] = joint[a, b] + (inverse[position] if b < bounds[k] else 0.0)
