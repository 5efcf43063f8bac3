"""q(β, θ), the population parameters' part of a variational posterior. β is in working coordinates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers, totals_by
from vbglmm.posterior.marginals import GRID_WEIGHTS, WARP_GRID, MarginalMixture
from vbglmm.posterior.support import SupportPoints

# A draw of θ is a point of the sample, moved by a random share of its distance to each of a few neighbours.
_NEIGHBOURS = 3
_JITTER = 0.06  # the SD of that share: enough that no two draws repeat, and too little to blur the shape
# In more dimensions than this a tree visits nearly every point, and the nearest of a few is about as near as the
# nearest of all. That is far, so the step towards it must be shorter.
_TREE_DIMENSIONS = 10
_FEW_POINTS = 32
_FAR_JITTER = 0.005


@dataclass(frozen=True)
class PopulationPosterior:
    """A weighted sample of θ, and a Gaussian for β given each of its points.

    theta (N, d) and weights (N,), which sum to 1, are the sample of θ; `cell` (N,) is each one's cell k. Then
    β | θ ~ N(beta_mean[k] + beta_slope (θ - support.theta[k]), beta_root[k] beta_root[k]ᵀ), with shapes (K, p), (p, d)
    and (K, p, p).

    β may then be skewed along W nearly independent `directions` (W, p): where directions[w] · β is WARP_GRID[i]
    conditional SDs from its mean, it moves to direction_warps[w, i], and the rest of β follows by regression. `warps`
    tabulates in the same way what that does to the marginals of the user's coefficients numbered in `warped`.
    """

    theta: Floats
    weights: Floats
    cell: Integers
    support: SupportPoints
    beta_mean: Floats
    beta_slope: Floats
    beta_root: Floats
    directions: Floats
    direction_warps: Floats
    warped: Integers
    warps: Floats

    @cached_property
    def beta_moments(self) -> tuple[Floats, Floats]:
        """The mean (p,) and covariance (p, p) of β, before any warp, and without its spread within a cell."""
        shares = self.cell_shares()
        mean = shares @ self.beta_mean
        spread = (self.beta_mean - mean).T
        return mean, spread * shares @ spread.T + self.mean_covariance(self.beta_root)

    def cell_shares(self) -> Floats:
        """Each cell's share of the posterior, (K,)."""
        return totals_by(self.cell, self.weights, len(self.beta_mean))

    def mean_covariance(self, roots: Floats) -> Floats:
        """The mean over the cells of R Rᵀ, (n, n), for `roots` R, (K, n, p)."""
        weighted = roots * np.sqrt(self.cell_shares())[:, None, None]
        return np.tensordot(weighted, weighted, axes=([0, 2], [0, 2]))

    def _shifts(self, rows: Floats) -> Floats:
        """How far each point of θ moves the mean of `rows` @ β from that of its cell, (N, n)."""
        offsets = self.theta - self.support.theta.take(self.cell, axis=0)
        return np.asarray(offsets @ (rows @ self.beta_slope).T)

    def linear_means(self, rows: Floats) -> Floats:
        """The mean of `rows` @ β given each point of θ, (N, n), before any warp."""
        return np.asarray((self.beta_mean @ rows.T)[self.cell] + self._shifts(rows))

    def linear_covariance(self, rows: Floats) -> Floats:
        """The covariance of `rows` @ β, (n, n), before any warp."""
        means = self.linear_means(rows)
        means -= self.weights @ means
        return np.asarray(self.mean_covariance(rows @ self.beta_root) + (means.T * self.weights) @ means)

    def _averaging(self) -> tuple[Floats, sparse.csc_array]:
        """Each cell's share, (K,), and the matrix (K, N) that averages over the points of θ in each cell."""
        shares = self.cell_shares()
        within_cell = self.weights / np.maximum(shares, 1e-300)[self.cell]
        starts = np.arange(len(self.cell) + 1)
        return shares, sparse.csc_array((within_cell, self.cell, starts), (len(shares), len(self.cell)))

    def linear_components(self, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """The joint posterior of `rows` @ β, before any warp: each cell's share, mean (K, n) and covariance (K, n, n).

        The spread of the mean within a cell is taken to be the same in all.
        """
        shares, average = self._averaging()
        offsets = self.theta - self.support.theta.take(self.cell, axis=0)
        mean_offsets = average @ offsets
        within = offsets - mean_offsets[self.cell]
        slopes = rows @ self.beta_slope
        roots = rows @ self.beta_root
        covariances = roots @ roots.transpose(0, 2, 1) + slopes @ ((within.T * self.weights) @ within) @ slopes.T
        return shares, self.beta_mean @ rows.T + mean_offsets @ slopes.T, covariances

    def linear_mixture(self, rows: Floats, warps: dict[int, Floats]) -> MarginalMixture:
        """The posterior of each of `rows` @ β. The points of θ that share a cell collapse into one component."""
        shares, average = self._averaging()
        shifts = self._shifts(rows)
        shift = average @ shifts
        roots = np.tensordot(self.beta_root, rows, (1, 1))  # one large product, and not many small ones
        variances = np.einsum("kji,kji->ki", roots, roots) + np.maximum(average @ shifts**2 - shift**2, 0.0)
        return MarginalMixture(shares, self.beta_mean @ rows.T + shift, np.sqrt(variances), warps)

    def warp_covariance(self, rows: Floats) -> Floats:
        """What the warps add to the covariance of `rows` @ β, (n, n).

        Warping a standard normal z whose covariance with that vector is c adds (Var[warp(z)] - 1) c cᵀ.
        """
        added = np.zeros((len(rows), len(rows)))
        for direction, warp in zip(self.directions, self.direction_warps, strict=True):
            axes = direction @ self.beta_root
            axes /= np.linalg.norm(axes, axis=1)[:, None]
            loadings = np.einsum("kij,kj->ki", self.beta_root, axes) @ rows.T
            variance = GRID_WEIGHTS @ (warp - GRID_WEIGHTS @ warp) ** 2
            added += (variance - 1.0) * (loadings.T * self.cell_shares()) @ loadings
        return added

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """Joint draws of β, (count, p), and of θ, (count, d), in random order."""
        # Systematic resampling adds less noise to the sample of θ than independent choices would.
        positions = (generator.random() + np.arange(count)) / count
        order = generator.permutation(len(self.weights))
        chosen = np.searchsorted(np.cumsum(self.weights[order])[:-1], positions)
        chosen = generator.permutation(order[chosen])
        theta = self._jittered(chosen, generator)

        cell = self.cell[chosen]
        beta = self.beta_mean[cell] + (theta - self.support.theta[cell]) @ self.beta_slope.T
        normal = generator.standard_normal(beta.shape)
        by_cell = np.argsort(cell, kind="stable")
        for draws in np.split(by_cell, np.flatnonzero(np.diff(cell[by_cell])) + 1):
            root = self.beta_root[cell[draws[0]]]
            beta[draws] += self._warped(normal[draws], root) @ root.T
        return beta, theta

    def _warped(self, normal: Floats, root: Floats) -> Floats:
        """Standard normals (n, p), which `root` turns into β, with their skewed directions warped."""
        if not len(self.directions):
            return normal
        axes, triangle = np.linalg.qr((self.directions @ root).T)
        axes *= np.sign(triangle.diagonal())
        scores = (normal @ axes).T
        moved = [np.interp(own, WARP_GRID, warp) for own, warp in zip(scores, self.direction_warps, strict=True)]
        return np.asarray(normal + (np.array(moved) - scores).T @ axes.T)

    def _jittered(self, chosen: Integers, generator: np.random.Generator) -> Floats:
        """The chosen points of θ, each moved a little towards or away from its neighbours.

        Noise of one shape everywhere would throw points off a thin, curved ridge.
        """
        from scipy.spatial import KDTree  # slow to import, so not at the top

        theta = self.theta[chosen]
        count = min(_NEIGHBOURS, len(self.theta) - 1)
        if count == 0:
            return theta
        whitened = (self.theta - self.theta[0]) @ self.support.whitening
        is_long = theta.shape[1] > _TREE_DIMENSIONS
        stride = max(len(whitened) // _FEW_POINTS, 1) if is_long else 1
        tree = KDTree(whitened[::stride], balanced_tree=False)
        distinct, places = np.unique(chosen, return_inverse=True)
        ranks = list(range(2, count + 2))  # the nearest of all is the point itself
        neighbours = stride * tree.query(whitened[distinct], ranks, eps=1.0)[1][places]
        steps = (_FAR_JITTER if is_long else _JITTER) * generator.standard_normal(neighbours.shape)
        return np.asarray(theta + np.einsum("nk,nkd->nd", steps, self.theta[neighbours] - theta[:, None]))
