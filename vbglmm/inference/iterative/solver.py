"""The Gaussian ∝ sites × prior, by conjugate gradients for its mean and belief propagation for its variances.

The precision is [[S, B], [Bᵀ, D]], in the sparse and the dense unknowns of `IterativeFactorization`. One solve with S
gives the sparse unknowns' step with the dense ones held, and d more give the *regression* S⁻¹B. The dense unknowns
then have the marginal precision D - Bᵀ S⁻¹ B.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vbglmm._jit.lanes import LANES
from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Floats
from vbglmm.inference.conditional.prior import AlphaPrior, Hyperparameters
from vbglmm.inference.conditional.sites import SiteGaussian, Sites, SiteSolver, SiteStep
from vbglmm.inference.iterative.graph import Graph
from vbglmm.inference.iterative.rows import add_border, project
from vbglmm.linalg.base import NotPositiveDefiniteError
from vbglmm.linalg.indirect.belief_propagation import BeliefPropagation
from vbglmm.linalg.indirect.cells import add_rows
from vbglmm.linalg.indirect.conjugate_gradients import ReducedSystem, eliminate_lead, in_lanes
from vbglmm.linalg.indirect.iterative import IterativeFactorization
from vbglmm.model.fixed import GaussianPrior

_ROWS_A_TASK = 20_000  # enough to repay a hand-over to a thread
_MAX_TASKS = 32  # enough to even out the threads' loads
_SETTLED = 1e-3  # of the tolerance: what conjugate gradients and the messages may each leave
_NEWTON_TOLERANCE = 1.0  # nats. A step towards the joint mode is only a start
_MESSAGE_SHARE = 0.01  # of the first pass's change. While the sites still move, messages need be no better
_COLUMN_RESIDUAL = 1e-8  # squared, of a column of the regression, as a share of its dense unknown's precision
_FIRST_PRECISION = 1e-2  # the first guess at that precision, as a share of what it would be with no random effects
_MAX_OVERESTIMATE = 10.0  # of that precision. After a worse guess, the regression is refined


class _Solved(NamedTuple):
    """The step to the mean, its precision, and what the dense unknowns add to each row's variance, (n,)."""

    newton: SiteStep
    factorization: IterativeFactorization
    dense_variances: Floats


def is_accurate(newton: SiteStep, tolerance: float) -> bool:
    """Whether the regression's error, which is in proportion to the step, leaves the mean well within `tolerance`."""
    return not _MAX_OVERESTIMATE * _COLUMN_RESIDUAL * newton.squared_length > _SETTLED * tolerance


class IterativeSiteSolver(SiteSolver):
    """Starts the regression and the messages from those of the Gaussian before.

    If it `has_exact_sites`, no later Gaussian will refine the messages, so they are settled at once.
    """

    def __init__(self, prior: AlphaPrior, graph: Graph, has_exact_sites: bool) -> None:
        super().__init__(prior, graph.response, graph.offset)
        self.beliefs = BeliefPropagation(graph.pattern, graph.cells, graph.hierarchies)
        self._graph = graph
        self._message_share = 0.0 if has_exact_sites else _MESSAGE_SHARE
        rows = len(graph.response.y)
        tasks = min(max(rows // _ROWS_A_TASK, 1), _MAX_TASKS)
        bounds = np.searchsorted(graph.cells.starts, np.linspace(0, rows, tasks + 1))
        self._cell_ranges = list(pairwise(bounds.tolist()))
        self._regression = np.zeros((graph.sparse_size, graph.dense_size))
        self._dense_precisions: Floats | None = None

    def forget(self) -> None:
        self.beliefs.forget()
        self._regression = np.zeros(self._regression.shape)
        self._dense_precisions = None

    def predictors(self, alpha: Floats) -> Floats:
        return self._project(alpha, np.empty((len(alpha), 0)))[0]

    def step(self, sites: Sites, hyper: Hyperparameters, fixed: GaussianPrior) -> SiteStep:
        return self._solve(sites, hyper, fixed, _NEWTON_TOLERANCE, []).newton

    def gaussian(self, sites: Sites, hyper: Hyperparameters, fixed: GaussianPrior, tolerance: float) -> SiteGaussian:
        row_variances = np.empty(len(sites.eta))
        log_determinant = 0.0

        def pass_messages() -> None:
            nonlocal log_determinant
            limits = _SETTLED * tolerance, self._message_share
            log_determinant = self.beliefs.settle(sites.weights, hyper.precisions, *limits, row_variances)

        newton, factorization, dense_variances = self._solve(sites, hyper, fixed, tolerance, [pass_messages])
        row_variances += dense_variances
        log_determinant += 2.0 * float(np.log(factorization.root.diagonal()).sum())
        marginals = self._marginals(factorization, hyper)
        return SiteGaussian(
            newton.sites, newton.step, newton.squared_length, factorization, log_determinant, row_variances, marginals
        )

    def _solve(
        self,
        sites: Sites,
        hyper: Hyperparameters,
        fixed: GaussianPrior,
        tolerance: float,
        meanwhile: list[Callable[[], None]],
    ) -> _Solved:
        """Find the mean. The tasks in `meanwhile` share the threads with conjugate gradients."""
        values, border = self._assemble(sites, hyper, fixed)
        system = ReducedSystem(self.pattern, values, self._graph.large_factors)
        sparse_step, root = self._eliminate_sparse(system, border, tolerance, meanwhile)
        factorization = IterativeFactorization.without_covariance(
            self.pattern, self._graph.large_factors, values, self._regression, root
        )
        gradient = border[:, 0]
        step = factorization.loadings @ (gradient @ factorization.loadings)
        step[: len(sparse_step)] += sparse_step
        moves, dense_variances = self._project(step, factorization.loadings)
        newton = SiteStep(sites.recentred(step, moves), step, float(step @ gradient))
        return _Solved(newton, factorization, dense_variances)

    def _assemble(self, sites: Sites, hyper: Hyperparameters, fixed: GaussianPrior) -> tuple[Floats, Floats]:
        """S as `eliminate_lead` leaves it, and the *border*, (size, 1 + d): the gradient, and then B above D."""
        graph = self._graph
        pattern = self.pattern
        values = self.prior.precision(np.zeros(pattern.entries), hyper.precisions, fixed)
        border = np.zeros((pattern.size, 1 + graph.dense_size))
        border[:, 0] = -self.prior.penalty_gradient(sites.point, hyper.precisions, fixed)
        corner = border[graph.sparse_size :, 1:]
        for number in pattern.order[graph.large_factors :]:
            unknowns = pattern.unknowns(number) - graph.sparse_size
            corner[unknowns[:, :, None], unknowns[:, None]] = hyper.precisions[number]
        first_fixed = pattern.fixed_span.start - graph.sparse_size
        corner[first_fixed:, first_fixed:] = fixed.precision

        def fill_values() -> None:
            add_rows(pattern, graph.cells, sites.weights, values)
            eliminate_lead(pattern, values)

        _run_together([fill_values, partial(add_border, graph.cells, graph.dense, sites.weights, sites.slopes, border)])
        return values, border

    def _eliminate_sparse(
        self, system: ReducedSystem, border: Floats, tolerance: float, meanwhile: list[Callable[[], None]]
    ) -> tuple[Floats, Floats]:
        """Renew the regression. Returns S⁻¹ times the gradient, and the lower root of D - Bᵀ S⁻¹ B, (d, d)."""
        sparse_size = self._graph.sparse_size
        lead_size = self.pattern.lead_size
        cross = border[:sparse_size, 1:]
        corner = border[sparse_size:, 1:]
        solutions = np.column_stack([np.zeros(sparse_size), self._regression])
        regression = solutions[:, 1:]
        residuals = np.empty((sparse_size - lead_size, border.shape[1]))
        guess = _FIRST_PRECISION * corner.diagonal() if self._dense_precisions is None else self._dense_precisions

        def solve_lanes(first: int) -> None:
            targets = np.append(_SETTLED * tolerance, _COLUMN_RESIDUAL * guess)[None]
            arguments = (in_lanes(matrix, first) for matrix in (border[:sparse_size], solutions, targets))
            for whole, part in zip((solutions, residuals), system.solve(*arguments), strict=True):
                whole[:, first : first + LANES] = part[:, : whole.shape[1] - first]

        solves = [partial(solve_lanes, first) for first in range(0, border.shape[1], LANES)]
        _run_together([*meanwhile, *solves])
        while True:
            # With the residuals, the Schur complement's error is second order in the regression's.
            root = _lower_root(corner - cross.T @ regression - regression[lead_size:].T @ residuals[:, 1:])
            precisions = root.diagonal() ** 2
            if (_MAX_OVERESTIMATE * precisions > guess).all():
                break
            guess = precisions
            _run_together([*solves])
        self._regression = regression
        self._dense_precisions = precisions
        return solutions[:, 0], root

    def _project(self, step: Floats, loadings: Floats) -> tuple[Floats, Floats]:
        """C step, and the sum of squares of each row of C loadings. Both are (n,)."""
        graph = self._graph
        width = loadings.shape[1]
        columns = np.zeros((len(step), 1 + LANES * -(-width // LANES)))
        columns[:, 0] = step
        columns[:, 1 : 1 + width] = loadings
        moves = np.empty(len(graph.response.y))
        squares = np.empty(len(graph.response.y))

        def project_cells(span: tuple[int, int]) -> None:
            project(graph.cells, graph.dense, *span, graph.sparse_size, columns, moves, squares)

        parallel_map(project_cells, self._cell_ranges)
        return moves, squares

    def _marginals(self, factorization: IterativeFactorization, hyper: Hyperparameters) -> list[Floats]:
        """By factor, each level's covariance given the dense unknowns, plus what those add, (levels, u, u)."""
        given_dense = self.beliefs.covariances(hyper.precisions)
        marginals = []
        for number, (span, shape) in enumerate(zip(self.pattern.spans, self.pattern.shapes, strict=True)):
            loadings = factorization.loadings[span].reshape(*shape, self._graph.dense_size)
            marginals.append(np.einsum("lik,ljk->lij", loadings, loadings) + given_dense.get(number, 0.0))
        return marginals


def _lower_root(matrix: Floats) -> Floats:
    """The Cholesky factor of a matrix that is symmetric but for rounding. Raises `NotPositiveDefiniteError`."""
    if not np.isfinite(matrix).all():
        raise NotPositiveDefiniteError
    try:
        return np.asarray(np.linalg.cholesky((matrix + matrix.T) / 2), float)
    except np.linalg.LinAlgError:
        raise NotPositiveDefiniteError from None


def _run_together(tasks: list[Callable[[], None]]) -> None:
    parallel_map(lambda task: task(), tasks)
