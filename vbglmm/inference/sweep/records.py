"""What the sweep's kernels are given and what they fill in. Numba passes named tuples at no cost."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats, Integers
from vbglmm.families.kernels import RowLikelihood


class Averaging(IntEnum):
    """How a group's own effect b is averaged over, given the trailing unknowns γ."""

    POINT = 0  # nothing is averaged: the log-likelihood and its derivatives at the mean
    GAUSSIAN = 1  # b is Gaussian
    FREE = 2  # b is free-form, and moves linearly with γ
    NESTED = 3  # as FREE, inside an outer quadrature along the direction of γ that moves it most


POINT, GAUSSIAN, FREE, NESTED = (int(averaging) for averaging in Averaging)

# The elements of `Sums.totals`.
BOUND, CORRECTION, EVALUATIONS, LARGEST_MOVE = range(4)
TOTALS = 4


class Likelihood(NamedTuple):
    """A family's `RowLikelihood`, with the model's offset and the family's shift added up by row."""

    address: int
    data: Floats
    extras: int
    sharpness: float
    offset: Floats

    @classmethod
    def of(cls, rows: RowLikelihood, sharpness: float, offset: Floats | float) -> "Likelihood":
        """From a family's rows and sharpness, and the model's offset."""
        shifts = np.add(offset, rows.shift, out=np.empty(rows.data.shape[1]))
        return cls(rows.address, rows.data, rows.extras, float(sharpness), shifts)


class SparseGaussian(NamedTuple):
    """The Gaussian that places the nodes: its mean, and its `Factorization`'s `lead_roots` and `inverse`."""

    mean: Floats
    cholesky: Floats
    inverse: Floats


class Rules(NamedTuple):
    """Row K of `nodes` and `weights` is the K-point Gauss-Hermite rule for N(0, 1), padded with zeros.
    The effect's rules are alike.

    A direction in which η has SD s gets effect_counts[s / step] nodes if it is one of b's, and
    epsilon_counts[√s / epsilon_step] if it is a row's own ε. A group's product rule has at most `max_nodes`.
    """

    nodes: Floats
    weights: Floats
    effect_nodes: Floats
    effect_log_weights: Floats
    effect_counts: Integers
    epsilon_counts: Integers
    step: float
    epsilon_step: float
    max_nodes: int
    tail: float  # in SDs of ε: where the closed form for an exponential mean is cut off


class GroupResults(NamedTuple):
    """Output that each group writes for itself.

    `precision` and `gradient` are the lead columns of the expected log-likelihood's. The rest describe q(b): its mean
    (m, u), its covariance V given γ and its marginal covariance (m, u, u), and E[r rᵀV⁻¹r] for its deviation r (m, u).
    `memory` (m, 1 + u) lasts from sweep to sweep, and holds the SDs that chose the group's rules. `slopes`
    (n, 1 + extras) has each row's E ℓ′ and expected extra derivatives, if the likelihood has any extras.
    """

    precision: Floats
    gradient: Floats
    mean: Floats
    covariance: Floats
    marginal: Floats
    third: Floats
    memory: Floats
    slopes: Floats


class Sums(NamedTuple):
    """Output added up over a range of groups: the trailing precision and gradient, Σ E[b bᵀ], and the totals."""

    precision: Floats
    gradient: Floats
    second_moment: Floats
    totals: Floats


class Scratch(NamedTuple):
    """One group's working storage, for n rows, k members, u effects and K nodes."""

    square: Floats  # (k, k): the members' covariance, and later their precision
    members: Floats  # (1 + u, k): the members' mean and covariance with b, and later gradients
    rows: Floats  # (ROW_FIELDS + 2 u, n)
    matrices: Floats  # (MATRIX_FIELDS, u, u)
    vectors: Floats  # (VECTOR_FIELDS, u)
    nodes: Floats  # (NODE_FIELDS + 2 u, K)
    derivatives: Floats  # (2 + MAX_EXTRAS, n K): each row's ℓ′, -ℓ″ and extra derivatives at each node
    counts: Integers  # (2, u): the nodes in each direction, and a counter through them


# Names for the rows of the scratch arrays. Names that share a row are in the order in which a visit uses them.

# `Scratch.rows`: the three parts of η in `place`, and E ℓ′ and E[-ℓ″]. Then u loadings on ξ, and the u elements of δ.
ETA, EPSILON_VARIANCE, OUTER_LOADING, GRADIENT, INFORMATION = range(5)
LOADINGS = ROW_FIELDS = 5

# `Scratch.nodes`. Then u rows for b less its centre, and later for the residual e. Then u for ξ, and later b's score.
WEIGHT, OUTER_NODE = 0, 2
LOG_DENSITY = MAHALANOBIS = WEIGHTED_RESIDUAL = 1
DEVIATIONS = RESIDUALS = NODE_FIELDS = 3

# `Scratch.derivatives`.
NODE_GRADIENT, NODE_INFORMATION, NODE_EXTRAS = range(3)

# `Scratch.members`. The second name begins u rows.
MEMBER_MEAN = MEMBER_GRADIENT = 0
CROSS_COVARIANCES = RESPONSES = 1

# `Scratch.matrices`. ROOT takes ξ to b, and MEAN_COVARIANCE is that of b's mean given γ, or of a Gaussian b itself.
# A WHITENER is L⁻¹, for the Cholesky factor L of the matrix that it names.
ROOT, MEAN_COVARIANCE = range(2)
CHOLESKY = COVARIANCE_WHITENER = PRECISION_WHITENER = 2
CONDITIONAL_PRECISION = RESIDUAL_WHITENER = 3
MATRIX_FIELDS = 4

# `Scratch.vectors`. The outer variable is t = DIRECTION · (E[b | γ] - E b), and b moves by OUTER_SHIFT t.
OUTER_SHIFT = 0
DIRECTION = HALF_SOLVED = 1
NEXT_DIRECTION = HOUSEHOLDER = OUTER_COVARIANCE = SCORE_COVARIANCE = SOLVED = 2
VECTOR_FIELDS = 3
