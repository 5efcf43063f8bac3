"""The posterior of the linear predictor η of some rows, held as draws, and what follows from it."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from vbglmm._util.arrays import Booleans, Floats
from vbglmm._util.normal_rules import hermite_rules
from vbglmm.errors import PoleWarning, warn
from vbglmm.families import Family
from vbglmm.posterior.marginals import quantiles
from vbglmm.results.intervals import summarise
from vbglmm.results.predict.retransformation import Retransformation

FAR_TAIL = 0.005
FAR_SCORE = float(-special.ndtri(FAR_TAIL))
_TAIL_SHARE = 1 / 3  # a mean is unstable when the far tail holds more of it than this


def inverse_link(family: Family, eta: Floats) -> Floats:
    """The family's mean, kept finite."""
    return family.mean(family.link.bounded(eta))


def average_mean(family: Family, eta: Floats, variance: Floats) -> Floats:
    """E[μ(η + e)] for e ~ N(0, variance), element by element."""
    if family.link.is_linear or family.link.is_logarithmic:
        return eta if family.link.is_linear else inverse_link(family, eta + variance / 2)
    if not variance.any():
        return np.asarray(family.link.inverse(eta))
    centre, sd, average = eta.ravel(), np.sqrt(variance).ravel(), np.zeros(eta.size)
    for rows, nodes, weights in hermite_rules(sd):
        middle, spread, used = centre[rows], sd[rows], np.abs(nodes) < 6.0
        average[rows] = sum(
            w * family.link.inverse(middle + x * spread) for x, w in zip(nodes[used], weights[used], strict=True)
        )
    return average.reshape(eta.shape)


@dataclass(frozen=True)
class SampledDistribution:
    """η by draws, (n, draws). Given a draw's parameters, it is normal with mean `centre` and variance `spread`."""

    eta: Floats
    centre: Floats
    spread: Floats | float

    def link_summary(self, tails: Floats) -> Floats:
        """(n, 4) summaries of η."""
        return summarise(self.eta, tails)

    def mean_summary(self, family: Family, tails: Floats) -> tuple[Floats, int]:
        """(n, 4) summaries of μ, and how many rows have an unstable mean.

        Under a log link, E[μᵏ] averages exp(k centre + k² spread / 2) over the draws. With few groups that is ruled by
        the largest draws of the variance, and the exact integral is infinite. The moment is then taken with the far
        tail of η pulled in.
        """
        if not family.link.is_logarithmic:
            return summarise(family.mean(self.eta), tails), 0
        ends = inverse_link(family, quantiles(self.eta, np.append(tails, 1.0 - FAR_TAIL)))
        first = inverse_link(family, self.centre + self.spread / 2)
        within = first * np.maximum(inverse_link(family, self.centre + 1.5 * self.spread) - first, 0.0)
        mean, unstable = first.mean(axis=1), is_unstable(first)
        sd = np.sqrt(first.var(axis=1) + within.mean(axis=1))
        if (wild := unstable | is_unstable(within)).any():
            tamed = np.minimum(inverse_link(family, self.eta[wild]), ends[wild, 2:])
            mean[unstable], sd[wild] = tamed[unstable[wild]].mean(axis=1), tamed.std(axis=1)
        return np.column_stack([mean, sd, ends[:, :2]]), int(unstable.sum())

    def original_summary(
        self, back: Retransformation, kind: str, noise: Floats, normal: Floats, tails: Floats
    ) -> tuple[Floats, int]:
        """As `mean_summary`, for any kind of prediction of a Gaussian response, on its original scale.

        `noise` is the residual variance, (n, draws), and `normal` a standard normal for each draw.
        """
        noise = np.zeros_like(noise) if kind == "link" else noise
        middle = np.median(self.centre, axis=1, keepdims=True)
        first = back.mean(self.centre, self.spread + noise)
        if kind == "mean":
            values = back.mean(self.eta, noise)
            ends = quantiles(values, tails)
        else:
            drawn = self.eta + np.sqrt(noise) * normal
            values, limits = back(drawn, middle), quantiles(drawn, tails)
            ends = np.sort(back(limits, middle if back.has_pole else None), axis=1)
        mean, sd, unstable = first.mean(axis=1), values.std(axis=1), is_unstable(np.abs(first))
        if (wild := unstable | is_unstable(values**2)).any():
            limits = quantiles(values[wild], np.array([FAR_TAIL, 1.0 - FAR_TAIL]))
            tamed = np.clip(values[wild], limits[:, :1], limits[:, 1:])
            mean[unstable], sd[wild] = tamed[unstable[wild]].mean(axis=1), tamed.std(axis=1)
        return np.column_stack([mean, sd, ends]), int(unstable.sum())


def warn_of_pole(count: int, total: int, what: str) -> None:
    """Warn if some results on the original scale of a reciprocal rest on holding it away from zero."""
    if count:
        warn(
            f"For {count:,} of {total:,} {what}, the model gives the transformed response a fair chance of being near "
            "zero, where the original one is infinite. That tail is pulled in, so these results are rough. "
            'For the median, use predict(kind="link", scale="original").',
            PoleWarning,
        )


def is_unstable(sample: Floats) -> Booleans:
    """For each row of positive draws, whether a few of the largest rule its mean."""
    top, total = max(int(FAR_TAIL * sample.shape[1]), 1), sample.sum(axis=1)
    unstable = sample.max(axis=1) * top > _TAIL_SHARE * total
    unstable[unstable] = np.sort(sample[unstable], axis=1)[:, -top:].sum(axis=1) > _TAIL_SHARE * total[unstable]
    return np.asarray(unstable)
