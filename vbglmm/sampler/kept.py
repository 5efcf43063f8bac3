"""What is kept of the transitions after a warm-up, in memory that stays bounded however long the chains grow."""

import math

import numpy as np

from vbglmm._util.arrays import Floats, Integers
from vbglmm.sampler.joint import JointPosterior
from vbglmm.sampler.nuts import DIVERGED, STATISTICS
from vbglmm.sampler.settings import DrawMoments, Plan

_ROOM_FOR_AIM = 3  # draws for each effective one that is asked for, since thinning may leave only half of the room used


class _Thinned:
    """`values` (chains, kept, ...), from the last of every `stride` transitions."""

    def __init__(self, chains: int, shape: tuple[int, ...]) -> None:
        self.stride = 1
        self.values = np.empty((chains, 0, *shape))

    def grow(self, transitions: int, stride: int) -> None:
        """Make room for so many transitions a chain, at a stride that is a multiple of the old one."""
        factor = stride // self.stride
        kept = self.values[:, factor - 1 :: factor][:, : transitions // stride]
        self.values = np.empty((len(kept), transitions // stride, *kept.shape[2:]))
        self.values[:, : kept.shape[1]] = kept
        self.stride = stride

    def put(self, chain: int, numbers: Integers, batch: Floats) -> None:
        """Take the values at a chain's transitions of these numbers."""
        is_kept = (numbers + 1) % self.stride == 0
        self.values[chain, numbers[is_kept] // self.stride] = batch[is_kept]

    def up_to(self, transitions: int) -> Floats:
        return self.values[:, : transitions // self.stride]


class _PowerSums:
    """Each chain's sums of the first three powers of a factor's effects, about a `centre` that saves their digits."""

    def __init__(self, chains: int, centre: Floats) -> None:
        self._centre = centre
        self._sums = np.zeros((chains, 3, *centre.shape))

    def add(self, chain: int, effects: Floats) -> None:
        deviations = effects - self._centre
        squares = deviations * deviations
        self._sums[chain, 0] += deviations.sum(axis=0)
        self._sums[chain, 1] += squares.sum(axis=0)
        self._sums[chain, 2] += np.einsum("nlu,nlu->lu", squares, deviations)

    def moments(self, count: int) -> DrawMoments:
        mean, square, cube = self._sums.sum(axis=0) / max(count, 1)
        sd = np.sqrt(np.maximum(square - mean**2, 0.0))
        third = cube - 3.0 * mean * square + 2.0 * mean**3
        return DrawMoments(self._centre + mean, sd, np.divide(third, sd**3, np.zeros_like(sd), where=sd**3 > 0.0))


class KeptDraws:
    """Receives the chains' batches. `divergences` and the effects' moments count every transition, kept or not."""

    def __init__(self, joint: JointPosterior, plan: Plan, latest: Floats) -> None:
        """The chains are at the draws `latest`, (chains, d + size)."""
        self._joint = joint
        self._plan = plan
        chains = plan.chains
        parameters = joint.model.parameters
        centres = [effects.mean(axis=0) for effects in joint.unknowns.user_effects(latest[:, joint.count :])]
        self._stride = plan.thin
        self._effect_stride = plan.thin
        self._statistics = _Thinned(chains, (len(STATISTICS),))
        self._beta = _Thinned(chains, (len(parameters.fixed.names),))
        self._theta = _Thinned(chains, (len(parameters.variance.names),))
        self._effects = [_Thinned(chains, centre.shape) for centre in centres]
        self._power_sums = [_PowerSums(chains, centre) for centre in centres]
        self._made = np.zeros(chains, np.int64)

    @property
    def transitions(self) -> int:
        """The transitions that lead to each chain's last kept draw."""
        return int(self._made.min()) // self._stride * self._stride

    @property
    def divergences(self) -> int:
        by_chain = zip(self._statistics.values, self._made, strict=True)
        return sum(int(statistics[:made, DIVERGED].sum()) for statistics, made in by_chain)

    def reserve(self, transitions: int) -> Integers:
        """Make room for about so many transitions a chain in all, and return how many each has still to make."""
        plan = self._plan
        transitions = max(transitions, int(self._made.max()))  # the budget may have stopped some before others
        most_draws = max(plan.most_draws, _ROOM_FOR_AIM * max(plan.least_effective_size, plan.aim.effective_size))
        while math.ceil(transitions / self._stride) * plan.chains > most_draws:
            self._stride *= 2
        transitions = math.ceil(transitions / self._stride) * self._stride
        self._statistics.grow(transitions, 1)
        self._beta.grow(transitions, self._stride)
        self._theta.grow(transitions, self._stride)

        effect_count = max(self._joint.unknowns.fixed.start, 1)
        room = int(min(plan.effect_values / (effect_count * plan.chains), transitions))
        stride = math.lcm(self._effect_stride, self._stride)
        self._effect_stride = stride * (transitions // (stride * (room + 1)) + 1)
        for effects in self._effects:
            effects.grow(transitions, self._effect_stride)
        return transitions - self._made

    def receive(self, chain: int, statistics: Floats, draws: Floats) -> None:
        """Take a chain's next batch."""
        joint = self._joint
        numbers = self._made[chain] + np.arange(len(draws))
        theta, unknowns = np.split(draws, [joint.count], axis=1)
        self._statistics.put(chain, numbers, statistics)
        self._beta.put(chain, numbers, joint.unknowns.user_beta(unknowns))
        self._theta.put(chain, numbers, joint.whole_theta(theta))
        for number, effects in enumerate(joint.unknowns.user_effects(unknowns)):
            self._effects[number].put(chain, numbers, effects)
            self._power_sums[number].add(chain, effects)
        self._made[chain] += len(draws)

    def beta(self) -> Floats:
        """The user's β, (chains, draws, p)."""
        return self._beta.up_to(self.transitions)

    def theta(self) -> Floats:
        """θ, (chains, draws, d)."""
        return self._theta.up_to(self.transitions)

    def effects(self) -> list[Floats]:
        """By factor, the user's effects at the `effect_draws`, (m, levels, u)."""
        by_chain = (effects.up_to(self.transitions) for effects in self._effects)
        return [values.reshape(-1, *values.shape[2:]) for values in by_chain]

    def effect_draws(self) -> Integers:
        """The numbers of the draws that have effects, counted chain after chain."""
        draws = self.transitions // self._stride
        spacing = self._effect_stride // self._stride
        return (draws * np.arange(self._plan.chains)[:, None] + np.arange(spacing - 1, draws, spacing)).ravel()

    def effect_moments(self) -> list[DrawMoments]:
        return [sums.moments(int(self._made.sum())) for sums in self._power_sums]

    def statistics(self) -> dict[str, Floats]:
        """Each statistic over the transitions that led to a draw, so that thinning hides no divergence."""
        shape = self._plan.chains, self.transitions // self._stride, self._stride, len(STATISTICS)
        by_draw = self._statistics.up_to(self.transitions).reshape(shape)
        grouped = dict(zip(STATISTICS, np.moveaxis(by_draw, -1, 0), strict=True))
        return {name: values[..., -1].copy() for name, values in grouped.items()} | {
            "acceptance_rate": grouped["acceptance_rate"].mean(axis=2),
            "refresh_rate": grouped["refresh_rate"].mean(axis=2),
            "n_steps": grouped["n_steps"].sum(axis=2).astype(np.int64),
            "tree_depth": grouped["tree_depth"].max(axis=2).astype(np.int64),
            "diverging": grouped["diverging"].any(axis=2),
        }
