"""Refuses data that a model fits so exactly, in all rows or in some, that floating point gives out."""

import math

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.errors import DataError
from vbglmm.families.wrappers.modelled import DISPERSION
from vbglmm.inference.objective import Objective
from vbglmm.model import Model
from vbglmm.model.variance import VarianceParameters

# Depths, in the log of a scale, below the one that is typical of the response.
_TINY = 8.0  # 3,000 times below
ROUNDING_DEPTH = 15.0  # three million times below. A search stalls in rounding error at about 16
PROBE_DEPTH = 2.0  # a further step down, which rounding should survive


class VanishingScaleError(DataError):
    """At the mode, `theta`, some rows have a scale under `dispersion=` that is too small to compute with."""

    theta: Floats


def check_scale(objective: Objective, variance: VarianceParameters, mode: Floats) -> None:
    """Refuse a scale that all rows share, if the posterior cannot be computed a little below its mode."""
    for place, scale in enumerate(variance.auxiliary, variance.auxiliary_span.start):
        if not variance.is_logarithm[place] or mode[place] > scale.start - _TINY:
            continue
        if not math.isfinite(objective.evaluate(mode - PROBE_DEPTH * np.eye(1, len(mode), place))[0].value):
            raise DataError(
                f"The model fits the response exactly, or to within rounding, so {scale.name} cannot be "
                "estimated. The usual causes are duplicated rows, and a response that is constant within each group. "
                "For the second, keep one row a group and drop its random effects. Weights that count a row more than "
                "once act as duplicates, if it has a random effect to itself."
            )


def check_row_scales(model: Model, mode: Floats) -> None:
    """Refuse scales under `dispersion=`, if that of any row has fallen into rounding error."""
    family, variance = model.parameters.family, model.parameters.variance
    if DISPERSION not in family.arguments:
        return
    at_start, at_mode = variance.auxiliary_values(np.array([variance.typical(), mode])).T
    row_family, by_row = family.at_rows(at_mode, model.response.columns)
    depths = 0.5 * np.log(row_family.precision(by_row) / family.precision(at_start))
    if np.max(depths) > ROUNDING_DEPTH:
        error = VanishingScaleError("The model fits some rows exactly, so dispersion= cannot estimate their scale.")
        error.theta = mode
        raise error
