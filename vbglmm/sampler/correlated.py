"""The rows' part of the matrix to eliminate, for a normal response with correlated errors. α is integrated out."""

import numpy as np
from scipy import sparse

from vbglmm.linalg.weighted_products import products_by_weight
from vbglmm.model import Model
from vbglmm.sampler.tape import Recorder, Symbols
from vbglmm.sampler.triangle import Triangle
from vbglmm.sampler.unknowns import Unknowns
from vbglmm.sampler.whitening import Part


class CorrelatedRows:
    """With r the residuals at α = 0, the log-likelihood is (log|W| - (r - C α)ᵀ W (r - C α)) / 2, up to a constant.

    `theta_term` is its first term. `theta`, (1, d), holds the symbols of the `recorder`.
    """

    def __init__(self, model: Model, unknowns: Unknowns, recorder: Recorder, theta: Symbols) -> None:
        assert model.errors is not None
        self._entries = model.errors.entries
        self._unknowns = unknowns
        self._residuals = model.parameters.family.normal_rows(model.response).targets - unknowns.offset
        weights, log_determinant = model.errors.weights(theta)
        self._sources = [recorder.column(weight) for weight in weights[0]]
        self.theta_term = log_determinant[0] / 2

    def graph(self) -> sparse.sparray:
        """Which unknowns the rows join, as a lower triangle."""
        columns = abs(self._unknowns.columns)
        return sparse.tril(columns.T @ (self._entries.graph(columns.shape[0]) @ columns))

    def parts(self, triangle: Triangle) -> list[Part]:
        """One for each of W's weights, on a pattern that covers the `graph`."""
        bordered = sparse.csr_array(sparse.hstack([self._unknowns.columns, self._residuals[:, None]], format="csr"))
        products = products_by_weight(bordered, self._entries, triangle.indptr, triangle.indices)
        places, amounts = (np.split(each, products.indptr[1:-1]) for each in (products.indices, products.data))
        return list(map(Part, self._sources, places, amounts))
