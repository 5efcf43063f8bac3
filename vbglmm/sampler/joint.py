"""A model's joint posterior, laid out for the compiled density."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers, for_kernel, totals_by
from vbglmm.errors import VbglmmError
from vbglmm.linalg.direct.kernels import fill
from vbglmm.model import Model
from vbglmm.sampler.density import Density, Metric, Precision, Work
from vbglmm.sampler.elimination import UNKNOWN, apply_updates
from vbglmm.sampler.likelihood import LogLikelihood
from vbglmm.sampler.tape import VALUE, Recorder, evaluate
from vbglmm.sampler.unknowns import Unknowns

_MOST_ENTRIES = 100_000_000  # each running chain holds two arrays of this many floats
_FULL = 0.7  # from the first column this full, zeros cost less than searching for entries does
# A term's updates move with θ if they cost under this many passes over the rows, divided by its levels. Few levels
# leave an SD uncertain, and so make a funnel.
_PASSES_BY_LEVELS = 100
_PASSES_TO_INTEGRATE = 30  # integrating α out saves about this many gradients for each one that it takes
_PROBE, _CHECKED_DRAWS = 0.125, 8  # a step in θ, and how many draws must show a Gaussian likelihood
_WILD = 10.0  # nats a row below the best rough draw. Such a draw is up a wall, whose curvature would swamp the rest
_RIDGE = 0.01  # keeps a regression on θ finite where the draws hardly vary
_FREE_UPDATES = 100_000  # so few take a tenth of a millisecond


class JointPosterior:
    """Builds a `Density`, from some rough draws of working β, of θ and of the working effects.

    The elements of θ that are `known` are left out: here θ means the `count` others. `first_draws` has the rough draws
    as (θ, α), and `cost` is about the arithmetic in one gradient.
    """

    def __init__(
        self, model: Model, beta: Floats, theta: Floats, effects: list[Floats], known: Mapping[int, float]
    ) -> None:
        self._known, self._free = known, [place for place in range(theta.shape[1]) if place not in known]
        self.count, self._centre = len(self._free), theta[:, self._free].mean(axis=0)
        recorder = Recorder(self.count)
        symbols = recorder.symbols(self.whole_theta(recorder.theta))
        self.unknowns = unknowns = Unknowns(model, beta.mean(axis=0), symbols)
        self.size, self.first_draws = unknowns.size, np.hstack([theta[:, self._free], unknowns.join(beta, effects)])

        self.likelihood = LogLikelihood(model, unknowns.columns, unknowns.offset, recorder, symbols)
        entries, rest = unknowns.prior(recorder)
        self._tape = recorder.tape()
        values = np.nan_to_num([value for value, _ in self._row_terms(self.first_draws)], nan=-np.inf)
        self.first_draws = self.first_draws[values >= values.max() - _WILD * (model.rows + 10)]
        self._analyse(entries[0], entries[1])
        self._powers = powers = self._weight_powers()
        self._choose_reach(self._is_quadratic(powers))

        log_weight = np.sum(powers * (recorder.theta[0] - self._centre))
        self._rest = recorder.column(rest + self.is_marginal * model.rows / 2 * log_weight)
        self._tape = recorder.tape()
        # Where updates do not move with θ, β's prior is weighted with the data, or else a pivot could turn negative.
        moving = len(entries[0]) if self.is_marginal else int(np.sum(entries[1] < unknowns.fixed.start))
        self._precision = Precision(*entries, self._locate(entries[0], entries[1]), moving)

    def _row_terms(self, draws: Floats) -> Iterator[tuple[float, Floats]]:
        """`LogLikelihood.at` for each draw of (θ, α)."""
        work = self.likelihood.new_work()
        for draw in draws:
            yield self.likelihood.at(work, evaluate(self._tape, draw[: self.count]), draw[self.count :])

    def _weight_powers(self) -> Floats:
        """κ, such that the rows' curvature goes about as exp(κ · θ). For a Gaussian's log sigma it is -2."""
        places = [place for place in self.likelihood.rows.auxiliary if place < self.count]
        draws = np.tile(self.first_draws.mean(axis=0), (len(places) + 1, 1))
        draws[1 + np.arange(len(places)), places] += _PROBE
        powers = np.zeros(self.count)
        with np.errstate(all="ignore"):
            totals = np.log([np.maximum(curvature, 0.0).sum() for _, (_, curvature) in self._row_terms(draws)])
            powers[places] = np.nan_to_num((totals[1:] - totals[0]) / _PROBE, posinf=0.0, neginf=0.0)
        return powers.round(10)

    def _is_quadratic(self, powers: Floats) -> bool:
        """Whether the log-likelihood is n κ · θ / 2 - exp(κ · θ) times a weighted sum of squares, to rounding error."""
        draws = self.first_draws[:_CHECKED_DRAWS]
        ((origin, (slope, curvature)), *others) = self._row_terms(np.vstack([self._origin(), draws]))
        with np.errstate(all="ignore"):
            log_weights, residuals = (draws[:, : self.count] - self._centre) @ powers, slope / curvature
            squares = (residuals - (self.unknowns.columns @ draws[:, self.count :].T).T) ** 2 @ curvature
            at_origin = residuals**2 @ curvature
            expected = origin + (at_origin + len(slope) * log_weights - np.exp(log_weights) * squares) / 2
            errors = np.abs(expected - [value for value, _ in others])
        return bool((curvature > 0.0).all() and (errors < min(1e-7 + 1e-13 * at_origin, 1e-3)).all())

    def _origin(self) -> Floats:
        return np.append(self._centre, np.zeros(self.size))[None]

    def whole_theta(self, theta: Floats) -> Floats:
        """θ with its known elements put back, along the last axis."""
        whole = np.empty((*theta.shape[:-1], self.count + len(self._known)), theta.dtype)
        whole[..., self._free], whole[..., list(self._known)] = theta, list(self._known.values())
        return whole

    def _analyse(self, row: Integers, column: Integers) -> None:
        """Find the elimination's pattern, given where the prior precision has entries."""
        size, columns = self.size, abs(self.unknowns.columns)
        prior = sparse.csc_array((np.ones(len(row)), (row, column)), (size + 1, size + 1))[:size, :size]
        lower = sparse.csc_array(sparse.tril(columns.T @ columns + prior + sparse.eye_array(size)))
        lower.sort_indices()
        starts, members = for_kernel(lower.indptr, np.int64), for_kernel(lower.indices, np.int32)
        indptr, indices, done = fill(starts, members, size, _FULL, _MOST_ENTRIES)
        counts = np.concatenate([np.diff(indptr[: done + 1]) + 1, np.arange(size + 1 - done, 0, -1)])
        if counts.sum() > _MOST_ENTRIES:
            raise VbglmmError(
                f"The model is too large to sample: its crossed effects need {counts.sum():,} entries. Check a fit to "
                "a sample of the groups instead."
            )
        head = np.insert(indices[: indptr[done]], indptr[1 : done + 1], size)
        self._indptr = np.cumsum(np.append(0, counts))
        self._indices = np.concatenate([head, *(np.arange(j, size + 1) for j in range(done, size + 1))], dtype=np.int32)
        self._keys = np.repeat(np.arange(size + 1), counts) * (size + 1) + self._indices

    def _locate(self, row: Integers, column: Integers) -> Integers:
        return np.searchsorted(self._keys, column.astype(np.int64) * (self.size + 1) + row)

    def _choose_reach(self, is_quadratic: bool) -> None:
        """Decide whether to integrate α out, and which columns' updates move with θ."""
        first, self._ends = self._indptr[:-2], self._indptr[1:-1]
        updates = np.append(np.cumsum(((self._ends - first) ** 2 / 2)[::-1])[::-1], 0.0)
        self.cost = self.unknowns.columns.nnz + 5 * self.likelihood.rows.length + len(self._indices)
        self.is_marginal = is_quadratic and bool(updates[0] <= _FREE_UPDATES + _PASSES_TO_INTEGRATE * self.cost)
        self._reach = self._ends.copy()
        for span, width in [] if self.is_marginal else self.unknowns.independent_blocks():
            levels = (span.stop - span.start) // width
            if span != self.unknowns.fixed and updates[span.start] * levels <= _PASSES_BY_LEVELS * self.cost:
                break
            self._reach[span] = first[span] + np.tile(np.arange(width, 0, -1), levels)
        self.cost += int(np.sum((self._reach - first - 1) * (self._ends - first)))

    def new_work(self) -> Work:
        vectors, entries = np.zeros((4, self.size + 1)), len(self._indices)
        vectors[UNKNOWN, -1] = -1.0
        return Work(
            self._tape.registers.copy(), np.zeros(entries), np.zeros(entries), vectors, self.likelihood.new_work()
        )

    def target(self, draws: Floats, metric: Metric) -> Density:
        """The density, with α whitened by the quadratic that best fits the log-likelihood over draws of (θ, α)."""
        draws = self._origin() if self.is_marginal else draws
        theta, precision, (data, powers) = draws[:, : self.count].mean(axis=0), self._precision, self._quadratic(draws)
        prior, moving = precision.coefficient * evaluate(self._tape, theta)[VALUE, precision.source], precision.moving
        data += totals_by(precision.position[moving:], prior[moving:], len(data))
        if (self._reach < self._ends).any():
            whole = data + totals_by(precision.position[:moving], prior[:moving], len(data))
            apply_updates(self._indptr, self._indices, self._indptr[:-2] + 1, self._ends, whole, whole)
            apply_updates(self._indptr, self._indices, self._reach, self._ends, whole, data)
        return Density(
            self.count + len(metric.shift),
            self.is_marginal,
            metric,
            self._tape.steps,
            self._rest,
            powers,
            -float(powers @ theta),
            precision,
            self._indptr,
            self._indices,
            self._reach,
            data,
            self.likelihood.rows,
        )

    def _quadratic(self, draws: Floats) -> tuple[Floats, Floats]:
        """The likelihood's part of the matrix, and the powers of its weight.

        It matches each row's mean slope and mean curvature. The powers regress the log of the total curvature on θ:
        larger SDs, for example, push binary rows to where they have less.
        """
        columns, unknowns = self.unknowns.columns, draws[:, self.count :]
        means, totals = np.zeros((2, columns.shape[0])), np.zeros(len(draws))
        for number, (_, terms) in enumerate(self._row_terms(draws)):
            if np.isfinite(terms).all():
                means, totals[number] = means + terms / len(draws), np.maximum(terms[1], 0.0).sum()
        powers, theta = self._powers, draws[totals > 0.0, : self.count]
        if len(theta) > 2 * self.count:
            theta = theta - theta.mean(axis=0)
            rest = np.log(totals[totals > 0.0]) - theta @ powers
            ridge = _RIDGE * np.eye(self.count)
            powers = powers + np.linalg.solve(theta.T @ theta + ridge, theta.T @ (rest - rest.mean()))
        slope, curvature = means[0], np.maximum(means[1], 0.0)
        gram = sparse.coo_array(sparse.tril(columns.T @ (columns * curvature[:, None])))
        data = np.zeros(len(self._indices))
        data[self._locate(gram.row, gram.col)] = gram.data
        data[self._ends - 1] = columns.T @ (slope + curvature * (columns @ unknowns.mean(axis=0)))
        if self.is_marginal:
            data[-1] = np.sum(slope**2 / curvature)
        return data, powers
