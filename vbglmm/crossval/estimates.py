"""What cross-validation reads from a posterior: the point to plug in, its covariance, and draws."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats
from vbglmm.inference.posterior import WARP_GRID, Posterior

DRAWS = 200  # each costs a pass over the rows. They are centred, so few are needed


@dataclass(frozen=True)
class Draws:
    """Values of the parameters to average over: β (S, p) and θ (S, d).

    `effects` has each factor's working effects, (S, levels, u). Only those of factors that cross the units are read.
    """

    beta: Floats
    theta: Floats
    effects: Sequence[Floats] = ()


@dataclass(frozen=True)
class Estimate:
    """The plug-in value of ψ = (β, θ) in working coordinates, with the posterior's spread about it.

    `point` has the posterior means of β, the SDs, the partial correlations and the dispersion. Those are steadier than
    the mean of θ, whose log SDs have long tails near zero. `theta_covariance` is theirs, carried to θ by the slopes at
    that point. β has the regression `beta_slope` (p, d) on them, and the residual covariance `beta_covariance`.
    """

    point: Floats
    theta_covariance: Floats
    beta_slope: Floats
    beta_covariance: Floats

    @classmethod
    def of(cls, posterior: Posterior) -> "Estimate":
        population, fixed = posterior.population, posterior.parameters.fixed
        weights, deviation = population.weights, np.empty_like(population.theta)
        theta = np.empty(deviation.shape[1])
        for place, parameter in enumerate(posterior.parameters.variance.elements):
            transform = parameter.transform
            values = transform.constrain(population.theta[:, place])
            theta[place] = transform.unconstrain(mean := weights @ values)
            deviation[:, place] = (values - mean) / np.exp(transform.log_slope(theta[place]))
        theta_covariance = (deviation.T * weights) @ deviation

        # Given θ, the mean of β is its support point's intercept plus a slope times θ.
        cells = len(population.beta_mean)
        shares = np.bincount(population.cell, weights, cells)
        offsets = population.theta - population.support.theta[population.cell]
        means = population.beta_mean[population.cell] + offsets @ population.beta_slope.T
        beta = weights @ means
        scale = np.sqrt(theta_covariance.diagonal())
        crossed = (deviation.T * weights) @ (means - beta) / scale[:, None]
        slope = np.linalg.solve(theta_covariance / np.outer(scale, scale), crossed).T / scale
        residual = means - beta - deviation @ slope.T
        roots = population.beta_root
        covariance = (residual.T * weights) @ residual + np.tensordot(
            roots * shares[:, None, None], roots, ((0, 2), (0, 2))
        )

        skewed = shares @ np.linalg.norm(fixed.to_user[population.warped] @ roots, axis=2)
        beta += fixed.to_working[:, population.warped] @ (
            skewed * (population.warps @ special.softmax(-0.5 * WARP_GRID**2))
        )
        return cls(np.append(beta, theta), theta_covariance, slope, covariance)


@dataclass(frozen=True)
class LeftOut:
    """ψ without each fold, (M, p + d), and why a fold must be refitted instead, by fold.

    `widenings` (M, p, p) and `theta_widenings` (M,) stretch the whole posterior's deviations to those without the fold.
    """

    points: Floats
    reasons: dict[int, str]
    estimate: Estimate
    widenings: Floats
    theta_widenings: Floats

    @classmethod
    def evenly(cls, estimate: Estimate, points: Floats, reasons: dict[int, str]) -> "LeftOut":
        """For folds that each hold an equal share of the information."""
        stretch = np.full(len(points), np.sqrt(len(points) / (len(points) - 1)))
        return cls(points, reasons, estimate, stretch[:, None, None] * np.eye(len(estimate.beta_slope)), stretch)

    def draws(self, posterior: Posterior, average: bool, seed: int) -> dict[int, Draws]:
        """By fold that needs no refit, its point alone, or draws from the posterior without it."""
        folds, columns = [f for f in range(len(self.points)) if f not in self.reasons], len(self.estimate.beta_slope)
        if not average:
            return {f: Draws(self.points[f, None, :columns], self.points[f, None, columns:]) for f in folds}
        centre = self.estimate.point
        beta, theta = draw_parameters(posterior, centre, np.random.default_rng(seed))
        deviation = theta - theta.mean(axis=0)
        explained = deviation @ self.estimate.beta_slope.T
        residual, stretches = beta - centre[:columns] - explained, self.theta_widenings
        return {
            f: Draws(
                self.points[f, :columns] + stretches[f] * explained + residual @ self.widenings[f].T,
                theta + (self.points[f] - centre)[columns:] + (stretches[f] - 1.0) * deviation,
            )
            for f in folds
        }


def draw_parameters(posterior: Posterior, point: Floats, generator: np.random.Generator) -> tuple[Floats, Floats]:
    """Draws of working β and of θ, moved by their Monte Carlo error so that they have the posterior's means."""
    beta, theta = posterior.draw_population(DRAWS, generator)
    beta = beta @ posterior.parameters.fixed.to_working.T
    theta += posterior.population.theta_moments()[0] - theta.mean(axis=0)
    return beta + (point[: beta.shape[1]] - beta.mean(axis=0)), theta
