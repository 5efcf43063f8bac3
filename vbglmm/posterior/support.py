"""The few values of θ at which a variational posterior knows the distribution of the other unknowns."""

from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Floats, Integers

_SCORES_AT_ONCE = 1 << 16  # so that they stay in the cache


@dataclass(frozen=True)
class SupportPoints:
    """K values of θ, (K, d), and the (d, d) matrix that whitens differences in θ.

    A point's *cell* is all the values of θ to which it is the nearest.
    """

    theta: Floats
    whitening: Floats

    def nearest(self, theta: Floats) -> Integers:
        """The nearest support point to each of (N, d) values."""
        origin = self.theta[0]
        support = (self.theta - origin) @ self.whitening
        points = (theta - origin) @ self.whitening
        if support.shape[1] == 1:
            order = np.argsort(support[:, 0])
            midpoints = (support[order[1:], 0] + support[order[:-1], 0]) / 2
            return order[np.searchsorted(midpoints, points[:, 0])]

        # The nearest support point a has the largest x·a - |a|²/2, which is one product once x ends with a 1.
        lifted = np.vstack([support.T, -0.5 * np.sum(support**2, axis=1)]).astype(np.float32)
        padded = np.ones((len(points), len(lifted)), np.float32)
        padded[:, :-1] = points
        step = max(_SCORES_AT_ONCE // len(support), 1)
        chunks = (padded[start : start + step] for start in range(0, max(len(points), 1), step))
        return np.concatenate([(chunk @ lifted).argmax(axis=1) for chunk in chunks])
