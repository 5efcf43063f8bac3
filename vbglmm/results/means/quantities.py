"""What a marginal mean averages in each row."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError
from vbglmm.families.wrappers.nonlinear import NONLINEAR
from vbglmm.formula import scores_of
from vbglmm.model import Parameters
from vbglmm.priors.coefficients import Coefficients
from vbglmm.results.means.integration import Quantity
from vbglmm.results.predict.by_row import PARAMETER_KINDS, RowParameters, depends_on_effects
from vbglmm.results.predict.distributions import average_mean
from vbglmm.results.predict.errors import depends_on_sigma
from vbglmm.results.predict.retransformation import Retransformation

KINDS = ("mean", "score", *PARAMETER_KINDS)


@dataclass(frozen=True)
class Measure:
    """One of the `KINDS`: on the link's scale if `back` is None, and otherwise on the response's, taken through `back`.

    An ordinal response has `levels`. Its "mean" is a probability for each of those, and they are differences between
    the chances of being below each threshold. Its η has no origin of its own, so as in emmeans it is measured from the
    mean of the thresholds.
    """

    parameters: Parameters
    kind: str
    back: Retransformation | None
    levels: pd.Index | None

    def __post_init__(self) -> None:
        if self.kind == "score" and (not self.parameters.family.support.is_ordered or self.back is None):
            raise VbglmmError('kind="score" needs an ordinal response, and has no scale="link".')
        if self.kind in PARAMETER_KINDS and self.back is None and self.coefficients is None:
            raise VbglmmError('kind="dispersion" has scale="link" only in a model that was fitted with dispersion=.')

    @property
    def uses_predictor(self) -> bool:
        """Whether it depends on the random effects."""
        return depends_on_effects(self.parameters, self.kind)

    @property
    def coefficients(self) -> tuple[Coefficients, slice] | None:
        """The coefficients of the formula of "zero" or "dispersion", with their part of θ, if there are any."""
        for block, part in self.parameters.variance.family_blocks:
            if isinstance(block, Coefficients) and block.argument.replace("hurdle", "zero") == self.kind:
                return block, part
        return None

    @property
    def is_curved(self) -> bool:
        """Whether it undoes a transformation that is not affine."""
        return self.uses_predictor and self.back is not None and self.back.affine is None

    @property
    def is_linear(self) -> bool:
        """Whether it is linear in the coefficients."""
        if NONLINEAR in self.parameters.family.arguments and self.uses_predictor:
            return False
        if self.kind in PARAMETER_KINDS:
            return self.back is None and not self.uses_predictor
        is_identity = self.parameters.family.link.is_linear and not self.is_curved
        return self.back is None or is_identity

    @property
    def depends_on_scale(self) -> bool:
        """Whether it needs each row's own `sigma`."""
        is_mean = self.kind == "mean" and self.back is not None
        return self.kind == "dispersion" or (is_mean and depends_on_sigma(self.parameters, self.back))

    @property
    def may_explode(self) -> bool:
        """Whether it grows like exp(variance / 2), whose posterior may have no usable mean."""
        is_exponential = self.kind == "dispersion" or (
            self.kind == "mean" and self.parameters.family.link.is_logarithmic
        )
        return self.is_curved or (self.back is not None and is_exponential)

    @property
    def shown_levels(self) -> pd.Index | None:
        """The levels of the response, if a table has a row for each."""
        return self.levels if self.kind == "mean" and self.back is not None else None

    def quantities(self) -> list[Quantity]:
        """What is averaged, unless it `is_linear`. Unordered levels share their work, and thresholds do not."""
        if self.kind in PARAMETER_KINDS:
            return [Quantity(self._parameter)]
        if self.levels is None:
            return [Quantity(self._mean)]
        if not self.parameters.family.support.is_ordered:
            return [Quantity(_probabilities, len(self.levels))]
        if self.kind == "score":
            return [Quantity(self._score)]
        return [Quantity(partial(_chance_below, threshold)) for threshold in range(len(self.levels) - 1)]

    def from_averages(self, averages: Floats, total: float) -> Floats:
        """A table's rows, (rows, draws), from the averages of all the `quantities`' values, (values, cells, draws).

        The levels' probabilities add up to `total`: 1 for means, and 0 for slopes.
        """
        if self.shown_levels is None:
            return np.asarray(averages[0])
        is_cumulative = self.parameters.family.support.is_ordered
        by_level = np.diff(averages, axis=0, prepend=0.0, append=total) if is_cumulative else averages
        by_level = np.maximum(by_level, 1e-300) if total else by_level
        return by_level.transpose(1, 0, 2).reshape(-1, averages.shape[2])

    def _parameter(self, eta: Floats, variance: Floats, own: RowParameters) -> Floats:
        if self.back is not None:
            return own.parameter(self.kind)
        return np.asarray(own.values[-1] if self.kind == "zero" else np.log(own.values[0]))

    def _mean(self, eta: Floats, variance: Floats, own: RowParameters) -> Floats:
        if self.back is None:  # a curve's η
            return eta
        return self.back.mean(eta, variance) if self.is_curved else self.back(own.average_mean(eta, variance))

    def _score(self, eta: Floats, variance: Floats, own: RowParameters) -> Floats:
        assert self.levels is not None
        scores = scores_of(self.levels)
        below = (step * _chance_below(threshold, eta, variance, own) for threshold, step in enumerate(np.diff(scores)))
        return np.asarray(scores[-1] - sum(below))


def _chance_below(threshold: int, eta: Floats, variance: Floats, own: RowParameters) -> Floats:
    return average_mean(own.family, own.family.thresholds(own.values)[threshold] - eta, variance)


def _probabilities(eta: Floats, variance: Floats, own: RowParameters) -> Floats:
    """The probability of each of K unordered levels, (K, n, draws)."""
    return own.family.probabilities(eta, own.values)
