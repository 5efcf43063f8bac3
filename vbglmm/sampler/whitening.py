"""Lays out the matrix that whitens α: the prior's precision, plus the rows' quadratics, plus any frozen updates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats, Integers, totals_by
from vbglmm.sampler.density import MatrixParts
from vbglmm.sampler.quadratics import Quadratics
from vbglmm.sampler.tape import VALUE, Recorder, evaluate
from vbglmm.sampler.triangle import Triangle
from vbglmm.sampler.unknowns import PriorEntries, Unknowns


class Part(NamedTuple):
    """Some `amounts` at `places` among the matrix's entries, which the tape's value number `source` multiplies.

    It may have a `gate`, as in `PriorEntries`.
    """

    source: int
    places: Integers
    amounts: Floats
    gate: int | None = None


class Whitening:
    """The matrix of `elimination`, on the pattern of a `triangle` whose updates are frozen from `live_ends` on."""

    def __init__(self, unknowns: Unknowns, prior: PriorEntries, triangle: Triangle, live_ends: Integers) -> None:
        self._unknowns = unknowns
        self._triangle = triangle
        self._live_ends = live_ends
        self.has_frozen_updates = bool((live_ends < triangle.ends).any())

        # Where updates are frozen, β's prior is weighted with the rows, or else a pivot could turn negative.
        places = triangle.locate(prior.row, prior.column)
        is_weighted = self.has_frozen_updates & (prior.column >= unknowns.fixed.start)
        self._weighted_prior = places[is_weighted], prior.coefficient[is_weighted]
        moving = np.flatnonzero(~is_weighted)
        sources, starts = np.unique(prior.source[moving], return_index=True)
        by_source = zip(sources, np.split(moving, starts)[1:], strict=True)
        self._prior_parts = [
            Part(source, places[own], prior.coefficient[own], prior.gate[own[0]]) for source, own in by_source
        ]

    def row_parts(self, quadratics: Quadratics, recorder: Recorder, *, has_constant: bool) -> list[Part]:
        """Those of independent rows, with their factors on the `recorder`. Only an integral over α has a constant."""
        return self.frozen(
            list(self._row_parts(quadratics, recorder, has_constant)), recorder, quadratics.scaling.centre
        )

    def frozen(self, row_parts: list[Part], recorder: Recorder, theta: Floats) -> list[Part]:
        """The same parts, with any updates that are frozen as they are at this θ."""
        if not self.has_frozen_updates:
            return row_parts
        return self._with_frozen_updates(row_parts, evaluate(recorder.tape(), theta)[VALUE])

    def matrix(self, row_parts: list[Part], recorder: Recorder) -> MatrixParts:
        """The whole matrix, with the prior's parts."""
        sources, places, amounts, gates = zip(*row_parts, *self._prior_parts, strict=True)
        starts = np.cumsum([0, *map(len, places)])
        return MatrixParts(
            np.array(sources, np.int64),
            np.array([recorder.column(1.0) if gate is None else gate for gate in gates], np.int64),
            starts,
            np.concatenate(places, dtype=np.int32),
            np.concatenate(amounts),
        )

    def _row_parts(self, quadratics: Quadratics, recorder: Recorder, has_constant: bool) -> Iterator[Part]:
        """For each group of rows, the part that has its weight, and then any that also has its stretch."""
        scaling = quadratics.scaling
        weights, stretches = (each[0] for each in scaling.at(recorder.theta))
        last_row = self._triangle.ends - 1
        for group, (weight, stretch) in enumerate(zip(weights, stretches, strict=True)):
            rows = np.flatnonzero(scaling.groups.codes == group)
            columns = self._unknowns.columns[rows]
            curvature = quadratics.curvature[rows]
            pull = quadratics.pull[rows]
            slope = curvature * (scaling.groups.peaks[rows] - self._unknowns.offset[rows])  # where α is zero
            if stretch == 1:
                slope += pull

            gram = self._unknowns.gram(columns, curvature)
            entries = np.zeros(len(self._triangle.indices))
            entries[self._triangle.locate(gram.row, gram.col)] = gram.data
            entries[last_row] = columns.T @ slope
            if has_constant:
                entries[-1] = np.sum(slope**2 / curvature)
            yield sparse_part(recorder.column(weight), entries)
            if stretch != 1:
                part = sparse_part(recorder.column(weight * stretch), columns.T @ pull)
                yield part._replace(places=last_row[part.places])

    def _with_frozen_updates(self, row_parts: list[Part], values: Floats) -> list[Part]:
        """The parts of the one group of rows, with the updates that they cause where the tape has these `values`."""
        size = len(self._triangle.indices)
        matrix = totals_by(*self._weighted_prior, size)
        prior = np.zeros(size)
        for source, places, amounts, _ in self._prior_parts:
            prior += totals_by(places, values[source] * amounts, size)
        accounted_for = np.zeros(size)
        updated_parts = []
        # Any part but the first is in the last row alone, where updates are linear.
        for source, places, amounts, _ in row_parts:
            matrix[places] += values[source] * amounts
            updated = matrix.copy()
            self._triangle.add_frozen_updates(self._live_ends, matrix + prior, updated)
            updated_parts.append(sparse_part(source, (updated - accounted_for) / values[source]))
            accounted_for = updated
        return updated_parts


def sparse_part(source: int, entries: Floats) -> Part:
    """The part that has those of some `entries` which are not zero."""
    places = np.flatnonzero(entries)
    return Part(source, places, entries[places])
