"""The rows of a model with several predictors: their log-likelihood, and their part of the matrix that whitens α.

A row's stand-in is a quadratic in its K predictors, with their mean slope and their mean K × K curvature over some
draws. As for one η, it all has a weight that follows the family's precision, and nothing here can bias the sampler.
"""

import numpy as np
from scipy import sparse

from vbglmm._util.arrays import Floats
from vbglmm.families.kernels import EXTRAS
from vbglmm.families.wrappers.modelled import DISPERSION, modelled
from vbglmm.model import Model
from vbglmm.model.coupled import CoupledModel, family_coefficients
from vbglmm.sampler.elimination import UNKNOWN
from vbglmm.sampler.family_parameters import new_prototype_work, no_prototypes
from vbglmm.sampler.likelihood import Likelihood, PackedRows, RowWork, log_likelihood, pack_columns
from vbglmm.sampler.tape import VALUE, Recorder, Symbol, Symbols, Tape, evaluate, exp
from vbglmm.sampler.triangle import Triangle
from vbglmm.sampler.unknowns import Unknowns
from vbglmm.sampler.whitening import Part, sparse_part

_STEP = 1e-6  # of a predictor's unit, for the differences of its slopes
_MOST_DRAWS = 48  # over which the curvatures are averaged. They need be right only to a few tenths


class CoupledLikelihood(Likelihood):
    """`theta`, (1, d), holds the symbols of the `recorder`, on which the family's coefficients are recorded."""

    def __init__(self, model: Model, unknowns: Unknowns, recorder: Recorder, theta: Symbols) -> None:
        self._coupled = coupled = CoupledModel(model)
        self._length = model.rows
        self._units = coupled.units()
        self._width = width = coupled.rows.predictors.shape[1]
        coefficients = family_coefficients(model.parameters.variance, theta)[0]
        self._sources = np.array([recorder.column(each) for each in coefficients], np.intp)

        # Each entry of the columns moves down to the rows of its unknown's predictor.
        entries = sparse.coo_array(unknowns.columns)
        stacked_rows = unknowns.owners()[entries.col] * width + entries.row
        shape = len(coupled.places) * width, unknowns.size
        self._columns = sparse.csr_array((entries.data, (stacked_rows, entries.col)), shape)
        offsets = np.zeros((len(coupled.places), width))
        centre = unknowns.working_beta(np.zeros((1, unknowns.size)))[0]
        for own, (span, columns) in zip(offsets, coupled.fixed, strict=True):
            own[: model.rows] = columns @ centre[span]

        padding = (0, 0), (0, width - model.rows)
        places = [(place, source) for place, span, _ in coupled.of_parameters for source in self._sources[span]]
        of_family = np.vstack([np.empty((0, model.rows)), *(columns.T for *_, columns in coupled.of_parameters)])
        prototypes = no_prototypes()._replace(
            offsets=np.pad(coupled.offsets, padding),
            columns=np.ascontiguousarray(np.pad(of_family, padding)),
            places=np.array(places, np.intp).reshape(-1, 2),
        )
        packed = pack_columns(self._columns, offsets.ravel())
        self.rows = PackedRows(model.rows, packed, 0, 0.0, self._sources, prototypes, coupled.places)

    def new_work(self) -> RowWork:
        by_row = np.zeros((EXTRAS, self._columns.shape[0]))
        unused = new_prototype_work(no_prototypes(), 0, 0)
        return RowWork(by_row, np.zeros((0, 0)), unused, self._coupled.rows.own_copy())

    @property
    def follows_precision(self) -> bool:
        """Whether θ scales the rows' curvature. If `dispersion=` has effects, those take up any change of its level."""
        family = self._coupled.model.parameters.family
        return (
            DISPERSION not in family.arguments
            or modelled(family).prefix(DISPERSION) not in self._coupled.predictors.names
        )

    def _derivatives(self, work: RowWork, registers: Floats, unknowns: Floats) -> tuple[Floats, Floats]:
        """At one draw, each row's slopes in its K predictors, (K, m), and its curvature, (K, K, m)."""
        places = self._coupled.places
        vectors = np.zeros((4, len(unknowns)))
        vectors[UNKNOWN] = unknowns

        def slopes(offsets: Floats) -> Floats:
            rows = self.rows._replace(prototypes=self.rows.prototypes._replace(offsets=offsets))
            log_likelihood(rows, work, registers, vectors)
            return work.coupled.gradient[places]

        offsets = self.rows.prototypes.offsets
        centre = slopes(offsets)
        curvature = np.empty((len(places), *centre.shape))
        for number, (place, step) in enumerate(zip(places, _STEP * self._units, strict=True)):
            moved = offsets.copy()
            moved[place] += step
            curvature[number] = (centre - slopes(moved)) / step
        return centre, curvature

    def row_parts(
        self, draws: Floats, powers: Floats, tape: Tape, recorder: Recorder, triangle: Triangle
    ) -> list[Part]:
        """The parts that fit some `draws`, (N, d + size), with their factors on the `recorder`.

        The weight is exp(`powers` · θ), over its value at the draws' mean. The `tape` gives the family's coefficients.
        """
        thetas, unknowns = np.split(draws[:: len(draws) // _MOST_DRAWS + 1], [len(powers)], axis=1)
        centre = thetas.mean(axis=0)
        powers = powers * self.follows_precision
        work = self.new_work()
        found = []
        for theta, own in zip(thetas, unknowns, strict=True):
            registers = evaluate(tape, theta)
            slope, curvature = self._derivatives(work, registers, own)
            if np.isfinite(slope).all() and np.isfinite(curvature).all():
                weight = np.exp((theta - centre) @ powers)
                found.append((slope / weight, curvature / weight, own, registers[VALUE, self._sources]))
        if not found:
            return [Part(recorder.column(1.0), np.empty(0, np.intp), np.empty(0))]
        slope, curvature, mean, coefficients = (np.mean(each, axis=0) for each in zip(*found, strict=True))

        curvatures = self._as_matrix(_positive(curvature, self._units))
        weighted = sparse.csr_array(self._columns.T @ curvatures)
        gram = sparse.coo_array(sparse.tril(weighted @ self._columns))
        last_row = triangle.ends - 1
        entries = np.zeros(len(triangle.indices))
        entries[triangle.locate(gram.row, gram.col)] = gram.data
        entries[last_row] = self._columns.T @ slope.ravel() + weighted @ (self._columns @ mean)

        # A coefficient in θ moves the peak of the effects that share its predictor. Its factor is 1 at its mean.
        weight = exp((recorder.theta - centre) @ powers)[0]
        parts = []
        for number, column in self._shared_columns():
            pull = -(weighted @ column)
            entries[last_row] -= pull
            distance = Symbol(recorder, int(self._sources[number])) - coefficients[number]
            part = sparse_part(recorder.column(weight * (1.0 + distance)), pull)
            parts.append(part._replace(places=last_row[part.places]))
        return [sparse_part(recorder.column(weight), entries), *parts]

    def _shared_columns(self) -> list[tuple[int, Floats]]:
        """Each of the family's coefficients whose predictor has effects too, with its column in the stacked rows."""
        places = self._coupled.places
        found = []
        for place, span, columns in self._coupled.of_parameters:
            for number, column in enumerate(columns.T, span.start) if place in places else ():
                stacked = np.zeros((len(places), self._width))
                stacked[places == place, : self._length] = column
                found.append((number, stacked.ravel()))
        return found

    def _as_matrix(self, blocks: Floats) -> sparse.csr_array:
        """The matrix over the stacked rows that has each row's block, (m, K, K)."""
        row, one, two = np.indices(blocks.shape).reshape(3, -1)
        size = self._columns.shape[0]
        return sparse.csr_array((blocks.ravel(), (one * self._width + row, two * self._width + row)), (size, size))


def _positive(curvature: Floats, units: Floats) -> Floats:
    """Each row's curvature, (m, K, K), from (K, K, m), without its negative directions in those units."""
    scales = np.outer(units, units)
    blocks = np.moveaxis(curvature, -1, 0) * scales
    values, vectors = np.linalg.eigh((blocks + blocks.transpose(0, 2, 1)) / 2)
    return np.asarray((vectors * np.maximum(values, 0.0)[:, None]) @ vectors.transpose(0, 2, 1) / scales)
