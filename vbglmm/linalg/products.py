"""Products with many sparse symmetric matrices that share their pattern."""

from vbglmm._jit.compiling import bare_kernel
from vbglmm._util.arrays import Floats, Integers


@bare_kernel
def add_symmetric_products(
    rows: Integers,
    columns: Integers,
    sources: Integers,
    amounts: Floats,
    weights: Floats,
    vectors: Floats,
    products: Floats,
) -> None:
    """Add to `products` each column of `vectors`, (size, n), times a symmetric matrix of its own.

    The lower triangle of the k-th matrix has amounts[e] weights[sources[e], k] at (rows[e], columns[e]).
    """
    for entry in range(len(rows)):
        row, column = rows[entry], columns[entry]
        source, amount = sources[entry], amounts[entry]
        for draw in range(vectors.shape[1]):
            products[row, draw] += amount * weights[source, draw] * vectors[column, draw]
        if row != column:
            for draw in range(vectors.shape[1]):
                products[column, draw] += amount * weights[source, draw] * vectors[row, draw]
