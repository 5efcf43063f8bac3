"""Divide and recombine as published: fit each piece by one of the paper's methods, and multiply their marginals once.

`fit_piece` and `condition_part` are pure functions of a piece's rows, so they can run anywhere.
"""

import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError
from vbglmm.findings import Finding, Severity, Subject
from vbglmm.hybrid import Gaussian, recombine
from vbglmm.hybrid.factors import Kind
from vbglmm.inference.conditional.prior import hyperparameters_at
from vbglmm.inference.finish.point_weights import PointWeights
from vbglmm.model import Model, Parameters
from vbglmm.model.fixed import GaussianPrior
from vbglmm.options import MeanField, Stochastic
from vbglmm.paper import approximation
from vbglmm.paper.factorised import Alpha, Factorised, Marginals, divergence, to_theta, wishart_priors
from vbglmm.pieces.effects import with_beta
from vbglmm.pieces.engine import Handle
from vbglmm.pieces.store import RowStore
from vbglmm.posterior import MixturePosterior
from vbglmm.posterior.effects import Effects

_RECOMBINED = (
    "The {count} pieces' posteriors were multiplied once. Their small-sample bias does not average out, so check that "
    "the estimates hold with fewer pieces."
)
_BIASED = (
    "The pieces are too small or too unlike one another: one update on the whole data would move an estimate by "
    '{shift:.1f} of its SDs. Use fewer pieces, or method="structured".'
)
_LARGE_SHIFT = 1.0  # SDs. A bias of that size leaves a 95% interval covering 83% of the time


@dataclass(frozen=True)
class _Statistics:
    """Sums over groups: the bound, its gradient and negative Hessian in β, and by block the levels and Σ E[b bᵀ]."""

    bound: float
    gradient: Floats
    precision: Floats
    levels: list[int]
    squares: list[Floats]

    def __add__(self, other: "_Statistics") -> "_Statistics":
        return _Statistics(
            self.bound + other.bound,
            self.gradient + other.gradient,
            self.precision + other.precision,
            list(map(operator.add, self.levels, other.levels)),
            list(map(operator.add, self.squares, other.squares)),
        )


def fit_piece(model: Model, settings: MeanField | Stochastic, solver: str, seed: int, number: int) -> Marginals:
    """The marginals from piece `number` alone. `model.parameters` must be those of the whole data."""
    return approximation.solve(Factorised(model, settings.scale, solver), settings, (seed, number))[0]


def recombine_pieces(
    parameters: Parameters, pieces: Sequence[Marginals], scale: float | None = None
) -> tuple[Marginals, Floats]:
    """The product of the pieces' marginals over the prior. Its `history` is empty.

    Also, for each piece, the working β and the θ of E[Q] from all the others.
    """
    prior = parameters.fixed.prior
    mean, precision, means_without = prior.mean, prior.precision, np.empty((len(pieces), 0))
    if len(mean):
        try:
            gaussians = [Gaussian(one.beta_mean, one.beta_precision) for one in pieces]
            joined, means_without = _join(gaussians, Gaussian(mean, precision))
        except VbglmmError:
            raise VbglmmError(
                "The pieces' fixed effects could not be recombined, as happens when a covariate is very far from zero "
                'under the paper\'s prior. Centre the covariates, or use fewer pieces or method="structured".'
            ) from None
        mean, precision = joined.mean, np.asarray(joined.precision)
    blocks = [_join([one.precisions[k] for one in pieces], start) for k, start in enumerate(wishart_priors(parameters))]
    wisharts = tuple(wishart for wishart, _ in blocks)
    theta_without = to_theta(parameters, [without for _, without in blocks], scale, len(pieces))

    def counted(messages: list[tuple[str, ...]]) -> tuple[str, ...]:
        counts = Counter(message for some in messages for message in some)
        return tuple(f"In {count} of {len(pieces)} pieces: {message}" for message, count in counts.items())

    diagnostics = {
        "method": pieces[0].diagnostics["method"],
        "pieces": len(pieces),
        "rounds": max(one.diagnostics["rounds"] for one in pieces),
    }
    problems, notes = counted([one.problems for one in pieces]), counted([one.notes for one in pieces])
    return Marginals(mean, precision, wisharts, np.empty(0), problems, notes, diagnostics), np.hstack(
        [means_without, theta_without]
    )


def _join(marginals: list[Kind], prior: Kind) -> tuple[Kind, Floats]:
    """The recombined marginal, and its mean without each piece in turn: times the prior, over that piece."""
    total = recombine(marginals, prior)
    return total, np.array([recombine([total, prior], marginal).mean for marginal in marginals])


def condition_part(
    marginals: Marginals, point_weights: PointWeights, scale: float | None, solver: str, model: Model
) -> tuple[Effects, _Statistics]:
    """The effects of some groups under the recombined q(β) q(Q), and their statistics.

    q(b | β) comes from a fit in which q(β) acts as the prior, and is then joined to q(β) itself.
    """
    problem, parameters = Factorised(model, scale, solver), model.parameters
    theta = to_theta(parameters, [wishart.mean[None] for wishart in marginals.precisions], scale)
    constant = 0.5 * np.linalg.slogdet(marginals.beta_precision / (2.0 * math.pi))[1]
    pinned = GaussianPrior(marginals.beta_mean, marginals.beta_precision, constant)
    solution = problem.conditional.solve(hyperparameters_at(parameters.variance, theta)[0], pinned, None, 1e-4)

    root = np.asarray(np.linalg.cholesky(marginals.beta_precision), float)
    mean, factorization = with_beta(solution.mean, solution.factorization, marginals.beta_mean, root)
    alpha = Alpha(mean, factorization, factorization.inverse())
    moved, precision = problem.beta(Alpha(solution.mean, solution.factorization, alpha.inverse))
    statistics = _Statistics(
        problem.local_bound(alpha, marginals.precisions),
        precision @ (moved - marginals.beta_mean),
        precision - marginals.beta_precision,
        problem.levels,
        problem.squares(alpha),
    )
    return approximation.make_effects(problem, alpha, point_weights), statistics


def _largest_shift(parameters: Parameters, marginals: Marginals, sums: _Statistics) -> float:
    """How far one update on the whole data would move an estimate, in its SDs."""
    # The whole data and q(β) are equally precise, so together they move β half of the way that the data would.
    moved = np.linalg.solve(marginals.beta_precision + sums.precision, sums.gradient)
    shifts = [2.0 * moved / np.sqrt(np.linalg.inv(marginals.beta_precision).diagonal())]
    blocks = zip(marginals.precisions, wishart_priors(parameters), sums.levels, sums.squares, strict=True)
    shifts += [(prior.updated(levels, squares).mean - old.mean) / old.sd for old, prior, levels, squares in blocks]
    return float(max(np.abs(some).max(initial=0.0) for some in shifts))


def fit_recombined(
    rows: RowStore,
    parameters: Parameters,
    settings: MeanField | Stochastic,
    solver: str,
    seed: int,
    report: Callable[[], None],
) -> tuple[MixturePosterior, list[Handle], Marginals]:
    """Fit the pieces and recombine them. Also the parts of the effects, as the rows' home keeps them."""
    pieces = rows.each_piece(lambda model, k: fit_piece(model, settings, solver, seed, k), parameters, report)
    marginals, without = recombine_pieces(parameters, pieces, settings.scale)
    point_weights = approximation.sample_theta(parameters, marginals, settings.scale)
    effects, sums = rows.total(partial(condition_part, marginals, point_weights, settings.scale, solver), parameters)
    shift = _largest_shift(parameters, marginals, sums)
    bound = sums.bound - divergence(parameters, marginals.beta_mean, marginals.beta_precision, marginals.precisions)
    marginals = replace(
        marginals,
        history=np.array([bound]),
        notes=marginals.notes + ((_BIASED.format(shift=shift),) if shift > _LARGE_SHIFT else ()),
        diagnostics=marginals.diagnostics | {"recombination_shift": shift},
    )
    posterior = approximation.make_posterior(
        parameters, marginals, point_weights, rows.home.fetch(effects[:1])[0], solver
    )
    recombined = Finding(Subject.APPROXIMATION, Severity.NOTE, _RECOMBINED.format(count=len(pieces)))
    return replace(posterior.with_findings(recombined), without_piece=without), effects, marginals
