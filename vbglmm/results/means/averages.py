"""Population-averaged means and slopes: set some columns for every row, and average over the rows of each subgroup."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from vbglmm._util.arrays import Floats, Integers, totals_by
from vbglmm.errors import DataError, VbglmmError
from vbglmm.formula import Design
from vbglmm.posterior import Posterior
from vbglmm.results.intervals import SAMPLE_SIZE
from vbglmm.results.linear import Linear
from vbglmm.results.means.effects import AveragedEffects
from vbglmm.results.means.estimates import Estimates
from vbglmm.results.means.integration import PRECISIONS, Quantity, arguments_at
from vbglmm.results.means.population import Population
from vbglmm.results.means.quantities import Measure
from vbglmm.results.means.reference_grid import MAX_CELLS
from vbglmm.results.means.slopes import Slope
from vbglmm.results.means.sums import Summands, Sums, Term
from vbglmm.results.means.thinning import Thinning
from vbglmm.results.predict.distributions import FAR_SCORE, warn_of_pole
from vbglmm.results.predict.errors import require_scales
from vbglmm.results.predict.estimability import count_dropped, departs, fixed_departure, inestimable_effects
from vbglmm.results.predict.rows import PredictorRows, observation_sizes
from vbglmm.results.shared_draws import DrawBatch, SharedDraws

# Up to so many rows times draws, every row is followed. The draws that a user asks for are worth a longer wait.
_EXACT_FOR_TABLE = 1 << 18
_EXACT_FOR_DRAWS = 1 << 24
_COST_OF_NODES = 16  # how many times dearer a row is, at least, if several predictors are integrated by a rule
_ROUNDING = 1e-12  # of a weight that is about 1


class _OfStack(NamedTuple):
    """The `parts` of the cells' averages that some rows give, their `departures` by cell, and the cells at fault."""

    parts: list[Linear | list[Sums]]
    departures: sparse.csr_array
    lost_cells: Integers
    cells_near_pole: Integers


@dataclass(frozen=True)
class Averages:
    """The averages of a `measure` over a `population`, or of its `slope` in a covariate.

    The fit has `nobs` rows. The draws are the `shared` ones, which a table takes only if the measure is not linear.
    """

    population: Population
    measure: Measure
    effects: AveragedEffects
    slope: Slope | None
    shared: SharedDraws
    nobs: int
    is_for_table: bool

    @property
    def _posterior(self) -> Posterior:
        return self.shared.posterior

    def estimates(self) -> Estimates:
        """One for each cell of the population, and then for each level that the measure shows."""
        from vbglmm._jit.threads import parallel_map  # keeps Numba out of `import vbglmm`

        count = len(self.population.index)
        thinning = Thinning(self._posterior, with_effects=self._uses_effects)
        stacks = parallel_map(partial(self._of_stack, thinning), self.population.stack_spans())
        parts = [part for stack in stacks for part in stack.parts]
        departures = sum((stack.departures for stack in stacks[1:]), stacks[0].departures).toarray()
        is_lost = np.isin(np.arange(count), np.concatenate([stack.lost_cells for stack in stacks]))
        near_pole = np.unique(np.concatenate([stack.cells_near_pole for stack in stacks]))
        what = "means" if self.slope is None else "slopes"
        warn_of_pole(len(near_pole), count, what)

        index = self.population.index
        if (levels := self.measure.shown_levels) is not None:
            index = _with_levels(index, levels)
            departures = departures.repeat(len(levels), axis=0)
            is_lost = is_lost.repeat(len(levels))
        values = self._added_up(parts)
        return Estimates(
            index, values, departures, is_lost, self.shared, self.nobs, what, may_explode=self.measure.may_explode
        )

    @property
    def _uses_effects(self) -> bool:
        return self.measure.uses_predictor and self.effects.are_fitted

    def _of_stack(self, thinning: Thinning, span: slice) -> _OfStack:
        """What one of the population's stacks adds to the cells."""
        stack = self.population.stack(span)
        sides = [(stack.data, np.ones(len(stack.data)))] if self.slope is None else self.slope.sides(stack.data)
        designs = [self._replay(data) for data, _ in sides]
        terms = (
            Term(self._rows(design), coefficients) for design, (_, coefficients) in zip(designs, sides, strict=True)
        )
        summands = Summands(tuple(terms), stack.cells, stack.shares, len(self.population.index))

        # A linear average needs only the average row to be estimable, and any other needs every row.
        departures = sparse.csr_array((summands.count, count_dropped(self.effects.specification)))
        is_lost = np.zeros(len(summands), dtype=bool)
        for design, term in zip(designs, summands.terms, strict=True) if designs[0].departure is not None else ():
            is_lost |= inestimable_effects(design)
            if self.measure.is_linear:
                unit = 1.0 if self.slope is None else self.slope.unit
                departures += summands.matrix(unit * stack.shares * term.coefficients) @ fixed_departure(design)
            else:
                is_lost |= departs(fixed_departure(design))

        parts: list[Linear | list[Sums]]
        if self.measure.is_linear:
            parts = [self._linear(summands), *self._of_unseen_groups(summands)]
        else:
            parts = [self._sums(summands, thinning)]
        return _OfStack(parts, departures, np.unique(stack.cells[is_lost]), self._cells_near_pole(summands, thinning))

    def _replay(self, data: pd.DataFrame) -> Design:
        try:
            return self.population.replay(data, self.effects.conditional)
        except DataError as error:
            if self.slope is not None:
                error.add_note(
                    f"A slope needs the model just above and just below each value of {self.slope.column!r}. If one "
                    "is at the edge of what the formula allows, as 0 is for sqrt(), choose other values with by=."
                )
            raise

    def _rows(self, design: Design) -> PredictorRows:
        if self.measure.depends_on_scale:
            require_scales(self._posterior.parameters, design)
        if not self.measure.uses_predictor:
            return PredictorRows(design.X, None, (), (), columns=design.columns)
        rows = self.effects.rows(design)
        if self.measure.is_linear:
            return rows.by_predictor[""]
        if not self.measure.is_curved:
            return rows
        weights = design.specification.bound_formula.weights
        if weights is not None and (design.weights is None or np.isnan(observation_sizes(design)).any()):
            raise DataError(
                f"A mean on the original scale depends on the weights. Give newdata a positive column {weights!r}."
            )
        return replace(rows, columns={**rows.columns, PRECISIONS: observation_sizes(design)[:, None]})

    def _linear(self, summands: Summands) -> Linear:
        """The averages of a linear measure, but for the effects of unseen groups."""
        if not self.measure.uses_predictor:
            return self._linear_in_formula(summands)
        linear = summands.linear(self._posterior, [summands.shares] * len(summands.terms))
        totals = totals_by(summands.targets, summands.shares, summands.count) * (self.slope is None)
        parameters = self._posterior.parameters
        if parameters.thresholds is not None:
            of_widths = -parameters.thresholds.from_widths.mean(axis=0)
            of_widths[np.abs(of_widths) < _ROUNDING] = 0.0
            origin = np.pad(of_widths, (len(parameters.names) - len(of_widths), 0))
            linear += Linear.of_parameters(np.outer(totals, origin))
        line = None if self.measure.back is None else self.measure.back.affine
        if line is None:
            return linear
        return linear.combined(sparse.csr_array(line.slope * sparse.identity(len(linear)))).shifted(line.shift * totals)

    def _linear_in_formula(self, summands: Summands) -> Linear:
        """The averages of the predictor of `zero=`, `hurdle=` or `dispersion=`."""
        assert self.measure.coefficients is not None
        block, part = self.measure.coefficients
        parameters = self._posterior.parameters
        means = np.sum(
            [summands.matrix(summands.shares * own) @ rows.columns[block.argument] for rows, own in summands.terms],
            axis=0,
        )
        matrix = np.zeros((summands.count, len(parameters.names)))
        matrix[:, len(parameters.fixed.names) :][:, part] = means[:, :-1]
        return Linear.of_parameters(matrix).shifted(means[:, -1])

    def _of_unseen_groups(self, summands: Summands) -> Iterator[list[Sums]]:
        """What the new effects of unseen groups add to a linear measure, if there are any."""
        rows = summands.terms[0].rows
        is_new = np.any([rows.codes[number] < 0 for number in rows.keys], axis=0)
        if not is_new.any():
            return
        line = None if self.measure.back is None else self.measure.back.affine
        new = summands.take(np.flatnonzero(is_new), summands.shares[is_new] * (1.0 if line is None else line.slope))
        terms = tuple(Term(rows.only_unseen(), coefficients) for rows, coefficients in new.terms)
        yield [Sums(Quantity(lambda eta, variance, own: eta), replace(new, terms=terms))]

    def _sums(self, summands: Summands, thinning: Thinning) -> list[Sums]:
        """The averages of each of a nonlinear measure's quantities."""
        if summands.count > MAX_CELLS:
            raise VbglmmError(f'The table would have over {MAX_CELLS:,} rows. Ask for fewer, or use scale="link".')
        cost = 1 if self._posterior.parameters.predictors is None else _COST_OF_NODES
        if self.population.size * self.shared.count * cost <= (
            _EXACT_FOR_TABLE if self.is_for_table else _EXACT_FOR_DRAWS
        ):
            return [Sums(quantity, summands) for quantity in self.measure.quantities()]
        return [thinning.thinned(quantity, summands) for quantity in self.measure.quantities()]

    def _cells_near_pole(self, summands: Summands, thinning: Thinning) -> Integers:
        """The cells in which any of these rows comes near the pole of a reciprocal."""
        back = self.measure.back
        if not (self.measure.is_curved and back is not None and back.has_pole):
            return np.empty(0, np.intp)
        _, (centre, variance, _) = next(arguments_at(thinning.centre, summands.terms[0].rows))
        return np.unique(summands.targets[back.nears_pole(centre, FAR_SCORE * np.sqrt(variance))[:, 0]])

    def _added_up(self, parts: list[Linear | list[Sums]]) -> Linear | Floats:
        """The total of the stacks' parts: linear if they all are, and otherwise as draws, (rows, draws)."""
        linear_parts = [part for part in parts if isinstance(part, Linear)]
        linear = sum(linear_parts[1:], linear_parts[0]) if linear_parts else None
        sums = [part for part in parts if not isinstance(part, Linear)]
        if linear is not None and not sums:
            return linear
        width = sum(own.quantity.width for own in sums[0])
        averages = np.zeros((width, len(self.population.index), self.shared.count))
        for batch in self._batches():
            if linear is not None:
                averages[0, :, batch.span] = linear.at(batch)
            for by_quantity in sums:
                averages[:, :, batch.span] += np.concatenate([own.at(batch) for own in by_quantity])
        return self.measure.from_averages(averages, total=float(self.slope is None))

    def _batches(self) -> Iterator[DrawBatch]:
        """The shared draws. For a table that uses no fitted effects, β is freed of its error in the mean."""
        for batch in self.shared.batches(with_effects=self._uses_effects):
            if self.is_for_table and not self._uses_effects:
                error = batch.beta.mean(axis=0) - self._posterior.fixed_marginals().mean
                yield replace(batch, beta=batch.beta - error)
            else:
                yield batch


def draws_for_table(posterior: Posterior, effects: AveragedEffects) -> int:
    """How many draws a table of means takes."""
    return int(min(SAMPLE_SIZE, posterior.distinct_joint_draws)) if effects.are_fitted else SAMPLE_SIZE


def _with_levels(cells: pd.Index, levels: pd.Index) -> pd.Index:
    """The cells, each repeated for every level of an ordinal response."""
    if cells.names[0] is None:
        return levels
    return pd.MultiIndex.from_frame(cells.to_frame(index=False).merge(levels.to_frame(index=False), how="cross"))
