"""Where the iteration for q(α | θ) starts, given the solutions at other values of θ."""

from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.inference.conditional.base import Conditional, Solution
from vbglmm.inference.conditional.prior import Hyperparameters
from vbglmm.inference.sweep import Quadratic
from vbglmm.linalg.pattern import Pattern
from vbglmm.model.fixed import GaussianPrior

_BUDGET_BYTES = 32_000_000  # for all the starts together
_MIN_KEPT = 2  # whatever their size: the start that is in use, and the newest
_MAX_KEPT = 64  # few enough to search at every solve
_LINEAR = 0.5  # in θ: over a longer step the Jacobian is no guide
_NEGLIGIBLE = 1e-3  # in θ: over a shorter step the Jacobian is mostly the iteration's own error


class _Kept(NamedTuple):
    """What starts another solve: where this one was, its expansion, and the lower root of β's precision, (p, p)."""

    place: Floats
    quadratic: Quadratic
    beta_precision_root: Floats

    @property
    def size_in_bytes(self) -> int:
        """The memory of every array, including those that a subclass of `Quadratic` adds."""
        arrays = [getattr(self.quadratic, field.name) for field in fields(self.quadratic)]
        return sum(array.nbytes for array in (self.place, self.beta_precision_root, *arrays))


class WarmStarts:
    """The quadratics of recent solutions, to start each θ from its nearest neighbour.

    A quadratic misses the part of β's response to θ that comes from the effects changing shape, and a second sweep
    would be needed to find it. `jacobian`, (p, d), is that part's slope, learned by Broyden's update.
    """

    def __init__(self, pattern: Pattern, jacobian: Floats | None = None) -> None:
        self._pattern = pattern
        self.jacobian = jacobian
        self._kept: list[_Kept] = []

    def solve(
        self, conditional: Conditional, hyper: Hyperparameters, fixed: GaussianPrior, place: Floats, tolerance: float
    ) -> Solution:
        """Solve from the nearest start, and learn from the result. `place` is θ, or whatever else is being varied."""
        start = step = None
        if self._kept:
            number, start, step = self._nearest(place)
            self._kept.append(self._kept.pop(number))  # one that is in use is the last to be dropped
        solution = conditional.solve(hyper, fixed, start, tolerance)
        if solution.quadratic is not None and solution.converged:
            if self.jacobian is not None and step is not None and solution.beta_moved is not None:
                self.jacobian = self.jacobian + np.outer(solution.beta_moved, step) / (step @ step + _NEGLIGIBLE**2)
            self._keep(_Kept(place, solution.quadratic, solution.factorization.fixed_precision_root()))
        return solution

    def _keep(self, newest: _Kept) -> None:
        """Add a start, and drop the least recently used ones that no longer fit the budget."""
        capacity = min(max(_BUDGET_BYTES // max(newest.size_in_bytes, 1), _MIN_KEPT), _MAX_KEPT)
        self._kept = [*self._kept[1 - capacity :], newest]

    def start(self, place: Floats) -> Quadratic | None:
        """The quadratic from which `solve` would start at a `place`, if any is kept."""
        return self._nearest(place)[1] if self._kept else None

    def _nearest(self, place: Floats) -> tuple[int, Quadratic, Floats | None]:
        """The number of the nearest kept solution, its start, and the step in θ if `jacobian` adjusted that."""
        steps = place - np.array([kept.place for kept in self._kept])
        number = int(np.argmin(np.square(steps).sum(axis=1)))
        _, quadratic, root = self._kept[number]
        step = steps[number]
        if self.jacobian is None or not np.abs(step).max(initial=0.0) < _LINEAR:
            return number, quadratic, None
        gradient = quadratic.gradient.copy()
        gradient[self._pattern.fixed_span] += root @ (root.T @ (self.jacobian @ step))
        return number, replace(quadratic, gradient=gradient), step
