"""The variance parameters θ: their unconstrained scale, their prior, and their names.

θ holds the parameters of each random term in turn, then the family's auxiliary parameters. A term has those of its
covariance blocks, and then those of its precision among levels. Every function here takes a batch of θ, (N, d).

A parameter that is held at a known value keeps its place in θ, so that θ has one layout. Nothing depends on that
element, and its prior is a narrow normal, which integrates to 1 and so changes neither the posterior nor the evidence.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from vbglmm._util.arrays import Booleans, Floats
from vbglmm._util.differences import differentiate
from vbglmm.covariance import Covariance, Isotropic, LevelPrecision
from vbglmm.priors import Fixed
from vbglmm.priors.block import ParameterBlock, elements_of
from vbglmm.priors.drift import Drift
from vbglmm.priors.parameter import Identity, IndependentPrior, Logarithm, Parameter

_HELD_SD = 0.01  # narrow enough to leave a well-determined θ on its quickest route
_JACOBIAN_VALUES = 1 << 18  # at once, to bound memory


@dataclass(frozen=True)
class RandomTerm:
    """The prior of one grouping factor's effects, which has the precision K ⊗ Q.

    Q, within a level, is block diagonal, with the inverse of each of `within`. K is the precision `among` the
    levels, as for a series or a pedigree, or else the identity.
    """

    name: str
    within: tuple[Covariance, ...]
    among: LevelPrecision | None = None

    @property
    def width(self) -> int:
        """The number of effects a level."""
        return self.within[-1].span.stop

    @property
    def is_smooth(self) -> bool:
        """Whether its one level holds the coefficients of a curve, which all rows share."""
        return self.among is None and isinstance(self.within[0], Isotropic)

    @property
    def among_parameters(self) -> tuple[Parameter, ...]:
        return () if self.among is None else self.among.parameters

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Its elements of θ."""
        return *(parameter for block in self.within for parameter in block.parameters), *self.among_parameters

    @property
    def can_lead(self) -> bool:
        """Whether its levels are independent given the other unknowns, so that a sweep can take them one at a time."""
        return self.among is None and not self.is_smooth


@dataclass(frozen=True)
class VarianceParameters:
    """All of θ. `terms`, and any list by factor, follow the formula's order of grouping factors.

    `of_family` are the family's parameters, with the user's priors. `held` has the known values, by name.
    """

    terms: tuple[RandomTerm, ...]
    of_family: tuple[Parameter | ParameterBlock, ...]
    held: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def auxiliary(self) -> tuple[Parameter, ...]:
        """The family's elements of θ."""
        return elements_of(self.of_family)

    @cached_property
    def blocks(self) -> tuple[Covariance, ...]:
        return tuple(block for term in self.terms for block in term.within)

    @property
    def has_related_levels(self) -> bool:
        return any(term.among is not None for term in self.terms)

    @cached_property
    def weight_count(self) -> int:
        """How many weights the precisions among levels have in all."""
        return sum(int(term.among.entries.source.max()) + 1 for term in self.terms if term.among is not None)

    @cached_property
    def declared(self) -> tuple[Parameter, ...]:
        """The elements of θ as their owners describe them, whether or not they are held."""
        return (*(parameter for term in self.terms for parameter in term.parameters), *self.auxiliary)

    @cached_property
    def elements(self) -> tuple[Parameter, ...]:
        return tuple(
            Parameter(one.name, Identity(), None, self.known[place]) if place in self.known else one
            for place, one in enumerate(self.declared)
        )

    @cached_property
    def known(self) -> dict[int, float]:
        """The θ of each parameter that is held, by its place."""
        chosen = ((place, one) for place, one in enumerate(self.declared) if one.name in self.held)
        return {place: one.unconstrain(self.held[one.name]) for place, one in chosen}

    def hold(self, theta: Floats) -> Floats:
        """θ with the held parameters at their values. Anything that depends on θ takes it through this."""
        if self.known and theta.dtype != object:  # the sampler's symbols are held already
            theta = theta.copy()
            theta[..., list(self.known)] = list(self.known.values())
        return theta

    def with_held_curvature(self, curvature: Floats) -> Floats:
        """A guess at minus the Hessian in θ, (d, d), with the held elements' rows and columns made exact."""
        places, curvature = list(self.known), curvature.copy()
        curvature[places], curvature[:, places] = 0.0, 0.0
        curvature[places, places] = _HELD_SD**-2
        return curvature

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.declared)

    @cached_property
    def auxiliary_span(self) -> slice:
        """The family's part of θ."""
        return slice(len(self.names) - len(self.auxiliary), len(self.names))

    @cached_property
    def parts(self) -> list[tuple[Covariance, slice]]:
        """Each block with its part of θ."""
        parts = []
        for term, whole in zip(self.terms, self.term_parts, strict=True):
            start = whole.start
            for block in term.within:
                parts.append((block, slice(start, start + len(block.names))))
                start += len(block.names)
        return parts

    @cached_property
    def among_parts(self) -> list[slice]:
        """By factor, the part of θ that belongs to its precision among levels. It may be empty."""
        pairs = zip(self.terms, self.term_parts, strict=True)
        return [slice(whole.stop - len(term.among_parameters), whole.stop) for term, whole in pairs]

    def among_theta(self, number: int, theta: Floats) -> Floats:
        """What the precision among the levels of factor `number` takes of θ, (N, k)."""
        return self.hold(theta)[:, self.among_parts[number]]

    @cached_property
    def family_blocks(self) -> list[tuple[ParameterBlock, slice]]:
        """Each of the family's blocks with its part of θ."""
        ends = (self.auxiliary_span.start + np.cumsum([len(elements_of([each])) for each in self.of_family])).tolist()
        blocks = (
            (each, end) for each, end in zip(self.of_family, ends, strict=True) if isinstance(each, ParameterBlock)
        )
        return [(block, slice(end - len(block.parameters), end)) for block, end in blocks]

    @cached_property
    def _lone_auxiliary(self) -> list[tuple[int, Parameter]]:
        """The family's parameters that are in no block, with their places in θ."""
        return [(self.names.index(one.name), one) for one in self.of_family if isinstance(one, Parameter)]

    @cached_property
    def _lone_among(self) -> list[tuple[int, Parameter]]:
        """The parameters of the precisions among levels, with their places in θ."""
        return [(place, self.declared[place]) for part in self.among_parts for place in range(part.start, part.stop)]

    @property
    def _lone(self) -> list[tuple[int, Parameter]]:
        """All the parameters that are in no block."""
        return self._lone_among + self._lone_auxiliary

    @cached_property
    def term_parts(self) -> list[slice]:
        """Each term's part of θ."""
        sizes = [len(term.parameters) for term in self.terms]
        return [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes).tolist(), strict=True)]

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
        theta = np.array([one.start for one in self.declared])
        for block, part in self.parts:
            theta[part] = block.start
        return self.hold(theta)

    def second_start(self, mode: Floats) -> Floats:
        """Where to search for a second peak, (d,)."""
        other = mode.copy()
        for block, part in self.parts:
            other[part] = block.second_start(mode[part])
        return self.hold(other)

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
        theta = self.hold(theta)
        return self._by_factor([block.root(theta[:, part]) for block, part in self.parts], (len(theta),))

    def precisions(self, theta: Floats) -> tuple[list[Floats], Floats]:
        """By factor, Q (N, u, u), and log det (K ⊗ Q) over the number of levels, (factors, N).

        For related levels, Q comes times each of K's weights, (N, c, u, u).
        """
        theta, blocks, determinants = self.hold(theta), [], np.zeros((len(self.terms), len(theta)))
        for block, part in self.parts:
            precision, determinant = block.precision(theta[:, part])
            blocks.append(precision)
            determinants[block.factor] += determinant
        precisions = self._by_factor(blocks, (len(theta),))
        for number, (term, part) in enumerate(zip(self.terms, self.among_parts, strict=True)):
            if term.among is not None:
                weights, determinant = term.among.weights(theta[:, part])
                precisions[number] = weights[:, :, None, None] * precisions[number][:, None]
                determinants[number] += determinant * (term.width / term.among.levels)
        return precisions, determinants

    def user_roots(self, theta: Floats) -> list[Floats]:
        """By factor, R of shape (N, u, u) such that R Rᵀ is the covariance of a typical level's effects."""
        theta = self.hold(theta)
        roots = self._by_factor([block.user_root(theta[:, part]) for block, part in self.parts], (len(theta),))
        pairs = zip(roots, self.terms, strict=True)
        return [root if term.among is None else root * term.among.variance**0.5 for root, term in pairs]

    def auxiliary_values(self, theta: Floats) -> Floats:
        """The family's k parameters as its methods take them, (k, N)."""
        held, values = self.hold(theta), np.empty(theta.shape[::-1], theta.dtype)
        for place, parameter in self._lone_auxiliary:
            values[place] = parameter.natural(held[:, place])
        for block, part in self.family_blocks:
            values[part] = block.natural(held[:, part]).T
        return values[self.auxiliary_span]

    def auxiliary_gradient(self, theta: Floats, by_family: Floats) -> Floats:
        """The gradient in the family's part of one θ, (k,), from that which the family gives."""
        gradient = np.zeros(len(theta))
        gradient[self.auxiliary_span] = by_family.sum(axis=1) if by_family.ndim > 1 else by_family
        for block, part in self.family_blocks:
            gradient[part] = block.pull_back(theta[part], gradient[part])
        if self.known:
            gradient[list(self.known)] = 0.0
        return gradient[self.auxiliary_span]

    def natural(self, theta: Floats) -> Floats:
        """The parameters as users see them, (N, d), in the order of `names`."""
        theta = self.hold(theta)
        natural = np.empty(theta.shape, order="F")
        for block, part in self.parts:
            natural[:, part] = block.natural(theta[:, part])
        for place, parameter in self._lone_among:
            natural[:, place] = parameter.natural(theta[:, place])
        natural[:, self.auxiliary_span] = self.auxiliary_values(theta).T
        for place in self.known:  # free of rounding error
            natural[:, place] = self.held[self.names[place]]
        return natural

    @cached_property
    def _priors(self) -> tuple[IndependentPrior, list[tuple[Covariance, slice]]]:
        shared = [not one.has_own_prior and one.name not in self.held for one in self.declared]
        joint = [(block, part) for block, part in self.parts if any(shared[part])]
        return IndependentPrior(self.elements), joint

    @cached_property
    def _drift(self) -> Drift:
        return Drift(self.declared, self.known)

    def log_prior(self, theta: Floats) -> Floats:
        """The normalised prior density of θ, (N,)."""
        independent, joint = self._priors
        total = independent.log_density(self._drift.removed(theta))
        for block, part in joint:
            total += block.joint_log_prior(self.hold(theta)[:, part])
        for own, part in self.family_blocks:
            total += own.log_prior(self.hold(theta)[:, part])
        for place, centre in self.known.items():
            total -= 0.5 * ((theta[:, place] - centre) / _HELD_SD) ** 2 + math.log(_HELD_SD * math.sqrt(2.0 * math.pi))
        return total

    def natural_log_prior(self, theta: Floats) -> Floats:
        """The prior density, (N,), of the parameters that are not held, as users see them."""
        theta = self.hold(theta)
        free = [place for place in range(len(self.names)) if place not in self.known]
        total = self.log_prior(theta) + len(self.known) * math.log(_HELD_SD * math.sqrt(2.0 * math.pi))
        step = max(_JACOBIAN_VALUES // max(len(self.names) ** 2, 1), 1)
        for start in range(0, len(theta) if free else 0, step):
            jacobians = differentiate(self.natural, theta[start : start + step])
            total[start : start + step] -= np.linalg.slogdet(jacobians[:, free][:, :, free])[1]
        return total

    def draw_prior(self, count: int, generator: np.random.Generator) -> Floats:
        """Draws of θ from its prior, (count, d), within the `limits`."""
        theta = np.empty((count, len(self.names)))
        for block, part in self.parts:
            theta[:, part] = block.draw_prior(count, generator)
        for own, part in self.family_blocks:
            theta[:, part] = own.draw_prior(count, generator)
        for place, parameter in self._lone:
            theta[:, place] = parameter.draw_prior(count, generator)
        theta = self._drift.added(theta)
        # A coefficient has no limit of its own, and one with a Student prior may go far.
        is_limited = [not isinstance(one.transform, Identity) for one in self.declared]
        return self.hold(np.where(is_limited, np.clip(theta, *self.limits), theta))

    def from_natural(self, natural: Floats) -> Floats:
        """The inverse of `natural`, for one set of values, (d,). A value outside its range gives NaN or an infinity."""
        theta = np.empty(len(natural))
        with np.errstate(all="ignore"):
            for block, part in self.parts:
                theta[part] = block.from_natural(natural[part])
            for own, part in self.family_blocks:
                theta[part] = own.from_natural(natural[None, part])[0]
            for place, parameter in self._lone:
                theta[place] = parameter.unconstrain(natural[place])
        return theta

    def adopt(self, other: "VarianceParameters", theta: Floats) -> Floats:
        """The θ that means here what `theta` does to `other`, the same model on rows with other covariates."""
        theta = other.hold(theta).copy()
        for (block, part), (theirs, _) in zip(self.parts, other.parts, strict=True):
            theta[:, part] = block.adopt(theirs, theta[:, part])
        for (own, part), (their_own, _) in zip(self.family_blocks, other.family_blocks, strict=True):
            theta[:, part] = own.from_natural(their_own.natural(theta[:, part]))
        for place, parameter in self._lone_among:
            theta[:, place] = parameter.transform.unconstrain(other.declared[place].natural(theta[:, place]))
        return self.hold(theta)

    def prior_probabilities(self, natural: Floats) -> Floats:
        """Each parameter's prior distribution function, at values (N, d) like those of `natural`."""
        below = np.empty_like(natural)
        for block, part in self.parts:
            below[:, part] = block.prior_probabilities(natural[:, part])
        for own, part in self.family_blocks:
            below[:, part] = own.prior_probabilities(natural[:, part])
        for place, parameter in self._lone:
            below[:, place] = parameter.prior_probability(natural[:, place])
        below[:, list(self.known)] = 0.5
        return below

    def describe_priors(self) -> dict[str, str]:
        """Each prior in words, by parameter name."""
        words: dict[str, str] = {}
        for term in self.terms:
            for block in term.within:
                words |= block.describe_priors()
            words |= {one.name: one.describe_prior() for one in term.among_parameters}
        for each in self.of_family:
            words |= each.describe_priors() if isinstance(each, ParameterBlock) else {each.name: each.describe_prior()}
        return words | {name: repr(Fixed(value)) for name, value in self.held.items()}
