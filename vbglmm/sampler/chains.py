"""Runs the chains: on threads, and a batch of transitions at a time, so that they can report and keep memory small."""

from collections.abc import Callable

import numpy as np

from vbglmm._jit.threads import parallel_map
from vbglmm._util.arrays import Floats, Integers
from vbglmm.sampler.adaptation import adapt
from vbglmm.sampler.beginning import Beginning, fitting_draws
from vbglmm.sampler.interruption import StopSignal
from vbglmm.sampler.nuts import (
    GRADIENTS,
    GRADIENTS_LEFT,
    MAX_DEPTH,
    STATISTICS,
    STEP_SIZE,
    Steering,
    advance,
    new_state,
)
from vbglmm.sampler.settings import Report

# Takes a chain's number, and the statistics (n, 8) and draws (n, d + size) of its next batch.
Receiver = Callable[[int, Floats, Floats], None]

FEWEST_GRADIENTS = 3.0  # in the average transition of any chain
_FIRST_STEP = 0.3  # short enough for nearly any rough draws. Tuning can double it within twenty transitions
_LONGEST_MARGINAL_STEP = 1.1  # three of these make just over half a turn, which is as far as a trajectory goes
_LONGEST_JOINT_STEP = 0.55  # seven of these do. Longer ones would come most of the way back
_TOLERANCE = 2.0  # nats of energy within a step. A tuned step exceeds it only at a wall
# These resolve a wall that is 8,000 times as steep as the bulk, as a censored row has when sigma nears 0.
_MOST_HALVINGS = 13
_FIRST_DEPTH = 5  # doublings in a warm-up's first stage. Rough draws are often up a wall, and need only come down it
_UNLIMITED = 2.0**52  # gradients: the most that a float can still count down by ones
_BATCH_SECONDS = 0.005  # of one gradient for each transition, so that a batch takes about a twentieth of a second
_LONGEST_BATCH = 250  # transitions, over which the call from Python is a small share


class ChainSet:
    """The chains between batches. They share a `target` and a `step_size`, and `latest` has each one's last draw.

    Each has an equal share of the `gradients` allowed, so that no result depends on which thread is ahead.
    """

    def __init__(
        self, beginning: Beginning, gradients: float, generator: np.random.Generator, report: Report, stop: StopSignal
    ) -> None:
        self.joint = beginning.joint
        self.target = beginning.target
        self.latest = beginning.draws.copy()
        self.step_size = _FIRST_STEP
        self.longest_step = _LONGEST_MARGINAL_STEP if self.joint.is_marginal else _LONGEST_JOINT_STEP
        self.gradients_per_transition = FEWEST_GRADIENTS  # lately
        chains = len(self.latest)
        self._allowance = 0.0
        self._gradients_left = np.zeros(chains)
        self.allow(gradients)
        self._generators = generator.spawn(chains)
        self._most_doublings = _FIRST_DEPTH
        self._report = report
        self._stop = stop

    def allow(self, gradients: float) -> None:
        """Share so many more gradients among the chains."""
        share = np.floor(min(gradients / len(self.latest), _UNLIMITED - self._allowance))
        self._allowance += share
        self._gradients_left += share

    @property
    def gradients_used(self) -> int:
        return int(np.sum(self._allowance - self._gradients_left))

    @property
    def transitions_left(self) -> float:
        """How many more transitions every chain can afford, at their recent cost."""
        return float(self._gradients_left.min()) / self.gradients_per_transition

    def tune(self, count: int, target_accept: float, *, refits: bool) -> bool:
        """Make one stage of a warm-up, which tunes the step size. False if the gradients ran out first.

        If it `refits`, the coordinates are then fitted to its draws.
        """
        chains, width = self.latest.shape
        stride = int(np.clip(count * chains // fitting_draws(self.joint.model), 1, count))
        draws = np.empty((chains, count // stride if refits else 0, width))
        settled = count // 2  # the first transition that the tuning has had time to reach
        made = np.zeros(chains, np.int64)
        log_step_totals = np.zeros(chains)
        gradient_totals = np.zeros(chains)

        def receive(chain: int, statistics: Floats, batch: Floats) -> None:
            numbers = made[chain] + np.arange(len(batch))
            made[chain] += len(batch)
            log_step_totals[chain] += np.log(statistics[numbers >= settled, STEP_SIZE]).sum()
            gradient_totals[chain] += statistics[numbers >= settled, GRADIENTS].sum()
            if refits:
                is_kept = (numbers + 1) % stride == 0
                draws[chain, numbers[is_kept] // stride] = batch[is_kept]
            self._report(len(batch))

        if not self._advance(np.full(chains, count), target_accept, receive):
            return False
        self._most_doublings = MAX_DEPTH
        self.step_size = float(np.exp(log_step_totals.mean() / (count - settled)))
        self.gradients_per_transition = float(gradient_totals.mean() / (count - settled))
        if refits:
            self.target = adapt(self.joint, draws.reshape(-1, width), self.target.metric) or self.target
        return True

    def sample(self, counts: Integers, thin: int, receive: Receiver) -> bool:
        """Make `counts` transitions, (chains,), with nothing tuned. False if the gradients ran out first."""

        def receive_and_report(chain: int, statistics: Floats, draws: Floats) -> None:
            receive(chain, statistics, draws)
            self._report(len(draws) / thin)

        gradients_before = self.gradients_used
        is_finished = self._advance(counts, 0.0, receive_and_report)
        if is_finished:
            self.gradients_per_transition = (self.gradients_used - gradients_before) / int(counts.sum())
        return is_finished

    def _advance(self, counts: Integers, target_accept: float, receive: Receiver) -> bool:
        """Make `counts` transitions, (chains,). False if the gradients ran out first."""
        positions = self.joint.at_draws(self.target, self.latest).positions

        def run(chain: int) -> bool:
            try:
                return self._advance_chain(chain, positions[chain], int(counts[chain]), target_accept, receive)
            except BaseException:
                self._stop.set()  # or else the error would wait for the other chains to finish
                raise

        are_finished = parallel_map(run, range(len(positions)))
        self._stop.check()
        return all(are_finished)

    def _advance_chain(self, chain: int, position: Floats, count: int, target_accept: float, receive: Receiver) -> bool:
        generator = self._generators[chain]
        state = new_state(position)
        work = self.joint.new_work(self.target)
        steering = Steering(
            target_accept=float(target_accept),
            longest_step=self.longest_step,
            tolerance=_TOLERANCE,
            most_halvings=_MOST_HALVINGS,
            most_doublings=self._most_doublings if target_accept else MAX_DEPTH,
            progress=np.array([self.step_size, 0.0, self._gradients_left[chain]]),
            stream=generator.integers(0, 2**64, 1, np.uint64),
            stop=self._stop.flag,
        )
        width = self.latest.shape[1]
        batch = int(np.clip(_BATCH_SECONDS / self.joint.workload.seconds, 1, _LONGEST_BATCH))
        for first in range(0, count, batch):
            normals = generator.standard_normal((min(batch, count - first), width))
            output = np.empty((len(normals), len(STATISTICS) + width))
            made = advance(self.target, work, steering, state, normals, output)
            self._gradients_left[chain] = steering.progress[GRADIENTS_LEFT]
            if made:
                statistics, draws = np.split(output[:made], [len(STATISTICS)], axis=1)
                self.latest[chain] = draws[-1]
                receive(chain, statistics, draws)
            if made < len(normals):
                return False
        return True
