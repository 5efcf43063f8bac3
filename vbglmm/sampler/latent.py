"""The scale of the latent variable behind a binary or ordinal response.

Such a response says only on which side of a threshold η plus some noise fell. With about one effect a row, the effects
act as more of that noise, and the data fix β and the thresholds only relative to the total SD. The posterior then has
a long ridge, along which they all grow with the effects' SD. In units of that total, the ridge is straight.
"""

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats, softplus
from vbglmm.model import Model
from vbglmm.priors.parameter import Softplus
from vbglmm.sampler.tape import Symbol, Symbols

_LEAST_SHARE = 0.05  # effects for each trial. With fewer, the data tell a term's effects from noise


class LatentScale:
    """s(θ), the SD of the latent noise and of the effects that act like it, over that of the noise alone.

    A term's variance counts in proportion to its effects for each trial. The sampler's θ is *relative*: it has the
    widths between thresholds in units of s. Every θ here is whole, (N, d), and may hold a recorder's symbols.
    """

    def __init__(self, model: Model, known: set[int]) -> None:
        """The elements of θ that are `known` stay as they are."""
        family = model.parameters.family
        self._variance = model.parameters.variance
        self._loadings: dict[int, Floats] = {}  # by factor, the (u, u) matrix M for which it adds tr(M Σ) to s²
        self._widths: list[int] = []
        if family.link.latent_variance is None or not family.support.is_discrete or model.parameters.predictors:
            return
        trials = model.rows * np.mean(model.response.size)
        for number, (factor, term) in enumerate(zip(model.factors, self._variance.terms, strict=True)):
            share = min(factor.levels * factor.width, model.rows) / trials
            if share >= _LEAST_SHARE:
                values = model.working_values(number)
                mean_square = values.T @ values / model.rows * (1.0 if term.among is None else term.among.variance)
                self._loadings[number] = share * mean_square / family.link.latent_variance
        for block, part in self._variance.family_blocks:
            if self.varies and block is model.parameters.thresholds:
                self._widths = [place for place in range(part.start, part.stop) if place not in known]

    @property
    def varies(self) -> bool:
        """Whether s depends on θ. If not, it is 1."""
        return bool(self._loadings)

    def excess(self, theta: Floats) -> Floats:
        """s² - 1, (N,), which is the same for θ and for relative θ."""
        roots = self._variance.roots(theta)
        total = np.zeros(len(theta), theta.dtype)
        for number, loading in self._loadings.items():
            total = total + (roots[number] * (loading @ roots[number])).sum(axis=(1, 2))
        return total

    def relative(self, theta: Floats) -> Floats:
        """Relative θ, from θ."""
        return self._with_widths_scaled(theta, -0.5)

    def absolute(self, relative: Floats) -> Floats:
        """θ, from relative θ."""
        return self._with_widths_scaled(relative, 0.5)

    def log_jacobian(self, relative: Symbols) -> Symbol | float:
        """The log determinant of the derivative of `absolute`, at one relative θ, (1, d)."""
        if not self._widths:
            return 0.0
        log_scale = 0.5 * np.log1p(self.excess(relative))
        before = Softplus().log_slope(relative[:, self._widths])
        after = Softplus().log_slope(self.absolute(relative)[:, self._widths])
        total: Symbol | float = (before - after + log_scale[:, None]).sum()
        return total

    def _with_widths_scaled(self, theta: Floats, power: float) -> Floats:
        """θ with each width multiplied by a power of s²."""
        if not self._widths:
            return theta
        widths = softplus(theta[:, self._widths]) * (1.0 + self.excess(theta)[:, None]) ** power
        scaled = theta.copy()
        scaled[:, self._widths] = widths + np.log1p(-np.exp(-widths))  # softplus undone, in steps that a tape has
        return scaled


def variance_left(outcomes: Floats) -> Floats:
    """The share of the latent variable's variance that is left once a row's outcome is known, (n,).

    Each outcome is a slice of a standard normal, with that outcome's share of the rows. Its variance is taken to be
    that of the normal with the same entropy, since chains cross a ridge most freely if their energy is level along it.
    """
    _, codes, counts = np.unique(outcomes, return_inverse=True, return_counts=True)
    shares = counts / len(outcomes)
    cuts = special.ndtri(np.cumsum(shares[:-1]))
    at_cuts = np.pad(cuts * np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi), 1)
    return np.asarray((shares**2 * np.exp(-np.diff(at_cuts) / shares))[codes])
