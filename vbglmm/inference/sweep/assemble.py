"""Last part of a group's visit: its rows' expected derivatives become a gradient and a precision."""

from vbglmm._jit.compiling import at, subroutine
from vbglmm.inference.sweep.layout import GroupedRows
from vbglmm.inference.sweep.records import (
    DELTAS,
    GRADIENT,
    INFORMATION,
    MEMBER_GRADIENT,
    OUTER_LOADING,
    OUTER_SHIFT,
    RESPONSES,
    Group,
    GroupResults,
    Scratch,
    Sums,
)
from vbglmm.linalg.direct.kernels import locate


@subroutine
def assemble_lead(group: Group, rows: GroupedRows, scratch: Scratch, groups: GroupResults) -> None:
    """Write the group's own columns of Cᵀ diag(E[-ℓ″]) C, and its own elements of Cᵀ E[ℓ′]."""
    width = group.width
    first = group.first_row
    for i in range(width):
        column = group.first_effect + i
        block_start = rows.indptr[column] - i  # the column holds the rest of the group's block, and then its members
        for position in range(rows.indptr[column], rows.indptr[column + 1]):
            groups.precision[at(position)] = 0.0
        gradient = 0.0
        for place in range(group.row_count):
            row = at(first + place)
            gradient += scratch.by_row[GRADIENT, place] * rows.lead[row, i]
            weight = scratch.by_row[INFORMATION, place] * rows.lead[row, i]
            for j in range(i, width):
                groups.precision[at(block_start + j)] += weight * rows.lead[row, j]
            for entry in range(rows.row_start[row], rows.row_start[at(first + place + 1)]):
                groups.precision[at(block_start + width + rows.local[at(entry)])] += weight * rows.value[at(entry)]
        groups.gradient[column] = gradient


@subroutine
def response_gain(group: Group, rows: GroupedRows, scratch: Scratch) -> float:
    """Fill RESPONSES with the columns d of D = Σⱼ cⱼ δⱼᵀ, and return what b's change of shape adds to the bound.

    Each adds ½ Var(d · γ), less the part along the outer variable, which the nodes have already counted.
    """
    width = group.width
    first = group.first_row
    members = group.member_count
    by_member = scratch.by_member
    covariance = scratch.member_matrix
    gain = 0.0
    for i in range(width):
        for member in range(members):
            by_member[RESPONSES + i, member] = 0.0
        along_outer = 0.0  # Cov(d · γ, t)
        for place in range(group.row_count):
            row = at(first + place)
            delta = scratch.by_row[DELTAS + i, place]
            for entry in range(rows.row_start[row], rows.row_start[at(first + place + 1)]):
                by_member[RESPONSES + i, at(rows.local[at(entry)])] += delta * rows.value[at(entry)]
            along_outer += delta * scratch.by_row[OUTER_LOADING, place]
            for j in range(width):
                along_outer -= delta * rows.lead[row, j] * scratch.vectors[OUTER_SHIFT, j]
        gain -= 0.5 * along_outer * along_outer
        for member in range(members):
            total = 0.5 * covariance[member, member] * by_member[RESPONSES + i, member]
            for later in range(member + 1, members):
                total += covariance[member, at(later)] * by_member[RESPONSES + i, at(later)]
            gain += total * by_member[RESPONSES + i, member]
    return gain


@subroutine
def assemble_trailing(
    group: Group, responses: int, lead_size: int, rows: GroupedRows, scratch: Scratch, sums: Sums
) -> None:
    """Add the group's share of the trailing gradient and precision, less d dᵀ for each of its `responses`.

    They are first added up over the group's members, so that the pattern is searched once a group and not once a row.
    """
    first = group.first_row
    members = group.member_count
    by_member = scratch.by_member
    precision = scratch.member_matrix
    for member in range(members):
        by_member[MEMBER_GRADIENT, member] = 0.0
        for later in range(member, members):
            precision[member, at(later)] = 0.0
        for i in range(responses):
            response = by_member[RESPONSES + i, member]
            for later in range(member, members):
                precision[member, at(later)] -= response * by_member[RESPONSES + i, at(later)]
    for place in range(group.row_count):
        stop = rows.row_start[at(first + place + 1)]
        for entry in range(rows.row_start[at(first + place)], stop):
            member = at(rows.local[at(entry)])
            value = rows.value[at(entry)]
            by_member[MEMBER_GRADIENT, member] += scratch.by_row[GRADIENT, place] * value
            weight = scratch.by_row[INFORMATION, place] * value
            for later in range(entry, stop):
                precision[member, at(rows.local[at(later)])] += weight * rows.value[at(later)]

    indptr = rows.indptr
    size = len(indptr) - 1
    lead_entries = indptr[lead_size]
    for member in range(members):
        sums.gradient[at(rows.members[at(group.first_member + member)])] += by_member[MEMBER_GRADIENT, member]
        column = lead_size + rows.members[at(group.first_member + member)]
        position = diagonal = indptr[at(column)] + 0  # adding widens it to 64 bits, as `locate` returns it
        is_full = indptr[at(column + 1)] - diagonal == size - column
        for later in range(member, members):
            row = lead_size + rows.members[at(group.first_member + later)]
            position = diagonal + row - column if is_full else locate(indptr, rows.indices, column, row, position)
            sums.precision[at(position - lead_entries)] += precision[member, at(later)]
