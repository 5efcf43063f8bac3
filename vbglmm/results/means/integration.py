"""A quantity in some rows at some draws, averaged over the effects of the factors that are integrated out.

With one η those add a normal to it, and each quantity takes its variance. With several, a rule takes its nodes in turn.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm._util.normal_rules import product_rule
from vbglmm.results.predict.by_row import RowParameters
from vbglmm.results.predict.rows import PredictorRows, quadratic_forms
from vbglmm.results.shared_draws import DrawBatch

PRECISIONS = "(weights)"  # the column of rows whose noise moves their mean, as one more random effect would
_ORDERS = (1, 21, 13, 7)  # of the rule for so many effects. Each gets a mean's third digit if their SDs are under 2
_SPREAD_POINTS = 256  # for more effects, with their mirror images


class Quantity(NamedTuple):
    """What is averaged: `width` values a row, as an array that broadcasts to (width, n, draws).

    The `function` takes the mean and the variance of η over the groups that are integrated out, each (n, draws), and
    the family's parameters.
    """

    function: Callable[[Floats, Floats, RowParameters], Floats]
    width: int = 1


def quantity_at(
    quantity: Quantity, batch: DrawBatch, rows: PredictorRows, shifts: Mapping[str, float] | None = None
) -> Floats:
    """Its values, (width, n, draws). `shifts` are added to the predictors of those names."""
    total = np.zeros((quantity.width, len(rows), len(batch)))
    for weight, arguments in arguments_at(batch, rows, shifts):
        total += weight * quantity.function(*arguments)
    return total


def arguments_at(
    batch: DrawBatch, rows: PredictorRows, shifts: Mapping[str, float] | None = None
) -> Iterator[tuple[float, tuple[Floats, Floats, RowParameters]]]:
    """The weight of each node, and what a `Quantity` takes there."""
    centres = {name: batch.predictor(own) + (shifts or {}).get(name, 0.0) for name, own in rows.by_predictor.items()}
    variance = np.zeros((len(rows), len(batch)))
    if rows.predictors is None:
        for number in rows.marginal:
            variance += quadratic_forms(rows.values[number], batch.covariances[number])
    for weight, predictors in _at_nodes(batch, rows, centres):
        eta, columns = (
            (predictors[""], rows.columns)
            if rows.predictors is None
            else batch.parameters.family.combine(predictors, rows.columns)
        )
        own = batch.row_parameters(columns)
        yield weight, (eta, variance + own.noise / columns[PRECISIONS] if PRECISIONS in columns else variance, own)


def _at_nodes(
    batch: DrawBatch, rows: PredictorRows, centres: dict[str, Floats]
) -> Iterator[tuple[float, dict[str, Floats]]]:
    """The predictors with the effects of each node added to their `centres`."""
    if rows.predictors is None or not rows.marginal:
        yield 1.0, centres
        return
    values = {
        name: np.hstack([own.values[number] for number in rows.marginal]) for name, own in rows.by_predictor.items()
    }
    # Each root is (u, u, draws) here, so that a node's effects are one product.
    roots = [np.ascontiguousarray(batch.roots[number].transpose(1, 2, 0)) for number in rows.marginal]
    ends = np.cumsum([len(root) for root in roots])
    points, weights = _rule(int(ends[-1]))
    for weight, *by_factor in zip(weights, *np.split(points, ends[:-1], axis=1), strict=True):
        effects = np.concatenate([point @ root for root, point in zip(roots, by_factor, strict=True)])
        yield weight, {name: centre + values[name] @ effects for name, centre in centres.items()}


@functools.cache
def _rule(dimensions: int) -> tuple[Floats, Floats]:
    if dimensions < len(_ORDERS):
        return product_rule(dimensions, _ORDERS[dimensions])
    from scipy.stats import qmc  # slow to import, and seldom needed

    half = special.ndtri(qmc.Sobol(dimensions, seed=0).random(_SPREAD_POINTS))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T  # so that variances are exact
    return np.vstack([half, -half]), np.full(2 * len(half), 0.5 / len(half))
