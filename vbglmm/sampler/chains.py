"""Runs the chains: in stages, on threads, and a few transitions at a time, so that they can report and be stopped."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Floats, Integers
from vbglmm.errors import VbglmmError
from vbglmm.inference.posterior import Posterior
from vbglmm.model import Model
from vbglmm.sampler.adaptation import adapt, evaluate, first_metric
from vbglmm.sampler.density import Density
from vbglmm.sampler.joint import JointPosterior
from vbglmm.sampler.nuts import STATISTICS, advance, new_state
from vbglmm.sampler.settings import TARGET_ACCEPT, Chains, Settings

_STAGES = (0.15, 0.4, 0.75)  # the shares of the warm-up after which the coordinates are fitted again
_SHORTEST_STAGE, _FIRST_STEP = 5, 0.3
_PATIENCE = 0.1  # seconds. On Windows, Ctrl-C does not interrupt a wait
_GUIDE_DRAWS, _FEWEST_GUIDE_DRAWS, _GUIDE_VALUES = 240, 8, 4_000_000  # draws to fit coordinates to, and their size
_SHORT_WARMUP, _BLOCK = 120, 400  # draws a chain. One block is enough for an interval with Gaussian tails
_FEW_DIVERGENCES = 0.005  # a fifth of the share that lies beyond either end of an interval
_BATCH_COST = 2_000_000  # arithmetic in one gradient for each transition of a batch: about a tenth of a second


@dataclass
class _ChainSet:
    """The chains between stages. `latest` has each one's (θ, α), and `allowance` the gradients left to it."""

    joint: JointPosterior
    target: Density
    latest: Floats
    generators: list[np.random.Generator]
    step_size: float
    allowance: Floats
    report: Callable[[float], object]

    def advance(self, count: int, stride: int, kept: Integers, acceptance: float) -> tuple[Floats, Floats]:
        """Make `count` transitions, and tune the step size to any `acceptance` rate but 0.

        Returns the statistics of them all, (chains, count, ·), and the `kept` elements of every `stride`th draw.
        """
        joint, chains, first = self.joint, len(self.latest), len(STATISTICS)
        statistics, draws = np.empty((chains, count, first)), np.empty((chains, count // stride, len(kept)))
        positions = evaluate(joint, self.target, self.latest)[0]
        width = self.latest.shape[1]
        batch = int(np.clip(_BATCH_COST // joint.cost, 1, 250))

        def run(chain: int) -> None:
            generator, state, work = self.generators[chain], new_state(positions[chain]), joint.new_work()
            tuning = np.array([self.step_size, acceptance, 0.0])
            for start in range(0, count, batch):
                numbers = np.arange(start, min(start + batch, count))
                normals, output = (
                    generator.standard_normal((len(numbers), width)),
                    np.empty((len(numbers), first + width)),
                )
                seeds = generator.integers(0, 2**64, len(numbers), np.uint64)
                advance(self.target, work, state, tuning, normals, seeds, output)  # type: ignore[arg-type]
                self.allowance[chain] -= output[:, STATISTICS.index("n_steps")].sum()
                if self.allowance[chain] < 0.0:
                    raise VbglmmError("The sampler has used up its gradients.")
                chosen = (numbers + 1) % stride == 0
                statistics[chain, numbers] = output[:, :first]
                draws[chain, numbers[chosen] // stride] = output[chosen][:, first + kept]
                self.latest[chain] = output[-1, first:]
                self.report(len(numbers) / (stride if acceptance == 0.0 else 1))

        parallel_map(run, range(chains))
        if acceptance and count:
            self.step_size = float(np.exp(np.log(statistics[:, count // 2 :, STATISTICS.index("step_size")]).mean()))
        return statistics, draws


def sample(
    model: Model,
    guide: Posterior,
    settings: Settings,
    generator: np.random.Generator,
    report: Callable[[float], object],
) -> Chains:
    """Sample the model's posterior. The `guide` only starts the chains and sets their first coordinates.

    `report` is told of every few draws, from any thread. The calling thread only waits, so it hears Ctrl-C at once.
    """
    stopped, pool = threading.Event(), ThreadPoolExecutor(1, thread_name_prefix="vbglmm-sampler")

    def report_or_stop(draws: float) -> None:
        if stopped.is_set():
            raise CancelledError
        report(draws)

    try:
        future = pool.submit(_sample, model, guide, settings, generator, report_or_stop)
        while not wait([future], _PATIENCE).done:
            pass
        return future.result()
    finally:
        stopped.set()
        pool.shutdown(wait=False)


def sample_theta(
    model: Model, seed: int, report: Callable[[], None], guide: Posterior, gradients: float
) -> Iterator[Floats]:
    """Ever longer chains of θ, (4, draws, d), for a fit that has no other way to sample it.

    They end once they have used so many `gradients` in all, or if they diverge too often.
    """
    settings = Settings(_BLOCK, 4, _SHORT_WARMUP, 1, TARGET_ACCEPT, False, model.parameters.variance.known)
    blocks, divergences = [], []
    with suppress(VbglmmError):
        run = _warm_up(model, guide, settings, np.random.default_rng(seed), lambda _: report(), gradients)
        while True:
            statistics, draws = run.advance(_BLOCK, 1, np.arange(run.joint.count), 0.0)
            blocks.append(run.joint.whole_theta(draws))
            divergences.append(statistics[..., STATISTICS.index("diverging")].mean())
            if np.mean(divergences) > _FEW_DIVERGENCES:
                return
            yield np.concatenate(blocks, axis=1)


def _warm_up(
    model: Model,
    guide: Posterior,
    settings: Settings,
    generator: np.random.Generator,
    report: Callable[[float], object],
    gradients: float = np.inf,
) -> _ChainSet:
    size = len(model.parameters.names) + sum(factor.levels * factor.width for factor in model.factors)
    guide_draws = int(np.clip(_GUIDE_VALUES // max(size, model.rows), _FEWEST_GUIDE_DRAWS, _GUIDE_DRAWS))
    beta, theta = guide.draw_population(max(guide_draws, settings.chains), generator)
    working = beta @ model.parameters.fixed.to_working.T
    effects = guide.draw_working_effects(working, theta, generator)
    joint = JointPosterior(model, working, theta, effects, settings.known)
    target, draws = adapt(joint, joint.first_draws, first_metric(joint))
    starts = draws[np.arange(settings.chains) % len(draws)]
    allowance = np.full(settings.chains, gradients / settings.chains)
    run = _ChainSet(joint, target, starts, generator.spawn(settings.chains), _FIRST_STEP, allowance, report)

    done, everything = 0, np.arange(joint.count + joint.size)
    for share in _STAGES:
        if (count := int(share * settings.warmup) - done) >= _SHORTEST_STAGE:
            stride = int(np.clip(count * settings.chains // guide_draws, 1, count))
            draws = run.advance(count, stride, everything, settings.target_accept)[1]
            run.target, done = adapt(joint, np.concatenate(list(draws)), run.target.metric)[0], done + count
    run.advance(settings.warmup - done, 1, everything[:0], settings.target_accept)
    return run


def _sample(
    model: Model,
    guide: Posterior,
    settings: Settings,
    generator: np.random.Generator,
    report: Callable[[float], object],
) -> Chains:
    run = _warm_up(model, guide, settings, generator, report)
    joint, kept = run.joint, np.arange(run.joint.count + run.joint.size)
    if not settings.effects:
        kept = np.delete(kept, joint.count + np.arange(joint.unknowns.fixed.start))
    by_transition, draws = run.advance(settings.draws * settings.thin, settings.thin, kept, 0.0)
    theta, unknowns = joint.whole_theta(draws[..., : joint.count]), draws[..., joint.count :]
    effects = joint.unknowns.user_effects(unknowns) if settings.effects else None
    return Chains(joint.unknowns.user_beta(unknowns), theta, effects, _by_draw(by_transition, settings.thin))


def _by_draw(statistics: Floats, thin: int) -> dict[str, Floats]:
    """Each statistic over the transitions that led to a draw, so that thinning hides no divergence."""
    grouped = dict(
        zip(STATISTICS, np.moveaxis(statistics.reshape(len(statistics), -1, thin, len(STATISTICS)), 3, 0), strict=True)
    )
    return {name: values[..., -1] for name, values in grouped.items()} | {
        "acceptance_rate": grouped["acceptance_rate"].mean(axis=2),
        "refresh_rate": grouped["refresh_rate"].mean(axis=2),
        "n_steps": grouped["n_steps"].sum(axis=2).astype(np.int64),
        "tree_depth": grouped["tree_depth"].max(axis=2).astype(np.int64),
        "diverging": grouped["diverging"].any(axis=2),
    }
