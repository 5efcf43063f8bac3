"""A family in which some parameters have formulas of their own."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import linalg

from vbglmm._util.arrays import Floats, systematic_sample
from vbglmm.families.base import Auxiliary, Family, Response, Values
from vbglmm.families.predictors import LARGEST_LOGARITHM, LinearPredictor, constant_predictor
from vbglmm.families.wrappers.base import ByRow
from vbglmm.priors.block import ParameterBlock, elements_of, with_places
from vbglmm.priors.coefficients import Coefficients
from vbglmm.priors.parameter import Parameter

if TYPE_CHECKING:  # it imports Numba
    from vbglmm.families.coupled import CoupledLikelihood

DISPERSION = "dispersion"
_EFFECTS = " effects"  # ends the name of the column that has draws of what a formula's random effects add, (n, draws)
_AVERAGED_ROWS = 100  # enough for the mean of a smooth function of one predictor


@dataclass(frozen=True)
class Modelled(ByRow):
    """It turns coefficients into parameters by row.

    `dispersion` models the log of the first parameter, and any other of the `formulas` the last parameter. Under each
    one's name, the response's `columns` have its matrix and then its offset. The `blocks` are known once the rows are.
    """

    formulas: tuple[str, ...]
    blocks: tuple[Coefficients, ...] = ()

    @property
    def arguments(self) -> tuple[str, ...]:
        return *self.inner.arguments, *[DISPERSION] * (DISPERSION in self.formulas)

    def prefix(self, formula: str) -> str:
        """The name of a formula's predictor, such as "zero" or "log_sigma"."""
        return "log_" * (formula == DISPERSION) + self.replaced(formula, 1.0).name

    def bound_to(self, owned: Iterable[Parameter | ParameterBlock]) -> Self:
        owned = tuple(owned)
        blocks = tuple(each for each in owned if isinstance(each, Coefficients))
        return replace(self, inner=self.inner.bound_to(owned), blocks=blocks)

    def combine(
        self, predictors: Mapping[str, Floats], columns: Mapping[str, Floats]
    ) -> tuple[Floats, Mapping[str, Floats]]:
        """A formula's own predictor is what its random effects add."""
        named = ((formula, self.prefix(formula)) for formula in self.formulas)
        effects = {formula + _EFFECTS: predictors[name] for formula, name in named if name in predictors}
        return predictors[""], {**columns, **effects}

    def coupled(self, response: Response) -> "CoupledLikelihood":
        whole = super().coupled(response)
        places = {self.prefix(formula): 1 if formula == DISPERSION else whole.count - 1 for formula in self.formulas}
        return replace(whole, places={**whole.places, **places})

    def replaced(self, formula: str, spread: float) -> Parameter:
        """The inner family's parameter that a formula models."""
        return elements_of(self.inner.parameters(spread))[0 if formula == DISPERSION else -1]

    def parameters(self, spread: float) -> tuple[Parameter | ParameterBlock, ...]:
        own = list(self.inner.parameters(spread))
        for block in self.blocks:
            own[0 if block.argument == DISPERSION else -1] = block
        return tuple(own)

    @cached_property
    def _ends(self) -> tuple[Coefficients | None, Coefficients | None]:
        """The blocks of the inner family's first parameter and of its last."""
        blocks = {block.argument == DISPERSION: block for block in self.blocks}
        return blocks.get(True), blocks.get(False)

    def _parts(self, auxiliary: Auxiliary) -> list[tuple[Coefficients | None, Any]]:
        """For each of the inner family's parameters, its block and the coefficients, or else None and its value."""
        first, last = self._ends
        start, stop = len(first.names) if first else 0, len(auxiliary) - (len(last.names) if last else 0)
        return [
            *([(first, np.asarray(auxiliary[:start]))] if first else ()),
            *((None, value) for value in auxiliary[start:stop]),
            *([(last, np.asarray(auxiliary[stop:]))] if last else ()),
        ]

    def _by_row(self, auxiliary: Auxiliary, columns: Mapping[str, Floats]) -> list[Any]:
        values = []
        for block, part in self._parts(auxiliary):
            if block is not None:
                matrix = columns[block.argument]
                predictor = part.reshape(len(part), -1).T @ matrix[:, :-1].T + matrix[:, -1]
                predictor = predictor.reshape(*part.shape[1:-1], len(matrix))
                if (effects := columns.get(block.argument + _EFFECTS)) is not None:
                    predictor = predictor + effects.T.reshape(predictor.shape)
                part = _natural(block, predictor)
            values.append(part)
        return values

    def at_rows(self, auxiliary: Auxiliary, columns: Mapping[str, Floats]) -> tuple[Family, Auxiliary]:
        return self.inner, self._by_row(auxiliary, columns)

    def predictors(self, response: Response) -> list[LinearPredictor]:
        predictors = []
        for place, each in with_places(self.parameters(1.0)):
            if isinstance(each, Coefficients):
                matrix = response.columns[each.argument]
                predictors.append(LinearPredictor(place, matrix[:, :-1], matrix[:, -1]))
            else:
                for own_place, element in enumerate(elements_of([each]), place):
                    predictors.append(constant_predictor(element, own_place, len(response.y)))
        return predictors

    def _typical(self, auxiliary: Auxiliary, sds: float) -> list[Any]:
        """The inner family's parameters in a row whose predictors are this many SDs above their means."""
        return [
            part if block is None else _natural(block, np.dot(block.over_rows(part), [1.0, sds]))
            for block, part in self._parts(auxiliary)
        ]

    def precision(self, auxiliary: Auxiliary) -> Values:
        """The precision of a typical row, whose predictors are at their means."""
        typical = [
            part if block is None else _natural(block, block.coordinates[0, :-1] @ part + block.coordinates[0, -1])
            for block, part in self._parts(auxiliary)
        ]
        return self.inner.precision(typical)

    def sharpness(self, auxiliary: Auxiliary = ()) -> float:
        return max(self.inner.sharpness(self._typical(auxiliary, sds)) for sds in (-1.5, 1.5))

    def information(self, response: Response, auxiliary: Auxiliary) -> Values:
        grams = [np.ones((1, 1)) if block is None else block.gram for block, _ in self._parts(auxiliary)]
        own = np.broadcast_to(self.inner.information(response, self._by_row(auxiliary, response.columns)), len(grams))
        return np.asarray(linalg.block_diag(*(each * gram for each, gram in zip(own, grams, strict=True))))

    def latent_variance(self, response: Response, auxiliary: Auxiliary = ()) -> Values:
        """The mean over the rows, for which some that are evenly spread over the dispersion's range stand."""
        draws, count = np.asarray(auxiliary).reshape(len(auxiliary), -1, 1), min(len(response.y), _AVERAGED_ROWS)
        order = np.argsort(self._by_row(draws.mean(axis=(1, 2)), response.columns)[0] * np.ones(len(response.y)))
        places = ((np.arange(count) + 0.5) * len(order) / count).astype(np.int64)
        if response.weights is not None and not self.weights_are_precisions:
            count = _AVERAGED_ROWS
            places = systematic_sample(response.weights[order] / response.total_weight, count)
        some = response.take(order[places])
        variance = self.inner.latent_variance(response, self._by_row(draws, some.columns))
        return np.asarray(np.broadcast_to(variance, (draws.shape[1], count)).mean(axis=1))


def modelled(family: Family) -> Modelled:
    """The wrapper that has the formulas of a family that was given some."""
    while not isinstance(family, Modelled):
        assert isinstance(family, ByRow)
        family = family.inner
    return family


def _natural(block: Coefficients, predictor: Floats) -> Floats:
    if block.argument != DISPERSION:
        return predictor
    return np.exp(np.clip(predictor, -LARGEST_LOGARITHM, LARGEST_LOGARITHM))
