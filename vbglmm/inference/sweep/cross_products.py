"""The cross-products of a layout's rows. Unlike the sweep, this takes only a moment to compile."""

import numpy as np

from vbglmm._jit.compiling import at, bare_kernel
from vbglmm._util.arrays import Floats
from vbglmm.inference.sweep.layout import GroupedRows, Layout
from vbglmm.linalg.direct.kernels import locate


def cross_products(layout: Layout, weights: Floats, targets: Floats, beta: Floats) -> tuple[Floats, Floats, float]:
    """CᵀWC on the pattern, CᵀWr and rᵀWr, for the residuals r of `targets` at this β with no random effects."""
    pattern = layout.pattern
    precision, gradient, point = np.zeros(pattern.entries), np.zeros(pattern.size), np.zeros(pattern.size)
    point[pattern.fixed_span] = beta
    squares = _add_rows(layout.rows, weights, targets - layout.offset, point, precision, gradient)
    return precision, gradient, squares


@bare_kernel
def _add_rows(
    rows: GroupedRows, weights: Floats, targets: Floats, point: Floats, precision: Floats, gradient: Floats
) -> float:
    group_start, row_start, local, value, lead, member_start, members, indptr, indices = rows
    groups, width, squares = len(group_start) - 1, lead.shape[1], 0.0
    for group in range(groups):
        own = member_start[group]
        for row in range(group_start[group], group_start[group + 1]):
            start, stop, weight, residual = row_start[row], row_start[row + 1], weights[row], targets[row]
            for entry in range(start, stop):
                residual -= value[at(entry)] * point[at(groups * width + members[at(own + local[at(entry)])])]
            squares += weight * residual * residual
            for i in range(width):
                first, weighted = indptr[group * width + i] - i, weight * lead[row, i]
                gradient[group * width + i] += weighted * residual
                for j in range(i, width):
                    precision[at(first + j)] += weighted * lead[row, j]
                for entry in range(start, stop):
                    precision[at(first + width + local[at(entry)])] += weighted * value[at(entry)]
            for entry in range(start, stop):
                column, weighted = groups * width + members[at(own + local[at(entry)])], weight * value[at(entry)]
                gradient[at(column)] += weighted * residual
                position = indptr[at(column)] + 0
                for later in range(entry, stop):
                    other = groups * width + members[at(own + local[at(later)])]
                    position = locate(indptr, indices, column, other, position)
                    precision[at(position)] += weighted * value[at(later)]
    return squares
