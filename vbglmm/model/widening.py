"""How far the default priors are widened, where the data ask for that."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from vbglmm._util.arrays import Floats

FIXED = "fixed"  # stands for β among the arguments of `fit` that are formulas, such as "hurdle"


@dataclass(frozen=True)
class Stretch:
    """The outer product of `directions`, (p, k), is added to the prior covariance of one predictor's coefficients.

    Coefficients that are part of θ need more. A rough fit put them at `estimate`, (p,). The rows' `curvature` there,
    (p, p), is the Gram matrix of the predictor's columns, with each row weighted by its share of the information. All
    are in working coordinates.
    """

    directions: Floats
    estimate: Floats | None = None
    curvature: Floats | None = None


@dataclass(frozen=True)
class Widening:
    """A `Stretch` of some `predictors`, by argument or `FIXED`, and the `scales` of some SDs' half-ts, by name."""

    predictors: Mapping[str, Stretch] = field(default_factory=dict)
    scales: Mapping[str, float] = field(default_factory=dict)

    def __add__(self, further: "Widening") -> "Widening":
        predictors = dict(self.predictors)
        for argument, stretch in further.predictors.items():
            earlier = [predictors[argument].directions] if argument in predictors else []
            predictors[argument] = replace(stretch, directions=np.hstack([*earlier, stretch.directions]))
        return Widening(predictors, {**self.scales, **further.scales})
