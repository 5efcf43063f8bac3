"""The units of a curve's parameters, from a pooled least-squares fit, which set their default priors."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.families.curves.program import Curve
from vbglmm.model.curve_start import other_peaks, pooled_fit

_MOST_ROWS = 500  # enough for a root mean square that only sets a prior's scale
_STEPS = 2.0 ** -np.arange(0.0, 12.0, 0.25)  # shares of the step that a straight line would need
LEAST_LEFT = 1e-6  # of the spread, for rows that the curve fits exactly
_MOST_BENDING = 0.5  # a second difference over the first. exp(x) reaches it at a step of 1.1


class CurveScales(NamedTuple):
    """Each parameter's pooled estimate and its spread, (K,) each, and other values that fit the pooled rows as well.

    `unexplained` is the SD of the pooled residuals, over the targets' spread.
    """

    centres: Floats
    spreads: Floats
    other_peaks: list[Floats]
    unexplained: float


def scale_curve(
    curve: Curve, inputs: Floats, targets: Floats, weights: Floats | None, start: Mapping[str, float], spread: float
) -> CurveScales:
    """For some `inputs`, (n, m), and the `targets` of η, (n,), which have this `spread`.

    A parameter's spread is the step that would move the curve by the targets' own, in a typical row. But it is no
    longer than the curve stays roughly straight in it. Beyond that, a rate or a midpoint soon stops mattering at all,
    and a wider prior would put its weight on such plateaus.
    """
    fitted = pooled_fit(curve, inputs, targets, weights, start)
    columns = list(inputs[:: len(inputs) // _MOST_ROWS + 1].T)
    centre = curve.values(fitted.estimates, columns)
    spreads = np.empty(len(curve.parameters))
    for number, (estimate, sensitivity) in enumerate(zip(fitted.estimates, fitted.sensitivities, strict=True)):
        steps = _STEPS * (spread / sensitivity if sensitivity > 0.0 else abs(estimate) or 1.0)
        moved = list(fitted.estimates)
        moved[number] = estimate + np.array([steps, -steps])[:, :, None]
        above, below = curve.values(moved, columns) - centre
        with np.errstate(all="ignore"):
            is_straight = np.linalg.norm(above + below, axis=1) <= _MOST_BENDING * np.linalg.norm(above - below, axis=1)
        is_straight &= np.isfinite(above - below).all(axis=1)
        spreads[number] = steps[is_straight.argmax() if is_straight.any() else -1]
    peaks = other_peaks(curve, inputs, targets, weights, fitted)
    return CurveScales(fitted.estimates, spreads, peaks, float(np.clip(fitted.residual_sd / spread, LEAST_LEFT, 1.0)))
