"""Which predictor each of a model's unknowns adds to, where it has several.

The matrices of all the predictors lie side by side, in X and in each factor's values. So one predictor is the usual
η = X β + Σ values · effects, with the other predictors' columns set to zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Floats, Integers
from vbglmm.families import Family
from vbglmm.families.wrappers.nonlinear import NONLINEAR
from vbglmm.formula.design.frame import Frame
from vbglmm.formula.design.groups import GroupingSpecification
from vbglmm.formula.design.layout import ColumnLayout
from vbglmm.formula.design.response import add_up
from vbglmm.formula.parse.terms import Structure

OFFSETS = "offsets"  # among a design's `columns`: one for each predictor that has fixed effects, (n, K)


@dataclass(frozen=True, eq=False)
class Predictors:
    """Their `names`, and the number of the one that owns each `fixed` effect, (p,), and each factor's `effects`, (u,).

    Those with fixed effects come first. The rest are the random parts of `zero=`, `hurdle=` and `dispersion=`, whose
    coefficients are in θ.
    """

    names: tuple[str, ...]
    fixed: Integers
    effects: tuple[Integers, ...]

    @classmethod
    def of(cls, family: Family, fixed: ColumnLayout, groupings: Sequence[GroupingSpecification]) -> "Predictors | None":
        """None if there is just the one η, as there is for one part of a model."""
        of_effects = [own.predictors for own in groupings if own.only is None]
        names = tuple(dict.fromkeys((*family.predictor_names, *(name for own in of_effects for name in own))))
        if names == ("",):
            return None
        of_fixed, *numbers = (np.array([*map(names.index, own)], np.intp) for own in (fixed.predictors, *of_effects))
        return cls(names, of_fixed, tuple(numbers))


def predictor_columns(frame: Frame, structure: Structure) -> dict[str, Floats]:
    """What several predictors need of each row beside their matrices: any offsets, and a curve's inputs."""
    columns = {}
    if any(own.offsets for _, own in structure.parts):
        columns[OFFSETS] = np.column_stack([add_up(frame, own.offsets) for _, own in structure.parts])
    if NONLINEAR in frame.bound_formula.family.arguments:
        inputs = [add_up(frame, [node]) for node in structure.inputs]
        columns[NONLINEAR] = np.column_stack(inputs) if inputs else np.empty((frame.count, 0))
    return columns
