"""Proposes wider default priors where they are too narrow for the data. The driver tries each of them.

A skewed covariate, such as doses from 0.1 to 1,000, needs a predictor whose SD is in the hundreds, or a smooth whose
SD is, and a fit under the default may not even lean that way. So the sizes come from the likelihood alone.
"""

import operator
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats
from vbglmm._util.matrices import Matrix, invert_upper, weighted_gram
from vbglmm.families.wrappers.arguments import FORMULAS
from vbglmm.families.wrappers.modelled import DISPERSION
from vbglmm.model import Model, Parameters, linear_predictor
from vbglmm.model.widening import FIXED, Stretch, Widening
from vbglmm.posterior import Posterior
from vbglmm.priors import Priors
from vbglmm.review.conflicts import is_rare, strained_sds
from vbglmm.review.identification.cone import Limits, unlimited_directions
from vbglmm.review.identification.separation import open_sides
from vbglmm.review.identification.vanishing import has_vanished
from vbglmm.review.pooled import FAR, STEP, PooledRegression, expand_rows
from vbglmm.review.predictors import Parts, PosteriorMoments, Predictor

SMOOTHS, SLOPES = "smooths", "slopes"
_MIN_GAIN = 1.0  # nats of evidence
_ROUGH_GAIN = 3.0  # the same beside a fit that did not converge, whose evidence may be wrong by one or two

_WIDENING = 5.0  # the widened prior's SD along a direction, over the distance that the data ask for
_HALF_T_WIDENING = 2.5  # the same for the scale of a half-t, whose tail is heavy
_LOOSE, _LEANING = 0.03, 0.5  # a posterior variance in which the prior has a say, and a mean that strains against it
_SMOOTH_SIZES = 2.0 ** np.arange(0.0, 40.0, 0.5)  # the SDs that are tried, in units of the typical one


def subjects(parameters: Parameters) -> list[str]:
    """The parts of the default prior, each of which is widened or not by itself."""
    return [FIXED, *(name for name in parameters.family.arguments if name in FORMULAS), SMOOTHS, SLOPES]


def is_kept(subject: str, wider: Posterior, narrower: Posterior) -> bool:
    """Whether a fit under a wider prior should replace the one before it.

    Slopes need no gain in evidence. Their prior is on the wrong scale, and would pin their SD to zero wherever the data
    allow that, although they allow much more.
    """
    needed = _MIN_GAIN if wider.converged and narrower.converged else _ROUGH_GAIN
    return subject == SLOPES or wider.log_evidence > narrower.log_evidence + needed


def widening_notes(widening: Widening) -> Iterator[str]:
    """A sentence for the summary on each part that was widened."""
    cause = "far more than it allows. A skewed covariate is the usual cause."
    for argument in widening.predictors:
        subject = "the fixed effects" if argument == FIXED else f"the coefficients of {argument}="
        yield f"The default prior of {subject} was widened, since the data need a linear predictor that varies {cause}"
    if widening.scales:
        names = ", ".join(widening.scales)
        yield f"The default prior of {names} was widened, since the data need effects that vary {cause}"


@dataclass(frozen=True)
class Proposals:
    """What to widen next, given a `posterior` under the user's `priors` and the `widening` so far.

    `default` has that widening and not those priors. `spread` is the response's, on the scale of the link.
    """

    posterior: Posterior
    moments: PosteriorMoments
    priors: Priors
    widening: Widening
    default: Parameters
    rows: Parts
    spread: float

    def further(self, subject: str) -> Widening | None:
        """What should be tried in addition for one of `subjects`, if anything."""
        if subject == SLOPES:
            return reduce(operator.add, slopes) if (slopes := list(self._slopes())) else None
        if subject == SMOOTHS:
            return Widening(scales=scales) if (scales := dict(self._smooth_scales())) else None
        predictor = self.moments.predictors.get(subject)
        if predictor is None or (stretch := self._stretch(predictor)) is None:
            return None
        return Widening({subject: stretch})

    def _stretch(self, predictor: Predictor) -> Stretch | None:
        """Vectors here are in coordinates that make the default prior standard normal."""
        mean, covariance = predictor.standardised(self.default)
        # The level of a scale has a half-t prior, which lets it be as small as the data say.
        judged = slice(int(predictor.block is not None and predictor.block.level is not None), None)
        if not _is_strained(mean[judged], covariance[judged, judged]):
            return None
        if predictor.argument == DISPERSION and self.rows.total(
            lambda model: int(has_vanished(predictor, self.spread, model).sum())
        ):
            return None  # a scale of zero would follow any prior down
        regression = PooledRegression(predictor, self.default, self.rows)
        family = self.default.family
        is_linear = predictor.argument == FIXED and (family.is_location or family.link.needs_positive)
        directions = mean[:, None] if is_linear else regression.bounded_directions(mean)
        if np.linalg.norm(directions[judged, 0]) < FAR:
            return None
        centre, root = predictor.prior_in(self.default)
        working = invert_upper(root) @ directions
        if predictor.argument == FIXED:
            return Stretch(_WIDENING * working)
        return Stretch(_WIDENING * working, centre + working[:, 0], regression.mean_curvature(directions[:, 0]))

    def _slopes(self) -> Iterator[Widening]:
        """For each random slope whose SD is beyond its prior: a wider one for that, and for the mean slope.

        The prior of the mean is on the same small scale, and leaves the SD to do its work. An intercept is left out,
        since its SD gets so far only where each group has one outcome, and nothing then limits it.
        """
        fixed, is_widened = self.default.fixed, FIXED in self.widening.predictors
        for block, parameter, column, size, _ in strained_sds(self.priors, self.moments, is_widened):
            is_smooth = self.default.variance.terms[block.factor].is_smooth
            if column == "Intercept" or is_smooth or not block.has_priors_as_reported:
                continue
            scale = _HALF_T_WIDENING * size
            yield Widening(scales={parameter.name: scale})
            if column in fixed.names:
                yield Widening({FIXED: Stretch(scale * fixed.to_working[:, [fixed.names.index(column)]])})

    def _smooth_scales(self) -> Iterator[tuple[str, float]]:
        """For each smooth whose most likely SD is rare under the prior, and clearly better than an ordinary one."""
        variance = self.posterior.parameters.variance
        for number, term in enumerate(variance.terms):
            if not term.is_smooth or (parameter := term.within[0].parameters[0]).name in self.priors.overrides:
                continue
            sizes = term.within[0].typical_sd[0] * _SMOOTH_SIZES
            evidence = _smooth_evidence(self.rows.total(partial(self._smooth_sums, number)), self.default, sizes)
            best = int(np.argmax(evidence))
            if not is_rare(parameter, sizes[best]):
                continue
            if evidence[best] < evidence[parameter.prior_probability(sizes) < 0.5].max() + _MIN_GAIN:
                continue
            if not unlimited_directions(self.rows.map(partial(self._smooth_limits, number))).size:
                yield parameter.name, _HALF_T_WIDENING * float(sizes[best])

    def _smooth_sums(self, number: int, model: Model) -> Floats:
        """[H, h], such that the log-likelihood is about hᵀ a - aᵀ H a / 2 in a = (β - its mean, the smooth).

        A model with a smooth is never divided, so the posterior has all of its effects.
        """
        means = [each.mean for each in self.posterior.effect_moments()]
        terms = [(factor.codes, factor.values, mean) for factor, mean in zip(model.factors, means, strict=True)]
        eta = linear_predictor(model.X, self.default.fixed.to_user @ self.moments.beta, model.offset, terms)
        log_likelihood = partial(
            model.parameters.family.log_likelihood, model.response, auxiliary=self.moments.auxiliary
        )
        _, slopes, curvatures = expand_rows(log_likelihood, eta, STEP * self.spread)
        columns = self._with_smooth(number, model)
        curve = model.factors[number].values @ means[number][0]
        return np.column_stack([weighted_gram(columns, curvatures), (slopes + curvatures * curve) @ columns])

    def _with_smooth(self, number: int, model: Model) -> Matrix:
        fixed, basis = self.default.fixed.columns.matrix(model.X), model.factors[number].values
        return (
            np.hstack([fixed, basis])
            if isinstance(fixed, np.ndarray)
            else sparse.csr_array(sparse.hstack([fixed, basis]))
        )

    def _smooth_limits(self, number: int, model: Model) -> Limits:
        sides = open_sides(self.moments.predictors[FIXED], self.spread, model)
        return Limits.of(self._with_smooth(number, model), sides)


def _is_strained(mean: Floats, covariance: Floats) -> bool:
    """Whether a posterior is far out in a standard normal prior, or leans away from it where the data say little."""
    distance = np.linalg.norm(mean)
    if not _LEANING <= distance < FAR:
        return bool(distance >= FAR)
    variances, axes = np.linalg.eigh(covariance)
    return bool(np.linalg.norm(mean @ axes[:, variances > _LOOSE]) >= _LEANING)


def _smooth_evidence(sums: Floats, parameters: Parameters, sds: Floats) -> Floats:
    """The log of the marginal likelihood at each of a smooth's `sds`, up to a constant, with β integrated out."""
    count = len(parameters.fixed.names)
    precision = sums[:count, :count] + parameters.fixed.prior.precision
    rest = sums[count:, count:] - sums[count:, :count] @ np.linalg.solve(precision, sums[:count, count:])
    curvatures, axes = np.linalg.eigh(rest[:, :-1])
    resolved = curvatures > 1e-14 * max(curvatures[-1], 0.0)
    curvatures, scores = curvatures[resolved], rest[:, -1] @ axes[:, resolved]
    variances = sds[:, None] ** 2
    shrinkage = 1.0 + variances * curvatures
    return np.asarray(0.5 * (scores**2 * variances / shrinkage - np.log(shrinkage)).sum(axis=1))
