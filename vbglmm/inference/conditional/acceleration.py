"""Two ways to speed up a fixed-point iteration. Its *residual* is the change that one whole step would make."""

from collections import deque

import numpy as np

from vbglmm._util.arrays import Floats

_DEPTH = 4  # older outputs come from where the iteration was too far from linear to help


def aitken_length(length: float, before: Floats, after: Floats, shortest: float) -> float:
    """The share of the next step to take, given that a share `length` took the residual from `before` to `after`.

    It is the share that would have left the least residual if the iteration were linear, between `shortest` and 1. So
    it damps an iteration whose whole steps alternate about the fixed point.
    """
    change = after - before
    best = -length * float(before @ change) / float(change @ change + 1e-300)
    return min(max(best, shortest), 1.0)


class Anderson:
    """Combines the last few outputs of an iteration so that the same combination of their residuals is smallest."""

    def __init__(self) -> None:
        self._residuals: deque[Floats] = deque(maxlen=_DEPTH)
        self._outputs: deque[tuple[Floats, ...]] = deque(maxlen=_DEPTH)

    def __len__(self) -> int:
        return len(self._outputs)

    def clear(self) -> None:
        """Forget every output."""
        self._residuals.clear()
        self._outputs.clear()

    def add(self, residual: Floats, *output: Floats) -> None:
        """Record an output, as any number of arrays, with the change that it made in well-scaled coordinates."""
        self._residuals.append(residual)
        self._outputs.append(output)

    def extrapolate(self) -> list[Floats]:
        """The best combination of the outputs, whose weights sum to 1. It has the same arrays as each output."""
        residuals = np.array(self._residuals)
        differences = residuals[:-1] - residuals[-1]
        weights = np.linalg.lstsq(differences @ differences.T, -differences @ residuals[-1], rcond=1e-10)[0]
        combined = [part * (1.0 - weights.sum()) for part in self._outputs[-1]]
        for weight, output in zip(weights, self._outputs, strict=False):
            for total, part in zip(combined, output, strict=True):
                total += weight * part
        return combined
