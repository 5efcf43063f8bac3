"""Divides a sample of θ into *cells*, each of which has one support point, at which the effects are described."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from vbglmm._jit.threads import map_columns, map_rows
from vbglmm._util.arrays import Booleans, Floats, Integers, ordering, totals_by
from vbglmm.policy import BUDGETS
from vbglmm.posterior.support import SupportPoints

_CELLS_BY_LENGTH = (1, 32, 48, 64, 96, 160, 256, 512)  # of θ. With more cells, β's intervals move by under 1%
_SHORT_THETA = 3  # elements. The budget for a summary grows with each one beyond these, as the fit's own time does
_CELLS_FOR_ANY_SUMMARY = 48  # which that budget never cuts
_FEWEST_CELLS = 6  # however many coefficients there are: each is then known mostly from its own rows
_JITTER = 1e-14  # on a covariance's diagonal, so that an element that does not vary can still be whitened


@dataclass(frozen=True)
class Cells:
    """A sample `theta`, (N, d), with its `weights` and the number of each point's `cell`, and the cells' `centres`."""

    theta: Floats
    weights: Floats
    cell: Integers
    centres: SupportPoints

    @classmethod
    def about(cls, theta: Floats, weights: Floats, centres: Floats) -> "Cells":
        """The cells in which each point of a sample goes to the nearest of some given `centres`, (J, d)."""
        support = SupportPoints(centres, whitening_of(theta, weights))
        return cls(theta, weights, map_rows(support.nearest, theta), support)

    @classmethod
    def of(cls, theta: Floats, weights: Floats, is_logarithm: Booleans, coefficients: int) -> "Cells":
        """As many cells as suit a β with so many `coefficients`, with extra ones in the tails of the sample."""
        size = theta.shape[1]
        masses = weights + 1e-300
        favouring_tails = np.sqrt(masses / len(masses)) + masses
        seeds = representatives(favouring_tails, _count_cells(size, max(coefficients, 1)))
        seeded = cls.about(theta, weights, theta[seeds])

        shares = totals_by(seeded.cell, masses)
        is_occupied = shares > 0.0
        cell = (np.cumsum(is_occupied) - 1)[seeded.cell]
        shares = shares[is_occupied]

        origin = theta[0]  # so that no exponential overflows
        spread = partial(_spread_centres, masses=masses, cell=cell, shares=shares)
        offsets = map_columns(spread, theta - origin, is_logarithm)
        centres = np.ascontiguousarray(origin + np.reshape(offsets, (size, len(shares))).T)
        return cls(theta, weights, cell, SupportPoints(centres, seeded.centres.whitening))


def _count_cells(size: int, coefficients: int) -> int:
    """The number of cells for a θ of this length and a β with so many coefficients."""
    for_accuracy = _CELLS_BY_LENGTH[min(size, len(_CELLS_BY_LENGTH) - 1)]
    components = BUDGETS.summary_components * max(size - _SHORT_THETA, 1)
    for_time = max(components // coefficients, _CELLS_FOR_ANY_SUMMARY)
    for_memory = max(BUDGETS.beta_root_values // coefficients**2, _FEWEST_CELLS)
    return min(for_accuracy, for_time, for_memory)


def _spread_centres(values: Floats, is_logarithm: bool, masses: Floats, cell: Integers, shares: Floats) -> Floats:
    """One element of the J cells' centres, (J,), from its `values` at the N points. `shares`, (J,), are the cells'.

    The cells' own means would be less spread than the sample, the more so the longer θ is. So they only rank the
    cells. The element's margin is cut into slices that have the cells' shares in that order, and each centre is the
    mean of its slice. For a log SD it is the mean of the variance, in which an effect's variance is nearly linear.
    """
    ranking = np.argsort(totals_by(cell, masses * values) / shares)
    slice_masses = shares[ranking]
    cuts = np.concatenate([[0.0], slice_masses.cumsum()])

    order = ordering(values)
    ordered = np.exp(2.0 * values[order]) if is_logarithm else values[order]
    ordered_masses = masses[order]
    mass_below = np.concatenate([[0.0], ordered_masses.cumsum()])
    total_below = np.concatenate([[0.0], (ordered_masses * ordered).cumsum()])
    totals = np.interp(cuts, mass_below, total_below)
    means = (totals[1:] - totals[:-1]) / slice_masses

    # Rounding in the sums could put the mean of a very light slice outside it.
    edges = ordered.take(mass_below[1:].searchsorted(cuts), mode="clip")
    means = np.minimum(np.maximum(means, edges[:-1]), edges[1:])
    centres = np.empty(shares.shape)
    centres[ranking] = 0.5 * np.log(means) if is_logarithm else means
    return centres


def whitening_of(points: Floats, weights: Floats) -> Floats:
    """The (d, d) matrix that gives weighted points, (N, d), the identity as their covariance."""
    deviation = points - weights @ points
    covariance = (deviation.T * weights) @ deviation + _JITTER * np.eye(deviation.shape[1])
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)).T, float)


def representatives(weights: Floats, count: int) -> Integers:
    """At most `count` distinct positions among some weights, which need not sum to 1, by systematic resampling."""
    cumulative = np.cumsum(weights)
    return np.unique(np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1]))
