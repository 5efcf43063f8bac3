"""The correction for skewed fixed effects, on pieces.

Skewness comes from the few rows whose predictor β leaves uncertain, such as those of a rare level. Their groups go to
one task. The likelihood of all the others is Gaussian in β, so it joins the prior there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.cluster.engines import DaskEngine
from vbglmm.cluster.job import Job
from vbglmm.cluster.reading.division import KEY
from vbglmm.cluster.reading.shuffle import join
from vbglmm.findings import doubt
from vbglmm.inference.conditional.prior import hyperparameters_at
from vbglmm.inference.finish.cells import Cells
from vbglmm.inference.finish.collect import collect_effects
from vbglmm.inference.finish.point_weights import PointWeights
from vbglmm.inference.finish.skew import correct_skew
from vbglmm.inference.objective import TOLERANCE, ConditionalSummary
from vbglmm.linalg.base import NotPositiveDefiniteError
from vbglmm.model.fixed import FixedEffects, GaussianPrior
from vbglmm.pieces.engine import Handle
from vbglmm.pieces.propagation import Request, SiteSums, solve_piece
from vbglmm.policy import Effort
from vbglmm.posterior import MixturePosterior

_UNCERTAIN = 0.1  # the SD of a row's x · β, which bounds the skewness that such rows can cause
_MAX_ROWS = 500_000  # they go to one task, so about as many as a piece has
_SYMMETRIC = "Some fixed effects rest on little data. Their posteriors may be skewed, but are shown as symmetric."


@dataclass(frozen=True, kw_only=True)
class _Informed(FixedEffects):
    """Fixed effects whose prior takes in other rows' likelihood."""

    informed: GaussianPrior

    @property
    def prior(self) -> GaussianPrior:  # type: ignore[override]
        return self.informed


def correct_skew_on_dask(
    engine: DaskEngine, job: Job, frames: Sequence[Handle], posterior: MixturePosterior
) -> MixturePosterior:
    """As `correct_skew`, for a posterior that has one piece's effects."""
    parameters, effects = job.parameters, posterior.effects
    cell, pattern = effects.central, effects.pattern
    if parameters.family.is_quadratic or not len(job.extent):
        return posterior
    root = parameters.fixed.to_user @ effects.factorizations[cell].fixed_root()
    root *= parameters.family.per_unit(parameters.variance.auxiliary_values(effects.support.theta[cell, None])[:, 0])
    if (np.linalg.norm(root, axis=1) * job.extent).max() < _UNCERTAIN:
        return posterior
    flags, count = engine.total(partial(_uncertain_groups, job, root), frames)
    if not count:
        return posterior
    if count <= _MAX_ROWS:
        lower, mean = effects.factorizations[cell].fixed_precision_root(), effects.mean[cell][pattern.fixed_span]
        [hyper] = hyperparameters_at(parameters.variance, effects.support.theta[cell, None])
        request = Request(hyper, mean, GaussianPrior(mean, lower @ lower.T, 0.0))
        chosen, others = engine.total(partial(_split_off, job, request, TOLERANCE / len(frames)), frames, flags)
        [corrected] = engine.settle([], engine.lazily(partial(_correct, job, request, others, posterior), [chosen]))[1]
        if corrected is not None:
            return replace(posterior, population=corrected.population, findings=corrected.findings)
    return posterior.with_findings(doubt(_SYMMETRIC))


def _uncertain_groups(job: Job, root: Floats, rows: pd.DataFrame) -> tuple[Booleans, int]:
    """Which rows are in a group that has an uncertain row, and how many they are."""
    X, step = job.model(rows).X, (1 << 22) // len(root)
    sd = np.concatenate([np.linalg.norm(X[start : start + step] @ root, axis=1) for start in range(0, len(rows), step)])
    chosen = rows[KEY].isin(rows[KEY][sd > _UNCERTAIN]).to_numpy()
    return chosen, int(chosen.sum())


def _split_off(
    job: Job, request: Request, tolerance: float, rows: pd.DataFrame, chosen: Booleans
) -> tuple[pd.DataFrame, SiteSums]:
    """The chosen rows, and the others' site."""
    if chosen.all():
        return rows, SiteSums.zeros(1, len(request.centre), len(request.hyper.theta))
    return rows[chosen], solve_piece(job.setting, [request], tolerance, job.lay_out(rows[~chosen]))[1]


def _correct(
    job: Job, request: Request, others: SiteSums, posterior: MixturePosterior, *chosen: pd.DataFrame
) -> MixturePosterior | None:
    """The posterior with its warps, or None if the chosen groups cannot be solved."""
    fixed, centre, theta = job.parameters.fixed, request.centre, request.hyper.theta[None]
    precision = fixed.prior.precision + others.curvature[0]
    slope = others.slope[0] - fixed.prior.precision @ (centre - fixed.prior.mean)
    prior = GaussianPrior(centre + np.linalg.solve(precision, slope), precision, 0.0)
    informed = _Informed(**{field.name: getattr(fixed, field.name) for field in fields(fixed)}, informed=prior)
    job, rows = replace(job, parameters=replace(job.parameters, fixed=informed)), join(*chosen)
    conditional = job.setting.conditional(job.lay_out(rows))
    try:
        solution = conditional.solve(request.hyper, prior, None, TOLERANCE / 10)
    except NotPositiveDefiniteError:
        return None
    if others.failed[0] or not solution.converged:
        return None
    point_weights = PointWeights.at_centres(Cells.about(theta, np.ones(1), theta))
    effects = collect_effects(
        point_weights, [ConditionalSummary.of(solution)], conditional.pattern, job.parameters.variance.to_user
    )
    corrected = correct_skew(
        job.model(rows), replace(posterior, effects=effects), job.options.solver, Effort(), lambda: None
    )
    return replace(corrected, effects=posterior.effects)
