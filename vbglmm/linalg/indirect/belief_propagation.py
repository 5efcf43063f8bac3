"""The variances and the log determinant of a sparse precision Zᵀ diag(w) Z + Q, by Gaussian belief propagation.

A *node* is a level, together with the levels that enclose it. A *cell* is all the rows that have the same nodes. Each
cell sends each of its nodes a *message*: the precision that it adds, given what the other cells say of its other nodes.
A node's *belief* is its prior precision plus its messages. The result is exact if no path through the cells comes back
to where it began, and close if such loops are long or weak.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vbglmm._jit.compiling import at, bare_kernel, called, kernel
from vbglmm._util.arrays import Floats, Integers, totals_by
from vbglmm.linalg.base import NotPositiveDefiniteError
from vbglmm.linalg.indirect.cells import RowCells
from vbglmm.linalg.pattern import Pattern

_MAX_PASSES = 500  # a well-mixed graph takes under ten
_HUGE = 1e120  # a running product is turned into its logarithm before it can overflow


class Hierarchy(NamedTuple):
    """Factors that are nested in one another, so that each cell has one node among them.

    Attributes:
        factors: Their numbers, innermost first.
        parents: For each but the last, its levels' levels of the next.
        levels: Each cell's level of the innermost, which names its node.
        slots: The places of that node's w effects among the cell's unknowns.
    """

    factors: list[int]
    parents: list[Integers]
    levels: Integers
    slots: Integers


class BeliefPropagation:
    """Keeps the messages from one precision to the next, which then needs few passes.

    Methods take the rows' `weights` w, (n,), and each factor's prior precision Q in `precisions`. They raise
    `NotPositiveDefiniteError` if a belief is not.
    """

    def __init__(self, pattern: Pattern, cells: RowCells, hierarchies: Sequence[Hierarchy]) -> None:
        self._pattern = pattern
        self._cells = cells
        self._hierarchies = hierarchies
        self._slots = np.concatenate([hierarchy.slots for hierarchy in hierarchies])
        self._widths = np.array([len(hierarchy.slots) for hierarchy in hierarchies])
        self._slot_bounds = np.cumsum([0, *self._widths])
        self._is_scalar = bool(self._widths.tolist() == [1, 1] and (cells.values == 1.0).all())

        # The nodes' (w, w) matrices are kept in one flat array, hierarchy after hierarchy.
        counts = [pattern.shapes[hierarchy.factors[0]][0] for hierarchy in hierarchies]
        self._offsets = np.cumsum([0, *(counts * self._widths**2)])
        spans = [slice(start, stop) for start, stop in pairwise(self._offsets.tolist())]
        self._node_layout = list(zip(spans, self._widths.tolist(), strict=True))
        self._node_offsets = np.empty((len(cells.unknowns), len(hierarchies)), np.int32)
        self._degrees = []
        for number, hierarchy in enumerate(hierarchies):
            self._node_offsets[:, number] = self._offsets[number] + hierarchy.levels * self._widths[number] ** 2
            self._degrees.append(np.bincount(hierarchy.levels, minlength=counts[number]).astype(float))
        self.forget()

    def forget(self) -> None:
        """Start again from messages that say nothing."""
        self._messages = np.zeros((len(self._node_offsets), int(np.sum(self._widths**2))))
        self._received = np.zeros(self._offsets[-1])  # each node's sum of them

    def settle(
        self, weights: Floats, precisions: Sequence[Floats], tolerance: float, share: float, variances: Floats
    ) -> float:
        """Pass messages until they change by less than `tolerance`, or than that `share` of their first change.

        Returns the log determinant, and fills `variances` with those of the rows' predictors.
        """
        for count in range(_MAX_PASSES):
            log_determinant, change = self._pass(weights, precisions, variances, np.empty(0))
            if count == 0:
                tolerance = max(tolerance, share * change)
            if change <= tolerance:
                return log_determinant
        raise NotPositiveDefiniteError

    def covariances(self, precisions: Sequence[Floats]) -> dict[int, Floats]:
        """By factor, each level's covariance, (levels, u, u)."""
        covariances = {}
        for hierarchy, beliefs in zip(self._hierarchies, self._beliefs(precisions)[0], strict=True):
            for number, belief in zip(hierarchy.factors, beliefs, strict=True):
                width = self._pattern.shapes[number][1]
                covariances[number] = invert_blocks(belief)[0][:, :width, :width]
        return covariances

    def node_roots(self, precisions: Sequence[Floats]) -> list[Floats]:
        """By hierarchy, the lower root of each node's precision, (nodes, w, w)."""
        roots = []
        for belief, *_ in self._beliefs(precisions)[0]:
            roots.append(np.sqrt(belief) if belief.shape[1] == 1 else np.asarray(np.linalg.cholesky(belief), float))
        return roots

    def inverse(self, weights: Floats, precisions: Sequence[Floats]) -> Floats:
        """The covariances on the pattern, from one more pass."""
        inverse = np.zeros(self._pattern.entries)
        self._pass(weights, precisions, np.empty(len(weights)), inverse)
        return inverse

    def _by_hierarchy(self, flat: Floats) -> list[Floats]:
        """Views of a flat array of the nodes' matrices, each (nodes, w, w)."""
        return [flat[span].reshape(-1, width, width) for span, width in self._node_layout]

    def _beliefs(self, precisions: Sequence[Floats]) -> tuple[list[list[Floats]], float]:
        """The `_hierarchy_beliefs` of every hierarchy, and the sum of their log determinants."""
        beliefs = []
        total = 0.0
        for hierarchy, received in zip(self._hierarchies, self._by_hierarchy(self._received), strict=True):
            by_factor, log_determinant = self._hierarchy_beliefs(hierarchy, received, precisions)
            beliefs.append(by_factor)
            total += log_determinant
        return beliefs, total

    def _hierarchy_beliefs(
        self, hierarchy: Hierarchy, received: Floats, precisions: Sequence[Floats]
    ) -> tuple[list[Floats], float]:
        """By factor, the precision of each level with those that enclose it, and the log determinant of the whole.

        Nested levels form trees, so one pass outwards and one back is exact.
        """
        beliefs = []
        sent: list[Floats] = []  # by factor, the precision that each level adds to those that enclose it
        log_determinant = 0.0
        for depth, number in enumerate(hierarchy.factors):
            levels, u = self._pattern.shapes[number]
            belief = _add_by_parent(sent[-1], hierarchy.parents[depth - 1], levels) if depth else received.copy()
            belief[:, :u, :u] += precisions[number]
            beliefs.append(belief)
            inverse, logs = invert_blocks(belief[:, :u, :u])
            log_determinant += float(logs.sum())
            if depth < len(hierarchy.parents):
                sent.append(belief[:, u:, u:] - belief[:, u:, :u] @ inverse @ belief[:, :u, u:])
        for depth in reversed(range(len(sent))):
            outer = sent[depth].shape[1]
            beliefs[depth][:, -outer:, -outer:] += beliefs[depth + 1][hierarchy.parents[depth]] - sent[depth]
        return beliefs, log_determinant

    def _pass(
        self, weights: Floats, precisions: Sequence[Floats], variances: Floats, inverse: Floats
    ) -> tuple[float, float]:
        """Renew every message. Returns Bethe's log determinant, and the sum of squared changes in log precisions.

        Bethe's is that of the hierarchies, plus each cell's belief's, less each node's for every cell that it is in.
        This fills the rows' `variances`, and also `inverse` unless that is empty.
        """
        beliefs, log_determinant = self._beliefs(precisions)
        of_nodes = [by_factor[0] for by_factor in beliefs]
        flat = np.concatenate([belief.ravel() for belief in of_nodes])
        before = self._received
        self._received = np.zeros(len(flat))
        arrays = self._cells, self._node_offsets, weights, flat, self._messages, self._received, variances
        if self._is_scalar and not len(inverse):
            log_determinant += _pass_scalars(*arrays)
        else:
            log_determinant += _pass_blocks(*arrays, self._slots, self._slot_bounds, self._pattern.indptr, inverse)
        change = 0.0
        moves = self._by_hierarchy(self._received - before)
        for belief, degrees, move in zip(of_nodes, self._degrees, moves, strict=True):
            log_determinant -= float(degrees @ invert_blocks(belief)[1])
            change += float(np.sum(np.square(np.einsum("lii->li", move) / np.einsum("lii->li", belief))))
        if not math.isfinite(log_determinant + change):
            raise NotPositiveDefiniteError
        return log_determinant, change


def _add_by_parent(blocks: Floats, parents: Integers, count: int) -> Floats:
    """The sum of some matrices, (levels, w, w), over the levels of each of `count` parents."""
    totals = [totals_by(parents, entries, count) for entries in blocks.reshape(len(blocks), -1).T]
    return np.column_stack(totals).reshape(count, *blocks.shape[1:])


def invert_blocks(blocks: Floats) -> tuple[Floats, Floats]:
    """The inverses of (N, u, u) positive definite matrices, and their log determinants."""
    if blocks.shape[1] == 1:
        with np.errstate(all="ignore"):
            inverses = 1.0 / blocks
            logs = np.log(blocks[:, 0, 0])
    else:
        inverses = np.array(blocks, order="C")
        logs = np.empty(len(blocks))
        _invert_each(inverses, logs)
    if not math.isfinite(logs.sum()):
        raise NotPositiveDefiniteError
    return inverses, logs


@called
def _invert(matrix: Floats, size: int) -> float:
    """Invert the first `size` rows and columns in place, by Gauss-Jordan. Returns their log determinant, or NaN."""
    total = 0.0
    product = 1.0  # of the pivots whose logarithms are not yet in the total
    for k in range(size):
        pivot = matrix[k, k]
        if not pivot > 0.0:
            return np.nan
        product *= pivot
        if not 1.0 / _HUGE < product < _HUGE:
            total += math.log(product)
            product = 1.0
        reciprocal = 1.0 / pivot
        matrix[k, k] = 1.0
        for b in range(size):
            matrix[k, b] *= reciprocal
        for a in range(size):
            if a != k:
                multiplier = matrix[a, k]
                matrix[a, k] = 0.0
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
    node_offsets: Integers,
    weights: Floats,
    beliefs: Floats,
    messages: Floats,
    received: Floats,
    variances: Floats,
) -> float:
    """`_pass_blocks` for two factors with intercepts alone, where the precision of a cell's rows has rank one."""
    starts = cells.starts
    total = 0.0
    product = 1.0  # of the determinants whose logarithms are not yet in the total
    for cell in range(len(node_offsets)):
        first = starts[at(cell)]
        last = starts[at(cell + 1)]
        left = at(node_offsets[at(cell), 0])
        right = at(node_offsets[at(cell), 1])
        weight = weights[at(first)]
        for row in range(first + 1, last):
            weight += weights[at(row)]
        left_cavity = beliefs[left] - messages[at(cell), 0]
        right_cavity = beliefs[right] - messages[at(cell), 1]
        determinant = left_cavity * right_cavity + weight * (left_cavity + right_cavity)
        if not (determinant > 0.0 and left_cavity + weight > 0.0):
            return np.nan
        to_left = weight * right_cavity / (right_cavity + weight)
        messages[at(cell), 0] = to_left
        received[left] += to_left
        to_right = weight * left_cavity / (left_cavity + weight)
        messages[at(cell), 1] = to_right
        received[right] += to_right
        product *= determinant
        if not 1.0 / _HUGE < product < _HUGE:
            total += math.log(product)
            product = 1.0
        variance = (left_cavity + right_cavity) / determinant
        variances[at(first)] = variance
        for row in range(first + 1, last):
            variances[at(row)] = variance
    return total + math.log(product)


@kernel
def _pass_blocks(
    cells: RowCells,
    node_offsets: Integers,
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

    A cell's belief is its rows' precision plus its nodes' *cavities*, which are their beliefs less its own messages.
    Its unknowns are taken in the order of `slots`, where the k-th node has those from bounds[k] to bounds[k + 1].
    """
    size = len(slots)
    values = cells.values
    joint = np.empty((size, size))  # the cell's belief, and then its covariance
    block = np.empty((size, size))  # one node's part of that
    total = 0.0
    for cell in range(len(node_offsets)):
        first = cells.starts[cell]
        last = cells.starts[cell + 1]
        for a in range(size):
            for b in range(a + 1):
                entry = 0.0
                for row in range(first, last):
                    entry += weights[at(row)] * values[at(row), at(slots[a])] * values[at(row), at(slots[b])]
                joint[a, b] = joint[b, a] = entry

        # Until they are renewed, the cell's messages hold its cavities.
        place = 0
        for k in range(node_offsets.shape[1]):
            shift = node_offsets[cell, k] - place
            for a in range(bounds[k], bounds[k + 1]):
                for b in range(bounds[k], bounds[k + 1]):
                    messages[cell, at(place)] = beliefs[at(shift + place)] - messages[cell, at(place)]
                    joint[at(a), at(b)] += messages[cell, at(place)]
                    place += 1
        total += _invert(joint, size)

        # A new message is the node's marginal precision under the cell's belief, less its cavity.
        place = 0
        for k in range(node_offsets.shape[1]):
            shift = node_offsets[cell, k] - place
            start = bounds[k]
            width = bounds[k + 1] - start
            for a in range(width):
                for b in range(width):
                    block[a, b] = joint[at(start + a), at(start + b)]
            if width == 1:
                block[0, 0] = 1.0 / block[0, 0]
            elif math.isnan(_invert(block, width)):
                return np.nan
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
            variance = 0.0
            for a in range(size):
                for b in range(size):
                    variance += values[at(row), at(slots[a])] * joint[a, b] * values[at(row), at(slots[b])]
            variances[at(row)] = variance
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
                high = max(slots[a], slots[b])
                low = min(slots[a], slots[b])
                position = cells.positions[cell, high * (high - 1) // 2 + low]
                if b < bounds[k]:
                    inverse[position] += joint[a, b]
                else:
                    inverse[position] = joint[a, b]
