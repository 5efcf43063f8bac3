"""The variance parameters θ: their unconstrained scale, their prior, and their names.

θ holds the parameters of each random term's covariance blocks in turn, then the family's auxiliary parameters. Every
function here takes a batch of θ, of shape (N, d).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vbglmm._util.arrays import Booleans, Floats
from vbglmm.covariance import Covariance
from vbglmm.priors.parameter import IndependentPrior, Logarithm, Parameter


@dataclass(frozen=True)
class RandomTerm:
    """The prior of one grouping factor's effects, which has the precision K ⊗ Q.

    Q, within a level, is block diagonal, with the inverse of each of `within`. K, among the levels, is the identity.
    A term with another K, such as a series or a pedigree, will hold it here, and cannot lead.
    """

    name: str
    within: tuple[Covariance, ...]

    @property
    def width(self) -> int:
        """The number of effects a level."""
        return self.within[-1].span.stop

    @property
    def can_lead(self) -> bool:
        """Whether its levels are independent given the other unknowns, so that a sweep can take them one at a time."""
        return True


@dataclass(frozen=True)
class VarianceParameters:
    """All of θ. `terms`, and any list by factor, follow the formula's order of grouping factors."""

    terms: tuple[RandomTerm, ...]
    auxiliary: tuple[Parameter, ...]

    @cached_property
    def blocks(self) -> tuple[Covariance, ...]:
        return tuple(block for term in self.terms for block in term.within)

    @cached_property
    def elements(self) -> tuple[Parameter, ...]:
        return (*(parameter for block in self.blocks for parameter in block.parameters), *self.auxiliary)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.elements)

    @cached_property
    def auxiliary_span(self) -> slice:
        """The family's part of θ."""
        return slice(len(self.names) - len(self.auxiliary), len(self.names))

    @cached_property
    def parts(self) -> list[tuple[Covariance, slice]]:
        """Each block with its part of θ."""
        ends = np.cumsum([len(block.names) for block in self.blocks]).tolist()
        return [(block, slice(end - len(block.names), end)) for block, end in zip(self.blocks, ends, strict=True)]

    @cached_property
    def sd_places(self) -> list[list[int]]:
        """By factor, the element of θ that is each column's SD."""
        places: list[list[int]] = [[] for _ in self.terms]
        for block, part in self.parts:
            places[block.factor] += [part.start + place for place in block.sd_places]
        return places

    @cached_property
    def is_logarithm(self) -> Booleans:
        """Which elements of θ are logs of an SD or of a dispersion."""
        return np.array([parameter.transform == Logarithm() for parameter in self.elements], dtype=bool)

    def typical(self) -> Floats:
        """A θ of the right order of magnitude, (d,), at which the working effects are uncorrelated."""
        return np.concatenate([*(block.start for block in self.blocks), [one.start for one in self.auxiliary]])

    def second_start(self, mode: Floats) -> Floats:
        """Where to search for a second peak, (d,)."""
        other = mode.copy()
        for block, part in self.parts:
            other[part] = block.second_start(mode[part])
        return other

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """The box outside which floating point cannot tell a covariance from a singular or an infinite one."""
        ends = [one.transform.limits(start) for one, start in zip(self.elements, self.typical(), strict=True)]
        lower, upper = np.reshape(ends, (-1, 2)).T
        return lower, upper

    def _by_factor(self, matrices: list[Floats], batch: tuple[int, ...]) -> list[Floats]:
        if len(matrices) == len(self.terms):
            return matrices
        joined = [np.zeros((*batch, term.width, term.width), matrices[0].dtype) for term in self.terms]
        for block, matrix in zip(self.blocks, matrices, strict=True):
            joined[block.factor][..., block.span, block.span] = matrix
        return joined

    @cached_property
    def to_user(self) -> list[Floats]:
        """By factor, the (u, u) matrix from working effects to the user's."""
        return self._by_factor([block.to_user for block in self.blocks], ())

    def roots(self, theta: Floats) -> list[Floats]:
        """By factor, the lower triangular root of the working covariance, (N, u, u)."""
        return self._by_factor([block.root(theta[:, part]) for block, part in self.parts], (len(theta),))

    def user_roots(self, theta: Floats) -> list[Floats]:
        """By factor, R of shape (N, u, u) such that R Rᵀ is the covariance of the user's effects."""
        return self._by_factor([block.user_root(theta[:, part]) for block, part in self.parts], (len(theta),))

    def auxiliary_values(self, theta: Floats) -> Floats:
        """The family's k parameters as its methods take them, (k, N)."""
        values = [one.natural(column) for one, column in zip(self.auxiliary, theta.T[self.auxiliary_span], strict=True)]
        return np.array(values).reshape(len(values), len(theta))

    def natural(self, theta: Floats) -> Floats:
        """The parameters as users see them, (N, d), in the order of `names`."""
        return np.hstack(
            [*(block.natural(theta[:, part]) for block, part in self.parts), self.auxiliary_values(theta).T]
        )

    @cached_property
    def _priors(self) -> tuple[IndependentPrior, list[tuple[Covariance, slice]]]:
        joint = [(block, part) for block, part in self.parts if any(one.prior is None for one in block.parameters)]
        return IndependentPrior(self.elements), joint

    def log_prior(self, theta: Floats) -> Floats:
        """The normalised prior density of θ, (N,)."""
        independent, joint = self._priors
        total = independent.log_density(theta)
        for block, part in joint:
            total += block.joint_log_prior(theta[:, part])
        return total

    def prior_probabilities(self, natural: Floats) -> Floats:
        """Each parameter's prior distribution function, at values (N, d) like those of `natural`."""
        blocks = (block.prior_probabilities(natural[:, part]) for block, part in self.parts)
        own = map(Parameter.prior_probability, self.auxiliary, natural.T[self.auxiliary_span])
        return np.column_stack([natural[:, :0], *blocks, *own])

    def describe_priors(self) -> dict[str, str]:
        """Each prior in words, by parameter name."""
        words = {name: text for block in self.blocks for name, text in block.describe_priors().items()}
        return words | {parameter.name: parameter.describe_prior() for parameter in self.auxiliary}
