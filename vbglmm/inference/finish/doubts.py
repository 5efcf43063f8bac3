"""When a variational fit cannot vouch for itself.

The approximation has a few ways to go wrong, and each has a cheap measure. `policy.DOUBTS` has their limits. Most are a
*reach*: the posterior SD of some part of a row's predictor, in units over which the row's likelihood stays nearly
quadratic. A Gaussian, or a rule of quadrature, is safe only while that is small.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from vbglmm._util.arrays import Floats, Integers
from vbglmm.findings import Finding, Severity, Subject
from vbglmm.inference.sweep.records import MAX_FREE_EFFECTS
from vbglmm.linalg.solvers import ITERATIVE
from vbglmm.model import Model, linear_predictor
from vbglmm.policy import DOUBTS
from vbglmm.posterior import MixturePosterior
from vbglmm.posterior.effects import Effects
from vbglmm.posterior.population import PopulationPosterior
from vbglmm.priors.coefficients import Coefficients

_SAMPLED_ROWS = 20_000  # enough for a mean over the rows, at a cost that no large fit notices
_PRIOR_DRAWS = 1000  # enough for an SD that is only compared with a limit
_VALUES_AT_ONCE = 1 << 22
_SATURATED = 4.0  # of a row's own SDs from the typical row, at which it has next to no chance of coming back
_SOME_ROWS = 0.02  # the share of rows with the wrong curvature from which a likelihood counts as not log-concave


@dataclass(frozen=True)
class Measures:
    """One fit's value of each measure, with zero where one does not apply. Parts of the rows add up to their largest.

    Attributes:
        gap_correction: How far the correction for Gaussian effects moved an SD, in posterior SDs.
        solver_error: The iterative solver's own estimate of its error, in posterior SDs.
        stand_in_error: The error of the stand-in for the log posterior of θ, before it was corrected.
        gaussian_reach: The root mean square reach of the effects that are taken to be Gaussian.
        nonconcave_reach: The larger of that and `fixed_reach`, in their place, where the log-likelihood curves upwards
            in some rows. Student's does so, and so does one that levels off.
        quadrature_reach: That of the effects that are integrated by quadrature, to the power of their number in a
            group, since so the nodes that they need grow.
        fixed_reach: The largest reach of the fixed effects in any row, where some are skewed.
        inflation_sd: The largest posterior SD of any row's logit under `zero=`.
        formula_sd: The same for the predictors of `hurdle=` and `dispersion=`.
        prior_error: The posterior SD of the log of the Student priors over the normal ones that stood in for them. No
            estimate is off by more than that many SDs.
    """

    gap_correction: float = 0.0
    solver_error: float = 0.0
    stand_in_error: float = 0.0
    gaussian_reach: float = 0.0
    nonconcave_reach: float = 0.0
    quadrature_reach: float = 0.0
    fixed_reach: float = 0.0
    inflation_sd: float = 0.0
    formula_sd: float = 0.0
    prior_error: float = 0.0

    def __add__(self, other: "Measures") -> "Measures":
        # np.maximum passes a NaN on, and that is then over every limit.
        return Measures(*(float(np.maximum(getattr(self, own.name), getattr(other, own.name))) for own in fields(self)))


_REASONS = {
    "gap_correction": "Effects that each rest on little data needed a correction of {:.1f} posterior SDs.",
    "solver_error": "The iterative solver may have left a variance parameter off by about {:.1f} posterior SDs.",
    "stand_in_error": "The posterior of the variance parameters has an irregular shape.",
    "gaussian_reach": "Some random effects are too uncertain to be taken as Gaussian.",
    "nonconcave_reach": "Under a likelihood with such heavy or flat tails, some effects are far from Gaussian.",
    "quadrature_reach": "The groups' effects range too widely to be integrated accurately.",
    "fixed_reach": "Some fixed effects rest on so little data that their posterior is far from Gaussian.",
    "inflation_sd": "The share of extra zeros is so uncertain that its posterior may have a long, flat tail.",
    "formula_sd": "The data hardly limit the predictor of hurdle= or dispersion= in some rows.",
    "prior_error": "A Student prior was taken as normal, where its tails matter.",
}


def find_doubts(measures: Measures) -> Iterator[Finding]:
    """A finding for each measure that is over its limit. A slight one is only a note."""
    for name, reason in _REASONS.items():
        value = getattr(measures, name)
        limits = getattr(DOUBTS, name)
        if not value <= limits.slight:
            severity = Severity.NOTE if value <= limits.grave else Severity.WARNING
            yield Finding(Subject.APPROXIMATION, severity, reason.format(value))


def measure_corrections(posterior: MixturePosterior) -> Measures:
    """The measures that the fit took of itself on the way."""
    figures = posterior.diagnostics
    return Measures(
        gap_correction=float(figures["sd_shrinkage"]),
        solver_error=float(figures.get("solver_error", 0.0)),
        stand_in_error=float(figures["stand_in_error"]),
        prior_error=heavy_tails_left_out(posterior)[1],
    )


def heavy_tails_left_out(posterior: MixturePosterior) -> tuple[float, float]:
    """The posterior mean and SD of the log of the fixed effects' Student priors over their normal stand-ins."""
    priors = posterior.parameters.fixed.heavy_tailed
    if not priors:
        return 0.0, 0.0
    beta, _ = posterior.draw_population(_PRIOR_DRAWS, np.random.default_rng(0))
    log_ratios = np.sum([prior._log_ratio(beta[:, place]) for place, prior in priors.items()], axis=0)
    return float(log_ratios.mean()), float(log_ratios.std())


def measure_rows(population: PopulationPosterior, solver: str, model: Model, effects: Effects) -> Measures:
    """The measures that need some rows, and the effects of their groups."""
    parameters = model.parameters
    if parameters.family.is_quadratic:  # given θ, the posterior is then exact
        return Measures()
    theta = population.weights @ population.theta
    auxiliary = parameters.variance.auxiliary_values(theta[None])[:, 0]
    sharpness = parameters.family.sharpness(auxiliary)
    rows = np.arange(0, model.rows, max(model.rows // _SAMPLED_ROWS, 1))

    variances = _effect_variances(model, effects, rows)
    quadrature_reach = 0.0
    lead = effects.pattern.lead
    if lead is not None and solver != ITERATIVE and not parameters.variance.has_related_levels:
        width = model.factors[lead].width
        if width <= MAX_FREE_EFFECTS:
            quadrature_reach = (sharpness * variances.pop(lead) ** 0.5) ** width
    gaussian_reach = sharpness * sum(variances) ** 0.5
    fixed_reach = sharpness * _largest_fixed_sd(model, population) if len(population.directions) else 0.0
    reach = max(gaussian_reach, fixed_reach)
    is_nonconcave = reach > DOUBTS.nonconcave_reach.slight and _is_nonconcave(model, effects, auxiliary, rows)
    formula_sds = _formula_sds(model, population)
    return Measures(
        gaussian_reach=0.0 if is_nonconcave else gaussian_reach,
        nonconcave_reach=reach if is_nonconcave else 0.0,
        quadrature_reach=quadrature_reach,
        fixed_reach=0.0 if is_nonconcave else fixed_reach,
        inflation_sd=formula_sds.pop("zero", 0.0),
        formula_sd=max(formula_sds.values(), default=0.0),
    )


def _effect_variances(model: Model, effects: Effects, rows: Integers) -> list[float]:
    """For each factor, the mean over some rows of the variance that its effects give η, given the later unknowns."""
    scales = effects.factorizations[effects.central].scales
    variances = []
    for number, factor in enumerate(model.factors):
        values = factor.values[rows] @ model.parameters.variance.to_user[number]
        own_scales = scales[effects.pattern.unknowns(number)[factor.codes[rows]]]
        variances.append(float(np.sum(np.square(values / own_scales))) / len(rows))
    return variances


def _is_nonconcave(model: Model, effects: Effects, auxiliary: Floats, rows: Integers) -> bool:
    """Whether the log-likelihood curves upwards in some of these rows, at the posterior mean of their η."""
    parameters = model.parameters
    beta = parameters.fixed.to_user @ effects.mean[effects.central, effects.pattern.fixed_span]
    terms = (
        (factor.codes[rows], factor.values[rows], moments.mean)
        for factor, moments in zip(model.factors, effects.moments, strict=True)
    )
    eta = linear_predictor(model.X[rows], beta, None if model.offset is None else model.offset[rows], terms)
    likelihood = parameters.family.rows(model.response.take(rows), auxiliary)
    _, _, curvatures, *_ = likelihood.at(eta + likelihood.shift)
    return bool(np.mean(curvatures < 0.0) > _SOME_ROWS)


def _largest_fixed_sd(model: Model, population: PopulationPosterior) -> float:
    """The largest posterior SD of any row's xᵀβ, before its skew is traced. A rare level may have just one row.

    A skewed covariate puts some rows so far from the rest that their likelihood is flat wherever they may be. Those are
    left out.
    """
    to_user = model.parameters.fixed.to_user
    mean, covariance = population.beta_moments
    variances, axes = np.linalg.eigh(covariance)
    root = to_user @ (axes * np.sqrt(np.abs(variances)))
    step = max(_VALUES_AT_ONCE // len(root), 1)
    parts = (model.X[start : start + step] @ root for start in range(0, model.rows, step))
    sds = np.concatenate([np.linalg.norm(part, axis=1) for part in parts])
    centres = model.X @ (to_user @ mean)
    is_saturated = np.abs(centres - np.median(centres)) > _SATURATED * sds
    return float(sds[~is_saturated].max(initial=0.0))


def _formula_sds(model: Model, population: PopulationPosterior) -> dict[str, float]:
    """For each of the family's formulas, by its argument, the largest posterior SD of any row's predictor."""
    sds = {}
    for block, part in model.parameters.variance.family_blocks:
        if isinstance(block, Coefficients):
            coefficients = block.natural(population.theta[:, part])
            covariance = np.atleast_2d(np.cov(coefficients.T, aweights=population.weights, ddof=0))
            columns = model.response.columns[block.argument][:, :-1]
            sds[block.argument] = float(np.sqrt(np.einsum("ni,ni->n", columns @ covariance, columns).max()))
    return sds
