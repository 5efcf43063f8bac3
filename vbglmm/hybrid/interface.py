"""The algorithms as users call them: blocks by name, and every input checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats
from vbglmm.errors import ConvergenceWarning, VbglmmError, warn
from vbglmm.hybrid.algorithm import GaussianBlock, Schedule, Stop, Tracked, run_fixed_form, run_rounds
from vbglmm.hybrid.factors import Gaussian, Seed, Wishart, as_symmetric, as_vector, make_generator
from vbglmm.hybrid.roots import Matrix, factorize

Draw = dict[str, Floats]
Factors = dict[str, Any]
Slopes = Mapping[str, tuple[Any, Any]]


@dataclass(frozen=True)
class Result:
    """The factors by name, why the rounds stopped, and the paper's measure of change after each round.

    `stop` is "tolerance" (the paper's rule), "noise" (only Monte Carlo noise was left), or "rounds" (the limit).
    """

    factors: Factors
    stop: Stop
    changes: Floats

    @property
    def converged(self) -> bool:
        return self.stop != "rounds"


def fixed_form(
    derivatives: Callable[[Draw], Slopes],
    start: Mapping[str, Gaussian],
    *,
    schedule: Schedule | None = None,
    seed: Seed = 0,
) -> dict[str, Gaussian]:
    """Algorithm 1: independent Gaussian factors for the blocks of a posterior, from one run of N draws.

    `derivatives(draw)` is given a vector for each block in `start`. It returns, for each, the gradient and the Hessian
    of log p(θ) p(y | θ) in that block. A block keeps the storage, dense or sparse, of its starting precision.
    """
    if not (isinstance(start, Mapping) and start and all(isinstance(one, Gaussian) for one in start.values())):
        raise VbglmmError("start must be a dict with a hybrid.Gaussian for each block.")

    def checked(draws: list[Floats]) -> list[tuple[Floats, Matrix]]:
        found = derivatives({name: draw.copy() for name, draw in zip(start, draws, strict=True)})
        if not isinstance(found, Mapping) or set(found) != set(start):
            raise VbglmmError(f"derivatives must return a dict of (gradient, Hessian) for the blocks {list(start)}.")
        return [_check_pair(name, found[name], factor) for name, factor in start.items()]

    blocks = [GaussianBlock(factor.mean, factor.precision, _factorizer(name)) for name, factor in start.items()]
    blocks = run_fixed_form(checked, blocks, _check_schedule(schedule), make_generator(seed))
    return {name: Gaussian(block.mean, block.precision) for name, block in zip(start, blocks, strict=True)}


def fit(
    derivatives: Callable[[Draw, Factors], Slopes],
    start: Mapping[str, Gaussian],
    update: Callable[[Factors], Mapping[str, Any]] | None = None,
    conjugate: Mapping[str, Any] | None = None,
    *,
    schedule: Schedule | None = None,
    seed: Seed = 0,
) -> Result:
    """Hybrid variational Bayes: rounds of `fixed_form` on the blocks of `start`, each followed by `update`.

    `conjugate` has the starting value of each other factor: a `Wishart`, a `Gaussian`, or an array of its parameters.
    `update(factors)` is given all the factors, and returns new values for those. `derivatives(draw, factors)` is as in
    `fixed_form`, for the log joint density averaged over the conjugate factors. With no `update`, Algorithm 1 is
    restarted from its own result until that settles.
    """
    schedule, generator, others = _check_schedule(schedule), make_generator(seed), conjugate or {}
    if not (isinstance(start, Mapping) and isinstance(others, Mapping)) or set(start) & set(others):
        raise VbglmmError("start and conjugate must be dicts of factors, with no name in both.")
    if (update is None) != (not others):
        raise VbglmmError("Give both update and the conjugate factors that it updates, or neither.")
    factors = {**start, **others}
    first = [_track(*item) for item in factors.items()]

    def advance() -> list[Tracked]:
        given, blocks = dict(factors), {name: factors[name] for name in start}
        factors.update(fixed_form(lambda draw: derivatives(draw, given), blocks, schedule=schedule, seed=generator))
        if update is not None:
            if not isinstance(new := update(dict(factors)), Mapping) or set(new) != set(others):
                raise VbglmmError(f"update must return a dict with the factors {list(others)}.")
            factors.update(new)
        tracked = [_track(*item) for item in factors.items()]
        for name, old, now in zip(factors, first, tracked, strict=True):
            if len(old.values) != len(now.values):
                raise VbglmmError(f"update changed the size of the factor {name!r}.")
        return tracked

    rounds = run_rounds(advance, first, schedule)
    if rounds.stop == "rounds":
        warn(f"The factors had not settled after {schedule.rounds} rounds. Raise `rounds`.", ConvergenceWarning)
    return Result(factors, rounds.stop, rounds.changes)


def _check_schedule(schedule: Schedule | None) -> Schedule:
    if not isinstance(schedule, Schedule | None):
        raise VbglmmError(f"schedule must be a hybrid.Schedule, not {schedule!r}.")
    return schedule or Schedule()


def _check_pair(name: str, pair: Any, factor: Gaussian) -> tuple[Floats, Matrix]:
    if not (isinstance(pair, tuple | list) and len(pair) == 2):
        raise VbglmmError(f"derivatives must return a (gradient, Hessian) pair for the block {name!r}.")
    gradient = as_vector(f"The gradient of {name!r}", pair[0], len(factor.mean))
    curvature = -as_symmetric(f"The Hessian of {name!r}", pair[1], len(factor.mean))
    if sparse.issparse(factor.precision):
        return gradient, sparse.csc_array(curvature)
    return gradient, curvature if isinstance(curvature, np.ndarray) else curvature.toarray()


def _factorizer(name: str) -> Callable[[Matrix], Any]:
    def explained(precision: Matrix) -> Any:
        try:
            return factorize(precision)
        except ArithmeticError:
            raise VbglmmError(
                f"The precision of {name!r} stopped being positive definite. Check the sign of its Hessian. Where the "
                "density is not log-concave, start nearer the mode, or use more iterations or a smaller step."
            ) from None

    return explained


def _track(name: str, factor: Any) -> Tracked:
    """The parameters that the stopping rules watch. A Gaussian's conditional SDs are free, unlike its marginal ones."""
    if isinstance(factor, Wishart):
        return Tracked(factor.mean.ravel(), factor.sd.ravel())
    if isinstance(factor, Gaussian):
        sd = factor.precision.diagonal() ** -0.5
        return Tracked(np.concatenate([factor.mean, sd]), np.concatenate([sd, 0.2 * sd]))
    try:
        flat = np.ravel(factor)
    except ValueError:
        flat = factor
    return Tracked(as_vector(f"The factor {name!r}", flat))
