"""The Poisson family."""

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Family, Response, Values, lognormal_variance
from vbglmm.families.compiled import CompiledLikelihood
from vbglmm.families.kernels import exponential
from vbglmm.families.links import LOG
from vbglmm.families.special import by_count
from vbglmm.families.support import Counts

LARGEST_RATE = 1e18  # NumPy's Poisson sampler refuses more


class Poisson(Family):
    """Counts with variance equal to the mean."""

    name = "poisson"
    links = (LOG,)
    support = Counts()
    ratio_names = ((LOG, "Rate ratios"),)

    def log_likelihood(self, response: Response, eta: Floats, auxiliary: Auxiliary = ()) -> Floats:
        return response.weight * (response.y * eta - np.exp(eta) - special.gammaln(response.y + 1.0))

    def compiled(self, response: Response) -> CompiledLikelihood:
        # Measuring η from log(y) keeps large counts from drowning the differences in rounding error.
        y = response.y
        level = np.maximum(y, 1.0)
        constant = by_count(_constant, y)
        return CompiledLikelihood(exponential, (y, level), -np.log(level), constant, weighted_fields=2)

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return 1.25

    def variance(self, mean: Floats, auxiliary: Auxiliary = ()) -> Floats:
        return mean

    def sample(
        self,
        generator: np.random.Generator,
        eta: Floats,
        auxiliary: Auxiliary = (),
        trials: Values = 1.0,
        weights: Values = 1.0,
    ) -> Floats:
        return np.asarray(generator.poisson(np.minimum(self.mean(eta), LARGEST_RATE)), dtype=float)

    def starting_mean(self, response: Response) -> Floats:
        return response.y + 0.25

    def distribution(self, y: Floats, mean: Floats, auxiliary: Auxiliary = (), trials: Values = 1.0) -> Floats:
        return np.asarray(special.gammaincc(y + 1, mean))

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        return lognormal_variance(self, response, auxiliary)


def _constant(y: Floats) -> Floats:
    level = np.maximum(y, 1.0)
    return np.asarray(y * np.log(level) - level - special.gammaln(y + 1.0))
