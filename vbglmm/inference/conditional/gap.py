"""How far L(θ) lies below the log evidence because of the effects that stay Gaussian.

To leading order the gap is Σ T² / 12, over the tensor T of the log-likelihood's expected third derivatives in whitened
effects. docs/internals.md derives it, and says which of T's blocks the free-form lead effects have counted already.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse, special

from vbglmm._util.arrays import Floats, Integers, totals_by
from vbglmm._util.matrices import invert_lower_batch
from vbglmm.families.base import Values
from vbglmm.inference.conditional.base import Conditional
from vbglmm.inference.conditional.iterated import IteratedConditional
from vbglmm.inference.sweep import Averaging
from vbglmm.inference.sweep.matrices import design_matrix, groups_of, on_lead
from vbglmm.inference.sweep.rules import epsilon_nodes_needed
from vbglmm.linalg.base import Factorization, lead_covariances

_SQUARES = 2048  # Gaussian effects times pairs of draws, which gives the gap to a few percent
_MAX_PAIRS, _MAX_FLOATS = 64, 4_000_000  # the second bounds rows times pairs, for memory
_MAX_NODES = 16  # enough for a logistic row whose η has an SD of 3
_SATURATION = 0.1  # for the higher orders at an exponential wall. It suits Poisson levels with SDs up to 6
_MAX_KURTOSIS = 0.3  # a logistic group's is less. Beyond it the expansion means nothing
_SAMPLED_ROWS = 500  # which give a column's size well enough for a rough gap
_TINY = 1e-8  # a variance of η, or a share of one, that counts as none


def gaps(conditional: Conditional, states: Iterable[tuple[Floats, Floats, Factorization]], rough: bool) -> Values:
    """The gap at each (θ, mean of α, factorization). It is taken given β, so it adds up over pieces.

    It is zero for a conditional that is exact, or that matches moments. A `rough` gap is usually too large, and costs
    no pass over the rows.
    """
    if not isinstance(conditional, IteratedConditional) or not (gap := _Gap(conditional)).effects:
        return 0.0
    return np.array([gap.roughly(theta, own) if rough else gap.at(theta, mean, own) for theta, mean, own in states])


class _Gap:
    """The first `free` unknowns are free-form, and the next `effects` are Gaussian."""

    def __init__(self, conditional: IteratedConditional) -> None:
        self.conditional, self.pattern, self.rows = conditional, conditional.pattern, conditional.layout.rows
        self.layout = conditional.layout
        self.family, self.variance = conditional.parameters.family, conditional.parameters.variance
        self.free = self.pattern.lead_size if conditional.averaging >= Averaging.FREE else 0
        self.effects = self.pattern.fixed_span.start - self.free

    def roughly(self, theta: Floats, factorization: Factorization) -> float:
        """As |ℓ‴| is at most about sharpness × |ℓ″|, an effect with an SD of s in η, and with a share h of its
        precision from the data, has |T| ≤ sharpness × s × h."""
        pattern, rows, total = self.pattern, self.rows, 0.0
        some = np.arange(0, len(rows.lead), len(rows.lead) // _SAMPLED_ROWS + 1)
        widths = [pattern.shapes[number][1] for number in pattern.order]
        trailing = rows.row_start[some, None] + np.arange(sum(widths) - pattern.lead_shape[1])  # effects come first
        values = np.hstack([rows.lead[some], rows.value[trailing]])
        squares = np.split(np.mean(values**2, axis=0), np.cumsum(widths))
        precisions = self.variance.precisions(theta[None])[0]
        for place, number in list(enumerate(pattern.order))[bool(self.free) :]:
            variances = factorization.scales[pattern.spans[number]].reshape(pattern.shapes[number]) ** -2.0
            shares = 1.0 - variances * np.linalg.cholesky(precisions[number][0]).diagonal() ** 2
            total += float((variances @ squares[place]) @ np.sum(shares**2, axis=1))
        return total * self.family.sharpness(self.variance.auxiliary_values(theta[None])[:, 0]) ** 2 / 12.0

    def at(self, theta: Floats, mean: Floats, factorization: Factorization) -> float:
        """Independent draws move η by δ and δ′. Whitened, Cᵀ(a δ δ′) is T times both, so its mean square is Σ T²."""
        pattern, design, inverse, lead = self.pattern, self._design, factorization.inverse(), self.rows.lead
        variances = np.maximum(factorization.row_variances(design, inverse), _TINY)
        thirds, fourths = self._derivatives(theta, design @ mean, np.sqrt(variances))
        draws = factorization.sample(self._signs, given_fixed=True)
        moves = design @ draws
        products, total = moves[:, 1:] * moves[:, :-1], 0.0
        if self.free:  # the three blocks of T in one lead effect and two Gaussian ones
            covariances, uncounted = lead_covariances([factorization])[0], products
            if self.conditional.averaging == Averaging.NESTED:
                directions, loadings = self._outer_variable(factorization, inverse, covariances, variances)
                t = np.einsum("iu,ius->is", directions, draws[: self.free].reshape(*directions.shape, -1))
                uncounted = products - loadings[:, None] ** 2 * (t[:, 1:] * t[:, :-1])[self._groups]
            own = np.einsum("ju,juv,jv->j", lead, covariances[self._groups], lead)
            damping = 1.0 - 0.5 * np.minimum(totals_by(self._groups, fourths * own**2), _MAX_KURTOSIS)[self._groups]
            sums = (design.T @ ((thirds / damping)[:, None] * uncounted))[: self.free].reshape(*pattern.lead_shape, -1)
            total, thirds = (
                3.0 * float(np.vdot(sums, np.einsum("iuv,ivs->ius", covariances, sums))),
                thirds / damping**3,
            )
        root = factorization.fixed_precision_root()
        for gradient in (design.T @ (thirds[:, None] * products)).T:
            step, squares = factorization.step(gradient, self.free)
            total += squares - float(np.sum((step[pattern.fixed_span] @ root) ** 2))
        return total / (12.0 * products.shape[1])

    @cached_property
    def _signs(self) -> Floats:
        """Whitened draws of the effects, the same at every θ. As signs square to 1, T's diagonal has no noise."""
        pairs = max(min(_SQUARES // self.effects, _MAX_PAIRS, _MAX_FLOATS // len(self._groups)), 2)
        signs = np.zeros((self.pattern.size, pairs + 1))
        signs[self.free : self.free + self.effects] = np.random.default_rng(0).choice(
            [-1, 1], (self.effects, pairs + 1)
        )
        return signs

    @cached_property
    def _groups(self) -> Integers:
        return groups_of(self.layout)

    @cached_property
    def _design(self) -> sparse.csr_array:
        return design_matrix(self.layout)

    def _derivatives(self, theta: Floats, eta: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """Each row's E ℓ‴ and E ℓ⁗, from its curvatures by Stein's identity. The first is damped by _SATURATION."""
        rows, likelihood, *_ = self.conditional.likelihood(self.variance.auxiliary_values(theta[None])[:, 0])
        count = min(int(epsilon_nodes_needed(likelihood.sharpness * sd.max(), 2.0)) + 2, _MAX_NODES)
        nodes, weights = special.roots_hermitenorm(count)
        sizes, thirds, fourths = np.full((3, len(eta)), 1e-300)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            curvatures = weight * rows.at(eta + likelihood.offset + node * sd)[2]
            sizes += np.abs(curvatures)
            thirds -= node * curvatures
            fourths -= (node**2 - 1.0) * curvatures
        return thirds / (sd * np.sqrt(1.0 + _SATURATION * (thirds / sizes) ** 2)), fourths / sd**2

    def _outer_variable(
        self, factorization: Factorization, inverse: Floats, covariances: Floats, variances: Floats
    ) -> tuple[Floats, Floats]:
        """The outer quadrature's t = d · E[b | γ], as each group's d, (m, u), and each row's Cov(η, t), (n,)."""
        marginals = self.pattern.level_blocks(inverse, self.pattern.order[0])
        whiteners = invert_lower_batch(np.asarray(np.linalg.cholesky(covariances), float))
        values, vectors = np.linalg.eigh(whiteners @ (marginals - covariances) @ whiteners.transpose(0, 2, 1))
        directions = np.einsum("iu,iuv->iv", vectors[:, :, -1], whiteners) / np.sqrt(np.maximum(values[:, -1:], _TINY))
        # Var(η + d · b) holds Cov(η, d · b), of which b's own spread given γ is no part of t.
        joint = factorization.row_variances(self._design + on_lead(self.layout, directions[self._groups]), inverse)
        alone = np.einsum("iu,iuv,iv->i", directions, marginals, directions)[self._groups]
        own = np.einsum("ju,ju->j", self.rows.lead, np.einsum("iuv,iv->iu", covariances, directions)[self._groups])
        return directions, (joint - variances - alone) / 2.0 - own
