"""The posterior of any smooth function of a row's few predictors, by quadrature over their moments.

The predictors are taken as jointly normal, with each margin bent to its own skewness. A rule has Gauss-Hermite nodes
along the first of them, and a few along each of the others given it. The nodes give a function's mean and SD, and
`ends.py` finds the ends of its interval from them.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from vbglmm._util.arrays import Booleans, Floats, Integers
from vbglmm._util.normal_rules import hermite_band, hermite_rule
from vbglmm.posterior.marginals import skewed

# A *reach* is how far one SD along an axis moves the predictors, in units over which a logistic curve bends. Up to each
# of these, an axis after the first has so many nodes, which give the third moment to about a hundredth.
_REACH_LIMITS = np.array([0.04, 0.35, 1.2, 2.5])
_NODE_COUNTS = np.array([2, 3, 5, 9, 15])
_STRAIGHT = 2  # the count of an axis along which any function is straight. All such axes share their nodes
_WORTH_TURNING = 0.15  # a reach below which the three moments along a later axis serve as well as the first
_MOST_NODES = 200  # along the other axes together. With more, drawing the row is as quick
_VALUES_AT_ONCE = 1 << 16  # so that the arrays stay in the cache
_LEAST_SHARE = 1e-12  # of a predictor's variance that is its own, below which the rest is rounding error


class Rule(NamedTuple):
    """J normal scores along the first axis, R along the K - 1 others, (K - 1, R), and the weights of both."""

    first: Floats
    first_weights: Floats
    others: Floats
    other_weights: Floats

    @property
    def weights(self) -> Floats:
        """Those of all the nodes, (J, R)."""
        return np.outer(self.first_weights, self.other_weights)

    def average(self, values: Floats) -> Floats:
        """The mean of each row, (n,), from values that broadcast to (J, R, n)."""
        weights = self.weights
        return np.tensordot(weights, np.broadcast_to(values, (*weights.shape, values.shape[-1])), 2)


@dataclass(frozen=True)
class Predictors:
    """K predictors in each of n rows: their `mean`, `sd` and `skewness`, (K, n), and their correlation's `root`.

    That is (K, K, n), with a column for each axis. The first axis is the first predictor's own, until it is turned.
    """

    mean: Floats
    sd: Floats
    skewness: Floats
    root: Floats

    @classmethod
    def of(cls, mean: Floats, covariance: Floats, third: Floats) -> "Predictors":
        """From their means and third central moments, (K, n), and their `covariance`, (K, K, n)."""
        sd = np.sqrt(np.maximum(np.einsum("kkn->kn", covariance), 0.0))
        rest = covariance / np.maximum(sd * sd[:, None], 1e-300)
        root = np.zeros_like(rest)
        for column in range(len(mean)):
            root[column:, column] = rest[column:, column] / np.sqrt(np.maximum(rest[column, column], _LEAST_SHARE))
            below = root[column + 1 :, column]
            below[:] = np.clip(below, -1.0, 1.0)
            rest[column + 1 :, column + 1 :] -= below * below[:, None]
        return cls(mean, sd, third / np.maximum(sd * sd * sd, 1e-300), root)

    def __len__(self) -> int:
        return self.mean.shape[1]

    def take(self, rows: Integers | Booleans) -> "Predictors":
        return Predictors(self.mean[:, rows], self.sd[:, rows], self.skewness[:, rows], self.root[:, :, rows])

    def widest_first(self, per_unit: Floats | float) -> "Predictors":
        """With the first axis turned to the predictor that reaches furthest, in rows where that matters.

        `per_unit` is as in `reaches`.
        """
        reaches = np.vstack([np.maximum(self.sd[:1] * per_unit, _WORTH_TURNING), self.sd[1:]])
        widest = reaches.argmax(axis=0)
        if not widest.any():
            return self
        # Householder's reflection swaps the first axis with the direction of that predictor.
        normal = np.take_along_axis(self.root, widest[None, None], axis=0)[0]
        normal[0] -= 1.0
        normal *= (widest > 0) / np.sqrt(np.maximum(np.square(normal).sum(axis=0), 1e-300))
        return replace(self, root=self.root - 2.0 * np.einsum("kan,an->kn", self.root, normal)[:, None] * normal)

    def reaches(self, per_unit: Floats | float) -> Floats:
        """That of each axis, (K, n), if a unit of the first predictor reaches so far, and one of any other 1."""
        moves = np.abs(self.root) * self.sd[:, None]
        moves[0] *= per_unit
        return np.asarray(moves.max(axis=0))

    def at(self, first: Floats, others: Floats) -> list[Floats]:
        """Each predictor at the scores of a `Rule`. It is (J, R, n), or (J, 1, n) if the first axis is its own."""
        values = []
        for number, root in enumerate(self.root):
            scores = first[:, None, None]
            if number or root[1:].any():
                scores = scores * root[0] + others.T @ root[1:]
            if self.skewness[number].any():
                scores = skewed(scores, self.skewness[number])
            values.append(self.mean[number] + self.sd[number] * scores)
        return values


def can_integrate(reaches: Floats) -> Booleans:
    """For the reaches of K axes, (K, n), whether each row has a rule that is not too large."""
    counts = _NODE_COUNTS[np.searchsorted(_REACH_LIMITS, reaches[1:])]
    is_straight = counts == _STRAIGHT
    nodes = np.where(is_straight, 1.0, counts).prod(axis=0) * (1 + is_straight.sum(axis=0))
    return np.isfinite(reaches).all(axis=0) & (nodes <= _MOST_NODES)


def rules(
    reaches: Floats, bands: Integers | None = None, first: Callable[[int], tuple[Floats, Floats]] = hermite_rule
) -> Iterator[tuple[Integers, Rule]]:
    """Sets of rows that share a rule, each with that rule, from the reaches of K axes, (K, n).

    The first axis has the nodes and weights that the function `first` gives for each row's number in `bands`.
    """
    by_axis = np.searchsorted(_REACH_LIMITS, reaches)
    by_axis[0] = hermite_band(reaches[0]) if bands is None else bands
    keys = np.zeros(reaches.shape[1], np.int64)
    for own in by_axis:
        keys = keys * (int(own.max(initial=0)) + 1) + own
        keys = np.unique(keys, return_inverse=True)[1] if keys.max(initial=0) > len(keys) else keys
    for key in np.flatnonzero(np.bincount(keys)):
        rows = np.flatnonzero(keys == key)
        band, *others = by_axis[:, rows[0]].tolist()
        rule = Rule(*first(band), *_rule_of_others(tuple(_NODE_COUNTS[others].tolist())))
        step = max(_VALUES_AT_ONCE // rule.weights.size, 1)
        for start in range(0, len(rows), step):
            yield rows[start : start + step], rule


@functools.lru_cache(maxsize=256)
def _rule_of_others(counts: Sequence[int]) -> tuple[Floats, Floats]:
    """The scores, (axes, R), and the weights, (R,), of a product rule with so many nodes along each axis.

    The straight axes take the columns of a Hadamard matrix, which have exactly the right means and covariances.
    """
    straight = [axis for axis, count in enumerate(counts) if count == _STRAIGHT]
    signs = linalg.hadamard(1 << math.ceil(math.log2(len(straight) + 1)))
    scores = np.zeros((len(counts), len(signs)))
    scores[straight] = signs[1 : len(straight) + 1]
    weights = np.full(len(signs), 1.0 / len(signs))
    for axis, count in enumerate(counts):
        if count != _STRAIGHT:
            nodes, own = np.polynomial.hermite_e.hermegauss(count)
            scores = scores.repeat(count, axis=1)
            scores[axis] = np.tile(nodes, len(weights))
            weights = np.outer(weights, own / own.sum()).ravel()
    return scores, weights
