"""Compiled log-likelihoods: how they are called, and the few that are common enough to be compiled into the callers.

A kernel takes four values of a shifted η, and reads the fields of its rows. It returns the log-likelihood, its
derivative in η, minus its second derivative, and its derivatives in up to three *extra* quantities of the row.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vbglmm._jit.addresses import RowKernel, Rows, Terms, address_of, call, read, select
from vbglmm._jit.compiling import kernel, subroutine
from vbglmm._jit.lanes import LANES, Lanes, if_above, spread, store
from vbglmm._util.arrays import Floats
from vbglmm.families.special import exp, log_ratio

# The rows of the array that `evaluate` works on: one that it reads, and those that it fills.
ETA, VALUE, SLOPE, CURVATURE, EXTRAS = range(5)
MAX_EXTRAS = 3
QUADRATIC, LOGISTIC, EXPONENTIAL, MIRRORED_EXPONENTIAL = range(4)  # these stand in for addresses


@subroutine
def skip(rows: Rows, fields: int) -> Rows:
    """The same rows without their first fields, so that one kernel can call another."""
    return rows[0] + 8 * fields * rows[1], rows[1], rows[2]  # type: ignore[return-value]


@subroutine
def quadratic(eta: Lanes, rows: Rows) -> Terms:
    """-a η² / 2, with the one field a. The extra is log a."""
    a, zero = read(rows, 0), spread(0.0)
    value = -0.5 * a * eta * eta
    return value, -a * eta, a, value, zero, zero


@subroutine
def logistic(eta: Lanes, rows: Rows) -> Terms:
    """a log expit(η) + b log expit(-η), with the fields a and b. The extra is log b."""
    a, b, zero = read(rows, 0), read(rows, 1), spread(0.0)
    above = if_above(eta, 0.0, eta, 0.0)
    below = above - eta
    small = exp(-(above + below))
    shared = 1.0 / ((1.0 + small) * (2.0 + small))  # one division serves the probability and the logarithm
    likely = shared * (2.0 + small)
    unlikely = small * likely
    logarithm = log_ratio(small * (1.0 + small) * shared)
    failure = b * (logarithm + above)
    slope = a * if_above(eta, 0.0, unlikely, likely) - b * if_above(eta, 0.0, likely, unlikely)
    return -a * (logarithm + below) - failure, slope, (a + b) * likely * unlikely, -failure, zero, zero


@subroutine
def _exponential(eta: Lanes, rows: Rows, sign: float) -> Terms:
    a, b, zero, mean = read(rows, 0), read(rows, 1), spread(0.0), exp(sign * eta)
    value = sign * a * eta - b * (mean - 1.0)
    return value, sign * (a - b * mean), b * mean, value, zero, zero


@subroutine
def exponential(eta: Lanes, rows: Rows) -> Terms:
    """a η - b (exp η - 1), with the fields a and b. The extra is the log of a factor on both."""
    return _exponential(eta, rows, 1.0)


@subroutine
def mirrored_exponential(eta: Lanes, rows: Rows) -> Terms:
    """`exponential` at -η."""
    return _exponential(eta, rows, -1.0)


_INLINED = (quadratic, logistic, exponential, mirrored_exponential)


@subroutine
def exponent_sign(address: int) -> float:
    """The sign of η in an exponential kernel, whose average over a Gaussian has a closed form. Zero for any other."""
    return 1.0 if address == EXPONENTIAL else -1.0 if address == MIRRORED_EXPONENTIAL else 0.0


@subroutine
def terms(address: int, eta: Lanes, rows: Rows) -> Terms:
    """Any kernel, by `RowLikelihood.address`."""
    if address == LOGISTIC:
        return logistic(eta, rows)
    if address == EXPONENTIAL or address == MIRRORED_EXPONENTIAL:  # noqa: SIM109 - a tuple is slower to compile
        return _exponential(eta, rows, 1.0 if address == EXPONENTIAL else -1.0)
    if address == QUADRATIC:
        return quadratic(eta, rows)
    return call(address, eta, rows)


def newton_curvatures(curvature: Any) -> Any:
    """What a Newton step takes for a row's -ℓ″, which is negative where a likelihood is not log-concave.

    Its size keeps the step uphill and no longer than the likelihood's own scale, in any units.
    """
    return abs(curvature)


newton_curvature = subroutine(newton_curvatures)  # the same for one row, in compiled code


@kernel
def evaluate(address: int, data: Floats, first: int, count: int, work: Floats) -> None:
    """Fill as many outputs as `work` has rows for, from `count` rows of data. It is C-ordered, in whole lanes."""
    for k in range(0, count, LANES):
        results = terms(address, read(select(work, k, count - k), ETA), select(data, first + k, count - k))
        for row in range(VALUE, len(work)):
            store(work, row, k, results[row - VALUE])


@dataclass(frozen=True)
class RowLikelihood:
    """A family at one value of its parameters: row j has the `kernel` at η + shift, with the fields data[:, j].

    The kernel's first `extras` extra derivatives are kept by row, for `Family.chain`.
    """

    kernel: RowKernel
    data: Floats
    shift: float | Floats
    extras: int

    @classmethod
    def of(
        cls, kernel: RowKernel, *fields: float | Floats, shift: float | Floats = 0.0, extras: int = 0
    ) -> "RowLikelihood":
        """From fields that broadcast to the rows."""
        data = np.empty((len(fields), np.broadcast(*fields).size))
        for place, field in enumerate(fields):
            data[place] = field
        return cls(kernel, data, shift, extras)

    @property
    def address(self) -> int:
        """What compiled code knows the kernel by, in this process only."""
        return _INLINED.index(self.kernel) if self.kernel in _INLINED else address_of(self.kernel)

    def at(self, shifted: Floats, first: int = 0) -> Floats:
        """The kernel's outputs, (3 + extras, len(shifted)), for the rows from `first` on."""
        work = np.empty((EXTRAS + self.extras, len(shifted) + LANES))
        work[ETA, :-LANES] = shifted
        evaluate(self.address, self.data, first, len(shifted), work)
        return work[VALUE:, :-LANES]
