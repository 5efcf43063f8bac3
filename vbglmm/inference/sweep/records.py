"""What the sweep's kernels are given and what they fill in. Numba passes named tuples at no cost."""

from enum import IntEnum
from typing import NamedTuple

from vbglmm._util.arrays import Floats, Integers


class Mode(IntEnum):
    """How a group's own effect b is averaged over, given the trailing unknowns γ."""

    POINT = 0  # nothing is averaged: the log-likelihood and its derivatives at the mean
    GAUSSIAN = 1  # b is Gaussian
    FREE = 2  # b is free-form, and moves linearly with γ
    BENDING = 3  # as FREE, and its shape also changes along the direction of γ that moves it most


POINT, GAUSSIAN, FREE, BENDING = (int(mode) for mode in Mode)

# The elements of `Sums.totals`.
BOUND, SCALE_SLOPE, CORRECTION, EVALUATIONS, LARGEST_MOVE = range(5)
TOTALS = 5


class Likelihood(NamedTuple):
    """A family's `Coefficients`, with the model's offset and the family's shift added up by row."""

    form: int
    scale: float
    a: Floats
    b: Floats
    offset: Floats


class Gaussian(NamedTuple):
    """The Gaussian that places the nodes: its mean, and on the pattern its precision's Cholesky factor and inverse."""

    mean: Floats
    factor: Floats
    inverse: Floats


class Rules(NamedTuple):
    """Row K of `nodes` and `weights` is the K-point Gauss-Hermite rule for N(0, 1), padded with zeros.
    The effect's rules are alike.

    A direction in which η has SD s gets effect_counts[s / step] nodes if it is one of b's, and noise_counts[√s / step]
    if it is a row's own noise. A group's product rule has at most `most_nodes`.
    """

    nodes: Floats
    weights: Floats
    effect_nodes: Floats
    effect_log_weights: Floats
    effect_counts: Integers
    noise_counts: Integers
    step: float
    most_nodes: int


class Groups(NamedTuple):
    """Output that each group writes for itself.

    `precision` and `gradient` are the lead columns of the expected log-likelihood's. The rest describe q(b): its mean
    (m, u), its covariance V given γ and its marginal covariance (m, u, u), and E[r rᵀV⁻¹r] for its residual r (m, u).
    `memory` (m, 1 + u) lasts from sweep to sweep, and holds the SDs that chose the group's rules.
    """

    precision: Floats
    gradient: Floats
    mean: Floats
    covariance: Floats
    marginal: Floats
    third: Floats
    memory: Floats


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
    derivatives: Floats  # (2, n K): each row's ℓ′, and its -ℓ″, at each node
    counts: Integers  # (2, u): the nodes in each direction, and a counter through them


# Rows of `Scratch.rows`. After them come u loadings on ξ, and u covariances of ℓ′ with the non-Gaussian part of b.
ETA, NOISE, BEND, SLOPE, CURVATURE = range(5)
ROW_FIELDS = 5
# Rows of `Scratch.nodes`. After them come u deviations of b from its centre, and u scores.
WEIGHT, LOG_DENSITY, BEND_NODE, NODE_SCALE_SLOPE = range(4)
NODE_FIELDS = 4
# ROOT takes ξ to b. SHIFT is the covariance of b's conditional mean. The others are temporary.
ROOT, SHIFT, FIRST, SECOND = range(4)
MATRIX_FIELDS = 4
# BEND_SHIFT is how far b moves per SD of the bending direction, and DIRECTION defines that direction.
BEND_SHIFT, DIRECTION, SPARE = range(3)
VECTOR_FIELDS = 3
