"""Where the iteration for q(α | θ) starts, given the solutions at other values of θ."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.inference.conditional.base import Solution
from vbglmm.inference.sweep import Quadratic
from vbglmm.linalg.pattern import Pattern

_BUDGET = 4_000_000  # floats
_LINEAR = 0.5  # in θ: over a longer step the drift is no guide
_NEGLIGIBLE = 1e-3  # in θ: over a shorter step the drift is mostly the iteration's own error


class _Kept(NamedTuple):
    place: Floats
    quadratic: Quadratic
    beta_precision_root: Floats


class WarmStarts:
    """The quadratics of recent solutions, to start each θ from its nearest neighbour.

    A quadratic misses the part of β's response to θ that comes from the effects changing shape, and a
    second sweep would be needed to find it. `drift`, (p, d), is that part's slope, learned by Broyden's update.
    """

    def __init__(self, pattern: Pattern, drift: Floats | None = None) -> None:
        self._pattern, self.drift = pattern, drift
        self._capacity = min(max(_BUDGET // max(pattern.entries, 1), 2), 64)
        self._kept: list[_Kept] = []
        self._step: Floats | None = None

    def nearest(self, place: Floats) -> Quadratic | None:
        """The quadratic to start from at a θ, or at another `place` when something else is being varied."""
        self._step = None
        if not self._kept:
            return None
        steps = place - np.array([kept.place for kept in self._kept])
        number = int(np.argmin(np.square(steps).sum(axis=1)))
        self._kept.append(kept := self._kept.pop(number))  # one that is in use is the last to be dropped
        if self.drift is None or not np.abs(steps[number]).max(initial=0.0) < _LINEAR:
            return kept.quadratic
        self._step, gradient, root = steps[number], kept.quadratic.gradient.copy(), kept.beta_precision_root
        gradient[self._pattern.fixed_span] += root @ (root.T @ (self.drift @ self._step))
        return replace(kept.quadratic, gradient=gradient)

    def add(self, solution: Solution, place: Floats) -> None:
        """Keep the solution that was found from the last `nearest`."""
        if solution.quadratic is None or not solution.converged:
            return
        if self.drift is not None and self._step is not None and solution.beta_moved is not None:
            self.drift += np.outer(solution.beta_moved, self._step) / (self._step @ self._step + _NEGLIGIBLE**2)
        beta_precision_root = solution.factorization.fixed_precision_root()
        self._kept = [*self._kept[1 - self._capacity :], _Kept(place, solution.quadratic, beta_precision_root)]
