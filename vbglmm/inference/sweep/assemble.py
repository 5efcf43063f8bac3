"""Last part of a group's visit: its rows' expected derivatives become a gradient and a precision."""

from vbglmm._jit.compiling import at, subroutine
from vbglmm.inference.sweep.layout import GroupedRows
from vbglmm.inference.sweep.records import (
    GRADIENT,
    INFORMATION,
    LOADINGS,
    MEMBER_GRADIENT,
    OUTER_LOADING,
    OUTER_SHIFT,
    RESPONSES,
    GroupResults,
    Scratch,
    Sums,
)
from vbglmm.linalg.direct.kernels import locate


@subroutine
def assemble_lead(group: int, rows: GroupedRows, scratch: Scratch, groups: GroupResults) -> None:
    """Write the group's own columns of Cᵀ diag(E[-ℓ″]) C and of Cᵀ E[ℓ′]."""
    width, first = rows.lead.shape[1], rows.group_start[group]
    for i in range(width):
        column = group * width + i
        start, gradient = rows.indptr[column] - i, 0.0
        for position in range(rows.indptr[column], rows.indptr[column + 1]):
            groups.precision[at(position)] = 0.0
        for place in range(rows.group_start[group + 1] - first):
            row = at(first + place)
            gradient += scratch.rows[GRADIENT, place] * rows.lead[row, i]
            weight = scratch.rows[INFORMATION, place] * rows.lead[row, i]
            for j in range(i, width):
                groups.precision[at(start + j)] += weight * rows.lead[row, j]
            for entry in range(rows.row_start[row], rows.row_start[at(first + place + 1)]):
                groups.precision[at(start + width + rows.local[at(entry)])] += weight * rows.value[at(entry)]
        groups.gradient[column] = gradient


@subroutine
def response_gain(group: int, rows: GroupedRows, scratch: Scratch) -> float:
    """Turn the rows' δ into vectors d = Σ δⱼ cⱼ on the members, and return what b's change of shape adds to the bound.

    That is ½ Var(d · γ), less the part along the outer direction, which the nodes have already counted.
    """
    width, first, members, gain = rows.lead.shape[1], rows.group_start[group], scratch.members, 0.0
    count = rows.member_start[group + 1] - rows.member_start[group]
    covariance = scratch.square
    for i in range(width):
        for member in range(count):
            members[RESPONSES + i, member] = 0.0
        along = 0.0
        for place in range(rows.group_start[group + 1] - first):
            row, delta = at(first + place), scratch.rows[LOADINGS + width + i, place]
            for entry in range(rows.row_start[row], rows.row_start[at(first + place + 1)]):
                members[RESPONSES + i, at(rows.local[at(entry)])] += delta * rows.value[at(entry)]
            along += delta * scratch.rows[OUTER_LOADING, place]
            for j in range(width):
                along -= delta * rows.lead[row, j] * scratch.vectors[OUTER_SHIFT, j]
        gain -= 0.5 * along * along
        for member in range(count):
            total = 0.5 * covariance[member, member] * members[RESPONSES + i, member]
            for later in range(member + 1, count):
                total += covariance[member, at(later)] * members[RESPONSES + i, at(later)]
            gain += total * members[RESPONSES + i, member]
    return gain


@subroutine
def assemble_trailing(
    group: int, responses: int, lead_size: int, rows: GroupedRows, scratch: Scratch, sums: Sums
) -> None:
    """Add the group's share of the trailing gradient and precision, less d dᵀ for each of its `responses`."""
    first, precision, members, indptr = rows.group_start[group], scratch.square, scratch.members, rows.indptr
    start, count = rows.member_start[group], rows.member_start[group + 1] - rows.member_start[group]
    for member in range(count):
        members[MEMBER_GRADIENT, member] = 0.0
        for later in range(member, count):
            precision[member, at(later)] = 0.0
        for i in range(responses):
            response = members[RESPONSES + i, member]
            for later in range(member, count):
                precision[member, at(later)] -= response * members[RESPONSES + i, at(later)]
    for place in range(rows.group_start[group + 1] - first):
        stop = rows.row_start[at(first + place + 1)]
        for entry in range(rows.row_start[at(first + place)], stop):
            member, value = at(rows.local[at(entry)]), rows.value[at(entry)]
            members[MEMBER_GRADIENT, member] += scratch.rows[GRADIENT, place] * value
            weight = scratch.rows[INFORMATION, place] * value
            for later in range(entry, stop):
                precision[member, at(rows.local[at(later)])] += weight * rows.value[at(later)]
    size, skipped = len(indptr) - 1, indptr[lead_size]
    for member in range(count):
        sums.gradient[at(rows.members[at(start + member)])] += members[MEMBER_GRADIENT, member]
        column = lead_size + rows.members[at(start + member)]
        position = base = indptr[at(column)] + 0
        full = indptr[at(column + 1)] - base == size - column
        for later in range(member, count):
            row = lead_size + rows.members[at(start + later)]
            position = base + row - column if full else locate(indptr, rows.indices, column, row, position)
            sums.precision[at(position - skipped)] += precision[member, at(later)]
