"""What the sampler is asked for, and what it returns. Importing this does not load Numba."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats, Integers
from vbglmm._util.checks import check_count, check_positive
from vbglmm.errors import VbglmmError

TARGET_ACCEPT = 0.85  # a little above Stan's, since steps that are too long cost more here than short ones do
HIGHEST_TARGET_ACCEPT = 0.999  # a rate of 1 would shrink the step size for ever
WARMUP = 200  # transitions a chain. The coordinates start nearly right, so Stan's thousand are not needed
FEWEST_DRAWS = 4  # each half of a chain needs two, to have a variance

Report = Callable[[float], object]  # is told, from any thread, of the draws that some chain has just made


@dataclass(frozen=True)
class Settings:
    """The arguments of `Fit.mcmc` that steer a sampler, checked.

    With `effects`, it keeps its draws of the random effects. `known` holds some elements of θ, by position, at given
    values.
    """

    draws: int
    chains: int
    warmup: int
    thin: int
    target_accept: float
    effects: bool = False
    known: Mapping[int, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _check_run(self)


@dataclass(frozen=True)
class Aim:
    """The precision that is wanted of every parameter, and the most `seconds` that a whole run may take to reach it.

    `effective_size` is in the bulk and in the tails, and `width_error` is as in `mixing.Diagnosis`.
    """

    effective_size: float = 0.0
    width_error: float = math.inf
    seconds: float = math.inf


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How long `sample_until_mixed` runs, and how much it keeps.

    Attributes:
        chains: The number of chains.
        warmup: The transitions that each chain discards. A start from the model alone adds more.
        draws: The draws that each chain makes. It may be extended, or cut short by the budget.
        thin: The transitions for each draw.
        target_accept: The mean acceptance rate to tune the first step size to.
        least_effective_size: The bulk and tail effective size without which the chains have not mixed. They are
            extended until they have. With 0 they are not extended.
        aim: The precision for which chains that have mixed are extended further, if that is cheap.
        most_seconds: The budget of the whole run, in seconds of one core. It is turned into gradients by an estimate
            from the model's sizes, so no result depends on a clock.
        grace_seconds: What may be added to that budget, once, for chains that are nearly mixed when it ends.
        most_retuning_seconds: After a divergence, the chains start afresh only if that would cost less than this.
        effect_values: The most floats of the effects' draws to keep.
        most_draws: The most draws of β and θ to keep, over all the chains, unless the effective size needs more.
        known: Elements of θ to hold at given values, by position, besides those that the model's priors hold.
    """

    chains: int = 4
    warmup: int = WARMUP
    draws: int = 1000
    thin: int = 1
    target_accept: float = TARGET_ACCEPT
    least_effective_size: float = 0.0
    aim: Aim = Aim()
    most_seconds: float = math.inf
    grace_seconds: float = 0.0
    most_retuning_seconds: float = math.inf
    effect_values: float = 8_000_000
    most_draws: int = 20_000
    known: Mapping[int, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _check_run(self)
        check_count("most_draws", self.most_draws, FEWEST_DRAWS * self.chains)
        for name in ("least_effective_size", "most_seconds", "most_retuning_seconds", "effect_values"):
            if not getattr(self, name) >= 0.0:
                raise VbglmmError(f"{name} must be zero or more, not {getattr(self, name)!r}.")


def _check_run(run: Settings | Plan) -> None:
    check_count("draws", run.draws, FEWEST_DRAWS)
    check_count("chains", run.chains)
    check_count("warmup", run.warmup, 0)
    check_count("thin", run.thin)
    check_positive("target_accept", run.target_accept, HIGHEST_TARGET_ACCEPT)


class RoughDraws(NamedTuple):
    """Draws from some approximation: working β (n, p), θ (n, d), and by factor the working effects (n, levels, u)."""

    beta: Floats
    theta: Floats
    effects: list[Floats]


Start = Callable[[int, np.random.Generator], RoughDraws]  # makes that many rough draws


@dataclass(frozen=True)
class Mixing:
    """How well the chains mixed, as plain data. The dicts are by parameter name, and leave out known parameters.

    Attributes:
        rhat: The rank-normalised split R-hat.
        bulk_effective_size: The effective sample size of the ranks.
        tail_effective_size: The lesser of the effective sample sizes of the 5% and 95% quantiles.
        divergences: The divergent transitions since the last warm-up, including those that thinning dropped.
        draws: The draws kept, over all the chains. It is 0 if the run was given up during the warm-up.
        target_accept: The acceptance rate that the last step size was tuned to.
        gradients: Those of all the chains, including every warm-up.
        unmixed: The parameters whose R-hat is too high, or whose effective size is under the least.
        is_out_of_budget: Whether the run ended because the budget was spent, or could be foreseen not to suffice.
        started_alone: Whether there were no usable rough draws, so that the chains started from the model alone.
    """

    rhat: dict[str, float]
    bulk_effective_size: dict[str, float]
    tail_effective_size: dict[str, float]
    divergences: int
    draws: int
    target_accept: float
    gradients: int
    unmixed: list[str]
    is_out_of_budget: bool
    started_alone: bool

    @property
    def is_mixed(self) -> bool:
        """Whether the draws can be trusted."""
        return self.draws > 0 and not (self.divergences or self.unmixed)

    def effective_size(self, name: str) -> float:
        """The lesser of a parameter's two."""
        return min(self.bulk_effective_size[name], self.tail_effective_size[name])


class DrawMoments(NamedTuple):
    """The moments of one factor's effects over every transition, in the user's coordinates: (levels, u) each."""

    mean: Floats
    sd: Floats
    skewness: Floats


@dataclass(frozen=True)
class Chains:
    """The result of `sample_until_mixed`.

    Attributes:
        beta: The user's β, (chains, draws, p).
        theta: θ, with any known elements at their values, (chains, draws, d).
        effects: By factor, the user's effects at m evenly spaced draws, (m, levels, u).
        effect_draws: The numbers of those draws, (m,), counted chain after chain.
        effect_moments: By factor.
        statistics: The sampler's own, (chains, draws) each, under ArviZ's names.
        mixing: The diagnostics.
    """

    beta: Floats
    theta: Floats
    effects: list[Floats]
    effect_draws: Integers
    effect_moments: list[DrawMoments]
    statistics: dict[str, Floats]
    mixing: Mixing


@dataclass(frozen=True)
class PlainChains:
    """What `mcmc` exports from any sampler: as in `Chains`, but with the effects at every draw, or at none.

    Each factor's are (chains, draws, levels, u). `target_accept` is the last that NUTS was tuned to.
    """

    beta: Floats
    theta: Floats
    effects: list[Floats] | None
    statistics: dict[str, Floats]
    target_accept: float | None = None
