"""How a family's parameters in each row follow from its part of θ.

Compiled code takes those parameters as further *predictors* beside η, each on a scale such as log sigma or the logit of
a zero. They are linear in the family's *coefficients*, of which there is one for each of its elements of θ. A lone
`Parameter`'s coefficient is its θ, and those of a `ParameterBlock` are its natural values.
"""

from dataclasses import dataclass

import numpy as np

from vbglmm._util.arrays import Floats, Integers
from vbglmm.priors.parameter import Parameter

LARGEST_LOGARITHM = 200.0  # of a scale or a dispersion, whose square must stay finite in a wild trial step


@dataclass(frozen=True)
class LinearPredictor:
    """columns @ coefficients[first : first + p] + offset, where `columns` is (n, p) and `offset` is (n,).

    If there are `codes`, (n,), the two arrays are tables, and row i of the response takes their row codes[i].
    """

    first: int
    columns: Floats
    offset: Floats
    codes: Integers | None = None

    @property
    def span(self) -> slice:
        """The coefficients that it depends on."""
        return slice(self.first, self.first + self.columns.shape[1])

    @property
    def inputs(self) -> list[Floats | Integers]:
        """Arrays by row, such that rows which agree in all of them have the same predictor."""
        return [*self.columns.T, self.offset] if self.codes is None else [self.codes]

    def take(self, rows: Integers) -> "LinearPredictor":
        """The same predictor on some of its rows, with no `codes`."""
        places = rows if self.codes is None else self.codes[rows]
        return LinearPredictor(self.first, self.columns[places], self.offset[places])


def constant_predictor(parameter: Parameter, place: int, rows: int) -> LinearPredictor:
    """The predictor of a lone parameter whose coefficient is at `place`.

    It is the parameter's power times its θ, which for a scale or a dispersion is the log of the parameter.
    """
    codes = np.broadcast_to(np.intp(0), rows)
    return LinearPredictor(place, np.array([[parameter.power]]), np.zeros(1), codes)
