"""Runs the sweep's kernel over all groups, on threads."""

import queue
from dataclasses import dataclass

import numpy as np

from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Floats
from vbglmm.families.kernels import EXPONENTIAL, MIRRORED_EXPONENTIAL, RowLikelihood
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
    """What one pass over the rows found.

    Attributes:
        quadratic: The expected log-likelihood's expansion about the mean of α.
        value: The BOUND of `visit_groups`, without the family's constant.
        correction: What the lead effects' changes of shape add to it.
        second_moment: Σ E[b bᵀ] over the groups, (u, u).
        groups: Their moments one by one.
        largest_move: How far any group's nodes were off centre, in its SDs.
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
        self.evaluations = 0.0  # of the likelihood, at any node of any row, over all sweeps so far
        rows = layout.rows
        self._levels, self._width = layout.pattern.lead_shape
        # Errors of one sign add up over m groups while posterior SDs shrink as 1 / √m. So each group's error, about
        # 10^-(digits / 2), must fall nearly as 1 / √m too.
        self._digits = digits or round(4.0 + 0.8 * np.log10(max(total_groups or self._levels, 100)))
        self._max_rows = int(np.diff(rows.group_start).max(initial=1))
        self._max_members = int(np.diff(rows.member_start).max(initial=1))
        self._entries_a_row = 1 + len(rows.value) / max(len(rows.lead), 1)
        self._rule_sds = np.zeros((len(rows.group_start) - 1, 1 + self._width))
        self._chunks: dict[Averaging, list[tuple[int, int]]] = {}  # sized by the work that the first sweep counted
        self._spare_scratch: queue.SimpleQueue[Scratch] = queue.SimpleQueue()

    def __reduce__(self) -> tuple[type["Sweeper"], tuple[Layout, None, int]]:
        return Sweeper, (self.layout, None, self._digits)

    def likelihood(self, rows: RowLikelihood, sharpness: float) -> Likelihood:
        """The sweep's form of a family's rows, which are in the layout's order."""
        return Likelihood.of(rows, sharpness, self.layout.offset)

    def at_point(self, likelihood: Likelihood, point: Floats) -> Sweep:
        """The log-likelihood at one α, with its gradient and minus its Hessian."""
        return self.run(Averaging.POINT, likelihood, SparseGaussian(point, _NOTHING, _NOTHING), np.eye(self._width))

    def run(
        self, averaging: Averaging, likelihood: Likelihood, gaussian: SparseGaussian, lead_precision: Floats
    ) -> Sweep:
        """Average over `gaussian`, with the lead effects treated as `averaging` says, under `lead_precision`."""
        if averaging >= Averaging.FREE and self._width > records.MAX_FREE_EFFECTS:
            raise ValueError(f"At most {records.MAX_FREE_EFFECTS} effects a group can be free-form.")
        rows = self.layout.rows
        pattern = self.layout.pattern
        lead_entries = int(pattern.indptr[pattern.lead_size])
        point = gaussian.mean.copy()
        groups = self._group_results(averaging, point, likelihood.extras)
        is_exponential = likelihood.address in (EXPONENTIAL, MIRRORED_EXPONENTIAL)
        rules = make_rules(likelihood.sharpness, self._digits, is_exponential)
        inputs = int(averaging), rows, likelihood, gaussian, lead_precision, rules

        def visit(chunk: tuple[int, int]) -> Sums:
            sums = Sums(
                precision=np.zeros(pattern.entries - lead_entries),
                gradient=np.zeros(pattern.size - pattern.lead_size),
                second_moment=np.zeros((self._width, self._width)),
                totals=np.zeros(records.TOTALS),
            )
            try:
                scratch = self._spare_scratch.get_nowait()
            except queue.Empty:
                scratch = self._scratch(_FIRST_NODES * self._max_rows)
            first, last = chunk
            reached = visit_groups(first, last, *inputs, scratch, groups, sums)
            while reached < last:
                scratch = self._scratch(2 * scratch.derivatives.shape[1])
                reached = visit_groups(reached, last, *inputs, scratch, groups, sums)
            self._spare_scratch.put(scratch)
            return sums

        sums = _combine(parallel_map(visit, self._chunks.get(averaging) or self.layout.chunks(self._entries_a_row)))
        totals = sums.totals.tolist()
        self.evaluations += totals[records.EVALUATIONS]
        if averaging not in self._chunks:
            work = self._entries_a_row + totals[records.EVALUATIONS] / len(rows.lead)
            self._chunks[averaging] = self.layout.chunks(work)
        groups.precision[lead_entries:] = sums.precision
        groups.gradient[pattern.lead_size :] = sums.gradient
        second_moment = sums.second_moment
        if self._width > 1:
            second_moment = second_moment + second_moment.T - np.diag(second_moment.diagonal())
        return Sweep(
            Quadratic(point, groups.gradient, groups.precision),
            value=totals[records.BOUND],
            correction=totals[records.CORRECTION],
            second_moment=second_moment,
            groups=groups,
            largest_move=totals[records.LARGEST_MOVE] ** 0.5,
        )

    def _group_results(self, averaging: Averaging, point: Floats, extras: int) -> GroupResults:
        """Room for the groups' output. Their means are a view of `point`, which free-form groups therefore move."""
        pattern = self.layout.pattern
        levels = 0 if averaging == Averaging.POINT else self._levels
        width = self._width
        return GroupResults(
            precision=np.empty(pattern.entries),
            gradient=np.empty(pattern.size),
            mean=point[: levels * width].reshape(levels, width),
            covariance=np.empty((levels, width, width)),
            marginal=np.empty((levels, width, width)),
            third=np.empty((levels, width)),
            rule_sds=self._rule_sds,
            slopes=np.empty((len(self.layout.rows.lead) if extras else 0, 1 + extras)),
        )

    def _scratch(self, evaluations: int) -> Scratch:
        """Working storage for any group whose rows times its nodes are at most `evaluations`."""
        width = self._width
        members = self._max_members
        return Scratch(
            member_matrix=np.empty((members, members)),
            by_member=np.empty((records.CROSS_COVARIANCES + width, members)),
            by_row=np.empty((records.ROW_FIELDS, self._max_rows)),
            by_node=np.empty((records.NODE_FIELDS, OUTER_NODES * MAX_GROUP_NODES + _PADDING)),
            derivatives=np.empty((records.DERIVATIVE_FIELDS, evaluations + _PADDING)),
            matrices=np.empty((records.MATRIX_FIELDS, width, width)),
            vectors=np.empty((records.VECTOR_FIELDS, width)),
            counts=np.empty((records.COUNT_FIELDS, width), np.int64),
        )


def _combine(parts: list[Sums]) -> Sums:
    """Add the chunks' sums to the first, in order, so that threads cannot change the rounding."""
    largest_move = max(part.totals[records.LARGEST_MOVE] for part in parts)
    sums = parts[0]
    for part in parts[1:]:
        for total, addition in zip(sums, part, strict=True):
            total += addition
    sums.totals[records.LARGEST_MOVE] = largest_move
    return sums
