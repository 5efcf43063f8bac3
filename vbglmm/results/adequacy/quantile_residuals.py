"""Randomised quantile residuals (Dunn and Smyth, 1996), at joint draws from the posterior.

A posterior draw and the data have the same joint distribution as the true values and the data (Johnson, 2007). So at
one draw, a right model's residuals are independent and uniform, however few rows a group has. At the posterior mean
they are not: the effects have moved towards their own rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.families.base import Auxiliary, Family, Response
from vbglmm.formula import Design
from vbglmm.model.build import build_model
from vbglmm.posterior import Posterior
from vbglmm.results.predict.rows import PredictorRows
from vbglmm.results.predict.simulation import batches, draw_for_rows

_CELLS_AT_ONCE = 1 << 17
_EDGE = 1e-15  # the nearest to 1 that a distribution function can be trusted. It keeps normal scores finite


@dataclass(frozen=True)
class DrawnRows:
    """Some of the fitted `rows` at some of the `draws`, with their η, (draws, rows), and the family there.

    `centre` is η, except that correlated errors move it so that each row's residual is given those before it.
    """

    draws: slice
    rows: slice
    response: Response
    eta: Floats
    centre: Floats
    family: Family
    auxiliary: Auxiliary

    @cached_property
    def _jump(self) -> tuple[Floats, Floats]:
        return self.family.probability_range(self.response, self.centre, self.auxiliary)

    def residual_range(self) -> tuple[Floats, Floats]:
        """For each row and draw, the ends of the range that `residuals` are drawn from."""
        below, up_to = self._jump
        return np.clip(below, _EDGE, 1.0 - _EDGE), np.clip(up_to, _EDGE, 1.0 - _EDGE)

    def residuals(self, generator: np.random.Generator) -> Floats:
        """For each row and draw, a uniform number between P(Y < y) and P(Y ≤ y)."""
        below, up_to = self._jump
        return np.clip(below + generator.random(self.eta.shape) * (up_to - below), _EDGE, 1.0 - _EDGE)

    def chances_of_zero(self) -> Floats:
        """P(Y = 0) for each row and draw, in a family of counts."""
        zeros = replace(self.response, y=np.zeros_like(self.response.y), weights=None)
        return np.exp(self.family.log_likelihood(zeros, self.eta, self.auxiliary))


def drawn_rows(
    posterior: Posterior, fitted: Design, design: Design, count: int, generator: np.random.Generator
) -> Iterator[DrawnRows]:
    """The rows of `design`, which are the `fitted` ones or their cases, at `count` joint draws, a few at a time."""
    family, response = posterior.parameters.family, design.response
    draws = draw_for_rows(posterior, count, generator, fitted)
    errors = build_model(design, posterior.parameters).errors
    for batch in batches(posterior, PredictorRows.of(design), draws, generator):
        centre = batch.eta
        if errors is not None:
            theta, targets = draws.theta[batch.span], family.normal_rows(response).targets
            centre = targets - (errors.sds(theta) * errors.whiten(theta, (targets - centre).T)).T
        auxiliary = posterior.parameters.variance.auxiliary_values(draws.theta[batch.span])[:, :, None]
        step = max(_CELLS_AT_ONCE // len(batch.eta), 1)
        for start in range(0, len(response.y), step):
            rows = slice(start, start + step)
            part = replace(response, columns=batch.columns).take(rows)
            eta, own_centre = (family.link.bounded(each[:, rows]) for each in (batch.eta, centre))
            yield DrawnRows(batch.span, rows, part, eta, own_centre, *family.at_rows(auxiliary, part.columns))


def quantile_residuals(
    posterior: Posterior, fitted: Design, design: Design, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    """The residuals of `drawn_rows` at one draw, and their η at that draw, of which a right model's are independent."""
    drawn = drawn_rows(posterior, fitted, design, 1, generator)
    parts = [(part.residuals(generator)[0], part.eta[0]) for part in drawn]
    residuals, eta = map(np.concatenate, zip(*parts, strict=True))
    return residuals, eta
