"""Algorithm 2 of Nott, Tran, Kuk and Kohn: Algorithm 1 for q(α), alternating with the Wishart update of q(Q)."""

from dataclasses import replace

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError
from vbglmm.hybrid import Wishart
from vbglmm.hybrid.algorithm import GaussianBlock, Tracked, run_fixed_form, run_rounds
from vbglmm.inference.sweep import Averaging
from vbglmm.inference.sweep.records import SparseGaussian
from vbglmm.linalg.base import Factorization
from vbglmm.options import MeanField, Stochastic
from vbglmm.paper.factorised import Alpha, Factorised, Marginals
from vbglmm.paper.meanfield import solve_meanfield

_BROKE_DOWN = (
    "Algorithm 2 broke down, as it can when the data barely bound a coefficient and a draw of it is wild. The result "
    "is its noise-free limit, that of the meanfield method."
)


class _Alternation:
    """The state of Algorithm 2 between rounds. Precisions are arrays of values on the model's pattern."""

    def __init__(self, problem: Factorised, alpha: Alpha, settings: Stochastic, generator: np.random.Generator) -> None:
        self.problem, self.settings, self.generator = problem, settings, generator
        self.alpha, self.wisharts = alpha, problem.update(alpha)
        self.history = [problem.bound(alpha, self.wisharts)]
        conditional = problem.conditional
        self._likelihood = conditional.likelihood(problem.auxiliary)[1]
        gaussian = SparseGaussian(alpha.mean, alpha.factorization.lead_roots, alpha.inverse)
        sweep = conditional.sweeper.run(
            Averaging.GAUSSIAN, self._likelihood, gaussian, np.eye(problem.pattern.lead_shape[1])
        )
        self._precision = sweep.quadratic.precision + self._prior_precision(problem.expected_precisions(self.wisharts))

    def _prior_precision(self, precisions: list[Floats]) -> Floats:
        zeros = np.zeros(self.problem.pattern.entries)
        return self.problem.conditional.prior.precision(zeros, precisions, self.problem.parameters.fixed.prior)

    def _factorize(self, precision: Floats) -> Factorization:
        return self.problem.conditional.solver.factorize(precision.copy())

    def advance(self) -> list[Tracked]:
        """Steps 2 and 3."""
        problem, conditional, fixed = self.problem, self.problem.conditional, self.problem.parameters.fixed.prior
        precisions = problem.expected_precisions(self.wisharts)
        prior_precision = self._prior_precision(precisions)

        def derivatives(draws: list[Floats]) -> list[tuple[Floats, Floats]]:
            quadratic = conditional.sweeper.at_point(self._likelihood, draws[0]).quadratic
            gradient = quadratic.gradient - conditional.prior.penalty_gradient(draws[0], precisions, fixed)
            return [(gradient, quadratic.precision + prior_precision)]

        start = GaussianBlock(self.alpha.mean, self._precision, self._factorize)
        mean, self._precision, _ = run_fixed_form(derivatives, [start], self.settings, self.generator)[0]
        factorization = self._factorize(self._precision)
        self.alpha = Alpha(mean, factorization, factorization.inverse())
        self.wisharts = problem.update(self.alpha)
        self.history.append(problem.bound(self.alpha, self.wisharts))
        problem.report()
        return self.tracked()

    def tracked(self) -> list[Tracked]:
        """The means of b, of β and of each Q. They are watched apart, so that the many effects hide no trend."""
        pattern = self.problem.pattern
        mean, sd = self.alpha.mean, np.sqrt(pattern.diagonal(self.alpha.inverse))
        spans = slice(pattern.fixed_span.start), pattern.fixed_span
        return [*(Tracked(mean[span], sd[span]) for span in spans), *map(_track, self.wisharts)]


def _track(wishart: Wishart) -> Tracked:
    return Tracked(wishart.mean.ravel(), wishart.sd.ravel())


def solve_stochastic(
    problem: Factorised, settings: Stochastic, generator: np.random.Generator
) -> tuple[Marginals, Alpha]:
    """Run Algorithm 2. The paper leaves its start open, and here that is the noise-free fixed point."""
    start, alpha = solve_meanfield(problem, MeanField(tolerance=1e-3, scale=settings.scale))
    state = _Alternation(problem, alpha, settings, generator)
    try:
        with np.errstate(all="ignore"):
            rounds = run_rounds(state.advance, state.tracked(), settings)
    except (ArithmeticError, VbglmmError, np.linalg.LinAlgError):
        rounds = None
    # Ordinary noise costs the bound a small fraction of a nat for each unknown.
    if rounds is None or not state.history[-1] > state.history[0] - 5.0 - 0.25 * problem.pattern.size:
        start, alpha = solve_meanfield(problem, MeanField(scale=settings.scale))
        diagnostics = {"method": "stochastic", "rounds": len(state.history) - 1, "stop": "breakdown"}
        return replace(start, notes=(_BROKE_DOWN,), diagnostics=diagnostics), alpha
    problems = start.problems
    if rounds.stop == "rounds":
        problems += (f"Algorithm 2 had not settled after {settings.rounds} rounds. Raise `rounds` or `iterations`.",)
    diagnostics = {"method": "stochastic", "rounds": len(rounds.changes), "stop": rounds.stop}
    marginals = Marginals(
        *problem.beta(state.alpha), state.wisharts, np.array(state.history), problems, (), diagnostics
    )
    return marginals, state.alpha
