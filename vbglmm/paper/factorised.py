"""The paper's family, q(α) q(Q): a Gaussian over α = (b, β), and a Wishart for each block's precision.

Everything here is in working coordinates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.covariance import Unstructured
from vbglmm.errors import VbglmmError
from vbglmm.hybrid import Wishart
from vbglmm.inference.conditional.iterated import IteratedConditional
from vbglmm.inference.sweep import Averaging
from vbglmm.inference.sweep.layout import arrange
from vbglmm.inference.sweep.records import SparseGaussian
from vbglmm.linalg.base import Factorization
from vbglmm.model import Model, Parameters

_DIGITS = 12  # asked of the quadrature rules. This family's narrow intervals would show an error that others hide


class Alpha(NamedTuple):
    """q(α): its mean, its precision's factorization, and its covariance on the pattern."""

    mean: Floats
    factorization: Factorization
    inverse: Floats


@dataclass(frozen=True)
class Marginals:
    """What a fit says about β and Q. It is small, and is all that a piece of the data hands back.

    `precisions` has a Wishart for each covariance block. The last four fields are as in `Posterior`.
    """

    beta_mean: Floats
    beta_precision: Floats
    precisions: tuple[Wishart, ...]
    history: Floats
    problems: tuple[str, ...]
    notes: tuple[str, ...]
    diagnostics: dict[str, Any]


def unstructured_blocks(parameters: Parameters) -> tuple[Unstructured, ...]:
    """All the covariance blocks, since `capabilities` lets no other structure come here."""
    return cast(tuple[Unstructured, ...], parameters.variance.blocks)


def wishart_priors(parameters: Parameters) -> list[Wishart]:
    """Each block's prior. If b = T w, then the precision of w is Tᵀ Q T."""
    priors = []
    for block in unstructured_blocks(parameters):
        assert block.wishart_tau is not None
        if np.abs(block.centre).max() > 1e6:
            raise VbglmmError(
                f"A random slope of {block.group!r} has a covariate too far from zero for the Wishart prior, which is "
                'on the effects where it is zero. Centre it, or use method="structured" with the default priors.'
            )
        priors.append(Wishart(block.size + 1, block.wishart_tau * block.to_user.T @ block.to_user))
    return priors


def to_theta(parameters: Parameters, precisions: list[Floats], scale: float | None, count: int = 1) -> Floats:
    """θ, (count, d), from each block's (count, u, u) precisions and the known scale."""
    variance = parameters.variance
    columns = [
        block.unconstrain(np.asarray(np.linalg.inv(Q)))
        for block, Q in zip(unstructured_blocks(parameters), precisions, strict=True)
    ]
    if scale is not None:
        columns.append(np.full((count, 1), variance.auxiliary[0].unconstrain(scale)))
    return np.hstack([np.empty((count, 0)), *columns])


def divergence(parameters: Parameters, mean: Floats, precision: Floats, wisharts: tuple[Wishart, ...]) -> float:
    """KL(q(β) q(Q) ‖ prior). The bound is the sum of `Factorised.local_bound` over the pieces, less this."""
    prior = parameters.fixed.prior
    total = 0.5 * (np.linalg.slogdet(precision / (2.0 * math.pi))[1] - len(mean)) - float(prior.log_density(mean))
    total += 0.5 * np.trace(np.linalg.solve(precision, prior.precision))
    for wishart, start in zip(wisharts, wishart_priors(parameters), strict=True):
        size, ratio = len(wishart.scale), np.linalg.solve(start.scale, wishart.scale)
        total += 0.5 * (wishart.df * (np.trace(ratio) - size) - start.df * np.linalg.slogdet(ratio)[1])
        total += special.multigammaln(start.df / 2, size) - special.multigammaln(wishart.df / 2, size)
        total += 0.5 * (wishart.df - start.df) * _digamma_sum(wishart)
    return float(total)


def _digamma_sum(wishart: Wishart) -> float:
    """E log |Q| - log |2 scale|."""
    return float(special.digamma((wishart.df - np.arange(len(wishart.scale))) / 2).sum())


class Factorised:
    """The updates and the bound of the factorisation, on one model's rows. `report` is called after each step."""

    def __init__(
        self, model: Model, scale: float | None, solver: str, report: Callable[[], None] = lambda: None
    ) -> None:
        self.parameters, self.scale, self.report = model.parameters, scale, report
        self.auxiliary = np.array([] if scale is None else [scale], float)
        self.blocks, self.priors = model.parameters.variance.blocks, wishart_priors(model.parameters)
        conditional = IteratedConditional(model.parameters, arrange(model), solver, digits=_DIGITS)
        self.conditional = conditional.with_averaging(Averaging.GAUSSIAN)
        self.pattern = self.conditional.pattern
        self.levels = [self.pattern.shapes[block.factor][0] for block in self.blocks]

    def expected_precisions(self, wisharts: tuple[Wishart, ...]) -> list[Floats]:
        """E[Q] by grouping factor, each block-diagonal."""
        joined = [np.zeros((width, width)) for _, width in self.pattern.shapes]
        for block, wishart in zip(self.blocks, wisharts, strict=True):
            joined[block.factor][block.span, block.span] = wishart.mean
        return joined

    def squares(self, alpha: Alpha) -> list[Floats]:
        """Σ E[b bᵀ] over the levels, by block."""
        prior, numbers = self.conditional.prior, range(len(self.pattern.shapes))
        totals = [prior.second_moment(k, alpha.mean, self.pattern.level_blocks(alpha.inverse, k)) for k in numbers]
        return [totals[block.factor][block.span, block.span] for block in self.blocks]

    def update(self, alpha: Alpha) -> tuple[Wishart, ...]:
        """The best q(Q) given q(α): step 3 of Algorithm 2."""
        parts = zip(self.priors, self.levels, self.squares(alpha), strict=True)
        return tuple(prior.updated(levels, squares) for prior, levels, squares in parts)

    def beta(self, alpha: Alpha) -> tuple[Floats, Floats]:
        """The mean and precision of q(β)."""
        lower = alpha.factorization.fixed_precision_root()
        return alpha.mean[self.pattern.fixed_span].copy(), lower @ lower.T

    def local_bound(self, alpha: Alpha, wisharts: tuple[Wishart, ...]) -> float:
        """E[log p(y | α) + log p(b | Q) - log q(b | β)], by quadrature."""
        pattern, effects = self.pattern, self.pattern.fixed_span.start
        _, likelihood, constant, _ = self.conditional.likelihood(self.auxiliary)
        gaussian = SparseGaussian(alpha.mean, alpha.factorization.lead_roots, alpha.inverse)
        total = self.conditional.sweeper.run(
            Averaging.GAUSSIAN, likelihood, gaussian, np.eye(pattern.lead_shape[1])
        ).value
        total += constant + 0.5 * (effects - alpha.factorization.log_determinant(slice(effects)))
        for wishart, levels, squares in zip(wisharts, self.levels, self.squares(alpha), strict=True):
            total += 0.5 * levels * (_digamma_sum(wishart) + np.linalg.slogdet(2.0 * wishart.scale)[1])
            total -= 0.5 * float(np.vdot(wishart.mean, squares))
        return float(total)

    def bound(self, alpha: Alpha, wisharts: tuple[Wishart, ...]) -> float:
        """The lower bound on the log evidence."""
        return self.local_bound(alpha, wisharts) - divergence(self.parameters, *self.beta(alpha), wisharts)
