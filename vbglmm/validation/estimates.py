"""What cross-validation reads from a posterior: the point to plug in, its covariance, and draws."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from vbglmm.arrays import Floats
from vbglmm.inference.posterior import WARP_GRID, Posterior

DRAWS = 200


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
        weights, logarithm = population.weights, posterior.parameters.variance.is_logarithm
        natural = np.where(logarithm, np.exp(population.theta), np.tanh(population.theta))
        theta = weights @ natural
        deviation = (natural - theta) / np.where(logarithm, theta, 1.0 - theta**2)
        theta[logarithm], theta[~logarithm] = np.log(theta[logarithm]), np.arctanh(theta[~logarithm])
        theta_covariance = (deviation.T * weights) @ deviation

        # Given θ, the mean of β is its anchor's intercept plus a slope times θ.
        anchors = len(population.beta_mean)
        shares = np.bincount(population.anchor, weights, anchors)
        offsets = population.theta - population.anchors.theta[population.anchor]
        means = population.beta_mean[population.anchor] + offsets @ population.beta_slope.T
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


def draw_parameters(posterior: Posterior, point: Floats, generator: np.random.Generator) -> tuple[Floats, Floats]:
    """Draws of working β and of θ, moved by their Monte Carlo error so that they have the posterior's means."""
    beta, theta = posterior.draw_population(DRAWS, generator)
    beta = beta @ posterior.parameters.fixed.to_working.T
    theta += posterior.population.theta_moments()[0] - theta.mean(axis=0)
    return beta + (point[: beta.shape[1]] - beta.mean(axis=0)), theta
