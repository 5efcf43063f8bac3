"""What a family provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from vbglmm._util.arrays import Booleans, Floats, Integers
from vbglmm.families.links import Link
from vbglmm.families.predictors import LinearPredictor, constant_predictor
from vbglmm.families.support import Support
from vbglmm.priors import HalfT
from vbglmm.priors.block import ParameterBlock, elements_of
from vbglmm.priors.parameter import Logarithm, Parameter

if TYPE_CHECKING:  # they import Numba
    from vbglmm.families.compiled import CompiledLikelihood
    from vbglmm.families.coupled import CoupledLikelihood
    from vbglmm.families.kernels import RowLikelihood
    from vbglmm.families.prototypes import PlainRows, Prototypes

Values = float | Floats
Auxiliary = Sequence[Any] | Floats  # an entry for each of a family's parameters, which broadcasts against η
# Of a sum over the rows, in each of a family's coefficients, which `predictors.py` defines.
Gradient = Sequence[float] | Floats
FAMILIES: dict[str, type["Family"]] = {}


@dataclass(frozen=True)
class Response:
    """Observations, (n,) each. `y` counts successes for a binomial; `trials` and `weights` are None when all 1.

    `columns` is whatever else a family needs of each row, by name: arrays whose first axis is the rows.
    """

    y: Floats
    trials: Floats | None = None
    weights: Floats | None = None
    columns: Mapping[str, Floats] = field(default_factory=dict)
    # The last family that arranged these rows, with what it made of them. See `Family.arrange`.
    arranged: "list[tuple[Family, Prototypes | PlainRows]]" = field(
        default_factory=list, init=False, repr=False, compare=False
    )

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"arranged": []}  # it holds compiled code, and is quick to make again

    def take(self, rows: Integers | Booleans | slice) -> "Response":
        """The same response on some of its rows."""
        trials, weights = (None if part is None else part[rows] for part in (self.trials, self.weights))
        return Response(self.y[rows], trials, weights, {name: part[rows] for name, part in self.columns.items()})

    def unweighted(self) -> "Response":
        return self if self.weights is None else Response(self.y, self.trials, None, self.columns)

    @property
    def size(self) -> Values:
        """The trials, as something to multiply by."""
        return 1.0 if self.trials is None else self.trials

    @property
    def weight(self) -> Values:
        """The weights, as something to multiply by."""
        return 1.0 if self.weights is None else self.weights

    @property
    def total_weight(self) -> float:
        return float(len(self.y) if self.weights is None else self.weights.sum())


class ResponseSummary(NamedTuple):
    """What sets the default priors: the mean and SD of y less the offset, y's mean a trial, and the offset's mean.

    For a family that `needs_units`, the first two are of y itself.
    """

    residual_mean: float
    residual_sd: float
    pooled_mean: float
    offset_mean: float


class Units(NamedTuple):
    """The mean and the SD of the response, for a family whose parameters or whose η have units."""

    mean: float = 1.0
    sd: float = 1.0


class NormalRows(NamedTuple):
    """A quadratic family's log-likelihood is constant - count log(sigma √2π) - Σ weight (targets - η)² / 2 sigma²."""

    targets: Floats
    count: float  # type: ignore[assignment]
    constant: float


@dataclass(frozen=True)
class Family(ABC):
    """A distribution for the response, with its link. A subclass that sets `name` registers itself.

    Methods broadcast η and the `auxiliary` parameters, which are on their natural scale, against the rows.
    """

    name: ClassVar[str]
    aliases: ClassVar[tuple[str, ...]] = ()  # other names, which messages list
    synonyms: ClassVar[tuple[str, ...]] = ()  # other packages' spellings, in lower case and with no punctuation
    links: ClassVar[tuple[Link, ...]]  # the first is the default
    support: ClassVar[Support]
    ratio_names: ClassVar[tuple[tuple[Link, str], ...]] = ()  # what exp(β) is called, under the links that give ratios
    is_location: ClassVar[bool] = False  # y is η plus noise, so η has the units of y
    is_quadratic: ClassVar[bool] = False  # it has `normal_rows`, for which q(α | θ) is exact
    weights_are_precisions: ClassVar[bool] = False  # and otherwise they multiply the log-likelihood
    is_predicted_by_draws: ClassVar[bool] = False  # its `distribution` is too slow to be searched for quantiles
    has_proportional_mean: ClassVar[bool] = True  # `overall_mean` is a multiple of the mean
    has_shifted_mean: ClassVar[bool] = False  # even with no extra zeros, `overall_mean` is not the mean
    has_noise_by_mean: ClassVar[bool] = True  # `latent_variance` may depend on the mean of the response
    suits_paper_methods: ClassVar[bool] = True
    has_one_kernel: ClassVar[bool] = False  # it is written for its first link, and `Relinked` gives it the others
    needs_units: ClassVar[bool] = False  # it reads its `units`, which are otherwise not set
    series_seconds: ClassVar[float] = 0.0  # what a series in its `prepare` adds to a row's cost, for the budgets
    link: Link
    units: Units = field(default=Units(), kw_only=True, compare=False, repr=False)

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FAMILIES.update(dict.fromkeys((cls.name, *cls.aliases), cls))

    @property
    def arguments(self) -> tuple[str, ...]:
        """The names of the arguments of `fit`, such as "se", that made it from the family of its name."""
        return ()

    @property
    def plain(self) -> "Family":
        """The family inside any wrappers."""
        return self

    @property
    def has_zeros(self) -> bool:
        """Whether it has zero inflation or a hurdle."""
        return not {"zero", "hurdle"}.isdisjoint(self.arguments)

    @property
    def is_truncated(self) -> bool:
        """Whether η is that of counts whose own zeros are left out, as they are beyond a hurdle."""
        return False

    @property
    def with_link(self) -> str:
        """The words that a message puts after the family's name, which are none for its default link."""
        return "" if self.link == self.links[0] else f" with the {self.link.name} link"

    @property
    def predictor_names(self) -> tuple[str, ...]:
        """Those of the predictors that have fixed effects in β. A lone response's own is called ""."""
        return ("",)

    def combine(
        self, predictors: Mapping[str, Floats], columns: Mapping[str, Floats]
    ) -> tuple[Floats, Mapping[str, Floats]]:
        """The one η that other methods take, and the rows' `columns` with whatever else `at_rows` then needs.

        The `predictors` are by name, with (n, draws) values each, as η has.
        """
        return predictors[""], columns

    def coupled(self, response: Response) -> "CoupledLikelihood":
        """The same likelihood as `log_likelihood`, for compiled code that takes several predictors."""
        return self.weighted_row(response, 1.0)

    def weighted_row(self, response: Response, weights: Values) -> "CoupledLikelihood":
        """That of its one η and its own parameters, with `weights` that multiply it all."""
        from vbglmm.families.coupled import whole_row  # brings in Numba

        of_kernel = weights * response.weight
        of_constant = weights if self.weights_are_precisions else of_kernel
        return whole_row(self.compiled(response), self.predictors(response), of_kernel, of_constant)

    def at_rows(self, auxiliary: Auxiliary, columns: Mapping[str, Floats]) -> tuple["Family", Auxiliary]:
        """The family and the parameters for those methods that take no `Response`, in rows that have these columns.

        Each of `auxiliary` is a number or (draws, 1). A parameter that has a formula comes back as (n,) or (draws, n).
        """
        return self, auxiliary

    def overall_mean(self, mean: Floats, auxiliary: Auxiliary) -> Floats:
        """E[y] a trial, with any extra zeros. The `mean` that this and other methods take is the inverse link of η."""
        return mean

    def residual_scale(self, auxiliary: Auxiliary) -> Values:
        """The SD of its `residuals`."""
        return 1.0

    def sigma(self, auxiliary: Auxiliary) -> Any:
        """The SD of a quadratic family's noise, at unit weight."""
        return auxiliary[0]

    def precision(self, auxiliary: Auxiliary) -> Values:
        """The factor by which its parameters scale a row's curvature in η, such as 1 / sigma².

        It is 1 for counts, whose information about η stays bounded whatever their dispersion.
        """
        return 1.0

    def normal_rows(self, response: Response) -> NormalRows:
        """The rows of a quadratic family. By default y ~ N(η, sigma² / weight)."""
        return NormalRows(response.y, len(response.y), 0.5 * float(np.log(response.weight).sum()))

    def measured(self, y: Floats) -> Floats:
        """What `ResponseSummary` takes the mean and the SD of. Values that are not finite are passed over."""
        return y

    def thresholds(self, auxiliary: Auxiliary) -> Floats:
        """For ordered levels, the (K - 1, ...) values that part them, each of which broadcasts against η."""
        raise NotImplementedError

    def probabilities(self, eta: Floats, auxiliary: Auxiliary) -> Floats:
        """For a response that has K levels, the probability of each, (K, ...)."""
        below = [self.link.inverse(threshold - eta) for threshold in self.thresholds(auxiliary)]
        return np.diff(below, axis=0, prepend=0.0, append=1.0)

    def bound_to(self, owned: Iterable[Parameter | ParameterBlock]) -> Self:
        """The family with whatever it needs from its part of θ, once that is known."""
        return self

    def in_units(self, units: Units) -> Self:
        """The family for a response of this size."""
        return replace(self, units=units) if self.needs_units else self

    def predictor(self, mean: Floats) -> Floats:
        """The link function."""
        return np.asarray(self.link.forward(mean))

    def mean(self, eta: Floats) -> Floats:
        """The inverse link. For a binomial it is the probability."""
        return np.asarray(self.link.inverse(eta))

    def link_scale(self, summary: ResponseSummary) -> tuple[float, float]:
        """The spread s and the centre c of the response, on the scale of the link."""
        if self.is_location:
            return summary.residual_sd, summary.residual_mean
        return 1.0, float(self.predictor(np.array(summary.pooled_mean))) - summary.offset_mean

    def parameters(self, spread: float) -> tuple[Parameter | ParameterBlock, ...]:
        """Its part of θ, with the default priors for a response of that spread."""
        return ()

    @abstractmethod
    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        """Each row's weighted log-likelihood, with every constant."""

    def log_chance_of_zero(self, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        """log P(y = 0) for counts. A truncated mean needs it at very many η, so a family may give a quicker form."""
        return self.log_likelihood(Response(np.zeros(())), eta, auxiliary)

    @abstractmethod
    def compiled(self, response: Response) -> "CompiledLikelihood":
        """The same likelihood as `log_likelihood`, for compiled code."""

    def predictors(self, response: Response) -> list[LinearPredictor]:
        """What its compiled steps read beside η. By default there is one for each parameter, the same in every row."""
        parameters = elements_of(self.parameters(1.0))
        return [constant_predictor(parameter, place, len(response.y)) for place, parameter in enumerate(parameters)]

    def arrange(self, response: Response) -> "Prototypes | PlainRows":
        """The rows, ready for any value of the parameters. The response keeps them, as a fit asks at every θ."""
        for family, arranged in response.arranged:
            if family is self:
                return arranged
        from vbglmm.families.prototypes import PlainRows, Prototypes  # brings in Numba

        likelihood = self.compiled(response)
        constant_weights = None if self.weights_are_precisions else response.weights
        common = likelihood, len(response.y), response.weights, constant_weights
        if likelihood.steps is None:
            arranged = PlainRows(*common)
        else:
            arranged = Prototypes(*common, self.predictors(response), self.parameters(1.0))
        response.arranged[:] = [(self, arranged)]
        return arranged

    def rows(self, response: Response, auxiliary: Auxiliary = ()) -> "RowLikelihood":
        """The part of `log_likelihood` that depends on η, at one value of each element of `auxiliary`."""
        return self.arrange(response).rows(auxiliary)

    def constant(self, response: Response, auxiliary: Auxiliary = ()) -> tuple[Floats, Gradient]:
        """The rest of each row's `log_likelihood`, and its gradient. Terms that are free of η may be in either part."""
        return self.arrange(response).constant(auxiliary)

    def chain(self, response: Response, auxiliary: Auxiliary, slopes: Floats) -> Gradient:
        """The rest of the gradient, from the kernel's derivatives in η and its extras, (n, 1 + extras).

        It is linear in those, so they may be expectations.
        """
        return self.arrange(response).chain(auxiliary, slopes)

    @abstractmethod
    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        """The factor on η's SD at which it needs as many quadrature nodes as the logistic. Zero if it is quadratic."""

    def per_unit(self, auxiliary: Auxiliary) -> float:
        """The factor that frees a move of η from the units of y, so that it can be held against a fixed limit."""
        has_units = self.is_location or self.is_quadratic or self.link.needs_positive
        return self.sharpness(auxiliary) if has_units else 1.0

    @abstractmethod
    def variance(self, mean: Floats, auxiliary: Auxiliary = ()) -> Floats:
        """The variance of an observation with one trial and unit weight."""

    def total_variance(self, mean: Floats, auxiliary: Auxiliary, trials: Values) -> Floats:
        """That of an observation with this many trials."""
        return trials * self.variance(mean, auxiliary)

    @abstractmethod
    def distribution(self, y: Floats, mean: Floats, auxiliary: Auxiliary = (), trials: Values = 1.0) -> Floats:
        """P(Y ≤ y), at unit weight."""

    def probability_range(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> tuple[Floats, Floats]:
        """The chance of an outcome below the one that each row records, and of one that is not above it."""
        y, mean, trials = response.y, self.mean(eta), response.size
        if self.weights_are_precisions:
            y = mean + (y - mean) * np.sqrt(response.weight)
        up_to = self.distribution(y, mean, auxiliary, trials)
        if not self.support.is_discrete:
            return up_to * (y != 0.0) if self.support.has_zero_mass else up_to, up_to
        return up_to - np.exp(self.log_likelihood(Response(y, response.trials), eta, auxiliary)), up_to

    @abstractmethod
    def sample(
        self,
        generator: np.random.Generator,
        eta: Floats,
        auxiliary: Auxiliary = (),
        trials: Values = 1.0,
        weights: Values = 1.0,
    ) -> Floats:
        """New observations, shaped like η. A binomial gives successes. Only weights that are precisions play a part."""

    @abstractmethod
    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        """The variance of one observation on the link's scale, at the mean response, for the ICC and R²."""

    def residuals(self, response: Response, mean: Floats, auxiliary: Auxiliary, kind: str) -> Floats:
        """Those of the `kind` "pearson" or "deviance". A binomial's are of the proportion."""
        observed, mean = response.y / response.size, np.clip(mean, *self.link.limits)
        if kind == "pearson":
            precision = response.weight * response.size**2 / self.total_variance(mean, auxiliary, response.size)
            return np.asarray((observed - mean) * np.sqrt(precision))
        saturated = self.log_likelihood(response, self.predictor(np.clip(observed, *self.link.limits)), auxiliary)
        # A beta density peaks near, not at, the mean y, so the difference can fall just below zero.
        loss = np.maximum(saturated - self.log_likelihood(response, self.predictor(mean), auxiliary), 0.0)
        return np.asarray(np.sign(observed - mean) * np.sqrt(2.0 * loss))

    def average_auxiliary(self, draws: Floats) -> list[float]:
        """One value for draws (k, N): the root mean square of each dispersion, which gives the mean noise variance."""
        orders = (2.0 / one.power if one.transform == Logarithm() else 1.0 for one in elements_of(self.parameters(1.0)))
        return [float(np.mean(values**order) ** (1.0 / order)) for order, values in zip(orders, draws, strict=True)]

    def starting_mean(self, response: Response) -> Floats:
        """The observations, moved inside the range of the inverse link."""
        return response.y

    def information(self, response: Response, auxiliary: Auxiliary) -> Values:
        """A rough Fisher information for each of its elements of θ, or its matrix. It only sizes the first steps."""
        return 2.0 * response.total_weight


def dispersion(name: str, power: float = -2.0, typical: float = 0.6, prior_scale: float = 1.0) -> Parameter:
    """The parameter d ** power, where θ = log d, and d grows with the noise and has a half-t prior.

    A search starts from a `typical` d: about what the effects leave of the response's spread.
    """
    return Parameter(name, Logarithm(), HalfT(3, prior_scale), math.log(typical), power)


def sigma_parameter(spread: float) -> Parameter:
    """The scale of noise that is added to η, for a response of that spread."""
    return dispersion("sigma", power=1.0, typical=0.6 * spread, prior_scale=2.5 * spread)


def lognormal_variance(family: Family, response: Response, auxiliary: Auxiliary) -> Floats:
    """A `latent_variance` for a log link: that of the log of a lognormal with the family's mean and variance."""
    mean = np.asarray(np.average(response.y, weights=response.weights))
    return np.log1p(family.variance(mean, auxiliary) / mean**2)
