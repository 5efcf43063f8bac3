"""The coordinates in which the Markov chain walks: β, then the matrix logarithm of each precision, then the dispersion.

A block's working precision is Q = D⁻¹ exp(S) D⁻¹, where the diagonal D holds its typical SDs, and the chain has the
lower triangle of the symmetric S (Leonard and Hsu, 1992). Each block has as many of these as it has elements of θ.
"""

import math

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.covariance import Unstructured
from vbglmm.model.variance import VarianceParameters


def to_logarithms(variance: VarianceParameters, theta: Floats) -> Floats:
    """The chain's coordinates, (N, d), of θ, (N, d)."""
    logarithms = theta.copy()
    for block, part in variance.parts:
        vectors, singular, _ = np.linalg.svd(block.root(theta[:, part]) / block.typical_sd[:, None])
        matrix = (vectors * -2.0 * np.log(singular)[:, None, :]) @ vectors.transpose(0, 2, 1)
        logarithms[:, part] = matrix[:, *np.tril_indices(block.size)]
    return logarithms


def from_logarithms(variance: VarianceParameters, logarithms: Floats) -> tuple[Floats, Floats]:
    """θ, (N, d), and the log prior, (N,).

    The prior is a density in the chain's coordinates. It is -∞ where a covariance is too near singular.
    """
    theta, log_jacobian = logarithms.copy(), np.zeros(len(logarithms))
    for block, part in variance.parts:
        if block.size == 1:
            theta[:, part] = math.log(block.typical_sd[0]) - 0.5 * logarithms[:, part]
            log_jacobian -= math.log(2.0)
        else:
            assert isinstance(block, Unstructured)
            theta[:, part], term = _exponentiate(block, logarithms[:, part])
            log_jacobian += term
    return theta, variance.log_prior(theta) + log_jacobian


def _exponentiate(block: Unstructured, triangle: Floats) -> tuple[Floats, Floats]:
    """A block's θ, and log |∂θ/∂S| = log |∂Σ/∂S| - log |∂Σ/∂θ|."""
    size, (first, second) = block.size, np.array(block.pairs).T
    matrix = np.zeros((len(triangle), size, size))
    matrix[:, *np.tril_indices(size)] = triangle
    values, vectors = np.linalg.eigh(-matrix)
    singular = values[:, -1] - values[:, 0] > 30.0
    values[singular] = 0.0
    stretched = vectors * block.typical_sd[:, None]
    theta = block.unconstrain((stretched * np.exp(values)[:, None, :]) @ stretched.transpose(0, 2, 1))
    # The exponential stretches each pair of eigenvectors by the divided difference of exp at their eigenvalues.
    gaps = np.maximum(values[:, second] - values[:, first], 1e-300)
    log_jacobian = values.sum(axis=1) + np.sum(values[:, first] + np.log(np.expm1(gaps) / gaps), axis=1)
    log_jacobian += (size + 1) * (np.log(block.typical_sd).sum() - theta[:, :size].sum(axis=1)) - size * math.log(2.0)
    log_jacobian += np.log(np.cosh(theta[:, size:])) @ (size - first)
    return theta, np.where(singular, -np.inf, log_jacobian)
