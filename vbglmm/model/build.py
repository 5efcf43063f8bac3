"""From a design and a choice of priors to a model. The default priors are set here."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from vbglmm.errors import VbglmmError, suggestion, warn
from vbglmm.families import Family, Response
from vbglmm.formula.design import Design
from vbglmm.model.fixed import FixedEffects
from vbglmm.model.model import Factor, Model, Parameters
from vbglmm.model.scales import Moments, Scales
from vbglmm.model.variance import Block, Dispersion, VarianceParameters, block_names
from vbglmm.priors import LKJ, HalfT, Normal, Priors
from vbglmm.priors.distributions import Distribution, Positive

Kind = TypeVar("Kind", bound=Distribution)

_FAR_FROM_ZERO = 3.0  # a random slope's covariate is centred when its mean is this many SDs from zero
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


def build_parameters(design: Design, family: Family, priors: Priors, scales: Scales | None = None) -> Parameters:
    """Names, coordinates and priors. Give `scales` when `design` holds only some of the rows."""
    scales = scales or Scales.of(design)
    spread, centre = response_scale(family, scales.response)
    if family.name != "gaussian" and scales.response.sd[2] > _WIDEST_OFFSET:
        warn(
            f"The offset has an SD of {scales.response.sd[2]:.3g}, huge on the scale of the {family.link} link. "
            "If it is an exposure, take its log, as in offset(log(t))."
        )
    blocks = []
    for number, (grouping, moments) in enumerate(zip(design.groupings, scales.factors, strict=True)):
        ends = np.cumsum(grouping.blocks).tolist()
        for size, end in zip(grouping.blocks, ends, strict=True):
            columns = slice(end - size, end)
            blocks.append(_block(number, grouping.name, grouping.columns, columns, moments, spread, priors))
    dispersion = None
    if family.scale_name is not None:
        prior = _override(priors.overrides, family.scale_name, Positive)  # type: ignore[type-abstract]
        default = HalfT(3, 2.5 * spread if family.name == "gaussian" else 1.0)
        dispersion = Dispersion(
            family.scale_name, family.scale_power, 0.6 * spread, prior or default, prior is not None
        )
    fixed = _fixed(design, scales.fixed, spread, centre, priors)
    parameters = Parameters(family, fixed, VarianceParameters(tuple(blocks), dispersion))
    _check_names(parameters, priors)
    return parameters


def response_scale(family: Family, response: Moments) -> tuple[float, float]:
    """The spread s and the centre c of the response, on the scale of the link."""
    y, trials, offset, residual = response.mean
    if family.name == "gaussian":
        return float(response.sd[3]), float(residual)
    return 1.0, float(family.predictor(y / trials) - offset)


def _override(overrides: Mapping[str, Distribution], name: str, kind: type[Kind]) -> Kind | None:
    prior = overrides.get(name)
    if prior is not None and not isinstance(prior, kind):
        raise VbglmmError(f"The prior for {name!r} must be {_EXAMPLES[kind]}, not {prior!r}.")
    return prior


def _fixed(design: Design, columns: Moments, spread: float, centre: float, priors: Priors) -> FixedEffects:
    names, intercept = design.specification.fixed_names, design.specification.intercept
    mean, origin, shift = np.zeros((3, len(names)))
    if priors.tau is not None:
        sd = np.full(len(names), np.sqrt(priors.tau))
    elif intercept is None:
        sd = 2.5 * np.hypot(spread, centre) / columns.rms
    else:
        sd = 2.5 * spread / columns.sd
        mean[intercept], sd[intercept] = centre, 5.0 * spread
        origin = np.zeros(len(names)) if names[intercept] in priors.overrides else columns.mean.copy()
    if intercept is not None:
        shift = np.where(columns.nonzero > 0.75 * columns.count, columns.mean, 0.0)  # sparse columns stay sparse
        origin[intercept] = shift[intercept] = 0.0
    for position, name in enumerate(names):
        if prior := _override(priors.overrides, name, Normal):
            mean[position], sd[position] = prior.mean, prior.sd
    return FixedEffects(tuple(names), intercept, shift, mean, sd, origin)


def _block(
    factor: int, group: str, all_columns: tuple[str, ...], span: slice, moments: Moments, spread: float, priors: Priors
) -> Block:
    columns, mean, sd = all_columns[span], moments.mean[span], moments.sd[span]
    centred = (np.abs(mean) > _FAR_FROM_ZERO * sd) & (mean[0] == 1.0 and moments.squares[span][0] == 0.0)
    names = block_names(group, columns)
    if priors.tau is not None and (replaced := [name for name in names if name in priors.overrides]):
        raise VbglmmError(f"The Wishart prior covers {replaced[0]!r}, so it cannot also have a prior of its own.")
    sd_priors = tuple(
        _override(priors.overrides, name, Positive) or HalfT(3, 2.5 * spread / scale)  # type: ignore[type-abstract]
        for name, scale in zip(names, sd, strict=False)
    )
    chosen = {prior for name in names[len(columns) :] if (prior := _override(priors.overrides, name, LKJ))}
    if len(chosen) > 1:
        raise VbglmmError(f"One LKJ prior covers all of {', '.join(names[len(columns) :])}, but several were given.")
    typical = 0.7 * spread / np.where(centred, sd, moments.rms[span])
    centre = np.where(centred, mean, 0.0)
    return Block(factor, group, span.start, columns, centre, typical, sd_priors, next(iter(chosen), LKJ()), priors.tau)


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
