"""From a design and a choice of priors to a model. The default priors are set here."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.covariance import (
    Areas,
    BlockColumns,
    Compound,
    Covariance,
    Field,
    Isotropic,
    KnownPrecision,
    LevelPrecision,
    Memberships,
    Series,
    Unstructured,
)
from vbglmm.errors import FormulaError, VbglmmError, suggestion, warn
from vbglmm.families import Family
from vbglmm.families.support import Unordered
from vbglmm.families.wrappers.correlated import Correlated
from vbglmm.families.wrappers.several import Several
from vbglmm.formula import (
    Design,
    FieldSpecification,
    GroupingSpecification,
    MapSpecification,
    MembershipSpecification,
    RelatedSpecification,
    SeriesSpecification,
    Specification,
    prefixed,
    scores_of,
    texts,
)
from vbglmm.model.coefficients import with_coefficients
from vbglmm.model.fixed import FixedEffects, WorkingColumns
from vbglmm.model.fixed_priors import LEVEL_SCALE, by_column_prior, invariant_prior
from vbglmm.model.model import Factor, Model, Parameters
from vbglmm.model.predictor_scales import scales_of
from vbglmm.model.residual import with_correlations
from vbglmm.model.scales import Moments, Scales, response_scale
from vbglmm.model.several_priors import block_of_several, fixed_of_several, near_pooled_curve, with_responses
from vbglmm.model.variance import RandomTerm, VarianceParameters
from vbglmm.model.widening import FIXED, Widening
from vbglmm.priors import HalfT, Priors
from vbglmm.priors.block import ParameterBlock
from vbglmm.priors.bounded import Between
from vbglmm.priors.choice import classes_of, coefficient_priors, held_values, named_prior, with_members
from vbglmm.priors.distributions import Beta, Positive
from vbglmm.priors.parameter import Parameter
from vbglmm.priors.thresholds import Thresholds

_WIDEST_OFFSET = 6.0  # as an SD: exposures a hundred thousand times apart


def build_model(design: Design, parameters: Parameters) -> Model:
    """The model of a design that has its response."""
    assert design.y is not None
    factors = tuple(
        Factor(grouping.codes, grouping.values, grouping.size + len(grouping.unseen)) for grouping in design.groupings
    )
    return Model(parameters, design.response, design.X, factors, design.offset)


def build_parameters(design: Design, family: Family, priors: Priors) -> Parameters:
    """The parameters of a design that holds all the rows."""
    return parameter_maker(design.specification, scales_of(design), family)(priors, None)


@dataclass(frozen=True)
class MakeParameters:
    """Makes a model's parameters under any choice of priors. `among` has each factor's precision among its levels."""

    specification: Specification
    scales: Scales
    family: Family
    among: tuple[LevelPrecision | None, ...]

    @cached_property
    def spread(self) -> float:
        """The response's spread s, on the scale of the link."""
        return 1.0 if self.family.support.is_ordered else self._scale(self.family)[0]

    def _scale(self, family: Family) -> tuple[float, float]:
        """Its s and c. Categories and several responses have those only by predictor."""
        is_by_predictor = isinstance(family, Several) or isinstance(family.support, Unordered)
        return (1.0, 0.0) if is_by_predictor else response_scale(family, self.scales)

    def __call__(self, priors: Priors, widening: Widening | None) -> Parameters:
        return self._make(self.spelt_out(priors), widening)

    def spelt_out(self, priors: Priors) -> Priors:
        """The same priors by the parameters' own names, with none by class. A name that is neither is refused."""
        names = set(self.specification.fixed_names)
        if all(name in names - {"Intercept"} for name in priors.overrides):
            return priors
        parameters = self._make(Priors(), None)
        intercepts = self.specification.intercepts
        slopes = [name for place, name in enumerate(parameters.fixed.names) if place not in intercepts]
        classes = classes_of(slopes, (name for name in parameters.names if name not in names))
        classes = {name: members for name, members in classes.items() if name not in parameters.names}
        _check_prior_names(priors, parameters.names, list(classes))
        return with_members(priors, classes)

    def _make(self, priors: Priors, widening: Widening | None) -> Parameters:
        specification, scales, widening = self.specification, self.scales, widening or Widening()
        thresholds = _thresholds(specification, scales, self.family, priors)
        family = self.family if thresholds is None else self.family.bound_to([thresholds])
        spread, centre = self._scale(family)
        of_terms = priors
        if widening.scales:
            of_terms = Priors(
                {**{name: HalfT(3, scale) for name, scale in widening.scales.items()}, **priors.overrides}
            )
        terms = tuple(
            _term(number, grouping, self.among[number], scales, spread, of_terms)
            for number, grouping in enumerate(specification.groupings)
        )
        family = with_coefficients(family, specification, scales, spread, widening)
        if isinstance(family, Correlated) and specification.residual is not None:
            family = with_correlations(family, specification.residual, spread, priors)
        if isinstance(family, Several):
            family = with_responses(family, scales.predictors, priors)
        of_family = tuple(_with_priors(each, priors) for each in family.parameters(spread))
        directions = widening.predictors[FIXED].directions if FIXED in widening.predictors else None
        if scales.unexplained < 1.0:
            terms, of_family = near_pooled_curve(terms, of_family, scales.unexplained)
        if specification.bound_formula.structure.parts:
            fixed = fixed_of_several(specification, scales.predictors, priors)
        else:
            fixed = _fixed(specification, scales.fixed, spread, centre, priors, directions, thresholds)
        variance = VarianceParameters(terms, of_family, held_values(priors, fixed.names))
        parameters = Parameters(family, fixed, variance, specification.predictors)
        _check_names(parameters)
        _check_held(parameters.variance)
        return parameters


def parameter_maker(
    specification: Specification, scales: Scales, family: Family, earlier: Parameters | None = None
) -> MakeParameters:
    """A function from a choice of priors, and any widening of the defaults, to the parameters.

    The `earlier` parameters of the same design have its precisions among levels, which a loaded fit has nowhere else.
    """
    family = family.in_units(scales.units)
    _check_offset(family, scales)
    if earlier is None:
        among = tuple(_among(specification, grouping) for grouping in specification.groupings)
    else:
        among = tuple(term.among for term in earlier.variance.terms)
    return MakeParameters(specification, scales, family, among)


def _among(specification: Specification, grouping: GroupingSpecification) -> LevelPrecision | None:
    if isinstance(grouping, MapSpecification):
        return Areas.of(len(grouping.levels), specification.bound_formula.graphs[grouping.matrix_name].pairs)
    if isinstance(grouping, MembershipSpecification):
        return Memberships(len(grouping.levels), grouping.mixtures)
    if isinstance(grouping, FieldSpecification):
        return Field.of(grouping.sites, grouping.smoothness, grouping.neighbours)
    if isinstance(grouping, RelatedSpecification):
        matrix = specification.bound_formula.matrices[grouping.bars[0].matrix]
        return KnownPrecision.of(matrix, grouping.counts, grouping.matrix_name)
    return Series.of(grouping.sites) if isinstance(grouping, SeriesSpecification) else None


def _thresholds(specification: Specification, scales: Scales, family: Family, priors: Priors) -> Thresholds | None:
    if (levels := specification.encoding.levels) is None or not family.support.is_ordered:
        return None
    shares = np.cumsum(scales.categories)[:-1] / scales.categories.sum()
    return Thresholds(tuple(texts(levels)), scores_of(levels), family.link.forward(shares)).with_priors(priors)


def _with_priors(own: Parameter | ParameterBlock, priors: Priors) -> Parameter | ParameterBlock:
    if isinstance(own, ParameterBlock):
        return own.with_priors(priors)
    if isinstance(own.transform, Between):
        shares = named_prior(priors, own.name, Beta)
        return own if shares is None else own.transform.parameter(own.name, shares)
    prior = named_prior(priors, own.name, Positive)  # type: ignore[type-abstract]
    return own if prior is None else replace(own, prior=prior, prior_on_power=True)


def _check_held(variance: VarianceParameters) -> None:
    """Only a parameter that has an element of θ to itself can be held, and only inside its range."""
    entangled: set[str] = set()
    for block in variance.blocks:
        shared = [one.name for one in block.parameters if not one.has_own_prior]
        entangled.update(shared if len(shared) > 1 else ())
    for parameter in (one for one in variance.declared if one.name in variance.held):
        name, value = parameter.name, variance.held[parameter.name]
        if name in entangled:
            raise VbglmmError(f"{name!r} cannot be Fixed, as it shares its prior with other parameters.")
        with np.errstate(all="ignore"):
            is_inside = (value > 0.0 or parameter.power == 1.0) and np.isfinite(parameter.unconstrain(value))
        if not is_inside:
            advice = " For an SD of 0, leave its effect out of the formula." * name.startswith("sd(")
            raise VbglmmError(f"{name!r} cannot be Fixed at {value:g}, which is not inside its range.{advice}")


def _check_offset(family: Family, scales: Scales) -> None:
    """Warn of an offset that looks like an exposure whose log was forgotten."""
    has_units = family.is_location or family.link.needs_positive
    if not has_units and scales.offset.squares[0] > _WIDEST_OFFSET**2 * scales.offset.count:
        warn(
            f"The offset has an SD of {scales.offset.sd[0]:.3g}, huge on the scale of the {family.link.name} link. "
            "If it is an exposure, take its log, as in offset(log(t))."
        )


def _fixed(
    specification: Specification,
    moments: Moments,
    spread: float,
    centre: float,
    priors: Priors,
    widening: Floats | None,
    thresholds: Thresholds | None,
) -> FixedEffects:
    names = tuple(specification.fixed_names)
    columns = WorkingColumns.of(moments, specification.intercept)
    named = coefficient_priors(priors, names)
    level = LEVEL_SCALE * spread if thresholds is None else thresholds.intercept_prior.sd
    if thresholds is not None and thresholds.named:
        named[0] = thresholds.intercept_prior
    if priors.is_by_column:
        return by_column_prior(names, columns, moments, spread, centre, named, priors.tau, level)
    return invariant_prior(names, columns, moments, spread, centre, named, widening, level)


def _term(
    factor: int,
    grouping: GroupingSpecification,
    among: LevelPrecision | None,
    scales: Scales,
    spread: float,
    priors: Priors,
) -> RandomTerm:
    within: list[Covariance] = []
    group, names, moments = grouping.name, grouping.columns, scales.factors[factor]
    typical_sd = 1.0 if among is None else among.variance**0.5
    for (first, stop), bar in zip(pairwise(accumulate(grouping.blocks, initial=0)), grouping.block_bars, strict=True):
        own = (part[..., first:stop] for part in (moments.mean, moments.sd, moments.rms, moments.coordinates))
        mean, sd, rms, coordinates = own
        has_intercept = bool(mean[0] == 1.0 and moments.squares[first] == 0.0)
        columns = BlockColumns(factor, group, first, names[first:stop], mean, sd, rms, coordinates, has_intercept)
        if scales.predictors:
            columns = block_of_several(columns, grouping.predictors[first:stop], scales.predictors)
            spread = scales.predictors[grouping.predictors[first]].spread
        if bar.kind == "cs":
            if stop - first == 1:
                raise FormulaError(f"{bar.text} has one effect, and a correlation needs two. Leave out cs().")
            columns = columns._replace(term=prefixed(bar.predictor, f"cs({bar.effects}|{group})"))
        structure = Compound if bar.kind == "cs" else Isotropic if bar.stands_alone else Unstructured
        within.append(structure.build(columns, spread / typical_sd, priors))
    return RandomTerm(group, tuple(within), among and among.with_priors(group, priors))


def _check_prior_names(priors: Priors, names: tuple[str, ...], classes: list[str]) -> None:
    for name in priors.overrides:
        if name not in names and name not in classes:
            raise VbglmmError(
                f"There is a prior for {name!r}, but the model has no such parameter."
                f"{suggestion(name, [*names, *classes])} Its parameters are: {', '.join(names[:40])}. Their classes "
                f"are: {', '.join(classes) or 'none'}."
            )


def _check_names(parameters: Parameters) -> None:
    for name in set(parameters.fixed.names) & set(parameters.variance.names):
        raise VbglmmError(
            f"The fixed effect {name!r} has the name of one of the model's variance parameters. Rename the column, or "
            f"write I({name})."
        )
