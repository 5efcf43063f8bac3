"""The unknowns α of a model as general pieces: sparse columns, and a sparse prior precision that depends on θ."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers
from vbglmm._util.matrices import invert_lower_batch
from vbglmm.linalg.ordering import elimination_order
from vbglmm.model import Model
from vbglmm.sampler.tape import Recorder

Entries = tuple[Integers, Integers, Integers, Floats]


class AmongLevels(NamedTuple):
    """A term's precision among levels, Σ weights[k] matrices[k]. The term's whole precision is that ⊗ the one within.

    The matrices are symmetric and constant. The weights and the log determinant may be symbols of θ.
    """

    weights: list[Any]
    matrices: list[sparse.coo_array]
    log_determinant: Any

    @property
    def is_diagonal(self) -> bool:
        return all((matrix.row == matrix.col).all() for matrix in self.matrices)

    def places(self) -> Integers:
        """Each level's place in an order of elimination that causes little fill."""
        levels = self.matrices[0].shape[0]
        if self.is_diagonal:
            return np.arange(levels)
        return np.argsort(elimination_order(sparse.csr_array(sum(map(abs, self.matrices)))))


def among_levels(model: Model, theta: Any) -> list[AmongLevels]:
    """By factor, at the symbols `theta`, (1, d)."""
    variance, found = model.parameters.variance, []
    for factor, term, part in zip(model.factors, variance.terms, variance.term_parts, strict=True):
        if term.among is None:
            found.append(AmongLevels([1.0], [sparse.eye_array(factor.levels, format="coo")], 0.0))
        else:
            weights, log_determinant = term.among.weights(theta[:, part])
            found.append(AmongLevels(list(weights[0]), term.among.matrices(), log_determinant[0]))
    return found


class Unknowns:
    """α is the working effects, factor by factor from the one with most levels, and then working β less `beta`.

    η = offset + columns @ α. `theta`, (1, d), holds a recorder's symbols.
    """

    def __init__(self, model: Model, beta: Floats, theta: Any) -> None:
        self._model, self._beta, self._theta, self._among = model, beta, theta, among_levels(model, theta)
        self._places: dict[int, Integers] = {}  # by factor, in the order of α: its effects' places, (levels, u)
        start, parts = 0, []
        for number in sorted(range(len(model.factors)), key=lambda number: -model.factors[number].levels):
            factor = model.factors[number]
            own = factor.width * self._among[number].places()[:, None].astype(np.int64) + np.arange(factor.width)
            entries = model.working_values(number).ravel(), own[factor.codes].ravel()
            parts.append(sparse.csr_array((*entries, factor.width * np.arange(model.rows + 1)), (model.rows, own.size)))
            self._places[number], start = start + own, start + own.size
        self.size = start + len(beta)
        self.fixed = slice(start, self.size)
        X = sparse.csr_array(model.parameters.fixed.columns.matrix(model.X))
        self.columns = sparse.csr_array(sparse.hstack([*parts, X], format="csr", dtype=float), copy=True)
        self.columns.eliminate_zeros()
        self.offset = X @ beta + (0.0 if model.offset is None else model.offset)

    def independent_blocks(self) -> Iterator[tuple[slice, int]]:
        """The span and the block size of each term in turn, for as long as their levels are independent a priori."""
        for number, places in self._places.items():
            if not self._among[number].is_diagonal:
                return
            yield slice(places.min(), places.max() + 1), places.shape[1]
        yield self.fixed, 1

    def prior(self, recorder: Recorder) -> tuple[Entries, Any]:
        """The first four fields of a `Precision`, with β's entries last, and log p(θ) + log |precision| / 2."""
        variance, fixed = self._model.parameters.variance, self._model.parameters.fixed.prior
        rest, entries = variance.log_prior(self._theta)[0], []
        for number, root in enumerate(variance.roots(self._theta)):
            among, places, inverse = self._among[number], self._places[number], invert_lower_batch(root)[0]
            rest += sum(len(places) * np.log(entry) + among.log_determinant / 2 for entry in inverse.diagonal())
            for (one, two), within in np.ndenumerate(inverse.T @ inverse):
                for weight, matrix in zip(among.weights, among.matrices, strict=True) if within != 0 else ():
                    row, column = places[matrix.row, one], places[matrix.col, two]
                    if (below := row >= column).any():
                        entries.append(
                            (row[below], column[below], recorder.column(weight * within), matrix.data[below])
                        )
        lifted = np.column_stack([np.eye(len(self._beta)), fixed.mean - self._beta])  # α ends with a constant -1
        lower = sparse.coo_array(np.tril(lifted.T @ fixed.precision @ lifted))
        entries.append((self.fixed.start + lower.row, self.fixed.start + lower.col, recorder.column(1.0), lower.data))
        rows, columns, sources, coefficients = zip(*(np.broadcast_arrays(*entry) for entry in entries), strict=True)
        row, column, source = (np.concatenate(each, dtype=np.int64) for each in (rows, columns, sources))
        return (row, column, source, np.concatenate(coefficients)), rest

    def join(self, beta: Floats, effects: list[Floats]) -> Floats:
        """α, (n, size), from working β (n, p) and each factor's working effects (n, levels, u)."""
        unknowns = np.empty((len(beta), self.size))
        unknowns[:, self.fixed] = beta - self._beta
        for number, places in self._places.items():
            unknowns[:, places] = effects[number]
        return unknowns

    def user_beta(self, unknowns: Floats) -> Floats:
        """The user's β from the last p elements of α."""
        own = unknowns[..., unknowns.shape[-1] - len(self._beta) :]
        return np.asarray((own + self._beta) @ self._model.parameters.fixed.to_user.T)

    def user_effects(self, unknowns: Floats) -> list[Floats]:
        """By factor, the user's effects (..., levels, u) from α (..., size)."""
        to_user = self._model.parameters.variance.to_user
        return [np.tensordot(unknowns[..., self._places[number]], each.T, 1) for number, each in enumerate(to_user)]
