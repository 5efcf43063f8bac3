"""How far L(θ) lies below the log evidence because of the effects that stay Gaussian.

Under the bound, the gap is Σ T² / 12 to leading order, over the tensor T of the log-likelihood's expected third
derivatives in whitened effects. docs/developers/internals.md derives it, and says which of T's blocks the free-form
lead effects have counted already. Under expectation propagation it is the pair correction, of pairs.py.
"""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse, special

from vbglmm._util.arrays import Floats, Integers, totals_by
from vbglmm._util.matrices import invert_lower_batch
from vbglmm.families.base import Values
from vbglmm.inference.conditional.base import Conditional
from vbglmm.inference.conditional.iterated import IteratedConditional
from vbglmm.inference.conditional.related import RelatedConditional
from vbglmm.inference.sweep import Averaging
from vbglmm.inference.sweep.matrices import design_matrix, groups_of, on_lead
from vbglmm.inference.sweep.rules import epsilon_nodes_needed
from vbglmm.linalg.base import Factorization, lead_covariances

_SQUARES = 2048  # Gaussian effects times pairs of draws, which gives the gap to a few percent
_MAX_PAIRS = 64  # of draws. With so few effects the gap is small, and its noise with it
_MAX_FLOATS = 4_000_000  # rows times pairs of draws, which bounds the memory
_MAX_NODES = 16  # enough for a logistic row whose η has an SD of 3
_SATURATION = 0.1  # for the higher orders at an exponential wall. It suits Poisson levels with SDs up to 6
_MAX_KURTOSIS = 0.3  # a logistic group's is less. Beyond it the expansion means nothing
_SAMPLED_ROWS = 500  # which give a column's size well enough for a rough gap
_TINY = 1e-8  # a variance of η, or a share of one, that counts as none


def gaps(conditional: Conditional, states: Iterable[tuple[Floats, Floats, Factorization]], rough: bool) -> Values:
    """The gap at each (θ, mean of α, factorization). A `rough` one errs upwards, and costs no pass over the rows.

    It is zero for an exact conditional, and for the iterative solver, whose objective includes its own corrections.
    """
    if isinstance(conditional, RelatedConditional):
        return math.inf if rough else np.array([conditional.pair_correction(theta) for theta, _, _ in states])
    if not isinstance(conditional, IteratedConditional):
        return 0.0
    gap = _Gap(conditional)
    if not gap.gaussian_size:
        return 0.0
    if rough:
        return np.array([gap.roughly(theta, factorization) for theta, _, factorization in states])
    return np.array([gap.at(*state) for state in states])


class _Gap:
    """The bound's gap. It is taken given β, so it adds up over pieces.

    The first `free_size` unknowns are free-form, and the next `gaussian_size` are the effects that stay Gaussian.
    """

    def __init__(self, conditional: IteratedConditional) -> None:
        self._conditional = conditional
        self._pattern = conditional.pattern
        self._rows = conditional.layout.rows
        self.free_size = conditional.free_size
        self.gaussian_size = self._pattern.fixed_span.start - self.free_size

    def roughly(self, theta: Floats, factorization: Factorization) -> float:
        """The gap from T's diagonal alone, with a bound on each element.

        |ℓ‴| is at most about sharpness × |ℓ″|. So an effect with an SD of s in η, and with a share h of its precision
        from the data, has |T| ≤ sharpness × s × h.
        """
        pattern = self._pattern
        parameters = self._conditional.parameters
        precisions = parameters.variance.precisions(theta[None])[0]
        total = 0.0
        for number, mean_squares in zip(pattern.order, self._column_mean_squares(), strict=False):
            if self.free_size and number == pattern.lead:
                continue
            variances = factorization.scales[pattern.spans[number]].reshape(pattern.shapes[number]) ** -2.0
            shares = 1.0 - variances * np.linalg.cholesky(precisions[number][0]).diagonal() ** 2
            total += float((variances @ mean_squares) @ np.sum(shares**2, axis=1))
        return total * parameters.family.sharpness(self._auxiliary(theta)) ** 2 / 12.0

    def _column_mean_squares(self) -> list[Floats]:
        """By factor, in the pattern's order, the mean square of each of its u covariates, from a sample of the rows."""
        pattern = self._pattern
        rows = self._rows
        sample = np.arange(0, len(rows.lead), len(rows.lead) // _SAMPLED_ROWS + 1)
        widths = [pattern.shapes[number][1] for number in pattern.order]
        entries = rows.row_start[sample, None] + np.arange(sum(widths) - pattern.lead_shape[1])  # effects come first
        values = np.hstack([rows.lead[sample], rows.value[entries]])
        return np.split(np.mean(values**2, axis=0), np.cumsum(widths))

    def at(self, theta: Floats, mean: Floats, factorization: Factorization) -> float:
        """The gap at one θ, from pairs of draws of the Gaussian effects.

        Two independent draws move η by δ and δ′. With a = E ℓ‴ by row, Cᵀ(a δ δ′) is T times both draws once it is
        whitened, so its mean square is Σ T².
        """
        design = self._design
        inverse = factorization.inverse()
        variances = np.maximum(factorization.row_variances(design, inverse), _TINY)
        thirds, fourths = self._derivatives(theta, design @ mean, np.sqrt(variances))
        draws = factorization.sample(self._signs, given_fixed=True)
        moves = design @ draws
        products = moves[:, 1:] * moves[:, :-1]

        total = 0.0
        if self.free_size:  # the three blocks of T in one lead effect and two Gaussian ones
            covariances = lead_covariances([factorization])[0]
            uncounted = products
            if self._conditional.averaging == Averaging.NESTED:
                directions, loadings = self._outer_variable(factorization, inverse, covariances, variances)
                t = np.einsum("iu,ius->is", directions, draws[: self.free_size].reshape(*directions.shape, -1))
                uncounted = products - loadings[:, None] ** 2 * (t[:, 1:] * t[:, :-1])[self._groups]
            damping = self._kurtosis_damping(fourths, covariances)
            gradients = design.T @ ((thirds / damping)[:, None] * uncounted)
            by_group = gradients[: self.free_size].reshape(*self._pattern.lead_shape, -1)
            total = 3.0 * float(np.vdot(by_group, np.einsum("iuv,ivs->ius", covariances, by_group)))
            thirds = thirds / damping**3

        # The block in three Gaussian effects. Taking off the length of β's step leaves the effects' given β.
        root = factorization.fixed_precision_root()
        for gradient in (design.T @ (thirds[:, None] * products)).T:
            step, squared_length = factorization.step(gradient, self.free_size)
            total += squared_length - float(np.sum((step[self._pattern.fixed_span] @ root) ** 2))
        return total / (12.0 * products.shape[1])

    @cached_property
    def _signs(self) -> Floats:
        """Whitened draws of the effects, the same at every θ. As signs square to 1, T's diagonal has no noise."""
        pairs = max(min(_SQUARES // self.gaussian_size, _MAX_PAIRS, _MAX_FLOATS // len(self._groups)), 2)
        signs = np.zeros((self._pattern.size, pairs + 1))
        gaussian = slice(self.free_size, self.free_size + self.gaussian_size)
        signs[gaussian] = np.random.default_rng(0).choice([-1, 1], (self.gaussian_size, pairs + 1))
        return signs

    @cached_property
    def _groups(self) -> Integers:
        return groups_of(self._conditional.layout)

    @cached_property
    def _design(self) -> sparse.csr_array:
        return design_matrix(self._conditional.layout)

    def _auxiliary(self, theta: Floats) -> Floats:
        return self._conditional.parameters.variance.auxiliary_values(theta[None])[:, 0]

    def _derivatives(self, theta: Floats, eta: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """Each row's E ℓ‴ and E ℓ⁗, from its curvatures by Stein's identity. The first is damped by _SATURATION."""
        rows, likelihood, _, _ = self._conditional.likelihood(self._auxiliary(theta))
        count = min(int(epsilon_nodes_needed(likelihood.sharpness * sd.max(), 2.0)) + 2, _MAX_NODES)
        nodes, weights = special.roots_hermitenorm(count)
        sizes, thirds, fourths = np.full((3, len(eta)), 1e-300)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            curvatures = weight * rows.at(eta + likelihood.offset + node * sd)[2]
            sizes += np.abs(curvatures)
            thirds -= node * curvatures
            fourths -= (node**2 - 1.0) * curvatures
        return thirds / (sd * np.sqrt(1.0 + _SATURATION * (thirds / sizes) ** 2)), fourths / sd**2

    def _kurtosis_damping(self, fourths: Floats, covariances: Floats) -> Floats:
        """1 - κ / 2 for each row, where κ is the excess kurtosis of its group's effect, which has these covariances."""
        lead = self._rows.lead
        variances = np.einsum("ju,juv,jv->j", lead, covariances[self._groups], lead)
        kurtosis = totals_by(self._groups, fourths * variances**2)
        return 1.0 - 0.5 * np.minimum(kurtosis, _MAX_KURTOSIS)[self._groups]

    def _outer_variable(
        self, factorization: Factorization, inverse: Floats, covariances: Floats, variances: Floats
    ) -> tuple[Floats, Floats]:
        """The outer quadrature's t = d · E[b | γ], as each group's d, (m, u), and each row's Cov(η, t), (n,).

        `covariances` are the groups' given γ, (m, u, u), and `variances` are those of the rows' η, (n,).
        """
        groups = self._groups
        marginals = self._pattern.level_blocks(inverse, self._pattern.order[0])
        whiteners = invert_lower_batch(np.asarray(np.linalg.cholesky(covariances), float))
        values, vectors = np.linalg.eigh(whiteners @ (marginals - covariances) @ whiteners.transpose(0, 2, 1))
        directions = np.einsum("iu,iuv->iv", vectors[:, :, -1], whiteners) / np.sqrt(np.maximum(values[:, -1:], _TINY))
        # Var(η + d · b) holds Cov(η, d · b), of which b's own spread given γ is no part of t.
        summed = self._design + on_lead(self._conditional.layout, directions[groups])
        of_sum = factorization.row_variances(summed, inverse)
        of_effect = np.einsum("iu,iuv,iv->i", directions, marginals, directions)[groups]
        given_trailing = np.einsum("iuv,iv->iu", covariances, directions)[groups]
        return directions, (of_sum - variances - of_effect) / 2.0 - np.einsum(
            "ju,ju->j", self._rows.lead, given_trailing
        )
