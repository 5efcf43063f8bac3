"""The correction for effects that stay Gaussian, against brute-force integration and NUTS."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import vbglmm
from vbglmm import datasets
from vbglmm.inference import structured
from vbglmm.inference.conditional import gap
from vbglmm.inference.finish import shrinkage
from vbglmm.inference.sweep import Averaging
from vbglmm.inference.theta.sample import Sample

REFERENCES = Path(__file__).parent.parent / "reference"
NESTED = "y ~ 0 + offset(base) + (1 | inner) + (1 | outer)"


def approximate(*arguments, **keywords):
    """A fit that stays variational, whatever doubts it has."""
    return vbglmm.fit(*arguments, method=vbglmm.Structured(fallback=False), **keywords)


def nested(family, levels=120):
    """Two rows in each inner group, and two of those in each outer level."""
    generator, inner = np.random.default_rng(1), np.repeat(np.arange(2 * levels), 2)
    eta = -1.5 + generator.normal(0, 0.8, 2 * levels)[inner] + generator.normal(0, 1.5, levels)[inner // 2]
    y = generator.poisson(np.exp(eta)) if family == "poisson" else generator.binomial(1, special.expit(eta))
    return pd.DataFrame({"y": y, "inner": inner, "outer": inner // 2, "base": -1.5})


def log_evidence(data, family, inner_sd, outer_sd):
    grid = np.linspace(-6.0, 6.0, 121)
    log_weights, eta = special.log_softmax(-0.5 * grid**2), -1.5 + outer_sd * grid[:, None] + inner_sd * grid
    totals, which = np.unique(data.groupby("inner")["y"].sum(), return_inverse=True)
    cumulant = np.exp(eta) if family == "poisson" else np.logaddexp(0.0, eta)
    groups = special.logsumexp(totals[:, None, None] * eta - 2.0 * cumulant + log_weights, axis=2)[which]
    levels = special.logsumexp(groups.reshape(-1, 2, len(grid)).sum(axis=1) + log_weights, axis=1)
    return levels.sum() - special.gammaln(data["y"] + 1).sum()


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_gap_is_what_the_bound_lacks(family, monkeypatch):
    data, objectives, sds = nested(family), [], (0.8, 1.5)
    monkeypatch.setattr(structured, "correct_shrinkage", lambda own, *rest: objectives.append(own) or rest[-1])
    approximate(NESTED, data, family)
    objective, theta = objectives[0], np.log([sds])
    for averaging in (Averaging.FREE, Averaging.NESTED):
        objective.conditional = objective.conditional.with_averaging(averaging)
        [point] = objective.evaluate(theta, 1e-6)
        bound = point.value - objective.conditional.parameters.variance.log_prior(theta)[0]
        assert objective.gaps([point])[0] == pytest.approx(log_evidence(data, family, *sds) - bound, rel=0.25)
        assert objective.gaps([point], rough=True)[0] > objective.gaps([point])[0]


def test_four_slopes_on_binary_rows_match_nuts():
    case = json.loads((REFERENCES / "hard_four_slopes.json").read_text())
    data = pd.read_csv(REFERENCES / "data" / case["data"])
    fit = approximate(case["formula"], data, case["family"], priors=vbglmm.Priors.by_column())
    theirs = pd.DataFrame(case["parameters"]).filter(like="sd(")
    shifts = (fit.draws(100_000, seed=1)[theirs.columns].median() - theirs.loc["q50"]) / theirs.loc["sd"]
    assert shifts.abs().max() < 0.06  # the reference's standard errors are 0.02
    assert 0.08 < fit.diagnostics["sd_shrinkage"] < 0.2


def test_pieces_are_corrected_as_the_whole_is():
    whole, divided = (approximate(NESTED, nested("poisson"), "poisson", pieces=pieces) for pieces in (None, 3))
    assert whole.diagnostics["sd_shrinkage"] > 0.15
    assert divided.diagnostics["sd_shrinkage"] == pytest.approx(whole.diagnostics["sd_shrinkage"], rel=0.1)


def test_a_large_correction_is_mostly_right_and_warns():
    data = nested("poisson", 3000)
    with pytest.warns(vbglmm.VbglmmWarning, match=r"needed a correction.*fit\.mcmc"):
        fit = approximate(NESTED, data, "poisson")
    draws = fit.draws(20_000, seed=1)[["sd(Intercept|inner)", "sd(Intercept|outer)"]]
    best = optimize.minimize(lambda sds: -log_evidence(data, "poisson", *sds), draws.median(), method="SLSQP", tol=1e-4)
    assert (np.abs(draws.median() - best.x) / draws.std()).max() < fit.diagnostics["sd_shrinkage"] / 3


def test_effects_with_many_rows_cost_no_further_pass(monkeypatch):
    monkeypatch.delattr(gap._Gap, "at")
    fit = approximate("r2 ~ Anger + btype + situ + (1 | id) + (1 | item)", datasets.load("verbagg"), "binomial")
    assert fit.diagnostics["sd_shrinkage"] == 0.0


@pytest.mark.parametrize("slope", [0.2, 3.0])
def test_a_linear_gap_moves_a_normal_sample_by_its_slope(slope):
    theta = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    tilted = shrinkage._tilted(Sample.weighed(theta, np.zeros(4000), np.zeros(4000)), 1.0 + slope * theta[:, 0])
    mean, covariance = tilted.moments()
    np.testing.assert_allclose(
        [mean[0], covariance[0, 0], tilted.log_integral], [slope, 1, 1 + slope**2 / 2], rtol=0.01
    )
    assert tilted.effective_size > 3000
