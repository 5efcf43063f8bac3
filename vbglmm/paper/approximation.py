"""The paper's two methods, from a model to a posterior."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.findings import Finding, Severity, Subject, caution, doubt, failure, note
from vbglmm.inference.finish.cells import Cells
from vbglmm.inference.finish.collect import collect_effects, collect_population
from vbglmm.inference.finish.point_weights import PointWeights
from vbglmm.inference.objective import ConditionalSummary
from vbglmm.model import Model, Parameters
from vbglmm.options import MeanField, Stochastic
from vbglmm.paper.factorised import Alpha, Factorised, Marginals, to_theta, unstructured_blocks, wishart_priors
from vbglmm.paper.meanfield import solve_meanfield
from vbglmm.paper.stochastic import solve_stochastic
from vbglmm.posterior import MixturePosterior
from vbglmm.posterior.effects import Effects
from vbglmm.priors import Priors

_POINTS = 4096  # a power of two, as Sobol points need, with 100 beyond each end of a 95% interval
_KNOWN = 1e-9  # the spread given to a known log dispersion, since a posterior's θ needs a covariance of full rank
_NARROW = (
    "This method takes the variances to be independent of the effects, so its intervals run narrow, most of all for "
    'SDs and correlations. method="structured" does not.'
)


def solve(
    problem: Factorised, settings: MeanField | Stochastic, seed: int | tuple[int, ...]
) -> tuple[Marginals, Alpha]:
    """Run the method that `settings` stands for."""
    if isinstance(settings, Stochastic):
        return solve_stochastic(problem, settings, np.random.default_rng(seed))
    return solve_meanfield(problem, settings)


def fit_paper(
    model: Model, settings: MeanField | Stochastic, solver: str, seed: int, report: Callable[[], None] = lambda: None
) -> tuple[MixturePosterior, Marginals]:
    """Fit a whole model."""
    problem = Factorised(model, settings.scale, solver, report)
    marginals, alpha = solve(problem, settings, seed)
    point_weights = sample_theta(model.parameters, marginals, settings.scale)
    return make_posterior(
        model.parameters, marginals, point_weights, make_effects(problem, alpha, point_weights), solver
    ), marginals


def sample_theta(parameters: Parameters, marginals: Marginals, scale: float | None) -> PointWeights:
    """The Wisharts as evenly spread values of θ, on none of which α depends."""
    from scipy.stats import qmc  # slow to import

    variance = parameters.variance
    uniform = qmc.Sobol(max(len(variance.names), 1), seed=0).random(_POINTS).clip(1e-12)
    draws = [
        one._from_uniform(uniform[:, part]) for one, (_, part) in zip(marginals.precisions, variance.parts, strict=True)
    ]
    theta = to_theta(parameters, draws, scale, _POINTS)
    theta[:, variance.auxiliary_span] += _KNOWN * (uniform[:, variance.auxiliary_span] - 0.5)
    cells = Cells.about(theta, np.full(_POINTS, 1.0 / _POINTS), theta.mean(axis=0, keepdims=True))
    return PointWeights.at_centres(cells)


def make_effects(problem: Factorised, alpha: Alpha, point_weights: PointWeights) -> Effects:
    """q(b | β), which is Gaussian."""
    marginals = [problem.pattern.level_blocks(alpha.inverse, k) for k in range(len(problem.pattern.shapes))]
    summary = ConditionalSummary(alpha.mean, marginals, alpha.factorization, None, None, 0.0)
    return collect_effects(point_weights, [summary], problem.pattern, problem.parameters.variance.to_user)


def make_posterior(
    parameters: Parameters, marginals: Marginals, point_weights: PointWeights, effects: Effects, solver: str
) -> MixturePosterior:
    """Put the parts together. The last of `marginals.history` is the bound."""
    lower = np.asarray(np.linalg.cholesky(marginals.beta_precision))
    population = collect_population(point_weights, marginals.beta_mean[None], lower[None])
    given = [note(f"{parameter.name} was given, not estimated.") for parameter in parameters.variance.auxiliary]
    return MixturePosterior(
        parameters=parameters,
        log_evidence=float(marginals.history[-1]),
        history=marginals.history,
        findings=(*map(failure, marginals.problems), *given),
        diagnostics=marginals.diagnostics | {"solver": solver},
        population=population,
        effects=effects,
        is_factorised=True,
    )


def add_cautions(posterior: MixturePosterior, marginals: Marginals, information: Floats) -> MixturePosterior:
    """The posterior, with the method's own limits, and with any priors that conflict with the data."""
    parameters = posterior.parameters
    conflicts = *_fixed_conflicts(parameters, marginals), *_variance_conflicts(parameters, marginals, information)
    narrow = [Finding(Subject.APPROXIMATION, Severity.NOTE, _NARROW)] if marginals.precisions else []
    findings = *narrow, *map(doubt, marginals.notes), *map(caution, conflicts), *posterior.findings
    return replace(posterior, findings=findings)


def _conflict(names: list[str], prior: str) -> list[str]:
    if not names:
        return []
    return [
        f"The paper's {prior} prior conflicts with the data's scale: it has a large part in setting "
        f'{", ".join(names[:10])}. Rescale the data, change tau in Priors.wishart, or use method="structured" with the '
        "default priors, which follow the data's units."
    ]


def _fixed_conflicts(parameters: Parameters, marginals: Marginals) -> list[str]:
    """N(0, tau) is meant to be flat, yet may move a coefficient by half an SD or give a tenth of its precision."""
    fixed = parameters.fixed
    tau = next((block.wishart_tau for block in unstructured_blocks(parameters)), None) or Priors.wishart().tau
    covariance = fixed.to_user @ np.linalg.solve(marginals.beta_precision, fixed.to_user.T)
    mean, sd = fixed.to_user @ marginals.beta_mean, np.sqrt(covariance.diagonal())
    vague = (fixed.prior_mean == 0.0) & np.isclose(fixed.prior_sd**2, tau or 0.0)
    pull = covariance @ (vague * mean / fixed.prior_sd**2)
    flagged = (np.abs(pull) > 0.5 * sd) | (vague & (sd**2 > 0.1 * fixed.prior_sd**2))
    return _conflict([name for name, flag in zip(fixed.names, flagged, strict=True) if flag], "normal")


def _variances(parameters: Parameters, marginals: Marginals) -> list[Floats]:
    """By block, the variances of the user's effects at E[Q]."""
    pairs = zip(parameters.variance.blocks, marginals.precisions, strict=True)
    return [(block.to_user @ np.linalg.solve(wishart.mean, block.to_user.T)).diagonal() for block, wishart in pairs]


def variance_information(parameters: Parameters, marginals: Marginals, effects: Effects) -> Floats:
    """Σ (1 - posterior variance / prior variance)² over the levels, for each SD. It adds up over pieces."""
    pairs = zip(parameters.variance.blocks, _variances(parameters, marginals), strict=True)
    shares = (1.0 - effects.moments[block.factor].sd[:, block.span] ** 2 / variance for block, variance in pairs)
    return np.concatenate([np.empty(0), *(np.sum(share**2, axis=0) for share in shares)])


def _variance_conflicts(parameters: Parameters, marginals: Marginals, information: Floats) -> list[str]:
    """The Wishart prior is sharp only at tiny variances. There, compare its curvature in a log SD with the data's."""
    names, blocks = [], unstructured_blocks(parameters)
    parts = zip(
        blocks, marginals.precisions, wishart_priors(parameters), _variances(parameters, marginals), strict=True
    )
    for block, wishart, prior, variance in parts:
        assert block.wishart_tau is not None
        own, information = np.split(information, [block.size])
        flagged = 1.0 / (block.wishart_tau * variance) > 0.1 * own
        # With a covariate far from zero, it is the spread of the effects at the covariate's mean that it inflates.
        flagged |= np.linalg.inv(prior.scale).diagonal() > 0.1 * np.linalg.inv(wishart.scale).diagonal()
        names += [name for name, flag in zip(block.names, flagged, strict=False) if flag]
    return _conflict(names, "Wishart")
