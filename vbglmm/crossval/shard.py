"""A few thousand rows of whole units, with their marginal likelihood and its derivatives in working coordinates."""

from functools import cached_property
from typing import Any

import numpy as np

from vbglmm._util.arrays import Floats, Integers
from vbglmm._util.matrices import weighted_gram
from vbglmm.crossval.estimates import Draws
from vbglmm.crossval.nesting import Level, eliminate, group_sums
from vbglmm.crossval.quadrature import ROUGH, Accuracy, Expectations, Quadrature
from vbglmm.families.base import Gradient
from vbglmm.families.kernels import RowLikelihood, newton_curvatures
from vbglmm.inference.conditional.prior import Hyperparameters
from vbglmm.model import Factor, Model, linear_predictor


class Shard:
    """Some `units` of one fold. Its rows are sorted by unit, with unit i's from starts[i], and then by each level."""

    def __init__(
        self,
        model: Model,
        rows: Integers,
        units: Integers,
        starts: Integers,
        levels: list[Level],
        factors: list[Factor],
        crossing: list[int],
    ) -> None:
        self.units, self.starts, self.levels, self.factors, self.crossing = units, starts, levels, factors, crossing
        self.parameters, self.response = model.parameters, model.response.take(rows)
        self.offset = 0.0 if model.offset is None else model.offset[rows]
        self.X = model.parameters.fixed.columns.matrix(model.X, rows)
        self.firsts = np.searchsorted(levels[0].starts, starts[:-1]) if levels else starts[:-1]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_fixed_likelihood"}  # it holds a kernel

    def _likelihood(self, auxiliary: Floats) -> tuple[RowLikelihood, Floats, Gradient]:
        """The family's rows, each unit's constant, and the gradient of their sum."""
        family = self.parameters.family
        constant, gradient = family.constant(self.response, auxiliary)
        return family.rows(self.response, auxiliary), np.add.reduceat(constant, self.starts[:-1]), gradient

    @cached_property
    def _fixed_likelihood(self) -> tuple[RowLikelihood, Floats, Gradient]:
        return self._likelihood(np.empty(0))

    def _integrate(
        self, eta: Floats, roots: list[Floats], auxiliary: Floats, accuracy: Accuracy
    ) -> tuple[Floats, Gradient, list[Floats], Expectations]:
        """Each unit's score, the gradient of the family's constant, the levels' loadings, and the expectations."""
        rows, constant, gradient = self._likelihood(auxiliary) if len(auxiliary) else self._fixed_likelihood
        loadings, sharpness = (
            [level.loadings(roots) for level in self.levels],
            self.parameters.family.sharpness(auxiliary),
        )
        found = Quadrature(self.levels, loadings, rows, sharpness, accuracy).integrate(eta)
        return np.add.reduceat(found.value, self.firsts) + constant, gradient, loadings, found

    def score(self, draws: Draws, nodes: int | None) -> Floats:
        """The log of each unit's marginal likelihood, averaged over the draws."""
        variance = self.parameters.variance
        roots, auxiliary = variance.roots(draws.theta), variance.auxiliary_values(draws.theta)
        total = np.full(len(self.units), -np.inf)
        for k, beta in enumerate(draws.beta):
            terms = ((self.factors[f].codes, self.factors[f].values, draws.effects[f][k]) for f in self.crossing)
            eta = linear_predictor(self.X, beta, self.offset, terms)
            total = np.logaddexp(
                total, self._integrate(eta, [root[k] for root in roots], auxiliary[:, k], Accuracy(nodes))[0]
            )
        return np.asarray(total - np.log(len(draws.beta)))

    def differentiate(
        self, beta: Floats, hyper: Hyperparameters, roots: list[Floats]
    ) -> tuple[Floats, list[Floats], Floats]:
        """The gradient of the marginal log-likelihood in (β, θ), the levels' loadings, and the rows' curvatures."""
        _, of_constant, loadings, found = self._integrate(self.X @ beta + self.offset, roots, hyper.auxiliary, ROUGH)
        by_theta = np.zeros(len(hyper.theta))
        for level, moment in zip(self.levels, found.moments, strict=True):
            excess = moment.sum(axis=0) - len(moment) * np.eye(moment.shape[1])
            for factor, span in level.spans:  # Fisher's identity: the posterior mean of ∂ log N(b; Q⁻¹)
                surplus = roots[factor] @ excess[span, span] @ roots[factor].T
                by_theta -= 0.5 * np.einsum("dij,ij->d", hyper.derivatives[factor], surplus)
        slopes, curvatures = np.delete(found.derivatives, 1, axis=1), found.derivatives[:, 1]
        of_rows = self.parameters.family.chain(self.response, hyper.auxiliary, slopes)
        variance = self.parameters.variance
        by_theta[variance.auxiliary_span] += variance.auxiliary_gradient(hyper.theta, np.add(of_constant, of_rows))
        return np.append(slopes[:, 0] @ self.X, by_theta), loadings, newton_curvatures(curvatures)

    def measure(
        self, beta: Floats, hyper: Hyperparameters, roots: list[Floats], reference: Floats | None
    ) -> dict[str, Floats]:
        """This shard's part of the fields of a `Measure`."""
        gradient, loadings, weights = self.differentiate(beta, hyper, roots)
        if reference is None:
            return {"gradient": gradient, **self._information(loadings, weights)}
        distance = np.abs(self.X @ (beta - reference))
        return {
            "gradient": gradient,
            "displacement": np.array([weights @ distance**2, (weights * distance) @ distance**2]),
        }

    def _information(self, loadings: list[Floats], weights: Floats) -> dict[str, Floats]:
        """The Fisher information of a Gaussian response with these weights as its precisions."""
        information = weighted_gram(self.X, weights)
        by_factor = [np.zeros(factor.width) for factor in self.factors]
        if self.levels:
            right = group_sums(self.levels[-1].starts, np.hstack(loadings) * weights[:, None], self.X)
            stages = eliminate(self.levels, loadings, weights, right)
            for level, (precision, reduced, solved) in zip(self.levels, stages, strict=True):
                solved_right = solved[:, :, solved.shape[2] - reduced.shape[2] :]
                information -= np.tensordot(reduced, solved_right, ((0, 1), (0, 1)))
                explained = np.sum((1.0 - 1.0 / np.einsum("nii->ni", precision)) ** 2, axis=0)
                for factor, span in level.spans:
                    by_factor[factor] += 2.0 * explained[span]
        counts = [len(weights), *(np.count_nonzero(np.bincount(factor.codes)) for factor in self.factors)]
        spreads = np.concatenate([np.empty(0), *by_factor])
        return {"counts": np.array(counts, float), "information": information, "spread_information": spreads}
