"""What a family provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar

import numpy as np
from scipy import special

from vbglmm._util.arrays import Booleans, Floats, Integers

Scale = float | Floats


class Form(IntEnum):
    """The part of a row's log-likelihood that depends on η, given coefficients a and b and with η already shifted."""

    QUADRATIC = 0  # -a η² / 2
    LOGIT = 1  # a log expit(η) + b log expit(-η)
    PROBIT = 2  # a log Φ(η) + b log Φ(-η)
    CLOGLOG = 3  # a log(1 - exp(-exp η)) - b exp η
    POISSON = 4  # a η - b (exp η - 1)
    GAMMA = 5  # POISSON at -η
    BETA = 6  # a (κ μ b - log Γ(κ μ) - log Γ(κ - κ μ)), with μ = expit(η)


@dataclass(frozen=True)
class Response:
    """Observations, (n,) each. `y` counts successes for a binomial; `trials` and `weights` are None when all 1."""

    y: Floats
    trials: Floats | None = None
    weights: Floats | None = None

    def take(self, rows: Integers | Booleans | slice) -> "Response":
        """The same response on some of its rows."""
        return Response(self.y[rows], *(None if part is None else part[rows] for part in (self.trials, self.weights)))

    @property
    def size(self) -> Scale:
        """The trials, as something to multiply by."""
        return 1.0 if self.trials is None else self.trials

    @property
    def weight(self) -> Scale:
        """The weights, as something to multiply by."""
        return 1.0 if self.weights is None else self.weights


@dataclass(frozen=True)
class Coefficients:
    """A family at one value of its scale, as kernels take it: row j has the `form` at η + shift, with a[j] and b[j]."""

    form: Form
    a: Floats
    b: Floats
    shift: Scale = 0.0
    scale: float = 1.0


def _unchanged(values: Floats) -> Floats:
    return values


_LINKS = {
    "identity": (_unchanged, _unchanged),
    "log": (np.log, np.exp),
    "logit": (special.logit, special.expit),
    "probit": (special.ndtri, special.ndtr),
    "cloglog": (lambda mean: np.log(-np.log1p(-mean)), lambda eta: -np.expm1(-np.exp(np.minimum(eta, 50.0)))),
}


@dataclass(frozen=True)
class Family(ABC):
    """A distribution for the response, with its link. Methods broadcast η and the scale against the rows.

    A family with no scale parameter ignores `scale`. Inference works with the dispersion, which grows with the noise:
    scale = dispersion ** scale_power.
    """

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]
    scale_name: ClassVar[str | None] = None
    scale_power: ClassVar[float] = -2.0
    link: str

    def predictor(self, mean: Floats) -> Floats:
        """The link function."""
        return np.asarray(_LINKS[self.link][0](mean))  # type: ignore[operator]

    def mean(self, eta: Floats) -> Floats:
        """The inverse link. For a binomial it is the probability."""
        return np.asarray(_LINKS[self.link][1](eta))  # type: ignore[operator]

    @abstractmethod
    def log_likelihood(self, response: Response, eta: Floats, scale: Scale = 1.0) -> Floats:
        """Each row's weighted log-likelihood, with every constant."""

    @abstractmethod
    def coefficients(self, response: Response, scale: float = 1.0) -> Coefficients:
        """The part of `log_likelihood` that depends on η."""

    @abstractmethod
    def constant(self, response: Response, scale: float = 1.0) -> tuple[Floats, Scale]:
        """The rest of each row's `log_likelihood`, and its derivative in log(scale)."""

    @abstractmethod
    def variance(self, mean: Floats, scale: Scale = 1.0) -> Floats:
        """The variance of an observation with one trial and unit weight."""

    @abstractmethod
    def sample(
        self, generator: np.random.Generator, eta: Floats, scale: Scale = 1.0, trials: Scale = 1.0, weights: Scale = 1.0
    ) -> Floats:
        """New observations, shaped like η. A binomial gives successes. Only Gaussian weights play a part."""

    def starting_mean(self, response: Response) -> Floats:
        """The observations, moved inside the range of the inverse link."""
        return response.y

    def dispersion_information(self, response: Response, scale: float) -> float:
        """A rough Fisher information for log(dispersion). It only sizes the optimiser's first steps."""
        return 2.0 * float(np.sum(response.weight * np.ones_like(response.y)))
