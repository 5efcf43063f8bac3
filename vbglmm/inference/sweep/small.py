"""Algebra on one group's small matrices and vectors. `which` picks a matrix out of a `stack`, (N, u, u).

The `width` u is passed, and not read from the arrays, so that the loops vanish in a caller that knows it to be 1.
"""

import math

from vbglmm._jit.compiling import subroutine
from vbglmm._jit.references import optimise_for_size
from vbglmm._util.arrays import Floats


@subroutine
def inverse_root(stack: Floats, which: int, width: int) -> bool:
    """Replace the lower triangle of a matrix A with L⁻¹, where A = L Lᵀ. False if A is not positive definite."""
    optimise_for_size()
    for column in range(width):
        for row in range(column, width):
            value = stack[which, row, column]
            for earlier in range(column):
                value -= stack[which, row, earlier] * stack[which, column, earlier]
            if row > column:
                stack[which, row, column] = value / stack[which, column, column]
            elif value > 0.0:
                stack[which, row, column] = math.sqrt(value)
            else:
                return False
    invert_lower(stack, which, width)
    return True


@subroutine
def invert_lower(stack: Floats, which: int, width: int) -> None:
    """Replace a lower triangular matrix with its inverse, and zero what is above the diagonal."""
    optimise_for_size()
    for column in range(width):
        stack[which, column, column] = 1.0 / stack[which, column, column]
        for row in range(column + 1, width):
            value = 0.0
            for between in range(column, row):
                value -= stack[which, row, between] * stack[which, between, column]
            stack[which, row, column] = value / stack[which, row, row]
            stack[which, column, row] = 0.0


@subroutine
def gram(stack: Floats, which: int, width: int, i: int, j: int) -> float:
    """Entry (i, j) of MᵀM. For M = L⁻¹ that is an entry of A⁻¹."""
    optimise_for_size()
    total = 0.0
    for row in range(width):
        total += stack[which, row, i] * stack[which, row, j]
    return total


@subroutine
def multiply(stack: Floats, which: int, width: int, vectors: Floats, source: int, target: int) -> None:
    """Set vectors[target] to the matrix times vectors[source]."""
    optimise_for_size()
    for row in range(width):
        total = 0.0
        for column in range(width):
            total += stack[which, row, column] * vectors[source, column]
        vectors[target, row] = total


@subroutine
def dot(vectors: Floats, i: int, j: int) -> float:
    """The inner product of vectors[i] and vectors[j]."""
    optimise_for_size()
    total = 0.0
    for position in range(vectors.shape[1]):
        total += vectors[i, position] * vectors[j, position]
    return total
