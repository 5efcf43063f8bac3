"""The log posterior of the population, ξ = (working β, θ), with each group's effects integrated out."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vbglmm._jit.lanes import LANES
from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Floats, Integers, for_kernel
from vbglmm._util.differences import differentiate
from vbglmm._util.matrices import invert_lower_batch
from vbglmm._util.normal_rules import product_rule
from vbglmm.inference.coupled.kernel import BlockWork, Groups, Integrals, Nodes, integrate_blocks
from vbglmm.model import Model
from vbglmm.model.coupled import CoupledModel, family_coefficients

_BLOCK_ROWS = 256  # whose gradients at 25 nodes fill about 100 kB
_TASK_EVALUATIONS = 400_000  # of a row at a node: some milliseconds, which repay a hand-over to a thread
_MOST_TASKS = 8
_NEWTON_STEPS = 50
_HALVINGS = 30
_NEAR_PEAK = 0.1  # in a group's posterior SDs. A last step that is shorter leaves an error of about its square
_STEP = 1e-5  # of the same, for the differences that give a group's curvature


class Placement(NamedTuple):
    """Where each group's nodes are: the peak of its posterior, (G, u), and a root of its covariance, (G, u, u)."""

    centres: Floats
    roots: Floats

    @property
    def log_volumes(self) -> Floats:
        """The log determinant of each root, which is triangular."""
        return np.asarray(np.log(self.roots.diagonal(axis1=1, axis2=2)).sum(axis=1))


class Evaluation(NamedTuple):
    """The log posterior and its gradient at one ξ, with the mean, (G, u), and products, (G, u, u), of the effects."""

    value: float
    gradient: Floats
    means: Floats
    products: Floats


class Marginal:
    """That of a model with at most one factor. With none, runs of rows or any `codes` give groups with no effects."""

    def __init__(self, model: Model, report: Callable[[], None], codes: Integers | None = None) -> None:
        self._report = report
        if codes is None:
            codes = model.factors[0].codes if model.factors else np.arange(model.rows) // _BLOCK_ROWS
        if (codes[1:] < codes[:-1]).any():
            order = np.argsort(codes, kind="stable")
            model, codes = model.take(order)[0], codes[order]
        self.parameters = model.parameters
        self.rows = model.rows
        self._coupled = coupled = CoupledModel(model)
        self._fixed_count = model.X.shape[1]

        values = model.working_values(0).T if model.factors else np.empty((0, model.rows))
        places = coupled.places[coupled.predictors.effects[0]] if model.factors else np.empty(0, np.int64)
        starts = np.searchsorted(codes, np.arange(codes[-1] + 2))
        rows = coupled.rows
        self._groups = Groups(
            starts, for_kernel(codes, np.int64), np.array(values, order="C"), places, rows.data, rows.registers
        )
        self.count, self.width = len(starts) - 1, len(values)
        self._bounds = np.append(np.unique(codes[::_BLOCK_ROWS]), self.count).astype(np.int64)
        self._block_width = math.ceil(np.diff(starts[self._bounds]).max() / LANES) * LANES

    def _prior(self, theta: Floats) -> tuple[Floats, Floats]:
        """The precision of a group's effects at N values of θ, (N, u, u), and its log determinant, (N,)."""
        precisions, log_determinants = self.parameters.variance.precisions(theta)
        return (
            (precisions[0], log_determinants[0]) if precisions else (np.zeros((len(theta), 0, 0)), np.zeros(len(theta)))
        )

    def _integrate(self, predictors: Floats, precision: Floats, placement: Placement, order: int) -> Integrals:
        """One pass, by the rule of this `order`. That of order 1 has just the centres."""
        points, weights = product_rule(self.width, order)
        log_weights = np.log(weights) + 0.5 * np.sum(points**2, axis=1)
        centres, roots, precision = map(np.ascontiguousarray, (*placement, precision))
        nodes = Nodes(centres, roots, points, log_weights, precision)
        by_group = np.zeros((self.count, self.width)), np.zeros((self.count, self.width, self.width))
        integrals = Integrals(np.empty(self.count), *by_group, np.zeros_like(by_group[0]), np.empty_like(predictors))
        width = self._block_width

        def run(span: tuple[int, int]) -> None:
            shapes = (
                (len(predictors),),
                (len(points), self.width),
                (len(points),),
                (len(points) * len(predictors),),
                (1,),
            )
            work = BlockWork(*(np.zeros((*shape, width)) for shape in shapes))
            bounds = self._bounds[span[0] : span[1] + 1]
            integrate_blocks(
                self._groups, bounds, predictors, nodes, self._coupled.rows.own_copy(width), work, integrals
            )

        tasks = min(self.rows * (len(points) + 4) // _TASK_EVALUATIONS + 1, _MOST_TASKS)
        parallel_map(run, list(pairwise((np.arange(tasks + 1) * (len(self._bounds) - 1) // tasks).tolist())))
        self._report()
        return integrals

    def evaluate(self, point: Floats, placement: Placement, order: int) -> Evaluation:
        """At one ξ. The gradient is that of the rule, whose nodes stay where they are."""
        fixed, variance = self.parameters.fixed, self.parameters.variance
        beta, theta = np.split(point, [self._fixed_count])
        precision, log_determinant = (each[0] for each in self._prior(theta[None]))
        integrals = self._integrate(self._coupled.without_effects(beta, theta), precision, placement, order)
        value = integrals.logarithms.sum() + placement.log_volumes.sum()
        value += 0.5 * self.count * log_determinant + fixed.prior.log_density(beta) + variance.log_prior(theta[None])[0]

        in_beta, in_coefficients = self._coupled.pull_back(integrals.gradient)
        in_beta -= fixed.prior.precision @ (beta - fixed.prior.mean)
        products = integrals.products.sum(axis=0)

        def expected(batch: Floats) -> Floats:
            """What has the same gradient in θ, with the posterior of the effects held as it is."""
            precisions, log_determinants = self._prior(batch)
            of_effects = self.count * log_determinants - np.einsum("nij,ij->n", precisions, products)
            return 0.5 * of_effects + variance.log_prior(batch) + family_coefficients(variance, batch) @ in_coefficients

        in_theta = differentiate(expected, theta[None])[0] if len(theta) else theta
        return Evaluation(float(value), np.append(in_beta, in_theta), integrals.means, integrals.products)

    def log_likelihoods(self, point: Floats, order: int) -> Floats:
        """That of each group's rows at one ξ, (G,)."""
        beta, theta = np.split(point, [self._fixed_count])
        precision, log_determinant = (each[0] for each in self._prior(theta[None]))
        placement = self.place(point, None)
        integrals = self._integrate(self._coupled.without_effects(beta, theta), precision, placement, order)
        return np.asarray(integrals.logarithms + placement.log_volumes + 0.5 * log_determinant)

    def newton_steps(self, point: Floats, placement: Placement) -> Floats:
        """The step from each group's centre to its peak at one ξ, (G, u), by the placement's own curvature."""
        if not self.width:
            return placement.centres
        beta, theta = np.split(point, [self._fixed_count])
        precision = self._prior(theta[None])[0][0]
        scores = self._integrate(self._coupled.without_effects(beta, theta), precision, placement, 1).scores
        whitened = np.einsum("gij,gi->gj", placement.roots, scores - placement.centres @ precision)
        return np.asarray(np.einsum("gij,gj->gi", placement.roots, whitened))

    def place(self, point: Floats, earlier: Placement | None) -> Placement:
        """Find each group's peak at one ξ by Newton's method, from an `earlier` placement or from its prior."""
        beta, theta = np.split(point, [self._fixed_count])
        precision = self._prior(theta[None])[0][0]
        if earlier is None:
            root = np.linalg.cholesky(np.linalg.inv(precision))
            earlier = Placement(np.zeros((self.count, self.width)), np.tile(root, (self.count, 1, 1)))
        if not self.width:
            return earlier
        predictors = self._coupled.without_effects(beta, theta)
        centres, roots = earlier

        def at(effects: Floats) -> Integrals:
            return self._integrate(predictors, precision, Placement(effects, roots), 1)

        here = at(centres)
        for _ in range(_NEWTON_STEPS):
            # Along the axes of the last root, the curvature is near the identity, whatever the effects' units.
            changes = np.stack([here.scores - at(centres + _STEP * axis).scores for axis in roots.T.swapaxes(1, 2)], 2)
            curvature = roots.swapaxes(1, 2) @ (changes / _STEP + precision @ roots)
            roots = roots @ _inverse_root(curvature)
            whitened = np.einsum("gij,gi->gj", roots, here.scores - centres @ precision)
            steps = np.einsum("gij,gj->gi", roots, whitened)
            is_far = np.sum(whitened**2, axis=1) > _NEAR_PEAK**2
            if not is_far.any():
                return Placement(centres + steps, roots)
            for _ in range(_HALVINGS):
                there = at(centres + steps)
                is_worse = ~(there.logarithms >= here.logarithms) & is_far
                if not is_worse.any():
                    break
                steps[is_worse] /= 2.0
            centres, here = centres + steps, there
        return Placement(centres, roots)


def _inverse_root(curvatures: Floats) -> Floats:
    """A lower triangular root of the inverse of each of some matrices, (G, u, u), that are nearly symmetric.

    It is written out over the groups, since LAPACK is slow on tiny matrices. Away from a peak a pivot may be negative,
    and its size then keeps Newton's step uphill.
    """
    size = curvatures.shape[1]
    upper = np.ascontiguousarray((curvatures + curvatures.swapaxes(1, 2)).T / 2)
    for column in reversed(range(size)):  # curvature = U Uᵀ, so that the inverse of Uᵀ is the root
        pivot = np.sqrt(np.maximum(np.abs(upper[column, column]), _STEP))
        upper[:column, column] /= pivot
        upper[:column, :column] -= upper[:column, column, None] * upper[None, :column, column]
        upper[column, column] = pivot
    return invert_lower_batch(upper.T)
