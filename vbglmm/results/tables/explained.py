"""The ICC and R², from the parts of the variance on the link's scale (Nakagawa, Johnson and Schielzeth, 2017)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError
from vbglmm.formula import Design
from vbglmm.inference.posterior import Posterior
from vbglmm.results.intervals import SAMPLE_SIZE, make_generator, summarise, table
from vbglmm.results.predict.related import with_curves
from vbglmm.results.predict.rows import PredictorRows, effect_covariances

_DRAWS = 20_000


@dataclass(frozen=True)
class VarianceParts:
    """Draws of the variance over the rows due to the fixed effects, to each factor (factors, draws), and to noise.

    A factor with an independent level for each row only models overdispersion, so it is part of the noise. A smooth
    counts with the fixed effects.
    """

    names: list[str]
    fixed: Floats
    random: Floats
    noise: Floats

    @classmethod
    def of(cls, posterior: Posterior, design: Design, seed: int) -> "VarianceParts":
        terms, X = posterior.parameters.variance.terms, PredictorRows.of(design).curves_as_fixed().X
        is_smooth = np.array([term.is_smooth for term in terms], dtype=bool)
        count = _DRAWS if X.shape[1] <= 100 and not is_smooth.any() else SAMPLE_SIZE
        beta, theta = posterior.draw_population(count, generator := make_generator(seed))
        beta = with_curves(posterior, beta, theta, generator)
        random = np.zeros((len(design.groupings), count))
        for row, grouping, covariance in zip(
            random, design.groupings, effect_covariances(posterior, theta), strict=True
        ):
            row[:] = np.einsum("sij,ij->s", covariance, grouping.values.T @ grouping.values / len(grouping.values))
        assert design.y is not None
        response, auxiliary = (
            design.response,
            posterior.parameters.variance.auxiliary_values(theta),
        )
        noise = posterior.parameters.family.latent_variance(response, auxiliary)
        fixed = np.einsum("sp,sp->s", beta @ _column_covariance(X), beta)
        by_row = np.array([len(grouping.levels) == len(grouping.codes) for grouping in design.groupings], dtype=bool)
        by_row &= not design.specification.bound_formula.has_standard_errors  # then it is the heterogeneity
        by_row &= np.array([term.can_lead for term in terms], dtype=bool)
        names = [term.name for term, own in zip(terms, by_row | is_smooth, strict=True) if not own]
        return cls(names, np.maximum(fixed, 0.0), random[~(by_row | is_smooth)], noise + random[by_row].sum(axis=0))

    def icc(self, tails: Floats) -> pd.DataFrame:
        """Each factor's share of the variance that the fixed effects leave, and with several factors their sum."""
        if not self.names:
            raise VbglmmError("The model has no grouping factor with several rows in a group, so it has no ICC.")
        shares = self.random / (self.random.sum(axis=0) + self.noise)
        if len(self.names) == 1:
            return table(summarise(shares, tails), pd.Index(self.names))
        return table(summarise(np.vstack([shares, shares.sum(axis=0)]), tails), pd.Index([*self.names, "(all)"]))

    def r2(self, tails: Floats) -> pd.DataFrame:
        """The share of the variance explained by the fixed effects, and by these and the random effects."""
        explained = np.array([self.fixed, self.fixed + self.random.sum(axis=0)])
        return table(summarise(explained / (explained[1] + self.noise), tails), pd.Index(["marginal", "conditional"]))


def _column_covariance(X: sparse.csr_array) -> Floats:
    """Cov(X) over the rows. Full columns are centred first, so that one far from zero loses no digits."""
    matrix, count = X.copy(), X.shape[0]
    full = np.bincount(matrix.indices, minlength=matrix.shape[1]) == count
    matrix.data -= np.where(full, matrix.mean(axis=0), 0.0)[matrix.indices]
    mean = matrix.mean(axis=0)
    return np.asarray((matrix.T @ matrix).toarray() / count - np.outer(mean, mean))
