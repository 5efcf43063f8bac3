"""The ICC and R², from the parts of the variance on the link's scale (Nakagawa, Johnson and Schielzeth, 2017)."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from vbglmm._util.arrays import Floats
from vbglmm._util.matrices import weighted_gram
from vbglmm.errors import VbglmmError
from vbglmm.formula import Design
from vbglmm.posterior import Posterior
from vbglmm.results.cases import Cases
from vbglmm.results.intervals import SAMPLE_SIZE, make_generator, summarise, table
from vbglmm.results.predict.joint import draw_with_curves
from vbglmm.results.predict.rows import PredictorRows, effect_covariances

_DRAWS = 20_000
_DENSE_ROWS = 10_000  # of X at a time, to bound memory


@dataclass(frozen=True)
class VarianceParts:
    """Draws of the variance over the cases due to the fixed effects, to each factor (factors, draws), and to noise.

    A factor with an independent level for each case only models overdispersion, so it is part of the noise. A smooth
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
        beta, theta = draw_with_curves(posterior, count, make_generator(seed))
        cases = Cases.of(design)
        shares = cases.weights / cases.weights.sum()
        random = np.zeros((len(design.groupings), count))
        for row, grouping, covariance in zip(
            random, design.groupings, effect_covariances(posterior, theta), strict=True
        ):
            row[:] = np.einsum("sij,ij->s", covariance, grouping.values.T * shares @ grouping.values)
        response = design.response
        has_standard_errors = design.specification.bound_formula.has_standard_errors
        if has_standard_errors:
            assert response.weights is not None
            typical = _typical_precision(design.X, response.weights)
            response = replace(response, weights=np.full(len(response.y), typical))
        auxiliary = posterior.parameters.variance.auxiliary_values(theta)
        noise = posterior.parameters.family.latent_variance(response, auxiliary)
        fixed = np.einsum("sp,sp->s", beta @ _column_covariance(X, shares), beta)
        by_row = np.array([len(grouping.levels) == cases.count for grouping in design.groupings], dtype=bool)
        by_row &= not has_standard_errors  # then it is the heterogeneity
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


def _typical_precision(X: sparse.csr_array, precisions: Floats) -> float:
    """One over the typical sampling variance of Higgins and Thompson (2002), with which the ICC is their I².

    As in metafor, it is tr(W - W X (XᵀW X)⁻¹ XᵀW) / (n - p), where W has the `precisions` on its diagonal. A vague
    study hardly moves it, though it would rule the mean of the variances.
    """
    rows, columns = X.shape
    if not 0 < columns < rows:
        return float(precisions.mean())
    # A QR factorisation keeps its digits for a covariate that is far from zero, where XᵀW X would not.
    weighted = sparse.csr_array(sparse.diags_array(np.sqrt(precisions)) @ X)
    parts = [weighted[start : start + _DENSE_ROWS] for start in range(0, rows, _DENSE_ROWS)]
    root = np.empty((0, columns))
    for part in parts:
        root = linalg.qr(np.vstack([root, part.toarray()]), mode="r")[0][:columns]
    inverse = linalg.solve_triangular(root, np.eye(columns))
    leverages = np.concatenate([np.sum((part @ inverse) ** 2, axis=1) for part in parts])
    return float(precisions @ (1.0 - leverages)) / (rows - columns)


def _column_covariance(X: sparse.csr_array, shares: Floats) -> Floats:
    """Cov(X) over rows with these shares. Full columns are centred first, so that one far from zero loses no digits."""
    matrix, count = X.copy(), X.shape[0]
    full = np.bincount(matrix.indices, minlength=matrix.shape[1]) == count
    matrix.data -= np.where(full, shares @ matrix, 0.0)[matrix.indices]
    mean = shares @ matrix
    return np.asarray(weighted_gram(matrix, shares) - np.outer(mean, mean))
