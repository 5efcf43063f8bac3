"""Anderson acceleration of a fixed-point iteration."""

from collections import deque

import numpy as np

from vbglmm._util.arrays import Floats


class Anderson:
    """Combines the last few outputs of an iteration so that the same combination of their residuals is smallest.

    Outputs older than `depth` come from where the iteration was too far from linear to help.
    """

    def __init__(self, depth: int = 4) -> None:
        self._residuals: deque[Floats] = deque(maxlen=depth)
        self._outputs: deque[tuple[Floats, ...]] = deque(maxlen=depth)

    def __len__(self) -> int:
        return len(self._outputs)

    def clear(self) -> None:
        self._residuals.clear()
        self._outputs.clear()

    def add(self, residual: Floats, *output: Floats) -> None:
        """Record an output, as any number of arrays, with the change that it made in well-scaled coordinates."""
        self._residuals.append(residual)
        self._outputs.append(output)

    def extrapolate(self) -> list[Floats]:
        residuals = np.array(self._residuals)
        differences = residuals[:-1] - residuals[-1]
        weights = np.linalg.lstsq(differences @ differences.T, -differences @ residuals[-1], rcond=1e-10)[0]
        combined = [part * (1.0 - weights.sum()) for part in self._outputs[-1]]
        for weight, output in zip(weights, self._outputs, strict=False):
            for total, part in zip(combined, output, strict=True):
                total += weight * part
        return combined
