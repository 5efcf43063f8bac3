"""A family that is built on another."""

from dataclasses import dataclass

from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Family, Response, ResponseSummary, Values
from vbglmm.priors.block import ParameterBlock
from vbglmm.priors.parameter import Parameter

_TRAITS = ("name", "links", "support", "ratio_names", "is_location", "weights_are_precisions", "has_shifted_mean")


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
