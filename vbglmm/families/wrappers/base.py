"""A family that is built on another."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Family, Response, ResponseSummary, Units, Values
from vbglmm.priors.block import ParameterBlock
from vbglmm.priors.parameter import Parameter

if TYPE_CHECKING:  # it imports Numba
    from vbglmm.families.compiled import CompiledLikelihood

_TRAITS = (
    *("name", "links", "support", "ratio_names"),
    *("is_location", "weights_are_precisions", "has_shifted_mean", "needs_units"),
)


@dataclass(frozen=True)
class Wrapper(Family):
    """It goes by the name of its `inner` family, and is like that unless it says otherwise."""

    inner: Family

    def __post_init__(self) -> None:
        for trait in _TRAITS:
            object.__setattr__(self, trait, getattr(self.inner, trait))

    @property
    def plain(self) -> Family:
        return self.inner.plain

    @property
    def arguments(self) -> tuple[str, ...]:
        return self.inner.arguments

    @property
    def is_truncated(self) -> bool:
        return self.inner.is_truncated

    def in_units(self, units: Units) -> Self:
        return replace(self, inner=self.inner.in_units(units), units=units) if self.needs_units else self

    def measured(self, y: Floats) -> Floats:
        return self.inner.measured(y)

    def link_scale(self, summary: ResponseSummary) -> tuple[float, float]:
        return self.inner.link_scale(summary)

    def parameters(self, spread: float) -> tuple[Parameter | ParameterBlock, ...]:
        return self.inner.parameters(spread)

    def starting_mean(self, response: Response) -> Floats:
        return self.inner.starting_mean(response)

    def precision(self, auxiliary: Auxiliary) -> Values:
        return self.inner.precision(auxiliary)

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return self.inner.sharpness(auxiliary)


@dataclass(frozen=True)
class ByRow(Wrapper):
    """A wrapper that only gives its inner family parameters which differ by row, through `at_rows`."""

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        family, own = self.at_rows(auxiliary, response.columns)
        return family.log_likelihood(response, eta, own)

    def compiled(self, response: Response) -> "CompiledLikelihood":
        return self.inner.compiled(response)

    def residuals(self, response: Response, mean: Floats, auxiliary: Auxiliary, kind: str) -> Floats:
        """They are always divided by their scale, since it differs by row."""
        family, own = self.at_rows(auxiliary, response.columns)
        return family.residuals(response, mean, own, kind) / family.residual_scale(own)

    def _needs_rows(self, *arguments: Any, **keywords: Any) -> Any:
        raise NotImplementedError("These parameters differ by row. Ask the family that `at_rows` returns.")

    variance = distribution = sample = _needs_rows
