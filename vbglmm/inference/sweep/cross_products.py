"""The cross-products of a layout's rows. Unlike the sweep, this takes only a moment to compile."""

import numpy as np

from vbglmm._jit.compiling import at, bare_kernel
from vbglmm._util.arrays import Floats
from vbglmm.inference.sweep.layout import GroupedRows, Layout
from vbglmm.linalg.direct.kernels import locate


def cross_products(layout: Layout, weights: Floats, targets: Floats, beta: Floats) -> tuple[Floats, Floats, float]:
    """CᵀWC on the pattern, CᵀWr and rᵀWr, for the residuals r of `targets` at this β with no random effects."""
    pattern = layout.pattern
    point = np.zeros(pattern.size)
    point[pattern.fixed_span] = beta
    precision = np.zeros(pattern.entries)
    gradient = np.zeros(pattern.size)
    squares = _add_rows(layout.rows, weights, targets - layout.offset, point, precision, gradient)
    return precision, gradient, squares


@bare_kernel
def _add_rows(
    rows: GroupedRows, weights: Floats, targets: Floats, point: Floats, precision: Floats, gradient: Floats
) -> float:
    """Add CᵀWC to `precision` and CᵀWr to `gradient`, and return rᵀWr. The lead effects of `point` must be zero."""
    group_start, row_start, local, value, lead, member_start, members, indptr, indices = rows
    groups = len(group_start) - 1
    width = lead.shape[1]
    lead_size = groups * width
    squares = 0.0
    for group in range(groups):
        first_member = member_start[group]
        for row in range(group_start[group], group_start[group + 1]):
            start = row_start[row]
            stop = row_start[row + 1]
            weight = weights[row]
            residual = targets[row]
            for entry in range(start, stop):
                residual -= value[at(entry)] * point[at(lead_size + members[at(first_member + local[at(entry)])])]
            squares += weight * residual * residual
            for i in range(width):
                block_start = indptr[group * width + i] - i
                weighted = weight * lead[row, i]
                gradient[group * width + i] += weighted * residual
                for j in range(i, width):
                    precision[at(block_start + j)] += weighted * lead[row, j]
                for entry in range(start, stop):
                    precision[at(block_start + width + local[at(entry)])] += weighted * value[at(entry)]
            for entry in range(start, stop):
                column = lead_size + members[at(first_member + local[at(entry)])]
                weighted = weight * value[at(entry)]
                gradient[at(column)] += weighted * residual
                position = indptr[at(column)] + 0  # adding widens it to 64 bits, as `locate` returns it
                for later in range(entry, stop):
                    other = lead_size + members[at(first_member + local[at(later)])]
                    position = locate(indptr, indices, column, other, position)
                    precision[at(position)] += weighted * value[at(later)]
    return squares
