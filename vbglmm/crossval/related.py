"""Held-out scores under a model with related levels, where the other folds' rows tell of a held-out unit's effects.

Each fold is refitted with all the related levels kept. At that fit's plug-in β and θ, a unit's predictors are then
Gaussian: the related effects have their posterior given the other folds, the independent factors nested in the units
have their prior, and the other effects are plugged in. The unit's likelihood is integrated over that Gaussian.
Correlated errors only add their covariance to it, so they are scored here too.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse, special
from scipy.sparse import csgraph

from vbglmm._util.arrays import Floats, Integers
from vbglmm._util.native_threads import blas_threads
from vbglmm.crossval.estimates import Estimate
from vbglmm.crossval.scores import Scores, Scoring
from vbglmm.driver.run import infer
from vbglmm.errors import VbglmmError, collected_warnings
from vbglmm.families import Family, Response
from vbglmm.families.kernels import newton_curvatures
from vbglmm.families.wrappers.correlated import RESIDUAL
from vbglmm.inference.conditional.base import LOG_TWO_PI
from vbglmm.inference.conditional.iterated import make_conditional
from vbglmm.inference.conditional.prior import hyperparameters_at
from vbglmm.inference.objective import TOLERANCE
from vbglmm.inference.sweep.layout import arrange
from vbglmm.linalg.base import Factorization
from vbglmm.model import Factor, Model, linear_predictor
from vbglmm.model.capabilities import Case, Technique, obstacle
from vbglmm.options import Options
from vbglmm.pieces.partition import is_nested, rows_by_piece
from vbglmm.posterior import Posterior

_MAX_ROWS = 2000  # of a unit, whose predictors' covariance is dense
_PAIRS = 500  # of antithetic importance samples, which leave an error of about 0.01 nats in a unit's score
_MAX_STEPS, _SETTLED = 100, 1e-8  # of Newton's method, and in nats


def cross_validate_related(
    model: Model, units: Integers, folds: Integers, options: Options, scoring: Scoring, report: Callable[[], None]
) -> Scores:
    """`units` numbers each row's unit, and `folds` gives each unit's fold."""
    reason = str(obstacle(Technique.SHORTCUT, Case(model.parameters)))
    if scoring.average or scoring.nodes is not None:
        raise VbglmmError(f"average= and nodes= cannot be used here, because {reason}. Leave them out.")
    if (largest := np.bincount(units).max()) > _MAX_ROWS:
        raise VbglmmError(
            f"A held-out group has {largest:,} rows, and as {reason}, the limit is {_MAX_ROWS:,}. Give by= smaller "
            "groups, such as stretches of time."
        )
    held_out = Factor(units, np.empty((model.rows, 0)), len(folds))
    if model.errors is not None and not is_nested(model.dividers[f"{RESIDUAL}="], held_out):
        raise VbglmmError(
            "Cross-validation holds out whole groups of residual=, and these would be divided. Give by= that group's "
            "column, or groups that contain those."
        )
    values, unconverged, members = np.zeros(len(folds)), [], rows_by_piece(units, len(folds))
    for fold in np.unique(folds).tolist():
        training, seen = model.take(np.flatnonzero(folds[units] != fold))
        with collected_warnings():  # the whole fit has given them
            posterior = infer(training, replace(options, pieces=None), report)
        unconverged += [] if posterior.converged else [fold]
        held, generator = np.flatnonzero(folds == fold), np.random.default_rng([scoring.seed, fold])
        with blas_threads(1):
            predictive = _Predictive(model, held_out, training, seen, posterior)
            for unit, covariance in zip(held, predictive.covariances([members[unit] for unit in held]), strict=True):
                rows = members[unit]
                if model.errors is None:
                    own = model.response.take(rows), predictive.auxiliary, predictive.mean[rows]
                    values[unit] = _log_integral(model.parameters.family, *own, covariance, generator)
                else:
                    values[unit] = _log_normal_density(model, rows, predictive.theta, predictive.mean[rows], covariance)
    return Scores(values, dict.fromkeys(np.unique(folds).tolist(), reason), unconverged)


class _Predictive:
    """The Gaussian of every row's η, given the `posterior` of the `training` rows, whose levels were those `seen`."""

    def __init__(
        self, model: Model, units: Factor, training: Model, seen: list[Integers], posterior: Posterior
    ) -> None:
        parameters, variance = model.parameters, model.parameters.variance
        beta, theta = np.split(Estimate.of(posterior).point, [model.X.shape[1]])
        hyper, roots = hyperparameters_at(variance, theta[None])[0], variance.roots(theta[None])
        conditional = make_conditional(parameters, arrange(training), str(posterior.diagnostics["solver"]))
        solution, pattern = conditional.solve(hyper, parameters.fixed.prior, None, TOLERANCE), conditional.pattern
        self.theta = theta
        self.auxiliary, self._factorization = hyper.auxiliary, solution.factorization
        alpha = solution.mean + _following(solution.factorization, beta - solution.mean[pattern.fixed_span])

        terms, self._nested, self._related = [], [], sparse.csr_array((model.rows, pattern.size))
        self._is_apart = True  # whether units are independent, so that one solve serves a row of each
        for number, (factor, term) in enumerate(zip(model.factors, variance.terms, strict=True)):
            values, effects = model.working_values(number), np.zeros((factor.levels, factor.width))
            effects[seen[number]] = alpha[pattern.unknowns(number)]
            terms.append((factor.codes, values, effects))
            if term.among is not None:
                entries = values.ravel(), pattern.unknowns(number)[factor.codes].ravel()
                self._related += sparse.csr_array(
                    (*entries, factor.width * np.arange(model.rows + 1)), self._related.shape
                )
                parts = csgraph.connected_components(term.among.graph(), directed=False)[1]
                self._is_apart &= is_nested(replace(factor, codes=parts[factor.codes]), units)
            elif is_nested(factor, units):
                self._nested.append((factor.codes, values @ roots[number][0]))
        self.mean = linear_predictor(model.X, parameters.fixed.to_user @ beta, model.offset, terms)

    def covariances(self, units: list[Integers]) -> Iterator[Floats]:
        """That of the predictors of each of some sets of rows."""
        for batch in [units] if self._is_apart else ([rows] for rows in units):
            related, places = self._related[np.concatenate(batch)], np.concatenate([np.arange(len(r)) for r in batch])
            columns = np.empty((len(places), places.max() + 1))
            for place in range(columns.shape[1]):
                solved = self._factorization.solve(related.T @ (places == place))
                solved -= _following(self._factorization, solved[self._factorization.pattern.fixed_span])
                columns[:, place] = related @ solved
            for rows, own in zip(batch, np.split(columns, np.flatnonzero(places == 0)[1:]), strict=True):
                nested = ((codes[rows, None] == codes[rows]) * (z[rows] @ z[rows].T) for codes, z in self._nested)
                yield sum(nested, own[:, : len(rows)])


def _following(factorization: Factorization, step: Floats) -> Floats:
    """How the mean of all the unknowns moves with a step in β."""
    moved = np.zeros(factorization.pattern.size)
    moved[factorization.pattern.fixed_span] = step
    return factorization.sample(moved, given_fixed=True)


def _log_normal_density(model: Model, rows: Integers, theta: Floats, mean: Floats, covariance: Floats) -> float:
    """That of some rows with correlated errors, whose η has this `mean` and `covariance`."""
    assert model.errors is not None
    of_errors = model.errors.covariances(theta[None], rows.repeat(len(rows)), np.tile(rows, len(rows)))
    root = np.linalg.cholesky(covariance + of_errors.reshape(covariance.shape))
    normal = model.parameters.family.normal_rows(model.response.take(rows).unweighted())
    scores = linalg.solve_triangular(root, normal.targets - mean, lower=True)
    return float(normal.constant - np.log(root.diagonal()).sum() - 0.5 * (scores @ scores + len(rows) * LOG_TWO_PI))


def _log_integral(
    family: Family,
    response: Response,
    auxiliary: Floats,
    mean: Floats,
    covariance: Floats,
    generator: np.random.Generator,
) -> float:
    """log E p(y | η), by importance sampling from Laplace's approximation, which is exact for a Gaussian response."""
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > 1e-12 * variances[-1]
    loadings, rows = axes[:, kept] * np.sqrt(variances[kept]), family.rows(response, auxiliary)

    def log_joint(points: Floats) -> Floats:
        likelihood = family.log_likelihood(response, mean + points @ loadings.T, auxiliary).sum(axis=-1)
        return np.asarray(likelihood - 0.5 * np.sum(points**2, axis=-1))

    point, lengths = np.zeros(loadings.shape[1]), 0.5 ** np.arange(20)[:, None]
    with np.errstate(all="ignore"):  # a long step may overflow
        for _ in range(_MAX_STEPS):
            _, slope, curvature = rows.at(mean + loadings @ point + rows.shift)[:3]
            root = np.linalg.cholesky(np.eye(len(point)) + (loadings.T * newton_curvatures(curvature)) @ loadings)
            step = linalg.cho_solve((root, True), gradient := loadings.T @ slope - point)
            if step @ gradient < _SETTLED:
                break
            point = point + lengths[np.argmax(np.fmax(log_joint(point + lengths * step), -np.inf))] * step
        normal = generator.standard_normal((1 if family.is_quadratic else _PAIRS, len(point)))
        normal = np.vstack([normal, -normal])
        weights = log_joint(point + linalg.solve_triangular(root.T, normal.T).T) + 0.5 * np.sum(normal**2, axis=1)
    return float(special.logsumexp(weights, b=1.0 / len(weights)) - np.log(root.diagonal()).sum())
