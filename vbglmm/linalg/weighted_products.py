"""The cross-products CᵀWC of a sparse C, where W is a sum of constant sparse matrices times weights that will vary."""

import numpy as np
from scipy import sparse

from vbglmm._jit.compiling import bare_kernel, wide
from vbglmm._util.arrays import Floats, Integers, for_kernel, totals_by
from vbglmm.errors import VbglmmError
from vbglmm.linalg.direct.kernels import locate

_MOST_PRODUCTS = 400_000_000  # which take 5 GB


def products_by_weight(
    columns: sparse.csr_array, entries: tuple[Integers, Integers, Integers, Floats], indptr: Integers, indices: Integers
) -> sparse.csc_array:
    """G, such that G @ weights is CᵀWC on a pattern, whose lower triangle has this `indptr` and these `indices`.

    W has an amount times a weight at each of its `entries`: (row, column, weight's number, amount). They name each
    pair of rows once. `columns` is C.
    """
    order = np.argsort(entries[2], kind="stable")
    row, column, source = (for_kernel(each[order], np.int64) for each in entries[:3])
    lengths = np.diff(columns.indptr).astype(float)
    most = np.minimum(totals_by(source, lengths[row] * lengths[column]), len(indices)).sum()
    if most > _MOST_PRODUCTS:
        raise VbglmmError(
            "The model is too large for residual=: its groups share few of their times, and the cross-products for "
            f"each would have {most:,.0f} entries. Round the times, use fewer columns, or fit it with pieces=."
        )
    starts = np.searchsorted(source, np.arange(source[-1] + 2))
    ends = np.zeros(len(starts), np.int64)
    places = np.empty(int(most), np.int32)
    amounts = np.empty(int(most))
    columns.sort_indices()
    matrix = for_kernel(columns.indptr, np.int64), for_kernel(columns.indices, np.int32), for_kernel(columns.data)
    pattern = for_kernel(indptr, np.int64), for_kernel(indices, np.int32)
    slots = np.full(len(indices), -1, np.int64)
    _add_pairs(*matrix, starts, row, column, entries[3][order], *pattern, slots, ends, places, amounts)
    kept = amounts[: ends[-1]].copy(), places[: ends[-1]].copy(), ends
    return sparse.csc_array(kept, (len(indices), len(starts) - 1))


@bare_kernel
def _add_pairs(
    row_starts: Integers,
    unknowns: Integers,
    values: Floats,
    starts: Integers,
    first_rows: Integers,
    second_rows: Integers,
    factors: Floats,
    indptr: Integers,
    indices: Integers,
    slots: Integers,
    ends: Integers,
    places: Integers,
    amounts: Floats,
) -> None:
    """Write G in compressed columns: `ends`, `places` and `amounts`. `slots` is scratch, with -1 for each entry."""
    used = 0
    for weight in range(len(starts) - 1):
        for pair in range(starts[weight], starts[weight + 1]):
            first = first_rows[pair]
            second = second_rows[pair]
            for one in range(row_starts[first], row_starts[first + 1]):
                scaled = factors[pair] * values[one]
                # A row's product with itself is symmetric. Two rows give a product and its transpose.
                for two in range(one if first == second else row_starts[second], row_starts[second + 1]):
                    low = wide(min(unknowns[one], unknowns[two]))
                    high = wide(max(unknowns[one], unknowns[two]))
                    place = locate(indptr, indices, low, high, indptr[low])
                    if slots[place] < ends[weight]:
                        slots[place] = used
                        places[used] = place
                        amounts[used] = 0.0
                        used += 1
                    amounts[slots[place]] += scaled * values[two] * (2.0 if low == high and first != second else 1.0)
        ends[weight + 1] = used
