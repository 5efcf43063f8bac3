"""Sampled fits that keep their random effects at only some of the draws."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special

import vbglmm
from vbglmm.driver import hand_over
from vbglmm.priors import Fixed, Normal

ALONE = {"effects": False, "log_likelihood": False, "posterior_predictive": False}
KNOWN = {"Intercept": Normal(0, 5), "x": Normal(0, 5), "sigma": Fixed(1.0), "sd(Intercept|id)": Fixed(0.5)}


def lower_the_budget(patch):
    patch.setattr(hand_over, "BUDGETS", replace(hand_over.BUDGETS, effect_values=0))


@pytest.fixture(scope="module")
def thinned(rows):
    with pytest.MonkeyPatch.context() as patch:
        lower_the_budget(patch)
        return vbglmm.fit("real ~ x + (1 | id)", rows, priors=KNOWN, method="nuts")


@pytest.fixture(scope="module")
def exact(rows):
    """The table of linear functions of (Intercept, x, effects), plus noise of some variance, by dense algebra."""
    columns = np.column_stack([np.ones(len(rows)), rows["x"], np.eye(40)[rows["id"]]])
    covariance = np.linalg.inv(columns.T @ columns + np.diag([5.0**-2] * 2 + [0.5**-2] * 40))
    centre = covariance @ columns.T @ rows["real"]

    def summarise(matrix, variance=0.0):
        mean = matrix @ centre
        sd = np.sqrt(np.diag(matrix @ covariance @ matrix.T) + variance)
        return np.column_stack([mean, sd, *(mean + sd * special.ndtri(tail) for tail in (0.025, 0.975))])

    return summarise


def errors(table, expected):
    """The largest error of each column, in SDs."""
    return np.abs((table[["mean", "sd", "lower", "upper"]].to_numpy() - expected) / expected[:, 1:2]).max(axis=0)


def test_the_effects_own_summaries_rest_on_every_draw(thinned, exact):
    assert thinned.converged
    assert "only 200 draws of them were kept" in " ".join(str(thinned.summary()).split())
    assert (errors(thinned.ranef(), exact(np.eye(42)[2:])) < [0.06, 0.05, 0.15, 0.15]).all()


def test_the_effects_of_a_factor_with_few_levels_keep_their_heavy_tails(rows, monkeypatch):
    lower_the_budget(monkeypatch)
    fit = vbglmm.fit("real ~ x + (1 | id) + (1 | wave)", rows, method="nuts")
    table = fit.ranef().query("group == 'wave'")
    draws = fit.to_arviz().posterior["1|wave"].to_numpy().reshape(-1, 6)
    ends = np.quantile(draws - draws.mean(axis=0), [0.025, 0.975], axis=0, method="hazen")
    np.testing.assert_allclose(table[["lower", "upper"]].T, ends + table["mean"].to_numpy())


def test_predictions_are_as_steady_as_the_draws_that_they_need_allow(thinned, exact, rows):
    """The end of an interval has an error of 0.19 SDs from 200 draws, and of 0.04 from 4,000."""
    new = rows.iloc[::12]
    fixed = np.column_stack([np.ones(len(new)), new["x"], np.zeros((len(new), 40))])
    own = fixed + np.eye(42)[2 + new["id"]]
    cases = [
        (thinned.predict(new, effects="zero"), exact(fixed)),
        (thinned.predict(new, effects="marginal"), exact(fixed, 0.25)),
        (thinned.predict(new.assign(id=99)), exact(fixed, 0.25)),
        (thinned.predict(new, kind="response"), exact(own, 1.0)),
    ]
    for table, expected in cases:
        assert (errors(table, expected) < [0.05, 0.05, 0.15, 0.15]).all()
    assert (errors(thinned.predict(new), exact(own)) < [0.06, 0.2, 0.75, 0.75]).all()


def test_arviz_gets_the_draws_that_have_effects_or_else_all(thinned):
    with_effects = thinned.to_arviz()
    every = thinned.to_arviz(**ALONE)
    assert with_effects.log_likelihood["real"].shape == (4, 50, 240)
    assert every.posterior["x"].shape == (4, 1000)
    np.testing.assert_array_equal(with_effects.posterior["x"], every.posterior["x"][:, 19::20])
    np.testing.assert_array_equal(with_effects.sample_stats["n_steps"], every.sample_stats["n_steps"][:, 19::20])


@pytest.mark.parametrize("name", ["series", "smooth", "ordinal", "hurdle", "transformed"])
def test_everything_else_still_works(pair, fit_by, new, assert_agree, monkeypatch, tmp_path, name):
    whole, _ = pair(name)
    lower_the_budget(monkeypatch)
    fit_by(name, "nuts").save(tmp_path / "fit")
    fit = vbglmm.load(tmp_path / "fit")
    assert fit._posterior.distinct_joint_draws <= 200
    pd.testing.assert_frame_equal(fit.fixef(), whole.fixef())
    for call in (
        lambda each: each.predict(new, scale="original"),
        lambda each: each.predict(new, effects="marginal"),
        lambda each: each.marginal_means(newdata=new),
    ):
        assert_agree(call(fit), call(whole), ends=1.2)  # 200 draws leave the end of a skewed probability loose
    # R² reads a smooth's coefficients, so it then rests on the 200 draws, whose mean has an error of 0.07 SDs.
    assert_agree(fit.r2(), whole.r2(), ends=1.2, centre=0.28 if name == "smooth" else 0.15)
    assert fit.simulate(300, new, effects="conditional").shape == (3, 300)
    np.testing.assert_allclose(fit.check().table["observed"], whole.check().table["observed"], 0.05, 0.3)


def test_memory_follows_the_budget_and_not_the_draws(monkeypatch):
    """All the draws of these effects would take 160 MB. The 200 that are kept take 8."""
    generator = np.random.default_rng(0)
    group = np.repeat(np.arange(5000), 2)
    data = {"id": group, "y": generator.normal(generator.normal(size=5000)[group])}
    lower_the_budget(monkeypatch)
    vbglmm.fit("y ~ (1 | id)", {name: values[:60] for name, values in data.items()}, method="nuts").ranef()
    tracemalloc.start()  # now that the kernels are loaded
    try:
        fit = vbglmm.fit("y ~ (1 | id)", data, method="nuts")
        assert len(fit.ranef()) == 5000
        assert fit.predict({"id": [3, -1]}, kind="response").notna().all(axis=None)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert fit.converged
    assert peak < 120e6
