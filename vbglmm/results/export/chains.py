"""A posterior's joint draws as chains: the sampler's own where there are any, and otherwise independent draws."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vbglmm._util.arrays import Integers
from vbglmm._util.checks import check_count
from vbglmm.errors import warn
from vbglmm.model import Model
from vbglmm.posterior import DrawsPosterior, JointDraws, Posterior

USUAL_CHAINS = 4
_USUAL_DRAWS = 1000

Statistics = dict[str, NDArray[Any]]  # a sampler's own, (chains, draws) each


class Shape(NamedTuple):
    """So many `chains`, of so many `draws` each."""

    chains: int
    draws: int


@dataclass(frozen=True)
class WantedShape:
    """The `chains` and `draws` that a user asked for. None leaves the choice to `settle`.

    With `is_whole`, a sampler's chains keep their length. Otherwise they are thinned to the usual one, so that a
    program which expected a variational fit gets arrays of the size that it expected.
    """

    chains: int | None
    draws: int | None
    is_whole: bool

    def settle(self, posterior: Posterior) -> Shape:
        """The checked shape, with each choice made."""
        default = Shape(USUAL_CHAINS, _USUAL_DRAWS)
        if isinstance(posterior, DrawsPosterior):
            held = _held_shape(posterior)
            default = held if self.is_whole else Shape(held.chains, min(held.draws, _USUAL_DRAWS))
        return Shape(
            default.chains if self.chains is None else check_count("chains", self.chains),
            default.draws if self.draws is None else check_count("draws", self.draws),
        )


def draw_chains(
    posterior: Posterior, shape: Shape, generator: np.random.Generator, model: Model | None
) -> tuple[JointDraws, Statistics | None]:
    """Joint draws, one chain after another. A sampler's chains are evenly thinned, and come with their statistics."""
    if isinstance(posterior, DrawsPosterior):
        held = _held_shape(posterior)
        if shape.chains <= held.chains and shape.draws <= held.draws:
            # Independent draws need no thinning, and a stride could skip some of the imputations that take turns.
            within = np.arange(shape.draws) * (held.draws if posterior.statistics else shape.draws) // shape.draws
            places = held.draws * np.arange(shape.chains)[:, None] + within
            statistics = _statistics_at(posterior, posterior.complete[places]) if posterior.statistics else None
            return posterior.complete_draws(places.ravel()), statistics
        if posterior.statistics:
            warn(
                f"This fit holds at most chains={held.chains} and draws={held.draws}. Those asked for were dealt out "
                "from them at random, so their R-hat and effective sample size mean nothing. Leave out draws= and "
                "chains=."
            )
    return posterior.draw_joint(shape.chains * shape.draws, generator, model), None


def _held_shape(posterior: DrawsPosterior) -> Shape:
    """That of the draws which have their effects."""
    return Shape(posterior.chains, len(posterior.complete) // posterior.chains)


def _statistics_at(posterior: DrawsPosterior, chosen: Integers) -> Statistics:
    """The statistics of the draws with these numbers, (chains, draws).

    A divergence at a draw that is left out marks the chain's next chosen one, or its last, so that thinning hides none.
    """
    statistics = {name: values[chosen] for name, values in posterior.statistics.items()}
    length = len(posterior.beta) // posterior.chains
    for number in np.flatnonzero(posterior.statistics["diverging"][: len(chosen) * length]):
        chain = number // length
        place = min(int(np.searchsorted(chosen[chain], number)), chosen.shape[1] - 1)
        statistics["diverging"][chain, place] = True
    return statistics
