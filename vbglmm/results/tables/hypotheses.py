"""The contrasts of type III that belong to each fixed term, on the equal-weights grid.

A term is made of *pieces*: the main effects and interactions that it spans and no earlier term does. A piece's
contrasts are differences between the levels of each of its factors, and slopes in each of its numeric variables. They
are averaged equally over the levels of the other factors, with the other numeric variables at their values on the grid.
So they are the same functions of the cells' means, however the factors are coded.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError
from vbglmm.formula import ESTIMABLE, ColumnBlock, ColumnLayout, Covariate, Frame, Specification
from vbglmm.results.means.reference_grid import ReferenceGrid

Piece = tuple[Covariate, ...]


@dataclass(frozen=True)
class Hypotheses:
    """Those of a model, with some columns held at the values of a `setting`.

    Only a setting, a numeric variable in an interaction, or a nested factor needs the rows of a `grid`.
    """

    specification: Specification
    grid: ReferenceGrid | None
    setting: Mapping[Any, Any]

    def _columns(self, variable: Covariate) -> list[str]:
        return self.specification.bound_formula.columns_of([variable.node])

    def is_set(self, variable: Covariate) -> bool:
        """Whether the setting fixes a variable's value."""
        return bool(self.setting) and set(self._columns(variable)) <= set(self.setting)

    def terms(self) -> dict[str, list[Piece]]:
        """Each term's pieces, in the formula's order. A variable that is set drops out of its terms."""
        terms: dict[str, list[Piece]] = {}
        seen: set[frozenset[Covariate]] = {frozenset()}
        for block in self.specification.fixed.blocks:
            free = [(variable, is_reduced) for variable, is_reduced in block.parts if not self.is_set(variable)]
            name = ":".join(variable.node.name for variable, _ in free) if self.setting else block.term
            # A factor that has a column for every level also spans the piece without it.
            options = [[True] if is_reduced or own.levels is None else [False, True] for own, is_reduced in free]
            for chosen in product(*options):
                piece = tuple(variable for (variable, _), is_in in zip(free, chosen, strict=True) if is_in)
                if frozenset(piece) not in seen:
                    seen.add(frozenset(piece))
                    terms.setdefault(name, []).append(piece)
        return terms

    def contrasts(self, pieces: list[Piece]) -> Floats:
        """The pieces' contrasts, (r, columns), of every column of X, whether or not it was dropped."""
        blocks = self.specification.fixed.blocks
        return np.block([[self._on_block(piece, block) for block in blocks] for piece in pieces])

    def _on_block(self, piece: Piece, block: ColumnBlock) -> Floats:
        """A piece's contrasts of one block's columns, as a sum over the levels of each variable that either has."""
        variables = [variable for variable, _ in block.parts]
        count = int(np.prod([variable.size(True) for variable in piece]))
        axes = {variable: place for place, variable in enumerate(self._with_parents(variables))}
        if not set(piece) <= set(axes):  # a difference of a constant
            return np.zeros((count, block.size))
        operands: list[Any] = []
        for variable, axis in axes.items():
            if variable in piece:
                operands += [_differences(variable), [len(axes) + axis, axis]]
            else:
                parents = [] if self.is_set(variable) else self._parents.get(variable, [])
                operands += [self._weights(variable, parents), [*(axes[parent] for parent in parents), axis]]
        for variable, is_reduced in block.parts:
            operands += [_coding(variable, is_reduced), [axes[variable], 2 * len(axes) + axes[variable]]]
        rows = [len(axes) + axes[variable] for variable in piece]
        columns = [2 * len(axes) + axes[variable] for variable in reversed(variables)]
        return np.asarray(np.einsum(*operands, [*rows, *columns], optimize="greedy").reshape(count, block.size))

    def _with_parents(self, variables: list[Covariate]) -> list[Covariate]:
        """Some variables, and all the factors that they are nested in, once each."""
        found = list(variables)
        for variable in found:
            found += [parent for parent in self._parents.get(variable, []) if parent not in found]
        return found

    @cached_property
    def _parents(self) -> dict[Covariate, list[Covariate]]:
        """For each nested factor, the factors that it is nested in."""
        if not self.specification.fixed.dropped:
            return {}
        used = {variable for block in self.specification.fixed.blocks for variable, _ in block.parts}
        factors = [own for own in self.specification.covariates if own in used and own.levels is not None]
        by_column = {self._columns(own)[0]: own for own in factors if len(self._columns(own)) == 1}
        parents = self._rows("tell empty cells from nested factors").parents
        return {
            by_column[child]: [
                by_column[name] for name in names if name in by_column and child not in parents.get(name, ())
            ]
            for child, names in parents.items()
            if child in by_column
        }

    def _rows(self, purpose: str) -> ReferenceGrid:
        if self.grid is None:
            raise VbglmmError(
                f"anova() needs rows to {purpose}, and this fit has none. Pass the fitted data as newdata=."
            )
        return self.grid

    def _weights(self, variable: Covariate, parents: list[Covariate]) -> Floats:
        """The weights with which a variable's levels or columns are averaged, given each level of any `parents`."""
        if parents:
            variables = [*parents, variable]
            names = [self._columns(own)[0] for own in variables]
            frame = self._frame(self._rows("find the nested levels").observed_combinations(names))
            occurs = np.zeros([own.size(False) for own in variables])
            occurs[tuple(own.read(frame) for own in variables)] = 1.0
            return np.asarray(occurs / np.maximum(occurs.sum(axis=-1, keepdims=True), 1.0))
        if variable.levels is not None and not self.is_set(variable):
            return np.full(len(variable.levels), 1.0 / len(variable.levels))
        return self.value_of(variable)

    def value_of(self, variable: Covariate) -> Floats:
        """The mean over the grid of a numeric variable's columns, or of a factor's indicators."""
        names = self._columns(variable)
        if self.is_set(variable):
            values: Mapping[Any, list[Any]] = {}
        else:
            values = self._rows(f"find the mean of {variable.node.name}").equal_values
        choices = [[self.setting[name]] if name in self.setting else values[name] for name in names]
        read = variable.read(self._frame(pd.DataFrame(list(product(*choices)), columns=names)))
        return np.asarray((read if variable.levels is None else np.eye(len(variable.levels))[read]).mean(axis=0))

    def _frame(self, data: pd.DataFrame) -> Frame:
        return Frame(self.specification.bound_formula, data, observed=False)


def _differences(variable: Covariate) -> Floats:
    """Each later level less the first, (levels - 1, levels), or for a numeric variable the identity."""
    identity = np.eye(variable.size(False))
    return identity if variable.levels is None else identity[1:] - identity[0]


def _coding(variable: Covariate, is_reduced: bool) -> Floats:
    """A factor's columns at each of its levels, or for a numeric variable the identity."""
    if variable.levels is None:
        return np.eye(variable.size(False))
    count = len(variable.levels)
    return ColumnBlock("", ((variable, is_reduced),)).at({variable: np.arange(count)}, count)


def estimable_part(contrasts: Floats, layout: ColumnLayout, held: list[int]) -> Floats:
    """A basis of those combinations of some contrasts that the data can estimate, on the kept columns.

    They take no part of the null space, and none of the `held` coefficients, which are known and cannot be tested.
    """
    directions = np.zeros((layout.size, len(held)))
    directions[[layout.kept[place] for place in held], range(len(held))] = 1.0
    if layout.dropped:
        if layout.null_space is None:
            raise VbglmmError(
                "This fit dropped columns, and its file does not say which contrasts are estimable. Fit it again."
            )
        directions = np.hstack([directions, layout.null_space.toarray()])
    departures = contrasts @ directions
    # Each departure is measured against the terms that make it up, since a contrast has no units of its own.
    sizes = (np.abs(contrasts) @ np.abs(directions)).max(axis=0, initial=0.0)
    departures = departures[:, np.abs(departures).max(axis=0, initial=0.0) > ESTIMABLE * sizes]
    if departures.size:
        contrasts = linalg.null_space((departures / np.abs(departures).max(axis=0)).T, ESTIMABLE).T @ contrasts
    return contrasts[:, layout.kept]
