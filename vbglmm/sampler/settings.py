"""What a sampler is asked for, and what it returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from vbglmm._util.arrays import Floats
from vbglmm._util.checks import check_count, check_positive

TARGET_ACCEPT = 0.85


@dataclass(frozen=True)
class Settings:
    """The arguments of `Fit.mcmc` that steer the sampler, checked.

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
        for name, least in {"draws": 4, "chains": 1, "warmup": 0, "thin": 1}.items():
            check_count(name, getattr(self, name), least)
        check_positive("target_accept", self.target_accept, 0.999)


@dataclass(frozen=True)
class Chains:
    """Draws by chain: the user's β (chains, draws, p), θ (chains, draws, d), and effects (chains, draws, levels, u).

    `statistics` has the sampler's own, (chains, draws) each, under ArviZ's names.
    """

    beta: Floats
    theta: Floats
    effects: list[Floats] | None
    statistics: dict[str, Floats]
