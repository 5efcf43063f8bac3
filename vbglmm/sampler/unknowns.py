"""The unknowns α of a model as general pieces: sparse columns, and a sparse prior precision that depends on θ."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers
from vbglmm._util.matrices import invert_lower_batch
from vbglmm.linalg.ordering import elimination_order
from vbglmm.model import Model
from vbglmm.sampler.among import AmongLevels, among_levels
from vbglmm.sampler.cost import factor_to_rotate
from vbglmm.sampler.rotation import Rotation, rotate
from vbglmm.sampler.tape import Recorder, Symbol, Symbols


class PriorEntries(NamedTuple):
    """Entries of the lower triangle of α's prior precision: each is a coefficient times the tape's value `source`.

    While the tape's value `gate` is zero, so are the source and its derivative, and the entry is passed over.
    """

    row: Integers
    column: Integers
    source: Integers
    gate: Integers
    coefficient: Floats


class IndependentTerm(NamedTuple):
    """A term whose levels are independent a priori. They lie in a `span` of α, in blocks of `width`."""

    span: slice
    levels: int
    width: int


class Unknowns:
    """α is the working effects, and then working β less a `centre`, so that η = offset + columns @ α.

    The effects are in their order of elimination. Factors come from the one with most levels, for as long as their
    levels are independent. The levels of all the others are then ordered together, so as to cause little fill.
    A factor with densely related levels may be held in a `Rotation`. `theta`, (1, d), holds a recorder's symbols.
    """

    def __init__(self, model: Model, centre: Floats, theta: Symbols) -> None:
        self._model = model
        self._centre = centre
        self._theta = theta
        self._among = among_levels(model, theta)
        self._rotations: dict[int, Rotation] = {}
        if (rotated := factor_to_rotate(model)) is not None:
            self._rotations[rotated] = rotate(model, rotated)
            self._among[rotated] = AmongLevels.independent(model.factors[rotated].levels)

        by_levels = sorted(range(len(model.factors)), key=lambda number: -model.factors[number].levels)
        related = [rank for rank, number in enumerate(by_levels) if not self._among[number].is_diagonal]
        first_related = min(related, default=len(by_levels))
        self._leading = by_levels[:first_related]
        self._places = self._place_effects(by_levels[first_related:])

        effect_count = sum(places.size for places in self._places)
        self.size = effect_count + len(centre)
        self.fixed = slice(effect_count, self.size)
        X = sparse.csr_array(model.parameters.fixed.columns.matrix(model.X))
        self.columns = sparse.csr_array(
            sparse.hstack([self._effect_columns(), X], format="csr", dtype=float), copy=True
        )
        self.columns.eliminate_zeros()
        self.offset = X @ centre + (0.0 if model.offset is None else model.offset)

    def _place_effects(self, trailing: list[int]) -> list[Integers]:
        """By factor, the places of its effects in α, (levels, u). The `trailing` factors follow the leading ones."""
        factors = self._model.factors
        numbers = self._leading + trailing
        level_counts = [factors[number].levels for number in numbers]
        widths = np.repeat([factors[number].width for number in numbers], level_counts).astype(np.int64)
        order = np.arange(len(widths))
        if trailing:
            first = sum(level_counts[: len(self._leading)])
            order[first:] = first + elimination_order(self._level_graph(trailing))
        starts = np.empty_like(widths)
        starts[order] = np.cumsum(widths[order]) - widths[order]
        by_factor = dict(zip(numbers, np.split(starts, np.cumsum(level_counts, dtype=int)), strict=False))
        return [by_factor[number][:, None] + np.arange(factor.width) for number, factor in enumerate(factors)]

    def _level_graph(self, trailing: list[int]) -> sparse.csr_array:
        """Which levels of the `trailing` factors are joined: by a prior, a row, or a level of the first factor."""
        incidence = sparse.hstack([self._incidence(number) for number in trailing], format="csr")
        if self._leading:
            incidence = self._incidence(self._leading[0]).T @ incidence
        priors = [self._among[number].entries.graph(self._model.factors[number].levels) for number in trailing]
        return sparse.csr_array(incidence.T @ incidence + sparse.block_diag(priors))

    def _incidence(self, number: int) -> sparse.csr_array:
        """A one in each row, at its level of a factor: (n, levels)."""
        factor = self._model.factors[number]
        rows = self._model.rows
        return sparse.csr_array((np.ones(rows), factor.codes, np.arange(rows + 1)), (rows, factor.levels))

    def _effect_columns(self) -> sparse.csr_array:
        model = self._model
        shape = model.rows, self.fixed.start
        if not model.factors:
            return sparse.csr_array(shape)
        numbers = sorted(range(len(model.factors)), key=lambda number: self._places[number].min())
        values = np.hstack([model.working_values(number) for number in numbers])
        places = np.hstack([self._places[number][model.factors[number].codes] for number in numbers])
        columns = sparse.csr_array((values.ravel(), places.ravel(), values.shape[1] * np.arange(model.rows + 1)), shape)
        for rotation in self._rotations.values():  # that factor has the most levels, and so comes first
            levels = len(rotation.basis)
            rotated = sparse.csr_array(columns[:, :levels] @ rotation.basis)
            columns = sparse.hstack([rotated, columns[:, levels:]], format="csr")
        return columns

    def owners(self) -> Integers:
        """The number of the predictor that each unknown adds to, if there are several. Any last terms add nothing."""
        predictors = self._model.parameters.predictors
        assert predictors is not None
        owners = np.zeros(self.size, np.int64)
        owners[self.fixed] = predictors.fixed
        for places, own in zip(self._places, predictors.effects, strict=False):
            owners[places] = own
        return owners

    def gram(self, columns: sparse.csr_array, curvature: Floats) -> sparse.coo_array:
        """The lower triangle of columnsᵀ diag(curvature) columns, less the entries that a rotation makes zero."""
        weighted = sparse.csr_array(columns * curvature[:, None])
        levels = sum(len(rotation.basis) for rotation in self._rotations.values())
        if not levels:
            return sparse.coo_array(sparse.tril(columns.T @ weighted))
        diagonal = (columns[:, :levels] * weighted[:, :levels]).sum(axis=0)
        first_rows = sparse.diags_array(diagonal, shape=(levels, self.size))
        return sparse.coo_array(sparse.tril(sparse.vstack([first_rows, columns[:, levels:].T @ weighted])))

    def leading_terms(self) -> Iterator[IndependentTerm]:
        """The terms at the start of α whose levels are independent a priori."""
        for number in self._leading:
            places = self._places[number]
            yield IndependentTerm(slice(places.min(), places.max() + 1), *places.shape)

    def prior(self, recorder: Recorder) -> tuple[PriorEntries, Symbol | float]:
        """The entries of α's prior precision Q, in the order of their sources, and log p(θ) + log det Q / 2."""
        variance = self._model.parameters.variance
        theta_term = variance.log_prior(self._theta)[0]
        parts: list[PriorEntries] = []
        roots = variance.roots(self._theta)
        for number, root in enumerate(roots):
            inverse = invert_lower_batch(root)[0]
            levels, width = self._places[number].shape
            theta_term += levels * np.log(inverse.diagonal()).sum() + width * self._among[number].log_determinant / 2
            parts.append(self._term_entries(recorder, number, inverse.T @ inverse))
        # The last terms hold the scales of any Student priors: see `heavy_tails.py`.
        scales = [root[0, 0, 0] for root in roots[len(roots) - len(self._model.parameters.fixed.heavy_tailed) :]]
        theta_term -= sum(np.log(scale) for scale in scales)
        parts.extend(self._fixed_entries(recorder, scales))
        *indices, coefficients = zip(*parts, strict=True)
        row, column, source, gate = (np.concatenate(each, dtype=np.int32) for each in indices)
        order = np.argsort(source, kind="stable")
        coefficient = np.concatenate(coefficients)
        return PriorEntries(row[order], column[order], source[order], gate[order], coefficient[order]), theta_term

    def _term_entries(self, recorder: Recorder, number: int, within: Symbols) -> PriorEntries:
        """The entries of one factor's effects, whose precision `within` a level is (u, u)."""
        among = self._among[number]
        products = [weight * entry for weight in among.weights for entry in within.flat]
        is_zero = np.array([product == 0 for product in products])
        sources = np.array([recorder.column(product) for product in products])
        gates = np.repeat([recorder.column(gate) for gate in among.gates], within.size)
        whole = among.entries.expand(self._places[number])
        row, column, source, amount = (each[~is_zero[whole.source]] for each in whole)
        return PriorEntries(row, column, sources[source], gates[source], amount)

    def _fixed_entries(self, recorder: Recorder, scales: list[Symbol]) -> Iterator[PriorEntries]:
        """The entries of β, and of the constant -1 that follows it and carries the prior's mean.

        Each Student prior has one of the `scales`, by whose square its part of the precision is divided.
        """
        fixed = self._model.parameters.fixed
        to_deviation = np.column_stack([np.eye(len(self._centre)), fixed.prior.mean - self._centre])
        rows = (fixed.to_user[place] / prior.scale for place, prior in fixed.heavy_tailed.items())
        scaled = [np.outer(row, row) for row in rows]
        weights: list[Symbol | float] = [1.0, *(1.0 / (scale * scale) for scale in scales)]
        for weight, precision in zip(weights, [fixed.prior.precision - sum(scaled), *scaled], strict=True):
            lower = sparse.coo_array(np.tril(to_deviation.T @ precision @ to_deviation))
            source = np.full(lower.nnz, recorder.column(weight))
            gate = np.full(lower.nnz, recorder.column(1.0))
            yield PriorEntries(self.fixed.start + lower.row, self.fixed.start + lower.col, source, gate, lower.data)

    def join(self, beta: Floats, effects: list[Floats]) -> Floats:
        """α, (n, size), from working β (n, p) and each factor's working effects (n, levels, u)."""
        unknowns = np.empty((len(beta), self.size))
        unknowns[:, self.fixed] = beta - self._centre
        for places, values in zip(self._places, effects, strict=True):
            unknowns[:, places] = values
        for number, rotation in self._rotations.items():
            unknowns[:, self._places[number][:, 0]] = effects[number][:, :, 0] @ rotation.inverse.T
        return unknowns

    def working_beta(self, unknowns: Floats) -> Floats:
        """Working β, (n, p), from α (n, size)."""
        return unknowns[:, self.fixed] + self._centre

    def working_effects(self, unknowns: Floats) -> list[Floats]:
        """By factor, the working effects (n, levels, u), from α (n, size)."""
        effects = [np.take(unknowns, places, axis=1) for places in self._places]
        for number, rotation in self._rotations.items():
            effects[number] = (effects[number][:, :, 0] @ rotation.basis.T)[:, :, None]
        return effects

    def user_beta(self, unknowns: Floats) -> Floats:
        """The user's β, (n, p), from α (n, size)."""
        fixed = self._model.parameters.fixed
        return fixed.hold(self.working_beta(unknowns) @ fixed.to_user.T)

    def user_effects(self, unknowns: Floats) -> list[Floats]:
        """By factor, the user's effects (n, levels, u), from α (n, size)."""
        pairs = zip(self.working_effects(unknowns), self._model.parameters.variance.to_user, strict=True)
        return [np.tensordot(effects, to_user.T, 1) for effects, to_user in pairs]
