"""The fit of a curve whose parameters follow their formulas' fixed effects, which widens and centres their priors.

A pooled fit knows nothing of a treatment that moves a parameter far. This one minimises

    n log(sum of squares) / 2 + Σₖ 2 log(1 + dₖ² / sₖ²),

where dₖ is the root mean square distance of the rows' k-th parameter from its pooled estimate, and sₖ its spread. The
penalty is a Student's. It holds back a parameter that the data do not limit, and gives way to data that insist.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.errors import VbglmmError
from vbglmm.families.curves.program import Curve
from vbglmm.model.curve_scales import CurveScales
from vbglmm.model.curve_start import other_peaks, pooled_fit

_MOST_CELLS = 8  # distinct rows of covariates, up to which each gets a search of its own
_ROWS_A_PARAMETER = 3  # in a cell, below which its own fit would be mostly noise
_MOST_STEPS = 60
_SETTLED = 1e-3  # nats
_CLEAR_GAIN = 3.0  # nats, by which a fit from the cells must beat that from the pooled estimates


class CurveRows(NamedTuple):
    """n rows: the `inputs`, (n, m), and for each of the K parameters its `columns`, (n, p), and `offsets`, (K, n)."""

    curve: Curve
    inputs: Floats
    targets: Floats
    weights: Floats
    columns: Sequence[Floats]
    offsets: Floats

    def coefficients(self, values: Floats) -> list[Floats]:
        """Those that come nearest to these values of the parameters, (K, n)."""
        pairs = zip(self.columns, values - self.offsets, strict=True)
        return [np.linalg.lstsq(columns, own, rcond=None)[0] for columns, own in pairs]


def fit_covariates(rows: CurveRows, pooled: CurveScales) -> tuple[Floats, float] | None:
    """Each row's parameters, (K, n), and the SD of the residuals. None if the curve is not finite at any start."""
    problem = _Problem(rows, pooled)
    best, least = None, np.inf
    with np.errstate(all="ignore"):
        for start in _starts(rows, pooled):
            values, loss = problem.polish(start)
            if loss < least - _CLEAR_GAIN:
                best, least = values, loss
    return None if best is None else (best, float(np.sqrt(np.mean(problem.residuals(best) ** 2))))


def _starts(rows: CurveRows, pooled: CurveScales) -> Iterator[Floats]:
    """The pooled estimates in every row, and then each cell's own, since its peak may be in another valley."""
    values = np.repeat(pooled.centres[:, None], len(rows.targets), axis=1)
    yield values.copy()
    cells = np.unique(np.hstack(rows.columns), axis=0, return_inverse=True)[1].ravel()
    sizes = np.bincount(cells)
    if not 1 < len(sizes) <= _MOST_CELLS or sizes.min() < _ROWS_A_PARAMETER * len(values):
        return
    for cell in range(len(sizes)):
        is_in = cells == cell
        own = rows.curve, rows.inputs[is_in], rows.targets[is_in], rows.weights[is_in]
        with suppress(VbglmmError):
            fitted = pooled_fit(*own, {})
            peaks = np.array([fitted.estimates, *other_peaks(*own, fitted)])
            distances = np.log1p(((peaks - pooled.centres) / pooled.spreads) ** 2).sum(axis=1)
            values[:, is_in] = peaks[distances.argmin(), :, None]
    yield values


class _Problem:
    """Its unknowns are each parameter's coordinates on orthogonal columns, in units of its spread."""

    def __init__(self, rows: CurveRows, pooled: CurveScales) -> None:
        self._rows, self._pooled = rows, pooled
        self._count = len(rows.targets)
        bases = [np.linalg.qr(columns)[0] * np.sqrt(self._count) for columns in rows.columns]
        self._basis = np.hstack(bases)
        self._owners = np.repeat(np.arange(len(bases)), [own.shape[1] for own in bases])
        self._is_owned = self._owners == np.arange(len(bases))[:, None]

    def _values(self, point: Floats) -> Floats:
        return np.asarray(self._rows.offsets + self._pooled.spreads[:, None] * (self._is_owned * point @ self._basis.T))

    def _nearest(self, values: Floats) -> Floats:
        scaled = (values - self._rows.offsets) / self._pooled.spreads[:, None]
        return np.asarray(np.mean(scaled[self._owners] * self._basis.T, axis=1))

    def residuals(self, values: Floats) -> Floats:
        """The weighted ones, at each row's parameters."""
        rows = self._rows
        return np.asarray(np.sqrt(rows.weights) * (rows.targets - rows.curve.values(values, rows.inputs.T)))

    def polish(self, start: Floats) -> tuple[Floats, float]:
        """Levenberg and Marquardt's method from each row's parameters: where it ends, and the loss there."""
        rows = self._rows
        centre = self._nearest(self._pooled.centres[:, None])

        def loss(point: Floats) -> float:
            squares = np.sum(self.residuals(self._values(point)) ** 2)
            total = 0.5 * self._count * np.log(squares) + 2.0 * np.log1p(self._is_owned @ (point - centre) ** 2).sum()
            return float(total) if np.isfinite(total) else np.inf

        point, damping = self._nearest(start), 1e-3
        here = loss(point)
        for _ in range(_MOST_STEPS if np.isfinite(here) else 0):
            values = self._values(point)
            residuals = self.residuals(values)
            slopes = rows.curve.jacobian(values, rows.inputs.T)[1] * self._pooled.spreads[:, None]
            slopes = np.nan_to_num(slopes[self._owners] * self._basis.T * np.sqrt(rows.weights))
            precision = self._count / (residuals @ residuals)
            pulls = (4.0 / (1.0 + self._is_owned @ (point - centre) ** 2))[self._owners]
            curvature = precision * slopes @ slopes.T + np.diag(pulls)
            gradient = precision * slopes @ residuals - pulls * (point - centre)
            trial = point + np.linalg.solve(curvature + damping * np.diag(curvature.diagonal()), gradient)
            gain = here - loss(trial)
            damping *= 0.2 if gain > 0.0 else 10.0
            if gain > 0.0:
                point, here = trial, here - gain
            if abs(gain) < _SETTLED:
                break
        return self._values(point), here
