"""Where a least-squares fit of a curve might start: grids for R's self-starting curves, and draws for any other.

Every guess is built from the scales of the data, and so follows their units. A parameter that enters linearly needs no
guess, since it is solved for exactly, and the grids leave it at zero.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.families.curves.program import Curve
from vbglmm.formula.parse.curve import SELF_STARTING, read_curve
from vbglmm.formula.syntax import parse

_GRID = 12  # values of each nonlinear parameter, which puts neighbouring rates within a factor of about two
_SLOWEST = 0.2  # times the reciprocal of the input's range; a slower curve is a straight line to the eye

# Arguments that trade places without changing the curve. R's fits have the `larger` above the `smaller`.
_SWAPS = {"SSbiexp": (1, 3, [2, 3, 0, 1]), "SSfol": (1, 0, [1, 0, 2])}


@cache
def plain_curve(name: str) -> Curve:
    """A self-starting curve by itself, with R's arguments as its inputs and parameters."""
    definition = SELF_STARTING[name]
    call = parse(f"{name}({', '.join(definition.arguments)})")
    return read_curve(call, definition.arguments[definition.inputs :], frozenset())[0]


def grid(name: str, inputs: Floats, targets: Floats) -> Floats:
    """Guesses, (G, K), for `plain_curve(name)` on inputs (m, n) and targets (n,)."""
    if name == "SSfol":
        return _first_order(inputs, targets)
    return _GRIDS[name](inputs[0])


def in_usual_order(name: str, arguments: Floats) -> Floats:
    """The arguments of the same self-starting curve, labelled as R labels them."""
    if name == "SSfpl" and arguments[3] < 0.0:
        left, right, middle, scale = arguments
        return np.array([right, left, middle, -scale])
    if name in _SWAPS:
        larger, smaller, swapped = _SWAPS[name]
        if arguments[larger] < arguments[smaller]:
            return arguments[swapped]
    return arguments


def _crossed(*axes: Floats | float) -> Floats:
    """Every combination of one value from each axis, a row each."""
    return np.column_stack([each.ravel() for each in np.meshgrid(*axes)])


def _range(x: Floats) -> float:
    return float(np.ptp(x) or np.abs(x).max() or 1.0)


def _rates(x: Floats, count: int = _GRID) -> Floats:
    """Rates from one that barely bends over the data to one that is nearly over by their second value."""
    distinct = np.unique(x)
    first_gap = distinct[1] - distinct[0] if len(distinct) > 1 else _range(x)
    # A chance near-tie must not stretch the grid, nor a late second value shorten it.
    fastest = np.clip(2.0 * _range(x) / first_gap, 30.0, 1000.0)
    return np.geomspace(_SLOWEST, fastest, count) / _range(x)


def _middles(x: Floats) -> Floats:
    """Places for an inflection: where the data are, and a little beyond each end."""
    beyond = 0.3 * _range(x)
    return np.r_[x.min() - beyond, np.quantile(x, np.linspace(0.0, 1.0, _GRID - 2)), x.max() + beyond]


def _asymptotic(x: Floats) -> Floats:
    return _crossed(0.0, 0.0, np.log(_rates(x, 2 * _GRID)))


def _offset_asymptotic(x: Floats) -> Floats:
    guesses = _crossed(0.0, np.log(_rates(x)), np.linspace(-2.0, 2.0, _GRID))
    guesses[:, 2] = x.min() + guesses[:, 2] / np.exp(guesses[:, 1])  # the zero, in time constants from the first value
    return guesses


def _biexponential(x: Floats) -> Floats:
    log_rates = np.log(_rates(x, 3 * _GRID // 2))
    guesses = _crossed(0.0, log_rates, 0.0, log_rates)
    return guesses[guesses[:, 1] > guesses[:, 3]]


def _first_order(inputs: Floats, targets: Floats) -> Floats:
    log_rates = np.log(_rates(inputs[1], 3 * _GRID // 2))
    guesses = _crossed(log_rates, log_rates, 0.0)
    guesses = guesses[guesses[:, 1] > guesses[:, 0]]
    shapes = plain_curve("SSfol").values(guesses.T[:, :, None], inputs)
    guesses[:, 2] = np.log(np.sum(shapes**2, axis=1) / np.abs(shapes @ targets))  # the curve is linear in exp(-lCl)
    return guesses


def _four_parameter_logistic(x: Floats) -> Floats:
    return _crossed(0.0, 0.0, _middles(x), 1.0 / _rates(x))


def _rising_or_falling(x: Floats) -> Floats:
    """Pairs of an inflection and a rate of either sign."""
    rates = _rates(x, 2 * _GRID // 3)
    return _crossed(_middles(x), np.r_[rates, -rates])


def _logistic(x: Floats) -> Floats:
    middle, rate = _rising_or_falling(x).T
    return np.column_stack([np.zeros_like(rate), middle, 1.0 / rate])


def _gompertz(x: Floats) -> Floats:
    middle, rate = _rising_or_falling(x).T
    sigmoid = np.column_stack([np.zeros_like(rate), np.exp(rate * middle), np.exp(-rate)])
    return np.vstack([sigmoid, sigmoid * [1.0, -1.0, 1.0]])  # with b2 < 0 it falls to its asymptote


def _michaelis_menten(x: Floats) -> Floats:
    return _crossed(0.0, np.abs(x).max() * np.geomspace(1e-4, 10.0, 2 * _GRID))


_GRIDS: dict[str, Callable[[Floats], Floats]] = {
    "SSasymp": _asymptotic,
    "SSasympOff": _offset_asymptotic,
    "SSbiexp": _biexponential,
    "SSfpl": _four_parameter_logistic,
    "SSgompertz": _gompertz,
    "SSlogis": _logistic,
    "SSmicmen": _michaelis_menten,
}


def plausible_values(inputs: Floats, targets: Floats, generator: np.random.Generator) -> Floats:
    """A pool of values for a parameter whose meaning is unknown, from inputs (m, n) and targets (n,).

    It may be a pure number. Or it may be a place on the axis of some column, a length along that axis, a rate, or the
    logarithm of one of those. Or it may be a slope, in the targets' units over an input's.
    """
    count = 200  # of each kind, so that the pool is much larger than the part of it that one search tries

    def sizes(scale: float) -> Floats:
        return scale * 10.0 ** generator.uniform(-2.0, 0.7, count)

    def signed(values: Floats) -> Floats:
        return values * generator.choice([1.0, 1.0, -1.0], count)  # most curves are written for positive parameters

    height = float(np.abs(targets).max() or 1.0)
    kinds = [generator.uniform(0.0, 1.0, count), generator.uniform(-2.0, 4.0, count), signed(sizes(1.0))]
    kinds += [signed(sizes(height)), np.log(sizes(height))]
    for column in inputs:
        finite = column[np.isfinite(column)]
        if not len(finite):
            continue
        length = _range(finite)
        places = np.quantile(finite, generator.uniform(size=count)) + length * generator.normal(0.0, 0.1, count)
        kinds += [places, signed(sizes(length)), signed(1.0 / sizes(length)), signed(height / sizes(length))]
        kinds += [np.log(sizes(length)), -np.log(sizes(length))]
    return np.concatenate(kinds)
