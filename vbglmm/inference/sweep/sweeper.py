"""Runs the sweep's kernel over all groups, on threads."""

import queue
from dataclasses import dataclass

import numpy as np

from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Floats
from vbglmm.families.kernels import EXPONENTIAL, MAX_EXTRAS, MIRRORED_EXPONENTIAL, RowLikelihood
from vbglmm.inference.sweep import records
from vbglmm.inference.sweep.layout import Layout
from vbglmm.inference.sweep.records import Averaging, GroupResults, Likelihood, Scratch, SparseGaussian, Sums
from vbglmm.inference.sweep.rules import MAX_GROUP_NODES, make_rules
from vbglmm.inference.sweep.visit import OUTER_NODES, visit_groups

_NOTHING = np.empty(0)
_FIRST_NODES = 16  # room for a typical group's rule. It doubles whenever a group needs more
_PADDING = 24  # rows whose length is a multiple of a page would all fall in the same few cache lines


@dataclass(frozen=True)
class Quadratic:
    """The log-likelihood as a quadratic in α: its gradient at `point`, and its `precision` on the pattern."""

    point: Floats
    gradient: Floats
    precision: Floats


@dataclass(frozen=True)
class Sweep:
    """What one pass found.

    `value` is the BOUND of `visit_groups`, without the family's constant. `correction` is what the lead effects'
    changes of shape add to it. `second_moment` is Σ E[b bᵀ] over the lead levels, and `groups` has their moments one by
    one. `largest_move` is how far any group's nodes were off centre, in its SDs.
    """

    quadratic: Quadratic
    value: float
    correction: float
    second_moment: Floats
    groups: GroupResults
    largest_move: float


class Sweeper:
    """Sweeps one layout. `total_groups` is the number in the whole data set: more groups need more digits from each.

    `digits`, as in `make_rules`, overrides that.
    """

    def __init__(self, layout: Layout, total_groups: int | None = None, digits: int | None = None) -> None:
        self.layout = layout
        rows, (self._levels, self._width) = layout.rows, layout.pattern.lead_shape
        # Errors of one sign add up over m groups while posterior SDs shrink as 1 / √m. So each group's error, about
        # 10^-(digits / 2), must fall nearly as 1 / √m too.
        self._digits = digits or round(4.0 + 0.8 * np.log10(max(total_groups or self._levels, 100)))
        self._max_rows = int(np.diff(rows.group_start).max(initial=1))
        self._max_members = int(np.diff(rows.member_start).max(initial=1))
        self._entries = 1 + len(rows.value) / max(len(rows.lead), 1)
        self._memory = np.zeros((len(rows.group_start) - 1, 1 + self._width))
        self._chunks: dict[Averaging, list[tuple[int, int]]] = {}
        self._spare: queue.SimpleQueue[Scratch] = queue.SimpleQueue()

    def __reduce__(self) -> tuple[type["Sweeper"], tuple[Layout, None, int]]:
        return Sweeper, (self.layout, None, self._digits)

    def likelihood(self, rows: RowLikelihood, sharpness: float) -> Likelihood:
        """The sweep's form of a family's rows, which are in the layout's order."""
        offset = np.add(self.layout.offset, rows.shift, out=np.empty(rows.data.shape[1]))
        return Likelihood(rows.address, rows.data, rows.extras, float(sharpness), offset)

    def at_point(self, likelihood: Likelihood, point: Floats) -> Sweep:
        """The log-likelihood at one α, with its gradient and minus its Hessian."""
        return self.run(Averaging.POINT, likelihood, SparseGaussian(point, _NOTHING, _NOTHING), np.eye(self._width))

    def run(
        self, averaging: Averaging, likelihood: Likelihood, gaussian: SparseGaussian, lead_precision: Floats
    ) -> Sweep:
        """Average over `gaussian`, with the lead effects treated as `averaging` says, under `lead_precision`."""
        rows, pattern, width = self.layout.rows, self.layout.pattern, self._width
        lead, skipped = pattern.lead_size, int(pattern.indptr[pattern.lead_size])
        levels = 0 if averaging == Averaging.POINT else self._levels
        point, gradient, precision = gaussian.mean.copy(), np.empty(pattern.size), np.empty(pattern.entries)
        matrices = np.empty((2, levels, width, width))
        mean = point[: levels * width].reshape(levels, width)
        slopes = np.empty((len(rows.lead) if likelihood.extras else 0, 1 + likelihood.extras))
        groups = GroupResults(
            precision, gradient, mean, matrices[0], matrices[1], np.empty((levels, width)), self._memory, slopes
        )
        rules = make_rules(
            likelihood.sharpness, self._digits, likelihood.address in (EXPONENTIAL, MIRRORED_EXPONENTIAL)
        )

        def visit(span: tuple[int, int]) -> Sums:
            sums = Sums(
                np.zeros(len(precision) - skipped),
                np.zeros(pattern.size - lead),
                np.zeros((width, width)),
                np.zeros(records.TOTALS),
            )
            first, last = span
            try:
                scratch = self._spare.get_nowait()
            except queue.Empty:
                scratch = self._scratch(_FIRST_NODES * self._max_rows)
            arguments = (int(averaging), rows, likelihood, gaussian, lead_precision, rules)
            while (first := visit_groups(first, last, *arguments, scratch, groups, sums)) < last:
                scratch = self._scratch(2 * scratch.derivatives.shape[1])
            self._spare.put(scratch)
            return sums

        parts = parallel_map(visit, self._chunks.get(averaging) or self.layout.chunks(self._entries))
        sums = parts[0]
        largest_move = max(part.totals[records.LARGEST_MOVE] for part in parts)
        for part in parts[1:]:
            for total, addition in zip(sums, part, strict=True):
                total += addition
        if averaging not in self._chunks:
            self._chunks[averaging] = self.layout.chunks(
                self._entries + sums.totals[records.EVALUATIONS] / len(rows.lead)
            )
        precision[skipped:], gradient[lead:] = sums.precision, sums.gradient
        second_moment = sums.second_moment
        if width > 1:
            second_moment = second_moment + second_moment.T - np.diag(second_moment.diagonal())
        value, correction, *_ = sums.totals.tolist()
        quadratic = Quadratic(point, gradient, precision)
        return Sweep(quadratic, value, correction, second_moment, groups, largest_move**0.5)

    def _scratch(self, storage: int) -> Scratch:
        width, members = self._width, self._max_members
        return Scratch(
            np.empty((members, members)),
            np.empty((1 + width, members)),
            np.empty((records.ROW_FIELDS + 2 * width, self._max_rows)),
            np.empty((records.MATRIX_FIELDS, width, width)),
            np.empty((records.VECTOR_FIELDS, width)),
            np.empty((records.NODE_FIELDS + 2 * width, OUTER_NODES * MAX_GROUP_NODES + _PADDING)),
            np.empty((records.NODE_EXTRAS + MAX_EXTRAS, storage + _PADDING)),
            np.empty((2, width), np.int64),
        )
