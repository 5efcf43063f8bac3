"""From a design and a choice of priors to a model. The default priors are set here."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.matrices import invert_upper
from vbglmm.errors import VbglmmError, suggestion, warn
from vbglmm.families import Family, Response
from vbglmm.formula import Design, Specification
from vbglmm.model.fixed import FixedEffects, WorkingColumns
from vbglmm.model.fixed_priors import SLOPE_SCALE, by_column_prior, invariant_prior
from vbglmm.model.model import Factor, Model, Parameters
from vbglmm.model.scales import Moments, Scales, triangular_root
from vbglmm.model.variance import Block, VarianceParameters, block_names
from vbglmm.priors import LKJ, HalfT, Normal, Priors
from vbglmm.priors.distributions import Distribution, Positive
from vbglmm.priors.parameter import Logarithm, Parameter

Kind = TypeVar("Kind", bound=Distribution)
MakeParameters = Callable[[Priors, Floats | None], Parameters]

_FAR_FROM_ZERO = 3.0  # in SDs. A covariate that far ties its slope to the intercept (r = 0.95), so it is centred
_MIN_OWN_SHARE = 0.1  # a block is made orthonormal if a column has less of its mean square to itself
_TYPICAL_SD, _TYPICAL_RESIDUAL = 0.7, 0.6  # of the response's spread, to start from: each has about half its variance
_WIDEST_OFFSET = 6.0  # as an SD: exposures a hundred thousand times apart
_EXAMPLES = {Normal: "Normal", LKJ: "LKJ", Positive: "HalfT, HalfNormal, LogNormal or Gamma"}


def build_model(design: Design, parameters: Parameters) -> Model:
    """The model of a design that has its response."""
    assert design.y is not None
    factors = tuple(
        Factor(grouping.codes, grouping.values, len(grouping.levels) + len(grouping.unseen))
        for grouping in design.groupings
    )
    return Model(parameters, Response(design.y, design.trials, design.weights), design.X, factors, design.offset)


def build_parameters(design: Design, family: Family, priors: Priors) -> Parameters:
    """The parameters of a design that holds all the rows."""
    return parameter_maker(design.specification, Scales.of(design), family)(priors, None)


def parameter_maker(specification: Specification, scales: Scales, family: Family) -> MakeParameters:
    """A function from a choice of priors, and any `widening` for `invariant_prior`, to the parameters."""
    _check_offset(family, scales)
    return partial(_make_parameters, specification, scales, family)


def _make_parameters(
    specification: Specification, scales: Scales, family: Family, priors: Priors, widening: Floats | None
) -> Parameters:
    spread, centre = response_scale(family, scales)
    blocks = []
    for number, (grouping, moments) in enumerate(zip(specification.groupings, scales.factors, strict=True)):
        ends = np.cumsum(grouping.blocks).tolist()
        for size, end in zip(grouping.blocks, ends, strict=True):
            columns = slice(end - size, end)
            blocks.append(_block(number, grouping.name, grouping.columns, columns, moments, spread, priors))
    auxiliary = []
    if family.scale_name is not None:
        prior = _override(priors.overrides, family.scale_name, Positive)  # type: ignore[type-abstract]
        default = HalfT(3, 2.5 * spread if family.name == "gaussian" else 1.0)
        auxiliary.append(
            Parameter(
                family.scale_name,
                Logarithm(),
                prior or default,
                math.log(_TYPICAL_RESIDUAL * spread),
                family.scale_power,
                prior is not None,
            )
        )
    fixed = _fixed(specification, scales.fixed, spread, centre, priors, widening)
    parameters = Parameters(family, fixed, VarianceParameters(tuple(blocks), tuple(auxiliary)))
    _check_names(parameters, priors)
    return parameters


def _check_offset(family: Family, scales: Scales) -> None:
    """Warn of an offset that looks like an exposure whose log was forgotten."""
    if family.name != "gaussian" and scales.offset.squares[0] > _WIDEST_OFFSET**2 * scales.offset.count:
        warn(
            f"The offset has an SD of {scales.offset.sd[0]:.3g}, huge on the scale of the {family.link} link. "
            "If it is an exposure, take its log, as in offset(log(t))."
        )


def response_scale(family: Family, scales: Scales) -> tuple[float, float]:
    """The spread s and the centre c of the response, on the scale of the link."""
    if family.name == "gaussian":
        return float(scales.residual.sd[0]), float(scales.residual.mean[0])
    return 1.0, float(family.predictor(np.array(scales.total / scales.trials)) - scales.offset.mean[0])


def _override(overrides: Mapping[str, Distribution], name: str, kind: type[Kind]) -> Kind | None:
    prior = overrides.get(name)
    if prior is not None and not isinstance(prior, kind):
        raise VbglmmError(f"The prior for {name!r} must be {_EXAMPLES[kind]}, not {prior!r}.")
    return prior


def _fixed(
    specification: Specification,
    moments: Moments,
    spread: float,
    centre: float,
    priors: Priors,
    widening: Floats | None,
) -> FixedEffects:
    names = tuple(specification.fixed_names)
    columns = WorkingColumns.of(moments, specification.intercept)
    named = {place: prior for place, name in enumerate(names) if (prior := _override(priors.overrides, name, Normal))}
    if priors.is_by_column:
        return by_column_prior(names, columns, moments, spread, centre, named, priors.tau)
    return invariant_prior(names, columns, moments, spread, centre, named, widening)


def _block(
    factor: int, group: str, all_columns: tuple[str, ...], span: slice, moments: Moments, spread: float, priors: Priors
) -> Block:
    columns, mean, sd, rms = all_columns[span], moments.mean[span], moments.sd[span], moments.rms[span]
    names, size = block_names(group, columns), len(columns)
    named = [name for name in names if name in priors.overrides]
    if size > 1 and not (priors.is_by_column or named):
        root = triangular_root(moments.coordinates[:, span])
        if (root.diagonal() ** 2 < _MIN_OWN_SHARE * rms**2).any():
            typical, defaults = np.full(size, _TYPICAL_SD * spread), (HalfT(3, SLOPE_SCALE * spread),) * size
            return Block(factor, group, span.start, columns, invert_upper(root), typical, defaults, LKJ(), None, True)
    if priors.tau is not None and named:
        raise VbglmmError(f"The Wishart prior covers {named[0]!r}, so it cannot also have a prior of its own.")
    sd_priors = tuple(
        _override(priors.overrides, name, Positive) or HalfT(3, SLOPE_SCALE * spread / scale)  # type: ignore[type-abstract]
        for name, scale in zip(names, sd, strict=False)
    )
    chosen = {prior for name in names[size:] if (prior := _override(priors.overrides, name, LKJ))}
    if len(chosen) > 1:
        raise VbglmmError(f"One LKJ prior covers all of {', '.join(names[size:])}, but several were given.")
    centred = (np.abs(mean) > _FAR_FROM_ZERO * sd) & (mean[0] == 1.0 and moments.squares[span][0] == 0.0)
    typical, to_user = _TYPICAL_SD * spread / np.where(centred, sd, rms), np.eye(size)
    to_user[0] -= np.where(centred, mean, 0.0)
    correlation_prior = next(iter(chosen), LKJ())
    return Block(factor, group, span.start, columns, to_user, typical, sd_priors, correlation_prior, priors.tau, False)


def _check_names(parameters: Parameters, priors: Priors) -> None:
    for name in priors.overrides:
        if name not in parameters.names:
            raise VbglmmError(
                f"There is a prior for {name!r}, but the model has no such parameter."
                f"{suggestion(name, parameters.names)} Its parameters are: {', '.join(parameters.names[:40])}."
            )
    for name in set(parameters.fixed.names) & set(parameters.variance.names):
        raise VbglmmError(
            f"The fixed effect {name!r} has the name of one of the model's variance parameters. Rename the column, or "
            f"write I({name})."
        )
