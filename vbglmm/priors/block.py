"""Several of a family's elements of θ that share a transform and a prior."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.differences import differentiate
from vbglmm.priors.choice import Priors
from vbglmm.priors.parameter import Parameter

BLOCKS: dict[str, type["ParameterBlock"]] = {}


@dataclass(frozen=True, eq=False)
class ParameterBlock(ABC):
    """Its `theta` is a batch of its own part of θ, (N, k). A subclass that sets `kind` can be saved.

    The fields are what is saved: numbers, strings, arrays, distributions, `Parameter`s, and tuples of those.
    """

    kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            BLOCKS[cls.kind] = cls

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """Its elements of θ, each under the name of one of `natural`. An element's own prior adds to `log_prior`."""

    @abstractmethod
    def with_priors(self, priors: Priors) -> Self:
        """With any priors that the user has named."""

    @abstractmethod
    def natural(self, theta: Floats) -> Floats:
        """The parameters as users see them and as the family takes them, (N, k).

        The sampler records it on object arrays, so keep to arithmetic, exp and log.
        """

    @abstractmethod
    def log_prior(self, theta: Floats) -> Floats:
        """The density, with its Jacobian, of the elements with no prior of their own, (N,). It is recorded too."""

    @abstractmethod
    def draw_prior(self, count: int, generator: np.random.Generator) -> Floats:
        """Draws of all its elements from their prior, (count, k)."""

    @abstractmethod
    def from_natural(self, natural: Floats) -> Floats:
        """The inverse of `natural`."""

    @abstractmethod
    def prior_probabilities(self, natural: Floats) -> Floats:
        """Each parameter's prior distribution function, (N, k). It only looks for conflicts, and may be rough."""

    @abstractmethod
    def describe_priors(self) -> dict[str, str]:
        """Each prior in words, by parameter name."""

    def pull_back(self, theta: Floats, gradient: Floats) -> Floats:
        """The gradient at one θ, (k,), from the family's, which is in the `natural` values."""
        return np.asarray(differentiate(self.natural, theta[None])[0] @ gradient)


def elements_of(owned: Iterable[Parameter | ParameterBlock]) -> tuple[Parameter, ...]:
    """A family's elements of θ, one by one."""
    return tuple(one for each in owned for one in (each.parameters if isinstance(each, ParameterBlock) else (each,)))


def with_places(owned: Iterable[Parameter | ParameterBlock]) -> Iterator[tuple[int, Parameter | ParameterBlock]]:
    """Each of a family's parameters and blocks, after the place of its first element in the family's part of θ."""
    place = 0
    for each in owned:
        yield place, each
        place += len(elements_of([each]))
