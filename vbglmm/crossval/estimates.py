"""What cross-validation reads from a posterior: the point to plug in, its covariance, and draws."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.posterior import Posterior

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
        sample, weights = posterior.theta_sample
        deviation = np.empty_like(sample)
        theta = np.empty(deviation.shape[1])
        variance = posterior.parameters.variance
        for place, parameter in enumerate(variance.elements):
            transform = parameter.transform
            values = transform.constrain(sample[:, place])
            theta[place] = transform.unconstrain(mean := weights @ values)
            deviation[:, place] = (values - mean) / np.exp(transform.log_slope(theta[place]))
        # A sampler leaves a known element where it is. It gets the narrow spread of the prior that holds it there.
        held = list(variance.known)
        deviation[:, held] = 0.0
        theta_covariance = (deviation.T * weights) @ deviation
        theta_covariance[held, held] = 1.0 / variance.with_held_curvature(theta_covariance)[held, held]

        means, conditional_covariance = posterior.working_beta_given_theta()
        beta = weights @ means
        scale = np.sqrt(theta_covariance.diagonal())
        crossed = (deviation.T * weights) @ (means - beta) / scale[:, None]
        slope = np.linalg.solve(theta_covariance / np.outer(scale, scale), crossed).T / scale
        residual = means - beta - deviation @ slope.T
        covariance = (residual.T * weights) @ residual + conditional_covariance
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
    return centred(posterior, point, *posterior.draw_population(DRAWS, generator))


def centred(posterior: Posterior, point: Floats, beta: Floats, theta: Floats) -> tuple[Floats, Floats]:
    """Those of `draw_parameters`, from draws of the user's β and of θ."""
    beta = beta @ posterior.parameters.fixed.to_working.T
    theta = theta + (posterior.theta_sample.moments()[0] - theta.mean(axis=0))
    return beta + (point[: beta.shape[1]] - beta.mean(axis=0)), theta
