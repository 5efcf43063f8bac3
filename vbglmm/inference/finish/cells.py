"""Divides a sample of θ into cells, at whose centres the effects are described."""

from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Booleans, Floats, Integers, ordering, totals_by
from vbglmm.posterior.support import SupportPoints

_MAX_FLOATS = 1_500_000  # in the roots of β, so that a fit stays small to hold and to save
_FEWEST_CELLS = 6  # however many coefficients there are: each is then known mostly from its own rows
_CELLS = (1, 32, 48, 64, 96, 160, 256, 512)  # by the length of θ. With more, β's intervals move by under 1%
_MAX_COMPONENTS, _MIN_CELLS = 3000, 48  # cells times coefficients, which sets the time of a summary


@dataclass(frozen=True)
class Cells:
    """A sample `theta` (N, d) with its `weights`, the number of each draw's `cell`, and the cells' `centres`."""

    theta: Floats
    weights: Floats
    cell: Integers
    centres: SupportPoints

    @classmethod
    def about(cls, theta: Floats, weights: Floats, centres: Floats) -> "Cells":
        """Each draw goes to the nearest of some given points."""
        support = SupportPoints(centres, whitening_of(theta, weights))
        return cls(theta, weights, support.nearest(theta), support)

    @classmethod
    def of(cls, theta: Floats, weights: Floats, is_logarithm: Booleans, fixed: int) -> "Cells":
        """As many as suit a β of length `fixed`, with extra ones in the tails.

        The cells' own means would be less spread than the sample, the more so the longer θ is. So they only rank the
        cells along each element, and each centre then takes the mean of that element's margin over its rank's share.
        For a log SD it is the mean of the variance, in which the variance of an effect is nearly linear.
        """
        size, fixed, masses = theta.shape[1], max(fixed, 1), weights + 1e-300
        count = _CELLS[min(size, len(_CELLS) - 1)]
        count = min(
            count,
            max(_MAX_COMPONENTS * max(size - 3, 1) // fixed, _MIN_CELLS),
            max(_MAX_FLOATS // fixed**2, _FEWEST_CELLS),
        )
        seeds = cls.about(theta, weights, theta[representatives(np.sqrt(masses / len(masses)) + masses, count)])
        shares = totals_by(seeds.cell, masses)
        cell, shares = (np.cumsum(shares > 0.0) - 1)[seeds.cell], shares[shares > 0.0]
        centres, sums = np.empty((len(shares), size)), np.zeros((2, len(theta) + 1))
        for k, column in enumerate(np.ascontiguousarray(theta.T) - theta[0, :, None]):
            order, ranks = ordering(column), np.argsort(totals_by(cell, masses * column) / shares)
            values, ordered = column.take(order), masses.take(order)
            values = np.exp(2.0 * values) if is_logarithm[k] else values
            ordered.cumsum(out=sums[0, 1:])
            (ordered * values).cumsum(out=sums[1, 1:])
            ends = np.append(0.0, shares.take(ranks).cumsum())
            # Rounding in the sums could put the mean of a very light share outside it.
            limits, totals = values.take(sums[0, 1:].searchsorted(ends), mode="clip"), np.interp(ends, *sums)
            means = np.minimum(np.maximum((totals[1:] - totals[:-1]) / shares.take(ranks), limits[:-1]), limits[1:])
            centres[ranks, k] = theta[0, k] + (0.5 * np.log(means) if is_logarithm[k] else means)
        return cls(theta, weights, cell, SupportPoints(centres, seeds.centres.whitening))


def whitening_of(points: Floats, weights: Floats) -> Floats:
    """The (d, d) matrix that gives weighted points (N, d) the identity as their covariance."""
    deviation = points - weights @ points
    covariance = (deviation.T * weights) @ deviation + 1e-14 * np.eye(deviation.shape[1])
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)).T, float)


def representatives(weights: Floats, count: int) -> Integers:
    """At most `count` distinct indices, by systematic resampling."""
    cumulative = np.cumsum(weights)
    return np.unique(np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1]))
