"""The default priors of a model with several predictors. Each has those that its own scales would give it alone."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np
from scipy import linalg

from vbglmm._util.matrices import triangular_root
from vbglmm.covariance import BlockColumns
from vbglmm.covariance.residuals import ByPair, Schedule
from vbglmm.errors import VbglmmError
from vbglmm.families.support import Unordered
from vbglmm.families.wrappers.nonlinear import Nonlinear
from vbglmm.families.wrappers.several import Several
from vbglmm.formula import Specification, prefixed
from vbglmm.model.fixed import FixedEffects, WorkingColumns
from vbglmm.model.fixed_priors import LEVEL_SCALE, SLOPE_SCALE, invariant_prior, with_named_priors
from vbglmm.model.scales import PredictorScales
from vbglmm.model.variance import RandomTerm
from vbglmm.priors import Priors
from vbglmm.priors.block import ParameterBlock, elements_of
from vbglmm.priors.bounded import Steps
from vbglmm.priors.choice import coefficient_priors
from vbglmm.priors.parameter import Parameter
from vbglmm.priors.ranges import LogRange


def fixed_of_several(
    specification: Specification, scales: Mapping[str, PredictorScales], priors: Priors
) -> FixedEffects:
    """The fixed effects of all the predictors. Each is centred on its own intercept, through the working basis."""
    if priors.is_by_column:
        raise VbglmmError("Priors.by_column() and Priors.wishart() are for one predictor. Use Priors().")
    family = specification.bound_formula.family
    level_scale = SLOPE_SCALE if isinstance(family, Nonlinear) else LEVEL_SCALE  # a pooled estimate is a close guess
    parts, starts = [], []
    for name, structure in specification.bound_formula.structure.parts:
        spread, centre, moments, _, start = scales[name]
        columns = WorkingColumns.of(moments, 0 if () in structure.fixed else None)
        names = specification.fixed.of_predictor(name).names
        parts.append(invariant_prior(names, columns, moments, spread, centre, {}, None, level_scale * spread))
        starts.append(parts[-1].prior_centre if start is None else columns.to_working @ start)

    root = linalg.block_diag(*(part.prior_root for part in parts))
    if isinstance(family.support, Unordered):
        # With this covariance across the levels, every level's log odds against any other has the same prior.
        across = np.linalg.inv((np.eye(len(parts)) + 1.0) / 2)
        root = triangular_root(np.kron(np.linalg.cholesky(across).T, np.eye(len(parts[0].names))) @ root)
    mean = np.concatenate([part.prior_centre for part in parts])
    columns = WorkingColumns(None, np.zeros(len(mean)), linalg.block_diag(*(part.to_user for part in parts)))
    texts = tuple(text for part in parts for text in part.prior_texts)
    default = FixedEffects(specification.fixed_names, columns, mean, root, texts, start=np.concatenate(starts))
    return with_named_priors(default, coefficient_priors(priors, default.names))


def block_of_several(
    columns: BlockColumns, owners: Sequence[str], scales: Mapping[str, PredictorScales]
) -> BlockColumns:
    """A block whose columns have these `owners`, with each one's moments over its own predictor's rows.

    They are scaled so that the first owner's spread serves them all. Columns of different predictors count as
    orthogonal, and none is centred on another's intercept.
    """
    runs = [(name, len(list(run))) for name, run in groupby(owners)]
    ends = np.cumsum([columns.first, *(size for _, size in runs)])
    parts = [
        scales[name].factors[columns.factor].take(np.arange(*span))
        for (name, _), span in zip(runs, pairwise(ends), strict=True)
    ]
    mean, sd, rms = map(np.concatenate, zip(*((own.mean, own.sd, own.rms) for own in parts), strict=True))
    units = np.array([scales[owners[0]].spread / scales[name].spread for name in owners])
    return columns._replace(
        mean=mean * np.equal(owners, owners[0]),
        sd=sd * units,
        rms=rms * units,
        coordinates=linalg.block_diag(*(own.coordinates for own in parts)) * units,
        has_intercept=bool(mean[0] == 1.0 and parts[0].squares[0] == 0.0),
    )


def with_responses(family: Several, scales: Mapping[str, PredictorScales], priors: Priors) -> Several:
    """The family with each response's own parameters, as in `sigma(a)`, and with any correlations of their errors."""
    owned: list[Parameter | ParameterBlock] = [
        replace(parameter, name=prefixed(parameter.name, name))
        for own, name in zip(family.families, family.names, strict=True)
        for parameter in elements_of(own.parameters(scales[name].spread))
    ]
    if family.correlated:
        owned.append(ByPair.build(Schedule(family.names, Steps(1.0, 1.0), LogRange(), ""), priors))
    return family.bound_to(owned)


def near_pooled_curve(
    terms: Sequence[RandomTerm], of_family: Sequence[Parameter | ParameterBlock], unexplained: float
) -> tuple[tuple[RandomTerm, ...], tuple[Parameter | ParameterBlock, ...]]:
    """The same priors, with a search that starts from SDs as small as the pooled curve's residuals.

    From SDs as large as the response's own, the rows would hardly hold the curve, and it could slip to another peak.
    """
    smaller = (
        replace(term, within=tuple(replace(own, typical_sd=unexplained * own.typical_sd) for own in term.within))
        for term in terms
    )
    owned = list(of_family)
    if owned and isinstance(sigma := owned[0], Parameter) and sigma.name == "sigma":
        owned[0] = replace(sigma, typical=sigma.typical + math.log(unexplained))
    return tuple(smaller), tuple(owned)
