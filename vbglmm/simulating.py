"""`simulate`, which draws responses from chosen values of the parameters, before there are any data."""

import re
from collections.abc import Mapping
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm._util.checks import check_count
from vbglmm.errors import FormulaError, VbglmmError, suggestion
from vbglmm.families import Family, get_family
from vbglmm.families.support import Unordered
from vbglmm.formula import Design, Table, build_design, respell, sides, trials_of
from vbglmm.model import Parameters
from vbglmm.model.build import build_parameters, parameter_maker
from vbglmm.model.predictor_scales import scales_of
from vbglmm.posterior.independent import PRIOR, from_draws
from vbglmm.posterior.prior import draw_effects
from vbglmm.priors import Priors
from vbglmm.results.intervals import make_generator
from vbglmm.results.predict import simulation

_RESPONSE = "(response)"  # a column that stands in for the response, so that the design can be read as for a fit
_THRESHOLD = re.compile(r"threshold\((.*)\|(.*)\)")
_NEXT_TO_ZERO = 1e-100  # stands for an SD of 0, which has no log


def simulate(
    formula: str,
    design: Any,
    family: str = "gaussian",
    *,
    parameters: Mapping[str, float] | None = None,
    n: int = 1,
    seed: int = 0,
    link: str | None = None,
    weights: Any = None,
    offset: Any = None,
    se: Any = None,
    zero: str | None = None,
    hurdle: str | None = None,
    dispersion: str | None = None,
    residual: str | None = None,
    nonlinear: Mapping[str, str] | None = None,
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Simulate `n` responses of a planned study, each with new random effects, as columns `sim_1`, `sim_2` and so on.

    Args:
        formula: As for `fit`. The response is not read, and may be left out, as in "~ arm + (1 | site)". Give a
            binomial's trials as in "cbind(y, trials - y) ~ ...".
        design: A table with the columns that the formula's right side reads.
        family: As for `fit`.
        parameters: The value of every parameter, under its name in `fixef()` or `varcorr()`. An error lists any that
            are missing. The names of an ordinal response's thresholds give its levels, as in "threshold(1|2)".
        n: The number of responses.
        seed: Fixes them.
        link: As for `fit`, and so are the rest.
        weights: Trials, or the precisions of a Gaussian response.
        offset: Added to the linear predictor.
        se: Known standard errors.
        zero: The formula for extra zeros.
        hurdle: The formula for all zeros.
        dispersion: The formula for the family's scale.
        residual: The correlation of the errors.
        nonlinear: The formula for each parameter of a curve.
        context: Functions, constants and matrices that the formula uses.

    Returns:
        The responses as `Fit.simulate` gives them and `Fit.refit` takes them, on the design's index.
    """
    distribution = get_family(family, link)
    count = check_count("n", n)
    values = _checked_values(parameters)
    formula, context = _with_stand_in(formula, design, distribution, values, context)
    arguments = {"se": se, "zero": zero, "hurdle": hurdle, "dispersion": dispersion, "residual": residual}
    rows = build_design(
        formula,
        design,
        family=distribution,
        weights=weights,
        offset=offset,
        nonlinear=nonlinear,
        context=context,
        **arguments,
    )
    model = _without_data(rows)
    beta, theta = _read_values(model, values)
    return _draw(rows, model, beta, theta, count, make_generator(seed))


def _without_data(rows: Design) -> Parameters:
    """The parameters. Their priors play no part, so no pooled curve is fitted to the stand-in response."""
    specification = rows.specification
    family = specification.bound_formula.family
    if not specification.bound_formula.structure.parts:
        return build_parameters(rows, family, Priors.by_column())
    return parameter_maker(specification, scales_of(rows, fits_curve=False), family)(Priors(), None)


def _checked_values(parameters: Any) -> dict[str, float]:
    if parameters is not None and not isinstance(parameters, Mapping | pd.Series):
        raise VbglmmError('parameters must be a dict of values by name, as in {"Intercept": 10, "sigma": 2}.')
    values = {} if parameters is None else dict(parameters)
    for name, value in values.items():
        if not (isinstance(name, str) and isinstance(value, Real) and np.isfinite(float(value))):
            raise VbglmmError(f"The value of {name!r} must be one finite number, not {value!r}.")
    return values


def _with_stand_in(
    formula: str, data: Any, family: Family, values: Mapping[str, float], context: Any
) -> tuple[str, dict[str, Any]]:
    """The formula with a response that suits the family, and the context that holds it."""
    if isinstance(formula, str) and formula.lstrip().startswith("~"):
        formula = f"`{_RESPONSE}` {formula}"
    response, right = sides(formula)
    if any(node.kind == "dot" for node in right.walk()):
        raise FormulaError("simulate() cannot tell which columns a . stands for, with no response. Name them.")
    if response.calls("mvbind") or isinstance(family.support, Unordered):
        raise VbglmmError(
            "vbglmm.simulate() cannot take categories or several responses. Fit the model to any such data, and use "
            "that fit's simulate(), or its prior().simulate()."
        )
    if response.calls("Surv"):
        raise FormulaError(
            "simulate() gives times that are not censored. Leave out Surv(), and censor them as the study would."
        )
    if context is not None and not isinstance(context, Mapping):
        raise VbglmmError(f"context must be a dict of functions and constants by name, not a {type(context).__name__}.")
    turns = np.arange(len(Table(data).select((), {})))
    left = f"`{_RESPONSE}`"
    stand_in: Any
    if family.support.is_ordered:
        levels = _levels(values)
        stand_in = np.array(levels)[turns % len(levels)]
        left = f"ordered({left}, levels = c({', '.join(map(repr, levels))}))"
    elif family.support.has_trials:
        stand_in = turns % 2
        if response.calls("cbind") and len(response.children) == 2:
            trials = " + ".join(f"({node.text})" for node in trials_of(response))
            left = f"cbind(pmin({left}, {trials}), {trials} - pmin({left}, {trials}))"
    else:  # every family takes these, if they are whole for counts
        stand_in = 1.0 + turns % 3 if family.support.is_discrete else (1.0 + turns % 3) / 4
    return f"{left} ~ {right.text}", {**(context or {}), _RESPONSE: stand_in}


def _levels(values: Mapping[str, float]) -> list[Any]:
    """The levels of an ordinal response, in the order of the thresholds between them. Whole numbers stay numbers."""
    pairs = [(found[1], found[2]) for name in values if (found := _THRESHOLD.fullmatch(name))]
    above = dict(pairs)
    levels = [low for low in above if low not in above.values()]
    while len(levels) <= len(pairs) and levels and levels[-1] in above:
        levels.append(above[levels[-1]])
    if not pairs or len(levels) != len(pairs) + 1 or set(pairs) != set(pairwise(levels)):
        raise VbglmmError(
            "An ordinal response needs a threshold between each level and the next, as in "
            '{"threshold(1|2)": -1, "threshold(2|3)": 1}.'
        )
    return list(map(int, levels)) if all(re.fullmatch(r"0|-?[1-9]\d*", level) for level in levels) else levels


def _read_values(model: Parameters, given: Mapping[str, float]) -> tuple[Floats, Floats]:
    """β, (p,), and θ, (d,), from the parameters as users see them."""
    names = [model.names[place] for place in model.order]
    values = {respell(name, names): float(value) for name, value in given.items()}
    for name in values:
        if name not in names:
            raise VbglmmError(
                f"The model has no parameter {name!r}.{suggestion(name, names)} It has: {', '.join(names)}."
            )
    if missing := [name for name in names if name not in values]:
        raise VbglmmError(f"parameters needs a value for each of: {', '.join(missing)}.")

    # What users see is linear in β and θ's natural values, and differs from them only for thresholds.
    fixed_count = len(model.fixed.names)
    to_reported = model.report_matrix()
    beta, natural = np.split(np.linalg.solve(to_reported.T, [values[name] for name in model.names]), [fixed_count])
    is_sd = np.array([name.startswith("sd(") for name in model.variance.names], dtype=bool)
    natural[is_sd & (natural == 0.0)] = _NEXT_TO_ZERO
    is_negative = is_sd & (natural < 0.0)
    theta = model.variance.from_natural(np.where(is_negative, 1.0, natural))
    if (is_outside := is_negative | ~np.isfinite(theta)).any():
        wrong = [name for name, own in zip(model.names[fixed_count:], is_outside, strict=True) if own]
        raise VbglmmError(
            f"The model cannot have these values of {', '.join(wrong)}. An SD may not be negative, a scale must be "
            "positive, correlations must make a positive definite matrix, and thresholds must rise."
        )
    return beta, theta


def _draw(
    rows: Design, model: Parameters, beta: Floats, theta: Floats, count: int, generator: np.random.Generator
) -> pd.DataFrame:
    """The responses, from a posterior that has these values in every draw, and new effects in each."""
    thetas = np.tile(theta, (count, 1))
    effects = draw_effects(model.variance, [own.size for own in rows.groupings], thetas, generator)
    posterior = from_draws(model, np.tile(beta, (count, 1)), thetas, effects, {"method": PRIOR, "solver": "none"})
    return simulation.as_frame(rows, simulation.simulate(posterior, rows, "conditional", count, generator))
