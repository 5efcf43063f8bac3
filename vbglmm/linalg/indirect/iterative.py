"""A Gaussian over α that is held without fill, so that its size is linear in the rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg, sparse

from vbglmm._jit.compiling import at, bare_kernel
from vbglmm._jit.lanes import LANES
from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Floats, Integers
from vbglmm._util.matrices import invert_upper
from vbglmm.linalg.base import Factorization
from vbglmm.linalg.direct.kernels import locate
from vbglmm.linalg.indirect.conjugate_gradients import ReducedSystem, in_lanes
from vbglmm.linalg.pattern import Pattern

_FLOATS_AT_ONCE = 1 << 22
_RESIDUAL = 1e-16  # squared, as a share of a right-hand side's own
_ROUGH_RESIDUAL = 1e-8  # the same, for corrections to a draw, which are small beside the draw


@dataclass(frozen=True)
class Unfilled(Factorization):
    """The first `large` factors are the *sparse* unknowns s. The small factors and β are the d *dense* ones.

    The dense unknowns have the marginal precision `root` rootᵀ. Given them, s has the mean -`regression` @ dense, and
    the precision `values`, as `eliminate_lead` leaves it. The pattern joins no sparse unknown to a dense one.

    `covariance` is that of s given the dense unknowns, on the pattern, by belief propagation. `excess` is what loops
    add to each variance. It comes from directions that raise one factor and lower another, so it cancels in the
    predictor of levels that share a row. For other levels, their `bearings` say how far it does: these unit vectors,
    (s, k), are parallel for levels that move together along those directions.
    """

    kind = "unfilled"
    pattern: Pattern
    large: int
    values: Floats
    regression: Floats
    root: Floats
    covariance: Floats
    excess: Floats
    bearings: Floats

    @cached_property
    def system(self) -> ReducedSystem:
        return ReducedSystem(self.pattern, self.values, self.large).prepared()

    @cached_property
    def loadings(self) -> Floats:
        """M, (size, d), such that the dense unknowns add M Mᵀ to the covariance of α."""
        inverse = invert_upper(self.root.T)
        return np.vstack([-self.regression @ inverse, inverse])

    @cached_property
    def scales(self) -> Floats:
        """A trailing sparse unknown is given the earlier trailing ones too, so their product is only roughly det A."""
        lead, others = self.pattern.lead_size, self.system.conditional_covariances()[1:]
        middle = (np.einsum("lii->li", each).ravel() ** -0.5 for each in others)
        return np.concatenate([self.pattern.diagonal(self.values)[:lead], *middle, self.root.diagonal()])

    @cached_property
    def log_scales(self) -> Floats:
        return np.log(self.scales)

    def step(self, gradient: Floats, start: int = 0) -> tuple[Floats, float]:
        if start:
            raise NotImplementedError("The iterative solver measures only whole steps.")
        count = len(self.regression)
        lanes, step = in_lanes(gradient[:count, None], 0), self.loadings @ (gradient @ self.loadings)
        target = _RESIDUAL * np.sum(np.square(gradient[:count] / self.scales[:count]))
        step[:count] += self.system.solve(lanes, np.zeros_like(lanes), np.full(LANES, target))[0][:, 0]
        return step, float(step @ gradient)

    def solve_given_fixed(self, matrix: Floats) -> Floats:
        count = len(self.regression)
        small = len(matrix) - count
        regression = self.regression[:, :small]
        solution = np.empty(matrix.shape)
        if small:
            reduced = matrix[count:] - regression.T @ matrix[:count]
            solution[count:] = linalg.cho_solve((self.root[:small, :small], True), reduced)

        def solve(first: int) -> None:
            lanes = in_lanes(matrix[:count], first)
            targets = _ROUGH_RESIDUAL * np.sum(np.square(lanes / self.scales[:count, None]), axis=0)
            own = solution[:count, first : first + LANES]
            own[:] = self.system.solve(lanes, np.zeros_like(lanes), targets)[0][:, : own.shape[1]]

        parallel_map(solve, range(0, matrix.shape[1], LANES))
        solution[:count] -= regression @ solution[count:]
        return solution

    def sample(self, normal: Floats, given_fixed: bool = False) -> Floats:
        draws, count, system = np.array(normal, dtype=float, order="C"), len(self.regression), self.system
        matrix = draws[:, None] if draws.ndim == 1 else draws
        dense = matrix[count:]
        if free := self.pattern.fixed_span.start - count if given_fixed else len(dense):
            left = dense[:free] - self.root[free:, :free].T @ dense[free:]
            dense[:free] = linalg.solve_triangular(self.root[:free, :free].T, left)

        def draw(first: int) -> None:
            own = matrix[:count, first : first + LANES]
            own[:] = (
                system.sample(in_lanes(own, 0))[:, : own.shape[1]] - self.regression @ dense[:, first : first + LANES]
            )

        parallel_map(draw, range(0, matrix.shape[1], LANES))
        return draws

    def inverse(self) -> Floats:
        pattern, inverse = self.pattern, self.covariance.copy()
        inverse[pattern.indptr[: len(self.excess)]] += self.excess
        _add_products(pattern.indptr, pattern.indices, self.loadings, inverse)
        return inverse

    def row_variances(self, rows: sparse.csr_array, inverse: Floats) -> Floats:
        """Given the dense unknowns, two levels that share no row are correlated only through their `excess`."""
        pattern, variances = self.pattern, np.empty(rows.shape[0])
        rows.sort_indices()
        arrays = rows.indptr.astype(np.int64), rows.indices.astype(np.int32, copy=False), rows.data
        counts = [np.prod(pattern.shapes[number]) for number in pattern.order[: self.large]]
        owners = np.repeat(np.arange(self.large), counts)
        own = self.covariance, self.excess, self.bearings, owners
        _sparse_variances(pattern.indptr, pattern.indices, *own, *arrays, variances)
        for first in range(0, len(variances), step := _FLOATS_AT_ONCE // (len(self.root) + 1)):
            moved = rows[first : first + step] @ self.loadings
            variances[first : first + step] += np.einsum("ij,ij->i", moved, moved)
        return variances

    @property
    def lead_roots(self) -> Floats:
        return self.values

    def fixed_precision_root(self) -> Floats:
        small = self.pattern.fixed_span.start - len(self.regression)
        return self.root[small:, small:].copy()

    def fixed_root(self) -> Floats:
        return invert_upper(self.fixed_precision_root().T)

    def with_fixed(self, precision_root: Floats) -> Self:
        root, small = self.root.copy(), len(self.root) - len(precision_root)
        root[small:, small:] = precision_root
        return replace(self, root=root)

    @classmethod
    def join(cls, pattern: Pattern, pieces: Sequence[Self], unknowns: Sequence[Integers]) -> Self:
        raise NotImplementedError("The iterative solver fits no pieces.")

    def state(self) -> Floats:
        parts = self.values, self.covariance, self.excess, self.regression.ravel(), self.root.ravel()
        return np.concatenate([[self.large, self.bearings.shape[1]], *parts, self.bearings.ravel()])

    @classmethod
    def restore(cls, pattern: Pattern, state: Floats) -> Self:
        large, width = np.nan_to_num(np.append(state[:2], [0.0, 0.0])[:2]).clip(0, len(state)).astype(int).tolist()
        count = sum(pattern.shapes[number][0] * pattern.shapes[number][1] for number in pattern.order[:large])
        dense = pattern.size - count
        shapes = (count, dense), (dense, dense), (count, width)
        ends = np.cumsum([2, pattern.entries, pattern.entries, count, *map(math.prod, shapes)])
        if not 1 <= large <= len(pattern.order) or len(state) != ends[-1]:
            raise ValueError("its factorization does not suit its sparse pattern")
        _, values, covariance, excess, *flat = np.split(state, ends[:-1])
        regression, root, bearings = (part.reshape(shape) for part, shape in zip(flat, shapes, strict=True))
        return cls(pattern, large, values, regression, root, covariance, excess, bearings)


@bare_kernel
def _add_products(indptr: Integers, indices: Integers, loadings: Floats, values: Floats) -> None:
    for column in range(len(indptr) - 1):
        for position in range(indptr[column], indptr[column + 1]):
            for k in range(loadings.shape[1]):
                values[at(position)] += loadings[column, k] * loadings[at(indices[at(position)]), k]


@bare_kernel
def _sparse_variances(
    indptr: Integers,
    indices: Integers,
    covariance: Floats,
    excess: Floats,
    bearings: Floats,
    owners: Integers,
    starts: Integers,
    unknowns: Integers,
    values: Floats,
    variances: Floats,
) -> None:
    """The sparse unknowns' part of each row's variance. `owners` gives each one's factor."""
    for row in range(len(variances)):
        total, extra, is_joined, is_apart = 0.0, 0.0, False, False
        for entry in range(starts[row], starts[row + 1]):
            column = unknowns[entry]
            if column >= len(excess):
                break
            total += values[entry] ** 2 * covariance[indptr[column]]
            extra += values[entry] ** 2 * excess[column]
            for other in range(entry + 1, starts[row + 1]):
                if unknowns[other] < len(excess):
                    position = locate(indptr, indices, column, unknowns[other], indptr[column] + 0)
                    if indices[position] == unknowns[other]:
                        total += 2.0 * values[entry] * values[other] * covariance[position]
                        is_joined |= owners[column] != owners[unknowns[other]]
                    else:
                        is_apart, cosine = True, 0.0
                        for k in range(bearings.shape[1]):
                            cosine += bearings[column, k] * bearings[unknowns[other], k]
                        shared = math.sqrt(max(excess[column], 0.0) * max(excess[unknowns[other]], 0.0))
                        extra += 2.0 * values[entry] * values[other] * shared * cosine**3  # the cube quiets chance ones
        variances[row] = max(total if is_joined and not is_apart else total + extra, 0.0)
