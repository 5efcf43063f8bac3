"""Weighted sums of a nonlinear quantity over some rows, at every draw."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers
from vbglmm.posterior import Posterior
from vbglmm.results.linear import Linear
from vbglmm.results.means.integration import Quantity, quantity_at
from vbglmm.results.predict.rows import PredictorRows
from vbglmm.results.shared_draws import DrawBatch

_CELLS_AT_ONCE = 1 << 15  # so that the arrays stay in the cache
_TASKS_AT_ONCE = 64  # whose results are held together


class Term(NamedTuple):
    """Some `rows`, each of whose quantities is multiplied by its own coefficient, (n,)."""

    rows: PredictorRows
    coefficients: Floats


@dataclass(frozen=True)
class Summands:
    """n summands, each the total of the `terms` in one row. Summand i adds `shares`[i] of itself to sum `targets`[i].

    A mean has one term, and a slope has two, one on each side. The targets are in rising order, and below `count`.
    """

    terms: tuple[Term, ...]
    targets: Integers
    shares: Floats
    count: int

    def __len__(self) -> int:
        return len(self.targets)

    def take(self, chosen: slice | Integers, shares: Floats) -> "Summands":
        """Some of them, with other `shares`."""
        terms = tuple(Term(rows.take(chosen), coefficients[chosen]) for rows, coefficients in self.terms)
        return Summands(terms, self.targets[chosen], shares, self.count)

    def by_predictor(self) -> "Summands":
        """With a term for each predictor of each term."""
        terms = (Term(own, coefficients) for rows, coefficients in self.terms for own in rows.by_predictor.values())
        return replace(self, terms=tuple(terms))

    def matrix(self, weights: Floats) -> sparse.csr_array:
        """The matrix, (count, n), that adds the rows up by target with these `weights`."""
        starts = np.append(0, np.cumsum(np.bincount(self.targets, minlength=self.count)))
        return sparse.csr_array((weights, np.arange(len(self)), starts), (self.count, len(self)))

    def linear(self, posterior: Posterior, weights: Sequence[Floats]) -> Linear:
        """The sums of each term's η, with these `weights` for each term."""
        parts = [
            Linear.of_rows(term.rows, self.matrix(own * term.coefficients), posterior)
            for term, own in zip(self.terms, weights, strict=True)
        ]
        return sum(parts[1:], parts[0])

    def add_sums(self, quantity: Quantity, batch: DrawBatch, sums: Floats) -> None:
        """Add every summand at some draws to its target's row of `sums`, (width, count, draws)."""
        from vbglmm._jit.threads import parallel_map  # keeps Numba out of `import vbglmm`

        def of_span(span: slice) -> tuple[Integers, Floats]:
            part = self.take(span, self.shares[span])
            values = np.zeros((quantity.width, len(part), len(batch)))
            for rows, coefficients in part.terms:
                values += (part.shares * coefficients)[:, None] * quantity_at(quantity, batch, rows)
            targets, starts = np.unique(part.targets, return_index=True)
            return targets, np.add.reduceat(values, starts, axis=1)

        step = max(_CELLS_AT_ONCE // len(batch), 1)
        spans = [slice(start, start + step) for start in range(0, len(self), step)]
        for first in range(0, len(spans), _TASKS_AT_ONCE):
            for targets, values in parallel_map(of_span, spans[first : first + _TASKS_AT_ONCE]):
                sums[:, targets] += values


@dataclass(frozen=True)
class Rest:
    """What the followed summands miss, to first order: `linear` + `theta_slopes` @ (θ - `theta_centre`).

    There is a `linear` for each of the quantity's values, and the slopes are (width, count, d). They are in the working
    θ, since a parameter's tail on its natural scale can be too long to extrapolate along.
    """

    linear: list[Linear]
    theta_slopes: Floats
    theta_centre: Floats

    def at(self, batch: DrawBatch) -> Floats:
        """Its values at some draws, (width, count, draws)."""
        return (
            np.array([own.at(batch) for own in self.linear]) + self.theta_slopes @ (batch.theta - self.theta_centre).T
        )


@dataclass(frozen=True)
class Sums:
    """The sums of a `quantity` over the `followed` summands, plus a `rest` that stands for the others, if any."""

    quantity: Quantity
    followed: Summands
    rest: Rest | None = None

    def at(self, batch: DrawBatch) -> Floats:
        """The sums at some draws, (width, count, draws)."""
        shape = self.quantity.width, self.followed.count, len(batch)
        sums = np.zeros(shape) if self.rest is None else self.rest.at(batch)
        self.followed.add_sums(self.quantity, batch, sums)
        return sums
