"""The shortcut against refits, and refits against fits made by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import vbglmm
from vbglmm.crossval.holdout import Holdout
from vbglmm.datasets import load
from vbglmm.families import get_family

CITIES = "wheeze ~ age + smoke + (1 | id)"


def simulate(family, groups=90, size=5, seed=0):
    generator = np.random.default_rng(seed)
    group = np.repeat(np.arange(groups), size)
    x, z = generator.normal(size=(2, len(group)))
    effects = 0.7 * generator.normal(size=(3, groups))
    eta = 0.3 + 0.5 * x + effects[0, group] + 0.7 * effects[1, group] * x + effects[2, group // 2]
    return pd.DataFrame(
        {"y": get_family(family).sample(generator, eta, [2.0]), "x": x, "z": z, "g": group, "o": group // 2}
    )


@pytest.mark.parametrize(
    ("formula", "data", "family", "arguments"),
    [
        (CITIES, load("six_cities"), "binomial", {}),
        (CITIES, load("six_cities"), "binomial", {"link": "probit", "pieces": 3}),
        (CITIES, load("six_cities"), "binomial", {"method": "meanfield"}),
        ("y ~ x + (1 + x | g)", simulate("poisson"), "poisson", {}),
        ("y ~ x + (1 | o/g)", simulate("gaussian", 400, 10), "gaussian", {}),
        ("y ~ x + (1 | g)", simulate("gaussian"), "gaussian", {"method": vbglmm.MeanField(scale=2.0)}),
        ("y ~ 0 + (1 | g)", simulate("gamma"), "gamma", {}),
        ("y ~ x + z", simulate("negativebinomial"), "negativebinomial", {}),
        ("y ~ x + z", simulate("binomial"), "binomial", {}),
    ],
)
def test_the_shortcut_matches_refits(formula, data, family, arguments):
    fit = vbglmm.fit(formula, data, family, **arguments)
    quick, slow = fit.lpds(), fit.lpds(refit=True)
    assert not quick.refitted
    assert set(slow.refitted.values()) == {"refit=True"}
    np.testing.assert_allclose(quick.by_fold, slow.by_fold, atol=0.3)
    assert quick.total == pytest.approx(slow.total, abs=0.4)


def test_large_data_need_no_pass_for_each_fold(monkeypatch):
    fit = vbglmm.fit("y ~ x + z + (1 | g)", simulate("binomial", 8000), "binomial")
    monkeypatch.delattr(Holdout, "gradients")
    np.testing.assert_allclose(fit.lpds(3).by_fold, fit.lpds(3, refit=True).by_fold, atol=0.1)


def test_a_variance_near_zero_needs_no_refit():
    data = simulate("poisson").assign(noise=lambda rows: rows.index % 50)
    data["y"] = np.random.default_rng(1).poisson(np.exp(0.5 * data["x"]))
    fit = vbglmm.fit("y ~ x + (1 | noise)", data, "poisson")
    assert len(fit.lpds().refitted) <= 1
    assert fit.lpds().total == pytest.approx(fit.lpds(refit=True).total, abs=0.5)


def test_averaging_by_the_shortcut_matches_refits():
    fit = vbglmm.fit("y ~ x + z + (1 | g)", simulate("poisson", 50), "poisson")
    plugged, quick, slow = fit.lpds(), fit.lpds(average=True), fit.lpds(average=True, refit=True)
    assert not quick.refitted
    assert abs(quick.total - slow.total) < 0.3 * abs(plugged.total - slow.total)


def test_averaging_a_regression_gives_students_t():
    data = simulate("gaussian", 8).assign(fold=lambda rows: rows.index % 2)
    score = vbglmm.fit("y ~ x", data).lpds(data["fold"], average=True)
    expected = 0.0
    for fold in range(2):
        train, test = data[data["fold"] != fold], data[data["fold"] == fold]
        X, new = (np.column_stack([np.ones(len(rows)), rows["x"]]) for rows in (train, test))
        beta, (squares,), *_ = np.linalg.lstsq(X, train["y"], rcond=None)
        freedom = len(train) - 3  # the prior is nearly flat in sigma
        variance = squares / freedom * (1.0 + np.sum(new @ np.linalg.inv(X.T @ X) * new, axis=1))
        expected += stats.t.logpdf(test["y"], freedom, new @ beta, np.sqrt(variance)).sum()
    assert score.total == pytest.approx(expected, abs=0.3)


def test_a_refit_plugs_in_the_posterior_means_of_the_other_folds():
    data, priors = load("six_cities"), vbglmm.Priors.wishart()
    score = vbglmm.fit(CITIES, data, "binomial", priors=priors).lpds(2, refit=True).by_group
    held = data["id"].map(score["fold"]) == 0
    fit, test = vbglmm.fit(CITIES, data[~held], "binomial", priors=priors), data[held]
    nodes, weights = special.roots_hermitenorm(120)
    beta, sd = fit.fixef()["mean"], fit.varcorr()["mean"].iloc[0]
    eta = (beta["Intercept"] + test[["age", "smoke"]] @ beta[["age", "smoke"]]).to_numpy()[:, None] + sd * nodes
    joint = (
        pd.DataFrame(stats.bernoulli.logpmf(test[["wheeze"]], special.expit(eta))).groupby(test["id"].to_numpy()).sum()
    )
    expected = special.logsumexp(joint, b=weights / weights.sum(), axis=1)
    np.testing.assert_allclose(score.loc[joint.index, "lpds"], expected, atol=2e-3)


def test_crossed_factors_condition_on_the_other_factors_training_effects():
    data = load("penicillin")
    data.loc[data["plate"] == "a", "sample"] = data["sample"].replace("A", "only here")
    formula, priors = "diameter ~ 1 + (1 | plate) + (1 | sample)", vbglmm.Priors.wishart()
    whole = vbglmm.fit(formula, data, priors=priors)
    score = whole.lpds(2)
    assert score.by_group.index.name == "plate"
    assert all("'sample'" in score.refitted[fold] for fold in range(2))
    held = data["plate"].map(score.by_group["fold"]) == score.by_group.loc["a", "fold"]
    fit = vbglmm.fit(formula, data[~held], priors=priors)
    effects, sd = fit.ranef().query("group == 'sample'").set_index("level")["mean"], fit.varcorr()["mean"]
    for plate, rows in data[held].groupby("plate"):
        mean = fit.fixef()["mean"].iloc[0] + rows["sample"].map(effects).fillna(0.0)
        covariance = sd["sd(Intercept|plate)"] ** 2 + sd["sigma"] ** 2 * np.eye(len(rows))
        expected = stats.multivariate_normal.logpdf(rows["diameter"], mean, covariance)
        assert score.by_group.loc[plate, "lpds"] == pytest.approx(expected, abs=0.05, rel=0.01)
    # Averaging allows for the unseen sample's effect, and hardly changes the rest.
    change = whole.lpds(2, average=True).by_group["lpds"] - score.by_group["lpds"]
    assert change["a"] > 0.0
    assert abs(change.drop("a").median()) < 0.3


def test_few_groups_are_refitted():
    score = vbglmm.fit("Yield ~ 1 + (1 | Batch)", load("dyestuff")).lpds(2)
    assert score.refitted == dict.fromkeys(range(2), "'Batch' has few groups")
    assert "2 refitted: 'Batch' has few groups" in repr(score)


def test_only_the_fold_that_holds_a_whole_level_is_refitted():
    data = simulate("gaussian").assign(rare=lambda rows: rows["g"] == 7)
    data["y"] += 6.0 * data["rare"]
    fit = vbglmm.fit("y ~ x + rare + (1 | g)", data)
    score = fit.lpds()
    assert list(score.refitted) == [score.by_group.loc[7, "fold"]]
    assert score.total == pytest.approx(fit.lpds(refit=True).total, abs=0.3)


def test_a_fold_with_all_of_a_levels_events_is_refitted():
    data = simulate("binomial", 200).assign(rare=lambda rows: rows["g"] % 10 == 0)
    data.loc[data["rare"], "y"] = 0.0
    data.loc[:2, "y"] = 1.0
    fit = vbglmm.fit("y ~ x + rare + (1 | g)", data, "binomial")
    score = fit.lpds()
    assert score.by_group.loc[0, "fold"] in score.refitted
    assert score.total == pytest.approx(fit.lpds(refit=True).total, abs=0.5)


def test_recombined_pieces_are_the_folds_and_are_divided_out(monkeypatch):
    data = load("six_cities")
    fit = vbglmm.fit(CITIES, data, "binomial", method="meanfield", pieces=2, seed=4)
    with monkeypatch.context() as patch:
        patch.delattr(Holdout, "measure")
        score = fit.lpds()
    assert len(score.by_fold) == 2
    # With two pieces, the fit without one is the other's own.
    np.testing.assert_allclose(score.by_fold, fit.lpds(refit=True).by_fold, atol=0.1)
    assert score != pytest.approx(fit.lpds(2, seed=5), abs=1e-3)
