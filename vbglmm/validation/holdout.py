"""The marginal likelihood of held-out units, with its derivatives.

A unit is a set of rows that is held out together. Factors that are nested in the units are integrated out. Everything
here is a pure function of whole units' rows, so the results for two sets of units join or add up to those for both.
Parameters are in working coordinates, and ψ = (β, θ).
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import sparse

from vbglmm.arrays import Floats, Integers
from vbglmm.compiled import parallel_map
from vbglmm.families import Coefficients
from vbglmm.families.base import Scale
from vbglmm.inference.prior import Variances, expand
from vbglmm.model import Factor, Model
from vbglmm.pieces.partition import is_nested, rows_by_piece
from vbglmm.validation.nesting import Level, Matrix, eliminate, find_chain, group_sums, merged_level, run_starts
from vbglmm.validation.quadrature import Expectations, Quadrature

_SHARD_ROWS, _SHARD_ENTRIES = 1 << 15, 1 << 23
_THREADED_ROWS = 20_000  # with fewer, threads only queue for the GIL


@dataclass(frozen=True)
class Draws:
    """Values of the parameters to average over: β (S, p) and θ (S, d).

    `effects` has each factor's working effects, (S, levels, u). Only those of factors that cross the units are read.
    """

    beta: Floats
    theta: Floats
    effects: Sequence[Floats] = ()


@dataclass(frozen=True)
class Measure:
    """Sums by fold, each at that fold's own ψ.

    `gradient` (M, p + d) is that of the marginal log-likelihood. With τ for a row's curvature and e for the distance of
    its predictor from a reference, `bending` (M, 2) has Σ τ e² and Σ τ |e|³. `counts` (M, 1 + factors) has the rows and
    each factor's groups. `information` (M, p, p) is about β, and `spread_information` (M, Σ u) about each log SD.
    """

    gradient: Floats
    bending: Floats
    counts: Floats
    information: Floats
    spread_information: Floats

    def __add__(self, other: "Measure") -> "Measure":
        return Measure(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


class Holdout:
    """A model's rows, arranged by fold. `units` numbers each row's unit from zero, and `folds` gives each unit's fold."""

    def __init__(self, model: Model, units: Integers, folds: Integers, count: int) -> None:
        self.model, self.units, self.folds, self.count = model, units, folds, count
        unit_factor = Factor(units, np.empty((model.rows, 0)), len(folds))
        inner = {number: factor for number, factor in enumerate(model.factors) if is_nested(factor, unit_factor)}
        self.crossing = [number for number in range(len(model.factors)) if number not in inner]
        chain, rest = find_chain(inner, unit_factor)
        values = [model.working_values(number) for number in range(len(model.factors))]

        # Each fold is cut into shards of whole units, which stay in the cache and keep dense work arrays small.
        sizes, order = np.bincount(units, minlength=len(folds)), np.argsort(folds, kind="stable")
        most = min(_SHARD_ROWS, _SHARD_ENTRIES // ((model.X.shape[1] + 1) * (sum(z.shape[1] for z in values) + 1)) + 1)
        portion = (np.cumsum(sizes[order]) - sizes[order]) // most
        shard = np.empty(len(folds), np.int64)
        shard[order] = np.cumsum((np.diff(portion, prepend=-1) != 0) | (np.diff(folds[order], prepend=-1) != 0)) - 1

        def make(rows: Integers) -> Shard:
            rows = rows[np.lexsort([*(inner[number].codes[rows] for number in reversed(chain)), units[rows]])]
            factors = [Factor(f.codes[rows], z[rows], f.levels) for f, z in zip(model.factors, values, strict=True)]
            starts = run_starts(units[rows])
            levels = [merged_level(starts, {number: factors[number] for number in rest})] if rest else []
            levels += [
                Level(run_starts(factors[k].codes), factors[k].values, ((k, factors[k].width, 1),)) for k in chain
            ]
            return Shard(model, rows, units[rows[starts[:-1]]], starts, levels, factors, self.crossing)

        self._map = parallel_map if model.rows >= _THREADED_ROWS else lambda work, items: list(map(work, items))
        self._shards = self._map(make, rows_by_piece(shard[units], int(shard.max()) + 1) if model.rows else [])

    def _of_folds(self, wanted: Sequence[int] | Integers) -> list[tuple[int, "Shard"]]:
        pairs, chosen = ((int(self.folds[shard.units[0]]), shard) for shard in self._shards), set(wanted)
        return [(fold, shard) for fold, shard in pairs if fold in chosen]

    def measure(
        self, points: Floats, reference: Floats | None, wanted: Sequence[int] | Integers
    ) -> tuple[Measure, Floats]:
        """The `wanted` folds' sums and their units' scores, at ψ = points[fold]. No factor may cross the units.

        With a `reference` β the bending is measured, and with none the information. The other is left at zero.
        """
        parameters, columns = self.model.parameters, self.model.X.shape[1]
        variance, count = parameters.variance, self.count
        variances, roots = expand(variance, points[:, columns:]), variance.roots(points[:, columns:])
        shapes = points.shape[1:], (2,), (1 + len(roots),), (columns, columns), (sum(variance.widths),)
        total, scores = Measure(*(np.zeros((count, *shape)) for shape in shapes)), np.zeros(len(self.folds))

        def work(item: tuple[int, Shard]) -> tuple[Floats, dict[str, Floats]]:
            fold, shard = item
            return shard.measure(points[fold, :columns], variances[fold], [root[fold] for root in roots], reference)

        items = self._of_folds(wanted)
        for (fold, shard), (own, sums) in zip(items, self._map(work, items), strict=True):
            scores[shard.units] = own
            for name, part in sums.items():
                getattr(total, name)[fold] += part
        return total, scores

    def score(self, draws: dict[int, Draws], nodes: int | None) -> Floats:
        """The log of each unit's marginal likelihood, averaged over its fold's draws. Units of other folds get zero."""
        items, scores = self._of_folds(list(draws)), np.zeros(len(self.folds))
        for (_, shard), own in zip(
            items, self._map(lambda item: item[1].score(draws[item[0]], nodes), items), strict=True
        ):
            scores[shard.units] = own
        return scores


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
        self.X = _centred(model.X[rows], model.parameters.fixed.centre)
        self.firsts = np.searchsorted(levels[0].starts, starts[:-1]) if levels else starts[:-1]

    def _likelihood(self, scale: float) -> tuple[Coefficients, Floats, Scale]:
        """The family's coefficients, each unit's constant, and the rows' constants' slopes in log(scale)."""
        family = self.parameters.family
        constant, slope = family.constant(self.response, scale)
        return family.coefficients(self.response, scale), np.add.reduceat(constant, self.starts[:-1]), slope

    @cached_property
    def _unscaled_likelihood(self) -> tuple[Coefficients, Floats, Scale]:
        return self._likelihood(1.0)

    def _integrate(
        self, eta: Floats, roots: list[Floats], scale: float, nodes: int | None
    ) -> tuple[Floats, float, list[Floats], Expectations]:
        """Each unit's score, the slope of their sum in log(scale), the levels' loadings, and the expectations."""
        unscaled = self.parameters.variance.dispersion is None
        coefficients, constant, slope = self._unscaled_likelihood if unscaled else self._likelihood(scale)
        loadings = [level.loadings(roots) for level in self.levels]
        found = Quadrature(self.levels, loadings, coefficients, nodes).integrate(eta)
        scores = np.add.reduceat(found.value, self.firsts) + constant
        return scores, float(np.sum(slope) + found.scale_slope.sum()), loadings, found

    def score(self, draws: Draws, nodes: int | None) -> Floats:
        """The log of each unit's marginal likelihood, averaged over the draws."""
        variance = self.parameters.variance
        roots, scales, total = (
            variance.roots(draws.theta),
            variance.scale(draws.theta),
            np.full(len(self.units), -np.inf),
        )
        for k, beta in enumerate(draws.beta):
            eta = self.X @ beta + self.offset
            for number in self.crossing:
                factor = self.factors[number]
                eta += np.einsum("ij,ij->i", factor.values, draws.effects[number][k][factor.codes])
            total = np.logaddexp(total, self._integrate(eta, [root[k] for root in roots], float(scales[k]), nodes)[0])
        return np.asarray(total - np.log(len(draws.beta)))

    def measure(
        self, beta: Floats, variances: Variances, roots: list[Floats], reference: Floats | None
    ) -> tuple[Floats, dict[str, Floats]]:
        """Each unit's score, and this shard's part of the fields of a `Measure`."""
        scores, scale_slope, loadings, found = self._integrate(
            self.X @ beta + self.offset, roots, variances.scale, None
        )
        by_theta = np.zeros(len(variances.theta))
        for level, moment in zip(self.levels, found.moments, strict=True):
            excess = moment.sum(axis=0) - len(moment) * np.eye(moment.shape[1])
            for factor, span in level.spans:  # Fisher's identity: the posterior mean of ∂ log N(b; Q⁻¹)
                surplus = roots[factor] @ excess[span, span] @ roots[factor].T
                by_theta -= 0.5 * np.einsum("dij,ij->d", variances.derivatives[factor], surplus)
        if (dispersion := self.parameters.variance.dispersion) is not None:
            by_theta[-1] += dispersion.power * scale_slope
        sums, weights = {"gradient": np.append(found.slope @ self.X, by_theta)}, np.maximum(found.curvature, 0.0)
        if reference is None:
            return scores, sums | self._information(loadings, weights)
        distance = np.abs(self.X @ (beta - reference))
        return scores, sums | {"bending": np.array([weights @ distance**2, (weights * distance) @ distance**2])}

    def _information(self, loadings: list[Floats], weights: Floats) -> dict[str, Floats]:
        """The Fisher information of a Gaussian response with these weights as its precisions."""
        weighted = self.X.T * weights @ self.X
        information = weighted if isinstance(weighted, np.ndarray) else weighted.toarray()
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


def _centred(X: sparse.csr_array, centre: Floats) -> Matrix:
    """The working columns, X - centre, dense unless they are mostly zeros."""
    if 4 * X.nnz >= X.shape[0] * X.shape[1]:
        return np.asarray(X.toarray() - centre)
    return sparse.csr_array(X - sparse.csr_array(np.ones((X.shape[0], 1))) @ sparse.csr_array(centre[None]))
