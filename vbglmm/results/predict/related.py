"""Effects that the fit does not hold, drawn with their structure: new times of a series, and new sets of relatives."""

from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats, Integers
from vbglmm.covariance import KnownPrecision, Series
from vbglmm.covariance.autoregressive import Neighbours
from vbglmm.model.variance import VarianceParameters
from vbglmm.results.predict.rows import PredictorRows


class Forecast(NamedTuple):
    """For n rows, how a series' new times rest on its fitted ones. A row with no neighbour is a new series."""

    neighbours: Neighbours
    values: Floats

    @classmethod
    def all_of(cls, variance: VarianceParameters, rows: PredictorRows) -> dict[int, "Forecast"]:
        """By factor, for those series that some of the rows continue."""
        found = {}
        for number, values in rows.unseen():
            if isinstance(series := variance.terms[number].among, Series) and number not in rows.marginal:
                levels, gaps = series.neighbours(rows.times[number][np.maximum(-1 - rows.codes[number], 0)])
                if (gaps := gaps * (values[:, 0] != 0.0)).any():
                    found[number] = cls(Neighbours(levels, gaps), values)
        return found

    def terms(self, coefficients: Floats) -> list[tuple[Integers, Floats]]:
        """The codes and values of the two neighbours, given their coefficients (2, n)."""
        return [
            (own, each[:, None] * self.values) for own, each in zip(self.neighbours.levels, coefficients, strict=True)
        ]


def new_effects(
    variance: VarianceParameters,
    rows: PredictorRows,
    number: int,
    theta: Floats,
    fitted: list[Floats],
    generator: np.random.Generator,
) -> Floats:
    """Joint draws (groups, u, N) for a factor's groups that the rows number -1, -2 and so on.

    `fitted` has each factor's known effects (levels, u, N), on which the new times of a series are conditioned.
    """
    among, root, count = (
        variance.terms[number].among,
        variance.user_roots(theta)[number],
        -int(rows.codes[number].min()),
    )
    if isinstance(among, Series):
        times, own, sd = rows.times[number], variance.hold(theta)[:, variance.term_parts[number]], root[:, 0, 0]
        neighbours = among.neighbours(times)
        is_used = (neighbours.gaps > 0.0) & (number not in rows.marginal)
        levels, places = np.unique(neighbours.levels[is_used], return_inverse=True)
        every = np.vstack([times, among.times[levels]])
        drawn = sd * among.draw(every, own, generator.standard_normal((len(every), len(theta))))
        effects = drawn[: len(times)]
        if len(levels):  # a draw from the prior, moved by its regression on what it missed at the fitted times
            missed = np.zeros((*is_used.shape, len(theta)))
            missed[is_used] = (fitted[number][levels, 0] - drawn[len(times) :])[places]
            effects = effects + (neighbours.regression(own)[0] * missed).sum(axis=0)
        return np.asarray(effects[:, None])
    related = among.levels if isinstance(among, KnownPrecision) and number in rows.marginal else 0
    normal = generator.standard_normal((max(count, related), root.shape[1], len(root)))
    if isinstance(among, KnownPrecision) and related:
        drawn = among.draw(normal[:related].reshape(related, -1)) / among.variance**0.5
        normal[:related] = drawn.reshape(related, *normal.shape[1:])
    return np.asarray(np.einsum("sij,gjs->gis", root, normal))
