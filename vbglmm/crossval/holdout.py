"""The marginal likelihood of held-out units, with its derivatives.

A unit is a set of rows that is held out together. Factors that are nested in the units are integrated out. Everything
here is a pure function of whole units' rows, so the results for two sets of units join or add up to those for both.
Parameters are in working coordinates, and ψ = (β, θ).
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Floats, Integers
from vbglmm.crossval.estimates import Draws
from vbglmm.crossval.nesting import Level, find_chain, merged_level, run_starts
from vbglmm.crossval.shard import Shard
from vbglmm.inference.conditional.prior import Hyperparameters, hyperparameters_at
from vbglmm.model import Factor, Model
from vbglmm.pieces.partition import is_nested, rows_by_piece

_SHARD_ROWS, _SHARD_ENTRIES = 1 << 15, 1 << 23  # rows that stay in the cache, and 64 MB of dense work arrays
_THREADED_ROWS = 20_000  # with fewer, threads only queue for the GIL


@dataclass(frozen=True)
class Measure:
    """Sums by fold, each at that fold's own ψ.

    `gradient` (M, p + d) is that of the marginal log-likelihood. With τ for a row's curvature and e for the distance of
    its predictor from a reference, `displacement` (M, 2) has Σ τ e² and Σ τ |e|³. `counts` (M, 1 + factors) has the
    rows and each factor's groups. `information` (M, p, p) is about β, and `spread_information` (M, Σ u) about each log
    SD.
    """

    gradient: Floats
    displacement: Floats
    counts: Floats
    information: Floats
    spread_information: Floats

    def __add__(self, other: "Measure") -> "Measure":
        return Measure(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


class Holdout:
    """A model's rows by fold. `units` numbers each row's unit from zero, and `folds` gives each unit's fold."""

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

    def _of_folds(self, wanted: list[int]) -> list[tuple[int, Shard]]:
        pairs, chosen = ((int(self.folds[shard.units[0]]), shard) for shard in self._shards), set(wanted)
        return [(fold, shard) for fold, shard in pairs if fold in chosen]

    def measure(self, points: Floats, reference: Floats | None, wanted: Integers) -> Measure:
        """The `wanted` folds' sums at ψ = points[fold]. No factor may cross the units.

        With a `reference` β the displacement is measured, and with none the information. The other is left at zero.
        """
        columns, widths = self.model.X.shape[1], [factor.width for factor in self.model.factors]
        shapes = points.shape[1:], (2,), (1 + len(widths),), (columns, columns), (sum(widths),)
        total, values = Measure(*(np.zeros((self.count, *shape)) for shape in shapes)), self._expand(points)
        items = self._of_folds(wanted.tolist())
        results = self._map(lambda item: item[1].measure(*values[item[0]], reference), items)
        for (fold, _), sums in zip(items, results, strict=True):
            for name, part in sums.items():
                getattr(total, name)[fold] += part
        return total

    def gradients(self, points: Floats) -> Floats:
        """The gradient of all the rows' marginal log-likelihood at each of (N, p + d) points."""
        values = self._expand(points)
        parts = self._map(lambda shard: [shard.differentiate(*one)[0] for one in values], self._undivided)
        return np.asarray(np.sum([np.zeros_like(points), *parts], axis=0))

    def _expand(self, points: Floats) -> list[tuple[Floats, Hyperparameters, list[Floats]]]:
        """Each point's β, its `Hyperparameters`, and the roots of its factors' covariances."""
        variance, columns = self.model.parameters.variance, self.model.X.shape[1]
        hyper, roots = hyperparameters_at(variance, points[:, columns:]), variance.roots(points[:, columns:])
        return [(point[:columns], hyper[k], [root[k] for root in roots]) for k, point in enumerate(points)]

    @cached_property
    def _undivided(self) -> list[Shard]:
        """Shards for passes that ignore the folds. Small folds are joined, since each shard has a fixed cost."""
        if self.model.rows >= _SHARD_ROWS * self.count // 4:
            return self._shards
        return Holdout(self.model, self.units, np.zeros_like(self.folds), 1)._shards

    def score(self, draws: dict[int, Draws], nodes: int | None) -> Floats:
        """The log of each unit's marginal likelihood, averaged over its fold's draws. Units of other folds get zero."""
        items, scores = self._of_folds(list(draws)), np.zeros(len(self.folds))
        for (_, shard), own in zip(
            items, self._map(lambda item: item[1].score(draws[item[0]], nodes), items), strict=True
        ):
            scores[shard.units] = own
        return scores
