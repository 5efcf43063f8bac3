"""Student priors of fixed effects, as normal ones whose scales are sampled too.

A Student t is N(mean, (λ scale)²), where 1 / λ² ~ Gamma(df / 2, df / 2). Each λ joins θ as the SD of one more random
term, whose lone effect enters no row. So β stays Gaussian given θ, and the sampler's coordinates follow λ as they do
any other SD. These terms come last, and are taken away again before anything else sees the draws.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.covariance import Isotropic
from vbglmm.model import Factor, Model
from vbglmm.model.variance import RandomTerm
from vbglmm.priors import Gamma
from vbglmm.priors.distributions import Positive
from vbglmm.sampler.settings import Chains, Plan, RoughDraws, Start


@dataclass(frozen=True, repr=False)
class _MixingScale(Positive):
    """The prior of λ."""

    df: float

    def _log_density(self, value: Floats) -> Floats:
        return np.asarray(Gamma(self.df / 2, self.df / 2)._log_density(value**-2.0) + np.log(2.0) - 3.0 * np.log(value))

    def _distribution(self, value: Floats) -> Floats:
        return np.asarray(special.chdtrc(self.df, self.df / value**2))

    def _upper_quantile(self, tail: Floats) -> Floats:
        return np.asarray(np.sqrt(self.df / special.chdtri(self.df, 1.0 - tail)))


class ScaleMixture:
    """Carries a model, its plan and its rough draws to the model with the scales, and the chains back."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._priors = model.parameters.fixed.heavy_tailed
        self._first = model.parameters.variance.auxiliary_span.start  # the place in θ of the first λ

    def model(self) -> Model:
        """The model with a term for each λ."""
        model = self._model
        parameters = model.parameters
        terms = list(parameters.variance.terms)
        for place, prior in self._priors.items():
            name = f"prior of {parameters.fixed.names[place]}"
            block = Isotropic(len(terms), name, 0, (name,), np.eye(1), np.ones(1), _MixingScale(prior.df))
            terms.append(RandomTerm(name, (block,)))
        unused = Factor(np.zeros(model.rows, np.int32), np.zeros((model.rows, 1)), 1)
        parameters = replace(parameters, variance=replace(parameters.variance, terms=tuple(terms)))
        return replace(model, parameters=parameters, factors=(*model.factors, *[unused] * len(self._priors)))

    def plan(self, plan: Plan) -> Plan:
        """The plan, with its known elements of θ in their new places."""
        count = len(self._priors)
        return replace(plan, known={place + count * (place >= self._first): own for place, own in plan.known.items()})

    def start(self, start: Start, count: int, generator: np.random.Generator) -> RoughDraws:
        """The draws of `start`, each with the scales drawn given its β."""
        rough = start(count, generator)
        beta = rough.beta @ self._model.parameters.fixed.to_user.T
        theta = rough.theta
        effects = list(rough.effects)
        for number, (place, prior) in enumerate(self._priors.items()):
            squares = prior.df + ((beta[:, place] - prior.mean) / prior.scale) ** 2
            scales = np.sqrt(squares / generator.chisquare(prior.df + 1.0, len(beta)))
            theta = np.insert(theta, self._first + number, np.log(scales), axis=1)
            effects.append(generator.normal(0.0, scales)[:, None, None])
        return RoughDraws(rough.beta, theta, effects)

    def without_scales(self, chains: Chains) -> Chains:
        """The chains of the original model."""
        factors = len(self._model.factors)
        return replace(
            chains,
            theta=np.delete(chains.theta, self._first + np.arange(len(self._priors)), axis=2),
            effects=chains.effects[:factors],
            effect_moments=chains.effect_moments[:factors],
        )
