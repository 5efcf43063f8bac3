"""Pseudo-marginal adaptive random-walk Metropolis on (β, θ), for a model with one grouping factor.

Each group's likelihood is estimated without bias from S importance samples. Redrawing them all at every step, as the
paper does, adds noise that grows with the number of groups until the chain sticks. Here their random numbers are part
of the state (Murray and Graham, 2016). Steps in (β, θ) hold them fixed, and between runs of steps each group accepts or
rejects new ones on its own. Both moves keep the exact posterior, and neither slows down as groups are added.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError
from vbglmm.model import Model
from vbglmm.paper.pseudo_marginal_kernels import Data, weigh_samples
from vbglmm.paper.pseudo_marginal_space import from_logarithms, to_logarithms
from vbglmm.posterior import Posterior
from vbglmm.sampler.settings import PlainChains, Settings

_NOISE_SCALE = 0.6  # a logistic distribution this wide is nearest to N(0, 1), and its tails bound the weights
_ACCEPTANCE = 0.25  # near the best rate for a random walk in several dimensions
_MIN_THREADED_WORK = 15_000  # rows times importance samples


class _ChainState(NamedTuple):
    """A position with all that follows from it alone. `rest` is the log density less the groups' estimates."""

    position: Floats
    theta: Floats
    root: Floats
    rest: float
    data: Data


class _Target:
    """The model's rows, sorted by group as the kernel takes them."""

    def __init__(self, model: Model) -> None:
        self.parameters, factor = model.parameters, model.factors[0]
        order, sizes = np.argsort(factor.codes, kind="stable"), np.bincount(factor.codes, minlength=factor.levels)
        self.groups = np.append(0, sizes.cumsum()), int(sizes.max())
        self.response, self.values, X = model.response.take(order), model.working_values(0)[order], model.X[order]
        self.offset = np.zeros(model.rows) if model.offset is None else model.offset[order]
        self.X = X.toarray() if X.nnz > 0.3 * math.prod(X.shape) else X
        self._known = None if self.parameters.variance.auxiliary else self._at(np.empty(0))

    def _at(self, auxiliary: Floats) -> tuple[Data, float]:
        family = self.parameters.family
        rows = family.rows(self.response, auxiliary)
        data = Data(rows.address, rows.data, self.offset + rows.shift, self.values, *self.groups)
        return data, float(np.sum(family.constant(self.response, auxiliary)[0]))

    def prepare(self, positions: Floats) -> list[_ChainState]:
        """For every chain at once."""
        fixed, variance = self.parameters.fixed, self.parameters.variance
        beta = positions[:, : len(fixed.names)]
        theta, rest = from_logarithms(variance, positions[:, len(fixed.names) :])
        rest += fixed.prior.log_density(beta)
        prepared, auxiliary, roots = [], variance.auxiliary_values(theta), variance.roots(theta)[0]
        for k, coefficients in enumerate(beta @ fixed.to_user.T):
            data, constant = self._known or self._at(auxiliary[:, k])
            data = data._replace(eta=data.eta + self.X @ coefficients, loadings=np.dot(self.values, roots[k]))
            prepared.append(_ChainState(positions[k], theta[k], roots[k], rest[k] + constant, data))
        return prepared


class _MarkovChain:
    """One chain's state."""

    point: _ChainState

    def __init__(self, shape: tuple[int, int, int], generator: np.random.Generator) -> None:
        self.shape, self.generator = shape, generator
        self.log_density, self.noise = -math.inf, self._new_noise()

    def _new_noise(self) -> tuple[Floats, Floats]:
        uniform = self.generator.uniform(1e-300, 1.0, self.shape)
        log_lower, log_upper = np.log(uniform), np.log1p(-uniform)
        return _NOISE_SCALE * (log_lower - log_upper), np.sum(log_lower + log_upper - math.log(_NOISE_SCALE), axis=2)

    def step(self, point: _ChainState) -> bool:
        """A Metropolis step with the random numbers held fixed. A NaN is rejected."""
        weighed = weigh_samples(point.data, *self.noise)
        log_density = point.rest + float(weighed[0].sum())
        accepted = math.isfinite(log_density) and log_density - self.log_density > -self.generator.exponential()
        if accepted:
            self.point, self.weighed, self.log_density = point, weighed, log_density
        return accepted

    def refresh(self) -> float:
        """Each group's own Metropolis step to new random numbers. Returns the share of groups that took it."""
        noise = self._new_noise()
        weighed = weigh_samples(self.point.data, *noise)
        taken = weighed[0] - self.weighed[0] > -self.generator.exponential(size=self.shape[1])
        for old, new in zip((*self.noise, *self.weighed), (*noise, *weighed), strict=True):
            np.copyto(old, new, where=taken[:, None] if old.ndim == 3 else taken)
        self.log_density = self.point.rest + float(self.weighed[0].sum())
        return float(taken.mean())

    def effects(self, uniform: Floats) -> Floats:
        """One importance sample a group, chosen by weight, is an exact draw of its working effect."""
        _, samples, weights = self.weighed
        cumulative = np.cumsum(weights, axis=0)
        chosen = np.sum(cumulative < uniform * cumulative[-1], axis=0)
        return np.asarray(samples[chosen, np.arange(self.shape[1])] @ self.point.root.T)


class _RandomWalk:
    """Haario's adaptive covariance, learnt from all the chains, with its size steered to a good acceptance rate."""

    def __init__(self, guess: Floats) -> None:
        self.size = guess.shape[1]
        self._count, self._rounds = 20.0 * self.size, 0  # the guess is worth this many draws
        self._mean, self._covariance = guess.mean(axis=0), np.atleast_2d(np.cov(guess.T))
        self._log_scale = math.log(2.38 / math.sqrt(self.size))
        self.root = math.exp(self._log_scale) * np.linalg.cholesky(self._covariance)

    def adapt(self, positions: Floats, acceptance: float) -> None:
        for position in positions:
            self._count += 1.0
            gap, share = position - self._mean, 1.0 / self._count
            self._mean = self._mean + share * gap
            self._covariance = (1.0 - share) * (self._covariance + share * np.outer(gap, gap))
        self._rounds += 1
        self._log_scale += 2.0 * (acceptance - _ACCEPTANCE) / self._rounds**0.6
        self.root = math.exp(self._log_scale) * np.linalg.cholesky(self._covariance)


def sample(
    samples: int,
    model: Model,
    guide: Posterior,
    settings: Settings,
    generator: np.random.Generator,
    report: Callable[[float], object],
) -> PlainChains:
    """Run the chains in step, with `samples` importance samples a group. A draw follows `thin` Metropolis steps.

    The `guide` gives the first proposal, and starts twice as spread out as it is.
    """
    guess = guide.draw_population(max(1000, 20 * len(model.parameters.names)), generator)
    target, fixed, variance = _Target(model), model.parameters.fixed, model.parameters.variance
    rough = np.column_stack([guess[0] @ fixed.to_working.T, to_logarithms(variance, guess[1])])
    proposal, shape = _RandomWalk(rough), (samples, model.factors[0].levels, model.factors[0].width)
    chains = [_MarkovChain(shape, child) for child in generator.spawn(settings.chains)]
    threaded, chooser = model.rows * samples > _MIN_THREADED_WORK, generator.spawn(1)[0]

    def each(function: Callable[[int], float]) -> Floats:
        return np.array((parallel_map if threaded else _map)(function, range(len(chains))), dtype=float)

    def step(positions: Floats) -> Floats:
        with np.errstate(all="ignore"):
            prepared = target.prepare(positions)
        return each(lambda k: chains[k].step(prepared[k]))

    def positions() -> Floats:
        return np.array([chain.point.position for chain in chains])

    starts = rough[np.arange(len(chains)) % len(rough)]
    step(2.0 * starts - rough.mean(axis=0))
    if any(chain.log_density == -math.inf for chain in chains):
        step(starts)
    if any(chain.log_density == -math.inf for chain in chains):
        raise VbglmmError("The likelihood is not finite where the chains start. Check the data's scale and the priors.")

    kept = (settings.chains, settings.draws)
    beta, theta = np.empty((*kept, len(fixed.names))), np.empty((*kept, len(variance.names)))
    effects = np.empty((*kept, *shape[1:])) if settings.effects else None
    acceptance_rate, refresh_rate = np.empty((2, *kept))
    for number in range(-settings.warmup, settings.draws):
        jumps = generator.standard_normal((settings.thin, len(chains), proposal.size)) @ proposal.root.T
        acceptance = np.mean([step(positions() + jump) for jump in jumps], axis=0)
        refreshed = each(lambda k: chains[k].refresh())
        if number < 0:
            proposal.adapt(positions(), float(acceptance.mean()))
        else:
            beta[:, number] = positions()[:, : len(fixed.names)] @ fixed.to_user.T
            theta[:, number] = [chain.point.theta for chain in chains]
            acceptance_rate[:, number], refresh_rate[:, number] = acceptance, refreshed
            if effects is not None:
                working = np.array([chain.effects(chooser.random(shape[1])) for chain in chains])
                effects[:, number] = working @ variance.to_user[0].T
        report(len(chains))
    statistics = {"acceptance_rate": acceptance_rate, "refresh_rate": refresh_rate}
    return PlainChains(beta, theta, None if effects is None else [effects], statistics)


def _map(function: Callable[[int], float], items: range) -> list[float]:
    return [function(item) for item in items]
