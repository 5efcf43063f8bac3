"""Carries anything that is known at a few solved values of θ over to the whole posterior, by weights on its values."""

from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Floats, totals_by
from vbglmm._util.matrices import squared_distances
from vbglmm.inference.finish.cells import Cells, whitening_of
from vbglmm.inference.theta.reparameterisation import Reparameterisation
from vbglmm.posterior.support import SupportPoints

_UNRESOLVED = 1e-12  # a variance of the centres over their largest. Along such a direction, a slope is taken as zero
_SMOOTHING = 1e-3  # on the diagonal of the radial functions, for points that nearly coincide


@dataclass(frozen=True)
class PointWeights:
    """Weights on the values, (K, ...), that a quantity has at K solved `points` of θ.

    The J `cells` have these `shares` of the posterior, (J,). Multiplying the values by `for_cells`, (J, K), gives the
    quantity at the cells' centres, and that is None if the points are those centres. `for_mean`, (K,), gives its
    posterior mean, and `for_slope`, (d, K), its regression on θ.
    """

    cells: Cells
    points: SupportPoints
    shares: Floats
    for_cells: Floats | None
    for_mean: Floats
    for_slope: Floats

    @classmethod
    def at_centres(cls, cells: Cells) -> "PointWeights":
        """The weights on values that are known at the cells' own centres."""
        centres = cells.centres.theta
        shares = totals_by(cells.cell, cells.weights, len(centres))
        if len(shares) == 1:
            return cls(cells, cells.centres, np.ones(1), None, np.ones(1), np.zeros(centres.T.shape))
        deviations = centres - shares @ centres
        weighted = deviations.T * shares
        for_slope = np.linalg.lstsq(weighted @ deviations, weighted, rcond=_UNRESOLVED)[0]
        return cls(cells, cells.centres, shares, None, shares, np.asarray(for_slope, float))

    @classmethod
    def between(cls, cells: Cells, points: Floats, space: Reparameterisation) -> "PointWeights":
        """The weights on values that are known at other `points`, (K, d), by interpolation in these coordinates."""
        on_centres = cls.at_centres(cells)
        shares = on_centres.shares
        if len(shares) == 1:
            return on_centres
        known = space.coordinates(points)
        wanted = space.coordinates(cells.centres.theta)
        for_cells = interpolate(known, np.eye(len(points)), wanted, shares / shares.sum())
        return cls(
            cells=cells,
            points=SupportPoints(points, cells.centres.whitening),
            shares=shares,
            for_cells=for_cells,
            for_mean=shares @ for_cells,
            for_slope=on_centres.for_slope @ for_cells,
        )

    def nearest_shares(self) -> Floats:
        """The share of the posterior in the cells to which each point is the nearest, (K,). None is negative."""
        return self.shares if self.for_cells is None else self.shares_of(self.points)

    def shares_of(self, support: SupportPoints) -> Floats:
        """The share of the posterior in the cells to which each of some support points is the nearest."""
        if np.array_equal(support.theta, self.cells.centres.theta):
            return self.shares
        return totals_by(support.nearest(self.cells.centres.theta), self.shares, len(support.theta))

    def variance(self, values: Floats) -> Floats:
        """The posterior variances, (n,), of n quantities that have these values at the points, (K, n)."""
        deviations = values - self.for_mean @ values
        if self.for_cells is None:
            return np.asarray(self.for_mean @ deviations**2)
        gram = (self.for_cells.T * self.shares) @ self.for_cells
        return np.asarray(np.einsum("kn,kn->n", gram @ deviations, deviations))


def interpolate(known: Floats, values: Floats, wanted: Floats, shares: Floats) -> Floats:
    """Carry `values`, (K, ...), from K `known` places, (K, d), to J `wanted` ones, (J, d).

    The result is a linear trend plus Σ aₖ rₖ³, where rₖ is the distance from the k-th known place and the aₖ are
    orthogonal to the trend. Distances are in SDs of the wanted places, which have these `shares`, (J,).
    """
    centre = shares @ wanted
    whitening = whitening_of(wanted, shares)
    nodes = (known - centre) @ whitening
    count, size = nodes.shape

    def features(places: Floats) -> Floats:
        squares = squared_distances(places, nodes)
        return np.column_stack([squares * np.sqrt(squares), np.ones(len(places)), places])

    through_values = features(nodes)
    orthogonality = np.hstack([through_values[:, count:].T, np.zeros((size + 1, size + 1))])
    equations = np.vstack([through_values, orthogonality])
    equations[np.diag_indices(count)] += _SMOOTHING
    coefficients = np.linalg.solve(equations, np.eye(len(equations), count)) @ values
    return np.asarray(features((wanted - centre) @ whitening) @ coefficients)
