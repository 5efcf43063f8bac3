"""Where the chains begin: at an approximation's rough draws if those are usable, or else near the density's peak."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError
from vbglmm.model import Model
from vbglmm.sampler.adaptation import adapt, first_metric, plain_metric
from vbglmm.sampler.density import Density
from vbglmm.sampler.interruption import StopSignal
from vbglmm.sampler.joint import JointPosterior
from vbglmm.sampler.settings import Plan, RoughDraws, Start

_MOST_FITTING_DRAWS = 240  # to fit coordinates to. They give each scale to within a few percent
_FEWEST_FITTING_DRAWS = 8  # the gradients make even so few informative
_FITTING_VALUES = 4_000_000  # floats in all those draws: 32 MB
_IMPLAUSIBLE = 15.0  # nats of θ's prior, for each element, below that at a typical θ: an SD a million times too small
_FAR = 30.0  # the mean square of a whitened gradient's elements. It is about 1 at the posterior's own draws

_SEARCH_SPREAD = 0.1  # the unit of θ in the search for the peak, and its spread about that peak: a likely posterior SD
_SEARCH_RADIUS = 15.0  # in those units. The whitening is out of date further away
_SEARCH_ROUNDS = 40  # enough to move an SD over twenty orders of magnitude
_SEARCH_STEPS = 25  # of L-BFGS in each round
_SMALL_GAIN = 0.5  # nats, under which a round has found the peak as nearly as a chain needs
_CLIFF = 1000.0  # nats below a round's start, at which the density is cut off so that a line search can step back


class Beginning(NamedTuple):
    """The density in its first coordinates, and a draw for each chain, (chains, d + size)."""

    joint: JointPosterior
    target: Density
    draws: Floats
    is_alone: bool


def fitting_draws(model: Model) -> int:
    """How many draws the coordinates are fitted to."""
    size = len(model.parameters.names) + sum(factor.levels * factor.width for factor in model.factors)
    return int(np.clip(_FITTING_VALUES // max(size, model.rows), _FEWEST_FITTING_DRAWS, _MOST_FITTING_DRAWS))


def begin(model: Model, start: Start | None, plan: Plan, generator: np.random.Generator, stop: StopSignal) -> Beginning:
    """Find the first coordinates and draws, from `start` if its draws are near the posterior."""
    count = max(fitting_draws(model), plan.chains)
    rough = None
    if start is not None:
        with suppress(np.linalg.LinAlgError, ArithmeticError):  # an approximation too broken to draw from
            rough = start(count, generator)
    if rough is not None and (rough := _plausible(model, rough)) is not None:
        beginning = _begin_at(model, rough, plan, is_alone=False)
        if beginning is not None:
            return beginning
    stop.check()
    beginning = _begin_at(model, _draws_about_peak(model, plan, count, generator, stop), plan, is_alone=True)
    if beginning is None:
        raise VbglmmError(
            "The sampler cannot start: it found no point where the posterior density is finite. Check the data's scale "
            "and the priors."
        )
    return beginning


def _plausible(model: Model, rough: RoughDraws) -> RoughDraws | None:
    """The rough draws that are finite and whose θ the prior allows, or None if that is not most of them."""
    variance = model.parameters.variance
    least = variance.log_prior(variance.typical()[None])[0] - _IMPLAUSIBLE * len(variance.names)
    is_plausible = variance.log_prior(variance.hold(rough.theta)) >= least
    for values in (rough.beta, rough.theta, *rough.effects):
        is_plausible &= np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    if 2 * is_plausible.sum() <= len(is_plausible):
        return None
    effects = [values[is_plausible] for values in rough.effects]
    return RoughDraws(rough.beta[is_plausible], rough.theta[is_plausible], effects)


def _begin_at(model: Model, rough: RoughDraws, plan: Plan, *, is_alone: bool) -> Beginning | None:
    """Begin at some of the rough draws. None if they are far from the posterior, unless they are all there is."""
    joint = JointPosterior(model, rough, plan.known)
    target = adapt(joint, joint.rough_draws, first_metric(joint))
    if target is None:
        return None
    evaluated = joint.at_draws(target, joint.rough_draws)
    steepness = np.sum(evaluated.gradients**2, axis=1) / max(target.dimension, 1)
    steepness[~np.isfinite(evaluated.values + steepness)] = np.inf
    middling = np.quantile(steepness, 0.5, method="lower")
    if not middling < (np.inf if is_alone else _FAR):
        return None
    usable = joint.rough_draws[steepness <= max(middling, _FAR)]
    return Beginning(joint, target, usable[np.arange(plan.chains) % len(usable)], is_alone)


def _draws_about_peak(
    model: Model, plan: Plan, count: int, generator: np.random.Generator, stop: StopSignal
) -> RoughDraws:
    """Rough draws from the model alone.

    With α whitened, the density's peak in θ is about that of Laplace's approximation, so an SD does not collapse as it
    does at the joint mode. The search starts with no effects, and whitens α afresh in each round.
    """
    parameters = model.parameters
    no_effects = [np.zeros((1, factor.levels, factor.width)) for factor in model.factors]
    beta = parameters.fixed.prior.mean if parameters.fixed.start is None else parameters.fixed.start
    typical = RoughDraws(beta[None], parameters.variance.typical()[None], no_effects)
    joint = JointPosterior(model, typical, plan.known)

    def whitened_at(draw: Floats) -> tuple[Density, Floats]:
        metric = plain_metric(joint, draw[0, : joint.count].copy(), np.full(joint.count, _SEARCH_SPREAD))
        target = joint.target(draw, metric)
        return target, joint.at_draws(target, draw).positions[0]

    target, position = whitened_at(joint.rough_draws)
    for _ in range(_SEARCH_ROUNDS):
        position, gain = _climb(joint, target, position, stop)
        target, position = whitened_at(joint.at_positions(target, position[None]).draws)
        if gain < _SMALL_GAIN:
            break
    draws = joint.at_positions(target, position + generator.standard_normal((count, len(position)))).draws
    theta, unknowns = np.split(draws, [joint.count], axis=1)
    beta = joint.unknowns.working_beta(unknowns)
    return RoughDraws(beta, joint.whole_theta(theta), joint.unknowns.working_effects(unknowns))


def _climb(joint: JointPosterior, target: Density, position: Floats, stop: StopSignal) -> tuple[Floats, float]:
    """Take some steps uphill from a position whose x is zero. Return the new position, and the nats gained."""
    from scipy.optimize import Bounds, minimize  # slow to import, and most runs have rough draws

    first_value = joint.at_positions(target, position[None]).values[0]
    if not (target.dimension and np.isfinite(first_value)):
        return position, 0.0

    def loss(trial: Floats) -> tuple[float, Floats]:
        stop.check()
        evaluated = joint.at_positions(target, trial[None])
        gain = evaluated.values[0] - first_value
        if gain > -_CLIFF and np.isfinite(evaluated.gradients).all():
            return -gain, -evaluated.gradients[0]
        return _CLIFF, np.zeros_like(trial)

    radius = np.where(np.arange(target.dimension) < joint.count, _SEARCH_RADIUS, np.inf)
    options = {"maxiter": _SEARCH_STEPS}
    result = minimize(loss, position, jac=True, method="L-BFGS-B", bounds=Bounds(-radius, radius), options=options)
    return result.x, -result.fun
