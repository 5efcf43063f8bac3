"""Means and draws under a precision A + Δ, from a solver for A and products with Δ, by Lanczos's method.

G = A⁻¹Δ is symmetric in the inner product xᵀAy, so a function of G is applied by a short recurrence. Nothing is
factorised again, and every column of a matrix may have a Δ of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Floats

Operator = Callable[[Floats], Floats]

# The method is exact after as many steps as G has distinct eigenvalues. It takes about √κ for a condition number κ,
# so this allows for SDs that are some fifty times those of A in some directions, and unchanged in others.
_MAX_STEPS = 200
_LEAST_EIGENVALUE = 1e-14  # of I + G, below which only rounding error can take it


@dataclass(frozen=True)
class ChangedPrecision:
    """A + Δ, for n columns at once. `solve` applies A⁻¹ to a matrix (size, n), and `change` each column's Δ.

    A column's error, as a length in the metric of A, is about its `tolerance`, (n,), or less.
    """

    solve: Operator
    change: Operator
    tolerance: Floats

    def step(self, gradient: Floats) -> Floats:
        """(A + Δ)⁻¹ gradient, (size, n), which is (I + G)⁻¹ A⁻¹ gradient."""
        return self._apply(np.reciprocal, gradient)

    def rescale(self, draws: Floats) -> Floats:
        """Turn draws x of N(0, A⁻¹), (size, n), into draws (I + G)^(-1/2) x of N(0, (A + Δ)⁻¹).

        That is x + f(I + G) G x, with f(s²) = -1 / (s + s²). Starting from G x needs no product with A.
        """
        return draws + self._apply(lambda squares: -1.0 / (np.sqrt(squares) + squares), self.change(draws))

    def _apply(self, function: Operator, image: Floats) -> Floats:
        """function(I + G) A⁻¹ image. A vector's *image* is A times it, which the recurrence carries beside it."""
        vector = self.solve(image)
        first_length = length = _lengths(vector, image)
        basis: list[Floats] = []
        diagonal: list[Floats] = []
        off_diagonal: list[Floats] = []
        earlier_image = np.zeros_like(image)
        # These two follow the conjugate gradients that the recurrence amounts to, and say when to stop.
        residual = first_length
        multiplier = np.zeros(len(length))
        while len(basis) < _MAX_STEPS:
            reciprocal = np.divide(1.0, length, out=np.zeros(len(length)), where=length > 0.0)
            basis.append(vector * reciprocal)
            image = image * reciprocal
            next_image = self.change(basis[-1])
            quotient = np.einsum("in,in->n", basis[-1], next_image)
            next_image -= quotient * image + length * earlier_image
            diagonal.append(1.0 + quotient)
            pivot = np.maximum(diagonal[-1] - multiplier * length, _LEAST_EIGENVALUE)

            earlier_image = image
            image = next_image
            vector = self.solve(image)
            length = _lengths(vector, image)
            multiplier = length / pivot
            residual = residual * multiplier
            if np.all(residual <= self.tolerance):
                break
            off_diagonal.append(length)

        coefficients = first_length * _first_column(function, diagonal, off_diagonal)
        result = np.zeros_like(vector)
        for own, direction in zip(coefficients, basis, strict=True):
            result += own * direction
        return result


def _lengths(vectors: Floats, images: Floats) -> Floats:
    """√(xᵀAx) for each column x, (n,)."""
    return np.sqrt(np.maximum(np.einsum("in,in->n", vectors, images), 0.0))


def _first_column(function: Operator, diagonal: list[Floats], off_diagonal: list[Floats]) -> Floats:
    """The first column of function(T), (k, n), for n symmetric tridiagonal matrices T of order k."""
    order = len(diagonal)
    matrices = np.zeros((len(diagonal[0]), order, order))
    for row in range(order):
        matrices[:, row, row] = diagonal[row]
        if row:
            matrices[:, row, row - 1] = off_diagonal[row - 1]
    values, axes = np.linalg.eigh(matrices)
    weights = function(np.maximum(values, _LEAST_EIGENVALUE)) * axes[:, 0]
    return np.ascontiguousarray(np.einsum("nij,nj->in", axes, weights))
