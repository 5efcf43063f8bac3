"""Adaptive quadrature over nested effects.

Each level's rule is centred on the joint mode of it and the levels inside it, and scaled by its marginal curvature
there. At each node, the levels inside are integrated in the same way. With one node a dimension this is Laplace's
method.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.crossval.innermost import Integral, integrate_groups
from vbglmm.crossval.nesting import Level, eliminate, group_sums
from vbglmm.crossval.rules import RuleTable, make_rule_table
from vbglmm.families.kernels import RowLikelihood, newton_curvatures

_MAX_STEPS = 500  # far out under a log link, Newton's method gains only one unit of η a step
# Squared distances from the mode, in SDs. A rule of a few nodes depends on its centre, and a full one hardly does.
_TIGHT, _LOOSE = 1e-13, 1e-3


class Accuracy(NamedTuple):
    """As in `make_rule_table`. The pairs are for the innermost level, and for all the others together."""

    nodes: int | None
    digits: tuple[int, int] = (10, 8)
    budget: tuple[int, int] = (1400, 400)


ROUGH = Accuracy(None, (5, 4), (300, 64))  # enough for the differences between gradients that move an estimate


class Expectations(NamedTuple):
    """As `Integral`, by outermost group and by row, with one array of moments for each level."""

    value: Floats
    moments: list[Floats]
    derivatives: Floats


class Quadrature:
    """Integrates the likelihood of some rows over the whitened effects of `levels`, at one value of θ."""

    def __init__(
        self,
        levels: Sequence[Level],
        loadings: Sequence[Floats],
        rows: RowLikelihood,
        sharpness: float,
        accuracy: Accuracy,
    ) -> None:
        self.levels, self.loadings, self.accuracy = levels, loadings, accuracy
        self.rows, self.sharpness = rows, sharpness
        self.tolerance = _LOOSE if accuracy.nodes is None and sharpness else _TIGHT

    def integrate(self, eta: Floats) -> Expectations:
        """The integrals, when the rest of the predictor is `eta`. With no levels, each row is a group."""
        if self.levels:
            return self._integrate(0, eta + self.rows.shift)
        found = self.rows.at(eta + self.rows.shift)
        return Expectations(found[0], [], found[1:].T)

    def _rules(self, depth: int) -> RuleTable:
        (nodes, digits, budgets), outer = self.accuracy, len(self.levels) - 1
        budget = budgets[0] if depth == outer else max(round(budgets[1] ** (1.0 / outer)), 6)
        return make_rule_table(self.sharpness, self.loadings[depth].shape[1], nodes, digits[depth < outer], budget)

    def _integrate(self, depth: int, eta: Floats) -> Expectations:
        level, loadings = self.levels[depth], self.loadings[depth]
        groups, width = len(level.sizes), loadings.shape[1]
        if depth == len(self.levels) - 1:
            derivatives = np.empty((len(eta), 2 + self.rows.extras))
            output = Integral(np.empty(groups), np.empty((groups, width, width)), derivatives)
            rows = self.rows.address, self.rows.data, level.starts, eta, loadings
            integrate_groups(*rows, self._rules(depth), self.tolerance, int(level.sizes.max()), output)
            return Expectations(output.value, [output.moment], derivatives)

        mode, precision = self._find_mode(depth, eta)
        root = np.linalg.inv(np.linalg.cholesky(precision))
        directions = np.column_stack([np.sum(level.to_rows(root[:, k]) * loadings, axis=1) for k in range(width)])
        centre = eta + np.sum(level.to_rows(mode) * loadings, axis=1)
        firsts = level.firsts(self.levels[depth + 1])
        # How many entries of each expectation belong to one of this level's groups.
        shares = [np.diff(np.searchsorted(inner.starts, level.starts)) for inner in self.levels[depth:]]
        shares = [*shares, level.sizes]
        total, means = np.full(groups, -np.inf), [np.zeros(())] * len(shares)
        for point in self._rules(depth).rule(float(np.linalg.norm(directions, axis=1).max())):
            effects, inner = mode + point[:-1] @ root, self._integrate(depth + 1, centre + directions @ point[:-1])
            log_weight = point[-1] - 0.5 * np.sum(effects**2, axis=1) + np.add.reduceat(inner.value, firsts)
            log_weight = np.fmax(log_weight, -1e300)  # a node so far out that the inner search failed has no weight
            total = np.logaddexp(total, log_weight)
            weight = np.exp(log_weight - total)
            own = effects[:, :, None] * effects[:, None, :]
            for k, found in enumerate((own, *inner.moments, inner.derivatives)):
                part = np.repeat(weight, shares[k]).reshape(-1, *[1] * (found.ndim - 1))
                means[k] = means[k] + part * np.where(part > 0.0, found - means[k], 0.0)
        value = np.where(total > -1e299, total, np.nan) + np.log(np.einsum("nii->ni", root)).sum(axis=1)
        return Expectations(value, means[:-1], means[-1])

    def _find_mode(self, depth: int, eta: Floats) -> tuple[Floats, Floats]:
        """A level's part of the joint mode, and its marginal precision, by Newton's method with step halving."""
        levels, loadings = self.levels[depth:], self.loadings[depth:]
        top, joined = levels[0], np.hstack(loadings)
        firsts = [top.firsts(level) for level in levels]
        counts = [np.diff(first, append=len(level.sizes)) for first, level in zip(firsts, levels, strict=True)]
        modes = steps = [np.zeros((len(level.sizes), z.shape[1])) for level, z in zip(levels, loadings, strict=True)]
        best, fraction = np.full(len(top.sizes), -np.inf), np.ones(len(top.sizes))
        for _ in range(_MAX_STEPS):
            trial = [
                mode + np.repeat(fraction, n)[:, None] * step
                for mode, step, n in zip(modes, steps, counts, strict=True)
            ]
            effects = np.hstack([level.to_rows(part) for level, part in zip(levels, trial, strict=True)])
            value, slope, curvature, *_ = self.rows.at(eta + np.einsum("ij,ij->i", joined, effects))
            value = np.add.reduceat(value, top.starts[:-1])
            for part, first in zip(trial, firsts, strict=True):
                value -= 0.5 * np.add.reduceat(np.sum(part**2, axis=1), first)
            if (worse := value < best - 1e-12 * np.abs(best) - 1e-9).any():
                fraction[worse] *= 0.5
                continue
            modes, best, fraction = trial, value, np.ones(len(value))
            right, pulls = group_sums(levels[-1].starts, joined, slope[:, None]), [-mode[:, :, None] for mode in modes]
            stages = eliminate(levels, loadings, newton_curvatures(curvature), right, pulls)
            if not max(np.abs(reduced * solved[:, :, -1:]).max() for _, reduced, solved in stages) > self.tolerance:
                break
            steps, outer = [], np.empty((len(top.sizes), 0))
            for k, (_, _, solved) in enumerate(stages):
                if k:
                    outer = np.repeat(outer, np.diff(np.searchsorted(levels[k].starts, levels[k - 1].starts)), axis=0)
                steps.append(solved[:, :, -1] - np.einsum("nij,nj->ni", solved[:, :, :-1], outer))
                outer = np.hstack([outer, steps[-1]])
        return modes[0], stages[0][0]
