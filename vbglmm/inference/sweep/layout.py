"""A model's rows, arranged for the sweep."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vbglmm._jit.compiling import bare_kernel
from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Floats, Integers, for_kernel
from vbglmm.families import Response
from vbglmm.inference.sweep.correlated import CorrelatedProducts
from vbglmm.inference.sweep.ordering import order_trailing, with_tied_rows
from vbglmm.linalg.analysis import TrailingOrder, analyse
from vbglmm.linalg.direct.kernels import sort_range
from vbglmm.linalg.pattern import Pattern
from vbglmm.model import Model, Parameters

_BATCH = 256  # rows that stand in for a group when no factor leads
_MAX_CHUNKS = 32  # enough to even out the threads' loads
_MIN_CHUNK_WORK = 20_000  # evaluations, which repay a hand-over to a thread
_FEW_CHUNKS = 8  # up to so many are merged into two, as each hand-over waits for the GIL
_ROWS_A_TASK = 50_000  # enough to repay a hand-over, when the rows are first arranged


class GroupedRows(NamedTuple):
    """Rows sorted by lead level, here called a group. Group i has the rows from group_start[i] to group_start[i + 1].

    Row j's predictor is lead[j] · bᵢ + cⱼ · γ, where γ is the trailing unknowns. The entries of cⱼ are those of `value`
    from row_start[j] to row_start[j + 1]. Each one's `local` is its place in the group's list of the trailing unknowns
    that it touches, members[member_start[i] : member_start[i + 1]]. `indptr` and `indices` are the pattern's.
    """

    group_start: Integers
    row_start: Integers
    local: Integers
    value: Floats
    lead: Floats
    member_start: Integers
    members: Integers
    indptr: Integers
    indices: Integers


class _Columns(NamedTuple):
    """The trailing columns of the design, in the rows' first order, as the kernels that arrange them take them."""

    effect_unknowns: Integers  # (n, k): each row's trailing effects, rising
    effect_values: Floats  # (n, k)
    effect_count: int  # the number of trailing effects, which come before β
    indptr: Integers  # X in compressed rows, before it is centred
    indices: Integers
    data: Floats
    centre: Floats  # (p,): what is taken from each column of X
    centred: Integers  # the columns for which that is not zero, and which every row therefore has


@dataclass(frozen=True)
class Layout:
    """The arranged rows with their response and offset, and the pattern of their precision.

    Rows whose errors are `correlated` stay in their order, and no factor leads.
    """

    rows: GroupedRows
    response: Response
    offset: Floats | float
    pattern: Pattern
    correlated: CorrelatedProducts | None = None

    def chunks(self, work: float) -> list[tuple[int, int]]:
        """Ranges of groups for threads, given the evaluations a row. They ignore the thread count, so sums do too."""
        starts = self.rows.group_start
        pattern = self.pattern
        trailing_entries = pattern.entries - int(pattern.indptr[pattern.lead_size])
        # Each chunk has its own copy of the trailing block, which must not cost more than its rows do.
        count = min(int(starts[-1] * work / max(_MIN_CHUNK_WORK, 4 * trailing_entries)), _MAX_CHUNKS)
        if count > _FEW_CHUNKS:
            count -= count % 2
        else:
            count = min(max(count, 1), 2)
        bounds = sorted(set(starts.searchsorted(np.arange(count) * (starts[-1] / count)).tolist()))
        return list(zip(bounds, [*bounds[1:], len(starts) - 1], strict=True))


def factor_order(parameters: Parameters, shapes: tuple[tuple[int, int], ...]) -> tuple[int, ...]:
    """The order of elimination: terms that can lead, with most levels first so that nested factors cause no fill."""
    terms = parameters.variance.terms
    return tuple(sorted(range(len(shapes)), key=lambda k: (terms[k].can_lead, shapes[k]), reverse=True))


def arrange(model: Model, order: tuple[int, ...] | None = None) -> Layout:
    """Lay a model out in working coordinates. Pieces of one data set pass the `order` of the whole."""
    shapes = tuple((factor.levels, factor.width) for factor in model.factors)
    if order is None:
        order = factor_order(model.parameters, shapes)
    trailing = order_trailing(model, order)
    has_lead = bool(order) if trailing is None else trailing.has_lead

    codes, groups = _groups(model, order[0] if has_lead else None)
    if (codes[1:] >= codes[:-1]).all():  # as in most tables, which then need no kernel compiled to sort them
        group_start = codes.searchsorted(np.arange(groups + 1, dtype=codes.dtype))
        sorting = np.arange(model.rows)
        chosen: slice | Integers = slice(None)  # a slice copies nothing
    else:
        starts = np.zeros(groups + 2, np.int64)
        chosen = sorting = np.empty(model.rows, np.int64)
        sort_by_group(for_kernel(codes, np.int32), starts, sorting)
        group_start = starts[:-1]

    columns = _trailing_columns(model, order[1:] if has_lead else order, trailing)
    row_start, local, value, member_start, members = _group_entries(columns, group_start, sorting)
    design = None
    if model.errors is not None:  # each row is a batch, whose members are its own unknowns
        assert trailing is not None
        design = sparse.csr_array((value, members, member_start), (model.rows, columns.effect_count + model.X.shape[1]))
        trailing = with_tied_rows(trailing, design, model.errors.entries)
    may_be_batched = model.parameters.family.is_quadratic
    pattern = analyse(member_start, members, order, shapes, model.X.shape[1], may_be_batched, trailing)
    lead = for_kernel(model.working_values(order[0])[chosen], float) if has_lead else np.empty((model.rows, 0))
    rows = GroupedRows(
        group_start, row_start, local, value, lead, member_start, members, pattern.indptr, pattern.indices
    )
    offset = 0.0 if model.offset is None else model.offset[chosen]
    correlated = None if design is None else CorrelatedProducts.of(model, design, pattern)
    return Layout(rows, model.response.take(chosen), offset, pattern, correlated)


def _groups(model: Model, lead: int | None) -> tuple[Integers, int]:
    """Each row's group, and the number of groups. Without a `lead` factor, batches of rows stand in for them."""
    if lead is not None:
        return model.factors[lead].codes, model.factors[lead].levels
    # A batch joins all the unknowns that it touches, which would fill in the precision of related levels.
    batch = 1 if model.parameters.variance.has_related_levels or model.errors is not None else _BATCH
    return np.arange(model.rows) // batch, -(-model.rows // batch)


def _trailing_columns(model: Model, numbers: tuple[int, ...], trailing: TrailingOrder | None) -> _Columns:
    """The columns of the factors with these `numbers`, and of β."""
    unknowns_by_factor = [np.empty((model.rows, 0), np.int32)]
    values_by_factor = [np.empty((model.rows, 0))]
    count = 0
    for number in numbers:
        factor = model.factors[number]
        firsts = count + factor.codes[:, None] * factor.width
        unknowns_by_factor.append((firsts + np.arange(factor.width)).astype(np.int32))
        values_by_factor.append(model.working_values(number))
        count += factor.levels * factor.width
    unknowns = np.ascontiguousarray(np.hstack(unknowns_by_factor))
    values = np.ascontiguousarray(np.hstack(values_by_factor))
    if trailing is not None:
        unknowns = trailing.places[unknowns].astype(np.int32)
        rising = np.argsort(unknowns, axis=1)
        unknowns = np.take_along_axis(unknowns, rising, 1)
        values = np.take_along_axis(values, rising, 1)
    working = model.parameters.fixed.columns
    X = working.uncentred(model.X)
    compressed = for_kernel(X.indptr), for_kernel(X.indices), for_kernel(X.data)
    return _Columns(unknowns, values, count, *compressed, working.centre, np.flatnonzero(working.centre))


def _group_entries(
    columns: _Columns, group_start: Integers, sorting: Integers
) -> tuple[Integers, Integers, Floats, Integers, Integers]:
    """The `row_start`, `local`, `value`, `member_start` and `members` of `GroupedRows`."""
    groups = len(group_start) - 1
    row_start = np.zeros(len(sorting) + 1, np.int64)
    np.cumsum(_count_entries(columns)[sorting], out=row_start[1:])
    local = np.empty(row_start[-1], np.int32)
    value = np.empty(row_start[-1])
    member_counts = np.zeros(groups + 1, np.int64)

    def write(span: tuple[int, int]) -> Integers:
        first, last = span
        members = np.empty(row_start[group_start[last]] - row_start[group_start[first]], np.int32)
        place_of = np.full(columns.effect_count + len(columns.centre), -1, np.int64)
        output = local, value, member_counts, members
        used = _write_entries(first, last, group_start, row_start, sorting, columns, place_of, *output)
        return members[:used].copy()

    bounds = np.linspace(0, groups, 2 + min(len(sorting) // _ROWS_A_TASK, _MAX_CHUNKS)).astype(np.int64)
    members = np.concatenate(parallel_map(write, list(pairwise(bounds.tolist()))))
    return row_start, local, value, np.cumsum(member_counts), members


@bare_kernel
def sort_by_group(codes: Integers, starts: Integers, sorting: Integers) -> None:
    """A stable counting sort, which fills `sorting` with the rows in order.

    `starts` is groups + 2 zeros at first. It ends with each group's first place, and then the number of rows twice.
    """
    for row in range(len(codes)):
        starts[codes[row] + 2] += 1
    for group in range(len(starts) - 2):
        starts[group + 2] += starts[group + 1]
    for row in range(len(codes)):
        place = starts[codes[row] + 1]
        starts[codes[row] + 1] = place + 1
        sorting[place] = row


def _count_entries(columns: _Columns) -> Integers:
    """Each row's number of entries: its effects, all the centred columns, and its own in X's uncentred columns."""
    so_far = np.zeros(len(columns.indices) + 1, columns.indptr.dtype)
    np.cumsum((columns.centre == 0.0)[columns.indices], out=so_far[1:])
    return np.diff(so_far[columns.indptr]) + (columns.effect_unknowns.shape[1] + len(columns.centred))


@bare_kernel
def _write_entries(
    first: int,
    last: int,
    group_start: Integers,
    row_start: Integers,
    sorting: Integers,
    columns: _Columns,
    place_of: Integers,
    local: Integers,
    value: Floats,
    member_counts: Integers,
    members: Integers,
) -> int:
    """Write the entries and the members of the groups from `first` to `last`, and return how many members there are.

    `place_of` is scratch, with -1 for each trailing unknown.
    """
    effect_unknowns, effect_values, effect_count, indptr, indices, data, centre, centred = columns
    used = 0
    for group in range(first, last):
        # At first `local` gets each entry's trailing unknown.
        for place in range(group_start[group], group_start[group + 1]):
            row = sorting[place]
            entry = row_start[place]
            for slot in range(effect_unknowns.shape[1]):
                local[entry] = effect_unknowns[row, slot]
                value[entry] = effect_values[row, slot]
                entry += 1
            next_stored = np.int64(indptr[row])
            next_centred = 0
            while entry < row_start[place + 1]:  # merge the row's stored columns with the centred ones
                column = centred[next_centred] if next_centred < len(centred) else len(centre)
                uncentred = 0.0
                if next_stored < indptr[row + 1] and indices[next_stored] <= column:
                    column = indices[next_stored]
                    uncentred = data[next_stored]
                    next_stored += 1
                if centre[column] != 0.0:
                    next_centred += 1
                local[entry] = effect_count + column
                value[entry] = uncentred - centre[column]
                entry += 1

        # The distinct unknowns, sorted, are the group's members. Each entry's is then replaced by its place among them.
        start = row_start[group_start[group]]
        stop = row_start[group_start[group + 1]]
        first_member = used
        for entry in range(start, stop):
            if place_of[local[entry]] < 0:
                place_of[local[entry]] = 0
                members[used] = local[entry]
                used += 1
        sort_range(members, first_member, used)
        for member in range(first_member, used):
            place_of[members[member]] = member - first_member
        for entry in range(start, stop):
            local[entry] = place_of[local[entry]]
        for member in range(first_member, used):
            place_of[members[member]] = -1
        member_counts[group + 1] = used - first_member
    return used
