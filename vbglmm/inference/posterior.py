"""What every method returns: q(β, θ) q(b | β, θ), which holds no rows.

θ is held as a weighted sample. The rest is known at a few values of θ, the support points. Each θ is in the cell of the
nearest. β borrows that point's conditional distribution, with the mean moved along a regression on θ. The effects are
drawn there, and `transfer` carries them to their own θ. Arrays are in working coordinates unless they say otherwise.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vbglmm._util.arrays import Floats, Integers, systematic_sample
from vbglmm.inference.transfer import SolvedPoint, Transfer
from vbglmm.linalg.base import Factorization
from vbglmm.linalg.pattern import Pattern
from vbglmm.model import Model, Parameters

WARP_GRID = np.linspace(-6.0, 6.0, 97)
_NEIGHBOURS, _JITTER = 3, 0.06  # enough that no two draws repeat, too little to blur the shape
# In more dimensions a tree visits nearly every point, and the nearest of a few is about as near as the nearest of all.
# That is far, so the step towards it must be shorter.
_TREE_DIMENSIONS, _FEW_POINTS, _FAR_JITTER = 10, 32, 0.005


@dataclass(frozen=True)
class SupportPoints:
    """K values of θ, (K, d), and the (d, d) matrix that whitens differences in θ."""

    theta: Floats
    whitening: Floats

    def nearest(self, theta: Floats) -> Integers:
        """The nearest support point to each of (N, d) values."""
        origin = self.theta[0]
        support, points = (self.theta - origin) @ self.whitening, (theta - origin) @ self.whitening
        if support.shape[1] == 1:
            order = np.argsort(support[:, 0])
            return order[np.searchsorted((support[order[1:], 0] + support[order[:-1], 0]) / 2, points[:, 0])]
        # The nearest support point a has the largest x·a - |a|²/2. Short chunks keep those scores in the cache.
        lifted = np.vstack([support.T, -0.5 * np.sum(support**2, axis=1)]).astype(np.float32)
        padded, step = np.ones((len(points), len(lifted)), np.float32), max((1 << 16) // len(support), 1)
        padded[:, :-1] = points
        chunks = (padded[start : start + step] for start in range(0, max(len(points), 1), step))
        return np.concatenate([(chunk @ lifted).argmax(axis=1) for chunk in chunks])


@dataclass(frozen=True)
class PopulationPosterior:
    """q(β, θ), of the population-level parameters.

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

    def theta_moments(self) -> tuple[Floats, Floats]:
        """The mean (d,) and covariance (d, d) of θ."""
        mean = self.weights @ self.theta
        deviation = self.theta - mean
        return mean, (deviation.T * self.weights) @ deviation

    def beta_moments(self) -> tuple[Floats, Floats]:
        """The mean (p,) and covariance (p, p) of β, before any warp, and without its spread within a cell."""
        shares = np.bincount(self.cell, self.weights, len(self.beta_mean))
        mean = shares @ self.beta_mean
        spread, roots = (self.beta_mean - mean).T, self.beta_root * np.sqrt(shares)[:, None, None]
        return mean, spread * shares @ spread.T + np.tensordot(roots, roots, axes=([0, 2], [0, 2]))

    def representatives(self, count: int) -> Floats:
        """Equally weighted values of θ, (count, d), by systematic resampling."""
        return self.theta[systematic_sample(self.weights, count)]

    def near(self, chosen: Integers, generator: np.random.Generator) -> Floats:
        """The chosen points of θ, each moved a little towards or away from its neighbours.

        Noise of one shape everywhere would throw points off a thin, curved ridge.
        """
        from scipy.spatial import KDTree  # slow to import, so not at the top

        theta = self.theta[chosen]
        if (count := min(_NEIGHBOURS, len(self.theta) - 1)) == 0:
            return theta
        whitened = (self.theta - self.theta[0]) @ self.support.whitening
        distinct, places = np.unique(chosen, return_inverse=True)
        is_long = theta.shape[1] > _TREE_DIMENSIONS
        stride, jitter = (max(len(whitened) // _FEW_POINTS, 1), _FAR_JITTER) if is_long else (1, _JITTER)
        tree = KDTree(whitened[::stride], balanced_tree=False)
        neighbours = stride * tree.query(whitened[distinct], list(range(2, count + 2)), eps=1.0)[1][places]
        steps = jitter * generator.standard_normal(neighbours.shape)
        return np.asarray(theta + np.einsum("nk,nkd->nd", steps, self.theta[neighbours] - theta[:, None]))


@dataclass(frozen=True)
class EffectMoments:
    """The marginal posterior of one factor's effects, in the user's coordinates: (levels, u) each."""

    mean: Floats
    sd: Floats
    skewness: Floats


@dataclass(frozen=True)
class Effects:
    """q(b | β, θ), with support points of its own, since fewer fit in memory. The unknowns are those of `pattern`.

    At support point k, α = (b, β) has the mean `mean[k]`, (K, size), and the precision of `factorizations[k]`.
    `weights` (K,) are the cells' shares of the posterior, and `slope` (size, d) is the regression of α on θ.

    One thing is not Gaussian. Given the trailing unknowns, lead level i keeps its Gaussian conditional mean, but
    its residual is skew-normal: δ (|z₀| - √(2/π)) + R z, with δ = lead_skew[k, i], (K, levels, u), and with R such
    that the residual's covariance is lead_covariance[k, i], (K, levels, u, u).
    """

    pattern: Pattern
    support: SupportPoints
    weights: Floats
    mean: Floats
    slope: Floats
    factorizations: tuple[Factorization, ...]
    lead_covariance: Floats
    lead_skew: Floats
    moments: tuple[EffectMoments, ...]

    @property
    def central(self) -> int:
        """The cell with the largest share."""
        return int(np.argmax(self.weights))

    def draw(self, beta: Floats, theta: Floats, transfer: Transfer, generator: np.random.Generator) -> list[Floats]:
        """By factor, working effects (n, levels, u), given n draws of working β (n, p) and θ (n, d)."""
        pattern = self.pattern
        nearest = self.support.nearest(theta)
        effects = np.empty((len(theta), pattern.fixed_span.start))
        for k in np.unique(nearest):
            draws = np.flatnonzero(nearest == k)
            point = SolvedPoint(self.support.theta[k], self.mean[k], self.factorizations[k])
            mean = self._mean_given(k, beta[draws])
            deviation = self._deviations(k, len(draws), generator)
            effects[draws] = transfer.carry(point, theta[draws], mean, deviation).T
        return [effects[:, span].reshape(-1, *shape) for span, shape in zip(pattern.spans, pattern.shapes, strict=True)]

    def _mean_given(self, k: int, beta: Floats) -> Floats:
        """The mean of α at support point k, (size, n), given each of n values of β, (n, p)."""
        fixed = self.pattern.fixed_span
        shift = np.zeros((self.pattern.size, len(beta)))
        shift[fixed] = (beta - self.mean[k, fixed]).T
        return np.asarray(self.mean[k][:, None] + self.factorizations[k].sample(shift, given_fixed=True))

    def _deviations(self, k: int, count: int, generator: np.random.Generator) -> Floats:
        """Draws of the effects about their mean given β at support point k, (effects, count)."""
        levels, width = self.pattern.lead_shape
        lead = self.pattern.lead_size
        effects = self.pattern.fixed_span.start
        deviation = np.zeros((self.pattern.size, count))
        if effects > lead:
            deviation[lead:effects] = generator.standard_normal((effects - lead, count))
            deviation = self.factorizations[k].sample(deviation, given_fixed=True)

        skew = self.lead_skew[k]
        root = np.linalg.cholesky(self.lead_covariance[k] - (1 - 2 / np.pi) * skew[:, :, None] * skew[:, None, :])
        half_normal = np.abs(generator.standard_normal((levels, 1, count))) - np.sqrt(2 / np.pi)
        residual = root @ generator.standard_normal((levels, width, count)) + skew[:, :, None] * half_normal
        deviation[:lead] += residual.reshape(lead, count)
        return deviation[:effects]


@dataclass(frozen=True)
class Posterior:
    """A fitted approximation.

    `elbo` is its lower bound on the log evidence, and `history` the bound by iteration. `problems` says in sentences
    why it should not be trusted, and is empty when it converged. `notes` are caveats for the summary. `diagnostics`
    holds numbers and short strings that JSON can carry, with at least "method" and "solver". A fit that
    multiplied M pieces' posteriors may have `without_piece`, (M, p + d): the estimate of (β, θ) without each.
    """

    parameters: Parameters
    population: PopulationPosterior
    effects: Effects
    elbo: float
    history: Floats
    problems: tuple[str, ...]
    notes: tuple[str, ...]
    diagnostics: dict[str, Any]
    without_piece: Floats | None = None

    @property
    def converged(self) -> bool:
        return not self.problems

    def draw_population(self, count: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """Joint draws of the user's β, (count, p), and of θ, (count, d), in random order."""
        population, fixed = self.population, self.parameters.fixed
        # Systematic resampling adds less noise to the sample of θ than independent choices would.
        positions = (generator.random() + np.arange(count)) / count
        order = generator.permutation(len(population.weights))
        chosen = np.searchsorted(np.cumsum(population.weights[order])[:-1], positions)
        chosen = generator.permutation(order[chosen])
        theta = population.near(chosen, generator)

        cell = population.cell[chosen]
        shift = (theta - population.support.theta[cell]) @ population.beta_slope.T
        beta = (population.beta_mean[cell] + shift) @ fixed.to_user.T
        normal = generator.standard_normal(beta.shape)
        by_cell = np.argsort(cell, kind="stable")
        for draws in np.split(by_cell, np.flatnonzero(np.diff(cell[by_cell])) + 1):
            root = population.beta_root[cell[draws[0]]]
            standard = normal[draws]
            if len(population.directions):
                axes, triangle = np.linalg.qr((population.directions @ root).T)
                axes *= np.sign(triangle.diagonal())
                scores = (standard @ axes).T
                moved = [
                    np.interp(z, WARP_GRID, warp) for z, warp in zip(scores, population.direction_warps, strict=True)
                ]
                standard += (np.array(moved) - scores).T @ axes.T
            beta[draws] += standard @ root.T @ fixed.to_user.T
        return beta, theta

    def draw_effects(
        self, beta: Floats, theta: Floats, generator: np.random.Generator, model: Model | None = None
    ) -> list[Floats]:
        """By factor, the user's effects (n, levels, u), joint with draws from `draw_population`.

        Give the fitted `model` where the draws will be held against its rows, as in a residual.
        """
        working = self.draw_working_effects(beta @ self.parameters.fixed.to_working.T, theta, generator, model)
        return [effects @ to_user.T for effects, to_user in zip(working, self.parameters.variance.to_user, strict=True)]

    def draw_working_effects(
        self, beta: Floats, theta: Floats, generator: np.random.Generator, model: Model | None = None
    ) -> list[Floats]:
        """As `draw_effects`, with both β and the effects in working coordinates."""
        return self.effects.draw(beta, theta, Transfer(self.effects.pattern, self.parameters, model), generator)
