"""Quadrature rules in any number of dimensions, for integrands that are roughly a standard normal's bell."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from vbglmm._jit.lanes import LANES
from vbglmm._util.arrays import Floats, Integers
from vbglmm.errors import VbglmmError
from vbglmm.inference.sweep.rules import make_rules

_COUNTS = np.array([4, 6, 8, 12, 16, 20, 28, 36, 48, 64, 96, 160])
_MAX_REQUESTED = 100_000  # points in one group, at each of which all its rows are evaluated
_NO_WEIGHT = -1e300


class RuleTable(NamedTuple):
    """Rules of rising size for ∫ f(t) dt / (2π)^(u/2) ≈ Σ exp(log weight) f(node).

    Rule r has the columns of `table` from starts[r] to starts[r + 1]: u coordinates, then the log weight. Only the
    first sizes[r] carry weight, and the rest fill the lanes. A group in which η has posterior SD s takes rule choice[s
    / step].
    """

    table: Floats
    starts: Integers
    sizes: Integers
    choice: Integers
    step: float

    def rule(self, spread: float) -> Floats:
        """The (size, u + 1) rule for one SD."""
        number = self.choice[int(np.fmin(spread / self.step, len(self.choice) - 1))]
        return self.table[:, self.starts[number] : self.starts[number] + self.sizes[number]].T


def make_rule_table(sharpness: float, width: int, nodes: int | None, digits: int, budget: int) -> RuleTable:
    """Gauss-Hermite with `nodes` a dimension, or else rules that suit each group and have at most `budget` points.

    Those are right to about 10^-(digits / 2) if the budget allows.
    """
    if not sharpness:
        return _axes_table(width)
    table = _standard_table(width, nodes, digits, budget)
    return table._replace(step=table.step / sharpness)


@functools.cache
def _axes_table(width: int) -> RuleTable:
    return _join([_axes(width)])


@functools.lru_cache(64)
def _standard_table(width: int, nodes: int | None, digits: int, budget: int) -> RuleTable:
    if nodes is not None:
        if nodes**width > _MAX_REQUESTED:
            raise VbglmmError(
                f"nodes={nodes} asks for {nodes}^{width} points in each group, and the limit is {_MAX_REQUESTED:,}. "
                "Give fewer, or leave nodes= out."
            )
        points, weights = special.roots_hermitenorm(nodes)
        log_weights = np.log(np.maximum(weights / weights.sum(), np.finfo(float).tiny)) + 0.5 * points**2
        return _join([_product(points, np.where(weights > 0.0, log_weights, _NO_WEIGHT), width)])
    most = int(budget ** (1.0 / width) + 1e-9)
    if most < _COUNTS[0]:
        return _join([_scattered(width, budget)])
    rules = make_rules(1.0, digits)
    wanted = _COUNTS[np.minimum(np.searchsorted(_COUNTS, rules.effect_counts), len(_COUNTS) - 1)]
    counts, choice = np.unique(np.minimum(wanted, most), return_inverse=True)
    products = [_product(rules.effect_nodes[n, :n], rules.effect_log_weights[n, :n], width) for n in counts]
    return _join(products)._replace(choice=choice.astype(np.int64), step=rules.step)


def _join(rules: list[Floats]) -> RuleTable:
    padded = [np.pad(rule, [(0, 0), (0, -rule.shape[1] % LANES)]) for rule in rules]
    for rule, longer in zip(rules, padded, strict=True):
        longer[-1, rule.shape[1] :] = _NO_WEIGHT
    starts = np.cumsum([0, *(rule.shape[1] for rule in padded)], dtype=np.int64)
    sizes = np.array([rule.shape[1] for rule in rules], np.int64)
    return RuleTable(np.ascontiguousarray(np.hstack(padded)), starts, sizes, np.zeros(1, np.int64), 1.0)


def _product(points: Floats, log_weights: Floats, width: int) -> Floats:
    index = (
        np.unravel_index(np.arange(len(points) ** width), (len(points),) * width) if len(points) > 1 else [[0]] * width
    )
    return np.vstack([points[np.array(index)], log_weights[np.array(index)].sum(axis=0)])


def _axes(width: int) -> Floats:
    """Two points on each axis, which is exact for a Gaussian integrand and its second moments."""
    points = np.sqrt(width) * np.hstack([np.eye(width), -np.eye(width)])
    return np.vstack([points, np.full(2 * width, 0.5 * width - np.log(2 * width))])


def _scattered(width: int, budget: int) -> Floats:
    """Sobol points with a normal's first three moments, for dimensions that a product rule cannot reach."""
    from scipy.stats import qmc  # slow to import

    half = special.ndtri(qmc.Sobol(width, seed=0).random_base2(max(budget // 2, 4 * width).bit_length() - 1).clip(1e-9))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T)
    points = np.hstack([half, -half])
    return np.vstack([points, 0.5 * np.sum(points**2, axis=0) - np.log(points.shape[1])])
