"""Student's family, for a measurement with outliers."""

import math

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Response, Values, sigma_parameter
from vbglmm.families.links import IDENTITY
from vbglmm.families.location_scale import LocationScale
from vbglmm.families.noise import STUDENT
from vbglmm.families.support import Support
from vbglmm.priors import Gamma
from vbglmm.priors.parameter import AboveOne, Parameter


class Student(LocationScale):
    """y = η + sigma t, where t has `nu` > 1 degrees of freedom, so that η is the mean."""

    name = "student"
    synonyms = ("studentt", "tfamily", "t")
    links = (IDENTITY,)
    support = Support()
    noise = STUDENT
    is_location = is_predicted_by_draws = True
    suits_paper_methods = False

    def parameters(self, spread: float) -> tuple[Parameter, ...]:
        return sigma_parameter(spread), Parameter("nu", AboveOne(), Gamma(2, 0.1), math.log(9.0))

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        """The density has poles at ±i sigma √nu, and the logistic's are at ±iπ."""
        sigma, nu = auxiliary
        return float(np.max((0.5 + 3.5 / np.sqrt(nu)) / sigma))

    def variance(self, mean: Floats, auxiliary: Auxiliary = ()) -> Floats:
        sigma, nu = auxiliary
        with np.errstate(divide="ignore"):
            return np.asarray(np.ones_like(mean) * sigma**2 * nu / np.maximum(nu - 2.0, 0.0))

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        return self.variance(np.ones(()), auxiliary)

    def information(self, response: Response, auxiliary: Auxiliary) -> Values:
        nu = float(np.mean(auxiliary[1]))
        of_nu = 3.5 * (nu - 1.0) ** 2 / (nu * (nu + 0.5) * (nu + 1.0) * (nu + 3.0))  # right for a large nu
        return np.array([2.0 * nu / (nu + 3.0), of_nu]) * response.total_weight
