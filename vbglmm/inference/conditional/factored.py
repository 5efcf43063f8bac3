"""The base of the conditionals that sweep a layout's rows, and factorise the precision that they give."""

from typing import NamedTuple

from vbglmm._util.arrays import Floats
from vbglmm.families import kernels
from vbglmm.inference.conditional.base import CALL_SECONDS, Conditional
from vbglmm.inference.conditional.prior import AlphaPrior
from vbglmm.inference.sweep import Quadratic, Sweep, Sweeper
from vbglmm.inference.sweep.layout import Layout
from vbglmm.linalg.base import Factorization
from vbglmm.linalg.solvers import SOLVERS
from vbglmm.model import Parameters
from vbglmm.model.fixed import GaussianPrior


class FactoredStep(NamedTuple):
    """A Gaussian over α, as its precision and the `step` to its mean. `squared_length` is the step's, in its SDs."""

    factorization: Factorization
    step: Floats
    squared_length: float


class FactoredConditional(Conditional):
    """A conditional with a sweeper and an exact solver. `total_groups` and `digits` are passed to the `Sweeper`."""

    def __init__(
        self,
        parameters: Parameters,
        layout: Layout,
        solver: str,
        total_groups: int | None = None,
        digits: int | None = None,
    ) -> None:
        super().__init__(parameters, layout.response, AlphaPrior(layout.pattern, parameters.variance))
        self.layout = layout
        self.solver = SOLVERS[solver](layout.pattern)
        self.sweeper = Sweeper(layout, total_groups, digits)

    @property
    def cost(self) -> float:
        return CALL_SECONDS + self.solver.cost

    def newton_step(
        self, quadratic: Quadratic, precisions: list[Floats], fixed: GaussianPrior, start: int = 0
    ) -> FactoredStep:
        """The Gaussian ∝ exp(quadratic) × prior, with the step to its mean from the quadratic's point.

        The step's length counts only the unknowns from `start` on.
        """
        precision = self.prior.precision(quadratic.precision, precisions, fixed)
        factorization = self.solver.factorize(precision, resolved=True)
        gradient = quadratic.gradient - self.prior.penalty_gradient(quadratic.point, precisions, fixed)
        return FactoredStep(factorization, *factorization.step(gradient, start))

    def least_squares(self, weights: Floats, targets: Floats, point: Floats) -> Sweep:
        """The value and the expansion of -Σ weights (η - targets)² / 2 at `point`."""
        rows = kernels.RowLikelihood.of(kernels.quadratic, weights, shift=-targets)
        self.sweeps += 1
        return self.sweeper.at_point(self.sweeper.likelihood(rows, sharpness=0.0), point)
