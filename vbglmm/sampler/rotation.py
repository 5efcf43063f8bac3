"""Turns the effects of densely related levels into independent ones, for a Gaussian response.

One basis makes both their prior precision K and the rows' information about them diagonal, at every θ. A gradient then
costs a few operations a level, where it took a dense factorisation.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from vbglmm._util.arrays import Floats, totals_by
from vbglmm.model import Model


class Rotation(NamedTuple):
    """A factor's working effects are `basis` times the rotated ones, and basisᵀ K basis = I. Both are square."""

    basis: Floats
    inverse: Floats


def rotate(model: Model, number: int) -> Rotation:
    """The rotation of a factor that has one effect a level, and a known precision among its levels."""
    family, variance = model.parameters.family, model.parameters.variance
    factor = model.factors[number]
    among = variance.terms[number].among
    assert among is not None
    precision = among.entries.matrix(np.ones(1), among.levels).toarray()
    rows = family.rows(model.response, variance.auxiliary_values(variance.typical()[None])[:, 0])
    _, _, curvature, *_ = rows.at(np.zeros(model.rows))
    information = totals_by(factor.codes, curvature * model.working_values(number)[:, 0] ** 2, factor.levels)
    _, basis = linalg.eigh(np.diag(information), precision)
    return Rotation(basis, basis.T @ precision)
