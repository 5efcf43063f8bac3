"""A family whose η is a curve in several predictors, as under `nonlinear=`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.errors import PoleWarning, warn
from vbglmm.families.base import Auxiliary, Family, Response, Values
from vbglmm.families.curves.program import Curve
from vbglmm.families.wrappers.base import ByRow
from vbglmm.priors.block import ParameterBlock
from vbglmm.priors.parameter import Parameter

if TYPE_CHECKING:  # it imports Numba
    from vbglmm.families.coupled import CoupledLikelihood

NONLINEAR = "nonlinear"  # the argument of `fit`, and among a response's `columns` the curve's inputs, (n, m)


@dataclass(frozen=True)
class Nonlinear(ByRow):
    """The outermost wrapper. Once `combine` has given η, it is its inner family."""

    suits_paper_methods = False

    curve: Curve

    @property
    def arguments(self) -> tuple[str, ...]:
        return *self.inner.arguments, NONLINEAR

    @property
    def predictor_names(self) -> tuple[str, ...]:
        return self.curve.parameters

    def bound_to(self, owned: Iterable[Parameter | ParameterBlock]) -> Self:
        return replace(self, inner=self.inner.bound_to(owned))

    def combine(
        self, predictors: Mapping[str, Floats], columns: Mapping[str, Floats]
    ) -> tuple[Floats, Mapping[str, Floats]]:
        parameters = [predictors[name] for name in self.curve.parameters]
        eta = self.curve.values(parameters, list(columns[NONLINEAR].T[:, :, None]))
        if not np.isfinite(eta).all():
            warn(
                "The curve is infinite or not defined at some draws of its parameters, so results that rest on those "
                "are NaN. Keep a parameter in its range by its prior, or by writing it as in exp(log_rate).",
                PoleWarning,
            )
        others = {name: own for name, own in predictors.items() if name not in self.curve.parameters}
        return self.inner.combine({**others, "": np.asarray(eta)}, columns)

    def at_rows(self, auxiliary: Auxiliary, columns: Mapping[str, Floats]) -> tuple[Family, Auxiliary]:
        return self.inner.at_rows(auxiliary, columns)

    def coupled(self, response: Response) -> "CoupledLikelihood":
        inner = self.inner.coupled(response).moved(len(self.curve.parameters))
        places = {name: place for name, place in inner.places.items() if name}
        places |= {name: place for place, name in enumerate(self.curve.parameters)}
        return replace(inner, places=places, curve=self.curve, inputs=response.columns[NONLINEAR])

    def residuals(self, response: Response, mean: Floats, auxiliary: Auxiliary, kind: str) -> Floats:
        return self.inner.residuals(response, mean, auxiliary, kind)

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        return self.inner.latent_variance(response, auxiliary)
