"""The *pair correction*: what expectation propagation misses where correlated rows skew their effects the same way.

The posterior is q times each row's tilted density over its Gaussian. Those ratios have no Hermite moments of orders 1
and 2, since the sites match them. With h₃ and h₄ for the next two, and a correlation ρ between their predictors, two
rows add h₃h₃′ρ³ / 3! + h₄h₄′ρ⁴ / 4! to the log evidence. This is the expansion of Opper, Paquet and Winther (2013).

An exact factorization gives every ρ, so the sum here is over all the pairs. The iterative solver knows ρ only for rows
that share a level, and iterative/pairs.py sums over those.
"""

import math

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats
from vbglmm.inference.conditional.sites import SiteGaussian

ORDERS = (3, 4)  # of the rows of `TiltedMoments.hermite_moments`
_BATCH = 8  # draws that are held at once. Each is multiplied by the two before it, in a circle
_MAX_BATCHES = 4  # which leave a noise of 10% in the correction for 1,000 rows, falling as one over their square root
_ROWS_IN_ALL = 40_000  # rows times batches. With more rows, the noise is far below the error of the expansion itself


def estimate_pairs(design: sparse.csr_array, gaussian: SiteGaussian, hermite_moments: Floats) -> float:
    """The pair correction, from seeded draws and without forming the n² correlations. `design` is C, (n, size).

    Let x be the product of k - 1 independent draws of the standardised predictors, so that E[xᵢxⱼ] is ρᵢⱼ to that
    power. With v = hₖ x, the sum of vᵢvⱼρᵢⱼ over i ≠ j then has twice the mean that is wanted, and takes one solve. The
    draws come from random signs, the same at every θ, so that the estimate is smooth in θ.
    """
    factorization = gaussian.factorization
    sds = np.sqrt(gaussian.row_variances + 1e-300)[:, None]
    generator = np.random.default_rng(0)
    batches = min(max(_ROWS_IN_ALL // len(sds), 1), _MAX_BATCHES)
    total = 0.0
    for _ in range(batches):
        signs = generator.choice([-1.0, 1.0], (factorization.pattern.size, _BATCH))
        draws = design @ factorization.sample(signs) / sds
        products = draws
        for order, moments in zip(ORDERS, hermite_moments, strict=True):
            products = products * np.roll(draws, order - 2, axis=1)  # one more draw, from another column
            vectors = moments[:, None] * products
            all_pairs = sum(factorization.step(gradient)[1] for gradient in (design.T @ (vectors / sds)).T)
            with_itself = float(np.vdot(vectors, vectors))
            total += (all_pairs - with_itself) / (2.0 * math.factorial(order))
    return total / (batches * _BATCH)
