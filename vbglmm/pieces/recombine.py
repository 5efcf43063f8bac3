"""Divide and recombine as published: fit each piece by one of the paper's methods, and multiply their factors once.

`fit_piece` and `condition_piece` are pure functions of a piece's rows, so they can run anywhere.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Floats, Integers
from vbglmm.errors import VbglmmError
from vbglmm.hybrid import Gaussian, recombine
from vbglmm.hybrid.factors import Kind
from vbglmm.inference import paper
from vbglmm.inference.collect import Blend
from vbglmm.inference.factorised import Alpha, Factorised, Factors, divergence, to_theta, wishart_priors
from vbglmm.inference.paper_settings import MeanField, Stochastic
from vbglmm.inference.posterior import Effects, Posterior
from vbglmm.inference.prior import expand
from vbglmm.linalg.cholesky import Cholesky
from vbglmm.model import Model, Parameters
from vbglmm.model.fixed import GaussianPrior
from vbglmm.pieces.effects import with_beta

RECOMBINED = (
    "The {count} pieces' posteriors were multiplied once. Their small-sample bias does not average out, so check that "
    "the estimates hold with fewer pieces."
)
_BIASED = (
    "The pieces are too small or too unlike one another: one update on the whole data would move an estimate by "
    '{shift:.1f} of its SDs. Use fewer pieces, or method="structured".'
)
_LARGE_SHIFT = 1.0


def fit_piece(model: Model, settings: MeanField | Stochastic, solver: str, seed: int, number: int) -> Factors:
    """The factors from piece `number` alone. `model.parameters` must be those of the whole data."""
    return paper.solve(Factorised(model, settings.scale, solver), settings, (seed, number))[0]


def recombine_pieces(parameters: Parameters, pieces: Sequence[Factors], scale: float | None = None) -> Factors:
    """The product of the pieces' factors over the prior. Its `history` is empty until `with_bound` sets it.

    diagnostics["without_piece"] has, for each piece, the working β and the θ of E[Q] from all the others.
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
    wisharts = tuple(factor for factor, _ in blocks)
    theta_without = to_theta(parameters, [without for _, without in blocks], scale, len(pieces))

    def counted(messages: list[tuple[str, ...]]) -> tuple[str, ...]:
        counts = Counter(message for some in messages for message in some)
        return tuple(f"In {count} of {len(pieces)} pieces: {message}" for message, count in counts.items())

    diagnostics = {
        "method": pieces[0].diagnostics["method"],
        "pieces": len(pieces),
        "rounds": max(one.diagnostics["rounds"] for one in pieces),
        "without_piece": np.hstack([means_without, theta_without]).tolist(),
    }
    problems, notes = counted([one.problems for one in pieces]), counted([one.notes for one in pieces])
    return Factors(mean, precision, wisharts, np.empty(0), problems, notes, diagnostics)


def _join(factors: list[Kind], prior: Kind) -> tuple[Kind, Floats]:
    """The recombined factor, and its mean without each piece in turn: times the prior, over that piece."""
    total = recombine(factors, prior)
    return total, np.array([recombine([total, prior], factor).mean for factor in factors])


def condition_piece(
    model: Model, factors: Factors, blend: Blend, scale: float | None, solver: str
) -> tuple[Effects, float]:
    """The effects of some groups under the recombined q(β) q(Q), and their part of the bound."""
    problem = Factorised(model, scale, solver)
    alpha = _condition(problem, factors)[0]
    return paper.make_effects(problem, alpha, blend), problem.local_bound(alpha, factors.precisions)


def _condition(problem: Factorised, factors: Factors) -> tuple[Alpha, Floats]:
    """q(b | β) from a fit in which q(β) acts as the prior, joined to q(β) itself. Also how far that fit moved β."""
    parameters = problem.parameters
    theta = to_theta(parameters, [factor.mean[None] for factor in factors.precisions], problem.scale)
    constant = 0.5 * np.linalg.slogdet(factors.beta_precision / (2.0 * math.pi))[1]
    pinned = GaussianPrior(factors.beta_mean, factors.beta_precision, constant)
    solution = problem.conditional.solve(expand(parameters.variance, theta)[0], pinned, None, 1e-4)

    pattern, root = problem.pattern, np.asarray(np.linalg.cholesky(factors.beta_precision), float)
    mean, values = with_beta(pattern, solution.mean, solution.cholesky.values, factors.beta_mean, root)
    cholesky = Cholesky(pattern, values)
    return Alpha(mean, cholesky, cholesky.inverse()), solution.mean[pattern.fixed_span] - factors.beta_mean


def with_bound(parameters: Parameters, factors: Factors, parts: Floats | list[float]) -> Factors:
    """Recombined factors with their bound, from the parts that `condition_piece` gave."""
    bound = np.sum(parts) - divergence(parameters, factors.beta_mean, factors.beta_precision, factors.precisions)
    return replace(factors, history=np.array([bound]))


def finish(model: Model, pieces: Sequence[Factors], scale: float | None, solver: str) -> Posterior:
    """The posterior of the whole `model`, with every group's effects, from its pieces' factors."""
    parameters = model.parameters
    factors = recombine_pieces(parameters, pieces, scale)
    blend = paper.sample_theta(parameters, factors, scale)
    problem = Factorised(model, scale, solver)
    alpha, moved = _condition(problem, factors)
    # The whole data and q(β) are equally precise, so β moved half of the way to where the data would put it.
    shifts = [2.0 * moved / np.sqrt(np.linalg.inv(factors.beta_precision).diagonal())]
    shifts += [
        (new.mean - old.mean) / old.sd for old, new in zip(factors.precisions, problem.update(alpha), strict=True)
    ]
    shift = float(max(np.abs(some).max(initial=0.0) for some in shifts))
    factors = replace(
        with_bound(parameters, factors, [problem.local_bound(alpha, factors.precisions)]),
        notes=factors.notes + ((_BIASED.format(shift=shift),) if shift > _LARGE_SHIFT else ()),
        diagnostics=factors.diagnostics | {"recombination_shift": shift},
    )
    posterior = paper.make_posterior(parameters, factors, blend, paper.make_effects(problem, alpha, blend), solver)
    return replace(posterior, notes=(*posterior.notes, RECOMBINED.format(count=len(pieces))))


def fit_recombined(
    model: Model,
    parts: Sequence[Integers],
    settings: MeanField | Stochastic,
    solver: str,
    seed: int,
    report: Callable[[], None] = lambda: None,
) -> Posterior:
    """Fit the pieces whose rows are `parts` on threads, and recombine them."""
    if len(parts) == 1:
        return paper.fit_paper(model, settings, solver, seed, report)

    def fit(number: int) -> Factors:
        report()
        return fit_piece(model.take(parts[number])[0], settings, solver, seed, number)

    return finish(model, parallel_map(fit, range(len(parts))), settings.scale, solver)
