"""Tests of the fixed terms. `hypotheses.py` has their contrasts, and `posterior/distance.py` the test."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg

from vbglmm._util.arrays import Floats
from vbglmm.errors import InestimableWarning, VbglmmError, warn
from vbglmm.formula import SmoothSpecification, Specification, listing
from vbglmm.posterior import Posterior
from vbglmm.posterior.curves import smooths_of
from vbglmm.posterior.distance import Distance, SampledDistance
from vbglmm.results.intervals import table_draws
from vbglmm.results.means.reference_grid import By, ReferenceGrid, read_by, settings
from vbglmm.results.shared_draws import SharedDraws
from vbglmm.results.tables.hypotheses import Hypotheses, Piece, estimable_part

_DRAWS_A_CONTRAST = 10  # with fewer, the draws' own covariance is too rough to measure a distance by


def anova_table(specification: Specification, posterior: Posterior, grid: ReferenceGrid | None, by: By) -> pd.DataFrame:
    """A row for each fixed term, or with `by` for each setting and each term that is left."""
    cells = _settings(specification, grid, by)
    tests = _Tests(specification, posterior)
    labels, rows = [], []
    for setting in cells.to_dict("records") if cells.shape[1] else [{}]:
        hypotheses = Hypotheses(tests.of_one_level, grid, setting)
        for name, pieces in hypotheses.terms().items():
            labels.append((*setting.values(), name))
            rows.append(tests.row(hypotheses, name, pieces))
    if cells.shape[1] and not labels:
        raise VbglmmError("by= sets every variable of the fixed terms, which leaves nothing to test.")
    index = pd.MultiIndex.from_tuples(labels, names=[*cells, "term"])
    table = pd.DataFrame(rows, index if cells.shape[1] else index.get_level_values(0), ["df", "statistic", "p"])
    table = table.astype({"df": int, "statistic": float, "p": float})
    if len(untested := table.index[table["df"] == 0]):
        warn(
            f"The data can estimate no contrast of {listing(untested.tolist())}, whose tests are NaN. The cause is an "
            "empty cell, columns that the data cannot tell apart, or a Fixed coefficient.",
            InestimableWarning,
        )
    return table


def _settings(specification: Specification, grid: ReferenceGrid | None, by: By) -> pd.DataFrame:
    """A row for each setting, and a column for each that is set."""
    if not (wanted := read_by(by)):
        return pd.DataFrame()
    bound_formula = specification.bound_formula
    fixed = bound_formula.columns_of(node for term in bound_formula.structure.fixed for node in term)
    for name in wanted:
        if name not in fixed:
            raise VbglmmError(
                f"by= names {name!r}, which is in no fixed term. Those read: {', '.join(fixed) or 'nothing'}."
            )
    if grid is None:
        raise VbglmmError("anova() needs rows for by=, and this fit has none. Pass the fitted data as newdata=.")
    return settings(specification, grid.data, by).to_frame(index=False)


class _Tests:
    """Makes the rows of one table."""

    def __init__(self, specification: Specification, posterior: Posterior) -> None:
        self._specification = specification
        self._posterior = posterior
        # Categories have the same columns for each of their levels.
        self._levels = specification.bound_formula.family.predictor_names
        self.of_one_level = replace(specification, fixed=specification.fixed.of_predictor(self._levels[0]))

    def row(self, hypotheses: Hypotheses, name: str, pieces: list[Piece]) -> tuple[int, float, float]:
        """One term's df, statistic and p."""
        held = list(self._posterior.parameters.fixed.held)
        layout = self.of_one_level.fixed
        width = len(layout.names)
        by_level = (
            estimable_part(
                hypotheses.contrasts(pieces), layout, [place % width for place in held if place // width == level]
            )
            for level in range(len(self._levels))
        )
        contrasts = linalg.block_diag(*by_level)
        smooths = list(self._smooths_of(hypotheses, pieces))
        if not (len(contrasts) or smooths):
            return 0, math.nan, math.nan
        distance = self._with_curves(contrasts, smooths) if smooths else self._posterior.distance(contrasts)
        size = len(distance.mean)
        if isinstance(distance, SampledDistance) and len(distance.draws) < _DRAWS_A_CONTRAST * size:
            raise VbglmmError(
                f"{name} has {size:,} contrasts, too many to test by {len(distance.draws):,} draws. Fit the model with "
                "method=vbglmm.NUTS(draws=5000), or make that factor random."
            )
        return size, distance.of_zero / size, distance.chance_beyond_zero()

    def _smooths_of(self, hypotheses: Hypotheses, pieces: list[Piece]) -> Iterator[int]:
        """The numbers of the smooths whose straight parts are among these pieces."""
        spanned = [{variable.node.name for variable in piece} for piece in pieces]
        for number, own in enumerate(self._specification.groupings):
            if not isinstance(own, SmoothSpecification) or own.predictors[0] not in self._levels:
                continue
            straight = {own.bars[0].left}
            if own.by is not None and not hypotheses.is_set(own.by):
                straight.add(own.by.node.name)
            elif own.by is not None and not hypotheses.value_of(own.by)[own.level]:
                continue
            if straight in spanned:
                yield number

    @cached_property
    def _draws(self) -> tuple[Floats, dict[int, Floats], dict[int, Floats]]:
        """Joint draws of β, (N, p), and of each smooth's coefficients, (N, k), and SD, (N, 1)."""
        posterior = self._posterior
        numbers = smooths_of(posterior.parameters)
        shared = SharedDraws(posterior, table_draws(posterior, posterior.effect_count), 0, for_curves=True)
        parts = [[batch.effects[number][0].T for number in numbers] for batch in shared.batches(with_effects=True)]
        curves = dict(zip(numbers, map(np.vstack, zip(*parts, strict=True)), strict=True))
        population = shared.population()
        return population.beta, curves, {number: population.roots[number][:, 0, :1] for number in numbers}

    def _with_curves(self, contrasts: Floats, smooths: list[int]) -> Distance:
        """The distance of some contrasts together with the curved parts of some smooths.

        A curve that the prior flattens would only add degrees of freedom. So as in mgcv, it enters by as many of its
        best known directions as it has effective coefficients. Those are counted against each draw's own SD, since
        the mean of the variance is ruled by its tail, and would count bends in a straight line.
        """
        beta, curves, sds = self._draws
        columns = [beta @ contrasts.T]
        for number in smooths:
            axes = np.linalg.eigh(np.atleast_2d(np.cov(curves[number].T))).eigenvectors
            effective = np.sum(1.0 - np.var(curves[number] / sds[number], axis=0))
            columns.append(curves[number] @ axes[:, : max(round(effective), 1)])
        return SampledDistance(np.hstack(columns))
