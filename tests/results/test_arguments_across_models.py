"""The less usual arguments of a fit's calls mean the same under every kind of model."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy import special

import vbglmm
from vbglmm import plots


@pytest.fixture(scope="module")
def panel():
    generator = np.random.default_rng(0)
    rows = pd.DataFrame({"t": np.repeat(np.arange(8), 30), "g": np.tile(np.arange(30), 8)})
    level = np.sin(rows["t"]) + generator.normal(0, 0.5, 30)[rows["g"]]
    return rows.assign(y=generator.normal(level), z=generator.normal(level), h=rows["g"] % 6)


def test_naming_every_term_conditions_on_the_visits_that_were_seen(panel):
    fit = vbglmm.fit("y ~ 1 + (1 | h)", panel.iloc[1:], residual="cs(t | g)")
    gap = panel.head(1)
    expected = fit.predict(gap, kind="response")
    assert expected["sd"].item() < fit.predict(gap, kind="response", effects="marginal")["sd"].item()
    for effects in (["h"], "~(1 | h)"):
        pd.testing.assert_frame_equal(fit.predict(gap, kind="response", effects=effects), expected)
        pd.testing.assert_frame_equal(
            fit.simulate(3, gap, effects=effects), fit.simulate(3, gap, effects="conditional")
        )


@pytest.mark.parametrize("effects", ["ar1(t)", ["ar1(t)"], "~ar1(t)"])
def test_a_series_is_chosen_in_every_response(panel, effects):
    fit = vbglmm.fit("mvbind(y, z) ~ ar1(t) + (1 | g)", panel)
    new = panel.iloc[::30]
    unseen = fit.predict(new.assign(g=-1), kind="link")["mean"]
    np.testing.assert_allclose(fit.predict(new[["t"]], kind="link", effects=effects)["mean"], unseen, atol=0.05)


def test_a_response_need_not_have_a_chosen_term(panel):
    fit = vbglmm.fit(["y ~ t + (1 | g)", "z ~ 1 + (1 | t)"], panel)
    chosen, conditional, zero = (fit.predict(effects=own)["mean"] for own in ("~(1 | g)", "conditional", "zero"))
    np.testing.assert_allclose(chosen["y"], conditional["y"], atol=0.01)
    np.testing.assert_allclose(chosen["z"], zero["z"], atol=0.01)
    with pytest.raises(vbglmm.VbglmmError, match="no grouping factor 'h'"):
        fit.predict(effects="~(1 | h)")


@pytest.mark.parametrize(
    ("family", "arguments"),
    [("poisson", {}), ("nbinom1", {}), ("poisson", {"zero": "~ 1"}), ("beta", {}), ("gaussian", {"link": "log"})],
)
def test_an_icc_at_a_setting_is_that_of_its_subgroup_in_a_balanced_design(family, arguments):
    generator = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.arange(800) // 20, "f": np.tile(["high", "low"], 400)})
    eta = np.where(rows["f"] == "high", 2.5, 0.0) + generator.normal(0, 0.3, 40)[rows["g"]]
    if family == "beta":
        rows["y"] = generator.beta(30 * special.expit(eta), 30 * special.expit(-eta))
    else:
        rows["y"] = generator.normal(np.exp(eta), 0.5) if family == "gaussian" else generator.poisson(np.exp(eta))
    rows["y"] *= generator.random(800) > 0.2 * ("zero" in arguments)
    fit = vbglmm.fit("y ~ f + (1 | g)", rows, family, **arguments)
    subgroups = fit.icc(by="f")["mean"]
    assert np.ptp(subgroups) > 0.15
    np.testing.assert_allclose(fit.icc(by={"f": ["high", "low"]})["mean"], subgroups, atol=0.02)


def test_a_marginal_mean_takes_each_rows_membership_weights():
    generator = np.random.default_rng(3)
    rows = pd.DataFrame({"has_moved": np.arange(600) % 2, "first": generator.integers(40, size=600)})
    rows["second"] = ((rows["first"] + generator.integers(1, 40, 600)) % 40).where(rows["has_moved"] == 1)
    effects = generator.normal(size=40)
    later = effects[rows["second"].fillna(rows["first"]).astype(int)]
    rows["y"] = generator.poisson(np.exp(1 + (effects[rows["first"]] + later) / 2))
    fit = vbglmm.fit("y ~ has_moved + (1 | mm(first, second))", rows, "poisson")
    intercept, slope, sd = fit.draws(20_000).to_numpy().T
    expected = [np.exp(intercept + sd**2 / 2).mean(), np.exp(intercept + slope + sd**2 / 4).mean()]
    for newdata in (None, rows):
        np.testing.assert_allclose(fit.marginal_means(newdata=newdata, within="has_moved")["mean"], expected, rtol=0.02)
    with pytest.warns(vbglmm.VbglmmWarning, match="lack 'second'"):
        fit.marginal_means(newdata=rows.drop(columns="second"))
    with pytest.warns(vbglmm.VbglmmWarning, match="lack 'second'"):
        fit.predict(rows.drop(columns="second"), effects="marginal")
    with pytest.warns(vbglmm.VbglmmWarning, match="300 rows have no member"):
        fit.marginal_means(newdata=rows.assign(first=rows["first"].where(rows["has_moved"] == 1)))


def test_an_icc_at_a_setting_is_refused_where_it_has_no_mean(panel):
    fit = vbglmm.fit(
        "y ~ t + (1 | g)", panel.assign(y=np.random.default_rng(0).poisson(np.exp(panel["t"] / 3))), "poisson"
    )
    with pytest.raises(vbglmm.VbglmmError, match="nearly every response would be zero"):
        fit.icc(by={"t": [-60]})
    with pytest.raises(vbglmm.VbglmmError, match="a prior has no one mean"):
        fit.prior().icc(by={"t": [0]})


def test_values_by_row_serve_under_another_offset_when_a_row_was_dropped(panel):
    rows = panel.assign(y=panel["y"].where(panel.index != 3), exposure=0.0)
    fit = vbglmm.fit("y ~ t + (1 | g)", rows, offset="exposure")
    arguments = {"within": rows["t"] > 3, "weights": rows["h"] + 1}
    pd.testing.assert_frame_equal(fit.marginal_means(offset=0, **arguments), fit.marginal_means(**arguments))
    shift = fit.marginal_means(offset="h")["mean"] - fit.marginal_means()["mean"]
    assert shift.item() == pytest.approx(rows["h"].drop(3).mean())


def test_a_curve_follows_an_ungrouped_series_beside_a_grouping_factor(panel):
    fit = vbglmm.fit("y ~ ar1(t) + (1 | g)", panel)
    for average in (False, True):
        line = plots.curve(fit, "t", average=average).lines[0]
        np.testing.assert_allclose(line.get_ydata(), panel.groupby("t")["y"].mean(), atol=0.25)
        plt.close("all")


def test_the_predictors_of_categories_are_drawn_one_at_a_time(panel):
    fit = vbglmm.fit("level ~ t", panel.assign(level=panel["g"] % 3), "categorical")
    with pytest.raises(vbglmm.VbglmmError, match=r"fit.part\('1'\)"):
        plots.curve(fit, "t", kind="link")
    assert len(plots.curve(fit.part("1"), "t", kind="link").lines) >= 1
    plt.close("all")
