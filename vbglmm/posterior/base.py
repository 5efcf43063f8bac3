"""All that may be asked of a posterior, whichever method made it.

The *population* parameters are the fixed effects β and the variance parameters θ. The *effects* are the random ones.
Values are in the user's coordinates unless they are said to be working ones.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from vbglmm._util.arrays import Floats, systematic_sample
from vbglmm.findings import Finding, Severity, Subject
from vbglmm.model import Model, Parameters
from vbglmm.posterior.distance import Distance
from vbglmm.posterior.marginals import Marginals, WithKnown

Diagnostics = dict[str, float | int | str]


class ThetaSample(NamedTuple):
    """Values of θ, (N, d), with `weights` (N,) that sum to 1."""

    theta: Floats
    weights: Floats

    def moments(self) -> tuple[Floats, Floats]:
        """The mean (d,) and the covariance (d, d)."""
        mean = self.weights @ self.theta
        deviation = self.theta - mean
        return mean, (deviation.T * self.weights) @ deviation

    def representatives(self, count: int) -> Floats:
        """Equally weighted values, (count, d), by systematic resampling."""
        return self.theta[systematic_sample(self.weights, count)]


@dataclass(frozen=True)
class EffectMoments:
    """The marginal posterior of one factor's effects: (levels, u) each."""

    mean: Floats
    sd: Floats
    skewness: Floats


@dataclass(frozen=True)
class JointDraws:
    """Draws of β, (n, p), and of θ, (n, d).

    `effects` takes a span of them, and gives each factor's effects at those draws, (draws, levels, u). Only a span is
    held at a time, since there may be millions of effects. Ask for each span once.
    """

    beta: Floats
    theta: Floats
    effects: Callable[[slice], list[Floats]]

    def __len__(self) -> int:
        return len(self.beta)


@dataclass(frozen=True, kw_only=True)
class Posterior(ABC):
    """The posterior of a model's `parameters`. It holds no rows.

    `log_evidence` estimates the log of the marginal likelihood, and `history` is that estimate at each step of the
    variational search. `diagnostics` has at least "method" and "solver".
    """

    parameters: Parameters
    log_evidence: float
    history: Floats
    findings: tuple[Finding, ...]
    diagnostics: Diagnostics

    @property
    def problems(self) -> list[str]:
        """Why it has not converged, in sentences."""
        return [finding.message for finding in self.findings if finding.severity is Severity.FAILURE]

    @property
    def doubts(self) -> list[str]:
        """Why an approximation that has not failed may still be off, in sentences."""
        about_it = (finding for finding in self.findings if finding.subject is Subject.APPROXIMATION)
        return [finding.message for finding in about_it if finding.severity is not Severity.FAILURE]

    @property
    def converged(self) -> bool:
        return not self.problems

    def with_findings(self, *findings: Finding) -> Self:
        """The same posterior, with further findings."""
        return replace(self, findings=(*self.findings, *findings)) if findings else self

    @property
    @abstractmethod
    def theta_sample(self) -> ThetaSample:
        """The marginal posterior of θ."""

    def typical_auxiliary(self) -> Floats:
        """The family's parameters at the mean of θ."""
        theta, weights = self.theta_sample
        return self.parameters.variance.auxiliary_values((weights @ theta)[None])[:, 0]

    @property
    @abstractmethod
    def effect_shapes(self) -> tuple[tuple[int, int], ...]:
        """Each factor's number of levels, and of effects a level."""

    @property
    def effect_count(self) -> int:
        """The number of all the factors' effects."""
        return sum(levels * width for levels, width in self.effect_shapes)

    @abstractmethod
    def effect_moments(self) -> tuple[EffectMoments, ...]:
        """The marginal posterior of each factor's effects."""

    def fixed_marginals(self) -> Marginals:
        """The posterior of each element of β."""
        held = self.parameters.fixed.held
        return WithKnown(self._fixed_marginals(), held) if held else self._fixed_marginals()

    @abstractmethod
    def _fixed_marginals(self) -> Marginals:
        """`fixed_marginals`, in which a held coefficient may be a little off its value."""

    @abstractmethod
    def fixed_covariance(self) -> Floats:
        """The covariance of β, (p, p)."""

    @abstractmethod
    def contrast_summary(self, matrix: Floats, tails: Floats, limits: Floats) -> Floats:
        """Summarise each row of `matrix`, (m, p + d), times β and then θ on its natural scale.

        A row of the result has the mean, the SD, the quantiles at two `tails`, and the chance of exceeding each of that
        row's `limits`, (m, c).
        """

    @abstractmethod
    def distance(self, matrix: Floats) -> Distance:
        """The posterior of the distance of `matrix` @ β, for an (r, p) matrix of full rank."""

    @abstractmethod
    def threshold_summary(self, tails: Floats) -> Floats:
        """For each threshold of an ordinal response: the mean, the SD and the quantiles at two `tails`."""

    @abstractmethod
    def working_beta_moments(self) -> tuple[Floats, Floats]:
        """The mean (p,) and covariance (p, p) of the working β. They are quick, and may be rough: for checks only."""

    @abstractmethod
    def working_beta_given_theta(self) -> tuple[Floats, Floats]:
        """A value of the working β for each point of `theta_sample`, (N, p), and β's covariance about those, (p, p)."""

    @abstractmethod
    def draw_population(self, count: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """Joint draws of β, (count, p), and of θ, (count, d), in random order.

        From the same state of the generator, they are those of `draw_joint`, for as long as those do not repeat.
        """

    @abstractmethod
    def draw_joint(self, count: int, generator: np.random.Generator, model: Model | None = None) -> JointDraws:
        """Joint draws of everything, in random order.

        Give the fitted `model` where the draws will be held against its rows, as in a residual.
        """

    def draw_curves(self, count: int, generator: np.random.Generator, model: Model | None = None) -> JointDraws:
        """As `draw_joint`, with the same β and θ, for a caller that reads no effects but those of the smooths."""
        return self.draw_joint(count, generator, model)

    @property
    def distinct_joint_draws(self) -> float:
        """How many joint draws can be taken before they repeat."""
        return np.inf

    @property
    def has_effects_at_every_draw(self) -> bool:
        """Whether `draw_joint` can give every draw that `draw_population` does."""
        return True
