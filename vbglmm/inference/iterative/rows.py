"""Products with a graph's design C = [Z X], each in one pass over the rows."""

from vbglmm._jit.compiling import at, bare_kernel
from vbglmm._jit.lanes import LANES, add_up, load, spread
from vbglmm._util.arrays import Floats
from vbglmm.inference.iterative.graph import DenseRows
from vbglmm.linalg.indirect.cells import RowCells


@bare_kernel
def add_border(cells: RowCells, dense: DenseRows, weights: Floats, slopes: Floats, border: Floats) -> None:
    """Add Cᵀ slopes to column 0 of `border`, (size, 1 + d), and the dense columns of Cᵀ diag(weights) C to the rest."""
    sparse_size = len(border) - (border.shape[1] - 1)
    for cell in range(len(cells.unknowns)):
        for row in range(cells.starts[cell], cells.starts[cell + 1]):
            first = dense.starts[at(row)]
            last = dense.starts[at(row + 1)]
            weight = weights[at(row)]
            slope = slopes[at(row)]
            for slot in range(cells.values.shape[1]):
                unknown = at(cells.unknowns[cell, slot])
                value = cells.values[at(row), slot]
                border[unknown, 0] += value * slope
                for entry in range(first, last):
                    border[unknown, at(1 + dense.columns[at(entry)])] += value * weight * dense.values[at(entry)]
            for own_entry in range(first, last):
                unknown = at(sparse_size + dense.columns[at(own_entry)])
                value = dense.values[at(own_entry)]
                border[unknown, 0] += value * slope
                for entry in range(first, last):
                    border[unknown, at(1 + dense.columns[at(entry)])] += value * weight * dense.values[at(entry)]


@bare_kernel
def project(
    cells: RowCells,
    dense: DenseRows,
    first: int,
    last: int,
    sparse_size: int,
    columns: Floats,
    moves: Floats,
    squares: Floats,
) -> None:
    """Multiply `columns`, (size, 1 + whole lanes), by the rows of C in the cells from `first` to `last`.

    `moves` gets each row's product with the first column, and `squares` the sum of the squares of its other products.
    """
    for cell in range(first, last):
        for row in range(cells.starts[cell], cells.starts[cell + 1]):
            move = 0.0
            for slot in range(cells.values.shape[1]):
                move += cells.values[at(row), slot] * columns[at(cells.unknowns[cell, slot]), 0]
            for entry in range(dense.starts[at(row)], dense.starts[at(row + 1)]):
                move += dense.values[at(entry)] * columns[at(sparse_size + dense.columns[at(entry)]), 0]
            total = spread(0.0)
            for lane in range(1, columns.shape[1], LANES):
                products = spread(0.0)
                for slot in range(cells.values.shape[1]):
                    products += cells.values[at(row), slot] * load(columns, cells.unknowns[cell, slot], lane)
                for entry in range(dense.starts[at(row)], dense.starts[at(row + 1)]):
                    products += dense.values[at(entry)] * load(columns, sparse_size + dense.columns[at(entry)], lane)
                total += products * products
            moves[at(row)] = move
            squares[at(row)] = add_up(total)
