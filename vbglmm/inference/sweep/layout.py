"""A model's rows, arranged for the sweep."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vbglmm._jit.compiling import at, bare_kernel
from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Floats, Integers, for_kernel
from vbglmm.families import Response
from vbglmm.inference.sweep.ties import find_ties
from vbglmm.linalg.analysis import analyse
from vbglmm.linalg.direct.kernels import sort_range
from vbglmm.linalg.pattern import Pattern
from vbglmm.model import Model, Parameters

_BATCH = 256  # rows that stand in for a group when no factor leads
_MAX_CHUNKS = 32


class GroupedRows(NamedTuple):
    """Rows sorted by lead level, here called a group. Group i has the rows from group_start[i] to group_start[i + 1].

    Row j's predictor is lead[j] · bᵢ + cⱼ · γ, where γ is the trailing unknowns. The entries of cⱼ are those of `value`
    from row_start[j] to row_start[j + 1]. Each one's `local` is its place in the group's list of the trailing unknowns
    that it touches, members[member_start[i] : member_start[i + 1]].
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


@dataclass(frozen=True)
class Layout:
    """The arranged rows with their response and offset, and the pattern of their precision."""

    rows: GroupedRows
    response: Response
    offset: Floats | float
    pattern: Pattern

    def chunks(self, work: float) -> list[tuple[int, int]]:
        """Ranges of groups for threads, given the evaluations a row. They ignore the thread count, so sums do too."""
        starts, pattern = self.rows.group_start, self.pattern
        trailing = len(pattern.indices) - int(pattern.indptr[pattern.lead_size])
        # Each chunk has its own copy of the trailing block, which must not cost more than its rows do.
        count = min(int(starts[-1] * work / max(20_000, 4 * trailing)), _MAX_CHUNKS)
        count = max(count - count % 2, 1) if count > 8 else min(max(count, 1), 2)  # each hand-over waits for the GIL
        bounds = sorted(set(starts.searchsorted(np.arange(count) * (starts[-1] / count)).tolist()))
        return list(zip(bounds, [*bounds[1:], len(starts) - 1], strict=True))


def factor_order(parameters: Parameters, shapes: tuple[tuple[int, int], ...]) -> tuple[int, ...]:
    """The order of elimination: terms that can lead, with most levels first so that nested factors cause no fill."""
    terms = parameters.variance.terms
    return tuple(sorted(range(len(shapes)), key=lambda k: (terms[k].can_lead, shapes[k]), reverse=True))


def arrange(model: Model, order: tuple[int, ...] | None = None) -> Layout:
    """Lay a model out in working coordinates. Pieces of one data set pass the `order` of the whole."""
    working = model.parameters.fixed.columns
    count, X, centre = model.rows, working.uncentred(model.X), working.centre
    shapes = tuple((factor.levels, factor.width) for factor in model.factors)
    order = factor_order(model.parameters, shapes) if order is None else order
    ties = find_ties(model, order)
    has_lead = bool(order) if ties is None else ties.has_lead
    if has_lead:
        codes, groups = model.factors[order[0]].codes, shapes[order[0]][0]
    else:  # a batch joins all the unknowns that it touches, which would fill in the precision of related levels
        batch = 1 if model.parameters.variance.has_related_levels else _BATCH
        codes, groups = np.arange(count) // batch, -(-count // batch)
    starts, sorting = np.zeros(groups + 2, np.int64), np.empty(count, np.int64)
    in_order, group_start = sort_by_group(for_kernel(codes, np.int32), starts, sorting), starts[:-1]
    take: slice | Integers = slice(None) if in_order else sorting

    columns, values, trailing = [np.empty((count, 0), np.int32)], [np.empty((count, 0))], 0
    for number in order[has_lead:]:
        levels, width = shapes[number]
        columns.append((trailing + model.factors[number].codes[:, None] * width + np.arange(width)).astype(np.int32))
        values.append(model.working_values(number))
        trailing += levels * width
    effects = np.ascontiguousarray(np.hstack(columns)), np.ascontiguousarray(np.hstack(values))
    if ties is not None:  # a row's entries must rise
        placed = ties.places[effects[0]].astype(np.int32)
        rising = np.argsort(placed, axis=1)
        effects = np.take_along_axis(placed, rising, 1), np.take_along_axis(effects[1], rising, 1)
    fixed = for_kernel(X.indptr), for_kernel(X.indices), for_kernel(X.data)
    centred, row_start = np.flatnonzero(centre), np.zeros(count + 1, np.int64)
    _count_entries(sorting, fixed[0], fixed[1], centre != 0.0, effects[0].shape[1] + len(centred), row_start)
    local, value = np.empty(row_start[-1], np.int32), np.empty(row_start[-1])
    member_counts = np.zeros(groups + 1, np.int64)

    def write(span: Integers) -> Integers:
        members = np.empty(row_start[group_start[span[1]]] - row_start[group_start[span[0]]], np.int32)
        output = row_start, local, value, member_counts, members, np.full(trailing + len(centre), -1, np.int64)
        used = _write_entries(span[0], span[1], group_start, sorting, effects, fixed, centre, centred, trailing, output)
        return members[:used].copy()

    bounds = np.linspace(0, groups, 2 + min(count // 50_000, _MAX_CHUNKS)).astype(np.int64)
    members = np.concatenate(parallel_map(write, list(np.column_stack([bounds[:-1], bounds[1:]]))))
    member_start = np.cumsum(member_counts)
    pattern = analyse(member_start, members, order, shapes, X.shape[1], model.parameters.family.is_quadratic, ties)
    lead = for_kernel(model.working_values(order[0])[take], float) if has_lead else np.empty((count, 0))
    rows = GroupedRows(
        group_start, row_start, local, value, lead, member_start, members, pattern.indptr, pattern.indices
    )
    return Layout(rows, model.response.take(take), 0.0 if model.offset is None else model.offset[take], pattern)


@bare_kernel
def sort_by_group(codes: Integers, starts: Integers, sorting: Integers) -> bool:
    """A stable counting sort, which says whether the rows were in order. `starts` is groups + 2 zeros at first."""
    for row in range(len(codes)):
        starts[codes[row] + 2] += 1
    for group in range(len(starts) - 2):
        starts[group + 2] += starts[group + 1]
    in_order = True
    for row in range(len(codes)):
        place = starts[codes[row] + 1]
        sorting[place], starts[codes[row] + 1] = row, place + 1
        in_order &= place == row
    return in_order


@bare_kernel
def _count_entries(
    sorting: Integers, indptr: Integers, indices: Integers, is_centred: Integers, always: int, starts: Integers
) -> None:
    """Where each sorted row's entries start: it has `always` of them, and one for each in an uncentred column of X."""
    for place in range(len(sorting)):
        row, stop = sorting[place], starts[place] + always
        for entry in range(indptr[row], indptr[row + 1]):
            stop += not is_centred[at(indices[at(entry)])]
        starts[place + 1] = stop


@bare_kernel
def _write_entries(
    first: int,
    last: int,
    group_start: Integers,
    sorting: Integers,
    effects: tuple[Integers, Floats],
    fixed: tuple[Integers, Integers, Floats],
    centre: Floats,
    centred: Integers,
    fixed_start: int,
    output: tuple[Integers, Integers, Floats, Integers, Integers, Integers],
) -> int:
    """Write the entries and the members of some groups, and return how many members there are."""
    indptr, indices, data = fixed
    row_start, local, value, member_counts, members, place_of = output  # the last is scratch, and starts as -1
    used = 0
    for group in range(first, last):
        for place in range(group_start[group], group_start[group + 1]):
            row, entry = sorting[place], row_start[place]
            for slot in range(effects[0].shape[1]):
                local[entry], value[entry], entry = effects[0][row, slot], effects[1][row, slot], entry + 1
            stored, slot = np.int64(indptr[row]), 0
            while entry < row_start[place + 1]:  # merge the row's stored columns with the centred ones
                column = centred[slot] if slot < len(centred) else len(centre)
                number = 0.0
                if stored < indptr[row + 1] and indices[stored] <= column:
                    column, number, stored = indices[stored], data[stored], stored + 1
                slot += centre[column] != 0.0
                local[entry], value[entry], entry = fixed_start + column, number - centre[column], entry + 1
        start, begin, end = used, row_start[group_start[group]], row_start[group_start[group + 1]]
        for entry in range(begin, end):
            if place_of[local[entry]] < 0:
                place_of[local[entry]], members[used], used = 0, local[entry], used + 1
        sort_range(members, start, used)
        for member in range(start, used):
            place_of[members[member]] = member - start
        for entry in range(begin, end):
            local[entry] = place_of[local[entry]]
        for member in range(start, used):
            place_of[members[member]] = -1
        member_counts[group + 1] = used - start
    return used
