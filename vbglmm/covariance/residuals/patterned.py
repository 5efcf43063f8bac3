"""Errors with a whole matrix of correlations over the visits: `us`, with one for each pair, and `toep`, for each lag.

Groups that have the same visits have one *pattern*, and share their precision.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np

from vbglmm._util.arrays import Floats, Integers
from vbglmm.covariance.levels import Entries
from vbglmm.covariance.residuals.base import Correlation, Groups, Schedule, block_entries
from vbglmm.covariance.unstructured import describe_root, root_of_partials
from vbglmm.errors import VbglmmError
from vbglmm.priors.bounded import BoundedParameter
from vbglmm.priors.choice import Priors, named_prior
from vbglmm.priors.distributions import LKJ, Fixed
from vbglmm.priors.parameter import FisherZ


def _shared_prior(names: list[str], priors: Priors) -> LKJ:
    """The one prior of a matrix whose correlations have these names."""
    for name in names if len(names) > 1 else ():
        if isinstance(priors.overrides.get(name), Fixed):
            raise VbglmmError(f"{name!r} cannot be Fixed, as it shares its prior with other parameters.")
    chosen = {prior for name in names if (prior := named_prior(priors, name, LKJ))}
    if len(chosen) > 1:
        raise VbglmmError(f"One LKJ prior covers all of {', '.join(names)}, but several were given.")
    return next(iter(chosen), LKJ())


def _partial(name: str, shape: float, words: str) -> BoundedParameter:
    """A partial correlation, whose θ is Fisher's z, under the name of the correlation that it stands for."""
    return BoundedParameter(name, FisherZ(), None, 0.0, shapes=(shape, shape), words=words)


@dataclass(frozen=True, eq=False)
class Patterned(Correlation):
    """A correlation matrix over so many `visits`. θ has partial correlations, which are free of one another."""

    visits: int

    @abstractmethod
    def matrix(self, theta: Floats) -> Floats:
        """The correlations, (visits, visits, N). The sampler records this."""

    def between(self, theta: Floats, first: Floats, second: Floats) -> Floats:
        return self.matrix(theta)[first.astype(np.intp), second.astype(np.intp)]

    def arrange(self, times: Floats) -> Groups:
        return _Patterns(self, times)


@dataclass(frozen=True, eq=False)
class ByPair(Patterned):
    """Any matrix, with an LKJ prior. That gives each canonical partial correlation a beta prior of its own."""

    kind = "by_pair"

    @classmethod
    def build(cls, schedule: Schedule, priors: Priors) -> Self:
        size = len(schedule.visits)
        names = [f"rescor({one},{two}{schedule.suffix})" for one, two in combinations(schedule.visits, 2)]
        prior = _shared_prior(names, priors)
        shapes = prior.shape - 1.0 + (size - np.triu_indices(size, 1)[0]) / 2
        return cls(
            tuple(_partial(name, own, repr(prior)) for name, own in zip(names, shapes.tolist(), strict=True)), size
        )

    def matrix(self, theta: Floats) -> Floats:
        root = root_of_partials(np.ones((self.visits, len(theta))), np.exp(theta.T))
        matrix = np.ones_like(root)
        for column in range(self.visits - 1):
            below = (root[column + 1 :, : column + 1] * root[column, : column + 1]).sum(axis=1)
            matrix[column + 1 :, column] = matrix[column, column + 1 :] = below
        return matrix

    def natural(self, theta: Floats) -> Floats:
        return self.matrix(theta)[np.triu_indices(self.visits, 1)].T

    def from_natural(self, natural: Floats) -> Floats:
        matrices = np.ones((len(natural), self.visits, self.visits))
        earlier, later = np.triu_indices(self.visits, 1)
        matrices[:, later, earlier] = natural
        try:
            return describe_root(np.asarray(np.linalg.cholesky(matrices), float))[:, self.visits :]
        except np.linalg.LinAlgError:
            return np.full(natural.shape, np.nan)

    def prior_probabilities(self, natural: Floats) -> Floats:
        """Every correlation has the prior of the first, which is not partial."""
        return self.elements[0].prior_probability(natural)


@dataclass(frozen=True, eq=False)
class ByLag(Patterned):
    """A Toeplitz matrix. By default its partial autocorrelations are uniform, as that of `ar1` is.

    An LKJ prior multiplies that by the determinant to the power of its shape less 1.
    """

    kind = "by_lag"

    @classmethod
    def build(cls, schedule: Schedule, priors: Priors) -> Self:
        size = len(schedule.visits)
        names = [f"rho(residual,{lag}{schedule.suffix})" for lag in range(1, size)]
        prior = _shared_prior(names, priors)
        shapes = [1.0 + (prior.shape - 1.0) * (size - lag) for lag in range(1, size)]
        if min(shapes) <= 0.0:
            raise VbglmmError(f"The LKJ prior for {names[0]!r} needs a shape above {1.0 - 1.0 / (size - 1):.3g}.")
        words = "Uniform(-1, 1), for the partial correlation" if prior.shape == 1.0 else repr(prior)
        return cls(tuple(_partial(name, shape, words) for name, shape in zip(names, shapes, strict=True)), size)

    def _recursion(self, given: Floats, *, are_partial: bool) -> tuple[Floats, Floats]:
        """The correlations and the partial ones, (lags, N) each, from either, by Durbin and Levinson's recursion."""
        correlations, partials, coefficients = (np.zeros_like(given) for _ in range(3))
        left = np.ones(given.shape[1])
        for lag in range(len(given)):
            earlier = coefficients[:lag]
            expected = (earlier * correlations[:lag][::-1]).sum(axis=0)
            partials[lag] = given[lag] if are_partial else (given[lag] - expected) / left
            correlations[lag] = expected + left * partials[lag]
            coefficients[:lag] = earlier - partials[lag] * earlier[::-1]
            coefficients[lag] = partials[lag]
            left = left * (1.0 - partials[lag] * partials[lag])
        return correlations, partials

    def natural(self, theta: Floats) -> Floats:
        return self._recursion(np.tanh(theta.T), are_partial=True)[0].T

    def from_natural(self, natural: Floats) -> Floats:
        return np.arctanh(self._recursion(natural.T, are_partial=False)[1].T)

    def matrix(self, theta: Floats) -> Floats:
        by_lag = np.vstack([np.ones((1, len(theta))), self.natural(theta).T])
        positions = np.arange(self.visits)
        return by_lag[np.abs(positions[:, None] - positions)]


class _Patterns(Groups):
    """A pattern's precision has a weight for each entry of its lower triangle."""

    correlation: Patterned

    @cached_property
    def _patterns(self) -> tuple[Integers, dict[tuple[int, ...], Integers]]:
        """Each group's pattern by number; and by its visits, the rows of a pattern's groups, (groups, size)."""
        visits = self.times[:, 1].astype(np.int64)
        _, numbers = np.unique(np.add.reduceat(np.left_shift(1, visits), self.starts), return_inverse=True)
        order = np.argsort(numbers, kind="stable")
        members = {}
        for groups in np.split(order, np.cumsum(np.bincount(numbers))[:-1]):
            rows = self.starts[groups, None] + np.arange(self.sizes[groups[0]])
            members[tuple(visits[rows[0]].tolist())] = rows
        return numbers, members

    @property
    def entries(self) -> Entries:
        parts = []
        first = 0
        for visits, rows in self._patterns[1].items():
            count = len(visits) * (len(visits) + 1) // 2
            parts.append(block_entries(rows, first + np.arange(count)))
            first += count
        return Entries(*map(np.concatenate, zip(*parts, strict=True)))

    def weights(self, theta: Floats) -> tuple[Floats, Floats]:
        """A pattern's inverse is that without its last visit, bordered. So dropouts share all of their work."""
        matrix = self.correlation.matrix(theta)
        known: dict[tuple[int, ...], tuple[Floats, Floats]] = {}

        def invert(visits: tuple[int, ...]) -> tuple[Floats, Floats]:
            if len(visits) == 1:
                return np.ones((1, 1, len(theta)), theta.dtype), np.zeros(len(theta), theta.dtype)
            if visits not in known:
                inverse, log_determinant = invert(visits[:-1])
                known[visits] = _bordered(inverse, log_determinant, matrix[visits[-1], list(visits[:-1])])
            return known[visits]

        weights = []
        total = np.zeros(len(theta), theta.dtype)
        for visits, rows in self._patterns[1].items():
            inverse, log_determinant = invert(visits)
            weights.append(inverse[np.tri(len(visits), dtype=bool)])
            total = total + len(rows) * log_determinant
        return np.vstack(weights).T, total

    def _roots(self, theta: Floats) -> Iterator[tuple[Integers, Floats]]:
        """Each pattern's rows, with the Cholesky root of its correlations, (N, size, size)."""
        matrix = self.correlation.matrix(theta).transpose(2, 0, 1)
        for visits, rows in self._patterns[1].items():
            among = matrix.take(visits, axis=1).take(visits, axis=2)
            yield rows, np.linalg.cholesky(among).astype(float, copy=False)

    def whiten(self, theta: Floats, values: Floats) -> Floats:
        whitened = np.empty_like(values)
        for rows, root in self._roots(theta):
            whitened[rows] = np.linalg.solve(root, values[rows].T).T
        return whitened

    def colour(self, theta: Floats, normal: Floats) -> Floats:
        values = np.empty_like(normal)
        for rows, root in self._roots(theta):
            values[rows] = (root @ normal[rows].T).T
        return values

    def forecast(self, theta: Floats, values: Floats, others: Floats) -> tuple[Floats, Floats]:
        matrix = self.correlation.matrix(theta).transpose(2, 0, 1)
        numbers, members = self._patterns
        places = self.places_of(others)
        mean, left = np.empty((2, len(others), len(theta)))
        for number, visits in enumerate(members):
            if not len(own := np.flatnonzero(numbers[places] == number)):
                continue
            with_seen = matrix[:, list(visits)]
            coefficients = np.linalg.solve(with_seen[:, :, list(visits)], with_seen)
            wanted = others[own, 1].astype(np.intp)
            seen = values[self.starts[places[own], None] + np.arange(len(visits))]
            mean[own] = np.einsum("sjm,mjs->ms", coefficients[:, :, wanted], seen)
            left[own] = 1.0 - np.einsum("sjv,sjv->vs", coefficients, with_seen)[wanted]
        return mean, left


def _bordered(inverse: Floats, log_determinant: Floats, correlations: Floats) -> tuple[Floats, Floats]:
    """The `inverse`, (k, k, N), and its log determinant, after a new variable with these `correlations`, (k, N)."""
    coefficients = (inverse * correlations).sum(axis=1)
    left = 1.0 - (coefficients * correlations).sum(axis=0)
    residual = np.vstack([-coefficients, np.ones((1, len(left)))])
    larger = residual[:, None] * (residual / left)
    larger[:-1, :-1] += inverse
    return larger, log_determinant - np.log(left)
