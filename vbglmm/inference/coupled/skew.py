"""The skew of the population's posterior, from probes to either side of its peak, and draws that have that skew.

In coordinates z that whiten it, the log density is -zᵀz / 2 + Σ fᵢⱼₖ zᵢ zⱼ zₖ / 6 to third order. The gradients at
two probes along the axis j give fᵢⱼⱼ for every i. The terms with three different axes are left out.
"""

from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.inference.coupled.marginal import Marginal
from vbglmm.inference.coupled.peak import Peak
from vbglmm.policy import DOUBTS

_PROBE = 2.0  # in posterior SDs, where the ends of the usual interval are


class Skew(NamedTuple):
    """`thirds` has fᵢⱼⱼ at [i, j]. The `error` is about how far the end of an interval is still off, in SDs."""

    thirds: Floats
    error: float

    def bend(self, normal: Floats) -> Floats:
        """Standard normals, (N, k), given these third cumulants and the mean Σⱼ fᵢⱼⱼ / 2, as Cornish and Fisher did."""
        mixed = self.thirds - np.diag(self.thirds.diagonal())
        quadratic = (normal**2 - 1.0) @ self.thirds.T + 2.0 * normal * (normal @ mixed)
        return np.asarray(normal + quadratic / 6.0 + self.mean)

    @property
    def mean(self) -> Floats:
        """The way from the peak to the mean, (k,)."""
        return np.asarray(self.thirds.sum(axis=1) / 2.0)


def axes_of(root: Floats) -> Floats:
    """The rotation that makes a root triangular from its last element, since θ is the likeliest to be skewed."""
    rotation, triangle = np.linalg.qr(root[::-1].T)
    return np.asarray(rotation * np.sign(triangle.diagonal()))


def probe(marginal: Marginal, peak: Peak, order: int, share: float) -> Skew:
    """The skew along `axes_of` the root, for data of which the marginal has this `share`. It shrinks as their root."""
    placement = marginal.place(peak.point, peak.placement)
    centre = marginal.evaluate(peak.point, placement, order)
    axes = axes_of(peak.root)
    thirds, error = np.zeros(axes.shape), 0.0
    for number, axis in enumerate(axes.T):
        depths, gradient = [], -2.0 * centre.gradient
        for side in (_PROBE, -_PROBE):
            point = peak.point + side * (peak.root @ axis)
            guess = placement._replace(centres=placement.centres + side * (peak.slopes @ axis))
            there = marginal.evaluate(point, marginal.place(point, guess), order)
            depths.append(np.sqrt(2.0 * abs(centre.value - there.value)))
            gradient = gradient + there.gradient
        thirds[:, number] = np.sqrt(share) * (gradient @ peak.root @ axes) / _PROBE**2
        # What the third order leaves: the even part of the probes' errors, and the square of the skew itself.
        left = share * abs(np.mean(depths) - _PROBE) + thirds[:, number] @ thirds[:, number]
        error = max(error, float(np.nan_to_num(left, nan=np.inf)))
        if error > DOUBTS.hopeless_population:  # more probes would only delay the hand-over
            return Skew(np.zeros(axes.shape), error)
    return Skew(thirds, error)
