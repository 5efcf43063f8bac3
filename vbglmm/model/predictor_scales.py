"""What sets the default priors of each of several predictors: its spread s, its centre c, and its columns' moments."""

from dataclasses import replace

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.families.support import COUNTS
from vbglmm.families.wrappers.modelled import DISPERSION, modelled
from vbglmm.families.wrappers.nonlinear import NONLINEAR, Nonlinear
from vbglmm.families.wrappers.several import Several
from vbglmm.formula import OFFSETS, Design, part_design, part_factors
from vbglmm.model.curve_covariates import CurveRows, fit_covariates
from vbglmm.model.curve_scales import LEAST_LEFT, CurveScales, scale_curve
from vbglmm.model.scales import PredictorScales, Scales, response_scale

_LOG_SCALE_SPREAD = 0.4  # which gives an SD in `dispersion=` the prior HalfT(3, 1)
_CURVE_ROWS, _MOST_CURVE_COLUMNS = 5000, 200  # for the fit with covariates, which then takes under a second


def scales_of(design: Design, *, fits_curve: bool = True) -> Scales:
    """`Scales.of`, with those of each predictor if there are several. A curve's are all 1, unless it `fits_curve`."""
    scales = Scales.of(design)
    predictors, family = design.specification.predictors, design.specification.bound_formula.family
    if predictors is None:
        return scales
    if isinstance(family, Several):
        return replace(scales, predictors={name: _of_response(design, name) for name in family.names})

    family = family.in_units(scales.units)
    spreads, centres = np.ones(len(predictors.names)), np.zeros(len(predictors.names))
    starts: dict[int, Floats] = {}
    own = slice(len(family.predictor_names))
    if COUNTS in design.columns:
        totals = design.response.weight * np.ones(len(design.response.y)) @ design.columns[COUNTS]
        centres[own] = np.log(totals[1:] / totals[0])
    elif isinstance(family, Nonlinear) and fits_curve:
        curve, coefficients = _of_curve(design, family, response_scale(family, scales)[0])
        spreads[own], centres[own] = curve.spreads, curve.centres
        scales = replace(scales, other_peaks=tuple(curve.other_peaks), unexplained=curve.unexplained)
        starts = dict(enumerate(coefficients or ()))
    elif not isinstance(family, Nonlinear):
        spreads[0], centres[0] = response_scale(family, scales)
    if DISPERSION in family.arguments and (name := modelled(family).prefix(DISPERSION)) in predictors.names:
        spreads[predictors.names.index(name)] = _LOG_SCALE_SPREAD

    by_name = {}
    for number, name in enumerate(predictors.names):
        moments = scales.fixed.take(predictors.fixed == number), dict(enumerate(scales.factors))
        by_name[name] = PredictorScales(float(spreads[number]), float(centres[number]), *moments, starts.get(number))
    return replace(scales, predictors=by_name)


def _of_response(whole: Design, name: str) -> PredictorScales:
    """Those that the response would have alone."""
    design = part_design(whole, name)
    scales = Scales.of(design)
    factors = dict(zip(part_factors(whole.specification, name), scales.factors, strict=True))
    return PredictorScales(*response_scale(design.specification.bound_formula.family, scales), scales.fixed, factors)


def _of_curve(design: Design, family: Nonlinear, spread: float) -> tuple[CurveScales, list[Floats] | None]:
    """Those of its parameters, less their offsets. If they have covariates, also a start for their coefficients."""
    response, predictors = design.response, design.specification.predictors
    assert predictors is not None
    targets = family.predictor(family.starting_mean(response))
    start = design.specification.bound_formula.start
    scaled = scale_curve(family.curve, design.columns[NONLINEAR], targets, response.weights, start, spread)
    count = len(family.curve.parameters)
    offsets = design.columns.get(OFFSETS, np.zeros((len(targets), count)))
    plain = scaled._replace(centres=scaled.centres - offsets.mean(axis=0))
    if all(name.endswith("(Intercept)") for name in design.specification.fixed_names):
        return plain, None
    if design.X.shape[1] > _MOST_CURVE_COLUMNS:
        return plain, None

    some = np.random.default_rng(0).permutation(len(targets))[:_CURVE_ROWS]
    X, weights = design.X[some].toarray(), np.broadcast_to(response.weight, len(targets))[some]
    columns = [X[:, predictors.fixed == number] for number in range(count)]
    rows = CurveRows(family.curve, design.columns[NONLINEAR][some], targets[some], weights, columns, offsets[some].T)
    if (fitted := fit_covariates(rows, scaled)) is None:
        return plain, None
    values, residual_sd = fitted
    linear = values - rows.offsets
    widened = scaled._replace(
        centres=linear.mean(axis=1),
        spreads=np.maximum(scaled.spreads, linear.std(axis=1)),
        unexplained=float(np.clip(residual_sd / spread, LEAST_LEFT, scaled.unexplained)),
    )
    return widened, rows.coefficients(values)
