"""Results on the original scale of a transformed response."""

import numpy as np
import pandas as pd
import pytest

import vbglmm

NEW = pd.DataFrame({"f": ["a", "b"]})


@pytest.fixture(scope="module")
def data():
    generator, g = np.random.default_rng(0), np.repeat(np.arange(60), 10)
    f = np.resize(["a", "b"], 600)
    z = 2.0 + 0.4 * (f == "b") + 0.2 * generator.normal(size=60)[g] + 0.25 * generator.normal(size=600)
    return pd.DataFrame({"z": z, "y": np.exp(z), "f": f, "g": g, "w": generator.uniform(0.5, 2.0, 600)})


@pytest.mark.parametrize(
    ("response", "inverse"),
    [
        ("log(y)", np.exp),
        ("log10(y)", lambda z: 10**z),
        ("log(y + 2, base=3)", lambda z: 3**z - 2),
        ("np.log1p(y)", np.expm1),
        ("sqrt(y)", np.square),
        ("I(-4 / y)", lambda z: -4 / z),
        ("I(5 - y / 2)", lambda z: 10 - 2 * z),
        ("I((y^0.25 - 1) / 0.25)", lambda z: (1 + z / 4) ** 4),
        ("I(y^2)", np.sqrt),
        ("qlogis(y / 100)", lambda z: 100 / (1 + np.exp(-z))),
    ],
)
def test_the_original_scale_agrees_with_simulation(data, response, inverse):
    mild = data.assign(y=5.0 + data["z"]) if "/ y" in response or "^2" in response else data
    fit = vbglmm.fit(f"{response} ~ f + (1 | g)", mild)
    drawn = fit.simulate(40_000, NEW.assign(g=[-1, -2]))
    y = inverse(drawn.to_numpy())
    new = fit.predict(NEW, kind="response", effects="marginal", scale="original")
    assert new["mean"].to_numpy() == pytest.approx(y.mean(axis=1), rel=0.008)
    assert new["sd"].to_numpy() == pytest.approx(y.std(axis=1), rel=0.05)
    assert new[["lower", "upper"]].to_numpy() == pytest.approx(
        np.quantile(y, [0.025, 0.975], axis=1).T, rel=0.04, abs=0.05 * y.std()
    )
    for table in (fit.predict(NEW, effects="marginal", scale="original"), fit.marginal_means("f", scale="original")):
        assert table["mean"].to_numpy() == pytest.approx(y.mean(axis=1), rel=0.008)
    ratio = fit.marginal_differences("f", ratio=True)["mean"].iloc[0]
    assert ratio == pytest.approx(y[1].mean() / y[0].mean(), rel=0.01)
    assert fit.simulate(40_000, NEW.assign(g=[-1, -2]), scale="original").to_numpy() == pytest.approx(y)


@pytest.mark.parametrize("response", ["scale(log(y))", "I((log2(y) - mean(log2(y))) / sd(y))", "I(-log(y / 7))"])
def test_an_affine_change_of_a_log_changes_nothing(data, response, tmp_path):
    plain = vbglmm.fit("log(y) ~ f + (1 | g)", data)
    vbglmm.fit(f"{response} ~ f + (1 | g)", data).save(tmp_path / "fit", rows=False)
    fit = vbglmm.load(tmp_path / "fit")
    for table in (lambda one: one.predict(data.head(), scale="original"), lambda one: one.ratios()):
        assert table(fit).iloc[:, [0, -2, -1]].to_numpy() == pytest.approx(table(plain).iloc[:, [0, -2, -1]], rel=0.02)
    assert plain.ratios()["median"].iloc[0] == pytest.approx(np.exp(data.groupby("f")["z"].mean().diff().iloc[1]), 0.01)


def test_the_mean_follows_the_weights_and_the_median_does_not(data):
    fit = vbglmm.fit("log(y) ~ f + (1 | g)", data, weights="w")
    new, sigma = pd.DataFrame({"f": "a", "w": [0.2, 1e6]}), fit.varcorr().loc["sigma", "mean"]
    mean, median = (fit.predict(new, kind=kind, effects="zero", scale="original")["mean"] for kind in ("mean", "link"))
    assert (mean / median).to_numpy() == pytest.approx([np.exp(sigma**2 / 0.4), 1.0], rel=0.005)
    assert fit.marginal_means("f", new, scale="original", effects="zero").loc["a", "mean"] == pytest.approx(
        mean.mean(), rel=0.005
    )


def test_a_reciprocal_near_zero_warns(data):
    fit = vbglmm.fit("I(1 / y) ~ f + (1 | g)", data.assign(y=data["y"] ** 3))
    with pytest.warns(vbglmm.VbglmmWarning, match="infinite"):
        fit.marginal_means("f", scale="original")


@pytest.mark.parametrize(
    ("response", "family", "cause"),
    [
        ("sin(y)", "gaussian", r"sin\(y\) has no known inverse"),
        ("I(log(y) - log(w))", "gaussian", "no known inverse"),
        ("I((y - 9)^2)", "gaussian", "even power"),
        ("log(y)", "gamma", "only a Gaussian"),
    ],
)
def test_what_cannot_be_inverted_is_refused(data, response, family, cause):
    fit = vbglmm.fit(f"{response} ~ f + (1 | g)", data, family)
    for call in (lambda: fit.predict(scale="original"), lambda: fit.marginal_differences("f", ratio=True), fit.ratios):
        with pytest.raises(vbglmm.VbglmmError, match=cause):
            call()
    assert fit.summary().ratios is None


@pytest.mark.parametrize(("response", "family"), [("as.numeric(y > 8)", "gaussian"), ("round(3 * y)", "poisson")])
def test_an_event_or_a_rounded_response_keeps_its_own_ratios(data, response, family):
    fit = vbglmm.fit(f"{response} ~ f + (1 | g)", data, family)
    means = fit.marginal_means("f")["mean"]
    assert fit.marginal_differences("f", ratio=True)["mean"].iloc[0] == pytest.approx(means["b"] / means["a"], rel=0.03)


def test_a_roots_mean_is_that_of_its_draws_where_the_root_would_be_negative():
    generator = np.random.default_rng(0)
    x = generator.normal(size=1200)
    fit = vbglmm.fit("sqrt(y) ~ x", {"x": x, "y": np.maximum(generator.normal(2.0 + 0.6 * x, 0.7), 0.0) ** 2})
    new = {"x": [0.0, -3.0, -4.0, -6.0]}
    drawn = fit.predict(new, kind="response", scale="original", draws=40_000).mean()
    for kind in ("mean", "response"):
        np.testing.assert_allclose(fit.predict(new, kind=kind, scale="original")["mean"], drawn, rtol=0.05, atol=0.005)
