"""Several responses in a row, each with a family and a predictor of its own."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError
from vbglmm.families.base import Auxiliary, Family, Response
from vbglmm.families.links import IDENTITY
from vbglmm.families.support import Support
from vbglmm.priors.block import ParameterBlock, elements_of
from vbglmm.priors.parameter import Parameter

if TYPE_CHECKING:  # it imports Numba
    from vbglmm.families.coupled import CoupledLikelihood

SEVERAL = "several responses"  # stands among a family's `arguments`
# Among a response's `columns`: (n, K) arrays of y, with NaN where it is missing, and of the trials.
RESPONSES, TRIALS = "responses", "trials"
_PREDICTORS = "predictors"  # there too: draws of them, (n, K, draws)


@dataclass(frozen=True)
class Several(Family):
    """The `families` of the responses with these `names`. Given the effects they are independent, unless `correlated`.

    Its part of θ, `owned`, is known once the rows are. It has each family's parameters in turn, and then any
    correlations of the errors.
    """

    links = (IDENTITY,)  # each response has its own
    support = Support()
    suits_paper_methods = False

    families: tuple[Family, ...]
    names: tuple[str, ...]
    correlated: bool
    owned: tuple[Parameter | ParameterBlock, ...] = ()

    @classmethod
    def of(cls, families: Iterable[Family], names: Iterable[str], *, may_correlate: bool) -> Self:
        """Gaussian responses have correlated errors if they may."""
        several = cls(IDENTITY, tuple(families), tuple(names), False)
        for family in several.families:
            has_blocks = any(isinstance(each, ParameterBlock) for each in family.parameters(1.0))
            if has_blocks or family.support.has_levels or family.needs_units:
                raise VbglmmError(f"The {family.name} family{family.with_link} cannot be one of several responses.")
        return replace(several, correlated=may_correlate and several.is_gaussian)

    def __post_init__(self) -> None:
        names = [family.name for family in self.families]
        object.__setattr__(self, "name", names[0] if len(set(names)) == 1 else ", ".join(names))

    @property
    def is_gaussian(self) -> bool:
        """Whether every response is its predictor plus normal noise."""
        return all(family.is_quadratic and family.is_location for family in self.families)

    @property
    def arguments(self) -> tuple[str, ...]:
        return (SEVERAL,)

    @property
    def predictor_names(self) -> tuple[str, ...]:
        return self.names

    @property
    def spans(self) -> list[slice]:
        """Each family's elements among those of `owned`."""
        sizes = (len(elements_of(family.parameters(1.0))) for family in self.families)
        return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]

    def parameters(self, spread: float) -> tuple[Parameter | ParameterBlock, ...]:
        return self.owned

    def bound_to(self, owned: Iterable[Parameter | ParameterBlock]) -> Self:
        return replace(self, owned=tuple(owned))

    def one_response(self, response: Response, number: int) -> tuple[Response, Floats]:
        """The rows as one family takes them, and a 1 for each that has its response. Others borrow that of one such."""
        y, trials = (response.columns[key][:, number] for key in (RESPONSES, TRIALS))
        is_seen = ~np.isnan(y)
        stand_in = is_seen.argmax()
        y = np.where(is_seen, y, y[stand_in] if is_seen.any() else self.families[number].support.example)
        trials = np.where(is_seen, trials, trials[stand_in] if is_seen.any() else 1.0)
        return Response(y, trials if self.families[number].support.has_trials else None), is_seen.astype(float)

    def combine(
        self, predictors: Mapping[str, Floats], columns: Mapping[str, Floats]
    ) -> tuple[Floats, Mapping[str, Floats]]:
        stacked = np.stack([predictors[name] for name in self.names], axis=1)
        return stacked[:, 0], {**columns, _PREDICTORS: stacked}

    def etas(self, columns: Mapping[str, Floats]) -> Floats:
        """Each response's η, (K, draws, n), from columns that `combine` has made."""
        return np.moveaxis(columns[_PREDICTORS], 0, -1)

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        """That of all the responses that a row has."""
        etas = self.etas(response.columns)
        if self.correlated:
            return _normal_log_density(
                response.columns[RESPONSES] - np.moveaxis(etas, 0, -1), self.covariances(auxiliary)
            )
        total = np.zeros(etas.shape[1:])
        for number, (family, span) in enumerate(zip(self.families, self.spans, strict=True)):
            own, is_seen = self.one_response(response, number)
            total += np.where(is_seen, family.log_likelihood(own, etas[number], auxiliary[span]), 0.0)
        return total

    def covariances(self, auxiliary: Auxiliary) -> Floats:
        """That of the errors of Gaussian responses at each draw, (draws, K, K)."""
        count = len(self.names)
        values = np.reshape(auxiliary, (len(auxiliary), -1)).T
        correlations = np.tile(np.eye(count), (len(values), 1, 1))
        if self.correlated:
            earlier, later = np.triu_indices(count, 1)
            correlations[:, earlier, later] = correlations[:, later, earlier] = values[:, count:]
        return np.asarray(correlations * values[:, :count, None] * values[:, None, :count])

    def coupled(self, response: Response) -> "CoupledLikelihood":
        from vbglmm.families.coupled import added  # brings in Numba

        assert not self.correlated, "correlated responses are fitted as stacked rows"
        parts = []
        for number, (family, name) in enumerate(zip(self.families, self.names, strict=True)):
            parts.append(replace(family.weighted_row(*self.one_response(response, number)), places={name: 0}))
        return added(parts)

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return 1.0

    def _needs_one(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise VbglmmError(f"This is about one response. Choose it, as in fit.part({self.names[0]!r}).")

    compiled = variance = distribution = sample = latent_variance = residuals = _needs_one


def _normal_log_density(errors: Floats, covariances: Floats) -> Floats:
    """That of each row's `errors`, (draws, n, K), of which those that are NaN are left out: (draws, n)."""
    patterns, numbers = np.unique(~np.isnan(errors[0]), axis=0, return_inverse=True)
    densities = np.empty(errors.shape[:2])
    for number, is_seen in enumerate(patterns):
        rows = np.flatnonzero(numbers.ravel() == number)
        roots = np.linalg.cholesky(covariances[:, is_seen][:, :, is_seen])
        scores = errors[:, rows][:, :, is_seen] @ np.linalg.inv(roots).transpose(0, 2, 1)
        log_scales = np.log(np.sqrt(2.0 * np.pi) * roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        densities[:, rows] = -0.5 * np.sum(scores**2, axis=2) - log_scales[:, None]
    return densities
