"""From a model with several predictors to draws of its approximate posterior, with the reasons to doubt it."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vbglmm._util.arrays import Floats
from vbglmm._util.normal_rules import product_rule
from vbglmm.findings import Finding, doubt
from vbglmm.inference.coupled.marginal import Marginal
from vbglmm.inference.coupled.peak import Peak, find_peak
from vbglmm.inference.coupled.skew import Skew, axes_of, probe
from vbglmm.model import Model
from vbglmm.policy import DOUBTS, ROUTES
from vbglmm.posterior import DrawsPosterior
from vbglmm.posterior.base import Diagnostics, EffectMoments
from vbglmm.posterior.independent import DRAWS, affordable_draws, from_draws

_ORDERS = (5, 7, 9, 13, 21)  # of the rule along each of a group's effects
_MOST_NODES = 1400  # which allows 5 along each of four effects, with 7 to check them, less the corners
_EFFECTS_AT_ONCE = 1 << 18
_PILOT_ROWS = 30_000


def fit_coupled(model: Model, seed: int, report: Callable[[], None]) -> DrawsPosterior:
    """For a model that has at most one factor, whose levels are independent.

    Large data have a pilot of some of their groups. It finds the start and the rule, and takes the probes, whose errors
    shrink as the root of the rows.
    """
    fixed, variance = model.parameters.fixed, model.parameters.variance
    whole = Marginal(model, report)
    some = _pilot(model, seed)
    pilot = whole if some is None else Marginal(some, report)
    share = pilot.rows / whole.rows
    with np.errstate(all="ignore"):
        start = np.append(fixed.prior.mean if fixed.start is None else fixed.start, variance.typical())
        peak, order, rule_error = _with_fine_rule(pilot, start, share)
        skew = probe(pilot, peak, order, share)
        if some is not None:
            # So many rows place the peak to a thousandth, where a hundredth is enough for the curvature.
            rough_order = _ORDERS[max(_ORDERS.index(order) - 1, 0)]
            peak = find_peak(whole, peak.point, order, peak.root * math.sqrt(share), rough_order)

    findings = []
    if skew.error > DOUBTS.normal_population:
        findings.append(doubt("The data leave the posterior of the parameters far from normal."))
    if rule_error > DOUBTS.normal_population:
        findings.append(doubt("The groups' effects are too far from normal for their quadrature."))
    if fixed.heavy_tailed:
        findings.append(doubt("A Student prior was taken as normal."))
    diagnostics: Diagnostics = {
        "method": "structured",
        "solver": "quadrature",
        "nodes": len(product_rule(whole.width, order)[1]),
    }
    posterior = _draw(model, peak, skew, findings, np.random.default_rng(seed))
    log_evidence = peak.value + 0.5 * len(start) * math.log(2.0 * math.pi) + np.linalg.slogdet(peak.root)[1]
    return replace(posterior, log_evidence=float(log_evidence), diagnostics=posterior.diagnostics | diagnostics)


def has_approximation(model: Model) -> bool:
    """Whether `fit_coupled` takes a model."""
    terms = model.parameters.variance.terms
    is_plain = len(terms) <= 1 and all(term.can_lead and term.width <= ROUTES.most_coupled_effects for term in terms)
    return is_plain and len(model.parameters.names) <= ROUTES.most_coupled_parameters


def _pilot(model: Model, seed: int) -> Model | None:
    """Some whole groups, or some rows if there are no groups. None unless it would be much smaller than the model."""
    codes = model.factors[0].codes if model.factors else np.arange(model.rows)
    groups = int(codes.max()) + 1
    parts = min(model.rows // _PILOT_ROWS, groups // ROUTES.least_pilot_groups)
    if parts < 3:
        return None
    is_chosen = np.random.default_rng([seed, groups]).permutation(groups) % parts == 0
    return model.take(np.flatnonzero(is_chosen[codes]))[0]


def _with_fine_rule(marginal: Marginal, start: Floats, share: float) -> tuple[Peak, int, float]:
    """The peak under the first rule that the next confirms, its order, and how far the next would move the peak.

    That distance is in the posterior SDs of all the rows, of which the marginal has this `share`.
    """
    orders = [order for order in _ORDERS if order**marginal.width <= 2 * _MOST_NODES]
    peak = find_peak(marginal, start, orders[0])
    order, error = orders[0], 0.0
    for finer in orders[1:] if marginal.width else ():
        placement = marginal.place(peak.point, peak.placement)
        coarse, fine = (marginal.evaluate(peak.point, placement, each).gradient for each in (order, finer))
        error = float(np.linalg.norm((fine - coarse) @ peak.root)) / math.sqrt(share)
        if error <= DOUBTS.normal_population:
            break
        peak, order = find_peak(marginal, peak.point, finer, peak.root), finer
    return peak, order, error


def _draw(
    model: Model, peak: Peak, skew: Skew, findings: list[Finding], generator: np.random.Generator
) -> DrawsPosterior:
    """Draws of the population, with its `skew`, and of the effects, which are normal given it."""
    parameters = model.parameters
    half = generator.standard_normal((DRAWS // 2, len(peak.point)))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    normal = generator.permutation(np.vstack([half, -half]))  # with exactly the right mean and covariance
    axes = axes_of(peak.root)
    steps = skew.bend(normal) @ axes.T
    working, theta = np.split(peak.point + steps @ peak.root.T, [len(parameters.fixed.names)], axis=1)
    theta = np.clip(theta, *parameters.variance.limits)
    beta = parameters.fixed.hold(working @ parameters.fixed.to_user.T)
    if not model.factors:
        return from_draws(parameters, beta, theta, [], {}, chains=4, findings=findings)

    to_user = parameters.variance.to_user[0]
    slopes = to_user @ peak.slopes
    means = peak.at.means @ to_user.T + slopes @ (peak.moved + axes @ skew.mean)
    covariances = peak.at.products - peak.at.means[:, :, None] * peak.at.means[:, None, :]
    roots = to_user @ np.linalg.cholesky(covariances)
    count = affordable_draws(DRAWS, means.size)
    effects = ((steps[:count] - axes @ skew.mean) @ slopes.reshape(means.size, -1).T).reshape(count, *means.shape)
    for some in np.array_split(effects, min(effects.size // _EFFECTS_AT_ONCE + 1, count)):
        some += means
        for column in range(roots.shape[2]):
            some += roots[:, :, column] * generator.standard_normal((*some.shape[:2], 1))
    sds = np.sqrt(np.sum(slopes**2, axis=2) + np.sum(roots**2, axis=2))
    moments = [EffectMoments(means, sds, np.zeros_like(sds))]
    return from_draws(parameters, beta, theta, [effects], {}, chains=4, moments=moments, findings=findings)
