"""The moments of each row's linear predictors, from the draws of a posterior that is nearly normal.

The factor with the most effects is the *lead*. β and the other factors' effects are the *shared* unknowns. The draws
are read once, for the covariances within and between those, and a row then costs a few look-ups.
"""

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm.posterior import DrawsPosterior, Posterior
from vbglmm.results.predict.joint import may_have_heavy_tails
from vbglmm.results.predict.rows import PredictorRows

_MOST_SHARED = 400  # unknowns. A row's cost is their square, so with more it is as quick to draw it
_MOST_SKEWNESS = 0.15  # which moves the end of a 95% interval by 0.07 SDs. It is five times the noise of 8,000 draws


def drawn_moments(posterior: Posterior, nobs: int, *, uses_effects: bool) -> "DrawnMoments | None":
    """The moments of a posterior that is held as draws, if those are an approximation's and are nearly normal."""
    if not isinstance(posterior, DrawsPosterior) or posterior.diagnostics["method"] != "structured":
        return None
    counts = [levels * width for levels, width in posterior.effect_shapes]
    if posterior.beta.shape[1] + sum(counts) - max(counts, default=0) > _MOST_SHARED:
        return None
    if may_have_heavy_tails(posterior, nobs) or _is_skewed(posterior):
        return None
    return DrawnMoments(posterior, uses_effects=uses_effects)


def _is_skewed(posterior: DrawsPosterior) -> bool:
    beta = posterior.beta - posterior.beta.mean(axis=0)
    is_skewed = np.abs(np.mean(beta * beta * beta, axis=0)) > _MOST_SKEWNESS * beta.std(axis=0) ** 3 + 1e-30
    return bool(is_skewed.any() or any((np.abs(own.skewness) > _MOST_SKEWNESS).any() for own in posterior.moments))


class DrawnMoments:
    """Covariances over the draws `theta`, (M, d): those that have effects if the rows are to use them, or else all."""

    def __init__(self, posterior: DrawsPosterior, *, uses_effects: bool) -> None:
        chosen = posterior.complete if uses_effects else slice(None)
        self.theta = posterior.theta[chosen]
        self._means = posterior.fixed_marginals().mean[:, None], [own.mean[:, :, None] for own in posterior.moments]
        self._effects = posterior.effects if uses_effects else ()
        self._beta = posterior.beta[chosen]
        sizes = [draws[0].size for draws in self._effects]
        self._lead = int(np.argmax(sizes)) if sizes else None
        self._others = [number for number in range(len(sizes)) if number != self._lead]

        count = len(self.theta)
        shared = np.hstack([self._beta, *(self._effects[number].reshape(count, -1) for number in self._others)])
        shared -= shared.mean(axis=0)
        self._of_shared = shared.T @ shared / count
        if self._lead is not None:
            lead = self._effects[self._lead]
            self._of_lead = _level_covariances(lead)
            self._between = _covariances(lead, shared)

    def covariances_with(self, deviations: Floats) -> tuple[Floats, list[Floats]]:
        """Those of β, (p, c), and of each factor's effects, (levels, u, c), with centred draws, (M, c)."""
        unused = [np.zeros((*own.shape[:2], deviations.shape[1])) for own in self._means[1]]
        by_factor = [_covariances(draws, deviations) for draws in self._effects]
        return _covariances(self._beta, deviations), by_factor or unused

    def of(self, rows: PredictorRows) -> tuple[Floats, Floats]:
        """The mean, (K, n), and covariance, (K, K, n), of the K predictors, without the effects of unseen groups."""
        by_predictor = rows.by_predictor.values()
        mean = np.array([own.predictor(*self._means)[:, 0] for own in by_predictor])
        of_shared = np.array([self._shared_coefficients(own) for own in by_predictor])
        covariance = np.einsum("anp,bnp->abn", of_shared @ self._of_shared, of_shared)
        if self._lead is not None and rows.codes:
            codes, _ = rows.known(self._lead)
            of_lead = np.array([own.known(self._lead)[1] for own in by_predictor])
            moved = np.einsum("anu,nuv->anv", of_lead, self._of_lead[codes])
            between = np.einsum("anu,bnu->abn", of_lead, np.einsum("nup,bnp->bnu", self._between[codes], of_shared))
            covariance += np.einsum("anu,bnu->abn", moved, of_lead) + between + between.transpose(1, 0, 2)
        return mean, covariance

    def _shared_coefficients(self, rows: PredictorRows) -> Floats:
        """One predictor's coefficients of the shared unknowns, (n, shared)."""
        matrix = np.zeros((len(rows), len(self._of_shared)))
        start = rows.X.shape[1]
        matrix[:, :start] = rows.X.toarray()
        for number in self._others if rows.codes else ():
            codes, values = rows.known(number)
            levels, width = self._effects[number].shape[1:]
            np.put_along_axis(matrix, start + width * codes[:, None] + np.arange(width), values, axis=1)
            start += levels * width
        return matrix


def _covariances(draws: Floats, deviations: Floats) -> Floats:
    """Those of some draws, (M, ...), with centred ones, (M, c), as (..., c)."""
    products = deviations.T @ draws.reshape(len(draws), -1)
    return np.ascontiguousarray(products.T / len(draws)).reshape(*draws.shape[1:], -1)


def _level_covariances(draws: Floats) -> Floats:
    """Each level's covariance, (levels, u, u), from draws of the effects, (M, levels, u)."""
    mean = draws.mean(axis=0)
    covariance = -mean[:, :, None] * mean[:, None, :]
    for row, column in zip(*np.tril_indices(draws.shape[2]), strict=True):
        covariance[:, row, column] += np.einsum("ml,ml->l", draws[:, :, row], draws[:, :, column]) / len(draws)
        covariance[:, column, row] = covariance[:, row, column]
    return np.asarray(covariance)
