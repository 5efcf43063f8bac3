"""The thresholds τ of an ordinal response, and their prior.

Only τ - η matters, so inference gives X an intercept, and centres the thresholds to make room for it. Their location is
then solved exactly with the other effects, and θ has only the widths between them. Users see each centred threshold
less the intercept, and no intercept. The mean that is centred has weights that make the two priors independent.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import special

from vbglmm._util.arrays import Floats, softplus
from vbglmm.errors import VbglmmError
from vbglmm.priors.block import ParameterBlock
from vbglmm.priors.choice import Priors, named_prior
from vbglmm.priors.distributions import Normal
from vbglmm.priors.parameter import Parameter, Softplus

THRESHOLD_SD = 5.0


@dataclass(frozen=True, eq=False)
class Thresholds(ParameterBlock):
    """For K `levels`, whose numerical values are `scores`. The family's parameters are the K - 2 inner levels' widths.

    Less the mean of Xβ, threshold k is N(centres[k], 5²), and they increase. One that has a prior in `named` has that
    as it is reported, and the others then keep their default distances from the named ones.
    """

    kind = "thresholds"
    levels: tuple[str, ...]
    scores: Floats
    centres: Floats
    named: tuple[Normal | None, ...] = ()

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(f"threshold({low}|{high})" for low, high in pairwise(self.levels))

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        starts = Softplus().unconstrain(np.diff(self.centres)).tolist()
        inner = zip(self.levels[1:-1], starts, strict=True)
        return tuple(Parameter(f"width({level})", Softplus(), None, start) for level, start in inner)

    def with_priors(self, priors: Priors) -> Self:
        named = tuple(named_prior(priors, name, Normal) for name in self.names)
        if any(high.mean < low.mean - 5.0 * (low.sd + high.sd) for low, high in pairwise(filter(None, named))):
            raise VbglmmError("The priors of the thresholds are out of order. Each threshold is above the last.")
        return replace(self, named=named if any(named) else ())

    @cached_property
    def _normals(self) -> tuple[Floats, Floats, Floats]:
        """Each threshold's prior mean and SD, and its precision if it is among those that place the intercept."""
        named = self.named or tuple(Normal(centre, THRESHOLD_SD) for centre in self.centres)
        means, sds = np.array([(prior.mean, prior.sd) if prior else (0.0, THRESHOLD_SD) for prior in named]).T
        precisions = np.array([prior is not None for prior in named]) / sds**2
        moved = self.centres + np.average(means - self.centres, weights=precisions)
        return np.where(precisions > 0.0, means, moved), sds, precisions

    @property
    def intercept_prior(self) -> Normal:
        """At the columns' means, or where they are zero if any threshold is `named`."""
        means, _, precisions = self._normals
        return Normal(-float(np.average(means, weights=precisions)), float(precisions.sum() ** -0.5))

    @cached_property
    def from_widths(self) -> Floats:
        """The (K - 1, K - 2) matrix that gives the centred thresholds."""
        sums = np.tri(len(self.centres), len(self.centres) - 1, -1)
        return np.asarray(sums - np.average(sums, axis=0, weights=self._normals[2]))

    def reported(self, intercept: Floats, widths: Floats) -> Floats:
        """The thresholds, (..., K - 1), from the intercept (...) and the widths (..., K - 2)."""
        return widths @ self.from_widths.T - intercept[..., None]

    def natural(self, theta: Floats) -> Floats:
        return softplus(theta)

    def from_natural(self, natural: Floats) -> Floats:
        return Softplus().unconstrain(natural)

    def pull_back(self, theta: Floats, gradient: Floats) -> Floats:
        return np.asarray(gradient * special.expit(theta))

    @cached_property
    def _in_order(self) -> tuple[Floats, Floats, float]:
        """A grid, the distribution function on it of each threshold, and the log chance that the normals are in order.

        Threshold k's function, in row k, is given that it and all the earlier ones are in order.
        """
        means, sds, _ = self._normals
        grid = np.unique(means + sds * np.linspace(-8.0, 8.0, 801)[:, None])
        functions = [np.ones(len(grid))]
        log_chance = 0.0
        for mean, sd in zip(means, sds, strict=True):
            earlier_below = (functions[-1][1:] + functions[-1][:-1]) / 2
            running = np.append(0.0, np.cumsum(earlier_below * np.diff(special.ndtr((grid - mean) / sd))))
            functions.append(running / (running[-1] + 1e-300))
            log_chance += math.log(running[-1] + 1e-300)
        return grid, np.array(functions[1:]), log_chance

    @cached_property
    def _log_normaliser(self) -> float:
        """That of the normals, less the intercept's, with their chance of being in order."""
        sds = self._normals[1]
        of_normals = float(np.log(sds).sum() + (len(sds) - 1) * math.log(2.0 * math.pi) / 2)
        return self._in_order[2] + of_normals - math.log(self.intercept_prior.sd)

    def draw_prior(self, count: int, generator: np.random.Generator) -> Floats:
        """The widths between ordered normals, given that the mean of the named ones is at its prior mean.

        That condition moves the others only if some are not named, and it is met by rejection.
        """
        means, sds, _ = self._normals
        kept = np.empty((0, len(self.parameters)))
        while len(kept) < count:
            widths = np.diff(self._draw_ordered(count, generator), axis=1)
            gaps = widths @ self.from_widths.T - (means + self.intercept_prior.mean)
            chances = np.exp(-0.5 * (gaps @ sds**-2.0) ** 2 / np.sum(sds**-2.0))
            is_kept = (generator.random(count) * chances.max() < chances) & (widths > 0.0).all(axis=1)
            kept = np.vstack([kept, widths[is_kept]])
        return self.from_natural(kept[:count])

    def _draw_ordered(self, count: int, generator: np.random.Generator) -> Floats:
        """Draws of the normals given that they are in order, (count, K - 1), from the last one down."""
        grid, functions, _ = self._in_order
        thresholds = [np.full(count, grid[-1])]
        for function in functions[::-1]:
            below_the_next = np.interp(thresholds[-1], grid, function)
            thresholds.append(np.interp(generator.random(count) * below_the_next, function, grid))
        return np.column_stack(thresholds[:0:-1])

    def log_prior(self, theta: Floats) -> Floats:
        if not theta.shape[1]:
            return np.zeros(len(theta))
        (means, sds, _), widths = self._normals, softplus(theta)
        scores = (np.dot(widths, self.from_widths.T) - (means + self.intercept_prior.mean)) / sds
        return np.asarray((theta - widths).sum(axis=1) - 0.5 * (scores * scores).sum(axis=1) - self._log_normaliser)

    def prior_probabilities(self, natural: Floats) -> Floats:
        return np.full(natural.shape, 0.5)

    def describe_priors(self) -> dict[str, str]:
        means, sds, _ = self._normals
        suffix = ", moving with the named thresholds" if self.named else " at the mean of every column, in order"
        return {
            name: repr(prior) if prior else f"Normal({mean:.4g}, {sd:.4g}){suffix}"
            for name, mean, sd, prior in zip(self.names, means, sds, self.named or [None] * len(sds), strict=True)
        }
