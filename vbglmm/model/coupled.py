"""The rows of a model with several predictors, as linear functions of β, the effects and the family's coefficients.

Arrays of predictors are (P, n), in the order of the family's `CoupledLikelihood`. Every θ here is whole.
"""

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats
from vbglmm._util.matrices import Matrix
from vbglmm.families.coupled_rows import CoupledRows
from vbglmm.formula import OFFSETS
from vbglmm.model.model import Model
from vbglmm.model.variance import VarianceParameters


def family_coefficients(variance: VarianceParameters, theta: Floats) -> Floats:
    """What the family's own predictors are linear in, (N, k), at N values of θ. The sampler records this."""
    theta = variance.hold(theta)
    coefficients = theta.copy()
    for block, part in variance.family_blocks:
        coefficients[:, part] = block.natural(theta[:, part])
    return coefficients[:, variance.auxiliary_span]


class CoupledModel:
    """A model with K named predictors, among the P that its likelihood reads.

    Attributes:
        rows: The compiled likelihood of all its rows.
        places: Where each of the K is among the P.
        offsets: What is constant in each predictor, (P, n).
        fixed: For each of the K, its part of β, and its working columns.
        of_parameters: A place among the P, a part of the family's coefficients, and their columns, for each of those.
    """

    def __init__(self, model: Model) -> None:
        parameters, predictors = model.parameters, model.parameters.predictors
        assert predictors is not None
        likelihood = parameters.family.coupled(model.response)
        self.model = model
        self.predictors = predictors
        self.rows = CoupledRows.of(likelihood, model.rows)
        self.places = np.array([likelihood.places[name] for name in predictors.names])

        self.offsets = np.zeros((likelihood.count, model.rows))
        if model.offset is not None:
            self.offsets[self.places[0]] = model.offset
        if (offsets := model.response.columns.get(OFFSETS)) is not None:
            self.offsets[self.places[: offsets.shape[1]]] = offsets.T
        self.of_parameters = []
        for place, predictor in likelihood.of_parameters:
            by_row = predictor.take(np.arange(model.rows))
            self.offsets[place] += by_row.offset
            self.of_parameters.append((place, by_row.span, by_row.columns))

        X = parameters.fixed.columns.matrix(model.X)
        ends = np.searchsorted(predictors.fixed, np.arange(len(predictors.names) + 1)).tolist()
        spans = map(slice, ends[:-1], ends[1:])
        self.fixed: list[tuple[slice, Matrix]] = [(span, X[:, span].copy()) for span in spans]

    def without_effects(self, beta: Floats, theta: Floats) -> Floats:
        """The predictors at one working β and one θ, with no random effects."""
        predictors = self.offsets.copy()
        for place, (span, columns) in zip(self.places, self.fixed, strict=True):
            if span.stop > span.start:
                predictors[place] += columns.dot(beta[span])
        coefficients = family_coefficients(self.model.parameters.variance, theta[None])[0]
        for place, span, columns in self.of_parameters:
            predictors[place] += columns.dot(coefficients[span])
        return predictors

    def pull_back(self, gradient: Floats) -> tuple[Floats, Floats]:
        """The gradient in the working β and in the family's coefficients, from that in the predictors."""
        in_beta = [columns.T @ gradient[place] for place, (_, columns) in zip(self.places, self.fixed, strict=True)]
        in_coefficients = np.zeros(len(self.model.parameters.variance.auxiliary))
        for place, span, columns in self.of_parameters:
            in_coefficients[span] += gradient[place].dot(columns)
        return np.concatenate(in_beta), in_coefficients

    def units(self) -> Floats:
        """For each of the K predictors, a change that is about as large as its prior allows."""
        sds = 1.0 / self.model.parameters.fixed.prior_root.diagonal()
        units = np.ones(len(self.fixed))
        for number, (span, columns) in enumerate(self.fixed):
            if span.stop > span.start:
                first = columns[:, :1].toarray() if sparse.issparse(columns) else columns[:, :1]  # type: ignore[union-attr]
                units[number] = sds[span.start] * np.sqrt(np.mean(first**2))
        return units
