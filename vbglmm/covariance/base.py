"""What a covariance structure must say. Its `theta` is a batch of its own part of θ, (N, k)."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.matrices import WIDE, invert_lower_batch
from vbglmm.priors.choice import Priors, named_prior
from vbglmm.priors.distributions import HalfT, Positive
from vbglmm.priors.parameter import Parameter

PRIOR_SCALE = 2.5  # of an SD's half-t, in units of the response's spread, as for a fixed slope
TYPICAL_SD = 0.7  # in the same units: about half of its variance


def sd_prior(priors: Priors, name: str, unit: float) -> Positive:
    """The prior that the user named, or the default for an SD at which an effect adds the response's spread."""
    return named_prior(priors, name, Positive) or HalfT(3, PRIOR_SCALE * unit)  # type: ignore[type-abstract]


class BlockColumns(NamedTuple):
    """The columns of a block, placed as in `Covariance`, with their moments over the rows.

    `coordinates` has them on an orthonormal basis, so that its cross-products are their mean products. `term` is
    the name of the formula's term, such as "cs(f|g)".
    """

    factor: int
    group: str
    first: int
    names: tuple[str, ...]
    mean: Floats
    sd: Floats
    rms: Floats
    coordinates: Floats
    has_intercept: bool
    term: str = ""


@dataclass(frozen=True)
class Covariance(ABC):
    """The covariance of one block of effects: the `columns`, from `first` on, of grouping factor number `factor`.

    Inference handles working effects, of about `typical_sd`, and user effect = to_user @ working effect. `kind` names
    the structure in a saved file. The defaults suit parameters that are reported, and have priors, one by one.
    """

    kind: ClassVar[str]
    factor: int
    group: str
    first: int
    columns: tuple[str, ...]
    to_user: Floats
    typical_sd: Floats

    @classmethod
    @abstractmethod
    def build(cls, columns: BlockColumns, spread: float, priors: Priors) -> Self:
        """With the default priors for a response of this `spread` on the link's scale, or those that `priors` name."""

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """Its elements of θ. Those with no prior of their own are covered by `joint_log_prior`."""

    @property
    @abstractmethod
    def sd_places(self) -> list[int]:
        """For each column, which of `parameters` is its SD."""

    @abstractmethod
    def root(self, theta: Floats) -> Floats:
        """The lower triangular root of the working covariance, (N, size, size).

        Inference takes its finite differences, and the sampler records it, like `joint_log_prior`, on object arrays.
        """

    @property
    def size(self) -> int:
        return len(self.columns)

    @property
    def span(self) -> slice:
        """Its columns among those of its factor."""
        return slice(self.first, self.first + self.size)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @cached_property
    def start(self) -> Floats:
        """Where the search begins, (k,)."""
        return np.array([parameter.start for parameter in self.parameters])

    def precision(self, theta: Floats) -> tuple[Floats, Floats]:
        """The inverse of the working covariance, (N, size, size), and its log determinant, (N,)."""
        root = self.root(theta)
        if self.size == 1:
            return 1.0 / root**2, -2.0 * np.log(root[:, 0, 0])
        if self.size >= WIDE:
            inverses = invert_lower_batch(root)
            return inverses.transpose(0, 2, 1) @ inverses, 2.0 * np.log(inverses.diagonal(0, 1, 2)).sum(axis=1)
        inverse = np.ascontiguousarray(invert_lower_batch(root).transpose(1, 2, 0))
        product = np.einsum("kin,kjn->ijn", inverse, inverse).transpose(2, 0, 1)
        return product, 2.0 * np.log(inverse.diagonal()).sum(axis=1)

    def user_root(self, theta: Floats) -> Floats:
        """R, (N, size, size), such that R Rᵀ is the user's covariance."""
        return self.to_user @ self.root(theta)

    def natural(self, theta: Floats) -> Floats:
        """The parameters as users see them, (N, k)."""
        return np.column_stack(list(map(Parameter.natural, self.parameters, theta.T)))

    def from_natural(self, natural: Floats) -> Floats:
        """The inverse of `natural`, for one set of values, (k,). A value outside its range gives NaN or an infinity."""
        return np.array(list(map(Parameter.unconstrain, self.parameters, natural)))

    def adopt(self, other: "Covariance", theta: Floats) -> Floats:
        """Its own `theta` for the covariances that `other`, the same block on other rows, has at these values."""
        return theta

    def draw_prior(self, count: int, generator: np.random.Generator) -> Floats:
        """Draws of `theta` from the prior, (count, k)."""
        return np.column_stack([parameter.draw_prior(count, generator) for parameter in self.parameters])

    def joint_log_prior(self, theta: Floats) -> Floats:
        """The prior density of its elements of θ that have no prior of their own, with the Jacobian, (N,)."""
        return np.zeros(len(theta))

    def prior_probabilities(self, natural: Floats) -> Floats:
        """Each parameter's prior distribution function, at values (N, k) like those of `natural`."""
        pairs = zip(self.parameters, natural.T, strict=True)
        return np.column_stack([parameter.prior_probability(values) for parameter, values in pairs])

    def describe_priors(self) -> dict[str, str]:
        return {parameter.name: parameter.describe_prior() for parameter in self.parameters}

    @property
    def has_priors_as_reported(self) -> bool:
        """Whether the priors are on the user's parameters, so that estimates can be held against them."""
        return True

    @property
    def has_distant_priors(self) -> bool:
        """Whether the priors hold at covariates far from the data, where they can press an SD to nothing unseen."""
        return False

    @property
    def may_have_peaks(self) -> bool:
        """Whether the posterior of θ may have a second peak, towards `second_start`."""
        return False

    def second_start(self, mode: Floats) -> Floats:
        """Where else to search from, (k,), given the first mode."""
        return mode

    def changes(self) -> list[Floats]:
        """How each parameter changes the working covariance, (size, size), where that is the identity.

        A structure tells least there, so parameters whose changes add up to nothing are at best barely identified.
        """
        places = np.array(self.sd_places)
        return [np.diag((places == place).astype(float)) for place in np.unique(places)]

    def coordinate_map(self, mode: Floats, regulariser: float) -> Callable[[Floats], Floats] | None:
        """A map from `theta` to k coordinates in which the bound is easy to interpolate, if it needs one of its own.

        They should be linear in a covariance below `regulariser` times the mode's, and logarithmic above.
        """
        return None

    def state(self) -> dict[str, Any]:
        """What is saved: numbers, strings, arrays, distributions, and tuples of those."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> Self:
        """The reverse of `state`, whose arrays come back as nested tuples."""
        arrays = {name: np.array(state[name], dtype=float) for name in ("to_user", "typical_sd")}
        return cls(**{**state, **arrays})
