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

_FLOATS_AT_ONCE = 1 << 22  # rows times dense unknowns, which bounds a prediction's memory
_RESIDUAL = 1e-16  # squared, as a share of a right-hand side's own
_ROUGH_RESIDUAL = 1e-8  # the same, for corrections to a draw, which are small beside the draw
_MOST_INVERTED = 400  # effects, whose whole covariance is small to keep, and much quicker to apply to many draws
_HEADER = 2  # the counts with which a saved state begins


@dataclass(frozen=True)
class IterativeFactorization(Factorization):
    """The effects of the first `large_factors` are the s *sparse* unknowns. The others and β are the d *dense* ones.

    The pattern joins no sparse unknown to a dense one.

    Attributes:
        values: The sparse unknowns' precision given the dense ones, on the pattern, as `eliminate_lead` leaves it.
        regression: (s, d). Given the dense unknowns, the sparse ones have the mean -regression @ dense.
        root: The lower root of the dense unknowns' marginal precision, (d, d).
        covariance: That of the sparse unknowns given the dense ones, on the pattern, by belief propagation.
        loop_variances: What the graph's loops add to each of those variances, (s,). It comes from raising one factor
            and lowering another, so it cancels in the predictor of levels that share a row.
        loop_directions: Unit vectors, (s, k), that say how far it cancels for other levels. They are parallel for
            levels that the loops move together.
    """

    kind = "unfilled"
    pattern: Pattern
    large_factors: int
    values: Floats
    regression: Floats
    root: Floats
    covariance: Floats
    loop_variances: Floats
    loop_directions: Floats

    @classmethod
    def without_covariance(
        cls, pattern: Pattern, large_factors: int, values: Floats, regression: Floats, root: Floats
    ) -> Self:
        """One that can solve and draw, but has no `inverse` or `row_variances`."""
        size = len(regression)
        return cls(pattern, large_factors, values, regression, root, np.empty(0), np.zeros(size), np.empty((size, 0)))

    @property
    def sparse_size(self) -> int:
        """The number of sparse unknowns."""
        return len(self.regression)

    @property
    def _small_size(self) -> int:
        """The number of dense unknowns that are random effects. They come before β."""
        return self.pattern.fixed_span.start - self.sparse_size

    @cached_property
    def system(self) -> ReducedSystem:
        """The solver for the sparse unknowns given the dense ones."""
        return ReducedSystem(self.pattern, self.values, self.large_factors)

    @cached_property
    def loadings(self) -> Floats:
        """M, (size, d), such that the dense unknowns add M Mᵀ to the covariance of α."""
        inverse = invert_upper(self.root.T)
        return np.vstack([-self.regression @ inverse, inverse])

    @cached_property
    def scales(self) -> Floats:
        """A trailing sparse unknown is given the earlier trailing ones too, so their product is only roughly det A."""
        lead = self.pattern.diagonal(self.values)[: self.pattern.lead_size]
        trailing = [np.einsum("lii->li", each).ravel() ** -0.5 for each in self.system.conditional_covariances()[1:]]
        return np.concatenate([lead, *trailing, self.root.diagonal()])

    @cached_property
    def log_scales(self) -> Floats:
        return np.log(self.scales)

    def solve_sparse(self, vectors: Floats, residual: float) -> Floats:
        """The sparse unknowns' covariance given the dense ones, times `vectors`, (s, LANES).

        `residual` is the squared error to leave, as a share of each vector's own square.
        """
        targets = residual * np.sum(np.square(vectors / self.scales[: self.sparse_size, None]), axis=0)
        return self.system.solve(vectors, np.zeros_like(vectors), targets)[0]

    def step(self, gradient: Floats, start: int = 0) -> tuple[Floats, float]:
        if start:
            raise NotImplementedError("The iterative solver measures only whole steps.")
        size = self.sparse_size
        step = self.loadings @ (gradient @ self.loadings)
        step[:size] += self.solve_sparse(in_lanes(gradient[:size, None], 0), _RESIDUAL)[:, 0]
        return step, float(step @ gradient)

    def solve_given_fixed(self, matrix: Floats) -> Floats:
        if len(matrix) <= _MOST_INVERTED:
            return self._covariance_given_fixed @ matrix
        return self._iterate_given_fixed(matrix)

    @cached_property
    def _covariance_given_fixed(self) -> Floats:
        return self._iterate_given_fixed(np.eye(self.pattern.fixed_span.start))

    def _iterate_given_fixed(self, matrix: Floats) -> Floats:
        size = self.sparse_size
        small = self._small_size
        regression = self.regression[:, :small]
        solution = np.empty(matrix.shape)
        if small:
            reduced = matrix[size:] - regression.T @ matrix[:size]
            solution[size:] = linalg.cho_solve((self.root[:small, :small], True), reduced)

        def solve_lanes(first: int) -> None:
            columns = solution[:size, first : first + LANES]
            columns[:] = self.solve_sparse(in_lanes(matrix[:size], first), _ROUGH_RESIDUAL)[:, : columns.shape[1]]

        parallel_map(solve_lanes, range(0, matrix.shape[1], LANES))
        solution[:size] -= regression @ solution[size:]
        return solution

    def sample(self, normal: Floats, given_fixed: bool = False) -> Floats:
        system = self.system
        draws = np.array(normal, dtype=float, order="C")
        matrix = draws[:, None] if draws.ndim == 1 else draws
        dense = matrix[self.sparse_size :]
        drawn = self._small_size if given_fixed else len(dense)
        if drawn:
            reduced = dense[:drawn] - self.root[drawn:, :drawn].T @ dense[drawn:]
            dense[:drawn] = linalg.solve_triangular(self.root[:drawn, :drawn].T, reduced)

        def draw_lanes(first: int) -> None:
            columns = matrix[: self.sparse_size, first : first + LANES]
            deviations = system.sample(in_lanes(columns, 0))[:, : columns.shape[1]]
            columns[:] = deviations - self.regression @ dense[:, first : first + LANES]

        parallel_map(draw_lanes, range(0, matrix.shape[1], LANES))
        return draws

    def inverse(self) -> Floats:
        pattern = self.pattern
        inverse = self.covariance.copy()
        inverse[pattern.indptr[: self.sparse_size]] += self.loop_variances
        _add_products(pattern.indptr, pattern.indices, self.loadings, inverse)
        return inverse

    def row_variances(self, rows: sparse.csr_array, inverse: Floats) -> Floats:
        """Given the dense unknowns, two levels that share no row are correlated only through the loops."""
        pattern = self.pattern
        sizes = [math.prod(pattern.shapes[number]) for number in pattern.order[: self.large_factors]]
        factor_of = np.repeat(np.arange(self.large_factors), sizes)
        rows.sort_indices()
        compressed = rows.indptr.astype(np.int64), rows.indices.astype(np.int32, copy=False), rows.data
        moments = self.covariance, self.loop_variances, self.loop_directions
        variances = np.empty(rows.shape[0])
        _sparse_variances(pattern.indptr, pattern.indices, *moments, factor_of, *compressed, variances)
        batch = _FLOATS_AT_ONCE // (len(self.root) + 1)
        for first in range(0, len(variances), batch):
            moves = rows[first : first + batch] @ self.loadings
            variances[first : first + batch] += np.einsum("ij,ij->i", moves, moves)
        return variances

    @property
    def lead_roots(self) -> Floats:
        return self.values

    def fixed_precision_root(self) -> Floats:
        return self.root[self._small_size :, self._small_size :].copy()

    def fixed_root(self) -> Floats:
        return invert_upper(self.fixed_precision_root().T)

    def with_fixed(self, precision_root: Floats) -> Self:
        root = self.root.copy()
        root[self._small_size :, self._small_size :] = precision_root
        return replace(self, root=root)

    @classmethod
    def join(cls, pattern: Pattern, pieces: Sequence[Self], unknowns: Sequence[Integers]) -> Self:
        raise NotImplementedError("The iterative solver fits no pieces.")

    def state(self) -> Floats:
        header = [self.large_factors, self.loop_directions.shape[1]]
        matrices = self.regression, self.root, self.loop_directions
        return np.concatenate(
            [header, self.values, self.covariance, self.loop_variances, *(matrix.ravel() for matrix in matrices)]
        )

    @classmethod
    def restore(cls, pattern: Pattern, state: Floats) -> Self:
        # A damaged header must reach the check below, so it is first made into two small whole numbers.
        header = np.append(state[:_HEADER], np.zeros(_HEADER))[:_HEADER]
        large_factors, direction_size = np.nan_to_num(header).clip(0, len(state)).astype(int).tolist()
        sparse_size = sum(math.prod(pattern.shapes[number]) for number in pattern.order[:large_factors])
        dense_size = pattern.size - sparse_size
        shapes = (sparse_size, dense_size), (dense_size, dense_size), (sparse_size, direction_size)
        ends = np.cumsum([_HEADER, pattern.entries, pattern.entries, sparse_size, *map(math.prod, shapes)])
        if not 1 <= large_factors <= len(pattern.order) or len(state) != ends[-1]:
            raise ValueError("its factorization does not suit its sparse pattern")
        _, values, covariance, loop_variances, *flat = np.split(state, ends[:-1])
        regression, root, loop_directions = (part.reshape(shape) for part, shape in zip(flat, shapes, strict=True))
        return cls(pattern, large_factors, values, regression, root, covariance, loop_variances, loop_directions)


@bare_kernel
def _add_products(indptr: Integers, indices: Integers, loadings: Floats, values: Floats) -> None:
    """Add loadings loadingsᵀ to `values` on a pattern."""
    for column in range(len(indptr) - 1):
        for position in range(indptr[column], indptr[column + 1]):
            for k in range(loadings.shape[1]):
                values[at(position)] += loadings[column, k] * loadings[at(indices[at(position)]), k]


@bare_kernel
def _sparse_variances(
    indptr: Integers,
    indices: Integers,
    covariance: Floats,
    loop_variances: Floats,
    loop_directions: Floats,
    factor_of: Integers,
    starts: Integers,
    unknowns: Integers,
    values: Floats,
    variances: Floats,
) -> None:
    """Fill `variances` with the sparse unknowns' part of each compressed row's. `factor_of` is by sparse unknown."""
    sparse_size = len(loop_variances)
    for row in range(len(variances)):
        total = 0.0
        by_loops = 0.0
        has_seen_pair = False  # of levels of two factors, which some fitted row shares
        has_unseen_pair = False
        for entry in range(starts[row], starts[row + 1]):
            one = unknowns[entry]
            if one >= sparse_size:
                break
            total += values[entry] ** 2 * covariance[indptr[one]]
            by_loops += values[entry] ** 2 * loop_variances[one]
            for later in range(entry + 1, starts[row + 1]):
                other = unknowns[later]
                if other >= sparse_size:
                    break
                product = 2.0 * values[entry] * values[later]
                position = locate(indptr, indices, one, other, indptr[one] + 0)  # adding widens it to 64 bits
                if indices[position] == other:
                    total += product * covariance[position]
                    has_seen_pair |= factor_of[one] != factor_of[other]
                else:
                    has_unseen_pair = True
                    cosine = 0.0
                    for k in range(loop_directions.shape[1]):
                        cosine += loop_directions[one, k] * loop_directions[other, k]
                    shared = math.sqrt(max(loop_variances[one], 0.0) * max(loop_variances[other], 0.0))
                    by_loops += product * shared * cosine**3  # the cube quiets the cosines that are due to chance
        loops_cancel = has_seen_pair and not has_unseen_pair
        variances[row] = max(total if loops_cancel else total + by_loops, 0.0)
