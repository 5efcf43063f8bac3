"""What the sweep's kernels are given and what they fill in. Numba passes named tuples at no cost.

There are m groups with u effects each. A group's *members* are the trailing unknowns that its rows touch.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats, Integers
from vbglmm.families.kernels import MAX_EXTRAS, RowLikelihood

MAX_FREE_EFFECTS = 3  # a product rule over more effects a group costs too much


class Averaging(IntEnum):
    """How a group's own effect b is averaged over, given the trailing unknowns γ."""

    POINT = 0  # nothing is averaged: the log-likelihood and its derivatives at the mean
    GAUSSIAN = 1  # b is Gaussian
    FREE = 2  # b is free-form, and moves linearly with γ
    NESTED = 3  # as FREE, inside an outer quadrature along the direction of γ that moves it most


POINT, GAUSSIAN, FREE, NESTED = (int(averaging) for averaging in Averaging)  # as the kernels take them


class Group(NamedTuple):
    """The group that is being visited: where its effects, rows and members start, and how many it has of each."""

    number: int
    first_effect: int  # in α
    width: int  # u
    first_row: int
    row_count: int
    first_member: int  # in `GroupedRows.members`
    member_count: int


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
    lead_roots: Floats
    inverse: Floats


class Rules(NamedTuple):
    """Quadrature rules in one direction, and how many nodes a direction gets if it gives η an SD of s.

    Row K of each table of nodes or weights is the K-point rule, padded with zeros.
    """

    nodes: Floats  # of Gauss-Hermite rules for N(0, 1), which serve ε and the outer variable
    weights: Floats
    effect_nodes: Floats  # of rules for ∫ f(ξ) dξ / √(2π), which serve the directions of b
    effect_log_weights: Floats
    effect_counts: Integers  # a direction of b gets effect_counts[s / step] nodes
    epsilon_counts: Integers  # and a row's ε gets epsilon_counts[√s / epsilon_step]
    step: float
    epsilon_step: float
    max_nodes: int  # in a group's product rule
    tail: float  # in SDs of ε: where the closed form for an exponential mean is cut off


class GroupResults(NamedTuple):
    """Output that each group writes for itself."""

    precision: Floats  # the lead columns of Cᵀ diag(E[-ℓ″]) C, on the pattern
    gradient: Floats  # the lead elements of Cᵀ E[ℓ′]
    mean: Floats  # (m, u): of b
    covariance: Floats  # (m, u, u): V, that of b given γ
    marginal: Floats  # (m, u, u): the marginal covariance of b
    third: Floats  # (m, u): E[r rᵀV⁻¹r], for the deviation r of b from its mean
    rule_sds: Floats  # (m, 1 + u): the SDs that chose the rules for ε and for b, which last from sweep to sweep
    slopes: Floats  # (n, 1 + extras): each row's E ℓ′ and expected extras. It has no rows if there are no extras


class Sums(NamedTuple):
    """Output that is added up over a range of groups."""

    precision: Floats  # the trailing columns of the precision, on the pattern
    gradient: Floats  # the trailing elements of the gradient
    second_moment: Floats  # (u, u): the lower triangle of Σ E[b bᵀ]
    totals: Floats  # (TOTALS,)


# The elements of `Sums.totals`.
BOUND = 0  # as in `visit_groups`
CORRECTION = 1  # the linear-response correction
EVALUATIONS = 2  # of the likelihood, which size the threads' tasks
LARGEST_MOVE = 3  # no sum, but the largest squared distance of a group's mean from its nodes' centre, in its SDs
TOTALS = 4


class Scratch(NamedTuple):
    """One group's working storage, for n rows, k members and K nodes. The constants below name its arrays' rows."""

    member_matrix: Floats  # (k, k), upper triangle: the members' covariance, until their precision overwrites it
    by_member: Floats  # (CROSS_COVARIANCES + u, k)
    by_row: Floats  # (ROW_FIELDS, n)
    by_node: Floats  # (NODE_FIELDS, K)
    derivatives: Floats  # (DERIVATIVE_FIELDS, n K): by row, and by node within it
    matrices: Floats  # (MATRIX_FIELDS, u, u)
    vectors: Floats  # (VECTOR_FIELDS, u)
    counts: Integers  # (COUNT_FIELDS, u)


# A name in the plural begins a run of rows, with one for each of the group's effects.

# `Scratch.by_member`.
MEMBER_MEAN = 0
MEMBER_GRADIENT = 1
RESPONSES = 2  # the columns of D, in the linear-response correction
CROSS_COVARIANCES = RESPONSES + MAX_FREE_EFFECTS  # with b. They come last, as a Gaussian b may have any length

# `Scratch.by_row`. A row has η = ETA + LOADINGS · ξ + OUTER_LOADING t + ε.
ETA = 0
EPSILON_VARIANCE = 1
OUTER_LOADING = 2
GRADIENT = 3  # E ℓ′
INFORMATION = 4  # E[-ℓ″]
LOADINGS = 5
DELTAS = LOADINGS + MAX_FREE_EFFECTS  # δ, in the linear-response correction
ROW_FIELDS = DELTAS + MAX_FREE_EFFECTS

# `Scratch.by_node`.
LOG_DENSITY = 0  # the log of the node's weight in its rule, times b's prior, times the likelihood
WEIGHT = 1  # its probability under q
OUTER_NODE = 2  # t
MAHALANOBIS = 3  # rᵀV⁻¹r, for the deviation r
WEIGHTED_RESIDUAL = 4  # WEIGHT times one element of the whitened residual
STANDARD_NODES = 5  # ξ
DEVIATIONS = STANDARD_NODES + MAX_FREE_EFFECTS  # of b from the nodes' centre, and from its mean once that is known
SCORES = DEVIATIONS + MAX_FREE_EFFECTS  # s, the gradient of b's log density
RESIDUALS = SCORES + MAX_FREE_EFFECTS  # e = b + A⁻¹s, centred
NODE_FIELDS = RESIDUALS + MAX_FREE_EFFECTS

# `Scratch.derivatives`, each averaged over ε.
NODE_GRADIENT = 0  # ℓ′
NODE_INFORMATION = 1  # -ℓ″
FIRST_EXTRA = 2
DERIVATIVE_FIELDS = FIRST_EXTRA + MAX_EXTRAS

# `Scratch.matrices`. A *whitener* of a matrix L Lᵀ is the lower triangular L⁻¹.
CONDITIONAL_PRECISION = 0  # of b given γ, under the Gaussian that places the nodes
PRECISION_WHITENER = 1  # of that precision
ROOT = 2  # takes ξ to b's deviation
MEAN_COVARIANCE = 3  # that of b's mean given γ, or for a Gaussian b that of b itself
COVARIANCE_WHITENER = 4  # of V
NEW_PRECISION_WHITENER = 5  # of A, the precision of b given γ that this visit finds
RESIDUAL_WHITENER = 6  # of Cov(e)
MATRIX_FIELDS = 7

# `Scratch.vectors`.
DIRECTION = 0  # the outer variable is t = DIRECTION · (E[b | γ] - E b)
OUTER_SHIFT = 1  # b moves by OUTER_SHIFT t
NEXT_DIRECTION = 2  # in the power iteration for DIRECTION
HOUSEHOLDER = 3  # the normal of the mirror in which ξ is reflected
OUTER_COVARIANCE = 4  # Cov(DEVIATIONS, t)
SCORE_COVARIANCE = 5  # of s with one element of the whitened residual
HALF_SOLVED = 6  # NEW_PRECISION_WHITENER times SCORE_COVARIANCE
SOLVED = 7  # A⁻¹ times SCORE_COVARIANCE
VECTOR_FIELDS = 8

# `Scratch.counts`, by direction of ξ.
NODE_COUNT = 0
NODE_INDEX = 1  # an odometer through the product rule
COUNT_FIELDS = 2
